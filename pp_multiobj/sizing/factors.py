"""The one size factor that each unit has in a whole study."""

from collections.abc import Sequence

import numpy as np

from pp_multiobj.arrays import Expr, Flags, add_up, pick, stack
from pp_multiobj.data.size_factors import FACTOR, LEAST, MOST, SIZED_TABLES
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Limit, Variable
from pp_multiobj.optim.problem import Problem


class Factors:
    """A variable for the units of each table that are sized, and live at some point. The points' own copies equal it.

    Each copy is tied to the one before. If all were tied to the variable, it would fill the solver's factors.
    """

    def __init__(self, problem: Problem, tables: Tables, points: Sequence[Point]) -> None:
        self.variables: dict[str, tuple[Rows, Variable]] = {}
        """By table, the rows of the net and their factors."""
        for table in SIZED_TABLES:
            if copies := [each for point in points for each in point.variables.get((table, FACTOR), ())]:
                self._tie(problem, tables[table], copies)

    def _tie(self, problem: Problem, units: Rows, copies: list[tuple[Rows, Variable]]) -> None:
        owners = np.concatenate([rows.own_positions for rows, _ in copies])
        positions, first = np.unique(owners, return_index=True)
        rows, start = units.where(positions), np.concatenate([each.start for _, each in copies])[first]
        size = problem.variable(f"{rows.table}.size", start, rows[LEAST], np.fmin(rows[MOST], np.inf))
        self.variables[rows.table] = rows, size
        for column in (LEAST, MOST):
            if len(at := np.flatnonzero(~np.isnan(rows[column]))):
                cells = (rows.table, column, rows.index[at], rows[column][at], size, at, rows[column][at])
                problem.limits.append(Limit(*cells, column == MOST, np.positive, "setting", is_rate=False))
        owners = np.append(positions, owners)
        order = np.argsort(owners, kind="stable")
        follows = np.flatnonzero(np.diff(owners[order]) == 0)
        every = stack([size.expr, *(each.expr for _, each in copies)])
        problem.equate(f"{rows.table}.one size", pick(every, order[follows + 1]) - pick(every, order[follows]))

    def is_used(self, rows: Rows) -> Flags:
        """Tell which rows have a factor."""
        known = self.variables[rows.table][0].positions if rows.table in self.variables else ()
        return np.isin(rows.own_positions, known)

    def at(self, point: Point, rows: Rows) -> Expr:
        """Return the factors of some rows of a point: its own copies, the variable where they are not live, or 1."""
        is_used = self.is_used(rows)
        factors = pick(point.outputs.column(rows.table, FACTOR), rows.positions) + (~is_used).astype(float)
        if len(idle := np.flatnonzero(is_used & ~np.isin(rows.positions, point.grid.live(rows.table).positions))):
            known, variable = self.variables[rows.table]
            entries = np.searchsorted(known.positions, rows.own_positions[idle])
            factors = factors + add_up(pick(variable.expr, entries), idle, len(rows))
        return factors
