"""How the room of a path changes with the set points, as far as the last voltages do not tell.

The OPF has only the voltages at rest. Under Q(U), those on the way may even move against them. So each watched
voltage gets a shift, which grows along the line between two solutions as the difference did between these.
"""

from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats, Ints, pick, stack
from pp_multiobj.model.controls.steps import SteppingDevices
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Bounds, Values
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import join
from pp_multiobj.optim.stepper import AT_BORDER

_SHORTEST = 1e-8


class Sample(NamedTuple):
    """The set points of a solution, its last voltages, and the room below and above them."""

    set_points: Floats
    voltages: Floats
    room: Floats


class Tilt:
    """The shifts of some devices' voltages. Until a region's bounds say otherwise, all are zero.

    Args:
        point: The one that has the set points.
    """

    def __init__(self, problem: Problem, steps: SteppingDevices, point: Point) -> None:
        owned = [each for parts in point.variables.values() for each in parts]
        self._steps, self._variables = steps, [variable for _, variable in owned]
        self._count, self._of_set_point = len(point.grid.labels), join([rows.point for rows, _ in owned])
        self._of_device = join([each.rows.point for each in steps.settings])
        self._direction = problem.variable("direction of tilt", np.zeros(len(self._of_set_point)), 0.0, 0.0)
        self._slope = problem.variable("tilt", np.zeros(len(self._of_device)), 0.0, 0.0)
        self._way = problem.variable("way along tilt", np.zeros(self._count), 0.0, 0.0)
        along = self._direction.expr * stack([each.expr for each in self._variables])
        self._origin = problem.constrain(
            "origin of tilt", point.sum_by_point(along, self._of_set_point) - self._way.expr
        )
        self._shifts = [each.shift for each in steps.settings if each.shift]
        shifts = stack([each.expr for each in self._shifts]) - self._slope.expr * pick(self._way.expr, self._of_device)
        self._shifted = problem.constrain("shifts by tilt", shifts)
        self.blocks = [self._direction, self._slope, self._way, self._origin, self._shifted, *self._shifts]

    def without_shifts(self, values: Values) -> Values:
        """Return a solution's values with the true voltages in the watched blocks."""
        present = [(each.watched, each.shift) for each in self._steps.settings if each.shift and each.shift in values]
        return values | {at: values[at] - values[shift] for at, shift in present} | {at: at.start for _, at in present}

    def set_points(self, values: Values) -> Floats:
        return np.concatenate([values[each] for each in self._variables])

    def partner(self, now: Sample, last: Sample, its_partner: Sample) -> Sample:
        """Return the sample to draw the next line to. It keeps a border between the two, by the Illinois rule."""
        is_out, was_out, other_is_out = (
            self._sum((each.room < -2 * AT_BORDER).any(axis=0), self._of_device) > 0
            for each in (now, last, its_partner)
        )
        stays = (is_out == was_out) & (is_out != other_is_out)
        by_set_point, by_device = stays[self._of_set_point], stays[self._of_device]
        return Sample(
            np.where(by_set_point, its_partner.set_points, last.set_points),
            np.where(by_device, its_partner.voltages, last.voltages),
            np.where(by_device, its_partner.room / 2, last.room),
        )

    def between(self, now: Sample, partner: Sample) -> tuple[Bounds, Floats]:
        """Return the bounds with which each device's tighter border is exact at both samples, and the room to keep."""
        change = partner.set_points - now.set_points
        length = np.sqrt(self._sum(change**2, self._of_set_point))
        length = np.where(length > _SHORTEST, length, np.inf)
        tighter = np.where((now.room < 0).any(axis=0), now.room, np.minimum(now.room, partner.room)).argmin(axis=0)
        own = tighter, np.arange(len(tighter))
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num(partner.room[own] - now.room[own], nan=0.0, posinf=0.0, neginf=0.0)
        slope = (gain * (1 - 2 * tighter) - (partner.voltages - now.voltages)) / length[self._of_device]
        direction = change / length[self._of_set_point]
        origin = self._sum(direction * now.set_points, self._of_set_point)
        bounds: Bounds = {each: (each.lower - np.inf, each.upper + np.inf) for each in (self._way, *self._shifts)}
        fixed = {self._direction: direction, self._slope: slope, self._origin: origin, self._shifted: 0 * slope}
        # The other border moves with this one, and must not cut off what lies between the samples.
        is_in_the_way = (np.arange(2)[:, None] != tighter) & (now.room < np.maximum(gain, -now.room[own]).clip(0.0))
        return bounds | {block: (each, each) for block, each in fixed.items()}, np.where(
            is_in_the_way, np.inf, now.room
        )

    def _sum(self, values: Any, points: Ints) -> Floats:
        return np.bincount(points, values, self._count).astype(float)
