"""Reserve: the power that running units can add within a step."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick, stack
from pp_multiobj.commitment.transitions import Transitions
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS, OVER_TIME, UNITS
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.commitment import while_on
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.sizes import scaled
from pp_multiobj.multiperiod.ramps import RAMP, Ramps
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula
from pp_multiobj.terms.common import AreaTerm, in_area, require_area
from pp_multiobj.terms.formulation import Formulation

OFFER, RESERVE = "max_reserve_mw", "reserve_mw"


class Reserve(AreaTerm):
    """The MW that running units can add within a step, inside their limits and ramps. The results gain `reserve_mw`.

    Only a unit with a `max_reserve_mw` offers any. A load or a storage unit does so by taking less.

    Args:
        area: Count only the units at buses of this `zone`.
        name: Its name in the results.

    Examples:
        Only the first gen offers reserve, so it stays 200 MW below its limit of 300.

        >>> net = pn.case9()
        >>> net.gen["max_reserve_mw"] = [300.0, np.nan]
        >>> _ = mo.rundcopp(net, constraints=[mo.Reserve() >= 200])
        >>> round(float(net.res_gen.p_mw[0])), round(float(net.res_gen.reserve_mw[0]))
        (100, 200)
    """

    price_part, stacks = "loss", True

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_area(point, self.area)
        if Offers not in model.shared:
            model.shared[Offers] = Offers(model)
        offers: Offers = model.shared[Offers]
        counted = np.flatnonzero(in_area(offers.zones, self.area))
        held, available = (
            point.sum_by_point(pick(each, counted), offers.points[counted]) for each in (offers.held, offers.available)
        )

        def exact(solution: Solution) -> Floats:
            return solution.evaluate(available)[0]

        quantity = Quantity(held, point.base, exact, (offers.problem,))
        return Formula(quantity, "up", "a unit gives the least of several rooms")


class _Room(NamedTuple):
    """The reserve of the units `at` is at most `mw`, because of a column with the value `bound`."""

    column: str
    at: Ints
    mw: Expr
    bound: Floats
    unit: Floats | float = 1.0
    """The column's units per MW."""


