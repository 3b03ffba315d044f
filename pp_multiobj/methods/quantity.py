"""A number that a method can minimise or bound."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_multiobj.arrays import Expr, Floats
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution


@dataclass(frozen=True)
class Quantity:
    """A scalar expression, with its scale and the blocks that it needs."""

    expr: Expr
    scale: float = 1.0
    """Its typical change per unit change of the variables that drive it."""
    exact: Callable[[Solution], Any] | None = None
    """Its true value, where `expr` is only a bound on it. It must not need `support`, which a solution may lack."""
    support: tuple[Problem, ...] = ()
    """Variables and constraints that a problem needs only while it uses this quantity."""
    steepness: float = 1.0
    """How many times `scale` its steepest slope is, if it has prohibitive prices."""
    finest: float | None = None
    """For a sum, the scale of its smallest part. The other parts may have no slope at the optimum."""

    def values(self, solution: Solution) -> Floats:
        """Return its true value as a vector. That of a term has an entry for each operating point."""
        return np.atleast_1d(self.exact(solution)) if self.exact else solution.evaluate(self.expr)[0]

    def value(self, solution: Solution) -> float:
        return float(self.values(solution).item())
