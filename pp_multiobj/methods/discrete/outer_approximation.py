"""`OnOff` choices in a nonlinear problem: choose on its linearisation, and feed back what the problem itself lacks.

It is a heuristic. Its cuts hold only as far as the problem is convex, and only the relaxation bounds its answer.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Flags, Floats, pick, stack
from pp_multiobj.methods.discrete.choices import Choices, branch_and_bound, improves
from pp_multiobj.methods.discrete.linearised import Linearised
from pp_multiobj.methods.discrete.rounding import round_off, with_rounding_cost
from pp_multiobj.optim.backends.selection import solve_with_integers
from pp_multiobj.optim.blocks import Bounds
from pp_multiobj.optim.choice import OnOff
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution

logger = logging.getLogger(__name__)

_ROUNDS, _ROUNDS_OF_FEW = 3, 6
_FREE_REPAIRS, _MOST_REPAIRS = 2, 15
"""After the first, what is lacking is switched on whatever the cuts say, so that the repair ends."""
_FEW, _LEAST_GAP, _SETTLED = 200, 1e-3, 1e-3
"""With more entries, a gap below the linearisation's own error is not worth its time, nor is every entry's choice."""
_PULL = 300.0
"""The price of leaving the chosen numbers, as a multiple of the objective's slope."""
_WHOLE = 1e-5
_SEARCH_UP_TO, _SMALL_PROBLEM, _BUDGET = 40, 5000, 300
"""Branch and bound follows for so many entries, in a problem of so many rows, and takes at most so many solves."""


def commit(choices: Choices, program: Program, relaxed: Solution) -> Solution:
    """Return a solution with the `choices` fixed, which are the program's `OnOff`s."""
    search = _OuterApproximation(choices, program, relaxed)
    with until_deadline(lambda: search.best):
        search.run()
    best = search.best
    if choices.count <= _SEARCH_UP_TO and sum(map(len, relaxed.values.values())) <= _SMALL_PROBLEM:
        best = branch_and_bound(choices, relaxed, best, _BUDGET, fixes_all=True)
    return with_rounding_cost(best, relaxed) if best else round_off(choices, relaxed)


class _Proposal(NamedTuple):
    """An optimum of the linearisation, with its whole numbers in `chosen`."""

    x: Floats
    chosen: Floats
    objective: float
    keeps_cuts: bool


