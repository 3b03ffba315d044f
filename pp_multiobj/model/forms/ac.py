"""The AC power flow, in polar voltages."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick, wrap_degree
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.branches import Branches, TwoPorts
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.slack_angles import held_ext_grids
from pp_multiobj.model.forms.fit import fit_to_branches, fixed_values, unwrapped_shifts
from pp_multiobj.model.forms.form import Flows, Form, Guess, Measure, Voltages
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE, rows_with_voltage_limits
from pp_multiobj.optim.blocks import Limit, Variable
from pp_multiobj.optim.problem import Problem

_PULL_TO_MIDDLE = 0.01
"""How strongly a voltage is drawn to the middle of its limits, relative to the median branch's admittance."""


class ACForm(Form):
    """The form of `runopp`."""

    linear = False
    potentials = ("va", "vm")
    power_columns = ("p_mw", "q_mvar")
    voltage_range = VOLTAGE_RANGE
    end_flows = (("p_from", 1.0), ("q_from", 1.0), ("p_to", 1.0), ("q_to", 1.0))
    distinct_ends = 2
    price_part = "loss"

    def magnitudes(self, voltages: Voltages, nodes: Ints) -> Expr:
        return pick(voltages.vm.expr, nodes)

    def set_start(self, grid: Grid, voltages: Voltages, guess: Guess, limits: list[Limit]) -> Floats:
        """Allow for the transformers' ratios and shifts. A flat start fails on many real grids."""
        buses = grid.live("bus")

        def earlier(column: str, unit: float) -> Floats:
            values = np.full(voltages.va.size, np.nan)
            values[grid.nodes["bus"].of_bus[buses.positions]] = guess(buses, column, np.nan, unit)
            return values

        no_load = _start_angles(grid, voltages.va, earlier("va_degree", 180 / np.pi))
        _start_magnitudes(grid.branches, voltages.vm, earlier("vm_pu", 1.0), limits)
        dc, island = voltages.vm_dc, grid.nodes["bus_dc"].island
        held, level = dc.lower == dc.upper, np.ones(len(island))
        level[island[held]] = dc.lower[held]
        dc.start = guess(grid.live("bus_dc"), "vm_pu", level[island], 1.0)
        return no_load

    def flows(
        self, problem: Problem, voltages: Voltages, ends: tuple[Ints, Ints], circuit: TwoPorts, extra_flow: Expr | None
    ) -> Flows:
        angle = problem.gather(voltages.va, *ends)
        vm = [problem.gather(voltages.vm, nodes) for nodes in ends]
        return Flows(*problem.apply(ac_flows, [angle, *vm], list(circuit.as_dict().values()), expanded_ac_flows))

    def losses(self, flows: Flows) -> Expr:
        return flows.p_from + flows.p_to

    def holds_angle(self, rows: Rows) -> Flags:
        return rows["slack"] if rows.table == "gen" else np.full(len(rows), rows.table == "ext_grid")

    def voltage_limits(self, grid: Grid, table: str, chooses: bool) -> list[tuple[Rows, Ints]]:
        return rows_with_voltage_limits(grid, table, chooses)

    def measure(self, asked: Measure) -> Measure:
        return asked

    def max_angle(
        self, branches: Branches, at: Ints, limit: Floats, measure: Measure, band: tuple[Floats, Floats]
    ) -> Floats:
        if measure == "active":
            return np.full(len(at), np.inf)
        c, (lowest, highest) = branches.circuit, band
        ratio, node = c.ratio_from[at], branches.from_node[at]
        shunt = np.hypot(c.g_from[at], c.b_from[at]) * highest[node] / ratio
        current = limit * ratio / (1.0 if measure == "current" else lowest[node]) + shunt
        drop = current * np.abs(branches.impedance[at])
        sine = drop / (2 * np.sqrt(lowest[node] / ratio * lowest[branches.to_node[at]]))
        return np.where(sine < 1, 2 * np.arcsin(sine.clip(max=1)), np.inf)

    def has_result(self, table: str, column: str) -> bool:
        return True

    def wrap_degree(self, angle: Floats) -> Floats:
        return wrap_degree(angle)

    def whole_turns(self, angle: Expr) -> Expr:
        floor = ca.floor if isinstance(angle, ca.MX) else np.floor
        return -360 * floor((180 - angle) / 360)


