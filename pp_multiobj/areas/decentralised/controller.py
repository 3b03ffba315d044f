"""One area's operator: what it measures, and the OPF that it solves at each step."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from pp_multiobj.areas.decentralised.area_model import AreaModel, OperatorModel, WholeGridModel
from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch
from pp_multiobj.areas.decentralised.equivalents import Equivalent, Measurement
from pp_multiobj.areas.decentralised.real_grid import GridState, RealGrid
from pp_multiobj.areas.decentralised.ties import TieLines
from pp_multiobj.arrays import Floats, filled, stack
from pp_multiobj.methods.feasibility.least_violation import solve_or_explain
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.sweep import SweepCase
from pp_multiobj.optim.blocks import Parameter
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.border import tie_names
from pp_multiobj.terms.formulation import Formulation


class AreaController:
    """An area's operator. It observes the grid, then `build`s its OPF once. Each step only changes its parameters."""

    def __init__(self, study: ReactiveDispatch, real: RealGrid, area: Any, equivalent: Equivalent) -> None:
        self.area, self.equivalent, self._study, self._real = area, equivalent, study, real
        self._own, self._ties = real.controls.owned(study.partition, area), TieLines(study.point, area)
        self._fits = len(self._ties) > 0 or equivalent.whole_grid
        self._midpoints = self._ties.midpoints(study.point)
        self._fitted: dict[str, Parameter] = {}
        self.plan: Solution | None = None

    @property
    def meters(self) -> list[tuple[Any, ...]]:
        """What the entries of a measurement stand for: the ties, and the set points of others if it is told them."""
        others = compress(self._real.controls.names, ~self._own & self.equivalent.whole_grid)
        return [*tie_names(self._ties.ac), *others]

    def observe(self, state: GridState) -> None:
        """Hand the measurements at the tie lines' midpoints to the equivalent."""
        if self._fits:
            vm, va, p, q = state.solution.evaluate(*self._midpoints)
            others = state.controls[~self._own & self.equivalent.whole_grid]
            self.equivalent.observe(Measurement(vm * np.exp(1j * va), p + 1j * q, self._ties.neighbours, others))

    def build(self, objective: Expression, state: GridState) -> None:
        """Compile the OPF: the operator's model, the equivalent's equations, and x = last measured x for the rest."""
        study, shared = self._study, (self._study, self._real, self.area, self._ties, state)
        model = WholeGridModel(*shared) if self.equivalent.whole_grid else AreaModel(*shared, self.equivalent)
        problem, self._scaling = model.point.problem, model.scaling
        if self._fits:
            self._add_equivalent(model)
        self._metered = stack([theirs for _, theirs in model.as_measured])
        self._measured = problem.parameter("measured", state.solution.evaluate(self._metered)[0])
        problem.equate("as measured", stack([mine for mine, _ in model.as_measured]) - self._measured.expr)
        try:
            quantity = Formulation(model.point, study.solver).quantity(objective)
        except ValueError as error:  # the central problem has taken the same term
            problem_of_term = f"The objective of area {self.area!r} needs more than its operator sees"
            raise ValueError(f"{problem_of_term}, which is its own rows and its ties. There: {error}") from error
        self.program = Program(problem.including(*quantity.support), quantity.expr, study.solver)
        self._scale, self._places = quantity.scale, self._real.controls.places(model.point, self._own)

    def _add_equivalent(self, model: OperatorModel) -> None:
        problem = model.point.problem
        self._fitted = {name: problem.parameter(name, value) for name, value in self._fit().items()}
        symbols = {name: each.expr for name, each in self._fitted.items()}
        equations = stack(list(self.equivalent.equations(model.border, symbols)))
        if not self.equivalent.whole_grid and equations.shape != (2 * len(self._ties), 1):
            raise ValueError(
                f"{type(self.equivalent).__name__}.equations must give two equations per tie, which is "
                f"{2 * len(self._ties)} in area {self.area!r}, and not {equations.numel()}"
            )
        problem.equate("equivalent", equations)

    def _fit(self) -> Mapping[str, Floats]:
        """Return the equivalent's parameters, checked: NumPy would drop an imaginary part, or repeat a single value."""
        fit, method = self.equivalent.parameters(), f"{type(self.equivalent).__name__}.parameters"
        if not isinstance(fit, Mapping):
            raise TypeError(f"{method} must give a dict of real vectors, not {fit!r}")
        for name, values in fit.items():
            if np.iscomplexobj(values) or np.ndim(values) > 1:
                raise TypeError(f"{method} must give real vectors, but {name!r} is complex or a matrix")
        sizes = {name: np.size(values) for name, values in fit.items()}
        if self._fitted and sizes != (first := {name: len(each.value) for name, each in self._fitted.items()}):
            raise ValueError(f"{method} must keep its names and sizes, but gave {first} and then {sizes}")
        return fit

    def case(self, load: float, state: GridState) -> SweepCase:
        """Return the parameter values and bounds of the step after `state`."""
        fit = self._fit() if self._fits else {}
        values = {parameter: fit[name] for name, parameter in self._fitted.items()}
        values[self._measured] = state.solution.evaluate(self._metered)[0]
        return SweepCase(np.zeros(0), self._scale, self._scaling.values(load) | values, self._scaling.bounds(load))

    def replan(self, case: SweepCase) -> Solution:
        """After a failed solve, minimise the violation of the limits. If none is left, solve again from there.

        Raises:
            pandapower.OPFNotConverged: There is no plan. An `Infeasible` has the limits that cannot hold.
        """

        def method(problem: Problem, start: Solution | None) -> list[Solution]:
            program = Program(problem, self.program.objective, self._study.solver)
            return [minimise(program, case.scale, start=start, warm=False)]

        # That search reads its numbers from the problem. Every later case replaces them again.
        for parameter, value in case.values.items():
            parameter.value = filled(value, len(parameter.value))
        for block, (lower, upper) in case.bounds.items():
            block.lower, block.upper = lower, upper
        return solve_or_explain(self.program.problem, method, self._study.solver, soft_limits=False)[0]

    def act(self, plan: Solution, controls: Floats) -> None:
        """Write the operator's own set points from a plan into the controls."""
        self.plan = plan
        self._places.read(plan.values, controls)
