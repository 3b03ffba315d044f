"""One objective, with the discrete choices and lazy constraints that a problem may hold."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.methods.constraint_generation import generate_constraints
from pp_multiobj.methods.discrete.branch_and_bound import improves
from pp_multiobj.methods.discrete.exclusion import separate
from pp_multiobj.methods.discrete.rounding import round_steps
from pp_multiobj.methods.discrete.signs import choose_signs
from pp_multiobj.optim.problem import Block, Bounds, Heuristic, Parameter
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status

_MOST_REVIEWS = 12
_FLAT = 1e-3
"""Multipliers this far below the objective's stated scale mean that the solver stopped too early."""
_NOISE = 1e-7
"""Those further below it than this cannot be told from zero."""


def minimise(
    program: Program,
    scale: float,
    *,
    start: Solution | None = None,
    warm: bool = True,
    bounds: Bounds | None = None,
    values: Mapping[Parameter, ArrayLike] | None = None,
    finest: float | None = None,
) -> Solution:
    """Solve as `Program.solve` does, make the discrete choices, and generate the lazy constraints that are violated.

    `finest` is the scale of the objective's smallest part, which sets the accuracy if the others end without slope.
    The iterations of all solves are counted.
    """
    given, iterations = bounds or {}, 0
    latest = program.with_generated()
    if latest.problem.lazy and latest.problem.choices_for(Heuristic.ROUND):
        # Generating for the continuous relaxation first saves roundings, and makes `rounding_cost` exact.
        relaxed = _choose(latest, scale, start, warm, given, values, finest, whole_steps=False)
        relaxed = review(program, relaxed, scale, given, finest, whole_steps=False)
        if not relaxed.solved:
            return relaxed
        start = replace(relaxed, overrides=start.overrides if start else {})
        latest, warm, iterations = program.with_generated(), True, relaxed.iterations
    found = review(program, _choose(latest, scale, start, warm, given, values, finest), scale, given, finest)
    return replace(found, iterations=iterations + found.iterations)


def review(
    program: Program,
    solution: Solution,
    scale: float,
    given: Bounds,
    finest: float | None = None,
    *,
    whole_steps: bool = True,
) -> Solution:
    """Solve again, warm, until the problem's reviews ask for no other bounds and no lazy constraint is violated.

    `solution` is one of `program`, or of a result of its `with_generated`, for this `scale` and the `given` bounds.
    """

    def revise(found: Solution) -> Solution:
        return _revise_bounds(cast(Program, found.program), found) if whole_steps else found

    def solve_again(last: Solution) -> Solution:
        latest = program.with_generated()
        bounds = given | _without_choices(latest, last.overrides)
        return revise(_choose(latest, scale, last, True, bounds, last.parameters, finest, whole_steps=whole_steps))

    return generate_constraints(cast(Program, solution.program).problem, revise(solution), solve_again)


def _revise_bounds(program: Program, solution: Solution) -> Solution:
    """Solve again with the bounds that the problem's reviews ask for, until they ask for none."""
    best, iterations = None, solution.iterations
    for remaining in reversed(range(_MOST_REVIEWS if solution.solved and program.problem.reviews else 0)):
        revisions = [check(solution) for check in program.problem.reviews]
        if all(revision.confirmed for revision in revisions):
            if not improves(solution, best):
                break
            best = solution
        changes = {block: each for revision in revisions for block, each in revision.bounds.items()}
        if not (changes and remaining):
            break
        bounds = _without_choices(program, solution.overrides) | changes
        moved = {block: each for revision in revisions for block, each in revision.start.items()}
        start = replace(solution, values=solution.values | moved)
        revised = _choose(program, solution.scale, start, True, bounds, solution.parameters)
        iterations += revised.iterations
        if not revised.solved:
            # If the revised bounds are infeasible, the last solution only seemed to keep the limits.
            solution = revised if revised.status is Status.INFEASIBLE else solution
            break
        solution = revised
    return replace(best or solution, iterations=iterations)


def _without_choices(program: Program, bounds: Bounds) -> Bounds:
    """Drop the bounds that fix whole steps and signs, so that those are chosen anew."""
    choices = _chosen_blocks(program)
    return {block: each for block, each in bounds.items() if block not in choices}


