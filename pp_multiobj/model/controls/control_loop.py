"""The controllers of an OPF's own point, which start from the net's settings."""

from functools import cached_property, partial

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.model import build_point, couple_elements
from pp_multiobj.model.controls.loop_stepper import LoopStepper
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.controls.run_control import Controllers, Solve
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import PowerFlow
from pp_multiobj.optim.blocks import Block, Bounds, Values
from pp_multiobj.optim.problem import Problem


def add_control_loop(point: Point) -> None:
    """Make the stepping controllers of a point that has just been built part of its problem."""
    if point.stepped:
        point.problem.steppers.append(SteppingLoop(point))


class SteppingLoop(LoopStepper):
    """The power flows on the way are those of a linked twin of the point, which is in no OPF."""

    def __init__(self, point: Point) -> None:
        self._own = Problem(list(point.problem.variables), list(point.problem.parameters))
        super().__init__(point, point.problem, point)

    @cached_property
    def _twin(self) -> tuple[PowerFlow, dict[Block, Block]]:
        """The twin's power flow, and its counterpart of each block of the loop."""
        link = Link(build_point(Problem(), self.point.grid, keeps_limits=False), self.point)
        couple_elements(link)
        switching = PVPQSwitching(link, q_limits=False, control="fixed")
        twins = dict(zip(self.loop.blocks, Controllers(link.child).blocks, strict=True))
        return PowerFlow(link, switching, outside=self._own), twins

    def start(self, values: Values) -> tuple[Floats, Floats]:
        return self.loop.steps.rule.start, self.loop.gradual.read(values, "start")

    def flows(self, values: Values) -> Solve:
        return partial(self._flow, values)

    def _flow(self, values: Values, positions: Floats, held: Bounds) -> Values | None:
        """Return the twin's power flow in the point's own blocks."""
        if not held and np.abs(positions - self.loop.steps.positions(values)).max() < 1e-9:
            return values
        flow, twins = self._twin
        bounds = {twins[block]: each for block, each in (self.loop.steps.held_at(positions) | held).items()}
        bounds |= self._at_q_limits(flow, values)
        if (rows := flow.solve_within(values, flow.start_state(values), None, bounds)) is None:
            return None
        found = flow.equations.by_block(rows)
        return flow.link.values_to_parent(found, values) | {own: found[twin] for own, twin in twins.items()}

    def _at_q_limits(self, flow: PowerFlow, values: Values) -> Bounds:
        """A gen that has left its voltage set point keeps its Q on the way."""
        switching, vm = flow.switching, self.point.voltages.vm
        if switching is None or not (has_left := ~np.isnan(self.point.vm_set_points()) & (vm.lower < vm.upper)).any():
            return {}
        q, dv = flow.start(values)[switching.total_q], np.where(has_left[switching.nodes], np.inf, 0.0)
        room = np.where(has_left[switching.nodes], 0.0, np.inf)
        return {switching.total_q: (q - room, q + room), switching.dv: (0.0 - dv, dv)}
