"""Limits that bind only together, as on a double circuit: easing one of them alone saves nothing.

Their gradients are linearly dependent, so the optimum fixes only a sum of their multipliers. The search is local. It
takes the flow limits that are reached, the bounds on their variables, and the equations that have no other variables.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.optim.blocks import Block, Limit, Variable
from pp_multiobj.optim.solution import Solution

LimitRow: TypeAlias = tuple[Limit, int]
_DEPENDENT = 1e-7
"""Relative to the largest, a singular value below this is zero."""
_MOST_ROWS = 300
"""A larger cluster of neighbouring limits is not searched, as the work grows with the cube."""


def joint_groups(reached: Mapping[Limit, Flags], solution: Solution) -> list[list[LimitRow]]:
    """Return the groups of rows that stand in for each other, among those that `reached` marks as at their limit."""
    reached = {limit: flags for limit, flags in reached.items() if flags.any()}
    if solution.program is None or not any(limit.kind == "flow" for limit in reached):
        return []
    problem = solution.program.problem
    variables, bounds = problem.variables, problem.bounds() | solution.overrides
    jacobian = solution.program.jacobian(solution, variables)
    is_free = np.concatenate([bounds[each][0] < bounds[each][1] for each in variables])
    identity = sp.identity(len(is_free), format="csr")
    firsts = np.cumsum([0, *(each.size for each in variables)])
    slopes: dict[Block, sp.csr_matrix] = dict(jacobian)
    slopes |= {each: identity[first : first + each.size] for each, first in zip(variables, firsts, strict=False)}

    limits = [each for each in reached if each.block in slopes and (each.kind == "flow" or _is_bound(each))]
    if not limits:
        return []
    places = [np.flatnonzero(reached[each]) for each in limits]
    owners = np.repeat(np.arange(len(limits)), list(map(len, places)))
    outward = [slopes[each.block][each.rows[reached[each]]] * (1 if each.upper else -1) for each in limits]
    normals = sp.vstack(outward, format="csr")[:, is_free]
    equations = [rows[bounds[block][0] == bounds[block][1]] for block, rows in jacobian.items()]
    equations = sp.vstack([identity[:0], *equations], format="csr")[:, is_free]
    is_elsewhere = normals.getnnz(axis=0) == 0
    local = equations[abs(equations) @ is_elsewhere == 0]
    rows = np.concatenate(places)
    groups = _dependent_groups(sp.vstack([normals, local], format="csr"), len(rows))
    return [[(limits[owners[each]], int(rows[each])) for each in group] for group in groups]


def _is_bound(limit: Limit) -> bool:
    return isinstance(limit.block, Variable)


def _dependent_groups(matrix: sp.csr_matrix, count: int) -> list[Ints]:
    """Return groups among the first `count` rows, which are inequalities. The others are equations."""
    kept = np.flatnonzero(matrix.getnnz(axis=1))
    # A row that has a variable to itself depends on no other.
    while (is_alone := abs(matrix[kept]) @ (matrix[kept].getnnz(axis=0) == 1) > 0).any():
        kept = kept[~is_alone]
    if not len(kept):
        return []
    rest = matrix[kept]
    cluster = connected_components(sp.bmat([[None, rest], [rest.T, None]]), directed=False)[1][: len(kept)]
    groups = []
    for number in np.flatnonzero(np.bincount(cluster, kept < count) > 1):
        if len(rows := kept[cluster == number]) <= _MOST_ROWS:
            own = matrix[rows]
            dense = own[:, np.unique(own.indices)].toarray()
            groups += [rows[each] for each in _substitutes(dense, rows < count)]
    return groups


def _substitutes(gradients: Floats, is_inequality: Flags) -> list[Ints]:
    """Return the groups of inequalities whose multipliers can rise as those of the others fall."""
    unit = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    basis = null_space(unit.T, rcond=_DEPENDENT) * is_inequality[:, None]
    group = connected_components(basis @ basis.T < -(_DEPENDENT**0.5), directed=False)[1]
    return [np.flatnonzero(group == number) for number in np.flatnonzero(np.bincount(group) > 1)]
