"""`Heuristic.BRANCH`: branch and bound for a few entries, and a local search from their rest for many."""

from dataclasses import replace

import numpy as np

from pp_multiobj.methods.discrete.choices import Choices, Span, branch_and_bound, improves
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.solution import Solution, Status

_EXACT_UP_TO = 8
_BUDGET = 2 ** (_EXACT_UP_TO + 1)
_MOST_MOVES = 20


def branch(choices: Choices, start: Solution | None) -> Solution:
    """Return a solution that fulfils the choices."""
    if choices.count <= _EXACT_UP_TO:
        return _search(choices, start, first_only=False)
    best = choices.solve_at_rest(start)
    if not (best and best.solved):
        best = _search(choices, start, first_only=True)
    return _follow_pulls(choices, best) if best.solved else best


def _search(choices: Choices, start: Solution | None, *, first_only: bool) -> Solution:
    """Branch and bound, from a relaxation that may be unbounded."""
    unsolved: list[Solution] = []

    def as_bound(found: Solution, span: Span) -> Solution:
        if found.solved or found.status is Status.INFEASIBLE:
            return found
        if not choices.team.any(span[0] < span[1]):
            unsolved.append(found)
            return found
        # Free entries may leave the problem unbounded, which only means that there is nothing to prune by.
        return replace(found, status=Status.SOLVED, objective=-np.inf)

    def solve(span: Span, parent: Solution) -> Solution:
        return as_bound(choices.solve_within(span, parent if np.isfinite(parent.objective) else start), span)

    root = as_bound(choices.solve({}, start), (choices.lower, choices.upper))
    if not root.solved:
        return root
    best = branch_and_bound(choices, root, None, _BUDGET, solve=solve, first_only=first_only)
    unbounded = [each for each in unsolved if each.status is Status.UNBOUNDED]
    if best is not None and not unbounded:
        return best
    return (unbounded or unsolved or [choices.infeasible(root)])[0]


def _follow_pulls(choices: Choices, best: Solution) -> Solution:
    """Fix the numbers of `best`, then move all that are pulled to another, for as long as that helps."""
    numbers = choices.nearest(best)
    with until_deadline():
        for moves in range(_MOST_MOVES):
            trial = choices.solve_at(numbers, best)
            if trial.status is Status.UNBOUNDED:
                return trial
            if not (improves(trial, best) if moves else trial.solved):
                break
            best = trial
            moved = choices.clip(numbers + np.sign(choices.pull(best, numbers)))
            if not choices.team.any(moved != numbers) or choices.team.is_hurried():
                break
            numbers = moved
    return best
