"""A problem and its objective, compiled once and solved for any bounds, parameter values and start."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Expr, Floats, Ints, filled, pick, stack, times, total
from pp_multiobj.optim.backends.protocol import Numbers, SolverResult
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Block, Bounds, Parameter, Variable
from pp_multiobj.optim.choice import IntegerEntries
from pp_multiobj.optim.far_bounds import solve_near_first
from pp_multiobj.optim.functions import Functions, first_entries
from pp_multiobj.optim.implied_bounds import solve_with_implied_bounds
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.one_sided import OneSidedRows
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import join, stable_order
from pp_multiobj.optim.prohibitive import ProhibitiveSolve
from pp_multiobj.optim.solution import Solution, Status

# Solvers see the objective with about this slope, whatever its units.
_SLOPE = 30.0
_SLIGHT = 1e-5
"""The weight of a preference, as a share of that slope."""


class Program:
    """A problem and its objective, compiled for the solver backends."""

    @interruptible()
    def __init__(self, problem: Problem, objective: Expr, solver: Solver) -> None:
        self.problem = problem = problem.with_generated()
        self.objective, self.solver = objective, solver
        self._recompiled: list[Program] = []
        """The latest result of `with_generated`, in a list that the copies of `with_hints` share."""
        # With as many equations as variables, Ipopt would only solve the equations and give no multipliers.
        spare = Problem().variable("spare", 0.0, -1.0, 1.0)
        self._spare_bounds: Bounds = {spare: (spare.lower, spare.upper)}
        self._variables: list[Variable] = [*problem.variables, spare]
        # Single rows are mostly dense sums. Differentiated with the sparse rows, they would take a sweep per variable.
        sparse = [block for block in problem.constraints if block.size != 1]
        sums = [block for block in problem.constraints if block.size == 1]
        self._constraints = sparse + sums
        steepest, factor = ca.MX.sym("steepest_slope"), ca.MX.sym("objective_factor")
        parameters = stack([*(each.expr for each in problem.parameters), steepest, factor])
        f = total(objective)
        if priced := [each for each in problem.prohibitive if each.penalty]:
            f += steepest * total(stack([each.penalty * pick(each.variable.expr, each.rows) for each in priced]))
        f = times(factor, f)
        if problem.preferences:
            f += _SLIGHT * _SLOPE * total(stack([each.expr for each in problem.preferences]))
        functions = Functions(self._variables, parameters, f, [sparse, sums], problem.gathers, problem.elementwise)
        cached = solver.cache.backends_for(functions) if solver.cache else None
        self._backends, self._remembers = cached or solver.backends(functions), cached is not None
        self.functions, self.evaluators = self._backends.functions, self._backends.evaluators

    @property
    def takes_integers(self) -> bool:
        """Whether a solve with the hint `whole` makes the `IntegerEntries` whole, and proves a bound."""
        return (self.solver.takes_integers or self.problem.commits) and self.functions.is_quadratic_program

    @interruptible()
    def solve(
        self,
        scale: float = 1.0,
        *,
        start: Solution | None = None,
        warm: bool = True,
        bounds: Bounds | None = None,
        values: Mapping[Parameter, ArrayLike] | None = None,
        persist: bool = True,
    ) -> Solution:
        """Minimise the objective, whose typical slope is `scale`.

        `bounds` and `values` replace the problem's own. `start` gives the first point and, if `warm`, its multipliers.
        """
        numbers = self._numbers(scale, start, warm, bounds, values)
        if self.solver.team.any(numbers.bounds_cross):
            no_duals = np.zeros_like(numbers.x), np.zeros_like(numbers.g_lower)
            name, outcome, level = "none", SolverResult(Status.INFEASIBLE, "bounds cross", 0, numbers.x, *no_duals), 1.0
        elif len(numbers.integers):  # the stages of `_run` reason from multipliers, which prove nothing here
            (name, outcome), level = self._backends.solve(numbers, self.solver, persist=persist), 1.0
        else:
            name, outcome, level = self._run(numbers, persist, self._remembers and start is None and not bounds)
        return self._solution(name, outcome, numbers, scale * level, bounds)

    def _numbers(
        self,
        scale: float,
        start: Solution | None = None,
        warm: bool = True,
        bounds: Bounds | None = None,
        values: Mapping[Parameter, ArrayLike] | None = None,
    ) -> Numbers:
        """Return the arguments of `solve` as a backend takes them."""
        bounds, values, factor = bounds or {}, values or {}, _SLOPE / scale
        every_bound = self.problem.bounds() | self._spare_bounds | self._within_generated_limits(bounds)
        parameters = [filled(values.get(each, each.value), len(each.value)) for each in self.problem.parameters]
        known = start.values if start else {}
        numbers = Numbers(
            _join([known.get(block, block.start) for block in self._variables]),
            _join([*parameters, np.array([0.0, factor])]),
            *(_join([every_bound[block][side] for block in self._variables]) for side in (0, 1)),
            *(_join([every_bound[block][side] for block in self._constraints]) for side in (0, 1)),
        )
        numbers.is_guess = start is None
        if self.solver.hints.whole and self.takes_integers:
            whole = [each for each in self.problem.choices if isinstance(each, IntegerEntries)]
            numbers.integers = np.unique(self.entries_of(whole))
            implied = [IntegerEntries(each, np.arange(each.size)) for each in self.problem.implied_integers]
            numbers.implied_integers = self.entries_of(implied)
        if self.problem.commits and self.takes_integers:
            numbers.states = self.states(is_held=False)
        if any(each.penalty for each in self.problem.prohibitive):
            numbers.p[-2] = max(scale, np.abs(self.evaluators.gradient(numbers.x, numbers.p)).max() / factor)
        if start and warm:
            numbers.x_dual, numbers.g_dual = (
                _join([start.duals.get(block, np.zeros(block.size)) for block in blocks]) * _SLOPE / start.scale
                for blocks in (self._variables, self._constraints)
            )
        return numbers

    def numbers_at(self, solution: Solution) -> Numbers:
        """Return a solution, its multipliers and its bounds as a backend has them."""
        return self._numbers(solution.scale, solution, bounds=solution.overrides, values=solution.parameters)

    def entries_of(self, choices: Sequence[IntegerEntries]) -> Ints:
        """Return where their entries stand among all variables."""
        first = first_entries(self._variables)
        return join([first[each.variable] + each.rows for each in choices])

    def states(self, *, is_held: bool) -> Ints:
        """Return the entries of the problem's `State`s, above the rows of their equations."""
        first = first_entries(self._variables) | first_entries(self._constraints)
        chosen = [each for each in self.problem.states if each.is_held == is_held and each.equations in first]
        entries = [first[each.variable] + np.arange(each.variable.size) for each in chosen]
        rows = [first[each.equations] + np.arange(each.variable.size) for each in chosen]
        return np.array([join(entries), join(rows)])

    def _solution(
        self, name: str, outcome: SolverResult, numbers: Numbers, scale: float, bounds: Bounds | None
    ) -> Solution:
        """Return what the backend `name` has found, by block."""
        factor, ends = numbers.p[-1], np.cumsum([0, *(len(each.value) for each in self.problem.parameters)]).tolist()
        parameters = {each: numbers.p[a:b] for each, a, b in zip(self.problem.parameters, ends, ends[1:], strict=False)}
        x = self._powers_within_bounds(outcome.x, numbers) if outcome.status is Status.SOLVED else outcome.x
        f, g = self.evaluators.values(x, numbers.p)
        slope = np.abs(outcome.g_dual[numbers.g_lower == numbers.g_upper]).max(initial=0.0)
        (f,), (slope,), _ = self.solver.team.tally([f], [slope])
        return Solution(
            outcome.status,
            outcome.message,
            name,
            outcome.iterations,
            f / factor,
            scale,
            self.by_block(x, g),
            self.by_block(outcome.x_dual / factor, outcome.g_dual / factor),
            parameters,
            dict(bounds or {}),
            self,
            slope=float(slope) / factor,
            bound=outcome.bound / factor,
        )

    def _powers_within_bounds(self, x: Floats, numbers: Numbers) -> Floats:
        """Undo the solver's relaxation of the bounds on powers, which a high price would turn into money.

        Voltages stay as they are, because large admittances would turn the change into a mismatch.
        """
        powers = {limit.block for limit in self.problem.limits if limit.kind in ("p", "q")}
        is_power = np.repeat([each in powers for each in self._variables], [each.size for each in self._variables])
        return np.where(is_power, x.clip(numbers.x_lower, numbers.x_upper), x)

    def _within_generated_limits(self, bounds: Bounds) -> Bounds:
        """Narrow the given bounds by the generated limits, which whoever chose them may not have known."""
        generated = {limit for added in self.problem.generated for limit in added.limits if limit.block in bounds}
        narrowed = bounds | {
            each.block: (bounds[each.block][0].copy(), bounds[each.block][1].copy()) for each in generated
        }
        for limit in generated.intersection(self.problem.limits):
            opposite, sign = bounds[limit.block][not limit.upper][limit.rows], 1 if limit.upper else -1
            # A row that is fixed at the limit may lie beyond it by the solver's tolerance.
            beyond = sign * (opposite - limit.edge) / limit.excess_unit
            edge = np.where((beyond > 0) & (beyond <= VIOLATION_TOLERANCE), opposite, limit.edge)
            (np.minimum if limit.upper else np.maximum).at(narrowed[limit.block][limit.upper], limit.rows, edge)
        return narrowed

    def _run(self, numbers: Numbers, persist: bool, remember: bool) -> tuple[str, SolverResult, float]:
        """Return the solver's name, its outcome, and the factor by which the objective's slope was understated."""
        names: list[str] = []
        evaluators, team = self.evaluators, self.solver.team
        one_sided, prohibitive = self.problem.one_sided, self.problem.prohibitive
        first = first_entries(self._variables)
        entries = join([first[each.variable] + each.rows for each in prohibitive])
        own = [bool(one_sided), bool(prohibitive), bool((numbers.x_lower < numbers.x_upper)[entries].any())]
        has_one_sided, has_prohibitive, can_be_freed = map(bool, team.tally(maxima=own).maxima)

        def solve_as_given(attempt: Numbers, persistent: bool) -> SolverResult:
            first = remember and not names
            earlier = self._backends.last if first else None
            # The first attempt fixes the prohibitive variables on trial, and another follows if it fails.
            solver = self.solver
            if has_prohibitive and not names and not persistent:
                solver = solver.with_hints(brief=True, on_trial=solver.hints.on_trial or can_be_freed)
            name, outcome = self._backends.solve(attempt, solver, persist=persistent, earlier=earlier)
            if first and outcome.status is Status.SOLVED:
                self._backends.last = outcome
            names.append(name)
            return outcome

        # Each of these stages calls the one above it, as often as it needs.
        solve = partial(solve_near_first, solve_as_given, evaluators, team)
        if (self.problem.commits or self.problem.held) and not self._backends.starts_with_highs(numbers, self.solver):
            solve = partial(solve_with_implied_bounds, solve, evaluators)
        if has_one_sided:
            first = first_entries(self._constraints)
            rows = join([first[each.block] + np.arange(each.block.size) for each in one_sided])
            room = _join([each.room for each in one_sided])
            solve = partial(OneSidedRows(evaluators, team, rows, room).solve, solve)
        if has_prohibitive:
            at_upper = _join([np.full(len(each.rows), each.at_upper) for each in prohibitive]) > 0
            outcome, level = ProhibitiveSolve(solve, evaluators, team, numbers, entries, at_upper, _SLOPE).run(persist)
        else:
            outcome, level = solve(numbers, persist), 1.0
        return names[-1] if names else "none", outcome, level

    def with_hints(self, **hints: Any) -> "Program":
        """Return the same compiled program, with some fields of its solver's `Hints` changed."""
        twin = copy(self)
        twin.solver = self.solver.with_hints(**hints)
        return twin

    def with_generated(self) -> "Program":
        """Return this program or, if its lazy constraints have grown, one that is compiled with them."""
        if not self.problem.missing():
            return self
        if not self._recompiled or self._recompiled[0].problem.missing():
            self._recompiled[:] = [Program(self.problem, self.objective, self.solver)]
        latest = copy(self._recompiled[0])
        latest.solver = self.solver
        return latest

    def jacobian(self, solution: Solution, variables: Sequence[Block]) -> dict[Block, sp.csr_matrix]:
        """Return each constraint block's derivatives by some of the variables."""
        x = _join([solution.values.get(block, block.start) for block in self._variables])
        p = _join([*(solution.parameters[each] for each in self.problem.parameters), np.ones(2)])
        first = first_entries(self._variables)
        chosen = np.concatenate([first[block] + np.arange(block.size) for block in variables])
        pattern, place = self.evaluators.jacobian_pattern, np.full(len(x), -1)
        place[chosen] = np.arange(len(chosen))
        entries = self.evaluators.jacobian(x, p)
        used = np.flatnonzero((place[pattern.columns] >= 0) & (entries != 0))
        order, rows = stable_order(pattern.rows[used])
        entries, columns = entries[used[order]], place[pattern.columns[used[order]]]
        starts, blocks, top = np.searchsorted(rows, np.arange(pattern.shape[0] + 1)), {}, 0
        # Of many steps, most blocks have none of the variables.
        empty = cache(lambda size: sp.csr_matrix((size, len(chosen))))
        for block in self._constraints:
            own = starts[top : (top := top + block.size) + 1]
            part = slice(own[0], own[-1])
            if own[0] == own[-1]:
                blocks[block] = empty(block.size)
            else:
                blocks[block] = sp.csr_matrix((entries[part], columns[part], own - own[0]), (block.size, len(chosen)))
        return blocks

    def by_block(self, x: Floats, g: Floats) -> dict[Block, Floats]:
        blocks: list[Block] = [*self._variables, *self._constraints]
        values = np.concatenate([x, g])
        return {block: values[first : first + block.size] for block, first in first_entries(blocks).items()}


def _join(vectors: Sequence[Floats]) -> Floats:
    return np.concatenate([np.zeros(0), *vectors])
