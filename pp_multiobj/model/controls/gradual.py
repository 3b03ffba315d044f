"""Settings that a controller moves a part of the way in each pass of the control loop, such as an inverter's Q.

An operating point has them at rest. Their way there matters only because controllers that step see its voltages.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.blocks import Block, Bounds


class GradualSetting(NamedTuple):
    """Blocks of one size. A power flow on the way holds `value` in place of the equations `at_rest`."""

    value: Block
    start: Block
    """The value that the net has."""
    following: Block
    """The value after one more pass."""
    at_rest: Block
    damping: float
    """The largest factor by which a move falls short of the whole way."""


class GradualSettings:
    """All gradual settings of one point as one vector, which may be empty."""

    def __init__(self, settings: list[GradualSetting]) -> None:
        self.settings = settings
        self.damping = max((each.damping for each in settings), default=1.0)
        self._ends = np.cumsum([each.value.size for each in settings], dtype=int)[:-1]

    def __bool__(self) -> bool:
        return bool(self.settings)

    def read(self, values: Mapping[Any, Floats], part: Literal["value", "start", "following"]) -> Floats:
        return np.concatenate([np.zeros(0), *(values[getattr(each, part)] for each in self.settings)])

    def held_at(self, vector: Floats) -> Bounds:
        """Return the bounds of a power flow on the way."""
        bounds: Bounds = {}
        for each, own in zip(self.settings, np.split(vector, self._ends), strict=False):
            bounds[each.value] = own, own
            bounds[each.at_rest] = np.full(len(own), -np.inf), np.full(len(own), np.inf)
        return bounds
