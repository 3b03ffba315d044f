"""The factorisation of a sparse symmetric matrix K, with a unit lower triangular L and a diagonal D:

    P K P' = L D L'

The ordering P is chosen once, for little fill, and there is no pivoting. That works for a quasi-definite K (Vanderbei,
"Symmetric quasidefinite matrices", 1995). By Sylvester's law, the signs of D are those of K's eigenvalues.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from pp_multiobj.arrays import Floats


class Ldl:
    """Factorises matrices of one pattern. Each is given as its upper triangle, with a full diagonal and sorted rows."""

    def __init__(self, upper: sp.csc_matrix) -> None:
        # qdldl factorises as it analyses, and would raise on a zero pivot.
        harmless = upper.copy()
        harmless.data[:] = 1e-9
        harmless.data[upper.indptr[1:] - 1] = 1.0
        self._solver = qdldl.Solver(harmless, upper=True)

    def has_inertia(self, upper: sp.csc_matrix, positive: int, first: Callable[[], Floats] | None = None) -> bool:
        """Factorise, and tell whether so many eigenvalues are positive and all others negative.

        `first` gives the right side that will be solved for next, for a factoriser that gains from knowing it.
        """
        return self.factorise(upper) == (positive, upper.shape[0] - positive)

    def factorise(self, upper: sp.csc_matrix) -> tuple[int, int]:
        """Return the inertia: the numbers of positive and of negative eigenvalues. A breakdown leaves some out."""
        self._solver.update(upper, upper=True)
        pivots = self._solver.factors()[1]
        return int(np.count_nonzero(pivots > 0)), int(np.count_nonzero(pivots < 0))

    def solve(self, right: Floats) -> Floats:
        return self._solver.solve(right)
