"""What a pass over the contingencies has found. Its size grows with their number plus that of the branches."""

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.ends import RATED
from pp_multiobj.grid.grid import Grid
from pp_multiobj.security.limit_rows import Broken
from pp_multiobj.security.state import Moves


class Findings:
    """The violations, and the worst values by contingency and by element. Contingencies go by their numbers."""

    def __init__(self, grid: Grid, count: int) -> None:
        self.branches = sum(len(grid.tables[table]) for table in RATED)
        size = self.branches + len(grid.tables["bus"])
        self.highest, self.lowest = np.full((2, size), np.nan)
        """Of each reading: the loadings of the `RATED` branches, and then the bus voltages."""
        self.cause = np.full(size, -1)
        """The contingency that gives the highest."""
        self.worst = np.full((count, 3), np.nan)
        """For each contingency, the highest loading, the lowest voltage and the highest voltage."""
        self.broken: dict[int, Broken] = {}
        self.moves: dict[int, Moves] = {}
        """Of the contingencies that have been given corrective action."""

    def note(self, numbers: Ints | int, readings: Floats) -> None:
        """Add the readings after one contingency, or after several with a row for each."""
        numbers, readings = np.atleast_1d(numbers), np.atleast_2d(readings)
        highest = np.fmax.reduce(readings)
        self._note_extremes(highest, np.fmin.reduce(readings), numbers[(readings == highest).argmax(axis=0)])
        loadings, voltages = readings[:, : self.branches], readings[:, self.branches :]
        self.worst[numbers, 0] = np.fmax.reduce(loadings, axis=1, initial=np.nan)
        self.worst[numbers, 1] = np.fmin.reduce(voltages, axis=1)
        self.worst[numbers, 2] = np.fmax.reduce(voltages, axis=1)

    def merge(self, other: "Findings") -> None:
        """Add what was found for other contingencies."""
        self._note_extremes(other.highest, other.lowest, other.cause)
        self.worst = np.where(np.isnan(other.worst), self.worst, other.worst)
        self.broken |= other.broken
        self.moves |= other.moves

    def _note_extremes(self, highest: Floats, lowest: Floats, cause: Ints) -> None:
        np.copyto(self.cause, cause, where=~(highest <= self.highest) & (highest == highest))
        np.fmax(self.highest, highest, out=self.highest)
        np.fmin(self.lowest, lowest, out=self.lowest)
