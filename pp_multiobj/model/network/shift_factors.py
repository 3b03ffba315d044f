"""Injection shift factors: all that an area needs to know of its neighbours to compute the flows that it causes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Flags, Floats, Ints, add_up, pick
from pp_multiobj.model.forms.dc import dc_susceptance
from pp_multiobj.model.network.caused_flows import (
    CausedFlows,
    device_flows,
    own_withdrawals,
    shares_of_export,
    uncontrolled_circuit,
)
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem


class ShiftFactors(NamedTuple):
    """How one area's injections load its neighbours' branches, as `shift_factors` returns it.

    It holds no load, no cost and no impedance of the neighbours.

    Attributes:
        of: The area that causes the flows.
        on: The areas whose branches are watched.
        factors: The MW into each watched branch, by table, element and side, for each MW that is fed in at a place
            of area `of` and taken by the other areas' loads. The places are its buses and the ends of its branches.
        weights: Each watched branch's weight in `ImpactIndex`.
        is_tie: Whether it counts in `ParallelFlow`.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> factors = mo.shift_factors(net, of="A", on="B")
        >>> factors.of, factors.on, int(factors.is_tie.sum())
        ('A', ['B'], 2)
    """

    of: Any
    on: list[Any]
    factors: pd.DataFrame
    weights: pd.Series
    is_tie: pd.Series


def branch_names(point: Point) -> tuple[pd.MultiIndex, Floats]:
    """Return each branch's table, element and side, and the sign that turns its flow into that which enters there."""
    branches, tables = point.grid.branches, point.grid.tables
    elements = np.zeros(len(branches), dtype=int)
    for table in np.unique(branches.table).tolist():
        elements[branches.table == table] = tables[table].index[branches.position[branches.table == table]]
    first_side = np.where(np.isin(branches.table, ("trafo", "trafo3w")), "hv", "from")
    side = np.where(branches.winding > 0, np.array(["hv", "mv", "lv"])[branches.winding], first_side)
    names = pd.MultiIndex.from_arrays([branches.table, elements, side], names=["table", "element", "side"])
    return names, np.where(branches.winding > 0, -1.0, 1.0)


def _places(point: Point, own_buses: Flags) -> pd.Series:
    """Return the node of each place at which the area may feed in, under a name that its own net has too."""
    grid, names = point.grid, branch_names(point)[0]

    def parts() -> Iterator[tuple[Any, Any, Any, Ints, Flags]]:
        buses, links, branches = grid.live("bus"), grid.live("dcline"), grid.branches
        yield "bus", buses.index, "", grid.nodes["bus"].of_bus[buses.positions], own_buses[buses.positions]
        yield "dcline", links.index, "to", grid.node(links, "to_bus"), own_buses[links["from_bus"]]
        table, element, side = (names.get_level_values(level).to_numpy() for level in range(3))
        touches = own_buses[branches.from_bus] | own_buses[branches.to_bus]
        yield table, element, side + " start", branches.from_node, touches
        yield table, element, side + " end", branches.to_node, touches

    frames = [
        pd.DataFrame({"table": table, "element": element, "place": place, "node": node})[chosen]
        for table, element, place, node, chosen in parts()
        if chosen.any()
    ]
    return pd.concat(frames).set_index(["table", "element", "place"])["node"]


def factor_table(point: Point, own_buses: Flags, watched: Ints) -> pd.DataFrame:
    """Return `ShiftFactors.factors` for some branches: b (φ_from - φ_to), where B φ = injection - shares of export."""
    branches, island = point.grid.branches, point.grid.nodes["bus"].island
    size, count, susceptance = len(island), len(branches), dc_susceptance(uncontrolled_circuit(point))
    ends = np.tile(np.arange(count), 2), np.concatenate([branches.from_node, branches.to_node])
    incidence = sp.csr_matrix((np.repeat([1.0, -1.0], count), ends), (count, size))
    flows = sp.csr_matrix(sp.diags(susceptance) @ incidence)
    free = np.setdiff1d(np.arange(size), np.unique(island, return_index=True)[1])
    by_node = np.zeros((len(watched), size))
    matrix = sp.csc_matrix((incidence.T @ flows)[free][:, free])
    by_node[:, free] = splu(matrix).solve(flows[watched][:, free].T.toarray()).T
    taken = sp.csr_matrix((shares_of_export(point, own_buses), (np.arange(size), island)))
    places, (names, sign) = _places(point, own_buses), branch_names(point)
    nodes = places.to_numpy()
    factors = (by_node[:, nodes] - (by_node @ taken)[:, island[nodes]]) * sign[watched, None]
    return pd.DataFrame(factors, names[watched], places.index)


def flows_by_factors(point: Point, own_buses: Flags, factors: pd.DataFrame) -> CausedFlows:
    """Return the per-unit flows that the area causes in the watched branches, from its own injections alone."""
    branches, size, places = point.grid.branches, len(point.grid.nodes["bus"]), _places(point, own_buses)
    if len(missing := places.index.difference(factors.columns)):
        table, element, _ = missing[0]
        raise ValueError(f"The shift factors have no column for {table} {element}. Compute them for the present grid.")
    by_node = np.zeros((len(factors), size))
    by_node[:, places.to_numpy()] = factors.reindex(columns=places.index).to_numpy()
    added = device_flows(point, uncontrolled_circuit(point), own_buses[branches.from_bus])
    withdrawn = add_up(added, branches.from_node, size) - add_up(added, branches.to_node, size)
    withdrawn += own_withdrawals(point, own_buses)
    names, sign = branch_names(point)
    own = np.flatnonzero((watched := factors.index.get_indexer(names)) >= 0)
    direct = add_up(pick(added, own) * sign[own], watched[own], len(factors))
    return CausedFlows(direct - ca.mtimes(ca.sparsify(ca.DM(by_node)), withdrawn), Problem())
