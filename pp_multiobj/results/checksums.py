"""Checksums of columns.

A column's checksum is the pair of sums Σ w·v and Σ w²·v, where v stands for a cell and w is a weight that follows from
the row's index. Unlike a hash, the sums can be compared with a tolerance, so they survive the rounding, the sorting
and the changes of type in a JSON or Excel file. If one cell changes, the ratio of the two differences is its weight.
"""

from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import as_numbers


def row_weights(index: pd.Index) -> Floats:
    """Return a number between 1 and 2 for each label, which looks random."""
    labels = index.to_numpy()
    if labels.dtype.kind not in "iu":
        numbers, unreadable = as_numbers(labels)
        labels = np.nan_to_num(words_as_numbers(labels, ()) if unreadable.any() else numbers).astype(np.int64)
    # Not pandas' hash, which may change while a stamp lies in a file.
    mixed = (labels.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return 1 + mixed / 2.0**64


def scaled(values: Floats) -> Floats:
    """The logarithmic scale lets a small cell count beside a large one, and the offset tells zero from blank."""
    return np.arcsinh(1e3 * values) + 0.6180339887


def only_row(index: pd.Index, difference: Floats) -> Any:
    miss = np.abs(row_weights(index) * difference[0] - difference[1])
    fitting = np.flatnonzero(miss <= 1e-11 + 1e-13 * len(index))
    return index[fitting[0]] if len(fitting) == 1 else None


def words_as_numbers(raw: NDArray[Any], blanks: tuple[str, ...]) -> Floats:
    codes, words = pd.factorize(raw)
    numbers = [np.nan if word.lower() in blanks else crc32(word.encode()) for word in map(str, words)]
    return np.array([*numbers, np.nan])[codes]
