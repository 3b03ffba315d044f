"""All limits of one contingency state as flat arrays, which are quick to test."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Flags, Floats, Ints, filled
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.products import join
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.state import ContingencyState
from pp_multiobj.security.unit_branches import branches_of_units


class Broken(NamedTuple):
    """The cells of the user's tables whose limits one contingency breaks, worst first."""

    cell: Ints
    """A number for each, which is the same in every state."""
    excess: Floats
    table: NDArray[Any]
    element: NDArray[Any]
    limit: NDArray[Any]
    bound: Floats
    value: Floats

    @classmethod
    def by_failure(cls, number: int) -> "Broken":
        """Return what stands for a power flow that has failed. It is worse than any other violation."""
        cells = -1 - number, np.inf, "net", None, "power flow", np.nan, np.nan
        return cls(*(np.array([each], dtype=object if isinstance(each, str) else None) for each in cells))


class GridPlaces:
    """Where some rows of several tables are in the AC grid: each one's branch and node, or -1."""

    def __init__(self, grid: Grid, tables: list[Rows]) -> None:
        self._size, branches, nodes = len(grid.nodes["bus"]), [], []
        for rows in tables:
            branch = node = np.full(len(rows), -1)
            if rows.table in SIDES:
                branch = np.max([grid.branches.of(rows, winding) for winding in range(3)], axis=0)
                node = np.append(grid.branches.from_node, -1)[branch]
            elif rows.table == "bus":
                node = grid.nodes["bus"].of_bus[rows.positions]
            elif "bus" in rows.columns:
                branch, node = branches_of_units(grid, rows), grid.node(rows)
            branches.append(branch)
            nodes.append(node)
        self._branch, self._node = join(branches), join(nodes)

    def lost_in(self, case: Contingency, chosen: Ints | slice = slice(None)) -> Flags:
        """Tell which of them, or of those chosen, an outage of branches takes out or cuts off."""
        branches = self._branch[chosen]
        lost = np.zeros(len(branches), dtype=bool)
        if len(case.dead_nodes):
            is_dead = np.zeros(self._size + 1, dtype=bool)
            is_dead[case.dead_nodes] = True
            lost = is_dead[self._node[chosen]]
        for branch in case.opened:
            lost |= branches == branch
        return lost

    def lost_in_each(self, cases: Sequence[Contingency], chosen: Ints | slice = slice(None)) -> Flags:
        """Tell the same for many outages, each in a column."""
        branches, opened = self._branch[chosen], [each.opened for each in cases]
        out = np.array([branch for each in opened for branch in each], dtype=int)
        # The last row is for what has no branch.
        is_out = np.zeros((max(branches.max(initial=0), out.max(initial=0)) + 2, len(cases)), dtype=bool)
        is_out[out, np.repeat(np.arange(len(cases)), [len(each) for each in opened])] = True
        lost = is_out[branches]
        for column in np.flatnonzero([len(each.dead_nodes) for each in cases]).tolist():
            lost[:, column] = self.lost_in(cases[column], chosen)
        return lost


class LimitRows:
    """A row for each row of each limit. Balances and set points are left out, as a power flow meets them."""

    def __init__(self, state: ContingencyState) -> None:
        self.limits = limits = [each for each in state.problem.limits if not each.is_set_point]
        first, grid, sizes = state.power_flow.equations.first, state.point.grid, [len(each.rows) for each in limits]
        self.at = join([first[each.block] + each.rows for each in limits])
        """Each one's place among the state's rows."""
        self.owner = np.repeat(np.arange(len(limits)), sizes)
        self.firsts = np.cumsum([0, *sizes])
        self.edge, self._bound, unit = (
            np.concatenate([np.zeros(0), *(filled(getattr(each, name), len(each.rows)) for each in limits)])
            for name in ("edge", "bound", "excess_unit")
        )
        self.slope = np.repeat([1.0 if each.upper else -1.0 for each in limits], sizes) / unit
        self.is_flow = np.repeat([each.kind == "flow" and each.table in SIDES for each in limits], sizes).astype(bool)
        rows = [grid.tables[each.table].where(grid.tables.locate(each.table, each.elements)) for each in limits]
        codes = [crc32(f"{each.table}.{each.column}".encode()) << 31 for each in limits]
        self.cell = join([code + each.positions for code, each in zip(codes, rows, strict=True)])
        self.places = GridPlaces(grid, rows)

    def excess(self, rows: Floats) -> Floats:
        """Return how far each row is beyond its limit, in its `excess_unit`."""
        return (rows.take(self.at) - self.edge) * self.slope

    def broken(self, rows: Floats, case: Contingency | None = None) -> Broken | None:
        """`case` is needed if the rows are those of the intact grid's equations. What it takes away has no limits."""
        excess = self.excess(rows)
        if case:
            excess[self.places.lost_in(case)] = -np.inf
        if not len(beyond := np.flatnonzero(excess > VIOLATION_TOLERANCE)):
            return None
        beyond = beyond[np.argsort(-excess[beyond], kind="stable")]
        beyond = beyond[np.sort(np.unique(self.cell[beyond], return_index=True)[1])]
        names, value = np.empty((3, len(beyond)), dtype=object), np.empty(len(beyond))
        for number in np.unique(self.owner[beyond]):
            limit, own = self.limits[number], self.owner[beyond] == number
            first, last = self.firsts[number : number + 2]
            names[0, own], names[2, own] = limit.table, limit.column
            names[1, own] = limit.elements[beyond[own] - first]
            value[own] = limit.measure(rows[self.at[first:last]])[beyond[own] - first]
        return Broken(self.cell[beyond], excess[beyond], names[0], names[1], names[2], self._bound[beyond], value)

    def take(self, chosen: Flags, back_off: Floats | None = None) -> list[Limit]:
        """Return new limits on some of the rows, each tighter by its `back_off`, which is an excess."""
        shift, taken = np.zeros(len(chosen)) if back_off is None else back_off / self.slope, []
        for limit, first, last in zip(self.limits, self.firsts, self.firsts[1:], strict=False):
            if (own := chosen[first:last]).any():
                part, moved = limit.take(own), shift[first:last][own]
                taken.append(replace(part, edge=part.edge - moved, measure=partial(_shifted, part.measure, moved)))
        return taken


def _shifted(measure: Callable[[Floats], Floats], shift: Floats, values: Floats) -> Floats:
    return measure(values + shift)
