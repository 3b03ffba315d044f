"""Bounds far beyond any likely value, such as a placeholder for "unlimited". They only spoil a solver's scaling."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_multiobj.optim.backends.protocol import Evaluators, Numbers, SolverResult
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.optim.solution import Status

_FAR = 5e3


def solve_near_first(
    solve: Callable[[Numbers, bool], SolverResult], evaluators: Evaluators, team: Team, numbers: Numbers, persist: bool
) -> SolverResult:
    """Solve without the far bounds, and solve again with them only if that fails or its answer violates one."""
    sides = {"x_lower": -1, "x_upper": 1, "g_lower": -1, "g_upper": 1}
    given = {name: getattr(numbers, name) for name in sides}
    is_range = {"x": numbers.x_lower < numbers.x_upper, "g": numbers.g_lower < numbers.g_upper}
    far = {
        name: is_range[name[0]] & (sign * given[name] > _FAR) & np.isfinite(given[name]) for name, sign in sides.items()
    }
    if not team.any(any(each.any() for each in far.values())):
        return solve(numbers, persist)
    near = {name: np.where(far[name], sign * np.inf, given[name]) for name, sign in sides.items()}
    first = solve(replace(numbers, **near), persist)  # type: ignore[arg-type]
    if first.status is Status.INFEASIBLE:
        return first
    if first.status is Status.SOLVED:
        values = {"x": first.x, "g": evaluators.constraints(first.x, numbers.p)}
        beyond = [(sign * (values[name[0]] - given[name]) > 0)[far[name]] for name, sign in sides.items()]
        if not team.any(np.concatenate(beyond)):
            return first
    second = solve(numbers, persist and first.status is not Status.FAILED)
    # Between far bounds a solver drifts to their middle, which it then takes for a sign of an unbounded problem.
    verdict = first if first.status is Status.FAILED and second.status is Status.UNBOUNDED else second
    return replace(verdict, iterations=first.iterations + second.iterations)
