"""Limits on the current, power and angle difference of AC branches."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints, filled, pick, times
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import UNLIMITED
from pp_multiobj.model.forms.form import BY_FLOW_LIM, Measure
from pp_multiobj.model.network.presolve import Presolve
from pp_multiobj.model.network.terminals import Terminals, rated_mva
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block

_EXTRA_LIMIT_TABLES = ("line", "trafo", "impedance")
_ANGLE_LIMITS = ("min_angle_degree", "max_angle_degree")


class _Rating(NamedTuple):
    """One limit column, at one end of some branches."""

    rows: Rows
    column: str
    terminals: Ints
    unit: Floats
    """The column's units per unit of flow."""


def limit_branches(point: Point, terminals: Terminals) -> None:
    """Add the flow and angle limits of all branches. The presolve leaves out those that cannot bind."""
    ratings: dict[Measure, list[_Rating]] = defaultdict(list)
    for measure, rating in _ratings(point, terminals):
        ratings[measure].append(rating)
    presolve = Presolve(point)
    for measure, group in ratings.items():
        if measure == "active":
            _limit_active_power(point, terminals, group)
        else:
            may_bind = [presolve.can_exceed(rating.terminals, _edge(rating), measure == "current") for rating in group]
            for can_bind in (True, False):
                chosen = [_take(rating, flags == can_bind) for rating, flags in zip(group, may_bind, strict=True)]
                if chosen := [rating for rating in chosen if len(rating.rows)]:
                    _drop_if_redundant(point, _limit_squares(point, terminals, chosen, measure), can_bind)
        for rating in group:
            presolve.add_limit(rating.terminals, _edge(rating), measure)
    for table in _EXTRA_LIMIT_TABLES:
        _limit_angles(point, point.grid.live(table), presolve)


def tightest_limits(point: Point) -> Floats:
    """Return the least of each branch's flow limits, in per unit, or infinity. In the DC form all are on |P|."""
    count = len(point.grid.branches)
    limits = np.full(count, np.inf)
    for _, rating in _ratings(point, Terminals(point)):
        np.minimum.at(limits, rating.terminals % count, _edge(rating))
    return limits


def _ratings(point: Point, terminals: Terminals) -> Iterator[tuple[Measure, _Rating]]:
    """Yield the limits that are given, and what they measure in the point's form."""
    for measure, rows, column, side, unit in _columns(point, terminals):
        ends = terminals.of(rows, side)
        given = (ends >= 0) & (rows[column] < UNLIMITED) & (unit > 0)
        if given.any():
            rating = _Rating(rows.where(given), column, ends[given], filled(unit, len(rows))[given])
            yield point.form.measure(measure), rating


def _edge(rating: _Rating) -> Floats:
    return rating.rows[rating.column] / rating.unit


def _take(rating: _Rating, chosen: Flags) -> _Rating:
    return _Rating(rating.rows.where(chosen), rating.column, rating.terminals[chosen], rating.unit[chosen])


def _drop_if_redundant(point: Point, block: Block, can_bind: bool) -> None:
    """Take the block just added out of the problem. Its limits stay, for when other limits are made soft."""
    if not can_bind:
        last = point.problem.constraints.pop()
        assert last is block


def _columns(point: Point, terminals: Terminals) -> Iterator[tuple[Measure, Rows, str, str, Floats | float]]:
    """Yield each limit column: what it measures, its rows, its name, the branch end, and its units per unit."""
    options = point.grid.options
    default = BY_FLOW_LIM[options.OPF_FLOW_LIM]
    for table in ("line", "trafo", "trafo3w", "impedance"):
        rows = point.grid.live(table)
        for side in SIDES[table] if len(rows) else ():
            if table == "impedance":
                yield default, rows, "sn_mva", side, point.base
            else:
                by_power = table != "line" and options.trafo_loading == "power"
                measure = "apparent" if by_power and default == "current" else default
                rated = rows.where(rows["max_loading_percent"] > 0)
                mva = rated_mva(rated, side, terminals.kv[terminals.of(rated, side)], measure == "current")
                yield measure, rated, "max_loading_percent", side, 100 * point.base / mva
            if table in _EXTRA_LIMIT_TABLES:
                yield BY_FLOW_LIM[options.flow_lim_of_s_mva], rows, "max_s_mva", side, point.base
                yield "active", rows, "max_p_mw", side, point.base


def _limit_active_power(point: Point, terminals: Terminals, ratings: list[_Rating]) -> None:
    """Add -P_max <= P <= P_max."""
    # Without losses both ends carry the same, so one row serves both.
    period = len(point.grid.branches) * point.form.distinct_ends
    used = np.unique(np.concatenate([rating.terminals for rating in ratings]) % period)
    block = point.problem.constrain("active power", pick(terminals.p(), used))
    if switched := point.grid.options.switched:
        switched.note_limit(point, "flow", used % len(point.grid.branches), block)
    for rating in ratings:
        at = np.searchsorted(used, rating.terminals % period)
        point.limit_magnitude(rating.rows, rating.column, block, rating.unit, at)


def _limit_squares(point: Point, terminals: Terminals, ratings: list[_Rating], measure: Measure) -> Block:
    """Add P² + Q² <= S_max², or for a current (P² + Q²) / v² <= I_max²."""
    used = np.concatenate([rating.terminals for rating in ratings])
    square = terminals.squared(used, measure == "current")
    # Each row is scaled to its limit, or the solver's tolerance would be a large share of a small one.
    sizes = [np.maximum(_edge(rating), 1e-3) for rating in ratings]
    scale = point.problem.parameter(f"{measure} scale", np.concatenate(sizes) ** -2)
    block, first = point.problem.constrain(measure, times(square, scale.expr)), 0
    for rating, size in zip(ratings, sizes, strict=True):
        at = first + np.arange(len(size))
        point.limit_magnitude(rating.rows, rating.column, block, rating.unit * size, at, squared=True)
        first += len(size)
    return block


def _limit_angles(point: Point, rows: Rows, presolve: Presolve) -> None:
    """Add min_angle_degree <= θ_from - θ_to <= max_angle_degree."""
    rows = rows.where(~np.isnan(rows["min_angle_degree"]) | ~np.isnan(rows["max_angle_degree"]))
    if not len(rows):
        return
    branches = point.grid.branches
    shift, max_angle = branches.circuit.shift[branches.of(rows)], presolve.max_angle[branches.of(rows)]
    may_bind = (np.rad2deg(shift - max_angle) < rows["min_angle_degree"]) | (
        np.rad2deg(shift + max_angle) > rows["max_angle_degree"]
    )
    for group, can_bind in ((rows.where(may_bind), True), (rows.where(~may_bind), False)):
        if len(group):
            chosen = branches.of(group)
            angle = point.problem.gather(point.va, branches.from_node[chosen], branches.to_node[chosen]).expr
            if switched := point.grid.options.switched:
                angle = switched.angle(point, chosen, angle, *np.deg2rad([group[name] for name in _ANGLE_LIMITS]))
            block = point.problem.constrain(f"{rows.table}.angle", angle)
            if switched:
                switched.note_limit(point, "angle", chosen, block)
            point.limit_range(group, "angle_degree", block, "flow", 180 / np.pi, excess_unit=0.2)
            _drop_if_redundant(point, block, can_bind)
