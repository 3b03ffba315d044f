"""Gens of the intact grid that hold their voltage until they reach a Q limit, as in `runpp(enforce_q_lims=True)`.

The OPF gets the equation of each bus, PV or PQ, from outside. A power flow at its answer tells if that was right.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Flags, Ints
from pp_multiobj.model import voltage_holders
from pp_multiobj.model.controls.reactive_sharing import Regulator, share_reactive_power
from pp_multiobj.model.network.buses import VOLTAGE_EXCESS_UNIT
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.problem import Problem
from pp_multiobj.security.emergency import Emergency
from pp_multiobj.security.state import ContingencyState, Intact

_SAME_PU = 1e-6


class FlowCheck(NamedTuple):
    """What the power flow says of an answer."""

    saturated: Ints
    """The Q limit that each bus has reached: +1, -1, or 0 for none."""
    agrees: bool


class Regulation:
    """The buses of one AC point whose voltage a gen or an ext_grid holds. A slack has no Q limit."""

    def __init__(self, point: Point) -> None:
        self._point, grid, problem = point, point.grid, point.problem
        self._set_points = point.vm_set_points()
        free = {(table, "controllable"): np.ones(len(grid.tables[table]), dtype=bool) for table in ("ext_grid", "gen")}
        unlimited = Emergency(replace(grid, tables=grid.tables.changed(free)), {}, None, {})
        self._own = Problem(list(problem.variables), list(problem.parameters))
        self._state = state = ContingencyState(Intact(point, self._own, unlimited, None))
        candidates = state.regulated_nodes[state.q_limits.rows]
        self._switches = ~np.isnan(self._set_points[candidates])
        self._nodes = candidates[self._switches]
        self._lower, self._upper = state.q_limits.lower[self._switches], state.q_limits.upper[self._switches]
        self._share_reactive_power()
        self._band, self._held_band = self._voltage_limits(), list[Limit]()

    def __len__(self) -> int:
        return len(self._nodes)

    def _share_reactive_power(self) -> None:
        point, regulators = self._point, []
        for holder in (each for each in voltage_holders(point.grid) if each.is_generator):
            rows = holder.rows.where(~np.isnan(self._set_points[holder.nodes(point.grid)]))
            for variable, entries, at in point.entries(rows, holder.variable):
                regulators.append(Regulator(variable, entries, holder.sign, rows[holder.at][at], at < 0))
        self._total = None
        if regulators:
            buses = np.concatenate([each.buses for each in regulators])
            nodes, group = np.unique(point.grid.nodes["bus"].of_bus[buses], return_inverse=True)
            self._total = share_reactive_power(point.problem, regulators, group, True)[0]
            self._rows = np.searchsorted(nodes, self._nodes)
            point.problem.limits = [each for each in point.problem.limits if each.block is not self._total]

    def _voltage_limits(self) -> list[Limit]:
        """Return the limits that hold once a bus has left its set point, but for those that the set point overrides."""
        point, known = self._point, len(self._point.problem.limits)
        for rows, nodes in point.form.voltage_limits(point.grid, "bus", False):
            for column, sign in (("min_vm_pu", -1), ("max_vm_pu", 1)):
                holds = np.isin(nodes, self._nodes) & (sign * (rows[column] - self._set_points[nodes]) > -1e-9)
                own, vm = rows.where(holds), point.voltages.vm
                point.limit(own, column, vm, "voltage", at=nodes[holds], excess_unit=VOLTAGE_EXCESS_UNIT)
        limits, point.problem.limits = point.problem.limits[known:], point.problem.limits[:known]
        return limits

    def hold(self, saturated: Ints, guarded: Flags) -> None:
        """Add V = the set point for 0, and else Q = that limit. A `guarded` bus stays where its equation is right."""
        if self._total is None:
            return
        vm, problem, set_points = self._point.voltages.vm, self._point.problem, self._set_points[self._nodes]
        holds, limit = saturated == 0, np.where(saturated > 0, self._upper, self._lower)
        vm.lower[self._nodes] = np.where(holds | (guarded & (saturated < 0)), set_points, VOLTAGE_RANGE[0])
        vm.upper[self._nodes] = np.where(holds | (guarded & (saturated > 0)), set_points, VOLTAGE_RANGE[1])
        self._total.lower[self._rows] = np.where(holds, np.where(guarded, self._lower, -np.inf), limit)
        self._total.upper[self._rows] = np.where(holds, np.where(guarded, self._upper, np.inf), limit)
        others = [each for each in problem.limits if each not in self._held_band]
        released = (each.take(np.isin(each.rows, self._nodes[~holds])) for each in self._band)
        self._held_band = [each for each in released if len(each.rows)]
        problem.limits = others + self._held_band

    def check(self, values: Values) -> FlowCheck:
        """Run the power flow at these values. Where the point has none, it takes their starts."""
        own = {each: values.get(each, each.start) for each in self._own.variables}
        flow, state = self._state.solve(own), self._state
        if flow.rows is None:
            return FlowCheck(flow.saturated[self._switches], False)
        vm = state.power_flow.equations.by_block(flow.rows)[state.point.voltages.vm]
        agrees = np.abs(vm - own[self._point.voltages.vm]).max() < _SAME_PU
        return FlowCheck(flow.saturated[self._switches], bool(agrees))
