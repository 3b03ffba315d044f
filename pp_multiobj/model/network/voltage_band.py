"""The voltage limits of each node."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid

VOLTAGE_RANGE = (0.01, 2.0)
"""Voltages stay in this range whatever the limits say. pandapower's default upper limit is the same."""
DEFAULT_BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}
"""For the set points that the OPF chooses in a net without voltage limits."""


def rows_with_voltage_limits(grid: Grid, table: str, chooses: bool = True) -> list[tuple[Rows, Ints]]:
    """Return the rows whose `min_vm_pu` and `max_vm_pu` bound the nodes of a bus table, and the node of each.

    `chooses` is False at a linked point, which takes its set points from its parent.
    """
    buses, gens = grid.live(table), grid.live("gen")
    nodes = grid.nodes[table].of_bus[buses.positions]
    if table == "bus_dc":
        return [(buses, nodes)]
    limited = [(buses, nodes), (gens, grid.node(gens))]
    if chooses and len(chosen := buses_in_default_band(grid)):
        limited.append((chosen, grid.nodes["bus"].of_bus[chosen.positions]))
    return limited


def missing_band(grid: Grid) -> dict[str, float]:
    """Return the sides of `DEFAULT_BAND` on which the AC network has no limit. pandapower writes 0 and 2 for none."""
    buses, gens = grid.live("bus"), grid.live("gen")
    lowest, highest = (np.append(buses[name], gens[name]) for name in DEFAULT_BAND)
    stated = {"min_vm_pu": lowest[lowest > 0], "max_vm_pu": highest[highest < 2]}
    # A band that the user's own side would cross is none that they could mean.
    crossed = (stated["min_vm_pu"] >= DEFAULT_BAND["max_vm_pu"]).any()
    crossed |= (stated["max_vm_pu"] <= DEFAULT_BAND["min_vm_pu"]).any()
    return {name: value for name, value in DEFAULT_BAND.items() if not (len(stated[name]) or crossed)}


def buses_in_default_band(grid: Grid) -> Rows:
    """Return the buses whose voltage the OPF chooses, with the `missing_band` for limits, if there is one."""
    buses, band = grid.live("bus"), missing_band(grid)
    if not band:
        return buses.where(buses.positions[:0])
    limits = {name: np.full(len(buses.labels), band.get(name, np.nan)) for name in DEFAULT_BAND}
    chosen = np.isin(buses.positions, _buses_with_chosen_voltage(grid))
    return replace(buses, columns=buses.columns | limits).where(chosen)


def _buses_with_chosen_voltage(grid: Grid) -> Ints:
    converters, dclines = grid.live("vsc"), grid.live("dcline")
    regulates = (converters["control_mode_ac"] != "q_mvar") | grid.nodes["bus"].is_reference(converters)
    chosen = [rows["bus"][rows["controllable"]] for rows in map(grid.live, ("ext_grid", "gen"))]
    chosen += [
        rows["bus"][rows["optimize"]] for rows in (grid.live("svc"), grid.live("ssc"), converters.where(regulates))
    ]
    for table, regulated in (("trafo", "lv_bus"), ("trafo3w", "mv_bus")):
        rows = grid.live(table)
        chosen.append(rows[regulated][rows["optimize"] & (rows["tap_changer_type"] != "Ideal")])
    return np.concatenate([*chosen, dclines["from_bus"], dclines["to_bus"]])


def voltage_band(grid: Grid, table: str, set_points: Floats) -> tuple[Floats, Floats]:
    """Return each node's tightest limits, widened to include its set point. NaN is no set point."""
    lower, upper = np.full(len(set_points), -np.inf), np.full(len(set_points), np.inf)
    for rows, nodes in rows_with_voltage_limits(grid, table):
        np.fmax.at(lower, nodes, rows["min_vm_pu"])
        np.fmin.at(upper, nodes, rows["max_vm_pu"])
    return np.fmin(lower, set_points), np.fmax(upper, set_points)
