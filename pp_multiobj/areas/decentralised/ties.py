"""An area's AC ties, and what is measured in their middle."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pp_multiobj.areas.partition import Partition
from pp_multiobj.arrays import Expr, Flags, Ints, pick
from pp_multiobj.grid.ends import SIDES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.tables import Rows
from pp_multiobj.model.point import Point

_WINDINGS = {"mv_bus": 1, "lv_bus": 2}


@dataclass(frozen=True)
class Ties:
    """The live AC ties of one area, as branches of the whole grid. A three-winding transformer has one per winding."""

    branches: Ints
    outgoing: Flags
    """Whether the area has the from end, and so owns the tie."""
    neighbours: NDArray[Any]
    halved: Flags
    """Whether the area models only its half. An owner needs all of a tie whose settings or limits span both."""

    @classmethod
    def of(cls, partition: Partition, grid: Grid, area: Any) -> "Ties":
        ties = partition.ties_of(area)
        branches, divisible = np.full(len(ties), -1), np.zeros(len(ties), dtype=bool)
        for table in set(SIDES) & set(ties["table"]):
            chosen = (ties["table"] == table).to_numpy()
            rows = labelled(grid, table, ties["element"].to_numpy()[chosen])
            windings = np.array([_WINDINGS.get(end, 0) for end in ties["to_column"][chosen]]) * (table == "trafo3w")
            branches[chosen], divisible[chosen] = grid.branches.of(rows, windings), _is_divisible(rows)
        outgoing, live = ties["from_area"].isin([area]).to_numpy(), branches >= 0
        neighbours = np.where(outgoing, ties["to_area"], ties["from_area"])
        return cls(branches[live], outgoing[live], neighbours[live], (divisible | ~outgoing)[live])

    def __len__(self) -> int:
        return len(self.branches)


def _is_divisible(rows: Rows) -> Flags:
    if rows.table in ("switch", "trafo3w"):
        return np.full(len(rows), rows.table == "switch")
    if rows.table == "tcsc":
        return ~rows["optimize"] & ~rows["controllable"]
    any_angle = np.isnan(rows["min_angle_degree"]) & np.isnan(rows["max_angle_degree"])
    if rows.table == "impedance":
        return any_angle & (rows["rft_pu"] == rows["rtf_pu"]) & (rows["xft_pu"] == rows["xtf_pu"])
    in_own_half = rows.table == "trafo" and (rows["tap_side"] == "hv") & ~rows["tap_dependency_table"]
    return any_angle & (~rows["optimize"] | in_own_half)


def midpoints(point: Point, branches: Ints, outgoing: Flags) -> tuple[Expr, Expr, Expr, Expr]:
    """Return vm, va, and P and Q out of the area, for ties that the point has whole.

    A midpoint lies behind the to end's half of the tie as the net gives it. So that half never changes, and whatever
    the owner sets acts on the owner's side.
    """
    circuit, nodes = point.grid.branches.circuit.take(branches), point.grid.branches.to_node[branches]
    half = 1 / (circuit.g_to_from + 1j * circuit.b_to_from) / 2
    vm = point.vm_at(nodes) / circuit.ratio_to
    p = pick(point.flows.p_to, branches) - vm**2 * circuit.g_to
    q = pick(point.flows.q_to, branches) + vm**2 * circuit.b_to
    real, imaginary = vm - (p * half.real + q * half.imag) / vm, (q * half.real - p * half.imag) / vm
    square, sign = (p**2 + q**2) / vm**2, np.where(outgoing, -1.0, 1.0)
    return (
        ca.sqrt(real**2 + imaginary**2),
        point.va_at(nodes) + ca.atan2(imaginary, real),
        (p - square * half.real) * sign,
        (q - square * half.imag) * sign,
    )


def labelled(grid: Grid, table: str, labels: NDArray[Any]) -> Rows:
    return grid.tables[table].where(grid.tables.locate(table, labels))
