"""The switches, lines and transformers whose state the OPF chooses."""

import copy

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.tables import Rows, Tables, as_numbers

DECISIONS = {
    "switch": ("optimize", "closed"),
    "line": ("switchable", "in_service"),
    "trafo": ("switchable", "in_service"),
}
"""By table, the flag that leaves a row to the OPF, and the column that it then chooses, also in the results."""


def switchable_rows(net: pandapowerNet) -> list[Rows]:
    """Return the flagged rows, by table."""
    tables = Tables(net)
    named = [(tables[table], flag) for table, (flag, _) in DECISIONS.items() if flag in net.get(table, ())]
    found = [rows for each, flag in named if len(each) and len(rows := each.where(each[flag]))]
    tables.raise_faults()
    return found


def in_chosen_topology(net: pandapowerNet) -> pandapowerNet:
    """Return the net with the states that its results have. That is a shallow copy if any of them differs."""
    if states := chosen_states(net):
        net = copy.copy(net)
        net.update({table: net[table].assign(**{column: cells}) for (table, column), cells in states.items()})
    return net


def chosen_states(net: pandapowerNet) -> dict[tuple[str, str], pd.Series]:
    """Return by table and name each column in which the results move a flagged row, with the type that it has."""
    found = {}
    for rows in switchable_rows(net):
        frame, column = net[rows.table], DECISIONS[rows.table][1]
        results = net.get(f"res_{rows.table}", pd.DataFrame()).get(column, pd.Series(dtype=float))
        chosen = as_numbers(results.reindex(rows.index).to_numpy())[0]
        if (moved := chosen == ~rows[column]).any():
            states = frame[column].copy()
            states.iloc[rows.positions[moved]] = pd.Series(chosen[moved] == 1).astype(states.dtype).array
            found[rows.table, column] = states
    return found
