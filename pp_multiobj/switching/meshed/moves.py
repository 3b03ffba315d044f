"""The topologies that lie a move or two from a solved one, with the most promising first."""

from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from typing import TypeVar

import numpy as np
from scipy.sparse.csgraph import dijkstra

from pp_multiobj.arrays import Flags, Floats, Ints, square_matrix
from pp_multiobj.grid.bridges import Bridges
from pp_multiobj.switching.criteria import Criteria
from pp_multiobj.switching.graph import Graph, Topology
from pp_multiobj.switching.meshed.estimates import Estimates
from pp_multiobj.switching.meshed.linear_grid import NONE, Changes, LinearGrid

T = TypeVar("T")
_CELLS = 2_000_000
"""The most entries of a matrix of moves by edges."""
_FEWEST_ESTIMATED = 200
_MOST_CHARGED = 100
_CHARGES = (0.2, 2.0)
"""Only a solve tells what a newly broken limit costs. The bold and the cautious ranking weigh the guess so."""
_FEWEST_CAUTIOUS = 8


def in_turns(*streams: Iterable[T]) -> Iterator[T]:
    return (each for each in chain.from_iterable(zip_longest(*streams)) if each is not None)


def bridges(graph: Graph, closed: Flags) -> Flags:
    """Tell which edges are the only supply of some node. All sources count as one."""
    merged = np.arange(graph.size)
    merged[graph.sources] = graph.sources[0]
    island = graph.islands(closed)
    island[np.isin(island, island[graph.sources])] = -1
    roots = np.append(np.unique(merged[np.unique(island, return_index=True)[1][1:]]), graph.sources)
    start, end = merged[graph.branches.from_node], merged[graph.branches.to_node]
    own, found = closed & (start != end), np.zeros(len(closed), dtype=bool)
    found[own] = Bridges(graph.size, roots, start[own], end[own]).is_bridge
    return found & (island[start] < 0)


