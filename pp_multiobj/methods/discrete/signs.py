"""Choosing the sign of each `SameSign` pair: exactly for a few, by a heuristic for many."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.methods.discrete.branch_and_bound import Solve, branch_and_bound, improves
from pp_multiobj.optim.disjunctions import SameSign
from pp_multiobj.optim.problem import Bounds
from pp_multiobj.optim.solution import Solution, Status

EXACT_UP_TO = 8
_BUDGET = 2 ** (EXACT_UP_TO + 1)
_MOST_FLIPS = 20
_ZERO = 1e-7


def choose_signs(solve: Solve, pairs: list[SameSign], bounds: Bounds, start: Solution | None) -> Solution:
    """Return a solution in which the two entries of each pair have the same sign."""
    rule = SignPairs(pairs)
    if rule.size == 0 or pairs[0].first in bounds:
        return solve(bounds, start)
    if rule.size <= EXACT_UP_TO:
        return _search(solve, rule, bounds, start, first_only=False)
    best = solve(bounds | rule.at_rest(), start)
    if not best.solved:
        best = _search(solve, rule, bounds, start, first_only=True)
    return _flip_at_zero(solve, rule, bounds, best) if best.solved else best


def _search(solve: Solve, rule: "SignPairs", bounds: Bounds, start: Solution | None, *, first_only: bool) -> Solution:
    """Branch and bound on the signs, from the relaxation in which all are free."""
    unsolved: list[Solution] = []

    def relax(chosen: Bounds, origin: Solution | None) -> Solution:
        found = solve(chosen, origin if origin is None or np.isfinite(origin.objective) else start)
        if found.solved or found.status is Status.INFEASIBLE:
            return found
        if rule.signs(found).all():
            unsolved.append(found)
            return found
        # Unsigned pairs may leave the problem unbounded, which only means that there is nothing to prune by.
        return replace(found, status=Status.SOLVED, objective=-np.inf)

    root = relax(bounds, start)
    if not root.solved:
        return root
    best = branch_and_bound(relax, root, rule.split, None, _BUDGET, first_only=first_only)
    unbounded = [each for each in unsolved if each.status is Status.UNBOUNDED]
    if best is not None and not unbounded:
        return best
    infeasible = replace(root, status=Status.INFEASIBLE, message="no choice of flow directions is feasible")
    return (unbounded or unsolved or [infeasible])[0]


def _flip_at_zero(solve: Solve, rule: "SignPairs", bounds: Bounds, best: Solution) -> Solution:
    """Keep the signs of `best`, then reverse those whose pair ends at zero, for as long as that helps."""
    signs = np.where(sum(rule.values(best)) >= 0, 1.0, -1.0)
    for flips in range(_MOST_FLIPS):
        trial = solve(bounds | rule.bounds(signs), best)
        if trial.status is Status.UNBOUNDED:
            return trial
        if not (improves(trial, best) if flips else trial.solved):
            break
        best = trial
        stuck = np.abs(sum(rule.values(best))) < _ZERO
        if not stuck.any():
            break
        signs = np.where(stuck, -signs, signs)
    return best


class SignPairs:
    """All `SameSign` pairs as one vector."""

    def __init__(self, pairs: list[SameSign]) -> None:
        self._pairs = pairs
        self.size = sum(pair.first.size for pair in pairs)

    def values(self, solution: Solution) -> tuple[Floats, Floats]:
        first = np.concatenate([solution.values[pair.first] for pair in self._pairs])
        return first, np.concatenate([solution.values[pair.second] for pair in self._pairs])

    def bounds(self, signs: Floats) -> Bounds:
        """A sign of 0 leaves a pair free."""
        bounds: Bounds = {}
        parts = np.split(signs, np.cumsum([pair.first.size for pair in self._pairs]))
        for pair, part in zip(self._pairs, parts, strict=False):
            bounds[pair.first] = bounds[pair.second] = np.where(part > 0, 0, -np.inf), np.where(part < 0, 0, np.inf)
        return bounds

    def at_rest(self) -> Bounds:
        return {pair.rest: (np.zeros(pair.first.size), np.zeros(pair.first.size)) for pair in self._pairs}

    def signs(self, solution: Solution) -> Floats:
        """Return the signs that the solution was constrained to."""
        chosen = self.bounds(np.zeros(self.size)) | solution.overrides
        return np.concatenate([(chosen[p.first][0] == 0) * 1.0 - (chosen[p.first][1] == 0) for p in self._pairs])

    def split(self, solution: Solution) -> list[Bounds]:
        signs, (first, second) = self.signs(solution), self.values(solution)
        conflict = np.where(first * second < 0, np.minimum(np.abs(first), np.abs(second)), 0.0)
        conflict[signs != 0] = -1.0
        if conflict.max() <= 1e-9 and np.isfinite(solution.objective):
            return []
        worst = np.arange(self.size) == np.argmax(conflict)
        likely = 1.0 if (first + second)[worst][0] >= 0 else -1.0
        return [self.bounds(np.where(worst, sign, signs)) for sign in (likely, -likely)]
