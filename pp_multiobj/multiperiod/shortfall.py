"""What each unit earns at a schedule's prices, against what it costs."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.commitment import COMMITTED, COMMITTED_TABLES, START_STOP_COST
from pp_multiobj.data.costs import has_cost
from pp_multiobj.data.tables import Tables
from pp_multiobj.multiperiod.profiles import Profiles
from pp_multiobj.results.unit_costs import running_costs


def shortfall_table(schedule: Any, tables: Tables, profiles: Profiles) -> pd.DataFrame:
    """Return `Schedule.shortfall`."""
    if schedule["res_price.price"].isna().all(axis=None):
        raise ValueError("The prices of this schedule are not money. Give Cost() a positive weight in its objective.")
    parts = {}
    for table in (*COMMITTED_TABLES, "ext_grid"):
        rows = tables[table]
        is_listed = has_cost(tables, rows) | (table in COMMITTED_TABLES)
        if is_listed.any():
            parts[table] = _accounts(schedule, tables, profiles, table)[is_listed]
    empty = {"gen": pd.DataFrame(columns=["revenue", "cost"], dtype=float)}
    frame = pd.concat(parts or empty, names=["table", "element"])
    return frame.assign(shortfall=(frame["cost"] - frame["revenue"]).clip(lower=0.0))


def _accounts(schedule: Any, tables: Tables, profiles: Profiles, table: str) -> pd.DataFrame:
    rows = tables[table]

    def result(name: str) -> Floats:
        if (key := f"res_{table}.{name}") not in schedule:
            return np.full((len(profiles), len(rows)), np.nan)
        return schedule[key].to_numpy(dtype=float, na_value=np.nan)

    # A bus has no price if it is cut off, or if the step has failed.
    price = schedule["res_bus.lam_p"].to_numpy()[:, rows["bus"]]
    is_on = (profiles.column(tables, table, "in_service") == 1) & ~np.isnan(price) & (result(COMMITTED) != 0)
    earned = np.nan_to_num(price * result("p_mw")) + np.nan_to_num(result("reserve_mw") * result("reserve_eur_per_mw"))
    running = running_costs(tables, table, result, partial(profiles.column, tables, "poly_cost"))
    cost = profiles.hours @ (running * is_on) + np.nansum(result(START_STOP_COST), axis=0)
    return pd.DataFrame({"revenue": profiles.hours @ earned, "cost": cost}, rows.labels)
