"""Copying a net."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.controllers import only_sets_values, rule_of, with_rules
from pp_multiobj.data.tables import Tables, as_numbers, require_net
from pp_multiobj.grid.columns import CHARACTERISTICS, TABLES


def snapshot(net: pandapowerNet) -> pandapowerNet:
    """Return a copy that later edits of the net's tables do not reach. It is far quicker than a deep copy."""
    copied = copy.copy(require_net(net))
    for name, table in net.items():
        # pandapower's create functions add the first row to an empty table in place.
        if isinstance(table, pd.DataFrame) and (len(table) or name in TABLES):
            copied[name] = table.copy()
    return copied


def with_own_controllers(net: pandapowerNet) -> pandapowerNet:
    """Return a shallow copy that later edits of the controllers which a study reads do not reach."""
    copied, controllers = copy.copy(net), net["controller"]
    if len(controllers):
        objects = [_copied(each) if rule_of(each) or only_sets_values(each) else each for each in controllers["object"]]
        copied["controller"] = controllers.assign(object=objects)
    return copied


def full_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a deep copy, whose controllers share only their data sources with the net's."""
    bare, controllers = copy.copy(net), net["controller"]
    bare["controller"] = controllers.iloc[:0]
    copied = copy.deepcopy(bare)
    if len(controllers):
        copied["controller"] = controllers.assign(object=list(map(_copied, controllers["object"])))
    return copied


def _copied(controller: Any) -> Any:
    """pandapower's own way would give each controller a copy of a data source that hundreds may share."""
    copied, source = object.__new__(type(controller)), getattr(controller, "data_source", None)
    vars(copied).update(copy.deepcopy(vars(controller), {id(source): source}))
    return copied


def without_attachments(net: pandapowerNet) -> pandapowerNet:
    """Return a shallow copy with only what the OPF reads. Other controllers and a user's entries may not pickle."""
    read = (*TABLES, *CHARACTERISTICS, "q_capability_characteristic", "f_hz", "sn_mva", "user_pf_options")
    bare = copy.copy(net)
    for name in [name for name in net if name not in read and not name.startswith("_empty_res_")]:
        if not (isinstance(net[name], pd.DataFrame) and net[name].empty):
            del bare[name]
    bare["controller"] = with_rules(net["controller"])
    return bare


def in_plain_types(net: pandapowerNet) -> pandapowerNet:
    """Return a snapshot whose flags, numbers and references have the types that pandapower's own functions need."""
    plain, tables = snapshot(net), Tables(net)
    for table, columns in TABLES.items():
        for name in plain[table].columns.intersection(list(columns)) if len(plain.get(table, ())) else ():
            kind, cells = columns[name].kind, plain[table][name]
            held = cells.dtype.kind if isinstance(cells.dtype, np.dtype) else "O"
            if kind == "flag" and held != "b":
                plain[table][name] = tables[table][name]
            elif kind == "text" and (cells.dtype != object or (cells != tables[table][name]).any()):
                words = tables[table][name].astype(object)
                words[words == ""] = None
                plain[table][name] = pd.Series(words, cells.index, dtype=object)
            elif (kind == "reference" or name == "element") and held not in "iu":
                plain[table][name] = np.nan_to_num(as_numbers(cells.to_numpy())[0]).astype(np.int64)
            elif kind in ("number", "limit") and held not in "fiu":
                plain[table][name] = as_numbers(cells.to_numpy())[0]
    return plain
