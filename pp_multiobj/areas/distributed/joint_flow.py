"""The operators' dispatch as a result of the whole net: its DC power flow, with their nodal prices."""

from collections.abc import Collection
from time import perf_counter

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.areas.distributed.operator import AreaResult, user_unit
from pp_multiobj.areas.distributed.valuation import AgreedValuation, joined_terms, joined_values, with_prices
from pp_multiobj.arrays import total
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.optim.blocks import Bounds, Variable
from pp_multiobj.optim.limits import violations
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.results.prices import weight_on_money
from pp_multiobj.study.conclude import conclude
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.study import Study

_HELD_WEIGHT = 1e4
"""The weight on moving a device setting or a unit at its limit. That on moving any other unit is 1."""
_MOST_REPAIR = 30.0
"""How many tolerances a unit may move to relieve a branch, which the mismatch on the tie lines has overloaded."""


def agreed_answer(study: Study, outcomes: Collection[AreaResult], tolerance_mw: float) -> Answer | Inaccurate:
    """The cost is that of the power flow, and the other terms are the operators' own."""
    objective = study.ranking(None).terms[0]
    study.terms.quantity(objective)
    prices = [{table: lam_p.to_frame() for table, lam_p in each.prices.items()} for each in outcomes]
    flow = with_prices(study.point, _power_flow(study, outcomes, tolerance_mw), prices)
    ((name, cost),) = study.terms.tables(flow)[0]["value"].items()
    own = joined_terms([each.report.objective for each in outcomes], [each.peaks for each in outcomes])
    own.pop("cost", None)
    broken = violations(study.problem.limits, flow)
    valuation = AgreedValuation(
        study.model,
        flow,
        money_weight=weight_on_money(objective),
        cost=cost,
        terms={str(name): cost} | own,
        binding=[each.report.binding for each in outcomes],
        violations=broken,
        broken=broken,
    )
    return conclude(valuation, perf_counter())


def _power_flow(study: Study, outcomes: Collection[AreaResult], tolerance_mw: float) -> Solution:
    """Minimise sum(w * (x - agreed x)²) subject to the power balances.

    So the mismatch that is left on the tie lines goes to the units that are not at a limit. Branch limits hold too,
    unless that takes another dispatch than the agreed one, as it can after the price exchange.
    """
    problem, point, distance = study.problem.copy(), study.point, total(np.zeros(0))
    problem.limits = [each for each in problem.limits if each.kind == "balance" or isinstance(each.block, Variable)]
    bounds, pinned = problem.bounds(), Bounds()
    shares = [each.settings for each in outcomes]
    for key, parts in point.variables.items():
        for rows, variable in parts:
            # An open branch between two areas is no tie line, so no operator has chosen its setting.
            unit, start = user_unit(point, key), variable.start.clip(*bounds[variable])
            values = joined_values(shares, key, rows, otherwise=start * unit) / unit
            room = np.minimum(values - bounds[variable][0], bounds[variable][1] - values) > 1e-6
            gives_way = room & (key[1] not in ("tap_pos", "injection"))
            distance += total((variable.expr - values) ** 2 * np.where(gives_way, 1.0, _HELD_WEIGHT))
            lower, upper = bounds[variable]
            values = np.where(room, values, np.where(values - lower < upper - values, lower, upper))
            pinned[variable] = np.where(room, lower, values), np.where(room, upper, values)
    solution = _nearest(Program(problem, distance, study.solver), pinned)
    if not solution.solved:
        raise OPFNotConverged(f"The operators agree, but their dispatch has no power flow ({solution.message}).")
    if len(violations(study.problem.limits, solution)):
        repaired = _nearest(Program(study.problem, distance, study.solver), pinned)
        powers = [variable for key, parts in point.variables.items() for _, variable in parts if key[1] != "tap_pos"]
        moves = [np.abs(repaired.values[each] - solution.values[each]).max() * point.base for each in powers]
        if repaired.solved and max(moves, default=0.0) <= _MOST_REPAIR * tolerance_mw:
            return repaired
    return solution


def _nearest(program: Program, pinned: Bounds) -> Solution:
    # An interior-point solver would lift every unit a little off its limit, unless it is pinned there.
    solution = minimise(program, 1e-2, bounds=pinned)
    return solution if solution.solved else minimise(program, 1e-2)
