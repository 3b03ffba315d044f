"""The runner for several periods: all steps at once, in rolling windows, or apart if nothing links them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.errors import Infeasible
from pp_multiobj.grid.copies import without_attachments
from pp_multiobj.grid.options import LOG_ARGUMENT
from pp_multiobj.grid.stored_energy import StorageData
from pp_multiobj.grid.tables import Tables
from pp_multiobj.model.coupling.ramps import RAMPED
from pp_multiobj.opf.cache import RunCache
from pp_multiobj.opf.settings import Settings
from pp_multiobj.opf.study import spans_steps
from pp_multiobj.parallel import run_jobs, with_symbols
from pp_multiobj.progress import progress_bar
from pp_multiobj.solvers.interrupts import interruptible
from pp_multiobj.studies.multiperiod.schedule import Schedule
from pp_multiobj.studies.multiperiod.windows import PackedTable, Periods, Window, cells_of, has_ramps, solve_window
from pp_multiobj.terms.algebra import Constraint, Expression, WeightedSum, all_terms, as_constraints
from pp_multiobj.terms.over_time import STEPPED, TapMoves, Total, without_totals
from pp_multiobj.terms.priorities import Lexicographic

_STEPS_PER_TASK = 8


def run_multiperiod(
    net: pandapowerNet,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Any = 1.0,
    dc: bool = False,
    cyclic: bool = False,
    window: int | None = None,
    overlap: int = 0,
    executor: Any = None,
    *,
    objective: Expression | Lexicographic | None = None,
    **keywords: Any,
) -> Schedule:
    """Solve one OPF over several time steps, with storage, ramps and budgets. The net is left as it is.

    The objective is summed over the steps, each times its hours. A constraint holds in every step.

    Args:
        net: The grid. Cells without a profile keep their value in all steps.
        profiles: By table and column, such as `("load", "p_mw")`, a DataFrame of steps by element index. Default: those
            of the net's `ConstControl`s.
        hours: The length of all steps, or of each.
        dc: Use the DC OPF of `rundcopp`.
        cyclic: Each storage unit ends with the energy that it starts with, which the OPF chooses.
        window: How many steps to solve at a time. Default: all.
        overlap: How many steps at the end of a window only look ahead, and are solved again in the next.
        executor: Any `concurrent.futures.Executor` or a Dask client. It solves the steps if nothing links them, and
            otherwise screens contingencies.
        objective: As for `runopp`.
        keywords: Those of `runopp`, such as `constraints`, `soft_limits`, `contingencies` and `progress`.

    Returns:
        The results of all steps. After an error or Ctrl-C, the exception's `schedule` has the finished ones, or None.

    Raises:
        InvalidNet: The net or a profile has bad data.
        Infeasible: The limits cannot all hold. It names the steps.

    Examples:
        The generation follows the load in each step.

        >>> net = pn.case9()
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> schedule = mo.run_multiperiod(net, profiles, dc=True)
        >>> (schedule["res_gen.p_mw"].sum(axis=1) + schedule["res_ext_grid.p_mw"][0]).round().tolist()
        [315.0, 240.0]
    """
    started, settings = perf_counter(), Settings.from_keywords(dc, keywords | {"executor": executor})
    constraints = as_constraints(settings.constraints)
    ranked = list(objective.terms) if isinstance(objective, Lexicographic) else [objective]
    terms = list(all_terms([*ranked, *(side for each in constraints for side in (each.left, each.right))]))
    periods = Periods.read(net, profiles, hours, cyclic, settings, terms)
    count, windows = len(periods.timing.profiles), list[Window]()
    _check_window(window, overlap, cyclic and window is not None and window < count)
    has_allowance = isinstance(objective, Lexicographic) and any([*objective.rel_tol, *objective.abs_tol])
    summed = [without_totals(each) for each in ranked if isinstance(each, Expression)]
    is_linked = (
        has_allowance or any(map(spans_steps, constraints)) or any(each.spans_steps for each in all_terms(summed))
    )
    is_linked |= any(isinstance(term, TapMoves) for term in terms) or bool(periods.timing.scheduled.any())
    if is_linked or has_ramps(Tables(periods.net), periods.timing.profiles):
        solved = _roll(periods, settings, objective, window or count, overlap)
    else:
        solved = _solve_apart(periods, settings, objective)

    def schedule() -> Schedule:
        log = settings.arguments[LOG_ARGUMENT]
        return Schedule(periods, windows, perf_counter() - started, settings.extra_results, log)

    try:
        with interruptible(), closing(solved), progress_bar("Schedule", "step", settings.progress, total=count) as bar:
            for each in solved:
                windows.append(_sharing_labels(each, windows))
                bar.update(len(each.results))
    except BaseException as error:
        if isinstance(error, Infeasible) and error.violations is not None:
            error.violations = error.violations.rename(columns={"point": "step"})
        error.schedule = schedule() if windows else None  # type: ignore[attr-defined]
        raise
    return schedule()


def _check_window(window: Any, overlap: Any, rolls_a_cycle: bool) -> None:
    if window is not None and (not isinstance(window, int | np.integer) or isinstance(window, bool) or window < 1):
        raise ValueError(f"window must be a whole number of steps, not {window!r}")
    if not isinstance(overlap, int | np.integer) or not 0 <= overlap < (window or 1):
        raise ValueError(f"overlap must be a whole number of steps below window, not {overlap!r} with window={window}")
    if rolls_a_cycle:
        raise ValueError("cyclic=True needs all steps in one window. Give storage.soc_percent instead, or no window.")


def _sharing_labels(window: Window, earlier: list[Window]) -> Window:
    """Let all steps share the index and the columns of the first, so that a step takes only its numbers."""
    first = (earlier[0] if earlier else window).results[0]
    for step in window.results:
        for name, table in step.items():
            known = first.get(name)
            if (
                isinstance(table, PackedTable)
                and isinstance(known, PackedTable)
                and all(map(pd.Index.equals, table[:2], known[:2]))
            ):
                step[name] = known._replace(values=table.values)
    return window


def _roll(periods: Periods, settings: Settings, objective: Any, size: int, overlap: int) -> Any:
    """Yield windows, each of which starts from the end of the last one's kept steps."""
    whole, cache, tables = periods.timing, RunCache(), Tables(periods.net)
    elapsed, count = np.cumsum(whole.profiles.hours), len(whole.profiles)
    given, timing, first = as_constraints(settings.constraints), whole, 0
    constraints = [each for one in given for each in (one.one_sided() if spans_steps(one) else [one])]
    spent = [0.0] * len(constraints)
    while first < count:
        last = min(first + size, count)
        own, keep = whole.profiles.take(first, last), last - first - overlap * (last < count)
        timing = replace(timing, profiles=own)
        if last < count:
            # Each window ends on or above the straight line from the first charge to the final one.
            line = whole.start_mwh + (whole.final_mwh - whole.start_mwh) * elapsed[last - 1] / elapsed[-1]
            timing = replace(timing, final_mwh=np.minimum(line, StorageData.of(tables, own).highest[-1]))
        else:
            timing = replace(timing, final_mwh=whole.final_mwh)
        share = own.hours.sum() / whole.profiles.hours[first:].sum() if last < count else 1.0
        shares = (
            [_share_of(each, used, share) for each, used in zip(constraints, spent, strict=True)]
            if size < count
            else constraints
        )
        solved = solve_window(
            Periods(periods.net, timing), replace(settings, constraints=shares), objective, keep, cache
        )
        yield solved
        if (first := first + keep) < count:
            spent = [
                used + _spent(each, solved, own.hours[:keep]) for each, used in zip(constraints, spent, strict=True)
            ]
            start = solved.start_mwh
            if len(start):
                start = StorageData.of(tables, own.take(0, keep)).energy(start, solved.column("storage", "p_mw"))[-1]
            timing = replace(
                timing, start_mwh=start, before=_last_values(solved, whole.profiles.net_at(periods.net, first - 1))
            )


