"""Which cells of a net an OPF reads."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.frames import column_of, positions_in
from pp_multiobj.data.tables import as_numbers
from pp_multiobj.grid.columns import CHARACTERISTICS, LIMIT, NUMBER, OPTIONAL, OVER_TIME, TABLES, ZERO, Column

READ_BY_PANDAPOWER: dict[str, dict[str, Column]] = {
    "line": {"alpha": OPTIONAL},
    "trafo": dict.fromkeys(("tap2_pos", "tap2_neutral", "tap2_step_percent", "tap2_step_degree"), OPTIONAL)
    | dict.fromkeys(("tap2_side", "tap2_changer_type"), Column("text", ""))
    | dict.fromkeys(("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"), Column("number", 0.5)),
}
_POWERS = ("p_mw", "q_mvar", "scaling")
CHOSEN = {
    "ext_grid": ("controllable", ("vm_pu",)),
    "gen": ("controllable", ("p_mw", "vm_pu", "scaling")),
    "sgen": ("controllable", _POWERS),
    "load": ("controllable", _POWERS),
    "storage": ("controllable", _POWERS),
    "load_dc": ("controllable", ("p_dc_mw", "scaling")),
    "trafo": ("optimize", ("tap_pos",)),
    "trafo3w": ("optimize", ("tap_pos",)),
    "shunt": ("optimize", ("step",)),
}
"""By table: the flag that leaves a row to the OPF, and the set points that it then does not read."""
READS_ITS_POWERS = ("constant_power_factor", "reactive_capability_curve")


def input_columns(net: pandapowerNet, table: str, secured: bool) -> dict[str, Column]:
    """Those that hold after a contingency count only if the OPF is `secured` against some."""
    if table in CHARACTERISTICS:
        return dict.fromkeys(net[table].columns, NUMBER)
    columns = TABLES.get(table, {}) | OVER_TIME.get(table, {}) | READ_BY_PANDAPOWER.get(table, {})
    if secured:
        columns |= {name: LIMIT for name in net[table].columns if "nminus1" in str(name)}
        columns |= {"corrective_range": Column("limit", 0.0), "slack_weight": ZERO}
    columns.pop("zone", None)
    return columns


def unread_cells(net: pandapowerNet, table: str, cells: dict[str, Floats]) -> dict[str, Flags]:
    """Tell by column which of a table's cells make no difference to an OPF."""
    blank = np.full(len(net[table].index), np.nan)

    def is_set(flag: str) -> Flags:
        values = cells.get(flag, blank)
        return values != 0 if flag in TABLES[table] and TABLES[table][flag].default else values == 1

    idle = cells["in_service"] != 1 if "in_service" in cells else np.zeros(len(blank), dtype=bool)
    if "switchable" in cells:  # the OPF may put the row into service
        idle &= ~is_set("switchable")
    unread = dict.fromkeys(cells, idle)
    if table in CHOSEN:
        flag, setpoints = CHOSEN[table]
        chosen = is_set(flag)
        tied = is_set(READS_ITS_POWERS[0]) | is_set(READS_ITS_POWERS[1])
        for price in cells.keys() & ("up_eur_per_mw", "down_eur_per_mw"):  # `Redispatch` starts from p_mw
            tied |= ~np.isnan(cells[price]) & np.isnan(cells.get("schedule_p_mw", blank))
        unread |= {name: idle | (chosen & ~tied if name in _POWERS else chosen) for name in setpoints}
    if table == "shunt" and {"vn_kv", "bus"} <= cells.keys() and net.bus.index.is_unique:
        # A blank means the bus's voltage, and a power flow fills that in.
        bus_kv = np.append(as_numbers(column_of(net.bus, "vn_kv"))[0], np.nan)
        unread["vn_kv"] = idle | np.isclose(cells["vn_kv"], bus_kv[positions_in(net.bus.index, cells["bus"])], 1e-12)
    return unread
