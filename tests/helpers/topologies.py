"""Brute force over the topologies of a net, with pandapower's own graph tools."""

import copy
from itertools import combinations

import networkx as nx
import pandapower.topology as top
from pandapower.auxiliary import OPFNotConverged

import pp_multiobj as mo

DECISIONS = {
    "switch": ("optimize", "closed"),
    "line": ("switchable", "in_service"),
    "trafo": ("switchable", "in_service"),
}


def decisions_of(net):
    flagged = ((table, net[table][flag]) for table, (flag, _) in DECISIONS.items() if flag in net[table])
    return [(table, index) for table, flags in flagged for index in flags.index[flags.eq(True)]]


def after_moves(net, moves):
    """Return a copy without any flag, in which each `(table, index)` has changed its state."""
    net = copy.deepcopy(net)
    for table, (flag, _) in DECISIONS.items():
        net[table] = net[table].drop(columns=flag, errors="ignore")
    for table, index in moves:
        net[table].at[index, DECISIONS[table][1]] = not net[table].at[index, DECISIONS[table][1]]
    return net


def moves_of(report):
    return list(zip(report.switching.table, report.switching.element, strict=True))


def is_radial(net):
    graph = top.create_nxgraph(net)
    parts = [part for part in nx.connected_components(graph) if net.ext_grid.bus.isin(part).any()]
    return all(nx.is_tree(graph.subgraph(part)) and net.ext_grid.bus.isin(part).sum() == 1 for part in parts)


def every_topology(net, most_moves=None, radial=False, may_cut_off=False):
    """Yield the moves and the net of each topology."""
    decisions, dead = decisions_of(net), top.unsupplied_buses(net)
    for count in range((len(decisions) if most_moves is None else most_moves) + 1):
        for moves in combinations(decisions, count):
            moved = after_moves(net, moves)
            if (may_cut_off or top.unsupplied_buses(moved) <= dead) and (not radial or is_radial(moved)):
                yield moves, moved


def optima(topologies, run=mo.runopp, **keywords):
    """Yield the moves and the report of each topology that has an optimum."""
    for moves, net in topologies:
        try:
            yield moves, run(net, **keywords)
        except OPFNotConverged:
            continue
