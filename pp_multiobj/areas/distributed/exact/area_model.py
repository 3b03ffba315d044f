"""An operator's part of the whole OPF.

A tie line is modelled by its owner alone, up to a copy of the bus at its far end. That copy's voltage is the real
bus's, and its power balance is added to the real bus's. So the parts together are exactly the central problem.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.areas.controllers import refuse_beyond_an_area
from pp_multiobj.areas.defaults import NEIGHBOUR_SOURCE
from pp_multiobj.areas.distributed.exact.messages import Interface
from pp_multiobj.areas.distributed.operator import is_border, own_area
from pp_multiobj.areas.distributed.split import FIXED, add_lone_slack, potentials
from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.new_rows import append_rows
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table, find_ties
from pp_multiobj.keywords import read_settings, refuse_switching_keywords
from pp_multiobj.optim.blocks import Block
from pp_multiobj.optim.solution import Solution
from pp_multiobj.security.joint.outages import AreaOutages
from pp_multiobj.security.joint.security import JointSecurity, KeptSettings
from pp_multiobj.security.joint.state import Entry, Terminal, balance_of, block_of
from pp_multiobj.study.study import Study

_SOURCES = {"bus": ("ext_grid", {"p": "p_mw", "q": "q_mvar"}), "bus_dc": ("source_dc", {"p": "p_dc"})}


class AreaPart:
    """The study of one area, and the unknowns that it shares."""

    def __init__(self, net: pandapowerNet, dc: bool, keywords: Mapping[str, Any], outages: AreaOutages | None) -> None:
        self.area, self.outages = own_area(net), outages
        self.security: JointSecurity | None = None
        refuse_switching_keywords(keywords, "An operator")
        refuse_open_choices(net, "an operator", sizes=False)
        settings = read_settings(dc, keywords)
        fixed = FIXED[settings.form]
        if any(len(net[table]) and fixed not in net[table] for table in BUS_TABLES):
            raise ValueError(
                f"This net lacks the column {fixed}. Make it with split_areas, from a net that has this OPF."
            )
        if outages:
            net = _ready_for(outages, net, self.area)
            settings = replace(settings, couplings=(*settings.couplings, KeptSettings()))
        own, self._ends, self._sources = _without_foreign_ties(net, self.area)
        refuse_beyond_an_area(net, settings.options(net))
        self.study = Study(own, settings, {})
        self.border_sources = {_SOURCES[table][0]: each for table, each in self._sources.items()}
        self.terminals = self._find_terminals()
        names = {"bus": self.study.point.form.potentials, "bus_dc": ("vm",)}
        self.variables = [(each, name) for each in self.terminals for name in names[each.table]]
        self.equations = [(each, balance_of(each, name)) for each, name in self.variables]
        shared = self.variables + self.equations
        columns = ([getattr(each, field) for each, _ in shared] for field in ("is_own", "ties", "neighbours"))
        self.interface = Interface(self.area, [name for _, name in shared], *columns)

    def _find_terminals(self) -> list[Terminal]:
        grid, found = self.study.grid, dict[tuple[str, int], Terminal]()
        for table, bus, is_own, tie, neighbour, source in self._ends:
            node = int(grid.nodes[table].of_bus[grid.tables.locate(table, np.array([bus]))[0]])
            terminal = found.setdefault((table, node), Terminal(table, node, is_own, [], [], source))
            terminal.ties.append(tie)
            terminal.neighbours.append(neighbour)
        return list(found.values())

    def block(self, terminal: Terminal, name: str) -> Block:
        return block_of(self.study.point, terminal.table, name)

    def entries(self, shared: list[tuple[Terminal, str]]) -> list[Entry]:
        return [(self.block(terminal, name), terminal.node) for terminal, name in shared]

    def places(self, first: Mapping[Block, int]) -> tuple[Ints, Ints]:
        """Return where the shared variables stand in a program's x, and the shared equations in its g.

        Those of the intact grid come first, and then those of each state that the program has.
        """
        variables, equations = self.entries(self.variables), self.entries(self.equations)
        for state in self.security.states.values() if self.security else ():
            if state.point.va in first:
                variables += state.variables
                equations += state.balances
        x, g = (np.array([first[block] + at for block, at in own], dtype=int) for own in (variables, equations))
        return x, g

    def connect(self) -> Floats:
        """Take away what made the net one of its own. Return each shared start angle, and the number of its island.

        The border sources are idle, and only the potentials that the whole net fixes stay fixed.
        """
        point, grid = self.study.point, self.study.grid
        for table, (source, names) in _SOURCES.items():
            sources = grid.live(source)
            for name in names.values():
                for variable, entries, _ in point.entries(
                    sources.where(np.isin(sources.index, self._sources[table])), name
                ):
                    variable.lower[entries] = variable.upper[entries] = variable.start[entries] = 0.0
            if shared := [each.node for each in self.terminals if each.table == table]:
                potential, nodes, buses = potentials(point, table), grid.nodes[table], grid.live(table)
                joined = np.isin(nodes.island, nodes.island[shared])
                potential.lower[joined], potential.upper[joined] = (
                    (-np.inf, np.inf) if table == "bus" else point.form.voltage_range
                )
                fixed = grid.tables.numbers(buses, FIXED[grid.options.form])
                held = ~np.isnan(fixed) & ~buses["border"]
                potential.lower[nodes.of_bus[buses.positions[held]]] = potential.upper[
                    nodes.of_bus[buses.positions[held]]
                ] = fixed[held]
        island, va = grid.nodes["bus"].island, point.va
        floating = np.bincount(island, va.lower == va.upper) == 0
        pinned = np.unique(island, return_index=True)[1][floating]
        va.lower[pinned] = va.upper[pinned] = 0.0
        point.start_voltages(point.problem.limits)
        va.lower[pinned], va.upper[pinned] = -np.inf, np.inf
        at = np.array([each.node if name == "va" else -1 for each, name in self.variables + self.equations], dtype=int)
        numbers = np.where(floating[island[at]], 1 + np.unique(island[at], return_inverse=True)[1], 0)
        return np.where(at >= 0, [va.start[at], numbers], [[0.0], [-1.0]])

    def proposed_start(self, turns: Floats) -> Floats:
        """Return each shared variable's start, with its island turned, times a weight; and that weight.

        A voltage that is fixed outweighs all others.
        """
        blocks: list[tuple[Any, int]] = [(self.block(*each), each[0].node) for each in self.variables]
        starts = np.array([block.start[node] for block, node in blocks]) + turns[: len(blocks)]
        weights = np.array([1e9 if block.lower[node] == block.upper[node] else 1.0 for block, node in blocks])
        return np.pad([starts * weights, weights], ((0, 0), (0, len(self.equations))))

    def start_from(self, shared: Floats) -> None:
        """Fit the start of all voltages to that of the shared ones."""
        blocks = [(self.block(*each), each[0].node) for each in self.variables]
        bounds = {block: (block.lower.copy(), block.upper.copy()) for block, _ in blocks}
        for (block, node), value in zip(blocks, shared, strict=False):
            block.lower[node] = block.upper[node] = value
        self.study.point.start_voltages(self.study.point.problem.limits)
        for block, (lower, upper) in bounds.items():
            block.lower[:], block.upper[:] = lower, upper

    def with_exchange(self, solution: Solution) -> Solution:
        """Return the solution with each border source at the power that the neighbours supply there."""
        values, grid = {block: each.copy() for block, each in solution.values.items()}, self.study.grid
        for terminal, name in self.equations:
            table, names = _SOURCES[terminal.table]
            source, balance = (
                grid.tables[table].where(grid.tables[table].index == terminal.source),
                self.block(terminal, name),
            )
            for variable, entries, _ in self.study.point.entries(source, names[name]):
                values[variable][entries], values[balance][terminal.node] = values[balance][terminal.node], 0.0
        return replace(solution, values=values)


def _ready_for(outages: AreaOutages, net: pandapowerNet, area: Any) -> pandapowerNet:
    """Return a copy with the whole grid's flow limits, and with a slack that is left if all the area is cut off."""
    net = snapshot(net)
    add_lone_slack(net, area)
    for table in dict.fromkeys(table for table, _ in outages.rated):
        net[table].loc[[index for own, index in outages.rated if own == table], "max_loading_percent"] = 100.0
    return net


