"""PGLib-UC's model as a bare script on HiGHS, with a bound per cost segment.

Limits on flows, also after outages, enter only when violated: first in rounds of the LP, then of the MILP.
"""

from itertools import pairwise

import highspy
import numpy as np
import scipy.sparse as sp
from commitment_days import bus_of

from pp_multiobj.data.options import read_options
from pp_multiobj.model import read_grid
from pp_multiobj.model.forms.dc import dc_susceptance


class Milp:
    """Columns and rows, as lists. A row's terms are pairs of a factor and a column."""

    def __init__(self):
        self.columns, self.entries, self.bounds = [], [], []

    def variables(self, count, lower=0.0, upper=np.inf, cost=0.0, whole=False):
        self.columns += zip(*(np.broadcast_to(each, count) for each in (lower, upper, cost, whole)), strict=True)
        return range(len(self.columns) - count, len(self.columns))

    def row(self, terms, lower=-np.inf, upper=np.inf):
        self.entries += [(factor, len(self.bounds), column) for factor, column in terms]
        self.bounds.append((lower, upper))

    def relaxation(self):
        """Return HiGHS with the LP, and the columns that have to be whole."""
        highs, (lower, upper, cost, whole) = highspy.Highs(), np.array(self.columns, dtype=float).T
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.addVars(len(cost), lower, upper)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        factors, rows, columns = zip(*self.entries, strict=True)
        add_rows(highs, sp.csr_matrix((factors, (rows, columns))), *np.array(self.bounds).T)
        return highs, np.flatnonzero(whole).astype(np.int32)


def add_rows(highs, rows, lower, upper):
    highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)


def add_thermal(milp, unit, hours):
    """Return the columns of u, of the power above the minimum, and of the reserve."""
    least, most, was_on = unit["power_output_minimum"], unit["power_output_maximum"], unit["unit_on_t0"]
    curve, starts, steps = unit["piecewise_production"], unit["startup"], np.arange(hours)
    up, down = unit["time_up_minimum"], unit["time_down_minimum"]
    stays_on = unit["must_run"] | (was_on & (steps < up - unit["time_up_t0"]))
    stays_off = (not was_on) & (steps < down - unit["time_down_t0"])
    u = milp.variables(hours, stays_on, ~stays_off, curve[0]["cost"], whole=True)
    v, w = (milp.variables(hours, upper=1, whole=True) for _ in range(2))
    p, r = milp.variables(hours), milp.variables(hours)
    kinds = [milp.variables(hours, upper=1, cost=each["cost"], whole=True) for each in starts]
    widths = np.diff([each["mw"] for each in curve])
    prices = np.diff([each["cost"] for each in curve]) / widths
    segments = [milp.variables(hours, cost=price) for price in prices]
    start_cut, stop_cut = (max(most - unit[f"ramp_{each}_limit"], 0) for each in ("startup", "shutdown"))
    initial = was_on * (unit["power_output_t0"] - least)
    milp.row([(stop_cut, w[0])], upper=was_on * (most - least) - initial)
    for t in range(hours):
        u_before, p_before = ([(-1, each[t - 1])] if t else [] for each in (u, p))
        given_u, given_p = (0, 0) if t else (was_on, initial)
        milp.row([(1, u[t]), *u_before, (-1, v[t]), (1, w[t])], given_u, given_u)
        milp.row([*((1, each) for each in v[max(t - up + 1, 0) : t + 1]), (-1, u[t])], upper=0)
        milp.row([*((1, each) for each in w[max(t - down + 1, 0) : t + 1]), (1, u[t])], upper=1)
        milp.row([*((1, each[t]) for each in kinds), (-1, v[t])], 0, 0)
        for kind, (own, colder) in zip(kinds, pairwise(starts), strict=False):
            if was_on or unit["time_down_t0"] + t >= colder["lag"]:
                stops = [(-1, w[t - lag]) for lag in range(own["lag"], min(colder["lag"], t + 1))]
                milp.row([(1, kind[t]), *stops], upper=0)
        above = [(1, p[t]), (1, r[t]), (least - most, u[t])]
        milp.row([*above, (start_cut, v[t])], upper=0)
        if t + 1 < hours:
            milp.row([*above, (stop_cut, w[t + 1])], upper=0)
        milp.row([(1, p[t]), (1, r[t]), *p_before], upper=given_p + unit["ramp_up_limit"])
        milp.row([(1, p[t]), *p_before], lower=given_p - unit["ramp_down_limit"])
        milp.row([*((1, each[t]) for each in segments), (-1, p[t])], 0, 0)
        for segment, width in zip(segments, widths, strict=True):
            milp.row([(1, segment[t]), (-width, u[t])], upper=0)
    return u, p, r


