"""A day of RTS-GMLC committed in AC, beside its commitment in DC. runpp replays every hour."""

import argparse
import time

import numpy as np
import pandapower as pp
from commitment_days import commitment_day

import pp_multiobj as mo


def replay(schedule, step):
    """Return by how much the power flow of a step is beyond each kind of limit, and how far from the schedule."""
    net = schedule.net_at(step)
    mo.apply_setpoints(net)
    planned = net.res_bus.vm_pu.copy()
    pp.runpp(net, numba=False)
    vm, gens = net.res_bus.vm_pu, net.gen[net.gen.in_service]
    flows = [
        np.hypot(net[f"res_{table}"][f"p_{side}_mw"], net[f"res_{table}"][f"q_{side}_mvar"]) - net[table].max_s_mva
        for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")))
        for side in sides
    ]
    # runpp makes its own split of Q among the sources at one bus, so their sums are compared.
    sources = [gens.join(net.res_gen.q_mvar), net.ext_grid.join(net.res_ext_grid.q_mvar)]
    sums = [each.groupby("bus")[["min_q_mvar", "q_mvar", "max_q_mvar"]].sum() for each in sources]
    least, q, most = sums[0].add(sums[1], fill_value=0.0).to_numpy().T
    p = net.res_gen.p_mw[gens.index]
    return {
        "voltage, p.u.": np.maximum(vm - net.bus.max_vm_pu, net.bus.min_vm_pu - vm).max(),
        "branch, MVA": max(each.max() for each in flows),
        "P of a gen, MW": np.maximum(p - gens.max_p_mw, gens.min_p_mw - p).max(),
        "Q at a bus, Mvar": np.maximum(q - most, least - q).max(),
        "slack, MW": net.res_ext_grid.p_mw.abs().max(),
        "voltage off the schedule, p.u.": (vm - planned).abs().max(),
    }


def timed(net, profiles, reserve, **options):
    started = time.process_time()
    schedule = mo.run_multiperiod(net, profiles, constraints=mo.Reserve() >= reserve, **options)
    return schedule, time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--date", default="2020-07-06")
    parser.add_argument("--hours", type=int, default=24)
    arguments = parser.parse_args()
    day = commitment_day(arguments.date, arguments.hours, ratings=1)
    ac, seconds = timed(*day)
    dc, dc_seconds = timed(*day, dc=True, gap=1e-4)
    print(f"DC: {dc.cost:.1f} in {dc_seconds:.0f} s")
    print(f"AC: {ac.cost:.1f} in {seconds:.0f} s, ratio {seconds / dc_seconds:.1f}")
    print(f"above DC: {ac.cost / dc.cost - 1:.2%}")
    print(f"above the AC relaxation: {ac.rounding_cost / (ac.cost - ac.rounding_cost):.2%}")
    replays = [replay(ac, step) for step in range(arguments.hours)]
    for name in replays[0]:
        print(f"worst excess, {name}: {max(0.0, *(each[name] for each in replays)):.1e}")


if __name__ == "__main__":
    main()
