"""What a kind of element provides to the model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pp_multiobj.arrays import Flags, Ints
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import Column
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point


@dataclass(frozen=True)
class VoltageHolder:
    """Elements that can hold the voltage of an AC bus with their reactive power. Their buses must be supplied."""

    rows: Rows
    variable: str
    """The name of the variable with their reactive power, as given to `Point.variable`."""
    sign: float = 1.0
    """+1 if more of that variable raises the voltage, and -1 if it lowers it."""
    set_point: str = ""
    """The column with the voltage that they hold in a power flow, if they are generators to it."""
    at: str = "bus"
    regulates: Flags | bool = True
    """Which of the rows are in a mode in which they hold the voltage at a linked point."""
    is_generator: bool = True
    """Whether their bus is a PV bus even where the OPF chooses its voltage. That of a FACTS device is not."""
    rating: str = ""
    """The column of an MVA rating that acts as a Q limit, because they exchange next to no active power."""

    def nodes(self, grid: Grid) -> Ints:
        return grid.node(self.rows, self.at)

    def where(self, chosen: Flags | bool) -> "VoltageHolder":
        """Return some of the rows."""
        chosen, regulates = (np.broadcast_to(each, len(self.rows)) for each in (chosen, self.regulates))
        return replace(self, rows=self.rows.where(chosen), regulates=regulates[chosen])


@dataclass(frozen=True)
class Element:
    """A kind of element: the functions by which it takes part in the model, and the columns that it reads.

    A plain function serves all forms. `build`, `apply` and `couple` can each be a `PerForm` instead.
    """

    build: Callable[[Point], None]
    """Adds its variables, injections, limits and results to an operating point."""
    check: Callable[[Tables, Options], None] | None = None
    """Refuses the rows that `build` cannot use."""
    apply: Callable[[Setpoints], None] | None = None
    """Copies its optimum from the result tables into the input tables."""
    couple: Callable[[Link], None] | None = None
    """Names the controls that a link keeps at their parents' values. It keeps those of `Point.setting` anyway."""
    columns: Mapping[str, Mapping[str, Column]] = field(default_factory=dict)
    """By table, the extra columns that `register` declares for it."""
    voltage_holders: Callable[[Grid], list[VoltageHolder]] | None = None
    """Lists its rows that can hold a bus's voltage."""
