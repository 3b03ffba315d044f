"""A nonlinear program as a linear or quadratic one around a solution, with cuts from earlier solutions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats, Ints, components
from pp_multiobj.optim.backends.protocol import Evaluators, Matrices, Numbers
from pp_multiobj.optim.functions import is_convex
from pp_multiobj.optim.implied_bounds import linear_rows
from pp_multiobj.optim.products import Pattern

_NEGLIGIBLE, _STRAIGHT, _BROKEN = 1e-7, 1e-5, 1e-5
_PRICE_OF_A_REMAINDER = 0.1
"""Slight beside the objective's slope, but enough that none is taken without need."""
_PRICE_OF_A_CUT = 1e5
"""Cuts of a problem that is not convex may contradict each other, so they can be broken at this price."""


class _Cuts(NamedTuple):
    """rows @ x <= upper."""

    rows: sp.csr_matrix
    upper: Floats


class Logic(NamedTuple):
    """What ties the integers to each other and to nothing else, such as starts, stops and minimum times."""

    variables: Flags
    """Those between 0 and 1 that follow from the integers by an equation."""
    rows: Flags
    """The linear rows in nothing but those and the integers."""
    groups: Ints
    """For each integer, a number that it shares with those that these rows tie it to."""


def _logic(pattern: Pattern, numbers: Numbers, in_cuts: Flags) -> Logic:
    (height, width), rows, columns = pattern.shape, pattern.rows, pattern.columns
    is_integer = np.isin(np.arange(width), numbers.integers)
    defines = (numbers.g_lower == numbers.g_upper) & (np.bincount(rows, is_integer[columns], height) > 0)
    follows = (np.bincount(columns, defines[rows], width) > 0) & (np.bincount(columns, in_cuts[rows], width) == 0)
    follows &= ~is_integer & (numbers.x_lower == 0) & (numbers.x_upper <= 1)
    is_logic = ~in_cuts & (np.bincount(rows, ~(is_integer | follows)[columns], height) == 0)
    ties = (is_logic & defines)[rows]
    return Logic(follows, is_logic, components(width + height, columns[ties], width + rows[ties])[numbers.integers])


