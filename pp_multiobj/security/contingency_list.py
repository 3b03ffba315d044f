"""The `contingencies` argument, as a list of the contingencies of one grid."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.arrays import Flags, Ints, components
from pp_multiobj.data.tables import Rows
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.bridges import Bridges
from pp_multiobj.grid.columns import INFEED_SIGNS, TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.islands import ac_feeders
from pp_multiobj.grid.renewables import is_power_plant
from pp_multiobj.security.contingency import NO_NODES, Contingency, Outages
from pp_multiobj.security.unit_branches import branches_of_units

_PASSIVE = ("line", "trafo", "trafo3w", "impedance")
_GROUPS = {"n-1": (*_PASSIVE, "tcsc", "dcline", "vsc", "line_dc"), "units": ("gen", "sgen")}
_LABEL = re.compile(r"\w+ -?\d+( \+ \w+ -?\d+)*")
_FORMS = (
    """"n-1", "units", a dict such as {"line": {"index": [3, 7]}}, """
    """or a list such as [("line", 3), [("gen", 1), ("line", 4)]]"""
)
LOAD_AND_GENERATION = tuple(table for table in INFEED_SIGNS if table not in ("shunt", "svc", "ssc", "vsc"))


class _Entry(NamedTuple):
    """One contingency, as the argument has it."""

    outages: Outages
    is_named: bool
    whole_rows: bool
    """Whether each pair stands for all circuits of its row, as in pandapower's `run_contingency`."""


class _Candidate(NamedTuple):
    """What matters of a row that may fail."""

    label: Any
    """Its index, in the type that the net has."""
    is_live: bool
    circuits: float
    branches: list[int]
    """Empty unless it is a passive branch, or a unit that is no more than an injection."""


def as_outages(entry: Any) -> Outages:
    """Return one entry of a list: a pair of table and index, several such pairs, or the label of either."""
    if isinstance(entry, str) and _LABEL.fullmatch(entry):
        return tuple((table, int(index)) for table, index in map(str.split, entry.split(" + ")))

    def is_pair(each: Any) -> bool:
        is_two = isinstance(each, tuple | list) and len(each) == 2
        return is_two and isinstance(each[0], str) and isinstance(each[1], Hashable) and not isinstance(each[1], bool)

    pairs = [entry] if is_pair(entry) else entry
    if not (isinstance(pairs, tuple | list) and pairs and all(map(is_pair, pairs))):
        raise ValueError(f"contingencies must be {_FORMS}; {entry!r} is none of them")
    return tuple((table, index) for table, index in pairs)


def read_contingencies(grid: Grid, given: Any) -> list[Contingency]:
    """Return each contingency once.

    Raises:
        InvalidNet: An outage names a table or a row that the net does not have, or leaves no slack.
    """
    topology, entries = _Topology(grid), list(_entries(grid, given))
    if faults := [fault for entry in entries for each in entry.outages if (fault := topology.fault(*each))]:
        raise InvalidNet(dict.fromkeys(faults))
    found: dict[frozenset[Any], Contingency] = {}
    for entry in entries:
        lost = topology.circuits(entry)
        if (key := frozenset(lost.items())) not in found or entry.is_named:
            found[key] = topology.contingency(lost, entry.is_named)
    return list(found.values())


def _entries(grid: Grid, given: Any) -> Iterator[_Entry]:
    if isinstance(given, Mapping):
        for table, cases in given.items():
            indices = cases.get("index") if isinstance(cases, Mapping) else None
            if not isinstance(indices, Iterable) or isinstance(indices, str):
                raise ValueError(f"contingencies must be {_FORMS}; the entry {table!r} has no list under 'index'")
            yield from (_Entry(as_outages((table, index)), is_named=True, whole_rows=True) for index in indices)
        return
    is_single = isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str) and np.isscalar(given[1])
    is_single = is_single and not (given[0].lower() in _GROUPS or _LABEL.fullmatch(given[0]))
    for entry in [given] if isinstance(given, str) or is_single or not isinstance(given, Iterable) else given:
        if isinstance(entry, str) and entry.lower() in _GROUPS:
            for table in _GROUPS[entry.lower()]:
                for index in _members(grid, table).index.tolist():
                    yield _Entry(((table, index),), is_named=False, whole_rows=False)
        else:
            yield _Entry(as_outages(entry), is_named=True, whole_rows=not isinstance(entry, str))


def _members(grid: Grid, table: str) -> Rows:
    if table != "sgen":
        return grid.tables.in_service(table)
    sgens = grid.live(table)
    return sgens.where(is_power_plant(grid, sgens))


