"""An area's part of the state after a contingency."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.arrays import Flags, Floats, pick
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import build_elements
from pp_multiobj.model.link import Link, slack_takes_difference
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.blocks import Block, Limit
from pp_multiobj.optim.problem import Problem
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.joint.outages import OutagePart
from pp_multiobj.security.state import ContingencyState, FlowResult, Intact, Moves

SOURCE_TABLES = {"bus": "ext_grid", "bus_dc": "source_dc"}
Entry = tuple[Block, int]


class Terminal(NamedTuple):
    """A node at which tie lines end: one of the area's own, or its copy of a neighbour's."""

    table: str
    node: int
    is_own: bool
    ties: list[list[Any]]
    neighbours: list[Any]
    source: int
    """The index of a border source there. It is idle in the solve, and stands for the exchange in the results."""


class AreaBorder(NamedTuple):
    """Where an area's intact grid meets its neighbours."""

    variables: Sequence[tuple[Terminal, str]]
    """The shared ones, "va" or "vm". Each has a shared power balance."""
    sources: Mapping[str, Any]
    """By table, the indices of the border sources."""


def block_of(point: Point, table: str, name: str) -> Block:
    """Return the voltages "va" or "vm", or the power balances "p" or "q", of the AC or the DC nodes."""
    network = point.networks[table]
    block = {"va": point.va, "vm": network.vm, "p": network.p_balance, "q": network.q_balance}[name]
    assert block is not None
    return block


def balance_of(terminal: Terminal, variable: str) -> str:
    """Return the name of the power balance that goes with a shared variable."""
    return "q" if (terminal.table, variable) == ("bus", "vm") else "p"


def harden(problem: Problem, balances: Sequence[Entry]) -> None:
    """An area has only a part of such a row, so it is no limit that the area could find violated or make soft."""
    for block, node in balances:
        block.lower[node] = block.upper[node] = 0.0
    problem.keep_limits(lambda limit: ~np.isin(limit.rows, [at for block, at in balances if block is limit.block]))


@dataclass(frozen=True, eq=False)
class _NumberedOutage(Contingency):
    """What an area has of a contingency."""

    name: str = field(kw_only=True)

    @property
    def label(self) -> str:
        return self.name


class _FloatingPoint(Point):
    """A point whose islands may have their reference in another area. Its start is its parent's state."""

    def start_voltages(self, limits: list[Limit]) -> None:
        pass


class JointState(ContingencyState):
    """Its border sources are out of service, and its slacks are those of the whole grid.

    Attributes:
        variables, balances: What it shares, in the order of the intact grid's.
        flow: The area's part of the latest joint power flow.
    """

    flow: FlowResult

    def __init__(self, intact: Intact, border: AreaBorder, part: OutagePart, label: str) -> None:
        self._border, self._part = border, part
        self.variables: list[Entry] = []
        self.balances: list[Entry] = []
        grid, terminals = intact.point.grid, [terminal for terminal, _ in border.variables]
        self._sources = self._sources_at(grid, terminals)
        dead = self._sources_at(grid, [each for each in terminals if each.ties[0] in part.dead_ties])
        failures = [*part.failures, *((rows.table, index) for rows in dead for index in rows.index.tolist())]
        super().__init__(intact, _NumberedOutage(tuple((table, index) for table, index in failures), name=label))

    def _sources_at(self, grid: Grid, terminals: list[Terminal]) -> list[Rows]:
        found = []
        for table, source in SOURCE_TABLES.items():
            rows, nodes = grid.live(source), [each.node for each in terminals if each.table == table]
            is_there = np.isin(grid.node(rows, table), nodes)
            found.append(rows.where(is_there & np.isin(rows.index, self._border.sources[source])))
        return found

    def _build_point(self, grid: Grid) -> Point:
        """So far the border sources have told which nodes are supplied."""
        changes = {}
        for rows in self._sources:
            changes[rows.table, "in_service"] = in_service = grid.tables[rows.table]["in_service"].copy()
            in_service[rows.positions] = False
        tables, nodes = grid.tables.changed(changes), {}
        for table, slacks in (("bus", self._part.ac_slacks), ("bus_dc", self._part.dc_slacks)):
            # A border source that is left feeds nothing but its own bus.
            lone = tables.in_service(source := SOURCE_TABLES[table])
            lone = lone.where(np.isin(lone.index, self._border.sources[source]) & (grid.node(lone, table) >= 0))
            nodes[table] = replace(grid.nodes[table], references=[*_rows(tables, slacks), lone])
        point = _FloatingPoint(self.problem, replace(grid, tables=tables, nodes=nodes), keeps_limits=False)
        build_elements(point)
        self._release_dc_voltages(point)
        for table in point.networks:
            buses = point.grid.live(table)
            for column in ("min_vm_pu", "max_vm_pu"):  # which the owner of the bus keeps
                point.remove_limits(buses.where(buses["border"]), column)
        return point

    def _release_dc_voltages(self, point: Point) -> None:
        """An area that has none of a DC grid's voltage limits would hold its slack at the set point."""
        vm, free = (
            point.networks["bus_dc"].vm,
            [each for each in self._part.dc_slacks if each not in self._part.anchors],
        )
        for rows in _rows(point.grid.tables, free):
            nodes = point.grid.node(rows.where(rows["optimize" if rows.table == "vsc" else "controllable"]), "bus_dc")
            vm.lower[nodes], vm.upper[nodes] = point.form.voltage_range

    def _balance(self, link: Link, generators: list[Rows]) -> None:
        slack_takes_difference(link, generators, keep_angles=_keep_own_angles)

    def _is_alone(self, converters: Rows) -> Flags:
        return np.isin(converters.index, [index for _, index in self._part.lone_converters])

    def _complete(self) -> None:
        for terminal, name in self._border.variables:
            nodes = np.flatnonzero(self.link.parent_nodes[terminal.table] == terminal.node)
            if not len(nodes):
                # All states have one interface, so a terminal that is cut off shares a zero.
                zero = self.problem.variable("dead terminal", 0.0)
                self.variables.append((zero, 0))
                self.balances.append((self.problem.equate("dead terminal", zero.expr), 0))
                continue
            node, variable = int(nodes[0]), block_of(self.point, terminal.table, name)
            if not terminal.is_own and variable.lower[node] == variable.upper[node]:
                # A converter holds a neighbour's bus. The bounds of a copy are those of its original.
                self.problem.equate("held terminal", pick(variable.expr, nodes), variable.lower[node])
                variable.lower[node], variable.upper[node] = -np.inf, np.inf
            self.variables.append((variable, node))
            self.balances.append((block_of(self.point, terminal.table, balance_of(terminal, name)), node))
        harden(self.problem, self.balances)

    def solve(self, values: Values, moves: Moves | None = None, start: Floats | None = None) -> FlowResult:
        """No area can find a power flow alone."""
        return self.flow


def _keep_own_angles(link: Link, nodes: Any) -> None:
    """Add θ = θ_parent. The island's reference keeps its angle too, in whichever area it is."""
    if len(nodes):
        moved = link.child.va_at(nodes) - link.parent.va_at(link.parent_nodes["bus"][nodes])
        link.constrain("ext_grid.va", moved, np.zeros(len(nodes)))


def _rows(tables: Tables, elements: Sequence[Any]) -> list[Rows]:
    return [tables[table].where(tables.locate(table, np.array([index]))) for table, index in elements]
