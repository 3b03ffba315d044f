"""Series compensation of a line, in percent of its uncompensated reactance."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Expr, Floats
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.branches import TwoPorts
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements.series_reactance import connect_variable_reactance, uses_injection_model
from pp_multiobj.model.point import Point


def build(point: Point) -> None:
    """Give each optimised line the reactance x = x_0 (1 + c / 100), with c between its limits."""
    if not {"optimize", "compensation_percent"} & set(point.grid.tables.net.line.columns):
        return
    lines = point.grid.live("line")
    if len(rows := lines.where(lines["optimize"])):
        (_optimise_dc if uses_injection_model(point) else _optimise)(point, rows)
    if len(rows := lines.where(~lines["optimize"] & ~np.isnan(lines["compensation_percent"]))):
        _add_outputs(point, rows, _given_factor(rows))


def _factor(percent: Expr) -> Expr:
    """Return the reactance as a share of the uncompensated one."""
    return 1 + percent / 100


def _given_factor(rows: Rows) -> Floats:
    return _factor(np.nan_to_num(rows["compensation_percent"]))


def _circuit(point: Point, rows: Rows, factor: Expr) -> TwoPorts:
    """Return the lines with g + jb = 1 / (r + j factor x_0)."""
    branches = point.grid.branches.of(rows)
    impedance = point.grid.branches.impedance[branches]
    r, x = impedance.real, factor * (impedance.imag / _given_factor(rows))
    g, b = r / (x**2 + r**2), -x / (x**2 + r**2)
    given = point.grid.branches.circuit.take(branches)
    return replace(given, g_from_to=g, g_to_from=g, b_from_to=b, b_to_from=b, inverse_reactance=1 / x)


def _optimise(point: Point, rows: Rows) -> None:
    start = point.guess(rows, "compensation_percent", _given_factor(rows) - 1, 100)
    low, high = rows["min_compensation_percent"] / 100, rows["max_compensation_percent"] / 100
    compensation = point.setting(rows, "compensation", start, low, high)
    point.limit_range(rows, "compensation_percent", compensation, "setting", 100)
    point.connect(point.grid.branches.of(rows), _circuit(point, rows, compensation.expr + 1))
    _add_outputs(point, rows, compensation.expr + 1)


def _optimise_dc(point: Point, rows: Rows) -> None:
    plain = _circuit(point, rows, np.ones(len(rows))).inverse_reactance
    ends = [plain / _factor(rows[f"{side}_compensation_percent"]) for side in ("min", "max")]
    chosen, added = connect_variable_reactance(point, rows, plain, np.minimum(*ends), np.maximum(*ends))
    point.outputs.add(
        rows, compensation_percent=lambda: (plain / chosen - 1) * 100, p_injection_mw=lambda: added * point.base
    )


def _add_outputs(point: Point, rows: Rows, factor: Expr) -> None:
    def flow(factor: Expr) -> Expr:
        return point.flows_through(point.grid.branches.of(rows), _circuit(point, rows, factor)).p_from

    point.outputs.add(
        rows,
        compensation_percent=lambda: (factor - 1) * 100,
        p_injection_mw=lambda: (flow(factor) - flow(np.ones(len(rows)))) * point.base,
    )


def check(tables: Tables, options: Options) -> None:
    lines = tables.in_service("line")
    lines.refuse(lines["compensation_percent"] <= -100, "compensation_percent", "must be above -100")
    rows = lines.where(lines["optimize"])
    for column in ("min_compensation_percent", "max_compensation_percent"):
        rows.refuse(np.isnan(rows[column]), column, "is blank, but optimize is set")
        rows.refuse(rows[column] <= -100, column, "must be above -100")
    rows.refuse(rows["x_ohm_per_km"] == 0, "x_ohm_per_km", "is zero, so there is nothing to compensate")


def apply(setpoints: Setpoints) -> None:
    rows = setpoints.grid.live("line")
    rows = rows.where(rows["optimize"])
    percent = setpoints.result(rows, "compensation_percent")
    reactance = rows["x_ohm_per_km"] / _given_factor(rows) * _factor(percent)
    setpoints.set(rows, compensation_percent=percent, x_ohm_per_km=reactance)


ELEMENT = Element(build, check, apply)
