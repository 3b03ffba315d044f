"""One objective, minimised in stages.

Around them stand `solve_or_explain`, which seeks the least violation if they fail, and `solve_levels`, which runs them
for each level. Below them, each `Program.solve` deals with prohibitive prices, one-sided equations and far bounds.

All of these decide only on what the solver's `Team` returns, so the operators of a distributed run take them in step.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.methods.constraint_generation import generate_at_fixed_choices, generate_constraints
from pp_multiobj.methods.discrete import milp
from pp_multiobj.methods.discrete.branching import branch
from pp_multiobj.methods.discrete.choices import Choices, Solve, improves
from pp_multiobj.methods.discrete.diving import dive
from pp_multiobj.methods.discrete.outer_approximation import commit
from pp_multiobj.methods.discrete.rounding import round_off, with_rounding_cost
from pp_multiobj.methods.discrete.stepping import RegionSearch, bounds_of
from pp_multiobj.optim.blocks import Block, Bounds, Parameter
from pp_multiobj.optim.choice import Choice, Heuristic, OnOff
from pp_multiobj.optim.deadline import deadline, past_deadline, until_deadline
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status

_MOST_REVIEWS = 12
_FLAT = 1e-3
"""Multipliers this far below the objective's stated scale mean that the solver stopped too early."""
_NOISE = 1e-7
"""Those further below it than this cannot be told from zero."""


class _SolveStage(NamedTuple):
    """A step from one solution to the next, and whether the problem has anything for it."""

    run: Callable[["_Task", Solution], Solution]
    is_needed: object = True


def _stages(task: "_Task") -> list[_SolveStage]:
    """Return what follows the solve of the relaxation. The last three repeat all that stands above them."""
    problem, heuristics = task.program.problem, task.heuristics
    is_milp = task.is_whole and heuristics and milp.suits(task.program)
    searches = task.is_whole and not is_milp
    return [
        _SolveStage(_refine_scale),
        _SolveStage(_solve_milp, is_milp),
        _SolveStage(_dive, searches and Heuristic.DIVE in heuristics and not problem.commits),
        _SolveStage(_round, searches and Heuristic.ROUND in heuristics),
        _SolveStage(_dive, searches and {Heuristic.DIVE, Heuristic.ROUND} <= heuristics),
        _SolveStage(_try_choices_of_start, task.is_whole and heuristics),
        _SolveStage(_follow_steppers, problem.steppers),
        _SolveStage(_revise_bounds, task.is_whole and problem.reviews),
        _SolveStage(_add_lazy_constraints, problem.lazy),
    ]


def minimise(
    program: Program,
    scale: float,
    *,
    start: Solution | None = None,
    warm: bool = True,
    bounds: Bounds | None = None,
    values: Mapping[Parameter, ArrayLike] | None = None,
    finest: float | None = None,
    is_connected: bool = False,
) -> Solution:
    """Solve as `Program.solve` does, make the choices, and generate the lazy constraints that are violated.

    `finest` is the scale of the objective's smallest part, which sets the accuracy if the others end without slope.
    Steppers can part the feasible set. If `is_connected`, the answer is in the part that has `start`.
    The iterations of all solves are counted.
    """
    task = _Task(program, program.with_generated(), scale, bounds or {}, finest, start, warm, values)
    if is_connected and start and start.regions:
        task = replace(task, given=task.given | bounds_of(start.regions), origin=start)
    if task.program.problem.lazy and Heuristic.ROUND in task.heuristics:
        # Generating for the continuous relaxation first saves roundings, and makes `rounding_cost` exact.
        relaxed = replace(task, is_whole=False).run()
        if not relaxed.solved:
            return relaxed
        start = replace(relaxed, overrides=start.overrides if start else {})
        task = replace(task, program=program.with_generated(), start=start, warm=True, iterations=relaxed.iterations)
        if task.program.takes_integers and not task.program.problem.steppers:
            return task.finish(relaxed, first=_refine_scale)
    return task.run()


