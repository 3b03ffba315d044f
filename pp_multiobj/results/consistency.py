"""Whether results that carry no checksums fit the net: its given powers, Kirchhoff's and Ohm's laws, and its costs.

Such results come from version 0.1, from pandapower's own OPF, or from a file saved after `extra_results=False`.
Limits cannot be judged this way: a result may lie inside a wider one, or break it under `soft_limits`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Complexes, Flags, Floats
from pp_multiobj.data.costs import cost_summands
from pp_multiobj.data.options import read_options
from pp_multiobj.data.tables import Rows, as_numbers
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import COST_COLUMNS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import ELEMENTS, read_grid
from pp_multiobj.model.network.two_port import flows_through
from pp_multiobj.results.balance import AT_ONE_AC_BUS, Reader, ac_terminals, branch_ends, bus_mismatch, complex_power
from pp_multiobj.results.tables import term_values

_TOLERANCE = 1e-4
"""As a share of the largest flow. pandapower's own OPF is not much more exact."""
_MODEL_OPTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    "line": {"consider_line_temperature": (False, True)},
    "trafo": {"trafo_model": ("t", "pi"), "calculate_voltage_angles": (True, False)},
}
_MODEL_OPTIONS["trafo3w"] = _MODEL_OPTIONS["trafo"] | {"trafo3w_losses": ("hv", "mv", "lv", "star")}


def contradictions(net: pandapowerNet) -> list[Fault]:
    """Return where the input tables contradict the result tables, which have the same rows."""
    grid = _read(net)
    flows = _branch_powers(grid)
    largest = max(np.abs(np.nan_to_num(each)).max(initial=0) for each in (flows, _power(grid, grid.live("bus"))))
    tolerance = _TOLERANCE * largest + 1e-9 * grid.base_mva
    # A decentralised run, which leaves no lam_p, may end at another load than the net's.
    given = [*_demand(grid), *_generators(grid, tolerance)] if "lam_p" in net.res_bus else []
    found = given + list(_rows_out_of_service(grid, tolerance)) or list(_topology(grid))
    found = found or [*_branch_equations(grid, flows, tolerance), *_balances(grid, tolerance)]
    return found or list(_cost(grid))


def unmet_demand(net: pandapowerNet) -> list[Fault]:
    """Return the fixed units whose results are not what they ask for."""
    return list(_demand(_read(net)))


def _read(net: pandapowerNet) -> Grid:
    return read_grid(net, read_options(net, bool(net.res_bus["q_mvar"].isna().all()), {}))


def _result(grid: Grid, rows: Rows, column: str) -> Floats:
    frame = grid.tables.net.get(f"res_{rows.table}", pd.DataFrame())
    if column not in frame:
        return np.full(len(rows), np.nan)
    return as_numbers(frame[column].reindex(rows.index).to_numpy())[0]


def _reader(grid: Grid) -> Reader:
    """Return a reader of powers, for which a missing result is zero."""
    return lambda rows, column: np.nan_to_num(_result(grid, rows, column))


def _power(grid: Grid, rows: Rows, side: str = "") -> Complexes:
    return complex_power(grid, _reader(grid), rows, side)


def _first(rows: Rows, bad: Flags, column: str, problem: str) -> Iterator[Fault]:
    if bad.any():
        yield Fault(rows.table, rows.index[bad][0], column, problem)


