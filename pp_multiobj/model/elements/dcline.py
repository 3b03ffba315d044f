"""dclines: a dispatched transfer with pandapower's loss law, and a reactive source at each end."""

import numpy as np

from pp_multiobj.arrays import Expr, Flags
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import NEARLY_ZERO_MW, Setpoints
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Loss, Point

_SIDES = ("from", "to")


def build(point: Point) -> None:
    """Add each dcline's transfer and the reactive power at its ends."""
    if len(rows := point.grid.live("dcline")):
        for side, p in zip(_SIDES, _transfer(point, rows), strict=True):
            _connect_end(point, rows, side, p)
    for side in _SIDES:
        if len(stubs := _live_only_at(point.grid, side)):
            point.grid.options.log.warn(stubs, "one end is cut off, so it carries no active power")
            _connect_end(point, stubs, side, np.zeros(len(stubs)))


def _live_only_at(grid: Grid, side: str) -> Rows:
    """Return the dclines whose other end is cut off."""
    rows = grid.tables.in_service("dcline")
    live = {end: grid.node(rows, f"{end}_bus") >= 0 for end in _SIDES}
    return rows.where(live[side] & (live["from"] != live["to"]))


def _is_forward(rows: Rows) -> Flags:
    return rows["p_mw"] >= 0


def _transfer(point: Point, rows: Rows) -> tuple[Expr, Expr]:
    """Return the power drawn at the from and at the to bus.

    P_received = P_sent (1 - loss_percent / 100) - loss_mw, and the sign of `p_mw` says which end sends.
    """
    sent = point.variable(
        rows, "sent", np.fmin(np.abs(rows["p_mw"]), rows["max_p_mw"]) / point.base, ("min_p_mw", "max_p_mw")
    )
    least = np.nan_to_num(rows["min_p_mw"])
    # Run backwards, the loss law would make power.
    is_lossy = (rows["loss_percent"] != 0) | (rows["loss_mw"] != 0)
    point.limit(rows, "min_p_mw", sent, "flow", point.base, bound=least, stop=np.where(is_lossy, 0.0, np.nan))
    point.limit(rows, "max_p_mw", sent, "flow", point.base)
    lost = sent.expr * (rows["loss_percent"] / 100) + rows["loss_mw"] / point.base
    point.losses.append(Loss(point.zone(rows, "from_bus"), point.zone(rows, "to_bus"), lambda: lost, rows.point))
    point.outputs.add(rows, pl_mw=lambda: lost * point.base)
    forward = _is_forward(rows).astype(float)
    transfer = sent.expr * (2 * forward - 1)
    return transfer + lost * (1 - forward), lost * forward - transfer


def _reactive_power(point: Point, rows: Rows, side: str) -> Expr:
    """Return the Q drawn at one end. The limits are on the power fed in."""
    start = point.guess(rows, f"q_{side}_mvar", 0.0, -point.base)
    fed = point.variable(rows, f"q_{side}", start, (f"min_q_{side}_mvar", f"max_q_{side}_mvar"))
    point.limit_range(rows, f"q_{side}_mvar", fed, "q", point.base)
    return -fed.expr


_REACTIVE_POWER = PerForm("dcline", ac=_reactive_power, dc=None)


def _connect_end(point: Point, rows: Rows, side: str, p: Expr) -> None:
    at, q = f"{side}_bus", _REACTIVE_POWER(point, rows, side)
    point.draw(rows, p, q, at, in_res_bus=(False, False))
    columns = {
        f"p_{side}_mw": lambda: p * point.base,
        f"q_{side}_mvar": lambda: q * point.base,
        f"vm_{side}_pu": lambda: point.voltage(rows, at),
        f"va_{side}_degree": lambda: point.angle_degree(rows, at),
    }
    point.outputs.add(rows, **columns)


def check(tables: Tables, options: Options) -> None:
    rows = tables.in_service("dcline")
    lossy = (rows["loss_percent"] != 0) | (rows["loss_mw"] != 0)
    problem = "is negative, but only a lossless dcline can reverse; set the direction by the sign of p_mw"
    rows.refuse(lossy & (rows["min_p_mw"] < 0), "min_p_mw", problem)
    rows.refuse(rows["loss_percent"] >= 100, "loss_percent", "must be below 100")


def apply_transfer(setpoints: Setpoints) -> None:
    rows = setpoints.grid.live("dcline")
    forward = _is_forward(rows)
    sent = np.where(forward, setpoints.result(rows, "p_from_mw"), setpoints.result(rows, "p_to_mw"))
    # runpp reads the direction, and with it the end that pays loss_mw, from the sign of p_mw.
    sent = np.where(rows["min_p_mw"] < 0, sent, np.maximum(sent, NEARLY_ZERO_MW))
    setpoints.set(rows, p_mw=np.where(forward, sent, -sent))
    reversing = rows.where(sent < 0)
    setpoints.set(reversing, min_p_mw=-reversing["max_p_mw"], max_p_mw=-reversing["min_p_mw"])
    for side, sign in zip(_SIDES, (1, -1), strict=True):
        setpoints.set(_live_only_at(setpoints.grid, side), p_mw=sign * NEARLY_ZERO_MW)


def apply_with_voltages(setpoints: Setpoints) -> None:
    apply_transfer(setpoints)
    for side in _SIDES:
        for ends in (setpoints.grid.live("dcline"), _live_only_at(setpoints.grid, side)):
            setpoints.set(ends, **{f"vm_{side}_pu": setpoints.at_bus(ends, "vm_pu", f"{side}_bus")})


def voltage_holders(grid: Grid) -> list[VoltageHolder]:
    rows = grid.tables.in_service("dcline")
    ends = [VoltageHolder(rows, f"q_{side}", set_point=f"vm_{side}_pu", at=f"{side}_bus") for side in _SIDES]
    return [end.where(end.nodes(grid) >= 0) for end in ends if len(rows)]


def couple(link: Link) -> None:
    """Keep the transfer."""
    link.keep(link.live("dcline"), "p_from_mw")


ELEMENT = Element(
    build, check, PerForm("dcline", ac=apply_with_voltages, dc=apply_transfer), couple, voltage_holders=voltage_holders
)
