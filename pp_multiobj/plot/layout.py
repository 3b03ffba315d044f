"""The coordinates of the buses in a plot."""

import json
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from pandapower.auxiliary import pandapowerNet
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Floats, components
from pp_multiobj.data.ends import ENDS

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def bus_coordinates(net: pandapowerNet, table: str = "bus") -> pd.DataFrame:
    """Return x and y per AC or DC bus: its geodata, or else a place near its neighbours."""
    geodata = [each for name in ("bus", "bus_dc") for each in net[name].get("geo", [None] * len(net[name]))]
    places = np.array(list(map(_point, geodata)))
    known = np.isfinite(places).all(axis=1)
    if not known.all():
        graph = nx.Graph()
        graph.add_nodes_from(range(len(places)))
        graph.add_edges_from(_edges(net))
        if known.sum() < 2:  # one point gives no scale
            free = _free_layout(graph).sort_index().to_numpy()
            places = free + (places[known] - free[known]).sum(axis=0)
        else:
            places = _near_neighbours(sp.csr_matrix(nx.adjacency_matrix(graph, weight=None)), places)
    return pd.DataFrame(places[: len(net.bus)] if table == "bus" else places[len(net.bus) :], index=net[table].index)


def _edges(net: pandapowerNet) -> Iterator[tuple[int, int]]:
    """Yield the ends of all branches, in service or not. The DC buses are numbered on from the AC ones."""
    for table, ends in ENDS.items():
        rows = net[table][net[table]["et"] == "b"] if table == "switch" else net[table]
        first, *others = (
            len(net.bus) + net.bus_dc.index.get_indexer(rows[end])
            if end.endswith("_dc")
            else net.bus.index.get_indexer(rows[end])
            for end in ends
        )
        for other in others:
            yield from zip(first.tolist(), other.tolist(), strict=True)


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y, *_ = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan


def _free_layout(graph: nx.Graph) -> pd.DataFrame:
    small = len(graph) <= 500 and nx.is_connected(graph)
    layout = nx.kamada_kawai_layout(graph, weight=None) if small else nx.spring_layout(graph, weight=None, seed=0)
    return pd.DataFrame.from_dict(layout, orient="index")


def _near_neighbours(adjacency: sp.csr_matrix, given: Floats) -> Floats:
    """Put each bus without a place at the mean of its neighbours, and a little aside so that it hides none of them."""
    places, known = given.copy(), np.isfinite(given.sum(axis=1))
    lengths = np.linalg.norm(np.subtract(*given[np.array(adjacency.nonzero())]), axis=1)
    extent = np.ptp(given[known], axis=0).max() or 1.0
    step = 0.3 * (np.median(lengths[lengths > 0]) if (lengths > 0).any() else extent / np.sqrt(len(given)))

    # Islands without any geodata stand in a row below the rest.
    island = components(len(given), *adjacency.nonzero())
    lost = np.setdiff1d(island, island[known])
    anchors = np.unique(island, return_index=True)[1][lost]
    places[anchors] = given[known].min(axis=0) + 4 * step * np.column_stack([np.arange(len(lost)), -np.ones(len(lost))])
    known[anchors] = True

    if len(free := np.flatnonzero(~known)):
        laplacian = (sp.diags(np.asarray(adjacency.sum(axis=1), dtype=float).ravel()) - adjacency).tocsr()[free]
        places[free] = splu(laplacian[:, free].tocsc()).solve(-laplacian[:, known] @ places[known])
        hops = dijkstra(adjacency, indices=np.flatnonzero(known), unweighted=True, min_only=True)[free]
        aside = step * np.sqrt(hops) * np.exp(1j * _GOLDEN_ANGLE * np.arange(1, len(free) + 1))
        places[free] += np.column_stack([aside.real, aside.imag])
    return places