class Linearised:
    """For a grid, it has the flows and the losses by the angles. The voltages and Q enter only through the cuts.

    Args:
        numbers: The bounds, the integers, and the states to eliminate.
        held: The states that keep their values, above the rows that are left out for that.
    """

    def __init__(self, evaluators: Evaluators, numbers: Numbers, held: Ints) -> None:
        self._evaluators, self._numbers, self._held = evaluators, numbers, held[0]
        self._is_state = np.isin(np.arange(len(numbers.x)), [*numbers.states[0], *held[0]])
        pattern, is_linear = evaluators.jacobian_pattern, linear_rows(evaluators, numbers)
        rows = np.arange(len(is_linear))
        self._in_cuts = ~is_linear | np.isin(rows, pattern.rows[self._is_state[pattern.columns]])
        self._is_left_out = is_linear & np.isin(rows, pattern.rows[np.isin(pattern.columns, held[0])])
        self._is_left_out[held[1]] = True
        entries = self._in_cuts[pattern.rows]
        joined = components(len(rows) + len(numbers.x), pattern.rows[entries], len(rows) + pattern.columns[entries])
        self._part = joined[: len(rows)]
        """Rows that share a variable have one number. For a grid, that is one for each operating point."""
        self._cuts: list[_Cuts] = []
        self.logic = _logic(pattern, numbers, self._in_cuts)

    def add_cuts(self, solved: Numbers) -> None:
        """Add for each part the sum of its rows, linearised and times their multipliers, in which the states cancel.

        Those are the cuts of Geoffrion's generalised Benders decomposition (1972).
        """
        assert solved.g_dual is not None
        given, (g, jacobian) = self._numbers, self._tangents(solved.x)
        edge = np.where(solved.g_dual > 0, given.g_upper, given.g_lower)
        at = np.flatnonzero(self._in_cuts & np.isfinite(edge) & (solved.g_dual != 0))
        sums = sp.csr_matrix((solved.g_dual[at], (self._part[at], at)), (self._part.max() + 1, len(g)))
        rows = sp.csr_matrix(sums @ jacobian @ sp.diags((~self._is_state).astype(float)))
        size = abs(rows).max(axis=1).toarray().ravel()
        used = np.flatnonzero(size > _NEGLIGIBLE * max(size.max(), 1.0))
        rows = sp.csr_matrix(sp.diags(1 / size[used]) @ rows[used])
        rows.data[np.abs(rows.data) < _NEGLIGIBLE] = 0.0
        rows.eliminate_zeros()
        slack = (sums @ np.nan_to_num(edge - g, posinf=0.0, neginf=0.0))[used] / size[used]
        self._cuts.append(_Cuts(rows, rows @ solved.x + slack))

    def _tangents(self, x: Floats) -> tuple[Floats, sp.csc_matrix]:
        evaluators, p = self._evaluators, self._numbers.p
        return evaluators.constraints(x, p), evaluators.jacobian_pattern.matrix(evaluators.jacobian(x, p))

    def around(self, x: Floats) -> tuple["MatrixEvaluators", Numbers]:
        """Return the program. Its variables are the given one's, each part's `_remainders`, and each cut's slack."""
        given, evaluators, (g, jacobian) = self._numbers, self._evaluators, self._tangents(x)
        hessian, gradient = self._curvature(x), evaluators.gradient(x, given.p)
        slope, constant = gradient - hessian @ x, g - jacobian @ x
        cuts, cut_upper = sp.vstack([each.rows for each in self._cuts]), np.concatenate([e.upper for e in self._cuts])
        x_lower, x_upper, remainders = given.x_lower.copy(), given.x_upper.copy(), self._remainders(x)
        prices = np.repeat([_PRICE_OF_A_REMAINDER, _PRICE_OF_A_CUT], [remainders.shape[1], len(cut_upper)])
        slacks = np.zeros(len(prices))
        x_lower[self._held] = x_upper[self._held] = x[self._held]
        kept = sp.diags((~self._is_left_out).astype(float)) @ jacobian
        matrices = Matrices(
            evaluators.objective(x, given.p) - slope @ x - x @ (hessian @ x) / 2,
            np.append(slope, prices),
            sp.block_diag([hessian, sp.csc_matrix((len(slacks),) * 2)], format="csc"),
            sp.bmat([[kept, remainders, None], [cuts, None, -sp.identity(len(cut_upper))]], format="csc"),
            np.append(x_lower, slacks),
            np.append(x_upper, slacks + np.inf),
            np.append(np.where(self._is_left_out, -np.inf, given.g_lower - constant), cut_upper - np.inf),
            np.append(np.where(self._is_left_out, np.inf, given.g_upper - constant), cut_upper),
        )
        bounds = matrices.x_lower, matrices.x_upper, matrices.row_lower, matrices.row_upper
        numbers = Numbers(np.append(x, slacks), given.p, *bounds)
        return MatrixEvaluators(matrices), replace(numbers, integers=given.integers, states=given.states)

    def keeps_cuts(self, found: Floats) -> bool:
        """Tell whether an answer of the latest `around` has no slack in any cut."""
        count = sum(len(each.upper) for each in self._cuts)
        return bool(found[len(found) - count :].max(initial=0.0) <= _BROKEN)

    def _remainders(self, x: Floats) -> sp.csc_matrix:
        """Return a column for each part, which lets its states' equations leave their tangents as they curve.

        For a grid, those are further losses. Without them, a cut that asks for more losses could only be broken.
        """
        evaluators, (entries, equations) = self._evaluators, self._numbers.states
        weights = np.bincount(equations, minlength=len(self._part)).astype(float)
        curves = evaluators.hessian_pattern.matrix(evaluators.hessian(x, self._numbers.p, 0.0, weights)).diagonal()
        parts, part, sizes = np.unique(self._part[equations], return_inverse=True, return_counts=True)
        summed = np.bincount(part, curves[entries], len(parts))
        shares = np.sign(summed) * (np.abs(summed) > _STRAIGHT) / sizes
        return sp.csc_matrix((shares[part], (equations, part)), (len(self._part), len(parts)))

    def _curvature(self, x: Floats) -> sp.csc_matrix:
        """Return the objective's Hessian in all but the states, or none if that is not convex."""
        evaluators, others = self._evaluators, sp.diags((~self._is_state).astype(float))
        upper = evaluators.hessian_pattern.matrix(
            evaluators.hessian(x, self._numbers.p, 1.0, np.zeros(len(self._part)))
        )
        hessian = sp.csc_matrix(others @ (upper + sp.triu(upper, 1).T) @ others)
        hessian.eliminate_zeros()
        return hessian if is_convex(hessian) else sp.csc_matrix(hessian.shape)


class MatrixEvaluators:
    """The `Evaluators` of a program that is given as matrices."""

    def __init__(self, matrices: Matrices) -> None:
        self._given, self._rows, self._upper = matrices, matrices.rows.tocoo(), sp.triu(matrices.hessian).tocoo()
        self.jacobian_pattern, self.hessian_pattern = (
            Pattern(each.row.astype(int), each.col.astype(int), each.shape) for each in (self._rows, self._upper)
        )

    def objective(self, x: Floats, p: Floats) -> float:
        return self._given.objective(x)

    def constraints(self, x: Floats, p: Floats) -> Floats:
        return self._given.rows @ x

    def values(self, x: Floats, p: Floats) -> tuple[float, Floats]:
        return self.objective(x, p), self.constraints(x, p)

    def gradient(self, x: Floats, p: Floats) -> Floats:
        return self._given.slope + self._given.hessian @ x

    def jacobian(self, x: Floats, p: Floats) -> Floats:
        return self._rows.data.copy()

    def hessian(self, x: Floats, p: Floats, f_weight: float, g_weight: Floats) -> Floats:
        return self._upper.data * f_weight
