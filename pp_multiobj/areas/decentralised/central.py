"""The optima of the central problem, which are the benchmark of decentralised control and its initial states."""

import logging
from functools import partial
from typing import Any

import numpy as np

from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch
from pp_multiobj.arrays import Floats, total
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model import build_point
from pp_multiobj.model.mapping import PointMapping
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Expression

logger = logging.getLogger(__name__)

INITIAL_STATES = ("central", "high", "medium", "low")
_NEGLIGIBLE = 1e-6
"""A cost this far below the objective's scale is only the solver's error."""


class CentralOptimum:
    """The least sum of the areas' objectives that one operator could reach, at any load."""

    def __init__(self, study: ReactiveDispatch, objective: Expression) -> None:
        self._study, self._quantity = study, study.terms.quantity(objective)
        self._program = self._compile(self._quantity, study.problem)
        self._last: Solution | None = None
        self._costs: dict[float, float] = {}

    def require(self) -> None:
        """Solve at the net's own load, or raise an error that says why there is no solution."""
        self._optimum = self._last = self._solve(self._quantity)
        self._costs[1.0] = self._quantity.value(self._optimum)

    def _compile(self, quantity: Quantity, problem: Problem) -> Program:
        return Program(problem.including(*quantity.support), quantity.expr, self._study.solver)

    def _minimise(self, quantity: Quantity, problem: Problem, start: Solution | None) -> list[Solution]:
        known = quantity is self._quantity and problem is self._study.problem
        program = self._program if known else self._compile(quantity, problem)
        return [minimise(program, quantity.scale, start=start, warm=False)]

    def _solve(self, quantity: Quantity) -> Solution:
        return self._study.solve(partial(self._minimise, quantity), takes_soft_limits=False)[0]

    def cost_of(self, solution: Solution) -> float:
        return self._quantity.value(solution)

    def cost(self, load: float) -> float:
        """Return the least cost at this load, or NaN if the central problem has no solution there."""
        if load not in self._costs:
            scaling = self._study.scaling
            solve = partial(
                minimise, self._program, self._quantity.scale, bounds=scaling.bounds(load), values=scaling.values(load)
            )
            found = solve(start=self._last)
            found = found if found.solved or self._last is None else solve()
            if found.solved:
                self._last = found
            else:
                where = "for the net of one step" if load == 1 else f"at {load:.4g} times the load"
                logger.warning("The central problem has no solution %s: %s", where, found.message)
            self._costs[load] = self._quantity.value(found) if found.solved else np.nan
        return self._costs[load]

    def suboptimality(self, cost: float, load: float) -> tuple[float, float]:
        """Return (cost - optimum) / |optimum|, and the measure of convergence: the same, or the cost if optimum = 0."""
        central, scale = self.cost(load), self._quantity.scale
        if abs(central) < _NEGLIGIBLE * scale:
            return np.nan, cost / scale
        so = (cost - central) / abs(central)
        return so, so

    def initial_values(self, initial: str | None) -> dict[Any, Floats]:
        """Return one of the `INITIAL_STATES`, or the net's own set points, in the central problem's variables."""
        point, grid = self._study.point, self._study.grid
        if initial is None:
            own = build_point(Problem(), grid, self._study.schedule.flow)
            return PointMapping(point, own).values_from_parent({each: each.start for each in own.problem.variables})
        if initial == "central":
            return self._optimum.values
        vm = point.vm_at(grid.nodes["bus"].of_bus[grid.live("bus").positions])
        goals = {
            "high": Quantity(-total(vm)),
            "low": Quantity(total(vm)),
            "medium": Quantity(total((vm - 1) ** 2), 0.01),
        }
        return self._solve(goals[initial]).values
