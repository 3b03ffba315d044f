"""What a class of pandapower's controllers provides to the model, and how all of them take part in it."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Expr, Floats, Ints
from pp_multiobj.data.controllers import RuleScope
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.controls.gradual import GradualSetting
from pp_multiobj.model.controls.steps import SteppedSetting, StepRule
from pp_multiobj.model.element import Element
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block


class Rule(RuleScope):
    """The state in which a class of controllers comes to rest. It holds at every operating point, also after outages.

    Its functions get all devices of one table that are in service and supplied, and the controller of each row.
    """

    settings: tuple[str, ...] = ()
    """The results and settings of the devices that follow from the rule. A link does not keep them."""

    @abstractmethod
    def build(self, point: Point, rows: Rows, controllers: NDArray[Any]) -> None:
        """Add one equation for each setting, after the devices are built. That of a tap or a shunt is a variable."""

    def apply(self, setpoints: Setpoints, rows: Rows, controllers: NDArray[Any]) -> None:
        """Copy results into the input tables, as `Element.apply` does. Taps and shunts do that themselves."""


def attribute(controllers: NDArray[Any], name: str) -> Floats:
    """Return a number that each row's controller has."""
    return np.array([getattr(each, name) for each in controllers], dtype=float)


def smooth_clip(x: Expr, lower: Expr, upper: Expr, width: Floats | float) -> Expr:
    """Return x within its finite bounds. Each corner is rounded, and is off by half of `width`."""
    return (ca.sqrt((x - lower) ** 2 + width**2) - ca.sqrt((x - upper) ** 2 + width**2) + lower + upper) / 2


def add_steps(point: Point, rows: Rows, name: str, buses: Ints, rule: StepRule) -> None:
    """In place of an equation, let the variable `name` step by the voltages of `buses`, unless those are dead."""
    nodes = point.grid.nodes["bus"].of_bus[buses]
    rule = replace(rule, raising=np.where(nodes < 0, 0.0, rule.raising))
    is_mixed = not all(each.steps for each, _ in point.grid.controllers)
    for variable, entries, places in point.entries(rows, name):
        vm = point.vm_at(nodes[places].clip(0))
        shift = point.problem.variable("shift", np.zeros(len(places)), 0.0, 0.0) if is_mixed else None
        watched = point.problem.constrain(f"voltage of {rows.table}.{name}", vm + shift.expr if shift else vm)
        point.stepped.append(SteppedSetting(rows.where(places), variable, entries, watched, rule.take(places), shift))


def has_steps(point: Point) -> bool:
    """Tell whether any controller steps, so that the way on which the others come to rest matters."""
    return any(rule.steps for rule, _ in point.grid.controllers)


def add_gradual(point: Point, at_rest: Block, value: Expr, *, start: Expr, following: Expr, damping: float = 1) -> None:
    """Say how the controllers move a value from the net's `start`, until the equations `at_rest` hold."""
    if has_steps(point):
        add = partial(point.problem.constrain, f"way to {at_rest.name}")
        point.gradual.append(GradualSetting(add(value), add(start), add(following), at_rest, damping))


def ruled_devices(grid: Grid) -> Iterator[tuple[Rule, Rows, NDArray[Any]]]:
    """Yield each rule with its live devices of one table, and the controller of each."""
    for (rule, table), controllers in grid.controllers.items():
        rows = grid.live(table)
        if len(rows := rows.where(controllers[rows.own_positions].astype(bool))):
            yield cast(Rule, rule), rows, controllers[rows.own_positions]


def build(point: Point) -> None:
    for rule, rows, controllers in ruled_devices(point.grid):
        for name in rule.settings:
            point.ruled.setdefault((rows.table, name), np.zeros(len(rows.labels), dtype=bool))[rows.positions] = True
        rule.build(point, rows, controllers)


def apply(setpoints: Setpoints) -> None:
    for rule, rows, controllers in ruled_devices(setpoints.grid):
        rule.apply(setpoints, rows, controllers)


ELEMENT = Element(build, apply=apply)
