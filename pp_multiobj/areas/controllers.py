"""The net's controllers in a study by areas. Each operator models those of its own devices."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ContinuousTapControl
from pandapower.control.controller.DERController import DERController

from pp_multiobj.areas.partition import Partition
from pp_multiobj.arrays import Flags
from pp_multiobj.data.controllers import RULES, ActingController, acting_controllers, refuse_controllers
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables


def refuse_beyond_an_area(net: pandapowerNet, options: Options) -> None:
    """Raise `InvalidNet` for each controller that an operator cannot model with its own grid alone."""
    refuse_controllers(net, options, _needs_other_areas)


def _needs_other_areas(acting: ActingController, tables: Tables) -> str:
    _, controller, rule, rows = acting
    if rule.steps:
        return "where it stops depends on power flows of the whole grid at other positions, which no operator has"
    if rule is RULES[ContinuousTapControl]:
        zones, watched = tables["bus"]["zone"], rows[f"{controller.side}_bus"]
        if (is_foreign := zones[watched] != zones[rows["hv_bus"]]).any():
            bus, device = tables["bus"].index[watched[is_foreign][0]], rows.index[is_foreign][0]
            return f"it watches bus {bus}, which lies in another area than the hv bus of its {rows.table} {device}"
    elif rule is not RULES[DERController]:
        return "a rule of your own does not say which buses it watches"
    return ""


def hand_over_controllers(part: pandapowerNet, partition: Partition, options: Options, area: Any) -> None:
    """Give an area's net a copy of each controller that acts there, for the area's own devices only."""
    copies = {}
    for label, controller, _, rows in acting_controllers(partition.tables, options):
        own = rows.index[partition.owned(rows.table, area)[rows.positions] & rows["in_service"]]
        if len(own := part[rows.table].index.intersection(own)):
            copies[label] = _narrowed(controller, np.isin(np.atleast_1d(controller.element_index), own))
    if copies:
        part["controller"] = partition.net["controller"].loc[list(copies)].assign(object=list(copies.values()))


def _narrowed(original: Any, chosen: Flags) -> Any:
    """Return a copy of a controller or its Q model, with the chosen entries of all that it has for each device."""
    narrowed = copy.copy(original)
    for name, value in vars(original).items():
        if name in ("data_source", "matching_params"):  # they tell of the neighbours' devices
            value = None
        elif name == "q_model" and value is not None:
            value = _narrowed(value, chosen)
        elif isinstance(value, list | tuple | range) and len(value) == len(chosen):
            value = [each for each, is_chosen in zip(value, chosen, strict=True) if is_chosen]
        elif isinstance(value, np.ndarray | pd.Series | pd.Index) and value.shape == chosen.shape:
            value = value[chosen]
        vars(narrowed)[name] = value
    return narrowed
