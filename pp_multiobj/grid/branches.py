"""Lines, transformers and every other AC branch, as per-unit two-ports."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pandapower.pypower import idx_brch as col
from pandapower.pypower.idx_tcsc import TCSC_F_BUS, TCSC_STATUS, TCSC_T_BUS

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.data.thyristors import susceptance_siemens
from pp_multiobj.grid.conversion import Conversion


@dataclass(frozen=True)
class TwoPorts:
    """Pi equivalents with an ideal transformer at each end. A controllable device makes some fields symbolic."""

    g_from_to: Expr
    b_from_to: Expr
    g_to_from: Expr
    b_to_from: Expr
    g_from: Expr
    b_from: Expr
    g_to: Expr
    b_to: Expr
    ratio_from: Expr
    ratio_to: Expr
    shift: Expr
    inverse_reactance: Expr

    def as_dict(self) -> dict[str, Expr]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def take(self, positions: Ints) -> "TwoPorts":
        return TwoPorts(*(pick(values, positions) for values in self.as_dict().values()))


@dataclass(frozen=True)
class Branches:
    """The live branches. A three-winding transformer has one per winding, which meet in a star node."""

    table: NDArray[Any]
    position: Ints
    """The row of that table."""
    winding: Ints
    """0, 1 and 2 for hv, mv and lv; 0 outside `trafo3w`."""
    from_bus: Ints
    to_bus: Ints
    from_node: Ints
    to_node: Ints
    ppc_row: Ints
    circuit: TwoPorts

    def __len__(self) -> int:
        return len(self.table)

    def of(self, rows: Rows, winding: Ints | int = 0) -> Ints:
        """Return the branch of each row, and -1 where it is dead."""
        if rows.table not in self._by_row:
            by_row, mine = np.full((len(rows.labels), 3), -1), np.flatnonzero(self.table == rows.table)
            by_row[self.position[mine], self.winding[mine]] = mine
            self._by_row[rows.table] = by_row
        return self._by_row[rows.table][rows.positions, winding]

    @cached_property
    def _by_row(self) -> dict[str, Ints]:
        return {}

    def on_nodes(self, in_service: Flags, node_of: Ints) -> "Branches":
        """Keep the branches between live nodes, and number their ends by `node_of`."""
        from_node, to_node = node_of[self.from_node], node_of[self.to_node]
        live = np.flatnonzero(in_service & (from_node >= 0) & (to_node >= 0))
        renumbered = replace(self, from_node=from_node, to_node=to_node)
        arrays = {each.name: getattr(renumbered, each.name)[live] for each in fields(self) if each.name != "circuit"}
        return Branches(**arrays, circuit=self.circuit.take(live))

    @property
    def impedance(self) -> NDArray[np.complex128]:
        return 1 / (self.circuit.g_from_to + 1j * self.circuit.b_from_to)


def two_ports(matrix: Floats) -> TwoPorts:
    """Read rows of a ppc's branch matrix."""
    impedance = matrix[:, col.BR_R] + 1j * matrix[:, col.BR_X]
    with np.errstate(divide="ignore", invalid="ignore"):
        forward = 1 / impedance
        backward = 1 / (impedance + matrix[:, col.BR_R_ASYM] + 1j * matrix[:, col.BR_X_ASYM])
        # The conversion of a T circuit leaves a rounding error where there is no reactance.
        inverse_reactance = 1 / np.where(np.abs(impedance.imag) > 1e-8 * np.abs(impedance.real), impedance.imag, 0.0)
    g, b = matrix[:, col.BR_G], matrix[:, col.BR_B]
    shunts = (g / 2, b / 2, (g + matrix[:, col.BR_G_ASYM]) / 2, (b + matrix[:, col.BR_B_ASYM]) / 2)
    taps = (matrix[:, col.TAP], np.ones(len(matrix)), np.deg2rad(matrix[:, col.SHIFT]))
    return TwoPorts(forward.real, forward.imag, backward.real, backward.imag, *shunts, *taps, inverse_reactance)


def read_branches(tables: Tables, conversion: Conversion) -> tuple[Branches, Flags]:
    """Return all branches, with ppc bus rows for nodes, and which of them are in service."""
    matrix = np.vstack([conversion.ppc["branch"], _tcsc_as_branches(tables, conversion)])
    table = np.full(len(matrix), "tcsc", dtype="U9")
    position, winding, from_bus, to_bus = np.zeros((4, len(matrix)), dtype=int)
    ranges = conversion.branch_ranges | {"tcsc": (len(conversion.ppc["branch"]), len(matrix))}
    for name, (first, last) in ranges.items():
        rows, span = tables[name], slice(first, last)
        if name == "switch":
            rows = rows.where(conversion.switches_with_impedance)
            ends = rows["bus"], tables.locate("bus", rows["element"])
        elif name == "trafo3w":
            # The star node counts as part of the hv bus.
            ends = np.tile(rows["hv_bus"], 3), np.concatenate([rows["hv_bus"], rows["mv_bus"], rows["lv_bus"]])
            winding[span] = np.repeat([0, 1, 2], len(rows))
        else:
            ends = rows[ENDS[name][0]], rows[ENDS[name][1]]
        table[span], position[span] = name, np.resize(rows.positions, last - first)
        from_bus[span], to_bus[span] = ends
    nodes = matrix[:, [col.F_BUS, col.T_BUS]].astype(int).T
    everything = np.arange(len(matrix))
    branches = Branches(table, position, winding, from_bus, to_bus, nodes[0], nodes[1], everything, two_ports(matrix))
    return branches, matrix[:, col.BR_STATUS] > 0


def _tcsc_as_branches(tables: Tables, conversion: Conversion) -> Floats:
    rows, converted = tables["tcsc"], conversion.ppc["tcsc"]
    matrix = np.zeros((len(rows), conversion.ppc["branch"].shape[1]))
    matrix[:, [col.F_BUS, col.T_BUS, col.BR_STATUS]] = converted[:, [TCSC_F_BUS, TCSC_T_BUS, TCSC_STATUS]]
    base_ohm = tables["bus"]["vn_kv"][rows["from_bus"]] ** 2 / conversion.ppc["baseMVA"]
    with np.errstate(divide="ignore", invalid="ignore"):
        matrix[:, col.BR_X] = 1 / (susceptance_siemens(rows, rows["thyristor_firing_angle_degree"]) * base_ohm)
    matrix[:, col.TAP] = 1.0
    return matrix
