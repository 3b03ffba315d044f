"""Voltage source converters (VSC) between an AC and a DC bus. The DC OPF follows Iggland et al."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.elements.dc_grid import anchors_voltage
from pp_multiobj.model.elements.station import has_station_losses, limit_lossless_station, limit_station, station_loss
from pp_multiobj.model.elements.voltage_source import add_source, check_impedance, limit_converters
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Loss, Point
from pp_multiobj.optim.blocks import Variable


def build(point: Point) -> None:
    """Add the converters' powers on both sides. One that is not optimised keeps its control modes."""
    rows = point.grid.live("vsc")
    if not len(rows):
        return
    p_dc = point.variable(rows, "p_dc", point.guess(rows, "p_dc_mw", 0.0, point.base), ("sn_mva", "sn_mva"))
    p, q = _TRANSFER(point, rows, p_dc)
    _keep_dc_modes(point, rows, p_dc)
    # As in runpp, every slack converter holds the angle 0, even where its island has another reference.
    slacks = point.grid.node(rows.where(~rows["optimize"] & (rows["control_mode_ac"] == "slack")))
    point.va.lower[slacks] = point.va.upper[slacks] = 0.0
    point.draw(rows, p, q)
    point.draw(rows, p_dc.expr, None, "bus_dc")
    point.losses.append(Loss(point.zone(rows), point.zone(rows), lambda: p + p_dc.expr, rows.point))
    point.outputs.add(
        rows,
        p_mw=lambda: p * point.base,
        q_mvar=lambda: q * point.base,
        p_dc_mw=lambda: p_dc.expr * point.base,
        vm_pu=lambda: point.voltage(rows),
        va_degree=lambda: point.angle_degree(rows),
        vm_dc_pu=lambda: point.voltage(rows, "bus_dc"),
    )


def _lossless_transfer(point: Point, rows: Rows, p_dc: Variable) -> tuple[Expr, Expr]:
    """Return P = -P_dc, and add |P_dc| <= sn_mva."""
    rated = np.flatnonzero(~np.isnan(rows["sn_mva"]))
    point.limit_magnitude(rows.where(rated), "sn_mva", p_dc, point.base, rated)
    limit_lossless_station(point, rows, -p_dc.expr)
    return -p_dc.expr, None


def _convert(point: Point, rows: Rows, dc_power: Variable) -> tuple[Expr, Expr]:
    """Add the balance of the bridge, and return P and Q at the AC bus. With P_c = P less the reactor's loss, it is

    P_c + (v_dc - r_dc I) I = 0,  I = P_dc / v_dc - pl_dc v_dc     as in pandapower, or
    P_c + P_dc = a + b I_ac + c I_ac²                              for a station with its own loss columns.
    """
    source, p_dc, vm_dc = add_source(point, rows), dc_power.expr, point.voltage(rows, "bus_dc")
    resistance, converted = rows["r_dc_ohm"] / point.grid.base_ohm(rows, "bus_dc"), source.p.expr - source.loss
    current = p_dc / vm_dc - vm_dc * (rows["pl_dc_mw"] / point.base)
    from_dc = (vm_dc - current * resistance) * current
    if (is_station := has_station_losses(rows).astype(float)).any():
        from_dc = from_dc * (1 - is_station) + (p_dc - station_loss(point, rows, source)) * is_station
        current = current * (1 - is_station) + _bridge_current(converted, vm_dc, resistance) * is_station
    point.problem.equate("vsc.bridge", converted + from_dc)
    point.outputs.add(rows, vm_internal_dc_pu=lambda: vm_dc - current * resistance)
    limit_converters(point, rows, source)
    limit_station(point, rows, source)
    holds_q = ~rows["optimize"] & (rows["control_mode_ac"] == "q_mvar")
    source.q.lower[holds_q] = source.q.upper[holds_q] = rows["control_value_ac"][holds_q] / point.base
    point.hold_voltage(rows.where(~rows["optimize"] & ~holds_q), "control_value_ac")
    return source.p.expr, source.q.expr


_TRANSFER = PerForm("vsc", ac=_convert, dc=_lossless_transfer)


