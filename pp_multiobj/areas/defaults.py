"""The defaults that follow from the whole grid. An area's net has to state them, as it would infer others."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.new_rows import changed_cells
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.elements.groups import tap_members
from pp_multiobj.model.network.voltage_band import DEFAULT_BAND, VOLTAGE_RANGE, buses_in_default_band, missing_band

NEIGHBOUR_SOURCE = dict.fromkeys(("va_degree", "co2_t_per_mwh", "up_eur_per_mw", "down_eur_per_mw"), 0.0)
"""The cells of an ext_grid that an operator adds to stand for a neighbour. It counts in no term, and idles no tap."""
NEIGHBOUR_SOURCE["stands_for_neighbour"] = 1.0


def state_defaults(part: pandapowerNet, whole: Grid, area: Any) -> None:
    """Write the whole grid's voltage band, free angles and groups of taps into the net that was cut out for an area."""
    own = part.bus.index[part.bus["zone"].isin([area])]
    chosen, buses = buses_in_default_band(whole), Tables(part).in_service("bus")
    is_own = np.isin(buses.index, own)
    # Just inside pandapower's 0 and 2 a limit never binds. Without any, the area would infer the default band.
    for column, is_limited, void in (
        ("min_vm_pu", buses["min_vm_pu"] > 0, VOLTAGE_RANGE[0]),
        ("max_vm_pu", buses["max_vm_pu"] < 2, VOLTAGE_RANGE[1] - VOLTAGE_RANGE[0]),
    ):
        if not (is_limited & is_own).any():
            _write(part.bus, column, own, void)
        if column in missing_band(whole):
            _write(part.bus, column, own.intersection(chosen.index), DEFAULT_BAND[column])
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
        cells = changed_cells(frame, column, known, given[frame.index[known]])
        frame[column] = as_numbers(cells)[0] if column in DEFAULT_BAND else cells
