"""A convex quadratic objective from below, by its tangents, for a solver whose integers need a linear one."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.backends.highs_run import Matrices

_FIRST_TANGENTS = 9


class Tangents:
    """Each block H of the Hessian gets a variable t >= 0, and at each point a the row t >= a' H x - a' H a / 2."""

    def __init__(self, given: Matrices) -> None:
        self._given, curved = given, np.flatnonzero(given.hessian.diagonal())
        count, block = connected_components(given.hessian[curved][:, curved], directed=False)
        self._blocks = sp.csr_matrix((np.ones(len(curved)), (block, curved)), (count, len(given.slope)))
        self._rows = [sp.hstack([given.rows, sp.csr_matrix((len(given.row_lower), count))])]
        self._upper = [given.row_upper]

    def spread(self, centre: Floats) -> None:
        """Add tangents at a point, and evenly between the bounds. One that is missing or far is taken near it."""
        reach = 10 * (1 + np.abs(centre))
        lower, upper = np.maximum(self._given.x_lower, centre - reach), np.minimum(self._given.x_upper, centre + reach)
        for point in (centre, *np.linspace(lower, upper, _FIRST_TANGENTS)):
            self.add(point)

    def add(self, point: Floats) -> None:
        slopes = self._blocks @ sp.diags(self._given.hessian @ point)
        self._rows.append(sp.hstack([slopes, -sp.identity(slopes.shape[0])]))
        self._upper.append(slopes @ point / 2)

    def linear(self) -> Matrices:
        """Return the problem with the tangents so far. Its first variables are those of the given one."""
        given, ones, upper = self._given, np.ones(self._blocks.shape[0]), np.concatenate(self._upper)
        size = len(given.slope) + len(ones)
        return Matrices(
            given.offset,
            np.append(given.slope, ones),
            sp.csc_matrix((size, size)),
            sp.vstack(self._rows, format="csc"),
            np.append(given.x_lower, 0 * ones),
            np.append(given.x_upper, np.inf * ones),
            np.append(given.row_lower, np.full(len(upper) - len(given.row_lower), -np.inf)),
            upper,
            given.integers,
        )
