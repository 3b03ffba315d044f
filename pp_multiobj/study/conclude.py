"""From a solution to checked result tables and a report."""

from collections.abc import Hashable
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.frames import column_of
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


def conclude(
    model: Model, solution: Solution, objective: Expression, cost_term: type[Term], started: float
) -> Answer | Inaccurate:
    """Return the answer with the prices of `objective`, or why its tables fail the check."""
    objective, tolerance = unfolded(objective), _tolerance(model)
    money_weight = weight_on_money(objective)
    of_totals = model.totals.parts_of_terms() if model.totals else {}
    results: dict[Hashable, dict[str, Any]] = {}
    price_weights: dict[Hashable, float] = {}
    mismatch_mva = 0.0
    for group in model.groups:
        group.terms.confirm(solution)
        weights = (money_weight or 1.0) * group.weights
        tables = result_tables(group, solution, cost_term, weights)
        try:
            mismatch_mva = max(mismatch_mva, check_answer(group.point, solution, tables, tolerance))
        except Inaccurate as fault:
            return fault
        prices = price_tables(group.terms, group.weights, solution.priced, objective, of_totals)
        for label, own, price, weight in zip(group.labels, tables, prices, weights, strict=True):
            results[label], price_weights[label] = own | {"res_price": price}, weight

    report = _report(model, solution, results, price_weights, money_weight or 1.0)
    answer = Answer(model, solution, objective, results, price_weights, replace(report, mismatch_mva=mismatch_mva))
    for coupling in model.couplings:
        coupling.report(answer)

    # These follow from the prices as the couplings have left them.
    for label, grid in model.grids.items():
        add_congestion_rents(grid, results[label], money_weight is not None)
        if model.settings.price_reference != "slack":
            results[label]["res_price"] = with_reference(grid, results[label], model.settings.price_reference)
    answer.report = replace(with_oversteps(answer.report, model.grids, results), seconds=perf_counter() - started)
    return answer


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
    model: Model,
    solution: Solution,
    results: dict[Hashable, dict[str, Any]],
    price_weights: dict[Hashable, float],
    money_weight: float,
) -> Report:
    problem = model.problem
    of_terms = [group.terms.whole_problem() for group in model.groups]
    whole = problem.including(*of_terms, model.secondary.with_generated())
    of_states = {state: price_weights[point] for each in model.couplings for state, point in each.states().items()}
    weights = np.concatenate([group.weights for group in model.groups])
    return Report(
        solver=solution.solver,
        iterations=sum(each.iterations for each in solution.levels or [solution]),
        seconds=0.0,
        cost=float(sum(own["res_cost"] * weight for own, weight in zip(results.values(), weights, strict=True))),
        objective=_term_values(model, solution, results, weights),
        binding=binding(whole, solution, price_weights | of_states, money_weight),
        violations=violations(problem.with_generated().limits if model.settings.soft_limits else [], solution),
        rounding_cost=solution.priced.rounding_cost,
    )


def _term_values(
    model: Model, solution: Solution, results: dict[Hashable, dict[str, Any]], weights: Floats
) -> dict[str, float]:
    """Return each term's sum over the operating points."""
    terms = model.groups[0].terms.terms
    is_rate = np.array([term.is_rate for term, _ in terms.values()], dtype=bool)
    values = np.array([column_of(own["res_objective"], "value") for own in results.values()])
    sums = dict(zip(terms, (values * np.where(is_rate, weights[:, None], 1.0)).sum(axis=0).tolist(), strict=True))
    if model.totals:
        model.totals.confirm(solution)
        sums |= model.totals.tables(solution)[0]["value"].to_dict()
    return sums
