"""The size factor of a unit at one operating point. `sizing/` gives all points the same one.

A power stays a variable in its own right, and its limits become linear rows, such as P <= size max_p_mw. So a problem
that is linear or convex without sizes is that with them too.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Expr, Floats, Ints, pick
from pp_multiobj.data.capability_curves import FLAG, has_curve
from pp_multiobj.data.options import Options
from pp_multiobj.data.size_factors import (
    FACTOR,
    LEAST,
    MOST,
    PRICE,
    SCALED_COLUMNS,
    SIZED_TABLES,
    has_size_range,
    is_sized,
    with_sized_profiles,
)
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import UNLIMITED
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block, Limit
from pp_multiobj.optim.problem import Problem

_TRIFLE = 1e-7
_NOT_BUILT = 1e-6
_UNLIMITED_RANGE = 1e6


def build(point: Point) -> None:
    for units in map(point.grid.live, SIZED_TABLES):
        if len(units) and len(rows := units.where(is_sized(units))):
            start = point.guess(rows, FACTOR, np.fmin(np.fmax(1.0, rows[LEAST]), rows[MOST]))
            point.outputs.replace(rows, FACTOR, point.variable(rows, FACTOR, start).expr)


def size_of(point: Point, rows: Rows) -> Expr:
    """Return each live row's size factor, which is 1 for a row that has none."""
    if not (sized := is_sized(rows)).any():
        return np.ones(len(rows))
    return pick(point.outputs.column(rows.table, FACTOR), rows.positions) + (~sized).astype(float)


def positive_size(point: Point, rows: Rows) -> Expr:
    """Return a trifle more than `size_of`, for a size that divides, or that an equation would lose a variable with."""
    for variable, entries, _ in point.entries(rows, FACTOR):
        variable.lower[entries] = -_TRIFLE / 2
    return size_of(point, rows) + _TRIFLE * is_sized(rows)


def scaled(point: Point, rows: Rows, values: Expr) -> Expr:
    """Return a value for each row, such as a power or a rating, times the row's size factor."""
    return values * size_of(point, rows) if is_sized(rows).any() else values


def scale_limits(problem: Problem, limits: Iterable[tuple[Limit, Ints]], sizes: Expr) -> Iterator[Limit]:
    """Turn x <= edge into x - edge (size - 1) <= edge. Each limit comes with its rows' entries in `sizes`, or -1.

    Two limits at one edge share a row, so that they remain an equation.
    """
    by_block: dict[Block, list[tuple[Limit, Ints]]] = defaultdict(list)
    for limit, entries in limits:
        grows = (entries >= 0) & (limit.edge != 0)
        if not grows.all():
            yield limit.take(~grows)
        if grows.any():
            by_block[limit.block].append((limit.take(grows), entries[grows]))
    for block, parts in by_block.items():
        cells = np.hstack([[limit.rows, entries, limit.edge] for limit, entries in parts])
        (rows, entries, edges), places = np.unique(cells, axis=1, return_inverse=True)
        growth = (pick(sizes, entries.astype(int)) - 1) * edges
        shifted = problem.constrain(f"{block.name} by size", pick(block.expr, rows.astype(int)) - growth)
        ends = np.cumsum([len(limit.rows) for limit, _ in parts])
        for (limit, _), own in zip(parts, np.split(places.ravel(), ends[:-1]), strict=False):
            yield replace(limit, block=shifted, rows=own, stop=None)


def take_scaled_limits(point: Point, rows: Rows, columns: Iterable[str], factor: str) -> Iterator[Limit]:
    """Take these limits off the point, and yield them times the result column `factor`."""
    if len(rows):
        removed = [limit for column in columns for limit in point.remove_limits(rows, column) if len(limit.rows)]
        limits = [(limit, point.limit_positions(limit)) for limit in removed]
        yield from scale_limits(point.problem, limits, point.outputs.column(rows.table, factor))


def scale_unit_limits(point: Point, rows: Rows, columns: Iterable[str]) -> None:
    """Let these limits of the rows that are sized grow with their size."""
    for limit in take_scaled_limits(point, rows.where(is_sized(rows)), columns, FACTOR):
        point.add_limit(limit)


def couple(link: Link) -> None:
    """Add size = that at the parent."""
    link.keep_variable(FACTOR)


def check(tables: Tables, options: Options) -> None:
    for units in filter(len, map(tables.in_service, SIZED_TABLES)):
        sized = is_sized(units)
        units.refuse(~sized & (units[PRICE] > 0), PRICE, f"is set, but the unit has no {LEAST} or {MOST}")
        if len(rows := units.where(sized)):
            rows.refuse(rows[LEAST] > rows[MOST], LEAST, f"is above {MOST}")
            rows.refuse(options.in_time_series, MOST, "needs one size for all steps. Use run_multiperiod to choose it")
            _refuse_what_cannot_scale(tables, rows)


def _refuse_what_cannot_scale(tables: Tables, rows: Rows) -> None:
    problem = f"cannot be combined with {LEAST} or {MOST}"
    if rows.table == "shunt":
        rows.refuse(rows["step_dependency_table"], "step_dependency_table", problem)
        return
    rows.refuse(has_curve(rows), FLAG, problem)
    if "curtailment_group" in rows.columns:
        rows.refuse(rows["controllable"] & (rows["curtailment_group"] != ""), "curtailment_group", problem)
    if rows.table == "gen":
        rows.refuse(rows["slack"] & (rows[LEAST] == 0), LEAST, "must be positive for a slack, which has to be built")
    allowed = tables.numbers(rows, "corrective_range")
    follows_limits = rows["controllable"] & (allowed >= _UNLIMITED_RANGE)
    cure = "does not grow with a size. Make the unit controllable and write inf, so that its P limits bound the move"
    rows.refuse((allowed > 0) & ~follows_limits, "corrective_range", cure)


def apply(setpoints: Setpoints) -> None:
    """Give each unit its size for good. One that is not built goes out of service."""
    tables = setpoints.grid.tables
    for units in map(setpoints.grid.live, SIZED_TABLES):
        # The net's own cells tell whether this has been done already.
        if len(rows := units.where(has_size_range(tables, units))):
            size = setpoints.result(rows, FACTOR)
            is_built = size >= _NOT_BUILT
            for column in tables.net[rows.table].columns.intersection(SCALED_COLUMNS):
                built = rows.where(is_built)
                setpoints.set(built, **{column: _grown(tables.numbers(built, column), size[is_built])})
            if len(controllers := setpoints.pending_table("controller")):
                sizes = pd.Series(size, rows.index)[is_built]
                objects = [with_sized_profiles(each, rows.table, sizes) for each in controllers["object"]]
                setpoints.replace_table("controller", controllers.assign(object=objects))
            setpoints.set(rows.where(~is_built), in_service=False)
            setpoints.set(
                rows, **dict.fromkeys(tables.net[rows.table].columns.intersection([LEAST, MOST, PRICE]), np.nan)
            )


def _grown(cells: Floats, size: Floats) -> Floats:
    return np.where(np.abs(cells) < UNLIMITED, cells * size, cells)


ELEMENT = Element(build, check, apply, couple)
