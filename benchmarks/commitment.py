"""Unit commitment in DC, in CPU seconds.

python benchmarks/commitment.py script [winter summer secure]   # three RTS-GMLC days, against a bare script
python benchmarks/commitment.py pypsa                           # a simpler day, against PyPSA (the `bench` extra)
python benchmarks/commitment.py large [hours [gap]]             # 1354 buses with N-1
"""

import logging
import sys
import time

import commitment_script
import numpy as np
import pandas as pd
from commitment_days import commitment_day, read_day
from memory_use import peak_mb
from pglib_cases import with_emergency_ratings

import pp_multiobj as mo

GAP = 1e-4
DAYS = {
    "winter": {"date": "2020-01-27", "hours": 12},
    "summer": {"date": "2020-07-06", "hours": 24},
    "secure": {"date": "2020-07-06", "hours": 24, "ratings": 1.0, "emergency": 1.2},
}


def timed(function, *args, **kwargs):
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def against_script(*names):
    print("| day | our cost | the script's | our seconds | the script's | ratio |\n" + "| --- " * 6 + "|")
    for name in names or DAYS:
        case = DAYS[name]
        net, profiles, reserve = commitment_day(**case)
        secure = "emergency" in case
        cost, theirs = timed(commitment_script.solve, read_day(case["date"]), net, case["hours"], GAP, secure)
        study = {"constraints": mo.Reserve() >= reserve, "contingencies": "n-1" if secure else None}
        schedule, ours = timed(mo.run_multiperiod, net, profiles, dc=True, gap=GAP, **study)
        print(f"| {name} | {schedule.cost:.2f} | {cost:.2f} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |")


def simpler_day():
    """Return the summer day with flow limits, a straight cost line and one start cost per unit, and no reserve."""
    net, profiles, _ = commitment_day(ratings=1.0)
    costs = net.poly_cost.set_index("element")
    for gen, points in zip(net.pwl_cost.element, net.pwl_cost.points, strict=True):
        start, end, price = np.transpose(points)
        costs.loc[gen, "cp1_eur_per_mw"] = mean = np.average(price, weights=end - start)
        costs.loc[gen, "cp0_eur"] += (price[0] - mean) * start[0]
    net.poly_cost, net.pwl_cost = costs.reset_index(), net.pwl_cost.iloc[:0]
    net.gen = net.gen.drop(columns=net.gen.filter(regex="^(warm|cold)_start|^max_reserve").columns)
    return net, profiles


def against_pypsa():
    from pypsa_peer import to_committed_pypsa

    net, profiles = simpler_day()
    peer = to_committed_pypsa(net, profiles)
    options = {"mip_rel_gap": GAP, "threads": 1, "output_flag": False}
    _, theirs = timed(peer.optimize, solver_name="highs", solver_options=options, io_api="direct")
    schedule, ours = timed(mo.run_multiperiod, net, profiles, dc=True, gap=GAP)
    print(f"ours: {schedule.cost:.2f} in {ours:.1f} s. PyPSA: {peer.objective:.2f} in {theirs:.1f} s")
    print(f"{theirs / ours:.1f} times as fast")


def large_day(hours=24):
    """Return a day of case1354_pegase and its outages. All commitment data are made up.

    Every gen is committable, runs at 30 % or more, and has been on for a day. Its no-load cost is a tenth of its cost
    at full output, and a start costs as much as an hour there. It stays on and off for 2 hours, or for 4 or 8 if it has
    over 300 or 1000 MW, and ramps half its rating in an hour. The load follows RTS-GMLC's summer day, up to 95 % of the
    case's.
    """
    net, outages = with_emergency_ratings("case1354_pegase", 1.7)
    most, priced = net.gen.max_p_mw, net.poly_cost.et == "gen"
    full_load_eur = net.poly_cost[priced].set_index("element").cp1_eur_per_mw * most
    net.poly_cost.loc[priced, "cp0_eur"] = net.poly_cost.element[priced].map(0.1 * full_load_eur)
    least_hours = np.select([most > 1000, most > 300], [8.0, 4.0], 2.0)
    net.gen = net.gen.assign(
        committable=True, min_p_mw=0.3 * most, start_eur=full_load_eur, min_up_hours=least_hours,
        min_down_hours=least_hours, initial_on_hours=24.0, max_ramp_mw_per_hour=0.5 * most,
    )  # fmt: skip
    demand = np.array(read_day("2020-07-06")["demand"][:24])
    loads = np.outer(0.95 * demand[:hours] / demand.max(), net.load.p_mw)
    return net, {("load", "p_mw"): pd.DataFrame(loads, columns=net.load.index)}, outages


def large(hours=24, gap=0.02):
    net, profiles, outages = large_day(int(hours))
    schedule, seconds = timed(mo.run_multiperiod, net, profiles, dc=True, contingencies=outages, gap=float(gap))
    running = schedule["res_gen.committed"].sum(axis=1)
    print(f"{len(net.bus)} buses, {len(outages)} outages, {running.min()} to {running.max()} of {len(net.gen)} gens on")
    print(f"cost {schedule.cost:.0f}, gap {schedule.gap:.1e}, {seconds:.0f} s, {peak_mb():.0f} MiB at the peak")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    {"script": against_script, "pypsa": against_pypsa, "large": large}[sys.argv[1]](*sys.argv[2:])