def _bridge_current(converted: Expr, voltage: Expr, resistance: Floats) -> Expr:
    """Return the DC current I with which pandapower's converter passes this power: P_c + (v - r I) I = 0."""
    return -2 * converted / (voltage + ca.sqrt(ca.fmax(voltage**2 + converted * (4 * resistance), 1e-12)))


def _keep_dc_modes(point: Point, rows: Rows, p_dc: Variable) -> None:
    """Add P_dc or v_dc = control_value_dc. The slack of an AC island passes whatever that island needs instead."""
    keeps = ~rows["optimize"] & (rows["control_mode_ac"] != "slack")
    by_voltage = rows["control_mode_dc"] == "vm_pu"
    holds_p = keeps & ~by_voltage
    p_dc.lower[holds_p] = p_dc.upper[holds_p] = rows["control_value_dc"][holds_p] / point.base
    anchors = rows["optimize"] & anchors_voltage(point, rows)
    point.hold_voltage(rows.where((keeps | anchors) & by_voltage), "control_value_dc", "bus_dc")
    nominal, vm = point.grid.node(rows.where(anchors & ~by_voltage), "bus_dc"), point.networks["bus_dc"].vm
    vm.lower[nominal] = vm.upper[nominal] = 1.0


def check(tables: Tables, options: Options) -> None:
    rows = tables.in_service("vsc")
    check_impedance(rows)
    keeps, ac_mode = ~rows["optimize"], rows["control_mode_ac"]
    rows.refuse(keeps & np.isnan(rows["control_value_ac"]), "control_value_ac", "is blank")
    rows.refuse(keeps & (ac_mode != "q_mvar") & (rows["control_value_ac"] <= 0), "control_value_ac", "must be positive")
    by_voltage, used = rows["control_mode_dc"] == "vm_pu", ac_mode != "slack"
    rows.refuse(used & (keeps | by_voltage) & np.isnan(rows["control_value_dc"]), "control_value_dc", "is blank")
    rows.refuse(used & by_voltage & (rows["control_value_dc"] <= 0), "control_value_dc", "must be a positive voltage")


def _apply_dc_modes(setpoints: Setpoints, converters: Rows) -> None:
    grid = setpoints.grid
    setpoints.set(converters.where(~converters["controllable"]), controllable=True)  # runpp fails on any other
    rows = converters.where(converters["optimize"])
    holds_dc = grid.nodes["bus_dc"].is_reference(rows)
    dc_value = np.where(holds_dc, setpoints.result(rows, "vm_dc_pu"), setpoints.result(rows, "p_dc_mw"))
    setpoints.set(rows, control_mode_dc=np.where(holds_dc, "vm_pu", "p_mw"), control_value_dc=dc_value)


def apply_dc(setpoints: Setpoints) -> None:
    if not len(converters := setpoints.grid.live("vsc")):
        return
    _apply_dc_modes(setpoints, converters)
    rows = converters.where(converters["optimize"])
    forms_ac, is_slack = setpoints.grid.nodes["bus"].is_reference(rows), rows["control_mode_ac"] == "slack"
    setpoints.set(rows.where(forms_ac & ~is_slack), control_mode_ac="slack", control_value_ac=1.0)
    setpoints.set(rows.where(~forms_ac & is_slack), control_mode_ac="q_mvar", control_value_ac=0.0)


def apply_ac(setpoints: Setpoints) -> None:
    grid = setpoints.grid
    if not len(converters := grid.live("vsc")):
        return
    _apply_dc_modes(setpoints, converters)
    _apply_ac_modes(setpoints, converters)
    stations = converters.where(has_station_losses(converters))
    setpoints.set(stations, pl_dc_mw=_no_load_loss_mw(setpoints, stations))
    by_voltage = converters["control_mode_dc"] == "vm_pu"
    holds_dc = np.where(converters["optimize"], grid.nodes["bus_dc"].is_reference(converters), by_voltage)
    _level_start(setpoints, converters, [converters.where(holds_dc), grid.live("source_dc")])


