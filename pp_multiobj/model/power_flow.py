"""The power flow of a linked point at its parent's set points: Newton's method with PV/PQ switching."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.methods.continuation.newton import Equations, Newton
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.link import Link
from pp_multiobj.optim.blocks import Block, Bounds, Parameter, Variable
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status

Values: TypeAlias = Mapping[Any, Floats]
"""A value for each of the parent's variables, and for the parameters that differ from their own."""

_Q_RANGE_WIDENINGS = (1e3, 1.0, 0.3, 0.1, 0.03, 0.01, 0.0)
_SHORTEST_STEP = 1 / 64
_MOST_STEPS = 60


class PowerFlow:
    """Solves the equations of a link's child, which has a problem of its own, for given values of the parent.

    A state is one vector of all the child's variables. Limits play no part, except the Q limits of `switching`.

    Args:
        growth: The child's variable λ, if its load grows.
    """

    def __init__(
        self,
        link: Link,
        switching: PVPQSwitching | None = None,
        growth: Variable | None = None,
        *,
        outside: Problem | None = None,
    ) -> None:
        self.link, self.switching, self.problem = link, switching, link.child.problem
        self.saturation = switching.saturation if switching else None
        self.outside = outside or Problem(list(link.parent.problem.variables), list(link.parent.problem.parameters))
        """The parent's variables and parameters, which are given."""
        if growth is None:
            # Newton's method always takes one equation that fixes λ.
            self.problem = self.problem.copy()
            growth = self.problem.variable("no growth", 0.0)
        self._growth = growth

    @cached_property
    def equations(self) -> Equations:
        given: list[Variable | Parameter] = [*self.outside.variables, *self.outside.parameters]
        return Equations(self.problem.with_explicit_equations(), given, self.saturation)

    @cached_property
    def _bounds(self) -> Bounds:
        # A pair of limits at one value is an equation: a power balance, or a flow that a device regulates.
        set_points = [each for each in self.problem.limits if each.is_set_point]
        return replace(self.problem.with_explicit_equations(), limits=set_points).bounds()

    def start(self, values: Values) -> dict[Variable, Floats]:
        """Return values of all the child's variables that repeat the parent's state."""
        start = {each: each.start for each in self.problem.variables} | self.link.values_from_parent(values)
        if self.switching:
            start[self.switching.total_q] = self.switching.total_q_at(start)
        return start

    def start_state(self, values: Values) -> Floats:
        """Return `start` as one vector."""
        return np.concatenate(list(self.start(values).values()))

    def given(self, values: Values) -> dict[Any, Floats]:
        """Return the value of everything that the equations take as given."""
        parameters = (*self.outside.parameters, *self.problem.parameters)
        variables: dict[Any, Floats] = {each: values[each] for each in self.outside.variables}
        return variables | {each: values.get(each, each.value) for each in parameters}

    def equalities(self, bounds: Bounds, moves: Mapping[Block, Floats] | None = None) -> tuple[Ints, Floats]:
        """Return the rows that are equations after `moves`, at no growth, and their values. `bounds` go first."""
        every = self._held(moves) | bounds | {self._growth: (np.zeros(1), np.zeros(1))}
        lower, upper = (np.concatenate([every[block][side] for block in self.equations.blocks]) for side in (0, 1))
        return np.flatnonzero(lower == upper), lower[lower == upper]

    def _held(self, moves: Mapping[Block, Floats] | None) -> Bounds:
        bounds = dict(self._bounds)
        for block, free in self.link.movable.items():
            held = moves[block] if moves else 0.0
            bounds[block] = np.where(free, held, block.lower), np.where(free, held, block.upper)
        return bounds

    def solve_within(
        self, values: Values, start: Floats, moves: Mapping[Block, Floats] | None, bounds: Bounds
    ) -> Floats | None:
        """Return all rows of the solution without growth, or None. `bounds` choose the equations of some blocks."""
        along = np.eye(1, self.equations.size, self.equations.first[self._growth])[0]
        found = Newton(self.equations, self.given(values), self._held(moves) | bounds).solve(start, along, 0.0)
        return None if found is None else found.rows

    def newton(self, values: Values, moves: Mapping[Block, Floats] | None = None, widening: float = 0.0) -> Newton:
        """Set up Newton's method. Movable controls differ from the parent's as in `moves`, or else not at all.

        `widening` is added to both ends of every Q range.
        """
        equations, bounds, rule = self.equations, self._held(moves), self.saturation
        if rule and widening:
            equations = copy(equations)
            equations.saturation = replace(rule, lower=rule.lower - widening, upper=rule.upper + widening)
        return Newton(equations, self.given(values), bounds)

    def solve(self, values: Values, growth: float = 0.0, start: Floats | None = None) -> Floats | None:
        """Return the state at the parent's `values` and this λ, or None if no power flow is found."""
        state = self.start_state(values) if start is None else start
        found = self._solve(values, growth, state)
        # With wide Q ranges and then ever narrower ones, Newton's method meets the limits a few at a time.
        for widening in _Q_RANGE_WIDENINGS if found is None and self.saturation else ():
            found = self._solve(values, growth, state, widening)
            state = state if found is None else found
        return found

    def follow(self, state: Floats, old: tuple[Values, float], new: tuple[Values, float]) -> Floats | None:
        """Move a state from one pair of parent's values and λ to another, in steps that halve where one fails."""
        before, after, done, step = self.given(old[0]), self.given(new[0]), 0.0, 1.0
        for _ in range(_MOST_STEPS):
            share = min(done + step, 1.0)
            between = {each: after[each] * share + before[each] * (1 - share) for each in after}
            found = self._solve(between, new[1] * share + old[1] * (1 - share), state)
            if found is not None and share == 1:
                return found
            if found is not None:
                state, done, step = found, share, step * 2
            elif (step := (share - done) / 2) < _SHORTEST_STEP:
                break
        return None

    def solution(self, values: Values, state: Floats) -> Solution:
        """Return a state as a solution without multipliers, in which the results of both points can be evaluated."""
        given, own = self.given(values), self.equations.by_block(state)
        variables: dict[Block, Floats] = {each: given.pop(each) for each in self.outside.variables}
        variables |= {each: own[each] for each in self.problem.variables}
        return Solution(Status.SOLVED, "", "newton", 0, 0.0, 1.0, variables, {}, given)

    def _solve(self, values: Values, growth: float, start: Floats, widening: float = 0.0) -> Floats | None:
        size = self.equations.size
        along = np.eye(1, size, self.equations.first[self._growth])[0]
        found = self.newton(values, None, widening).solve(start, along, growth)
        return None if found is None else found.rows[:size]
