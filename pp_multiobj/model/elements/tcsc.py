"""Thyristor-controlled series capacitors (TCSC), a branch of their own: fixed, holding a flow, or optimised."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Expr, Floats
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements.series_reactance import connect_variable_reactance, uses_injection_model
from pp_multiobj.model.elements.thyristors import (
    ANGLE,
    Thyristors,
    check_thyristors,
    limit_firing_moves,
    too_flat_to_regulate,
)
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point

_RESONANCE_MARGIN = 0.01
"""The least susceptance, as a share of the capacitor's. At resonance the branch would be open."""


def build(point: Point) -> None:
    """Give each branch the admittance -jB. B is a setting, or follows from P_to = set_p_to_mw, or is given."""
    devices = point.grid.live("tcsc")
    if len(rows := devices.where(devices["optimize"])):
        thyristors = Thyristors(point, rows, "from_bus")
        _connect(point, rows, thyristors, *_one_side_of_resonance(point, rows, thyristors), regulating=False)
    if len(rows := devices.where(~devices["optimize"] & devices["controllable"])):
        thyristors = Thyristors(point, rows, "from_bus")
        _connect(point, rows, thyristors, thyristors.low, thyristors.high, regulating=True)
        block = point.problem.constrain("tcsc.p_to", point.connected[-1][1].p_to)
        for upper in (True, False):
            point.limit(
                rows, "set_p_to_mw", block, "setting", point.base, upper=upper, is_set_point=True, cause="device range"
            )
    if len(rows := devices.where(~devices["optimize"] & ~devices["controllable"])):
        thyristors = Thyristors(point, rows, "from_bus")
        thyristors.add_outputs(thyristors.given)
        if "optimize" in point.grid.tables.net.tcsc:
            point.outputs.add(rows, p_injection_mw=lambda: np.zeros(len(rows)))


def _one_side_of_resonance(point: Point, rows: Rows, thyristors: Thyristors) -> tuple[Floats, Floats]:
    """Return the range of B on the side of resonance on which the given angle lies."""
    low, high = thyristors.low, thyristors.high
    margin = _RESONANCE_MARGIN * point.grid.base_ohm(rows, "from_bus") / -rows["x_cvar_ohm"]
    inductive = np.clip(thyristors.given, low, high) > 0
    return np.where(inductive, np.clip(margin, low, high), low), np.where(inductive, high, np.clip(-margin, low, high))


def _connect(point: Point, rows: Rows, thyristors: Thyristors, low: Floats, high: Floats, regulating: bool) -> None:
    susceptance: Expr
    if uses_injection_model(point):
        susceptance, added = connect_variable_reactance(point, rows, thyristors.given, low, high)
    else:
        if regulating:
            variable = point.variable(rows, "regulated b", thyristors.start)
        else:
            variable = point.setting(rows, "b", thyristors.start, low, high)
        thyristors.limit(variable)
        susceptance, branches = variable.expr, point.grid.branches.of(rows)
        given = point.grid.branches.circuit.take(branches)
        circuit = replace(given, b_from_to=-susceptance, b_to_from=-susceptance, inverse_reactance=susceptance)
        flows = point.connect(branches, circuit)
        added = flows.p_from - point.flows_through(branches, given).p_from
    thyristors.add_outputs(susceptance)
    if "optimize" in point.grid.tables.net.tcsc:
        point.outputs.add(rows, p_injection_mw=lambda: added * point.base)


def check(tables: Tables, options: Options) -> None:
    check_thyristors(tables.in_service("tcsc"), "set_p_to_mw")


def apply(setpoints: Setpoints) -> None:
    devices = setpoints.grid.live("tcsc")
    moved, chosen = devices.where(devices["optimize"] | devices["controllable"]), devices.where(devices["optimize"])
    setpoints.set(moved, **{ANGLE: setpoints.result(moved, ANGLE)})
    setpoints.set(chosen, set_p_to_mw=setpoints.result(chosen, "p_to_mw"), controllable=False)
    # runpp meters the sum of all tcsc at a bus, so one that shares its to bus can only be replayed by its angle.
    ends = np.concatenate([setpoints.grid.node(devices, end) for end in ("from_bus", "to_bus")])
    shared = np.bincount(ends)[setpoints.grid.node(moved, "to_bus")] > 1
    setpoints.set(moved.where(shared | too_flat_to_regulate(setpoints, moved)), controllable=False)


def couple(link: Link) -> None:
    """The susceptance is a setting, which every link keeps. A range for it is one of the firing angle."""
    rows = link.live("tcsc")
    limit_firing_moves(link, rows.where(rows["optimize"]), "from_bus")


ELEMENT = Element(build, check, apply, couple)
