"""Array types, and the few vector operations that CasADi does not do the way numpy does."""

from typing import Any, TypeAlias

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Complexes: TypeAlias = NDArray[np.complex128]
Expr: TypeAlias = Any
"""A column vector or scalar: a CasADi expression, or plain numbers."""


def filled(values: ArrayLike, size: int) -> Floats:
    """Return a new float vector of `size` entries from one number or a vector."""
    return np.full(size, values, dtype=float)


def symbolic(values: Expr) -> ca.MX:
    """Return numbers or an expression as a CasADi column."""
    if isinstance(values, ca.MX):
        return values
    if isinstance(values, np.ndarray) and values.ndim == 1 and len(values):
        return ca.MX(values.astype(float).tolist())  # CasADi reads a list faster than an array
    if isinstance(values, float):
        return ca.MX(values)
    return ca.MX(ca.DM(values)) if np.size(values) else ca.MX(0, 1)


def times(vector: Expr, factor: Expr) -> Expr:
    """Return vector * factor. CasADi's own operator takes five times as long, most of it to choose among its types."""
    if not isinstance(vector, ca.MX):
        return vector * factor
    return ca.MX.binary(ca.OP_MUL, vector, symbolic(factor))


def plus(first: Expr, second: Expr) -> ca.MX:
    """Return first + second, which is quicker than CasADi's operator for the same reason."""
    return ca.MX.binary(ca.OP_ADD, symbolic(first), symbolic(second))


def pick(vector: Expr, positions: Ints) -> Expr:
    """Return the entries at `positions`, as a column even if there are none or `vector` has only one."""
    if isinstance(vector, np.ndarray):
        return vector[positions]
    if not len(positions):
        return ca.MX(0, 1)
    if not (isinstance(vector, ca.MX) and vector.size1() == vector.nnz() == vector.numel() > 1):
        return vector[positions.tolist(), 0]
    # The nonzeros of a dense column are its entries, and are picked four times as fast.
    return vector if _is_everything(positions, vector.nnz()) else vector.nz[positions.tolist()]


def _is_everything(positions: Ints, size: int) -> bool:
    return len(positions) == size and not np.count_nonzero(positions != np.arange(size))


def stack(vectors: list[Expr]) -> ca.MX:
    """Join columns into one."""
    columns = [symbolic(vector) for vector in vectors]
    return ca.MX(0, 1) if not columns else columns[0] if len(columns) == 1 else ca.vertcat(*columns)


def dense(values: Expr) -> ca.MX:
    """Return a column with an entry in every row, as solvers and results need it."""
    values = symbolic(values)
    if not values.numel():  # CasADi's empty slice of a single entry is a row
        return ca.MX(0, 1)
    return values if values.is_dense() else ca.densify(values)


def add_up(values: Expr, positions: Ints, size: int) -> ca.MX:
    """Return a vector of `size` entries, each the sum of the values whose position it is."""
    values = symbolic(values)
    if values.size1() == size and _is_everything(positions, size):
        return dense(values)
    return dense(ca.mtimes(summing_matrix(positions, size), values))


def summing_matrix(positions: Ints, size: int) -> ca.DM:
    return ca.DM(ca.Sparsity(size, len(positions), list(range(len(positions) + 1)), positions.tolist()), 1.0)


def total(values: Expr) -> ca.MX:
    """Return the sum of a column, which may be empty."""
    values = symbolic(values)
    return dense(values if values.size1() == 1 else ca.sum1(values))


def square_matrix(entries: NDArray[Any], rows: Ints, columns: Ints, size: int) -> sp.csc_matrix:
    """Return the sparse matrix in which the entries at one place add up, without scipy's detour through COO."""
    order, starts = np.argsort(columns, kind="stable"), np.zeros(size + 1, dtype=np.int32)
    starts[1:] = np.bincount(columns, minlength=size).cumsum()
    matrix = sp.csc_matrix((entries[order], rows[order].astype(np.int32), starts), shape=(size, size))
    matrix.sum_duplicates()
    return matrix


def wrap_degree(angle: Floats) -> Floats:
    return np.where(np.abs(angle) <= 180, angle, 180 - (180 - angle) % 360)


def components(size: int, from_node: Ints, to_node: Ints) -> Ints:
    """Return the number of each node's connected component, in an undirected graph of `size` nodes."""
    if not len(from_node):
        return np.arange(size)
    graph = square_matrix(np.ones(len(from_node)), from_node, to_node, size)
    return connected_components(graph, directed=False)[1].astype(int)
