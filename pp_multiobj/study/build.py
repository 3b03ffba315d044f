"""How a study is built."""

from collections.abc import Sequence
from typing import Any

from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.study.coupling import Coupling, Model
from pp_multiobj.study.kept_model import KeptModel
from pp_multiobj.study.operating_points import OperatingPoint, build_groups
from pp_multiobj.study.settings import Settings
from pp_multiobj.terms.algebra import as_constraints


def build_model(
    grid: Grid,
    settings: Settings,
    couplings: Sequence[Coupling],
    solver: Solver,
    *,
    start: dict[str, Any] | None,
    stacked: bool,
    kept: KeptModel | None,
) -> Model:
    """State the whole problem, but for its objective, whose terms are formulated when it is asked for.

    Args:
        start: The result tables that the variables start from.
        stacked: Whether the terms allow the points to be built together.
        kept: The model that the step before has left in a time series.
    """
    points: Sequence[OperatingPoint] = [OperatingPoint()]
    for coupling in couplings:
        points = coupling.points(points)

    # At each point: the variables and limits of every element, the branch flows, and the power balances.
    stacked = stacked and all(coupling.stacks for coupling in couplings)
    groups = build_groups(grid, points, start, solver, stacked=stacked, kept=None if couplings else kept)
    model = Model(grid, settings, solver, groups, couplings)

    # Between the points, and from them to further states.
    for coupling in couplings:
        coupling.build(model)
    grid.tables.raise_faults()

    # The user's constraints hold at each point, and a budget holds for all together.
    constraints = as_constraints(settings.constraints)
    for group in groups:
        group.terms.constrain(each for each in constraints if not (model.totals and each.spans_steps))
    if model.totals:
        model.totals.constrain(each for each in constraints if each.spans_steps)
    return model