def review(program: Program, solution: Solution, scale: float, given: Bounds) -> Solution:
    """Solve again, warm, until the problem's steppers, reviews and lazy constraints are all satisfied.

    `solution` is one of `program`, or of a result of its `with_generated`, for this `scale` and the `given` bounds.
    """
    task = _Task(program, cast(Program, solution.program), scale, given, finest=None, iterations=solution.iterations)
    return task.finish(solution, first=_follow_steppers)


@dataclass
class _Task:
    """The arguments of one pass through the stages, and the solves that they take."""

    source: Program
    """The caller's program, which keeps what is compiled for generated constraints."""
    program: Program
    stated_scale: float
    given: Bounds
    finest: float | None
    start: Solution | None = None
    warm: bool = True
    values: Mapping[Parameter, ArrayLike] | None = None
    is_whole: bool = True
    """If not, only the choices of `Heuristic.BRANCH` are made."""
    until: Callable[..., Solution] | None = None
    """The stage before which it ends."""
    iterations: int = 0
    origin: Solution | None = None
    """A solution that the answer has to be connected to."""
    persists: bool = True
    """Whether the first solve tries all that the solver has before it gives up."""

    def __post_init__(self) -> None:
        self.team, self.scale = self.program.solver.team, self.stated_scale
        own = [bool(self.program.problem.choices_for(each)) for each in Heuristic]
        anywhere = self.team.tally(maxima=own).maxima
        self.heuristics = {each for each, is_used in zip(Heuristic, anywhere, strict=True) if is_used}

    def run(self) -> Solution:
        return self.finish(self.solve_and_branch({}, self.start), first=_refine_scale)

    def finish(self, solution: Solution, first: Callable[..., Solution]) -> Solution:
        """Take a solution through the stages from `first` on."""
        stages = _stages(self)
        runs = [stage.run for stage in stages]
        for stage in stages[runs.index(first) : runs.index(self.until) if self.until else None]:
            if stage.is_needed:
                solution = stage.run(self, solution)
        return replace(solution, iterations=self.iterations)

    def repeat(self, changed: "_Task", start: Solution, until: Callable[..., Solution], warm: bool = True) -> Solution:
        """Solve a changed task from `start`, with the stages above `until`."""
        found = replace(changed, start=start, warm=warm, values=start.parameters, until=until, iterations=0).run()
        self.iterations += found.iterations
        return found

    def solve(self, bounds: Bounds, origin: Solution | None) -> Solution:
        is_first = origin is self.start
        warm, bounds = self.warm or not is_first, self.given | bounds
        found = self.program.solve(
            self.scale, start=origin, warm=warm, bounds=bounds, values=self.values, persist=is_first and self.persists
        )
        self.iterations += found.iterations
        return found

    def solve_and_branch(self, bounds: Bounds, origin: Solution | None) -> Solution:
        """Solve, and make the choices of `Heuristic.BRANCH` anew."""
        if Heuristic.BRANCH not in self.heuristics:
            return self.solve(bounds, origin)
        return branch(self.choices(Heuristic.BRANCH, self.without(bounds, Heuristic.BRANCH), self.solve), origin)

    def choices(self, heuristic: Heuristic, kept: Bounds, solve: Solve) -> Choices:
        return self.some_choices(self.program.problem.choices_for(heuristic), kept, solve)

    def some_choices(self, choices: Sequence[Choice], kept: Bounds, solve: Solve) -> Choices:
        return Choices(list(choices), self._own_bounds, kept, solve, self.team)

    def blocks(self, *heuristics: Heuristic) -> set[Block]:
        return {block for each in self.program.problem.choices_for(*heuristics) for block in each.blocks}

    def without(self, bounds: Bounds, *heuristics: Heuristic) -> Bounds:
        """Drop the bounds that fix these choices."""
        chosen = self.blocks(*heuristics)
        return {block: each for block, each in bounds.items() if block not in chosen}

    @cached_property
    def _own_bounds(self) -> Bounds:
        return self.program.problem.bounds()