def _demand(grid: Grid) -> Iterator[Fault]:
    vm = np.ones(len(grid.tables["bus"])) if grid.options.linear else _result(grid, grid.tables["bus"], "vm_pu")

    def compare(rows: Rows, column: str, *possible: Floats) -> Iterator[Fault]:
        found = _result(grid, rows, column)
        bad = np.all([np.abs(found - each) > 1e-6 * np.abs(each) + 1e-9 for each in possible], axis=0)
        if column.endswith("_mw") or not grid.options.linear:
            yield from _first(rows, bad, column, "the result is not the power that this row asks for")

    for table, (kind, column) in product(("load", "sgen", "storage"), (("p", "p_mw"), ("q", "q_mvar"))):
        rows = grid.live(table)
        rows = rows.where(~rows["controllable"])
        given, v, factor = rows[column] * rows["scaling"], vm[rows["bus"]], np.ones(len(rows))
        if table == "load":
            factor += (rows[f"const_i_{kind}_percent"] * (v - 1) + rows[f"const_z_{kind}_percent"] * (v * v - 1)) / 100
        yield from compare(rows, column, given, given * factor)
    rows = grid.live("motor")
    load = rows["loading_percent"] / rows["efficiency_percent"]
    yield from compare(rows, "p_mw", rows["pn_mech_mw"] * load * rows["scaling"])
    rows = grid.live("load_dc")
    rows = rows.where(~rows["controllable"])
    yield from compare(rows, "p_dc_mw", rows["p_dc_mw"] * rows["scaling"])
    if not grid.options.linear:
        rows = grid.live("ward")
        yield from compare(rows, "p_mw", rows["ps_mw"] + rows["pz_mw"] * vm[rows["bus"]] ** 2)
        rows = grid.live("shunt")
        rows = rows.where(~rows["optimize"] & ~rows["step_dependency_table"])
        ratio = np.nan_to_num(grid.bus_kv(rows) / rows["vn_kv"], nan=1.0)
        yield from compare(rows, "q_mvar", rows["q_mvar"] * rows["step"] * (vm[rows["bus"]] * ratio) ** 2)


def _generators(grid: Grid, tolerance: float) -> Iterator[Fault]:
    gens = grid.live("gen")
    gens = gens.where(~gens["controllable"] & ~gens["slack"] & ~gens["balancing"])
    zones = pd.Series(grid.tables["bus"]["zone"])
    if zones.nunique() > 1 and "cost" not in term_values(grid.tables.net).index:
        gens = gens.where(np.zeros(len(gens), dtype=bool))  # in a reactive dispatch, any of them may balance its area
    bad = np.abs(_result(grid, gens, "p_mw") - gens["p_mw"] * gens["scaling"]) > tolerance
    yield from _first(gens, bad, "p_mw", "the result is not the power that this row is fixed at")
    vm = _result(grid, grid.tables["bus"], "vm_pu")
    for rows in () if grid.options.linear else map(grid.live, ("ext_grid", "gen")):
        bad = ~rows["controllable"] & (np.abs(vm[rows["bus"]] - rows["vm_pu"]) > 1e-5)
        yield from _first(rows, bad, "vm_pu", "the result is not the voltage that this row is fixed at")


def _rows_out_of_service(grid: Grid, tolerance: float) -> Iterator[Fault]:
    for table in (*AT_ONE_AC_BUS, "line", "trafo", "trafo3w", "impedance", "tcsc", "dcline"):
        rows = grid.tables[table]
        rows = rows.where(~rows["in_service"])
        side = "" if table in AT_ONE_AC_BUS else "hv" if table.startswith("trafo") else "from"
        bad = np.abs(_power(grid, rows, side)) > tolerance
        yield from _first(rows, bad, "in_service", "is False, but the row has power in the results")


def _topology(grid: Grid) -> Iterator[Fault]:
    buses, node = grid.tables["bus"], grid.nodes["bus"].of_bus
    bad = np.isnan(_result(grid, buses, "va_degree")) != (node < 0)
    yield from _first(buses, bad, "", "is supplied in the net or in the results, but not in both")
    vm, va = _node_voltages(grid)
    live = grid.live("bus")
    turn = np.exp(1j * (va[node[live.positions]] - np.deg2rad(_result(grid, live, "va_degree"))))
    bad = (np.abs(turn - 1) > 1e-8) | (np.abs(vm[node[live.positions]] - _result(grid, live, "vm_pu")) > 1e-8)
    yield from _first(live, bad, "", "a closed switch joins it to a bus with another voltage in the results")


def _node_voltages(grid: Grid) -> tuple[Floats, Floats]:
    """The open end of a branch has no result, and stays NaN."""
    buses, branches, trafos = grid.live("bus"), grid.branches, grid.live("trafo3w")
    vm, va = np.full((2, len(grid.nodes["bus"])), np.nan)
    trafos = trafos.where(branches.of(trafos) >= 0)
    for rows, nodes, infix in (
        (buses, grid.nodes["bus"].of_bus[buses.positions], ""),
        (trafos, branches.to_node[branches.of(trafos)], "_internal"),
    ):
        vm[nodes], va[nodes] = _result(grid, rows, f"vm{infix}_pu"), _result(grid, rows, f"va{infix}_degree")
    return vm, np.deg2rad(va)


