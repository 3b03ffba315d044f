"""The load and the generation that each contingency takes away."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.frames import column_of
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.security.contingency import NO_NODES, Contingency
from pp_multiobj.security.contingency_list import LOAD_AND_GENERATION, bus_column

_EITHER_WAY = ("storage", "ward", "xward")


def lost_power(grid: Grid, cases: Sequence[Contingency], results: dict[str, Any]) -> dict[str, Floats]:
    """Return the columns with the MW, in the intact grid, of the units that fail or are cut off."""
    tables = grid.tables
    by_unit = {table: _powers(tables[table], results) for table in LOAD_AND_GENERATION if len(tables[table])}
    by_bus = {table: np.zeros((len(tables[table]), 2)) for table in grid.nodes}
    for table, powers in by_unit.items():
        at = bus_column(tables[table])
        np.add.at(by_bus[at], tables[table][at], powers)
    lost = np.zeros((len(cases), 2))
    for total, case in zip(lost, cases, strict=True):
        for table, buses in case.cut_off.items():
            total += by_bus[table][buses].sum(axis=0)
        for table, index in (each for each in case.outages if each[0] in by_unit):
            position, at = tables.locate(table, np.array([index]))[0], bus_column(tables[table])
            if tables[table][at][position] not in case.cut_off.get(at, NO_NODES):
                total += by_unit[table][position]
    return {"lost_load_mw": lost[:, 0], "lost_generation_mw": lost[:, 1]}


def _powers(rows: Rows, results: dict[str, Any]) -> Floats:
    """Return each unit's load and generation."""
    power = column_of(results[f"res_{rows.table}"], "p_mw" if bus_column(rows) == "bus" else "p_dc_mw")
    infeed = np.nan_to_num(power) * INFEED_SIGNS[rows.table]
    generates = infeed > 0 if rows.table in _EITHER_WAY else INFEED_SIGNS[rows.table] > 0
    return np.column_stack([np.where(generates, 0.0, -infeed), np.where(generates, infeed, 0.0)])
