"""The derivatives of a state's rows r by the intact grid's variables u.

The state starts as a copy x(u) of the intact grid. That leaves a residual b(u) in the equations that the outage
changes, and a Newton step removes it: dr = dr(x(u), u) - (dr/dx) M⁻¹ db(u).
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.model.link import Link
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.functions import first_entries
from pp_multiobj.optim.products import join
from pp_multiobj.security.compensation import Linearisation
from pp_multiobj.security.linear.moves import without_noise
from pp_multiobj.security.state import Intact


def lasting_nodes(link: Link, table: str) -> Ints:
    """Return the nodes that the intact grid has too. The open end of a line is not the bus that has failed there."""
    own, theirs = (each.grid.nodes[table].of_bus for each in (link.child, link.parent))
    parents = link.parent_nodes[table]
    return np.flatnonzero((parents >= 0) & (np.isin(np.arange(len(parents)), own) | ~np.isin(parents, theirs)))


def splits_a_node(link: Link) -> bool:
    """Such a node has several prices, which one balance of the intact grid cannot give."""
    parents = [each[lasting_nodes(link, table)] for table, each in link.parent_nodes.items()]
    return any(len(np.unique(each)) < len(each) for each in parents)


class IntactSlopes:
    """Derivatives by u. `without_outage` has those of the state in which nothing is out, unless this is that state."""

    def __init__(self, intact: Intact, base: Linearisation, without_outage: "IntactSlopes | None" = None) -> None:
        self.variables, self._base, self._without_outage = intact.own.variables, base, without_outage
        self._has_ranges = bool(intact.emergency.ranges)

    def of(self, combination: sp.csr_matrix, most: int | None = None) -> sp.csr_matrix:
        """Return the derivatives of some sums of the state's rows. Each counts the `most` important residuals only."""
        return self.along(combination @ self._base.jacobian, most) + combination @ self._direct

    def along(self, by_x: sp.csr_matrix, most: int | None = None) -> sp.csr_matrix:
        """Return the same for some sums of the state's variables."""
        slopes = by_x @ self._base.state.copying
        if self._without_outage is None:
            return slopes
        effects = self._base.lu.solve(by_x.toarray().T, "T").T
        if most is not None and most < effects.shape[1]:
            least_important = np.argpartition(-np.abs(effects) * self._sizes, most, axis=1)[:, most:]
            np.put_along_axis(effects, least_important, 0.0, axis=1)
        return without_noise(slopes - sp.csr_matrix(effects) @ self._of_residual)

    @cached_property
    def _direct(self) -> sp.csr_matrix:
        base = self._base
        if self._without_outage is None and not self._has_ranges:  # only the link's equations have any
            return sp.csr_matrix((len(base.rows), base.state.copying.shape[1]))
        return self._matrix(base.state.by_intact, len(base.rows))

    @cached_property
    def _of_balances(self) -> sp.csr_matrix:
        """Those of the intact grid's own balances. A copy need not keep them, as its variables may differ."""
        state = self._base.state
        return self._matrix(state.balances_by_intact, sum(each.size for each in state.intact_balances))

    def _matrix(self, derivatives: Evaluator, height: int) -> sp.csr_matrix:
        base = self._base
        entries = derivatives(base.rows[: len(base.active)], base.given)
        return sp.csr_matrix((entries, (derivatives.rows, derivatives.columns)), (height, base.state.copying.shape[1]))

    @cached_property
    def _of_residual(self) -> sp.csr_matrix:
        """Each balance is taken less the intact grid's. So no load is left in it, and that one's price is whole."""
        assert self._without_outage is not None
        state, of_intact = self._base.state, self._without_outage._of_balances
        first, mine, theirs = first_entries(state.intact_balances), [], []
        for table, network in state.point.networks.items():
            before, nodes = state.link.parent.networks[table], lasting_nodes(state.link, table)
            for own, balance in ((network.p_balance, before.p_balance), (network.q_balance, before.q_balance)):
                if own and balance:
                    mine.append(state.power_flow.equations.first[own] + nodes)
                    theirs.append(first[balance] + state.link.parent_nodes[table][nodes])
        at = join(mine), join(theirs)
        matching = sp.csr_matrix((np.ones(len(at[0])), at), (len(self._base.rows), of_intact.shape[0]))
        of_copy = self._base.jacobian @ state.copying + self._direct
        return without_noise((of_copy - matching @ of_intact)[self._base.active], 1e-9)

    @cached_property
    def _sizes(self) -> Floats:
        """How much each residual changes in a usual step, in which a voltage moves far less than a power."""
        assert self._without_outage is not None
        steepest = abs(self._without_outage._of_balances).max(axis=0).toarray().ravel().clip(1.0)
        step = 1 / np.minimum(steepest, np.median(steepest[steepest > 1.0]))
        return abs(self._of_residual) @ step
