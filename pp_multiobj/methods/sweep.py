"""Solving one program for many bounds and parameter values, each from the last solution, here or on an executor."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Floats
from pp_multiobj.methods.minimise import minimise, review
from pp_multiobj.optim.backends.protocol import Distance
from pp_multiobj.optim.blocks import Bounds, Parameter
from pp_multiobj.optim.choice import Heuristic
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.parallel import run_jobs
from pp_multiobj.parallel.serialise import BlockNumbers, deserialise, serialise

_CASES_PER_TASK = 5


@dataclass(frozen=True)
class SweepCase:
    """The numbers of one solve: the objective's scale, parameter values and bounds."""

    position: Floats
    """Where the case lies among the others."""
    scale: float
    values: Mapping[Parameter, ArrayLike]
    bounds: Bounds = field(default_factory=dict)
    stands_apart: bool = False
    """Its solution is no start for the next case, so the order of such cases cannot choose among local optima."""
    is_connected: bool = False
    """As for `minimise`."""


def sweep(
    program: Program,
    cases: list[SweepCase],
    start: Solution | None,
    executor: Executor | None,
    timeout: float | None = None,
) -> Iterator[Solution]:
    """Yield a solution per case, in order. Neighbouring cases should be alike. `timeout` holds for each task."""
    # Steppers stay in this process, and a connected case needs them from its first solve on.
    if executor is None or (program.problem.steppers and any(each.is_connected for each in cases)):
        yield from _solve_in_turn(program, cases, start)
        return
    latest = program.with_generated()
    numbers, serialised = BlockNumbers(latest.problem), serialise(latest)
    sent, origin = list(map(numbers.translate, cases)), numbers.translate(start)
    firsts = range(0, len(cases), _CASES_PER_TASK)
    jobs = {
        f"Task {count} of {len(firsts)}": partial(_task, serialised, sent[first : first + _CASES_PER_TASK], origin)
        for count, first in enumerate(firsts, 1)
    }
    with closing(run_jobs(jobs, executor, timeout)) as results:
        for case, found in zip(cases, chain.from_iterable(results), strict=True):
            # Reviews need the terms, which stay in this process.
            yield review(program, numbers.translate(found, latest), case.scale, case.bounds)


def _solve_in_turn(program: Program, cases: list[SweepCase], start: Solution | None) -> Iterator[Solution]:
    path: list[tuple[Floats, Solution]] = []
    for case in cases:
        solve = partial(
            minimise, scale=case.scale, bounds=case.bounds, values=case.values, is_connected=case.is_connected
        )
        guess = _extrapolate(path, case.position) if _follows_path(program) else None
        solution = guess and solve(program.with_hints(distance=Distance.VERY_CLOSE), start=guess)
        if not (solution and solution.solved):
            solution = solve(program, start=start, warm=bool(path))
        if not solution.solved:
            # From the variables' own starts. A connected case still needs the regions of its start.
            is_tied = case.is_connected and start and start.regions
            solution = solve(program, start=replace(start, values={}) if start and is_tied else None, warm=False)
        if solution.solved and not case.stands_apart:
            start, path = solution, [*path[-2:], (case.position, solution)]
        yield solution


def _follows_path(program: Program) -> bool:
    """Discrete choices make solutions jump, and the solver of quadratic programs takes no start."""
    jumps = program.problem.choices_for(Heuristic.ROUND, Heuristic.BRANCH) or program.problem.steppers
    return not (jumps or program.functions.is_quadratic_program)


def _extrapolate(path: list[tuple[Floats, Solution]], position: Floats) -> Solution | None:
    """Extrapolate the last two or three solutions, if their cases lead to `position` in equal steps."""
    steps = np.diff([*(at for at, _ in path), position], axis=0)
    if len(steps) < 2 or not np.allclose(steps[-2], steps[-1]):
        return None
    factors = (1, -3, 3) if len(steps) > 2 and np.allclose(steps[-3], steps[-1]) else (-1, 2)
    known, last = [solution for _, solution in path[-len(factors) :]], path[-1][1]
    if any(each.values.keys() != last.values.keys() for each in known):  # constraints were generated on the way
        return None
    values = {block: np.dot(factors, [each.values[block] for each in known]) for block in last.values}
    duals = {block: np.dot(factors, [each.duals[block] for each in known]) for block in last.duals}
    return replace(last, values=values, duals=duals)


def _task(serialised: bytes, cases: list[SweepCase], start: Solution | None) -> list[Solution]:
    """Solve some cases on a worker. Cases and solutions come and go with numbers in place of blocks."""
    program, numbers = deserialise(serialised)
    solutions = _solve_in_turn(program, list(map(numbers.translate, cases)), numbers.translate(start))
    return list(map(numbers.translate, solutions))