def _chosen_blocks(program: Program) -> set[Block]:
    return (
        _signed_blocks(program)
        | _exclusive_blocks(program)
        | {each.variable for each in program.problem.choices_for(Heuristic.ROUND)}
    )


def _exclusive_blocks(program: Program) -> set[Block]:
    return {block for pair in program.problem.choices_for(Heuristic.DIVE) for block in (pair.first, pair.second)}


def _signed_blocks(program: Program) -> set[Block]:
    return {
        block
        for pair in program.problem.choices_for(Heuristic.BRANCH)
        for block in (pair.first, pair.second, pair.rest)
    }


def _choose(
    program: Program,
    scale: float,
    start: Solution | None,
    warm: bool,
    given: Bounds,
    values: Mapping[Parameter, ArrayLike] | None,
    finest: float | None = None,
    *,
    whole_steps: bool = True,
) -> Solution:
    """Solve, with a sign for each `SameSign` pair and, if `whole_steps`, with all other discrete choices made."""
    problem, iterations = program.problem, 0
    signed, exclusive = _signed_blocks(program), _exclusive_blocks(program)
    stepped = _chosen_blocks(program) - signed - exclusive

    def solve(extra: Bounds, origin: Solution | None) -> Solution:
        nonlocal iterations
        first = origin is start
        found = program.solve(
            scale, start=origin, warm=warm or not first, bounds=given | extra, values=values, persist=first
        )
        iterations += found.iterations
        return found

    def solve_with_signs(extra: Bounds, origin: Solution | None) -> Solution:
        unsigned = {block: each for block, each in extra.items() if block not in signed}
        return choose_signs(solve, problem.choices_for(Heuristic.BRANCH), unsigned, origin)

    solution = solve_with_signs({}, start)
    for scale, tentative in _finer_scales(solution, finest):  # noqa: B007, `solve` reads the scale
        refined = solve_with_signs({}, solution)
        if refined.solved and not (tentative and refined.slope < 0.1 * solution.slope):
            solution = refined
            break
    scale = solution.scale
    if not whole_steps:
        return replace(solution, iterations=iterations)
    solution = separate(solve_with_signs, problem.choices_for(Heuristic.DIVE), solution)
    if solution.solved and problem.choices_for(Heuristic.ROUND):
        modes, cost = (
            {block: solution.overrides[block] for block in exclusive & solution.overrides.keys()},
            solution.exclusion_cost,
        )
        solution = round_steps(
            lambda extra, origin: solve_with_signs(modes | extra, origin),
            problem.choices_for(Heuristic.ROUND),
            problem.bounds(),
            solution,
        )
        solution = separate(
            solve_with_signs, problem.choices_for(Heuristic.DIVE), replace(solution, exclusion_cost=cost)
        )
    # The searches are heuristics, so the choices that the start made may still be better, or the only feasible ones.
    earlier = {
        block: each for block, each in (start.overrides if start else {}).items() if block in _chosen_blocks(program)
    }
    if earlier and stepped <= set(earlier):
        kept = separate(solve, problem.choices_for(Heuristic.DIVE), solve(earlier, start))
        if improves(kept, solution if solution.solved else None) and not _breaks_signs(program, kept):
            solution = replace(kept, rounding_cost=solution.rounding_cost)
    return replace(solution, iterations=iterations)


def _finer_scales(solution: Solution, finest: float | None) -> Iterator[tuple[float, bool]]:
    """Yield scales to solve again on, if the multipliers show that the stated one was far too large.

    A scale is tentative if it comes from the equations' multipliers alone. If those shrink with it, they were noise.
    """
    if not solution.solved:
        return
    noise, flat = _NOISE * solution.scale, _FLAT * solution.scale
    largest = max(np.abs(duals).max(initial=0.0) for duals in solution.duals.values())
    if finest is not None and max(finest, solution.slope) < 10 * flat:
        yield max(finest, solution.slope), False
    elif noise < solution.slope < flat <= largest:
        yield solution.slope, True
    if noise < largest < flat:
        yield largest, False


def _breaks_signs(program: Program, solution: Solution) -> bool:
    values = solution.values
    return any(
        (values[pair.first] * values[pair.second] < -1e-14).any()
        for pair in program.problem.choices_for(Heuristic.BRANCH)
    )
