"""Equations that a solver takes as inequalities first, because that is far easier and mostly gives the same optimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.optim.backends.protocol import Evaluators, Numbers, SolverResult
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.optim.solution import Status

_HOLDS = 1e-4
"""An equation holds if it uses no more than this share of its room."""


@dataclass(frozen=True)
class OneSidedRows:
    """All `OneSided` equations of a program, as rows of its constraints."""

    evaluators: Evaluators
    team: Team
    rows: Ints
    room: Floats

    def _opened(self, numbers: Numbers, is_open: Flags) -> Numbers:
        """Return the numbers with the chosen rows as inequalities."""
        upper = numbers.g_upper.copy()
        upper[self.rows] += self.room * is_open
        return replace(numbers, g_upper=upper)

    def _broken(self, numbers: Numbers, x: Floats) -> Flags:
        """Tell which rows do not hold as equations at x."""
        excess = self.evaluators.constraints(x, numbers.p) - numbers.g_upper
        return excess[self.rows] > _HOLDS * self.room

    def solve(self, solve: Callable[[Numbers, bool], SolverResult], numbers: Numbers, persist: bool) -> SolverResult:
        """Solve with inequalities, and again with the equation for each row that leaves it, until none does."""
        is_open = np.ones(len(self.rows), dtype=bool)
        found = solve(self._opened(numbers, is_open), persist)
        iterations = found.iterations
        while found.status is Status.SOLVED:
            broken = is_open & self._broken(numbers, found.x)
            if not self.team.any(broken):
                break
            is_open &= ~broken
            start = replace(numbers, x=found.x, x_dual=found.x_dual, g_dual=found.g_dual, is_guess=False)
            found = solve(self._opened(start, is_open), persist)
            iterations += found.iterations
        return replace(found, iterations=iterations)
