"""The operators' answers as checked results of the whole net."""

from collections.abc import Collection
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.distributed.exact.operator import AreaAnswer, located_variables
from pp_multiobj.areas.distributed.valuation import AgreedValuation, joined_terms, joined_values, with_prices
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.results.report import joined_frames
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.security.joint.outages import with_labels
from pp_multiobj.study.conclude import conclude
from pp_multiobj.study.coupling import Answer, of_kind
from pp_multiobj.study.study import Study
from pp_multiobj.terms.cost import Generation, has_costs


def join_answers(study: Study, outcomes: Collection[AreaAnswer]) -> Answer:
    """Give the whole net's model the operators' values. Nothing is solved, so its check is one of their answer."""
    started, first = perf_counter(), next(iter(outcomes))
    study.rebase(first.base_mva)
    if security := of_kind(study.model.couplings, Contingencies):
        security.take_moves(move for each in outcomes for move in each.moves)
    weights = {each.money_weight for each in outcomes}
    weight = weights.pop() if len(weights) == 1 else None
    prices = [{table: frame / (weight or 1.0) for table, frame in each.prices.items()} for each in outcomes]
    solution = replace(_joined_solution(study, outcomes), rounding_cost=first.rounding_cost)
    # In a net without costs, `split_areas` has priced all generation at 1.
    is_priced = has_costs(study.point)
    names = {} if is_priced else {"cost": Generation().name}
    terms = joined_terms([each.objective for each in outcomes], [each.peaks for each in outcomes])
    valuation = AgreedValuation(
        study.model,
        with_prices(study.point, solution, prices),
        money_weight=1.0 if weight and is_priced else None,
        cost=sum(each.cost for each in outcomes),
        terms={names.get(name, name): value for name, value in terms.items()},
        binding=[named(study, each.binding) for each in outcomes],
        violations=joined_frames([each.violations for each in outcomes]).reset_index(drop=True),
    )
    if isinstance(answer := conclude(valuation, started), Inaccurate):
        raise answer
    return answer


def named(study: Study, limits: pd.DataFrame) -> pd.DataFrame:
    """Give an operator's limits the labels of the contingencies that it knows by number."""
    security = of_kind(study.model.couplings, Contingencies)
    return limits if security is None else with_labels(limits, security.cases)


def _joined_solution(study: Study, outcomes: Collection[AreaAnswer]) -> Solution:
    point, problem = study.point, study.problem
    values: dict[Any, Any] = {each: each.start.copy() for each in problem.variables}
    shares = [each.variables for each in outcomes]
    for key, rows, variable, entries in located_variables(point):
        values[variable][entries] = joined_values(shares, key, rows, otherwise=values[variable][entries])
    parameters = {each: each.value for each in problem.parameters}
    solution = Solution(Status.SOLVED, "", "interior_point", 0, np.nan, 1.0, values, {}, parameters, {}, None)
    values |= dict(
        zip(problem.constraints, solution.evaluate(*(each.expr for each in problem.constraints)), strict=True)
    )
    return solution
