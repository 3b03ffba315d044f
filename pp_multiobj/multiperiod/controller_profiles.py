"""The profiles that a net's controllers hold, as pandapower's `run_timeseries` would apply them."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl, DERController
from pandapower.control.run_control import get_controller_order
from pandapower.timeseries import DFData

from pp_multiobj.data.controllers import active_controllers, only_sets_values
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import as_numbers
from pp_multiobj.errors import Fault, InvalidNet


def controls_with_data(net: pandapowerNet, options: Options) -> dict[Any, ConstControl]:
    """Return the controllers that give some element a profile, by their index."""
    controllers = active_controllers(net, options)
    return {
        index: each
        for index, each in (controllers["object"].items() if len(controllers) else ())
        if (only_sets_values(each) or _has_p_profile(each))
        and each.data_source is not None
        and np.size(each.element_index)
    }


def _has_p_profile(control: Any) -> bool:
    """pandapower reads a `q_profile` too, but overwrites it before it counts."""
    return isinstance(control, DERController) and control.p_profile is not None


def latest_first(net: pandapowerNet, controls: dict[Any, ConstControl]) -> Iterator[tuple[Any, ConstControl]]:
    """Yield the controllers against their order by `level` and `order`. Of two that write one cell, the later wins."""
    if controls:
        index_of = {id(each): index for index, each in controls.items()}
        levels = get_controller_order([None] * len(controls), net["controller"].loc[list(controls)])[1]
        applied = [index_of[id(each)] for level in levels for each, _ in level]
        yield from ((index, controls[index]) for index in dict.fromkeys(reversed(applied)))


def frame_of(index: Any, control: ConstControl, steps: pd.Index | None) -> pd.DataFrame:
    """Return a controller's values by step and element. Only a data source that is no table needs the `steps`."""
    if _has_p_profile(control):
        control = _as_const_control(control)
    source, elements = control.data_source, np.atleast_1d(control.element_index)
    try:
        if type(source).get_time_step_value is DFData.get_time_step_value:
            frame = _scaled_columns(control)
        else:
            steps = pd.RangeIndex(source.get_time_steps_len()) if steps is None else steps
            values = [source.get_time_step_value(step, control.profile_name, control.scale_factor) for step in steps]
            frame = pd.DataFrame(map(np.atleast_1d, values), steps)
        columns = np.broadcast_to(np.arange(frame.shape[1]), len(elements))
    except (AttributeError, LookupError, ValueError) as error:
        problem = "needs a data source with steps and a column for each profile_name, and one name or one per element"
        raise InvalidNet([Fault("controller", index, "object", problem)]) from error
    return frame.iloc[:, columns].set_axis(elements, axis=1)


def _as_const_control(inverter: DERController) -> ConstControl:
    """Return a copy whose `profile_name` and `scale_factor` give the inverters' P."""
    control = copy.copy(inverter)
    control.profile_name = list(inverter.p_profile)
    control.scale_factor = inverter.profile_scale * inverter.pq_simultaneity_factor
    if not inverter.ts_absolute:
        control.scale_factor = control.scale_factor * inverter.sn_mva.to_numpy()
    return control


def _scaled_columns(control: ConstControl) -> pd.DataFrame:
    table, names = control.data_source.df, control.profile_name
    frame = table[list(names) if pd.api.types.is_list_like(names) else [names]]
    if control.scale_factor is None or np.all(np.equal(control.scale_factor, 1)):
        return frame
    # pandapower scales no flags, and no row of several profiles from a table that is not all numbers.
    first = table.iloc[:1].loc[table.index[0], names]
    if np.asarray(getattr(first, "values", first)).dtype.kind not in "fiu":
        return frame
    numbers = as_numbers(frame.to_numpy().ravel())[0].reshape(frame.shape)
    return pd.DataFrame(numbers * control.scale_factor, frame.index)
