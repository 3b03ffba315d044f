"""What the units have done before the first step of a solve."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import OVER_TIME


@dataclass(frozen=True)
class UnitHistory:
    """Each array has an entry for each of some units."""

    is_on: Floats
    """1, 0, or NaN where it is free: the unit then has the state of its first step already."""
    hours: Floats
    """For how long it has been in that state, as far as that is known."""
    owed_hours: Floats
    """For how much longer it has to stay so."""
    p_mw: Floats
    """NaN where it is not known."""

    @classmethod
    def of(cls, tables: Tables, rows: Rows) -> "UnitHistory":
        """Read `initial_on_hours`. Where that is blank, `initial_p_mw` may still tell whether the unit is on."""
        p_mw = tables.read_column(rows.table, "initial_p_mw", OVER_TIME[rows.table]["initial_p_mw"])[rows.positions]
        given = rows["initial_on_hours"]
        problem = "is not zero, but initial_on_hours says that the unit is off"
        is_read = is_committable(rows) & rows["in_service"]
        rows.refuse(is_read & (given < 0) & (np.abs(p_mw) > 0), "initial_p_mw", problem)
        tables.raise_faults()
        by_power = np.select([np.abs(p_mw) > 0, (p_mw == 0) & (rows["min_p_mw"] > 0)], [1.0, 0.0], np.nan)
        is_on = np.where(np.isnan(given), by_power, given > 0)
        owed = np.nan_to_num(_least_hours(rows, is_on) - np.abs(given)).clip(0)
        return cls(is_on, np.nan_to_num(np.abs(given)), owed, np.where(is_on == 0, 0.0, p_mw))

    @classmethod
    def unknown(cls, count: int) -> "UnitHistory":
        return cls(np.full(count, np.nan), np.zeros(count), np.zeros(count), np.full(count, np.nan))

    @property
    def off_hours(self) -> Floats:
        """Infinite for a unit that is on, as it has no stop before the first step that would count."""
        return np.where(self.is_on == 1, np.inf, self.hours)

    def take(self, positions: Ints) -> "UnitHistory":
        return UnitHistory(*(each[positions] for each in vars(self).values()))

    def after(self, rows: Rows, is_on: Floats, p_mw: Floats, hours: float) -> "UnitHistory":
        """Return it after one more step."""
        has_changed = self.is_on == 1 - is_on
        so_far = np.where(has_changed, 0.0, self.hours)
        owed = np.where(has_changed, np.nan_to_num(_least_hours(rows, is_on)), self.owed_hours)
        return UnitHistory(is_on, so_far + hours, (owed - hours).clip(0), p_mw)


def on_hours_after(tables: Tables, rows: Rows, states: Floats, hours: Floats) -> Floats:
    """Return `initial_on_hours` after some steps. `states` is steps by rows, with NaN in a step that has failed."""
    last, history = states[-1], UnitHistory.of(tables, rows)
    is_in_run = np.logical_and.accumulate(states[::-1] == last)[::-1]
    is_unbroken = is_in_run[0] & (history.is_on != 1 - last)
    length = hours @ is_in_run + np.where(is_unbroken, history.hours, 0.0)
    # A run of unknown age owes no minimum time.
    is_ageless = is_unbroken & np.isnan(rows["initial_on_hours"])
    return np.where(is_ageless, np.fmax(length, _least_hours(rows, last)), length) * (2 * last - 1)


def runs(rows: Rows, listed: Flags, was_on: Floats, states: Floats, hours: Floats) -> pd.DataFrame:
    """Return the `listed` rows' part of `Report.commitment`. `states` is steps by rows."""
    change = np.diff(states, axis=0, prepend=was_on[None])
    counts = {
        "on_hours": hours @ (states == 1),
        "starts": (change == 1).sum(axis=0),
        "stops": (change == -1).sum(axis=0),
    }
    return pd.DataFrame({"table": rows.table, "element": rows.index} | counts)[listed]


def _least_hours(rows: Rows, is_on: Floats) -> Floats:
    return np.where(is_on == 1, rows["min_up_hours"], rows["min_down_hours"])
