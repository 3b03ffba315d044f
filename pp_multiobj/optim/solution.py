"""What a solver found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Protocol

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Expr, Floats, dense
from pp_multiobj.optim.blocks import Block, Bounds, Parameter, Variable
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.stepper import Stepper, StepRegion

_NOISE = 1e-7


def relative_gap(value: float, bound: float, noise: float) -> float:
    """Return (value - bound) / |value|, and zero if they differ by no more than `noise`."""
    if value - bound <= noise:
        return 0.0
    return (value - bound) / max(abs(value), noise)


class Status(Enum):
    """How a solve ended."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"


class Solvable(Protocol):
    """What a solution can ask of the `Program` that gave it."""

    problem: Problem
    objective: Expr

    def solve(
        self,
        scale: float = 1.0,
        *,
        start: "Solution | None" = None,
        warm: bool = True,
        bounds: Bounds | None = None,
        values: Mapping[Parameter, ArrayLike] | None = None,
        persist: bool = True,
    ) -> "Solution":
        """Solve again, with other bounds, parameter values or start."""

    def jacobian(self, solution: "Solution", variables: Sequence[Block]) -> dict[Block, sp.csr_matrix]:
        """Return each constraint block's derivatives by some of the variables."""


@dataclass
class Solution:
    """Values by block, so that a solution of one problem can start another that shares blocks with it."""

    status: Status
    message: str
    solver: str
    iterations: int
    objective: float
    scale: float
    """The objective's typical slope."""
    values: dict[Block, Floats]
    duals: dict[Block, Floats]
    """How much the objective falls per unit that a row's active bound rises."""
    parameters: dict[Parameter, Floats]
    overrides: Bounds = field(default_factory=dict)
    """Bounds that replaced the problem's own in this solve."""
    program: Solvable | None = None
    rounding_cost: float | None = None
    """What whole steps add to the objective."""
    levels: list["Solution"] = field(default_factory=list)
    """The optimum of each priority level that led here."""

    slope: float = 0.0
    """The largest multiplier of an equation, which shows what the objective's slope is at the optimum."""
    exclusion_cost: float | None = None
    """What it adds to the objective that the choices of `Heuristic.DIVE` hold, if that had to be forced."""
    regions: list[tuple[Stepper, StepRegion]] = field(default_factory=list)
    """Where each of the problem's steppers has ended."""
    bound: float = np.nan
    """An objective that no choice of the integers is below, if the solver has proven one."""

    @property
    def gap(self) -> float:
        """The share of the objective by which it may lie above the optimum. NaN without a proof."""
        return relative_gap(self.objective, self.bound, _NOISE * self.scale)

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED

    @property
    def priced(self) -> "Solution":
        """The solution whose multipliers are the prices: that of the first level."""
        return self.levels[0] if self.levels else self

    def evaluate(self, *exprs: Expr) -> list[Floats]:
        """Return the value of each expression as a flat array."""
        columns = [dense(expr) for expr in exprs]
        function, inputs = self._function_of(columns)
        # Converting to and from CasADi's matrices would take longer than the evaluation.
        buffer, run = function.buffer()
        outputs = [np.zeros(column.numel()) for column in columns]
        for position, array in enumerate(inputs):
            buffer.set_arg(position, array.data)
        for position, array in enumerate(outputs):
            buffer.set_res(position, array.data)
        run()
        if buffer.ret():
            raise RuntimeError("CasADi could not evaluate an expression at the solution")
        return outputs

    def evaluate_matrices(self, *exprs: ca.MX) -> list[ca.DM]:
        """Return the value of each expression in its own shape and sparsity."""
        function, inputs = self._function_of(list(exprs))
        return function.call([ca.DM(array.tolist()) for array in inputs])

    def _function_of(self, exprs: list[ca.MX]) -> tuple[ca.Function, list[Floats]]:
        """Return the expressions as a function of the variables and parameters, and the values of those."""
        known: dict[Block | Parameter, Floats] = {
            block: value for block, value in self.values.items() if isinstance(block, Variable)
        }
        known.update(self.parameters.items())
        known = {each: value for each, value in known.items() if len(value)}
        function = ca.Function("evaluate", [each.expr for each in known], exprs)
        return function, [np.array(value, dtype=float) for value in known.values()]

    def number(self, expr: Expr) -> float:
        """Return the value of a scalar expression."""
        return float(self.evaluate(expr)[0][0])
