"""`Heuristic.ROUND`: round, try the neighbours, and solve again for everything else."""

from dataclasses import replace

import numpy as np

from pp_multiobj.methods.discrete.choices import Choices, branch_and_bound, improves
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.solution import Solution

_SEARCH_UP_TO = 6
_SEARCH_BUDGET = 80
_NEIGHBOUR_BUDGET = 20
_OFFSETS = (0.499, -0.499)


def round_off(choices: Choices, relaxed: Solution) -> Solution:
    """Return a solution near `relaxed` with all numbers fixed."""
    nearest = choices.nearest(relaxed)
    rounded = choices.solve_at(nearest, relaxed)
    for offset in _OFFSETS if choices.count > _SEARCH_UP_TO else ():
        # Rounding all entries at one threshold keeps, for some threshold, a limit on the sum of their differences.
        shifted = choices.nearest(relaxed, offset)
        if not rounded.solved and choices.team.any(shifted != nearest):
            rounded = choices.solve_at(shifted, relaxed)
    best = rounded if rounded.solved else _round_in_batches(choices, relaxed)
    if best is not None:
        best = _try_neighbours(choices, best)
    if choices.count <= _SEARCH_UP_TO or best is None:
        best = branch_and_bound(choices, relaxed, best, _SEARCH_BUDGET, fixes_all=True)
    if best is None:
        return choices.infeasible(rounded)
    return with_rounding_cost(best, relaxed)


def with_rounding_cost(best: Solution, relaxed: Solution) -> Solution:
    added = max(best.objective - relaxed.objective, 0.0)
    return replace(best, rounding_cost=added, exclusion_cost=relaxed.exclusion_cost)


def _round_in_batches(choices: Choices, current: Solution) -> Solution | None:
    """Fix the entries that are nearest to a whole number, solve for the others, and repeat."""
    fixed = np.full(len(choices.lower), np.nan)
    batch = free = choices.count
    while free:
        position, nearest = choices.position(current), choices.nearest(current)
        batch = min(batch, (free + 1) // 2)
        chosen = choices.team.highest(np.where(np.isnan(fixed), -np.abs(position - nearest), -np.inf), batch)
        trial = choices.solve_at(np.where(chosen, nearest, fixed), current)
        if not trial.solved and batch == 1:
            nearest = choices.clip(nearest + np.where(position > nearest, 1, -1))
            trial = choices.solve_at(np.where(chosen, nearest, fixed), current)
            if not trial.solved:
                return None
        if trial.solved:
            fixed, current = np.where(chosen, nearest, fixed), trial
            free -= batch
            batch *= 2
        else:
            batch //= 2
    return current


def _try_neighbours(choices: Choices, best: Solution) -> Solution:
    """A local search: move one entry by one step at a time, the one that is pulled most."""
    numbers = choices.nearest(best)
    tried = np.zeros(len(numbers), dtype=bool)
    with until_deadline():
        for _ in range(_NEIGHBOUR_BUDGET):
            pull = choices.pull(best, numbers)
            moved = choices.clip(numbers + np.sign(pull))
            promise = np.where(tried | (moved == numbers), 0.0, np.abs(pull))
            if not choices.team.any(promise > 1e-8 * best.scale) or choices.team.is_hurried():
                break
            chosen = choices.team.highest(promise)
            neighbour = np.where(chosen, moved, numbers)
            trial = choices.solve_at(neighbour, best)
            if improves(trial, best):
                best, numbers = trial, neighbour
            else:
                tried |= chosen
    return best
