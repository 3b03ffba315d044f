"""One operator's run: it agrees on the set-up with the others, and then takes the central run's stages with them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_multiobj.areas.distributed.area_prices import UnitPrices, usual_price
from pp_multiobj.areas.distributed.exact.area_model import AreaPart
from pp_multiobj.areas.distributed.exact.joint_solver import JointSolver, LatestIterate, Party
from pp_multiobj.areas.distributed.exact.messages import Contribution, from_message, to_message
from pp_multiobj.areas.distributed.exact.relay import Channel
from pp_multiobj.areas.distributed.exact.team import AreaTeam, Exchange
from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.feasibility.least_violation import GaveUp, Method, solve_or_explain, subject_to
from pp_multiobj.methods.multiobjective.lexicographic import Level, solve_levels
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.answer_check import Inaccurate, check_answer
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.security.joint.security import JointSecurity, TooManyStates
from pp_multiobj.security.joint.state import AreaBorder, harden
from pp_multiobj.stability.term import LoadingMargin
from pp_multiobj.terms.algebra import Expression, all_terms

_NO_MARGIN = "method='interior_point' takes no LoadingMargin, as an area has no margin of its own"


class Strategy:
    """One operator's way to the joint optimum.

    Attributes:
        solution: The answer or, after a failure, None.
        broken: The area's own limits that cannot hold.
        failure: "infeasible", or why the solver gave up.
    """

    def __init__(self, model: AreaPart, objective: Expression) -> None:
        self._model, self._study, self._objective = model, model.study, objective
        self.iterate, self.failure = LatestIterate(), ""
        self.solution: Solution | None = None
        self.broken: pd.DataFrame | None = None

    def run(self, channel: Channel) -> None:
        team = AreaTeam(channel.exchange)
        self._study.rebase(team.max(self._study.point.base))
        if outages := self._model.outages:
            border = AreaBorder(self._model.variables, self._model.border_sources)
            self._model.security = JointSecurity(self._study.point, border, outages, team, team.solve_border)
        problem, level = self._formulate(channel.exchange)
        self._agree_on_start(channel.exchange)
        harden(problem, self._model.entries(self._model.equations))
        own, party = self._study.solver, Party(self._model, channel, self.iterate)
        for precise in (False, True):
            solver = JointSolver(own.name, own.options, replace(own.hints, precise=precise), team=team, party=party)
            if not (found := self._generate_and_solve(problem, level, solver)):
                return
            fault = self._check(found)
            if not team.any(bool(fault)):
                self.solution = found
                return
        self.failure = fault or "a neighbour's answer fails the check"

    def _formulate(self, exchange: Exchange) -> tuple[Problem, Level]:
        """Return the area's problem, and its objective on the scale of the prices in all areas."""
        study = self._study
        if any(isinstance(term, LoadingMargin) for term in all_terms([self._objective])):
            raise ValueError(_NO_MARGIN)
        quantity = study.terms.quantity(self._objective)
        problem = study.problem.including(*quantity.support)
        if problem.reviews or study.terms.critical_points:
            raise ValueError(_NO_MARGIN)
        prices = exchange(Contribution("median", [usual_price(study.terms, self._objective)]))
        scale = (prices.sums[0] if prices.sums else 1.0) * study.point.base
        problem.prohibitive += UnitPrices(study.point, quantity.expr, problem).prohibitive(scale)
        return problem, Level(replace(quantity, scale=scale, finest=None, support=()))

    def _agree_on_start(self, exchange: Exchange) -> None:
        turns = exchange(Contribution("align", vectors=to_message(self._model.connect())))
        proposed = self._model.proposed_start(from_message(turns.vectors[0]))
        sums, weights = from_message(exchange(Contribution("add", vectors=to_message(proposed))).vectors)
        self._model.start_from(sums / np.maximum(weights, 1.0))

    def _generate_and_solve(self, problem: Problem, level: Level, solver: JointSolver) -> Solution | None:
        """All operators solve again if one of them has a lazy constraint to add, as at a jump of a Q(U) curve."""
        while found := self._solve(replace(problem.with_generated(), lazy=[]), level, solver):
            if not solver.team.any(np.array([each.generate(found) for each in problem.lazy], dtype=bool)):
                break
            for each in problem.lazy:
                each.owner.absorb_generated()
        return found

    def _solve(self, problem: Problem, level: Level, solver: JointSolver) -> Solution | None:
        def method(problem: Problem, start: Solution | None) -> list[Solution]:
            solver.party.is_priced = True
            solutions = solve_levels(problem, start, [level], solver)
            solver.party.is_priced = False
            return solutions

        try:
            (found,) = solve_or_explain(
                problem, self._secured(method, solver), solver, self._study.settings.soft_limits
            )
        except TooManyStates as error:
            self.failure = str(error)
        except Infeasible as error:
            self.failure, self.broken = "infeasible", error.violations
        except GaveUp as error:
            self.failure = error.failed.message if error.failed else str(error)
        else:
            if found.solved:
                return found
            self.failure = found.message
        return None

    def _secured(self, method: Method, solver: JointSolver) -> Method:
        """Return the method with the contingencies, whose limits give way before any of the intact grid."""
        if (security := self._model.security) is None:
            return method

        def with_states(problem: Problem, start: Solution | None) -> list[Solution]:
            solver.party.has_stalled = False  # as this is another problem, which may be infeasible
            return subject_to(security.problem, method, solver, self._study.settings.soft_limits)(problem, start)

        def solve(problem: Problem, start: Solution | None) -> list[Solution]:
            solutions = method(problem, start)
            if solutions[0].solved and security.states:
                solutions = with_states(problem, start)
            while solutions[0].solved and security.review(solutions[0]):
                solutions = with_states(problem, start)
            return solutions

        return solve

    def _check(self, found: Solution) -> str:
        """Return what is wrong with the area's share of an answer, if anything."""
        balanced, point = self._model.with_exchange(found), self._study.point
        tables = pandapower_tables(point, balanced, None)
        try:
            check_answer(point, balanced, tables, self._study.solver.tolerance, point.base)
        except Inaccurate as error:
            return str(error)
        return ""
