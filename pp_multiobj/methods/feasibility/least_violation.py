"""What to do when a solve fails: find the least violation of the limits, then explain it or optimise with it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.arrays import Floats
from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.constraint_generation import generate_constraints
from pp_multiobj.methods.feasibility.relaxation import Relaxation
from pp_multiobj.methods.feasibility.sparse_violation import minimise_violation
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Limit, Variable
from pp_multiobj.optim.choice import OnOff
from pp_multiobj.optim.limits import violations
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status

Method: TypeAlias = Callable[[Problem, Solution | None], list[Solution]]
"""Solves a problem, from a feasible start if one is given. It has failed if its first solution has."""
Start: TypeAlias = Callable[[], dict[Variable, Floats]]
"""Gives the values from which the least violation is sought. It is called only after a failure."""
_STIFF_PROXIMAL_WEIGHT = 1e-2
_FEW_ON_OFF = 60
"""Up to so many `OnOff` entries, an error states the least violation of whole ones. Beyond, it may state less."""


class GaveUp(OPFNotConverged):
    """The solver failed, and not for lack of a feasible point."""

    def __init__(self, message: str, failed: Solution | None = None) -> None:
        super().__init__(message)
        self.failed = failed


def solve_or_explain(
    problem: Problem, method: Method, solver: Solver, soft_limits: bool, start: Start = dict
) -> list[Solution]:
    """Return the method's solutions, which with `soft_limits` may break limits. Otherwise say why there are none."""
    solutions = method(problem, None)
    if solutions[0].solved:
        return solutions
    with _starting_from(start()):
        return _explain(problem, method, solver, soft_limits, solutions, set())


@contextmanager
def _starting_from(values: dict[Variable, Floats]) -> Iterator[None]:
    """Replace the variables' own starts for a while. A model that is kept for the next run must not remember them."""
    own = {variable: variable.start for variable in values}
    for variable, start in values.items():
        variable.start = start
    try:
        yield
    finally:
        for variable, start in own.items():
            variable.start = start


def subject_to(secondary: Problem, method: Method, solver: Solver, soft_limits: bool) -> Method:
    """Return `method` with further constraints, which give way before any limit of the problem that it gets."""

    def solve(primary: Problem, start: Solution | None) -> list[Solution]:
        solutions = method(whole := primary.including(secondary), start)
        present = secondary.with_generated()
        if solutions[0].solved or not (present.constraints or present.limits):
            return solutions
        kept = {limit for limit in primary.with_generated().limits if limit.kind != "constraint"}
        # Steps make the violation a sawtooth, so its search also tries those that the problem takes near its start.
        near = _least_violation(primary, solver, set())[1] if primary.steppers else None
        return _explain(whole, method, solver, soft_limits, solutions, kept, near if near and near.solved else None)

    return solve


