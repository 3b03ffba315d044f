"""The equations and limits of inverters at an operating point."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, add_up, pick, symbolic
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import GENERATORS
from pp_multiobj.model.commitment import lifted_while_off, while_on
from pp_multiobj.model.controls.inverter.curves import ROUNDING, smaller
from pp_multiobj.model.controls.inverter.jumps import ArgumentRange, avoid_ramps, voltage_reach
from pp_multiobj.model.controls.inverter.q_models import FixedArguments
from pp_multiobj.model.controls.inverter.response import Inverters
from pp_multiobj.model.controls.rule import add_gradual, has_steps
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import positive_size, scale_unit_limits, scaled

_VOLTAGE_DOUBT = 1e-7
"""How far the voltage of a power flow may be from that of the optimum."""
_JUST_INSIDE = 1 - 1e-7
_WIDEST_AREA = 2.0
"""No area asks for more Q than this share of the rating."""


def _fixed_ac(point: Point, rows: Rows, inverters: Inverters) -> None:
    """Set Q = q(v, P), and P = min(the row's P, what the saturation leaves). `scaling` applies to the outcome."""
    vm, sn_mva = point.voltage(rows), inverters.sn_mva
    vm_reach = voltage_reach(point, rows)
    inverters = replace(inverters, held=FixedArguments(vm_reach.held, rows["p_mw"] / sn_mva))
    given_p, given_q = (_given_share(point, rows, column, sn_mva) for column in ("p_mw", "q_mvar"))
    p = ca.fmax(given_p, 0)
    if inverters.law.gives_way:
        p = ca.fmin(p, inverters.most_s)
    if inverters.law.gives_way == "p":
        # Q may depend on the P that it leaves, so this takes a variable.
        start = inverters.most_p(rows["q_mvar"] / sn_mva)
        room = point.variable(rows, "room for p", start).expr
        q = inverters.q_at(vm, ca.fmin(p, room), given_q)
        point.problem.equate(f"{rows.table}.saturate_sn_mva", room - inverters.room_beside(q, ROUNDING))
        p = smaller(p, room, ROUNDING)
    else:
        q = inverters.q_at(vm, p, given_q)
    avoid_ramps(point.problem, inverters.law.curves_by_vm(), vm, vm_reach, doubt=_VOLTAGE_DOUBT)
    if has_steps(point):
        p = _lagging(point, rows, "p", p, given_p, inverters.damping) if inverters.law.gives_way else p
        q = _lagging(point, rows, "q", q, given_q, inverters.damping)
    rating = _rating(point, rows, sn_mva * rows["scaling"])
    _replace_powers(point, rows, p_mw=p * rating, q_mvar=q * rating)


def _lagging(point: Point, rows: Rows, name: str, wanted: Expr, start: Expr, damping: Floats) -> Expr:
    """Return a power that is behind the wanted one by a lag, which is zero at rest."""
    lag = point.variable(rows, f"lag of {name}", 0.0)
    lag.lower[:] = lag.upper[:] = 0.0
    power = wanted + lag.expr
    add_gradual(point, lag, power, start=start, following=power - lag.expr / damping, damping=damping.max())
    return power


def _fixed_dc(point: Point, rows: Rows, inverters: Inverters) -> None:
    """Set P to what the saturation leaves at 1 p.u."""
    sn_mva = inverters.sn_mva
    p = ca.fmax(_given_share(point, rows, "p_mw", sn_mva), 0)
    if inverters.law.gives_way:
        p = ca.fmin(p, inverters.most_p(rows["q_mvar"] / sn_mva))
    _replace_powers(point, rows, p_mw=p * _rating(point, rows, sn_mva * rows["scaling"]))


def _dispatched_ac(point: Point, rows: Rows, inverters: Inverters) -> None:
    """Add Q = q(v, P), or the area as limits if there is no Q model. P stays where the controller leaves it."""
    vm_reach = voltage_reach(point, rows)
    p_reach = ArgumentRange(rows["min_p_mw"] / inverters.sn_mva, rows["max_p_mw"] / inverters.sn_mva)
    inverters = replace(inverters, is_p_given=False, held=FixedArguments(vm_reach.held, p_reach.held))
    law, vm = inverters.law, point.voltage(rows)
    rating = _rating(point, rows, inverters.sn_mva) * positive_size(point, rows)
    p, q = (_power(point, rows, column) / rating for column in ("p_mw", "q_mvar"))
    most_mw = inverters.most_s * inverters.sn_mva
    _limit_active_power(
        point, rows, most_mw if law.gives_way == "q" and not point.keeps_limits else np.full(len(rows), np.nan)
    )
    _keep_within_polygon(point, rows, law.area.most_p() * inverters.sn_mva)
    if law.formula is not None:
        room = _room_for_q(point, rows, inverters, p) if law.gives_way == "q" and point.keeps_limits else None
        _follow(point, rows, while_on(point, rows, inverters.q_at(vm, p, None, room) * rating), inverters.damping)
    elif bounds := inverters.q_range(vm, p):
        for excess in (bounds[0] - q, q - bounds[1]):
            # An area may shrink to a line, which would leave the solver no interior.
            beyond = lifted_while_off(point, rows, excess - ROUNDING / 2, np.full(len(rows), -_WIDEST_AREA))
            block = point.problem.constrain(f"{rows.table}.pqv_area", beyond * rating)
            point.limit(rows, "pqv_area", block, "q", point.base, bound=np.zeros(len(rows)), upper=True)
    if law.gives_way == "p" or (law.gives_way and law.formula is None):
        block = point.problem.constrain(f"{rows.table}.saturate_sn_mva", (p**2 + q**2) / inverters.most_s**2)
        limited = _with_column(rows, "saturate_sn_mva", most_mw)
        point.limit_magnitude(limited, "saturate_sn_mva", block, most_mw, np.arange(len(rows)), squared=True)
    avoid_ramps(point.problem, law.curves_by_vm(), vm, vm_reach, doubt=_VOLTAGE_DOUBT)
    avoid_ramps(point.problem, law.curves_by_p(), p, p_reach, doubt=0.0)


def _room_for_q(point: Point, rows: Rows, inverters: Inverters, p: Expr) -> Expr:
    """Add room² + P² = S². Unlike the root, this has a finite slope at P = S, where an optimum often lies."""
    room = point.variable(rows, "room for q", 0.8 * inverters.most_s)
    room.lower[:] = 0.0
    point.problem.equate(f"{rows.table}.saturate_sn_mva", room.expr**2 + p**2, inverters.most_s**2)
    return room.expr


def _dispatched_dc(point: Point, rows: Rows, inverters: Inverters) -> None:
    """Limit P to what the saturation leaves at 1 p.u."""
    sn_mva = inverters.sn_mva
    most = inverters.most_p(rows["q_mvar"] * rows["scaling"] / sn_mva)
    _limit_active_power(point, rows, most * sn_mva)


build_fixed = PerForm("inverters", ac=_fixed_ac, dc=_fixed_dc)
build_dispatched = PerForm("inverters", ac=_dispatched_ac, dc=_dispatched_dc)


def _rating(point: Point, rows: Rows, sn_mva: Floats) -> Expr:
    return point.problem.parameter(f"{rows.table}.sn_mva", sn_mva / point.base).expr


def _given_share(point: Point, rows: Rows, column: str, sn_mva: Floats) -> Expr:
    """Return a set point as the controller reads it: before `scaling`, and as a share of the rating."""
    power = point.given(rows, column, rows[column] * rows["scaling"] / point.base)
    return power / _rating(point, rows, sn_mva * np.where(rows["scaling"] == 0, 1.0, rows["scaling"]))


def _power(point: Point, rows: Rows, column: str) -> Expr:
    return pick(point.outputs.column(rows.table, column), rows.positions) / point.base


def _replace_powers(point: Point, rows: Rows, **powers: Expr) -> None:
    """The units are connected with their set points already, so this draws the difference. `powers` are at size 1."""
    powers = {column: while_on(point, rows, scaled(point, rows, power)) for column, power in powers.items()}
    changes = {column: symbolic(power) - _power(point, rows, column) for column, power in powers.items()}
    sign, q_change = -1 if rows.table in GENERATORS else 1, changes.get("q_mvar")
    point.draw(rows, sign * changes["p_mw"], None if q_change is None else sign * q_change)
    for column, power in powers.items():
        point.outputs.replace(rows, column, power * point.base)
    for place, (units, q) in enumerate(point.reactive_support if q_change is not None else ()):
        if units.table == rows.table and rows.positions[0] in units.positions:
            at = np.searchsorted(units.positions, rows.positions)
            point.reactive_support[place] = units, q + add_up(q_change, at, len(units))


def _with_column(rows: Rows, name: str, values: Floats) -> Rows:
    column = np.full(len(rows.labels), np.nan)
    column[rows.positions] = values
    return replace(rows, columns=rows.columns | {name: column})


def _follow(point: Point, rows: Rows, wanted: Expr, damping: Floats) -> None:
    """Add Q = `wanted`, which takes the place of the OPF's choice of Q. Q limits that only deny it that choice go."""
    for column in ("min_q_mvar", "max_q_mvar"):
        point.remove_limits(rows.where(rows["min_q_mvar"] == rows["max_q_mvar"]), column)
    q = _power(point, rows, "q_mvar")
    at_rest = point.problem.equate(f"{rows.table}.q_model", q - wanted)
    start = scaled(point, rows, np.nan_to_num(rows["q_mvar"] * rows["scaling"]) / point.base)
    add_gradual(point, at_rest, q, start=start, following=q + (wanted - q) / damping, damping=damping.max())
    point.ruled.setdefault((rows.table, "q_mvar"), np.zeros(len(rows.labels), dtype=bool))[rows.positions] = True


def _limit_active_power(point: Point, rows: Rows, most_mw: Floats) -> None:
    """Add 0 <= P <= `most_mw`. The controller turns a negative P into zero."""
    floor = np.where(rows["min_p_mw"] >= 0, np.nan, 0.0)
    ceiling = np.where(rows["max_p_mw"] < 0, 0.0, np.nan)
    point.remove_limits(rows.where(ceiling == 0), "max_p_mw")
    _bound_active_power(point, rows, "min_p_mw", floor, upper=False)
    _bound_active_power(point, rows, "max_p_mw", ceiling, upper=True)
    _bound_active_power(point, rows, "saturate_sn_mva", most_mw, upper=True)
    scale_unit_limits(point, rows, ("saturate_sn_mva",))


def _keep_within_polygon(point: Point, rows: Rows, end_mw: Floats) -> None:
    """Add P <= the end of the area. Beyond it Q drops to zero, and a solver that gets there finds no way back."""
    reaches_across = ~(rows["max_p_mw"] <= end_mw) & ~(rows["min_p_mw"] >= end_mw)
    _bound_active_power(
        point, rows, "end of pqv_area", np.where(reaches_across, end_mw * _JUST_INSIDE, np.nan), upper=True
    )
    scale_unit_limits(point, rows, ("end of pqv_area",))


def _bound_active_power(point: Point, rows: Rows, name: str, bound_mw: Floats, *, upper: bool) -> None:
    """Add a limit that does not give way, as the controller would not."""
    for variable, entries, places in point.entries(rows, "p_mw"):
        edge = bound_mw[places]
        point.limit(rows.where(places), name, variable, "p", point.base, at=entries, bound=edge, upper=upper, stop=edge)
