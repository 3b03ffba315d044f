"""The trade-off between several quantities, by epsilon constraints or by weights."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from math import comb
from typing import Literal, TypeAlias, cast

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from pp_multiobj.arrays import Flags, Floats, Ints, stack, total
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.multiobjective.lexicographic import AS_GOOD
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.methods.sweep import SweepCase, sweep
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Block, Bounds
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status

Scalarisation: TypeAlias = Literal["epsilon", "weights"]

_SECONDARY_WEIGHTS = (1e-6, 1e-3)
"""Weights on the other quantities at an end of the front. They choose among the leader's degenerate optima."""
_FALLBACK_WEIGHTS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""Weights on the other quantities that lead away from an end at which the solver fails."""
_AUGMENTATION = 1e-4
"""A little weight on every quantity, as in the augmented epsilon-constraint method, against weakly dominated points."""
_LONGEST = 1e3
"""The longest range of a term, in units of its scale, that the tolerances here are made for."""
SAME = 1e-4
"""Points closer than this share of the front's extent are one."""


@dataclass
class Trial:
    """One scalarised solve, which may become a point of the front."""

    preference: Floats
    """Weights, or the point that the caps start from; both relative to the front's extent."""
    solution: Solution
    values: Floats
    weights: Floats
    """The weighted sum of the quantities, in their own units, that the solution's multipliers belong to."""