def _no_load_loss_mw(setpoints: Setpoints, rows: Rows) -> Floats:
    """Return `pl_dc_mw`. A station's is the one at which pandapower's converter has the losses of the result."""
    p, q, vm_ac, vm = (setpoints.result(rows, column) for column in ("p_mw", "q_mvar", "vm_pu", "vm_dc_pu"))
    converted_mw = p - (p**2 + q**2) / (vm_ac * setpoints.grid.bus_kv(rows, "bus")) ** 2 * rows["r_ohm"]
    kv = vm * setpoints.grid.bus_kv(rows, "bus_dc")
    passed_mw = kv * _bridge_current(ca.DM(converted_mw), ca.DM(kv), rows["r_dc_ohm"]).full().ravel()
    return np.where(has_station_losses(rows), (setpoints.result(rows, "p_dc_mw") - passed_mw) / vm**2, rows["pl_dc_mw"])


def _apply_ac_modes(setpoints: Setpoints, converters: Rows) -> None:
    """Set the AC modes. runpp cannot share a voltage among holders, so a converter beside another gets its Q."""
    regulates = converters["control_mode_ac"] == "vm_pu"
    alone = setpoints.may_regulate(converters)
    changed = converters["optimize"] | (regulates & ~alone)
    rows = converters.where(changed)
    forms_ac = setpoints.grid.nodes["bus"].is_reference(rows)
    mode = np.select([forms_ac, (regulates & alone)[changed]], ["slack", "vm_pu"], "q_mvar")
    value = np.where(mode == "q_mvar", setpoints.result(rows, "q_mvar"), setpoints.result(rows, "vm_pu"))
    setpoints.set(rows, control_mode_ac=mode, control_value_ac=value)


def _level_start(setpoints: Setpoints, converters: Rows, holders: list[Rows]) -> None:
    """Move the start of each converter's inner DC node to that of its DC bus.

    runpp starts a DC bus at 1 p.u. unless something there holds its voltage, but takes the inner node from the
    results. The gap drives many times the rating through `r_dc_ohm`, and the power flow diverges or collapses.
    """
    grid = setpoints.grid
    held = np.concatenate([grid.node(each, "bus_dc") for each in holders])
    rows = converters.where(~np.isin(grid.node(converters, "bus_dc"), held))
    current = (setpoints.result(rows, "p_dc_mw") - _no_load_loss_mw(setpoints, rows)) / grid.base_mva
    results = grid.tables.net.res_vsc.copy()
    results.loc[rows.index, "vm_internal_dc_pu"] = 1 - current * rows["r_dc_ohm"] / grid.base_ohm(rows, "bus_dc")
    setpoints.replace_table("res_vsc", results)


def _regulates(grid: Grid, rows: Rows) -> Flags:
    """Tell which converters hold the voltage of their AC bus."""
    mode = rows["control_mode_ac"]
    return np.where(rows["optimize"], grid.nodes["bus"].is_reference(rows) | (mode == "vm_pu"), mode != "q_mvar")


def voltage_holders(grid: Grid) -> list[VoltageHolder]:
    rows = grid.live("vsc")
    return [VoltageHolder(rows, "q_mvar", -1.0, regulates=_regulates(grid, rows), is_generator=False)]


def couple(link: Link) -> None:
    """Keep each converter's control mode: its Q unless it holds the AC voltage, and its P or the DC voltage."""
    grid, rows = link.grid, link.live("vsc")
    chosen, regulates = rows["optimize"], _regulates(grid, rows)
    forms_ac, holds_dc = grid.nodes["bus"].is_reference(rows), grid.nodes["bus_dc"].is_reference(rows)
    if "flow" not in link.limit_kinds:
        # Without its rating, a converter that holds a voltage would be a source of any amount of Q.
        for column in ("sn_mva", "max_i_ka"):
            for rating in link.child.remove_limits(rows.where(regulates & ~forms_ac), column):
                link.child.add_limit(replace(rating, kind="q"))
    link.keep(rows.where(chosen & ~regulates), "q_mvar")
    link.keep(rows.where(~forms_ac & np.where(chosen, ~holds_dc, rows["control_mode_ac"] == "slack")), "p_dc_mw")
    link.keep_dc_voltage(rows.where(chosen & holds_dc))


ELEMENT = Element(build, check, PerForm("vsc", ac=apply_ac, dc=apply_dc), couple, voltage_holders=voltage_holders)
