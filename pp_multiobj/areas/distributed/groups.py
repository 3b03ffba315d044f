"""The check that no group of units or taps spans areas."""

import numpy as np
import pandas as pd

from pp_multiobj.grid.columns import TABLES
from pp_multiobj.study.study import Study

_GROUPS = {"tap_group": ("trafo", "trafo3w"), "curtailment_group": ("gen", "sgen")}


def refuse_shared_groups(study: Study) -> None:
    """No operator could hold a group together that has members in another area."""
    for column, tables in _GROUPS.items():
        members = [rows.where(rows[column] != "") for rows in map(study.grid.live, tables)]
        zones = [study.point.zone(rows, "bus" if "bus" in TABLES[rows.table] else "hv_bus") for rows in members]
        areas = pd.Series(np.concatenate(zones)).groupby(np.concatenate([rows[column] for rows in members])).nunique()
        for rows in members:
            rows.refuse(
                np.isin(rows[column], areas.index[areas > 1]), column, "names a group with members in several areas"
            )
    study.grid.tables.raise_faults()
