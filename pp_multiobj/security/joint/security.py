"""One operator's part in securing the joint OPF: screen with the others, and add the states that are violated."""

from dataclasses import replace
from typing import Any

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.options import Options
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.security.emergency import read_emergency
from pp_multiobj.security.joint.flow import BorderSolver, joint_flows
from pp_multiobj.security.joint.outages import AreaOutages, label_of
from pp_multiobj.security.joint.state import AreaBorder, JointState
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.secured_state import Agreement, SecuredState
from pp_multiobj.security.state import FlowResult, Intact
from pp_multiobj.study.coupling import Coupling

MOST_UNKNOWNS = 4000
"""The size of the coordinator's dense matrix, over the intact grid and all states. That is 128 MB."""
_STATES_PER_ROUND = 16
_AT_SET_POINT = 1e-6
_NO_FLOW = 1e6
"""The excess that stands for a power flow that has failed."""


class TooManyStates(Exception):
    """The violated contingencies do not fit into the coordinator's matrix."""


class KeptSettings(Coupling):
    """Reads an area's net so that its states can keep the settings of its devices."""

    def options(self, options: Options) -> Options:
        return replace(options, shared_settings=True)


class JointSecurity:
    """All operators call its methods in step. `problem` has the area's part of the states that have entered."""

    def __init__(self, point: Point, border: AreaBorder, outages: AreaOutages, team: Team, solve: BorderSolver) -> None:
        self._intact = Intact.of(point, read_emergency(point.grid, False, is_part=True))
        self._border, self._team, self._solve = border, team, solve
        self._numbers, self._parts = outages.numbers, outages.parts
        shared = 2 * sum(terminal.is_own for terminal, _ in border.variables)
        (size,), (ranges,), _ = team.tally([shared], [float(bool(self._intact.emergency.ranges))])
        self._size, self._is_corrective = int(size), bool(ranges)
        self._screened: dict[str, tuple[JointState, LimitRows]] = {}
        self._secured: dict[int, _SecuredPart] = {}
        self._settled = False
        self.states: dict[int, JointState] = {}
        """Those that have entered, in that order."""
        self.problem = Problem()

    def review(self, solution: Solution) -> bool:
        """Screen all contingencies, add what is violated, and tell whether the operators have to solve again."""
        values = {each: solution.values[each] for each in self._intact.own.variables}
        states = [self.states.get(at) or self._screening(at)[0] for at in range(len(self._parts))]
        moves = {at: state.moves_in(state.rows_in(solution.values)) for at, state in self.states.items()}
        flows = joint_flows(states, [moves.get(at, {}) for at in range(len(states))], values, self._team, self._solve)
        for at, state in self.states.items():
            state.flow = flows[at]
        has_changed = self._revise(solution)
        chosen = self._choose(flows)
        for at in chosen.tolist():
            self._enter(at, flows[at], values)
        self._settled = not len(chosen)
        if has_changed or not self._settled:
            return True
        return self._team.any(np.array([each.leave_kinks() for each in self._secured.values()], dtype=bool))

    def moves(self, solution: Solution) -> list[tuple[int, str, str, Any, float]]:
        """Return the area's corrective moves, as `Contingencies.take_moves` takes them."""
        tables = self._intact.point.grid.tables
        return [
            (self._numbers[at], table, name, tables[table].index[position], change)
            for at, state in self.states.items()
            for (table, name, position), change in state.moves_in(state.rows_in(solution.values)).items()
        ]

    def _screening(self, at: int) -> tuple[JointState, LimitRows]:
        """Most outages are in other areas, and leave this one the same equations."""
        if (key := repr(self._parts[at])) not in self._screened:
            state = self._state(at)
            self._screened[key] = state, LimitRows(state)
        return self._screened[key]

    def _state(self, at: int) -> JointState:
        return JointState(self._intact, self._border, self._parts[at], label_of(self._numbers[at]))

    def _revise(self, solution: Solution) -> bool:
        """Make the states agree with their power flows."""
        if not self._secured:
            return False
        own = [each.agreement(solution) for each in self._secured.values()]
        agreed = np.reshape(self._team.tally(maxima=np.ravel(own).tolist()).maxima, np.shape(own))
        has_changed = False
        for each, agreement in zip(self._secured.values(), agreed, strict=True):
            limits, switched, _ = each.revise(solution, self._settled, Agreement(*agreement))
            self.problem.limits += limits
            has_changed |= switched or bool(limits)
        return self._team.any(has_changed)

    def _choose(self, flows: list[FlowResult]) -> Ints:
        """Return the outages that enter now: for each limit that is violated, the worst.

        With corrective action, every outage that needs any has to enter in the end, as no area can find a cure alone.
        """
        excess, decisive = np.reshape(self._team.tally(maxima=self._violations(flows)).maxima, (2, -1))
        takes_all = self._is_corrective and bool(self.states)
        scores = excess if takes_all else decisive
        order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores)]
        room = MOST_UNKNOWNS // max(self._size, 1) - 1 - len(self.states)
        if len(order) and room < 1:
            raise TooManyStates(
                f"{len(self.states) + np.count_nonzero(excess)} contingencies need a state, each with {self._size} "
                f"unknowns on the border, and the coordinator takes {MOST_UNKNOWNS} in all. List fewer contingencies"
            )
        return order[: room if takes_all else min(room, _STATES_PER_ROUND)]

    def _violations(self, flows: list[FlowResult]) -> list[float]:
        """Return each outage's largest excess here, and then that at the limits for which it is the worst."""
        excess, decisive = np.zeros((2, len(flows)))
        worst: dict[int, tuple[float, int]] = {}
        for at in (at for at in range(len(flows)) if at not in self.states):
            if (rows := flows[at].rows) is None:
                excess[at] = decisive[at] = _NO_FLOW
            elif broken := self._screening(at)[1].broken(rows):
                excess[at] = broken.excess[0]
                for cell, size in zip(broken.cell.tolist(), broken.excess.tolist(), strict=True):
                    worst[cell] = max(worst.get(cell, (0.0, at)), (size, at))
        for size, at in worst.values():
            decisive[at] = max(decisive[at], size)
        return [*excess, *decisive]

    def _enter(self, at: int, flow: FlowResult, values: Values) -> None:
        self.states[at] = state = self._state(at)
        state.flow = flow
        self._secured[at] = secured = _SecuredPart(state, label_of(self._numbers[at]), values, self._is_corrective)
        self.problem.absorb(replace(secured.problem, lazy=[]))


