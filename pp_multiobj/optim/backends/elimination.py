"""A linear problem without its states. For a grid, that is the form with PTDFs and only the limits that matter."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.optim.backends.highs_run import BoundedRows, HighsRun, Matrices

_VIOLATED, _NEGLIGIBLE, _SINGULAR = 1e-7, 1e-9, 1e-11
_NEAR = 0.05
"""A row enters with those that are violated if it is within this share of its range from a bound.
The range of a row with one bound is taken to lie evenly around zero."""
_BATCH = 64


class Elimination:
    """Solves some equations for their states. The inequalities on those are dense then, so they enter once violated.

    The variables keep their places, and the states stay at zero.
    """

    def __init__(self, given: Matrices, states: Ints) -> None:
        self._given, self._rows = given, sp.csr_matrix(given.rows)
        entries, equations = states
        is_free = np.isinf(given.x_lower) & np.isinf(given.x_upper) & (given.hessian.diagonal() == 0)
        usable = is_free[entries] & (given.row_lower == given.row_upper)[equations]
        self._entries, self._equations = self._factorise(entries[usable], equations[usable])
        self._pivots, self._targets = self._rows[self._equations], given.row_lower[self._equations]
        has_state = self._rows[:, self._entries].getnnz(axis=1) > 0
        self._plain = np.flatnonzero(~has_state)
        self._waits = has_state & (np.isfinite(given.row_lower) | np.isfinite(given.row_upper))
        self._waits[self._equations] = False
        self._included: list[BoundedRows] = []
        self._order = self._plain
        """Where each row of the reduced problem stands in the given one."""
        self._include(given.row_lower == given.row_upper)

    def _factorise(self, entries: Ints, equations: Ints) -> tuple[Ints, Ints]:
        """Return the states and their equations, or none if those do not determine them."""
        if not len(entries):
            return entries, equations
        try:
            self._factors = splu(sp.csc_matrix(self._rows[equations][:, entries]))
        except (RuntimeError, ValueError):
            return entries[:0], equations[:0]
        pivots = np.abs(self._factors.U.diagonal())
        if pivots.min(initial=np.inf) < _SINGULAR * pivots.max(initial=0.0):
            return entries[:0], equations[:0]
        return entries, equations

    def _substitute(self, rows: sp.csr_matrix) -> tuple[sp.csr_matrix, Floats]:
        """Return the rows in the other variables, and the constants that this adds to them."""
        if not len(self._entries) or not (by_states := rows[:, self._entries]).nnz:
            return rows, np.zeros(rows.shape[0])
        weights = sp.csr_matrix(self._factors.solve(by_states.T.toarray(), "T").T)
        reduced = sp.csr_matrix(rows - weights @ self._pivots)
        reduced.data[np.isin(reduced.indices, self._entries) | (np.abs(reduced.data) < _NEGLIGIBLE)] = 0.0
        reduced.eliminate_zeros()
        return reduced, weights @ self._targets

    def _include(self, chosen: Flags) -> list[BoundedRows]:
        at, known = np.flatnonzero(chosen & self._waits), len(self._included)
        self._waits[at] = False
        self._order = np.append(self._order, at)
        for first in range(0, len(at), _BATCH):
            batch = at[first : first + _BATCH]
            rows, constants = self._substitute(self._rows[batch])
            lower, upper = self._given.row_lower[batch], self._given.row_upper[batch]
            self._included.append(BoundedRows(rows, lower - constants, upper - constants))
        return self._included[known:]

    def include_all(self) -> list[BoundedRows]:
        return self._include(self._waits)

    def include_near(self, x: Floats) -> list[BoundedRows]:
        """Let the rows enter that are at or beyond a bound at `x`, which has its states."""
        lower, upper, values = self._given.row_lower, self._given.row_upper, self._rows @ x
        one_sided = np.minimum(np.abs(lower), np.abs(upper))
        span = np.nan_to_num(np.where(np.isfinite(upper - lower), upper - lower, 2 * one_sided), posinf=0.0)
        return self._include(np.maximum(lower - values, values - upper) > -_NEAR * span - _VIOLATED)

    def include_violated(self, x: Floats) -> list[BoundedRows]:
        """If an answer of `reduced` violates any row, let those enter that it comes near, and return them."""
        if not self._waits.any():
            return []
        x = self._with_states(x)
        values = self._rows @ x
        excess = np.maximum(self._given.row_lower - values, values - self._given.row_upper)
        return self.include_near(x) if (excess[self._waits] > _VIOLATED).any() else []

    def _with_states(self, x: Floats) -> Floats:
        x = x.copy()
        if len(self._entries):
            x[self._entries] = 0.0
            x[self._entries] = self._factors.solve(self._targets - self._pivots @ x)
        return x

    def restored(self, run: HighsRun) -> HighsRun:
        """Return a run on `reduced` with the states, and with the multipliers y = -E'^-1 (c + A' mu) of their rows."""
        x_dual, row_dual = run.x_dual.copy(), np.zeros(len(self._waits))
        row_dual[self._order] = run.row_dual
        if len(self._entries):
            slope = self._given.slope + self._rows.T @ row_dual
            row_dual[self._equations] = -self._factors.solve(slope[self._entries], "T")
            x_dual[self._entries] = 0.0
        return run._replace(x=self._with_states(run.x), x_dual=x_dual, row_dual=row_dual)

    def reduced(self, given: Matrices) -> Matrices:
        """Return the problem with the rows that have entered. `given` may have other bounds on what is no state."""
        plain = self._plain
        parts = [(self._rows[plain], given.row_lower[plain], given.row_upper[plain]), *self._included]
        slope, offset = self._substitute(sp.csr_matrix(given.slope))
        x_lower, x_upper = given.x_lower.copy(), given.x_upper.copy()
        x_lower[self._entries] = x_upper[self._entries] = 0.0
        return replace(
            given,
            offset=given.offset + float(offset[0]),
            slope=slope.toarray().ravel(),
            rows=sp.vstack([rows for rows, _, _ in parts], format="csc"),
            x_lower=x_lower,
            x_upper=x_upper,
            row_lower=np.concatenate([lower for _, lower, _ in parts]),
            row_upper=np.concatenate([upper for _, _, upper in parts]),
        )
