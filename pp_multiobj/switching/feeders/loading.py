"""What the estimates know of a grid: draws, impedances, limits and prices, in per unit and with a column per step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Complexes, Flags, Floats
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.network.terminals import rated_mva
from pp_multiobj.study.coupling import Answer
from pp_multiobj.switching.feeders.tree import CUT, Tree, edge_ends
from pp_multiobj.switching.graph import Graph

_CLUSTERS = 4
_LOWEST_VM = 0.5
_UNEXPLAINED = 0.3
"""The share of the prices' differences that losses may leave unexplained, in an objective that counts as losses."""


@dataclass(frozen=True)
class Loading:
    """Edges are those of `edge_ends`. Currents and voltages are conjugated, so that a current is about P + jQ."""

    ends: NDArray[Any]
    can_open: Flags
    impedance: Complexes
    resistance: Floats
    draw: Complexes
    """By node, as are the next two."""
    min_vm: Floats
    max_vm: Floats
    rise: Floats
    """By edge, as are the next three: the voltage that it adds without load, from a tap or a slack."""
    per_current: Floats
    """The inverse of the limit."""
    per_active: Floats
    toll: Complexes
    """What a unit of current adds to the objective, apart from the losses."""
    loss_price: Floats

    def direction(self, tree: Tree) -> Floats:
        """Return a column with 1 where an edge points away from the root, and else -1."""
        return np.where(self.ends[1, tree.edge] == tree.node, 1.0, -1.0)[:, None]

    def voltages(self, tree: Tree, flow: Complexes) -> Complexes:
        """Return the voltage at each place. An island starts from zero."""
        return tree.above(self.direction(tree) * self.rise[tree.edge] - self.impedance[tree.edge, None] * flow)

    def currents(self, tree: Tree, start: Complexes | None = None, sweeps: int = 4) -> Complexes:
        """Return each node's current after some backward-forward sweeps. Islands have their nominal ones."""
        draw = self.draw[tree.node]
        current = draw if start is None else start[tree.node]
        for _ in range(sweeps):
            voltage = np.where(tree.is_live[:, None], self.voltages(tree, tree.below(current)), 1.0)
            current = draw / np.where(voltage.real > _LOWEST_VM, voltage.conj(), _LOWEST_VM)
        return current[tree.place_of]


def loadings_at(graph: Graph, tree: Tree, answer: Answer | None) -> list[Loading]:
    """Return the loading at a tree's solved point, or else the nominal one.

    If losses do not explain the prices, a second one has the rest as tolls.
    """
    loading = _nominal(graph, tree, [each.tables for each in answer.model.grids.values()] if answer else [])
    if answer is None:
        return [loading]
    p, q, vm, lam_p, lam_q = (_by_bus(answer, name) for name in ("p_mw", "q_mvar", "vm_pu", "lam_p", "lam_q"))
    is_live = tree.is_live[tree.place_of]
    is_solved = (is_live & ~np.isin(np.arange(len(is_live)), graph.sources))[:, None]
    draw = _by_node(graph, graph.node_of_bus, np.nan_to_num(p) + 1j * np.nan_to_num(q)) / graph.grid.base_mva
    vm = _at_nodes(graph, vm)
    draw = np.where(is_solved, draw, loading.draw) + _charging(graph, tree) * (
        np.nan_to_num(vm, nan=1.0) ** 2 - ~is_solved
    )
    loading = _with_voltages(graph, tree, replace(loading, draw=draw), vm)
    weights = np.array([answer.price_weights[label] for label in answer.model.grids]) * graph.grid.base_mva
    prices = _at_nodes(graph, lam_p) + 1j * np.nan_to_num(_at_nodes(graph, lam_q))
    return [_thinned(each) for each in _priced(graph, tree, loading, prices * weights, weights)]


def _by_bus(answer: Answer, column: str) -> Floats:
    frames = [answer.results[label]["res_bus"] for label in answer.model.grids]
    return np.transpose([each[column] if column in each else np.full(len(each), np.nan) for each in frames])


def _by_node(graph: Graph, nodes: NDArray[Any], values: NDArray[Any]) -> Complexes:
    found = np.zeros((graph.size + 1, *values.shape[1:]), dtype=complex)
    np.add.at(found, nodes[nodes >= 0], values[nodes >= 0])
    return found


def _at_nodes(graph: Graph, by_bus: Floats) -> Floats:
    found = np.full((graph.size + 1, by_bus.shape[1]), np.nan)
    found[graph.node_of_bus] = by_bus
    found[-1] = np.nan
    return found


def _has_voltages(graph: Graph) -> bool:
    return form_of(graph.grid).has_result("bus", "q_mvar")


