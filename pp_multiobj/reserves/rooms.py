"""What keeps a unit from adding more power: its offer, its range, its rating, its ramp and its stored energy."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick, stack
from pp_multiobj.commitment.transitions import Transitions
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS, OVER_TIME
from pp_multiobj.model.commitment import while_on
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import positive_size, scaled, size_of
from pp_multiobj.multiperiod.horizon import Horizon
from pp_multiobj.multiperiod.ramps import RAMP, Ramps
from pp_multiobj.multiperiod.storage import StoredEnergy
from pp_multiobj.multiperiod.stored_energy import Drawable, drawable_in_an_hour
from pp_multiobj.terms.formulation import Formulation

OFFER = "max_reserve_mw"
_RATINGS = ("max_s_mva", "sn_mva")


class Room(NamedTuple):
    """The reserve of the units `at` is at most `mw`, because of a column with the value `bound`."""

    column: str
    at: Ints
    mw: Expr
    bound: Floats
    unit: Floats | float = 1.0
    """The column's units per MW."""
    is_rate: bool = True
    """As for a `Limit`."""
    excess: Callable[[Expr], Expr] | None = None
    """Where `mw` is not smooth: a function of the reserve that is, and that is like reserve - `mw` near zero."""


def has_room(point: Point, rows: Rows) -> Flags:
    """A set point overrides the limits. If it is at or beyond one, the unit can add nothing."""
    given, most = _given_infeed(rows), _most_infeed(rows)
    has_q = "q_mvar" in rows.columns and "q_mvar" in point.outputs.names(rows.table)
    apparent = np.hypot(given, rows["q_mvar"] * rows["scaling"] if has_q else 0.0)
    is_at_rating = ~(most <= 0) & (apparent >= np.fmin(*_ratings(rows)))
    return dispatchable(point.grid, rows) | ~((given >= most) | is_at_rating)


def _given_infeed(rows: Rows) -> Floats:
    if rows.table == "ext_grid":
        return np.zeros(len(rows))
    return rows["p_mw"] * rows["scaling"] * INFEED_SIGNS[rows.table]


def _limit_column(table: str, *, of_most: bool) -> str:
    return "max_p_mw" if (INFEED_SIGNS[table] > 0) == of_most else "min_p_mw"


def _most_infeed(rows: Rows) -> Floats:
    return rows[_limit_column(rows.table, of_most=True)] * INFEED_SIGNS[rows.table]


def _least_infeed(point: Point, rows: Rows) -> Floats:
    limit = rows[_limit_column(rows.table, of_most=False)] * INFEED_SIGNS[rows.table]
    return np.where(dispatchable(point.grid, rows), limit, _given_infeed(rows))


def _least_of_all(point: Point, table: str) -> Floats:
    """A row that is not live has no power to ramp from."""
    least, live = np.full(len(point.grid.tables[table]), np.inf), point.grid.live(table)
    least[live.positions] = _least_infeed(point, live)
    return least


def _ratings(rows: Rows) -> list[Floats]:
    return [rows[column] if column in rows.columns else np.full(len(rows), np.nan) for column in _RATINGS]


