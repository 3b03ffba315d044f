"""The controllers in `net.controller`: which of them act in a study, and the refusal of those it cannot model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl, DiscreteShuntController, TrafoController

from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables, as_numbers
from pp_multiobj.errors import Fault, InvalidNet

_BEHAVIOUR = ("time_step", "initialize_control", "is_converged", "control_step", "finalize_control", "finalize_step")
_WAY_OUT = "run_control=False to leave all controllers out"


class RuleScope(ABC):
    """What a controller's rule says before there is a model. `model.controls.rule.Rule` has the rest."""

    needs_voltage = True
    """Whether the controller has nothing to do in the DC OPF."""
    steps = False
    """Whether it moves its devices in steps, by `model.controls.rule.add_steps`."""

    @abstractmethod
    def devices(self, controller: Any) -> tuple[str, ArrayLike]:
        """Return the table and the index, or indices, of the devices that a controller sets."""

    def objection(self, controller: Any, rows: Rows) -> str:
        """Return why this controller of these devices cannot be modelled, or nothing."""
        return ""


RULES: dict[type, RuleScope] = {}
"""By the controller's class. `model.register_rule` fills it."""


class ActingController(NamedTuple):
    """A controller with its index in `net.controller`, its rule, and the rows that it sets."""

    label: Any
    controller: Any
    rule: RuleScope
    rows: Rows


def rule_of(controller: Any) -> RuleScope | None:
    """Return the rule of the controller's class, or of a base class of which it overrides nothing."""
    kind = type(controller)
    base = next((each for each in kind.__mro__ if each in RULES), None)
    if base is None:
        return None
    own = {name for each in kind.__mro__[: kind.__mro__.index(base)] for name in vars(each)}
    return None if any(hasattr(base, name) for name in own if not name.startswith("__")) else RULES[base]


def active_controllers(net: pandapowerNet, options: Options) -> pd.DataFrame:
    """Return the rows of `net.controller` that the study has to obey."""
    controllers = net["controller"]
    if not len(controllers):
        return controllers
    return controllers[(as_numbers(controllers["in_service"].to_numpy())[0] == 1) & options.run_control]


def with_rules(controllers: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a controller table that have a rule. The others may hold a user's functions and data."""
    return controllers.iloc[np.flatnonzero([rule_of(each) is not None for each in controllers.get("object", ())])]


def only_sets_values(control: Any) -> bool:
    """Tell whether a controller is a plain `ConstControl`. pandapower's inverter controllers derive from that class."""
    kind = type(control)
    return isinstance(control, ConstControl) and all(getattr(kind, n) is getattr(ConstControl, n) for n in _BEHAVIOUR)


def acting_controllers(tables: Tables, options: Options) -> Iterator[ActingController]:
    """Yield the controllers that have a rule and a device, which may be out of service. `optimize` overrides them."""
    for label, controller in _active_objects(tables.net, options):
        rule = rule_of(controller)
        if rule is None or (rule.needs_voltage and options.linear):
            continue
        table, indices = rule.devices(controller)
        positions = tables.locate(table, np.atleast_1d(indices)) if len(tables[table]) else np.zeros(0, dtype=int)
        rows = tables[table].where(positions[positions >= 0])
        if "optimize" in rows.columns:
            rows = rows.where(~rows["optimize"])
        if len(rows):
            yield ActingController(label, controller, rule, rows)


def acting_rows(net: pandapowerNet, options: Options) -> pd.DataFrame:
    """Return the rows of `net.controller` with which a power flow replays a study."""
    return net["controller"].loc[[each.label for each in acting_controllers(Tables(net), options)]]


def refuse_controllers(
    net: pandapowerNet, options: Options, by_areas: Callable[[ActingController, Tables], str] | None = None
) -> None:
    """Raise `InvalidNet` for each controller that would act in `runpp(run_control=True)`, and cannot be modelled.

    `by_areas` says why the operator of an area cannot model one that the OPF of the whole net can.
    """
    problems = {
        label: f"the OPF cannot model a {type(controller).__name__}"
        for label, controller in _active_objects(net, options)
        if rule_of(controller) is None and not (only_sets_values(controller) or _is_idle(net, controller, options))
    }
    problems |= _without_device(net, options)
    tables = Tables(net)
    taken: dict[tuple[str, int], Any] = {}
    levels: dict[Any, set[float]] = {}
    for label, controller, rule, rows in acting_controllers(tables, options):
        if not len(rows := rows.where(rows["in_service"])):
            continue
        name = type(controller).__name__
        others = {taken.setdefault((rows.table, at), label) for at in rows.positions.tolist()} - {label}
        levels[label] = set(np.atleast_1d(net["controller"].at[label, "level"]).tolist())
        first = next(iter(levels))
        if others:
            problems[label] = f"this {name} sets a {rows.table} that controller {others.pop()} sets too"
        elif levels[label] != levels[first]:
            problems[label] = f"this {name} has another level than controller {first}, but in the OPF all act together"
        elif objection := rule.objection(controller, rows):
            problems[label] = f"the OPF cannot model this {name}: {objection}"
        elif by_areas and (objection := by_areas(ActingController(label, controller, rule, rows), tables)):
            problems[label] = f"the operator of an area cannot model this {name}: {objection}"
    if problems:
        raise InvalidNet([Fault("controller", at, "object", f"{why}. Pass {_WAY_OUT}") for at, why in problems.items()])


def _without_device(net: pandapowerNet, options: Options) -> dict[Any, str]:
    """`reindex_elements` and `drop` leave controllers behind, on which pandapower's power flow fails."""
    problems = {}
    for label, controller in _active_objects(net, options):
        if (rule := rule_of(controller)) and not (rule.needs_voltage and options.linear):
            table, indices = rule.devices(controller)
            if missing := [each for each in np.atleast_1d(indices).tolist() if each not in net[table].index]:
                problems[label] = f"this {type(controller).__name__} sets {table} {missing[0]}, which is not in the net"
    return problems


def _is_idle(net: pandapowerNet, control: Any, options: Options) -> bool:
    """Tell whether a controller of taps or shunts has nothing to do, whatever its class."""
    if not isinstance(control, TrafoController | DiscreteShuntController):
        return False
    is_tap = isinstance(control, TrafoController)
    table, indices = (control.element, control.element_index) if is_tap else ("shunt", control.shunt_index)
    rows = Tables(net).in_service(table)
    return options.linear or not np.isin(rows.index[~rows["optimize"]], indices).any()


def _active_objects(net: pandapowerNet, options: Options) -> list[tuple[Any, Any]]:
    controllers = active_controllers(net, options)
    return list(controllers["object"].items()) if len(controllers) else []
