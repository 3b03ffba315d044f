"""The model that one step of a time series leaves for the next, if only powers, their limits and costs change.

Each step still reads, checks and converts the net, and formulates its terms. Anything else that differs from the step
before, by content, has the model built anew.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import build_point, has_registered_elements
from pp_multiobj.model.elements import units
from pp_multiobj.model.elements.capability import depends_on_p_limits
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block
from pp_multiobj.optim.problem import Problem
from pp_multiobj.terms.algebra import Term
from pp_multiobj.terms.cost import Cost, Generation
from pp_multiobj.terms.operation import Losses, ReactiveSupport, VoltageDeviation

_ONLY_READ_THE_POINT = (Cost, Generation, Losses, ReactiveSupport, VoltageDeviation)
_MAY_CHANGE = dict.fromkeys(units.UNIT_TABLES, units.POWER_COLUMNS) | {
    table: tuple(TABLES[table]) for table in ("poly_cost", "pwl_cost")
}


class KeptModel:
    """Holds the point of the last step, and its problem as it was before any term or constraint was added."""

    def __init__(self) -> None:
        self._point: Point | None = None
        self._problem = Problem()
        self._key: list[Any] = []

    def point_for(self, grid: Grid) -> Point:
        """Return what `build_point` would, from a flat start."""
        point, key = self._point, _structure(grid)
        # The conversion is the same object only for the same content. The same log has had the build's warnings.
        shared = point and point.grid.conversion is grid.conversion and point.grid.options.log is grid.options.log
        if point and shared and key == self._key and _follows_from_tables(grid):
            point.problem = self._problem.copy()
            _take_tables(point.grid, grid)
            _take_powers(point, grid)
            return point
        point = build_point(Problem(), grid)
        # Lazy constraints remember what they have generated.
        self._point = point if _follows_from_tables(grid) and not point.problem.lazy else None
        self._problem, self._key = point.problem.copy(), key
        return point

    def put_away(self, terms: Iterable[Term]) -> None:
        """End a step that has used these terms. Any but the known ones may have changed the point."""
        if self._point and all(type(term) in _ONLY_READ_THE_POINT for term in terms):
            self._point.grid.tables.net = None  # it would keep the net alive
        else:
            self._point = None


def _follows_from_tables(grid: Grid) -> bool:
    """A registered element or a rule may read anything, and a shunt's characteristic is not among the grid's tables."""
    if has_registered_elements() or grid.controllers or grid.tables["shunt"]["step_dependency_table"].any():
        return False
    shaped = (depends_on_p_limits(grid.tables[table]) for table in units.UNIT_TABLES)
    return not (any(shaped) or any((grid.tables[table]["curtailment_group"] != "").any() for table in ("gen", "sgen")))


def _structure(grid: Grid) -> list[Any]:
    """Return a copy of all that the model is built from, except for the conversion and the columns that may change."""
    key: list[Any] = [grid.options, grid.base_mva]
    for table in TABLES:
        if len(rows := grid.tables[table]):
            labels, free = rows.labels, _MAY_CHANGE.get(table, ())
            key += [table, grid.tables.net[table].columns.tolist(), type(labels), labels.name, _content(rows.index)]
            key += [_content(cells) for name, cells in rows.columns.items() if name not in free]
    return key


def _content(cells: NDArray[Any]) -> Any:
    return repr(cells.tolist()) if cells.dtype == object else (cells.dtype, cells.tobytes())


def _take_tables(kept: Grid, grid: Grid) -> None:
    """All `Rows` of a table share its columns, so this reaches those that the model holds too."""
    kept.tables.net = grid.tables.net
    for table in TABLES:
        kept.tables[table].columns.update(grid.tables[table].columns)
    vars(kept).pop("fixed_power", None)


def _take_powers(point: Point, grid: Grid) -> None:
    """Build only the units anew, and copy their parameters, starts and limits. They come first in every problem."""
    fresh, problem = Point(Problem(), grid), point.problem
    shared = len(fresh.problem.variables)
    units.build(fresh)
    grid.tables.raise_faults()
    for new, parameter in zip(fresh.problem.parameters, problem.parameters, strict=False):
        assert new.name == parameter.name
        parameter.value = new.value
    kept: dict[Block, Block] = {}
    for built, variable in zip(fresh.problem.variables[shared:], problem.variables[shared:], strict=False):
        assert built.name == variable.name
        variable.start, kept[built] = built.start, variable
    others = [each for each in problem.limits if each.column not in _MAY_CHANGE.get(each.table, ())]
    problem.limits = []
    for limit in fresh.problem.limits:
        point.add_limit(replace(limit, block=kept[limit.block]))
    problem.limits += others
