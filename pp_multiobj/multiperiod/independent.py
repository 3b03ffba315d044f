"""Steps that nothing links: many at a time where that gives each its own answer, and else one by one."""

from collections.abc import Callable, Generator, Hashable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.data.copies import without_attachments
from pp_multiobj.errors import Infeasible, InvalidNet
from pp_multiobj.multiperiod.batch import can_share_a_solve, solve_batch
from pp_multiobj.multiperiod.windows import Periods, Window, solve_window
from pp_multiobj.parallel import run_jobs, with_symbols
from pp_multiobj.study.cache import RunCache
from pp_multiobj.study.settings import Settings

_STEPS_NAMED = 8
_FEWEST_IN_TASK, _MOST_TASKS = 8, 32
_FEWEST_IN_BATCH, _MOST_IN_BATCH, _BUSES_IN_BATCH = 4, 128, 4000


class FailedStep(NamedTuple):
    """A step without an answer, and why."""

    step: Hashable
    error: OPFNotConverged


Outcome: TypeAlias = Window | FailedStep


def solve_apart(
    periods: Periods, settings: Settings, objective: Any, continues: bool
) -> Generator[tuple[int, Window], None, None]:
    """Yield the steps in numbered windows. After an infeasible one, only look for more, unless the run `continues`."""
    failures: dict[Hashable, OPFNotConverged] = {}
    waiting: list[FailedStep] = []
    solved, number = None, 0
    with closing(_outcomes(periods, settings, objective, continues)) as outcomes:
        for outcome in outcomes:
            if isinstance(outcome, FailedStep):
                failures[outcome.step] = outcome.error
                waiting.append(outcome)
            else:
                solved = outcome
            # A blank step takes the shape of its tables from a solved one.
            if solved and (continues or not failures):
                ready = [solved.blank(*each) for each in waiting] + ([solved] if outcome is solved else [])
                yield from enumerate(ready, number)
                number += len(ready)
                waiting.clear()
    if waiting:
        infeasible = {step: error for step, error in failures.items() if isinstance(error, Infeasible)}
        raise _joined(infeasible) if infeasible else waiting[0].error


def _joined(failures: dict[Any, Infeasible]) -> Infeasible:
    """Return one error with the violations of all steps. The step with the largest excess comes first."""
    if len(failures) == 1:
        return next(iter(failures.values()))

    def excess(step: Any) -> float:
        broken = failures[step].violations
        return 0.0 if broken is None else float((broken["value"] - broken["bound"]).abs().sum())

    steps = sorted(failures, key=excess, reverse=True)
    named = ", ".join(map(str, steps[:_STEPS_NAMED])) + (", ..." if len(steps) > _STEPS_NAMED else "")
    message = f"{len(steps)} steps are infeasible, the worst first: {named}.\n{failures[steps[0]]}"
    violations = pd.concat([failures[step].violations for step in steps], ignore_index=True)
    return Infeasible(message, violations, dict.fromkeys(cause for step in steps for cause in failures[step].causes))


def _outcomes(periods: Periods, settings: Settings, objective: Any, continues: bool) -> Generator[Outcome, None, None]:
    count, executor = len(periods.timing.profiles), settings.executor
    own = count if executor is None else 1
    # The first step is solved here, which finds bad data and logs the warnings once.
    series = _Series(periods.take(0, own), replace(settings, executor=None), objective, continues)
    yield from series.outcomes()
    bare = periods._replace(net=without_attachments(periods.net))
    settings = replace(settings, executor=None, progress=False)
    size = max(_FEWEST_IN_TASK, min(count // _MOST_TASKS, 4 * series.largest_batch))
    jobs: dict[str, Callable[[], list[Outcome]]] = {}
    for first in range(own, count, size):
        part = _Series(bare.take(first, first + size), settings, objective, continues, series.shares_solves)
        jobs[f"The task from step {periods.timing.profiles.steps[first]}"] = partial(with_symbols, partial(_task, part))
    if jobs:
        with closing(run_jobs(jobs, executor, None)) as results:
            for outcomes in results:
                yield from outcomes


@dataclass
class _Series:
    """Consecutive steps that one process solves."""

    periods: Periods
    settings: Settings
    objective: Any
    continues: bool
    shares_solves: bool | None = None
    """Whether batches suit the study. The first answer tells."""
    _caches: dict[bool, RunCache] = field(default_factory=dict)

    @property
    def largest_batch(self) -> int:
        return min(_MOST_IN_BATCH, _BUSES_IN_BATCH // max(len(self.periods.net.bus), 1))

    def outcomes(self) -> Iterator[Outcome]:
        """A failed batch is work in vain, so the next is smaller. It grows again with each success."""
        count, first, size = len(self.periods.timing.profiles), 0, self.largest_batch
        while first < count:
            last = min(first + size, count)
            if not self.shares_solves or last - first < _FEWEST_IN_BATCH:
                last = first + 1
                yield (outcome := self._alone(first))
                size = size + 1 if isinstance(outcome, Window) and not outcome.breaks_limits else size // 2
            else:
                has_paid = yield from self._together(first, last)
                size = size * 2 if has_paid else size // 4
            first, size = last, min(size, self.largest_batch)

    def _together(self, first: int, last: int) -> Generator[Outcome, None, bool]:
        """Yield the outcomes of some steps, and return whether the batch has settled most of them."""
        batch = solve_batch(self.periods.take(first, last), self.settings, self.objective, self._cache(of_batch=True))
        if batch is None:
            yield from map(self._alone, range(first, last))
            return False
        for is_accurate, run in groupby(range(last - first), batch.is_accurate.__getitem__):
            numbers = list(run)
            if is_accurate:
                yield batch.window.take(numbers[0], numbers[-1] + 1)
            else:
                yield from (self._alone(first + number) for number in numbers)
        return bool(np.mean(batch.is_accurate) > 0.5)

    def _alone(self, number: int) -> Outcome:
        step = self.periods.take(number, number + 1)
        try:
            answer = solve_window(step, self.settings, self.objective, self._cache(of_batch=False))
        except OPFNotConverged as error:
            # Bad data, such as a missing limit, is no failure of one step.
            if isinstance(error, InvalidNet) or not (self.continues or isinstance(error, Infeasible)):
                raise
            return FailedStep(step.timing.profiles.steps[0], _without_traceback(error))
        if self.shares_solves is None:
            self.shares_solves = self.settings.reuse and can_share_a_solve(answer)
        return Window.of(answer, 1)

    def _cache(self, *, of_batch: bool) -> RunCache:
        return self._caches.setdefault(of_batch, RunCache()) if self.settings.reuse else RunCache()


def _without_traceback(error: OPFNotConverged) -> OPFNotConverged:
    """The traceback holds the step's model."""
    if not isinstance(error, Infeasible):
        return OPFNotConverged(str(error))
    violations = None if error.violations is None else error.violations.rename(columns={"point": "step"})
    return Infeasible(str(error), violations, error.causes)


def _task(series: _Series) -> list[Outcome]:
    # A copy, so that the caches end with the task.
    return list(replace(series, _caches={}).outcomes())
