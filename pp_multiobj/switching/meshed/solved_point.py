"""The flows, prices and limits of an answer, on the edges of the graph and in per unit."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Complexes, Floats, Ints
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.network.terminals import rated_mva
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.security.emergency import read_emergency
from pp_multiobj.study.coupling import Answer, of_kind
from pp_multiobj.switching.graph import Graph
from pp_multiobj.switching.meshed.linear_grid import NONE, Changes, LinearGrid

_LIMITED = ("line", "trafo", "trafo3w", "impedance")
_FLOWS = (
    *((table, 0, "from", "to") for table in ("line", "impedance", "switch", "tcsc")),
    ("trafo", 0, "hv", "lv"),
    ("trafo3w", 0, "hv", None),
    ("trafo3w", 1, None, "mv"),
    ("trafo3w", 2, None, "lv"),
)
"""The table and winding of each kind of edge, and the sides by which its results name its two ends."""


class Ratings(NamedTuple):
    """The most that each edge may carry, by the tightest of its limits."""

    intact: Floats
    after_outage: Floats

    @classmethod
    def of(cls, grid: Grid, is_secured: bool) -> "Ratings":
        intact = _ratings(grid)
        return cls(intact, _ratings(read_emergency(grid, False).grid) if is_secured else intact)


def _ratings(grid: Grid) -> Floats:
    branches, found = grid.branches, np.full(len(grid.branches), np.inf)
    for table, winding, start, end in (each for each in _FLOWS if each[0] in _LIMITED):
        own = np.flatnonzero((branches.table == table) & (branches.winding == winding))
        rows, side = grid.tables[table].where(branches.position[own]), str(start or end)
        if table == "impedance":
            limits = [rows["sn_mva"]]
        else:
            mva = rated_mva(rows, side, grid.bus_kv(rows, f"{side}_bus"), by_current=True)
            limits = [mva * rows["max_loading_percent"] / 100]
        if table != "trafo3w":
            angle = np.deg2rad(np.fmin(rows["max_angle_degree"], -rows["min_angle_degree"]))
            limits += [rows["max_s_mva"], rows["max_p_mw"], grid.base_mva * angle / np.abs(branches.impedance[own])]
        found[own] = np.min(np.where(np.array(limits) > 0, limits, np.inf), axis=0) / grid.base_mva
    return found


def edges_of(graph: Graph, tables: pd.Series, elements: pd.Series) -> Ints:
    """Return the edge of each element, or `NONE` if it is no branch."""
    found, grid = np.full(len(tables), NONE), graph.grid
    for table in _LIMITED:
        own = (tables == table).to_numpy()
        positions = grid.tables[table].labels.get_indexer(pd.Index(elements[own]))
        found[own] = graph.branches.of(grid.tables[table].where(positions))
    return found


class Outages:
    """The contingencies that an answer is secured against, as far as they take branches out. The last row is none."""

    def __init__(self, graph: Graph, answer: Answer) -> None:
        coupling = of_kind(answer.model.couplings, Contingencies)
        cases: list[Contingency] = [each for each in coupling.cases if each.is_enforced] if coupling else []
        self.labels = pd.Index([each.label for each in cases], dtype=object)
        failures = [(row, at, *each) for row, case in enumerate(cases) for at, each in enumerate(case.outages)]
        frame = pd.DataFrame(failures, columns=["row", "column", "table", "element"]).astype(
            {"row": int, "column": int}
        )
        edges = np.full((len(cases) + 1, max((len(each.outages) for each in cases), default=1)), NONE)
        edges[frame["row"], frame["column"]] = edges_of(graph, frame["table"], frame["element"])
        circuits = np.ones(len(graph.branches))
        for table in ("line", "trafo"):
            own = graph.branches.table == table
            circuits[own] = graph.grid.tables[table]["parallel"][graph.branches.position[own]]
        self.changes = Changes(edges, np.where(edges == NONE, 0.0, -1 / circuits[edges]))
        self.takes_out = np.isin(np.arange(len(circuits)), edges) & (circuits == 1)
        """Which edges fail as a whole."""


class SolvedPoint:
    """One operating point of an answer. Its prices are weighted as in the objective."""

    def __init__(self, graph: Graph, factors: LinearGrid, answer: Answer, label: Hashable) -> None:
        self._graph, self._factors, self._label = graph, factors, label
        self._results: Mapping[str, Any] = answer.results[label]
        self.weight = answer.price_weights[label]

    def _column(self, table: str, column: str) -> Floats:
        """Dead elements, and the Q of a DC OPF, read as zero."""
        frame = self._results.get(f"res_{table}")
        if frame is None or column not in frame:
            return np.zeros(len(self._graph.grid.tables[table]))
        return np.nan_to_num(frame[column].to_numpy(dtype=float))

    def _power(self, table: str, side: str = "") -> Complexes:
        power = self._column(table, f"p{side}_mw") + 1j * self._column(table, f"q{side}_mvar")
        return np.asarray(power / self._graph.grid.base_mva, dtype=complex)

    @cached_property
    def bus_prices(self) -> Complexes:
        prices = self._column("bus", "lam_p") + 1j * self._column("bus", "lam_q")
        return np.asarray(prices * self.weight * self._graph.grid.base_mva, dtype=complex)

    @cached_property
    def drops(self) -> Complexes:
        """The flow of each edge over its susceptance. For an open one, what it would carry if no voltage changed."""
        factors = self._factors
        flows = np.where(factors.closed, self._flows(), self._flows_if_closed())
        return np.asarray(flows / factors.susceptance, dtype=complex)

    def has_losses(self) -> bool:
        return any(self._column(table, "pl_mw").any() for table in _LIMITED)

    def _flows(self) -> Complexes:
        graph, factors, branches = self._graph, self._factors, self._graph.branches
        into = np.zeros((2, len(branches)), dtype=complex)
        for table, winding, start, end in _FLOWS:
            if (own := (branches.table == table) & (branches.winding == winding) & ~graph.is_coupler).any():
                ends = [self._power(table, f"_{start or end}"), self._power(table, f"_{end or start}")]
                signs = [[1 if start else -1], [1 if end else -1]]
                into[:, own] = np.array(ends)[:, branches.position[own]] * signs
        # No table has the flow of a coupler. It carries what the other edges leave of its nodes' balance.
        surplus, is_live = np.zeros(graph.size, dtype=complex), graph.node_of_bus >= 0
        np.subtract.at(surplus, graph.node_of_bus[is_live], self._power("bus")[is_live])
        np.subtract.at(surplus, np.array([branches.from_node, branches.to_node]), into)
        return np.where(graph.is_coupler, factors.susceptance * factors.drops(surplus), (into[0] - into[1]) / 2)

    def _flows_if_closed(self) -> Complexes:
        branches, circuit = self._graph.branches, self._graph.branches.circuit
        va, vm = np.deg2rad(self._column("bus", "va_degree")), self._column("bus", "vm_pu")
        angle = va[branches.from_bus] - va[branches.to_bus] - circuit.shift
        if not self._column("bus", "q_mvar").any():
            return (angle * self._factors.susceptance).astype(complex)
        drop = vm[branches.from_bus] / circuit.ratio_from - vm[branches.to_bus] + 1j * np.angle(np.exp(1j * angle))
        # The impedance of a coupler is only nominal, and what closes its loop is mostly reactance.
        return np.conj(drop / np.where(self._graph.is_coupler, 1j * np.abs(branches.impedance), branches.impedance))

    def own_rows(self, limits: pd.DataFrame) -> pd.DataFrame:
        """Return those of a report's limits that are at this point, with a column `contingency` in any case."""
        if "point" in limits:
            limits = limits[np.array([each == self._label for each in limits["point"]], dtype=bool)]
        return limits if "contingency" in limits else limits.assign(contingency=None)
