"""Rows that a study adds, and cells that it changes, in its own copy of a net."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet


def append_rows(net: pandapowerNet, table: str, count: int, cells: Mapping[str, Any], after: int = -1) -> pd.Index:
    """Add rows with labels above `after` and all present ones, and return those. What `cells` lacks is blank."""
    old = net[table]
    first = int(np.max(old.index.to_numpy(), initial=after)) + 1
    new = pd.DataFrame(dict(cells), pd.Index(range(first, first + count)))
    joined = pd.concat([old.astype(object), new.astype(object)])
    net[table] = joined.infer_objects()
    for text in joined.columns.intersection(["name", "geo"]):  # a name may be a number, and a blank one is None
        net[table][text] = joined[text]
        net[table].loc[joined[text].isna(), text] = None
    return new.index


def changed_cells(frame: pd.DataFrame, column: str, positions: np.ndarray, values: Any) -> np.ndarray:
    """Return a column with other values in some rows, whatever its type was. One that the table lacks is blank."""
    cells = np.full(len(frame), frame.get(column, np.nan), dtype=object)
    cells[positions] = values
    return cells
