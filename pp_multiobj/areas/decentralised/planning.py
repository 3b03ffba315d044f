"""Solving the operators' problems step after step, here or on an executor's workers."""

from functools import partial
from time import thread_time
from typing import Any

from pp_multiobj.methods.minimise import minimise, review
from pp_multiobj.methods.sweep import SweepCase
from pp_multiobj.optim.backends.protocol import Distance
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.parallel import make_workers
from pp_multiobj.parallel.serialise import BlockNumbers, deserialise, serialise

_STEPS_THAT_COMPILE = 2
"""The first cold and the first warm solve each make a solver."""


class Planner:
    """Solves each area's OPF once per step. The start travels with the task, so any worker gives the same result."""

    def __init__(self, programs: dict[Any, Program], executor: Any, timeout: float) -> None:
        self._programs, self._steps = programs, 0
        remote = {} if executor is None else programs
        self._numbers = {area: BlockNumbers(program.problem) for area, program in remote.items()}
        recipes = {area: partial(deserialise, serialise(program)) for area, program in remote.items()}
        self._workers = make_workers(recipes, executor, timeout)

    def solve(self, tasks: dict[Any, tuple[SweepCase, Solution | None]]) -> dict[Any, tuple[Solution, float]]:
        """Take each area's case and start. Return its solution, and the CPU seconds that it took."""
        if not self._numbers:
            return {area: _solve(self._programs[area], *task) for area, task in tasks.items()}
        self._steps += 1
        sent = {area: partial(_task, *map(self._numbers[area].translate, task)) for area, task in tasks.items()}
        answers = self._workers.ask(sent, symbolic=self._steps <= _STEPS_THAT_COMPILE)
        return {area: (self._review(area, tasks[area][0], found), time) for area, (found, time) in answers.items()}

    def _review(self, area: Any, case: SweepCase, solution: Solution) -> Solution:
        """Reviews need the terms, which stay in this process."""
        program = self._programs[area]
        return review(program, self._numbers[area].translate(solution, program), case.scale, case.bounds)

    def close(self) -> None:
        self._workers.release()


def _solve(program: Program, case: SweepCase, start: Solution | None) -> tuple[Solution, float]:
    started = thread_time()
    solve = partial(minimise, scale=case.scale, bounds=case.bounds, values=case.values)
    solution = start and solve(program.with_hints(distance=Distance.CLOSE), start=start)
    if not (solution and solution.solved):
        solution = solve(program)
    return solution, thread_time() - started


def _task(case: SweepCase, start: Solution | None, model: tuple[Program, BlockNumbers]) -> tuple[Solution, float]:
    """Solve on a worker. The case and the solutions come and go with numbers in place of blocks."""
    program, numbers = model
    solution, seconds = _solve(program, numbers.translate(case), numbers.translate(start))
    return numbers.translate(solution), seconds
