"""Which units the OPF switches on and off, and which of them an earlier answer has left idle."""

import copy

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags
from pp_multiobj.data.frames import flag_column
from pp_multiobj.data.tables import Rows, Tables

COMMITTED_TABLES = ("gen", "sgen")
COMMITTABLE, COMMITTED, IDLE = "committable", "committed", "idle"
LINKING_COLUMNS = (
    *("start_eur", "stop_eur", "warm_start_eur", "cold_start_eur"),
    *("min_up_hours", "min_down_hours", "max_start_p_mw"),
)
"""With one of these, the state of a unit in one step bears on another."""


def is_committable(rows: Rows) -> Flags:
    return rows[COMMITTABLE] if COMMITTABLE in rows.columns else np.zeros(len(rows), dtype=bool)


def committable_units(net: pandapowerNet) -> list[Rows]:
    """Return the flagged rows that are in service, by table."""
    tables = Tables(net)
    named = (tables.in_service(table) for table in COMMITTED_TABLES if COMMITTABLE in net.get(table, ()))
    return [rows for each in named if len(rows := each.where(is_committable(each)))]


def without_commitment(net: pandapowerNet) -> pandapowerNet:
    """Return a shallow copy in which just the units that are in service run."""
    net = copy.copy(net)
    for table in (table for table in COMMITTED_TABLES if COMMITTABLE in net.get(table, ())):
        net[table] = net[table].drop(columns=COMMITTABLE)
    return net


def with_idle_units(net: pandapowerNet) -> pandapowerNet:
    """Return the net with its idle units in service, so that they can start. That is a shallow copy if it has any."""
    tables = Tables(net)
    for table in (table for table in COMMITTED_TABLES if IDLE in net.get(table, ())):
        rows = tables[table]
        if not tables.faults and (may_start := rows[IDLE] & rows[COMMITTABLE]).any():
            net = copy.copy(net)
            net[table] = net[table].assign(
                in_service=rows["in_service"] | may_start, idle=flag_column(rows[IDLE] & ~may_start)
            )
    return net
