"""A contingency state in the OPF, and its agreement with the power flow.

The OPF gives each generator bus the equation that the power flow chose at the last answer: PV, or PQ at a Q limit. If
the power flow at the new answer chooses otherwise, and a limit notices, the OPF takes that choice and solves again.
With hundreds of generators some always do. What then remains of the difference is taken off the limits, as a back-off.
"""

from typing import NamedTuple

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.solution import Solution
from pp_multiobj.security.corrective import size_of_moves, weighted_moves
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.state import ContingencyState, FlowResult, Moves
from pp_multiobj.security.state_steps import StateSteps

ACCURACY = 1e-4
"""The excess by which a power flow may differ from the OPF's state through the solver's tolerance alone."""
_NEAR = 0.3
"""A flow limit enters the OPF if the flow is within this excess of it."""
_LOOSE, _SMALL_GAP, _LARGE_GAP = 1e-5, 2e-3, 2e-2
_FREE_SWITCHES, _MOST_SWITCHES = 2, 8
"""How often the equations may change for any gap between the OPF and the power flow, and for a large one."""
_OVERSHOOT, _PATIENCE = 0.2, 6
_CLEARLY_VIOLATED, _TRIES_WHILE_VIOLATED = 1e-3, 2
_AWAY_FROM_COLLAPSE_PU = 0.02


class Agreement(NamedTuple):
    """How a state in the OPF compares with its power flow. Over the parts of a grid, the highest of each counts."""

    differs: float
    """Whether they have other generators at a Q limit."""
    claimed: float
    """The largest excess that the OPF has left."""
    unsafe: float
    """The most by which the OPF understates a violation."""
    loose: float
    """The most room that the power flow leaves at a limit which binds in the OPF."""


