"""The switches, lines and transformers whose state the OPF chooses."""

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.tables import Rows, Tables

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