def flow_limits(net, secure):
    """Return the flows per MW at each bus and their limits, by state and branch. Bridges do not fail."""
    branches = read_grid(net, read_options(net, "dc", {})).branches
    rows = [net[table].iloc[position] for table, position in zip(branches.table, branches.position, strict=True)]
    buses = np.eye(len(net.bus))
    incidence = buses[branches.from_bus] - buses[branches.to_bus]
    by_angle = dc_susceptance(branches.circuit)[:, None] * incidence
    ptdf = by_angle[:, 1:] @ np.linalg.solve((incidence.T @ by_angle)[1:, 1:], buses[1:])
    factors, limits, shifts = [ptdf], [[row.max_s_mva for row in rows]], ptdf @ incidence.T
    for lost in np.flatnonzero(shifts.diagonal() < 1 - 1e-6) if secure else ():
        factors.append(ptdf + np.outer(shifts[:, lost] / (1 - shifts[lost, lost]), ptdf[lost]))
        factors[-1][lost] = 0.0
        limits.append([row.max_s_mva_nminus1 for row in rows])
    return np.array(factors), np.array(limits)


def solve(day, net, hours, gap, secure=False):
    """Return the least cost of a day of PGLib-UC on the grid of `net`."""
    milp, infeeds, reserves = Milp(), [], []
    for name, unit in day["thermal_generators"].items():
        u, p, r = add_thermal(milp, unit, hours)
        infeeds += [(bus_of(name), unit["power_output_minimum"], u), (bus_of(name), 1.0, p)]
        reserves.append(r)
    for name, unit in day["renewable_generators"].items():
        bounds = unit["power_output_minimum"][:hours], unit["power_output_maximum"][:hours]
        infeeds.append((bus_of(name), 1.0, milp.variables(hours, *bounds)))
    for t in range(hours):
        milp.row([(mw, columns[t]) for _, mw, columns in infeeds], day["demand"][t], day["demand"][t])
        milp.row([(1, each[t]) for each in reserves], lower=day["reserves"][t])
    highs, whole = milp.relaxation()
    highs.setOptionValue("mip_rel_gap", gap)
    buses, mw, columns = (np.array(each) for each in zip(*infeeds, strict=True))
    buses = net.bus.index.get_indexer(buses)
    at_buses = [sp.csr_matrix((mw, (buses, each)), (len(net.bus), len(milp.columns))) for each in columns.T]
    shares = np.bincount(net.bus.index.get_indexer(net.load.bus), net.load.p_mw, len(net.bus)) / net.load.p_mw.sum()
    grid = at_buses, np.outer(day["demand"][:hours], shares), *flow_limits(net, secure)
    solve_in_rounds(highs, *grid)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    solve_in_rounds(highs, *grid)
    return highs.getObjectiveValue()


def solve_in_rounds(highs, at_buses, loads, factors, limits):
    """Each round adds, for each step and overloaded branch, the state in which that is worst."""
    known = None
    while known != highs.getNumRow():
        known = highs.getNumRow()
        highs.run()
        x = np.array(highs.getSolution().col_value)
        for infeed, load in zip(at_buses, loads, strict=True):
            excess = np.abs(factors @ (infeed @ x - load)) - limits
            if len(branches := np.flatnonzero(excess.max(axis=0) > 1e-4)):
                at = excess.argmax(axis=0)[branches], branches
                centre = factors[at] @ load
                add_rows(highs, sp.csr_matrix(factors[at] @ infeed), centre - limits[at], centre + limits[at])
