"""The defaults that follow from the whole grid. An area's net has to state them, as it would infer others."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.tables import Tables, as_numbers
from pp_multiobj.model.elements.groups import tap_members
from pp_multiobj.model.network.voltage_band import DEFAULT_BAND, has_voltage_limits, rows_with_voltage_limits
from pp_multiobj.model.point import VOLTAGE_RANGE

NEIGHBOUR_SOURCE = dict.fromkeys(("va_degree", "co2_t_per_mwh", "up_eur_per_mw", "down_eur_per_mw"), 0.0)
"""The cells of an ext_grid that an operator adds to stand for a neighbour. It counts in no term."""


def state_defaults(part: pandapowerNet, whole: Grid, area: Any) -> None:
    """Write the whole grid's voltage band, free angles and groups of taps into the net that was cut out for an area."""
    own = part.bus.index[part.bus["zone"].isin([area])]
    if not has_voltage_limits(whole):
        ((chosen, _),) = rows_with_voltage_limits(whole, "bus")
        for column, value in DEFAULT_BAND.items():
            _write(part.bus, column, own.intersection(chosen.index), value)
    buses = Tables(part).in_service("bus")
    is_limited = (buses["min_vm_pu"] > 0) | (buses["max_vm_pu"] < 2)
    if not (is_limited & np.isin(buses.index, own)).any():
        # This limit never binds. Without any, the sources at the border would get the default band.
        _write(part.bus, "min_vm_pu", own, VOLTAGE_RANGE[0])
    ext_grids = whole.live("ext_grid")
    further = ext_grids.where(~whole.nodes["bus"].is_reference(ext_grids))
    _write(part.ext_grid, "fixed_angle", further.index, further["fixed_angle"] == 1)
    for table in ("trafo", "trafo3w"):
        members = tap_members(whole, whole.live(table))
        _write(part[table], "tap_group", members.index, members["tap_group"])


def _write(frame: pd.DataFrame, column: str, labels: Any, values: Any) -> None:
    """Set the cells of those rows that the table has."""
    given = pd.Series(values, labels, dtype=object)
    if (known := frame.index.isin(labels)).any():
        cells = np.full(len(frame), frame.get(column, np.nan), dtype=object)
        cells[known] = given[frame.index[known]]
        frame[column] = as_numbers(cells)[0] if column in DEFAULT_BAND else cells
