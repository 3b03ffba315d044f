"""The choices between two alternatives, which have the numbers 0 and 1."""

from dataclasses import dataclass

import numpy as np

from pp_multiobj.arrays import Flags, Floats, pick
from pp_multiobj.optim.blocks import Block, Bounds, Values, Variable
from pp_multiobj.optim.choice import Choice, Heuristic, IntegerEntries
from pp_multiobj.optim.problem import Problem


@dataclass(eq=False)
class SameSign(Choice):
    """Two constraint blocks with first * second >= 0, entry by entry. The number 1 is the positive sign."""

    first: Block
    second: Block
    rest: Block
    """Fixing this block at zero fulfils the disjunction."""

    heuristic = Heuristic.BRANCH
    failure = "no choice of flow directions is feasible"

    @property
    def blocks(self) -> list[Block]:
        return [self.first, self.second, self.rest]

    def narrow(self, bounds: Bounds, lower: Floats, upper: Floats) -> None:
        for block in (self.first, self.second):
            bounds[block][0][lower == 1] = 0.0
            bounds[block][1][upper == 0] = 0.0

    def position(self, values: Values, tie: float = 0.0) -> Floats:
        return np.where(values[self.first] + values[self.second] >= 0, 1.0, 0.0)

    def violation(self, values: Values) -> Floats:
        first, second = values[self.first], values[self.second]
        smaller = np.minimum(np.abs(first), np.abs(second))
        return np.where((first * second < 0) & (smaller > 1e-9), smaller, 0.0)

    def pull(self, values: Values, duals: Values, numbers: Floats) -> Floats:
        """A pair that ends at zero may want the other sign."""
        return np.where(np.abs(values[self.first] + values[self.second]) < 1e-7, 1 - 2 * numbers, 0.0)

    def at_rest(self) -> Bounds:
        return {self.rest: (np.zeros(self.rest.size), np.zeros(self.rest.size))}


@dataclass(eq=False)
class Exclusive(Choice):
    """Two variables that are not negative, of which only one may be above zero, entry by entry: at 1, the first."""

    first: Variable
    second: Variable
    ratio: Floats
    """How much of the first cancels one unit of the second."""
    first_on_tie: Flags
    """Which to keep where they cancel."""
    most: Floats
    """A row for each of the two, with what it cannot exceed. NaN is unknown."""

    heuristic = Heuristic.DIVE
    failure = "storage would have to charge and discharge at once"

    @property
    def blocks(self) -> list[Block]:
        return [self.first, self.second]

    def narrow(self, bounds: Bounds, lower: Floats, upper: Floats) -> None:
        for variable, is_zero in ((self.first, upper == 0), (self.second, lower == 1)):
            for side in bounds[variable]:
                side[is_zero] = 0.0

    def position(self, values: Values, tie: float = 0.0) -> Floats:
        first, second = values[self.first], values[self.second] * self.ratio
        cancels = np.abs(first - second) < tie * (first + second)
        return np.where(cancels, self.first_on_tie, first > second).astype(float)

    def violation(self, values: Values) -> Floats:
        overlap = np.minimum(values[self.first], values[self.second])
        return np.where(overlap > 1e-5, overlap, 0.0)

    def add_integers(self, problem: Problem, start: Values) -> None:
        """Add first <= z most and second <= (1 - z) most, with a z of 0 or 1, where both limits are known."""
        if len(at := np.flatnonzero((np.isfinite(self.most) & (self.most > 0)).all(axis=0))):
            z = problem.variable("direction", self.position(start)[at], 0.0, 1.0)
            problem.choices.append(IntegerEntries(z, np.arange(len(at))))
            for variable, most, share in zip((self.first, self.second), self.most, (z.expr, 1 - z.expr), strict=True):
                problem.constrain("direction", pick(variable.expr, at) - share * most[at], upper=0.0)
