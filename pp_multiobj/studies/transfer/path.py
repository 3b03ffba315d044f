"""The active power of the units as a function of the shift: P = clip(P0 + key λ, limits), which is piecewise linear."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import GENERATORS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.slack_angles import held_ext_grids
from pp_multiobj.model.forms import PerForm
from pp_multiobj.results.balance import cells
from pp_multiobj.results.oversteps import broken_limits
from pp_multiobj.studies.transfer.base_case import dc_results
from pp_multiobj.studies.transfer.shift_keys import shift_keys
from pp_multiobj.study.power_flow import results_at_set_points

ENDLESS_MW = 1e6
"""A shift that gets this far has no end."""
_SAME_MW, _BROKEN_MW = 1e-7, 1e-3


class _AtSetPoints(NamedTuple):
    """A grid at its own set points."""

    grid: Grid


_POWER_FLOW = PerForm(
    "transfer",
    ac=lambda case: results_at_set_points(case.grid, q_limits=True),
    dc=lambda case: dc_results(case.grid.tables.net),
)


def of_units(grid: Grid, column: str) -> Floats:
    """Return a column for all ext_grids, gens and sgens, one table after the other. That is the order of all arrays."""
    return np.concatenate([grid.tables[table][column] for table in GENERATORS])


def places(grid: Grid, rows: Rows) -> np.ndarray:
    """Return where some rows stand in that order."""
    return rows.positions + sum(len(grid.tables[table]) for table in GENERATORS[: GENERATORS.index(rows.table)])


@dataclass(frozen=True)
class Ramp:
    """One area's units on their way up, or down. `room` is how far each can go."""

    shares: Floats
    room: Floats

    @cached_property
    def _stops(self) -> Floats:
        """The λ at which each unit reaches its limit."""
        return np.divide(self.room, self.shares, out=np.zeros(len(self.room)), where=self.shares > 0)

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """Those λ in order, and the area's shift at each."""
        order = np.argsort(self._stops)
        stops, shares = self._stops[order], self.shares[order]
        still_moving = shares[::-1].cumsum()[::-1]
        return np.append(0.0, stops), np.append(0.0, np.cumsum(np.diff(stops, prepend=0.0) * still_moving))

    @property
    def most_mw(self) -> float:
        return float(self.corners[1][-1])

    @property
    def last_unit(self) -> int:
        return int(np.argmax(np.where(self.shares > 0, self._stops, -1.0)))

    def moves(self, shift_mw: float) -> Floats:
        stops, shifts = self.corners
        return self.shares * np.minimum(np.interp(shift_mw, shifts, stops), self._stops)


@dataclass(frozen=True)
class ShiftPath:
    """The units of one operating point. A slack moves on paper only, as it also takes the losses."""

    grid: Grid
    p_mw: Floats
    is_slack: Flags
    shifts: Flags
    forward: tuple[Ramp, Ramp]
    """The rising and the falling area in a positive shift."""
    backward: tuple[Ramp, Ramp]
    shares_as_slack: Flags
    """The slacks whose P limits bound only their share of the shift, so that the losses do not end it early."""
    overridden: dict[str, Flags]
    """By P limit, the slacks that do not shift and are beyond it at the set points. No shift is meant to cure that."""
    flow: dict[str, Any]
    """The power flow at the set points, if it was needed."""

    @classmethod
    def read(cls, grid: Grid, from_area: Any, to_area: Any) -> "ShiftPath":
        is_slack = _slacks(grid)
        grid.tables.raise_faults()
        sides = [_shares(grid, area) for area in (from_area, to_area)]
        for shares in sides:
            _refuse_split_slacks(grid, is_slack, shares > 0)
        grid.tables.raise_faults()
        alone = np.any([(shares > 0) & is_slack[shares > 0].all() for shares in sides], axis=0)
        shifts = sides[0] + sides[1] > 0
        shares_as_slack = shifts & is_slack & ~alone
        least, most = of_units(grid, "min_p_mw"), of_units(grid, "max_p_mw")
        only_balances = is_slack & ~shifts & ((least > -ENDLESS_MW) | (most < ENDLESS_MW))
        needs_flow = shares_as_slack.any() or only_balances.any() or grid.nodes["bus"].island.any()
        flow = _POWER_FLOW(_AtSetPoints(grid)) if needs_flow else {}
        set_points = [grid.tables[table]["p_mw"] * grid.tables[table]["scaling"] for table in GENERATORS[1:]]
        p_mw = np.concatenate([np.zeros(len(grid.tables["ext_grid"])), *set_points])
        if flow:
            results = [flow[f"res_{table}"]["p_mw"].to_numpy(float) for table in GENERATORS if len(grid.tables[table])]
            p_mw = np.where(is_slack, np.concatenate(results), p_mw)
        up, down = (
            np.where(alone, ENDLESS_MW, np.fmin(room, ENDLESS_MW).clip(0)) for room in (most - p_mw, p_mw - least)
        )
        excess = {"min_p_mw": least - p_mw, "max_p_mw": p_mw - most}
        overridden = {column: only_balances & (mw > _BROKEN_MW) for column, mw in excess.items()}
        forward, backward = ((Ramp(rises, up), Ramp(falls, down)) for rises, falls in (sides, sides[::-1]))
        return cls(grid, p_mw, is_slack, shifts, forward, backward, shares_as_slack, overridden, flow)

    def moves(self, shift_mw: float) -> Floats:
        rises, falls = self.forward if shift_mw >= 0 else self.backward
        return rises.moves(abs(shift_mw)) - falls.moves(abs(shift_mw))

    @property
    def most_mw(self) -> float:
        return min(each.most_mw for each in self.forward)

    def overridden_units(self) -> Iterator[tuple[Rows, str]]:
        """Yield those slacks, and the limit."""
        for column, is_beyond in self.overridden.items():
            for units in (self.grid.tables[table] for table in GENERATORS):
                if len(rows := units.where(is_beyond[places(self.grid, units)])):
                    yield rows, column

    def overridden_limits(self, results: Mapping[str, Any]) -> Iterator[pd.DataFrame]:
        """List the limits that these results still break, with the columns of `Report.violations`."""
        for rows, column in self.overridden_units():
            yield from broken_limits(self.grid, rows, column, cells(results, rows, "p_mw"))

    def exhausted_unit(self) -> dict[str, Any]:
        """Name the last unit of the area that runs out first."""
        side = int(self.forward[1].most_mw < self.forward[0].most_mw)
        units = [(table, index) for table in GENERATORS for index in self.grid.tables[table].index.tolist()]
        table, element = units[self.forward[side].last_unit]
        return {"table": table, "element": element, "limit": ("max_p_mw", "min_p_mw")[side]}


