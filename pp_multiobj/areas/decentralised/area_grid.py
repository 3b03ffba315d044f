"""One area's grid: its own rows, and each tie up to a border bus with a source that stands for the neighbour."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.controllers import hand_over_controllers
from pp_multiobj.areas.decentralised.ties import TieLines
from pp_multiobj.areas.defaults import NEIGHBOUR_SOURCE, state_defaults
from pp_multiobj.areas.partition import Partition, labelled
from pp_multiobj.arrays import Ints
from pp_multiobj.data.defaults import fill_defaults
from pp_multiobj.data.new_rows import append_rows, changed_cells
from pp_multiobj.data.tables import read_tables
from pp_multiobj.grid.branches import Branches
from pp_multiobj.grid.columns import UNLIMITED
from pp_multiobj.grid.grid import make_grid
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table
from pp_multiobj.model.point import Point

BEYOND = "beyond the border"
"""The zone of a bus outside the area. A midpoint has none."""
_ANY_IMPEDANCE = {"rft_pu": 0.0, "rtf_pu": 0.0, "xft_pu": 1.0, "xtf_pu": 1.0, "sn_mva": UNLIMITED}


class AreaGrid:
    """The grid of one operator. Rows keep their labels, and added rows get labels that the whole net does not have.

    Attributes:
        sources, branches: For each AC tie, the ext_grid at its border bus and its branch in `grid`.
        dc_ties: The DC lines and converters between areas. `cut_end` is the column of the DC bus at which each is
            cut, `node` that bus in the whole grid, and `source` the source_dc that stands there in `grid`.
    """

    def __init__(self, partition: Partition, whole: Point, area: Any, ties: TieLines) -> None:
        self._net = partition.net
        self._part = part = partition.cut(area, with_ties=True, with_stubs=True)
        state_defaults(part, whole.grid, area)
        hand_over_controllers(part, partition, whole.grid.options, area)
        for buses in (part[table] for table in BUS_TABLES if len(part[table])):
            buses["zone"] = buses["zone"].astype(object).where(buses["zone"].isin([area]), BEYOND)
        sources = self._cut_branches(ties)
        self._cut_dclines(ties.dc[ties.dc["table"] == "dcline"])
        part.bus_dc["in_service"] = part.bus_dc.index.isin(whole.grid.live("bus_dc").index)
        part.vsc = part.vsc[part.vsc.index.isin(self._net.vsc.index[partition.owned("vsc", area)])]
        in_dc_grids = ties.dc[ties.dc["table"] != "dcline"]
        self.dc_ties = self._cut_dc_grids(whole, in_dc_grids) if len(in_dc_grids) else in_dc_grids
        if not partition.owned("bus", area)[whole.grid.live("bus").positions].any():
            self._add_ext_grids(self._add("bus", 1, vn_kv=1.0, zone=BEYOND), False)  # even a DC grid needs an AC slack
        tables = read_tables(part)
        fill_defaults(tables, whole.grid.options)
        grid = make_grid(tables, whole.grid.options, whole.base)
        self.sources = labelled(grid, "ext_grid", sources)
        branch_at = np.zeros(len(grid.nodes["bus"]), dtype=int)
        branch_at[grid.branches.from_node] = branch_at[grid.branches.to_node] = np.arange(len(grid.branches))
        self.branches = branch_at[grid.node(self.sources)]
        self.grid = replace(grid, branches=_halved(grid.branches, self.branches, whole.grid.branches, ties))

    def _cut_branches(self, ties: TieLines) -> Ints:
        """End each AC tie at an ext_grid, and return their labels."""
        part, sources = self._part, np.zeros(len(ties), dtype=int)
        for (*names, halved), group in ties.ac.assign(halved=ties.halved).groupby(["table", "far_end", "halved"]):
            table, end = map(str, names)
            labels = group["element"].to_numpy()
            if (table, end) == ("trafo3w", "hv_bus"):
                # One winding of a neighbour's transformer is no row of its own, so an impedance takes its place.
                part.trafo3w = part.trafo3w.drop(np.unique(labels))
                part.switch = part.switch[(part.switch["et"] != "t3") | ~part.switch["element"].isin(labels)]
                table, end, buses = "impedance", "from_bus", group["to_bus"].to_numpy()
                labels = self._add(table, len(buses), from_bus=buses, to_bus=buses, **_ANY_IMPEDANCE)
            elif halved and table == "tcsc":
                self._set(table, labels, controllable=False)
            elif halved:
                self._set(table, labels, min_angle_degree=np.nan, max_angle_degree=np.nan)
            buses = self._add_border_buses(table, labels, end, None if halved else BEYOND)
            sources[group.index] = self._add_ext_grids(buses, True)
        return sources

    def _cut_dclines(self, ties: pd.DataFrame) -> None:
        """With its power held, a dcline couples nothing. Its far terminal gets a fixed voltage and no Q."""
        for end in sorted(set(ties["far_end"])):
            labels, q = ties["element"][ties["far_end"] == end].to_numpy(), f"q_{end.removesuffix('_bus')}_mvar"
            self._add_ext_grids(self._add_border_buses("dcline", labels, end, BEYOND), False)
            self._set("dcline", labels, **{f"min_{q}": 0.0, f"max_{q}": 0.0})

    def _cut_dc_grids(self, whole: Point, ties: pd.DataFrame) -> pd.DataFrame:
        """End each DC line and converter at a source_dc. One at the area's own bus replaces a neighbour's converter."""
        ties = ties.sort_values(["table", "owned"], ascending=[True, False], kind="stable", ignore_index=True)
        at_to_end = ties["owned"] | (ties["table"] == "vsc")
        buses = np.where(at_to_end, ties["to_bus"], ties["from_bus"])
        nodes = whole.grid.nodes["bus_dc"].of_bus[whole.grid.tables.locate("bus_dc", buses)]
        for (table, end), group in ties[ties["far_end"] != "bus"].groupby(["table", "far_end"]):
            buses[group.index] = self._add_border_buses(str(table), group["element"].to_numpy(), str(end), BEYOND)
        vm = whole.networks["bus_dc"].vm
        vm_pu = np.where(vm.lower == vm.upper, vm.lower, 1.0)[nodes]  # it must agree with a set point at the same bus
        sources = self._add("source_dc", len(ties), bus_dc=buses, vm_pu=vm_pu, controllable=True)
        return ties.assign(cut_end=np.where(at_to_end, ties["to_column"], ties["far_end"]), node=nodes, source=sources)

    def _add_border_buses(self, table: str, labels: Ints, end: str, zone: Any) -> Ints:
        """Move one end of each row to a bus of its own. A DC bus keeps the voltage band of the bus that it replaces."""
        name = bus_table(end)
        old = self._net[name].loc[self._part[table].loc[labels, end]]
        kept = old.columns.intersection(["vn_kv", "min_vm_pu", "max_vm_pu"] if name == "bus_dc" else ["vn_kv"])
        buses = self._add(name, len(labels), zone=zone, **{column: old[column].to_numpy() for column in kept})
        self._set(table, labels, **{end: buses})
        return buses

    def _add_ext_grids(self, buses: Ints, controllable: bool) -> Ints:
        return self._add("ext_grid", len(buses), bus=buses, controllable=controllable, vm_pu=1.0, **NEIGHBOUR_SOURCE)

    def _add(self, table: str, count: int, **columns: Any) -> Ints:
        highest = max(self._net[table].index, default=-1)
        return append_rows(self._part, table, count, {"in_service": True} | columns, after=highest).to_numpy()

    def _set(self, table: str, labels: Ints, **columns: Any) -> None:
        frame = self._part[table]
        for column, values in columns.items():
            frame[column] = changed_cells(frame, column, frame.index.get_indexer(labels), values)


def _halved(branches: Branches, places: Ints, whole: Branches, ties: TieLines) -> Branches:
    """Give the halved ties half of their series impedance, and only the near end's charging and transformer."""
    fields = {name: values.copy() for name, values in branches.circuit.as_dict().items()}
    given, places, owned = whole.circuit.take(ties.branches[ties.halved]), places[ties.halved], ties.owned[ties.halved]
    for name, values in replace(given, g_from_to=given.g_to_from, b_from_to=given.b_to_from).as_dict().items():
        fields[name][places] = values
    for name in ("g_from_to", "b_from_to", "g_to_from", "b_to_from", "inverse_reactance"):
        fields[name][places] *= 2
    for side, cut in (("to", places[owned]), ("from", places[~owned])):
        fields[f"g_{side}"][cut] = fields[f"b_{side}"][cut] = 0.0
        fields[f"ratio_{side}"][cut] = 1.0
    fields["shift"][places[~owned]] = 0.0
    return replace(branches, circuit=replace(branches.circuit, **fields))
