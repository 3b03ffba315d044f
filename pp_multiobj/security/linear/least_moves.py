"""The least corrective moves at a given dispatch: one small linear program for each outage, many solved as one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.methods.feasibility.relaxation import WEIGHTS
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.security.corrective import PENALTY
from pp_multiobj.security.linear.distribution_factors import DistributionFactors
from pp_multiobj.security.linear.moves import MoveSpace, at_columns

_ROWS_PER_PASS, _ENTRIES_PER_PROGRAM = 6, 20_000


class Cures(NamedTuple):
    """The moves of the outages that break a limit without any, and the largest excess that each is left with."""

    moves: dict[int, Floats]
    excess: dict[int, float]


class LeastMoves:
    """Minimises size of the moves + penalty x violation, with only the flow limits that have been violated."""

    def __init__(self, factors: DistributionFactors, space: MoveSpace) -> None:
        self._factors, self._space, limits = factors, space, factors.limits
        self._penalties = PENALTY * np.array([WEIGHTS[each.kind] for each in limits.limits])[limits.owner]
        self._found = np.zeros(0, dtype=int)
        """The keys of the limits that an outage has violated. They are likely to matter at the next dispatch too."""

    def keys_of(self, numbers: Ints) -> Ints:
        """Return the keys of all limits that are known to matter after these outages."""
        factors = self._factors
        own = factors.keys(numbers[:, None], self._space.own_limits).ravel()
        found = self._found[np.isin(factors.pairs(self._found)[0], numbers)]
        return np.union1d(found, own[factors.remain(*factors.pairs(own))])

    def cure(self, rows: Floats, numbers: Ints) -> Cures:
        """`rows` are those of the intact grid."""
        cures, factors = Cures({}, {}), self._factors
        while len(numbers):
            raise_if_interrupted()
            cases, limits, excess = factors.violations(rows, numbers, cures.moves)
            for number in numbers.tolist():
                cures.excess.pop(number, None)
            cures.excess.update(largest(cases, excess))
            keys, is_first = factors.keys(cases, limits), ~np.isin(cases, list(cures.moves))
            new = np.flatnonzero(~np.isin(keys, self._found))
            new = new[rank_within(cases[new], excess[new]) < _ROWS_PER_PASS]
            self._found = np.append(self._found, keys[new])
            numbers = np.union1d(cases[new], cases[is_first])
            step = max(1, _ENTRIES_PER_PROGRAM // self._space.size)
            for part in (numbers[at : at + step] for at in range(0, len(numbers), step)):
                cures.moves.update(zip(part.tolist(), self._solve(rows, part), strict=True))
        return cures

    def _solve(self, rows: Floats, numbers: Ints) -> Floats:
        """The variables are z⁺ and z⁻ of each outage, and then a slack for each limit that is no bound."""
        factors, space, limits = self._factors, self._space, self._factors.limits
        cases, chosen = factors.pairs(self.keys_of(numbers))
        combination, width = factors.after(cases, chosen), len(numbers) * space.size
        slopes = at_columns(space.slopes(combination), np.searchsorted(numbers, cases) * space.size, width)
        slopes.data = slopes.data * np.repeat(limits.slope[chosen], np.diff(slopes.indptr))
        room = (limits.edge[chosen] - combination @ rows) * limits.slope[chosen]

        is_free, holds = space.freedom([factors.cases[number] for number in numbers.tolist()])
        is_bound = (slopes.getnnz(axis=1) == 1) & (room > -1e-8) & ~limits.is_flow[chosen]
        most, single = np.tile(np.where(is_free.ravel(), np.inf, 0.0), 2), slopes[is_bound]
        np.minimum.at(most, single.indices + width * (single.data < 0), room[is_bound].clip(0) / np.abs(single.data))

        soft, count, holds = slopes[~is_bound], int((~is_bound).sum()), holds.ravel()
        rules = sp.kron(sp.identity(len(numbers)), space.rules, format="csr")[holds]
        lower, upper = (
            np.tile(each - space.offsets @ rows, len(numbers))[holds] for each in (space.lower, space.upper)
        )
        by_moves = sp.vstack([soft, rules]).tocsc()
        matrix = sp.hstack([by_moves, -by_moves, -sp.eye(by_moves.shape[0], count, format="csc")])
        # Doing nothing keeps every rule, up to the tolerance of the intact grid's solution.
        ends = np.append(np.full(count, -np.inf), lower.clip(max=0)), np.append(room[~is_bound], upper.clip(0))
        costs = np.append(np.tile(space.weights, 2 * len(numbers)), self._penalties[chosen[~is_bound]])
        bounds = Bounds(0, np.append(most, np.full(count, np.inf)))
        found = milp(costs, constraints=LinearConstraint(matrix, *ends), bounds=bounds)
        # An outage that is left without its moves enters the OPF, which then finds them.
        z = found.x[:width] - found.x[width : 2 * width] if found.success else np.zeros(width)
        z[np.abs(z) < 1e-8] = 0.0
        return z.reshape(len(numbers), -1)


def rank_within(groups: Ints, excess: Floats) -> Ints:
    """Return for each violation how many of its group are worse."""
    order = np.lexsort((-excess, groups))
    ranks = np.empty(len(order), dtype=int)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks


def largest(cases: Ints, excess: Floats) -> Mapping[int, float]:
    """Return the largest excess of each outage that has any."""
    worst = rank_within(cases, excess) == 0
    return dict(zip(cases[worst].tolist(), excess[worst].tolist(), strict=True))