def corners_of(paths: Sequence[ShiftPath]) -> Floats:
    """Return the shifts between which all paths are linear, from the least to the most. Zero is among them."""
    backward = _corners([ramp for path in paths for ramp in path.backward])
    return np.append(-backward[:0:-1], _corners([ramp for path in paths for ramp in path.forward]))


def _corners(ramps: list[Ramp]) -> Floats:
    most = min(ENDLESS_MW, *(each.most_mw for each in ramps))
    shifts = np.unique(np.concatenate([each.corners[1] for each in ramps]).clip(max=most))
    return shifts[np.diff(shifts, prepend=-1.0) > _SAME_MW]


def _shares(grid: Grid, area: Any) -> Floats:
    shares = np.zeros(len(of_units(grid, "bus")))
    for rows, own in shift_keys(grid, area):
        shares[places(grid, rows)] = own
    return shares


def _slacks(grid: Grid) -> Flags:
    """Tell which units' power follows from the power flow. All ext_grids at a slack's bus share its power."""
    nodes, gens, ext_grids = grid.nodes["bus"], grid.live("gen"), grid.live("ext_grid")
    problem = "is True, but the island has another slack, so it is unclear who balances a transfer. Keep one of them"
    gens.refuse(gens["slack"] & ~nodes.is_reference(gens), "slack", problem)
    held = np.append(grid.node(held_ext_grids(grid)), grid.node(ext_grids)[nodes.is_reference(ext_grids)])
    problem = "is False, so nothing says what power this ext_grid keeps in a transfer. Blank it, or make it a gen"
    ext_grids.refuse(~np.isin(grid.node(ext_grids), held), "fixed_angle", problem)
    is_slack = np.zeros(len(of_units(grid, "bus")), dtype=bool)
    for rows in (ext_grids, gens.where(gens["slack"])):
        is_slack[places(grid, rows)] = True
    return is_slack


def islands_of_units(grid: Grid) -> np.ndarray:
    """Return each unit's AC island, which means something only if it is supplied."""
    nodes = grid.nodes["bus"]
    return nodes.island[nodes.of_bus[of_units(grid, "bus").astype(int)]]


def _refuse_split_slacks(grid: Grid, is_slack: Flags, shifts: Flags) -> None:
    islands, rows = islands_of_units(grid), grid.live("ext_grid")
    rivals = is_slack & ~shifts & np.isin(islands, islands[is_slack & shifts])
    problem = (
        "holds its angle in the island of an ext_grid that is to shift, so the angles decide between them. Give the "
        "area gens to shift, or make one of the two a gen"
    )
    rows.refuse(rivals[places(grid, rows)], "fixed_angle", problem)