def _without_foreign_ties(
    net: pandapowerNet, area: Any
) -> tuple[pandapowerNet, list[tuple[Any, ...]], dict[str, pd.Index]]:
    """Return a copy of the net in which the neighbours' tie lines have made way for their border sources.

    With it come the ends of all ties, each with its bus and source, and the indices of all border sources.
    """
    own, ends, sources, at_bus = snapshot(net), [], {}, {}
    for table, (source, _) in _SOURCES.items():
        border = own[table].index[is_border(own, table)]
        sources[table] = own[source].index[own[source][table].isin(border)]
        at_bus[table] = dict(zip(own[source][table][sources[table]], sources[table].tolist(), strict=True))
        own[table].loc[border, own[table].columns.intersection(["min_vm_pu", "max_vm_pu"])] = np.nan
    for tie in find_ties(Tables(net)).to_dict("records"):
        is_foreign, table = tie["owner"] != area, bus_table(tie["to_column"])
        name = [tie["table"], int(tie["element"]), tie["to_column"]]
        if not is_foreign:
            ends.append((table, tie["to_bus"], False, name, tie["to_area"], at_bus[table][tie["to_bus"]]))
            continue
        own[tie["table"]].loc[tie["element"], "closed" if tie["table"] == "switch" else "in_service"] = False
        for end in ENDS[tie["table"]]:
            # The AC one stays, all alone, as pandapower needs an AC slack even in a net that is all DC.
            if (bus := net[tie["table"]].at[tie["element"], end]) in at_bus[bus_table(end)] and tie["table"] != "vsc":
                own[bus_table(end)].loc[bus, "in_service"] = False
        if tie["to_area"] == area:
            cells = {table: tie["to_bus"], "vm_pu": 1.0, "in_service": True, "controllable": True}
            added = append_rows(own, _SOURCES[table][0], 1, cells | (NEIGHBOUR_SOURCE if table == "bus" else {}))
            sources[table] = sources[table].append(added)
            ends.append((table, tie["to_bus"], True, name, tie["from_area"], int(added[0])))
    return own, ends, sources
