"""`DiscreteTapControl`: the tap moves one step at a time while the voltage is outside a band."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_multiobj.data.tables import Rows
from pp_multiobj.model.controls.rule import add_steps
from pp_multiobj.model.controls.steps import StepRule
from pp_multiobj.model.controls.tap_rule import TapRule, is_idle, of_each_trafo, raising_step, watched_buses
from pp_multiobj.model.elements.taps import given_position
from pp_multiobj.model.point import Point


class DiscreteTapRule(TapRule):
    """The tap starts from the net's position, and stops at the first step within the band, or at its end."""

    steps = True
    voltages = ("vm_lower_pu", "vm_upper_pu")

    def objection(self, controller: Any, rows: Rows) -> str:
        if found := super().objection(controller, rows):
            return found
        start, lowest, highest = given_position(rows), rows["tap_min"], rows["tap_max"]
        is_off = (start < lowest) | (start > highest) | ((start - lowest) % 1 != 0) | ((highest - start) % 1 != 0)
        if is_off.any():
            return f"the tap_pos of {rows.table} {rows.index[is_off][0]} is none of the steps from tap_min to tap_max"
        return ""

    def build(self, point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
        buses = watched_buses(rows, controllers)
        rule = StepRule(
            start=given_position(rows),
            lowest=rows["tap_min"],
            highest=rows["tap_max"],
            raising=np.where(is_idle(point.grid, buses, controllers), 0.0, raising_step(rows, controllers)),
            vm_lower=of_each_trafo(rows, controllers, "vm_lower_pu"),
            vm_upper=of_each_trafo(rows, controllers, "vm_upper_pu"),
            restarts=np.zeros(len(rows), dtype=bool),
        )
        add_steps(point, rows, "tap_pos", buses, rule)
