"""The part of a stamp that shows whether the controllers have changed since the OPF.

Only their settings count. The rest of a controller is state, which every run of it changes.
"""

from collections.abc import Iterator
from functools import cache
from inspect import signature
from numbers import Real
from typing import Any, TypeAlias, TypedDict
from zlib import crc32

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control.controller.DERController.DERBasics import BaseModel, CosphiPCurve, CosphiVCurve, QVCurve

from pp_multiobj.data.controllers import acting_controllers, refuse_controllers, rule_of
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import Fault, InvalidNet

_SETTINGS = (
    *("element", "element_index", "side", "tol", "vm_set_pu", "vm_lower_pu", "vm_upper_pu", "check_tap_bounds"),
    *("shunt_index", "controlled_bus", "increment", "reset_at_init", "check_step_bounds", "step_min", "step_max"),
    *("bus", "sn_mva", "saturate_sn_mva", "saturate_sn_mva_activated", "q_prio"),
)
_MODELS = ("q_model", "pqv_area")
"""Of these, a JSON or Excel file keeps only the names."""

Sums: TypeAlias = dict[str, float | None]
"""A checksum for each setting that is not blank, or None if a file has lost it."""


class ControllerStamp(TypedDict):
    """The controllers that an OPF had to obey, by their index as text, and the options which decide that."""

    form: str
    run_control: bool
    sums: dict[str, Sums]


def stamp_controllers(net: pandapowerNet, options: Options) -> ControllerStamp:
    sums = {}
    for label, controller, _, rows in acting_controllers(Tables(net), options):
        if rows["in_service"].any():
            sums[str(label)] = _sums(controller) | {"level": _checksum(net["controller"].at[label, "level"])}
    return {"form": options.form, "run_control": options.run_control, "sums": sums}


def options_of(stamp: ControllerStamp) -> Options:
    return Options(form=stamp["form"], run_control=stamp["run_control"])


def changed_controllers(net: pandapowerNet, stamp: ControllerStamp) -> Iterator[Fault]:
    options = options_of(stamp)
    then, now = stamp["sums"], stamp_controllers(net, options)["sums"]
    for label in (label for label in then if label not in now):
        yield Fault("controller", label, "", "acted in the OPF, and is now gone, switched off or without a rule")
    for label in [*(label for label in now if label not in then), *_without_rule(net, options)]:
        if label not in then:
            yield Fault("controller", label, "", "acts now, and did not in the OPF")
    for label in (label for label in then if label in now):
        for name in then[label] | now[label]:
            old, new = then[label].get(name, 0.0), now[label].get(name, 0.0)
            if old is not None and new is not None and not np.isclose(old, new, rtol=1e-12, atol=1e-9):
                yield Fault("controller", label, "object", f"its {name} changed")
                break


def _without_rule(net: pandapowerNet, options: Options) -> list[str]:
    """Return the controllers whose class an OPF would refuse. The others have a rule or nothing to do."""
    try:
        refuse_controllers(net, options)
    except InvalidNet as error:
        objects = net["controller"]["object"]
        return [str(fault.element) for fault in error.faults if rule_of(objects[fault.element]) is None]
    return []


def _sums(controller: Any) -> Sums:
    kind: type = type(controller)
    settings = {name: getattr(controller, name, None) for name in _setting_names(kind)}
    sums: Sums = {"class": _checksum(kind.__name__)}
    for name, value in settings.items():
        if name in _MODELS and isinstance(value, str):
            sums[name] = None
        elif checksum := _checksum(value):
            sums[name] = checksum
    return sums


@cache
def _setting_names(kind: type) -> list[str]:
    """The settings of a user's class are the attributes that are named like its constructor's arguments."""
    own = [each for each in kind.__mro__[:-1] if not each.__module__.startswith("pandapower.")]
    arguments = [name for each in own for name in signature(each).parameters]
    return list(dict.fromkeys([*_SETTINGS, *_MODELS, *arguments]))


def _checksum(value: Any) -> float:
    """Like the tables' checksums, it survives the rounding and the changes of type in a file."""
    numbers = np.array(list(_numbers(value)), dtype=float)
    scaled = np.where(np.isfinite(numbers), np.arcsinh(1e3 * numbers) + 0.6180339887, 0.0)
    return float(scaled @ np.sqrt(np.arange(2, len(scaled) + 2)))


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
