"""The control loop as a `Stepper`: the regions of set points from which a point's controllers take the same steps."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.model.controls.run_control import ControlLoop, Solve
from pp_multiobj.model.controls.steps import StepPath
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Bounds, Values
from pp_multiobj.optim.solution import Solution
from pp_multiobj.optim.stepper import AT_BORDER, Stepper, StepRegion

_AT_STEP_PU = 1e-6
_SIDES = np.array([[1.0], [-1.0]])
"""The slopes of the room below and above, if all voltages on the way move with the last."""
_SLOPES = 0.1, 30.0


def step_ahead(solution: Solution) -> dict[str, Any]:
    """Name the device whose next step holds a solution back, as a row of limits would. Mostly there is none."""
    for stepper, region in cast(list[tuple[LoopStepper, StepRegion]], solution.regions):
        for each in stepper.point.stepped:
            room = np.abs(np.array(region.watched[each.watched]) - solution.values[each.watched]).min(axis=0)
            if len(rows := each.rows.where((room < _AT_STEP_PU) & (np.abs(solution.duals[each.watched]) > room))):
                device = {"table": rows.table, "element": rows.index[0], "limit": "controller step"}
                return device | {"step": stepper.labels[rows.point[0]], "contingency": stepper.contingency}
    return {}


class _Way(NamedTuple):
    path: StepPath
    is_timed: bool
    """Whether its region holds each step to its pass of the loop. Without gradual settings there is no other."""


class _Borders(NamedTuple):
    """The room of a way at some last voltages, and how it changes with them. Only those are in the OPF."""

    way: _Way
    voltages: Floats
    room: Floats
    slopes: Floats

    @property
    def edges(self) -> Floats:
        """The last voltages at which the room below and above is used up."""
        return self.voltages - self.room / self.slopes

    def after(self, earlier: "_Borders") -> "_Borders":
        """Take the slopes of the borders that matter from a secant. Under Q(U) they may even change their sign."""
        change = self.voltages - earlier.voltages
        matters = (self.room < 0) | (np.abs(earlier.edges - self.voltages) < _AT_STEP_PU)
        with np.errstate(divide="ignore", invalid="ignore"):
            secants = (self.room - earlier.room) / change
        secants = np.copysign(np.abs(secants).clip(*_SLOPES), secants)
        slopes = np.where(np.isfinite(secants) & (np.abs(change) > _AT_STEP_PU), secants, earlier.slopes)
        return self._replace(slopes=np.where(matters, slopes, self.slopes))


class LoopStepper(Stepper):
    """A subclass says where the controllers start, and gives the power flows on their way."""

    contingency: str | None = None

    def __init__(self, point: Point) -> None:
        self.point, self.loop = point, ControlLoop(point)
        self.labels = point.grid.labels
        self.blocks = [block for each in point.stepped for block in (each.variable, each.watched)]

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
        solve, shift = self._remembered_flows(values), self.loop.steps.voltages(push) if push else 0.0
        run = partial(self.loop.path, *self.start(values), solve, shift)
        path = run() or run(hunts=False)
        if path is None:
            return None
        reached = cast(Values, solve(path.positions[-1], {}))
        return self._region_of(self._borders(_Way(path, not self.loop.gradual), solve, reached), reached)

    def renew(self, region: StepRegion, values: Values) -> StepRegion | None:
        solve, (positions, gradual) = self._remembered_flows(values), self.start(values)
        earlier: _Borders = region.path
        way = earlier.way
        path = None if way.is_timed else self.loop.path(positions, gradual, solve)
        ends_alike = path and np.array_equal(path.positions[-1], way.path.positions[-1])
        if (path := path if ends_alike else self.loop.replay(way.path, gradual, solve)) is None:
            return None
        borders = self._borders(way._replace(path=path), solve, values)
        if not (way.is_timed or ends_alike) and (borders.room > 0).all():
            # The controllers end elsewhere only because a step comes in another pass.
            borders = self._borders(_Way(path, True), solve, values)
        elif self.loop.gradual:
            borders = borders.after(earlier)
        return self._region_of(borders, values)

    def _borders(self, way: _Way, solve: Solve, values: Values) -> _Borders:
        room = self.loop.steps.room(way.path if way.is_timed else self.loop.untimed(way.path, solve))
        return _Borders(way, self.loop.steps.voltages(values), room, np.broadcast_to(_SIDES, room.shape))

    def _region_of(self, borders: _Borders, reached: Values) -> StepRegion:
        steps = self.loop.steps
        # By side of the last voltage, the edges of both borders, where they bound that side.
        edges = np.where(borders.slopes * _SIDES[:, None] > 0, borders.edges, -np.inf * _SIDES[:, None])
        nearest = (edges * _SIDES[:, None]).argmax(axis=1)
        watched = np.take_along_axis(edges, nearest[:, None], axis=1)[:, 0]
        pushes = np.take_along_axis(-_SIDES * (borders.room + AT_BORDER), nearest, axis=0)
        pushes = np.where(np.isfinite(watched), pushes, 0.0)
        settings = steps.held_at(borders.way.path.positions[-1])
        return StepRegion(settings, steps.bounds_by_watched(watched), steps.bounds_by_watched(pushes), reached, borders)

    def pull(self, duals: Values) -> Values:
        steps = self.loop.steps
        return steps.by_watched(-steps.positions(duals) * steps.rule.raising)
