"""From a solution to checked result tables and a report."""

from collections.abc import Hashable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.frames import column_of
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.deadline import deadline, past_deadline
from pp_multiobj.optim.limits import binding, violations
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.answer_check import Inaccurate, check_answer
from pp_multiobj.results.congestion_rent import add_congestion_rents
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.results.oversteps import with_oversteps
from pp_multiobj.results.price_reference import with_reference
from pp_multiobj.results.prices import price_tables, weight_on_money
from pp_multiobj.results.report import Report
from pp_multiobj.study.coupling import Answer, Model
from pp_multiobj.study.operating_points import PointGroup
from pp_multiobj.terms.algebra import Expression, Term, unfolded
from pp_multiobj.terms.cost import money


class Valuation:
    """What the terms and the multipliers say of a solution: its costs, its prices and its binding limits.

    In a run by areas the whole net's model has not been solved, and a subclass says what is known in their place.
    """

    has_prices = True
    broken = pd.DataFrame()
    """As in `Answer`."""

    def __init__(self, model: Model, solution: Solution, objective: Expression, cost_term: type[Term]) -> None:
        self.model, self.solution, self.objective, self._cost_term = model, solution, unfolded(objective), cost_term
        self.money_weight = weight_on_money(self.objective)
        """None if the prices are not money."""

    def tables(self, group: PointGroup, price_weights: Floats) -> list[dict[str, Any]]:
        """Return the unchecked tables of each point, with `res_objective` and `res_cost`."""
        group.terms.confirm(self.solution)
        tables = result_tables(group, self.solution, self._cost_term, price_weights)
        for add_prices in group.terms.priced_results:
            add_prices(self.solution.priced, price_weights * (1.0 if self.money_weight else np.nan), tables)
        return tables

    def check(self, group: PointGroup, tables: list[dict[str, Any]]) -> float:
        """Return the largest mismatch in MVA, or raise `Inaccurate`."""
        return check_answer(group.point, self.solution, tables, _tolerance(self.model))

    def prices(self, group: PointGroup, tables: list[dict[str, Any]]) -> list[pd.DataFrame]:
        """Return `res_price` of each point."""
        of_totals = self.model.totals.parts_of_terms() if self.model.totals else {}
        return price_tables(group.terms, group.weights, self.solution.priced, self.objective, of_totals)

    def with_reference(self, grid: Grid, tables: dict[str, Any]) -> pd.DataFrame:
        """Return `res_price` for another reference than the slack."""
        return with_reference(grid, tables, self.model.settings.price_reference)

    def limits(self, price_weights: dict[Hashable, float]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the limits that bind, and those that are broken."""
        model, problem = self.model, self.model.problem
        of_terms = [group.terms.whole_problem() for group in model.groups]
        whole = problem.including(*of_terms, model.secondary.with_generated())
        of_states = {state: price_weights[point] for each in model.couplings for state, point in each.states().items()}
        return (
            binding(whole, self.solution, price_weights | of_states, self.money_weight or 1.0, marks_joint=True),
            violations(problem.with_generated().limits if model.settings.soft_limits else [], self.solution),
        )

    def term_values(self, results: dict[Hashable, dict[str, Any]], weights: Floats) -> dict[str, float]:
        """Return each term's sum over the operating points."""
        terms, totals = self.model.groups[0].terms.terms, self.model.totals
        is_rate = np.array([term.is_rate for term, _ in terms.values()], dtype=bool)
        values = np.array([column_of(own["res_objective"], "value") for own in results.values()])
        sums = dict(zip(terms, (values * np.where(is_rate, weights[:, None], 1.0)).sum(axis=0).tolist(), strict=True))
        if totals:
            totals.confirm(self.solution)
            sums |= {str(name): value for name, value in totals.tables(self.solution)[0]["value"].items()}
        return sums


@past_deadline()
def conclude(valuation: Valuation, started: float) -> Answer | Inaccurate:
    """Return the checked tables and the report of any run, or why the tables fail the check."""
    model = valuation.model
    results: dict[Hashable, dict[str, Any]] = {}
    price_weights: dict[Hashable, float] = {}
    mismatch_mva = 0.0
    for group in model.groups:
        weights = (valuation.money_weight or 1.0) * group.weights
        tables = valuation.tables(group, weights)
        try:
            mismatch_mva = max(mismatch_mva, valuation.check(group, tables))
        except Inaccurate as fault:
            return fault
        if valuation.has_prices:
            prices = valuation.prices(group, tables)
            tables = [own | {"res_price": price} for own, price in zip(tables, prices, strict=True)]
        results.update(zip(group.labels, tables, strict=True))
        price_weights.update(zip(group.labels, weights, strict=True))

    report = _report(valuation, results, price_weights, mismatch_mva)
    answer = Answer(model, valuation.solution, valuation.objective, results, price_weights, report, valuation.broken)
    if valuation.has_prices:
        for coupling in model.couplings:
            coupling.report(answer)
        # These follow from the prices as the couplings have left them.
        for label, grid in model.grids.items():
            add_congestion_rents(grid, results[label], valuation.money_weight is not None)
            if model.settings.price_reference != "slack":
                results[label]["res_price"] = valuation.with_reference(grid, results[label])
    answer.report = replace(with_oversteps(answer.report, model.grids, results), seconds=perf_counter() - started)
    return answer


@past_deadline()
def fault_in(model: Model, solution: Solution) -> Inaccurate | None:
    """Make only the check of `conclude`."""
    try:
        for group in model.groups:
            check_answer(group.point, solution, pandapower_tables(group.point, solution, None), _tolerance(model))
    except Inaccurate as fault:
        return fault
    return None


def result_tables(
    group: PointGroup, solution: Solution, cost_term: type[Term], price_weights: Floats | None
) -> list[dict[str, Any]]:
    """Return the tables of each point of a group, unchecked and without `res_price`."""
    results, terms = pandapower_tables(group.point, solution, price_weights), group.terms.tables(solution)
    known = [row for row, (term, _) in enumerate(group.terms.terms.values()) if type(term) is cost_term]
    costs = [column_of(each, "value")[known[0]] for each in terms] if known else money(group.point, solution)
    extra = {name: table for read in group.terms.extra_results for name, table in read(solution).items()}
    return [
        own | {"res_objective": values, "res_cost": float(cost)} | extra
        for own, values, cost in zip(results, terms, costs, strict=True)
    ]


def _tolerance(model: Model) -> float | None:
    """Return the mismatch that the user allows, which a tighter solve does not change."""
    return model.settings.make_solver(model.grid).tolerance


def _report(
    valuation: Valuation,
    results: dict[Hashable, dict[str, Any]],
    price_weights: dict[Hashable, float],
    mismatch_mva: float,
) -> Report:
    solution, weights = valuation.solution, np.concatenate([group.weights for group in valuation.model.groups])
    binding_limits, broken_limits = valuation.limits(price_weights)
    return Report(
        solver=solution.solver,
        iterations=sum(each.iterations for each in solution.levels or [solution]),
        seconds=0.0,
        cost=float(sum(own["res_cost"] * weight for own, weight in zip(results.values(), weights, strict=True))),
        objective=valuation.term_values(results, weights),
        binding=binding_limits,
        violations=broken_limits,
        rounding_cost=solution.priced.rounding_cost,
        gap=solution.priced.gap,
        mismatch_mva=mismatch_mva,
        stopped_early=deadline().stopped_early,
    )
