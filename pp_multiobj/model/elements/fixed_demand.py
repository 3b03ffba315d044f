"""Motors, asymmetric loads and generators, and wards: elements that the OPF has no say in."""

import numpy as np

from pp_multiobj.arrays import Expr, Floats, times
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.model.element import Element
from pp_multiobj.model.point import Point


def build(point: Point) -> None:
    """Add constant powers. A motor draws P = pn_mech_mw scaling loading / efficiency, and Q = |P| tan φ."""
    if len(motors := point.grid.live("motor")):
        p_mw = motors["pn_mech_mw"] * motors["scaling"] * motors["loading_percent"] / motors["efficiency_percent"]
        _constant_power(point, motors, p_mw, np.abs(p_mw) * np.tan(np.arccos(motors["cos_phi"])))
    for table in ("asymmetric_load", "asymmetric_sgen"):
        if len(rows := point.grid.live(table)):
            p_mw = (rows["p_a_mw"] + rows["p_b_mw"] + rows["p_c_mw"]) * rows["scaling"]
            q_mvar = (rows["q_a_mvar"] + rows["q_b_mvar"] + rows["q_c_mvar"]) * rows["scaling"]
            _constant_power(point, rows, p_mw, q_mvar)
    if len(wards := point.grid.live("ward")):
        draw_and_report(point, wards, *ward_demand(point, wards))


def _constant_power(point: Point, rows: Rows, p_mw: Floats, q_mvar: Floats) -> None:
    p, q = point.given(rows, "p", p_mw / point.base), point.given(rows, "q", q_mvar / point.base)
    sign = -INFEED_SIGNS[rows.table]
    point.draw(rows, p * sign, q * sign)
    point.outputs.add(rows, p_mw=lambda: times(p, point.base), q_mvar=lambda: times(q, point.base))


def ward_demand(point: Point, rows: Rows) -> tuple[Expr, Expr]:
    """Return P = ps + pz v² and Q = qs + qz v²."""
    square = point.voltage(rows) ** 2
    p = point.given(rows, "ps", rows["ps_mw"] / point.base) + square * (rows["pz_mw"] / point.base)
    q = point.given(rows, "qs", rows["qs_mvar"] / point.base) + square * (rows["qz_mvar"] / point.base)
    return p, q


def draw_and_report(point: Point, rows: Rows, p: Expr, q: Expr) -> None:
    """Connect elements whose results are their P, their Q and their bus's voltage."""
    point.draw(rows, p, q)
    point.outputs.add(rows, p_mw=lambda: times(p, point.base), q_mvar=lambda: times(q, point.base))
    point.outputs.add(rows, vm_pu=lambda: point.voltage(rows))


def check(tables: Tables, options: Options) -> None:
    motors = tables.in_service("motor")
    motors.refuse(motors["cos_phi"] > 1, "cos_phi", "is above 1")


ELEMENT = Element(build, check)
