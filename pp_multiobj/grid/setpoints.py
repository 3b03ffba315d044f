"""The set points with which a power flow reproduces an OPF's results."""

from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid

NEARLY_ZERO_MW = 1e-12
"""Stands for zero where a sign or a ratio must survive."""


class Setpoints:
    """The set points that `apply_setpoints` collects from the elements, and then writes to the net all at once."""

    def __init__(self, grid: Grid, holder_nodes: Ints) -> None:
        """`holder_nodes` has the node of every element that can hold a voltage."""
        self._holders = np.bincount(holder_nodes, minlength=len(grid.nodes["bus"]))
        self.grid = grid
        self._changes: list[tuple[Rows, str, Any]] = []
        self._tables: dict[str, pd.DataFrame] = {}

    def result(self, rows: Rows, column: str) -> Floats:
        return self._cells(rows.table, rows.index, column)

    def is_controlled(self, rows: Rows, column: str) -> Flags:
        """Tell which rows have a controller, and its setting in a result column. A run without them leaves none."""
        return self.grid.is_controlled(rows) & (column in self.grid.tables.net.get(f"res_{rows.table}", ()))

    def at_bus(self, rows: Rows, column: str, at: str = "bus") -> Floats:
        """Return a result of the bus in column `at`."""
        table = TABLES[rows.table][at].target
        return self._cells(table, self.grid.tables[table].index[rows[at]], column)

    def set(self, rows: Rows, **columns: Any) -> None:
        self._changes += [(rows, column, values) for column, values in columns.items() if len(rows)]

    def pending_table(self, name: str) -> pd.DataFrame:
        """Return a table as `replace_table` has left it so far."""
        return self._tables.get(name, self.grid.tables.net[name])

    def replace_table(self, name: str, frame: pd.DataFrame) -> None:
        self._tables[name] = frame

    def may_regulate(self, rows: Rows) -> Flags:
        """Tell which devices are the only ones at their node that a power flow would let hold its voltage."""
        return self._holders[self.grid.node(rows)] == 1

    def write(self) -> None:
        """Change the net. Nothing before this does, so that an error leaves it whole."""
        self.grid.tables.net.update(self._tables)
        for rows, column, values in self._changes:
            frame, values = self.grid.tables.net[rows.table], np.broadcast_to(values, len(rows))
            blank = False if values.dtype == bool else np.nan
            old = frame[column].to_numpy() if column in frame else np.full(len(frame), blank)
            same_kind = old.dtype.kind in ("b" if values.dtype == bool else "iuf") and values.dtype.kind != "U"
            stays_whole = same_kind and old.dtype.kind in "iu" and (values == np.round(values)).all()
            new = old.astype(old.dtype if stays_whole else np.result_type(old, values) if same_kind else object)
            new[rows.positions] = values
            frame[column] = new

    def _cells(self, table: str, labels: Any, column: str) -> Floats:
        frame = self.grid.tables.net.get(f"res_{table}", pd.DataFrame())
        cells = frame.get(column, pd.Series(dtype=float)).reindex(labels).to_numpy(dtype=float)
        if np.isnan(cells).any():
            raise ValueError(
                f"net.res_{table}.{column} has no value for row {labels[np.isnan(cells)][0]}. "
                "The net has changed since the OPF; run it again."
            )
        return cells