class SecuredState:
    """One contingency as part of the OPF. `problem` has its equations, and the limits that matter so far."""

    def __init__(self, state: ContingencyState, label: str, values: Values) -> None:
        self.state, self.limits, self._label = state, LimitRows(state), label
        flow, before = state.solve(values), state.rows_at(values, state.power_flow.start_state(values))
        start = before if flow.rows is None else flow.rows
        state.start_at(start)
        self._saturated, self._flips, self._guarded = flow.saturated, 0 * flow.saturated, False
        self._switches, self._tries_left, self._stuck = 0, _TRIES_WHILE_VIOLATED, False
        self._switch(flow, False)
        self._slips = 0
        self._back_off = np.zeros(len(self.limits.at))
        self._included: Flags = np.zeros(len(self.limits.at), dtype=bool)
        self.problem = state.problem.including(state.link.ranges)
        self.problem.limits = [each for each in state.problem.limits if each.is_set_point]
        if state.shares:
            state.shares.make_linear(self.problem)
        if state.steps:
            self.problem.steppers.append(StateSteps(state, self.problem, label))
        if state.link.movable:
            # Left free, the moves would drift in their ranges, and take other generators to a Q limit in every round.
            self.problem.preferences.append(size_of_moves(self.problem, [weighted_moves(state)]))
        if flow.rows is None:
            self.problem.limits += self._include(self.limits.is_flow | self._of_unregulated_voltages())
        else:
            self.problem.limits += self._include(self._matters(*map(self.limits.excess, (flow.rows, before))))

    def _matters(self, excess: Floats, before: Floats) -> Flags:
        """A row that the outage leaves as it is would repeat a limit of the intact grid, and share its multiplier."""
        moves = (np.abs(excess - before) > 1e-9) | self._of_movable_controls()
        return (moves & ((excess > -_NEAR) | ~self.limits.is_flow)) | (excess > VIOLATION_TOLERANCE)

    def _of_unregulated_voltages(self) -> Flags:
        vm, nodes = self.state.point.networks["bus"].vm, self.state.regulated_nodes
        found = [(each.block is vm) & ~np.isin(each.rows, nodes) for each in self.limits.limits]
        return np.concatenate([np.zeros(0, dtype=bool), *found])

    def _of_movable_controls(self) -> Flags:
        link, cells = self.state.link, set()
        for each in link.kept:
            if each.block in link.movable:
                cells |= {(each.rows.table, index) for index in each.rows.index[link.movable[each.block]].tolist()}
        tables = {table for table, _ in cells}
        found = [
            [each.table in tables and (each.table, index) in cells for index in each.elements.tolist()]
            for each in self.limits.limits
        ]
        return np.concatenate([np.zeros(0), *found]).astype(bool) & ~self.limits.is_flow

    def _include(self, rows: Flags) -> list[Limit]:
        new, self._included = rows & ~self._included, self._included | rows
        return self.limits.take(new)

    def is_in(self, solution: Solution) -> bool:
        return self.state.point.va in solution.values

    def power_flow(self, solution: Solution) -> tuple[Floats, Moves, FlowResult]:
        """Return the state's rows in a solution, its moves, and the power flow at that solution with those moves."""
        rows = self.state.rows_in(solution.values)
        moves = self.state.moves_in(rows)
        if self.state.shares and self.state.shares.is_relaxed(solution.values):
            return rows, moves, FlowResult(rows, self._saturated)
        if (flow := self.state.solve(solution.values, moves)).rows is None:
            flow = self.state.solve(solution.values, moves, rows)
        return rows, moves, flow

    def agreement(self, solution: Solution) -> Agreement:
        rows, _, flow = self.power_flow(solution)
        return self._compare(rows, flow)[0]

    def _compare(self, rows: Floats, flow: FlowResult) -> tuple[Agreement, Floats, Floats]:
        """Also return the power flow's excess by row, and how much of it the OPF lacks."""
        claimed = self.limits.excess(rows)
        true = claimed if flow.rows is None else self.limits.excess(flow.rows)
        is_beyond, gap = true > VIOLATION_TOLERANCE / 2, true - claimed
        agreement = Agreement(
            float((flow.saturated != self._saturated).any()),
            claimed[self._included].max(initial=0.0),
            gap[is_beyond].max(initial=0.0),
            -true[(self._included | is_beyond) & (claimed + self._back_off > -_LOOSE)].min(initial=0.0),
        )
        return agreement, true, gap

    def revise(
        self, solution: Solution, settled: bool, whole: Agreement | None = None
    ) -> tuple[list[Limit], bool, Floats]:
        """Return further limits to add, whether its equations have changed, and the power flow's excess by row.

        `settled` says that no contingency has entered since the last solve. `whole` is for a part of a grid.
        """
        rows, _, flow = self.power_flow(solution)
        own, true, gap = self._compare(rows, flow)
        differs, claimed, unsafe, loose = whole or own
        added = self._include(is_beyond := true > VIOLATION_TOLERANCE / 2)
        if claimed > _CLEARLY_VIOLATED:
            # Soft limits leave this state violated. Its power flow is reported, so the two need not agree.
            if switches := bool(differs) and self._tries_left > 0:
                self._tries_left -= 1
                self._switch(flow, False)
            return added, switches, true
        if flow.rows is None:
            self._switch(flow, True) if differs and self._switches < _MOST_SWITCHES else self._keep_from_collapse(rows)
            return added, True, true
        if differs and (unsafe > VIOLATION_TOLERANCE / 2 or loose > _LOOSE):
            # Back-offs that go on and on mean that the optimum slips past them, on equations that no longer fit.
            self._slips += 1
            is_due = self._slips >= _PATIENCE and unsafe > VIOLATION_TOLERANCE / 2
            if is_due or self._switches < (_MOST_SWITCHES if max(unsafe, loose) > _SMALL_GAP else _FREE_SWITCHES):
                self._switch(flow, settled, may_guard=is_due or unsafe > _LARGE_GAP)
                self._slips = 0
                return added, True, true
            return added + self._tighten(is_beyond & (gap > self._back_off), gap, true), False, true
        # Otherwise the solution is from before the last switch, or it lies on the lower branch of the PV curve.
        if unsafe > ACCURACY / 2 and self._stuck:
            self._keep_from_collapse(rows)
        self._stuck = bool(unsafe > ACCURACY / 2)
        return added, self._stuck, true

    def _tighten(self, chosen: Flags, gap: Floats, true: Floats) -> list[Limit]:
        """Return limits that the OPF's state meets just as the power flow meets the true ones."""
        self._back_off = np.where(chosen, gap + _OVERSHOOT * np.minimum(true, gap - self._back_off), self._back_off)
        return self.limits.take(chosen, self._back_off)

    def release(self) -> bool:
        """Forget the switching so far, because another optimum is sought. Tell whether that frees any bus."""
        guarded, self._guarded = self._guarded, False
        self._flips, self._switches = 0 * self._flips, 0
        self.state.q_limits.hold(self._saturated)
        return guarded

    def _switch(self, flow: FlowResult, counts: bool, may_guard: bool = False) -> None:
        """A bus that has flipped to and fro is just at its limit in the optimum, so a guard keeps it from crossing.

        Guards are degenerate constraints, which slow the solver, so they are worth it only against a large gap.
        """
        limits, guarded = self.state.q_limits, np.zeros(len(self._flips), dtype=bool)
        self._flips = self._flips + counts * (flow.saturated != self._saturated)
        self._saturated, self._switches = flow.saturated, self._switches + counts
        if flow.rows is not None and (may_guard or self._guarded):
            dv = flow.rows[limits.places(self.state.power_flow.equations.first)[1]]
            guarded = (self._flips >= 2) & (dv * flow.saturated < 0) & (limits.lower < limits.upper)
        self._guarded = bool(guarded.any())
        limits.hold(flow.saturated, guarded)

    def _keep_from_collapse(self, rows: Floats) -> None:
        """Raise the lowest voltage. The OPF's state solves the equations, but no power flow finds it."""
        vm = self.state.point.networks["bus"].vm
        if not vm.size:
            raise OPFNotConverged(f"The power flow after the outage of {self._label} cannot be solved.")
        voltages = self.state.power_flow.equations.by_block(rows)[vm]
        vm.lower = np.maximum(vm.lower, np.minimum(voltages.min() + _AWAY_FROM_COLLAPSE_PU, vm.upper))
