"""Line outage distribution factors (LODF), for a DC OPF whose equations are linear.

There one step of the compensation method is exact. After the outage of some branches, each row r of the model is

    r + LODF f,    LODF = (dr/dx) W (I - (df/dx) W)⁻¹,    W = M⁻¹ E,

where f holds those branches' flows in the intact grid. So a limit after the outage is one linear constraint on the
intact grid, and needs no state of its own. The factors are made for a few outages at a time, and never kept.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats, Ints, filled, stack
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.functions import to_casadi
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import join
from pp_multiobj.security.compensation import CELLS, Linearisation
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.state import ContingencyState, Intact


def is_linear(state: ContingencyState, intact: Intact) -> bool:
    """Tell whether a state's equations are linear in its variables and in those of the intact grid."""
    x = stack([each.expr for each in (*state.problem.variables, *intact.own.variables)])
    return state.point.form.linear and bool(ca.is_linear(stack([each.expr for each in state.problem.constraints]), x))


class DistributionFactors:
    """The states after outages that only take branches out. Contingencies go by their numbers in `cases`."""

    def __init__(self, base: Linearisation, limits: LimitRows, cases: Sequence[Contingency]) -> None:
        self._base, self._limits, self._cases = base, limits, cases
        self._of_flows = base.jacobian[base.flows[:, 0]]
        # Of the limits on one row, such as those at a branch's two ends, only the tightest on each side counts.
        self._watched, row = np.unique(limits.at, return_inverse=True)
        self._of_watched = base.jacobian[self._watched]
        self._tightest, self._edges = np.full((2, len(self._watched)), -1), np.full((2, len(self._watched)), np.inf)
        edges = (limits.edge + VIOLATION_TOLERANCE / limits.slope) * np.sign(limits.slope)
        order = np.argsort(-edges, kind="stable")
        at = (limits.slope[order] > 0).astype(int), row[order]
        self._tightest[at], self._edges[at] = order, edges[order]

    def _intact_rows(self, values: Values) -> Floats:
        state = self._base.state
        return state.rows_at(values, state.power_flow.start_state(values))

    def _batches(self, numbers: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield some contingencies of one size, their branches, and the change of x per unit of each branch's flow."""
        base, sizes = self._base, np.array([len(self._cases[number].branches) for number in numbers], dtype=int)
        for size in np.unique(sizes).tolist():
            own = numbers[sizes == size]
            for part in np.array_split(own, min(len(own), 1 + len(own) * size * len(base.rows) // CELLS)):
                lost = np.array([self._cases[number].branches for number in part])
                ends, columns = base.balances[lost.ravel()], np.arange(lost.size)
                units = np.zeros((len(base.active), lost.size), order="F")
                shares = np.array([self._cases[number].shares for number in part]).reshape(-1, 2)
                units[ends[:, 0], columns] += shares[:, 0]
                units[ends[:, 1], columns] -= shares[:, 1]
                responses = np.ascontiguousarray(base.lu.solve(units))
                among = (self._of_flows[lost.ravel()] @ responses).reshape(len(part), size, len(part), size)
                inverse = np.linalg.inv(np.eye(size) - among[np.arange(len(part)), :, np.arange(len(part))])
                yield part, lost, np.einsum("nci,cij->ncj", responses.reshape(-1, len(part), size), inverse)

    def _changes(self, rows: Floats, numbers: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield some contingencies, and the change of x that each causes."""
        for part, lost, effect in self._batches(numbers):
            yield part, np.einsum("ncj,cj->nc", effect, rows[self._base.flows[lost, 0]])

    def states(self, values: Values, numbers: Ints) -> Iterator[tuple[int, Floats]]:
        """Yield each contingency with all rows of its state."""
        rows = self._intact_rows(values)
        for part, change in self._changes(rows, numbers):
            yield from zip(part.tolist(), (self._base.jacobian @ change).T + rows, strict=True)

    def violations(self, values: Values, numbers: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the contingency, the row of the `LimitRows` and the excess of each violation."""
        rows, limits = self._intact_rows(values), self._limits
        cases, broken, excess = [], [], [np.zeros(0)]
        for part, change in self._changes(rows, numbers):
            after = self._of_watched @ change + rows[self._watched, None]
            for side, beyond in enumerate((after < -self._edges[0, :, None], after > self._edges[1, :, None])):
                row, case = np.nonzero(beyond)
                limit = self._tightest[side, row]
                stays = np.ones(len(case), dtype=bool)
                for each in np.unique(case):
                    own = case == each
                    stays[own] = ~limits.places.lost_in(self._cases[part[each]])[limit[own]]
                cases.append(part[case[stays]])
                broken.append(limit[stays])
                excess.append(((after[row, case] - limits.edge[limit]) * limits.slope[limit])[stays])
        return join(cases), join(broken), np.concatenate(excess)

    def constraints(self, intact: Intact, values: Values, cases: Ints, broken: Ints) -> Problem:
        """Return these limits after these contingencies, as constraints on the intact grid's variables."""
        base, limits, rows = self._base, self._limits, self._intact_rows(values)
        pairs, branches, factors = [], [], []
        for part, lost, effect in self._batches(np.unique(cases)):
            own = np.flatnonzero(np.isin(cases, part))
            case, (needed, row) = np.searchsorted(part, cases[own]), np.unique(broken[own], return_inverse=True)
            lodf = (base.jacobian[limits.at[needed]] @ effect.reshape(len(effect), -1)).reshape(-1, *lost.shape)
            pairs.append(np.repeat(own, lost.shape[1]))
            branches.append(lost[case].ravel())
            factors.append(lodf[row, case].ravel())
        entries = np.concatenate([np.ones(len(cases)), *factors])
        at = join([np.arange(len(cases)), *pairs]), join([limits.at[broken], base.flows[join(branches), 0]])
        combination = sp.csr_matrix((entries, at), (len(cases), len(rows)))
        slopes = combination @ base.jacobian @ self._from_intact(intact)
        constant = combination @ rows - slopes @ np.concatenate([values[each] for each in intact.own.variables])
        added, x = Problem(), stack([each.expr for each in intact.own.variables])
        block = added.constrain("after an outage", ca.mtimes(to_casadi(slopes), x) + constant)
        labels = np.array([self._cases[number].label for number in cases.tolist()], dtype=object)
        for number in np.unique(limits.owner[broken]):
            limit, own = limits.limits[number], np.flatnonzero(limits.owner[broken] == number)
            row, ones = broken[own] - limits.firsts[number], np.ones(len(limit.rows))
            columns = {name: getattr(limit, name)[row] for name in ("elements", "bound", "edge")}
            measure = partial(_measure, limit.measure(ones)[row], limit.measure(-ones)[row])
            unit = filled(limit.excess_unit, len(ones))[row]
            added.limits.append(
                replace(limit, **columns, block=block, rows=own, measure=measure, excess_unit=unit, points=labels[own])
            )
        return added

    def _from_intact(self, intact: Intact) -> sp.csr_matrix:
        """Return the matrix that gives the state's variables, without any outage, from those of the intact grid."""
        state, variables = self._base.state, intact.own.variables
        theirs = dict(zip(variables, np.cumsum([0, *(each.size for each in variables)]), strict=False))
        first, pairs = state.power_flow.equations.first, state.link.all_pairs
        rows = join([first[each.child] + each.entries for each in pairs])
        columns = join([theirs[each.parent] + each.parent_entries for each in pairs])
        shape = len(self._base.active), sum(each.size for each in variables)
        return sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)


def _measure(of_one: Floats, of_minus_one: Floats, values: Floats) -> Floats:
    """In the DC OPF, a limit's value is a multiple of its row, or of that row's magnitude."""
    return np.abs(values) * np.where(values < 0, of_minus_one, of_one)
