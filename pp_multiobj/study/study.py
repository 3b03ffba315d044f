"""A net at one or more operating points as an optimisation problem, from its solve to its checked results."""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.controllers import refuse_controllers
from pp_multiobj.data.frames import column_of
from pp_multiobj.data.options import read_options
from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.feasibility.least_violation import GaveUp, Method, solve_or_explain, subject_to
from pp_multiobj.methods.multiobjective.lexicographic import Level, solve_levels
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model import read_grid
from pp_multiobj.model.point import Point
from pp_multiobj.multiperiod.horizon import Horizon, Timing
from pp_multiobj.multiperiod.ramps import Ramps
from pp_multiobj.multiperiod.storage import StoredEnergy
from pp_multiobj.multiperiod.terms import without_totals
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.limits import binding, violations
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.results.answer_check import Inaccurate, check_answer
from pp_multiobj.results.congestion_rent import add_congestion_rents
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.results.oversteps import with_oversteps
from pp_multiobj.results.price_reference import check_price_reference, with_reference
from pp_multiobj.results.prices import price_tables
from pp_multiobj.results.report import Report, level_table
from pp_multiobj.security.coupling import SecuredPoints
from pp_multiobj.stability.bid_prices import bid_price_table
from pp_multiobj.study.cache import RunCache
from pp_multiobj.study.diagnosis import explain, find_unbounded
from pp_multiobj.study.net_warnings import refuse_unbounded_units, warn_of_inputs
from pp_multiobj.study.operating_points import Couple, OperatingPoint, PointGroup, build_groups, link_groups
from pp_multiobj.study.power_flow import power_flow
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.summed_terms import SummedTerms
from pp_multiobj.terms.algebra import Constraint, Expression, Term, all_terms, as_constraints, as_objective
from pp_multiobj.terms.cost import Cost, Generation, has_costs, money
from pp_multiobj.terms.formulation import Formulation
from pp_multiobj.terms.priorities import Lexicographic

logger = logging.getLogger(__name__)

T = TypeVar("T")
Results: TypeAlias = dict[Hashable, dict[str, Any]]
"""By the label of an operating point, what goes on a net: its result tables and `res_cost`."""
_MOST_REFINEMENTS = 2


class _GivenUp(Exception):
    """Soft limits cannot secure some contingencies, so the study has to be built again without them."""


