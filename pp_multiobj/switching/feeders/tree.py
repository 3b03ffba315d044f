"""A radial topology as a tree in preorder, so that sums over subtrees and over paths are cumulative sums."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import depth_first_order

from pp_multiobj.arrays import Flags, Ints, components, square_matrix
from pp_multiobj.switching.graph import Graph, Topology

CUT = -1
"""The edge by which an island without supply hangs at the root. So to resupply and to shed are exchanges too."""


def edge_ends(graph: Graph) -> Ints:
    """Return both ends of the graph's edges, then of one from the root to each source, and then of `CUT`."""
    roots = np.full(len(graph.sources) + 1, graph.size)
    return np.array([np.r_[graph.branches.from_node, roots], np.r_[graph.branches.to_node, graph.sources, graph.size]])


@dataclass(frozen=True)
class Tree:
    """A place is a node's number in preorder. The root has place 0, and feeds all sources."""

    node: Ints
    edge: Ints
    """At each place the edge to its parent."""
    size: Ints
    """How many places its subtree has."""
    is_open: Flags
    """By edge."""

    @classmethod
    def within(cls, graph: Graph, topology: Topology) -> "Tree":
        """Open the weakest lines that close loops. Loops within a station stay closed, but are not in the tree."""
        ends, count, closed = edge_ends(graph), len(graph.branches), graph.closed_edges(topology)
        order = np.lexsort((np.abs(graph.branches.impedance), graph.is_line, graph.is_switched))
        edges, joined = np.r_[count : ends.shape[1] - 1, order[closed[order]]], DisjointSet(range(graph.size + 1))
        edges = edges[[joined.merge(*pair) for pair in ends.T[edges].tolist()]]
        is_used = np.isin(np.arange(count), edges)
        station = graph.islands(is_used & ~graph.is_line)[ends[:, :count]]
        stays = is_used | ~graph.is_switched | (closed & ~graph.is_line & (station[0] == station[1]))

        island = components(graph.size + 1, *ends[:, edges])
        heads = np.unique(island, return_index=True)[1]
        heads = heads[island[heads] != island[graph.size]]
        starts, stops = np.c_[ends[:, edges], [np.full(len(heads), graph.size), heads]]
        links = square_matrix(np.ones(len(starts)), starts, stops, graph.size + 1)
        node, parent = depth_first_order(links, graph.size, directed=False)
        edge, size = np.full(len(node), CUT), np.ones(len(node), dtype=int)
        edge[np.where(parent[stops] == starts, stops, starts)[: len(edges)]] = edges
        for each in node[:0:-1].tolist():
            size[parent[each]] += size[each]
        return cls(node.astype(int), edge[node], size[node], np.r_[~stays, np.zeros(ends.shape[1] - count, dtype=bool)])

    @cached_property
    def key(self) -> bytes:
        return self.is_open.tobytes()

    @cached_property
    def places(self) -> Ints:
        return np.arange(len(self.node))

    @cached_property
    def place_of(self) -> Ints:
        """The place of each node."""
        return self.node.argsort()

    @cached_property
    def end(self) -> Ints:
        """The first place after each subtree."""
        return self.places + self.size

    @cached_property
    def is_live(self) -> Flags:
        cuts = np.flatnonzero(self.edge == CUT)[1:]
        return self.subtrees(cuts).sum(axis=0) == 0

    def subtrees(self, places: Ints) -> Flags:
        """Tell in a row for each of these places which places it feeds."""
        return (places[:, None] <= self.places) & (self.places < self.end[places, None])

    def paths(self, places: Ints) -> Flags:
        """Tell in a row for each of these places which places feed it."""
        return (self.places <= places[:, None]) & (places[:, None] < self.end)

    def below(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum rows by place over each subtree."""
        sums = values.cumsum(axis=0)
        return sums[self.end - 1] - sums + values

    def above(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum rows by place over the path to each place. The root's row must be zero."""
        order, count = self._finished
        return values.cumsum(axis=0) - values[order].cumsum(axis=0)[count]

    @cached_property
    def _finished(self) -> tuple[Ints, Ints]:
        """The root and then the places in the order in which their subtrees end, and how many have by each place."""
        order = self.end.argsort()
        return np.concatenate(([0], order)), self.end[order].searchsorted(self.places, side="right")

    def exchanged(self, tie: int, inner: int, outer: int, top: int) -> "Tree":
        """Open the edge above `top`, and feed its subtree at the place `inner` from the place `outer`."""
        count, edge, size = self.size[top], self.edge.copy(), self.size.copy()
        to_inner, to_outer = self.paths(np.array([inner, outer]))
        path = top + np.flatnonzero(to_inner[top:])
        size[:top] -= count * to_inner[:top]
        size += count * to_outer
        size[path[:-1]], size[inner] = count - self.size[path[1:]], count
        edge[path[:-1]], edge[inner] = self.edge[path[1:]], tie
        # The path turns round: what is below `inner` comes first, and then the rest of each subtree that held it.
        rank = self.places.astype(float)
        moved = slice(top, top + count)
        rank[moved] = outer + 1 / (1 + self.subtrees(path)[:, moved].sum(axis=0))
        order, is_open = rank.argsort(kind="stable"), self.is_open.copy()
        is_open[tie], is_open[self.edge[top]] = False, True
        is_open[CUT] = False
        return Tree(self.node[order], edge[order], size[order], is_open)