class _SecuredPart(SecuredState):
    """A limit that enters later costs a whole joint solve, so it starts with all that may come to matter."""

    def __init__(self, state: JointState, label: str, values: Values, is_corrective: bool) -> None:
        self._is_corrective, self._part = is_corrective, state
        super().__init__(state, label, values)
        self._was_freed = np.zeros(len(self._saturated), dtype=bool)

    def leave_kinks(self) -> bool:
        """Let each generator that is both at a Q limit and at its voltage set point hold that voltage, once.

        The optimum may lie on that side. Tell whether there is any.
        """
        limits, rows = self.state.q_limits, self._part.flow.rows
        if rows is None:
            return False
        is_at_set_point = np.abs(rows[limits.places(self.state.power_flow.equations.first)[1]]) < _AT_SET_POINT
        freed = (self._saturated != 0) & is_at_set_point & (limits.lower < limits.upper) & ~self._was_freed
        if self._guarded or not freed.any():
            return False
        self._was_freed |= freed
        self._saturated = np.where(freed, 0, self._saturated)
        limits.hold(self._saturated)
        return True

    def _matters(self, excess: Floats, before: Floats) -> Flags:
        is_moved = self._is_corrective | (np.abs(excess - before) > 1e-7)
        return super()._matters(excess, before) | (self.limits.is_flow & is_moved)
