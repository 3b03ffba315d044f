"""`Heuristic.DIVE`: fix only the choices that the relaxation breaks. If it breaks none, it is exact."""

from dataclasses import replace

import numpy as np

from pp_multiobj.methods.discrete.choices import Choices, branch_and_bound, improves
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.solution import Solution

_TIES = (1e-4, 0.1)
"""The shares within which two numbers count as equally near, in a first dive and, if that costs, in a second."""
_SEARCH_UP_TO, _SMALL_PROBLEM, _BUDGET = 12, 20000, 60
"""Branch and bound is for so many conflicts, in a problem of so many rows, and takes at most so many solves."""


def dive(choices: Choices, relaxed: Solution) -> Solution:
    """Return a solution near `relaxed` that fulfils the choices."""
    conflicts = choices.team.sum(int(np.count_nonzero(choices.violation(relaxed))))
    if not conflicts:
        return relaxed
    best, bound = None, replace(relaxed, scale=100 * relaxed.scale)
    is_small = choices.team.sum(sum(map(len, relaxed.values.values()))) <= _SMALL_PROBLEM
    with until_deadline(lambda: best):
        for tie in _TIES:
            # Fixing only the conflicts brings new ones, and a large problem would take a long solve for each round.
            dived = _fix_conflicts(choices, relaxed, tie, all_at_once=not is_small)
            best = dived if improves(dived, best) else best
            if best and not (is_small and improves(bound, best)):
                break
    is_small &= conflicts <= _SEARCH_UP_TO
    if best is None or (is_small and improves(bound, best)):
        best = branch_and_bound(choices, relaxed, best, _BUDGET, first_only=not is_small)
    if best is None:
        return choices.infeasible(dived)
    added = max(best.objective - relaxed.objective, 0.0) + (relaxed.exclusion_cost or 0.0)
    return replace(best, exclusion_cost=added, rounding_cost=relaxed.rounding_cost, bound=relaxed.bound)


def _fix_conflicts(choices: Choices, current: Solution, tie: float, *, all_at_once: bool) -> Solution:
    fixed = np.full(len(choices.lower), np.nan)
    while current.solved:
        conflicts = np.isnan(fixed) & (choices.violation(current) > 0)
        if not choices.team.any(conflicts):
            break
        fixed = np.where(conflicts | all_at_once, choices.nearest(current, tie=tie), fixed)
        current = choices.solve_at(fixed, current)
    return current
