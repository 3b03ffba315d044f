"""Some rows of one table in all steps of a study, as one vector. Unit i of n is entry t n + i in step t."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, pick, stack
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block, Limit, LimitKind
from pp_multiobj.optim.problem import Problem


class UnitSteps:
    """Unless the points are consecutive, each is a first step, and a last one.

    Args:
        positions: Those of the units in the net's table.
        hours: The length of each step.
    """

    def __init__(
        self, points: Sequence[Point], table: str, positions: Ints, hours: Floats, *, are_consecutive: bool
    ) -> None:
        self.points, self.table, self.positions, self.hours = points, table, positions, hours
        self.count, self._size = len(positions), len(points[0].grid.tables.net[table])
        self.step = np.repeat(np.arange(len(hours)), self.count)
        self.begins = (hours.cumsum() - hours) * are_consecutive
        self.is_first = (self.step == 0) | (not are_consecutive)
        self.is_last = (self.step == len(hours) - 1) | (not are_consecutive)
        self.in_all_rows = self.step * self._size + np.tile(positions, len(hours))
        """Each entry's place among all rows of the table, in all steps."""

    def __len__(self) -> int:
        return len(self.step)

    def column(self, name: str) -> Floats:
        return np.concatenate([each.grid.tables[self.table][name] for each in self.points])[self.in_all_rows]

    def result(self, name: str) -> Expr:
        return pick(stack([each.outputs.column(self.table, name) for each in self.points]), self.in_all_rows)

    def in_table(self, values: Expr) -> Expr:
        """Return the values among all rows of the table in all steps, with zeros for the others."""
        return add_up(values, self.in_all_rows, len(self.hours) * self._size)

    @cached_property
    def is_live(self) -> Flags:
        grids = [each.grid for each in self.points]
        live = [np.isin(each.tables[self.table].positions, each.live(self.table).positions) for each in grids]
        return np.concatenate(live)[self.in_all_rows]

    @cached_property
    def _outages(self) -> Ints:
        """In how many steps up to its own each entry's unit was not live."""
        counted = (~self.is_live).reshape(-1, self.count).cumsum(axis=0).ravel()
        return np.where(self.is_first, ~self.is_live, counted)

    @property
    def has_been_live(self) -> Flags:
        return self._outages == 0

    def since_last_outage(self, steps: sp.csr_matrix) -> sp.csr_matrix:
        """Drop from each row the earlier steps that an outage parts from it."""
        cells = steps.tocoo()
        kept = self._outages[cells.row] == self._outages[cells.col]
        return sp.csr_matrix((cells.data[kept], (cells.row[kept], cells.col[kept])), cells.shape)

    @cached_property
    def least_mw(self) -> Floats:
        return self._end_of_range("min_p_mw")

    @cached_property
    def most_mw(self) -> Floats:
        return self._end_of_range("max_p_mw")

    def _end_of_range(self, name: str) -> Floats:
        given = self.column("p_mw") * self.column("scaling")
        return np.nan_to_num(np.where(self.column("controllable"), self.column(name), given))

    def before(self, values: Expr, initial: Floats) -> Expr:
        """Return each entry's value in the step before. `initial` has one for each unit."""
        entries = np.arange(len(self))
        earlier = np.where(self.is_first, entries % self.count, entries)
        joined = np.append(initial, values) if isinstance(values, np.ndarray) else stack([initial, values])
        return pick(joined, earlier)

    def after(self, values: Expr) -> Expr:
        """Return each entry's value in the step after, or zero."""
        later = np.minimum(np.arange(len(self)) + self.count, len(self) - 1)
        return pick(values, later) * (~self.is_last).astype(float)

    def entries_at(self, point: Point) -> Ints:
        first = sum(len(each.grid.labels) for each in self.points[: self.points.index(point)])
        return first * self.count + np.arange(len(point.grid.labels) * self.count)

    def add_result(self, name: str, values: Expr) -> None:
        for point in self.points:
            entries = self.entries_at(point)
            rows = point.grid.tables[self.table].where(self.in_all_rows[entries] - self.step[entries[0]] * self._size)
            point.outputs.replace(rows, name, pick(values, entries))

    def sums_by_point(self, *vectors: Expr) -> Iterator[tuple[Point, list[Expr]]]:
        """Yield each point, and for each vector the sums in its steps."""
        for point in self.points:
            entries = self.entries_at(point)
            steps = self.step[entries] - self.step[entries[0]]
            yield point, [point.sum_by_point(pick(each, entries), steps) for each in vectors]

    def limit(
        self,
        column: str,
        entries: Ints,
        bound: Floats,
        block: Block,
        rows: Ints,
        edge: Floats,
        measure: Callable[[Floats], Floats],
        kind: LimitKind,
        cause: str,
    ) -> list[Limit]:
        """Return an upper limit on `rows` of a block, which stand for the `entries`, if there are any."""
        labels = np.concatenate([each.grid.labels for each in self.points])
        elements = self.points[0].grid.tables.net[self.table].index.to_numpy()[self.positions][entries % self.count]
        points = None if labels[0] is None else labels[self.step[entries]]
        cells = (self.table, column, elements, bound, block, rows, edge, True, measure, kind)
        return [Limit(*cells, points=points, cause=cause)] if len(entries) else []

    def limit_power(
        self, problem: Problem, column: str, entries: Ints, bound: Floats, excess_mw: Expr, cause: str
    ) -> None:
        """Add excess_mw <= 0, which the report shows as the excess of a power over `bound`."""
        base = self.points[0].base
        block = problem.constrain(f"{self.table}.{column}", (excess_mw + bound) / base)
        rows = np.arange(len(entries))
        problem.limits += self.limit(column, entries, bound, block, rows, bound / base, lambda x: x * base, "p", cause)
