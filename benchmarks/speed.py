"""Time the whole call, from net to result tables, beside its peers in the same run.

Every measurement is a process of its own with one BLAS thread, so that CPU seconds and peak memory are its alone.
"""

import argparse
import copy
import logging
import multiprocessing
import os
import statistics
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from time import process_time
from unittest.mock import patch

import baseline
import pandapower as pp
import pandapower.networks as pn
from memory_use import peak_mb
from pglib_cases import CASES

import pp_multiobj as mo
from pp_multiobj.optim.backends.selection import Backends
from pp_multiobj.optim.interior_point.factoriser import Ldl
from pp_multiobj.optim.interior_point.standard_form import StandardForm, Structure
from pp_multiobj.study import study

PHASES = ("conversion", "build", "solve", "results")
IN_SOLVE = ("analysis", "evaluating", "factorising")
"""Parts of the built-in solver, as shares of the total: making the derivatives and the KKT pattern, and using them."""
HEADING = f"{'':24}{'buses':>6}" + "".join(f"{name:>12}" for name in (*PHASES, "total", *IN_SOLVE, "peak MB"))


def fresh_processes():
    """A fork server imports the package once for all of them. Windows has none."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pp_multiobj"])
    return context


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, fresh_processes()) as pool:
        return pool.submit(_quietly, function, *arguments).result()


def _quietly(function, *arguments):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    return function(*arguments)


def split_run(run, net, **keywords):
    """Return the report and the CPU seconds of each phase."""
    spent = Counter()

    def timed(phase, function):
        def wrapper(*args, **kwargs):
            started = process_time()
            try:
                return function(*args, **kwargs)
            finally:
                spent[phase] += process_time() - started

        return wrapper

    with ExitStack() as patches:
        for phase, owner, name in (
            ("conversion", study, "read_grid"),
            ("solve", Backends, "solve"),
            ("results", study.Study, "answer"),
            ("analysis", Structure, "__init__"),
            ("factorising", Ldl, "factorise"),
            ("factorising", Ldl, "solve"),
            *(("evaluating", StandardForm, name) for name in ("values", "linearise", "curve")),
        ):
            patches.enter_context(patch.object(owner, name, timed(phase, getattr(owner, name))))
        report = timed("total", run)(net, **keywords)
    spent["build"] = spent["total"] - spent["conversion"] - spent["solve"] - spent["results"]
    return report, {name: spent[name] for name in (*PHASES, *IN_SOLVE, "total")}


def measure_small(repeats, load):
    """Take turns on new copies of case118 at a share of its load, and return each runner's median."""
    net = pn.case118()
    net.load[["p_mw", "q_mvar"]] *= load
    runners = {"pp.runopp": pp.runopp, "mo.runopp": mo.runopp, "pp.rundcopp": pp.rundcopp, "mo.rundcopp": mo.rundcopp}
    seconds = {name: [] for name in runners}
    for _ in range(repeats + 1):
        for name, run in runners.items():
            fresh = copy.deepcopy(net)
            started = process_time()
            run(fresh)
            seconds[name].append(process_time() - started)
    splits = [split_run(mo.runopp, copy.deepcopy(net))[1] for _ in range(repeats)]
    split = {phase: statistics.median(each[phase] for each in splits) for phase in splits[0]} | {"peak": peak_mb()}
    return {name: (first, statistics.median(later)) for name, (first, *later) in seconds.items()}, split


def measure_ours(name, linear=False):
    mo.runopp(CASES["case5_pjm"].load())  # loads the solvers
    net, before = CASES[name].load(), peak_mb()
    try:
        report, spent = split_run(mo.rundcopp if linear else mo.runopp, net)
    except pp.OPFNotConverged as error:
        return {"error": str(error).splitlines()[0]}
    return spent | {"cost": report.cost, "peak": peak_mb(), "grown": peak_mb() - before}


def measure_baseline(name, limit):
    case = baseline.read_matrices(CASES[name].path)
    started = process_time()
    cost = baseline.solve(case, limit)
    return {"cost": cost, "total": process_time() - started, "peak": peak_mb()}


