"""An operator's side of each exchange: what a solve asks of its `Team`, as messages."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.areas.distributed.exact.messages import Consensus, Contribution, from_message, to_message
from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.optim.interior_point.factoriser import Ldl
from pp_multiobj.optim.interior_point.team import Tally, Team, norms

Exchange: TypeAlias = Callable[[Contribution], Consensus]
"""Sends a message to the coordinator, and waits for the answer."""

_NO_PLACES, _NO_FLAGS = np.zeros(0, dtype=int), np.zeros(0, dtype=bool)
_AGAINST_ROUNDING = 1e-7
"""Added to the variables' diagonal when the inertia is counted, as a pivot nearer to zero can get the wrong sign."""


class AreaTeam(Team):
    """One area among several. Only the steps of the interior-point method need the arguments after `exchange`.

    Args:
        columns: Where each shared variable stands among the free ones, or -1 if it is fixed.
        rows: Where each shared equation stands among the rows.
        is_own: For both in turn, whether this area has the original.
        variables: How many are free.
    """

    is_alone = False

    def __init__(
        self,
        exchange: Exchange,
        columns: Ints = _NO_PLACES,
        rows: Ints = _NO_PLACES,
        is_own: Flags = _NO_FLAGS,
        variables: int = 0,
        observe: Callable[..., None] = lambda *_: None,
    ) -> None:
        self.exchange, self._observe, self._n = exchange, observe, variables
        self.size = len(is_own)
        free = np.flatnonzero(columns >= 0)
        self._columns, self._rows = (free, columns[free]), (len(columns) + np.arange(len(rows)), rows)
        self.slots = np.concatenate([self._columns[0], self._rows[0]])
        """The place in a message of each shared unknown that is not fixed."""
        self.shared = np.concatenate([columns[free], variables + rows])
        """Its place in the KKT system."""
        self._is_own = is_own

    def message(self, slots: Ints, values: Floats) -> list[float]:
        whole = np.zeros(self.size)
        whole[slots] = values
        return to_message(whole)

    def tally(
        self,
        sums: Sequence[Any] = (),
        maxima: Sequence[float] = (),
        rows: Sequence[Floats] = (),
        columns: Sequence[Floats] = (),
    ) -> Tally:
        vectors = [(each, *self._rows) for each in rows] + [(each, *self._columns) for each in columns]
        inner = np.array([norms(np.delete(each, at)) for each, _, at in vectors]).reshape(-1, 2)
        parts = [self.message(slots, each[at]) for each, slots, at in vectors]
        answer = self.exchange(
            Contribution("tally", to_message([*sums, *inner[:, 0]]), to_message([*maxima, *inner[:, 1]]), parts)
        )
        added, largest = from_message(answer.sums), from_message(answer.maxima)
        border = from_message(answer.vectors).reshape(-1, 2)
        sizes = zip(added[len(sums) :] + border[:, 0], np.maximum(largest[len(maxima) :], border[:, 1]), strict=True)
        return Tally(list(added[: len(sums)]), list(largest[: len(maxima)]), list(sizes))

    def gap_along(
        self, d: Floats, step_d: Floats, z: Floats, step_z: Floats, maxima: Sequence[float]
    ) -> tuple[Callable[[float, float], float], Sequence[float]]:
        # Multiplied out, the product loses digits, but it needs no second exchange once the lengths are known.
        products, maxima, _ = self.tally([d @ z, step_d @ z, d @ step_z, step_d @ step_z], maxima)
        return lambda primal, dual: np.dot(products, [1.0, primal, dual, primal * dual]), maxima

    def sum(self, value: float) -> float:
        return self.tally([value]).sums[0]

    def highest(self, scores: Floats, count: int = 1) -> Flags:
        # One score a round, so that no message lists an area's entries.
        chosen = np.zeros(len(scores), dtype=bool)
        for _ in range(count):
            left = np.where(chosen, -np.inf, scores)
            if self.exchange(Contribution("highest", maxima=to_message([left.max(initial=-np.inf)]))).sums[0]:
                chosen[left.argmax()] = True
        return chosen

    def is_hurried(self) -> bool:
        return bool(self.exchange(Contribution("hurry")).sums[0])

    def solve_border(self, which: list[int], equivalents: Floats) -> Floats:
        answer = self.exchange(Contribution("flow", which, matrix=to_message(equivalents.ravel())))
        return from_message(answer.vectors)

    def _added(self, slots: Ints, values: Floats) -> Floats:
        return from_message(self.exchange(Contribution("add", vectors=[self.message(slots, values)])).vectors[0])[slots]

    def add_up(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        columns, rows, at = columns.copy(), rows.copy(), self._columns[1]
        added = self._added(self.slots, np.concatenate([columns[at], rows[self._rows[1]]]))
        columns[at], rows[self._rows[1]] = np.split(added, [len(at)])
        return columns, rows

    def agree_on(self, x: Floats) -> Floats:
        x, (slots, at) = x.copy(), self._columns
        x[at] = self._added(slots, x[at] * self._is_own[slots])
        return x

    def counted_once(self, u: Floats) -> Floats:
        u = u.copy()
        u[self.shared] = self._added(self.slots, u[self.shared]) * self._is_own[self.slots]
        return u

    def factoriser(self, upper: sp.csc_matrix) -> Ldl:
        return _SchurLdl(upper, self, len(self._columns[0]))

    def observe(self, f: float, c: Floats, y: Floats, f_scale: float) -> None:
        self._observe(f / f_scale, c[self._rows[1]], y[self._rows[1]] / f_scale)


class _SchurLdl(Ldl):
    """Factorises an area's own block K of the KKT matrix, and leaves the shared unknowns to the coordinator.

    [ K   B ] [ u ]   [ r ]
    [ B'  C ] [ v ] = [ s ]      gives      sum(C - B' K⁻¹ B) v = sum(s - B' K⁻¹ r),   u = K⁻¹ (r - B v)
    """

    def __init__(self, upper: sp.csc_matrix, team: AreaTeam, shared_variables: int) -> None:
        self._team, self._shared_variables = team, shared_variables
        self._inner = np.setdiff1d(np.arange(upper.shape[0]), team.shared)
        numbered = sp.csc_matrix((np.arange(1.0, upper.nnz + 1), upper.indices, upper.indptr), upper.shape)
        full = (numbered + sp.triu(numbered, 1).T).tocsc()
        self._blocks = [
            numbered[self._inner][:, self._inner],
            full[self._inner][:, team.shared],
            full[team.shared][:, team.shared],
        ]
        for block in self._blocks:
            block.sort_indices()
        self._entries = [block.data.astype(int) - 1 for block in self._blocks]
        self._ahead: Floats | None = None
        """The shared unknowns of the next solve, if its right side went along with the factorisation."""
        super().__init__(self._blocks[0])

    def has_inertia(self, upper: sp.csc_matrix, positive: int, first: Callable[[], Floats] | None = None) -> bool:
        for block, entries in zip(self._blocks, self._entries, strict=True):
            block.data = upper.data[entries]
        own, coupling, border = self._blocks
        team, variables = self._team, positive - self._shared_variables
        try:
            # Factors without pivoting would need refinement, which takes exchanges. They only give the inertia.
            self._lu = splu((own + sp.triu(own, 1).T).tocsc(), "COLAMD")
            own.data[own.indptr[1 : variables + 1] - 1] += _AGAINST_ROUNDING
            positives, negatives = self.factorise(own)
            surplus = positives - variables if positives + negatives == own.shape[0] else np.nan
        except RuntimeError:  # exactly singular
            self._lu, surplus = splu(sp.identity(own.shape[0], format="csc")), np.nan
        reached = coupling.T @ self._lu.solve(coupling.toarray())
        complement = np.zeros((team.size, team.size))
        complement[np.ix_(team.slots, team.slots)] = border.toarray() - (reached + reached.T) / 2
        rights, matrix = [first()] if first else [], to_message(complement[np.triu_indices(team.size)])
        answer = team.exchange(
            Contribution("factorise", to_message([surplus]), (), list(map(self._reduced, rights)), matrix)
        )
        self._ahead = from_message(answer.vectors[0]) if rights else None
        return bool(answer.sums[0] == 0)

    def _reduced(self, right: Floats) -> list[float]:
        own = self._lu.solve(right[self._inner])
        return self._team.message(self._team.slots, right[self._team.shared] - self._blocks[1].T @ own)

    def solve(self, right: Floats) -> Floats:
        border, self._ahead, team = self._ahead, None, self._team
        if border is None:
            border = from_message(team.exchange(Contribution("solve", vectors=[self._reduced(right)])).vectors[0])
        u = np.zeros(len(right))
        u[team.shared] = border[team.slots]
        u[self._inner] = self._lu.solve(right[self._inner] - self._blocks[1] @ u[team.shared])
        return u
