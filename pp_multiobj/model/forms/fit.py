"""Node values that fit given differences across the branches, from which the forms make their start voltages."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Floats, Ints, square_matrix
from pp_multiobj.grid.branches import Branches
from pp_multiobj.optim.blocks import Variable


def fixed_values(variable: Variable) -> Floats:
    """Return the entries that their bounds fix, and NaN for the others."""
    return np.where(variable.lower == variable.upper, variable.lower, np.nan)


def fit_to_branches(
    branches: Branches, difference: Floats, known: Floats, pull: float = 0.0, to: Floats | float = 0
) -> Floats:
    """Return `_fit` with each branch's admittance as its weight."""
    return _fit((branches.from_node, branches.to_node), 1 / np.abs(branches.impedance), difference, known, pull, to)


def _fit(
    ends: tuple[Ints, Ints],
    weight: Floats,
    difference: Floats,
    known: Floats,
    pull: float = 0.0,
    to: Floats | float = 0,
) -> Floats:
    """Return the node values x that minimise sum weight (x_from - x_to - difference)² + pull (x - to)².

    The values in `known` that are not NaN are kept.
    """
    free, values, size = np.isnan(known), np.nan_to_num(known), len(known)
    if not (pull or difference.any() or free.all()) and np.ptp(values[~free]) == 0:
        return np.full(size, values[~free][0])
    pressure = weight * (difference - values[ends[0]] + values[ends[1]])
    right = np.bincount(ends[0], pressure, size) - np.bincount(ends[1], pressure, size) + pull * to
    if not right[free].any():
        return values
    place, inner = np.cumsum(free) - 1, free[ends[0]] & free[ends[1]]
    first, second, own = place[ends[0][inner]], place[ends[1][inner]], place[free]
    diagonal = np.bincount(np.concatenate(ends), np.tile(weight, 2), size)[free] + pull
    entries = np.concatenate([-weight[inner], -weight[inner], diagonal])
    rows, columns = np.concatenate([first, second, own]), np.concatenate([second, first, own])
    # A grid's factors are too sparse to gain from SuperLU's panels and supernodes.
    options = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
    values[free] = splu(square_matrix(entries, rows, columns, len(own)), "MMD_AT_PLUS_A", **options).solve(right[free])
    return values


def unwrapped_shifts(branches: Branches, reference: Floats) -> Floats:
    """Add multiples of 360° to the shifts, so that parallel shifts of 330° and -30° agree."""
    ends, shift = (branches.from_node, branches.to_node), branches.circuit.shift
    if not (np.abs(shift) > np.pi / 4).any():
        return shift
    size, (low, high) = len(reference), np.sort(ends, axis=0)
    distinct = np.unique(low * size + high, return_index=True)[1]
    graph = sp.coo_matrix((distinct + 1.0, (low[distinct], high[distinct])), shape=(size, size))
    tree = minimum_spanning_tree(graph).data.astype(int) - 1
    angle = _fit((ends[0][tree], ends[1][tree]), np.ones(len(tree)), shift[tree], reference)
    return shift + 2 * np.pi * np.round((angle[ends[0]] - angle[ends[1]] - shift) / (2 * np.pi))
