"""Newton's method with PV/PQ switching, the corrector of the continuation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Floats, Ints, stack
from pp_multiobj.optim.blocks import Block, Bounds, Parameter, Variable
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.problem import Problem, Saturation

_TOLERANCE = 1e-9
_MOST_ITERATIONS = 10
_PAST_A_SWITCH = 1e-8
_SAME_JACOBIAN = 1e-4
"""A factorisation serves until some variable has moved this far."""


@dataclass(frozen=True)
class CurvePoint:
    """A solution of the equations, as a point on their curve."""

    rows: Floats
    """The values of all blocks, variables first."""
    tangent: Floats
    """Scaled so that the parameterisation grows by one along it."""
    saturated: Ints
    """Per row of the saturation: +1 at its upper limit, -1 at its lower limit, else 0."""
    iterations: int


class Equations:
    """The values and the Jacobian of all blocks of a problem. Its parameters and the symbols in `outside` are given."""

    def __init__(self, problem: Problem, outside: list[Variable | Parameter], saturation: Saturation | None) -> None:
        self.problem, self.saturation = problem, saturation
        self.blocks: list[Block] = [*problem.variables, *problem.constraints]
        self.first = dict(
            zip(self.blocks, np.cumsum([0, *(block.size for block in self.blocks)]).tolist(), strict=False)
        )
        self.size = sum(variable.size for variable in problem.variables)
        self.given = [*outside, *problem.parameters]
        x, rows = stack([each.expr for each in problem.variables]), stack([each.expr for each in self.blocks])
        self._inputs = [x, stack([each.expr for each in self.given])]
        self.rows, self.jacobian = self.evaluator(rows), self.evaluator(ca.jacobian(rows, x))

    @cached_property
    def hessian(self) -> Evaluator:
        """The second derivatives of a weighted sum of the rows, whose weights are its third argument."""
        rows = stack([each.expr for each in self.blocks])
        weights = ca.MX.sym("weights", rows.numel())
        second = ca.hessian(ca.dot(weights, rows), self._inputs[0])[0]
        return Evaluator(ca.Function("hessian", [*self._inputs, weights], [second]), 0)

    def evaluator(self, expr: ca.MX) -> Evaluator:
        """Return an expression as a function of the variables and of what is given."""
        return Evaluator(ca.Function("equations", self._inputs, [expr]), 0)

    def by_block(self, rows: Floats) -> dict[Block, Floats]:
        """Split a vector of all rows into its blocks."""
        return {block: rows[first : first + block.size] for block, first in self.first.items()}


class Newton:
    """Solves the rows whose bounds are equal, and one more equation, the parameterisation of the curve.

    In each iteration, a row of the saturation holds its dv at zero (PV) or its q at a limit (PQ).
    """

    def __init__(self, equations: Equations, given: Mapping[Block | Parameter, Floats], bounds: Bounds) -> None:
        self.equations, self._values, self._bounds = equations, given, bounds
        self._given = np.concatenate([given[each] for each in equations.given])
        self._target, upper = (np.concatenate([bounds[block][side] for block in equations.blocks]) for side in (0, 1))
        equal, saturation = self._target == upper, equations.saturation
        self._q = self._dv = np.zeros(0, dtype=int)
        self._range = np.zeros(0), np.zeros(0)
        if saturation:
            self._q = equations.first[saturation.q] + saturation.rows
            self._dv = equations.first[saturation.dv] + saturation.rows
            self._range = saturation.lower, saturation.upper
            equal[self._dv] = False
        self._equal = np.flatnonzero(equal)
        self._switching = np.zeros(0, dtype=int)

    def holding(self, bounds: Bounds) -> "Newton":
        """Return the same method with other bounds on some blocks."""
        return Newton(self.equations, self._values, self._bounds | bounds) if bounds else self

    def solve(self, x: Floats, direction: Floats, level: float) -> CurvePoint | None:
        """Find the solution near `x` at which `direction @ x` is `level`, or return None."""
        equations, (lower, upper), worst = self.equations, self._range, np.inf
        patterns: list[Ints] = []
        solve, drift, self._switching = None, 0.0, np.zeros(0, dtype=int)
        for iteration in range(_MOST_ITERATIONS):
            raise_if_interrupted()
            rows = equations.rows(x, self._given)
            wanted = rows[self._q] - rows[self._dv]
            saturated = (wanted > upper).astype(int) - (wanted < lower)
            active = self._active(saturated)
            target = np.concatenate(
                [self._target[self._equal], np.select([saturated > 0, saturated < 0], [upper, lower])]
            )
            residual = np.append(rows[active] - target, direction @ x - level)
            size = np.abs(residual).max()
            if not size < 1e3 * worst:
                return None
            worst = min(worst, max(size, 1e-3))
            if not patterns or (patterns[-1] != saturated).any():
                if sum((each == saturated).all() for each in patterns) > 1:
                    self._switching = np.flatnonzero(patterns[-1] != saturated)
                    return None  # the PV/PQ switching cycles
                solve, patterns = None, [*patterns, saturated]
            if solve is None or drift > _SAME_JACOBIAN:
                solve, drift = self._factorise(x, active, direction), 0.0
            if solve is None:
                return None
            step = solve(residual)
            # Very large admittances keep the residual above the tolerance by rounding alone.
            if size < _TOLERANCE or (size < 1e-6 and np.abs(step).max() < 1e-11):
                return CurvePoint(rows, solve(np.append(np.zeros(len(active)), 1.0)), saturated, iteration)
            x, drift = x - step, drift + np.abs(step).max()
        return None

    def step_past_switch(self, state: CurvePoint) -> tuple[CurvePoint, Floats] | None:
        """After a solve whose switching cycled, step from `state` just past the first such switch.

        At a limit-induced bifurcation the curve may turn back in every variable, but not in that row's q less its
        dv. That is the parameterisation here, and its direction is returned too.
        """
        equations, chosen = self.equations, self._switching
        if not len(chosen):
            return None
        x = state.rows[: equations.size]
        slopes = self._slopes(x)
        q, dv = self._q[chosen], self._dv[chosen]
        directions = slopes[q] - slopes[dv]
        rate = directions @ state.tangent
        with np.errstate(divide="ignore", invalid="ignore"):
            ahead = (np.array(self._range)[:, chosen] - state.rows[q] + state.rows[dv]) / rate
        ahead = np.where(ahead > 0, ahead, np.inf).min(axis=0)
        first = ahead.argmin()
        if ahead[first] > 2:
            return None
        direction = directions[first].toarray().ravel() / rate[first]
        guess = x + (ahead[first] + _PAST_A_SWITCH / abs(rate[first])) * state.tangent
        found = self.solve(guess, direction, float(direction @ guess))
        return (found, direction) if found else None

    def is_stable_without(self, state: CurvePoint, regulating: Ints, along: Floats) -> bool:
        """Tell whether some PV rows could hold their q instead: with `along @ x` fixed, q rises with their voltages."""
        x, active = state.rows[: self.equations.size], self._active(state.saturated)
        if (solve := self._factorise(x, active, along)) is None:
            return False
        responses = [solve(np.eye(1, len(active) + 1, len(self._equal) + row)[0]) for row in regulating]
        sensitivity = self._slopes(x)[self._q[regulating]] @ np.transpose(responses)
        return bool((np.linalg.eigvals(sensitivity).real > 0).all())

    def _active(self, saturated: Ints) -> Ints:
        return np.concatenate([self._equal, np.where(saturated != 0, self._q, self._dv)])

    def _slopes(self, x: Floats) -> sp.csr_matrix:
        jacobian = self.equations.jacobian
        return sp.csr_matrix((jacobian(x, self._given), (jacobian.rows, jacobian.columns)), (len(self._target), len(x)))

    def _factorise(self, x: Floats, active: Ints, direction: Floats) -> Callable[[Floats], Floats] | None:
        """Return a solver for the Jacobian of the active rows, bordered by `direction`."""
        jacobian, size = self.equations.jacobian, self.equations.size
        place = np.full(len(self._target), -1)
        place[active] = np.arange(len(active))
        used, last = place[jacobian.rows] >= 0, np.flatnonzero(direction)
        rows = np.concatenate([place[jacobian.rows[used]], np.full(len(last), len(active))])
        values = np.concatenate([jacobian(x, self._given)[used], direction[last]])
        matrix = sp.csc_matrix(
            (values, (rows, np.concatenate([jacobian.columns[used], last]))), (len(active) + 1, size)
        )
        if len(active) + 1 == size:
            try:
                return splu(matrix, diag_pivot_thresh=0.01).solve
            except RuntimeError:
                pass
        # Two devices may control the same quantity, which makes the Jacobian singular. Take the least-norm step.
        regular = sp.bmat([[sp.identity(size), matrix.T], [matrix, -1e-14 * sp.identity(len(active) + 1)]], "csc")
        try:
            factors = splu(regular)
        except RuntimeError:
            return None
        return lambda residual: factors.solve(np.concatenate([np.zeros(size), residual]))[:size]
