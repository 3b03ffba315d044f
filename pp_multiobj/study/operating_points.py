"""The labelled and weighted operating points of a study, and the models that hold them."""

import copy
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Floats
from pp_multiobj.data.capability_curves import has_curve
from pp_multiobj.data.defaults import fill_defaults
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import OPTIONAL, TABLES
from pp_multiobj.grid.conversion import ConversionCache
from pp_multiobj.grid.grid import Grid, make_grid
from pp_multiobj.grid.slack_angles import with_default_angles
from pp_multiobj.grid.stack import stack_grids
from pp_multiobj.model import build_point, check_tables, has_registered_elements
from pp_multiobj.model.controls.control_loop import add_control_loop
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.study.kept_model import KeptModel
from pp_multiobj.terms.formulation import Formulation

_POWERS = {(table, name) for table in ("load", "sgen") for name in ("p_mw", "q_mvar", "scaling")}


@dataclass(frozen=True)
class OperatingPoint:
    """One state of the net, such as a time step."""

    label: Hashable = None
    """It keys the point's results, binding limits and violations. Only the one point of a plain OPF has none."""
    weight: float = 1.0
    """The factor on its terms in an objective, such as its hours."""
    changes: Mapping[tuple[str, str], ArrayLike] = field(default_factory=dict)
    """By table and column, the values that replace the net's: a number, one per row, or a Series by index."""


@dataclass(frozen=True)
class PointGroup:
    """Operating points that are built as one `Point`, with their terms."""

    point: Point
    terms: Formulation
    weights: Floats

    @property
    def labels(self) -> list[Hashable]:
        return self.point.grid.labels.tolist()


def build_groups(
    grid: Grid,
    points: Sequence[OperatingPoint],
    start: dict[str, Any] | None,
    solver: Solver,
    *,
    stacked: bool,
    kept: KeptModel | None = None,
) -> list[PointGroup]:
    """Build the points, each group in a problem of its own. They are one group only if `stacked`.

    `kept` may supply the one point of a plain OPF.
    """
    labels = [each.label for each in points]
    if len(set(labels)) < len(labels) or (len(labels) > 1 and None in labels) or not labels:
        raise ValueError(f"A study takes one operating point, or several with a label of their own, not {labels}")
    if not all(0 < each.weight < np.inf for each in points):
        raise ValueError("The weights of operating points must be positive and finite")
    grid = _with_blank_columns(grid, {key for each in points for key in each.changes})
    cache, groups = ConversionCache(), []
    for members in [points] if stacked else [[each] for each in points]:
        grids = {each.label: _grid_at(grid, each, cache) for each in members}
        if kept and None in grids and start is None:
            point = kept.point_for(grids[None])
        else:
            point = build_point(Problem(), grids[None] if None in grids else stack_grids(grids), start)
        add_control_loop(point)
        groups.append(PointGroup(point, Formulation(point, solver), np.array([each.weight for each in members], float)))
    return groups


def _with_blank_columns(grid: Grid, columns: Collection[tuple[str, str]]) -> Grid:
    """Give the net every column that some point changes, because a device is built only if its column is there."""
    net, missing = grid.tables.net, {}
    for table, name in columns:
        if name not in TABLES.get(table, ()) and name not in net.get(table, ()):
            raise InvalidNet([Fault(table, None, name, "is no column that the OPF reads, so it cannot be changed")])
        if name not in net[table]:
            missing[table, name] = np.nan
    return with_default_angles(replace(grid, tables=_changed_tables(grid, missing))) if missing else grid


def _changed_tables(grid: Grid, changes: Mapping[tuple[str, str], ArrayLike]) -> Tables:
    """Return the tables with some columns replaced, read and checked as those of any net are."""
    net = copy.copy(grid.tables.net)
    for table in {table for table, _ in changes}:
        net[table] = net[table].copy(deep=False)
    for (table, name), values in changes.items():
        net[table][name] = values
    tables = grid.tables.reread(net, {table for table, _ in changes})
    if tables.faults or not _only_fixed_powers(grid.tables, tables, changes):
        return check_tables(tables, grid.options)
    fill_defaults(tables, grid.options)
    return tables


def _only_fixed_powers(before: Tables, after: Tables, changed: Collection[tuple[str, str]]) -> bool:
    """Tell whether only the powers of plain, fixed units differ. No check compares those with another cell."""
    if has_registered_elements() or not _POWERS.issuperset(changed):
        return False
    for table, name in changed:
        rows = after[table]
        if ((rows[name] != before[table][name]) & (rows["controllable"] | has_curve(rows))).any():
            return False
    return True


def _with_changes(grid: Grid, changes: Mapping[tuple[str, str], ArrayLike], cache: ConversionCache) -> Grid:
    """The net is converted again only if the changes reach its network."""
    if not changes:
        return grid
    tables = _changed_tables(grid, changes)
    columns = [(table in (*SIDES, "bus"), TABLES[table].get(name, OPTIONAL)) for table, name in changes]
    if all(column.bounds or (column.kind == "number" and not in_network) for in_network, column in columns):
        return with_default_angles(replace(grid, tables=tables))
    return with_default_angles(make_grid(tables, grid.options, grid.base_mva, cache))


def _grid_at(grid: Grid, point: OperatingPoint, cache: ConversionCache) -> Grid:
    try:
        return _with_changes(grid, point.changes, cache)
    except InvalidNet as error:
        faults = [each._replace(problem=f"{each.problem} at step {point.label}") for each in error.faults]
        raise InvalidNet(faults) from None
