"""Bounds on the flow through each closed branch and the angle across each open one, in every allowed topology."""

from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import networkx as nx
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, components, dense, stack
from pp_multiobj.model.forms.dc import dc_susceptance
from pp_multiobj.model.network.switched_branches import Disjunctions, IntegerBranches, SwitchedBranches
from pp_multiobj.optim.functions import first_entries, to_scipy
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import join
from pp_multiobj.switching.criteria import Criteria
from pp_multiobj.switching.graph import Graph

_NO_BOUND = 1e6
_MOST_PATHS, _MOST_PATHS_OF_EDGE, _DEEPEST = 20_000, 100, 3
"""How many shortest paths are sought in all and for one edge, and for how many further moves."""


class _ClosedBounds(NamedTuple):
    """The most that each branch of a point carries while it is closed, and the largest angle across it."""

    flow: Floats
    angle: Floats


def set_big_m(criteria: Criteria, switched: IntegerBranches, problem: Problem) -> bool:
    """Give the disjunctions of a problem valid bounds, and tell whether there are any."""
    graph, ranges = criteria.graph, _Ranges(problem)
    every = SwitchedBranches(graph.branches.table, graph.branches.position, graph.branches.winding, graph.is_coupler)
    parts = [each for each in switched.disjunctions if each.most_flow in problem.parameters]
    closed_angle, spread, edges = np.zeros(len(graph.branches)), 0.0, []
    for each in parts:
        point = each.point
        edge = every.numbers(point.grid, np.arange(len(point.grid.branches)))
        has_device = graph.is_switched[edge[join([own for own, _ in point.connected[:-1]])]].any()
        if has_device or not np.array_equal(np.bincount(edge + 1), [0, *[len(point.grid.labels)] * len(closed_angle)]):
            return False
        closed = _closed_bounds(each, switched, ranges, graph.is_coupler[edge])
        each.most_flow.value = closed.flow[each.branches]
        np.maximum.at(closed_angle, edge, closed.angle)
        edges.append(edge[each.branches])
        if len(graph.sources) > 1:
            spread = max(spread, np.ptp(point.va.lower[point.va.lower == point.va.upper]))
    open_angle = _open_angles(criteria, closed_angle.clip(max=_NO_BOUND), spread)
    for each, own in zip(parts, edges, strict=True):
        each.most_angle.value = open_angle[own]
    return all((bound.value < _NO_BOUND).all() for each in parts for bound in (each.most_flow, each.most_angle))


