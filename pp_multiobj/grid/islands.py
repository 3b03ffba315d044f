"""Island detection: which AC islands and DC grids are supplied, and the slack of each."""

from dataclasses import dataclass

import numpy as np

from pp_multiobj.arrays import Flags, Ints, components
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.errors import Fault, InvalidNet

NO_SLACK = Fault("ext_grid", None, "bus", "there is no slack at a bus that is in service")


@dataclass(frozen=True)
class Nodes:
    """The energised nodes of the AC or of the DC network. Buses that a closed switch joins are one node."""

    of_bus: Ints
    """Each bus's node, and -1 if it is dead."""
    island: Ints
    references: list[Rows]
    """The elements that fix an island's angle or hold a DC grid's voltage: one per island."""

    def __len__(self) -> int:
        return len(self.island)

    def is_reference(self, rows: Rows) -> Flags:
        chosen = [each.positions for each in self.references if each.table == rows.table]
        return np.isin(rows.positions, np.concatenate([np.zeros(0, dtype=int), *chosen]))


def connected_rows(tables: Tables, table: str) -> Rows:
    """Return the rows that are in service at a bus that is."""
    rows = tables.in_service(table)
    for column, target in (("bus", "bus"), ("bus_dc", "bus_dc"), ("from_bus_dc", "bus_dc"), ("to_bus_dc", "bus_dc")):
        if len(rows) and column in rows.columns:
            rows = rows.where(tables[target]["in_service"][rows[column]])
    return rows


def ac_feeders(tables: Tables) -> list[Rows]:
    """Return the ext_grids, gens and converters that can be an AC island's slack, best first."""
    gens, converters = connected_rows(tables, "gen"), connected_rows(tables, "vsc")
    slack_mode = converters["control_mode_ac"] == "slack"
    ext_grids = connected_rows(tables, "ext_grid")
    return [
        ext_grids.where(np.argsort(ext_grids["fixed_angle"] == 0, kind="stable")),
        gens.where(gens["slack"]),
        converters.where(slack_mode),
        converters.where(~slack_mode & converters["optimize"]),
    ]


class _SuppliedIslands:
    """The islands of the AC or DC network that have a slack so far, and the slack of each."""

    def __init__(self, column: str, node_of_bus: Ints, island: Ints) -> None:
        self._column, self._node_of_bus, self._island = column, node_of_bus, island
        self._supplied = np.zeros(len(island), dtype=bool)
        self._references: list[Rows] = []

    def islands(self, rows: Rows) -> Ints:
        return self._island[self._node_of_bus[rows[self._column]]]

    def reaches(self, rows: Rows) -> Flags:
        return self._supplied[self.islands(rows)]

    def add(self, feeders: Rows) -> bool:
        """Supply the feeders' islands, and tell whether any was dead until now."""
        if not len(feeders):
            return False
        feeders = feeders.where(~self.reaches(feeders))
        islands, first = np.unique(self.islands(feeders), return_index=True)
        self._supplied[islands] = True
        if len(islands):
            self._references.append(feeders.where(first))
        return len(islands) > 0

    def nodes(self) -> tuple[Nodes, Ints]:
        live = self._supplied[self._island]
        renumbered = np.where(live, np.cumsum(live) - 1, -1)
        island = np.unique(self._island[live], return_inverse=True)[1]
        return Nodes(renumbered[self._node_of_bus], island, self._references), renumbered


def find_live_nodes(
    tables: Tables, ppc_bus: Ints, ppc_island: Ints, intact: Nodes | None = None
) -> tuple[Nodes, Nodes, Ints]:
    """Return the AC nodes, the DC nodes, and the AC node of each ppc bus.

    After an outage, an optimised converter forms an AC island only if it did so among the `intact` AC nodes. A DC grid
    whose voltage nothing holds any more is then dead, and so are its converters.
    """
    lines, dc_buses = connected_rows(tables, "line_dc"), tables["bus_dc"]
    ac = _SuppliedIslands("bus", ppc_bus, ppc_island)
    dc_grids = components(len(dc_buses), lines["from_bus_dc"], lines["to_bus_dc"])
    dc = _SuppliedIslands("bus_dc", dc_buses.positions, dc_grids)
    ext_grids, slack_gens, *ac_formers = ac_feeders(tables)
    if intact:
        ac_formers[-1] = ac_formers[-1].where(intact.is_reference(ac_formers[-1]))
    ac.add(ext_grids)
    ac.add(slack_gens)
    dc.add(connected_rows(tables, "source_dc"))
    converters = connected_rows(tables, "vsc")
    holds_dc = (converters["control_mode_dc"] == "vm_pu") & (converters["control_mode_ac"] != "slack")
    dc_formers = [
        converters.where(holds_dc & ~converters["optimize"]),
        converters.where(holds_dc),
        converters.where(converters["optimize"]),
    ]
    spreading = len(converters) > 0
    while spreading:
        added = [dc.add(rows.where(ac.reaches(rows))) for rows in dc_formers]
        spreading = any(added + [ac.add(rows.where(dc.reaches(rows))) for rows in ac_formers])

    if intact is None:
        _refuse_unheld_dc_grids(tables, ac, dc)
    ac_nodes, node_of_ppc_bus = ac.nodes()
    if intact and not len(ac_nodes):
        raise InvalidNet([NO_SLACK])
    return ac_nodes, dc.nodes()[0], node_of_ppc_bus


def _refuse_unheld_dc_grids(tables: Tables, ac: _SuppliedIslands, dc: _SuppliedIslands) -> None:
    problem = "nothing holds the voltage of its DC grid; that takes a source_dc, or a vsc in mode 'vm_pu' or optimised"
    converters = connected_rows(tables, "vsc")
    converters.refuse(ac.reaches(converters) & ~dc.reaches(converters), "control_mode_dc", problem)
    loads = connected_rows(tables, "load_dc")
    ever_fed = np.concatenate([dc.islands(tables["vsc"]), dc.islands(tables["source_dc"])])
    loads.refuse(~np.isin(dc.islands(loads), ever_fed), "bus_dc", problem)
