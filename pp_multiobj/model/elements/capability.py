"""Limits that tie a unit's Q to its P: its rating, its least power factor and its capability curve."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, add_up, pick, symbolic
from pp_multiobj.data.capability_curves import FLAG, Curves, has_curve, read_curves
from pp_multiobj.data.size_factors import is_sized
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.commitment import lifted_while_off, while_on
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import positive_size, scale_unit_limits, size_of
from pp_multiobj.optim.blocks import Limit, Variable
from pp_multiobj.optim.disjunctions import SameSign

_ROUNDING = 1e-3
"""The share of a curve's span over which a corner is rounded, where the curve has to be one smooth function."""


def depends_on_p_limits(rows: Rows) -> bool:
    """Tell whether the P limits of these units shape the model, and are more than bounds in it."""
    return bool((has_curve(rows) | (rows["min_cos_phi"] > 0)).any())


def limit_rating(point: Point, rows: Rows, p: Expr, q: Expr | None) -> None:
    """Add P² + Q² <= max_s_mva², or sn_mva² where that stands in for the Q limits. The DC OPF has no Q."""
    for column in ("max_s_mva", "sn_mva"):
        if column in rows.columns and len(rated := np.flatnonzero(~np.isnan(rows[column]))):
            own, own_p, at = rows.where(rated), pick(p, rated), np.arange(len(rated))
            if q is None:
                point.limit_magnitude(own, column, point.problem.constrain(f"{rows.table}.p", own_p), point.base, at)
                scale_unit_limits(point, own, (column,))
            else:
                squared = (own_p**2 + pick(q, rated) ** 2) / (own[column] / point.base) ** 2
                if is_sized(own).any():
                    # S² / size <= size is convex and keeps its slope at a small size, unlike S² <= size².
                    squared = squared / positive_size(point, own) - size_of(point, own) + 1
                block = point.problem.constrain(f"{rows.table}.s", squared)
                point.limit_magnitude(own, column, block, own[column], at, squared=True)


def p_range(rows: Rows, is_free: bool) -> tuple[Floats, Floats]:
    """Return the least and the most MW that each unit can have."""
    if not is_free:
        return (rows["p_mw"] * rows["scaling"],) * 2
    return np.fmax(rows["min_p_mw"], -np.inf), np.fmin(rows["max_p_mw"], np.inf)


def limit_power_factor(point: Point, rows: Rows, p: Expr, q: Expr, variable: Variable, is_free: bool) -> None:
    """Add |Q| <= t |P|, with t = tan(acos(min_cos_phi)). `variable` is the one that Q comes from."""
    if not (limited := rows["min_cos_phi"] > 0).any():
        return
    tangent, (low, high) = np.tan(np.arccos(np.where(limited, rows["min_cos_phi"], 1.0))), p_range(rows, is_free)
    # Two rows that leave Q no room would have no interior. After an outage, a bound would count as a Q limit.
    constant = limited & ((low == high) | (tangent == 0)) & point.keeps_limits
    _bound_q(point, rows, variable, constant, tangent * np.abs(np.where(low == high, low, 0.0)))
    if point.keeps_limits:
        either_way = limited & ~constant & (low < 0) & (high > 0)
        _limit_on_either_side(point, rows, p * tangent, q, either_way)
        limited &= ~either_way
        room = p * point.problem.parameter(f"{rows.table}.tan phi", np.where(high > 0, tangent, -tangent)).expr
    else:
        room = ca.fabs(p) * tangent
    # The rows stay without a limit where Q has bounds, so that a model of the night suits the day too.
    for sign in (1, -1):
        excess = pick(sign * q - room, np.flatnonzero(limited))
        _limit_excess(point, rows.where(limited), "min_cos_phi", excess, ~constant[limited])


def _bound_q(point: Point, rows: Rows, q: Variable, chosen: Flags, most_mvar: Floats) -> None:
    at, rows, most = np.flatnonzero(chosen), rows.where(chosen), most_mvar[chosen]
    for sign in (1, -1):
        shared = (rows.table, "min_cos_phi", rows.index, np.zeros(len(at)), q, at, sign * most / point.base)
        point.add_limit(Limit(*shared, sign > 0, lambda x: np.abs(x) * point.base - most, "q"), rows)


def _limit_on_either_side(point: Point, rows: Rows, room: Expr, q: Expr, chosen: Flags) -> None:
    """Where P can have either sign, t P - Q and t P + Q have the same one. What is left of Q is the limit's excess."""
    if chosen.any():
        problem, at, name = point.problem, np.flatnonzero(chosen), f"{rows.table}.min_cos_phi"
        excess = problem.variable(f"{name} excess", np.zeros(len(at)))
        _bound_q(point, rows.where(at), excess, np.ones(len(at), dtype=bool), np.zeros(len(at)))
        room, within = pick(room, at), pick(q, at) - excess.expr
        sides = (problem.constrain(name, each) for each in (room - within, room + within, within))
        problem.choices.append(SameSign(*sides))