def _refine_scale(task: _Task, solution: Solution) -> Solution:
    """Solve again on a finer scale, if the multipliers show that the stated one was far too large."""
    with until_deadline():
        for scale, is_tentative in _finer_scales(task, solution) if solution.solved else ():
            task.scale = scale
            refined = task.solve_and_branch({}, solution)
            if refined.solved and not (is_tentative and refined.slope < 0.1 * solution.slope):
                solution = refined
                break
    task.scale = solution.scale
    return solution


def _finer_scales(task: _Task, solution: Solution) -> Iterator[tuple[float, bool]]:
    """A scale from the equations' multipliers alone is tentative. If those shrink with it, they were noise."""
    noise, flat = _NOISE * solution.scale, _FLAT * solution.scale
    largest = task.team.max(max(np.abs(duals).max(initial=0.0) for duals in solution.duals.values()))
    if task.finest is not None and max(task.finest, solution.slope) < 10 * flat:
        yield max(task.finest, solution.slope), False
    elif noise < solution.slope < flat <= largest:
        yield solution.slope, True
    if noise < largest < flat:
        yield largest, False


def _dive(task: _Task, solution: Solution) -> Solution:
    if not solution.solved:
        return solution
    found = dive(task.choices(Heuristic.DIVE, solution.overrides, task.solve_and_branch), solution)
    if found.solved or not task.program.problem.commits:
        return found
    # The commitment relies on breaking these choices, as when storage burns a surplus. So make them first.
    first = task.choices(Heuristic.DIVE, task.without(solution.overrides, Heuristic.ROUND), task.solve_and_branch)
    return replace(_round(task, first.solve_at(first.nearest(solution), solution)), rounding_cost=None)


def _solve_milp(task: _Task, solution: Solution) -> Solution:
    if not solution.solved:
        return solution
    choices, problem = partial(task.choices, solve=task.solve), task.program.problem
    search = milp.WholeSolve(task.program, choices, solution, task.start.overrides if task.start else {})
    has_proof = not (problem.steppers or problem.reviews)  # else the bound holds only for what those have chosen
    found = search.run(may_be_rough=has_proof and bool(problem.lazy))
    task.iterations += search.iterations
    return found if has_proof else replace(found, bound=np.nan)


def _round(task: _Task, solution: Solution) -> Solution:
    if not solution.solved:
        return solution
    if task.program.problem.commits:
        return _commit_and_round(task, solution)
    return round_off(task.choices(Heuristic.ROUND, solution.overrides, task.solve_and_branch), solution)


def _commit_and_round(task: _Task, solution: Solution) -> Solution:
    """Switch on and off while all other whole numbers are free, and then round those."""
    rounded = task.program.problem.choices_for(Heuristic.ROUND)
    switched = [each for each in rounded if isinstance(each, OnOff)]
    committed = commit(task.some_choices(switched, solution.overrides, task.solve_and_branch), task.program, solution)
    if not (committed.solved and (others := [each for each in rounded if each not in switched])):
        return committed
    found = round_off(task.some_choices(others, committed.overrides, task.solve_and_branch), committed)
    return with_rounding_cost(found, solution)


def _try_choices_of_start(task: _Task, solution: Solution) -> Solution:
    """The searches are heuristics, so the choices that the start made may be better, or the only feasible ones."""
    if task.start is None:
        return solution
    chosen = task.blocks(*Heuristic)
    earlier = {block: each for block, each in task.start.overrides.items() if block in chosen}
    if not task.team.any(bool(earlier)) or task.team.any(not task.blocks(Heuristic.ROUND) <= set(earlier)):
        return solution
    kept = solution
    with until_deadline(lambda: solution.solved):
        kept = _solve_with_choices(task, earlier)
    if not improves(kept, solution if solution.solved else None):
        return solution
    if task.team.any(task.choices(Heuristic.BRANCH, {}, task.solve).violation(kept) > 0):
        return solution
    return replace(kept, rounding_cost=solution.rounding_cost, bound=solution.bound)


