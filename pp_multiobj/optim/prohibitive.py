"""Variables with a prohibitive price, such as load shedding.

A solver's tolerance is a share of the objective's steepest slope, so one price of 1e8 would blur all others. Such
variables are fixed at the bound where they cost least, as long as the signs of their multipliers show it to be active.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.optim.backends.protocol import Evaluators, Numbers, SolverResult
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.optim.solution import Status

_STEEPEST = 100.0
"""How many times steeper than the others a slope may be without troubling a solver."""
_LARGEST_MULTIPLIER = 1e5
"""The same for multipliers, which may be far larger than slopes."""


@dataclass(frozen=True)
class ProhibitiveSolve:
    """One solve of a problem that has such variables. The last parameter of `numbers` multiplies the objective."""

    solve: Callable[[Numbers, bool], SolverResult]
    """Its flag says whether to persist after a failure."""
    evaluators: Evaluators
    team: Team
    numbers: Numbers
    entries: Ints
    at_upper: Flags
    slope: float
    """The objective's typical slope, as solvers see it."""

    def run(self, persist: bool) -> tuple[SolverResult, float]:
        """Return the outcome, and the ratio of the typical multiplier in it to the objective's typical slope."""
        numbers, cheapest = self.numbers, self._cheapest()
        movable = (numbers.x_lower < numbers.x_upper)[self.entries]
        starts_there = numbers.is_guess | (np.abs(numbers.x[self.entries] - cheapest) < 1e-6)
        fixed = movable & np.isfinite(cheapest) & starts_there
        any_movable = self.team.any(movable)
        found = self._attempt(numbers, fixed, 1.0, persist and not any_movable)
        iterations, coarse = found.iterations, 1.0
        if any_movable and not self._is_optimal(found, fixed):
            steep, ordinary = self._slopes(movable)
            fixed, coarse = np.zeros_like(fixed), max(1.0, steep / ordinary / _STEEPEST)
            found = self._attempt(numbers, fixed, coarse, persist)
            iterations += found.iterations
        distance, multiplier = np.abs(found.x[self.entries] - cheapest), np.abs(found.x_dual[self.entries])
        active = movable & (distance * coarse * self.slope < multiplier)
        if found.status is Status.SOLVED and (coarse > 1 or self.team.any(active & ~fixed)):
            refined = self._refine(found, active, coarse)
            iterations += refined.iterations
            found = refined if self._is_optimal(refined, active) else found
        in_use = found.status is Status.SOLVED and self.team.any(movable & (found.x[self.entries] != cheapest))
        return replace(found, iterations=iterations), self._price_ratio(found) if in_use else 1.0

    def _refine(self, found: SolverResult, fixed: Flags, coarse: float) -> SolverResult:
        """Solve again with the unused variables fixed, and the objective scaled to the typical multiplier."""
        largest = self.team.max(np.abs(found.g_dual).max(initial=0.0)) / self._slopes(fixed)[1] / _LARGEST_MULTIPLIER
        start = replace(self.numbers, x=found.x, x_dual=None, g_dual=None, is_guess=False)
        return self._attempt(start, fixed, min(coarse, max(self._price_ratio(found), largest)), False)

    def _cheapest(self) -> Floats:
        """Return the bound at which each variable costs least."""
        return np.where(self.at_upper, self.numbers.x_upper[self.entries], self.numbers.x_lower[self.entries])

    def _attempt(self, start: Numbers, fixed: Flags, coarseness: float, persist: bool) -> SolverResult:
        """Solve with the objective divided by `coarseness`. The multipliers are those of the undivided one."""
        x, lower, upper, p = start.x.copy(), start.x_lower.copy(), start.x_upper.copy(), start.p.copy()
        at = self.entries[fixed]
        x[at] = lower[at] = upper[at] = self._cheapest()[fixed]
        p[-1] /= coarseness
        numbers = replace(start, x=x, x_lower=lower, x_upper=upper, p=p)
        found = self.solve(numbers if coarseness == 1 else replace(numbers, x_dual=None, g_dual=None), persist)
        return replace(found, x_dual=found.x_dual * coarseness, g_dual=found.g_dual * coarseness)

    def _is_optimal(self, found: SolverResult, fixed: Flags) -> bool:
        """Tell whether it is an optimum at which the bound of every fixed variable is active."""
        outward = np.where(self.at_upper, 1, -1) * found.x_dual[self.entries]
        return found.status is Status.SOLVED and not self.team.any(outward[fixed] <= -1e-7 * self.slope)

    def _slopes(self, chosen: Flags) -> tuple[float, float]:
        """Return the steepest slope of the chosen prohibitive variables, and that of all ordinary ones."""
        gradient = np.abs(self.evaluators.gradient(self.numbers.x, self.numbers.p))
        gradient[self.numbers.x_lower == self.numbers.x_upper] = 0.0
        ordinary = np.delete(gradient, self.entries).max(initial=self.slope)
        steepest = self.team.tally(maxima=[gradient[self.entries[chosen]].max(initial=0.0), ordinary]).maxima
        return float(steepest[0]), float(steepest[1])

    def _price_ratio(self, found: SolverResult) -> float:
        """Return the upper quartile of the equations' multipliers, over the steepest ordinary slope."""
        equations = np.abs(found.g_dual[self.numbers.g_lower == self.numbers.g_upper])
        typical = np.quantile(equations, 0.75, method="lower") if len(equations) else 0.0
        return max(1.0, self.team.max(float(typical)) / self._slopes(self.at_upper)[1])
