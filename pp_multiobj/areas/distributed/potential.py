"""A tie line's potential: its voltage angle or DC voltage. Agreeing on it keeps Kirchhoff's voltage law."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_multiobj.areas.distributed.split import HELD, potentials
from pp_multiobj.areas.partition import labelled
from pp_multiobj.arrays import Expr, Floats, Ints, pick, stack
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table
from pp_multiobj.model.elements.dc_grid import resistance
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Bounds
from pp_multiobj.terms.border import BorderPenalty, drawn_mw


class PotentialPenalty(BorderPenalty):
    """A `BorderPenalty` on each tie line's potential at its midpoint, in MW: b * u_to + P_delivered / 2.

    b is the susceptance, and u_to the angle, or the DC voltage less 1, at the to end. So the value does not depend on
    the setting of a phase shifter or a series compensator.
    """

    def metered(self, point: Point, ties: pd.DataFrame) -> Expr:
        factor = susceptance(point, ties)
        everywhere = stack([point.va.expr, point.networks["bus_dc"].vm.expr - 1])
        delivered = -drawn_mw(point, ties, ties["to_column"].to_numpy())
        return pick(everywhere, _to_nodes(point, ties)) * factor + delivered * (np.sign(factor) / 2)


def susceptance(point: Point, ties: pd.DataFrame) -> Floats:
    """Return the MW per radian or per p.u. of DC voltage, at the given settings, and 0 for a dcline or vsc."""
    grid, values = point.grid, np.zeros(len(ties))
    circuit = grid.branches.circuit
    for (table, end), group in ties.reset_index(drop=True).groupby(["table", "to_column"]):
        rows = labelled(grid, str(table), group["element"].to_numpy())
        if table == "line_dc":
            values[group.index] = 1 / resistance(point, rows)
        elif table not in ("dcline", "vsc"):
            branches = grid.branches.of(rows, ("hv_bus", "mv_bus", "lv_bus").index(end) if table == "trafo3w" else 0)
            values[group.index] = np.abs(circuit.inverse_reactance / circuit.ratio_from)[branches]
    return values * point.base


def nodes_at(point: Point, tables: NDArray[Any], buses: NDArray[Any]) -> Ints:
    """Return the node of each bus, with the DC nodes numbered after the AC ones."""
    nodes = np.zeros(len(buses), dtype=int)
    for table, first in zip(BUS_TABLES, (0, point.va.size), strict=True):
        if (chosen := tables == table).any():
            nodes[chosen] = first + point.grid.nodes[table].of_bus[point.grid.tables.locate(table, buses[chosen])]
    return nodes


def _to_nodes(point: Point, ties: pd.DataFrame) -> Ints:
    return nodes_at(point, ties["to_column"].map(bus_table).to_numpy(), ties["to_bus"].to_numpy())


def reference_bounds(point: Point, ties: pd.DataFrame, coupled: bool) -> Bounds:
    """Return the bounds on angles and DC voltages. They fix the references.

    If potentials are `coupled` across the tie lines, an island with such a line has no reference of its own. Otherwise
    every island has one. Potentials that the net marks as held are fixed in both cases.
    """
    ends, bounds = _to_nodes(point, ties)[susceptance(point, ties) > 0], Bounds()
    for table, first in zip(BUS_TABLES, (0, point.va.size), strict=True):
        variable, nodes, frame = potentials(point, table), point.grid.nodes[table], point.grid.tables.net[table]
        touching = np.isin(nodes.island, nodes.island[ends[(ends >= first) & (ends < first + len(nodes))] - first])
        fixed = np.where(touching | (variable.lower != variable.upper), np.nan, variable.lower)
        if HELD[table] in frame:
            held = frame[HELD[table]].to_numpy(dtype=float)
            given = ~np.isnan(held) & (nodes.of_bus >= 0)
            fixed[nodes.of_bus[given]] = np.deg2rad(held[given]) if table == "bus" else held[given]
        if not coupled:
            floating = np.flatnonzero(~np.isin(nodes.island, nodes.island[~np.isnan(fixed)]))
            fixed[floating[np.unique(nodes.island[floating], return_index=True)[1]]] = float(table == "bus_dc")
        bounds[variable] = np.where(np.isnan(fixed), -np.inf, fixed), np.where(np.isnan(fixed), np.inf, fixed)
    return bounds
