"""The switches, lines and transformers whose state the OPF chooses."""

import copy
from collections.abc import Iterator

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.tables import Rows, Tables, as_numbers

DECISIONS = {
    "switch": ("optimize", "closed"),
    "line": ("switchable", "in_service"),
    "trafo": ("switchable", "in_service"),
}
"""By table, the flag that leaves a row to the OPF, and the column that it then chooses, also in the results."""
STATES = frozenset(state for _, state in DECISIONS.values())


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


def pending_moves(net: pandapowerNet) -> pd.DataFrame:
    """List as `Report.switching` does where the results differ from the net's own states."""
    moves = [
        (rows.table, element, "open" if was_closed else "close")
        for rows in _moved_rows(net)
        for element, was_closed in zip(rows.index, rows[DECISIONS[rows.table][1]], strict=True)
    ]
    return pd.DataFrame(moves, columns=["table", "element", "action"])


def chosen_states(net: pandapowerNet) -> dict[tuple[str, str], pd.Series]:
    """Return by table and name each column in which the results move a flagged row, with the type that it has."""
    found = {}
    for rows in _moved_rows(net):
        column = DECISIONS[rows.table][1]
        found[rows.table, column] = states = net[rows.table][column].copy()
        states.iloc[rows.positions] = pd.Series(~rows[column]).astype(states.dtype).array
    return found


def _moved_rows(net: pandapowerNet) -> Iterator[Rows]:
    """Yield by table the flagged rows whose result is the opposite of their state."""
    for rows in switchable_rows(net):
        column = DECISIONS[rows.table][1]
        results = net.get(f"res_{rows.table}", pd.DataFrame()).get(column, pd.Series(dtype=float))
        chosen = as_numbers(results.reindex(rows.index).to_numpy())[0]
        if len(moved := rows.where(chosen == ~rows[column])):
            yield moved
