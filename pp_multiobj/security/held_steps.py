"""The stepping controllers of a contingency state in the OPF, which holds them where the power flow took them."""

from collections.abc import Iterator

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.controls.steps import StepPath
from pp_multiobj.optim.solution import Solution
from pp_multiobj.security.state import ContingencyState, FlowResult

_FREE_CHANGES, _MOST_CHANGES = 1, 12
_MARGIN_PU = 2e-6
_BINDS = 1e-4


def kept_from_stepping(state: ContingencyState, solution: Solution) -> Iterator[Rows]:
    """Yield the devices whose guard binds in a solution. Nothing else bounds the voltages that they watch."""
    for each in state.steps.settings:
        if each.watched in solution.duals:
            yield each.rows.where(np.abs(solution.duals[each.watched]) > _BINDS * solution.scale)


class HeldSteps:
    """If the positions change to and fro, the optimum is where a step sets in. A guard then keeps to one side."""

    def __init__(self, state: ContingencyState, rows: Floats) -> None:
        self._state, self._steps = state, state.steps
        self._positions = state.steps.positions(state.power_flow.equations.by_block(rows))
        self._changes, self._margin = 0, _MARGIN_PU
        self._guard: StepPath | None = None
        self._hold()

    def revise(self, flow: FlowResult, *, is_secure: bool, matters: bool) -> bool:
        """Follow the power flow at the last answer if a limit notices the difference, and tell whether it does."""
        path = flow.path
        if path is None or not matters or np.allclose(path.positions[-1], self._positions):
            return False
        self._changes += 1
        if self._changes > _MOST_CHANGES and is_secure:
            return False
        if self._guard and np.allclose(self._guard.positions[0], path.positions[0]) and self._changes <= _MOST_CHANGES:
            # The answer has slipped past the guard, which was made at another one.
            self._margin *= 4
        else:
            self._positions = path.positions[-1]
            self._guard = path if is_secure and self._changes > _FREE_CHANGES else None
        self._hold()
        return True

    def release(self) -> bool:
        """Forget the changes so far, because another optimum is sought. Tell whether that frees anything."""
        was_guarded = self._guard is not None
        self._changes, self._margin, self._guard = 0, _MARGIN_PU, None
        self._hold()
        return was_guarded

    def _hold(self) -> None:
        steps = self._steps
        free = {block: (-each, each) for block, each in steps.by_watched(np.full(len(self._positions), np.inf)).items()}
        self._state.hold(
            steps.held_at(self._positions) | (steps.band(self._guard, self._margin) if self._guard else free)
        )