class Rooms:
    """The rooms of some live rows of one table. Powers are in MW, and positive when they are fed in."""

    def __init__(self, model: Formulation, rows: Rows) -> None:
        self._shared, self._point, self._rows = model.shared, model.point, rows
        self._sign, self._most = INFEED_SIGNS[rows.table], _most_infeed(rows)
        self._infeed = self._result("p_mw") * self._sign
        horizon: Horizon | None = model.shared.get(Horizon)
        first = horizon.first_step(model.point) if horizon else 0
        self._steps = first + rows.point
        self._entries = first * (len(rows.labels) // rows.copies) + rows.positions
        """Each row's place among all rows of its table, in all steps."""

    def __iter__(self) -> Iterator[Room]:
        rooms = [self._offer(), *self._range(), *self._rating(), self._ramp(), *self._energy()]
        return (each for each in rooms if len(each.at))

    def _result(self, column: str) -> Expr:
        return pick(self._point.outputs.column(self._rows.table, column), self._rows.positions)

    def _in_use(self, values: Floats) -> Expr:
        """Return a value for each row at the unit's size, and zero while it is off."""
        return while_on(self._point, self._rows, scaled(self._point, self._rows, np.nan_to_num(values)))

    def _offer(self) -> Room:
        """r <= max_reserve_mw. An offer of the unit's whole range is no limit of its own."""
        offer = self._rows[OFFER]
        is_free = dispatchable(self._point.grid, self._rows)
        at = np.flatnonzero(~(is_free & (offer >= self._most - _least_infeed(self._point, self._rows))))
        return Room(OFFER, at, pick(self._in_use(offer), at), offer[at])

    def _range(self) -> Iterator[Room]:
        """P + r <= max_p_mw, or max_start_p_mw around a start and a stop."""
        rows, is_open = self._rows, ~np.isnan(self._most)
        if transitions := self._shared.get(Transitions, {}).get(rows.table):
            is_free = dispatchable(self._point.grid, rows)
            for each in transitions.ceilings():
                _, at, own = np.intersect1d(
                    self._entries, transitions.units.in_all_rows[each.entries], return_indices=True
                )
                is_open[at] &= ~is_free[at]
                applies = is_free[at] | (each.column == "max_start_p_mw")
                at, own = at[applies], own[applies]
                yield Room(each.column, at, pick(each.mw, own) - pick(self._infeed, at), each.bound[own])
        at, column = np.flatnonzero(is_open), _limit_column(rows.table, of_most=True)
        yield Room(column, at, pick(self._in_use(self._most) - self._infeed, at), rows[column][at])

    def _rating(self) -> Iterator[Room]:
        """(P + r)² + Q² <= max_s_mva². The unit keeps its Q, and one that only takes less stays within its rating."""
        has_q = "q_mvar" in self._point.outputs.names(self._rows.table)
        for column, rating in zip(_RATINGS, _ratings(self._rows), strict=True):
            at = np.flatnonzero(~np.isnan(rating) & ~(self._most <= (0 if has_q else rating)))
            if has_q and len(at):
                yield self._circle(column, at, rating[at])
            else:
                yield Room(column, at, pick(self._in_use(rating) - self._infeed, at), rating[at])

    def _circle(self, column: str, at: Ints, rating: Floats) -> Room:
        rows, p, q = self._rows.where(at), pick(self._infeed, at), pick(self._result("q_mvar"), at)
        size, divisor = size_of(self._point, rows), positive_size(self._point, rows)

        def excess(held: Expr) -> Expr:
            return (((p + held) ** 2 + q**2) / (divisor * rating) - size * rating) / 2

        return Room(column, at, ca.sqrt(ca.fmax((size * rating) ** 2 - q**2, 0)) - p, rating, excess=excess)

    def _ramp(self) -> Room:
        """P + r - P_before <= hours max_ramp_mw_per_hour. Without a step before, P_before is P.

        A single OPF is an hour.
        """
        rows = self._rows
        if ramps := self._shared.get(Ramps):
            limits, hours, used = ramps.at(self._point, rows)
        else:
            given = self._point.grid.tables.read_column(rows.table, RAMP, OVER_TIME[rows.table][RAMP])
            limits, hours, used = given[rows.own_positions], np.ones(len(rows)), np.zeros(len(rows))
        allowed = limits * hours
        if np.isnan(allowed).all():
            return Room(RAMP, np.zeros(0, dtype=int), allowed[:0], allowed[:0])
        at = np.flatnonzero(~np.isnan(allowed) & ~(allowed >= self._most - self._least_before()))
        room = self._in_use(allowed) - stack([used]) * self._sign
        return Room(RAMP, at, pick(room, at), limits[at], 1 / hours[at], is_rate=Ramps not in self._shared)

    def _least_before(self) -> Floats:
        """Return the least that each unit can ramp from. A power from before the first step may be any: NaN."""
        least = _least_infeed(self._point, self._rows)
        if not (horizon := self._shared.get(Horizon)):
            return least
        table = self._rows.table
        place = horizon.points.index(self._point)
        earlier = _least_of_all(horizon.points[place - 1], table) if place else np.full(len(self._rows.labels), np.nan)
        by_step = np.append(earlier[-len(horizon.tables[table]) :], _least_of_all(self._point, table))
        return np.minimum(least, by_step[self._rows.positions])

    def _energy(self) -> Iterator[Room]:
        """A storage unit could feed in P + r through the whole step, and end it with no less than min_e_mwh."""
        if self._rows.table != "storage":
            return
        drawable = self._drawable()
        # A unit that would end below its least energy has to charge, and there the other efficiency counts.
        must_charge = (drawable.charging * drawable.discharging < 1) & drawable.can_lack
        for chosen, share in ((drawable.is_known, drawable.discharging), (must_charge, 1 / drawable.charging)):
            at, unit = np.flatnonzero(chosen), drawable.hours / share
            room = pick(stack([drawable.mwh]) / unit - self._infeed, at)
            yield Room("min_e_mwh", at, room, drawable.lowest[at], unit[at], is_rate=False)

    def _drawable(self) -> Drawable:
        rows = self._rows
        if stored := self._shared.get(StoredEnergy):
            return stored.drawable(self._steps, rows.own_positions)
        drawable = drawable_in_an_hour(self._point.grid.tables, rows.positions)
        return drawable._replace(mwh=scaled(self._point, rows, drawable.mwh))
