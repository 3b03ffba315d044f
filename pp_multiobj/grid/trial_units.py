"""Sgens that a study adds to its own copy of a net. Terms that are about the user's units leave them out."""

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.new_rows import append_rows
from pp_multiobj.data.size_factors import MOST, PRICE
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid

_COUNT = "_trial_sgens"


def add_trial_sgens(net: pandapowerNet, buses: pd.Index, **cells: float | bool) -> pd.Index:
    """Add an sgen at each bus, as the last rows of the table, and return their index. Their size is 0 for a start."""
    usual = {"bus": buses, "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "in_service": True, "controllable": False}
    net[_COUNT] = len(buses)
    return append_rows(net, "sgen", len(buses), usual | {MOST: 0.0, PRICE: 0.0} | cells)


def given_count(net: pandapowerNet, table: str) -> int:
    """Return how many rows the table had in the user's net."""
    return len(net[table]) - (net.get(_COUNT, 0) if table == "sgen" else 0)


def live_given(grid: Grid, table: str) -> Rows:
    rows = grid.live(table)
    return rows.where(rows.own_positions < given_count(grid.tables.net, table))
