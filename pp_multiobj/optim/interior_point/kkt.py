"""The KKT system of a Newton step, for a Hessian H, a Jacobian J, and diagonal matrices P > 0 and D >= 0:

    [ H + P    J' ] [ dx ]   [ a ]
    [   J     -D  ] [ dy ] = [ b ]

D is zero in the rows of equations. The other rows are condensed, unless they are dense: dy = (J dx - b) / D turns them
into J' J / D in the first block, where a flow limit adds no entry to those of its branch.

A small term is added to D, so that the matrix needs no pivoting. It slows a step and does not move the optimum.
Iterative refinement removes it from the equations.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.interior_point.team import ALONE, Team
from pp_multiobj.optim.products import Pattern, SumOfProducts, join, runs

_ON_EQUATIONS, _ON_INEQUALITIES = 1e-9, 1e-8
_DENSE = 12
"""A row with more entries than this is not condensed."""
_REFINEMENTS, _RESIDUAL, _NEGLIGIBLE = 10, 1e-2, 1e-7


class KktSystem:
    """The systems of one pattern. The caller writes `jacobian.data` and `hessian`, then assembles and factorises."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, equations: int, team: Team = ALONE) -> None:
        """`hessian` is an upper triangle. `jacobian` is sorted by row and column, and begins with `equations`."""
        rows, columns, (height, n) = jacobian
        counts = np.bincount(rows, minlength=height)
        is_kept = (np.arange(height) < equations) | (counts > _DENSE)
        self._n, self._equations, self._kept, self._is_condensed = n, equations, np.flatnonzero(is_kept), ~is_kept
        kept, condensed = np.flatnonzero(is_kept[rows]), np.flatnonzero(~is_kept[rows])
        self._condensed, self._condensed_rows = condensed, rows[condensed]

        # The entries of J, those of H, and a zero that gives each diagonal entry a place.
        self._values = np.zeros(len(rows) + len(hessian.rows) + 1)
        self.jacobian = sp.csr_matrix((np.zeros(len(rows)), columns, np.append(0, np.cumsum(counts))), jacobian.shape)
        self.transposed = self.jacobian.T
        self.jacobian.data = self.transposed.data = self._values[: len(rows)]
        self.hessian = self._values[len(rows) : -1]

        # Each condensed entry is multiplied with itself and with the later ones of its row.
        left, right = runs(condensed, self.jacobian.indptr[self._condensed_rows + 1] - condensed)
        size = n + len(self._kept)
        terms = Pattern(
            join([columns[condensed][left], columns[kept], hessian.rows, np.arange(size)]),
            join([columns[right], n + np.cumsum(is_kept)[rows[kept]] - 1, hessian.columns, np.arange(size)]),
            (size, size),
        )
        at = join([right, kept, len(rows) + np.arange(len(hessian.rows)), np.full(size, len(self._values) - 1)])
        factor = join([1 + left, np.zeros(len(at) - len(left), dtype=int)])
        self._sum = SumOfProducts(terms, np.ones(len(at)), at, [factor], len(self._values))
        self._factors = np.ones(1 + len(condensed))

        pattern = self._sum.pattern
        starts = np.searchsorted(pattern.columns, np.arange(size + 1))
        self._upper = sp.csc_matrix((np.ones(len(pattern.rows)), pattern.rows, starts), pattern.shape)
        self._lower, self._diagonal = self._upper.T, starts[1:] - 1
        self._team, self._ldl = team, team.factoriser(self._upper)
        self.regularise(np.ones(height))

    def regularise(self, row_scale: Floats, curvature: float = 1.0) -> None:
        """Fit the small terms to rows that are of ordinary size when multiplied by `row_scale`, and to the size of H.

        Eliminating an equation adds J' J divided by its term to H, and the rounding of that must not drown H.
        """
        is_equation = np.arange(len(row_scale)) < self._equations
        self.regularisation = np.where(is_equation, _ON_EQUATIONS / curvature / row_scale**2, _ON_INEQUALITIES)
        """What is added to D."""
        # A trace stays, or the multipliers of dependent equations could take any step.
        self._removed = np.concatenate([np.zeros(self._n), 0.9999 * (self.regularisation * is_equation)[self._kept]])

    def assemble(self, primal: Floats, dual: Floats) -> None:
        """Take the diagonals of P and D, and the present entries of H and J."""
        dual = dual + self.regularisation
        self._weights = self._is_condensed / dual
        self._factors[1:] = self.jacobian.data.take(self._condensed) * self._weights.take(self._condensed_rows)
        self._sum.set_factors(self._factors)
        self._upper.data = self._lower.data = self._sum.entries(self._values)
        added = np.concatenate([primal, -dual.take(self._kept)])
        self._unshifted = self._upper.data.take(self._diagonal) + added

    def factorise(self, shift: float, first: Callable[[], tuple[Floats, Floats]] | None = None) -> bool:
        """Factorise with `shift` added to P. Tell whether H + P is then positive definite in the null space of J.

        `first` gives the a and b of the next solve.
        """
        diagonal = self._unshifted.copy()
        diagonal[: self._n] += shift
        self._upper.data[self._diagonal] = diagonal
        self._excess = diagonal - self._removed
        return self._ldl.has_inertia(self._upper, self._n, first and (lambda: self._right(*first())))

    def _right(self, a: Floats, b: Floats) -> Floats:
        return np.concatenate([a + self.transposed @ (self._weights * b), b.take(self._kept)])

    def solve(self, a: Floats, b: Floats, *, refine: bool = True) -> tuple[Floats, Floats, Floats]:
        """Return dx, dy and J dx."""
        right = self._right(a, b)
        u = self._ldl.solve(right)
        u = self._refined(u, right) if refine else u
        dx = u[: self._n]
        moved = self.jacobian @ dx
        dy = self._weights * moved - self._weights * b
        dy[self._kept] = u[self._n :]
        return dx, dy, moved

    def _refined(self, u: Floats, right: Floats) -> Floats:
        """Lower the residual of each block to a small share of its right side, by generalised conjugate residuals.

        Plain iterative refinement crawls where the equations and the active bounds leave x little freedom.
        """
        team, once = self._team, self._team.counted_once
        whole = np.abs(once(right))
        sizes = team.tally(
            maxima=[block.max(initial=_NEGLIGIBLE) for block in (whole[: self._n], whole[self._n :])]
        ).maxima
        weights = np.repeat(np.reciprocal(sizes), [self._n, len(self._kept)])
        residual = weights * once(right - self._times(u))
        earlier: list[tuple[Floats, Floats]] = []
        for _ in range(_REFINEMENTS):
            (left,), (largest,), _norms = team.tally([residual @ residual], [np.abs(residual).max(initial=0.0)])
            if not largest > _RESIDUAL:
                break
            direction = self._ldl.solve(residual / weights)
            image = weights * once(self._times(direction))
            for old_direction, old_image in earlier:
                overlap = team.sum(image @ old_image)
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            square, overlap = team.tally([image @ image, residual @ image]).sums
            share = overlap / (norm := np.sqrt(square))
            # Dependent equations leave a residual that nothing removes.
            if not share**2 > 0.01 * left:
                break
            earlier.append((direction / norm, image / norm))
            u, residual = u + share * earlier[-1][0], residual - share * earlier[-1][1]
        return u

    def _times(self, u: Floats) -> Floats:
        """Multiply by the matrix without the small terms on the equations. Both triangles hold the diagonal."""
        return self._upper @ u + self._lower @ u - self._excess * u