class Study:
    """The model of a net at some labelled and weighted operating points. A plain OPF has one, without a label.

    An objective is the weighted sum of its values at the points, and a constraint holds at each of them.
    """

    @interruptible()
    def __init__(
        self,
        net: pandapowerNet,
        settings: Settings,
        earlier: dict[str, Any],
        cache: RunCache | None = None,
        *,
        points: Sequence[OperatingPoint] = (OperatingPoint(),),
        couple: Couple | None = None,
        timing: Timing | None = None,
    ) -> None:
        """`earlier` holds the result tables that `init="results"` starts from. `couple` makes the links.

        With a `timing`, the points are consecutive time steps.
        """
        self.settings, self._net, self._cache = settings, net, cache
        self._points, self._couple, self._timing = points, couple, timing
        options = read_options(net, settings.linear, settings.arguments)
        is_secured = settings.contingencies is not None
        self._options = options = replace(
            options,
            holds_ratings=settings.holds_ratings or is_secured,
            shared_settings=is_secured,
            tracks_energy=bool(timing),
        )
        self.grid = read_grid(net, options, cache.conversion if cache else None)
        refuse_controllers(net, options)
        warn_of_inputs(self.grid)
        refuse_unbounded_units(self.grid)
        check_price_reference(self.grid, settings.price_reference)
        self._start = (
            _start_from_power_flow(net) if options.init == "pf" else earlier if options.init == "results" else None
        )
        self._constraints = as_constraints(settings.constraints)
        self._stacked = _stack([side for each in self._constraints for side in (each.left, each.right)])
        self._is_refined = False
        self._unsolvable = pd.DataFrame({"contingency": []})
        """Under soft limits, the power that is missing after the contingencies that no dispatch can survive."""
        self._build()

    def _build(self) -> None:
        self.solver = self.settings.make_solver(self._net.sn_mva / self.grid.base_mva)
        self._tolerated, is_secured = self.solver.tolerance, self.settings.contingencies is not None
        kept = None
        if self._is_refined:
            self.solver = self.solver.tightened()
        elif self._cache and self._options.init == "flat":
            self.solver, kept = replace(self.solver, cache=self._cache.backends), self._cache.model
        stacked, kept = self._stacked and not is_secured, None if is_secured else kept
        self.groups = build_groups(self.grid, self._points, self._start, self.solver, stacked=stacked, kept=kept)
        link_groups(self.groups, self._points, self._couple)
        self.security = SecuredPoints(self.groups, self.settings, self.solver, self._unsolvable) if is_secured else None
        self._summed = SummedTerms(self.groups)
        self.horizon: Horizon | None = None
        self.totals: Formulation | None = None
        """The terms that have one value for all time steps."""
        self.stored_energy: StoredEnergy | None = None
        if self._timing:
            self._link_steps(self._timing)
        budgets = [each for each in self._constraints if self.totals and spans_steps(each)]
        for group in (group for group in self.groups if group.has_terms):
            group.terms.constrain(each for each in self._constraints if not (self.totals and spans_steps(each)))
        if self.totals:
            self.totals.constrain(budgets)
        self._cost_term: type[Term] = Cost

    def _link_steps(self, timing: Timing) -> None:
        self.horizon = horizon = Horizon([group.point for group in self.groups], self.grid.tables, timing)
        for group in self.groups:
            group.terms.horizon = horizon
        self.totals = Formulation(self.point, self.solver, horizon=horizon, summed=self._summed)
        self.stored_energy = StoredEnergy(horizon) if timing.scheduled.any() else None
        if self.security and self.stored_energy:
            self.security.draw_on(self.stored_energy)
        Ramps(horizon)
        self.grid.tables.raise_faults()

    @property
    def point(self) -> Point:
        """The model of the first group of points, which in a plain OPF is all there is."""
        return self.groups[0].point

    @property
    def terms(self) -> Formulation:
        return self.groups[0].terms

    @property
    def problem(self) -> Problem:
        """All operating points and their links, without any contingency."""
        first, *others = [group.point.problem for group in self.groups] + [
            each.problem for each in [self.horizon] if each
        ]
        return first.including(*others) if others else first

    def quantity(self, expression: Expression) -> Quantity:
        """Return the sum over the operating points of weight * expression, to be minimised."""
        return self._summed.quantity(without_totals(expression), totals=self.totals)

    def rebase(self, base_mva: float) -> None:
        """Build the model anew on another per-unit base."""
        if base_mva != self.grid.base_mva:
            self.grid = read_grid(self._net, self._options, base_mva=base_mva)
            self._build()

    def prepare(self, expressions: Iterable[Any]) -> None:
        """Build the points one by one, if some of these terms need that."""
        if len(self._points) > 1 and self._stacked and not _stack(expressions):
            self._stacked = False
            self._build()

    def checked(self, attempt: Callable[[], T]) -> T:
        """Return what `attempt` gives. If its answer fails the check, build the model anew and solve more tightly."""
        refinements = 0
        while True:
            try:
                return attempt()
            except _GivenUp as error:
                logger.info("%s", error)
            except Inaccurate as error:
                if (refinements := refinements + 1) > _MOST_REFINEMENTS:
                    raise
                logger.info("%s Solving again.", error)
                self.grid = read_grid(self._net, self._options, base_mva=error.base_mva)
                self._is_refined = True
            self._build()

    def ranking(self, objective: Expression | Lexicographic | None) -> Lexicographic:
        """Return any objective as levels. A plain one is a single level."""
        if objective is None and not has_costs(self.point):
            logger.info("The net has no costs, so generation is minimised, at 1 per MW")
            self._cost_term, objective = Generation, Generation()
        if isinstance(objective, Lexicographic):
            return objective
        return Lexicographic(Cost() if objective is None else as_objective(objective))

    def optimise(self, objective: Expression | Lexicographic | None, started: float) -> tuple[Results, Report]:
        """Solve for any objective. Return the result tables by label, and the report."""
        self.prepare(objective.terms if isinstance(objective, Lexicographic) else [objective])
        return self.checked(partial(self._optimise, objective, started))

    def _optimise(self, objective: Expression | Lexicographic | None, started: float) -> tuple[Results, Report]:
        ranking = self.ranking(objective)
        levels = ranking.levels(self)
        solutions = self.solve(partial(solve_levels, levels=levels, solver=self.solver))
        solutions = self._with_least_moves(levels, solutions)
        results, report = self.conclude(replace(solutions[-1], levels=solutions), ranking.terms[0], started)
        if len(levels) > 1:
            report = replace(report, levels=level_table(ranking.terms, levels, solutions))
        return results, report

    def _with_least_moves(self, levels: list[Level], solutions: list[Solution]) -> list[Solution]:
        """Among equally good answers, seek the one that needs the least corrective action, as one more level."""
        if self.security and (effort := self.security.corrective_effort(solutions[-1])):
            strict = [*levels[:-1], Level(levels[-1].quantity), Level(effort)]
            try:
                return self.solve(partial(solve_levels, levels=strict, solver=self.solver))
            except OPFNotConverged as error:
                logger.info("The set points are not chosen for the least corrective action: %s", error)
        return solutions

    @interruptible()
    def solve(self, method: Method, *, takes_soft_limits: bool = True) -> list[Solution]:
        """Return the method's solutions, or raise an error that says why there are none.

        The error advises `soft_limits` only if the user's call takes that keyword.
        """
        points = [group.point for group in self.groups]
        if self.security:
            method = subject_to(self.security.problem, method, self.solver, self.settings.soft_limits)
        try:
            solutions = solve_or_explain(self.problem, method, self.solver, self.settings.soft_limits)
        except Infeasible as error:
            raise self._explain(error.violations, takes_soft_limits) from None
        except GaveUp as error:
            unbounded = find_unbounded(points, error.failed) if error.failed else None
            raise unbounded or OPFNotConverged(" ".join([str(error), *self.terms.caveats()[:1]])) from None
        for solution in solutions:
            if solution.status is Status.UNBOUNDED:
                raise find_unbounded(points, solution) or OPFNotConverged("The objective has no lower bound.")
        return solutions

    def _explain(self, broken: pd.DataFrame, takes_soft_limits: bool) -> Exception:
        if self.security:
            broken = self.security.name_contingencies(broken).sort_index()
            if self.settings.soft_limits and broken["contingency"].notna().all():
                known = [self._unsolvable] if len(self._unsolvable) else []
                self._unsolvable = pd.concat([*known, broken.drop(columns="cause")], ignore_index=True)
                return _GivenUp(f"No power flow exists after {', '.join(broken['contingency'].unique())}")
        return explain(broken, self.point.linear, takes_soft_limits)

    @interruptible()
    def conclude(self, solution: Solution, objective: Expression, started: float) -> tuple[Results, Report]:
        """Return the checked result tables by label, and the report. The prices are those of `objective`."""
        objective, shared = without_totals(objective), self.totals.parts_of_terms() if self.totals else {}
        money_weight, results, mismatches = weight_on_money(objective), Results(), []
        price_weights: dict[Hashable, float] = {}
        for group in self.groups:
            group.terms.confirm(solution)
            weights = (money_weight or 1.0) * group.price_weights
            tables = self.result_tables(group, solution, weights)
            mismatches.append(check_answer(group.point, solution, tables, self._tolerated))
            prices = price_tables(group, solution.priced, objective, money_weight, shared)
            for label, own, price in zip(group.labels, tables, prices, strict=True):
                results[label] = own | {"res_price": price}
            price_weights |= dict(zip(group.labels, weights, strict=True))
        whole = self.problem.including(*(group.terms.whole_problem() for group in self.groups))
        if self.security:
            whole, price_weights = (
                whole.including(self.security.problem),
                price_weights | self.security.price_weights(price_weights),
            )
        report = Report(
            solution.solver,
            sum(each.iterations for each in solution.levels or [solution]),
            0.0,
            float(sum(results[each.label]["res_cost"] * each.weight for each in self._points)),
            self._objective_values(results, solution),
            binding(whole, solution, price_weights, money_weight or 1.0),
            violations(self.problem.with_generated().limits if self.settings.soft_limits else [], solution),
            solution.priced.rounding_cost,
            mismatch_mva=max(mismatches),
        )
        if self.security:
            report = self.security.complete(solution, results, report, price_weights)
        for group in self.groups:
            for label, grid in zip(group.labels, group.point.grid.parts(), strict=True):
                if group.terms.critical_points:
                    price = column_of(results[label]["res_price"], "price")
                    bids = bid_price_table(group, solution.priced, objective, money_weight, price)
                    results[label]["res_bid_price"] = bids
                add_congestion_rents(grid, results[label], money_weight is not None)
                if self.settings.price_reference != "slack":
                    results[label]["res_price"] = with_reference(grid, results[label], self.settings.price_reference)
        grids = {
            label: grid
            for group in self.groups
            for label, grid in zip(group.labels, group.point.grid.parts(), strict=True)
        }
        report = with_oversteps(report, grids, results)
        self.solution = solution
        """The last one that was concluded."""
        return {each.label: results[each.label] for each in self._points}, replace(
            report, seconds=perf_counter() - started
        )

    def _objective_values(self, results: Results, solution: Solution) -> dict[str, float]:
        """Return each term's sum over the operating points."""
        is_rate = np.array([term.is_rate for term, _ in self.terms.terms.values()], dtype=bool)
        weighted = [(results[each.label]["res_objective"], each.weight) for each in self._points if each.weight]
        values = sum(column_of(table, "value") * np.where(is_rate, weight, 1.0) for table, weight in weighted)
        sums = dict(zip(self.terms.terms, np.asarray(values).tolist(), strict=True))
        if self.totals:
            self.totals.confirm(solution)
            sums |= self.totals.tables(solution)[0]["value"].to_dict()
        return sums

    def check(self, solution: Solution) -> None:
        """Raise `Inaccurate` if the solution fails the check that `conclude` makes."""
        for group in self.groups:
            check_answer(group.point, solution, pandapower_tables(group.point, solution, None), self._tolerated)

    def result_tables(
        self, group: PointGroup, solution: Solution, price_weights: Floats | None
    ) -> list[dict[str, Any]]:
        """Return the tables of each point of a group, unchecked and without `res_price`."""
        results, terms = pandapower_tables(group.point, solution, price_weights), group.terms.tables(solution)
        known = [row for row, (term, _) in enumerate(group.terms.terms.values()) if type(term) is self._cost_term]
        costs = [column_of(each, "value")[known[0]] for each in terms] if known else money(group.point, solution)
        extra = {name: table for read in group.terms.extra_results for name, table in read(solution).items()}
        return [
            own | {"res_objective": values, "res_cost": float(cost)} | extra
            for own, values, cost in zip(results, terms, costs, strict=True)
        ]


def weight_on_money(objective: Expression) -> float | None:
    """Return the weight on money, if it is positive. Of several kinds of money, the one that weighs most counts."""
    kinds = {type(term) for term, _ in objective.parts if term.is_money}
    weight = max((sum(weight for term, weight in objective.parts if type(term) is kind) for kind in kinds), default=0)
    return weight if weight > 0 else None


def _stack(expressions: Iterable[Any]) -> bool:
    """Tell whether the terms of these expressions can be formulated for many operating points at once."""
    return all(term.stacks for term in all_terms(expressions))


def spans_steps(constraint: Constraint) -> bool:
    return any(term.spans_steps for term in all_terms([constraint.left, constraint.right]))


def _start_from_power_flow(net: pandapowerNet) -> dict[str, Any]:
    tables = power_flow(net)
    if not tables:
        logger.warning("init='pf': the power flow failed, so the OPF starts as with init='flat'")
    return tables
