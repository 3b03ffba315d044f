"""The symbolic value of every result cell. Terms read them, and the result tables are their values."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, add_up, pick, stack
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.conversion import result_columns
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.optim.solution import Solution


@dataclass
class _Part:
    """The expression for some rows of one result column."""

    positions: Ints
    build: Callable[[], Expr]
    decode: Callable[[Floats], Floats] | None = None
    """For a result that has no closed form: from the value of `expr` to the result."""

    @cached_property
    def expr(self) -> Expr:
        return self.build()


class Outputs:
    """The result columns of a point, as expressions in its variables."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._form = grid, form_of(grid)
        self._parts: dict[tuple[str, str], list[_Part]] = defaultdict(list)
        self._columns: dict[tuple[str, str], ca.MX] = {}

    def add(self, rows: Rows, **columns: Callable[[], Expr | None]) -> None:
        """Say how to get result columns, in their own units. The expressions are built when asked for."""
        for column, expr in columns.items() if len(rows) else ():
            if self._form.has_result(rows.table, column):
                self._parts[rows.table, column].append(_Part(rows.positions, expr))
                self._columns.pop((rows.table, column), None)

    def replace(self, rows: Rows, column: str, expr: Expr) -> None:
        """Give some rows of a column another expression."""
        parts = self._parts[rows.table, column]
        for place, part in enumerate(parts):
            if len(kept := np.flatnonzero(~np.isin(part.positions, rows.positions))) < len(part.positions):
                parts[place] = _Part(part.positions[kept], partial(pick, part.expr, kept))
        self.add(rows, **{column: lambda: expr})

    def add_decoded(self, rows: Rows, column: str, expr: Expr, decode: Callable[[Floats], Floats]) -> None:
        """Add a column that `decode` computes from the value of `expr`, because it has no closed form."""
        self._parts[rows.table, column].append(_Part(rows.positions, lambda: expr, decode))

    def standard_columns(self, table: str) -> list[str]:
        """Return the columns that pandapower gives the table's results."""
        return result_columns(self._grid.tables.net, table)

    def names(self, table: str) -> list[str]:
        """Return the table's columns that have a symbolic value."""
        return [
            column
            for (owner, column), parts in self._parts.items()
            if owner == table and all(part.decode is None for part in parts)
        ]

    def positions(self, table: str, column: str) -> Ints:
        """Return the rows that have a value."""
        return np.concatenate([np.zeros(0, dtype=int), *(p.positions for p in self._parts.get((table, column), ()))])

    def column(self, table: str, column: str) -> ca.MX:
        """Return a value per row of the table, zero where the row is out of service or cut off."""
        if (table, column) not in self._columns:
            values = stack([part.expr for part in self._parts.get((table, column), ())])
            self._columns[table, column] = add_up(values, self.positions(table, column), len(self._grid.tables[table]))
        return self._columns[table, column]

    def evaluate(self, solution: Solution, skip: Collection[tuple[str, str]] = ()) -> dict[str, dict[str, Floats]]:
        """Return all columns by table. A dead row carries no power and has no voltage."""
        wanted = [(key, part) for key, parts in self._parts.items() if key not in skip for part in parts]
        tables: dict[str, dict[str, Floats]] = defaultdict(dict)
        values = solution.evaluate(*(part.expr for _, part in wanted))
        for ((table, column), part), value in zip(wanted, values, strict=True):
            cells = tables[table].setdefault(column, np.full(len(self._grid.tables[table]), np.nan))
            cells[part.positions] = part.decode(value) if part.decode else value
        return tables
