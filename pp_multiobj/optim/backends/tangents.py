"""A convex quadratic objective from below, by its tangents, for a solver whose integers need a linear one."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.backends.protocol import Matrices

_FIRST_TANGENTS = 9
_ZERO, _NEARLY_OFF = 1e-9, 1e-3


class Tangents:
    """Each block H of the Hessian gets a variable t >= 0, and at each point a the row t >= a' H x - a' H a / 2.

    Where a whole u of 0 or 1 switches x off, the last term is multiplied by u. Those are the perspective cuts of
    Frangioni and Gentile (2006).
    """

    def __init__(self, given: Matrices) -> None:
        self._given, curved = given, np.flatnonzero(given.hessian.diagonal())
        count, block = connected_components(given.hessian[curved][:, curved], directed=False)
        self._blocks = sp.csr_matrix((np.ones(len(curved)), (block, curved)), (count, len(given.slope)))
        alone = curved[np.bincount(block, minlength=1)[block] == 1]
        self._switched, self._switches, self._range = _switches(given, alone)
        self._by_block = self._blocks[:, self._switched]
        self._rows: list[sp.spmatrix] = []
        self._upper: list[Floats] = []

    def spread(self, centre: Floats) -> None:
        """Add tangents at a point, and evenly between the bounds. One that is missing or far is taken near it."""
        reach = 10 * (1 + np.abs(centre))
        lower, upper = np.maximum(self._range[0], centre - reach), np.minimum(self._range[1], centre + reach)
        self.add(centre)
        for point in np.linspace(lower, upper, _FIRST_TANGENTS):
            point[self._switches] = 1.0
            self.add(point)

    def add(self, point: Floats) -> None:
        point = point.copy()
        point[self._switched] /= np.maximum(point[self._switches], _NEARLY_OFF)
        slopes = self._blocks @ sp.diags(self._given.hessian @ point)
        constants, (count, size) = slopes @ point / 2, slopes.shape
        own = self._by_block.tocoo()
        by_switch = sp.csr_matrix((constants[own.row], (own.row, self._switches[own.col])), (count, size))
        constants[own.row] = 0.0
        has_slope = np.flatnonzero(abs(slopes) @ np.ones(size) > _ZERO)
        self._rows.append(sp.hstack([slopes - by_switch, -sp.identity(count)], format="csr")[has_slope])
        self._upper.append(constants[has_slope])

    def linear(self, given: Matrices) -> Matrices:
        """Return a form of the problem with the tangents so far. Its first variables are those of the given one."""
        ones, upper = np.ones(self._blocks.shape[0]), np.concatenate([given.row_upper, *self._upper])
        size, own = (
            len(given.slope) + len(ones),
            sp.hstack([given.rows, sp.csr_matrix((len(given.row_lower), len(ones)))]),
        )
        return Matrices(
            given.offset,
            np.append(given.slope, ones),
            sp.csc_matrix((size, size)),
            sp.vstack([own, *self._rows], format="csc"),
            np.append(given.x_lower, 0 * ones),
            np.append(given.x_upper, np.inf * ones),
            np.append(given.row_lower, np.full(len(upper) - len(given.row_lower), -np.inf)),
            upper,
            given.integers,
        )


def _switches(given: Matrices, candidates: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the candidates that rows of two entries hold at zero while some u is, each u, and all ranges at u = 1."""
    rows, size = sp.csr_matrix(given.rows, copy=True), len(given.slope)
    rows.eliminate_zeros()
    is_binary = np.isin(np.arange(size), given.integers) & (given.x_lower >= 0) & (given.x_upper <= 1)
    pairs = np.flatnonzero(rows.getnnz(axis=1) == 2)
    entries = rows.indptr[pairs] + np.array([[0], [1]])
    entries = np.where(is_binary[rows.indices[entries[0]]], entries[::-1], entries)
    chosen = np.isin(rows.indices[entries[0]], candidates) & is_binary[rows.indices[entries[1]]]
    (x, u), (slope, by_u) = rows.indices[entries[:, chosen]], rows.data[entries[:, chosen]]
    switch = np.full(size, -1)
    switch[x] = u
    bounds = np.array([given.row_lower, given.row_upper])[:, pairs[chosen]]
    off, on = np.array([[given.x_lower, given.x_upper]] * 2)
    for ranges, state in ((off, 0), (on, 1)):
        edges = np.sort((bounds - by_u * state) / slope, axis=0)[:, switch[x] == u]
        np.maximum.at(ranges[0], x[switch[x] == u], edges[0])
        np.minimum.at(ranges[1], x[switch[x] == u], edges[1])
    is_switched = (switch >= 0) & (np.abs(off) < _ZERO).all(axis=0)
    ranges = np.where(is_switched, on, [given.x_lower, given.x_upper])
    return np.flatnonzero(is_switched), switch[is_switched], ranges
