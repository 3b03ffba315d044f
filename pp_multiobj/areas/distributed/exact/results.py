"""The operators' answers as checked results of the whole net."""

from collections.abc import Collection
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.distributed.assemble import joined_binding, joined_terms
from pp_multiobj.areas.distributed.exact.operator import AreaAnswer, located_variables
from pp_multiobj.areas.distributed.price_table import price_table
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.results.answer_check import check_answer
from pp_multiobj.results.congestion_rent import add_congestion_rents
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.results.report import Report
from pp_multiobj.study.study import Study
from pp_multiobj.terms.cost import Generation, has_costs


def join_answers(study: Study, outcomes: Collection[AreaAnswer]) -> tuple[dict[str, Any], Report]:
    """Give the whole net's model the operators' values. Nothing is solved, so its check is one of their answer."""
    started, first = perf_counter(), next(iter(outcomes))
    study.rebase(first.base_mva)
    point, grid, problem = study.point, study.grid, study.problem
    values: dict[Any, Any] = {each: each.start.copy() for each in problem.variables}
    for key, rows, variable, entries in located_variables(point):
        if known := [each.variables[key] for each in outcomes if len(each.variables.get(key, ()))]:
            given = pd.concat(known).reindex(rows.index).to_numpy()
            values[variable][entries] = np.where(np.isnan(given), values[variable][entries], given)
    parameters = {each: each.value for each in problem.parameters}
    solution = Solution(Status.SOLVED, "", "interior_point", 0, np.nan, 1.0, values, {}, parameters, {}, None)
    values |= dict(
        zip(problem.constraints, solution.evaluate(*(each.expr for each in problem.constraints)), strict=True)
    )
    (results,) = pandapower_tables(point, solution, None)
    mismatch = check_answer(point, solution, [results], study.solver.tolerance)

    weights = {each.money_weight for each in outcomes}
    weight = weights.pop() if len(weights) == 1 else None
    for table in (table for table in point.networks if len(grid.tables[table])):
        prices = pd.concat([each.prices[table] for each in outcomes if len(each.prices[table])]) / (weight or 1.0)
        results[f"res_{table}"][prices.columns] = prices.reindex(grid.tables[table].index).to_numpy()
    is_money = weight is not None and has_costs(point)
    price = results["res_bus"]["lam_p"].to_numpy() * (1.0 if is_money else np.nan)
    results["res_price"] = price_table(study, results, price)
    add_congestion_rents(grid, results, is_money)
    # In a net without costs, `split_areas` has priced all generation at 1.
    names = {} if has_costs(point) else {"cost": Generation().name}
    joined = joined_terms([each.objective for each in outcomes], [each.peaks for each in outcomes])
    terms = joined.rename(names).to_dict()
    cost = sum(each.cost for each in outcomes)
    results |= {"res_objective": pd.DataFrame({"value": terms}, dtype=float), "res_cost": cost}
    broken = pd.concat(
        [each.violations for each in outcomes if len(each.violations)] or [first.violations], ignore_index=True
    )
    limits = joined_binding([each.binding for each in outcomes])
    return results, Report(
        "interior_point",
        0,
        perf_counter() - started,
        cost,
        terms,
        limits,
        broken,
        first.rounding_cost,
        mismatch_mva=mismatch,
    )
