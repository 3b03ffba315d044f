"""Shunts, at their given step, or switched by the OPF or by a controller."""

import numpy as np

from pp_multiobj.arrays import Expr, Floats, times
from pp_multiobj.data.characteristics import look_up, require_steps
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements.fixed_demand import draw_and_report
from pp_multiobj.model.elements.interpolation import interpolator, whole_steps
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import scaled


def build_ac(point: Point) -> None:
    shunts = point.grid.live("shunt")
    controlled = point.grid.is_controlled(shunts)
    _connect_all(point, shunts.where(~shunts["optimize"] & ~controlled), switched=False)
    _connect_all(point, shunts.where(controlled), switched=True)
    _connect_all(point, shunts.where(shunts["optimize"]), switched=True)


def build_dc(point: Point) -> None:
    """Without Q, there is no reason to switch a shunt."""
    _connect_all(point, point.grid.live("shunt"), switched=False)


def _connect_all(point: Point, shunts: Rows, switched: bool) -> None:
    for tabular in (False, True) if len(shunts) else ():
        if len(rows := shunts.where(shunts["step_dependency_table"] == tabular)):
            _connect(point, rows, switched, tabular)


def _connect(point: Point, rows: Rows, switched: bool, tabular: bool) -> None:
    """Add P + jQ = step (p_mw + j q_mvar) (v V_bus / vn_kv)². A characteristic table replaces the first two factors."""
    tables, step = point.grid.tables, rows["step"]
    is_optimised = switched and rows["optimize"].all()
    if switched:
        first = _first_step(tables, rows) if tabular else np.zeros(len(rows))
        variable = point.setting(rows, "step", point.guess(rows, "step", step), first, rows["max_step"])
        if is_optimised:
            point.limit(rows, "max_step", variable, "setting")
            point.problem.require_steps(variable, np.full(len(rows), tabular or point.grid.options.discrete_taps))
        step = variable.expr
    rated: list[Expr] = [step * rows["p_mw"], step * rows["q_mvar"]]
    if tabular and switched:
        samples = [look_up(tables, rows, steps) for steps in whole_steps(first, rows["max_step"]).T]
        interpolate = interpolator(step - first, len(samples))
        rated = [interpolate(np.column_stack([each[name] for each in samples])) for name in ("p_mw", "q_mvar")]
    elif tabular:
        rated = list(look_up(tables, rows, step).values())
    voltage_ratio = np.nan_to_num(point.grid.bus_kv(rows) / rows["vn_kv"], nan=1.0)
    per_unit = scaled(point, rows, times(point.voltage(rows) ** 2, voltage_ratio**2 / point.base))
    p, q = times(per_unit, rated[0]), times(per_unit, rated[1])
    draw_and_report(point, rows, p, q)
    if is_optimised:
        point.reactive_support.append((rows, q))
    if "optimize" in tables.net.shunt or point.grid.has_controllers("shunt"):
        point.outputs.add(rows, step=lambda: step)


def _first_step(tables: Tables, rows: Rows) -> Floats:
    """Return the lowest step. It is one if the characteristic table has no row for step 0."""
    return np.isnan(look_up(tables, rows, np.zeros(len(rows)))["q_mvar"]).astype(float)


def check(tables: Tables, options: Options) -> None:
    rows = tables.in_service("shunt")
    rows = rows.where(rows["optimize"])
    rows.refuse(~(rows["max_step"] >= 0), "max_step", "must be 0 or more for the OPF to switch the shunt")
    if len(rows := rows.where(rows["step_dependency_table"] & (rows["max_step"] >= 0))):
        first = np.minimum(_first_step(tables, rows), rows["max_step"])
        for steps in whole_steps(first, rows["max_step"]).T:
            require_steps(tables, rows, steps, "max_step", "allows a step that")


def apply(setpoints: Setpoints) -> None:
    rows = setpoints.grid.live("shunt")
    rows = rows.where(rows["optimize"] | setpoints.is_controlled(rows, "step"))
    setpoints.set(rows, step=setpoints.result(rows, "step"))


ELEMENT = Element(PerForm("shunt", ac=build_ac, dc=build_dc), check, apply)
