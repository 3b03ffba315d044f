"""The bridges of a graph: the edges whose loss splits it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import spsolve

from pp_multiobj.arrays import Ints, square_matrix


class Bridges:
    """The bridges of a graph of `size` nodes, which has one of the `roots` in each connected component.

    Point the edges of a depth-first tree down and all others up. By Robbins' theorem, the bridges are then the edges
    between strongly connected components.
    """

    def __init__(self, size: int, roots: Ints, from_node: Ints, to_node: Ints) -> None:
        ends = np.append(from_node, np.full(len(roots), size)), np.append(to_node, roots)
        order, parent = depth_first_order(square_matrix(np.ones(len(ends[0])), *ends, size + 1), size, directed=False)
        rank = np.argsort(order)
        upper = np.where(rank[from_node] < rank[to_node], from_node, to_node)
        lower = from_node + to_node - upper
        in_tree, candidates = np.zeros(len(upper), dtype=bool), np.flatnonzero(parent[lower] == upper)
        in_tree[candidates[np.unique(lower[candidates], return_index=True)[1]]] = True
        directed = square_matrix(
            np.ones(len(upper)), np.where(in_tree, upper, lower), np.where(in_tree, lower, upper), size
        )
        component = connected_components(directed, connection="strong")[1]
        self.is_bridge = component[from_node] != component[to_node]
        # A subtree has one node more than those of its children together, and its nodes follow each other in `order`.
        children = square_matrix(np.ones(in_tree.sum()), upper[in_tree], lower[in_tree], size)
        subtree = np.rint(spsolve((sp.identity(size) - children).tocsc(), np.ones(size))).astype(int)
        self._order, self._first, self._last = order, rank[lower], rank[lower] + subtree[lower]

    def beyond(self, edge: int) -> Ints:
        """Return the nodes that the loss of an edge parts from their root."""
        return self._order[self._first[edge] : self._last[edge]] if self.is_bridge[edge] else self._order[:0]