def _charging(graph: Graph, tree: Tree) -> Complexes:
    """Return as a column what the branches' shunts draw at each node, if those stay as they are in this tree."""
    c, branches = graph.branches.circuit, graph.branches
    through, at_from, at_to = graph.states(graph.topology_of(~tree.is_open[: len(branches)]))
    shunt = (c.g_from + c.g_to - 1j * (c.b_from + c.b_to)) * _has_voltages(graph)
    shares = np.r_[shunt * (through / 2 + at_from), shunt * (through / 2 + at_to)]
    return _by_node(graph, np.r_[branches.from_node, branches.to_node], shares)[:, None]


def _nominal(graph: Graph, tree: Tree, steps: list[Tables]) -> Loading:
    steps, ends, count = steps or [graph.grid.tables], edge_ends(graph), len(graph.branches)
    padding, has_voltages = (0, ends.shape[1] - count), _has_voltages(graph)
    impedance = np.pad(np.where(graph.is_coupler, 1e-9, graph.branches.impedance.conj()), padding)
    share, is_in_loop = _shares(tree, ends, np.abs(impedance))
    draw = np.transpose([_draw(graph, each) for each in steps])
    min_vm, max_vm = np.transpose([_band(graph, each) for each in steps], (1, 2, 0))
    per_current, per_active = np.transpose([_inverse_limits(graph, each) for each in steps], (1, 2, 0))
    set_points, slacks = np.ones(graph.size + 1), graph.grid.live("ext_grid")
    set_points[graph.grid.node(slacks)] = slacks["vm_pu"]
    rise = np.r_[1 / graph.branches.circuit.ratio_from - 1, set_points[graph.sources], 0.0]
    if not has_voltages:
        rise, draw = 1.0 * (ends[0] != ends[1]) * (ends[0] == graph.size), draw.real
        min_vm, max_vm = np.zeros_like(min_vm), np.full_like(max_vm, np.inf)
    return Loading(
        ends=ends,
        can_open=np.pad(graph.is_switched, padding) & ~is_in_loop,
        impedance=impedance * share * has_voltages,
        resistance=impedance.real * share,
        draw=draw + _charging(graph, tree),
        min_vm=min_vm,
        max_vm=np.minimum(max_vm, 2.0),
        rise=np.tile(rise[:, None], len(steps)),
        per_current=per_current * share[:, None],
        per_active=per_active * share[:, None],
        toll=np.zeros(per_active.shape, dtype=complex),
        loss_price=np.full(len(steps), graph.grid.base_mva),
    )


def _shares(tree: Tree, ends: NDArray[Any], impedance: Floats) -> tuple[Floats, Flags]:
    """Return how much of its current in the tree each edge keeps beside parallel ones, and which have such."""
    chords = np.setdiff1d(np.flatnonzero(~tree.is_open[:CUT]), tree.edge)
    starts, stops = (tree.paths(each) for each in tree.place_of[ends[:, chords]])
    loops, own = 1.0 * starts - stops, impedance[tree.edge]
    mesh = (loops * own) @ loops.T + np.diag(impedance[chords] + 1e-12)
    flow = tree.size - loops.T @ np.linalg.solve(mesh, loops @ (own * tree.size))
    share, is_in_loop = np.ones(len(impedance)), np.zeros(len(impedance), dtype=bool)
    share[tree.edge], is_in_loop[tree.edge] = np.minimum(np.abs(flow) / tree.size, 1.0), loops.any(axis=0)
    return share, is_in_loop


def _draw(graph: Graph, tables: Tables) -> Complexes:
    found = np.zeros(graph.size + 1, dtype=complex)
    for rows in map(tables.in_service, ("load", "sgen", "storage", "gen")):
        power = (rows["p_mw"] + (0j if rows.table == "gen" else 1j * rows["q_mvar"])) * rows["scaling"]
        found -= INFEED_SIGNS[rows.table] * _by_node(graph, graph.node_of_bus[rows["bus"]], power)
    return np.divide(found, graph.grid.base_mva)


def _band(graph: Graph, tables: Tables) -> tuple[Floats, Floats]:
    lower, upper = np.zeros(graph.size + 1), np.full(graph.size + 1, np.inf)
    np.fmax.at(lower, graph.node_of_bus, tables["bus"]["min_vm_pu"])
    np.fmin.at(upper, graph.node_of_bus, tables["bus"]["max_vm_pu"])
    free = np.append(graph.sources, -1)  # no exchange moves their voltage
    lower[free], upper[free] = 0.0, np.inf
    return lower, upper


