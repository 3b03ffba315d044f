"""Whether a unit is on at one operating point: a whole number u, which is 0 or 1. `commitment/` links it over time.

u scales the unit's limits as a size does, so P <= u max_p_mw. A cost c(P) becomes u c(P / u), its perspective, which
is the tightest convex form (Frangioni and Gentile, 2006).
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, add_up, pick
from pp_multiobj.data.capability_curves import has_curve
from pp_multiobj.data.commitment import COMMITTABLE, COMMITTED, COMMITTED_TABLES, is_committable
from pp_multiobj.data.options import Options
from pp_multiobj.data.size_factors import LEAST, MOST, is_sized
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.model.element import Element
from pp_multiobj.model.link import Link
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import take_scaled_limits
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.choice import OnOff

_AMPLE = 10.0
"""A unit without a Q limit can give this many times its `max_p_mw`, or the load of the whole grid."""


def build(point: Point) -> None:
    for table in COMMITTED_TABLES:
        units = point.grid.live(table)
        if not len(units) or COMMITTABLE not in point.grid.tables.net[table]:
            continue
        always_on = units.where(~is_committable(units))
        point.outputs.replace(always_on, COMMITTED, np.ones(len(always_on)))
        if len(rows := units.where(is_committable(units))):
            on = point.variable(rows, COMMITTED, point.guess(rows, COMMITTED, 0.5))
            on.lower[:], on.upper[:] = 0.0, 1.0
            point.problem.choices.append(OnOff(on, np.arange(len(rows))))
            point.outputs.replace(rows, COMMITTED, on.expr)


def is_on(point: Point, rows: Rows) -> Expr:
    """Return u for some live rows of any table. It is 1 for a row that is not committable."""
    if not is_committable(rows).any():
        return np.ones(len(rows))
    return pick(point.outputs.column(rows.table, COMMITTED), rows.positions)


def while_on(point: Point, rows: Rows, values: Expr) -> Expr:
    """Return a value for each row, such as a fixed power, times u."""
    return values * is_on(point, rows) if is_committable(rows).any() else values


def lifted_while_off(point: Point, rows: Rows, values: Expr, lift: Floats) -> Expr:
    """Return a value for each row plus (1 - u) `lift`, for a bound that a unit which is off need not keep."""
    return values + (1 - is_on(point, rows)) * lift if is_committable(rows).any() else values


def limit_while_on(point: Point, rows: Rows, columns: Iterable[str]) -> None:
    """Multiply these limits of the committable rows by u. They are never soft, or a unit that is off could run."""
    for limit in take_scaled_limits(point, rows.where(is_committable(rows)), columns, COMMITTED):
        point.add_limit(replace(limit, stop=limit.edge if point.keeps_limits else None, is_firm=True))


def stop_reactive_power(point: Point, rows: Rows, q: Expr) -> None:
    """Add |Q| <= u M on each side that has no limit, so that a unit which is off has no Q."""
    for sign, column in ((1, "max_q_mvar"), (-1, "min_q_mvar")):
        if len(at := np.flatnonzero(is_committable(rows) & np.isnan(rows[column]))):
            own = rows.where(at)
            most = ample_power(point, own)
            point.problem.constrain(f"{rows.table}.no Q", sign * pick(q, at) - is_on(point, own) * most, upper=0.0)


def close_reactive_range(point: Point, rows: Rows, q: Variable) -> None:
    """Fill blank Q limits with M, or a unit that is off would keep those beside it from reaching their limits."""
    for sign, column in ((1, "max_q_mvar"), (-1, "min_q_mvar")):
        is_open = is_committable(rows) & np.isnan(rows[column]) & ~has_curve(rows)
        most = sign * ample_power(point, rows) * point.base
        point.limit(rows, column, q, "q", point.base, bound=np.where(is_open, most, np.nan))


def ample_power(point: Point, rows: Rows) -> Floats:
    """Return M, which is more than each unit will give, in per unit."""
    ample = np.fmax(_AMPLE * np.fmax(rows["max_p_mw"], rows["p_mw"]) / point.base, point.grid.fixed_power)
    rating = np.fmin(rows["max_s_mva"], rows["sn_mva"]) / point.base
    return np.where(np.isnan(rating), np.maximum(ample, 1.0), 2 * rating)


def all_off(on: Expr, groups: Ints, count: int) -> Expr:
    """Return the product of 1 - u over each of `count` groups of units."""
    order = np.argsort(groups, kind="stable")
    ranks = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    product: Expr = np.ones(count)
    for at in (order[ranks == rank] for rank in np.unique(ranks)):
        product = (1 - add_up(pick(on, at), groups[at], count)) * product
    return product


def hold_voltage_while_on(point: Point, rows: Rows) -> None:
    """Add |v - vm_pu| <= (1 - u) M. In a linked point, PV/PQ switching holds the voltage."""
    if len(rows) and point.voltages.vm.size and point.keeps_limits:
        deviation, room = point.voltage(rows) - rows["vm_pu"], (1 - is_on(point, rows)) * VOLTAGE_RANGE[1] / 2
        for sign in (1, -1):
            point.problem.constrain(f"{rows.table}.vm_pu", sign * deviation - room, upper=0.0)


def couple(link: Link) -> None:
    """Add u = that at the parent. No unit starts or stops after a contingency."""
    link.keep_variable(COMMITTED)


def check(tables: Tables, options: Options) -> None:
    for units in filter(len, map(tables.in_service, COMMITTED_TABLES)):
        if len(rows := units.where(is_committable(units))):
            _check_unit(rows)
            _check_starts(rows)


def _check_unit(rows: Rows) -> None:
    rows.refuse(is_sized(rows), COMMITTABLE, f"cannot be combined with {LEAST} or {MOST}")
    free = rows.where(rows["controllable"])
    free.refuse(free["curtailment_group"] != "", COMMITTABLE, "cannot be combined with curtailment_group")
    for column in ("min_p_mw", "max_p_mw"):
        free.refuse(np.isnan(free[column]), column, "is blank or unlimited, but a committable unit needs both P limits")
    if rows.table == "gen":
        problem = "is set on a slack, without which no power flow exists. Set it to False, or let an ext_grid be slack"
        rows.refuse(rows["slack"], COMMITTABLE, problem)


def _check_starts(rows: Rows) -> None:
    problem = "is zero, which could mean just started or just stopped. Write a number above or below 0, or a blank"
    rows.refuse(rows["initial_on_hours"] == 0, "initial_on_hours", problem)
    earlier: Floats = np.nan_to_num(rows["start_eur"])
    for kind in ("warm", "cold"):
        cost, hours = f"{kind}_start_eur", f"{kind}_start_hours"
        rows.refuse(np.isnan(rows[cost]) & ~np.isnan(rows[hours]), cost, f"is blank, but {hours} is set")
        rows.refuse(np.isnan(rows[hours]) & ~np.isnan(rows[cost]), hours, f"is blank, but {cost} is set")
        rows.refuse(rows[cost] < earlier, cost, "is below the cost of a start after a shorter time off")
        earlier = np.fmax(earlier, rows[cost])
    rows.refuse(rows["warm_start_hours"] > rows["cold_start_hours"], "warm_start_hours", "is above cold_start_hours")
    least = np.where(rows["controllable"], rows["min_p_mw"], rows["p_mw"] * rows["scaling"])
    rows.refuse(rows["max_start_p_mw"] < least, "max_start_p_mw", "is below the unit's least power, so it cannot start")


ELEMENT = Element(build, check, couple=couple)
