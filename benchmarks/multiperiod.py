"""Days with storage and ramps: beside PyPSA and plain Ipopt, with ten times the steps, and a month in windows.

Also load samples that nothing links, beside a loop of `runopp`.
"""

import argparse
import os
from time import process_time

import baseline
import numpy as np
import pandapower.networks as pn
import pandas as pd
from days import EFFICIENCY, STORAGE_HOURS, day, load_factors, rural_grid, rural_objective
from memory_use import peak_mb, resident_mb
from pglib_cases import CASES
from speed import in_own_process

import pp_multiobj as mo


def timed(solve):
    before, started = resident_mb(), process_time()
    cost = solve()
    return process_time() - started, peak_mb() - before, cost


def ours(name, ramp, dc, steps=24):
    net, profiles = day(name, ramp, steps)
    return timed(lambda: mo.run_multiperiod(net, profiles, dc=dc, cyclic=True, progress=False).cost)


def in_pypsa(name, ramp):
    from pypsa_peer import to_pypsa

    net, profiles = day(name, ramp)
    peer = to_pypsa(net, 24)
    loads = profiles["load", "p_mw"]
    peer.loads_t.p_set = pd.DataFrame(loads.to_numpy(), peer.snapshots, "load " + loads.columns.astype(str))
    units = peer.generators
    units["ramp_limit_up"] = units["ramp_limit_down"] = ramp * (units.p_max_pu - units.p_min_pu)
    shared = {"max_hours": STORAGE_HOURS, "efficiency_store": EFFICIENCY, "efficiency_dispatch": EFFICIENCY}
    buses, power = net.storage.bus.astype(str).tolist(), net.storage.max_p_mw.to_numpy()
    peer.add(
        "StorageUnit", net.storage.index.astype(str), bus=buses, p_nom=power, cyclic_state_of_charge=True, **shared
    )
    return timed(lambda: peer.optimize(log_to_console=False, progress=False, threads=1) and peer.objective)


def in_ipopt(name, ramp):
    case = baseline.read_matrices(CASES[name].path)
    return timed(lambda: baseline.solve_day(case, load_factors(24), ramp, EFFICIENCY, STORAGE_HOURS))


def compare(title, first, second):
    own, other = in_own_process(*first), in_own_process(*second)
    print(title, *("  {:7.2f} s {:6.0f} MB  cost {:.3f}".format(*each) for each in (own, other)), sep="\n")
    print(f"  ratios {other[0] / own[0]:.1f} and {other[1] / own[1]:.1f}", flush=True)


def roll_a_month():
    net, profiles = rural_grid(96 * 30)
    objective = rural_objective() + 0.01 * mo.TapMoves()
    return timed(
        lambda: mo.run_multiperiod(net, profiles, 0.25, window=96, objective=objective, progress=False).objective
    )


def load_samples(count, shared):
    """All loads of case118 have one factor from the range `shared`, and each has its own of 0.9 to 1.1."""
    net, random = pn.case118(), np.random.default_rng(0)
    factors = random.uniform(*shared, (count, 1)) * random.uniform(0.9, 1.1, (count, len(net.load)))
    return net, {("load", name): pd.DataFrame(factors * net.load[name].to_numpy()) for name in ("p_mw", "q_mvar")}


def samples_together(count, shared):
    net, profiles = load_samples(count, shared)
    return timed(lambda: mo.run_multiperiod(net, profiles, progress=False).cost)


def samples_in_a_loop(count, shared):
    net, profiles = load_samples(count, shared)

    def cost(step):
        for (table, name), frame in profiles.items():
            net[table][name] = frame.to_numpy()[step]
        return mo.runopp(net).cost

    return timed(lambda: sum(map(cost, range(count))))


def compare_samples(*shared):
    title = "1000 samples of case118 at {:g} to {:g} times its load, and a loop (target 5)".format(*shared)
    compare(title, (samples_together, 1000, shared), (samples_in_a_loop, 1000, shared))


PARTS = {
    "samples": lambda: compare_samples(0.8, 1.1),
    "light_samples": lambda: compare_samples(0.5, 0.8),
    "heavy_samples": lambda: compare_samples(1.1, 1.4),
    "pypsa": lambda: compare(
        "DC, 1354 buses, and PyPSA (target 3)", (ours, "case1354_pegase", 0.2, True), (in_pypsa, "case1354_pegase", 0.2)
    ),
    "ipopt": lambda: compare(
        "AC, 500 buses, and plain Ipopt (target 2)", (ours, "case500_goc", 0.2, False), (in_ipopt, "case500_goc", 0.2)
    ),
    "growth": lambda: compare(
        "AC, 118 buses, 24 and 240 steps (at most 15 and 12)",
        (ours, "case118_ieee", 0.2, False),
        (ours, "case118_ieee", 0.2, False, 240),
    ),
    "month": lambda: print("30 days of the rural grid: {:.0f} s, {:.0f} MB, {}".format(*in_own_process(roll_a_month))),
}

if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"some of {', '.join(PARTS)}")
    for part in parser.parse_args().parts:
        PARTS[part]()
