"""The controllers of a contingency state in the OPF, which start from where they are in the intact grid."""

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.model.controls.loop_stepper import LoopStepper
from pp_multiobj.model.controls.run_control import Solve
from pp_multiobj.optim.blocks import Values
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.stepper import StepRegion
from pp_multiobj.security.state import ContingencyState, StateFlows


class StateSteps(LoopStepper):
    """Where no power flow is found, the steps stay as they are. The state's review then keeps it from collapse."""

    def __init__(self, state: ContingencyState, problem: Problem, contingency: str) -> None:
        super().__init__(state.point, problem, state.link.parent)
        self._state, self.contingency = state, contingency

    def start(self, values: Values) -> tuple[Floats, Floats]:
        return self._state.before_outage(values)

    def flows(self, values: Values) -> Solve:
        state = self._state
        return StateFlows(state, values, state.moves_in(state.rows_in(values)) if self.point.va in values else None)

    def region(self, values: Values, push: Values) -> StepRegion:
        return super().region(values, push) or self._without_flow(self.start(values)[0])

    def renew(self, region: StepRegion, values: Values) -> StepRegion:
        found = super().renew(region, values) if region.path else super().region(values, {})
        return found or self._without_flow(self.loop.steps.positions(values))

    def _without_flow(self, positions: Floats) -> StepRegion:
        steps, sides = self.loop.steps, np.array([[-1.0], [1.0]]) * np.ones(len(positions))
        watched, pushes = steps.bounds_by_watched(np.inf * sides), steps.bounds_by_watched(0 * sides)
        return StepRegion(
            steps.held_at(positions), watched, {}, pushes, steps.by_watched(np.ones(len(positions))), None
        )
