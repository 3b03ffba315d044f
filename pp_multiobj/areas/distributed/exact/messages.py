"""All that passes between operators and their coordinator. Each survives JSON, as `Consensus(*json.loads(text))`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Floats

_NO_NUMBER = 1e300
"""Stands for infinity and NaN, which JSON does not have."""


class Interface(NamedTuple):
    """The unknowns that an operator shares, announced once. Every vector in a message lists them in this order.

    With contingencies, a vector has the variables of the intact grid and of each state, and then their balances.
    """

    area: Any
    quantities: list[str]
    """"va" or "vm" for a variable, and then "p" or "q" for a power balance."""
    is_own: list[bool]
    """Whether each belongs to a bus of the area's own, and not to a neighbour's."""
    ties: list[Any]
    """For each, the tie lines that end at its bus: table, index and the column of that end."""
    neighbours: list[Any]
    """For each of those tie lines, the area at its other end."""


class Contribution(NamedTuple):
    """An operator's part in one exchange."""

    kind: str
    """What is asked: "tally", "add", "median", "highest", "hurry", "align", "factorise", "solve", "flow" or "done".

    A "flow" has border equivalents in `matrix`, and in `sums` the number of the one that holds after each outage.
    """
    sums: Sequence[float] = ()
    maxima: Sequence[float] = ()
    vectors: Sequence[Sequence[float]] = ()
    matrix: Sequence[float] = ()
    """The upper triangle of the Schur complement on the shared unknowns, row by row."""


class Consensus(NamedTuple):
    """The coordinator's answer to one operator."""

    sums: Sequence[float] = ()
    maxima: Sequence[float] = ()
    vectors: Sequence[Sequence[float]] = ()
    """The operator's own entries of each result or, after a "tally", the two norms of each whole vector."""


def to_message(values: ArrayLike) -> Any:
    return np.nan_to_num(np.asarray(values, dtype=float), nan=_NO_NUMBER).clip(-_NO_NUMBER, _NO_NUMBER).tolist()


def from_message(values: Any) -> Floats:
    numbers = np.array(values, dtype=float)
    return np.where(np.abs(numbers) < _NO_NUMBER, numbers, np.nan)
