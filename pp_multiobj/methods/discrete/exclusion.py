"""Pairs of variables of which only one may be above zero, as a storage unit cannot charge and discharge at once.

The relaxed problem allows both. Its optimum mostly needs only one of each pair, and is then exact.
"""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.methods.discrete.branch_and_bound import Solve, branch_and_bound, improves
from pp_multiobj.optim.disjunctions import Exclusive
from pp_multiobj.optim.problem import Bounds
from pp_multiobj.optim.solution import Solution, Status

_ZERO = 1e-5
_TIES = (1e-4, 0.1)
"""The shares within which the two entries count as cancelling, in a first dive and, if that costs, in a second."""
_SEARCH_UP_TO, _SMALL_PROBLEM, _BUDGET = 12, 20000, 60
"""Branch and bound is for so many conflicts, in a problem of so many rows, and takes at most so many solves."""


def separate(solve: Solve, pairs: list[Exclusive], relaxed: Solution) -> Solution:
    """Return a solution without a pair that is above zero in both entries. It keeps the bounds that `relaxed` had."""
    rule = _Pairs(pairs)
    if not (pairs and relaxed.solved and (conflicts := rule.conflicts(relaxed)).any()):
        return relaxed
    best, bound = None, replace(relaxed, scale=100 * relaxed.scale)
    is_small = sum(map(len, relaxed.values.values())) <= _SMALL_PROBLEM
    for tie in _TIES:
        dived = relaxed
        while dived.solved and (found := rule.conflicts(dived)).any():
            # Fixing only the conflicts brings new ones, and a large problem would take a long solve for each round.
            dived = solve(
                dived.overrides | rule.fix(dived, found | (not is_small), rule.keeps_first(dived, tie)), dived
            )
        best = dived if improves(dived, best) else best
        if best and not (is_small and improves(bound, best)):
            break
    is_small &= conflicts.sum() <= _SEARCH_UP_TO
    if best is None or (is_small and improves(bound, best)):
        best = branch_and_bound(solve, relaxed, rule.split, best, _BUDGET, first_only=not is_small)
    if best is None:
        return replace(dived, status=Status.INFEASIBLE, message="storage would have to charge and discharge at once")
    added = max(best.objective - relaxed.objective, 0.0) + (relaxed.exclusion_cost or 0.0)
    return replace(best, exclusion_cost=added, rounding_cost=relaxed.rounding_cost)


class _Pairs:
    """All `Exclusive` pairs as one vector."""

    def __init__(self, pairs: list[Exclusive]) -> None:
        self._pairs = pairs

    def _values(self, solution: Solution) -> tuple[Floats, Floats]:
        first = np.concatenate([solution.values[each.first] for each in self._pairs])
        return first, np.concatenate([solution.values[each.second] for each in self._pairs])

    def conflicts(self, solution: Solution) -> Flags:
        return np.minimum(*self._values(solution)) > _ZERO

    def keeps_first(self, solution: Solution, tie: float = 0.0) -> Flags:
        """Tell where the first entry outweighs the second. Where they cancel, neighbours take turns."""
        first, second = self._values(solution)
        second = second * np.concatenate([each.ratio for each in self._pairs])
        ties = np.abs(first - second) < tie * (first + second)
        return np.where(ties, np.concatenate([each.first_on_tie for each in self._pairs]), first > second)

    def fix(self, solution: Solution, chosen: Flags, keeps_first: Flags) -> Bounds:
        """Return the solution's bounds with one entry of each chosen pair at zero."""
        bounds: Bounds = {}
        first = 0
        for pair in self._pairs:
            own = slice(first, first := first + pair.first.size)
            for variable, zero in ((pair.first, chosen & ~keeps_first), (pair.second, chosen & keeps_first)):
                lower, upper = solution.overrides.get(variable, (variable.lower, variable.upper))
                bounds[variable] = np.where(zero[own], 0.0, lower), np.where(zero[own], 0.0, upper)
        return bounds

    def split(self, solution: Solution) -> list[Bounds]:
        overlap, keeps_first = np.minimum(*self._values(solution)), self.keeps_first(solution)
        worst = np.arange(len(overlap)) == overlap.argmax()
        return [self.fix(solution, worst, each) for each in (keeps_first, ~keeps_first) if overlap.max() > _ZERO]
