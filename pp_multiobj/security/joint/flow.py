"""The power flows after many outages at once, by Newton's method on border quantities.

At its terminals an area has the voltages v, and takes the powers w. It gives its linearised equations as v = U a + u,
with a = v + w. That is a Thévenin equivalent behind an impedance of one per unit, which exists whether the area holds
a terminal's voltage or has no slack at all. The coordinator adds that neighbours have one v, and that their w cancel.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Floats, Ints, square_matrix
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.security.joint.state import JointState
from pp_multiobj.security.state import FlowResult, Moves

BorderSolver: TypeAlias = Callable[[list[int], Floats], Floats]
"""From the number of each outage's equivalent, and the equivalents [U u], to a row of a for each outage."""

_TOLERANCE, _MOST_ITERATIONS = 1e-8, 12


class _NewtonStep:
    """An area's equations at one iterate, as a function of a."""

    def __init__(self, iterate: "_FlowIterate") -> None:
        equations, count = iterate.state.power_flow.equations, len(iterate.variables)
        evaluator, self._x = equations.jacobian, iterate.x
        # A voltage that the area holds has its row in two equations.
        places = np.full((2, len(iterate.rows)), -1)
        places[0, iterate.inner] = np.arange(len(iterate.inner))
        places[1, iterate.variables] = places[1, iterate.balances] = len(iterate.inner) + np.arange(count)
        rows = places[:, evaluator.rows]
        entries = np.nonzero(rows >= 0)[1]
        values = evaluator(iterate.x, iterate.given)[entries]
        matrix = square_matrix(values, rows[rows >= 0], evaluator.columns[entries], equations.size)
        rights = np.column_stack([np.eye(matrix.shape[0], count, -len(iterate.inner)), -iterate.residual(0.0)])
        try:
            self._steps = splu(matrix).solve(rights)
        except RuntimeError:  # singular
            self._steps = np.full(rights.shape, np.nan)
        self.equivalent = self._steps[iterate.variables]
        self.equivalent[:, -1] += iterate.x[iterate.variables]

    def at(self, a: Floats) -> Floats:
        return self._x + self._steps @ np.append(a, 1.0)


class _FlowIterate:
    """The area's part of one outage's power flow."""

    def __init__(self, state: JointState, x: Floats, given: Floats, moves: Moves) -> None:
        first = state.power_flow.equations.first
        self.state, self.given, self._moves = state, given, state.changes_of(moves)
        self.variables, self.balances = (
            np.array([first[block] + at for block, at in entries], dtype=int)
            for entries in (state.variables, state.balances)
        )
        self.move_to(x)
        self.switch(np.zeros(len(state.q_limits.rows), dtype=int))

    def move_to(self, x: Floats) -> None:
        self.x, self.rows = x, self.state.power_flow.equations.rows(x, self.given)

    def switch(self, saturated: Ints) -> None:
        rows, targets = self.state.power_flow.equalities(self.state.q_limits.bounds(saturated), self._moves)
        is_inner = ~np.isin(rows, self.balances)
        self.saturated, self.inner, self._targets, self.iterations = saturated, rows[is_inner], targets[is_inner], 0

    def residual(self, a: Floats | float) -> Floats:
        rows = self.rows
        return np.concatenate([rows[self.inner] - self._targets, rows[self.variables] + rows[self.balances] - a])

    def beyond(self) -> Ints:
        limits = self.state.q_limits
        return limits.beyond(self.rows[limits.places(self.state.power_flow.equations.first)[0]], self.saturated)


def joint_flows(
    states: Sequence[JointState], moves: Sequence[Moves], values: Values, team: Team, solve: BorderSolver
) -> list[FlowResult]:
    """Return the power flows with Q limits as `runpp` enforces them. Outages elsewhere may share one state."""
    starts = {state: (state.power_flow.start_state(values), state.given(values)) for state in dict.fromkeys(states)}
    iterates = [_FlowIterate(state, *starts[state], own) for state, own in zip(states, moves, strict=True)]
    results = [FlowResult(None, each.saturated) for each in iterates]
    active = dict(enumerate(iterates))
    while active:
        errors, switches = _iterate(list(active.values()), team, solve)
        for (number, each), error, switch in zip(list(active.items()), errors, switches, strict=True):
            if error < _TOLERANCE and switch:
                each.switch(each.saturated + each.beyond())
            elif error < _TOLERANCE or np.isnan(error) or each.iterations == _MOST_ITERATIONS:
                results[number] = FlowResult(each.rows if error < _TOLERANCE else None, each.saturated)
                del active[number]
    return results


def _iterate(iterates: list[_FlowIterate], team: Team, solve: BorderSolver) -> Floats:
    """Take one step. Return each outage's largest residual in any area, and whether any unit is beyond its Q limit."""
    # Until their first step, the outages that share a state share its start too.
    distinct = {id(each.x): each for each in iterates}
    numbers = {key: number for number, key in enumerate(distinct)}
    steps, which = [_NewtonStep(each) for each in distinct.values()], [numbers[id(each.x)] for each in iterates]
    errors = []
    for each, number, a in zip(iterates, which, solve(which, np.array([s.equivalent for s in steps])), strict=True):
        each.move_to(steps[number].at(a))
        each.iterations += 1
        errors.append(np.abs(each.residual(a)).max())
    maxima = team.tally(maxima=[*errors, *(float(each.beyond().any()) for each in iterates)]).maxima
    return np.reshape(maxima, (2, -1))


def solve_border(equivalents: Sequence[Floats], places: Sequence[Ints], size: int) -> list[Floats]:
    """Return each area's a, from its [U u] and the places of its terminals among the `size` shared variables.

    (1 - U) v - U w = u  for each area,      sum of w = 0  at each terminal
    """
    ends = size + np.cumsum([0, *map(len, places)])
    matrix, right = np.zeros((ends[-1], ends[-1])), np.zeros(ends[-1])
    powers = [np.arange(first, last) for first, last in pairwise(ends)]
    for equivalent, at, own in zip(equivalents, places, powers, strict=True):
        matrix[at, own] = 1.0
        np.add.at(matrix, np.ix_(own, at), np.eye(len(at)) - equivalent[:, :-1])
        matrix[np.ix_(own, own)], right[own] = -equivalent[:, :-1], equivalent[:, -1]
    try:
        found = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        found = np.full(len(right), np.nan)
    return [found[at] + found[own] for at, own in zip(places, powers, strict=True)]
