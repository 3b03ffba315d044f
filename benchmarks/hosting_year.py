"""One bus's hosting capacity over a year of quarter hours of a SimBench grid, and over a month beside brute force.

The brute force runs pandapower's power flow in every step, and bisects wherever the capacity so far does not fit.
"""

import resource
import time

import pandapower as pp
import simbench
from bisection import keeps_limits

import pp_multiobj as mo

BUS, JUNE = 30, slice(152 * 96, 182 * 96)


def by_brute_force(net, profiles):
    unit, capacity = pp.create_sgen(net, BUS, 0.0), 1.0
    pp.runpp(net, numba=False)

    def fits(p_mw):
        net.sgen.loc[unit, "p_mw"] = p_mw
        return keeps_limits(net, recycle={"bus_pq": True, "trafo": False, "gen": False})

    for step in profiles["load", "p_mw"].index:
        for (table, column), frame in profiles.items():
            net[table][column] = frame.loc[step]
        low = capacity if fits(capacity) else 0.0
        while capacity - low > 1e-6:
            middle = (low + capacity) / 2
            low, capacity = (middle, capacity) if fits(middle) else (low, middle)
        capacity = low
    return capacity


def timed(function, *arguments, **keywords):
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


if __name__ == "__main__":
    net = simbench.get_simbench_net("1-LV-semiurb4--1-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    found, seconds = timed(mo.hosting_capacity, net, BUS, profiles=year, hours=0.25, progress=False)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"year: {1000 * found.p_mw.item():.3f} kW in {seconds:.1f} s; {peak_mb:.0f} MB with SimBench's data", flush=True
    )

    month = {key: frame.iloc[JUNE] for key, frame in year.items() if frame.size}
    found, own = timed(mo.hosting_capacity, net, BUS, profiles=month, hours=0.25, progress=False)
    expected, other = timed(by_brute_force, net, month)
    print(f"June: {1000 * found.p_mw.item():.3f} kW in {own:.1f} s")
    print(f"by brute force: {1000 * expected:.3f} kW in {other:.0f} s, ratio {other / own:.0f}")
