"""The reserve that each unit holds, its sums by area, and their prices."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick, stack
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import UNITS
from pp_multiobj.multiperiod.horizon import Horizon
from pp_multiobj.optim.blocks import Block, Limit
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.reserves.rooms import OFFER, Room, Rooms, has_room
from pp_multiobj.terms.common import in_area
from pp_multiobj.terms.formulation import Formulation

RESERVE, PRICE = "reserve_mw", "reserve_eur_per_mw"
_NOISE = 1e-7
"""The share of the objective's slope that an interior-point solver leaves of a multiplier that is zero."""


class _Sum(NamedTuple):
    """A term's equation, whose multiplier is what one more MW is worth to all that uses the term."""

    area: Any
    block: Block


class Offers:
    """A variable 0 <= r <= each of its rooms, for the units of one point that offer reserve."""

    def __init__(self, model: Formulation) -> None:
        self._model, self._point, self.problem = model, model.point, Problem()
        self._sums: dict[str, _Sum] = {}
        self._tables = _tables_with_offers(model)
        offering = [rows for table in self._tables if len(rows := self._offering(table))]
        parts = [self._add(rows) for rows in offering]
        self._held, self._available = stack([held for held, _ in parts]), stack([most for _, most in parts])
        self._zones = np.concatenate([np.zeros(0, dtype=object), *(self._point.zone(rows) for rows in offering)])
        self._points = np.concatenate([np.zeros(0, dtype=int), *(rows.point for rows in offering)])
        model.priced_results.append(self._add_prices)

    def add_sum(self, problem: Problem, name: str, area: Any) -> tuple[Expr, Expr]:
        """Add R = the sum of r in an area. Return R in MW, and what the units can add whether or not they are asked."""
        point, counted = self._point, np.flatnonzero(in_area(self._zones, area))
        held, available = (
            point.sum_by_point(pick(each, counted), self._points[counted]) for each in (self._held, self._available)
        )
        whole = problem.variable("reserve", np.zeros(len(point.grid.labels))).expr
        self._sums[name] = _Sum(area, problem.equate("reserve", whole - held / point.base))
        return whole * point.base, available

    def _offering(self, table: str) -> Rows:
        point = self._point
        everyone, live = point.grid.tables[table], point.grid.live(table)
        point.outputs.replace(everyone, RESERVE, np.zeros(len(everyone)))
        rows = live.where((live[OFFER] > 0) & has_room(point, live))
        if table == "storage":
            self._refuse_fixed_storage(live.where(live[OFFER] > 0))
        return rows

    def _refuse_fixed_storage(self, rows: Rows) -> None:
        horizon: Horizon | None = self._model.shared.get(Horizon)
        is_dispatched = horizon.timing.scheduled[rows.own_positions] if horizon else rows["controllable"]
        problem = "is set, but the OPF does not dispatch this unit, so it keeps no energy back. Make it controllable"
        rows.refuse(~is_dispatched, OFFER, problem)
        self._point.grid.tables.raise_faults()

    def _add(self, rows: Rows) -> tuple[Expr, Expr]:
        """Return the units' variables in MW, and the least of each one's rooms."""
        held = self.problem.variable(f"{rows.table}.reserve", np.zeros(len(rows)), 0.0).expr * self._point.base
        available = stack([np.full(len(rows), np.inf)])
        for room in Rooms(self._model, rows):
            self._limit(rows.where(room.at), room, pick(held, room.at))
            places: Ints = np.full(len(rows), len(room.at))
            places[room.at] = np.arange(len(room.at))
            available = ca.fmin(available, pick(stack([room.mw, np.inf]), places))
        available = ca.fmax(available, 0)
        self._point.outputs.replace(rows, RESERVE, available)
        return held, available

    def _limit(self, rows: Rows, room: Room, held: Expr) -> None:
        """The unit's own limit gives way under soft limits, so this one is a limit too, with the same name."""
        point = self._point
        sign = -1 if room.column.startswith("min_") else 1
        unit = sign * room.unit * point.base
        excess = room.excess(held) if room.excess else held - room.mw
        edge = room.bound / unit
        block = self.problem.constrain(f"{rows.table}.reserve", excess / point.base + edge)
        cells = (rows.table, room.column, rows.index, room.bound, block, np.arange(len(rows)), edge, True)
        points = None if point.grid.labels[0] is None else point.grid.labels[rows.point]
        self.problem.limits.append(
            Limit(*cells, lambda x: x * unit, "p", points=points, cause="reserve", is_rate=room.is_rate)
        )

    def _add_prices(self, solution: Solution, weights: Floats, results: list[dict[str, Any]]) -> None:
        """A unit is paid the price of each sum that it counts for."""
        point, prices = self._point, {}
        for name, (_, block) in self._sums.items():
            dual = solution.duals.get(block, np.zeros(len(weights)))
            prices[name] = np.where(dual > _NOISE * solution.scale, dual, 0.0) / (point.base * weights)
        for table in self._tables:
            rows = point.grid.tables[table]
            counted = [in_area(point.zone(rows), each.area) & (rows[OFFER] > 0) for each in self._sums.values()]
            paid = (np.array(counted) * np.array(list(prices.values()))[:, rows.point]).sum(axis=0)
            for own, cells in zip(results, np.split(paid, len(results)), strict=True):
                own[f"res_{table}"][PRICE] = cells
        for number, own in enumerate(results):
            terms = own["res_objective"]
            terms["price"] = [prices[name][number] if name in prices else np.nan for name in terms.index]


def _tables_with_offers(model: Formulation) -> list[str]:
    """Return the tables that have the column in some step, so that all steps have the same results."""
    tables, horizon = model.point.grid.tables, model.shared.get(Horizon)
    profiled = horizon.timing.profiles.cells if horizon else {}
    found = [table for table in UNITS if (table, OFFER) in profiled or not np.isnan(tables[table][OFFER]).all()]
    if not found:
        raise ValueError(f"No unit offers reserve. Set {OFFER} on those that do.")
    return found
