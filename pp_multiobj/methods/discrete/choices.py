"""What all searches work with: some choices as one vector, and depth-first branch and bound over it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.blocks import Bounds
from pp_multiobj.optim.choice import Choice
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.optim.solution import Solution, Status

Solve: TypeAlias = Callable[[Bounds, Solution | None], Solution]
"""Solves with some bounds replaced, starting from a solution."""
Span: TypeAlias = tuple[Floats, Floats]
"""The least and the greatest number of each entry."""


def improves(new: Solution, old: Solution | None) -> bool:
    return new.solved and (old is None or new.objective < old.objective - 1e-8 * old.scale)


class Choices:
    """The entries of some choices as one vector. In a team it holds this party's, which may be none.

    Attributes:
        count: The number of entries of the whole team.
    """

    def __init__(self, choices: list[Choice], own: Bounds, kept: Bounds, solve: Solve, team: Team) -> None:
        """`own` are the problem's bounds, and `kept` replace them in every solve."""
        self._choices, self._kept, self._solve, self.team = choices, kept, solve, team
        self._bounds = {block: kept.get(block, own[block]) for each in choices for block in each.blocks}
        spans = [each.span(self._bounds) for each in choices]
        self.lower = _join(lower for lower, _ in spans)
        self.upper = _join(upper for _, upper in spans)
        self._ends = np.cumsum([len(lower) for lower, _ in spans], dtype=int)
        self.count = int(team.sum(len(self.lower)))

    def position(self, solution: Solution, tie: float = 0.0) -> Floats:
        return _join(each.position(solution.values, tie) for each in self._choices)

    def nearest(self, solution: Solution, offset: float = 0.0, tie: float = 0.0) -> Floats:
        return self.clip(np.round(self.position(solution, tie) + offset))

    def clip(self, numbers: Floats) -> Floats:
        return np.clip(numbers, self.lower, self.upper) + 0.0  # which is never -0.0

    def violation(self, solution: Solution) -> Floats:
        return _join(each.violation(solution.values) for each in self._choices)

    def pull(self, solution: Solution, numbers: Floats) -> Floats:
        parts = zip(self._choices, np.split(numbers, self._ends), strict=False)
        return _join(each.pull(solution.values, solution.duals, own) for each, own in parts)

    def solve(self, bounds: Bounds, start: Solution | None) -> Solution:
        return self._solve(self._kept | bounds, start)

    def bounds_within(self, span: Span) -> Bounds:
        bounds = {block: (lower.copy(), upper.copy()) for block, (lower, upper) in self._bounds.items()}
        for each, lower, upper in zip(self._choices, *(np.split(side, self._ends) for side in span), strict=False):
            each.narrow(bounds, lower, upper)
        return bounds

    def solve_within(self, span: Span, start: Solution | None) -> Solution:
        return self.solve(self.bounds_within(span), start)

    def solve_at(self, numbers: Floats, start: Solution) -> Solution:
        """NaN leaves an entry free."""
        is_free = np.isnan(numbers)
        span = np.where(is_free, self.lower, numbers), np.where(is_free, self.upper, numbers)
        return self.solve_within(span, start)

    def solve_at_rest(self, start: Solution | None) -> Solution | None:
        """Return None if some choice has no rest."""
        rests = [each.at_rest() for each in self._choices]
        if self.team.any(not all(rests)):
            return None
        return self.solve({block: bounds for rest in rests for block, bounds in rest.items()}, start)

    def infeasible(self, last: Solution) -> Solution:
        """Return the verdict of a search that has found nothing."""
        message = self._choices[0].failure if self._choices else Choice.failure
        return replace(last, status=Status.INFEASIBLE, message=message)

    def split(self, solution: Solution, span: Span, *, fixes_all: bool = False) -> list[Span]:
        """Branch on the entry that is violated most, the nearer side first. No branches mean that all are fulfilled."""
        lower, upper = span
        violation = np.where(lower == upper, -1.0, self.violation(solution))
        largest = self.team.max(violation.max(initial=-1.0))
        if largest < 0:
            return []
        if largest == 0 and np.isfinite(solution.objective):
            return [(self.nearest(solution), self.nearest(solution))] if fixes_all else []
        worst, position = self.team.highest(violation), self.position(solution)
        below = np.clip(np.floor(position), lower, upper - 1)
        down = lower, np.where(worst, below, upper)
        up = np.where(worst, below + 1, lower), upper
        return [up, down] if self.team.any(worst & (position - below >= 0.5)) else [down, up]


def branch_and_bound(
    choices: Choices,
    root: Solution,
    best: Solution | None,
    budget: int,
    *,
    solve: Callable[[Span, Solution], Solution] | None = None,
    first_only: bool = False,
    fixes_all: bool = False,
) -> Solution | None:
    """Return the best solution that fulfils the choices, within `budget` solves. `root` is that of the relaxation."""
    solve = solve or choices.solve_within
    branches = choices.split(root, (choices.lower, choices.upper), fixes_all=fixes_all)
    if not branches:
        return best if fixes_all else root
    pending = [(root, span) for span in reversed(branches)]
    with until_deadline(lambda: best):
        while pending and budget > 0:
            parent, span = pending.pop()
            if not improves(parent, best):
                continue
            if best and (first_only or choices.team.is_hurried()):
                break
            budget -= 1
            child = solve(span, parent)
            if improves(child, best):
                branches = choices.split(child, span, fixes_all=fixes_all)
                pending += [(child, each) for each in reversed(branches)]
                best = best if branches else child
    return best


def _join(vectors: Iterable[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *vectors])
