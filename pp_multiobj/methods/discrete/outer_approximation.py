"""`OnOff` choices in a nonlinear problem: choose on its linearisation, and feed back what the problem itself lacks.

It is a heuristic. Its cuts hold only as far as the problem is convex, and only the relaxation bounds its answer.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Floats, pick, stack
from pp_multiobj.methods.discrete.choices import Choices, branch_and_bound, improves
from pp_multiobj.methods.discrete.rounding import round_off, with_rounding_cost
from pp_multiobj.optim.backends.highs_solver import HighsBackend
from pp_multiobj.optim.backends.linearised import Linearised
from pp_multiobj.optim.blocks import Parameter
from pp_multiobj.optim.choice import OnOff
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution

logger = logging.getLogger(__name__)

_FREE_ROUNDS, _MOST_ROUNDS = 6, 20
"""After the first, what a step lacks is switched on for good, so that the search ends."""
_PULL = 300.0
"""The price of leaving the chosen numbers, as a multiple of the objective's slope."""
_WHOLE = 1e-5
_SEARCH_UP_TO, _SMALL_PROBLEM, _BUDGET = 40, 5000, 300
"""Branch and bound follows for so many entries, in a problem of so many rows, and takes at most so many solves."""


def commit(choices: Choices, program: Program, relaxed: Solution) -> Solution:
    """Return a solution with the `choices` fixed, which are the program's `OnOff`s."""
    search = _Search(choices, program, relaxed)
    with until_deadline(lambda: search.best):
        search.run()
    best = search.best
    if choices.count <= _SEARCH_UP_TO and sum(map(len, relaxed.values.values())) <= _SMALL_PROBLEM:
        best = branch_and_bound(choices, relaxed, best, _BUDGET, fixes_all=True)
    return with_rounding_cost(best, relaxed) if best else round_off(choices, relaxed)


class _Search:
    def __init__(self, choices: Choices, program: Program, relaxed: Solution) -> None:
        self._choices, self._program, self._relaxed = choices, program, relaxed
        own = [each for each in program.problem.choices if isinstance(each, OnOff)]
        self._entries = program.entries_of(own)
        self._numbers = program.numbers_at(relaxed)
        self._numbers.integers, self._numbers.states = self._entries, program.states(is_held=False)
        self._linearised = Linearised(program.evaluators, self._numbers, program.states(is_held=True))
        support = Problem()
        self._pull = support.parameter("pull", np.zeros(choices.count))
        pulled = ca.dot(self._pull.expr, stack([pick(each.variable.expr, each.rows) for each in own]))
        self._elastic = Program(program.problem.including(support), program.objective + pulled, program.solver)
        self.best: Solution | None = None

    def run(self) -> None:
        choices, point, seen, chosen = self._choices, self._relaxed, set(), None
        for number in range(_MOST_ROUNDS):
            if not (proposed := self._choose(point, chosen)):
                return
            chosen, expected = proposed
            is_new = chosen.tobytes() not in seen
            if self.best and (not is_new or number >= _FREE_ROUNDS or self._is_as_good(expected)):
                return
            seen.add(chosen.tobytes())
            if not (point := self._nearest(chosen, point)).solved:
                return
            lacking = choices.position(point) - chosen
            logger.info("Commitment %d: %d entries have to change", number + 1, (np.abs(lacking) > _WHOLE).sum())
            if np.abs(lacking).max() <= _WHOLE or not is_new:
                fixed = choices.solve_at(chosen, point)
                self.best = fixed if improves(fixed, self.best) else self.best
            if not self.best and (not is_new or number + 1 >= _FREE_ROUNDS) and not self._force(lacking):
                return

    def _is_as_good(self, expected: float) -> bool:
        assert self.best
        return self.best.objective - expected <= self._program.solver.hints.gap * abs(self.best.objective)

    def _choose(self, point: Solution, start: Floats | None) -> tuple[Floats, float] | None:
        """Return the best numbers around a solution, and the objective that they promise."""
        solved = self._program.numbers_at(point)
        self._linearised.add_cuts(solved)
        evaluators, numbers = self._linearised.around(solved.x)
        if start is not None:
            numbers.x[self._entries] = start
        found = HighsBackend(evaluators).solve(numbers, self._program.solver.hints, {})
        if not found.solved:
            return None
        return found.x[self._entries].round() + 0.0, evaluators.objective(found.x, numbers.p) / numbers.p[-1]

    def _nearest(self, chosen: Floats, start: Solution) -> Solution:
        """Return the optimum that leaves the chosen numbers as little as it can. Unlike one with them, it exists."""
        relaxed = self._relaxed
        values: Mapping[Parameter, ArrayLike] = relaxed.parameters | {
            self._pull: (1 - 2 * chosen) * _PULL * relaxed.scale
        }
        found = self._elastic.solve(relaxed.scale, start=start, warm=False, bounds=relaxed.overrides, values=values)
        return replace(found, parameters=relaxed.parameters)

    def _force(self, lacking: Floats) -> bool:
        """Switch on for good what is lacking, or else switch off what is too much. Tell whether that is new."""
        given = self._numbers
        is_open = (given.x_lower < given.x_upper)[self._entries]
        for changes, bound, value in ((lacking, given.x_lower, 1.0), (-lacking, given.x_upper, 0.0)):
            if (forced := is_open & (changes > _WHOLE)).any():
                bound[self._entries[forced]] = value
                return True
        return False
