"""Tracing the border of the set of feasible pairs of two quantities."""

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import zip_longest
from typing import Any

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.sweep import SweepCase, sweep
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.deadline import deadline, until_deadline
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution

_SAME = 1e-4
"""Points this close, as a share of the set's extent, are one."""
_NO_EXTENT = 1e-6


class BorderSearch:
    """First finds the farthest points in eight directions. Then it halves the longest edges between those.

    An edge is halved by going as far as possible along the line through its middle and across it. That line may end
    short of the edge, so this also finds where the border is not convex.

    Attributes:
        failures: For each solve that gave no point, the two parts of its unit direction, and the solver's message.
    """

    def __init__(
        self,
        pair: Variable,
        points: int,
        solver: Solver,
        executor: Executor | None,
        timeout: float | None,
        step_done: Callable[[], Any],
    ) -> None:
        self._pair, self._points, self._solver = pair, points, solver
        self._executor, self._timeout, self._step_done = executor, timeout, step_done
        self.failures: list[tuple[float, float, str]] = []

    def run(self, problem: Problem, start: Solution | None) -> list[Solution]:
        """Return solutions round the border, anticlockwise, or else the one that failed."""
        problem, self._extent, self.failures = problem.copy(), np.ones(2), []
        self._direction, self._along = (problem.parameter(name, [1.0, 0.0]) for name in ("direction", "along"))
        self._line = problem.constrain("line", ca.dot(self._along.expr, self._pair.expr))
        self._program = Program(problem, -ca.dot(self._direction.expr, self._pair.expr), self._solver)
        self._start = minimise(self._program, 1.0, start=start)
        if not self._start.solved:
            return [self._start]
        axes = self._solve([self._case(each) for each in np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])])
        if deadline().stopped_early:
            return self._distinct([each for each in axes if each.solved] or [self._start])
        if failed := [each for each in axes if not each.solved]:
            return failed[:1]
        self._extent = np.maximum(np.ptp([each.values[self._pair] for each in axes], axis=0), _NO_EXTENT / _SAME)
        corners = self._solve([self._case(each) for each in np.array([[1.0, 1], [-1, 1], [-1, -1], [1, -1]])])
        border = [each for pair in zip_longest(axes, corners) for each in pair if each and each.solved]
        return self._refine(self._distinct(border))

    def _distinct(self, border: list[Solution]) -> list[Solution]:
        lengths = self._edges(border)[2]
        return [each for each, length in zip(border, lengths, strict=True) if length > _SAME] or border[:1]

    def _refine(self, border: list[Solution]) -> list[Solution]:
        is_open = [True] * len(border)
        while len(border) < self._points and not deadline().stopped_early:
            starts, edges, lengths = self._edges(border)
            lengths = np.where(is_open, lengths, 0.0)
            chosen = np.argsort(-lengths, kind="stable")[: self._points - len(border)]
            if not len(chosen := np.sort(chosen[lengths[chosen] > max(0.6 * lengths.max(), 10 * _SAME)])):
                break
            cases = [self._case(edges[at, ::-1] * [1, -1], starts[at] + edges[at] / 2) for at in chosen]
            for at, found in reversed(list(zip(chosen, self._solve(cases), strict=False))):
                if found.solved:
                    border.insert(at + 1, found)
                    is_open.insert(at + 1, True)
                else:
                    is_open[at] = False
        return border

    def _edges(self, border: list[Solution]) -> tuple[Floats, Floats, Floats]:
        """Return each point, the step to the next one and its length, as shares of the extent."""
        places = np.array([each.values[self._pair] for each in border]) / self._extent
        edges = np.roll(places, -1, axis=0) - places
        return places, edges, np.linalg.norm(edges, axis=1)

    def _case(self, direction: Floats, through: Floats | None = None) -> SweepCase:
        """Both are in shares of the extent. Without a point to go `through`, the search is not held to a line."""
        along, slope = direction[::-1] * [-1, 1], direction / self._extent
        size = np.linalg.norm(along / self._extent)
        values = {self._direction: slope / np.linalg.norm(slope), self._along: along / self._extent / size}
        if through is None:
            return SweepCase(direction, 1.0, values)
        place = np.array([along @ through / size])
        return SweepCase(direction, 1.0, values, {self._line: (place, place)})

    def _solve(self, cases: list[SweepCase]) -> list[Solution]:
        """Return a solution for each case, or for the first ones if the time runs out."""
        solutions: list[Solution] = []
        with until_deadline():
            for found in sweep(self._program, cases, self._start, self._executor, self._timeout):
                if not found.solved:
                    first, second = np.asarray(cases[len(solutions)].values[self._direction])
                    self.failures.append((first, second, found.message))
                solutions.append(found)
                self._step_done()
        return solutions
