"""The search in a grid that is meshed."""

import numpy as np

from pp_multiobj.switching.search import TopologySearch


def search_meshed(search: TopologySearch) -> None:
    """Take the best single move, or pair of moves, until none helps."""
    graph = search.graph
    while (best := search.confirmed_best()) is not None:
        closed, edges = graph.closed_edges(best), np.flatnonzero(graph.is_switched)
        moves = [[each] for each in edges] + [[a, b] for a in edges[closed[edges]] for b in edges[~closed[edges]]]
        if not search.try_out(graph.topology_of(closed ^ np.isin(np.arange(len(closed)), each)) for each in moves):
            return
