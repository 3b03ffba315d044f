"""Objectives in strict order: each level is minimised without giving up those before it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.multiobjective.optimal_face import NOISE, Optimum, minimise_on_face
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status

AS_GOOD = 10 * NOISE
"""The room that a cap leaves while a commitment is chosen, as a share of its quantity's scale."""


@dataclass(frozen=True)
class Level:
    """One objective of a ranking. Later levels may raise it by abs_tol + rel_tol * abs(optimum)."""

    quantity: Quantity
    rel_tol: float = 0.0
    abs_tol: float = 0.0

    def allowance(self, optimum: float) -> float:
        return self.abs_tol + self.rel_tol * abs(optimum)


def solve_levels(problem: Problem, start: Solution | None, levels: list[Level], solver: Solver) -> list[Solution]:
    """Return each level's optimum. The last is the answer; the list ends at a level without one, or at the deadline."""
    solutions: list[Solution] = []
    with until_deadline(lambda: solutions):
        return _solve_in_order(problem, start, levels, solver, solutions)
    return solutions


def _solve_in_order(
    problem: Problem, start: Solution | None, levels: list[Level], solver: Solver, solutions: list[Solution]
) -> list[Solution]:
    """Add each level's optimum to `solutions` as it is found."""
    again = partial(solve_levels, problem, start, levels, solver)
    strict: list[Optimum] = []
    for number, level in enumerate(levels, 1):
        quantity = level.quantity
        problem = problem.including(*quantity.support).with_generated()
        if strict and problem.commits:
            found = _among_commitments(problem, strict, quantity, solutions, solver)
        elif strict:
            found = _among_optima(problem, strict, quantity, solutions[-1], solver)
        else:
            found = _minimise_level(Program(problem, quantity.expr, solver), quantity, start, bool(solutions))
            if found.solved and found.slope > 0.01 * found.scale:
                # The tolerance on this level follows from the multipliers at its optimum, not from its stated scale.
                quantity = replace(quantity, scale=found.scale)
        if solutions and found.status in (Status.FAILED, Status.INFEASIBLE):
            if solutions[0].program and solutions[0].program.problem.missing():
                # The first optimum may violate a later generated row within tolerance, and so be out of reach.
                return again()
            raise OPFNotConverged(
                f"The solver gave up at level {number} of the Lexicographic: {found.message}. "
                "Give the levels before it more room, such as rel_tol=1e-4."
            )
        solutions.append(start := found)
        if not found.solved or number == len(levels):
            break
        optimum, reached = quantity.value(found), found.number(quantity.expr)
        if level.allowance(optimum) > NOISE * quantity.scale:
            cap = max(optimum + level.allowance(optimum), reached + NOISE * quantity.scale)
            problem.constrain(f"level {number}", (quantity.expr - cap) / quantity.scale, upper=0.0)
        else:
            strict.append(Optimum(quantity, found, reached))
    return solutions


def _minimise_level(program: Program, quantity: Quantity, start: Solution | None, is_feasible: bool) -> Solution:
    """Minimise a level whose earlier ones, if any, are only capped."""
    found = minimise(program, quantity.scale, start=start, warm=False, finest=quantity.finest)
    if is_feasible and not found.solved:
        found = minimise(program, quantity.scale, finest=quantity.finest)
    return found


def _among_commitments(
    problem: Problem, strict: list[Optimum], quantity: Quantity, solutions: list[Solution], solver: Solver
) -> Solution:
    """Choose among the commitments that are as good in the `strict` levels, and then among the optima of that one.

    Their multipliers say nothing of another commitment. So they are solved again for a new one, and those optima take
    the place of the former in `strict` and `solutions`.
    """
    previous, capped = solutions[-1], problem.copy()
    for each in strict:
        capped.constrain("earlier level", (each.quantity.expr - each.value) / each.quantity.scale, upper=AS_GOOD)
    chosen = minimise(Program(capped, quantity.expr, solver), quantity.scale, start=previous, warm=False)
    if chosen.status is Status.UNBOUNDED:
        return chosen
    if chosen.solved and (problem.commitment(chosen.values) != problem.commitment(previous.values)).any():
        levels = [Level(each.quantity) for each in strict] + [Level(quantity)]
        with suppress(OPFNotConverged):
            *optima, found = _solve_in_order(problem.holding(chosen.values), chosen, levels, solver, [])
            if found.solved and all(each.holds_in(found) for each in strict):
                for number, (former, new) in enumerate(zip(strict, optima, strict=True)):
                    new = replace(new, bound=former.solution.bound, rounding_cost=former.solution.rounding_cost)
                    solutions[:] = [new if each is former.solution else each for each in solutions]
                    strict[number] = Optimum(former.quantity, new, new.number(former.quantity.expr))
                return found
    return _among_optima(problem.holding(previous.values).with_generated(), strict, quantity, previous, solver)


def _among_optima(
    problem: Problem, strict: list[Optimum], quantity: Quantity, previous: Solution, solver: Solver
) -> Solution:
    """Minimise among the degenerate optima of the earlier levels."""
    found = minimise_on_face(problem, strict, quantity, previous, solver)
    if found.solved or quantity.steepness == 1:
        return found
    # The earlier levels make use of something with a prohibitive price, which then outweighs their priority.
    return minimise_on_face(
        problem, strict, replace(quantity, scale=quantity.scale * quantity.steepness), previous, solver
    )
