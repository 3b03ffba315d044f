"""The choices of a linear or quadratic problem, by a solver that takes integers and proves a bound."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_multiobj.methods.discrete.choices import Choices, improves
from pp_multiobj.methods.discrete.diving import dive
from pp_multiobj.methods.discrete.rounding import round_off, with_rounding_cost
from pp_multiobj.optim.blocks import Bounds
from pp_multiobj.optim.choice import Heuristic, IntegerEntries
from pp_multiobj.optim.deadline import deadline, past_deadline, raise_if_out_of_time, until_deadline
from pp_multiobj.optim.disjunctions import Exclusive
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status

_WHOLE = 1e-6
_FIRST_GAP, _FIRST_NODES = 2e-3, 50


def suits(program: Program) -> bool:
    choices = program.problem.choices
    return program.takes_integers and all(isinstance(each, IntegerEntries | Exclusive) for each in choices)


class WholeSolve:
    """One search. `Exclusive` choices mostly hold by themselves, so they become integers only if a dive falls short.

    Args:
        choices: Gives those of one heuristic, for solves that keep some bounds.
        earlier: The bounds that fixed the choices of the last answer, if any.
    """

    def __init__(
        self, program: Program, choices: Callable[[Heuristic, Bounds], Choices], relaxed: Solution, earlier: Bounds
    ) -> None:
        self._program, self._choices, self._relaxed = program.with_hints(whole=True), choices, relaxed
        self._rounded = choices(Heuristic.ROUND, relaxed.overrides)
        variables = [each.variable for each in program.problem.choices if isinstance(each, IntegerEntries)]
        numbers = {each: earlier[each][0] if each in earlier else each.start for each in variables}
        self._start = replace(relaxed, values=relaxed.values | numbers)
        self.iterations = 0

    def run(self, *, may_be_rough: bool) -> Solution:
        """`may_be_rough` lets a first answer stand outside the gap, for a caller that will come back with it."""
        fixed, gap = replace(self._relaxed, bound=self._relaxed.objective), self._program.solver.hints.gap
        if self._rounded.count:
            fixed = self._fix(self._search(may_be_rough))
        if not fixed.solved:
            return fixed
        with past_deadline(deadline().stopped_early):
            dived = dive(self._choices(Heuristic.DIVE, fixed.overrides), fixed)
        if dived is fixed or (dived.solved and dived.gap <= gap):
            return dived
        with until_deadline(lambda: dived.solved):
            raise_if_out_of_time()
            return self._with_exclusions(fixed, dived)
        return dived

    def _search(self, may_be_rough: bool) -> Solution:
        if not self._program.problem.commits or not self._rounded.violation(self._start).any():
            return self._solve(self._program, self._start)
        if not (first := self._near_relaxation()).solved:
            return self._solve(self._program, self._start)
        if not (may_be_rough or first.gap <= self._program.solver.hints.gap):
            with until_deadline():
                whole = self._solve(self._program, first)
                return whole if whole.solved else first
        return first

    def _near_relaxation(self) -> Solution:
        """Search only the entries that the relaxation leaves fractional, as Berthold's RENS does.

        On a large grid, HiGHS would separate cuts for minutes before it looks for a good answer.
        """
        position, hints = self._rounded.position(self._relaxed), self._program.solver.hints
        span = self._rounded.clip(np.floor(position + _WHOLE)), self._rounded.clip(np.ceil(position - _WHOLE))
        brief = self._program.with_hints(gap=max(hints.gap, _FIRST_GAP), most_nodes=_FIRST_NODES)
        found = self._solve(brief, self._relaxed, self._rounded.bounds_within(span))
        return replace(found, bound=self._relaxed.objective)

    def _solve(self, program: Program, start: Solution, narrowed: Bounds | None = None) -> Solution:
        relaxed = self._relaxed
        bounds = relaxed.overrides | (narrowed or {})
        whole = program.solve(relaxed.scale, start=start, bounds=bounds, values=relaxed.parameters)
        self.iterations += whole.iterations
        return replace(whole, bound=max(whole.bound, relaxed.objective))

    def _fix(self, whole: Solution) -> Solution:
        """Return the solution with the integers fixed at those of `whole`, which has the prices."""
        if whole.status is Status.INFEASIBLE:
            return self._rounded.infeasible(whole)
        if whole.solved:
            with past_deadline():
                fixed = self._rounded.solve_at(self._rounded.nearest(whole), whole)
            if fixed.solved:
                return replace(with_rounding_cost(fixed, self._relaxed), bound=whole.bound)
        return round_off(self._rounded, self._relaxed)

    def _with_exclusions(self, fixed: Solution, dived: Solution) -> Solution:
        """Search again with an integer for each exclusion. `fixed` ignores them, and `dived` has tried to mend that."""
        own, support = self._program, Problem()
        for each in own.problem.choices:
            if isinstance(each, Exclusive):
                each.add_integers(support, (dived if dived.solved else fixed).values)
        program = Program(own.problem.including(support), own.objective, own.solver)
        whole = self._solve(program, dived if dived.solved else self._start)
        if not whole.solved:
            return dived
        bound = np.fmax(whole.bound, fixed.bound)
        found = self._fix(whole) if self._rounded.count else fixed
        if found.solved and (directions := self._choices(Heuristic.DIVE, found.overrides)).violation(found).any():
            with past_deadline():
                held = directions.solve_at(directions.nearest(whole), whole)
            found = replace(held, rounding_cost=found.rounding_cost)
        if not improves(found, dived if dived.solved else None):
            return replace(dived, bound=bound)
        return replace(found, bound=bound, exclusion_cost=max(found.objective - fixed.objective, 0.0))
