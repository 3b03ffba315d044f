"""How far along its feeder each bus lies."""

from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.topology import create_nxgraph

from pp_multiobj.arrays import Floats, components
from pp_multiobj.data.copies import in_plain_types
from pp_multiobj.data.switch_decisions import in_chosen_topology

_IN_A_STATION = ("switch", "trafo", "trafo3w")


class Feeders(NamedTuple):
    """The supplied AC grid, in the topology of its results. Buses are given by their positions in `net.bus`."""

    distance_km: Floats
    """The length of the lines from the nearest slack, or NaN."""
    branches: pd.DataFrame
    """The `first` and the `second` bus of each, and its `table`."""
    is_radial: bool
    """Whether each station is fed on one path. Parallel lines count as one, and so do the parts of a station."""

    @classmethod
    def of(cls, net: pandapowerNet) -> "Feeders":
        net = in_plain_types(in_chosen_topology(net))
        graph = create_nxgraph(net, include_dclines=False, include_vsc=False, include_line_dc=False)
        gens = net.gen[net.gen["slack"].eq(True)]
        slacks = {bus for rows in (net.ext_grid, gens) for bus in rows["bus"][rows["in_service"]] if bus in graph}
        reached = nx.multi_source_dijkstra_path_length(graph, slacks) if slacks else {}
        edges = [(first, second, key[0]) for first, second, key in graph.edges(reached, keys=True)]
        branches = pd.DataFrame(edges, columns=["first", "second", "table"])
        for end in ("first", "second"):
            branches[end] = net.bus.index.get_indexer(pd.Index(branches[end]))
        distance_km = pd.Series(reached, dtype=float).reindex(net.bus.index).to_numpy()
        sources = net.bus.index.get_indexer(pd.Index(list(slacks)))

        inner = branches[branches["table"].isin(_IN_A_STATION)]
        # All slacks are one station, as a path between two of them is fed from both ends.
        station = components(
            len(net.bus), np.append(inner["first"], sources[1:]), np.append(inner["second"], sources[:-1])
        )
        between = station[branches.drop(inner.index)[["first", "second"]].to_numpy()]
        paths = len(np.unique(np.sort(between, axis=1), axis=0))
        return cls(distance_km, branches, paths == len(np.unique(station[~np.isnan(distance_km)])) - 1)
