"""The control loop as a `Stepper`: the regions of set points from which a point's controllers take the same steps."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.model.controls.run_control import Controllers, Solve
from pp_multiobj.model.controls.steps import StepPath
from pp_multiobj.model.controls.tilt import Sample, Tilt
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Bounds, Values
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.optim.stepper import AT_BORDER, Stepper, StepRegion

_SIDES = np.array([[-1.0], [1.0]])

CONTROLLER_STEP = "controller step"


def step_ahead(solution: Solution) -> dict[str, Any]:
    """Name the device whose next step holds a solution back, as a row of limits would. Mostly there is none."""
    for stepper, _ in cast(list[tuple[LoopStepper, StepRegion]], solution.regions):
        for each in stepper.point.stepped:
            room = np.abs(np.array(solution.overrides[each.watched]) - solution.values[each.watched]).min(axis=0)
            if len(rows := each.rows.where(np.abs(solution.duals[each.watched]) > room)):
                device = {"table": rows.table, "element": rows.index[0], "limit": CONTROLLER_STEP}
                return device | {"step": stepper.labels[rows.point[0]], "contingency": stepper.contingency}
    return {}


class _Way(NamedTuple):
    """The steps of a region."""

    path: StepPath
    is_strict: bool
    """Whether its region keeps the order of the steps. Without gradual settings there is no other."""


class _Origin(NamedTuple):
    """What a region is renewed from."""

    way: _Way
    sample: Sample
    partner: Sample


class LoopStepper(Stepper):
    """A subclass says where the controllers start, and gives the power flows on their way."""

    contingency: str | None = None

    def __init__(self, point: Point, problem: Problem, intact: Point) -> None:
        """`problem` is the OPF's part with this point, and `intact` the point with the set points."""
        self.point, self.loop = point, Controllers(point)
        self.labels = intact.grid.labels
        self._tilt = Tilt(problem, self.loop.steps, intact) if self.loop.gradual else None
        self.blocks = [block for each in point.stepped for block in (each.variable, each.watched)]
        self.blocks += self._tilt.blocks if self._tilt else []

    @abstractmethod
    def start(self, values: Values) -> tuple[Floats, Floats]:
        """Return the first positions and gradual settings."""

    @abstractmethod
    def flows(self, values: Values) -> Solve:
        """Return the power flow at the set points of a solution."""

    def _remembered_flows(self, values: Values) -> Solve:
        solve, settled = self.flows(values), dict[bytes, Any]()

        def remembered(positions: Floats, held: Bounds) -> Values | None:
            if held:
                return solve(positions, held)
            if (key := positions.tobytes()) not in settled:
                settled[key] = solve(positions, held)
            return settled[key]

        return remembered

    def region(self, values: Values, push: Values) -> StepRegion | None:
        """Controllers that would hunt get the region in which they stop instead of turning back."""
        values = self._tilt.without_shifts(values) if self._tilt else values
        solve, shift = self._remembered_flows(values), self.loop.steps.voltages(push) if push else 0.0
        run = partial(self.loop.path, *self.start(values), solve, shift)
        if (path := run() or run(hunts=False)) is None:
            return None
        way, reached = _Way(path, not self.loop.gradual), values | cast(Values, solve(path.positions[-1], {}))
        sample = self._sample(way, solve, reached)
        return self._region_of(_Origin(way, sample, sample), reached)

    def renew(self, region: StepRegion, values: Values) -> StepRegion | None:
        values = self._tilt.without_shifts(values) if self._tilt else values
        solve, (positions, gradual) = self._remembered_flows(values), self.start(values)
        earlier: _Origin = region.path
        path = None if earlier.way.is_strict else self.loop.path(positions, gradual, solve)
        ends_alike = path and np.array_equal(path.positions[-1], earlier.way.path.positions[-1])
        if (path := path if ends_alike else self.loop.replay(earlier.way.path, gradual, solve)) is None:
            return None
        way = earlier.way._replace(path=path)
        partner = sample = self._sample(way, solve, values)
        if not (way.is_strict or ends_alike) and (sample.room > 0).all():
            # The controllers end elsewhere only because a step comes in another pass.
            partner = sample = self._sample(way := _Way(path, True), solve, values)
        if self._tilt and np.array_equal(path.moves(), earlier.way.path.moves()):
            partner = self._tilt.partner(sample, earlier.sample, earlier.partner)
        return self._region_of(_Origin(way, sample, partner), values)

    def _sample(self, way: _Way, solve: Solve, values: Values) -> Sample:
        room = self.loop.steps.room(way.path if way.is_strict else self.loop.untimed(way.path, solve))
        return Sample(
            self._tilt.set_points(values) if self._tilt else np.zeros(0), self.loop.steps.voltages(values), room
        )

    def _region_of(self, origin: _Origin, reached: Values) -> StepRegion:
        steps, sample = self.loop.steps, origin.sample
        shape, room = self._tilt.between(sample, origin.partner) if self._tilt else ({}, sample.room)
        return StepRegion(
            settings=steps.held_at(origin.way.path.positions[-1]),
            watched=steps.bounds_by_watched(sample.voltages + _SIDES * room),
            shape=shape,
            pushes=steps.bounds_by_watched(np.where(np.isfinite(sample.room), _SIDES * (sample.room + AT_BORDER), 0.0)),
            reached=reached,
            path=origin,
        )

    def pull(self, duals: Values) -> Values:
        steps = self.loop.steps
        return steps.by_watched(-steps.positions(duals) * steps.rule.raising)