def _last_values(window: Window, net: pandapowerNet) -> dict[tuple[str, str], Any]:
    """Return the powers and positions in the last kept step. A unit that was out of service has none."""
    last, tables, found = window.results[-1], Tables(net), {}
    for table, name in [*((table, column) for table, (column, _) in RAMPED.items()), *STEPPED.items()]:
        if name in getattr(last.get(f"res_{table}"), "columns", ()):
            found[table, name] = np.where(tables[table]["in_service"], cells_of(last[f"res_{table}"], name), np.nan)
    return found


def _share_of(constraint: Constraint, spent: float, share: float) -> Constraint:
    """Return a budget for one window: its share of what is left, by the hours."""
    if not spans_steps(constraint):
        return constraint
    excess = constraint.left - constraint.right
    if not all(isinstance(term, Total) for term, _ in excess.parts):
        raise ValueError(f"With a window, a budget can only compare Total terms and numbers, unlike {constraint!r}")
    return Constraint(
        WeightedSum(excess.parts, 0.0), constraint.relation, WeightedSum((), (-excess.constant - spent) * share)
    )


def _spent(constraint: Constraint, window: Window, hours: Any) -> float:
    if not spans_steps(constraint):
        return 0.0
    inner = without_totals(WeightedSum((constraint.left - constraint.right).parts, 0.0))
    values, names = window.column("objective", "value"), window.results[0]["res_objective"].index
    sums = [
        weight * (values[:, names.get_loc(term.name)] * (hours if term.is_rate else 1.0)).sum()
        for term, weight in inner.parts
    ]
    return float(sum(sums) + inner.constant * hours.sum())


def _solve_apart(periods: Periods, settings: Settings, objective: Any) -> Any:
    """Yield each step as a window of its own."""
    count, executor = len(periods.timing.profiles), settings.executor
    own = count if executor is None else 1
    # The first step is solved here, which finds bad data and logs the warnings once.
    yield from _each_step(periods, replace(settings, executor=None), objective, 0, own)
    bare, settings = (
        periods._replace(net=without_attachments(periods.net)),
        replace(settings, executor=None, progress=False),
    )
    jobs: dict[str, Callable[[], list[Window]]] = {}
    for first in range(own, count, _STEPS_PER_TASK):
        part = bare._replace(
            timing=replace(bare.timing, profiles=bare.timing.profiles.take(first, first + _STEPS_PER_TASK))
        )
        jobs[f"The task from step {part.timing.profiles.steps[0]}"] = partial(
            with_symbols, partial(_task, part, settings, objective)
        )
    if jobs:
        with closing(run_jobs(jobs, executor, None)) as results:
            for windows in results:
                yield from windows


def _each_step(periods: Periods, settings: Settings, objective: Any, first: int, last: int) -> Iterator[Window]:
    cache, timing = RunCache(), periods.timing
    for number in range(first, last):
        step = periods._replace(timing=replace(timing, profiles=timing.profiles.take(number, number + 1)))
        yield solve_window(step, settings, objective, 1, cache if settings.reuse else RunCache())


def _task(periods: Periods, settings: Settings, objective: Any) -> list[Window]:
    return list(_each_step(periods, settings, objective, 0, len(periods.timing.profiles)))