def _solve_with_choices(task: _Task, chosen: Bounds) -> Solution:
    found = task.solve(chosen, task.start)
    if found.solved and Heuristic.DIVE in task.heuristics:
        return dive(task.choices(Heuristic.DIVE, found.overrides, task.solve), found)
    return found


def _follow_steppers(task: _Task, solution: Solution) -> Solution:
    """Solve again with the settings that the steppers give, until they give those of the solution."""
    steppers = task.program.problem.steppers
    own = {block for each in steppers for block in each.blocks}
    others = {block: each for block, each in task.given.items() if block not in own}

    def solve(program: Program, bounds: Bounds, start: Solution | None) -> Solution:
        changed = replace(task, program=program, stated_scale=solution.scale, given=others | bounds, finest=None)
        changed.persists = program is task.program
        # The start may be from another objective, or have other parameters.
        origin = replace(start or solution, parameters=solution.parameters)
        return task.repeat(changed, origin, until=_follow_steppers, warm=start is not task.start or task.warm)

    on_trial = task.program.with_hints(brief=True, on_trial=True)
    search = RegionSearch(steppers, partial(solve, task.program), partial(solve, on_trial))
    if task.origin:
        return search.connected_to(task.origin, solution)
    return search.from_relaxation(solution, task.start)


def _revise_bounds(task: _Task, solution: Solution) -> Solution:
    """Solve again with the bounds that the problem's reviews ask for, until they ask for none."""
    best = None
    with until_deadline(lambda: best):
        for remaining in reversed(range(_MOST_REVIEWS if solution.solved else 0)):
            with past_deadline(deadline().stopped_early):
                revisions = [check(solution) for check in task.program.problem.reviews]
            if all(revision.confirmed for revision in revisions):
                if not improves(solution, best):
                    break
                best = solution
            changes = {block: each for revision in revisions for block, each in revision.bounds.items()}
            if not (changes and remaining):
                break
            bounds = task.without(solution.overrides, *Heuristic) | changes
            moved = {block: each for revision in revisions for block, each in revision.start.items()}
            changed = replace(task, stated_scale=solution.scale, given=bounds, finest=None)
            revised = task.repeat(changed, replace(solution, values=solution.values | moved), until=_revise_bounds)
            if not revised.solved:
                # If the revised bounds are infeasible, the last solution only seemed to keep the limits.
                solution = revised if revised.status is Status.INFEASIBLE else solution
                break
            solution = revised
    return best or solution


def _add_lazy_constraints(task: _Task, solution: Solution) -> Solution:
    def solve_again(last: Solution) -> Solution:
        grown = replace(task, program=task.source.with_generated())
        grown.given = task.given | grown.without(last.overrides, *Heuristic)
        # Generated states and cuts change so much between rounds that the last multipliers double the iterations.
        warm = not any(each.variables for each in grown.program.problem.generated)
        return task.repeat(grown, last, until=_add_lazy_constraints, warm=warm)

    def dispatch_again(last: Solution) -> Solution:
        program = task.source.with_generated()
        grown = replace(task, program=program, stated_scale=last.scale, start=last, values=last.parameters)
        grown.iterations = 0
        if not grown.blocks(Heuristic.ROUND) <= set(last.overrides):
            return solve_again(last)
        found = _solve_with_choices(grown, grown.without(last.overrides, Heuristic.DIVE, Heuristic.BRANCH))
        task.iterations += grown.iterations
        added = (last.rounding_cost or 0.0) + max(found.objective - last.objective, 0.0)
        return replace(found, rounding_cost=added, bound=last.bound)

    if solution.solved and task.program.problem.commits and not np.isnan(solution.bound):
        return generate_at_fixed_choices(solution, dispatch_again, solve_again, task.program.solver.hints.gap)
    return generate_constraints(task.program.problem, solution, solve_again)
