"""The flows that one area's injections and devices cause, by superposition in the DC power flow.

They come from a second set of angles with its own power balance, so no PTDF matrix is formed.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.sparse.linalg import spsolve

from pp_multiobj.arrays import Expr, Flags, Floats, add_up, pick, stack, symbolic
from pp_multiobj.grid.branches import TwoPorts
from pp_multiobj.model.forms.dc import dc_flow, dc_susceptance
from pp_multiobj.model.point import Point
from pp_multiobj.optim.functions import to_scipy
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

_VECTOR_GROUP_STEP_DEGREE = 30


@dataclass(frozen=True)
class CausedFlows:
    """One area's share of the branch flows."""

    expr: Expr
    """The per-unit flow at the from end of every branch or, by shift factors, into each watched one."""
    support: Problem
    """The angles and the balance that define it."""

    def values(self, solution: Solution) -> Floats:
        """Return the flows, also for a solution of a problem that did not include `support`."""
        for unknown, balance in zip(self.support.variables, self.support.constraints, strict=True):
            if unknown in solution.values:
                break
            found = np.zeros(unknown.size)
            solution = replace(solution, values=solution.values | {unknown: found})
            matrix, offset = solution.evaluate_matrices(ca.jacobian(balance.expr, unknown.expr), balance.expr)
            free = unknown.lower < unknown.upper
            found[free] = spsolve(to_scipy(matrix)[:, free], -offset.full().ravel())
        return solution.evaluate(self.expr)[0]


def caused_flows(point: Point, own_buses: Flags) -> CausedFlows:
    """Return the flows that the area with these buses causes.

    Each is P = (φ_from - φ_to) / (x t) + the equivalent injection of the area's devices. The angles φ follow from a
    power balance of the area's own injections, in which the other areas' loads take its export.
    """
    grid, branches, problem = point.grid, point.grid.branches, Problem()
    nodes = grid.nodes["bus"]
    plain = uncontrolled_circuit(point)
    # One reference per island, however many slacks it has: a second would restrict the dispatch.
    _, references, island = np.unique(nodes.island, return_index=True, return_inverse=True)
    free = np.full(len(nodes) + len(references), np.inf)
    free[references] = 0.0
    unknown = problem.variable("caused angle and export", np.zeros(len(free)), -free, free).expr
    angle, export = unknown[: len(nodes)], unknown[len(nodes) :]
    across = pick(angle, branches.from_node) - pick(angle, branches.to_node)
    flows = dc_flow(plain, across) + device_flows(point, plain, own_buses[branches.from_bus])

    taken = pick(export, island) * shares_of_export(point, own_buses) + own_withdrawals(point, own_buses)
    passed = add_up(flows, branches.from_node, len(nodes)) - add_up(flows, branches.to_node, len(nodes))
    problem.equate("caused balance", passed + taken)
    return CausedFlows(flows, problem)


def own_withdrawals(point: Point, own_buses: Flags) -> Expr:
    """Return the power that the area takes from each node. In AC, that includes half the losses of each branch."""
    branches, nodes = point.grid.branches, point.grid.nodes["bus"]
    parts = [(np.zeros(0, dtype=int), np.zeros(0))]
    for draw in point.networks["bus"].draws:
        own = np.flatnonzero(own_buses[draw.owners])
        parts.append((nodes.of_bus[draw.buses[own]], pick(draw.p, own)))
    half_loss = point.form.losses(point.flows) / 2
    for buses, ends in ((branches.from_bus, branches.from_node), (branches.to_bus, branches.to_node)):
        own = np.flatnonzero(own_buses[buses])
        parts.append((ends[own], pick(half_loss, own)))
    positions = np.concatenate([positions for positions, _ in parts])
    return add_up(stack([values for _, values in parts]), positions, len(nodes))


def uncontrolled_circuit(point: Point) -> TwoPorts:
    """Return all branches without their phase shifts, and without the series compensation that the OPF chooses."""
    branches, lines = point.grid.branches, point.grid.live("line")
    inverse_reactance, lines = branches.circuit.inverse_reactance.copy(), lines.where(lines["optimize"])
    inverse_reactance[branches.of(lines)] *= 1 + np.nan_to_num(lines["compensation_percent"]) / 100
    plain = replace(branches.circuit, inverse_reactance=inverse_reactance, shift=np.zeros(len(branches)))
    if len(resistive := np.flatnonzero(~np.isfinite(dc_susceptance(plain)))):
        table = branches.table[resistive[0]]
        row = point.grid.tables[table].labels[branches.position[resistive[0]]]
        raise ValueError(f"{table} {row} has no reactance, so no flow can be attributed to an area")
    return plain


def device_flows(point: Point, plain: TwoPorts, own: Flags) -> Expr:
    """Return the equivalent injections of the area's devices: the DC flow with them, less that without them."""
    branches, added = point.grid.branches, symbolic(np.zeros(len(own)))
    plain = replace(plain, shift=_vector_group_shift(point))
    for connected, circuit, extra_flow in point.circuits:
        mine = np.flatnonzero(own[connected])
        rows = connected[mine]
        without = plain.take(rows)
        inverse_reactance = pick(circuit.inverse_reactance, mine)
        actual = replace(without, inverse_reactance=inverse_reactance, shift=pick(circuit.shift, mine))
        if isinstance(inverse_reactance, np.ndarray) and np.array_equal(inverse_reactance, without.inverse_reactance):
            flow = dc_flow(actual, without.shift)  # the angles cancel
        else:
            across = point.va_at(branches.from_node[rows]) - point.va_at(branches.to_node[rows])
            flow = dc_flow(actual, across) - dc_flow(without, across)
        added += add_up(flow if extra_flow is None else flow + pick(extra_flow, mine), rows, len(branches))
    return added


def _vector_group_shift(point: Point) -> Floats:
    """Return the fixed shifts of a multiple of 30°. They come from the vector group, and are no operator's action."""
    grid = point.grid
    degrees = np.zeros(len(grid.branches))
    for table, column, winding in (
        ("trafo", "shift_degree", 0),
        ("trafo3w", "shift_mv_degree", 1),
        ("trafo3w", "shift_lv_degree", 2),
    ):
        rows = grid.live(table)
        rows = rows.where((grid.branches.of(rows, winding) >= 0) & (rows[column] % _VECTOR_GROUP_STEP_DEGREE == 0))
        degrees[grid.branches.of(rows, winding)] = rows[column]
    return np.deg2rad(degrees) * grid.options.calculate_voltage_angles


def shares_of_export(point: Point, own_buses: Flags) -> Floats:
    """Return each node's share of the export: by the other areas' loads, or else equally by their buses."""
    grid, nodes = point.grid, point.grid.nodes["bus"]
    loads, buses = grid.live("load"), grid.live("bus")
    demand = (loads["p_mw"] * loads["scaling"]).clip(0) * ~own_buses[loads["bus"]]
    shares = np.bincount(grid.node(loads), demand, len(nodes)).astype(float)
    foreign = np.bincount(nodes.of_bus[buses.positions], ~own_buses[buses.positions], len(nodes))
    for fallback in (foreign, np.ones(len(nodes))):
        shares = np.where(np.bincount(nodes.island, shares)[nodes.island] > 0, shares, fallback)
    return shares / np.bincount(nodes.island, shares)[nodes.island]
