"""A voltage source behind an impedance, as inside an xward, an ssc and a vsc."""

from dataclasses import dataclass
from typing import TypeAlias

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable

Phasor: TypeAlias = tuple[Expr, Expr]
"""A real and an imaginary part."""


@dataclass
class Source:
    """The AC side of some converters or equivalents, in per unit."""

    p: Variable
    q: Variable
    """Both are drawn at the bus."""
    loss: Expr
    vm_internal: Expr
    squared_current: Expr


def voltage_behind(voltage: Phasor, current: Phasor, r: Expr, x: Expr) -> Phasor:
    """Return E = V - (r + jx) I, the voltage behind an impedance into which the current I flows at the voltage V."""
    return voltage[0] - (current[0] * r - current[1] * x), voltage[1] - (current[1] * r + current[0] * x)


def add_source(point: Point, rows: Rows) -> Source:
    """Add variables for the power S = P + jQ that the rows draw, with E = v - Z conj(S) / v and loss = r |S|² / v².

    The caller draws that power from the bus, and adds the equations of the control mode.
    """
    r, x = (rows[column] / point.grid.base_ohm(rows) for column in ("r_ohm", "x_ohm"))
    rating = ("sn_mva", "sn_mva") if "sn_mva" in rows.columns else None
    p, q = (
        point.variable(rows, column, point.guess(rows, column, 0.0, point.base), rating)
        for column in ("p_mw", "q_mvar")
    )
    vm = point.voltage(rows)
    # The internal voltage, with the bus's voltage on the real axis.
    real, imaginary = voltage_behind((vm, 0.0), (p.expr / vm, -q.expr / vm), r, x)
    vm_internal = ca.sqrt(real**2 + imaginary**2)
    point.outputs.add(
        rows,
        vm_internal_pu=lambda: vm_internal,
        va_internal_degree=lambda: point.angle_degree(rows) + ca.atan2(imaginary, real) * (180 / np.pi),
    )
    squared_current = (p.expr**2 + q.expr**2) / vm**2
    return Source(p, q, squared_current * r, vm_internal, squared_current)


def limit_converters(point: Point, rows: Rows, source: Source) -> None:
    """Add Q_min <= Q <= Q_max and P² + Q² <= sn_mva²."""
    point.limit_range(rows, "q_mvar", source.q, "q", point.base)
    rated = np.flatnonzero(~np.isnan(rows["sn_mva"]))
    if len(rated):
        rows = rows.where(rated)
        square = pick(source.p.expr**2 + source.q.expr**2, rated) * (point.base / rows["sn_mva"]) ** 2
        block = point.problem.constrain(f"{rows.table}.sn_mva", square)
        point.limit_magnitude(rows, "sn_mva", block, rows["sn_mva"], np.arange(len(rows)), squared=True)


def check_impedance(rows: Rows) -> None:
    rows.refuse(rows["x_ohm"] == 0, "x_ohm", "is zero")
