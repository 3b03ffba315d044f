"""Brute force over the topologies of a net, with pandapower's own graph tools, and a net to try it on."""

import copy
from itertools import combinations

import nets
import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology as top
from pandapower.auxiliary import OPFNotConverged

import pp_multiobj as mo

DECISIONS = {
    "switch": ("optimize", "closed"),
    "line": ("switchable", "in_service"),
    "trafo": ("switchable", "in_service"),
}


def mesh(seed):
    """Ten lines of random strength. Buses 1 and 5 are two busbars with a coupler."""
    random, net = np.random.default_rng(seed), nets.empty(6, 110.0, band=(0.95, 1.05))
    nets.grid(net, 0, 10.0, vm_pu=1.03)
    for bus, price in ((3, 40.0), (4, 70.0)):
        nets.unit(net, "sgen", bus, 200.0, price, q=60.0)
    for bus in (1, 2, 3, 4, 5):
        pp.create_load(net, bus, random.uniform(10, 40), random.uniform(0, 10))
    for ends in ((0, 1), (0, 5), (0, 2), (1, 2), (5, 3), (2, 3), (3, 4), (5, 4), (1, 4), (2, 4)):
        x = random.uniform(4, 20)
        nets.line(net, *ends, r=x / 5, x=x, c=300.0, max_i_ka=random.uniform(0.1, 0.6))
    pp.create_switch(net, 1, 5, "b", optimize=True)
    net.line["switchable"] = True
    return net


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
