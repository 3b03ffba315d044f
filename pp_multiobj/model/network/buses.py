"""AC and DC buses: voltage set points and limits, the angle reference and the power balance. Built last."""

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, pick, stack, times
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.slack_angles import given_degree, held_ext_grids, refuse_conflicting_angles
from pp_multiobj.model.element import Element
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE
from pp_multiobj.model.point import Loss, Point
from pp_multiobj.optim.blocks import Block, Limit
from pp_multiobj.optim.problem import State

VOLTAGE_EXCESS_UNIT = 0.1
"""In a least-violation solve, 0.01 p.u. of voltage weighs as much as a 10 % overload."""
_COLLAPSED_PU = 0.5
"""The nose of a load's PV curve lies above half its source's voltage, so less is on the lower branch."""
_OVERRIDE_LIMITS = ("ext_grid", "gen")


def build(point: Point) -> None:
    """Add the angle references, the voltage set points and limits, and the power balances."""
    _fix_reference_angles(point)
    for table in point.networks:
        buses = point.grid.live(table)
        if len(buses):
            overridden = _hold_voltages(point, table)
            _limit_voltages(point, buses, overridden)
            _balance(point, buses)
            _add_outputs(point, buses)


def _fix_reference_angles(point: Point) -> None:
    """Add θ = `va_degree` at each island's reference, and at each ext_grid with a fixed angle."""
    grid = point.grid
    refuse_conflicting_angles(grid)
    for rows in (*grid.nodes["bus"].references, held_ext_grids(grid)):
        point.va.lower[grid.node(rows)] = point.va.upper[grid.node(rows)] = np.deg2rad(given_degree(grid, rows))


def _hold_voltages(point: Point, table: str) -> Flags:
    """Fix the voltages that have a set point, and return the nodes where it overrides the limits."""
    network = point.networks[table]
    set_points = np.full(len(point.grid.nodes[table]), np.nan)
    overridden = np.zeros(len(set_points), dtype=bool)
    for rows, column, nodes in reversed(network.holders):
        set_points[nodes] = rows[column]
    for rows, column, nodes in network.holders:
        differs = np.abs(rows[column] - set_points[nodes]) > 1e-8
        rows.refuse(differs, column, "differs from the voltage set point of another element at the same bus")
        network.vm.lower[nodes] = network.vm.upper[nodes] = set_points[nodes]
        overridden[nodes] |= rows.table in _OVERRIDE_LIMITS
    return overridden


def _limit_voltages(point: Point, buses: Rows, overridden: Flags) -> None:
    """Add min_vm_pu <= v <= max_vm_pu, except where a generator's set point overrides that."""
    vm = point.networks[buses.table].vm
    for rows, nodes in point.form.voltage_limits(point.grid, buses.table, point.keeps_limits):
        held = overridden[nodes]
        for column, useful in (
            ("min_vm_pu", rows["min_vm_pu"] > VOLTAGE_RANGE[0]),
            ("max_vm_pu", rows["max_vm_pu"] < VOLTAGE_RANGE[1]),
        ):
            chosen = useful & ~held
            own = rows.where(chosen)
            stop = np.minimum(own[column], _COLLAPSED_PU) if column == "min_vm_pu" else None
            point.limit(own, column, vm, "voltage", at=nodes[chosen], excess_unit=VOLTAGE_EXCESS_UNIT, stop=stop)


def _balance(point: Point, buses: Rows) -> None:
    """Add at every node: sum of P into branches + sum of P drawn by elements = 0, and the same for Q."""
    grid, network = point.grid, point.networks[buses.table]
    node_of_bus = grid.nodes[buses.table].of_bus
    p_parts = [(node_of_bus[draw.buses], draw.p) for draw in network.draws]
    q_parts = [(node_of_bus[draw.buses], draw.q) for draw in network.draws if draw.q is not None]
    # A node inside a branch goes by the name of a bus at that branch's end.
    bus_of_node = np.zeros(len(grid.nodes[buses.table]), dtype=int)
    if buses.table == "bus":
        branches = grid.branches
        bus_of_node[branches.from_node], bus_of_node[branches.to_node] = branches.from_bus, branches.to_bus
        for group, flows in point.connected:
            p_parts += [(branches.from_node[group], flows.p_from), (branches.to_node[group], flows.p_to)]
            q_parts += [(branches.from_node[group], flows.q_from), (branches.to_node[group], flows.q_to)]
        stars = np.flatnonzero(grid.node_admittance)
        if len(stars):
            square, zone = point.vm_at(stars) ** 2, grid.tables["bus"]["zone"][bus_of_node[stars]]
            iron_loss = square * grid.node_admittance[stars].real
            p_parts.append((stars, iron_loss))
            q_parts.append((stars, square * -grid.node_admittance[stars].imag))
            point.losses.append(Loss(zone, zone, lambda: iron_loss, grid.tables["bus"].point[bus_of_node[stars]]))
    bus_of_node[node_of_bus[buses.positions]] = buses.positions
    names = grid.tables[buses.table].where(bus_of_node)
    parts = {"p_mw": p_parts, "q_mvar": q_parts}
    columns = point.form.power_columns if buses.table == "bus" else ("p_mw",)
    balances = {column: _add_balance(point, names, column, parts[column]) for column in columns}
    network.p_balance, network.q_balance = balances["p_mw"], balances.get("q_mvar")
    if buses.table == "bus":
        point.problem.states.append(State(point.va, network.p_balance))
    if network.q_balance:
        point.problem.states.append(State(network.vm, network.q_balance, is_held=True))


def _add_balance(point: Point, names: Rows, column: str, parts: list[tuple[Ints, Expr]]) -> Block:
    """Add the balance as a pair of limits, so that an infeasible run can name the bus whose load is too high."""
    size, zero = len(names), np.zeros(len(names))
    block = point.problem.constrain_sums(f"{names.table}.{column}", [(each, at) for at, each in parts], size)

    def measure(values: Floats) -> Floats:
        return values * point.base

    for upper in (True, False):
        shared = (names.table, column, names.index, zero, block, np.arange(size), zero)
        point.add_limit(Limit(*shared, upper, measure, "balance", is_set_point=True), names)
    return block


def _join(parts: list[tuple[Ints, Expr]]) -> tuple[Expr, Ints]:
    positions = np.concatenate([np.zeros(0, dtype=int), *(positions for positions, _ in parts)])
    return stack([values for _, values in parts]), positions


def _add_outputs(point: Point, buses: Rows) -> None:
    network, nodes = point.networks[buses.table], point.grid.nodes[buses.table].of_bus[buses.positions]

    def drawn(reactive: bool) -> Expr:
        parts = [(d.buses, d.q if reactive else d.p) for d in network.draws if d.in_res_bus[reactive]]
        return times(pick(add_up(*_join(parts), len(buses.labels)), buses.positions), point.base)

    if buses.table == "bus_dc":
        point.outputs.add(buses, vm_pu=lambda: pick(network.vm.expr, nodes), p_mw=lambda: drawn(False))
        return
    point.outputs.add(
        buses,
        vm_pu=lambda: point.vm_at(nodes),
        va_degree=lambda: times(point.va_at(nodes), 180 / np.pi),
        p_mw=lambda: drawn(False),
        q_mvar=lambda: drawn(True),
    )


ELEMENT = Element(build)
