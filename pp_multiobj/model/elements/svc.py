"""Static var compensators (SVC): fixed, holding their bus's voltage, or optimised. AC only."""

import numpy as np

from pp_multiobj.arrays import Expr
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.elements.thyristors import (
    ANGLE,
    Thyristors,
    check_thyristors,
    limit_firing_moves,
    too_flat_to_regulate,
)
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point


def build(point: Point) -> None:
    """Add Q = B v². B is a setting, or follows from v = set_vm_pu, or from the given firing angle."""
    devices = point.grid.live("svc")
    if not len(devices):
        return
    if len(rows := devices.where(devices["optimize"])):
        thyristors = Thyristors(point, rows, "bus")
        susceptance = point.setting(rows, "b", thyristors.start, thyristors.low, thyristors.high)
        thyristors.limit(susceptance)
        _connect(point, rows, thyristors, susceptance.expr)
    if len(rows := devices.where(~devices["optimize"] & devices["controllable"])):
        thyristors = Thyristors(point, rows, "bus")
        susceptance = point.variable(rows, "regulated b", 0.0)
        thyristors.limit(susceptance)
        point.hold_voltage(rows, "set_vm_pu")
        _connect(point, rows, thyristors, susceptance.expr)
    if len(rows := devices.where(~devices["optimize"] & ~devices["controllable"])):
        thyristors = Thyristors(point, rows, "bus")
        _connect(point, rows, thyristors, thyristors.given)


def _connect(point: Point, rows: Rows, thyristors: Thyristors, susceptance: Expr) -> None:
    vm = point.voltage(rows)
    q = vm**2 * susceptance
    point.draw(rows, np.zeros(len(rows)), q)
    point.reactive_support.append((rows, q))
    thyristors.add_outputs(susceptance)
    point.outputs.add(rows, q_mvar=lambda: q * point.base, vm_pu=lambda: vm, va_degree=lambda: point.angle_degree(rows))


def check(tables: Tables, options: Options) -> None:
    rows = tables.in_service("svc")
    check_thyristors(rows, "set_vm_pu")
    rows.refuse(rows["controllable"] & ~rows["optimize"] & (rows["set_vm_pu"] <= 0), "set_vm_pu", "must be positive")


def apply(setpoints: Setpoints) -> None:
    devices = setpoints.grid.live("svc")
    moved, chosen = devices.where(devices["optimize"] | devices["controllable"]), devices.where(devices["optimize"])
    setpoints.set(moved, **{ANGLE: setpoints.result(moved, ANGLE)})
    setpoints.set(chosen, set_vm_pu=setpoints.at_bus(chosen, "vm_pu"), controllable=False)
    setpoints.set(
        moved.where(~setpoints.may_regulate(moved) | too_flat_to_regulate(setpoints, moved)), controllable=False
    )


def voltage_holders(grid: Grid) -> list[VoltageHolder]:
    rows = grid.live("svc")
    regulates = rows["controllable"] & ~rows["optimize"]
    return [VoltageHolder(rows, "regulated b", -1.0, regulates=regulates, is_generator=False)]


def couple(link: Link) -> None:
    """The susceptance is a setting, which every link keeps. A range for it is one of the firing angle."""
    rows = link.live("svc")
    limit_firing_moves(link, rows.where(rows["optimize"]), "bus")


ELEMENT = Element(
    PerForm("svc", ac=build, dc=None),
    check,
    PerForm("svc", ac=apply, dc=None),
    PerForm("svc", ac=couple, dc=None),
    voltage_holders=voltage_holders,
)
