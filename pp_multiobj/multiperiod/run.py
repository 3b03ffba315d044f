"""The runner for several periods: all steps at once, in rolling windows, or apart if nothing links them."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from time import perf_counter
from typing import Any, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import Infeasible, true_or_false
from pp_multiobj.keywords import AnyExecutor, Hours, StudyKeywords, read_settings
from pp_multiobj.multiperiod.independent import solve_apart
from pp_multiobj.multiperiod.ramps import RAMP
from pp_multiobj.multiperiod.rolling import Rolling
from pp_multiobj.multiperiod.schedule import Schedule
from pp_multiobj.multiperiod.terms import TapMoves
from pp_multiobj.multiperiod.windows import PackedTable, Periods, Window, has_ramps
from pp_multiobj.optim.deadline import OutOfTime, time_limited
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.progress import progress_bar
from pp_multiobj.study.coupling import Coupling
from pp_multiobj.terms.algebra import Constraint, Expression, Term, all_terms, as_constraints, unfolded
from pp_multiobj.terms.priorities import Lexicographic

logger = logging.getLogger(__name__)


@time_limited
def run_multiperiod(
    net: pandapowerNet,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Hours = None,
    dc: bool = False,
    cyclic: bool = False,
    window: int | None = None,
    overlap: int = 0,
    executor: AnyExecutor | None = None,
    *,
    objective: Expression | Lexicographic | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    **keywords: Unpack[StudyKeywords],
) -> Schedule:
    """Solve one OPF over several time steps, with storage, ramps and budgets. The net is left as it is.

    The objective is summed over the steps, each times its hours, except that a `Peak` and `MaxLoading` count in the
    step in which they are highest. A constraint holds in every step.

    Args:
        net: The grid. Cells without a profile keep their value in all steps.
        profiles: By table and column, such as `("load", "p_mw")`, a DataFrame of steps by element index. They add to
            those of the net's `ConstControl`s.
        hours: The length of all steps, or of each, in hours or as a `Timedelta`. Default: what the profiles' time
            index says, or else 1.
        dc: Use the DC OPF of `rundcopp`.
        cyclic: Each storage unit ends with the energy that it starts with, which the OPF chooses.
        window: How many steps to solve at a time. Default: all.
        overlap: How many steps at the end of a window only look ahead, and are solved again in the next.
        executor: Any `concurrent.futures.Executor` or a Dask client. It solves the steps if nothing links them, and
            otherwise screens contingencies.
        objective, time_limit: As for `runopp`.
        progress: Show a progress bar once the work has taken two seconds.
        keywords: Those of `runopp`, such as `constraints`, `soft_limits` and `contingencies`. If nothing links the
            steps, `continue_on_divergence=True` leaves those that fail blank, and lists them in `schedule.failures`.
            For linked steps it is refused.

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
    started, settings = perf_counter(), read_settings(dc, keywords, executor=executor, progress=progress)
    continues = true_or_false(keywords.get("continue_on_divergence"), "continue_on_divergence")
    constraints = as_constraints(settings.constraints)
    ranked = list(objective.terms) if isinstance(objective, Lexicographic) else [objective]
    terms = list(all_terms([*ranked, *(side for each in constraints for side in (each.left, each.right))]))
    periods = Periods.read(net, profiles, hours, cyclic, settings, terms)
    count, windows = len(periods.timing.profiles), list[Window]()
    _check_window(window, overlap, cyclic and window is not None and window < count)
    if window is not None and window < count:
        refuse_open_choices(periods.net, "a run in rolling windows", commitment=False)
    if links := list(name_links(periods, objective, constraints, terms, settings.couplings)):
        if continues:
            raise ValueError(
                "continue_on_divergence=True is for steps that nothing links, as the others depend on a failed one. "
                f"These are linked by {' and by '.join(links)}. To get past limits that cannot hold, use soft_limits."
            )
        solved = Rolling(periods, settings, objective, window or count, overlap).windows()
    else:
        solved = solve_apart(periods, settings, objective, continues)

    def schedule() -> Schedule:
        return Schedule(periods, windows, perf_counter() - started, settings)

    try:
        with interruptible(), closing(solved), progress_bar("Schedule", "step", settings.progress, total=count) as bar:
            for number, each in solved:
                undone = sum(len(earlier.steps) for earlier in windows[number:])
                windows[number:] = [_sharing_labels(each, windows)]
                bar.update(len(each.steps) - undone)
    except BaseException as error:
        if isinstance(error, Infeasible) and error.violations is not None:
            error.violations = error.violations.rename(columns={"point": "step"})
        if isinstance(error, OutOfTime) and windows:
            done = sum(len(each.steps) for each in windows)
            error.add_note(f"The first {done} of {count} steps are done, and in this error's .schedule.")
        error.schedule = schedule() if windows else None  # type: ignore[attr-defined]
        raise
    if len((whole := schedule()).failures):
        logger.warning("%d of %d steps failed and are blank; schedule.failures lists them", len(whole.failures), count)
    return whole


def name_links(
    periods: Periods,
    objective: Any,
    constraints: Iterable[Constraint],
    terms: list[Term],
    couplings: Iterable[Coupling],
) -> Iterator[str]:
    """Name all that makes one step's answer depend on another's."""
    if (scheduled := periods.timing.scheduled).any():
        yield f"the energy of storage {periods.net.storage.index[scheduled][0]}"
    for coupling in couplings:
        yield from coupling.step_links(periods.net, periods.timing.profiles.cells)
    if has_ramps(Tables(periods.net), periods.timing.profiles):
        yield f"the ramp limits in {RAMP}"
    if any(isinstance(term, TapMoves) for term in terms):
        yield "TapMoves"
    elif _links_steps(objective):
        yield f"the objective {objective!r}"
    yield from (f"the constraint {each!r}" for each in constraints if each.spans_steps)


def _links_steps(objective: Any) -> bool:
    """Tell whether the best answer for all steps may differ from the best one for each."""
    is_ranking = isinstance(objective, Lexicographic)
    if is_ranking and any([*objective.rel_tol, *objective.abs_tol]):
        return True
    given = objective.terms if is_ranking else [objective]
    levels = [unfolded(each) for each in given if isinstance(each, Expression)]
    # If nothing is traded against it, the worst step is at its best where every step is.
    if levels and len(levels[-1].parts) == 1 and levels[-1].parts[0][0].worst:
        levels.pop()
    has_worst = any(term.takes_worst_step for level in levels for term, _ in level.parts)
    return has_worst or any(term.spans_steps for term in all_terms(levels))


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
            known = first.get(name, table)
            are_packed = isinstance(table, PackedTable) and isinstance(known, PackedTable)
            if are_packed and table.index.equals(known.index) and table.columns.tolist() == known.columns.tolist():
                table.index, table.columns = known.index, known.columns
    return window
