"""Sparse matrices whose pattern is fixed, so that the place of every product in them is worked out once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats, Ints


class Pattern(NamedTuple):
    """The fixed sparsity pattern of a matrix. Entries at the same position add up."""

    rows: Ints
    columns: Ints
    shape: tuple[int, int]

    def matrix(self, entries: Floats) -> sp.csc_matrix:
        """Return the matrix with these entries, without explicit zeros."""
        matrix = sp.csc_matrix((entries, (self.rows, self.columns)), shape=self.shape)
        matrix.eliminate_zeros()
        return matrix


class SumOfProducts:
    """A sparse matrix to which each of many terms adds  coefficient * vector[at] * factors[i] * factors[j] * ...

    `factors[0]` must be 1. The terms that take only that factor cost nothing when the others change.
    """

    def __init__(self, terms: Pattern, coefficients: Floats, at: Ints, factors: Sequence[Ints], size: int) -> None:
        """`terms` has the position of each term, and `size` is the length of the vector."""
        height = terms.shape[0]
        order, keys = stable_order(terms.columns * height + terms.rows)
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
        columns, rows = np.divmod(keys[firsts], max(height, 1))
        self.pattern = Pattern(rows, columns, terms.shape)
        """Each position once, column by column."""
        self._sums = sp.csr_matrix((coefficients[order], at[order], np.append(firsts, len(keys))), (len(firsts), size))
        factors = [each[order] for each in factors]
        self._varying = np.flatnonzero(np.logical_or.reduce([each > 0 for each in factors]))
        self._coefficients, self._factors = self._sums.data[self._varying], [each[self._varying] for each in factors]

    @property
    def needs_factors(self) -> bool:
        return bool(len(self._varying))

    def set_factors(self, factors: Floats) -> None:
        products = self._coefficients
        for each in self._factors:
            products = products * factors.take(each)
        self._sums.data[self._varying] = products

    def entries(self, vector: Floats) -> Floats:
        """Return the entries at the positions of `pattern`, for the factors that were set last."""
        return self._sums @ vector


class RowIndex:
    """Finds the entries of a sparse matrix by their rows."""

    def __init__(self, rows: Ints, height: int) -> None:
        self._order, self._counts = stable_order(rows)[0], np.bincount(rows, minlength=height)
        self._firsts = np.cumsum(self._counts) - self._counts

    def matches(self, wanted: Ints) -> tuple[Ints, Ints]:
        """Return all pairs of positions (i, j) with wanted[i] = rows[j], which are the terms of a matrix product."""
        left, right = runs(self._firsts[wanted], self._counts[wanted])
        return left, self._order[right]


def runs(firsts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Return all pairs (i, j) with firsts[i] <= j < firsts[i] + lengths[i]."""
    left = np.repeat(np.arange(len(firsts)), lengths)
    right = (firsts - np.cumsum(lengths) + lengths)[left]
    right += np.arange(len(left))
    return left, right


def join(vectors: Sequence[Ints]) -> Ints:
    """Join vectors of positions, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype=int), *vectors])


def stable_order(keys: Ints) -> tuple[Ints, Ints]:
    """Return the stable order of integers that are not negative, and them in that order."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return order, keys[order]
    # NumPy sorts numbers several times faster than it finds their order.
    # Fresh memory is slow too, so this works in place.
    packed, order = keys << bits, np.arange(len(keys))
    packed |= order
    packed.sort()
    return np.bitwise_and(packed, (1 << bits) - 1, out=order), np.right_shift(packed, bits, out=packed)
