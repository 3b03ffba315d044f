"""A bound that shows most outages to be harmless at a new dispatch, without their distribution factors.

An outage changes a row by at most |LODF| |f|. So it breaks no limit while

    exposure |f| < 1,    exposure >= |LODF| / room in every row,

where the room is the distance from the row's value in the intact grid to its nearest limit.
"""

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints

_NOISE = 1e-11


class Exposure:
    """The exposure of each outage, which is NaN until it has been measured."""

    def __init__(self, outages: int, rows: int) -> None:
        self._exposure = np.full(outages, np.nan)
        self._room = np.full(rows, np.nan)
        self._is_reached = np.zeros(rows, dtype=bool)
        """The rows that some outage changes. The others, such as a unit's power, may use up their room."""

    def move_to(self, room: Floats) -> None:
        """Take the room at another dispatch. Every exposure grows by the largest factor by which any has shrunk."""
        room = np.where(room > 0, room, np.nan)  # a limit that is broken already stays so after any outage
        shrinks = (self._is_reached & (room != self._room)) | np.isnan(room)
        self._exposure *= np.max(self._room[shrinks] / room[shrinks], initial=1.0)
        self._room = room

    def measure(self, numbers: Ints, factors: Floats) -> None:
        """`factors` has a column of |LODF| for each of these outages."""
        self._is_reached |= factors.max(axis=1) > _NOISE
        self._exposure[numbers] = (factors / self._room[:, None]).max(axis=0, initial=0.0)

    def is_safe(self, numbers: Ints, flows: Floats) -> Flags:
        """Tell which outages cannot break a limit, given the largest flow that each takes away."""
        return self._exposure[numbers] * flows < 1
