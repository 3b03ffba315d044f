"""The rule of a `DERController`."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pp_multiobj.arrays import Flags
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.controls.inverter.equations import build_dispatched, build_fixed
from pp_multiobj.model.controls.inverter.response import like_inverters, read_controller
from pp_multiobj.model.controls.rule import Rule
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.point import Point

_TABLES = ("sgen", "load", "storage")
_VOLTAGE_DEPENDENCE = [f"const_{part}_{kind}_percent" for part in "iz" for kind in "pq"]


class InverterRule(Rule):
    """Q follows the Q model within the area, and both powers stay within the saturation."""

    needs_voltage = False

    def devices(self, controller: Any) -> tuple[str, ArrayLike]:
        return controller.element, controller.element_index

    def objection(self, controller: Any, rows: Rows) -> str:
        if rows.table not in _TABLES:
            return f"it sets a {rows.table}, and no sgen, load or storage"
        try:
            model, area, (sn_mva, most_s, offset, _) = read_controller(controller)
        except ValueError as error:
            return str(error)
        if not (sn_mva > 0).all():
            return "its elements need a positive sn_mva before it is made"
        if not np.isfinite(offset).all():
            return "its constant Q is blank"
        is_clipped = any(area) or np.isfinite(most_s).any()
        if model and is_clipped and offset.any() and np.asarray(model.offset).dtype.kind in "iu":
            return "pandapower would round the Q that it clips, because its constant Q is an int. Give a float"
        if model and rows.table != "storage" and (rows["controllable"] & rows["constant_power_factor"]).any():
            return "its Q model and constant_power_factor both set Q"
        if _depends_on_voltage(rows).any():
            return "it sets a voltage-dependent load"
        return ""

    def build(self, point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
        _refuse_moved_units(point, rows, controllers)
        for chosen, build in ((~rows["controllable"], build_fixed), (rows["controllable"], build_dispatched)):
            own = rows.where(chosen)
            for places, inverters in like_inverters(own, controllers[chosen]):
                build(point, own.where(places), inverters)

    def apply(self, setpoints: Setpoints, rows: Rows, controllers: NDArray[Any]) -> None:
        """Write the powers of fixed units, as the controller does. Those of the others are set points anyway."""
        fixed = rows.where(~rows["controllable"] & (rows["scaling"] != 0) & ~_depends_on_voltage(rows))
        for column in form_of(setpoints.grid).power_columns:
            power = setpoints.result(fixed, column) / fixed["scaling"]
            has_moved = ~np.isclose(power, fixed[column], rtol=1e-8, atol=1e-12)
            setpoints.set(fixed.where(has_moved), **{column: power[has_moved]})
        if any(hasattr(each, "p_series_mw") for each in controllers):
            table = setpoints.grid.tables.net["controller"]
            setpoints.replace_table("controller", table.assign(object=table["object"].map(_without_last_step)))


def _refuse_moved_units(point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
    """A controller goes on measuring at the bus that its unit had when the controller was made."""
    measured = {
        label: bus
        for each in {id(each): each for each in controllers}.values()
        for label, bus in zip(each.element_index, np.asarray(each.bus), strict=True)
    }
    has_moved = pd.Series(measured)[rows.index].to_numpy() != point.grid.tables["bus"].index[rows["bus"]]
    rows.refuse(has_moved, "bus", "is not the bus at which its DERController measures. Make the controller anew")


def _depends_on_voltage(rows: Rows) -> Flags:
    shares = [rows[column] for column in _VOLTAGE_DEPENDENCE if column in rows.columns]
    return np.any([np.zeros(len(rows)), *shares], axis=0)


def _without_last_step(controller: Any) -> Any:
    """After `run_timeseries`, a controller would go back to the P of the last step, whatever its table says."""
    if hasattr(controller, "p_series_mw"):
        controller = copy.copy(controller)
        del controller.p_series_mw
    return controller
