"""A net as an optimisation problem, and how it is solved."""

import copy
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.data.commitment import with_idle_units
from pp_multiobj.data.controllers import acting_controllers, refuse_controllers
from pp_multiobj.data.tables import Tables, require_net
from pp_multiobj.methods.feasibility.least_violation import Method
from pp_multiobj.methods.multiobjective.lexicographic import Level, solve_levels
from pp_multiobj.model import read_grid
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.results.price_reference import check_price_reference
from pp_multiobj.results.report import level_table
from pp_multiobj.study.build import build_model
from pp_multiobj.study.cache import RunCache
from pp_multiobj.study.conclude import Valuation, conclude
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.diagnosis import explain
from pp_multiobj.study.net_warnings import refuse_unbounded_units, warn_of_inputs
from pp_multiobj.study.power_flow import power_flow
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.solve import solve_model
from pp_multiobj.terms.algebra import Expression, Term, all_terms, as_constraints, as_objective
from pp_multiobj.terms.cost import Cost, Generation, has_costs
from pp_multiobj.terms.formulation import Formulation
from pp_multiobj.terms.priorities import Lexicographic

logger = logging.getLogger(__name__)
T = TypeVar("T")
_MOST_REFINEMENTS = 2


class Study:
    """A net that has been read and checked, and its `model`, which is built anew whenever a solve asks for that."""

    @interruptible()
    def __init__(
        self, net: pandapowerNet, settings: Settings, earlier: dict[str, Any], cache: RunCache | None = None
    ) -> None:
        """`earlier` holds the result tables that `init="results"` starts from."""
        net = with_idle_units(require_net(net))
        self.settings, self._net, self._cache = settings, net, cache
        options = replace(settings.options(net), holds_ratings=settings.holds_ratings)
        self._couplings = []
        for coupling in settings.couplings:
            if coupling.applies_to(net):
                self._couplings.append(copy.copy(coupling))
            else:
                coupling.left_out(options.log)
        for coupling in self._couplings:
            options = coupling.options(options)
        if any(each.rule.steps for each in acting_controllers(Tables(net), options)):
            options = replace(options, shared_settings=True)  # with the power flows of the control loop
        self.grid = read_grid(net, options, cache.conversion if cache else None)
        refuse_controllers(net, options)
        warn_of_inputs(self.grid)
        refuse_unbounded_units(self.grid)
        check_price_reference(self.grid, settings.price_reference)
        self._start = _start_tables(net, options.init, earlier)
        self._stacked = _stack(
            side for each in as_constraints(settings.constraints) for side in (each.left, each.right)
        )
        self._is_refined = False
        self.cost_term: type[Term] = Cost
        """The term whose value is `res_cost`."""
        self._build()

    def search(self, pose: Callable[[], Method], finish: Callable[[list[Solution]], T | Inaccurate]) -> T:
        """Solve by the method that `pose` gives for the present model, and return what `finish` makes of that.

        Raises:
            Infeasible: The limits cannot all hold.
            pandapower.OPFNotConverged: The solver gave up, or its answers kept failing their check.
        """

        def attempt() -> T | Inaccurate:
            while isinstance(found := solve_model(self.model, pose()), pd.DataFrame):
                if not self._gives_way(found):
                    raise explain(found, self.point.form)
                self._build()
            return finish(found)

        return self.checked(attempt)

    def optimise(self, objective: Expression | Lexicographic | None, started: float) -> Answer:
        """Solve for any objective."""
        for coupling in self._couplings:
            if taken_over := coupling.take_over(self.model, objective, started):
                return taken_over
        ranking = self.ranking(objective)
        self.prepare(ranking.terms)
        levels: list[Level] = []

        def pose() -> Method:
            levels[:] = ranking.levels(self.model)
            return partial(solve_levels, levels=levels, solver=self.solver)

        def finish(solutions: list[Solution]) -> Answer | Inaccurate:
            reached = len(solutions)
            with until_deadline():
                solutions = self._break_ties(levels, solutions)
            answer = self.answer(replace(solutions[-1], levels=solutions), ranking.terms[0], started)
            if isinstance(answer, Answer) and len(levels) > 1:
                table = level_table(ranking.terms[:reached], levels[:reached], solutions)
                answer.report = replace(answer.report, levels=table)
            return answer

        return self.search(pose, finish)

    def _break_ties(self, levels: list[Level], solutions: list[Solution]) -> list[Solution]:
        """Among equally good answers, seek the one that the couplings prefer, as further levels."""
        preferred = [Level(quantity) for each in self.model.couplings if (quantity := each.tie_break(solutions[-1]))]
        if preferred:
            strict = [*levels[:-1], Level(levels[-1].quantity), *preferred]
            try:
                found = self.solve(partial(solve_levels, levels=strict, solver=self.solver))
                if len(found) > len(levels):  # or else the time ran out before it came to the ties
                    return found
            except OPFNotConverged as error:
                logger.info("The first of several equally good answers stands: %s", error)
        return solutions

    def _gives_way(self, broken: pd.DataFrame) -> bool:
        return self.settings.soft_limits and any(each.gives_way(broken) for each in self.model.couplings)

    def solve(self, method: Method, *, takes_soft_limits: bool = True) -> list[Solution]:
        """Return the solutions of the present model, unchecked. An error advises `soft_limits` if the call has it."""
        found = solve_model(self.model, method)
        if isinstance(found, pd.DataFrame):
            raise explain(found, self.point.form, takes_soft_limits)
        return found

    @interruptible()
    def answer(self, solution: Solution, objective: Expression, started: float) -> Answer | Inaccurate:
        """Return the checked results with the prices of `objective`, or why they fail the check."""
        return conclude(Valuation(self.model, solution, objective, self.cost_term), started)

    def checked(self, attempt: Callable[[], T | Inaccurate]) -> T:
        """Return what `attempt` gives. After a fault it solves anew: more tightly, and on the base that suits it."""
        refinements = 0
        while isinstance(outcome := attempt(), Inaccurate):
            if refinements == _MOST_REFINEMENTS:
                raise outcome
            refinements += 1
            logger.info("%s Solving again.", outcome)
            self.grid = read_grid(self._net, self.grid.options, base_mva=outcome.base_mva)
            self._is_refined = True
            self._build()
        return outcome

    def rebase(self, base_mva: float) -> None:
        """Build the model anew on another per-unit base."""
        if base_mva != self.grid.base_mva:
            self.grid = read_grid(self._net, self.grid.options, base_mva=base_mva)
            self._build()

    def prepare(self, expressions: Sequence[Any]) -> None:
        """Check the expressions to be minimised, and build the points one by one if some of their terms need that."""
        for coupling in self._couplings:
            coupling.check_objective(expressions)
        if self._stacked and not _stack(expressions):
            self._stacked = False
            if len(self.point.grid.labels) > 1:
                self._build()

    def _build(self) -> None:
        solver, kept = self.settings.make_solver(self.grid), None
        if self._is_refined:
            solver = solver.tightened()
        elif self._cache and self._start is None:
            solver, kept = replace(solver, cache=self._cache.backends), self._cache.model
        self.model = build_model(
            self.grid, self.settings, self._couplings, solver, start=self._start, stacked=self._stacked, kept=kept
        )

    def ranking(self, objective: Expression | Lexicographic | None) -> Lexicographic:
        """Return any objective as levels. A plain one is a single level."""
        if objective is not None:
            return objective if isinstance(objective, Lexicographic) else Lexicographic(as_objective(objective))
        if not has_costs(self.point):
            logger.info("The net has no costs, so generation is minimised, at 1 per MW")
            self.cost_term = Generation
        ranking = Lexicographic(self.cost_term())
        for coupling in self._couplings:
            ranking = coupling.default_objective(ranking)
        return ranking

    @property
    def point(self) -> Point:
        """The first group of points, which in a plain OPF is all there is."""
        return self.model.groups[0].point

    @property
    def terms(self) -> Formulation:
        return self.model.groups[0].terms

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def solver(self) -> Solver:
        return self.model.solver


def _stack(expressions: Iterable[Any]) -> bool:
    """Tell whether the terms of these expressions can be formulated for many operating points at once."""
    return all(term.stacks for term in all_terms(expressions))


def _start_tables(net: pandapowerNet, init: str, earlier: dict[str, Any]) -> dict[str, Any] | None:
    if init != "pf":
        return earlier if init == "results" else None
    if not (tables := power_flow(net)):
        logger.warning("init='pf': the power flow failed, so the OPF starts as with init='flat'")
    return tables