def _limit_excess(point: Point, rows: Rows, column: str, excess: Expr, applies: Flags | bool = True) -> None:
    """Add excess <= 0. The report gives it in Mvar."""
    if len(rows):
        block = point.problem.constrain(f"{rows.table}.{column}", excess)
        point.limit(
            rows, column, block, "q", point.base, bound=np.where(applies, np.zeros(len(rows)), np.nan), upper=True
        )


def follow_curves(point: Point, rows: Rows, p: Expr, q: Variable) -> Expr:
    """Hold dispatched units inside their capability curves, and return their Q.

    The variable's bounds become the curves' extremes, and rows cut off the rest.
    """
    if not len(at := np.flatnonzero(has_curve(rows))):
        return q.expr
    rows, p_mw, (low, high) = rows.where(at), pick(p, at) * point.base, p_range(rows.where(at), True)
    regulates, sides, extremes = rows.table == "gen" and not point.keeps_limits, [], []
    for sign, column in ((1, "max_q_mvar"), (-1, "min_q_mvar")):
        curves = read_curves(point.grid.tables, rows, sign)
        curves = curves._replace(level=np.where(np.isnan(curves.level), sign * rows[column], curves.level))
        extremes.append(sign * curves.highest(low, high))
        point.remove_limits(rows, column)
        point.limit(rows, column, q, "q", point.base, at=at, bound=extremes[-1])
        sides.append(curves.between(low, high))
        if not regulates:
            _keep_below(point, rows, sides[-1], p_mw, sign * pick(q.expr, at), low < high)
    if not regulates:
        return q.expr
    # PV/PQ switching needs constant limits. So the variable says where between the curves Q lies.
    top, bottom = extremes
    own = top > bottom
    chosen, p_mw = at[own], pick(p_mw, np.flatnonzero(own))
    if not own.any():
        return q.expr
    upper, lower = _rounded(sides[0].where(own), p_mw), -_rounded(sides[1].where(own), p_mw)
    share = (pick(q.expr, chosen) * point.base - bottom[own]) / (top - bottom)[own]
    between = lower + share * (upper - lower + 1e-7 * (top - bottom)[own])
    return q.expr + add_up(between / point.base - pick(q.expr, chosen), chosen, q.size)


def _keep_below(point: Point, rows: Rows, curves: Curves, p_mw: Expr, q: Expr, moves: Flags) -> None:
    """Add Q <= curve(P): a linear row for each sloping segment if the curve is concave, and else one smooth row."""

    def limit(chosen: Flags, most_mvar: Expr) -> None:
        _limit_excess(point, rows.where(chosen), FLAG, pick(q, np.flatnonzero(chosen)) - most_mvar / point.base)

    moves = moves & ~np.isnan(curves.level)
    if (dented := moves & (curves.bends > 0).any(axis=1)).any():
        own = curves.where(dented)
        most = _rounded(own, pick(p_mw, np.flatnonzero(dented)))
        limit(dented, lifted_while_off(point, rows.where(dented), most, 1 + np.abs(own.at(0 * own.level))))
    slopes = np.column_stack([curves.slope, curves.bends]).cumsum(axis=1)
    levels = np.column_stack([curves.level, -curves.bends * curves.knots]).cumsum(axis=1)
    begins = np.column_stack([moves, curves.bends != 0])
    for level, slope, is_new in zip(levels.T, slopes.T, begins.T, strict=True):
        if (chosen := is_new & moves & ~dented & (np.abs(slope) > 1e-10)).any():
            at_no_power = while_on(point, rows.where(chosen), level[chosen])
            limit(chosen, pick(p_mw, np.flatnonzero(chosen)) * slope[chosen] + at_no_power)


def _rounded(curves: Curves, p_mw: Expr) -> Expr:
    """Return the curves at `p_mw` with a continuous slope. Each corner is rounded so that it stays below them."""
    width = np.maximum(_ROUNDING * np.ptp(curves.knots, axis=1), 1e-9)
    value = symbolic(p_mw) * curves.slope + curves.level
    for knot, bend in zip(curves.knots.T, curves.bends.T, strict=True):
        if bend.any():
            x = (p_mw - knot) / width
            around, after = ca.fmin(ca.fmax(x, -1), 1), ca.fmin(ca.fmax(x, 0), 1)
            above, below = (around + 1) ** 2 / 4, after**2 * (2 - after)
            value += (above * (bend < 0).astype(float) + below * (bend > 0).astype(float) + ca.fmax(x - 1, 0)) * (
                bend * width
            )
    return value
