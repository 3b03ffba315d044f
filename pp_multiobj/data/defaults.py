"""The limits that a net implies where its limit columns are blank."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.capability_curves import has_curve
from pp_multiobj.data.controllers import only_sets_values
from pp_multiobj.data.options import Options
from pp_multiobj.data.size_factors import LEAST, SIZED_TABLES, has_size_range
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import OVER_TIME

RATED_TABLES = ("line", "trafo", "trafo3w", "line_dc")
AVAILABLE_POWER = {("sgen", "p_mw"), ("sgen", "scaling")}
"""A profile of one of these says how much a controllable unit can give."""
_FLOW_LIMITS = ("max_loading_percent", "max_s_mva", "max_p_mw")


def fill_defaults(tables: Tables, options: Options) -> None:
    """Write the implied limits into the tables. Only a blank cell gets one: a limit of 1e9 is none on purpose."""
    for table in ("gen", "sgen", "load"):
        if len(rows := tables[table]):
            _set(tables, rows, min_p_mw=_least_power(tables, rows))
    for table in ("gen", "sgen", "load", "storage"):
        if len(rows := tables[table]) and not np.isnan(rows["sn_mva"]).all():
            _set(tables, rows, sn_mva=_rating(tables, rows))
    for rows in filter(len, map(tables.__getitem__, SIZED_TABLES)):
        if (sized := has_size_range(tables, rows)).any():
            _set(tables, rows, min_size_factor=np.where(sized, np.nan_to_num(rows[LEAST]), np.nan))
    if options.in_time_series and tables["sgen"]["controllable"].any():
        _cap_at_available_power(tables)
    if len(tables["storage"]) and not options.tracks_energy:
        _stop_empty_and_full_storage(tables)
    for table in RATED_TABLES if options.holds_ratings else ():
        if len(rows := tables[table]):
            _hold_ratings(tables, rows)


def _hold_ratings(tables: Tables, rows: Rows) -> None:
    is_limited = has_flow_limit(tables, rows)
    # `create_pst` limits its own row, which says nothing of the other transformers.
    counts = rows["in_service"] & (rows["tap_changer_type"] != "Ideal" if rows.table == "trafo" else True)
    if not (is_limited & counts).any():
        is_rated = rows["max_i_ka"] * rows["df"] > 0 if "max_i_ka" in rows.columns else True
        _set(tables, rows, max_loading_percent=np.where(is_rated & ~is_limited, 100.0, rows["max_loading_percent"]))


def has_flow_limit(tables: Tables, rows: Rows) -> Flags:
    """Tell for which branches the user has written a flow limit, even if it is too large to bind."""
    loading, *powers = (tables.numbers(rows, name) for name in _FLOW_LIMITS)
    return (loading > 0) | ~np.isnan(powers).all(axis=0)


def _set(tables: Tables, rows: Rows, **columns: Floats) -> None:
    """Other operating points share the rows' columns, so they are replaced and not changed."""
    tables.add(replace(rows, columns=rows.columns | columns))


def _least_power(tables: Tables, rows: Rows) -> Floats:
    """A generator does not turn into a load, nor a load into a generator, further than its own row says."""
    if not np.isnan(rows["min_p_mw"]).any():
        return rows["min_p_mw"]
    own = np.fmin(np.fmin(rows["p_mw"], rows["max_p_mw"]), 0.0)
    return np.where(tables.is_blank(rows, "min_p_mw"), own, rows["min_p_mw"])


def _rating(tables: Tables, rows: Rows) -> Floats:
    """Return `sn_mva` for the controllable units whose Q nothing else bounds, and NaN for the others."""
    is_open = tables.is_blank(rows, "min_q_mvar") | tables.is_blank(rows, "max_q_mvar")
    is_open &= tables.is_blank(rows, "max_s_mva") & ~has_curve(rows)
    return np.where(rows["controllable"] & is_open & (rows["sn_mva"] > 0), rows["sn_mva"], np.nan)


def _cap_at_available_power(tables: Tables) -> None:
    """What a `ConstControl` of a time series writes to a controllable sgen's power is what wind and sun can give."""
    rows, controllers = tables["sgen"], tables.net["controller"]
    fed = [
        np.atleast_1d(each.element_index)
        for each in controllers["object"][controllers["in_service"].eq(True)]
        if only_sets_values(each) and each.data_source is not None and (each.element, each.variable) in AVAILABLE_POWER
    ]
    if fed and (follows := rows["controllable"] & np.isin(rows.index, np.concatenate(fed))).any():
        available = np.where(follows, rows["p_mw"] * rows["scaling"], np.nan)
        lowest = np.where(rows["min_p_mw"] > available, available, rows["min_p_mw"])
        _set(tables, rows, min_p_mw=lowest, max_p_mw=np.fmin(rows["max_p_mw"], available))


def efficiency_share(one_way: Floats, round_trip: Floats) -> Floats:
    """Return the share of the energy that is left after charging or discharging. A blank takes half the round trip."""

    def as_share(efficiency: Floats) -> Floats:
        # No storage unit has an efficiency of 1 % or less, so such a number is a share already.
        return np.where(efficiency <= 1, efficiency, efficiency / 100)

    return np.where(np.isnan(one_way), np.sqrt(np.fmin(as_share(round_trip), 1.0)), as_share(one_way))


def _level_power(tables: Tables) -> Floats:
    """Return the P at which each storage unit just passes on its inflow, or makes up for its outflow."""

    def read(name: str) -> Floats:
        return tables.read_column("storage", name, OVER_TIME["storage"][name])

    rows = tables["storage"]
    if not (inflow := read("inflow_mw")).any():
        return np.zeros(len(rows))
    charging, discharging = (
        efficiency_share(np.where(tables.is_blank(rows, name), np.nan, read(name)), read("efficiency_percent"))
        for name in ("charge_efficiency_percent", "discharge_efficiency_percent")
    )
    return -inflow * np.where(inflow > 0, discharging, 1 / charging)


def _stop_empty_and_full_storage(tables: Tables) -> None:
    """An empty unit's energy cannot fall, and a full one's cannot rise."""
    rows = tables["storage"]
    soc, least, most = (tables.numbers(rows, name) for name in ("soc_percent", "min_e_mwh", "max_e_mwh"))
    with np.errstate(invalid="ignore"):  # 0 % of an infinite capacity
        is_empty = (soc <= 0) | ((least > 0) & (soc / 100 * most <= least * (1 + 1e-9)))
    is_full, is_dispatched = soc >= 100, rows["in_service"] & rows["controllable"]
    when_empty = _level_power(tables)
    when_full = when_empty.clip(0)  # it spills its inflow
    runs_out = is_empty & (rows["max_p_mw"] < when_empty)
    for bad, problem in (
        (runs_out & (when_empty <= 0), "says that it is empty, but max_p_mw makes it discharge"),
        (runs_out & (when_empty > 0), "says that it is empty, but max_p_mw cannot make up for its negative inflow_mw"),
        (is_full & (rows["min_p_mw"] > when_full), "says that it is full, but min_p_mw makes it charge"),
    ):
        rows.refuse(is_dispatched & bad, "soc_percent", problem)
    lowest = np.where(is_empty, np.fmax(rows["min_p_mw"], when_empty), rows["min_p_mw"])
    highest = np.where(is_full, np.fmin(rows["max_p_mw"], when_full), rows["max_p_mw"])
    _set(tables, rows, min_p_mw=lowest, max_p_mw=highest)
