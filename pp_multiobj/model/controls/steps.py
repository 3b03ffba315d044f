"""Controllers that step while a voltage is outside their band."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.optim.blocks import Block, Bounds, Values, Variable

MOST_CONTROL_STEPS = 30
"""As in pandapower's control loop."""
_MARGIN_PU = 2e-7
"""What keeps a voltage from the very edge of a band, where rounding would decide."""


@dataclass(frozen=True)
class StepRule:
    """How some devices step. Each field has an entry per device."""

    start: Floats
    lowest: Floats
    highest: Floats
    raising: Floats
    """The step that the controller takes below its band. Above it, it takes the opposite one."""
    vm_lower: Floats
    vm_upper: Floats
    restarts: Flags
    """Whether it starts from `start` after an outage too, and not from its position in the intact grid."""

    def take(self, places: Ints) -> "StepRule":
        return StepRule(*(getattr(self, each.name)[places] for each in fields(self)))


class SteppedSetting(NamedTuple):
    """Entries of a variable that step by a rule, and the block with the voltage that each one watches."""

    rows: Rows
    variable: Variable
    entries: Ints
    watched: Block
    rule: StepRule
    shift: Variable | None
    """Beside gradual settings, what a search may add to the watched voltages. It is zero in every power flow."""


class StepPath(NamedTuple):
    """The positions at each power flow of the control loop, and the voltages there."""

    positions: list[Floats]
    voltages: list[Floats]
    """NaN where a voltage is to have no say in the room."""
    is_settled: list[bool]
    """Whether the gradual settings are at rest."""

    def moves(self) -> Floats:
        """Return each device's first step, below that its second, and so on, down to a row of zeros."""
        moves = np.diff([*self.positions, self.positions[-1]], axis=0)
        packed = np.take_along_axis(moves, np.argsort(moves == 0, axis=0, kind="stable"), axis=0)
        return packed[: packed.any(axis=1).sum() + 1]


class SteppingDevices:
    """All stepping controllers of one point as one vector, which may be empty."""

    def __init__(self, settings: list[SteppedSetting]) -> None:
        self.settings = settings
        columns = ([getattr(each.rule, field.name) for each in settings] or [[]] for field in fields(StepRule))
        self.rule = StepRule(*map(np.concatenate, columns))
        self._ends = np.cumsum([len(each.entries) for each in settings], dtype=int)[:-1]

    def __bool__(self) -> bool:
        return bool(self.settings)

    def positions(self, values: Mapping[Any, Floats]) -> Floats:
        return np.concatenate([np.zeros(0), *(values[each.variable][each.entries] for each in self.settings)])

    def voltages(self, values: Mapping[Any, Floats]) -> Floats:
        return np.concatenate([np.zeros(0), *(values[each.watched] for each in self.settings)])

    def by_watched(self, vector: Floats) -> Values:
        return {each.watched: own for each, own in zip(self.settings, np.split(vector, self._ends), strict=False)}

    def held_at(self, positions: Floats) -> Bounds:
        """Return the bounds that fix the settings."""
        bounds: Bounds = {
            each.variable: (each.variable.lower.copy(), each.variable.upper.copy()) for each in self.settings
        }
        for each, own in zip(self.settings, np.split(positions, self._ends), strict=False):
            for side in bounds[each.variable]:
                side[each.entries] = own
        return bounds

    def after_step(self, positions: Floats, voltages: Floats) -> Floats:
        rule = self.rule
        return self._moved(positions, (voltages < rule.vm_lower).astype(int) - (voltages > rule.vm_upper))

    def _moved(self, positions: Floats, direction: Ints | int) -> Floats:
        return np.clip(positions + direction * self.rule.raising, self.rule.lowest, self.rule.highest)

    def room(self, path: StepPath) -> Floats:
        """Return how far all voltages may fall, and in a second row rise, before a decision on the path changes."""
        rule, positions = self.rule, np.array(path.positions)
        following = np.vstack([positions[1:], positions[-1:]])
        raised, lowered = (following == self._moved(positions, direction) for direction in (1, -1))
        stayed = following == positions
        lower = np.where(raised, -np.inf, np.where(stayed, rule.vm_lower, rule.vm_upper))
        upper = np.where(lowered, np.inf, np.where(stayed, rule.vm_upper, rule.vm_lower))
        return np.fmin.reduce([path.voltages - lower, upper - path.voltages], axis=1) - _MARGIN_PU

    def bounds_by_watched(self, sides: Floats) -> Bounds:
        upper = self.by_watched(sides[1])
        return {block: (own, upper[block]) for block, own in self.by_watched(sides[0]).items()}
