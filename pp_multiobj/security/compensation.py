"""Power flows after the outage of branches, all on one factorisation of the intact grid's Jacobian.

Let r(x) = 0 be the intact grid's equations, f(x) the flows into the lost branches, and E the matrix that puts them at
their nodes, each times the share of it that is lost. Then the outage has r(x) - E f(x) = 0. With M = dr/dx, a Newton
step for the residual b solves

    M dx = b + E u + D s,    u = (df/dx) dx,

so u is an injection that makes up for the branches. At a bus that is at its Q limit, s moves the voltage set point as
far as that takes. This is the compensation method of Alsaç, Stott and Tinney, "Sparsity-oriented compensation methods
for modified network solutions", 1983.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.blocks import Block, Bounds
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.state import ContingencyState, FlowResult
from pp_multiobj.security.unit_branches import ends_of_branches

CELLS = 2_000_000
"""The most entries that a dense block of columns may have."""
_TOLERANCE, _ENOUGH_TO_SWITCH, _MOST_ITERATIONS = 3e-8, 1e-5, 25


class Linearisation:
    """A state's power flow equations and their Jacobian: at a copy of the intact grid, or else `at` a solution.

    `case` is for the intact grid's equations, and takes the flows of its branches out of the balances. `held` fixes
    gradual settings, which are otherwise at rest.

    Raises:
        RuntimeError: The Jacobian is singular, as when two devices control the same quantity.
    """

    def __init__(
        self,
        state: ContingencyState,
        values: Values,
        at: FlowResult | None = None,
        case: Contingency | None = None,
        held: Bounds | None = None,
    ) -> None:
        flow, equations = state.power_flow, state.power_flow.equations
        self.state, self.values, self.given = state, values, state.given(values)
        at = at or FlowResult(state.rows_at(values, flow.start_state(values)), 0 * state.q_limits.rows)
        assert at.rows is not None
        bounds = state.q_limits.bounds(at.saturated) | state.held_steps(at.rows) | (held or {})
        self.active, self.target = flow.equalities(bounds)
        self.rows, x, slopes = at.rows, at.rows[: equations.size], equations.jacobian
        self.jacobian = sp.csr_matrix((slopes(x, self.given), (slopes.rows, slopes.columns)), (len(self.rows), len(x)))
        network = state.point.networks["bus"]
        balances = [equations.first[each] for each in (network.p_balance, network.q_balance) if each]
        self._ends = np.column_stack([first + at for at in ends_of_branches(state.point.grid) for first in balances])
        flows = equations.first[state.flows] + np.arange(state.flows.size) if state.flows else np.zeros(0, dtype=int)
        self.flows = flows.reshape(-1, len(self._ends)).T if len(flows) else flows[:, None]
        if case:
            flows, ends, shares = self.lost_flows(case)
            self.jacobian -= sp.csr_matrix((shares, (ends, flows)), (len(self.rows),) * 2) @ self.jacobian
        if len(self.active) != len(x):
            raise RuntimeError("The equations are not as many as the variables")
        # A grid's factors are too sparse to gain from SuperLU's panels and supernodes.
        self._options = {"diag_pivot_thresh": 0.01, "relax": 1, "panel_size": 1}
        self.lu = splu(self.jacobian[self.active].tocsc(), **self._options)
        self.place = np.full(len(self.rows), -1)
        """Of each row, among the equations."""
        self.place[self.active] = np.arange(len(self.active))
        self.controls = self.place[state.control_rows]
        """The equations that hold the controls at their values in the intact grid."""
        self.balances = self.place[self._ends]
        """For each branch, the equations that its flows enter: P and, in AC, Q at the from end, then at the to end."""

    def lost_flows(self, case: Contingency) -> tuple[Ints, Ints, Floats]:
        """Return f and E: the rows of the lost branches' flows, the rows of their balances, and the signed shares."""
        lost, (names, signs) = list(case.branches), zip(*self.state.point.form.end_flows, strict=True)
        sides = [list(dict.fromkeys(names)).index(name) for name in names]
        shares = np.repeat(case.shares, len(signs) // 2, axis=1) * signs
        return self.flows[lost][:, sides].ravel(), self._ends[lost].ravel(), shares.ravel()

    @cached_property
    def solve_one(self) -> Callable[[Floats], Floats]:
        """Solves M dx = b for one b, for which SuperLU's transposed solve is twice as fast as its plain one."""
        return partial(splu(self.jacobian[self.active].T.tocsc(), **self._options).solve, trans="T")

    def responses(self, equations: Ints) -> Floats:
        """Return the columns of the inverse of M for some equations."""
        units = np.zeros((len(self.active), len(equations)), order="F")
        units[equations, np.arange(len(equations))] = 1.0
        return self.lu.solve(units)


class CompensatedFlow:
    """The states after outages in which no controller takes a step, not even while gradual settings move."""

    def __init__(self, base: Linearisation) -> None:
        self._base, self._at_rest = base, _Chords(base)
        self._equations, self._loop = base.state.power_flow.equations, base.state.loop

    @cached_property
    def _start(self) -> tuple[Floats, Floats]:
        return self._base.state.before_outage(self._base.values)

    @cached_property
    def _on_the_way(self) -> "_Chords | None":
        held = self._loop.gradual.held_at(self._start[1])
        try:
            return _Chords(Linearisation(self._base.state, self._base.values, held=held))
        except RuntimeError:
            return None

    def solve(self, case: Contingency) -> FlowResult:
        """Return the intact grid's state after the outage. It has no rows if the method fails, or a tap steps."""
        found = self._at_rest.after(case)({})
        if found.rows is None or not self._loop.steps or self._takes_no_step(case, found.rows):
            return found
        return found._replace(rows=None)

    def _takes_no_step(self, case: Contingency, rows: Floats) -> bool:
        at_rest = self._equations.by_block(rows)
        present = self._loop.steps.positions(at_rest)
        on_the_way = self._on_the_way.after(case) if self._loop.gradual and self._on_the_way else None

        def solve(positions: Floats, held: Bounds) -> dict[Block, Floats] | None:
            if not np.allclose(positions, present):
                return None
            if not held:
                return at_rest
            found = on_the_way(held).rows if on_the_way else None
            return None if found is None else self._equations.by_block(found)

        return self._loop.path(*self._start, solve) is not None


class _Chords:
    """Solves one outage after another by the chord method, which is Newton's with the Jacobian of the intact grid."""

    def __init__(self, base: Linearisation) -> None:
        self._base, self._limits = base, base.state.q_limits
        self._equations = base.state.power_flow.equations
        self._q, dv = self._limits.places(self._equations.first)
        self._dv = base.place[dv]
        self._by_set_point: dict[int, Floats] = {}
        """The columns of the inverse of M for the buses that have reached a Q limit after some outage."""

    def _responses_to_set_points(self, at: Ints) -> Floats:
        if new := [each for each in at.tolist() if each not in self._by_set_point]:
            self._by_set_point |= zip(new, self._base.responses(self._dv[new]).T, strict=True)
        return np.array([self._by_set_point[each] for each in at.tolist()]).reshape(len(at), len(self._base.active))

    def after(self, case: Contingency) -> Callable[[Bounds], FlowResult]:
        """Return the outage's power flow, given new values for what the equations hold. Each starts from the last."""
        base, q, dv = self._base, self._q, self._dv
        flows, ends, shares = base.lost_flows(case)
        balances = base.place[ends]
        slopes = np.zeros((len(flows), len(base.active)))
        for slope, row, share in zip(slopes, flows, shares, strict=True):
            own = slice(*base.jacobian.indptr[row : row + 2])
            slope[base.jacobian.indices[own]] = share * base.jacobian.data[own]
        used = np.flatnonzero(slopes.any(axis=0))
        injected, slopes = base.responses(balances).T, slopes[:, used]
        rows, size, count = base.rows, len(base.active), len(flows)

        def solve_pass(target: Floats, saturated: Ints) -> Floats | None:
            nonlocal rows
            at = np.flatnonzero(saturated)
            own_q, own_dv, limits = q[at], dv[at], self._limits.limit(saturated)[at]
            moved = self._responses_to_set_points(at)
            at_ends, at_q = (np.vstack([injected[:, each], moved[:, each]]).T for each in (used, own_q))
            small = np.vstack([np.eye(count, count + len(at)) - slopes @ at_ends, at_q])
            factors, pivots, _ = lapack.dgetrf(small)
            least = np.inf
            for _ in range(_MOST_ITERATIONS):
                residual, short = target - rows.take(base.active), limits - rows[own_q]
                np.add.at(residual, balances, shares * rows[flows])
                residual[own_dv] = 0.0
                error = max(np.abs(residual).max(), np.abs(short).max(initial=0.0))
                if error < _TOLERANCE or (error < _ENOUGH_TO_SWITCH and self._limits.beyond(rows[q], saturated).any()):
                    return rows
                if not error < 100 * (least := min(least, error)):
                    break
                dx = base.solve_one(residual)
                us = lapack.dgetrs(factors, pivots, np.concatenate([slopes @ dx[used], short - dx[own_q]]))[0]
                dx += us[:count] @ injected + us[count:] @ moved
                rows = self._equations.rows(rows[:size] + dx, base.given)
            return None

        def solve(held: Bounds) -> FlowResult:
            target, first = base.target.copy(), self._equations.first
            for block, (lower, upper) in held.items():
                fixed = np.flatnonzero(lower == upper)
                target[base.place[first[block] + fixed]] = lower[fixed]
            with np.errstate(all="ignore"):
                return FlowResult(*self._limits.enforce(partial(solve_pass, target), first))

        return solve