def _inverse_limits(graph: Graph, tables: Tables) -> Floats:
    """Return a row each for the current and the active power of every edge."""
    branches, limits = graph.branches, np.full((2, len(graph.branches) + len(graph.sources) + 1), np.inf)
    for table in ("line", "trafo", "trafo3w", "impedance"):
        for winding, side in enumerate(SIDES[table] if table == "trafo3w" else SIDES[table][:1]):
            edges = np.flatnonzero((branches.table == table) & (branches.winding == winding))
            rows = tables[table].where(branches.position[edges])
            kv = graph.grid.node_kv[(branches.to_node if winding else branches.from_node)[edges]]
            if table == "impedance":
                limits[0, edges] = rows["sn_mva"]
            else:
                limits[0, edges] = rated_mva(rows, side, kv, True) * rows["max_loading_percent"] / 100
            if table != "trafo3w":
                limits[:, edges] = np.fmin(limits[0, edges], rows["max_s_mva"]), rows["max_p_mw"]
    trafos = np.flatnonzero((branches.table == "trafo") & _has_voltages(graph))
    limits[0, trafos] *= np.minimum(branches.circuit.ratio_from[trafos], 1.0)  # a tap raises the primary current
    slacks, most = tables.in_service("ext_grid"), np.zeros(graph.size + 1)
    np.add.at(most, graph.node_of_bus[slacks["bus"]], slacks["max_p_mw"])
    limits[1, len(branches) : CUT] = most[graph.sources]
    return graph.grid.base_mva / np.where(limits > 0, limits, np.inf)


def _with_voltages(graph: Graph, tree: Tree, loading: Loading, vm: Floats) -> Loading:
    """Let the slacks and transformers give the solved voltages, wherever the OPF or a controller has set them."""
    is_set = np.r_[~graph.is_line, np.ones(len(graph.sources), dtype=bool), False]
    edges = tree.edge[is_set[tree.edge] & tree.is_live]
    for _ in range(3):
        voltage = loading.voltages(tree, tree.below(loading.currents(tree)[tree.node]))
        error, rise = np.nan_to_num(vm - np.abs(voltage)[tree.place_of]), loading.rise.copy()
        rise[edges] += error[loading.ends[1, edges]] - error[loading.ends[0, edges]]
        loading = replace(loading, rise=rise)
    return loading


def _priced(graph: Graph, tree: Tree, loading: Loading, prices: Complexes, weights: Floats) -> list[Loading]:
    """Fit the price w of losses to λ_to - λ_from = 2 w r I, by a median that congested branches do not move."""
    prices[-1] = 0.0
    flow = loading.direction(tree) * tree.below(loading.currents(tree)[tree.node])
    differences = (prices[loading.ends[1]] - prices[loading.ends[0]])[tree.edge]
    is_branch = (tree.is_live & (loading.ends[0, tree.edge] != graph.size))[:, None] & np.isfinite(differences)
    slope, differences = 2 * loading.resistance[tree.edge, None] * flow * is_branch, np.nan_to_num(differences)
    losses = np.abs(slope * flow)
    ratios = (differences * slope.conj()).real / np.maximum(np.abs(slope) ** 2, 1e-30)
    order = ratios.argsort(axis=0)
    shares = np.take_along_axis(losses, order, axis=0).cumsum(axis=0)
    median = np.take_along_axis(ratios, order, axis=0)[(shares >= shares[-1] / 2).argmax(axis=0), range(len(weights))]
    price, toll = np.maximum(median, 0.0), np.zeros_like(loading.toll)
    toll[tree.edge] = rest = differences - price * slope
    toll[CUT] = 0.0
    fitted = replace(loading, loss_price=price, toll=toll)
    if np.abs(rest * flow * is_branch).sum() < _UNEXPLAINED * (price * losses).sum():
        return [replace(fitted, toll=toll * (loading.ends[0] == graph.size)[:, None])]
    return [fitted, replace(loading, loss_price=price if price.any() else np.abs(weights))]


def _thinned(loading: Loading) -> Loading:
    """Replace many steps by the most distinct ones for the limits, and the means around those for the objective."""
    draw = loading.draw
    if draw.shape[1] <= 2 * _CLUSTERS:
        return loading
    seeds, distances = [int(draw.real.sum(axis=0).argmax())], []
    for _ in range(_CLUSTERS):
        distances.append(np.abs(draw - draw[:, seeds[-1:]]).sum(axis=0))
        seeds.append(int(np.min(distances, axis=0).argmax()))
    members = 1.0 * (np.argmin(distances, axis=0)[:, None] == np.unique(np.argmin(distances, axis=0)))
    extremes = 1.0 * (np.arange(len(members))[:, None] == np.unique(seeds[:-1]))
    means, sums = np.c_[extremes, members / members.sum(axis=0)], np.c_[0 * extremes, members]
    names = ("draw", "min_vm", "max_vm", "rise", "per_current", "per_active")
    mixed = {name: getattr(loading, name) @ means for name in names}
    return replace(loading, **mixed, toll=loading.toll @ sums, loss_price=loading.loss_price @ sums)
