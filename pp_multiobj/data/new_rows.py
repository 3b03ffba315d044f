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
    texts = dict.fromkeys(old.columns.intersection(["name", "geo"]))  # pandapower's blank text is None
    net[table] = pd.concat([old.astype(object), new.assign(**texts).astype(object)]).infer_objects()
    return new.index
