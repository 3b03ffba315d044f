"""One solve of a model by any method, and the reason if it has no solution."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import pandas as pd
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.constraint_generation import watching_rounds
from pp_multiobj.methods.feasibility.least_violation import GaveUp, Method, solve_or_explain, subject_to
from pp_multiobj.optim.deadline import OutOfTime, deadline
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.progress import progress_bar
from pp_multiobj.study.coupling import Model
from pp_multiobj.study.diagnosis import find_unbounded
from pp_multiobj.study.power_flow import start_values


@interruptible()
def solve_model(model: Model, method: Method) -> list[Solution] | pd.DataFrame:
    """Return the method's solutions, or else the limits that cannot hold, worst first and with their causes.

    Raises:
        pandapower.OPFNotConverged: The objective has no lower bound, or the solver gave up.
    """
    points, is_soft = [group.point for group in model.groups], model.settings.soft_limits
    if any(vars(model.secondary).values()):
        method = subject_to(model.secondary.with_generated(), method, model.solver, is_soft)
    start = partial(start_values, model.grid, points)
    try:
        with _rounds_shown(model):
            solutions = solve_or_explain(model.problem, method, model.solver, is_soft, start)
    except Infeasible as error:
        _require_whole_search()
        assert error.violations is not None
        return model.name_limits(error.violations).sort_index()
    except GaveUp as error:
        _require_whole_search()
        unbounded = find_unbounded(points, error.failed) if error.failed else None
        raise unbounded or OPFNotConverged(" ".join([str(error), *model.groups[0].terms.caveats()[:1]])) from None
    for solution in solutions:
        if solution.status is Status.UNBOUNDED:
            raise find_unbounded(points, solution) or OPFNotConverged("The objective has no lower bound.")
    return solutions


@contextmanager
def _rounds_shown(model: Model) -> Iterator[None]:
    """Show the rounds of constraint generation in a bar, with what is still violated."""
    has_rounds = bool(model.problem.lazy or model.secondary.lazy)
    with progress_bar("OPF", " rounds", model.settings.progress and has_rounds) as bar:

        def show(violated: str) -> None:
            bar.set_postfix_str(f"still violated: {violated}", refresh=False)
            bar.update()

        with watching_rounds(show):
            yield


def _require_whole_search() -> None:
    """A search that was cut short does not show that the limits cannot hold."""
    if deadline().stopped_early:
        raise OutOfTime
