"""The set points that operators hand to the grid, as one vector that the models of the grid and its areas share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pp_multiobj.areas.partition import Partition
from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable


class Places(list[tuple[Variable, Ints, Ints]]):
    """Variables, some of their entries, and where these stand in the vector of controls."""

    def read(self, values: Mapping[Any, Floats], controls: Floats) -> None:
        for variable, entries, slots in self:
            controls[slots] = values[variable][entries]

    def write(self, controls: Floats, values: Mapping[Any, Floats]) -> None:
        for variable, entries, slots in self:
            values[variable][entries] = controls[slots]


class Controls:
    """The settings, reactive powers and voltages that a link takes from its parent, in the model's units."""

    def __init__(self, link: Link, regulated_buses: Ints) -> None:
        self._kinds: list[tuple[Rows, str]] = []
        for rows, name, _ in link.kept:
            if name == "vm_dc_pu":
                self._kinds.append((_adjustable(link.parent, "bus_dc", rows["bus_dc"]), "vm"))
            elif name == "q_mvar" or (rows.table, name) in link.child.settings:
                self._kinds.append((rows, name))
        self._kinds.append((_adjustable(link.parent, "bus", regulated_buses), "vm"))
        self.is_voltage = np.concatenate([np.full(len(rows), rows.table == "bus") for rows, _ in self._kinds])
        self.names = [(rows.table, label, name) for rows, name in self._kinds for label in rows.index.tolist()]

    def owned(self, partition: Partition, area: Any) -> Flags:
        return np.concatenate([partition.owned(rows.table, area)[rows.positions] for rows, _ in self._kinds])

    def places(self, point: Point, chosen: Flags | None = None) -> Places:
        """Find the chosen controls among the variables of the whole grid or of an area."""
        places, first, tables = Places(), 0, point.grid.tables
        for rows, name in self._kinds:
            positions = tables.locate(rows.table, rows.index)
            used = np.flatnonzero((positions >= 0) & (chosen is None or chosen[first : first + len(rows)]))
            for variable, entries, found in point.entries(tables[rows.table].where(positions[used]), name):
                places.append((variable, entries, first + used[found]))
            first += len(rows)
        return places


def _adjustable(point: Point, table: str, buses: Ints) -> Rows:
    """Return one of these buses for each node whose voltage is not fixed."""
    vm = point.networks[table].vm
    nodes, first = np.unique(point.grid.nodes[table].of_bus[buses], return_index=True)
    return point.grid.tables[table].where(buses[first][vm.lower[nodes] < vm.upper[nodes]])
