"""Whether the outages of a shared model stand for those of a topology: each has to split the grid in the same way."""

from collections.abc import Sequence

import numpy as np

from pp_multiobj.arrays import Flags
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.bridges import Bridges
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.switching.graph import Graph


class SharedOutages:
    """The contingencies of a model in which the edges `built` are there."""

    def __init__(self, graph: Graph, built: Flags, cases: Sequence[Contingency], tables: Tables) -> None:
        self._graph, self._tables = graph, tables
        several = [each for each in cases if len(each.outages) > 1 or each.outages[0][0] == "trafo3w"]
        self._lost = [np.zeros(len(built), dtype=bool), *map(self._edges_of, several)]
        self._has_bus_fault = any(table == "bus" for each in cases for table, _ in each.outages)
        self._parts, self._bridges = self._parts_after_outages(built), self._bridges_of(built)

    def hold_for(self, closed: Flags) -> bool:
        if self._has_bus_fault:  # which takes the net to be converted again
            return False
        return self._parts_after_outages(closed) == self._parts and (self._bridges_of(closed) == self._bridges).all()

    def _edges_of(self, case: Contingency) -> Flags:
        branches, lost = self._graph.branches, np.zeros(len(self._graph.branches), dtype=bool)
        for table, label in case.outages:
            lost |= (branches.table == table) & (branches.position == self._tables.locate(table, np.array([label])))
        return lost

    def _parts_after_outages(self, closed: Flags) -> list[int]:
        return [int(self._graph.islands(closed & ~lost).max()) for lost in self._lost]

    def _bridges_of(self, closed: Flags) -> Flags:
        graph, is_bridge = self._graph, np.zeros(len(closed), dtype=bool)
        roots = np.unique(graph.islands(closed), return_index=True)[1]
        ends = graph.branches.from_node[closed], graph.branches.to_node[closed]
        is_bridge[closed] = Bridges(graph.size, roots, *ends).is_bridge
        return is_bridge
