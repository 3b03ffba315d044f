"""A problem's functions in the flat form that solvers take, and conversions of sparse matrices."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import dense, stack
from pp_multiobj.optim.blocks import Block, Elementwise, Gather, Variable


class Functions:
    """Minimise f(x, p) with bounds on x and on g(x, p)."""

    def __init__(
        self,
        variables: list[Variable],
        p: ca.MX,
        f: ca.MX,
        groups: list[list[Block]],
        gathers: list[Gather],
        elementwise: list[Elementwise],
    ) -> None:
        """Each of the `groups` of constraints is differentiated by itself."""
        self.x, self.p, self.f = stack([each.expr for each in variables]), p, f
        self.variables, self.groups, known = variables, groups, set(variables)
        self.gathers = [each for each in gathers if each.variable in known]
        self.elementwise = [each for each in elementwise if all(given.variable in known for given in each.inputs)]
        self.g = stack([block.expr for group in groups for block in group])
        self.values = ca.Function("nlp", [self.x, p], [f, self.g], ["x", "p"], ["f", "g"])

    @cached_property
    def gradient(self) -> ca.Function:
        """From x and p to f and its dense gradient."""
        return ca.Function("gradient", [self.x, self.p], [self.f, dense(ca.gradient(self.f, self.x))])

    @cached_property
    def fingerprint(self) -> bytes:
        """The same for two problems only if they differ in nothing but bounds, starts and parameter values."""
        return hashlib.sha256(self.values.serialize().encode()).digest()

    @cached_property
    def is_quadratic_program(self) -> bool:
        return not self.elementwise and bool(ca.is_linear(self.g, self.x) and ca.is_quadratic(self.f, self.x))


def first_entries(blocks: Sequence[Block]) -> dict[Block, int]:
    """Return where each block begins in the vector that stacks them."""
    return dict(zip(blocks, accumulate((block.size for block in blocks), initial=0), strict=False))


def to_casadi(matrix: sp.spmatrix) -> ca.DM:
    """Convert any sparse matrix. CasADi needs each column's rows sorted and single, which scipy does not promise."""
    matrix = sp.csc_matrix(matrix, copy=True)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist())


def to_scipy(matrix: ca.DM) -> sp.csc_matrix:
    """Return a CasADi matrix without its explicit zeros."""
    converted = sp.csc_matrix(matrix.sparse())
    converted.eliminate_zeros()
    return converted


def is_convex(hessian: sp.csc_matrix) -> bool:
    """Tell whether a symmetric matrix has no negative eigenvalue, up to rounding."""
    diagonal = hessian.diagonal()
    if np.count_nonzero(diagonal) == hessian.nnz:
        return bool((diagonal >= 0).all())
    shifted = hessian + sp.identity(len(diagonal)) * 1e-10 * abs(hessian).max()
    try:
        factors = splu(sp.csc_matrix(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
