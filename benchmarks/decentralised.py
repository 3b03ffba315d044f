"""Decentralised voltage control beside Tables I to V and section V of Phulpin et al., Q limits, and the speed."""

import argparse
import itertools
import logging
import statistics
import sys
import warnings
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_multiobj as mo
from pp_multiobj.areas.decentralised.central import CentralOptimum
from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch
from pp_multiobj.study.settings import Settings

SYSTEMS = {
    "39/3": mo.networks.phulpin39,
    "118/2": lambda: mo.networks.phulpin118(2),
    "118/3": mo.networks.phulpin118,
}
GAMMAS = (0, 0.97, 1, 0.9, 0.99, 0.94)
STARTS = ("medium", "low", "central", "high")
PAIRS = list(itertools.product(("pv", "thevenin", "pq", "rei", "nps"), (0.5, 0.75, 0.95)))
DISCUSSED = ("pv", "pq", "nps")
KEY = ["system", "gamma", "start", "equivalent", "memory"]

CONVERGENT = {"aso": "ASO %", "tc": "TC", "cv_max": "CVmax", "acv": "ACV"}
UNSETTLED = {"av_so": "AvSO %", "sigma_av_so": "sigma %", "tc": "TC ", "cv_max": "CVmax ", "av_cv": "AvCV"}
CLASSES = {"singular": "sing. %", "convergent": "conv. %", "non-convergent": "non-conv. %"}
COLUMNS = [*CLASSES.values(), *CONVERGENT.values(), *UNSETTLED.values()]
_ = float("nan")
TABLE_I = [  # in the order of PAIRS
    (0, 43, 57, 13.6, 40, 0.0018, 0.0003, 8.5, 1.6, 565, 0.0007, 0.0003),
    (0, 40, 60, 13.8, 44, 0.0023, 0.0002, 7.5, 1.4, 563, 0.0006, 0.0002),
    (0, 33, 67, 14.3, 29, 0.0019, 0.0001, 6.4, 1.1, 568, 0.0010, 0.0002),
    (89, 0, 11, _, _, _, _, 0.3, 0.2, 600, 0.0041, 0.0008),
    (79, 0, 21, _, _, _, _, 2.6, 1.0, 600, 0.0084, 0.0004),
    (54, 0, 46, _, _, _, _, 4.6, 1.3, 598, 0.0103, 0.0003),
    (0, 83, 17, 4.3, 12, 0.0003, 0.0, 5.6, 0.9, 456, 0.0005, 0.0),
    (0, 92, 8, 3.9, 15, 0.0003, 0.0, 2.1, 0.5, 21, 0.0006, 0.0),
    (0, 92, 8, 3.9, 45, 0.0004, 0.0, 2.1, 0.5, 347, 0.0009, 0.0001),
    *[(100, 0, 0, _, _, _, _, _, _, _, _, _)] * 3,
    (0, 100, 0, 36.7, 2, 0.0003, 0.0003, _, _, _, _, _),
    (0, 100, 0, 21.7, 3, 0.0003, 0.0003, _, _, _, _, _),
    (0, 93, 7, 21.4, 6, 0.0003, 0.0003, 2.0, 0.7, 600, 0.0001, 0.0),
]
TABLE_II = {
    ("pv", "central"): (0, 17, 83, 0.2, 2, 0.0014, 0.0006, 8.3, 1.6, 600, 0.0004, 0.0001),
    ("pv", "low"): (0, 67, 33, 18.6, 44, 0.0034, 0.0001, 6.7, 1.2, 509, 0.002, 0.0002),
    ("pv", "high"): (0, 11, 89, 0.3, 22, 0.0, 0.0, 7.7, 1.5, 564, 0.0006, 0.0002),
    ("pv", "medium"): (0, 67, 33, 14.8, 58, 0.0017, 0.0003, 5.9, 0.8, 524, 0.0, 0.0),
    ("pq", "central"): (0, 94, 6, 0.3, 14, 0.0001, 0.0, 1.7, 0.2, 27, 0.0002, 0.0),
    ("pq", "low"): (0, 89, 11, 14.7, 17, 0.0008, 0.0, 2.3, 0.3, 33, 0.0016, 0.0001),
    ("pq", "high"): (0, 94, 6, 0.6, 12, 0.0003, 0.0, 3.8, 1.1, 7, 0.0, 0.0),
    ("pq", "medium"): (0, 89, 11, 0.4, 16, 0.0002, 0.0, 1.3, 0.5, 13, 0.0003, 0.0),
    ("nps", "central"): (0, 100, 0, 21.7, 5, 0.0003, 0.0003, _, _, _, _, _),
    ("nps", "low"): (0, 100, 0, 21.7, 2, 0.0003, 0.0003, _, _, _, _, _),
    ("nps", "high"): (0, 100, 0, 21.7, 2, 0.0003, 0.0003, _, _, _, _, _),
    ("nps", "medium"): (0, 100, 0, 21.7, 2, 0.0003, 0.0003, _, _, _, _, _),
}
TABLE_III = {
    ("pv", "39/3"): (0, 83, 17, 21.7, 70, 0.0018, 0.0, 16.6, 2.1, 600, 0.0001, 0.0),
    ("pv", "118/2"): (0, 17, 83, 0.1, 102, 0.0011, 0.0, 3.8, 0.5, 508, 0.0, 0.0),
    ("pv", "118/3"): (0, 100, 0, 11.5, 40, 0.0017, 0.0006, _, _, _, _, _),
    ("pq", "39/3"): (0, 100, 0, 0.0, 30, 0.0004, 0.0, _, _, _, _, _),
    ("pq", "118/2"): (0, 100, 0, 0.3, 9, 0.0001, 0.0, _, _, _, _, _),
    ("pq", "118/3"): (0, 67, 33, 1.2, 6, 0.0, 0.0, 1.3, 0.5, 13, 0.0003, 0.0),
    ("nps", "39/3"): (0, 100, 0, 4.8, 2, 0.0007, 0.0007, _, _, _, _, _),
    ("nps", "118/2"): (0, 100, 0, 51.8, 2, 0.0, 0.0, _, _, _, _, _),
    ("nps", "118/3"): (0, 100, 0, 8.6, 2, 0.0002, 0.0002, _, _, _, _, _),
}
TABLE_IV = {
    ("pv", 0): (0, 100, 0, 27.8, 12, 0.0021, 0.0, _, _, _, _, _),
    ("pv", 0.9): (0, 100, 0, 15.8, 24, 0.0011, 0.0, _, _, _, _, _),
    ("pv", 0.94): (0, 100, 0, 12.6, 26, 0.001, 0.0, _, _, _, _, _),
    ("pv", 0.97): (0, 100, 0, 9.9, 29, 0.0006, 0.0, _, _, _, _, _),
    ("pv", 0.99): (0, 100, 0, 2.6, 43, 0.0025, 0.0022, _, _, _, _, _),
    ("pv", 1): (0, 100, 0, 0.1, 106, 0.003, 0.0017, _, _, _, _, _),
    ("pq", 0): (0, 0, 100, _, _, _, _, 2.3, 0.9, 6, 0.0, 0.0),
    ("pq", 0.9): (0, 100, 0, 1.3, 9, 0.0, 0.0, _, _, _, _, _),
    ("pq", 0.94): (0, 100, 0, 1.2, 9, 0.0, 0.0, _, _, _, _, _),
    ("pq", 0.97): (0, 100, 0, 1.3, 3, 0.0, 0.0, _, _, _, _, _),
    ("pq", 0.99): (0, 100, 0, 0.9, 2, 0.0, 0.0, _, _, _, _, _),
    ("pq", 1): (0, 0, 100, _, _, _, _, 0.2, 0.0, 20, 0.0005, 0.0),
    ("nps", 0): (0, 100, 0, 26.8, 2, 0.0002, 0.0002, _, _, _, _, _),
    ("nps", 0.9): (0, 100, 0, 9.8, 2, 0.0002, 0.0002, _, _, _, _, _),
    ("nps", 0.94): (0, 100, 0, 6.5, 2, 0.0002, 0.0002, _, _, _, _, _),
    ("nps", 0.97): (0, 100, 0, 4.0, 2, 0.0002, 0.0002, _, _, _, _, _),
    ("nps", 0.99): (0, 100, 0, 2.5, 2, 0.0002, 0.0002, _, _, _, _, _),
    ("nps", 1): (0, 100, 0, 2.0, 2, 0.0002, 0.0002, _, _, _, _, _),
}
TABLE_V = {0: (578, 574, 209, 116, 125, 365), 1: (6783, 937, 661, 369, 267, 276)}
TABLES = {  # the column that a table varies beside the equivalent, what it holds fixed, and the printed rows
    "I": ("memory", {}, dict(zip(PAIRS, TABLE_I, strict=True))),
    "II": ("start", {"memory": 0.75}, TABLE_II),
    "III": ("system", {"memory": 0.75, "start": "medium"}, TABLE_III),
    "IV": ("gamma", {"memory": 0.75, "start": "medium", "system": "118/3"}, TABLE_IV),
}
Q_LIMITS = {"stock": {"stock_q_limits": True}, "ours": {}, "9999 Mvar": {"q_limit_mvar": 9999}}


