"""Rows that a study adds to its own copy of a net."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet


def append_rows(net: pandapowerNet, table: str, count: int, cells: Mapping[str, Any]) -> pd.Index:
    """Add rows after the highest label, and return theirs. The columns that `cells` lacks are blank in them."""
    old = net[table]
    first = int(old.index.max()) + 1 if len(old) else 0
    new = pd.DataFrame(dict(cells), pd.Index(range(first, first + count)))
    joined = pd.concat([old.astype(object), new.astype(object)])
    net[table] = joined.infer_objects()
    for text in joined.columns.intersection(["name", "geo"]):  # a name may be a number, and a blank one is None
        net[table][text] = joined[text]
        net[table].loc[joined[text].isna(), text] = None
    return new.index