def ac_flows(angle: Expr, vm_from: Expr, vm_to: Expr, *circuit: Expr, expanded: bool = False) -> tuple[Expr, ...]:
    """Return all fields of `Flows`, for those of `TwoPorts`. With δ = θ_from - θ_to - shift, and u = v / t at each end:

        P_from =  (g + g_from) u_from² - u_from u_to (g cos δ + b sin δ)
        Q_from = -(b + b_from) u_from² - u_from u_to (g sin δ - b cos δ)

    The to end has the same with the ends swapped and -δ. At each end S² = P² + Q², and I² = S² / v².

    If `expanded`, I² is multiplied out, and is then linear in the same four products as P and Q. Its second derivatives
    take far fewer operations, but its values would cancel on a short branch.
    """
    c = TwoPorts(*circuit)
    angle, coupling = angle - c.shift, 1 / (c.ratio_from * c.ratio_to)
    product, square_from, square_to = vm_from * vm_to, vm_from * vm_from, vm_to * vm_to
    cos, sin = product * ca.cos(angle), product * ca.sin(angle)

    def end(
        near: Expr, far: Expr, ratio: Expr, g: Expr, b: Expr, g_shunt: Expr, b_shunt: Expr, sign: int
    ) -> list[Expr]:
        # Coefficients are gathered first: as long as they are plain numbers, they cost nothing at run time.
        g_own, b_own = (g + g_shunt) / ratio**2, (b + b_shunt) / ratio**2
        g_mutual, b_mutual = g * coupling, b * coupling
        p = near * g_own - cos * g_mutual - sin * (b_mutual * sign)
        q = cos * b_mutual - sin * (g_mutual * sign) - near * b_own
        if not expanded:
            apparent = p**2 + q**2
            return [p, q, apparent, apparent / near]
        along, across = g_own * g_mutual + b_own * b_mutual, g_own * b_mutual - b_own * g_mutual
        current = near * (g_own**2 + b_own**2) + far * (g_mutual**2 + b_mutual**2)
        current -= cos * (2 * along) + sin * (2 * sign * across)
        return [p, q, current * near, current]

    at_from = end(square_from, square_to, c.ratio_from, c.g_from_to, c.b_from_to, c.g_from, c.b_from, 1)
    at_to = end(square_to, square_from, c.ratio_to, c.g_to_from, c.b_to_from, c.g_to, c.b_to, -1)
    return tuple(each for pair in zip(at_from, at_to, strict=True) for each in pair)


def expanded_ac_flows(*arguments: Expr) -> tuple[Expr, ...]:
    return ac_flows(*arguments, expanded=True)


def _start_angles(grid: Grid, va: Variable, earlier: Floats) -> Floats:
    """Set the start, and return the angles at no load."""
    branches, reference = grid.branches, fixed_values(va)
    held, first_only = grid.node(held_ext_grids(grid)), reference.copy()
    first_only[held] = np.nan
    shift = unwrapped_shifts(branches, first_only)
    if len(held):
        # A held angle of -150° is also one of 210°. Angle limits need the one that the transformers lead to.
        turns = np.round((fit_to_branches(branches, shift, first_only) - reference)[held] / (2 * np.pi))
        va.lower[held] = va.upper[held] = reference[held] = reference[held] + 2 * np.pi * turns
    va.start = no_load = fit_to_branches(branches, shift, reference)
    # Results are wrapped to one turn, which the model's angles are not.
    offset = np.angle(np.exp(1j * (earlier - no_load)))
    if not np.isnan(offset).all():
        va.start = fit_to_branches(branches, shift, np.where(np.isnan(reference), no_load + offset, reference))
    return no_load


def _start_magnitudes(branches: Branches, vm: Variable, earlier: Floats, limits: list[Limit]) -> None:
    lower, upper = Problem([vm], limits=limits).bounds()[vm]
    middle = np.where(upper - lower < 0.6, (lower + upper) / 2, np.clip(1.0, lower, upper))
    known = np.where(vm.lower == vm.upper, vm.lower, earlier)
    log_known = np.log(np.where(known > 0, known, np.nan))
    pull = _PULL_TO_MIDDLE * float(np.median(1 / np.abs(branches.impedance))) if len(branches) else 1.0
    vm.start = np.exp(fit_to_branches(branches, np.log(branches.circuit.ratio_from), log_known, pull, np.log(middle)))