class _Topology:
    """What the outage of some elements does to a grid's islands."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._nodes, branches = grid, grid.nodes["bus"], grid.branches
        self._ends = branches.from_node, branches.to_node
        self._roots = np.concatenate([grid.node(rows) for rows in self._nodes.references])
        self._bridges = Bridges(len(self._nodes), self._roots, *self._ends)
        self._acts_beyond = self._nodes_that_act_beyond()
        self._rows: dict[str, dict[Any, _Candidate]] = {}

    def _nodes_that_act_beyond(self) -> Flags:
        """Tell which nodes could supply a part that splits off, or tie it to the rest by more than AC branches."""
        grid, tables = self._grid, self._grid.tables
        nodes = [grid.node(rows) for rows in (*ac_feeders(tables), tables.in_service("vsc"))]
        nodes += [grid.node(tables.in_service("dcline"), end) for end in ("from_bus", "to_bus")]
        if not all((tables.numbers(rows, "slack_weight") > 0).all() for rows in self._nodes.references):
            # They may be all that there is of a distributed slack.
            gens = grid.live("gen")
            nodes.append(grid.node(gens)[tables.numbers(gens, "slack_weight") > 0])
        return np.isin(np.arange(len(self._nodes)), np.concatenate(nodes))

    def _of(self, table: str) -> dict[Any, _Candidate]:
        if table not in self._rows:
            grid, rows = self._grid, self._grid.tables[table]
            # A dcline with one live end still holds the voltage there.
            live = (grid.tables.in_service if table == "dcline" else grid.live)(table).positions
            circuits = rows["parallel"] if "parallel" in rows.columns else np.ones(len(rows))
            branches = np.full((len(rows), 3), -1)
            for winding in range(3) if table in _PASSIVE else ():
                branches[:, winding] = grid.branches.of(rows, winding)
            if table not in _PASSIVE:
                branches[:, 0] = np.where(rows.columns.get("slack", False), -1, branches_of_units(grid, rows))
            facts = rows.index.tolist(), np.isin(rows.positions, live).tolist(), circuits.tolist(), branches.tolist()
            self._rows[table] = {
                label: _Candidate(label, is_live, count, [each for each in own if each >= 0])
                for label, is_live, count, own in zip(*facts, strict=True)
            }
        return self._rows[table]

    def fault(self, table: str, index: Any) -> Fault | None:
        if "in_service" not in TABLES.get(table, ()):
            problem = "cannot be a contingency, which is the outage of buses, branches, units or devices"
            return Fault(table, index, "", problem)
        return (
            None if index in self._of(table) else Fault(table, index, "", f"is a contingency, but not in net.{table}")
        )

    def circuits(self, entry: _Entry) -> Counter[tuple[str, Any]]:
        """Return how many circuits each row loses."""
        lost: Counter[tuple[str, Any]] = Counter()
        for table, index in entry.outages:
            row = self._of(table)[index]
            most = math.ceil(row.circuits)
            lost[table, row.label] = most if entry.whole_rows else min(lost[table, row.label] + 1, most)
        return lost

    def contingency(self, lost: Counter[tuple[str, Any]], is_named: bool) -> Contingency:
        outages = tuple(lost.elements())
        live = [(row, count) for (table, index), count in lost.items() if (row := self._of(table)[index]).is_live]
        if not live:
            return Contingency(outages, skipped=True)
        if all(row.branches for row, _ in live) and not self._ends_distributed_slack(outages):
            shares = {branch: min(count / row.circuits, 1.0) for row, count in live for branch in row.branches}
            count = len(self._grid.branches)
            dead = self._parted([branch for branch, share in shares.items() if share == 1 and branch < count])
            ends = tuple((share, share if branch < count else 0.0) for branch, share in shares.items())
            case = Contingency(outages, tuple(shares), ends, is_named=is_named)
            if not len(dead):
                return case
            if not self._acts_beyond[dead].any() and max(shares) < count:
                return self._with_dead_part(case, shares, dead)
        return self._by_trial(Contingency(outages, is_named=is_named))

    def _ends_distributed_slack(self, outages: Outages) -> bool:
        """Tell whether it takes the last units with a `slack_weight` from an island."""
        if not (lost := [index for table, index in outages if table == "gen"]):
            return False
        gens, ext_grids = self._weighted
        is_lost, islands = np.isin(gens.index, lost), self._nodes.island[self._grid.node(gens)]
        left = np.append(islands[~is_lost], self._nodes.island[self._grid.node(ext_grids)])
        return not np.isin(islands[is_lost], left).all()

    @cached_property
    def _weighted(self) -> list[Rows]:
        units = map(self._grid.live, ("gen", "ext_grid"))
        return [rows.where(self._grid.tables.numbers(rows, "slack_weight") > 0) for rows in units]

    def _parted(self, opened: list[int]) -> Ints:
        """Return the nodes that the loss of some branches parts from their island's reference."""
        if len(opened) < 2:
            return self._bridges.beyond(opened[0]) if opened else NO_NODES
        part = components(len(self._nodes), *(np.delete(each, opened) for each in self._ends))
        return np.flatnonzero(~np.isin(part, part[self._roots]))

    def _with_dead_part(self, case: Contingency, shares: dict[int, float], dead: Ints) -> Contingency:
        is_dead = np.zeros(len(self._nodes) + 1, dtype=bool)  # the last is for the buses that have no node
        is_dead[dead] = True
        at_from, at_to = ([0.0 if is_dead[end[each]] else shares[each] for each in shares] for end in self._ends)
        buses = np.flatnonzero(is_dead[self._nodes.of_bus])
        return replace(
            case,
            branches=tuple(shares),
            shares=tuple(zip(at_from, at_to, strict=True)),
            dead_nodes=dead,
            cut_off={"bus": buses} if len(buses) else {},
        )

    def _by_trial(self, case: Contingency) -> Contingency:
        """Find what is cut off from the grid after the outage."""
        grid = self._grid
        supplied = {table: grid.live(table).positions for table in grid.nodes}
        try:
            after = case.apply_to(grid)
        except InvalidNet:
            if case.is_named:
                raise
            return replace(case, cut_off=supplied, is_blackout=True)
        cut_off = {table: np.setdiff1d(buses, after.live(table).positions) for table, buses in supplied.items()}
        # A faulted busbar or a DC bus is no loss in itself, but only by the units at it.
        loses_a_bus = after.tables["bus"]["in_service"][cut_off["bus"]].any()
        units = (after.tables.in_service(table) for table in LOAD_AND_GENERATION)
        loses_a_unit = any(np.isin(rows[at := bus_column(rows)], cut_off[at]).any() for rows in units)
        return replace(case, cut_off=cut_off) if loses_a_bus or loses_a_unit else case


def bus_column(rows: Rows) -> str:
    """Return the column with the bus of a unit, which is also the name of that bus's table."""
    return "bus" if "bus" in rows.columns else "bus_dc"
