"""The energy behind a storage unit's corrective action, which has to last for the rest of the step.

The worst moment for the outage is the start of the step. The powers that the unit could keep up from then on are
variables of the intact point, so that a contingency's state needs nothing of the other steps.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats, pick
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import scaled
from pp_multiobj.multiperiod.profiles import Profiles
from pp_multiobj.multiperiod.stored_energy import RESERVE_ENDS, StorageData
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.security.emergency import Emergency

_VAST_MW = 1e5


class StorageReserve(NamedTuple):
    """The units with a corrective range, and the least and the most P that their energy allows."""

    rows: Rows
    lowest: Variable
    highest: Variable

    @classmethod
    def of(cls, point: Point, emergency: Emergency) -> "StorageReserve | None":
        rows = point.grid.live("storage")
        if not len(rows := rows.where(emergency.range_of(rows) > 0)):
            return None
        if point.grid.options.tracks_energy:
            ends = [point.variable(rows, end, 0.0) for end in RESERVE_ENDS]  # which the steps' energy ties down
            return cls(rows, *ends)
        powers = _range_for_an_hour(point.grid.tables, rows) / point.base
        known = ~np.isnan(powers[0] + powers[1])
        ends = [
            point.problem.variable(f"storage.{end}", p, p, p)
            for end, p in zip(RESERVE_ENDS, powers[:, known], strict=True)
        ]
        return cls(rows.where(known), *ends) if known.any() else None

    def limit(self, state: Point) -> None:
        """Add lowest <= P <= highest in the state after a contingency. The report has the MW beyond that."""
        if not len(at := np.flatnonzero(np.isin(self.rows.positions, state.grid.live("storage").positions))):
            return
        rows = state.grid.tables["storage"].where(self.rows.positions[at])
        p = pick(state.outputs.column("storage", "p_mw"), rows.positions) / state.base
        lowest, highest = pick(self.lowest.expr, at), pick(self.highest.expr, at)
        if not state.grid.options.tracks_energy:  # where the steps tie them down, they have the size in them
            lowest, highest = scaled(state, rows, lowest), scaled(state, rows, highest)
        for excess in (lowest - p, p - highest):
            block, zero = state.problem.constrain("storage.reserve", excess), np.zeros(len(at))
            state.limit(rows, "stored energy", block, "p", state.base, bound=zero, upper=True, cause="stored energy")


def _range_for_an_hour(tables: Tables, rows: Rows) -> Floats:
    """Return the least and the most MW in a single step, which counts as an hour. A fixed unit may stay as it is."""
    data = StorageData.of(tables, Profiles(pd.RangeIndex(1), np.ones(1), {}))
    left = tables.numbers(tables["storage"], "soc_percent") / 100 * data.highest[0] * data.retained[0]
    lowest = (data.lowest[0] - left - data.inflow[0]) * data.discharging[0]
    highest = (data.highest[0] - left - data.inflow[0].clip(max=0)) / data.charging[0]
    given = np.where(rows["controllable"], 0.0, rows["p_mw"] * rows["scaling"])
    ends = np.minimum(lowest[rows.positions], given.clip(max=0)), np.maximum(highest[rows.positions], given.clip(0))
    return np.clip(ends, -_VAST_MW, _VAST_MW)