def objective(gamma):
    return lambda area: gamma * mo.Losses(area) + (1 - gamma) * mo.ReactiveSupport(area)


def all_runs():
    """Return the 15 pairs times 72 cases. Those that Tables II to IV need come first."""
    runs = itertools.product(SYSTEMS, GAMMAS, STARTS, PAIRS)
    runs = [(*case, *pair) for *case, pair in runs]
    return sorted(runs, key=lambda run: (run[3] not in DISCUSSED, run[4] != 0.75, run[3], run[4]))


def run_one(system, gamma, start, equivalent, memory, iterations):
    net, started = SYSTEMS[system](), process_time()
    report = mo.run_decentralized_opp(net, objective(gamma), equivalent, memory, start, iterations, progress=False)
    row = dict(zip(KEY, (system, gamma, start, equivalent, memory), strict=True))
    # The paper calls a run convergent once it has settled, even beyond a limit.
    status = "convergent" if report.settled and not report.failure else report.status
    row |= {"status": status, "steps": report.iterations, "failure": str(report.failure or "")}
    return row | report.indices.to_dict() | {"cpu_seconds": process_time() - started}


def collect(minutes, iterations, csv):
    """Return the runs in the file, and as many of the missing ones as fit into the time."""
    rows = pd.read_csv(csv).to_dict("records") if csv and csv.exists() else []
    done, started = {tuple(row[name] for name in KEY) for row in rows}, perf_counter()
    for run in (each for each in all_runs() if each not in done):
        if perf_counter() - started >= 60 * minutes:
            break
        rows.append(run_one(*run, iterations))
        print(f"{len(rows)} of {len(all_runs())}: {run} is {rows[-1]['status']}", file=sys.stderr)
        if csv:
            pd.DataFrame(rows[-1:]).to_csv(csv, mode="a", header=not csv.exists(), index=False)
    return pd.DataFrame(rows)