class Offers:
    """A variable 0 <= r <= each of its rooms, for the units of one point that offer reserve.

    Attributes:
        held: The variables, in MW.
        available: The least of each unit's rooms, which is what it can add whether or not it is asked to.
    """

    def __init__(self, model: Formulation) -> None:
        self._model, self._point, self.problem = model, model.point, Problem()
        point = model.point
        if all(np.isnan(point.grid.tables[table][OFFER]).all() for table in UNITS) and Ramps not in model.shared:
            raise ValueError(f"No unit offers reserve. Set {OFFER} on those that do.")
        offering = [rows for each in map(point.grid.live, UNITS) if len(rows := each.where(each[OFFER] > 0))]
        parts = [self._add(rows) for rows in offering]
        self.held, self.available = stack([held for held, _ in parts]), stack([most for _, most in parts])
        self.zones = np.concatenate([np.zeros(0, dtype=object), *(point.zone(rows) for rows in offering)])
        self.points = np.concatenate([np.zeros(0, dtype=int), *(rows.point for rows in offering)])

    def _add(self, rows: Rows) -> tuple[Expr, Expr]:
        point = self._point
        held = self.problem.variable(f"{rows.table}.reserve", np.zeros(len(rows)), 0.0).expr * point.base
        available = stack([np.full(len(rows), np.inf)])
        for room in self._rooms(rows):
            if len(room.at):
                self._limit(rows.where(room.at), room, pick(held, room.at))
                places = np.full(len(rows), len(room.at))
                places[room.at] = np.arange(len(room.at))
                available = ca.fmin(available, pick(stack([room.mw, np.inf]), places))
        available = ca.fmax(available, 0)
        point.outputs.replace(live := point.grid.live(rows.table), RESERVE, np.zeros(len(live)))
        point.outputs.replace(rows, RESERVE, available)
        return held, available

    def _limit(self, rows: Rows, room: _Room, held: Expr) -> None:
        point, unit = self._point, room.unit * self._point.base
        sign = -1 if room.column.startswith("min_") else 1
        edge = sign * room.bound / unit
        block = self.problem.constrain(f"{rows.table}.reserve", (held - room.mw) / point.base + edge)
        cells = (rows.table, room.column, rows.index, room.bound, block, np.arange(len(rows)), edge, True)
        points = None if point.grid.labels[0] is None else point.grid.labels[rows.point]
        # The unit's own limit gives way under soft limits, and this one with it.
        self.problem.limits.append(Limit(*cells, lambda x: x * unit * sign, "p", points=points, cause="reserve"))

    def _rooms(self, rows: Rows) -> list[_Room]:
        point, everyone = self._point, np.arange(len(rows))
        infeed = pick(point.outputs.column(rows.table, "p_mw"), rows.positions) * INFEED_SIGNS[rows.table]
        column = "max_p_mw" if INFEED_SIGNS[rows.table] > 0 else "min_p_mw"
        most = rows[column] * INFEED_SIGNS[rows.table]
        is_free = dispatchable(point.grid, rows)
        if not is_free.all():  # a set point overrides the limits
            given = rows["p_mw"] * rows["scaling"] * INFEED_SIGNS[rows.table]
            most = np.where(is_free, most, np.maximum(most, given))
        with_transitions, has_ceiling = self._ceilings(rows, infeed, is_free)
        at = np.flatnonzero(~np.isnan(most) & ~has_ceiling)
        highest = while_on(point, rows, scaled(point, rows, np.nan_to_num(most)))
        # An offer above the unit's range is no limit of its own.
        span = np.where(is_free, rows["max_p_mw"] - rows["min_p_mw"], np.nan)
        capped = everyone[~(rows[OFFER] >= span)]
        offer = while_on(point, rows, scaled(point, rows, rows[OFFER]))
        return [
            _Room(OFFER, capped, pick(offer, capped), rows[OFFER][capped]),
            _Room(column, at, pick(highest - infeed, at), rows[column][at]),
            *with_transitions,
            self._ramp_room(rows),
        ]

    def _ceilings(self, rows: Rows, infeed: Expr, is_free: np.ndarray) -> tuple[list[_Room], np.ndarray]:
        """Return the rooms of the committable units, and which rows have one."""
        rooms, covered = [], np.zeros(len(rows), dtype=bool)
        if transitions := self._model.shared.get(Transitions, {}).get(rows.table):
            units = transitions.units
            first = units.entries_at(self._point)[0] // units.count * len(rows.labels) // rows.copies
            for each in transitions.ceilings():
                _, at, own = np.intersect1d(
                    rows.positions + first, units.in_all_rows[each.entries], return_indices=True
                )
                at, own = at[is_free[at]], own[is_free[at]]
                rooms.append(_Room(each.column, at, pick(each.mw, own) - pick(infeed, at), each.bound[own]))
                covered[at] = True
        return rooms, covered

    def _ramp_room(self, rows: Rows) -> _Room:
        """Without a power in the step before, a unit can add what it ramps in one step. A single OPF is an hour."""
        point = self._point
        if ramps := self._model.shared.get(Ramps):
            limits, hours, used = ramps.at(point, rows)
        else:
            given = point.grid.tables.read_column(rows.table, RAMP, OVER_TIME[rows.table][RAMP])
            limits, hours, used = given[rows.own_positions], np.ones(len(rows)), np.zeros(len(rows))
        at = np.flatnonzero(limits * hours < np.fmin(rows["max_p_mw"] - rows["min_p_mw"], np.inf))
        allowed = while_on(point, rows, scaled(point, rows, np.nan_to_num(limits) * hours))
        room = allowed - stack([used]) * INFEED_SIGNS[rows.table]
        return _Room(RAMP, at, pick(room, at), limits[at], 1 / hours[at])
