"""The voltage limits of each node."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.tables import Rows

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
    if chooses and not has_voltage_limits(grid):
        band = {name: np.full(len(buses.labels), value) for name, value in DEFAULT_BAND.items()}
        chosen = np.isin(buses.positions, _buses_with_chosen_voltage(grid))
        return [(replace(buses, columns=buses.columns | band).where(chosen), nodes[chosen])]
    return [(buses, nodes), (gens, grid.node(gens))]


def has_voltage_limits(grid: Grid) -> bool:
    """Tell whether the AC network has any. pandapower writes 0 and 2 for none."""
    return any(
        (rows["min_vm_pu"] > 0).any() or (rows["max_vm_pu"] < 2).any() for rows in map(grid.live, ("bus", "gen"))
    )


def _buses_with_chosen_voltage(grid: Grid) -> Ints:
    converters, dclines = grid.live("vsc"), grid.live("dcline")
    regulates = (converters["control_mode_ac"] != "q_mvar") | grid.nodes["bus"].is_reference(converters)
    chosen = [rows["bus"][rows["controllable"]] for rows in map(grid.live, ("ext_grid", "gen"))]
    chosen += [
        rows["bus"][rows["optimize"]] for rows in (grid.live("svc"), grid.live("ssc"), converters.where(regulates))
    ]
    return np.concatenate([*chosen, dclines["from_bus"], dclines["to_bus"]])


def voltage_band(grid: Grid, table: str, set_points: Floats) -> tuple[Floats, Floats]:
    """Return each node's tightest limits, widened to include its set point. NaN is no set point."""
    lower, upper = np.full(len(set_points), -np.inf), np.full(len(set_points), np.inf)
    for rows, nodes in rows_with_voltage_limits(grid, table):
        np.fmax.at(lower, nodes, rows["min_vm_pu"])
        np.fmin.at(upper, nodes, rows["max_vm_pu"])
    return np.fmin(lower, set_points), np.fmax(upper, set_points)
