"""Rolling windows: what each one takes over, what it is asked to leave for later, and what happens if it cannot."""

from collections.abc import Generator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import Infeasible
from pp_multiobj.multiperiod.coupling import TimeSteps
from pp_multiobj.multiperiod.horizon import Timing
from pp_multiobj.multiperiod.stored_energy import StorageData, highest_power
from pp_multiobj.multiperiod.terms import Total
from pp_multiobj.multiperiod.windows import Periods, Window, over_steps, solve_window
from pp_multiobj.study.cache import RunCache
from pp_multiobj.study.coupling import Answer, Coupling
from pp_multiobj.study.settings import Settings
from pp_multiobj.terms.algebra import Constraint, WeightedSum, all_terms, as_constraints
from pp_multiobj.terms.priorities import Lexicographic

_MOST_GROWTH, _SMALL_BUS_STEPS = 4, 20_000
"""A window that fails grows to this many times its size, or further while the problem stays that small."""
_VAST = 1e15
_FINAL_CHARGE = "min_final_soc_percent"


class _Start(NamedTuple):
    """Where a window begins, and what the steps before have left to it."""

    first: int
    timing: Timing
    spent: Floats
    """Of each budget."""
    couplings: tuple[Coupling, ...]
    """The call's own, with what they have carried over."""


class _Solved(NamedTuple):
    """A window, and the answer that it was cut from."""

    window: Window
    answer: Answer


