"""What each branch earns by buying power at one end's nodal price and selling it at the other's."""

from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.ends import ENDS, SIDES
from pp_multiobj.data.frames import column_of, float_frame
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid

_DRAWN = {table: [f"p_{side}_mw" for side in sides] for table, sides in SIDES.items() if table != "switch"} | {
    "dcline": ["p_from_mw", "p_to_mw"],
    "line_dc": ["p_from_mw", "p_to_mw"],
    "vsc": ["p_mw", "p_dc_mw"],
}
"""The power that a branch takes from the bus at each of its `ENDS`."""


def add_congestion_rents(grid: Grid, results: dict[str, Any], prices_are_money: bool) -> None:
    """Give the branches' result tables `congestion_rent` = -Σ lam_p · P, over their ends. It needs prices in money."""
    for table, columns in _DRAWN.items():
        if len(rows := grid.tables[table]):
            frame, rent = results[f"res_{table}"], np.full(len(rows), 0.0 if prices_are_money else np.nan)
            for at, column in zip(ENDS[table], columns, strict=True):
                prices = column_of(results[f"res_{TABLES[table][at].target}"], "lam_p")[rows[at]]
                rent -= np.nan_to_num(prices * column_of(frame, column))
            results[f"res_{table}"] = _with_rent(frame, rent)
    if len(at := grid.branches.position[grid.branches.table == "switch"]):
        _add_switch_rents(grid, at, results, prices_are_money)


def _add_switch_rents(grid: Grid, at: Ints, results: dict[str, Any], prices_are_money: bool) -> None:
    """Only the switches `at`, which have an impedance, are branches. The others have one price at both ends."""
    rows, frame = grid.tables["switch"].where(at), results["res_switch"]
    rent, prices = np.full(len(frame), 0.0 if prices_are_money else np.nan), column_of(results["res_bus"], "lam_p")
    for buses, column in ((rows["bus"], "p_from_mw"), (grid.tables.locate("bus", rows["element"]), "p_to_mw")):
        rent[at] -= np.nan_to_num(prices[buses] * column_of(frame, column)[at])
    results["res_switch"] = _with_rent(frame, rent)


def _with_rent(frame: pd.DataFrame, rent: Floats) -> pd.DataFrame:
    """A table that holds only floats is built anew, which is several times as fast as adding a column."""
    if (values := frame.to_numpy()).dtype != float:
        return frame.assign(congestion_rent=rent)
    columns = dict(zip(frame.columns.tolist(), values.T, strict=True))
    return float_frame(columns | {"congestion_rent": rent}, frame.index)
