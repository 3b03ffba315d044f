"""A matrix of a case, with columns by name and messages that point at its cells."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.fields import Field

NO_LIMIT = 1e9
"""JSON turns an infinite limit into a blank, and the OPF may put a default in the place of a blank."""
_ROWS_IN_MESSAGE = 5


class Matrix:
    """`matrix["PD"]` is a column. Optional columns that the case lacks are zero."""

    def __init__(self, field: Field, columns: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.field = field
        self.columns = [*columns, *optional]
        values = as_numbers(field)
        if values.size == 0:
            values = np.empty((0, len(columns)))
        self.width = values.shape[1]
        if self.width < len(columns):
            raise InvalidNet(
                f"{field.place}: has {self.width} columns but needs at least {len(columns)}, up to {columns[-1]}"
            )
        self.values = np.pad(values, ((0, 0), (0, max(len(self.columns) - self.width, 0))))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.values[:, self.columns.index(column)]

    def limit(self, column: str) -> np.ndarray:
        """Return a column of limits with `NO_LIMIT` for "none"."""
        return np.clip(self[column], -NO_LIMIT, NO_LIMIT)

    def place(self, rows: np.ndarray | Sequence[int]) -> str:
        """Name rows, given by position, as a reader of the file counts them."""
        lines = self.field.row_lines
        named = [f"{row + 1} (line {lines[row]})" if lines else f"{row + 1}" for row in rows[:_ROWS_IN_MESSAGE]]
        rest = f" and {len(rows) - len(named)} more" if len(rows) > len(named) else ""
        return f"{self.field.label} row{'s' if len(rows) > 1 else ''} {', '.join(named)}{rest}"

    def refuse(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Raise if the mask `bad` selects any row."""
        if bad.any():
            rows = np.flatnonzero(bad)
            number = self.columns.index(column) + 1
            raise InvalidNet(f"{self.place(rows)}, column {number} ({column}): {self[column][rows[0]]:.12g} {problem}")


def named_matrix(field: Field, defaults: Mapping[str, float | None], optional: Sequence[str] = ()) -> Matrix:
    """Read a table by the names in its comment, or else in the order of `defaults`. None marks a needed column.

    The `optional` columns are known, and never read.
    """
    if not field.column_names or not (values := as_numbers(field)).size:
        return Matrix(field if field.value is not None else Field(field.label, []), list(defaults), optional)
    spelling = {name.lower(): name for name in (*defaults, *optional)}
    given = [spelling.get(name.lower(), f"unused {name}") for name in field.column_names]
    if len(given) != values.shape[1] or len(set(given)) < len(given):
        raise InvalidNet(
            f"{field.place}: has {values.shape[1]} columns, but %column_names% lists {len(set(given))} different names"
        )
    absent = {name: value for name, value in defaults.items() if name not in given}
    if needed := [name for name, value in absent.items() if value is None]:
        raise InvalidNet(f"{field.place}: %column_names% lacks {', '.join(needed)}")
    matrix = Matrix(field, given, list(absent))
    matrix.values[:, len(given) :] = list(absent.values())
    return matrix


def as_numbers(field: Field) -> np.ndarray:
    """Return a copy of a field's value as a real matrix."""
    try:
        values = np.asarray(field.value)
        if values.dtype.kind == "c" and not values.imag.any():
            values = values.real
        if values.dtype.kind in "biufO" and values.ndim <= 2:
            # A damaged file can hold a signalling NaN, which is refused later by its cell.
            with np.errstate(invalid="ignore"):
                return np.atleast_2d(values.astype(float))
    except (TypeError, ValueError, OverflowError):
        pass
    raise InvalidNet(f"{field.place}: must be real numbers in rows of equal length")


def row_numbers(rows: np.ndarray) -> pd.api.extensions.ExtensionArray:
    """Return the `mpc_row` column for rows given by position; -1 is an element that no row stands for."""
    return pd.arrays.IntegerArray(rows.astype(np.int64) + 1, rows < 0)
