"""The cost of moving units off their schedule."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, pick, stack, times
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import UNITS
from pp_multiobj.grid.trial_units import live_given
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import scaled
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import chosen_units
from pp_multiobj.terms.formulation import Formulation
from pp_multiobj.terms.price_level import PriceLevel, Prices

_UP, _DOWN = "up_eur_per_mw", "down_eur_per_mw"
_NO_ROOM_MW = 1e-6


class Redispatch(Term):
    """Money per hour for moving dispatched units off their schedule. The results gain `up_mw` and `down_mw`.

    A unit's schedule is its `schedule_p_mw`, or else `p_mw` times `scaling`. Each MW by which its `p_mw` rises costs
    `up_eur_per_mw`, and each by which it falls `down_eur_per_mw`, which is negative where saved fuel is paid back.
    A unit needs a price for each way in which it can move. 0 means free. A committable unit can also start, or stop
    and so fall to 0 MW. Add `StartStopCost` to count what that costs.

    Args:
        name: Its name in the results.

    Examples:
        The first gen is scheduled 20 MW above its limit. Each MW saves 20 there, and costs 60 at another unit.

        >>> net = pn.case9()
        >>> net.ext_grid["schedule_p_mw"], net.gen["schedule_p_mw"] = 95.0, [120.0, 100.0]
        >>> for table in ("ext_grid", "gen"):
        ...     net[table][["up_eur_per_mw", "down_eur_per_mw"]] = 60.0, -20.0
        >>> net.gen.loc[0, "max_p_mw"] = 100.0
        >>> round(mo.rundcopp(net, objective=mo.Redispatch()).objective["redispatch"])
        800
    """

    price_part, is_money, stacks = "loss", True, True
    reads = tuple((table, column) for table in UNITS for column in ("p_mw", "scaling"))

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        units = [chosen_units(point, live_given(point.grid, table)) for table in UNITS]
        _check(point, units)
        if Redispatch not in model.shared:
            model.shared[Redispatch] = True
            _add_results(point, units)
        units = [rows for each in units if len(rows := each.where(_has_price(each)))]
        up, down = (
            np.nan_to_num(np.concatenate([np.zeros(0), *(rows[side] for rows in units)])) for side in (_UP, _DOWN)
        )
        points = np.concatenate([np.zeros(0, dtype=int), *(rows.point for rows in units)])
        moved = stack([_moved_mw(point, rows) for rows in units])
        level = PriceLevel(point, list(map(_prices, units)))
        model.problem.prohibitive += level.prohibitive()
        # The flattest line through the schedule, and a hinge on each side where the price is steeper.
        slope = np.clip(0.0, -down, up)
        flattest = point.sum_by_point(times(moved, point.problem.parameter("slope", slope).expr), points)
        quantity = Quantity(flattest, level.scale, steepness=level.steepness, finest=level.finest)
        rise, side = np.concatenate([up - slope, down + slope]), np.repeat([1.0, -1.0], len(up))
        if not len(kinks := np.flatnonzero(rise > 0)):
            return Formula(quantity)
        owner = kinks % len(up)
        hinges = level.add_hinges(model.problem, pick(moved, owner), np.zeros(len(kinks)), side[kinks], rise[kinks])

        def exact(solution: Solution) -> Floats:
            mw = solution.evaluate(moved)[0]
            return np.bincount(points, np.maximum(up * mw, -down * mw), len(model.labels)).astype(float)

        expr = flattest + point.sum_by_point(hinges, points[owner])
        return Formula(replace(quantity, expr=expr, exact=exact), "down", "its price changes at each unit's schedule")


def _has_price(rows: Rows) -> Flags:
    return (np.abs(rows[_UP]) > 0) | (np.abs(rows[_DOWN]) > 0)


def _schedule_mw(rows: Rows) -> Floats:
    given = np.nan if rows.table == "ext_grid" else rows["p_mw"] * rows["scaling"]
    return np.where(np.isnan(rows["schedule_p_mw"]), given, rows["schedule_p_mw"])


def _range_mw(rows: Rows) -> Floats:
    """Return each unit's least and greatest P. That of a committable unit includes zero."""
    ends = np.array([rows["min_p_mw"], rows["max_p_mw"]])
    if (can_stop := is_committable(rows)).any():
        running = np.where(rows["controllable"], ends, rows["p_mw"] * rows["scaling"])
        return np.where(can_stop, [running[0].clip(max=0), running[1].clip(0)], ends)
    return ends


def _moved_mw(point: Point, rows: Rows) -> Expr:
    schedule = point.problem.parameter(f"{rows.table}.schedule_p_mw", _schedule_mw(rows)).expr
    return pick(point.outputs.column(rows.table, "p_mw"), rows.positions) - scaled(point, rows, schedule)


def _prices(rows: Rows) -> Prices:
    slopes = np.nan_to_num(np.concatenate([rows[_UP], -rows[_DOWN]]))
    return Prices(
        "p", rows.where(np.tile(np.arange(len(rows)), 2)), slopes, np.abs(slopes), np.full(len(slopes), np.inf)
    )


def _add_results(point: Point, units: list[Rows]) -> None:
    for rows in units:
        if len(rows := rows.where(~np.isnan(_schedule_mw(rows)))):
            moved, live = _moved_mw(point, rows), point.grid.live(rows.table)
            fixed = live.where(~dispatchable(point.grid, live) & ~is_committable(live))
            for column, sign in (("up_mw", 1), ("down_mw", -1)):
                point.outputs.replace(rows, column, ca.fmax(sign * moved, 0))
                point.outputs.replace(fixed, column, np.zeros(len(fixed)))


def _check(point: Point, units: list[Rows]) -> None:
    tables = point.grid.tables
    for rows in units:
        up, down, schedule = rows[_UP], rows[_DOWN], _schedule_mw(rows)
        problem = f"and {_UP} add up to less than zero, so moving up and down at once would earn money"
        earns = np.nan_to_num(up) + np.nan_to_num(down) < 0
        for number in np.unique(rows.point[earns]):
            step = point.grid.labels[number]
            rows.refuse(earns & (rows.point == number), _DOWN, problem + ("" if step is None else f" at step {step}"))
        rows.refuse(np.isnan(schedule) & _has_price(rows), "schedule_p_mw", "is blank, but it has a redispatch price")
        least, most = _range_mw(rows)
        is_pinned = np.isnan(schedule) & (least == most)
        for side, room in ((_UP, most - schedule), (_DOWN, schedule - least)):
            can_move = ~(room <= _NO_ROOM_MW) & ~is_pinned
            problem = "is blank, but Redispatch can move the unit that way. Give it a price, or 0 if that is free"
            rows.refuse(can_move & np.isnan(rows[side]), side, problem)
    tables.raise_faults()
