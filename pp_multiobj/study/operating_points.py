"""The labelled and weighted operating points of a study, and the models that hold them."""

import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import OPTIONAL, TABLES
from pp_multiobj.grid.conversion import ConversionCache
from pp_multiobj.grid.grid import Grid, make_grid
from pp_multiobj.grid.outages import with_outage
from pp_multiobj.grid.slack_angles import with_default_angles
from pp_multiobj.grid.stack import stack_grids
from pp_multiobj.model import build_point, check_tables
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.study.kept_model import KeptModel
from pp_multiobj.terms.formulation import Formulation


@dataclass(frozen=True)
class OperatingPoint:
    """One state of the net, such as a time step or the state after a contingency."""

    label: Hashable = None
    """It keys the point's results, binding limits and violations. Only the one point of a plain OPF has none."""
    weight: float = 1.0
    """The factor on its terms in an objective, such as its hours. With 0, it has neither terms nor constraints."""
    changes: Mapping[tuple[str, str], ArrayLike] = field(default_factory=dict)
    """By table and column, the values that replace the net's: a number, one per row, or a Series by index."""
    outages: Sequence[tuple[str, Any]] = ()
    """The table and index of each element that is out of service."""
    parent: Hashable = None
    """The label of the point that it is linked to, such as the step before or the intact grid."""


Couple: TypeAlias = Callable[[Point, Point, Ints], object]
"""Gets the first three arguments of a `Link`, and says with one what the parents mean for their children."""


@dataclass(frozen=True)
class PointGroup:
    """Operating points that are built as one `Point`, with their terms."""

    point: Point
    terms: Formulation
    weights: Floats
    price_weights: Floats
    """What each point's multipliers are divided by: its weight or, if it has none, that of its parent."""

    @property
    def labels(self) -> list[Hashable]:
        return self.point.grid.labels.tolist()

    @property
    def has_terms(self) -> bool:
        return bool(self.weights.any())


def build_groups(
    grid: Grid,
    points: Sequence[OperatingPoint],
    start: dict[str, Any] | None,
    solver: Solver,
    *,
    stacked: bool,
    kept: KeptModel | None = None,
) -> list[PointGroup]:
    """Build the points, each group in a problem of its own. Those with terms are one group only if `stacked`.

    `kept` may supply the one point of a plain OPF.
    """
    labels = [each.label for each in points]
    if len(set(labels)) < len(labels) or (len(labels) > 1 and None in labels) or not labels:
        raise ValueError(f"A study takes one operating point, or several with a label of their own, not {labels}")
    if not all(0 <= each.weight < np.inf for each in points) or not any(each.weight for each in points):
        raise ValueError("The weights of operating points must be finite and not negative, and one must be positive")
    weight_of = {each.label: each.weight for each in points}
    for child in (each for each in points if each.parent is not None):
        if child.parent not in weight_of or child.parent == child.label:
            raise ValueError(f"The parent of {child.label!r} must be another point of the study, not {child.parent!r}")
    grid = _with_blank_columns(grid, {key for each in points for key in each.changes})
    weighted, weightless = ([each for each in points if bool(each.weight) == flag] for flag in (True, False))
    cache, groups = ConversionCache(), []
    for members in filter(None, [*([weighted] if stacked else [[each] for each in weighted]), weightless]):
        grids = {each.label: _grid_at(grid, each, cache) for each in members}
        if kept and None in grids and start is None:
            point = kept.point_for(grids[None])
        else:
            point = build_point(Problem(), grids[None] if None in grids else stack_grids(grids), start)
        weights = np.array([(each.weight, each.weight or weight_of.get(each.parent) or 1.0) for each in members], float)
        groups.append(PointGroup(point, Formulation(point, solver), weights[:, 0], weights[:, 1]))
    return groups


def link_groups(groups: list[PointGroup], points: Sequence[OperatingPoint], couple: Couple | None) -> None:
    """Call `couple` for each pair of groups of which one has the parents of some points of the other."""
    places = {label: (at, number) for at, group in enumerate(groups) for number, label in enumerate(group.labels)}
    parents_of: dict[tuple[int, int], Ints] = {}
    for point in (each for each in points if each.parent is not None):
        (child, number), (parent, parent_number) = places[point.label], places[point.parent]
        parents_of.setdefault((child, parent), np.full(len(groups[child].weights), -1))[number] = parent_number
    for (child, parent), parent_of in parents_of.items():
        if couple is None:
            raise ValueError("Points with a parent need `couple`, which says what that parent means for them")
        couple(groups[child].point, groups[parent].point, parent_of)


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
    return check_tables(grid.tables.reread(net, {table for table, _ in changes}), grid.options)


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
        grid, lost = _with_changes(grid, point.changes, cache), []
    except InvalidNet as error:
        raise InvalidNet(
            [each._replace(problem=f"{each.problem} at step {point.label}") for each in error.faults]
        ) from None
    for table, index in point.outages:
        if (position := grid.tables.locate(table, np.array([index])))[0] < 0:
            raise InvalidNet(
                [Fault(table, index, "", f"is not in net.{table}, so it cannot be out at {point.label!r}")]
            )
        lost.append(grid.tables[table].where(position))
    return with_outage(grid, lost) if lost else grid