class Rolling:
    """Solves the steps in windows, each of which starts from the end of the last one's kept steps.

    A window that is not the last has targets: a charge at its end, and a share of each budget. They are guesses, as
    were the choices of the windows before. So if it fails, it is solved again with more steps on both sides.
    """

    def __init__(self, periods: Periods, settings: Settings, objective: Any, size: int, overlap: int) -> None:
        self._periods, self._settings, self._objective = periods, settings, objective
        self._profiles, self._tables, self._cache = periods.timing.profiles, Tables(periods.net), RunCache()
        self._size, self._overlap, self._count = size, overlap, len(self._profiles)
        small = _SMALL_BUS_STEPS // (len(periods.net.bus) + 10)
        self._longest = min(max(_MOST_GROWTH * size, small), periods.most_linked_steps)
        self._with_allowance = _terms_with_allowance(objective)
        """Their worst value is not carried over, as each window would add the allowance to it."""
        given = as_constraints(settings.constraints)
        self._in_each_window = [each for each in given if not _is_budget(each)]
        self._budgets = [side for each in given if _is_budget(each) for side in each.one_sided()]
        for each in self._budgets if size < self._count else ():
            if not all(isinstance(term, Total) for term, _ in (each.left - each.right).parts):
                raise ValueError(f"With a window, a budget can only compare Total terms and numbers, unlike {each!r}")

    def windows(self) -> Generator[tuple[int, Window], None, None]:
        """Yield each window with its number. It replaces those of that number and above that were yielded before."""
        if self._size >= self._count:
            yield 0, Window.of(solve_window(self._periods, self._settings, self._objective, self._cache), self._count)
            return
        starts = [_Start(0, self._periods.timing, np.zeros(len(self._budgets)), self._settings.couplings)]
        while starts[-1].first < self._count:
            number, solved = self._next_window(starts)
            yield number, solved.window
            starts[number + 1 :] = [self._after(starts[number], solved.answer, solved.window)]

    def _next_window(self, starts: list[_Start]) -> tuple[int, _Solved]:
        number, last = len(starts) - 1, min(starts[-1].first + self._size, self._count)
        outcome = self._attempt(starts[number], last)
        if _holds(outcome):
            return number, _accepted(outcome)
        unlinked = self._attempt(starts[number], last, links=False)
        if isinstance(unlinked, Infeasible):
            raise unlinked
        for span in self._wider_spans(starts, last) if _holds(unlinked) else ():
            number, last = span
            if _holds(outcome := self._attempt(starts[number], last)):
                return number, _accepted(outcome)
        if last < self._count and (isinstance(outcome, Infeasible) or _misses_a_target(outcome.window)):
            outcome = self._attempt(starts[number], last, targets=False)
        if isinstance(outcome, Infeasible) and number:
            earlier = f"The steps before {self._profiles.steps[starts[number].first]} were fixed by earlier windows"
            outcome.args = (f"{outcome}\n{earlier}, so a longer window or overlap may help.",)
        return number, _accepted(outcome)

    def _wider_spans(self, starts: list[_Start], last: int) -> Generator[tuple[int, int], None, None]:
        """Yield the number of an earlier start and a later end, twice as far away each time."""
        number, margin = len(starts) - 1, self._size
        while number > 0 or last < self._count:
            first = starts[number].first - margin
            while number > 0 and starts[number].first > first:
                number -= 1
            last, margin = min(last + margin, self._count), 2 * margin
            if last - starts[number].first > self._longest:
                return
            yield number, last

    def _attempt(self, start: _Start, last: int, *, targets: bool = True, links: bool = True) -> _Solved | Infeasible:
        """Without `links`, no stored energy, budget or earlier step counts, so a failure is not due to the windows."""
        timing, is_last = replace(start.timing, profiles=self._profiles.take(start.first, last)), last == self._count
        if not links:
            unknown = {key: np.full(len(values), np.nan) for key, values in timing.before.items()}
            timing = replace(timing, scheduled=np.zeros_like(timing.scheduled), before=unknown)
        elif not is_last and timing.scheduled.any():
            no_target = np.full(len(timing.scheduled), np.nan)
            timing = replace(timing, final_mwh=self._final_energy(timing, last) if targets else no_target)
        budgets = [] if not links else self._shares(start, last) if targets or is_last else self._only_counted()
        couplings = start.couplings if links else tuple(each.without_past() for each in start.couplings)
        settings = replace(self._settings, constraints=[*self._in_each_window, *budgets], couplings=couplings)
        keep = last - start.first - (0 if is_last else self._overlap)
        try:
            answer = solve_window(self._periods._replace(timing=timing), settings, self._objective, self._cache)
        except Infeasible as error:
            return error
        window = Window.of(answer, keep)
        if not is_last:
            binding = window.report.binding
            window.report = replace(window.report, binding=binding[binding["limit"] != _FINAL_CHARGE])
        return _Solved(window, answer)

    @cached_property
    def _charge_targets(self) -> Floats:
        """The straight line from the first charge to the final one, raised to what the later steps need."""
        whole, elapsed = self._periods.timing, np.cumsum(self._profiles.hours)[:, None]
        line = whole.start_mwh + (whole.final_mwh - whole.start_mwh) * elapsed / elapsed[-1]
        data = StorageData.of(self._tables, self._profiles)
        return np.maximum(line, data.needed(whole.final_mwh, highest_power(self._tables, self._profiles)))

    def _final_energy(self, timing: Timing, last: int) -> Floats:
        """Return the target for a window's end, or the most that each unit can have by then."""
        data, reached = StorageData.of(self._tables, timing.profiles), timing.start_mwh
        gains = data.gain(highest_power(self._tables, timing.profiles))
        for retained, gain, highest in zip(data.retained, gains, data.highest, strict=True):
            reached = np.minimum(retained * reached + gain, highest)
        return np.minimum(self._charge_targets[last - 1], reached)

    def _shares(self, start: _Start, last: int) -> list[Constraint]:
        """Return the budgets, less what is spent and the later steps' share of the rest, by the hours."""
        hours, shares = self._profiles.hours, []
        later = hours[last:].sum() / hours[start.first :].sum()
        for budget, spent in zip(self._budgets, start.spent.tolist(), strict=True):
            left_over = budget.right.constant - budget.left.constant - spent
            shares.append(replace(budget, elsewhere=spent + later * left_over))
        return shares

    def _only_counted(self) -> list[Constraint]:
        """Return budgets that cannot bind, as what a window spends is known only of the terms that it has."""
        return [replace(each, elsewhere=-_VAST if each.relation == "<=" else _VAST) for each in self._budgets]

    def _after(self, start: _Start, answer: Answer, window: Window) -> _Start:
        count = len(window.steps)
        *own, time = (each.carry_over(answer, count) for each in answer.model.given_couplings)
        assert isinstance(time, TimeSteps)
        extremes = {name: value for name, value in time.timing.extremes.items() if name not in self._with_allowance}
        timing = replace(start.timing, start_mwh=time.timing.start_mwh, before=time.timing.before, extremes=extremes)
        hours = self._profiles.hours[start.first : start.first + count]
        spent = [_spent(each.left - each.right, window, hours) for each in self._budgets]
        afresh = [each for each in self._settings.couplings if each.applies_to(self._periods.net)]
        couplings = tuple(carried or given for carried, given in zip(own, afresh, strict=True))
        return _Start(start.first + count, timing, start.spent + spent, couplings)


def _is_budget(constraint: Constraint) -> bool:
    """Peaks carry over, so a constraint on them alone needs no sharing out among the windows."""
    return any(term.spans_steps for term in all_terms([constraint.left, constraint.right]))


def _terms_with_allowance(objective: Any) -> set[str]:
    if not isinstance(objective, Lexicographic):
        return set()
    levels = zip(objective.terms, objective.rel_tol, objective.abs_tol, strict=True)
    return {term.name for level, *allowances in levels if any(allowances) for term, _ in level.parts}


def _holds(outcome: _Solved | Infeasible) -> bool:
    return isinstance(outcome, _Solved) and not outcome.window.breaks_limits


def _accepted(outcome: _Solved | Infeasible) -> _Solved:
    if isinstance(outcome, Infeasible):
        raise outcome
    return outcome


def _misses_a_target(window: Window) -> bool:
    broken = window.report.violations
    return bool(((broken["table"] == "total") | (broken["limit"] == _FINAL_CHARGE)).any())


def _spent(totals: WeightedSum, window: Window, hours: Floats) -> float:
    spent = 0.0
    for total, weight in totals.parts:
        assert isinstance(total, Total)
        spent += weight * total.term.constant * hours.sum()
        for term, factor in total.term.parts:
            spent += weight * factor * over_steps(window.term(term.name), hours, "rate" if term.is_rate else "count")
    return float(spent)
