"""Presolve for fixed `OnOff` choices. The rows of a unit that is off leave no interior, so they become bounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.optim.backends.protocol import Evaluators, Numbers, SolverResult
from pp_multiobj.optim.solution import Status

_SAME, _CROSSED = 1e-10, 1e-7
_MOST_PASSES = 20


def linear_rows(evaluators: Evaluators, numbers: Numbers) -> Flags:
    """Tell which rows have the same derivatives at the start and at a point near it."""
    moved = numbers.x + np.random.default_rng(0).uniform(0.01, 0.02, len(numbers.x))
    differs = evaluators.jacobian(numbers.x, numbers.p) != evaluators.jacobian(moved, numbers.p)
    return np.bincount(evaluators.jacobian_pattern.rows[differs], minlength=len(numbers.g_lower)) == 0


def solve_with_implied_bounds(
    solve: Callable[[Numbers, bool], SolverResult], evaluators: Evaluators, numbers: Numbers, persist: bool
) -> SolverResult:
    """Solve without the rows that bound one variable or force all of theirs, and give them their multipliers."""
    implied = _ImpliedBounds(evaluators, numbers)
    if not implied.propagate():
        no_duals = np.zeros_like(numbers.x), np.zeros_like(numbers.g_lower)
        return SolverResult(Status.INFEASIBLE, "bounds cross", 0, numbers.x, *no_duals)
    return implied.restore(solve(implied.numbers(), persist))


class _ImpliedBounds:
    """The bounds that the linear rows imply, and which row has set each."""

    def __init__(self, evaluators: Evaluators, numbers: Numbers) -> None:
        self._given, self._is_open = numbers, linear_rows(evaluators, numbers)
        """The linear rows that are still in the problem."""
        jacobian = evaluators.jacobian_pattern.matrix(evaluators.jacobian(numbers.x, numbers.p))
        self._rows = sp.coo_matrix(sp.diags(self._is_open.astype(float)) @ jacobian)
        self._rows.eliminate_zeros()
        offset = evaluators.constraints(numbers.x, numbers.p) - self._rows @ numbers.x
        self._row_bounds = numbers.g_lower - offset, numbers.g_upper - offset
        self._bounds = numbers.x_lower.copy(), numbers.x_upper.copy()
        self._is_dropped = np.zeros(len(offset), dtype=bool)
        self._causes = np.full((2, len(numbers.x)), -1)
        """For each side of each variable, the entry of the matrix whose row has set it."""

    def propagate(self) -> bool:
        """Tell whether the bounds can hold."""
        for _ in range(_MOST_PASSES):
            lower, upper = self._bounds
            if (lower - upper > _CROSSED).any():
                return False
            meet = upper - lower <= _SAME
            lower[meet] = upper[meet] = np.where(np.abs(lower[meet]) < _SAME, 0.0, lower[meet])
            least, most = self._activity()
            below, above = self._row_bounds[0] - most, least - self._row_bounds[1]
            if (self._is_open & (np.maximum(below, above) > _CROSSED)).any():
                return False
            is_free = (lower < upper)[self._rows.col]
            count = np.bincount(self._rows.row[is_free], minlength=len(least))
            is_forced = self._is_open & (count > 1) & (np.maximum(below, above) >= -_SAME)
            if not (is_done := is_forced | (self._is_open & (count <= 1))).any():
                break
            self._bound(np.flatnonzero(is_free & (self._is_open & (count == 1))[self._rows.row]), is_free)
            self._force(np.flatnonzero(is_free & is_forced[self._rows.row]), above >= -_SAME)
            self._is_open &= ~is_done
            self._is_dropped |= is_done
        return not (self._bounds[0] > self._bounds[1]).any()

    def _activity(self) -> tuple[Floats, Floats]:
        rows, (lower, upper) = self._rows, self._bounds
        ends = rows.data * lower[rows.col], rows.data * upper[rows.col]
        least, most = (np.bincount(rows.row, each(*ends), rows.shape[0]) for each in (np.minimum, np.maximum))
        return least.astype(float), most.astype(float)

    def _bound(self, entries: np.ndarray, is_free: Flags) -> None:
        """Turn the rows of these entries, each the only free one there, into bounds."""
        rows = self._rows
        row, column, slope = rows.row[entries], rows.col[entries], rows.data[entries]
        fixed = np.where(is_free, 0.0, self._bounds[0][rows.col]) * rows.data
        rest = np.bincount(rows.row, fixed, rows.shape[0])[row]
        edges = np.sort([(each[row] - rest) / slope for each in self._row_bounds], axis=0)
        for side, narrow in enumerate((np.maximum, np.minimum)):
            before = self._bounds[side][column]
            narrow.at(self._bounds[side], column, edges[side])
            has_set = (edges[side] == self._bounds[side][column]) & (edges[side] != before)
            self._causes[side, column[has_set]] = entries[has_set]

    def _force(self, entries: np.ndarray, is_at_least: Flags) -> None:
        """Fix the variables of rows that hold only at their least, or only at their most."""
        rows, (lower, upper) = self._rows, self._bounds
        at_lower = is_at_least[rows.row[entries]] == (rows.data[entries] > 0)
        down, up = rows.col[entries[at_lower]], rows.col[entries[~at_lower]]
        lowest, highest = lower[down], upper[up]
        upper[down], lower[up] = np.minimum(upper[down], lowest), np.maximum(lower[up], highest)

    def numbers(self) -> Numbers:
        given, dropped = self._given, self._is_dropped
        narrowed = replace(given, x=given.x.clip(*self._bounds), x_lower=self._bounds[0], x_upper=self._bounds[1])
        narrowed.g_lower = np.where(dropped, -np.inf, given.g_lower)
        narrowed.g_upper = np.where(dropped, np.inf, given.g_upper)
        if given.g_dual is not None and given.x_dual is not None:
            narrowed.x_dual = given.x_dual + self._rows.T @ (given.g_dual * dropped)
            narrowed.g_dual = given.g_dual * ~dropped
        return narrowed

    def restore(self, found: SolverResult) -> SolverResult:
        """Move each bound's multiplier to its row. That changes those of the row's fixed variables, which follow."""
        rows, x_dual, g_dual = self._rows, found.x_dual.copy(), found.g_dual.copy()
        for _ in range(_MOST_PASSES):
            causes = self._causes[(x_dual > 0).astype(int), np.arange(len(x_dual))]
            if not len(entries := causes[(causes >= 0) & (np.abs(x_dual) > _SAME)]):
                break
            moved = np.zeros(len(g_dual))
            moved[rows.row[entries]] = x_dual[rows.col[entries]] / rows.data[entries]
            x_dual, g_dual = x_dual - rows.T @ moved, g_dual + moved
        return replace(found, x_dual=x_dual, g_dual=g_dual)
