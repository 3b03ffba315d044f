"""The losses and the inner limits of a converter station, as MatACDC and PowerModelsACDC have them."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, add_up, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.elements.voltage_source import Source
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import LimitKind
from pp_multiobj.optim.problem import OneSided, Problem

LOSS_COLUMNS = ("loss_a_mw", "loss_b_mw_per_ka", "loss_c_ohm")
_IDLE_CURRENT = 1e-4
"""The share of the rated current over which the kink of the linear loss is rounded."""


def has_station_losses(rows: Rows) -> Flags:
    return ~np.all([np.isnan(rows[column]) for column in LOSS_COLUMNS], axis=0)


def _base_ka(grid: Grid, rows: Rows) -> Floats:
    return grid.base_mva / np.sqrt(3) / grid.bus_kv(rows, "bus")


def station_loss(point: Point, rows: Rows, source: Source) -> Expr:
    """Return a + b I + c I², with I² = |S|² / v²."""
    a, b, c = (np.nan_to_num(rows[column]) / point.base for column in LOSS_COLUMNS)
    base_ka = _base_ka(point.grid, rows)
    loss = source.squared_current * (c * base_ka**2) + a
    if len(at := np.flatnonzero(b)):
        current = _current(point, rows.where(at), pick(source.squared_current, at))
        loss += add_up(current * (b * base_ka)[at], at, len(rows))
    return loss


def _current(point: Point, rows: Rows, squared_current: Expr) -> Expr:
    """Return I = sqrt(q), with q = |S|² / v² + ε². Without ε, an idle converter would have no derivative.

    Newton's steps overshoot the tip of that root, so the OPF has a variable with I - q / I = 0. As I - q / I >= 0 it
    is a convex cone, whose tip the barrier rounds. A power flow, in which |S| is given, keeps the root.
    """
    base_ka = _base_ka(point.grid, rows)
    rated = np.fmin(np.fmin(rows["sn_mva"] / point.base, rows["max_i_ka"] / base_ka), 1.0)
    least = _IDLE_CURRENT * rated
    square = squared_current + least**2
    current = point.variable(rows, "current", np.fmax(point.guess(rows, "i_ka", rated / 2, base_ka), least))
    current.lower[:] = least / 2
    cone = point.problem.equate("vsc.current", current.expr - square / current.expr)
    root = Problem().equate("vsc.current", current.expr - ca.sqrt(square))
    point.problem.one_sided.append(OneSided(cone, current, rated, root))
    return current.expr


def limit_station(point: Point, rows: Rows, source: Source) -> None:
    """Add the limits on the current, and on the voltage and the powers at the inner node, behind the reactor."""
    base_ka, reactance = _base_ka(point.grid, rows), rows["x_ohm"] / point.grid.base_ohm(rows)
    p, q = source.p.expr - source.loss, source.q.expr - source.squared_current * reactance
    _limit_range(point, rows, "vm_internal_pu", source.vm_internal, "voltage", 1.0)
    _limit_range(point, rows, "p_internal_mw", p, "flow", point.base)
    _limit_range(point, rows, "q_internal_mvar", q, "q", point.base)
    if len(at := np.flatnonzero(~np.isnan(rows["max_i_ka"]))):
        rated = rows.where(at)
        block = point.problem.constrain(
            "vsc.i", pick(source.squared_current, at) * (base_ka[at] / rated["max_i_ka"]) ** 2
        )
        point.limit_magnitude(rated, "max_i_ka", block, rated["max_i_ka"], np.arange(len(at)), squared=True)
    point.outputs.add(
        rows,
        i_ka=lambda: ca.sqrt(source.squared_current + 1e-20) * base_ka,
        p_internal_mw=lambda: p * point.base,
        q_internal_mvar=lambda: q * point.base,
    )


def limit_lossless_station(point: Point, rows: Rows, p: Expr) -> None:
    """In the DC OPF, the inner node has the P of the AC bus, and the current is that of P at nominal voltage."""
    base_ka = _base_ka(point.grid, rows)
    _limit_range(point, rows, "p_internal_mw", p, "flow", point.base)
    if len(at := np.flatnonzero(~np.isnan(rows["max_i_ka"]))):
        block = point.problem.constrain("vsc.i", pick(p, at))
        point.limit_magnitude(rows.where(at), "max_i_ka", block, base_ka[at], np.arange(len(at)))
    point.outputs.add(rows, i_ka=lambda: ca.fabs(p) * base_ka, p_internal_mw=lambda: p * point.base)


def _limit_range(point: Point, rows: Rows, name: str, values: Expr, kind: LimitKind, unit: float) -> None:
    if len(at := np.flatnonzero(~np.isnan(rows[f"min_{name}"]) | ~np.isnan(rows[f"max_{name}"]))):
        point.limit_range(rows.where(at), name, point.problem.constrain(f"vsc.{name}", pick(values, at)), kind, unit)
