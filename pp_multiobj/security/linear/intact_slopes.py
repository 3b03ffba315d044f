"""The rows of a linear state as functions of the intact grid's variables u.

The state starts as a copy x(u) of the intact grid. That leaves a residual b(u) in the few equations that the outage
changes, and one step removes it: r = r(x(u), u) - (dr/dx) M⁻¹ b(u).
"""

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import stack
from pp_multiobj.security.compensation import Linearisation
from pp_multiobj.security.linear.moves import without_noise
from pp_multiobj.security.state import Intact


class IntactSlopes:
    """Derivatives by u. `without_outage` has those of the state in which nothing is out, unless this is that state."""

    def __init__(self, intact: Intact, base: Linearisation, without_outage: "IntactSlopes | None" = None) -> None:
        self.variables, self._base, self._without_outage = intact.own.variables, base, without_outage
        self._has_ranges = bool(intact.emergency.ranges)

    def of(self, combination: sp.csr_matrix) -> sp.csr_matrix:
        """Return the derivatives of some sums of the state's rows."""
        slopes, base = combination @ self._of_copy, self._base
        if self._without_outage is None:
            return slopes
        changed = np.flatnonzero(self._of_residual.getnnz(axis=1))
        effects = sp.csr_matrix(combination @ base.jacobian @ base.responses(changed))
        return without_noise(slopes - effects @ self._of_residual[changed])

    @cached_property
    def _of_copy(self) -> sp.csr_matrix:
        base, variables = self._base, self.variables
        equations, pairs = base.state.power_flow.equations, base.state.link.all_pairs
        theirs = dict(zip(variables, np.cumsum([0, *(each.size for each in variables)]), strict=False))
        mine = np.concatenate([equations.first[each.child] + each.entries for each in pairs])
        columns = np.concatenate([theirs[each.parent] + each.parent_entries for each in pairs])
        width = sum(each.size for each in variables)
        copied = base.jacobian @ sp.csr_matrix((np.ones(len(mine)), (mine, columns)), (len(base.active), width))
        # The link, and a limit on a change, name the intact grid's variables themselves.
        if self._without_outage is None and not self._has_ranges:
            return copied
        exprs = (stack([each.expr for each in blocks]) for blocks in (equations.blocks, variables))
        direct = equations.evaluator(ca.jacobian(*exprs))
        entries = direct(base.rows[: equations.size], base.given)
        return copied + sp.csr_matrix((entries, (direct.rows, direct.columns)), copied.shape)

    @cached_property
    def _of_residual(self) -> sp.csr_matrix:
        """Each balance is taken less the intact grid's. So no load is left in it, and that one's price is whole."""
        assert self._without_outage is not None
        state, intact = self._base.state, self._without_outage._base.state
        mine, theirs = [], []
        for table, network in state.point.networks.items():
            if network.p_balance and (balance := intact.point.networks[table].p_balance):
                mine.append(state.power_flow.equations.first[network.p_balance] + np.arange(network.p_balance.size))
                theirs.append(intact.power_flow.equations.first[balance] + state.link.parent_nodes[table])
        at, before = (np.concatenate(mine), np.concatenate(theirs)), self._without_outage._of_copy
        matching = sp.csr_matrix((np.ones(len(at[0])), at), (self._of_copy.shape[0], before.shape[0]))
        return without_noise((self._of_copy - matching @ before)[self._base.active], 1e-9)
