"""The net with every decision closed, as a graph. A topology says for each decision whether it is closed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags, Ints, components
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.options import Options
from pp_multiobj.data.switch_decisions import DECISIONS, switchable_rows
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.grid.branches import Branches
from pp_multiobj.grid.columns import SWITCH_TARGETS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.islands import ac_feeders
from pp_multiobj.model import read_grid

Topology: TypeAlias = Flags

WHOLE = -1
"""The `end` of a decision that takes its whole branch out."""
_COUPLER_OHM = 0.1
"""With any impedance, pandapower makes a branch of a bus switch. The model has its own equations for that."""


@dataclass(frozen=True)
class Decisions:
    """Rows of `switch`, `line` and `trafo`, with an entry of each array for each."""

    table: NDArray[Any]
    position: Ints
    given: Topology
    is_coupler: Flags
    """Whether it is a bus switch without an impedance."""

    @classmethod
    def of(cls, flagged: Sequence[Rows]) -> "Decisions":
        couplers = [(r["et"] == "b") & ~(r["z_ohm"] > 0) if r.table == "switch" else r.positions < 0 for r in flagged]
        return cls(
            np.concatenate([np.full(len(rows), rows.table) for rows in flagged]),
            np.concatenate([rows.positions for rows in flagged]),
            np.concatenate([rows[DECISIONS[rows.table][1]] for rows in flagged]),
            np.concatenate(couplers),
        )

    def __len__(self) -> int:
        return len(self.table)

    def take(self, chosen: Flags) -> "Decisions":
        return Decisions(*(each[chosen] for each in vars(self).values()))

    def columns(self, net: pandapowerNet, topology: Topology) -> dict[tuple[str, str], Flags]:
        """Return by table and column the states of all rows."""
        found, tables = {}, Tables(net)
        for table in np.unique(self.table).tolist():
            own, column = self.table == table, DECISIONS[table][1]
            found[table, column] = tables[table][column].copy()
            found[table, column][self.position[own]] = topology[own]
        return found

    def net_at(self, net: pandapowerNet, topology: Topology, is_free: Flags | None = None) -> pandapowerNet:
        """Return a copy in this topology. Decisions that are free are closed, and each of those is a branch."""
        changed, is_free = snapshot(net), np.zeros(len(self), dtype=bool) if is_free is None else is_free
        for (table, column), states in self.columns(net, topology | is_free).items():
            changed[table][column] = states
        if (couplers := is_free & self.is_coupler).any():
            z_ohm = Tables(net)["switch"]["z_ohm"].copy()
            z_ohm[self.position[couplers]] = _COUPLER_OHM
            changed.switch["z_ohm"] = z_ohm
        return changed

    def moves(self, net: pandapowerNet, topology: Topology) -> pd.DataFrame:
        """List what differs from the net, with what is to be opened first."""
        at = np.flatnonzero(topology != self.given)
        at = at[np.argsort(topology[at], kind="stable")]
        elements = [
            net[table].index[position] for table, position in zip(self.table[at], self.position[at], strict=True)
        ]
        actions = np.where(topology[at], "close", "open")
        return pd.DataFrame(
            {"table": self.table[at].astype(object), "element": elements, "action": actions.astype(object)}
        )


@dataclass(frozen=True)
class Graph:
    """The nodes and branches of the grid in which all decisions are closed. Its edges are those branches."""

    decisions: Decisions
    """Only those that can make a difference."""
    edge: Ints
    """The branch of each decision."""
    end: Ints
    """For each decision 0 for the from end, 1 for the to end, or `WHOLE`."""
    branches: Branches
    node_of_bus: Ints
    """-1 for a bus that no topology supplies."""
    size: int
    sources: Ints
    """The nodes with a slack."""
    grid: Grid = field(repr=False)
    keeps_charging: bool
    """Whether a branch that is open at one end stays energised from the other."""

    @classmethod
    def of(cls, net: pandapowerNet, options: Options) -> "Graph":
        decisions = Decisions.of(switchable_rows(net))
        everything = np.ones(len(decisions), dtype=bool)
        grid = read_grid(decisions.net_at(net, everything, everything), replace(options, log=WarningLog(silent=True)))
        edge, end = _places(grid, decisions)
        feeders = [*ac_feeders(grid.tables)[:3], *grid.nodes["bus"].references]
        sources = np.unique(np.concatenate([grid.node(rows) for rows in feeders]))
        matters, nodes = edge >= 0, grid.nodes["bus"]
        return cls(
            decisions=decisions.take(matters),
            edge=edge[matters],
            end=end[matters],
            branches=grid.branches,
            node_of_bus=nodes.of_bus,
            size=len(nodes),
            sources=sources[sources >= 0],
            grid=grid,
            keeps_charging=not options.neglect_open_switch_branches,
        )

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs no grid, which holds the whole net."""
        return vars(self) | {"grid": None}

    @cached_property
    def is_switched(self) -> Flags:
        """Tell which edges have a decision."""
        return self._any(np.ones(len(self.edge), dtype=bool))

    @cached_property
    def is_coupler(self) -> Flags:
        """Tell which edges are bus switches whose impedance is only nominal."""
        return self._any(self.decisions.is_coupler)

    @cached_property
    def is_line(self) -> Flags:
        """Tell which edges run between stations. The others are transformers and switches."""
        return np.isin(self.branches.table, ("line", "impedance"))

    @cached_property
    def is_bus(self) -> Flags:
        """Tell which nodes have a bus. The others are star points and open ends."""
        return np.isin(np.arange(self.size), self.node_of_bus)

    def _any(self, of_decisions: Flags) -> Flags:
        return np.bincount(self.edge[of_decisions], minlength=len(self.branches)) > 0

    def closed_edges(self, topology: Topology) -> Flags:
        return ~self._any(~topology)

    def states(self, topology: Topology) -> Flags:
        """Tell for each edge whether it joins its ends, hangs at its from end, and hangs at its to end."""
        from_closed, to_closed = (~self._any(~topology & (self.end != 1 - end)) for end in (0, 1))
        hangs = (from_closed != to_closed) & self.keeps_charging
        return np.array([from_closed & to_closed, hangs & from_closed, hangs & to_closed])

    def topology_of(self, closed_edges: Flags) -> Topology:
        """Return the topology that has these edges closed, by the fewest moves."""
        topology = self.decisions.given | closed_edges[self.edge]
        candidates = np.flatnonzero((self.closed_edges(topology) & ~closed_edges)[self.edge])
        topology[candidates[np.unique(self.edge[candidates], return_index=True)[1]]] = False
        return topology

    def islands(self, edges: Flags) -> Ints:
        """Return the connected component of each node, if only these edges are closed."""
        return components(self.size, self.branches.from_node[edges], self.branches.to_node[edges])

    def supplied(self, closed_edges: Flags) -> Flags:
        """Tell which nodes are connected to a slack."""
        island = self.islands(closed_edges)
        return np.isin(island, island[self.sources])

    def is_radial(self, closed_edges: Flags) -> bool:
        """Tell whether each supplied part is a tree with one source. Loops without a line do not count."""
        island, starts = self.islands(closed_edges), self.branches.from_node
        if len(np.unique(island[self.sources])) < len(self.sources):
            return False
        is_supplied = np.isin(island, island[self.sources])
        stations = len(np.unique(self.islands(closed_edges & ~self.is_line)[is_supplied]))
        return np.count_nonzero(closed_edges & self.is_line & is_supplied[starts]) == stations - len(self.sources)


def _places(grid: Grid, decisions: Decisions) -> tuple[Ints, Ints]:
    """Return each decision's branch, or -1 if that is dead or out of service, and its end."""
    edge, end, tables = np.full(len(decisions), -1), np.full(len(decisions), WHOLE), grid.tables
    for table in np.unique(decisions.table).tolist():
        own = decisions.table == table
        edge[own] = grid.branches.of(tables[table].where(decisions.position[own]))
    at = np.flatnonzero(decisions.table == "switch")
    switches = tables["switch"].where(decisions.position[at])
    for kind in ("l", "t", "t3"):
        own, table = switches["et"] == kind, SWITCH_TARGETS[kind]
        rows, bus = tables[table].where(tables.locate(table, switches["element"][own])), switches["bus"][own]
        is_far = bus != rows["from_bus" if kind == "l" else "hv_bus"]
        winding = is_far * np.where(bus == rows["mv_bus"], 1, 2) if kind == "t3" else 0
        edge[at[own]], end[at[own]] = grid.branches.of(rows, winding), is_far
    return edge, end
