"""Tie lines: the branches, converters and DC lines that join buses of different areas."""

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Ints
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import SWITCH_TARGETS

BUS_TABLES = ("bus", "bus_dc")
TIE_COLUMNS = ("table", "element", "from_bus", "from_area", "to_bus", "to_area", "to_column", "owner")


def bus_table(column: str) -> str:
    """Return the table that a column of `ENDS` points into."""
    return "bus_dc" if column.endswith("_dc") else "bus"


def end_positions(tables: Tables, rows: Rows, column: str) -> Ints:
    """Return the bus at one end of each row. A switch that joins no two buses has its own at both ends."""
    if column != "element":
        return rows[column]
    return np.where(rows["et"] == "b", tables.locate("bus", rows["element"]).clip(0), rows["bus"])


def find_ties(tables: Tables) -> pd.DataFrame:
    """Return the tie lines that can carry power, with the columns `TIE_COLUMNS`. A blank zone is one more area.

    A three-winding transformer has a row for each winding outside the area of its hv bus.
    """
    found = []
    for table, (first, *others) in ENDS.items():
        rows = tables.in_service(table)
        for column in others if len(rows) else ():
            near, far = (tables[bus_table(end)].where(end_positions(tables, rows, end)) for end in (first, column))
            codes = pd.factorize(np.concatenate([near["zone"].astype(object), far["zone"].astype(object)]))[0]
            crosses = codes[: len(rows)] != codes[len(rows) :]
            is_tie = crosses & conducts(tables, rows, near) & conducts(tables, rows, far)
            near, far = near.where(is_tie), far.where(is_tie)
            near_area, far_area = (pd.Series(each["zone"], dtype=object) for each in (near, far))
            columns = (table, rows.index[is_tie], near.index, near_area, far.index, far_area, column, near_area)
            found += [pd.DataFrame(dict(zip(TIE_COLUMNS, columns, strict=True)))] if is_tie.any() else []
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=list(TIE_COLUMNS))


def owning_end(rows: Rows) -> str:
    """Return the column of the bus whose area owns these elements: a branch's from, hv or AC bus, or a unit's own."""
    return ENDS[rows.table][0] if rows.table in ENDS else "bus" if "bus" in rows.columns else "bus_dc"


def conducts(tables: Tables, rows: Rows, buses: Rows) -> Flags:
    """Tell which rows are connected to these buses at one of their ends."""
    if rows.table == "switch":
        return buses["in_service"] & rows["closed"]
    kind = next((kind for kind, table in SWITCH_TARGETS.items() if table == rows.table), "")
    switches = tables["switch"]
    opened = switches.where(~switches["closed"] & (switches["et"] == kind))
    size = len(buses.labels)
    cut = tables.locate(rows.table, opened["element"]) * size + opened["bus"]
    return buses["in_service"] & ~np.isin(rows.positions * size + buses.positions, cut)
