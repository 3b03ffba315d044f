"""Settings that nobody chooses: they move in steps, by a rule of their own, which the other variables decide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from pp_multiobj.optim.blocks import Block, Bounds, Values

AT_BORDER = 2e-6
"""How near a watched value is to a border if it is at it, or just past it."""


@dataclass(frozen=True)
class StepRegion:
    """The points from which a `Stepper` takes the same steps."""

    settings: Bounds
    """They fix the settings where the steps end."""
    watched: Bounds
    """The range of what the rule watches, once the steps have ended. It is exact near the point that it was made at."""
    shape: Bounds
    """They fix whatever else the watched blocks depend on."""
    pushes: Bounds
    """What takes that point just past the lower and the upper end of this range. Zero where it has no end."""
    reached: Values
    """The values at that point once the steps have ended, from which a later stepper may start."""
    path: Any
    """The steps, in the stepper's own terms."""

    @property
    def bounds(self) -> Bounds:
        return self.settings | self.watched | self.shape


class Stepper(ABC):
    """The rule of some settings. A problem that leaves them free is its relaxation."""

    failure = "the controllers come to no rest"
    blocks: list[Block]
    """The settings first, and all others that its regions bound."""

    @abstractmethod
    def region(self, values: Values, push: Values) -> StepRegion | None:
        """Return the region of a solution, as if what is watched were higher by `push`. None: it has none."""

    @abstractmethod
    def renew(self, region: StepRegion, values: Values) -> StepRegion | None:
        """Return the same region, with bounds that are exact near this solution of it."""

    @abstractmethod
    def pull(self, duals: Values) -> Values:
        """By watched block, positive where the next region above has better settings, and negative for below."""
