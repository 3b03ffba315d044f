"""One contingency: the elements that fail, and the grid that they leave."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pp_multiobj.arrays import Ints
from pp_multiobj.errors import InvalidNet
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.outages import with_failures

Outages: TypeAlias = tuple[tuple[str, Any], ...]
"""The table and index of each element that fails. A row of parallel circuits is in it once for each that fails."""

NO_NODES: Ints = np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Contingency:
    """Elements that fail together."""

    outages: Outages
    branches: tuple[int, ...] = ()
    """The branches and `unit_branches` that it takes out or weakens, if the intact grid's equations serve for it."""
    shares: tuple[tuple[float, float], ...] = ()
    """For each of them, the share of its flow that its from and its to node lose.

    A node that is cut off loses none. Its part stays supplied in the equations, without any effect on the rest.
    """
    dead_nodes: Ints = field(default_factory=lambda: NO_NODES)
    """The nodes that the loss of those branches cuts off."""
    cut_off: Mapping[str, Ints] = field(default_factory=dict)
    """If it is islanding, the positions of the buses that lose their supply, by bus table."""
    is_named: bool = False
    """Whether the user has listed it, and not only asked for all of its kind."""
    skipped: bool = False
    """Whether all its elements are out already."""
    is_blackout: bool = False
    """Whether it leaves no slack, and so no state."""

    @cached_property
    def label(self) -> str:
        return " + ".join(f"{table} {index}" for table, index in self.outages)

    @property
    def is_enforced(self) -> bool:
        """Whether the OPF holds the limits after it. No dispatch can save what an outage cuts off."""
        return not self.skipped and (self.is_named or not self.cut_off)

    @property
    def opened(self) -> tuple[int, ...]:
        """Those of the `branches` of which no circuit is left."""
        return tuple(each for each, ends in zip(self.branches, self.shares, strict=True) if not 0 < max(ends) < 1)

    def apply_to(self, grid: Grid) -> Grid:
        """Return the grid after it."""
        tables = grid.tables
        failures = [
            (tables[table].where(tables.locate(table, np.array([index]))), count)
            for (table, index), count in Counter(self.outages).items()
        ]
        try:
            return with_failures(grid, failures)
        except InvalidNet as error:
            after = [
                each._replace(problem=f"after the outage of {self.label}, {each.problem}") for each in error.faults
            ]
            raise InvalidNet(after) from None