class Moves:
    """The ways on from one topology."""

    def __init__(self, criteria: Criteria, topology: Topology) -> None:
        self._criteria, self._graph, self._topology = criteria, criteria.graph, topology
        graph = criteria.graph
        self.closed = graph.closed_edges(topology)
        self._is_supplied = graph.supplied(self.closed)
        self._ends = np.array([graph.branches.from_node, graph.branches.to_node])
        self._is_bridge = bridges(graph, self.closed)
        self._is_moved = self.closed != graph.closed_edges(graph.decisions.given)

    def toggled(self, edges: Ints) -> Topology:
        """Return the topology in which these edges have changed their state."""
        graph, is_changed = self._graph, np.isin(np.arange(len(self.closed)), edges)
        return np.where(is_changed[graph.edge], graph.topology_of(self.closed ^ is_changed), self._topology)

    def ranked(self, estimates: Estimates | None, count: int, *, swaps: bool) -> Iterator[Topology]:
        """Yield further moves by their gain for each, or with `swaps` those that take one move back."""
        is_free = self._graph.is_switched & self._is_supplied[self._ends].all(axis=0) & ~self._is_moved
        edges = np.flatnonzero(is_free & (swaps | ~self._is_bridge))
        if estimates is None:  # without a power flow, a further path is likelier to help
            return map(self.toggled, edges[np.argsort(self.closed[edges], kind="stable")])
        most = max(_FEWEST_ESTIMATED, _CELLS // len(self.closed))
        promise = np.where(self._graph.is_coupler, np.inf, estimates.promise())
        edges = edges[np.argsort(-promise[edges], kind="stable")[:most]]
        rows = self._swaps(edges, most) if swaps else self._further(estimates, edges)
        if not len(rows):
            return iter(())
        moves = np.ones(len(rows)) if swaps else np.count_nonzero(rows != NONE, axis=1)
        change = np.nan_to_num(estimates.change(self._changes(rows)))
        order = np.argsort(change.mean(axis=0) / moves, kind="stable")
        shortlist = order[: max(_MOST_CHARGED, 3 * count)]
        charges = np.outer(_CHARGES, estimates.charge(self._changes(rows[shortlist])))
        bold, cautious = shortlist[np.argsort((change[:, shortlist] + charges) / moves[shortlist], kind="stable")]
        ranking = chain(cautious[:_FEWEST_CAUTIOUS], in_turns(bold, cautious[_FEWEST_CAUTIOUS:]), order)
        return (self.toggled(rows[each]) for each in ranking)

    def _changes(self, rows: Ints) -> Changes:
        return Changes(rows, np.where(self.closed[rows], -1.0, 1.0) * (rows != NONE))

    def _swaps(self, edges: Ints, most: int) -> Ints:
        moved = np.flatnonzero(self._is_moved & self._is_supplied[self._ends].all(axis=0))
        further = np.append(NONE, edges[: 4 * most // max(len(moved), 1)])
        return np.column_stack([np.repeat(moved, len(further)), np.tile(further, len(moved))])

    def _further(self, estimates: Estimates, edges: Ints) -> Ints:
        """Return the single moves, and the groups that gain more for each move than any of their members alone."""
        room = self._criteria.most_moves - self._criteria.moves(self._topology)
        groups = [edges[:, None]]
        if len(edges) > 1 and room > 1:
            alone = np.zeros((2, len(self.closed)))
            alone[:, edges] = np.fmin(estimates.change(self._changes(groups[0])), 0.0)
            for rows in (self._pairs(estimates.factors, edges), *self._bundles(edges, room)):
                together = estimates.change(self._changes(rows)) / rows.shape[1]
                groups.append(rows[(together < alone[:, rows].min(axis=2)).any(axis=0)])
        groups = [groups[0], *filter(len, groups[1:])]
        width = max(each.shape[1] for each in groups)
        return np.vstack([np.pad(each, ((0, 0), (0, width - each.shape[1])), constant_values=NONE) for each in groups])

    def _pairs(self, factors: LinearGrid, edges: Ints) -> Ints:
        """Pair each edge with the two whose flows its move changes most, as on a double line."""
        is_closed = self.closed[edges]
        own = np.abs(1 / factors.susceptance[edges] + np.where(is_closed, -1, 1) * factors.mutual(edges, edges))
        coupling = np.abs(factors.mutual(edges[:, None], edges)) / np.sqrt(np.fmax(np.outer(own, own), 1e-60))
        # Two edges in series have a coupling of one, and to open both cuts off what lies between them.
        coupling[(coupling > 1 - 1e-9) & np.outer(is_closed, is_closed)] = 0.0
        np.fill_diagonal(coupling, -1.0)
        partners = np.argsort(-coupling, axis=1, kind="stable")[:, : min(2, len(edges) - 1)]
        pairs = np.column_stack([np.repeat(edges, partners.shape[1]), edges[partners.ravel()]])
        return np.unique(np.sort(pairs, axis=1), axis=0)

    def _bundles(self, edges: Ints, most: int) -> Iterator[Ints]:
        """Yield by their number the sets of three or more edges that join the same nodes, and are in the same state."""
        keys = np.vstack([np.sort(self._ends[:, edges], axis=0), self.closed[edges]])
        _, bundle, sizes = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
        order = np.argsort(bundle.ravel(), kind="stable")
        for size in np.unique(sizes[(sizes > 2) & (sizes <= most)]):
            yield edges[order][sizes[bundle.ravel()[order]] == size].reshape(-1, size)

    def other_ends(self) -> Iterator[Topology]:
        """Yield the other ways in which an open edge can be open: from its other end, or from both."""
        graph, states = self._graph, self._graph.states(self._topology)
        for decision in np.flatnonzero(~self.closed[graph.edge] & (np.bincount(graph.edge)[graph.edge] > 1)):
            is_own = np.arange(len(graph.edge)) == decision
            for each in (
                self._topology ^ is_own,
                np.where(graph.edge == graph.edge[decision], ~is_own, self._topology),
            ):
                if not (changed := graph.states(each))[0, graph.edge[decision]] and (changed != states).any():
                    yield each

    def pickups(self) -> list[Topology]:
        """Return ways to supply dead nodes, the most load first: each tie, and the shortest paths of open edges."""
        graph, (start, end) = self._graph, self._ends
        if self._is_supplied.all():
            return []
        island, is_open = graph.islands(self.closed), ~self.closed
        ties = np.flatnonzero(is_open & (self._is_supplied[start] != self._is_supplied[end]))
        links = square_matrix(np.ones(is_open.sum()), island[start[is_open]], island[end[is_open]], graph.size).sign()
        previous = dijkstra(links, False, island[graph.sources], return_predecessors=True, min_only=True)[1]
        way_in = np.full(graph.size, NONE)
        for near, far in (island[self._ends], island[self._ends[::-1]]):
            leads_in = np.flatnonzero(is_open & (previous[far] == near))
            way_in[far[leads_in]] = leads_in
        demand = np.bincount(island, self._criteria.hours @ self._criteria.demand_mw[:, :-1], graph.size)
        steps = [np.flatnonzero((way_in != NONE) & (demand > 0))]
        while (steps[-1] >= 0).any():
            steps.append(np.where(steps[-1] >= 0, np.fmax(previous, -1)[steps[-1]], -1))
        paths = np.append(way_in, NONE)[np.array(steps).T]
        return sorted(map(self.toggled, [*ties, *paths, paths]), key=lambda each: unserved(self._criteria, each))

    def sheddings(self, estimates: Estimates | None) -> Iterator[Topology]:
        """Yield the moves that cut some nodes off, with the smallest flow first."""
        edges = np.flatnonzero(self._graph.is_switched & self._is_bridge)
        flows: Floats = estimates.flows()[edges] if estimates else np.zeros(len(edges))
        return map(self.toggled, edges[np.argsort(flows, kind="stable")])


def unserved(criteria: Criteria, topology: Topology) -> float:
    """Return the energy that is cut off, if the study cares."""
    return round(float(criteria.hours @ criteria.unserved_mw(topology)), 9) if criteria.may_cut_off else 0.0
