"""A bare script for the corrective DC OPF of a PGLib case with linear costs: dense PTDFs and LODFs, and HiGHS."""

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from pandapower.pypower.makeBdc import makeBdc
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

UNITS, BRANCHES = ("ext_grid", "gen", "sgen"), ("line", "trafo", "impedance")
ROWS_PER_ROUND = 3


def read(net):
    """Return the units, the branches, the PTDFs of the units and of each branch's ends, and the flows without units."""
    pp.rundcpp(net, numba=False)
    ppc, lookups = net._ppc, net._pd2ppc_lookups
    units = pd.concat({table: net[table].assign(p=net[f"res_{table}"].p_mw) for table in UNITS if len(net[table])})
    costs = net.poly_cost.set_index(["et", "element"]).reindex(units.index)
    units = units.assign(c0=costs.cp0_eur, c1=costs.cp1_eur_per_mw).fillna({"c0": 0, "c1": 0, "corrective_range": 0})
    units = units[units.in_service.astype(bool)]
    branches = pd.concat({table: net[table] for table in lookups["branch"]})
    b_bus, b_branch, _, _, incidence = makeBdc(ppc["bus"], ppc["branch"])
    ptdf = np.zeros(b_branch.shape)
    ptdf[:, 1:] = splu(sp.csc_matrix(b_bus.real)[1:, 1:]).solve(b_branch.real[:, 1:].toarray().T).T
    by_units = ptdf[:, lookups["bus"][units.bus.to_numpy(int)]]
    flows = ppc["branch"][:, 13].real - by_units @ units.p.to_numpy()
    return units, branches, by_units, (incidence @ ptdf.T).T, flows


def corrective_cost(net, outages):
    units, branches, by_units, transfers, flows = read(net)
    normal, emergency = (branches[name].fillna(np.inf).to_numpy() for name in ("max_s_mva", "max_s_mva_nminus1"))
    lost = np.arange(len(branches)) if outages == "n-1" else branches.index.get_indexer(outages)
    lost = lost[transfers[lost, lost] < 1 - 1e-8]
    lodf = transfers[:, lost] / (1 - transfers[lost, lost])
    lodf[lost, np.arange(len(lost))] = -1.0
    count, movers = len(units), np.flatnonzero(units.corrective_range > 0)
    ranges, lowest, highest = (units[name].to_numpy(float) for name in ("corrective_range", "min_p_mw", "max_p_mw"))
    bounds, entered = list(zip(lowest, highest, strict=True)), {}
    equations, rows = [(np.arange(count), np.ones(count), units.p.sum())], []

    def limit(slopes, flow, bound, sign, first=None):
        columns, values = np.arange(count), slopes
        if first is not None:
            columns, values = np.append(columns, first + np.arange(len(movers))), np.append(slopes, slopes[movers])
        rows.append((columns, sign * values, bound - sign * flow))

    def enter(outage):
        entered[outage] = first = len(bounds)
        bounds.extend(zip(-ranges[movers], ranges[movers], strict=True))
        equations.append((first + np.arange(len(movers)), np.ones(len(movers)), 0.0))
        for place, unit in enumerate(movers):
            rows.append(([unit, first + place], [1.0, 1.0], highest[unit]))
            rows.append(([unit, first + place], [-1.0, -1.0], -lowest[unit]))

    def matrix(entries):
        if not entries:
            return None, None
        columns, values, sides = zip(*entries, strict=True)
        starts = np.cumsum([0, *map(len, columns)])
        return sp.csr_matrix(
            (np.concatenate(values), np.concatenate(columns), starts), (len(sides), len(bounds))
        ), sides

    while True:
        prices = np.append(units.c1, np.zeros(len(bounds) - count))
        found, known = linprog(prices, *matrix(rows), *matrix(equations), bounds), len(rows)
        intact = flows + by_units @ found.x[:count]
        for branch in np.flatnonzero(np.abs(intact) > normal + 1e-6):
            limit(by_units[branch], flows[branch], normal[branch], np.sign(intact[branch]))
        if len(rows) > known:
            continue
        after = intact[:, None] + lodf * intact[lost]
        for outage, first in entered.items():
            moved = by_units[:, movers] @ found.x[first : first + len(movers)]
            after[:, outage] += moved + lodf[:, outage] * moved[lost[outage]]
        excess = np.abs(after) - emergency[:, None]
        for outage in np.flatnonzero(excess.max(axis=0) > 1e-6):
            if outage not in entered:
                enter(outage)
            for branch in np.argsort(-excess[:, outage])[:ROWS_PER_ROUND]:
                if excess[branch, outage] > 1e-6:
                    share, other = lodf[branch, outage], lost[outage]
                    slopes, flow = by_units[branch] + share * by_units[other], flows[branch] + share * flows[other]
                    limit(slopes, flow, emergency[branch], np.sign(after[branch, outage]), entered[outage])
        if len(rows) == known:
            return found.fun + units.c0.sum()
