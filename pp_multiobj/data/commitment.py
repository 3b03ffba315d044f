"""Which units the OPF switches on and off, and which of them an earlier answer has left idle."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags
from pp_multiobj.data.frames import column_of, flag_column
from pp_multiobj.data.tables import Rows, Tables, as_numbers

COMMITTED_TABLES = ("gen", "sgen")
COMMITTABLE, COMMITTED, IDLE = "committable", "committed", "idle"
START_STOP_COST = "start_stop_eur"
LINKING_COLUMNS = (
    *("start_eur", "stop_eur", "warm_start_eur", "cold_start_eur"),
    *("min_up_hours", "min_down_hours", "max_start_p_mw"),
)
"""With one of these, the state of a unit in one step bears on another."""
OF_COMMITTABLE_UNITS = (*LINKING_COLUMNS, "warm_start_hours", "cold_start_hours", "initial_on_hours")
"""Only a committable unit reads these."""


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


def with_idle_units(net: pandapowerNet, tables: Iterable[str] = COMMITTED_TABLES) -> pandapowerNet:
    """Return the net with its idle units in service, so that they can start. That is a shallow copy if it has any."""
    for table in (table for table in tables if IDLE in net.get(table, ())):
        frame, is_idle = net[table], _is_set(net[table], IDLE)
        if "in_service" in frame and (may_start := is_idle & _is_set(frame, COMMITTABLE)).any():
            net = copy.copy(net)
            in_service = np.where(may_start, True, column_of(frame, "in_service"))
            net[table] = frame.assign(in_service=in_service, idle=flag_column(is_idle & ~may_start))
    return net


def tables_with_commitment(net: pandapowerNet) -> list[str]:
    """Return the tables whose results say which units are on."""
    return [table for table in COMMITTED_TABLES if COMMITTED in net.get(f"res_{table}", ())]


def chosen_commitment(net: pandapowerNet) -> dict[tuple[str, str], Any]:
    """Return `in_service` and `idle` as the results have them, by table and name, if they differ from the net's.

    A unit that is out of service and not idle was taken out by the user, and stays so.
    """
    found: dict[tuple[str, str], Any] = {}
    for table in tables_with_commitment(net):
        frame = net[table]
        in_service, is_idle = _is_set(frame, "in_service"), _is_set(frame, IDLE)
        state = as_numbers(net[f"res_{table}"][COMMITTED].reindex(frame.index).to_numpy())[0]
        is_chosen = _is_set(frame, COMMITTABLE) & (in_service | is_idle) & ~np.isnan(state)
        is_on = state > 0.5
        if (is_chosen & ((in_service != is_on) | (is_idle == is_on))).any():
            found[table, "in_service"] = np.where(is_chosen, is_on, in_service)
            found[table, IDLE] = flag_column(np.where(is_chosen, ~is_on, is_idle))
    return found


def _is_set(frame: pd.DataFrame, flag: str) -> Flags:
    """Bad cells are left to the check of the net."""
    return as_numbers(column_of(frame, flag))[0] == 1 if flag in frame else np.zeros(len(frame), dtype=bool)
