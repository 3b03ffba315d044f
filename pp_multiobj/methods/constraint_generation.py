"""Constraint generation: solve a relaxed problem, add what its solution violates, and solve again."""

import logging
from collections.abc import Callable
from dataclasses import replace

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

logger = logging.getLogger(__name__)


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
            violated = [each for each in problem.lazy if each.generate(solution)]
            if not violated:
                break
            if spent := [each for each in violated if rounds >= each.max_rounds]:
                raise OPFNotConverged(
                    f"After {rounds} rounds of constraint generation, the answer still violates the {spent[0].name}."
                )
            for each in problem.lazy:
                each.owner.absorb_generated()
            rounds += 1
            logger.debug("Round %d of constraint generation adds %s", rounds, ", ".join(each.name for each in violated))
        problem, solution = problem.with_generated(), solve_again(solution)
        iterations += solution.iterations
    return replace(solution, iterations=iterations)
