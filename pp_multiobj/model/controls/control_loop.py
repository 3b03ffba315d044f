"""pandapower's control loop at the set points of an OPF's point, which tells the search where its controllers end."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.model import build_point, couple_elements
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.controls.steps import StepPath, SteppingDevices
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import PowerFlow
from pp_multiobj.optim.blocks import Values
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.optim.stepper import Stepper, StepRegion

_AT_STEP_PU = 1e-6


def add_control_loop(point: Point) -> None:
    """Make the stepping controllers of a point that has just been built part of its problem."""
    if point.stepped:
        point.problem.steppers.append(SteppingLoop(point))


def step_ahead(solution: Solution) -> dict[str, Any]:
    """Name the device whose next step holds a solution back, as a row of limits would. Mostly there is none."""
    for stepper, region in solution.regions:
        for each in cast(SteppingLoop, stepper).point.stepped:
            room = np.abs(np.array(region.watched[each.watched]) - solution.values[each.watched]).min(axis=0)
            if len(rows := each.rows.where((room < _AT_STEP_PU) & (np.abs(solution.duals[each.watched]) > room))):
                step = cast(SteppingLoop, stepper).point.grid.labels[rows.point[0]]
                return {"table": rows.table, "element": rows.index[0], "limit": "controller step", "step": step}
    return {}


class SteppingLoop(Stepper):
    """The power flows on the way are those of a linked twin of the point, which is in no OPF."""

    def __init__(self, point: Point) -> None:
        self.point, self._steps = point, SteppingDevices(point.stepped)
        self._own = Problem(list(point.problem.variables), list(point.problem.parameters))
        self.blocks = [block for each in point.stepped for block in (each.variable, each.watched)]

    @cached_property
    def _twin(self) -> tuple[PowerFlow, SteppingDevices]:
        link = Link(build_point(Problem(), self.point.grid, keeps_limits=False), self.point)
        couple_elements(link)
        switching = PVPQSwitching(link, q_limits=False, control="fixed")
        return PowerFlow(link, switching, outside=self._own), SteppingDevices(link.child.stepped)

    def _voltages(self, values: Values, positions: Floats) -> Floats | None:
        if np.abs(positions - self._steps.positions(values)).max() < 1e-9:
            return self._steps.voltages(values)
        flow, steps = self._twin
        rows = flow.solve_within(values, flow.start_state(values), None, steps.held_at(positions))
        return None if rows is None else steps.voltages(flow.equations.by_block(rows))

    def region(self, values: Values, push: Values) -> StepRegion | None:
        """Controllers that would hunt get the region in which they stop instead of turning back."""
        steps, seen = self._steps, dict[bytes, Floats | None]()

        def flow(positions: Floats) -> Floats | None:
            if (key := positions.tobytes()) not in seen:
                seen[key] = self._voltages(values, positions)
            return seen[key]

        shift = steps.voltages(push) if push else 0.0
        path = steps.run(steps.rule.start, flow, shift) or steps.run(steps.rule.start, flow, shift, hunts=False)
        return self._region_of(path) if path else None

    def renew(self, region: StepRegion, values: Values) -> StepRegion | None:
        positions = region.path.positions
        voltages = [found for each in positions if (found := self._voltages(values, each)) is not None]
        return self._region_of(StepPath(positions, voltages)) if len(voltages) == len(positions) else None

    def _region_of(self, path: StepPath) -> StepRegion:
        steps = self._steps
        return StepRegion(
            steps.held_at(path.positions[-1]), steps.band(path), steps.by_watched(path.voltages[-1]), path
        )

    def pull(self, duals: Values) -> Values:
        return self._steps.by_watched(-self._steps.positions(duals) * self._steps.rule.raising)
