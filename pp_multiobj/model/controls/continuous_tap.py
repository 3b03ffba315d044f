"""`ContinuousTapControl`: the tap takes any position that holds a voltage at its set point."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Flags, Floats, Ints, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.controls.rule import add_gradual, attribute, smooth_clip
from pp_multiobj.model.controls.tap_rule import TapRule, is_idle, of_each_trafo, raising_step, watched_buses
from pp_multiobj.model.elements.taps import given_position
from pp_multiobj.model.link import lift_range
from pp_multiobj.model.point import Point

_CORNER_PU = 1e-5
_RUNAWAY = 1e3
"""The factor on the gain that takes a tap without effect on its voltage to an end, as the controller does."""
_LEAK = 1e-7
"""It settles the boosts of two nodes that are as good as one."""
_WIDEST_PU = 0.8
"""The change of the ratio that stands for no end."""


class ContinuousTapRule(TapRule):
    """The taps that watch one node share a boost w, in per unit, as their controllers all see the same error.

    tap_pos = clip(start + gain w, tap_min, tap_max),   v = vm_set_pu - (the part of w that no tap can follow)
    """

    voltages = ("vm_set_pu",)

    def objection(self, controller: Any, rows: Rows) -> str:
        if rows["tap_dependency_table"].any():
            return "a characteristic table has only whole steps"
        return super().objection(controller, rows)

    def build(self, point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
        buses, start = watched_buses(rows, controllers), given_position(rows)
        idle = is_idle(point.grid, buses, controllers)
        for variable, entries, places in point.entries(rows, "tap_pos"):
            lift_range(point.problem, variable, entries)
            held = idle[places]
            variable.lower[entries[held]] = variable.upper[entries[held]] = start[places[held]]
        if not idle.all():
            _regulate(point, rows.where(~idle), controllers[~idle])


def _regulate(point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
    nodes = point.grid.nodes["bus"].of_bus[watched_buses(rows, controllers)]
    nodes, first, group = np.unique(nodes, return_index=True, return_inverse=True)
    set_point = of_each_trafo(rows, controllers, "vm_set_pu")
    problem = "has a ContinuousTapControl whose vm_set_pu differs from that of another at the same bus"
    rows.refuse(set_point != set_point[first][group], "tap_pos", problem)

    step, start = np.abs(rows["tap_step_percent"]) / 100, given_position(rows)
    gain = raising_step(rows, controllers) / step / _nominal_ratio(point, rows, controllers)
    has_ends = attribute(controllers, "check_tap_bounds") > 0
    lowest = np.where(has_ends, rows["tap_min"], rows["tap_neutral"] - _WIDEST_PU / step)
    highest = np.where(has_ends, rows["tap_max"], rows["tap_neutral"] + _WIDEST_PU / step)
    ends = (np.array([lowest, highest]) - start) / gain
    works = _moves_voltage(point, rows, nodes[group])
    least, most = np.zeros((2, len(nodes)))
    np.minimum.at(least, group[works], ends.min(axis=0)[works])
    np.maximum.at(most, group[works], ends.max(axis=0)[works])
    vm = point.vm_at(nodes[group])
    is_content = ca.fabs(1 - set_point / vm) < np.array([each.tol for each in controllers], dtype=float)
    move = (1 - is_content) * (set_point - vm) * gain
    gain = gain * np.where(np.bincount(group, works)[group] > 0, 1.0, _RUNAWAY)

    guess = (point.guess(rows, "tap_pos", start) - start) / gain
    boost = point.variable(rows.where(first), "boost", guess[first]).expr
    beyond = boost - smooth_clip(boost, least, most, _CORNER_PU)
    held = point.problem.equate("vm_set_pu", point.vm_at(nodes) + beyond + _LEAK * boost, set_point[first])
    add_gradual(point, held, boost, start=np.zeros(len(nodes)), following=boost)
    wanted = smooth_clip(pick(boost, group) * gain + start, lowest, highest, _CORNER_PU / step)
    for variable, entries, places in point.entries(rows, "tap_pos"):
        tap = pick(variable.expr, entries)
        held = point.problem.equate("controlled tap", (tap - pick(wanted, places)) * step[places])
        following = ca.fmin(ca.fmax(tap + pick(move, places), lowest[places]), highest[places])
        add_gradual(point, held, tap, start=start[places], following=following)


def _moves_voltage(point: Point, rows: Rows, nodes: Ints) -> Flags:
    """Tell which taps can move the voltage of their node: not behind an open switch, nor where a gen holds it."""
    grid, branches = point.grid, point.grid.branches
    own = np.array([branches.of(rows, winding) for winding in range(3 if rows.table == "trafo3w" else 1)])
    ends = np.where(own >= 0, np.array([branches.from_node[own], branches.to_node[own]]), -1)
    sides = [nodes, grid.node(rows, "hv_bus"), *([grid.node(rows, "lv_bus")] if rows.table == "trafo" else [])]
    is_joined = np.all([(ends == each).any(axis=(0, 1)) for each in sides], axis=0)
    has_ratio = np.isin(rows["tap_changer_type"], ("Ratio", "Symmetrical"))
    return is_joined & has_ratio & ~np.isin(nodes, grid.node(grid.live("gen")))


def _nominal_ratio(point: Point, rows: Rows, controllers: NDArray[Any]) -> Floats:
    """Return the controller's `t_nom`: the rated ratio over that of the buses."""
    rated = {side: rows[f"vn_{side}_kv"] / point.grid.bus_kv(rows, f"{side}_bus") for side in ("hv", "lv")}
    if rows.table == "trafo3w":
        at_mv = np.array([each.side == "mv" for each in controllers])
        return np.where(at_mv, rows["vn_mv_kv"] / point.grid.bus_kv(rows, "mv_bus"), rated["lv"]) / rated["hv"]
    return rated["lv"] / rated["hv"]
