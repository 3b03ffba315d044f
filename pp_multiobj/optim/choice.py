"""Whole-number decisions, such as taps, the signs of flows and the direction of storage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.blocks import Block, Bounds, Values, Variable


class Heuristic(Enum):
    """Which search suits a `Choice`. That depends on how much the optimum with all its numbers free tells of them."""

    BRANCH = auto()
    """Little, and there may be no such optimum. They are chosen anew within every solve of the other searches."""
    DIVE = auto()
    """Nearly all: it mostly fulfils the choice as it is, and only the entries that do not are fixed."""
    ROUND = auto()
    """The best numbers lie near it. All of them are fixed, and their neighbours are tried."""


class Choice(ABC):
    """A whole number for each of some entries, which acts only through the bounds of some blocks.

    So it is a disjunction: an entry's alternatives are the bounds that `narrow` gives for each number in its `span`.
    A problem that leaves the numbers free is its relaxation.
    """

    heuristic: Heuristic = Heuristic.ROUND
    failure = "no whole steps were found that are feasible"

    @property
    @abstractmethod
    def blocks(self) -> list[Block]:
        """The blocks whose bounds it sets."""

    def span(self, bounds: Bounds) -> tuple[Floats, Floats]:
        """Return each entry's least and greatest number. By default, each row of the first block has 0 or 1."""
        return np.zeros(self.blocks[0].size), np.ones(self.blocks[0].size)

    @abstractmethod
    def narrow(self, bounds: Bounds, lower: Floats, upper: Floats) -> None:
        """Change the bounds of its blocks, in place, to those that hold for all numbers from `lower` to `upper`."""

    @abstractmethod
    def position(self, values: Values, tie: float = 0.0) -> Floats:
        """Return the number, whole or not, that a solution leans to. Within the share `tie`, it may prefer another."""

    @abstractmethod
    def violation(self, values: Values) -> Floats:
        """Return how far a solution is from fulfilling any number, and zero where that is within tolerance."""

    def pull(self, values: Values, duals: Values, numbers: Floats) -> Floats:
        """For a solution with fixed `numbers`: positive where the next higher may be better, and negative for lower."""
        return np.zeros(len(numbers))

    def at_rest(self) -> Bounds:
        """Return any bounds that fulfil the choice without fixing its numbers, for a search's first point."""
        return {}


@dataclass(eq=False)
class IntegerEntries(Choice):
    """The entries of a variable that must be integers, such as tap positions."""

    variable: Variable
    rows: Ints

    @property
    def blocks(self) -> list[Block]:
        return [self.variable]

    def span(self, bounds: Bounds) -> tuple[Floats, Floats]:
        lower, upper = bounds[self.variable]
        return np.ceil(lower[self.rows] - 1e-9), np.floor(upper[self.rows] + 1e-9)

    def narrow(self, bounds: Bounds, lower: Floats, upper: Floats) -> None:
        bounds[self.variable][0][self.rows] = lower
        bounds[self.variable][1][self.rows] = upper

    def position(self, values: Values, tie: float = 0.0) -> Floats:
        return values[self.variable][self.rows]

    def violation(self, values: Values) -> Floats:
        distance = np.abs(self.position(values) - np.round(self.position(values)))
        return np.where(distance < 1e-5, 0.0, distance)

    def pull(self, values: Values, duals: Values, numbers: Floats) -> Floats:
        return duals[self.variable][self.rows]


class OnOff(IntegerEntries):
    """Entries of 0 or 1 that switch other variables off. No rounding finds good ones, so HiGHS chooses them."""

    failure = "no commitment was found that is feasible"
