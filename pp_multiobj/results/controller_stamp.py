"""The part of a stamp that shows whether the controllers have changed since the OPF.

Only their settings count. The rest of a controller is state, which every run of it changes.
"""

from collections.abc import Iterator
from functools import cache
from inspect import signature
from numbers import Real
from typing import Any, TypedDict
from zlib import crc32

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control.controller.DERController.DERBasics import BaseModel, CosphiPCurve, CosphiVCurve, QVCurve

from pp_multiobj.data.controllers import acting_controllers, refuse_controllers, rule_of
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.results.checksums import only_row, row_weights, scaled

_NAMES = (
    "element element_index side tol vm_set_pu vm_lower_pu vm_upper_pu check_tap_bounds "
    "shunt_index controlled_bus increment reset_at_init check_step_bounds step_min step_max "
    "bus sn_mva saturate_sn_mva saturate_sn_mva_activated q_prio damping_coef"
)
_SETTINGS = _NAMES.split()
_MODELS = ("q_model", "pqv_area")
"""Of these, a JSON or Excel file keeps only the names."""


class ControllerStamp(TypedDict):
    """The controllers that an OPF had to obey, and the options which decide that."""

    form: str
    run_control: bool
    labels: list[str]
    sums: dict[str, list[float]]
    """By setting, as for a table's column. One that a file has lost has []."""


def stamp_controllers(net: pandapowerNet, options: Options) -> ControllerStamp:
    acting = [each for each in acting_controllers(Tables(net), options) if _may_run(each.rows)]
    labels = [str(each.label) for each in acting]
    cells = [_settings(each.controller) | {"level": net["controller"].at[each.label, "level"]} for each in acting]
    weights, sums = row_weights(pd.Index(labels))[:, None] ** [1, 2], dict[str, list[float]]()
    for name in dict.fromkeys(name for each in cells for name in each):
        column = [each.get(name) for each in cells]
        is_lost = name in _MODELS and any(isinstance(each, str) for each in column)
        sums[name] = [] if is_lost else (np.array(list(map(_as_number, column))) @ weights).tolist()
    return {"form": options.form, "run_control": options.run_control, "labels": labels, "sums": sums}


def _may_run(rows: Rows) -> bool:
    return bool(rows["in_service"].any() or ("switchable" in rows.columns and rows["switchable"].any()))


def options_of(stamp: ControllerStamp) -> Options:
    return Options(form=stamp["form"], run_control=stamp["run_control"])


def changed_controllers(net: pandapowerNet, then: ControllerStamp) -> Iterator[Fault]:
    now = stamp_controllers(net, options_of(then))
    old, new = pd.Index(then["labels"]), pd.Index(now["labels"])
    for label in old.difference(new):
        yield Fault("controller", label, "", "acted in the OPF, and is now gone, switched off or without a rule")
    for label in new.union(_without_rule(net, options_of(then))).difference(old):
        yield Fault("controller", label, "", "acts now, and did not in the OPF")
    for name in then["sums"] | now["sums"] if set(old) == set(new) else ():
        before, after = (each["sums"].get(name, [0.0, 0.0]) for each in (then, now))
        if before and after and not np.allclose(before, after, rtol=1e-13, atol=1e-9):
            row = only_row(new, np.subtract(after, before))
            yield Fault("controller", row, "object", f"{'a' if row is None else 'its'} {name} changed")


def _without_rule(net: pandapowerNet, options: Options) -> list[str]:
    """Return the controllers whose class an OPF would refuse. The others have a rule or nothing to do."""
    try:
        refuse_controllers(net, options)
    except InvalidNet as error:
        objects = net["controller"]["object"]
        return [str(fault.element) for fault in error.faults if rule_of(objects[fault.element]) is None]
    return []


def _settings(controller: Any) -> dict[str, Any]:
    kind: type = type(controller)
    settings = {name: getattr(controller, name, None) for name in _setting_names(kind)}
    return {"class": kind.__name__} | {name: value for name, value in settings.items() if value is not None}


@cache
def _setting_names(kind: type) -> list[str]:
    """The settings of a user's class are the attributes that are named like its constructor's arguments."""
    own = [each for each in kind.__mro__[:-1] if not each.__module__.startswith("pandapower.")]
    arguments = [name for each in own for name in signature(each).parameters]
    return list(dict.fromkeys([*_SETTINGS, *_MODELS, *arguments]))


def _as_number(value: Any) -> float:
    """A blank and an infinite value add nothing, as a JSON file does not tell them apart."""
    if value is None:
        return 0.0
    numbers = scaled(np.array(list(_numbers(value)), dtype=float))
    return float(np.where(np.isfinite(numbers), numbers, 0.0) @ np.sqrt(np.arange(2, len(numbers) + 2)))


def _numbers(value: Any) -> Iterator[Any]:
    if isinstance(value, str):
        yield crc32(value.encode()) / 2**32
    elif isinstance(value, Real | np.bool_):
        yield value
    elif isinstance(value, np.ndarray | pd.Series | pd.Index):
        yield from _numbers(value.tolist())
    elif isinstance(value, list | tuple | range):
        for each in value:
            yield from _numbers(each)
    elif isinstance(value, BaseModel | QVCurve | CosphiVCurve | CosphiPCurve):
        yield from _numbers([type(value).__name__, *(vars(value)[name] for name in sorted(vars(value)))])
    else:
        yield np.nan
