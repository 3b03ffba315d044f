"""The PV curve of a grid whose taps and shunts step as the load grows. It is smooth from each step to the next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.methods.continuation.newton import CurvePoint, Newton
from pp_multiobj.methods.continuation.predictor_corrector import Continuation, Trace
from pp_multiobj.model.controls.steps import MOST_CONTROL_STEPS, SteppingDevices
from pp_multiobj.optim.blocks import Limit, Variable

_EARLY_PU = 1e-7
"""A controller steps this far inside its band, and so before a voltage limit that lies on the band's edge."""
_MOST_PIECES = 2000


class SteppedCurve:
    """The load grows slowly: whenever a voltage leaves its band, pandapower's control loop runs until all is at rest.

    Args:
        newton: Solves the power flow, given the positions.
        continuation: Traces one piece, from a corrector and the limits that end it.
    """

    def __init__(
        self,
        steps: SteppingDevices,
        newton: Newton,
        growth: Variable,
        continuation: Callable[[Newton, list[Limit]], Continuation],
    ) -> None:
        self._steps, self._newton, self._continuation = steps, newton, continuation
        self._equations, self._at = newton.equations, newton.equations.first[growth]

    def trace(self, x: Floats, limits: list[Limit], ceiling: float, beyond: int = 0) -> Trace:
        """Start from the state `x` at the present load, and from its positions. Below that load, nothing steps."""
        rule = self._steps.rule
        start = np.where(rule.restarts, rule.start, self._positions(x))
        state = self._at_rest(x, start, 0.0)
        if state and ceiling > 0 and not self._held(state.rows, limits).broken(state).any():
            return self._climb(state, limits, ceiling, beyond)
        x = state.rows[: len(x)] if state else x
        trace = self._held(x, limits).trace(x, min(ceiling, 0.0), beyond=beyond)
        return replace(trace, ending="controller step") if trace.ending == "max" and ceiling > 0 else trace

    def _climb(self, state: CurvePoint, limits: list[Limit], ceiling: float, beyond: int) -> Trace:
        steps, size, count = self._steps, self._equations.size, sum(len(each.rows) for each in limits)
        states: list[CurvePoint] = []
        for _ in range(_MOST_PIECES):
            positions = self._positions(state.rows)
            continuation = self._held(state.rows, limits + self._bands(positions))
            piece = continuation.trace(state.rows[:size], ceiling, beyond=beyond)
            states += piece.states
            if piece.ending != "limit" or not piece.crossed[count:].any():
                return Trace(states, piece.ending, piece.crossed[:count])
            voltages = steps.voltages(self._equations.by_block(states[-1].rows))
            outwards = np.sign(2 * voltages - steps.rule.vm_lower - steps.rule.vm_upper)
            moved = steps.after_step(positions, voltages + 2 * _EARLY_PU * outwards)
            if np.array_equal(moved, positions):  # the band's edge lies beyond a fold of the curve
                return Trace(states, "limit" if piece.crossed[:count].any() else "nose", piece.crossed[:count])
            # The last state may be close to a nose, from which Newton's method can fall onto the lower branch.
            after = self._at_rest(piece.states[-2].rows[:size], moved, continuation.growth(states[-1]))
            if after is None:
                break
            if (broken := continuation.broken(after)[:count]).any():
                return Trace(states, "controller step", broken)
            state = after
        return Trace(states, "controller step")

    def _at_rest(self, x: Floats, positions: Floats, growth: float) -> CurvePoint | None:
        """Run the control loop. Return None if a power flow fails, or the controllers hunt."""
        steps, along = self._steps, np.eye(1, len(x), self._at)[0]
        for _ in range(MOST_CONTROL_STEPS + 1):
            if (state := self._newton.holding(steps.held_at(positions)).solve(x, along, growth)) is None:
                break
            moved = steps.after_step(positions, steps.voltages(self._equations.by_block(state.rows)))
            if np.array_equal(moved, positions):
                return state
            x, positions = state.rows[: len(x)], moved
        return None

    def _bands(self, positions: Floats) -> list[Limit]:
        """Return the edges of the bands, where the device has a step left."""
        steps, found = self._steps, []
        for sign, edges in ((-1, steps.rule.vm_lower), (1, steps.rule.vm_upper)):
            can_step = steps.after_step(positions, edges + sign) != positions
            own = steps.by_watched(np.where(can_step, edges - sign * _EARLY_PU, np.nan))
            for each in steps.settings:
                block, edge = each.watched, own[each.watched]
                rows, index = np.arange(block.size), each.rows.index
                band = Limit(each.rows.table, "band", index, edge, block, rows, edge, sign > 0, np.asarray, "voltage")
                found.append(band.take(np.isfinite(edge)))
        return found

    def _held(self, rows: Floats, limits: list[Limit]) -> Continuation:
        return self._continuation(self._newton.holding(self._steps.held_at(self._positions(rows))), limits)

    def _positions(self, rows: Floats) -> Floats:
        return self._steps.positions(self._equations.by_block(rows)).round(6)
