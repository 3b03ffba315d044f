"""pandapower's control loop at the set points of an OPF's point, which tells the search where its controllers end."""

from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.model import build_point, couple_elements
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.controls.run_control import ControlLoop, Solve
from pp_multiobj.model.controls.steps import StepPath
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import PowerFlow
from pp_multiobj.optim.blocks import Block, Bounds, Values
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


class _Way(NamedTuple):
    path: StepPath
    is_timed: bool
    """Whether its region holds each step to its pass of the loop. Without gradual settings there is no other."""


class SteppingLoop(Stepper):
    """The power flows on the way are those of a linked twin of the point, which is in no OPF."""

    def __init__(self, point: Point) -> None:
        self.point, self._loop = point, ControlLoop(point)
        self._steps = self._loop.steps
        self._own = Problem(list(point.problem.variables), list(point.problem.parameters))
        self.blocks = [block for each in point.stepped for block in (each.variable, each.watched)]

    @cached_property
    def _twin(self) -> tuple[PowerFlow, dict[Block, Block]]:
        """The twin's power flow, and its counterpart of each block of the loop."""
        link = Link(build_point(Problem(), self.point.grid, keeps_limits=False), self.point)
        couple_elements(link)
        switching = PVPQSwitching(link, q_limits=False, control="fixed")
        twins = dict(zip(self._loop.blocks, ControlLoop(link.child).blocks, strict=True))
        return PowerFlow(link, switching, outside=self._own), twins

    def _flows(self, values: Values) -> Solve:
        """Return the power flow at the set points of a solution."""
        settled: dict[bytes, Values | None] = {}

        def solve(positions: Floats, held: Bounds) -> Values | None:
            if held:
                return self._flow(values, self._steps.held_at(positions) | held)
            if np.abs(positions - self._steps.positions(values)).max() < 1e-9:
                return values
            if (key := positions.tobytes()) not in settled:
                settled[key] = self._flow(values, self._steps.held_at(positions))
            return settled[key]

        return solve

    def _flow(self, values: Values, bounds: Bounds) -> Values | None:
        flow, twins = self._twin
        rows = flow.solve_within(
            values, flow.start_state(values), None, {twins[at]: each for at, each in bounds.items()}
        )
        found = {} if rows is None else flow.equations.by_block(rows)
        return {own: found[twin] for own, twin in twins.items()} if found else None

    def region(self, values: Values, push: Values) -> StepRegion | None:
        """Controllers that would hunt get the region in which they stop instead of turning back."""
        solve, gradual = self._flows(values), self._loop.gradual.read(values, "start")
        shift = self._steps.voltages(push) if push else 0.0
        run = partial(self._loop.path, self._steps.rule.start, gradual, solve, shift)
        path = run() or run(hunts=False)
        return self._region_of(_Way(path, not self._loop.gradual), solve) if path else None

    def renew(self, region: StepRegion, values: Values) -> StepRegion | None:
        solve, gradual = self._flows(values), self._loop.gradual.read(values, "start")
        way: _Way = region.path
        path = None if way.is_timed else self._loop.path(self._steps.rule.start, gradual, solve)
        if path and np.array_equal(path.positions[-1], way.path.positions[-1]):
            return self._region_of(_Way(path, False), solve)
        if (path := self._loop.replay(way.path, gradual, solve)) is None:
            return None
        renewed = self._region_of(way._replace(path=path), solve)
        is_inside = ((low <= values[at]) & (values[at] <= up) for at, (low, up) in renewed.watched.items())
        if not way.is_timed and all(map(np.all, is_inside)):
            # The controllers end elsewhere only because a step comes in another pass.
            return self._region_of(_Way(path, True), solve)
        return renewed

    def _region_of(self, way: _Way, solve: Solve) -> StepRegion:
        steps, path = self._steps, way.path if way.is_timed else self._loop.untimed(way.path, solve)
        return StepRegion(steps.held_at(path.positions[-1]), steps.band(path), steps.by_watched(path.voltages[-1]), way)

    def pull(self, duals: Values) -> Values:
        return self._steps.by_watched(-self._steps.positions(duals) * self._steps.rule.raising)