def _branch_powers(grid: Grid) -> Complexes:
    """Return the results at the from and to end of each branch, and NaN at a star point."""
    flows = np.full((2, len(grid.branches)), np.nan, dtype=complex)
    for end, branches, mva in branch_ends(grid, _reader(grid)):
        flows[end, branches] = mva
    return flows


def _flow_errors(grid: Grid, flows: Complexes) -> Floats:
    (vm, va), branches = _node_voltages(grid), grid.branches
    ends = None if grid.options.linear else (vm[branches.from_node], vm[branches.to_node])
    due = flows_through(branches.circuit, va[branches.from_node] - va[branches.to_node], ends, None)
    parts = (due.p_from, due.p_to, due.q_from, due.q_to)
    p_from, p_to, q_from, q_to = (0.0 if each is None else np.array(each).ravel() for each in parts)
    errors = np.abs(np.array([p_from + 1j * q_from, p_to + 1j * q_to]) * grid.base_mva - flows)
    return np.nan_to_num(errors).max(axis=0)


def _branch_equations(grid: Grid, flows: Complexes, tolerance: float) -> Iterator[Fault]:
    branches, border = grid.branches, grid.tables["bus"]["border"]
    if not len(branches):
        return
    wrong = (_flow_errors(grid, flows) > tolerance) & ~border[branches.from_bus] & ~border[branches.to_bus]
    for table in ("line", "trafo", "trafo3w", "impedance"):
        rows = grid.tables[table]
        bad = wrong & (branches.table == table)
        if "optimize" in rows.columns:
            bad[bad] = ~rows["optimize"][branches.position[bad]]
        # The net does not record the arguments of its OPF, so any choice of them that explains a flow will do.
        choices = _MODEL_OPTIONS.get(table, {})
        for values in product(*choices.values()):
            if bad.any():
                with suppress(InvalidNet, UserWarning):
                    options = replace(grid.options, **dict(zip(choices, values, strict=True)))
                    bad &= _flow_errors(read_grid(grid.tables.net, options), flows) > tolerance
        if bad.any():
            problem = "its flow in the results does not fit its data, its switches or its buses"
            yield Fault(table, rows.index[branches.position[bad][0]], "", problem)


def _balances(grid: Grid, tolerance: float) -> Iterator[Fault]:
    if any(element.columns for element in ELEMENTS):
        return  # a user's own element may draw power that no result table shows
    buses, mismatch = grid.tables["bus"], bus_mismatch(grid, "bus", ac_terminals(grid, _reader(grid)))
    at_ssc = np.isin(grid.nodes["bus"].of_bus, grid.node(grid.live("ssc")))  # res_ssc leaves out the losses
    bad = (mismatch > tolerance) & ~buses["border"] & ~at_ssc
    yield from _first(buses, bad, "", "the results of the elements and switches at this bus do not add up")


def _cost(grid: Grid) -> Iterator[Fault]:
    tables, parts = grid.tables, [np.zeros(0)]
    # pandapower's own OPF counts costs differently.
    if not ("res_price" in tables.net and "res_cost" in tables.net):
        return
    for name, (table, columns) in product(("poly_cost", "pwl_cost"), COST_COLUMNS.items()):
        costs = tables[name].where(tables[name]["et"] == table)
        costs = costs.where(np.isin(costs["element"], grid.live(table).index))
        units = tables[table].where(tables.locate(table, costs["element"]))
        for kind, column in zip("pq", columns[:1] if grid.options.linear else columns, strict=False):
            power = _result(grid, units, column)
            counts = ~np.isnan(power) & (name == "poly_cost" or costs["power_type"] == kind)
            parts.append(cost_summands(costs.where(counts), kind, power[counts]).ravel())
    money, stored = np.nan_to_num(np.concatenate(parts)), tables.net["res_cost"]
    if abs(money.sum() - stored) > 1e-6 * np.abs(money).sum() + 1e-9:
        problem = f"with net.pwl_cost, it prices the results at {money.sum():.8g}, but res_cost is {stored:.8g}"
        yield Fault("poly_cost", None, "", problem)