class _Ranges:
    """What linear expressions can be, within the bounds of a problem's variables."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.bounds, self.first = problem, problem.bounds(), first_entries(problem.variables)
        self._lower, self._upper = (
            np.concatenate([self.bounds[each][side] for each in problem.variables]) for side in (0, 1)
        )

    def coefficients(self, expr: Expr) -> tuple[sp.csr_matrix, Floats]:
        """Return A and c of expr = A x + c."""
        x, p = (stack([each.expr for each in own]) for own in (self._problem.variables, self._problem.parameters))
        function = ca.Function("linear", [x, p], [ca.jacobian(dense(expr), x), dense(expr)])
        slopes, offset = function(0, np.concatenate([each.value for each in self._problem.parameters]))
        return to_scipy(slopes).tocsr(), offset.full().ravel()

    def highest(self, slopes: sp.csr_matrix, offset: Floats) -> Floats:
        entries = slopes.tocoo()
        entries.eliminate_zeros()
        reach = entries.data * np.where(entries.data > 0, self._upper[entries.col], self._lower[entries.col])
        return offset + np.bincount(entries.row, reach, len(offset))


def _closed_bounds(own: Disjunctions, switched: IntegerBranches, ranges: _Ranges, is_coupler: Flags) -> _ClosedBounds:
    """Each flow is b (θ_from - θ_to) + r, where r stands for its phase shift and its devices."""
    point, branches = own.point, own.point.grid.branches
    slopes, offset = ranges.coefficients(point.flows.p_from)
    first = ranges.first[point.va]
    b = np.asarray(slopes[np.arange(len(branches)), first + branches.from_node]).ravel()
    others = slopes @ sp.diags(1.0 - np.isin(np.arange(slopes.shape[1]), first + np.arange(point.va.size)))
    rest = np.maximum(ranges.highest(others, offset), ranges.highest(-others, -offset))
    b[own.branches] = dc_susceptance(branches.circuit)[own.branches]
    rest[own.branches] = np.abs(b * branches.circuit.shift)[own.branches]

    limits = {"flow": np.full(len(b), np.inf), "angle": np.full(len(b), np.inf)}
    for kind, at, block in switched.limits[point]:
        if block in ranges.bounds:
            np.minimum.at(limits[kind], at, np.abs(ranges.bounds[block]).max(axis=0))
    flow = limits["flow"]
    if (b >= 0).all():  # so b (θ_from - θ_to) runs downhill, and never in a circle
        flow = np.minimum(flow, _most_transfer(own, ranges, rest) + rest)
    with np.errstate(divide="ignore", invalid="ignore"):
        flow = np.fmin(flow, np.abs(b) * limits["angle"] + rest)
        angle = np.fmin(limits["angle"], (flow + rest) / np.abs(b))
    return _ClosedBounds(flow, np.where(is_coupler, 0.0, angle))


def _most_transfer(own: Disjunctions, ranges: _Ranges, rest: Floats) -> Floats:
    """Return for each branch the most power that the nodes of its island can send each other, phase shifts included."""
    grid, draws = own.point.grid, own.point.networks["bus"].draws
    nodes, size = grid.nodes["bus"].of_bus[join([each.buses for each in draws])], own.point.va.size
    slopes, offset = ranges.coefficients(stack([each.p for each in draws]))
    drawn, fed = (
        (
            np.bincount(nodes, ranges.highest(sign * slopes, sign * offset), size) + sign * grid.node_admittance.real
        ).clip(0)
        for sign in (1, -1)
    )
    island, found = components(size, grid.branches.from_node, grid.branches.to_node), np.zeros(len(rest))
    for each in np.unique(island[grid.branches.from_node]):
        inside, at = island == each, island[grid.branches.from_node] == each
        # The largest node either sends or receives, so the others bound the transfer even if it has no limits.
        others = np.sort(np.maximum(drawn, fed)[inside])[:-1].sum()
        found[at] = min(drawn[inside].sum(), fed[inside].sum(), others) + rest[at].sum()
    return found


def _open_angles(criteria: Criteria, closed_angle: Floats, spread: float) -> Floats:
    """Return a bound on the angle across each open edge: the length of a path of closed edges between its ends.

    Whatever is open, each end has a path to a source, and `spread` is the largest angle between those.
    """
    graph = criteria.graph
    found = np.full(len(closed_angle), np.sort(closed_angle)[::-1][: graph.size - 1].sum() + spread)
    edges = np.flatnonzero(graph.is_switched)
    detours = _Detours(graph, closed_angle, min(_MOST_PATHS // len(edges), _MOST_PATHS_OF_EDGE))
    for edge in edges.tolist():
        raise_if_interrupted()
        found[edge] = min(found[edge], detours.longest(edge, criteria.most_moves))
    return found


class _Detours:
    """The shortest paths between the ends of an edge, over those that are closed in the net as given."""

    def __init__(self, graph: Graph, lengths: Floats, most_paths: int) -> None:
        self._graph, self._most_paths = graph, most_paths
        self._is_closed = graph.closed_edges(graph.decisions.given)
        self._switched = frozenset(np.flatnonzero(graph.is_switched).tolist())
        # Without a second source or an edge to close, nodes that lose their last path lose their supply.
        self._needs_path = needs_supply(graph) & (len(graph.sources) == 1) & self._is_closed.all()
        # Each edge is a node between its ends, so that parallel ones stay apart.
        self._network, closed = nx.Graph(), np.flatnonzero(self._is_closed)
        self._network.add_nodes_from(~node for node in range(graph.size))
        for nodes in (graph.branches.from_node, graph.branches.to_node):
            halves = zip(closed.tolist(), (~nodes[closed]).tolist(), lengths[closed] / 2, strict=True)
            self._network.add_weighted_edges_from(halves)

    def longest(self, edge: int, most_moves: int) -> float:
        """Return the most that the shortest path can be, once this edge is open and the other moves are made."""
        ends = [int(self._graph.branches.from_node[edge]), int(self._graph.branches.to_node[edge])]
        whatever = self._shortest(ends, self._switched)[0]
        moves, paths, longest = most_moves - int(self._is_closed[edge]), 0, 0.0
        if moves > _DEEPEST:
            return whatever
        # A move lengthens the shortest path only if it opens one of its edges.
        cases = {frozenset([edge])}
        for _ in range(moves + 1):
            if (paths := paths + len(cases)) > self._most_paths:
                return whatever
            found = {opened: self._shortest(ends, opened) for opened in cases}
            counted = [length for length, path in found.values() if path or not self._needs_path[ends].all()]
            longest = max([longest, *counted])
            cases = {opened | {each} for opened, (_, path) in found.items() for each in self._switched & set(path)}
        return min(longest, whatever)

    def _shortest(self, ends: list[int], opened: frozenset[int]) -> tuple[float, list[int]]:
        def length(first: int, second: int, data: dict[str, float]) -> float | None:
            return None if first in opened or second in opened else data["weight"]

        with suppress(nx.NetworkXNoPath):
            return nx.bidirectional_dijkstra(self._network, ~ends[0], ~ends[1], length)
        return np.inf, []


def needs_supply(graph: Graph) -> Flags:
    """Tell which nodes are buses, or are joined to one whatever the topology."""
    island: Ints = graph.islands(~graph.is_switched)
    return np.isin(island, island[graph.is_bus])
