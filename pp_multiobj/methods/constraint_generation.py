"""Constraint generation: solve a relaxed problem, add what its solution violates, and solve again."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.optim.blocks import Limit, Values
from pp_multiobj.optim.deadline import deadline, past_deadline, raise_if_out_of_time, until_deadline
from pp_multiobj.optim.limits import violations
from pp_multiobj.optim.problem import LazyConstraints, Problem
from pp_multiobj.optim.solution import Solution

logger = logging.getLogger(__name__)

_NAMED = 3
_watcher: ContextVar[Callable[[str], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching_rounds(watcher: Callable[[str], object]) -> Iterator[None]:
    """Tell `watcher` after each round what is still violated."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def generate_constraints(problem: Problem, solution: Solution, solve_again: Callable[[Solution], Solution]) -> Solution:
    """Return a solution that violates none of the problem's `LazyConstraints`, or the solve that failed.

    `solution` solves `problem` as it stands. `solve_again` starts from a solution, and solves the problem with all
    that has been generated for it. The iterations of all rounds are counted.

    Raises:
        pandapower.OPFNotConverged: Violations remain at the round limit.
    """
    iterations, rounds = solution.iterations, 0
    while solution.solved and problem.lazy:
        # A review adds nothing twice, so it would pass a solution that has not seen all earlier additions.
        if not problem.missing():
            # An answer that a search has settled for is of no use without its review.
            with past_deadline(deadline().stopped_early):
                violated = {each: words for each in problem.lazy if (words := _review(each, solution))}
            deadline().violated = summary = "; ".join(violated.values())
            if not violated:
                break
            if spent := [each for each in violated if rounds >= each.max_rounds]:
                raise OPFNotConverged(
                    f"After {rounds} rounds of constraint generation, the answer still violates the {spent[0].name}."
                )
            for each in problem.lazy:
                each.owner.absorb_generated()
            rounds += 1
            logger.info("Round %d, after %d iterations. Still violated: %s", rounds, iterations, summary)
            if watcher := _watcher.get():
                watcher(summary)
        problem, solution = problem.with_generated(), solve_again(solution)
        iterations += solution.iterations
    return replace(solution, iterations=iterations)


def generate_at_fixed_choices(
    solution: Solution,
    solve_fixed: Callable[[Solution], Solution],
    choose_again: Callable[[Solution], Solution],
    gap: float,
) -> Solution:
    """Do the same for whole numbers that are dear to choose, and whose `bound` stays valid as constraints are added.

    Each choice is kept until it violates nothing, or has no solution. Then another is sought, unless the best so far
    is within the `gap`. So there is an answer to settle for when the time is up. Until there is one, `choose_again`
    gets a start without choices, and may be rough.
    """

    def generated(start: Solution) -> Solution:
        assert start.program
        with past_deadline():
            return generate_constraints(start.program.problem, start, solve_fixed)

    best, bound, is_final = None, -np.inf, False
    with until_deadline(lambda: best):
        while solution.solved:
            bound, found = max(bound, solution.bound), generated(solution)
            if found.solved and (best is None or found.objective <= best.objective):
                best = found
            if (is_final and found.program is solution.program) or (best and replace(best, bound=bound).gap <= gap):
                break
            raise_if_out_of_time()
            is_final = best is not None
            solution = choose_again(best or replace(solution, overrides={}))
    if best is None:
        return solution
    # An earlier answer lacks the rows that have entered since.
    return replace(best if best is found else generated(best), bound=bound)


def _review(lazy: LazyConstraints, solution: Solution) -> str:
    """Generate what the solution violates, and name the broken limits, worst first. No text means that it passes."""
    known = len(lazy.owner.generated)
    if not lazy.generate(solution):
        return ""
    added = Problem().including(*lazy.owner.generated[known:])
    limits = [limit for limit in added.limits if limit.kind != "balance" and not limit.is_set_point]
    broken = violations(limits, _extended(solution, lazy.owner, limits))
    new = zip(broken["table"], broken["element"], broken["limit"], strict=True)
    cells = dict.fromkeys("{} {} {}".format(*each) for each in (*new, *lazy.still_broken))
    if not cells:
        return lazy.name
    more = f" and {len(cells) - _NAMED} more" if len(cells) > _NAMED else ""
    return f"{lazy.name} ({', '.join(list(cells)[:_NAMED])}{more})"


def _extended(solution: Solution, problem: Problem, limits: list[Limit]) -> Solution:
    """Give values to the new blocks of some limits, with the problem's new variables at their start."""
    starts: Values = {each: each.start for each in problem.variables}
    parameters = {each: each.value for each in problem.parameters}
    known = replace(solution, values=starts | solution.values, parameters=parameters | solution.parameters)
    if blocks := list(dict.fromkeys(limit.block for limit in limits if limit.block not in known.values)):
        known.values.update(zip(blocks, known.evaluate(*(block.expr for block in blocks)), strict=True))
    return known