def row(label, buses, ours):
    if "error" in ours:
        return f"{label:24}{buses:6}  FAILED: {ours['error']}"
    seconds = "".join(f"{ours[name]:12.3f}" for name in (*PHASES, "total"))
    shares = "".join(f"{ours[name] / ours['total']:12.0%}" for name in IN_SOLVE)
    return f"{label:24}{buses:6}{seconds}{shares}{ours['peak']:12.0f}"


def small(arguments):
    """The target ratio of `runopp` is 16."""
    print(HEADING)
    for load in (1.0, 0.9, 0.8):
        seconds, split = in_own_process(measure_small, arguments.repeats, load)
        print(row(f"case118, {load:.0%} load", 118, split))
        for runner in ("runopp", "rundcopp"):
            (first_pp, theirs), (first, ours) = seconds[f"pp.{runner}"], seconds[f"mo.{runner}"]
            ratios = f"ratio {theirs / ours:.1f} (first calls {first_pp / first:.1f})"
            print(f"  {runner}: pp {theirs:.3f} s, mo {ours:.3f} s, {ratios}")


def against_baseline(cases, patience):
    """Print a row per case and return our measurements. The baseline gets `patience` times our time."""
    print(f"{HEADING}{'cost gap':>10}{'baseline':>10}{'its MB':>8}{'ratio':>7}")
    measured, ratios, reached = {}, [], 0
    for case in cases:
        ours = measured[case.name] = in_own_process(measure_ours, case.name)
        line = row(case.name, case.buses, ours)
        if "error" not in ours:
            gap = abs(ours["cost"] / case.ac_cost - 1)
            reached += gap <= 1e-4
            line += f"{gap:10.0e}"
        if "error" not in ours and patience:
            theirs = in_own_process(measure_baseline, case.name, patience * ours["total"])
            ratios += [theirs["total"] / ours["total"]] if theirs["cost"] else []
            line += f"{theirs['total']:10.1f}{theirs['peak']:8.0f}" + (
                f"{ratios[-1]:7.1f}" if theirs["cost"] else "  unsolved"
            )
        print(line, flush=True)
    print(f"{reached} of {len(cases)} reach the published optimum")
    if ratios:
        print(
            f"geometric mean over the {len(ratios)} that the baseline solves: {statistics.geometric_mean(ratios):.2f}"
        )
    return measured


def large(arguments):
    names = ("case1354_pegase", "case9241_pegase", "case13659_pegase")
    measured = against_baseline([CASES[names[1]]], arguments.patience)
    linear = in_own_process(measure_ours, names[1], True)
    print(row(f"{names[1]}, DC", 9241, linear))
    print(f"rundcopp is {measured[names[1]]['total'] / linear['total']:.1f} times as fast as runopp")
    few, many = (in_own_process(measure_ours, name) for name in names[::2])
    print(row(names[0], 1354, few), row(names[2], 13659, many), sep="\n")
    growth = ", ".join(f"{name} {many[name] / few[name]:.1f}" for name in PHASES)
    print(f"for 10.1 times the buses: {growth}, memory above the loaded net {many['grown'] / few['grown']:.1f}")


def typical(arguments):
    cases = [case for case in CASES.values() if case.is_typical]
    against_baseline([c for c in cases if arguments.min_buses <= c.buses <= arguments.max_buses], arguments.patience)


def prohibitive(arguments):
    """Its units with a prohibitive price are needed, so the first solve fails. The target ratio is 3.

    The second case is the same grid under heavy load.
    """
    against_baseline([CASES["case4917_goc"], CASES["case4917_goc__api"]], arguments.patience)


def largest(arguments):
    against_baseline([case for case in CASES.values() if case.is_typical and 14000 < case.buses <= 30000], 0)


def main():
    parts = {"small": small, "large": large, "typical": typical, "prohibitive": prohibitive, "largest": largest}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--repeats", type=int, default=15, help="calls on case118 after the first")
    parser.add_argument("--min-buses", type=int, default=1000)
    parser.add_argument("--max-buses", type=int, default=14000)
    parser.add_argument("--patience", type=float, default=30, help="the baseline's time limit over ours; 0 skips it")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for part in arguments.parts or parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
