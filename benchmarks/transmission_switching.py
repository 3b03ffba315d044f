"""Transmission switching: PGLib cases beside a plain MILP and a plain OPF, and the N-1 redispatch of a windy hour."""

import argparse
import logging
from time import process_time

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from pandapower.pypower.idx_brch import BR_X, F_BUS, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import GS, PD
from pglib_cases import CASES
from scipy.optimize import Bounds, LinearConstraint, milp
from windy import at_hour, windy_day

import pp_multiobj as mo

RATED = ("line", "trafo")


def timed(call, *arguments, **keywords):
    started = process_time()
    return call(*arguments, **keywords), process_time() - started


def switched(run, net, moves, tables=RATED, **study):
    """Return the reports without and with switching, the seconds of the latter, and the ratio of their times."""
    study |= {"progress": False}
    run(net, reuse=False, **study)  # which loads the libraries
    plain, once = timed(run, net, reuse=False, **study)
    for table in tables:
        net[table]["switchable"] = True
    cap = [] if moves is None else [mo.SwitchMoves() <= moves]
    report, seconds = timed(run, net, constraints=cap, **study)
    return plain, report, seconds, seconds / once


def plain_milp(net, moves):
    """Return the DC optimum for linear costs. The variables are the powers, angles, flows and open states."""
    pp.rundcpp(net, numba=False)
    ppc, lookups = net._ppc, net._pd2ppc_lookups
    units = pd.concat({table: net[table] for table in ("ext_grid", "gen", "sgen") if len(net[table])})
    costs = net.poly_cost.set_index(["et", "element"]).reindex(units.index).fillna({"cp0_eur": 0, "cp1_eur_per_mw": 0})
    rows, branch = pd.concat({table: net[table] for table in lookups["branch"]}), ppc["branch"].real
    buses, count, rating = len(ppc["bus"]), len(branch), rows.max_s_mva.to_numpy(float)
    at_bus = sp.identity(buses, format="csr")
    incidence = at_bus[branch[:, F_BUS].astype(int)] - at_bus[branch[:, T_BUS].astype(int)]
    b = ppc["baseMVA"] / (branch[:, BR_X] * branch[:, TAP])
    shift, angles, eye = -b * np.deg2rad(branch[:, SHIFT]), -sp.diags(b) @ incidence, sp.identity(count)
    big = sp.diags(np.pi * np.abs(b))
    rating = np.fmin(rating, np.abs(b) * np.deg2rad(30))  # PGLib's limit on angles
    ratings, demand = sp.diags(rating), ppc["bus"][:, PD].real + ppc["bus"][:, GS].real
    np.add.at(demand, lookups["bus"][net.sgen.bus.to_numpy(int)], net.sgen.p_mw)
    blocks = [
        ([at_bus[lookups["bus"][units.bus.to_numpy(int)]].T, None, -incidence.T, None], demand, demand),
        ([None, angles, eye, -big], -np.inf * rating, shift),
        ([None, angles, eye, big], shift, np.inf * rating),
        ([None, None, eye, ratings], -np.inf * rating, rating),
        ([None, None, eye, -ratings], -rating, np.inf * rating),
        ([None, None, None, np.ones((1, count))], [0], [moves]),
    ]
    matrix, lower, upper = zip(*blocks, strict=True)
    free = np.append(0.0, np.full(buses - 1 + count, np.inf))
    result = milp(
        np.append(costs.cp1_eur_per_mw, np.zeros(buses + 2 * count)),
        constraints=LinearConstraint(sp.bmat(matrix), np.concatenate(lower), np.concatenate(upper)),
        integrality=np.append(np.zeros(len(units) + buses + count), np.ones(count)),
        bounds=Bounds(
            np.concatenate([units.min_p_mw, -free, np.zeros(count)]),
            np.concatenate([units.max_p_mw, free, rows.index.get_level_values(0).isin(RATED)]),
        ),
        options={"mip_rel_gap": 1e-6},
    )
    return result.fun + costs.cp0_eur.sum()


def beside_milp(names=("case30_ieee", "case118_ieee", "case118_ieee__api"), caps=(1, 3)):
    for name in names:
        for moves in caps:
            _, report, seconds, _ = switched(mo.rundcopp, CASES[name].load(), moves)
            cost, peer = timed(plain_milp, CASES[name].load(), moves)
            print(
                f"{name:20}{moves} moves  cost {report.cost:12.3f}, {report.cost / cost - 1:8.1e} above the MILP's;"
                f"{seconds:6.1f} s, {seconds / peer:.3f} of its {peer:.1f} s",
                flush=True,
            )


def show(title, term, plain, report, seconds, ratio):
    before, after = plain.objective[term], report.objective[term]
    saved = f"{before:.1f} to {after:.1f} ({after / before - 1:.2%}) by {len(report.switching)} moves"
    print(f"{title:28}{saved}; {seconds:.1f} s, or {ratio:.0f} plain runs", flush=True)


def beside_plain():
    for name, run, moves in (
        ("case118_ieee__api", mo.runopp, 3),
        ("case118_ieee__api", mo.rundcopp, None),
        ("case1354_pegase", mo.rundcopp, 3),
    ):
        show(f"{name}, {run.__name__}", "cost", *switched(run, CASES[name].load(), moves))


def windy():
    net = at_hour(*windy_day(), 18)
    found = switched(mo.rundcopp, net, 3, ["line"], objective=mo.Redispatch(), contingencies="n-1")
    show("hour 18, N-1", "redispatch", *found)
    report, shares = found[1], []
    for label in report.contingencies.query("status == 'binding'").index:
        pp.rundcpp(after := report.net_after(label), numba=False)
        shares += [
            (after[f"res_{each}"].loading_percent / net[each].max_loading_nminus1_percent).max() for each in RATED
        ]
    print(f"after the outages that bind, rundcpp loads a branch to {max(shares):.6f} of its limit")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {"milp": beside_milp, "plain": beside_plain, "windy": windy}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {', '.join(parts)}")
    for part in parser.parse_args().parts:
        parts[part]()
