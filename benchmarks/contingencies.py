"""N-1 secure dispatch: the DC OPF beside PyPSA and a bare script, and the AC OPF beside the plain one.

`dc` needs the `bench` extra.
"""

import argparse
import os
from time import process_time

import numpy as np
import pandas as pd
from corrective_peer import corrective_cost
from ehv import ehv_grid
from memory_use import peak_mb
from pandapower.contingency import run_contingency
from pglib_cases import with_emergency_ratings
from speed import in_own_process
from windy import at_hour, curative, windy_day

import pp_multiobj as mo


def ours(name, factor):
    net, outages = with_emergency_ratings(name, factor)
    started = process_time()
    report = mo.rundcopp(net, contingencies=outages, progress=False)
    return process_time() - started, peak_mb(), report.cost, report.contingencies.status.value_counts().to_dict()


def pypsa(name, factor):
    """PyPSA has one rating for all states. It gets the emergency one, and the normal one as a further constraint."""
    from pypsa_peer import branch_name, to_pypsa

    net, outages = with_emergency_ratings(name, factor)
    peer = to_pypsa(net)
    normal = peer.lines.s_nom.copy()
    peer.lines["s_nom"] *= factor
    create_model = peer.optimize.create_model

    def with_normal_ratings(*arguments, **keywords):
        model = create_model(*arguments, **keywords)
        model.add_constraints(model["Line-s"] <= normal, name="normal upper")
        model.add_constraints(model["Line-s"] >= -normal, name="normal lower")
        return model

    peer.optimize.create_model = with_normal_ratings
    started, names = process_time(), pd.Index([branch_name(*each) for each in outages])
    peer.optimize.optimize_security_constrained(branch_outages=names, log_to_console=False, progress=False, threads=1)
    return process_time() - started, peak_mb(), peer.objective, ""


def show(title, seconds, megabytes, cost, note):
    print(f"{title:32}{seconds:8.2f} s{megabytes:7.0f} MB  cost {cost:14.3f}  {note}", flush=True)


def dc():
    show("case1354_pegase", *(own := in_own_process(ours, "case1354_pegase", 1.7)))
    show("the same in PyPSA", *(peer := in_own_process(pypsa, "case1354_pegase", 1.7)))
    print(f"PyPSA takes {peer[0] / own[0]:.1f} times as long (target 15)")


def large():
    show("case9241_pegase", *in_own_process(ours, "case9241_pegase", 2.0))


def timed(call, *arguments, **keywords):
    started = process_time()
    return call(*arguments, **keywords), process_time() - started


def corrective_ratio(name, factor, count, range_mw, load):
    """The slack and the largest gens may move, `count` units in all."""
    net, outages = with_emergency_ratings(name, factor)
    net.load["scaling"], net.ext_grid["corrective_range"] = load, range_mw
    net.gen["corrective_range"] = range_mw * net.gen.index.isin(net.gen.max_p_mw.nlargest(count - 1).index)
    mo.rundcopp(net, reuse=False)  # which loads the libraries
    report, seconds = timed(mo.rundcopp, net, contingencies=outages, progress=False)
    megabytes, (cost, bare) = peak_mb(), timed(corrective_cost, net, outages)
    note = f"{seconds / bare:.1f} times a bare script (target 3), whose cost differs by {cost / report.cost - 1:.0e}"
    return seconds, megabytes, report.cost, f"{note}; {(report.contingencies.status == 'binding').sum()} bind"


def corrective():
    for case in (
        ("case118_ieee", 1.3, 12, 30.0),
        ("case1354_pegase", 1.7, 20, 50.0),
        ("case2869_pegase", 1.7, 20, 50.0),
    ):
        for load in (1.0, 0.9):
            show(f"{case[0]}, load {load}", *in_own_process(corrective_ratio, *case, load))


def windy_runs(hours):
    net, profiles = windy_day()
    study = {"objective": mo.Redispatch(), "contingencies": "n-1", "progress": False}
    for hour in hours:
        preventive, one_hour = timed(mo.rundcopp, own := at_hour(net, profiles, hour), **study)
        report, seconds = timed(mo.rundcopp, curative(own), **study)
        for title, each, taken in (("preventive", preventive, one_hour), ("curative", report, seconds)):
            note = f"{taken / one_hour:.1f} preventive runs; {(each.contingencies.status == 'binding').sum()} bind"
            show(f"hour {hour}, {title}", taken, peak_mb(), each.objective["redispatch"], note)
    schedule, seconds = timed(mo.run_multiperiod, curative(net), profiles, dc=True, **study)
    note = f"{seconds / one_hour:.0f} preventive runs of hour {hour} (target 100)"
    return seconds, peak_mb(), schedule.objective["redispatch"], note


def windy():
    show("24 hours, curative", *in_own_process(windy_runs, (3, 11, 18)))


def ac_ratio(name, factor, unsecurable):
    net, outages = with_emergency_ratings(name, factor)
    outages = [each for each in outages if each not in unsecurable] if unsecurable else outages
    net.bus["min_vm_pu_nminus1"], net.bus["max_vm_pu_nminus1"] = net.bus.min_vm_pu - 0.1, net.bus.max_vm_pu + 0.05
    net.ext_grid[["min_q_mvar_nminus1", "max_q_mvar_nminus1", "max_p_mw_nminus1"]] = -1e9, 1e9, 1e9
    plain = []
    for _ in range(4):
        started = process_time()
        mo.runopp(net, reuse=False)
        plain.append(process_time() - started)
    started = process_time()
    report = mo.runopp(net, reuse=False, contingencies=outages, progress=False)
    seconds = process_time() - started
    counts = report.contingencies.status.value_counts().to_dict()
    return seconds, peak_mb(), report.cost, f"{seconds / sorted(plain)[1]:.0f} plain calls; {counts}"


def ac():
    show("case118_ieee (target 30)", *in_own_process(ac_ratio, "case118_ieee", 1.6, []))
    show("case1354_pegase (target 100)", *in_own_process(ac_ratio, "case1354_pegase", 2.0, [("trafo", 3)]))


def judged_by_pandapower():
    net = ehv_grid()
    started = process_time()
    report = mo.runopp(net, contingencies="n-1", progress=False)
    seconds, cases = process_time() - started, {}
    for table, index in report.contingencies.query("secured and status != 'skipped'").index.str.split():
        cases.setdefault(table, {"index": []})["index"].append(int(index))
    mo.apply_setpoints(net)
    options = {"enforce_q_lims": True, "numba": False}
    found = run_contingency(net, cases, options, options, write_to_net=False, raise_errors=True)
    loading = max(np.nanmax(found[table]["max_loading_percent"]) for table in cases)
    low, high = np.nanmin(found["bus"]["min_vm_pu"]), np.nanmax(found["bus"]["max_vm_pu"])
    note = f"run_contingency finds up to {loading:.4f} % of 140, and {low:.6f} to {high:.6f} p.u. of 0.9 to 1.12"
    return seconds, peak_mb(), report.cost, f"{report.contingencies.status.value_counts().to_dict()}\n{note}"


def ehv():
    show("SimBench's EHV grid", *in_own_process(judged_by_pandapower))


if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    parts = {"dc": dc, "large": large, "corrective": corrective, "windy": windy, "ac": ac, "ehv": ehv}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {', '.join(parts)}")
    for part in parser.parse_args().parts:
        parts[part]()
