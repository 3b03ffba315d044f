"""The traces of references that pandapower's toolbox has failed to renumber, above all in `merge_nets`."""

import numpy as np
import pandas as pd

from pp_multiobj.arrays import components
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.grid.columns import TABLES

_TO_DC_BUSES = [
    (table, name) for table in TABLES for name, column in TABLES[table].items() if column.target == "bus_dc"
]


def check_merged_dc_grids(tables: Tables) -> None:
    """Two merged DC grids lie on top of each other, each with its slack, and the second one's buses are left bare."""
    buses = tables.in_service("bus_dc")
    if not len(buses) or tables.faults:
        return
    used = np.concatenate([tables[table][name] for table, name in _TO_DC_BUSES])
    lines, converters = tables.in_service("line_dc"), tables.in_service("vsc")
    dc_grid = components(len(tables["bus_dc"]), lines["from_bus_dc"], lines["to_bus_dc"])
    slacks = (converters.where(converters["control_mode_dc"] == "vm_pu"), tables.in_service("source_dc"))
    held = dc_grid[np.concatenate([rows["bus_dc"] for rows in slacks])]
    buses.refuse(
        ~np.isin(buses.positions, used) & (len(np.unique(held)) < len(held)),
        "in_service",
        "nothing is connected to this bus, while another DC grid has two slacks. merge_nets leaves a net so, as it "
        "does not renumber the buses in vsc, line_dc, load_dc and source_dc. Correct those, or take this bus out of "
        "service",
    )


def check_merged_shunt_steps(tables: Tables) -> None:
    """Two merged shunt characteristics keep one id, so a step has two different rows."""
    shunts, key = tables.in_service("shunt"), ["id_characteristic", "step"]
    if not len(shunts := shunts.where(shunts["step_dependency_table"])):
        return
    listed = tables.net.get("shunt_characteristic_table", pd.DataFrame()).reindex(columns=[*key, "p_mw", "q_mvar"])
    distinct = listed.drop_duplicates()
    ambiguous = as_numbers(distinct.loc[distinct.duplicated(key), key[0]].to_numpy())[0]
    shunts.refuse(
        np.isin(shunts["id_characteristic_table"], ambiguous),
        "id_characteristic_table",
        "net.shunt_characteristic_table has different rows for one step with this id. After merge_nets, give the "
        "second net's characteristics ids of their own",
    )
