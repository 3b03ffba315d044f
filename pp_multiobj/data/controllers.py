"""The controllers in `net.controller`: which of them count in a study, and the refusal of those it cannot model."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl, DiscreteShuntController, TrafoController

from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.errors import Fault, InvalidNet

_BEHAVIOUR = ("time_step", "initialize_control", "is_converged", "control_step", "finalize_control", "finalize_step")


def active_controllers(net: pandapowerNet, options: Options) -> pd.DataFrame:
    """Return the rows of `net.controller` that the study has to obey."""
    controllers = net["controller"]
    if not len(controllers):
        return controllers
    return controllers[(as_numbers(controllers["in_service"].to_numpy())[0] == 1) & options.run_control]


def only_sets_values(control: Any) -> bool:
    """Tell whether a controller is a plain `ConstControl`. pandapower's inverter controllers derive from that class."""
    kind = type(control)
    return isinstance(control, ConstControl) and all(getattr(kind, n) is getattr(ConstControl, n) for n in _BEHAVIOUR)


def refuse_controllers(net: pandapowerNet, options: Options) -> None:
    """Raise `InvalidNet` for each controller that would act in `runpp(run_control=True)`."""
    controllers, faults = active_controllers(net, options), []
    for index, control in controllers["object"].items() if len(controllers) else ():
        regulates_voltage = isinstance(control, TrafoController | DiscreteShuntController)
        if only_sets_values(control) or (regulates_voltage and (options.linear or _is_idle(net, control))):
            continue
        cure = (
            "Set optimize=True on its device to let the OPF choose the setting, or pass"
            if regulates_voltage
            else "Pass"
        )
        problem = (
            f"the OPF cannot model a {type(control).__name__}. {cure} run_control=False to leave all controllers out"
        )
        faults.append(Fault("controller", index, "object", problem))
    if faults:
        raise InvalidNet(faults)


def _is_idle(net: pandapowerNet, control: TrafoController | DiscreteShuntController) -> bool:
    """Tell whether every device of a controller is gone, out of service or left to the OPF."""
    is_tap = isinstance(control, TrafoController)
    table, indices = (control.element, control.element_index) if is_tap else ("shunt", control.shunt_index)
    rows = Tables(net).in_service(table)
    return not np.isin(rows.index[~rows["optimize"]], indices).any()
