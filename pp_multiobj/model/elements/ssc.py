"""Static synchronous compensators (STATCOM): fixed, holding their bus's voltage, or optimised. AC only."""

import numpy as np

from pp_multiobj.arrays import pick
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.elements.voltage_source import add_source, check_impedance, limit_converters
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.point import Loss, Point


def build(point: Point) -> None:
    """Add a voltage source E with P = loss. Unless optimised, it holds v = set_vm_pu or |E| = vm_internal_pu."""
    rows = point.grid.live("ssc")
    if not len(rows):
        return
    source = add_source(point, rows)
    p, q = source.p.expr, source.q.expr
    point.problem.equate("ssc.p", p - source.loss)
    limit_converters(point, rows, source)
    point.hold_voltage(rows.where(~rows["optimize"] & rows["controllable"]), "set_vm_pu")
    fixed = np.flatnonzero(~rows["optimize"] & ~rows["controllable"])
    point.problem.equate("ssc.vm_internal_pu", pick(source.vm_internal, fixed), rows["vm_internal_pu"][fixed])
    point.draw(rows, p, q, in_res_bus=(False, True))
    point.losses.append(Loss(point.zone(rows), point.zone(rows), lambda: p, rows.point))
    point.reactive_support.append((rows, q))
    point.outputs.add(
        rows,
        q_mvar=lambda: q * point.base,
        vm_pu=lambda: point.voltage(rows),
        va_degree=lambda: point.angle_degree(rows),
    )


def check(tables: Tables, options: Options) -> None:
    rows = tables.in_service("ssc")
    check_impedance(rows)
    for column, regulating in (("set_vm_pu", True), ("vm_internal_pu", False)):
        used = ~rows["optimize"] & (rows["controllable"] == regulating)
        rows.refuse(used & ~(rows[column] > 0), column, "must be positive")


def apply(setpoints: Setpoints) -> None:
    rows = setpoints.grid.live("ssc")
    rows = rows.where(rows["optimize"] | rows["controllable"])
    setpoints.set(
        rows,
        vm_internal_pu=setpoints.result(rows, "vm_internal_pu"),
        va_internal_degree=setpoints.result(rows, "va_internal_degree"),
        # runpp misplaces a fixed ssc unless buses are numbered from 0, so it regulates wherever it can.
        controllable=setpoints.may_regulate(rows),
    )
    chosen = rows.where(rows["optimize"])
    setpoints.set(chosen, set_vm_pu=setpoints.at_bus(chosen, "vm_pu"))


def voltage_holders(grid: Grid) -> list[VoltageHolder]:
    rows = grid.live("ssc")
    regulates = rows["optimize"] | rows["controllable"]
    return [VoltageHolder(rows, "q_mvar", -1.0, regulates=regulates, is_generator=False, rating="sn_mva")]


ELEMENT = Element(
    PerForm("ssc", ac=build, dc=None), check, PerForm("ssc", ac=apply, dc=None), voltage_holders=voltage_holders
)
