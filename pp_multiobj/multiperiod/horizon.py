"""Consecutive time steps as one vector, whether they are built as one stacked point or one by one.

Row r of a table with n rows is entry t * n + r in step t.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, filled, pick, stack
from pp_multiobj.data.size_factors import FACTOR
from pp_multiobj.data.tables import Tables
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import scale_limits
from pp_multiobj.multiperiod.profiles import Key, Profiles
from pp_multiobj.optim.blocks import Block, Limit, LimitKind
from pp_multiobj.optim.problem import Problem
from pp_multiobj.sizing.factors import Factors


@dataclass(frozen=True)
class Timing:
    """The steps of one solve, and what they take over from those before."""

    profiles: Profiles
    start_mwh: Floats
    """For each storage unit. NaN leaves it free, and makes the end equal to it."""
    final_mwh: Floats
    """The least energy at the end, or NaN."""
    scheduled: Flags
    """The storage units whose energy is part of the problem."""
    before: dict[Key, Floats] = field(default_factory=dict)
    """Result columns of the step before the first."""
    extremes: dict[str, float] = field(default_factory=dict)
    """By the name of a term whose worst step counts, its worst value in the steps before."""
    tight_ramps: dict[str, Flags] = field(default_factory=dict)
    """By table, the entries whose ramp limits were needed. A solve adds to them, and the next one starts with them."""


class Horizon:
    """The steps' points, and a problem with all that links them."""

    def __init__(
        self, points: list[Point], tables: Tables, timing: Timing, problem: Problem, factors: Factors | None
    ) -> None:
        """`tables` are those of any one step."""
        self._factors = factors
        self.points, self.tables, self.timing, self.problem = points, tables, timing, problem
        self.labels = np.concatenate([each.grid.labels for each in points])
        self.base = points[0].base
        self._columns: dict[Key, Expr] = {}

    def first_step(self, point: Point) -> int:
        return sum(len(each.grid.labels) for each in self.points[: self.points.index(point)])

    def column(self, table: str, name: str) -> Expr:
        """Return a result column in all steps, with zeros for rows that are out of service."""
        if (table, name) not in self._columns:
            self._columns[table, name] = stack([each.outputs.column(table, name) for each in self.points])
        return self._columns[table, name]

    def is_sized(self, table: str) -> Flags:
        """Tell for which entries the OPF chooses the size."""
        rows = self.tables[table]
        return np.tile(self._factors.is_used(rows) if self._factors else np.zeros(len(rows), bool), len(self.labels))

    def size_factors(self, table: str) -> Expr:
        """Return each entry's size factor, which is 1 if it has none."""
        if not (self._factors and self.is_sized(table).any()):
            return np.ones(len(self.tables[table]) * len(self.labels))
        if (table, FACTOR) not in self._columns:
            parts = [self._factors.at(each, each.grid.tables[table]) for each in self.points]
            self._columns[table, FACTOR] = stack(parts)
        return self._columns[table, FACTOR]

    def is_live(self, table: str) -> Flags:
        """Tell which entries are in service and supplied."""
        grids = [each.grid for each in self.points]
        return np.concatenate([np.isin(each.tables[table].positions, each.live(table).positions) for each in grids])

    def has(self, table: str, variable: str) -> Flags:
        """Tell which entries have a variable of this name."""
        found = []
        for point in self.points:
            found.append(np.zeros(len(point.grid.tables[table]), dtype=bool))
            for rows, _ in point.variables.get((table, variable), ()):
                found[-1][rows.positions] = True
        return np.concatenate(found)

    def with_earlier(self, table: str, name: str, present: Flags, before: Floats | None) -> tuple[Flags, Expr]:
        """Return which of the `present` entries have a value in the step before, and all entries' values there."""
        size = len(self.tables[table])
        given = np.full(size, np.nan) if before is None else before
        first = self.points[0].problem.parameter(f"{table}.{name} before", np.nan_to_num(given)).expr
        return present & np.append(~np.isnan(given), present[:-size]), stack([first, self.column(table, name)])

    def limit(
        self,
        problem: Problem,
        cell: Key,
        entries: Ints,
        block: Block,
        rows: Ints,
        bound: Floats,
        unit: Any,
        *,
        upper: bool,
        kind: LimitKind,
        cause: str,
    ) -> None:
        """Bound `rows` of a block, which stand for `entries` of a table, by `bound` / `unit`. NaN is no bound.

        It grows with the size of its unit.
        """
        (table, column), given = cell, ~np.isnan(bound)
        steps, positions = np.divmod(entries[given], len(self.tables[table]))
        unit = filled(unit, len(bound))[given]
        if given.any():
            shared = (table, column, self.tables[table].index[positions], bound[given], block, rows[given])
            labels = self.labels[steps]
            edge, measure = bound[given] / unit, partial(np.multiply, unit)
            limit = Limit(*shared, edge, upper, measure, kind, points=labels, cause=cause, is_rate=False)
            sized = np.where(self.is_sized(table)[entries], entries, -1)[given]
            problem.limits += scale_limits(problem, [(limit, sized)], self.size_factors(table))


def change(horizon: Horizon, key: Key, earlier: Expr, entries: Ints) -> Expr:
    """Return a result minus its value in the step before, which is the second result of `with_earlier`."""
    return pick(horizon.column(*key), entries) - pick(earlier, entries)
