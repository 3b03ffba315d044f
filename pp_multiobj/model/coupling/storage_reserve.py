"""The energy behind a storage unit's corrective action, which has to last for the rest of the step.

The worst moment for the outage is the start of the step. The powers that the unit could keep up from then on are
variables of the intact point, so that a contingency's state needs nothing of the other steps.
"""

from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import pick
from pp_multiobj.grid.emergency import Emergency
from pp_multiobj.grid.tables import Rows
from pp_multiobj.model.point import Point
from pp_multiobj.solvers.problem import Variable


class StorageReserve(NamedTuple):
    """The units with a corrective range, and the least and the most P that their energy allows."""

    rows: Rows
    lowest: Variable
    highest: Variable

    @classmethod
    def of(cls, point: Point, emergency: Emergency) -> "StorageReserve | None":
        rows = point.grid.live("storage")
        if not (point.grid.options.tracks_energy and len(rows := rows.where(emergency.range_of(rows) > 0))):
            return None
        ends = (point.problem.variable(f"storage.{end}", np.zeros(len(rows))) for end in ("lowest", "highest"))
        return cls(rows, *ends)

    def limit(self, state: Point) -> None:
        """Add lowest <= P <= highest in the state after a contingency. The report has the MW beyond that."""
        if not len(at := np.flatnonzero(np.isin(self.rows.positions, state.grid.live("storage").positions))):
            return
        rows = state.grid.tables["storage"].where(self.rows.positions[at])
        p = pick(state.outputs.column("storage", "p_mw"), rows.positions) / state.base
        for excess in (pick(self.lowest.expr, at) - p, p - pick(self.highest.expr, at)):
            block, zero = state.problem.constrain("storage.reserve", excess), np.zeros(len(at))
            state.limit(rows, "stored energy", block, "p", state.base, bound=zero, upper=True, cause="stored energy")
