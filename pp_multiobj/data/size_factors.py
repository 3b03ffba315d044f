"""Which units leave their size to the OPF, and which of their cells a size scales."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.timeseries import DFData

from pp_multiobj.arrays import Flags
from pp_multiobj.data.controllers import only_sets_values
from pp_multiobj.data.tables import Rows, Tables

SIZED_TABLES = ("gen", "sgen", "load", "storage", "shunt")
FACTOR, LEAST, MOST, PRICE = "size_factor", "min_size_factor", "max_size_factor", "size_eur_per_hour"
SCALED_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "max_s_mva", "sn_mva", "max_reserve_mw")
SCALED_OVER_TIME = ("min_e_mwh", "max_e_mwh", "max_ramp_mw_per_hour")
SCALED_COLUMNS = (
    *("p_mw", "q_mvar", "schedule_p_mw", "initial_p_mw", "inflow_mw"),
    *SCALED_LIMITS,
    *(f"{name}_nminus1" for name in SCALED_LIMITS),
    *SCALED_OVER_TIME,
)


def has_size_range(tables: Tables, rows: Rows) -> Flags:
    """Tell for which rows the user has written an end of the range, even an unlimited one."""
    return ~(tables.is_blank(rows, LEAST) & tables.is_blank(rows, MOST))


def is_sized(rows: Rows) -> Flags:
    """Tell the same of checked tables, in which a blank lower end has become 0."""
    return ~np.isnan(rows[LEAST]) if LEAST in rows.columns else np.zeros(len(rows), dtype=bool)


def sized_units(net: pandapowerNet) -> list[Rows]:
    """Return the rows with a range of sizes, by table."""
    tables = Tables(net)
    named = (tables[table] for table in SIZED_TABLES if LEAST in net.get(table, ()) or MOST in net.get(table, ()))
    return [rows for each in named if len(rows := each.where(has_size_range(tables, each)))]


def takes_factor(table: pd.DataFrame, names: Any) -> bool:
    """pandapower scales no flags, and no row of several profiles from a table that is not all numbers."""
    first = table.iloc[:1].loc[table.index[0], names]
    return np.asarray(getattr(first, "values", first)).dtype.kind in "fiu"


def with_sized_profiles(control: Any, table: str, sizes: pd.Series) -> Any:
    """Return a copy of a `ConstControl` with profiles of these sizes. Any other controller is returned as it is."""
    if not (only_sets_values(control) and control.element == table and control.variable in SCALED_COLUMNS):
        return control
    size = sizes.reindex(np.atleast_1d(control.element_index), fill_value=1.0).to_numpy()
    if control.data_source is None or (size == 1).all():
        return control
    control, source = copy.copy(control), control.data_source
    if isinstance(source, DFData) and not takes_factor(source.df, control.profile_name):
        control.data_source = DFData(source.df[pd.Series(control.profile_name).unique()].astype(float))
        control.scale_factor = 1.0
    control.scale_factor = control.scale_factor * (size if len(size) > 1 else size.item())
    return control
