"""The traces of references that pandapower's toolbox has failed to renumber, above all in `merge_nets`."""

import numpy as np

from pp_multiobj.grid.capability_curves import has_curve
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.islands import components
from pp_multiobj.grid.tables import Tables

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


def check_merged_curves(tables: Tables) -> None:
    """Two merged capability curves keep one id, and the units of both nets then point to the first net's object."""
    objects, points = (tables.net.get(name, ()) for name in ("q_capability_characteristic", "q_capability_curve_table"))
    if "q_max_characteristic" not in objects or "id_q_capability_curve" not in points:
        return
    made = objects["q_max_characteristic"].map(lambda curve: len(getattr(curve, "x_vals", ())))
    listed = points["id_q_capability_curve"].value_counts().reindex(made.index)
    outgrown = made.index[(made > 0) & listed.gt(made).eq(True)]
    for units in map(tables.in_service, ("gen", "sgen")):
        units.refuse(
            has_curve(units) & np.isin(units["id_q_capability_characteristic"], outgrown),
            "id_q_capability_characteristic",
            "net.q_capability_curve_table has more points with this id than the curve's object. After merge_nets, "
            "give the second net's curves ids of their own. Then call create_q_capability_characteristics_object",
        )
