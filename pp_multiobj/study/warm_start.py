"""The warm start of `init="results"`. Earlier results are dropped if their voltage angles do not fit the net."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import wrap_degree
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.study.settings import Settings

logger = logging.getLogger(__name__)

_WIDEST_DEGREE = 50.0
"""No branch works at a wider angle. From such a start the solver can take a sound net for infeasible."""
_SPANS = (
    ("line", "from_bus", "to_bus", None),
    ("trafo", "hv_bus", "lv_bus", "shift_degree"),
    ("trafo3w", "hv_bus", "mv_bus", "shift_mv_degree"),
    ("trafo3w", "hv_bus", "lv_bus", "shift_lv_degree"),
)


def usable_start(net: pandapowerNet, earlier: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Return the tables of `earlier` that a run with these settings starts from."""
    if settings.pandapower_options.get("init") != "results":
        return {}
    earlier = {name: table for name, table in earlier.items() if table.index.is_unique}
    if "va_degree" not in earlier.get("res_bus", ()) or not len(net.bus):
        return earlier
    if not angles_fit(net, earlier["res_bus"], replace(settings, form="ac").options(net)):
        logger.info("The angles in res_bus do not fit the net, so the OPF starts as with init='flat'")
        return {}
    return earlier


def angles_fit(net: pandapowerNet, res_bus: pd.DataFrame, options: Options) -> bool:
    """Tell whether the voltage angles follow the ext_grids' angles and the transformers' shifts."""
    tables, shifted = Tables(net), bool(options.calculate_voltage_angles)
    va = as_numbers(res_bus["va_degree"].reindex(net.bus.index).to_numpy())[0]
    rows = tables.in_service("ext_grid")
    gaps = [va[rows["bus"]] - rows["va_degree"] * shifted]
    for table, first, second, shift in _SPANS:
        rows = tables.in_service(table)
        gaps.append(va[rows[first]] - va[rows[second]] - (rows[shift] * shifted if shift else 0))
    return not (np.abs(wrap_degree(np.concatenate(gaps))) > _WIDEST_DEGREE).any()
