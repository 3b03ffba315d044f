"""Which limits of committable units really bind, once the commitment is fixed."""

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.frames import column_of
from pp_multiobj.study.coupling import Answer

_MINIMUM_TIMES = ("min_up_hours", "min_down_hours")
_CELL = ("table", "element", "limit", "point", "contingency")
_REACHED = 1e-4


def without_void_limits(
    limits: pd.DataFrame, answer: Answer, table: str, was_on: Floats, states: Floats
) -> pd.DataFrame:
    """Drop the minimum times, and the limits of a unit that is off but for the ramp to its stop.

    Away from a start or a stop, the row of `max_start_p_mw` only repeats `max_p_mw`, and is listed as that.

    Args:
        was_on: The state of each row of the table before the first operating point.
        states: Those at each point.
    """
    numbers = {label: number for number, label in enumerate(answer.results)}
    at = np.flatnonzero(limits["table"] == table)
    points = limits["point"].to_numpy()[at] if "point" in limits else [None] * len(at)
    step = np.array([numbers.get(label, -1) for label in points], dtype=int)
    unit = answer.model.grid.tables[table].labels.get_indexer(pd.Index(limits["element"].iloc[at]))
    at, step, unit = (each[(step >= 0) & (unit >= 0)] for each in (at, step, unit))
    name, padded = limits["limit"].to_numpy()[at], np.vstack([was_on, states, states[-1]])
    before, now, after = (padded[step + offset, unit] for offset in range(3))
    ramps_down = (name == "max_ramp_mw_per_hour") & (before == 1)
    is_void = np.isin(name, _MINIMUM_TIMES) | ((now == 0) & ~ramps_down)
    repeats = (name == "max_start_p_mw") & (before != 0) & (now == 1) & (after == 1)
    if repeats.any():
        most, used = (each[step, unit] for each in _most_and_used_mw(answer, table))
        is_void |= repeats & ~(most - used <= _REACHED * np.maximum(np.abs(most), 1.0))
        limits = limits.copy()
        for column, values in (("limit", "max_p_mw"), ("bound", most[repeats]), ("value", most[repeats])):
            limits.loc[limits.index[at[repeats]], column] = values
    limits = limits.drop(limits.index[at[is_void]])
    return _merged(limits) if repeats.any() else limits


def _most_and_used_mw(answer: Answer, table: str) -> tuple[Floats, Floats]:
    """Return `max_p_mw`, and P with its reserve, as points by rows. A unit with a fixed power has no such limit."""
    most, used = [], []
    for label, results in answer.results.items():
        rows, own = answer.model.grids[label].tables[table], results[f"res_{table}"]
        most.append(np.where(rows["controllable"], rows["max_p_mw"], np.nan))
        used.append(np.nansum([column_of(own, name) for name in ("p_mw", "reserve_mw") if name in own], axis=0))
    return np.array(most), np.array(used)


def _merged(limits: pd.DataFrame) -> pd.DataFrame:
    """Two rows for one limit share its price."""
    keys = [pd.factorize(limits[name].to_numpy())[0] for name in _CELL if name in limits]
    cells = limits["shadow_price"].groupby(keys)
    return limits.assign(shadow_price=cells.transform("sum"))[cells.cumcount() == 0]
