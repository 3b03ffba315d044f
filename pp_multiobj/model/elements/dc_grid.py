"""The lines, loads and sources of DC grids. The DC OPF follows Iggland et al."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.link import Link
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE
from pp_multiobj.model.point import Loss, Point

_RESISTANCE_PER_KELVIN = 4e-3  # as pandapower assumes for AC lines


def build(point: Point) -> None:
    """Add the DC lines, and the powers of DC loads and sources. A source that is not controllable holds `vm_pu`."""
    if len(lines := point.grid.live("line_dc")):
        _connect_lines(point, lines)
    loads = point.grid.live("load_dc")
    if len(fixed := loads.where(~loads["controllable"])):
        _connect_unit(point, fixed, point.given(fixed, "p", fixed["p_dc_mw"] * fixed["scaling"] / point.base))
    if len(free := loads.where(loads["controllable"])):
        _connect_unit(point, free, _dispatch(point, free))
    if len(sources := point.grid.live("source_dc")):
        _connect_unit(point, sources, _dispatch(point, sources))
        point.hold_voltage(sources.where(~sources["controllable"] | anchors_voltage(point, sources)), "vm_pu", "bus_dc")


def anchors_voltage(point: Point, rows: Rows) -> Flags:
    """Tell which holders of a DC grid's voltage keep their set point even if the OPF may choose it.

    The DC OPF needs a reference. The AC OPF would raise a voltage that has no upper limit without end, to save losses.
    """
    nodes = point.grid.nodes["bus_dc"]
    anchors, islands = nodes.is_reference(rows), nodes.island[point.grid.node(rows, "bus_dc")]
    for buses, at in point.form.voltage_limits(point.grid, "bus_dc", point.keeps_limits):
        anchors = anchors & ~np.isin(islands, nodes.island[at[buses["max_vm_pu"] < VOLTAGE_RANGE[1]]])
    return anchors


def resistance(point: Point, rows: Rows) -> Expr:
    """Return the resistance of DC lines, in per unit."""
    ohm = rows["r_ohm_per_km"] * rows["length_km"] / rows["parallel"]
    if point.grid.options.consider_line_temperature:
        per_kelvin = rows["alpha"] if "alpha" in point.grid.tables.net.line_dc else _RESISTANCE_PER_KELVIN
        ohm = ohm * (1 + per_kelvin * (rows["temperature_degree_celsius"] - 20))
    return ohm / point.grid.base_ohm(rows, "from_bus_dc")


def _powers(point: Point, current: Expr, vm_from: Expr, vm_to: Expr) -> tuple[Expr, Expr]:
    """Return P_from = v_from I and P_to = -v_to I."""
    return vm_from * current, -vm_to * current


def _lossless_powers(point: Point, current: Expr, vm_from: Expr, vm_to: Expr) -> tuple[Expr, Expr]:
    """Return P_from = -P_to = I."""
    return current, -current


_POWERS = PerForm("line_dc", ac=_powers, dc=_lossless_powers)


def _connect_lines(point: Point, rows: Rows) -> None:
    """Add I = (v_from - v_to) / r, and the powers that follow from it."""
    vm_from, vm_to = point.voltage(rows, "from_bus_dc"), point.voltage(rows, "to_bus_dc")
    current = (vm_from - vm_to) / resistance(point, rows)
    p_from, p_to = _POWERS(point, current, vm_from, vm_to)
    point.draw(rows, p_from, None, "from_bus_dc", in_res_bus=(False, False))
    point.draw(rows, p_to, None, "to_bus_dc", in_res_bus=(False, False))
    point.losses.append(
        Loss(point.zone(rows, "from_bus_dc"), point.zone(rows, "to_bus_dc"), lambda: p_from + p_to, rows.point)
    )

    base_ka = point.base / point.grid.bus_kv(rows, "from_bus_dc")
    with np.errstate(divide="ignore"):
        percent = 100 * base_ka / (rows["max_i_ka"] * rows["df"] * rows["parallel"])
    rated = np.flatnonzero((rows["max_loading_percent"] > 0) & (percent > 0))
    block = point.problem.constrain("line_dc.current", pick(current, rated))
    point.limit_magnitude(rows.where(rated), "max_loading_percent", block, percent[rated], np.arange(len(rated)))
    # The end that sends has the larger power.
    for sent in (p_from, p_to) if len(capped := np.flatnonzero(~np.isnan(rows["max_p_mw"]))) else ():
        point.limit(
            rows.where(capped), "max_p_mw", point.problem.constrain("line_dc.p", pick(sent, capped)), "flow", point.base
        )
    point.outputs.add(
        rows,
        p_from_mw=lambda: p_from * point.base,
        p_to_mw=lambda: p_to * point.base,
        pl_mw=lambda: (p_from + p_to) * point.base,
        i_from_ka=lambda: current * base_ka,
        i_to_ka=lambda: current * -base_ka,
        i_ka=lambda: ca.fabs(current) * base_ka,
        vm_from_pu=lambda: vm_from,
        vm_to_pu=lambda: vm_to,
        loading_percent=lambda: ca.fabs(current) * percent,
    )


def _dispatch(point: Point, rows: Rows) -> Expr:
    power = point.variable(rows, "p_dc", point.guess(rows, "p_dc_mw", 0.0, point.base), ("min_p_mw", "max_p_mw"))
    point.limit_active_power(rows, power)
    return power.expr


def _connect_unit(point: Point, rows: Rows, p: Expr) -> None:
    is_load = rows.table == "load_dc"
    point.draw(rows, p if is_load else -p, None, "bus_dc", in_res_bus=(is_load, False))
    point.outputs.add(rows, p_dc_mw=lambda: p * point.base)


def apply(setpoints: Setpoints) -> None:
    loads, sources = setpoints.grid.live("load_dc"), setpoints.grid.live("source_dc")
    loads, sources = loads.where(loads["controllable"]), sources.where(sources["controllable"])
    setpoints.set(loads, p_dc_mw=setpoints.result(loads, "p_dc_mw"), scaling=1.0)
    setpoints.set(sources, vm_pu=setpoints.at_bus(sources, "vm_pu", "bus_dc"))


def couple(link: Link) -> None:
    """Keep the power of controllable loads, and the voltage of controllable sources."""
    loads, sources = (rows.where(rows["controllable"]) for rows in map(link.live, ("load_dc", "source_dc")))
    link.keep(loads, "p_dc_mw", link.load_factor(loads))
    link.keep_dc_voltage(sources)


ELEMENT = Element(build, apply=apply, couple=couple)
