"""An area's net export, from result tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pp_multiobj.data.ends import ENDS, SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS, TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.terms.common import in_area

_TERMINALS = {table: [f"p_{side}_mw" for side in sides] for table, sides in SIDES.items() if table != "switch"} | {
    "dcline": ["p_from_mw", "p_to_mw"],
    "line_dc": ["p_from_mw", "p_to_mw"],
    "vsc": ["p_mw", "p_dc_mw"],
}


def export_mw(grid: Grid, results: Mapping[str, Any], area: Any) -> float:
    """Return what flows into the ties at the area's own ends.

    That is its infeed less its inner losses, which also counts the ties that are switches and have no flow result.
    """

    def is_inside(rows: Rows, column: str) -> np.ndarray:
        return in_area(grid.tables[TABLES[rows.table][column].target]["zone"][rows[column]], area)

    def total(rows: Rows, columns: list[str]) -> float:
        return float(np.nansum(results[f"res_{rows.table}"][columns].to_numpy(float)[rows.positions]))

    export = 0.0
    for rows in filter(len, (grid.live(table) for table in INFEED_SIGNS if table not in _TERMINALS)):
        bus, column = ("bus_dc", "p_dc_mw") if "bus_dc" in rows.columns else ("bus", "p_mw")
        if column in results[f"res_{rows.table}"]:
            export += INFEED_SIGNS[rows.table] * total(rows.where(is_inside(rows, bus)), [column])
    for rows in filter(len, map(grid.live, _TERMINALS)):
        is_inner = np.all([is_inside(rows, end) for end in ENDS[rows.table]], axis=0)
        export -= total(rows.where(is_inner), _TERMINALS[rows.table])
    return export
