"""From DataFrames to NumPy columns and back. On a small net, pandas' usual ways take longer than the solver."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pp_multiobj.arrays import Floats, Ints


def columns_of(frame: pd.DataFrame, wanted: Callable[[Any], bool] | None = None) -> dict[Any, NDArray[Any]]:
    """Return `frame[name].to_numpy()` by name. The arrays may be the frame's own, and are only for reading."""
    names = frame.columns.tolist()
    chosen = [(name, place) for place, name in enumerate(names) if wanted is None or wanted(name)]
    # pandas has no public way to a column without a Series round it, which takes twenty times as long.
    column_at = getattr(frame, "_get_column_array", None)
    if len(set(names)) < len(names) or column_at is None:
        return {name: frame[name].to_numpy() for name, _ in chosen}
    arrays = [(name, column_at(place)) for name, place in chosen]
    return {name: cells if isinstance(cells, np.ndarray) else cells.to_numpy() for name, cells in arrays}


def column_of(frame: pd.DataFrame, name: str) -> NDArray[Any]:
    """Return `frame[name].to_numpy()`, only for reading."""
    return columns_of(frame, lambda each: each == name)[name]


def float_frame(columns: Mapping[str, Floats], index: pd.Index) -> pd.DataFrame:
    """Return a table with a copy of the columns."""
    return _framed(np.array(list(columns.values()), dtype=float), index, tuple(columns))


def float_frames(columns: Mapping[str, Floats], index: pd.Index, count: int) -> list[pd.DataFrame]:
    """Return `count` tables, from columns that hold one table's rows after the other's."""
    cells = np.array(list(columns.values()), dtype=float).reshape(len(columns), count, len(index))
    return [_framed(cells[:, number].copy(), index, tuple(columns)) for number in range(count)]


def _framed(by_column: Floats, index: pd.Index, names: tuple[str, ...]) -> pd.DataFrame:
    header = _header(names).take(np.arange(len(names)))  # the quickest copy
    return pd.DataFrame(by_column.T, index, header, copy=False)


@lru_cache(maxsize=256)
def _header(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names))


def flag_column(flags: ArrayLike) -> pd.arrays.BooleanArray:
    """Return an extra column of flags. With the dtype bool, pandapower could not add rows or merge nets."""
    return pd.array(np.asarray(flags, dtype=bool), "boolean")


def positions_in(index: pd.Index, labels: NDArray[Any]) -> Ints:
    """Return the position of each label in an index without duplicates, and -1 for those it lacks."""
    if index.dtype.kind != "i" or labels.dtype.kind not in "iuf" or not len(index):
        return index.get_indexer(pd.Index(labels))
    # Quicker than pandas, which would first convert the whole index to the labels' type.
    known = np.asarray(index)
    if known[0] == 0 and known[-1] == len(known) - 1 and index.is_monotonic_increasing:
        found = np.fmin(np.fmax(labels.astype(float), 0), len(known) - 1).astype(np.int64)
    else:
        order = np.argsort(known, kind="stable")
        found = order[np.minimum(np.searchsorted(known, labels, sorter=order), len(known) - 1)]
    return np.where(known[found] == labels, found, -1)
