"""Generators' Q limits as `runpp` enforces them.

It first holds all voltages. Then it fixes every generator that is beyond a limit at that limit, solves again, and goes
on until none is beyond. It never frees one again, and it exempts the slacks and all FACTS devices and converters.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints, pick
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.link import Link
from pp_multiobj.optim.blocks import Block, Bounds

_BEYOND = 1e-9


class QLimits:
    """The buses of a linked point that switch from PV to PQ. At all others, the Q limits are ordinary limits.

    Each such bus has one equation, which `saturated` chooses: V = V_intact for 0, Q = Q_max for +1, Q = Q_min for -1.
    """

    def __init__(self, link: Link, switching: PVPQSwitching | None) -> None:
        """`switching` holds all voltages so far. The DC OPF has none."""
        self._switching, self.rows = switching, np.zeros(0, dtype=int)
        self.lower, self.upper = np.zeros((2, 0))
        if switching is None:
            return
        grid, (lower, upper), exempt = link.grid, switching.q_range, [np.zeros(0, dtype=int)]
        for holder in switching.holders:
            is_slack = holder.rows["slack"] if holder.rows.table == "gen" else holder.rows.table == "ext_grid"
            exempt.append(holder.where(is_slack | (not holder.is_generator)).nodes(grid))
        switches = ~np.isin(switching.nodes, np.concatenate(exempt)) & (np.isfinite(lower) | np.isfinite(upper))
        self.rows = np.flatnonzero(switches)
        self.lower, self.upper = lower[switches], upper[switches]
        problem, q = link.child.problem, switching.total_q
        problem.keep_limits(lambda limit: ~(np.isin(limit.rows, self.rows) & (limit.block is q)))
        link.movable.pop(switching.dv, None)
        self._sides = problem.constrain("side of the set point", pick(switching.dv.expr, self.rows))
        self.hold(np.zeros(len(self.rows), dtype=int))

    def bounds(self, saturated: Ints) -> Bounds:
        """Return the bounds that give each bus its equation."""
        if self._switching is None:
            return {}
        q, dv, at = self._switching.total_q, self._switching.dv, self.rows[saturated != 0]
        q_lower, q_upper, free = np.full(q.size, -np.inf), np.full(q.size, np.inf), np.zeros(dv.size)
        q_lower[at] = q_upper[at] = self.limit(saturated)[saturated != 0]
        free[at] = np.inf
        return {q: (q_lower, q_upper), dv: (0.0 - free, free)}

    def limit(self, saturated: Ints) -> Floats:
        return np.where(saturated > 0, self.upper, self.lower)

    def hold(self, saturated: Ints, guarded: Flags | bool = False) -> None:
        """Give the problem these equations. A `guarded` bus at a limit must also be on that side of its set point."""
        # A bus without a range is at its limit even if its Q happens to be just right.
        saturated = np.where((saturated == 0) & (self.lower == self.upper), 1, saturated)
        for block, (lower, upper) in self.bounds(saturated).items():
            block.lower, block.upper = lower, upper
        if self._switching:
            self._sides.lower = np.where(guarded & (saturated < 0), 0.0, -np.inf)
            self._sides.upper = np.where(guarded & (saturated > 0), 0.0, np.inf)

    def places(self, first: Mapping[Block, int]) -> tuple[Ints, Ints]:
        """Return where each bus's Q and V - V_intact stand among all rows, whose blocks begin at `first`."""
        if self._switching is None:
            return self.rows, self.rows
        return first[self._switching.total_q] + self.rows, first[self._switching.dv] + self.rows

    def enforce(self, solve: Callable[[Ints], Floats | None], first: Mapping[Block, int]) -> tuple[Floats | None, Ints]:
        """Return the last result of `solve`, which is a power flow with given equations, and those equations."""
        saturated, at = np.zeros(len(self.rows), dtype=int), self.places(first)[0]
        while (rows := solve(saturated)) is not None and (beyond := self.beyond(rows[at], saturated)).any():
            saturated = saturated + beyond
        return rows, saturated

    def beyond(self, q: Floats, saturated: Ints) -> Ints:
        """Return the limit that each bus is beyond, of those that still hold their voltage."""
        return ((q > self.upper + _BEYOND).astype(int) - (q < self.lower - _BEYOND)) * (saturated == 0)
