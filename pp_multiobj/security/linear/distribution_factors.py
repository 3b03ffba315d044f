"""Line outage distribution factors (LODF), for a DC OPF whose equations are linear.

There one step of the compensation method is exact. After the outage of some branches, each row r of the model is

    r + LODF f,    LODF = (dr/dx) W (I - (df/dx) W)⁻¹,    W = M⁻¹ E,

where f holds those branches' flows in the intact grid. So a limit after the outage is one linear constraint on the
intact grid, and needs no state of its own. Corrective moves change r and f before the outage acts on them. The factors
are made for a few outages at a time. Only a bound on them is kept, which is the `Exposure`.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats, Ints, stack
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.products import join
from pp_multiobj.security.compensation import Linearisation
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.linear.exposure import Exposure
from pp_multiobj.security.state import ContingencyState, Intact

_NOISE = 1e-13
_CELLS = 500_000
"""The size of a batch, which the processor's cache should hold."""


def is_linear(state: ContingencyState, intact: Intact) -> bool:
    """Tell whether a state's equations are linear in its variables and in those of the intact grid."""
    x = stack([each.expr for each in (*state.problem.variables, *intact.own.variables)])
    return state.point.form.linear and bool(ca.is_linear(stack([each.expr for each in state.problem.constraints]), x))


def solved_rows(base: Linearisation, values: Values) -> Floats:
    """Return all rows of a linear state's power flow at the intact grid's `values`, which takes one Newton step."""
    rows = base.state.rows_at(values, base.state.power_flow.start_state(values))
    return rows + base.jacobian @ base.lu.solve(base.target - rows[base.active])