def _explain(
    problem: Problem,
    method: Method,
    solver: Solver,
    soft_limits: bool,
    solutions: list[Solution],
    kept: set[Limit],
    near: Solution | None = None,
) -> list[Solution]:
    """Go on after the `solutions` have failed. The `kept` limits stay hard."""
    failed = solutions[0]
    if sum(len(each.rows) for each in problem.choices if isinstance(each, OnOff)) > _FEW_ON_OFF:
        # This is far quicker, and what units that may be partly on cannot keep, no commitment keeps.
        partly_on = _least_violation(_partly_on(problem), solver, kept, near)[1]
        if partly_on.solved:
            near, broken = partly_on, violations(problem.with_generated().limits, partly_on, causes=True)
            if len(broken) and not soft_limits:
                raise Infeasible("The limits cannot all hold.", broken)
    # A solver that reports an objective without a bound has not shown that the limits can hold.
    relaxation, least = _least_violation(problem, solver, kept, near)
    if not least.solved and problem.steppers:
        if _least_violation(problem := replace(problem.copy(), steppers=[]), solver, kept)[1].solved:
            raise GaveUp(
                "No state was found in which the controllers come to rest. "
                "A band that is narrower than a step makes a controller hunt. Widen it, or pass run_control=False."
            )
        raise _without_power_flow(problem.with_generated(), solver, failed, kept)
    if not least.solved:
        error = _without_power_flow(problem.with_generated(), solver, failed, kept)
        has_stops = solver.team.any(any(_may_pass_stop(each, kept) for each in problem.limits))
        if isinstance(error, Infeasible) or not has_stops:
            raise error
        # A power flow exists, but only beyond a stop, as where a slack gen has to take a surplus.
        limits = [replace(each, stop=None) if _may_pass_stop(each, kept) else each for each in problem.limits]
        problem = replace(problem.copy(), limits=limits)
        relaxation, least = _least_violation(problem, solver, kept)
        if not least.solved:
            raise error
    problem = problem.with_generated()
    broken = violations(problem.limits, least, causes=True)
    is_broken = solver.team.any(len(broken) > 0)
    if is_broken and not soft_limits:
        raise Infeasible("The limits cannot all hold.", broken)
    if not is_broken:
        # From a poor start, a solver may also run off in a problem that is bounded.
        again = method(problem, least)
        if again[0].solved or failed.status is Status.UNBOUNDED:
            return again if again[0].solved else solutions
    for relaxed in relaxation.problems_at(least, solver.team):
        solutions = method(relaxed, least)
        if solutions[0].status in (Status.SOLVED, Status.UNBOUNDED):
            solutions = [relaxation.restore(solution) for solution in solutions]
            if soft_limits or not solver.team.any(len(violations(problem.with_generated().limits, solutions[-1])) > 0):
                return solutions
    if solutions[0].status is Status.INFEASIBLE:
        raise GaveUp(
            "The solver found a point that it could start from, but none at which the objective has a value. "
            "Limits that a term brings along, such as those of a LoadingMargin, are never soft: name fewer.",
            failed,
        )
    raise GaveUp(f"The solver gave up ({failed.message}), although it found a point that it could start from.", failed)


def _partly_on(problem: Problem) -> Problem:
    """Return the continuous relaxation of its `OnOff` choices."""
    return replace(problem.copy(), choices=[each for each in problem.choices if not isinstance(each, OnOff)])


def _may_pass_stop(limit: Limit, kept: set[Limit]) -> bool:
    return limit.stop is not None and not limit.is_firm and limit not in kept


def _least_violation(
    problem: Problem, solver: Solver, kept: set[Limit], near: Solution | None = None
) -> tuple[Relaxation, Solution]:
    """Return the problem with soft limits, and its least violation. Limits generated on the way are soft too."""
    relaxation: Relaxation

    def solve(start: Solution | None, sparse: bool = True) -> Solution:
        nonlocal relaxation
        relaxation = Relaxation(problem.with_generated(), hard=["balance"], kept=kept)
        return minimise_violation(relaxation, solver, start, sparse=sparse)

    # The search takes many solves, so it waits until one solve a round has found most of the lazy constraints.
    plain = partial(solve, sparse=False)
    start = generate_constraints(problem.with_generated(), plain(near), plain) if problem.lazy else near
    if start and not start.solved:
        return relaxation, start
    first = solve(start)
    least = generate_constraints(problem.with_generated(), first, solve)
    return relaxation, least


def _without_power_flow(problem: Problem, solver: Solver, failed: Solution, kept: set[Limit]) -> OPFNotConverged:
    """Return the error for a problem that fails even with soft limits, by relaxing its power balances."""
    balances = [limit for limit in problem.limits if limit.kind == "balance"]
    limits = [limit for limit in problem.limits if limit.kind == "balance" or limit in kept]
    relaxation = Relaxation(replace(_partly_on(problem), limits=limits), hard=[], kept=kept)
    if kept:
        # Few variables matter to the mismatch, and along the many others the solver would creep.
        relaxation.proximal_weight.value[:] = _STIFF_PROXIMAL_WEIGHT
    least = minimise_violation(relaxation, solver, sparse=not kept)
    if least.solved and solver.team.any(len(broken := violations(balances, least, causes=True)) > 0):
        return Infeasible("No power flow exists.", broken)
    return GaveUp(f"The solver gave up: {failed.message}.", failed)