class _OuterApproximation:
    """Rounds of a choice and its repair. Each solve of the problem itself adds cuts to the linearisation."""

    def __init__(self, choices: Choices, program: Program, relaxed: Solution) -> None:
        self._choices, self._program, self._relaxed = choices, program, relaxed
        self._hints = program.solver.hints
        if choices.count > _FEW:
            self._hints = replace(self._hints, gap=max(self._hints.gap, _LEAST_GAP))
        own = [each for each in program.problem.choices if isinstance(each, OnOff)]
        self._entries = program.entries_of(own)
        self._numbers = program.numbers_at(relaxed)
        self._numbers.integers, self._numbers.states = self._entries, program.states(is_held=False)
        self._linearised = Linearised(program.evaluators, self._numbers, program.states(is_held=True))
        support = Problem()
        self._pull = support.parameter("pull", np.zeros(choices.count))
        pulled = ca.dot(self._pull.expr, stack([pick(each.variable.expr, each.rows) for each in own]))
        self._elastic = Program(program.problem.including(support), program.objective + pulled, program.solver)
        self._in_doubt = (choices.violation(relaxed) > _SETTLED) | (choices.count <= _FEW)
        """The entries that a round chooses anew, with their groups. The others stay as in the relaxation."""
        self._keeps_logic = False
        self._seen: set[bytes] = set()
        self._move_to(relaxed)
        self.best: Solution | None = None

    def run(self) -> None:
        """Choose and repair, until the linearisation promises nothing better."""
        choices = self._choices
        for _ in range(_ROUNDS_OF_FEW if choices.count <= _FEW else _ROUNDS):
            proposed = self._choose(self._unless_open(self._in_doubt, choices.nearest(self._relaxed)))
            if not (proposed and proposed.keeps_cuts) and not self._in_doubt.all():
                self._in_doubt[:] = True
                proposed = self._choose(np.full(choices.count, np.nan))
            if not proposed or self._is_as_good(proposed) or (self.best and proposed.chosen.tobytes() in self._seen):
                return
            if (found := self._repair(proposed)) and improves(found, self.best):
                self.best = found
                logger.info("A commitment is feasible, with an objective of %g", found.objective)
            if self._is_as_good(proposed) or not self._point.solved:
                return

    def _is_as_good(self, proposed: _Proposal) -> bool:
        best = self.best
        return best is not None and best.objective - proposed.objective <= self._hints.gap * abs(best.objective)

    def _repair(self, proposed: _Proposal) -> Solution | None:
        """Return a solution near a proposal. Only the groups that lack something are chosen anew, which is quick."""
        choices = self._choices
        is_open, forced = np.zeros(choices.count, dtype=bool), np.full(choices.count, np.nan)
        for number in range(_MOST_REPAIRS):
            chosen = proposed.chosen
            is_new = chosen.tobytes() not in self._seen
            self._seen.add(chosen.tobytes())
            self._move_to(self._nearest(proposed))
            if not self._point.solved:
                return None
            lacking = choices.position(self._point) - chosen
            is_open |= (is_lacking := np.abs(lacking) > _WHOLE)
            self._in_doubt |= is_lacking
            logger.info("%d entries of the commitment have to change", is_lacking.sum())
            if not (is_lacking.any() and is_new):
                if (fixed := choices.solve_at(chosen, self._point)).solved:
                    return fixed
                if self._keeps_logic and not is_lacking.any():
                    return None
                self._keeps_logic = True
            if number >= _FREE_REPAIRS or not is_new:
                _force(forced, lacking)
            if not (following := self._choose_near(chosen, is_open, forced)):
                self._keeps_logic = True
                return None
            proposed = following
        return None

    def _choose_near(self, chosen: Floats, is_open: Flags, forced: Floats) -> _Proposal | None:
        near = np.where(np.isnan(forced), self._unless_open(is_open, chosen), forced)
        return self._choose(near) or self._choose(forced)

    def _unless_open(self, is_open: Flags, numbers: Floats) -> Floats:
        """Return the numbers, with NaN in each group that has an open entry."""
        groups = self._linearised.logic.groups
        return np.where(np.isin(groups, groups[is_open]), np.nan, numbers)

    def _move_to(self, point: Solution) -> None:
        """Linearise around this solution from now on, and keep its cuts."""
        self._point = point
        if point.solved:
            solved = self._program.numbers_at(point)
            self._linearised.add_cuts(solved)
            self._around = self._linearised.around(solved.x)

    def _choose(self, fixed: Floats) -> _Proposal | None:
        """Return the optimum of the linearisation, in which the entries that are not NaN have these numbers."""
        (evaluators, given), entries, size = self._around, self._entries, len(self._numbers.x)
        numbers = replace(given, x=given.x.copy(), x_lower=given.x_lower.copy(), x_upper=given.x_upper.copy())
        at = np.flatnonzero(~np.isnan(fixed))
        numbers.x_lower[entries[at]] = numbers.x_upper[entries[at]] = fixed[at]
        if self.best:
            numbers.x[entries] = self._choices.nearest(self.best)
        found = solve_with_integers(evaluators, numbers, self._hints)
        if not found.solved:
            return None
        objective = evaluators.objective(found.x, numbers.p) / numbers.p[-1]
        keeps_cuts = self._linearised.keeps_cuts(found.x)
        return _Proposal(found.x[:size], found.x[entries].round() + 0.0, objective, keeps_cuts)

    def _nearest(self, proposed: _Proposal) -> Solution:
        """Return the optimum that leaves the chosen numbers as little as it can. Unlike one with them, it exists.

        The logic links all steps and fills the solver's factors. So it is left out, for as long as that leads on.
        """
        relaxed, start = self._relaxed, self._point
        pull = {self._pull: (1 - 2 * proposed.chosen) * _PULL * relaxed.scale}
        solve = partial(self._elastic.solve, relaxed.scale, start=start, warm=False, values=relaxed.parameters | pull)
        found = None if self._keeps_logic else solve(bounds=self._without_logic(proposed.x), persist=False)
        if not (found and found.solved):
            found = solve(bounds=relaxed.overrides)
        return replace(found, parameters=relaxed.parameters, overrides=relaxed.overrides)

    def _without_logic(self, proposed: Floats) -> Bounds:
        given, logic, by_block = self._numbers, self._linearised.logic, self._program.by_block
        held = proposed.clip(given.x_lower, given.x_upper).round(6)
        lower = by_block(np.where(logic.variables, held, given.x_lower), np.where(logic.rows, -np.inf, given.g_lower))
        upper = by_block(np.where(logic.variables, held, given.x_upper), np.where(logic.rows, np.inf, given.g_upper))
        return {block: (lower[block], upper[block]) for block in self._program.problem.bounds()}


def _force(forced: Floats, lacking: Floats) -> None:
    """Switch on what is lacking, or else switch off what is too much."""
    for changes, value in ((lacking, 1.0), (-lacking, 0.0)):
        if (is_new := np.isnan(forced) & (changes > _WHOLE)).any():
            forced[is_new] = value
            return