def summary(runs):
    """Return the row of Tables I to IV for these runs."""
    row = [100 * (runs["status"] == status).mean() for status in CLASSES]
    for status, indices in (("convergent", CONVERGENT), ("non-convergent", UNSETTLED)):
        row += [
            runs[name][runs["status"] == status].mean() * (100 if "%" in title else 1)
            for name, title in indices.items()
        ]
    return row


def runs_of_row(runs, table, equivalent, value):
    varied, fixed, _ = TABLES[table]
    wanted = fixed | {"equivalent": equivalent, varied: value}
    return runs[(runs[list(wanted)] == pd.Series(wanted)).all(axis=1)]


def print_rows(head, rows):
    for cells in (head, ["---"] * len(head), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")


def print_table(runs, table):
    digits, rows = [0, 0, 0, 1, 0, 4, 4, 1, 1, 0, 4, 4], []
    for (equivalent, value), printed in TABLES[table][2].items():
        ours = summary(runs_of_row(runs, table, equivalent, value))
        for head, row in (([equivalent, value, "ours"], ours), (["", "", "paper"], printed)):
            rows.append(head + ["" if pd.isna(x) else f"{x:.{n}f}" for x, n in zip(row, digits, strict=True)])
    print(f"\nTable {table}\n")
    print_rows(["equivalent", TABLES[table][0], "from", *map(str.strip, COLUMNS)], rows)


def compare(minutes, iterations, csv):
    runs = collect(minutes, iterations, csv)
    print(f"{len(runs)} of {len(all_runs())} runs in {runs['cpu_seconds'].sum():.0f} s of CPU. Cases of the 72:")
    print(runs.groupby(["equivalent", "memory"]).size().unstack().to_string())
    for table in TABLES:
        print_table(runs, table)
    print("\nMean last suboptimality in per cent, over the runs that are not singular\n")
    means = 100 * runs[runs["status"] != "singular"].groupby(["equivalent", "gamma"])["aso"].mean().unstack()
    print_rows(["equivalent", *means.columns], means.round(1).itertuples())


def q_limits(iterations):
    """Compare PQ and NPS on 39/3, from the medium start. A star marks a run that has not settled."""
    rows = []
    for (name, keywords), equivalent in itertools.product(Q_LIMITS.items(), ("pq", "nps")):
        rows.append([name, equivalent])
        for gamma in (0, 0.97, 1):
            net = mo.networks.phulpin39(**keywords)
            run = mo.run_decentralized_opp(
                net, objective(gamma), equivalent, 0.75, "medium", iterations, progress=False
            )
            mark = "*" if run.status == "non-convergent" else ""
            rows[-1].append("singular" if run.failure else f"{100 * run.indices.aso:.2f}{mark}")
    print("\nLast suboptimality in per cent\n")
    print_rows(["Q limits", "equivalent", "gamma = 0", "gamma = 0.97", "gamma = 1"], rows)


def changing_load(days):
    """Section V: PQ equivalents on 118/3, with a step every half hour. The curve stands in for the French load."""
    angle = 2 * np.pi * (np.arange(1, 48 * days + 1) / 2 - 4) / 24
    load, rows = 1 - 0.08 * np.cos(angle) - 0.04 * np.cos(2 * angle), []
    for gamma, memory in itertools.product((1, 0), (0.1, 0.5, 0.75, 0.95)):
        net = mo.networks.phulpin118()
        run = mo.run_decentralized_opp(net, objective(gamma), "pq", memory, "medium", load_profile=load, progress=False)
        first, later = run.history.loc[1:48], run.history.loc[49:]
        shares = [f"{100 * each:.2f}" for each in (first["so"].mean(), later["so"].mean(), later["so"].max())]
        rows.append([gamma, memory, *shares, f"{later['cv'].max():.4f}"])
        print(f"{rows[-1]} after {run.iterations} steps: {run.failure or run.status}", file=sys.stderr)
    print(f"\nSuboptimality in per cent over {days} days of changing load\n")
    print_rows(["gamma", "memory", "mean, day 1", "mean, later", "largest, later", "CVmax, later"], rows)


def central_seconds(gamma):
    """Return the CPU time of one central solve from a cold start. Like an operator's, it leaves out the set-up."""
    study, seconds = ReactiveDispatch(mo.networks.phulpin118(), Settings(precise=True), {}), []
    central = CentralOptimum(study, [objective(gamma)(area) for area in study.schedule.areas])
    for _ in range(6):
        started = process_time()
        central.require()
        seconds.append(process_time() - started)
    return statistics.median(seconds[1:])


def table_v():
    """As in the paper, a step takes as long as its slowest operator and the power flow together."""
    rows = []
    for gamma, printed in TABLE_V.items():
        net = mo.networks.phulpin118()
        report = mo.run_decentralized_opp(net, objective(gamma), initial="medium", stop_early=False, progress=False)
        seconds = report.history.filter(like="seconds").iloc[3:]  # the first two steps set up the solvers
        step = seconds.iloc[:, :-1].max(axis=1) + seconds["seconds_power_flow"]
        ours = [f"{1000 * each:.1f}" for each in (central_seconds(gamma), step.mean(), *seconds.mean())]
        rows += [[gamma, "ours", *ours], ["", "paper", *printed]]
    print("\nTable V, in milliseconds of CPU\n")
    print_rows(["gamma", "from", "central", "one step", "area 1", "area 2", "area 3", "power flow"], rows)


def speed(repeats):
    ours, theirs = [], []
    for _ in range(repeats):
        net, started = mo.networks.phulpin118(), process_time()
        report = mo.run_decentralized_opp(net, objective(0.97), initial="medium", stop_early=False, progress=False)
        ours.append(process_time() - started)
        for net in (pn.case118() for _ in range(3)):
            started = process_time()
            pp.runopp(net)
            theirs.append(process_time() - started)
    run, call = statistics.median(ours), statistics.median(theirs)
    print(f"{report.iterations} steps on 118/3: {run:.2f} s of CPU. pp.runopp on case118: {call:.2f} s.")
    print(f"That is {run / call:.1f} calls; the target is at most 40. Milliseconds per step:")
    print((report.history.filter(like="seconds").iloc[1:].mean() * 1000).round(1).to_string())
    net, steps = mo.networks.phulpin118(), 10
    factors = pd.DataFrame({load: 1 - 0.005 * np.arange(1, steps + 1) for load in net.load.index})
    started = process_time()
    mo.run_decentralized_opp(net, objective(0.97), profiles={("load", "scaling"): factors}, progress=False)
    print(f"{steps} steps with other loads at each, from profiles: {process_time() - started:.2f} s of CPU.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("table", "q-limits", "changing-load", "speed"), help="default: all")
    parser.add_argument("--minutes", type=float, default=90, help="wall-clock budget of Tables I to IV")
    parser.add_argument("--iterations", type=int, default=100, help="most steps of a run; the paper has 600")
    parser.add_argument("--csv", type=Path, help="keeps every run's indices; a later call goes on from it")
    parser.add_argument("--days", type=int, default=5, help="length of the changing load, as in the paper")
    arguments = parser.parse_args()
    if arguments.part in (None, "speed"):
        speed(3)
        table_v()
    if arguments.part in (None, "q-limits"):
        q_limits(arguments.iterations)
    if arguments.part in (None, "changing-load"):
        changing_load(arguments.days)
    if arguments.part in (None, "table"):
        compare(arguments.minutes, arguments.iterations, arguments.csv)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
