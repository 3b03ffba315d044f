"""The DC power flow: all voltage magnitudes are one, and there are neither losses nor reactive power."""

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.branches import Branches, TwoPorts
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms.fit import fit_to_branches, fixed_values
from pp_multiobj.model.forms.form import Flows, Form, Guess, Measure, Voltages
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.problem import Problem

_WITHOUT_VOLTAGE = ("shunt", "ward", "xward")


class DCForm(Form):
    """The form of `rundcopp`."""

    linear = True
    potentials = ("va",)
    power_columns = ("p_mw",)
    voltage_range = (-np.inf, np.inf)
    end_flows = (("p_from", 1.0), ("p_from", -1.0))
    distinct_ends = 1
    price_part = "congestion"

    def magnitudes(self, voltages: Voltages, nodes: Ints) -> Expr:
        return np.ones(len(nodes))

    def set_start(self, grid: Grid, voltages: Voltages, guess: Guess, limits: list[Limit]) -> Floats:
        voltages.va.start = fit_to_branches(grid.branches, grid.branches.circuit.shift, fixed_values(voltages.va))
        return voltages.va.start

    def flows(
        self, problem: Problem, voltages: Voltages, ends: tuple[Ints, Ints], circuit: TwoPorts, extra_flow: Expr | None
    ) -> Flows:
        """Return P_from = -P_to = `dc_flow` + `extra_flow`."""
        flow = dc_flow(circuit, problem.gather(voltages.va, *ends).expr)
        if extra_flow is not None:
            flow = flow + extra_flow
        return Flows(flow, -flow)

    def losses(self, flows: Flows) -> Expr:
        return np.zeros(flows.p_from.shape[0])

    def holds_angle(self, rows: Rows) -> Flags:
        """A further slack gen is none, because rundcpp would hold it at 0°."""
        return np.full(len(rows), rows.table == "ext_grid")

    def voltage_limits(self, grid: Grid, table: str, chooses: bool) -> list[tuple[Rows, Ints]]:
        return []

    def measure(self, asked: Measure) -> Measure:
        return "active"

    def max_angle(
        self, branches: Branches, at: Ints, limit: Floats, measure: Measure, band: tuple[Floats, Floats]
    ) -> Floats:
        return limit * branches.circuit.ratio_from[at] / np.abs(branches.circuit.inverse_reactance[at])

    def has_result(self, table: str, column: str) -> bool:
        return not (column.endswith("_mvar") or (column == "vm_pu" and table in _WITHOUT_VOLTAGE))

    def wrap_degree(self, angle: Floats) -> Floats:
        return angle

    def whole_turns(self, angle: Expr) -> Expr:
        return 0.0


def dc_susceptance(circuit: TwoPorts) -> Expr:
    """Return 1 / (x t_from t_to)."""
    return circuit.inverse_reactance * (1 / (circuit.ratio_from * circuit.ratio_to))


def dc_flow(circuit: TwoPorts, angle: Expr) -> Expr:
    """Return P_from = (θ_from - θ_to - shift) / (x t_from t_to), for `angle` = θ_from - θ_to."""
    return (angle - circuit.shift) * dc_susceptance(circuit)