class DistributionFactors:
    """The states after outages that only take branches or units out. Contingencies go by their numbers in `cases`."""

    def __init__(self, base: Linearisation, limits: LimitRows, cases: Sequence[Contingency]) -> None:
        self.base, self.limits, self.cases = base, limits, cases
        self._of_flows = base.jacobian[base.flows[:, 0]]
        # Of the limits on one row, such as those at a branch's two ends, only the tightest on each side counts.
        self._watched, row = np.unique(limits.at, return_inverse=True)
        self._of_watched = base.jacobian[self._watched]
        self._tightest, self._edges = np.full((2, len(self._watched)), -1), np.full((2, len(self._watched)), np.inf)
        edges = (limits.edge + VIOLATION_TOLERANCE / limits.slope) * np.sign(limits.slope)
        order = np.argsort(-edges, kind="stable")
        at = (limits.slope[order] > 0).astype(int), row[order]
        self._tightest[at], self._edges[at] = order, edges[order]
        self._exposure = Exposure(len(cases), len(self._watched))

    def intact_rows(self, values: Values) -> Floats:
        """Return the state's rows without any outage. One step gives the variables that the intact grid lacks."""
        return solved_rows(self.base, values)

    def _batches(self, numbers: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield some contingencies of one size, their branches, and the change of x per unit of each branch's flow."""
        base, sizes = self.base, np.array([len(self.cases[number].branches) for number in numbers], dtype=int)
        for size in np.unique(sizes).tolist():
            own = numbers[sizes == size]
            if not size:  # the equations are those after the outage already
                yield own, np.zeros((len(own), 0), dtype=int), np.zeros((len(base.active), len(own), 0))
                continue
            for part in np.array_split(own, min(len(own), 1 + len(own) * size * len(base.rows) // _CELLS)):
                lost = np.array([self.cases[number].branches for number in part])
                ends, columns = base.balances[lost.ravel()], np.arange(lost.size)
                units = np.zeros((len(base.active), lost.size), order="F")
                shares = np.array([self.cases[number].shares for number in part]).reshape(-1, 2)
                units[ends[:, 0], columns] += shares[:, 0]
                units[ends[:, 1], columns] -= shares[:, 1]
                responses = np.ascontiguousarray(base.lu.solve(units))
                among = (self._of_flows[lost.ravel()] @ responses).reshape(len(part), size, len(part), size)
                inverse = np.linalg.inv(np.eye(size) - among[np.arange(len(part)), :, np.arange(len(part))])
                yield part, lost, np.einsum("nci,cij->ncj", responses.reshape(-1, len(part), size), inverse)

    def _changes(
        self, rows: Floats, numbers: Ints, moves: Mapping[int, Floats]
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield some contingencies, the change of x that each causes with its moves, and that per unit of flow."""
        base = self.base
        for part, lost, effect in self._batches(numbers):
            flows, moving = rows[base.flows[lost, 0]], np.flatnonzero(np.isin(part, list(moves)))
            moved = np.zeros((len(base.active), len(moving)), order="F")
            if len(moving):
                moved[base.controls] = np.array([moves[each][: len(base.controls)] for each in part[moving]]).T
                moved = base.lu.solve(moved)
                among = (self._of_flows[lost[moving].ravel()] @ moved).reshape(*lost[moving].shape, len(moving))
                flows[moving] += np.einsum("cjc->cj", among)
            change = np.einsum("ncj,cj->nc", effect, flows)
            change[:, moving] += moved
            yield part, change, effect

    def states(self, rows: Floats, numbers: Ints, moves: Mapping[int, Floats]) -> Iterator[tuple[int, Floats]]:
        """Yield each contingency with all rows of its state. `rows` are those of the intact grid, here and below."""
        for part, change, _ in self._changes(rows, numbers, moves):
            yield from zip(part.tolist(), (self.base.jacobian @ change).T + rows, strict=True)

    def variables(self, rows: Floats, numbers: Ints, moves: Mapping[int, Floats]) -> Iterator[tuple[Ints, Floats]]:
        """Yield some contingencies, and a row with the x of each."""
        for part, change, _ in self._changes(rows, numbers, moves):
            yield part, change.T + rows[: len(change)]

    def flows(self, rows: Floats, numbers: Ints, branches: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield some contingencies, and f + LODF f of the branches by operating point, contingency and branch.

        `rows` has a line for each operating point. A branch that loses circuits has the flow that all would carry.
        """
        base, of_branches = self.base, self._of_flows[branches]
        before = rows[:, base.flows[:, 0]]
        for part, lost, effect in self._batches(numbers):
            lodf = (of_branches @ effect.reshape(len(effect), lost.size)).T.reshape(*lost.shape, len(branches))
            yield part, before[:, None, branches] + np.einsum("pcj,cjb->pcb", before[:, lost], lodf.copy())

    def violations(self, rows: Floats, numbers: Ints, moves: Mapping[int, Floats]) -> tuple[Ints, Ints, Floats]:
        """Return the contingency, the row of the `LimitRows` and the excess of each violation."""
        limits, cases, broken, excess = self.limits, [], [], [np.zeros(0)]
        watched, exposure = rows[self._watched], self._exposure
        exposure.move_to(np.minimum(self._edges[0] + watched, self._edges[1] - watched))
        flows = self._largest_flows(rows, numbers)
        flows[list(moves)] = np.nan  # for which nothing is certain
        for batch, change, effect in self._changes(rows, numbers[~exposure.is_safe(numbers, flows[numbers])], moves):
            exposure.measure(batch, self._sizes_of_factors(batch, effect))
            is_open = ~exposure.is_safe(batch, flows[batch])
            part, after = batch[is_open], self._of_watched @ change[:, is_open] + watched[:, None]
            for side, beyond in enumerate((after < -self._edges[0, :, None], after > self._edges[1, :, None])):
                row, case = np.nonzero(beyond)
                limit = self._tightest[side, row]
                stays = self.remain(part[case], limit)
                cases.append(part[case[stays]])
                broken.append(limit[stays])
                excess.append(((after[row, case] - limits.edge[limit]) * limits.slope[limit])[stays])
        return join(cases), join(broken), np.concatenate(excess)

    def _largest_flows(self, rows: Floats, numbers: Ints) -> Floats:
        """Return for all outages the largest flow that each takes away, or NaN unless it is one of `numbers`."""
        lost = [self.cases[number].branches for number in numbers.tolist()]
        branches, largest = np.fromiter(chain.from_iterable(lost), int), np.full(len(self.cases), np.nan)
        np.fmax.at(largest, np.repeat(numbers, list(map(len, lost))), np.abs(rows[self.base.flows[branches, 0]]))
        return largest

    def _sizes_of_factors(self, part: Ints, effect: Floats) -> Floats:
        """Return for each watched row and outage the sum of |LODF| over the lost branches, or 0 if the row is lost."""
        sizes = np.zeros((len(self._watched), len(part)))
        for of_branch in np.moveaxis(effect, 2, 0):
            sizes += np.abs(self._of_watched @ of_branch)
        cases = [self.cases[number] for number in part.tolist()]
        lower, upper = np.where(self._tightest < 0, self._tightest[::-1], self._tightest)
        sizes[self.limits.places.lost_in_each(cases, lower) & self.limits.places.lost_in_each(cases, upper)] = 0.0
        return sizes

    def remain(self, cases: Ints, limits: Ints) -> Flags:
        """Tell which of these limits are still there after their outages."""
        (numbers, case), (chosen, limit) = (np.unique(each, return_inverse=True) for each in (cases, limits))
        return ~self.limits.places.lost_in_each([self.cases[number] for number in numbers], chosen)[limit, case]

    def keys(self, cases: Ints, limits: Ints) -> Ints:
        """Return one number for each pair of an outage and a row of the `LimitRows`."""
        return cases * len(self.limits.at) + limits

    def pairs(self, keys: Ints) -> tuple[Ints, Ints]:
        return np.divmod(keys, len(self.limits.at))

    def after(self, cases: Ints, limits: Ints) -> sp.csr_matrix:
        """Return the matrix that gives these limits' rows after their outages, from all rows without any outage."""
        base, at = self.base, self.limits.at[limits]
        pairs, branches, factors = [], [], []
        for part, lost, effect in self._batches(np.unique(cases)):
            own = np.flatnonzero(np.isin(cases, part))
            case, (needed, row) = np.searchsorted(part, cases[own]), np.unique(at[own], return_inverse=True)
            lodf = (base.jacobian[needed] @ effect.reshape(len(effect), lost.size)).reshape(len(needed), *lost.shape)
            pairs.append(np.repeat(own, lost.shape[1]))
            branches.append(lost[case].ravel())
            factors.append(lodf[row, case].ravel())
        entries = np.concatenate([np.ones(len(cases)), *factors])
        rows, columns = join([np.arange(len(cases)), *pairs]), join([at, base.flows[join(branches), 0]])
        kept = np.abs(entries) > _NOISE
        return sp.csr_matrix((entries[kept], (rows[kept], columns[kept])), (len(cases), len(base.rows)))
