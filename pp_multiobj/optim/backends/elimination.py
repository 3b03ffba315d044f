"""A linear problem without its states. For a grid, that is the form with PTDFs and only the limits that matter."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.optim.backends.highs_run import Matrices

_VIOLATED, _NEGLIGIBLE, _SINGULAR = 1e-7, 1e-9, 1e-11
_NEAR = 0.025
"""A row enters with those that are violated if it is within this share of its range from a bound."""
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
        self._included: list[tuple[sp.csr_matrix, Floats, Floats]] = []
        self._include(given.row_lower == given.row_upper)

    def _factorise(self, entries: Ints, equations: Ints) -> tuple[Ints, Ints]:
        """Return the states and their equations, or none if those do not determine them."""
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

    def _include(self, chosen: Flags) -> bool:
        at = np.flatnonzero(chosen & self._waits)
        self._waits[at] = False
        for first in range(0, len(at), _BATCH):
            batch = at[first : first + _BATCH]
            rows, constants = self._substitute(self._rows[batch])
            lower, upper = self._given.row_lower[batch], self._given.row_upper[batch]
            self._included.append((rows, lower - constants, upper - constants))
        return bool(len(at))

    def include_all(self) -> bool:
        return self._include(self._waits)

    def include_near(self, x: Floats) -> None:
        """Let the rows enter that are at or beyond a bound at `x`, which has its states."""
        lower, upper, values = self._given.row_lower, self._given.row_upper, self._rows @ x
        span = np.where(np.isfinite(upper - lower), upper - lower, 0.0)
        self._include(np.maximum(lower - values, values - upper) > -_NEAR * span - _VIOLATED)

    def include_violated(self, x: Floats) -> bool:
        """Tell whether an answer of `reduced` violates any row, and if so, let those enter that it comes near."""
        if not self._waits.any():
            return False
        x = x.copy()
        x[self._entries] = 0.0
        x[self._entries] = self._factors.solve(self._targets - self._pivots @ x)
        values = self._rows @ x
        excess = np.maximum(self._given.row_lower - values, values - self._given.row_upper)
        if is_violated := bool((excess[self._waits] > _VIOLATED).any()):
            self.include_near(x)
        return is_violated

    def reduced(self) -> Matrices:
        """Return the problem with the rows that have entered."""
        given, plain = self._given, self._plain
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
