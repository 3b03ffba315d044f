"""What a form of the network equations provides to the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.branches import Branches, TwoPorts
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.blocks import Limit, Variable
from pp_multiobj.optim.problem import Problem

Measure: TypeAlias = Literal["apparent", "active", "current"]
BY_FLOW_LIM: tuple[Measure, ...] = ("apparent", "active", "current")
"""What a rating bounds, by the option `OPF_FLOW_LIM`."""
Guess: TypeAlias = Callable[[Rows, str, Floats | float, float], Floats]
"""`Point.guess`."""


@dataclass
class Flows:
    """Power into the branches at each end. The DC power flow has no Q."""

    p_from: Expr
    p_to: Expr
    q_from: Expr | None = None
    q_to: Expr | None = None
    s_squared_from: Expr | None = None
    s_squared_to: Expr | None = None
    i_squared_from: Expr | None = None
    i_squared_to: Expr | None = None
    """The squares of the apparent powers and of the currents."""


class Voltages(NamedTuple):
    """The angles and magnitudes of the AC nodes, and the voltages of the DC nodes."""

    va: Variable
    vm: Variable
    """Empty in a form without magnitudes."""
    vm_dc: Variable


class Form(ABC):
    """The voltages, flows and balances of a network, what its limits measure, and which results it has."""

    linear: bool
    """Whether flows are linear in the voltages. It is for the choice of an algorithm, and no equation asks it."""
    potentials: tuple[str, ...]
    """The variables of an AC node, of "va" and "vm"."""
    power_columns: tuple[str, ...]
    """The powers that are balanced at an AC node, of "p_mw" and "q_mvar"."""
    voltage_range: tuple[float, float]
    """The bounds on the magnitudes and on the voltages of DC nodes, whatever the limits say."""
    end_flows: tuple[tuple[str, float], ...]
    """For each balance at a branch's from end and then at its to end, the field of `Flows` in it and its sign."""
    distinct_ends: int
    """At how many ends of a branch the active power differs in size."""
    price_part: str
    """The column of `res_price` for the multipliers of equations that are no limits."""

    def voltages(self, problem: Problem, grid: Grid) -> Voltages:
        """Add the voltage variables."""
        count = len(grid.nodes["bus"])
        return Voltages(
            problem.variable("va", np.zeros(count)),
            problem.variable("vm", np.ones(count if "vm" in self.potentials else 0), *self.voltage_range),
            problem.variable("vm_dc", np.ones(len(grid.nodes["bus_dc"])), *self.voltage_range),
        )

    @abstractmethod
    def magnitudes(self, voltages: Voltages, nodes: Ints) -> Expr:
        """Return the voltage magnitudes of some AC nodes."""

    @abstractmethod
    def set_start(self, grid: Grid, voltages: Voltages, guess: Guess, limits: list[Limit]) -> Floats:
        """Set the start of the voltages. Return the angles that the phase shifts alone would give."""

    @abstractmethod
    def flows(
        self, problem: Problem, voltages: Voltages, ends: tuple[Ints, Ints], circuit: TwoPorts, extra_flow: Expr | None
    ) -> Flows:
        """Return what `circuit` carries between the nodes at its ends."""

    @abstractmethod
    def losses(self, flows: Flows) -> Expr:
        """Return the active power that each branch loses."""

    @abstractmethod
    def holds_angle(self, rows: Rows) -> Flags:
        """Tell which units keep their bus's angle in a power flow, even if their island has another reference."""

    @abstractmethod
    def voltage_limits(self, grid: Grid, table: str, chooses: bool) -> list[tuple[Rows, Ints]]:
        """Return those of `rows_with_voltage_limits` that hold."""

    @abstractmethod
    def measure(self, asked: Measure) -> Measure:
        """Return what a rating bounds that is meant for `asked`."""

    @abstractmethod
    def max_angle(
        self, branches: Branches, at: Ints, limit: Floats, measure: Measure, band: tuple[Floats, Floats]
    ) -> Floats:
        """Return the largest angle across some branches, given a limit at their from end and each node's `band`."""

    @abstractmethod
    def has_result(self, table: str, column: str) -> bool:
        """Tell whether a result column has values."""

    @abstractmethod
    def wrap_degree(self, angle: Floats) -> Floats:
        """Return angles as the result tables show them."""

    @abstractmethod
    def whole_turns(self, angle: Expr) -> Expr:
        """Return the degrees that `wrap_degree` takes off, for numbers or for an expression."""
