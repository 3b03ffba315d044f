"""The grid after outages. Where it can, that is a mask on the grid that is converted already."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pp_multiobj.arrays import Flags, Floats, components
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.branches import TwoPorts
from pp_multiobj.grid.grid import Grid, make_grid
from pp_multiobj.grid.islands import find_live_nodes

LIMITS_OF_ALL_CIRCUITS = ("max_s_mva", "max_p_mw")
"""The limits that the parallel circuits of a row share, and that so fall with their number."""
_NO_BREAKERS = ("DS", "LS", "LBS")
"""pandapower's types of switch that cannot interrupt a fault current."""


@dataclass(frozen=True)
class MaskedGrid(Grid):
    """A grid with some elements out of service, which shares the conversion of the intact one."""

    converted: Tables = field(kw_only=True)
    """The tables that the conversion was made from."""

    def circuits_at(self, rows: Rows, tap_pos: Floats) -> TwoPorts:
        # The conversion still has the masked transformers, and needs their characteristics.
        return Grid.circuits_at(replace(self, tables=self.converted), rows, tap_pos)


def with_failures(grid: Grid, failures: Iterable[tuple[Rows, int]]) -> Grid:
    """Return the grid after single rows have failed, each with a number of its circuits. A row may be a bus.

    Fewer circuits change admittances, and a faulted bus may split a node, so for these the net is converted again.
    """
    changes: dict[tuple[str, str], Any] = {}
    masked = []

    def column(table: str, name: str) -> Any:
        return changes.setdefault((table, name), grid.tables[table][name].copy())

    for row, count in failures:
        if row.table in grid.nodes:
            column(row.table, "in_service")[_fault_zone(grid.tables, row).positions] = False
        elif "parallel" in row.columns and row["parallel"][0] > count:
            column(row.table, "parallel")[row.positions] -= count
            for name in row.columns.keys() & LIMITS_OF_ALL_CIRCUITS:
                column(row.table, name)[row.positions] *= 1 - count / row["parallel"]
        else:
            masked.append(row)
    if changes:
        converted = make_grid(grid.tables.changed(changes), grid.options, grid.base_mva, intact=grid.nodes["bus"])
        grid = replace(converted, labels=grid.labels)
    return with_outage(grid, masked) if masked else grid


def _fault_zone(tables: Tables, bus: Rows) -> Rows:
    """Return a bus, and those that no circuit breaker can part from it."""
    buses, switches = tables[bus.table], tables["switch"]
    if bus.table != "bus" or not len(switches) or "type" not in tables.net.switch:
        return bus
    stays_closed = tables.net.switch["type"].astype(str).str.strip().str.upper().isin(_NO_BREAKERS).to_numpy()
    switches = switches.where((switches["et"] == "b") & switches["closed"] & stays_closed)
    ends = np.array([switches["bus"], tables.locate("bus", switches["element"])])
    zone = components(len(buses), *ends[:, buses["in_service"][ends].all(axis=0)])
    return buses.where(zone == zone[bus.positions])


def with_outage(grid: Grid, lost: Iterable[Rows]) -> Grid:
    """Return the grid without some branches, units or devices. Buses that lose their supply are dead, as in runpp.

    The grid is that of one operating point; mask first and stack afterwards. A grid that is left without any slack
    raises `InvalidNet`.
    """
    if len(grid.parts()) > 1:
        raise ValueError("An outage applies to the grid of one operating point, not to a stack of them")
    in_service: dict[tuple[str, str], Flags] = {}
    closed = np.ones(len(grid.branches), dtype=bool)
    for rows in lost:
        if rows.table in grid.nodes or "in_service" not in rows.columns:
            raise ValueError(f"An outage is a branch, a unit or a device, not a row of {rows.table}")
        key = rows.table, "in_service"
        in_service.setdefault(key, grid.tables[rows.table]["in_service"].copy())[rows.positions] = False
        closed &= ~((grid.branches.table == rows.table) & np.isin(grid.branches.position, rows.positions))
    tables = grid.tables.changed(in_service)
    ppc_bus = np.flatnonzero(grid.node_of_ppc_bus >= 0)
    ends = ppc_bus[grid.branches.from_node[closed]], ppc_bus[grid.branches.to_node[closed]]
    islands = components(len(grid.node_of_ppc_bus), *ends)
    ac, dc, node_of_ppc_bus = find_live_nodes(tables, grid.conversion.ppc_bus, islands, grid.nodes["bus"])
    new_node = node_of_ppc_bus[ppc_bus]
    return MaskedGrid(
        tables,
        grid.options,
        grid.base_mva,
        {"bus": ac, "bus_dc": dc},
        grid.node_kv[new_node >= 0],
        grid.node_admittance[new_node >= 0],
        grid.branches.on_nodes(closed, new_node),
        grid.conversion,
        node_of_ppc_bus,
        labels=grid.labels,
        converted=getattr(grid, "converted", grid.tables),
    )
