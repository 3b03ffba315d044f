"""The rule of a `DERController`."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.commitment import COMMITTED, is_committable
from pp_multiobj.data.size_factors import FACTOR, has_size_range
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.controls.inverter.equations import build_dispatched, build_fixed
from pp_multiobj.model.controls.inverter.response import like_inverters, read_controller
from pp_multiobj.model.controls.rule import Rule
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.point import Point

_TABLES = ("sgen", "load", "storage")
_NOT_BUILT = 1e-6
"""A unit below this size goes out of service, and keeps its data."""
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
            model, area, (sn_mva, most_s, offset, _, damping) = read_controller(controller)
        except ValueError as error:
            return str(error)
        if not (sn_mva > 0).all():
            return "its elements need a positive sn_mva before it is made"
        if not (damping > 0).all():
            return "its damping_coef must be positive"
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
        size = _chosen_sizes(setpoints, rows)
        is_built = size >= _NOT_BUILT
        rows, controllers, size = rows.where(is_built), controllers[is_built], size[is_built]
        is_fixed = ~rows["controllable"] & (rows["scaling"] != 0) & ~_depends_on_voltage(rows)
        fixed = rows.where(is_fixed)
        for column in form_of(setpoints.grid).power_columns:
            power = setpoints.result(fixed, column) / fixed["scaling"]
            has_moved = ~np.isclose(power, fixed[column] * size[is_fixed], rtol=1e-8, atol=1e-9)
            setpoints.set(fixed.where(has_moved), **{column: power[has_moved]})
        sizes = pd.Series(size, rows.index)
        is_outdated = (size != 1) | np.array([hasattr(each, "p_series_mw") for each in controllers], dtype=bool)
        if renewed := {id(each): _renewed(each, sizes) for each in controllers[is_outdated]}:
            table = setpoints.pending_table("controller")
            objects = [renewed.get(id(each), each) for each in table["object"]]
            setpoints.replace_table("controller", table.assign(object=objects))


def _chosen_sizes(setpoints: Setpoints, rows: Rows) -> Floats:
    """Return the size factors that `apply_setpoints` is about to write into the rows, and 0 for a unit that is off."""
    size, is_open = np.ones(len(rows)), has_size_range(setpoints.grid.tables, rows)
    size[is_open] = setpoints.result(rows.where(is_open), FACTOR)
    if (can_stop := is_committable(rows)).any():
        size[can_stop] = setpoints.result(rows.where(can_stop), COMMITTED)
    return size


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


def _renewed(controller: Any, sizes: pd.Series) -> Any:
    """Return a copy with ratings of these sizes, which has forgotten the last step of `run_timeseries`.

    Otherwise it would go back to the P of that step, whatever its table says.
    """
    controller = copy.copy(controller)
    vars(controller).pop("p_series_mw", None)
    size = sizes.reindex(controller.element_index, fill_value=1.0).to_numpy()
    controller.sn_mva = controller.sn_mva * size
    controller.saturate_sn_mva = controller.saturate_sn_mva * size
    if controller.ts_absolute:  # otherwise its profiles are shares of the rating
        controller.pq_simultaneity_factor = controller.pq_simultaneity_factor * size
    return controller
