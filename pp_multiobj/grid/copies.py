"""Copying a net."""

import copy

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.grid.tables import require_net


def snapshot(net: pandapowerNet) -> pandapowerNet:
    """Return a copy that later edits of the net's tables do not reach. It is far quicker than a deep copy."""
    copied = copy.copy(require_net(net))
    copied.update({name: table.copy() for name, table in net.items() if isinstance(table, pd.DataFrame) and len(table)})
    return copied
