"""The tie lines of an area, and the voltage and power at their midpoints."""

from typing import Any

import casadi as ca
import numpy as np

from pp_multiobj.areas.partition import labelled
from pp_multiobj.arrays import Expr, Flags, Ints, pick
from pp_multiobj.data.ends import ENDS, SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.point import Point
from pp_multiobj.terms.border import ties_of


class TieLines:
    """The supplied ties of one area. A three-winding transformer is one tie per winding that leaves its hv area.

    Attributes:
        ac, dc: The AC branches, and the dclines, DC lines and converters. They have the columns of `find_ties`,
            `owned` if the area has the from end, and in `far_end` the column of the end outside the area.
        branches: Each AC tie's branch in the whole grid.
        neighbours: The area beyond each AC tie.
        halved: The AC ties that the area models up to the midpoint. It has all of one that it owns and cannot divide.
    """

    def __init__(self, whole: Point, area: Any) -> None:
        ties, grid = ties_of(whole, area), whole.grid
        ties["owned"] = ties["owner"].isin([area])
        ties["far_end"] = np.where(ties["owned"], ties["to_column"], [ENDS[table][0] for table in ties["table"]])
        branches, divisible = np.full(len(ties), -1), np.zeros(len(ties), dtype=bool)
        for table in sorted(SIDES.keys() & ties["table"].tolist()):
            group = ties[ties["table"] == table]
            rows = labelled(grid, table, group["element"].to_numpy())
            windings = group["to_column"].map(ENDS[table].index).to_numpy() * (table == "trafo3w")
            branches[group.index], divisible[group.index] = grid.branches.of(rows, windings), _is_divisible(rows)
        self.ac, self.dc = ties[branches >= 0].reset_index(drop=True), ties[~ties["table"].isin(SIDES)]
        self.branches, self.owned = branches[branches >= 0], self.ac["owned"].to_numpy()
        self.neighbours = np.where(self.owned, self.ac["to_area"], self.ac["from_area"])
        self.halved = divisible[branches >= 0] | ~self.owned

    def __len__(self) -> int:
        return len(self.branches)

    def midpoints(self, point: Point, branches: Ints | None = None) -> tuple[Expr, Expr, Expr, Expr]:
        """Return vm, va, and P and Q out of the area at the midpoints. `branches` are the ties in a part of the grid.

        With V, I and S entering the series impedance Z at the to end: V_mid = V - I Z / 2, S_mid = S - |I|^2 Z / 2.
        Z is as the net gives it, so a tap or a series compensation acts in the owner's half alone.
        """
        branches = self.branches if branches is None else branches
        circuit, nodes = point.grid.branches.circuit.take(branches), point.grid.branches.to_node[branches]
        half = 1 / (circuit.g_to_from + 1j * circuit.b_to_from) / 2
        vm = point.vm_at(nodes) / circuit.ratio_to
        p = pick(point.flows.p_to, branches) - vm**2 * circuit.g_to
        q = pick(point.flows.q_to, branches) + vm**2 * circuit.b_to
        real, imaginary = vm - (p * half.real + q * half.imag) / vm, (q * half.real - p * half.imag) / vm
        square, sign = (p**2 + q**2) / vm**2, np.where(self.owned, -1.0, 1.0)
        vm, va = ca.sqrt(real**2 + imaginary**2), point.va_at(nodes) + ca.atan2(imaginary, real)
        return vm, va, (p - square * half.real) * sign, (q - square * half.imag) * sign


def _is_divisible(rows: Rows) -> Flags:
    """Tell which branches are symmetric, and have no setting or angle limit that spans both halves."""
    if rows.table in ("switch", "trafo3w"):
        return np.full(len(rows), rows.table == "switch")
    if rows.table == "tcsc":
        return ~rows["optimize"] & ~rows["controllable"]
    any_angle = np.isnan(rows["min_angle_degree"]) & np.isnan(rows["max_angle_degree"])
    if rows.table == "impedance":
        return any_angle & (rows["rft_pu"] == rows["rtf_pu"]) & (rows["xft_pu"] == rows["xtf_pu"])
    in_own_half = rows.table == "trafo" and (rows["tap_side"] == "hv") & ~rows["tap_dependency_table"]
    return any_angle & (~rows["optimize"] | in_own_half)
