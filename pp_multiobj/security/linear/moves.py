"""The corrective moves after one outage as a vector z, and the rules that they obey whatever the limits are."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats, Ints, stack
from pp_multiobj.optim.functions import to_scipy
from pp_multiobj.security.compensation import CELLS, Linearisation
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.corrective import weights_of_moves
from pp_multiobj.security.limit_rows import GridPlaces, LimitRows
from pp_multiobj.security.state import ContingencyState, Moves


def suits(state: ContingencyState) -> bool:
    """Tell whether the moves are continuous, and no outage frees a group that one of its members holds."""
    is_held = any((each.lower == each.upper).any() for each in state.link.ranges.variables)
    return not (state.link.movable and (state.problem.choices or is_held))


class MoveSpace:
    """z has an entry for each control of the state, and then one for each group that moves together."""

    def __init__(self, base: Linearisation, limits: LimitRows) -> None:
        self._base, state = base, base.state
        self._groups = stack([each.expr for each in state.link.ranges.variables])
        self.size = len(state.controls) + self._groups.numel()
        self.weights = np.append(weights_of_moves(state), np.zeros(self._groups.numel()))
        """What each entry's magnitude adds to the size of the moves."""
        self._places = GridPlaces(state.point.grid, [rows for rows, _, _ in state.movable])
        self._known, self._slopes = np.full(len(base.rows), -1), sp.csr_matrix((0, self.size))
        others = np.flatnonzero(~limits.is_flow)
        self.own_limits = others[self.slopes(self.picking(limits.at[others])).getnnz(axis=1) > 0]
        """The `LimitRows` that the moves reach without any flow, such as their ranges and the units' limits."""
        self._read_rules()

    def _read_rules(self) -> None:
        """They are lower <= offsets @ rows + rules @ z <= upper: the ends of a tap's range, and then the groups."""
        base, equations = self._base, self._base.state.power_flow.equations
        lower, upper = np.concatenate([(each.lower, each.upper) for each in equations.blocks], axis=1)
        at = np.flatnonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))
        at = at[self.slopes(self.picking(at)).getnnz(axis=1) > 0]
        self.offsets, self.rules = self.picking(at), self.slopes(self.picking(at))
        self.lower, self.upper = lower[at], upper[at]
        if (ties := stack([each.expr for each in base.state.link.ranges.constraints])).numel():
            x = stack([each.expr for each in equations.problem.variables])
            by_x, by_groups = (to_scipy(ca.evalf(ca.jacobian(ties, each))) for each in (x, self._groups))
            self.rules = sp.vstack([self.rules, sp.hstack([self._by_controls(by_x.tocsr()), by_groups])], format="csr")
            self.offsets.resize(self.rules.shape[0], len(base.rows))
            self.lower, self.upper = (np.append(each, np.zeros(ties.numel())) for each in (self.lower, self.upper))

    def picking(self, at: Ints) -> sp.csr_matrix:
        """Return the matrix that picks some of the state's rows."""
        return sp.csr_matrix((np.ones(len(at)), at, np.arange(len(at) + 1)), (len(at), len(self._known)))

    def slopes(self, combination: sp.csr_matrix) -> sp.csr_matrix:
        """Return the derivatives by z of some sums of the state's rows, while nothing is out."""
        if not self.size:
            return sp.csr_matrix((combination.shape[0], 0))
        used = np.unique(combination.indices)
        if len(new := used[self._known[used] < 0]):
            found = self._by_controls(self._base.jacobian[new])
            found.resize(len(new), self.size)
            self._known[new] = self._slopes.shape[0] + np.arange(len(new))
            self._slopes = sp.vstack([self._slopes, found], format="csr")
        return without_noise(combination[:, used] @ self._slopes[self._known[used]])

    def _by_controls(self, by_x: sp.csr_matrix) -> sp.csr_matrix:
        """One transposed solve gives a row's derivatives by all controls."""
        base, step = self._base, max(1, CELLS // by_x.shape[1])
        solved = (base.lu.solve(by_x[at : at + step].toarray().T, "T") for at in range(0, by_x.shape[0], step))
        return sp.vstack([without_noise(sp.csr_matrix(each[base.controls].T)) for each in solved], format="csr")

    def freedom(self, cases: list[Contingency]) -> tuple[Flags, Flags]:
        """Return for each outage the entries of z that may move, and the rules that hold. What is lost has neither."""
        lost = np.zeros((len(cases), self.size), dtype=bool)
        lost[:, : len(self._base.controls)] = self._places.lost_in_each(cases).T
        return ~lost, (abs(self.rules) @ lost.T.astype(float)).T == 0

    def named(self, z: Floats) -> Moves:
        return self._base.state.moves_of(z[: len(self._base.controls)])


def at_columns(slopes: sp.csr_matrix, firsts: Ints, width: int) -> sp.csr_matrix:
    """Return the rows of `slopes` in a wider matrix, in which each has its z from its own column on."""
    columns = slopes.indices + np.repeat(firsts, np.diff(slopes.indptr))
    return sp.csr_matrix((slopes.data, columns, slopes.indptr), (slopes.shape[0], width))


def without_noise(matrix: sp.csr_matrix, noise: float = 1e-11) -> sp.csr_matrix:
    matrix.data[np.abs(matrix.data) < noise] = 0.0
    matrix.eliminate_zeros()
    return matrix
