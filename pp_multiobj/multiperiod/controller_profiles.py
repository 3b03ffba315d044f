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
from pp_multiobj.data.size_factors import takes_factor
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
        return _inverter_frame(index, control, steps)
    return _const_frame(index, control, steps)


def _const_frame(index: Any, control: ConstControl, steps: pd.Index | None) -> pd.DataFrame:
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


def _inverter_frame(index: Any, inverter: DERController, steps: pd.Index | None) -> pd.DataFrame:
    """Return the inverters' P. Only `profile_scale` is left to the data source."""
    control = copy.copy(inverter)
    control.profile_name, control.scale_factor = list(inverter.p_profile), inverter.profile_scale
    factor = inverter.pq_simultaneity_factor * (1.0 if inverter.ts_absolute else inverter.sn_mva.to_numpy())
    frame = _const_frame(index, control, steps)
    return frame if np.all(np.equal(factor, 1)) else _times(frame, factor).set_axis(frame.columns, axis=1)


def _scaled_columns(control: ConstControl) -> pd.DataFrame:
    table, names = control.data_source.df, control.profile_name
    frame = table[list(names) if pd.api.types.is_list_like(names) else [names]]
    if control.scale_factor is None or np.all(np.equal(control.scale_factor, 1)):
        return frame
    return _times(frame, control.scale_factor) if takes_factor(table, names) else frame


def _times(frame: pd.DataFrame, factor: Any) -> pd.DataFrame:
    numbers = as_numbers(frame.to_numpy().ravel())[0].reshape(frame.shape)
    return pd.DataFrame(numbers * factor, frame.index)
