"""Units that a study adds to its own copy of a net. Terms that are about the user's units leave them out."""

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.new_rows import append_rows
from pp_multiobj.data.size_factors import MOST, PRICE
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid

_COUNT = "_trial_{}s"


def add_trial_units(net: pandapowerNet, table: str, buses: pd.Index, **cells: float | bool) -> pd.Index:
    """Add an sgen or a load of size 0 at each bus, as the last rows of the table, and return their index."""
    usual = {"bus": buses, "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "in_service": True, "controllable": False}
    usual |= {name: 0.0 for name in net[table] if str(name).startswith("const_")}
    net[_COUNT.format(table)] = len(buses)
    return append_rows(net, table, len(buses), usual | {MOST: 0.0, PRICE: 0.0} | cells)


def given_count(net: pandapowerNet, table: str) -> int:
    """Return how many rows the table had in the user's net."""
    return len(net[table]) - net.get(_COUNT.format(table), 0)


def live_given(grid: Grid, table: str) -> Rows:
    rows = grid.live(table)
    return rows.where(rows.own_positions < given_count(grid.tables.net, table))
