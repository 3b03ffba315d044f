"""Start voltages that allow for the transformers' ratios and shifts. A flat start fails on many real grids."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Floats, Ints, square_matrix
from pp_multiobj.grid.slack_angles import held_ext_grids
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Limit, Problem

_PULL_TO_MIDDLE = 0.01
"""How strongly a voltage is drawn to the middle of its limits, relative to the median branch's admittance."""


def set_start_voltages(point: Point, limits: list[Limit]) -> None:
    """Set the start of all angles and voltage magnitudes. `limits` are the point's own."""
    grid = point.grid
    branches, buses = grid.branches, grid.live("bus")
    nodes, size = grid.nodes["bus"].of_bus[buses.positions], len(grid.nodes["bus"])
    ends, weight = (branches.from_node, branches.to_node), 1 / np.abs(branches.impedance)

    def earlier(column: str, unit: float) -> Floats:
        values = np.full(size, np.nan)
        values[nodes] = point.guess(buses, column, np.nan, unit)
        return values

    reference = np.where(point.va.lower == point.va.upper, point.va.lower, np.nan)
    held, first_only = grid.node(held_ext_grids(grid)), reference.copy()
    first_only[held] = np.nan
    shift = branches.circuit.shift if point.linear else _unwrapped(ends, branches.circuit.shift, first_only)
    if len(held) and not point.linear:
        # A held angle of -150° is also one of 210°. Angle limits need the one that the transformers lead to.
        turns = np.round((_fit(ends, weight, shift, first_only) - reference)[held] / (2 * np.pi))
        point.va.lower[held] = point.va.upper[held] = reference[held] = reference[held] + 2 * np.pi * turns
    point.va.start = point.no_load_va = _fit(ends, weight, shift, reference)
    if point.linear:
        return
    # Results are wrapped to one turn, which the model's angles are not.
    offset = np.angle(np.exp(1j * (earlier("va_degree", 180 / np.pi) - point.va.start)))
    if not np.isnan(offset).all():
        point.va.start = _fit(ends, weight, shift, np.where(np.isnan(reference), point.va.start + offset, reference))

    vm = point.networks["bus"].vm
    lower, upper = Problem([vm], limits=limits).bounds()[vm]
    middle = np.where(upper - lower < 0.6, (lower + upper) / 2, np.clip(1.0, lower, upper))
    known = np.where(vm.lower == vm.upper, vm.lower, earlier("vm_pu", 1.0))
    pull = _PULL_TO_MIDDLE * np.median(weight) if len(weight) else 1.0
    log_ratio = np.log(branches.circuit.ratio_from)
    vm.start = np.exp(_fit(ends, weight, log_ratio, np.log(np.where(known > 0, known, np.nan)), pull, np.log(middle)))

    dc_buses, dc = grid.live("bus_dc"), point.networks["bus_dc"].vm
    island, held = grid.nodes["bus_dc"].island, dc.lower == dc.upper
    level = np.ones(len(island))
    level[island[held]] = dc.lower[held]
    dc.start = point.guess(dc_buses, "vm_pu", level[island])


def _fit(
    ends: tuple[Ints, Ints],
    weight: Floats,
    difference: Floats,
    known: Floats,
    pull: float = 0.0,
    to: Floats | float = 0,
) -> Floats:
    """Return the node values x that minimise sum weight (x_from - x_to - difference)² + pull (x - to)².

    The values in `known` that are not NaN are kept.
    """
    free, values, size = np.isnan(known), np.nan_to_num(known), len(known)
    if not (pull or difference.any() or free.all()) and np.ptp(values[~free]) == 0:
        return np.full(size, values[~free][0])
    pressure = weight * (difference - values[ends[0]] + values[ends[1]])
    right = np.bincount(ends[0], pressure, size) - np.bincount(ends[1], pressure, size) + pull * to
    if not right[free].any():
        return values
    place, inner = np.cumsum(free) - 1, free[ends[0]] & free[ends[1]]
    first, second, own = place[ends[0][inner]], place[ends[1][inner]], place[free]
    diagonal = np.bincount(np.concatenate(ends), np.tile(weight, 2), size)[free] + pull
    entries = np.concatenate([-weight[inner], -weight[inner], diagonal])
    rows, columns = np.concatenate([first, second, own]), np.concatenate([second, first, own])
    # A grid's factors are too sparse to gain from SuperLU's panels and supernodes.
    options = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
    values[free] = splu(square_matrix(entries, rows, columns, len(own)), "MMD_AT_PLUS_A", **options).solve(right[free])
    return values


def _unwrapped(ends: tuple[Ints, Ints], shift: Floats, reference: Floats) -> Floats:
    """Add multiples of 360° to the shifts, so that parallel shifts of 330° and -30° agree."""
    if not (np.abs(shift) > np.pi / 4).any():
        return shift
    size, (low, high) = len(reference), np.sort(ends, axis=0)
    distinct = np.unique(low * size + high, return_index=True)[1]
    graph = sp.coo_matrix((distinct + 1.0, (low[distinct], high[distinct])), shape=(size, size))
    tree = minimum_spanning_tree(graph).data.astype(int) - 1
    angle = _fit((ends[0][tree], ends[1][tree]), np.ones(len(tree)), shift[tree], reference)
    return shift + 2 * np.pi * np.round((angle[ends[0]] - angle[ends[1]] - shift) / (2 * np.pi))
