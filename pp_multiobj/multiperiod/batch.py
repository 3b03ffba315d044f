"""Steps that nothing links, solved as one problem. That shares the work of building, and of making results."""

import logging
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.errors import InvalidNet
from pp_multiobj.methods.multiobjective.lexicographic import solve_levels
from pp_multiobj.multiperiod.windows import Periods, Window
from pp_multiobj.optim.backends.protocol import Distance
from pp_multiobj.results.answer_check import suits_flow
from pp_multiobj.study.cache import RunCache
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.settings import Settings
from pp_multiobj.terms.algebra import all_terms, as_constraints

logger = logging.getLogger(__name__)
_LEAST_SLOPE = 1e-2
"""A step whose multipliers are below this share of the batch's largest would be less accurate than on its own."""


class SolvedBatch(NamedTuple):
    """The answer for some steps, and which of them are as accurate as if they had been solved alone."""

    window: Window
    is_accurate: Flags


def can_share_a_solve(answer: Answer) -> bool:
    """Tell from one step's answer whether many steps have one plain optimum together, which is also that of each.

    A search over whole steps or outages, a level and a worst step would each treat the steps as a whole.
    """
    model, program = answer.model, answer.solution.program
    if program is None or program.problem.choices or program.problem.reviews:
        return False
    if len(model.couplings) > 1 or len(answer.solution.levels) > 1:
        return False
    in_objective = list(all_terms([answer.objective]))
    sides = [side for each in as_constraints(model.settings.constraints) for side in (each.left, each.right)]
    stacks = all(term.stacks for term in (*in_objective, *all_terms(sides)))
    return stacks and not any(term.takes_worst_step for term in in_objective)


def solve_batch(periods: Periods, settings: Settings, objective: Any, cache: RunCache) -> SolvedBatch | None:
    """Try once, with hard limits. Why it fails is for the single steps to tell."""
    started, cache.backends.offered = perf_counter(), True
    try:
        study = periods.study(settings, {}, cache)
        ranking = study.ranking(objective)
        levels = ranking.levels(study.model)
        if study.problem.choices:
            return None
        # Some step is always far from its place in the batch before.
        solver = replace(study.solver.with_hints(brief=True, on_trial=True), earlier_distance=Distance.UNKNOWN)
        (solution,) = solve_levels(study.problem, None, levels, solver)
        answer = study.answer(solution, ranking.terms[0], started) if solution.solved else None
    except (InvalidNet, OPFNotConverged) as error:
        logger.debug("A batch of steps has failed: %s", error)
        return None
    if not isinstance(answer, Answer):
        return None
    return SolvedBatch(Window.of(answer, len(answer.results)), _is_accurate(answer))


def _is_accurate(answer: Answer) -> Flags:
    """The solver's tolerances and the check are relative to the whole batch. Hold each step to its own."""
    point, solution = answer.model.groups[0].point, answer.solution
    grids, balance = point.grid.parts(), point.networks["bus"].p_balance
    assert balance is not None
    slopes = _largest(solution.duals[balance], [len(each.nodes["bus"]) for each in grids])
    flows = _largest(solution.evaluate(point.flows.p_from)[0], [len(each.branches) for each in grids])
    is_steep = slopes >= _LEAST_SLOPE * slopes.max()
    return is_steep & suits_flow(answer.report.mismatch_mva, point.base, flows * point.base)


def _largest(values: Floats, sizes: list[int]) -> Floats:
    """Return the largest magnitude in each step, which has `sizes` entries."""
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, np.repeat(np.arange(len(sizes)), sizes), np.abs(values))
    return largest
