"""Whole steps: round, try the neighbours, and solve again for everything else."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.methods.discrete.branch_and_bound import Solve, branch_and_bound, improves
from pp_multiobj.optim.problem import Bounds, IntegerEntries
from pp_multiobj.optim.solution import Solution, Status

SEARCH_UP_TO = 6
_SEARCH_BUDGET = 80
_NEIGHBOUR_BUDGET = 20
_WHOLE = 1e-5
_OFFSETS = (0.499, -0.499)


def round_steps(solve: Solve, steps: list[IntegerEntries], own_bounds: Bounds, relaxed: Solution) -> Solution:
    """Return a solution on whole steps near `relaxed`. `own_bounds` are the problem's."""
    integers = Integers(steps, own_bounds | relaxed.overrides)
    rounded = solve(integers.fix(integers.nearest(relaxed)), relaxed)
    for offset in _OFFSETS if integers.size > SEARCH_UP_TO else ():
        # Rounding all entries at one threshold keeps, for some threshold, a limit on the sum of their differences.
        if not rounded.solved and (integers.nearest(relaxed, offset) != integers.nearest(relaxed)).any():
            rounded = solve(integers.fix(integers.nearest(relaxed, offset)), relaxed)
    best = rounded if rounded.solved else _dive(solve, integers, relaxed)
    if best is not None:
        best = _try_neighbours(solve, integers, best)
    if integers.size <= SEARCH_UP_TO or best is None:
        root = replace(relaxed, overrides=integers.bounds(integers.lower, integers.upper))
        best = branch_and_bound(solve, root, integers.split, best, _SEARCH_BUDGET)
    if best is None:
        return replace(rounded, status=Status.INFEASIBLE, message="no whole steps were found that are feasible")
    return replace(best, rounding_cost=max(best.objective - relaxed.objective, 0.0))


def _dive(solve: Solve, integers: "Integers", current: Solution) -> Solution | None:
    """A diving heuristic: fix the entries that are nearest to an integer, solve for the others, and repeat."""
    fixed = np.full(integers.size, np.nan)
    batch = integers.size
    while np.isnan(fixed).any():
        values, nearest = integers.values(current), integers.nearest(current)
        order = np.argsort(np.where(np.isnan(fixed), np.abs(values - nearest), np.inf))
        batch = min(batch, -(-int(np.isnan(fixed).sum()) // 2))
        chosen = np.isin(np.arange(integers.size), order[:batch])
        trial = solve(integers.fix(np.where(chosen, nearest, fixed)), current)
        if not trial.solved and batch == 1:
            nearest = np.clip(nearest + np.where(values > nearest, 1, -1), integers.lower, integers.upper)
            trial = solve(integers.fix(np.where(chosen, nearest, fixed)), current)
            if not trial.solved:
                return None
        if trial.solved:
            fixed, current, batch = np.where(chosen, nearest, fixed), trial, 2 * batch
        else:
            batch //= 2
    return current


def _try_neighbours(solve: Solve, integers: "Integers", best: Solution) -> Solution:
    """A local search: move one entry by one step at a time, in the order of their multipliers."""
    tried = np.zeros(integers.size, dtype=bool)
    for _ in range(_NEIGHBOUR_BUDGET):
        values, duals = integers.values(best), integers.duals(best)
        moved = np.clip(values + np.sign(duals), integers.lower, integers.upper)
        promise = np.where(tried | (moved == values), 0.0, np.abs(duals))
        if promise.max() <= 1e-8 * best.scale:
            break
        chosen = np.arange(integers.size) == np.argmax(promise)
        trial = solve(integers.fix(np.where(chosen, moved, values)), best)
        if improves(trial, best):
            best = trial
        else:
            tried |= chosen
    return best


class Integers:
    """All integer entries as one vector."""

    def __init__(self, steps: list[IntegerEntries], bounds: Bounds) -> None:
        self._steps, self._bounds = steps, bounds
        self.lower = np.ceil(np.concatenate([bounds[each.variable][0][each.rows] for each in steps]) - 1e-9)
        self.upper = np.floor(np.concatenate([bounds[each.variable][1][each.rows] for each in steps]) + 1e-9)
        self.size = len(self.lower)

    def values(self, solution: Solution) -> Floats:
        return np.concatenate([solution.values[each.variable][each.rows] for each in self._steps])

    def duals(self, solution: Solution) -> Floats:
        return np.concatenate([solution.duals[each.variable][each.rows] for each in self._steps])

    def nearest(self, solution: Solution, offset: float = 0.0) -> Floats:
        return np.clip(np.round(self.values(solution) + offset), self.lower, self.upper) + 0.0

    def fix(self, values: Floats) -> Bounds:
        """NaN leaves a variable free."""
        free = np.isnan(values)
        return self.bounds(np.where(free, self.lower, values), np.where(free, self.upper, values))

    def bounds(self, lower: Floats, upper: Floats) -> Bounds:
        bounds: Bounds = {}
        first = 0
        for each in self._steps:
            span = slice(first, first := first + len(each.rows))
            low, high = bounds[each.variable] = (
                self._bounds[each.variable][0].copy(),
                self._bounds[each.variable][1].copy(),
            )
            low[each.rows], high[each.rows] = lower[span], upper[span]
        return bounds

    def split(self, solution: Solution) -> list[Bounds]:
        """Branch on the most fractional entry, the nearer side first."""
        lower, upper = (
            np.concatenate([solution.overrides[each.variable][side][each.rows] for each in self._steps])
            for side in (0, 1)
        )
        if (lower == upper).all():
            return []
        values = np.clip(self.values(solution), lower, upper)
        distance = np.abs(values - np.round(values))
        if distance.max() < _WHOLE:
            return [self.fix(self.nearest(solution))]
        worst = np.arange(self.size) == np.argmax(distance)
        down = self.bounds(lower, np.where(worst, np.floor(values), upper))
        up = self.bounds(np.where(worst, np.ceil(values), lower), upper)
        return [down, up] if values[worst][0] % 1 < 0.5 else [up, down]
