"""Presolve: find the flow and angle limits that the other limits imply, and that only slow the solver down."""

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.model.forms.form import Measure
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE, voltage_band
from pp_multiobj.model.point import Point


class Presolve:
    """Bounds on each branch's flow and angle difference, from the voltage limits and the ratings."""

    def __init__(self, point: Point) -> None:
        self._form, self._branches = point.form, point.grid.branches
        self._lowest, self._highest = _voltage_range(point)
        self.max_angle = np.full(len(self._branches), np.inf)
        """The largest angle across each branch's impedance, given the limits added so far."""
        # Nothing is known of a branch that a device changes, or at a point that may drop limits or branches.
        self._known = np.full(len(self._branches), point.keeps_limits and not point.grid.options.switched)
        for controlled, _ in point.connected[:-1]:
            self._known[controlled] = False

    def can_exceed(self, terminals: Ints, limit: Floats, is_current: bool) -> Flags:
        """Tell which ends could carry more than `limit`, at the highest voltages and an angle difference of 180°."""
        branches, c = self._branches, self._branches.circuit
        at, at_to_end = terminals % len(branches), terminals >= len(branches)
        vm_from, vm_to = self._highest[branches.from_node] / c.ratio_from, self._highest[branches.to_node]
        current_from = np.hypot(c.g_from_to, c.b_from_to) * (vm_from + vm_to) + np.hypot(c.g_from, c.b_from) * vm_from
        current_to = np.hypot(c.g_to_from, c.b_to_from) * (vm_from + vm_to) + np.hypot(c.g_to, c.b_to) * vm_to
        from_factor, to_factor = (1 / c.ratio_from, 1.0) if is_current else (vm_from, vm_to)
        largest = np.where(at_to_end, (current_to * to_factor)[at], (current_from * from_factor)[at])
        return (largest >= limit) | ~self._known[at]

    def add_limit(self, terminals: Ints, limit: Floats, measure: Measure) -> None:
        """Tighten `max_angle` by a limit on a flow."""
        branches = self._branches
        useful = (terminals < len(branches)) & self._known[terminals % len(branches)]
        at = terminals[useful]
        max_angle = self._form.max_angle(branches, at, limit[useful], measure, (self._lowest, self._highest))
        self.max_angle[at] = np.minimum(self.max_angle[at], max_angle)


def _voltage_range(point: Point) -> tuple[Floats, Floats]:
    set_points = np.full(point.va.size, np.nan)
    for rows, column, nodes in point.networks["bus"].holders:
        set_points[nodes] = rows[column]
    lowest, highest = voltage_band(point.grid, "bus", set_points)
    return lowest.clip(VOLTAGE_RANGE[0]), np.fmax(highest.clip(max=VOLTAGE_RANGE[1]), set_points)
