"""The ends of all branches as one vector: the from ends, then the to ends."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick, stack
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.point import Point

_TINY = 1e-20  # keeps a root differentiable at zero flow


class Terminals:
    """Powers, currents and voltages at all branch ends, in per unit."""

    def __init__(self, point: Point) -> None:
        self._point, self._branches = point, point.grid.branches
        self.nodes = np.concatenate([self._branches.from_node, self._branches.to_node])
        self.kv = point.grid.node_kv[self.nodes]

    def of(self, rows: Rows, side: str) -> Ints:
        """Return the terminal of each row at one side, and -1 where it is dead."""
        number = SIDES[rows.table].index(side)
        branches = self._branches.of(rows, number if rows.table == "trafo3w" else 0)
        return np.where(branches < 0, -1, branches + (len(self._branches) if number else 0))

    def p(self) -> Expr:
        return stack([self._point.flows.p_from, self._point.flows.p_to])

    def q(self) -> Expr:
        flows = self._point.flows
        return np.zeros(len(self.nodes)) if flows.q_from is None else stack([flows.q_from, flows.q_to])

    def vm(self) -> Expr:
        return self._point.vm_at(self.nodes)

    def va(self) -> Expr:
        return self._point.va_at(self.nodes)

    def squared(self, terminals: Ints, is_current: bool) -> Expr:
        """Return the squared current or apparent power of some terminals."""
        groups = self._point.connected
        ends = [
            (f.i_squared_from, f.i_squared_to) if is_current else (f.s_squared_from, f.s_squared_to) for _, f in groups
        ]
        order = np.concatenate([branches + side for branches, _ in groups for side in (0, len(self._branches))])
        return pick(stack([each for pair in ends for each in pair]), np.argsort(order)[terminals])

    def apparent(self) -> Expr:
        return ca.sqrt(self.p() ** 2 + self.q() ** 2 + _TINY)

    def current(self) -> Expr:
        return self.apparent() / self.vm()


def rated_mva(rows: Rows, side: str, bus_kv: Floats, by_current: bool) -> Floats:
    """Return the power that loads a line or transformer to 100 % at its bus's nominal voltage."""
    if rows.table == "line":
        return rows["max_i_ka"] * rows["df"] * rows["parallel"] * np.sqrt(3) * bus_kv
    rating = rows["sn_mva"] * rows["df"] * rows["parallel"] if rows.table == "trafo" else rows[f"sn_{side}_mva"]
    return rating * bus_kv / rows[f"vn_{side}_kv"] if by_current else rating