@dataclass
class ParetoSearch:
    """The search for a Pareto front. It finds the ends first, and their payoff table scales everything else."""

    quantities: list[Quantity]
    points: int
    method: Scalarisation
    solver: Solver
    executor: Executor | None = None
    advance: Callable[[], object] = lambda: None
    timeout: float | None = None
    trials: list[Trial] = field(default_factory=list)

    def run(self, problem: Problem, start: Solution | None) -> list[Solution]:
        """Return every solution, failed ones too, in the order of `trials`."""
        self.trials = []
        self._build(problem)
        missed: list[Trial] = []
        with until_deadline(lambda: self.trials):
            for leader in range(len(self.quantities)):
                # Until something is known to be feasible, a failure is for the caller to diagnose.
                missed += self._find_end(leader, self.trials[0].solution if self.trials else start)
                if not self.trials[0].solution.solved or self.trials[-1].solution.status is Status.UNBOUNDED:
                    return [trial.solution for trial in self.trials]
        payoff = np.array([trial.values for trial in self.trials if trial.solution.solved])
        self._ideal, extent = payoff.min(axis=0), np.ptp(payoff, axis=0)
        floor = 1e-6 * self._scales + 1e-9 * np.abs(self._ideal)
        self._varies = extent > floor
        self._extent = np.where(self._varies, extent, self._scales)
        if self._varies.any():
            with until_deadline():
                self._fill()
        self.trials += missed
        return [trial.solution for trial in self.trials]

    def front(self) -> list[int]:
        """Return the positions in `trials` of the distinct, non-dominated points, by rising first quantity."""
        solved = np.array([position for position, trial in enumerate(self.trials) if trial.solution.solved])
        kept = solved[non_dominated(self._relative(solved), SAME, 1 / self._overlength())]
        return sorted(kept.tolist(), key=lambda position: tuple(self.trials[position].values))

    def knee(self) -> int:
        """Return the point of `front` that bulges most, to the good side if any does. See `knee_of`."""
        return knee_of(self._relative(np.array(self.front())))

    def _overlength(self) -> Floats:
        """Return the factor by which each term's range exceeds `_LONGEST` scales, as with prohibitive prices."""
        return np.maximum(self._extent / self._scales / _LONGEST, 1.0)

    def _relative(self, positions: Ints) -> Floats:
        return (np.array([self.trials[position].values for position in positions]) - self._ideal) / self._extent

    def _build(self, problem: Problem) -> None:
        """Compile the weighted sum, and for "epsilon" the Pascoletti-Serafini problem.

        minimise slide + weights' q   subject to   q_i - slide * extent_i <= cap_i for each scaled quantity q_i
        """
        size = len(self.quantities)
        self._scales = np.array([quantity.scale for quantity in self.quantities])
        problem = problem.including(*(part for quantity in self.quantities for part in quantity.support))
        scaled = stack([quantity.expr / quantity.scale for quantity in self.quantities])
        self._weights = problem.parameter("weights", np.ones(size))
        objective = total(self._weights.expr * scaled)
        self._weighted = Program(problem, objective, self.solver)
        self._caps: list[Block] = []
        if problem.commits:
            within = problem.copy()
            self._no_worse = [within.constrain("no worse", scaled[row]) for row in range(size)]
            self._dominating = Program(within, objective, self.solver)
        if self.method == "epsilon":
            # The caps slide together along the diagonal. That spaces the points evenly, and none is infeasible.
            self._slide = problem.variable("slide", 0.0)
            self._lengths = problem.parameter("extent", np.ones(size + 1))
            self._cap_units = problem.parameter("cap unit", np.ones(size))
            slid = (scaled - self._slide.expr * self._lengths.expr[:size]) / self._cap_units.expr
            self._caps = [problem.constrain("cap", slid[row]) for row in range(size)]
            self._capped = Program(problem, objective + self._slide.expr * self._lengths.expr[size], self.solver)

    def _find_end(self, leader: int, start: Solution | None) -> list[Trial]:
        """Record the optimum of one quantity or, failing that, a point near it. Return the failure if there is one."""
        preference, failed = np.eye(len(self.quantities))[leader], []
        steepness = np.array([quantity.steepness for quantity in self.quantities])
        for secondary in (*_SECONDARY_WEIGHTS, *_FALLBACK_WEIGHTS):
            weights = np.where(preference, 1.0, secondary / steepness)
            # A small scale makes the solver go on until the secondary weights have had their effect.
            found = minimise(self._weighted, secondary**0.5, start=start, warm=False, values={self._weights: weights})
            if found.status in (Status.SOLVED, Status.UNBOUNDED) or start is None:
                break
            failed.append(Trial(preference, found, np.full(len(weights), np.nan), weights))
        if found.solved and (steepness[preference == 0] > 1).any():
            # So small a weight on prohibitive prices leaves the ordinary ones no say. They get it if it costs nothing.
            full, leading = np.where(preference, 1.0, secondary), self.quantities[leader]
            other = minimise(self._weighted, secondary**0.5, start=found, warm=False, values={self._weights: full})
            if other.solved and leading.value(other) <= leading.value(found) + 10 * secondary * leading.scale:
                found, weights = other, full
        found = self._undominated(found, np.ones(len(weights)))
        self._record(preference if self.method == "weights" else 1 - preference, found, weights)
        return failed[:1] if found.solved and secondary in _FALLBACK_WEIGHTS else []

    def _undominated(self, solution: Solution, weights: Floats) -> Solution:
        """Solve again with another commitment, if one is better in some quantity and worse in none.

        The slight weights that otherwise see to this are lost in the gap of the search.
        """
        problem = self._weighted.problem
        if not (solution.solved and problem.commits):
            return solution
        # The support of a quantity with a slight weight may be slack, so the exact values count.
        values = np.array([quantity.value(solution) for quantity in self.quantities]) / self._scales
        caps: Bounds = {
            cap: (cap.lower, np.array([value + AS_GOOD])) for cap, value in zip(self._no_worse, values, strict=True)
        }
        with until_deadline():
            other = minimise(
                self._dominating, 1.0, start=solution, warm=False, bounds=caps, values={self._weights: weights}
            )
            is_better = other.solved and other.objective < weights @ values - SAME
            if is_better and (problem.commitment(other.values) != problem.commitment(solution.values)).any():
                program = cast(Program, solution.program)
                held = Program(program.problem.holding(other.values), program.objective, self.solver)
                own = {cap: each for cap, each in solution.overrides.items() if cap in self._caps}
                found = minimise(held, solution.scale, start=other, warm=False, bounds=own, values=solution.parameters)
                if found.solved:
                    return replace(found, bound=solution.bound, rounding_cost=solution.rounding_cost)
        return solution

    def _record(self, preference: Floats, solution: Solution, weights: Floats) -> None:
        values = [quantity.value(solution) if solution.solved else np.nan for quantity in self.quantities]
        self.trials.append(Trial(preference, solution, np.array(values), weights / self._scales))
        self.advance()

    def _fill(self) -> None:
        """Solve an even lattice of points between the ends, and then bisect the widest gaps."""
        size = len(self.quantities)
        ends = np.array([trial.preference for trial in self.trials])
        if self.method == "epsilon" and all(trial.solution.solved for trial in self.trials):
            ends = self._relative(np.arange(size))
        # Even weights do not give even points, so half of them are kept for closing gaps.
        first = self.points if self.method == "epsilon" else max(self.points // 2, min(self.points, size + 1))
        self._solve(inner_lattice(size, first) @ ends)
        closed: set[tuple[int, int]] = set()
        while len(self.trials) < 2 * self.points and (missing := self.points - len(front := self.front())) > 0:
            widths = {gap: width for gap, width in self._gaps(front) if gap not in closed}
            # The halves of the widest gap come before any gap that is narrower than they are.
            gaps = [gap for gap in widths if widths[gap] > 0.6 * max(widths.values())][: -(-missing // 3)]
            if not gaps:
                break
            closed.update(gaps)
            self._solve(np.array([self._between(*gap) for gap in gaps]))

    def _gaps(self, front: list[int]) -> Iterator[tuple[tuple[int, int], float]]:
        """Yield pairs of neighbours with their distance, the most distant first."""
        tree = minimum_spanning_tree(squareform(pdist(self._relative(np.array(front))))).tocoo()
        for edge in np.argsort(-tree.data):
            yield (front[tree.row[edge]], front[tree.col[edge]]), tree.data[edge]

    def _between(self, first: int, second: int) -> Floats:
        """Return the preference that aims between two points of the front."""
        points = self._relative(np.array([first, second]))
        if self.method == "epsilon":
            return points.mean(axis=0)
        # At the mix of their weights that rates the two alike, any better point lies between them.
        weights = np.array([self.trials[each].weights * self._extent * self._varies for each in (first, second)])
        weights /= weights.sum(axis=1, keepdims=True)
        leads = np.abs(weights @ (points[0] - points[1])) + 1e-12
        return leads[::-1] @ weights / leads.sum()

    def _solve(self, preferences: Floats) -> None:
        known = [trial for trial in self.trials if trial.solution.solved]
        if not len(preferences):
            return
        start = min(known, key=lambda trial: np.abs(trial.preference - preferences[0]).sum()).solution
        slopes = self._scales / self._extent
        slopes, size = slopes / slopes.max(), slopes.max()
        if self.method == "weights":
            weights = np.maximum(preferences, _AUGMENTATION) * slopes
            cases = [
                SweepCase(at, float(each.sum()), {self._weights: each})
                for at, each in zip(preferences, weights, strict=True)
            ]
        else:
            values = {self._weights: _AUGMENTATION * slopes, self._lengths: np.append(1 / slopes, 1.0)}
            values[self._cap_units] = units = self._overlength()
            caps = (self._ideal + preferences * self._extent) / self._scales / units
            unbounded = np.array([-np.inf])
            bounds = [{cap: (unbounded, each[[row]]) for row, cap in enumerate(self._caps)} for each in caps]
            cases = [
                SweepCase(at, min(1.0, 10 / size), values, each) for at, each in zip(preferences, bounds, strict=True)
            ]
        program = self._weighted if self.method == "weights" else self._capped
        solutions = sweep(program, cases, start, self.executor, self.timeout)
        for preference, found in zip(preferences, solutions, strict=True):
            solution = self._undominated(found, slopes)
            cap_duals = [solution.duals[cap][0] for cap in self._caps] / units if self.method == "epsilon" else 0.0
            self._record(preference, solution, solution.parameters[self._weights] + cap_duals)


def knee_of(points: Floats) -> int:
    """Return the row with the least sum, if that is no end of the front. The ends are the rows that lead a column.

    Otherwise the front is concave or straight. Then it is the row farthest from the ends' chord or plane, and of
    equally far ones the nearest to the ends' middle.
    """
    ends, sums = np.unique(points.argmin(axis=0)), points.sum(axis=1)
    inner = np.setdiff1d(np.arange(len(points)), ends)
    if not len(inner) or sums[inner].min() < sums[ends].min() - SAME:
        return int(np.argmin(sums.round(9)))
    centred = points - points[ends].mean(axis=0)
    off_plane = centred[inner] - centred[inner] @ np.linalg.pinv(centred[ends], rcond=1e-9) @ centred[ends]
    distance = np.linalg.norm(off_plane, axis=1)
    farthest = inner[distance >= distance.max() - SAME]
    return int(farthest[np.linalg.norm(centred[farthest], axis=1).argmin()])


def non_dominated(points: Floats, tolerance: float, noise: Floats | float = 1.0) -> Ints:
    """Return the rows that no other row beats. Of rows within `tolerance` of each other, the first stays.

    A lead of less than a thousandth of `tolerance`, times the column's `noise`, is none.
    """
    gain = points[:, None, :] - points[None, :, :]  # how much better the column's point is than the row's
    alike: Flags = np.abs(gain).max(axis=2) <= tolerance
    beaten: Flags = np.asarray(((gain >= -1e-3 * tolerance * noise).all(axis=2) & ~alike).any(axis=1))
    repeated = (np.tril(alike, -1) & ~beaten[None, :]).any(axis=1)
    return np.flatnonzero(~beaten & ~repeated)


def inner_lattice(size: int, points: int) -> Floats:
    """Return evenly spaced shares that add up to one: at most `points` with the corners, which are left out."""
    steps = 1
    while comb(steps + size, size - 1) <= points:
        steps += 1
    counts = [np.bincount(choice, minlength=size) for choice in combinations_with_replacement(range(size), steps)]
    shares = np.array(counts) / steps
    return shares[shares.max(axis=1) < 1]
