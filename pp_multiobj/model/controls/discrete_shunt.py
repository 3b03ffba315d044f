"""`DiscreteShuntController`: a shunt is switched while a voltage is further than `tol` from its set point."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pp_multiobj.data.tables import Rows
from pp_multiobj.model.controls.rule import Rule, add_steps, attribute
from pp_multiobj.model.controls.steps import StepRule
from pp_multiobj.model.point import Point


class DiscreteShuntRule(Rule):
    """The shunt starts from the net's step, or from 0 with `reset_at_init`, and moves by `increment`."""

    settings = ("step",)
    steps = True

    def devices(self, controller: Any) -> tuple[str, ArrayLike]:
        return "shunt", controller.shunt_index

    def objection(self, controller: Any, rows: Rows) -> str:
        if not controller.check_step_bounds:
            return "without check_step_bounds its steps have no end"
        if not (controller.step_min <= rows["step"][0] <= controller.step_max <= rows["max_step"][0]):
            return f"the step of shunt {rows.index[0]} is outside the controller's range, or that is beyond max_step"
        return ""

    def build(self, point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
        tables = point.grid.tables
        own = tables.locate("bus", np.array([each.controlled_bus for each in controllers]))
        rows.refuse(own < 0, "bus", "has a controller that watches a bus which is not in net.bus")
        buses = own.clip(0) + rows.point * len(tables.net.bus)
        set_point, tolerance = (
            attribute(controllers, "vm_set_pu"),
            np.array([each.tol for each in controllers], dtype=float),
        )
        restarts = attribute(controllers, "reset_at_init") > 0
        rule = StepRule(
            start=np.where(restarts, 0.0, rows["step"]),
            lowest=attribute(controllers, "step_min"),
            highest=attribute(controllers, "step_max"),
            raising=-np.sign(rows["q_mvar"]) * attribute(controllers, "increment"),
            vm_lower=set_point - tolerance,
            vm_upper=set_point + tolerance,
            restarts=restarts,
        )
        add_steps(point, rows, "step", buses, rule)
