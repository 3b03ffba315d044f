"""What an operator takes the grid to be, and the model of an operator who knows all of it."""

from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch
from pp_multiobj.areas.decentralised.equivalents import BorderVariables
from pp_multiobj.areas.decentralised.real_grid import GridState, RealGrid
from pp_multiobj.areas.decentralised.ties import TieLines
from pp_multiobj.areas.partition import Partition
from pp_multiobj.arrays import Expr, Flags, pick, stack
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import build_point
from pp_multiobj.model.link import lift_range
from pp_multiobj.model.mapping import PointMapping
from pp_multiobj.optim.problem import Limit, Problem


class OperatorModel:
    """The OPF model of a grid with the scheduled dispatch, started from `state`. An equivalent closes its `border`."""

    border: BorderVariables

    def __init__(self, study: ReactiveDispatch, grid: Grid, state: GridState) -> None:
        self.point, self._whole = build_point(Problem(), grid), study.point
        self._mapping = PointMapping(self.point, self._whole)
        self._mapping.start_from_parent(state.solution.values)
        self.scaling = study.schedule.dispatch.hold(self.point)
        self.as_measured: list[tuple[Expr, Expr]] = []
        """Quantities of `point` that stay as last measured, each with its counterpart in the central problem."""

    def _keep_as_measured(self, rows: Rows, name: str) -> None:
        for _, (mine, entries, theirs, their_entries) in self._mapping.pairs(rows, name):
            self.as_measured.append((pick(mine.expr, entries), pick(theirs.expr, their_entries)))


class WholeGridModel(OperatorModel):
    """The whole grid with one area's limits. The other areas' controls are left to the equivalent."""

    def __init__(self, study: ReactiveDispatch, real: RealGrid, area: Any, ties: TieLines, state: GridState) -> None:
        super().__init__(study, study.grid, state)
        point, problem, partition = self.point, self.point.problem, study.partition
        study.schedule.hold_exports(point, self.scaling.load.expr)
        problem.keep_limits(lambda limit: _concerns(limit, partition, area))
        foreign = real.controls.places(point, ~real.controls.owned(partition, area))
        for variable, entries, _ in foreign:
            lift_range(problem, variable, entries)
        order = np.argsort(np.concatenate([np.zeros(0, dtype=int), *(slots for *_, slots in foreign)]))
        set_points = pick(stack([pick(variable.expr, entries) for variable, entries, _ in foreign]), order)
        self.border = BorderVariables(*ties.midpoints(point), ties.neighbours, set_points)
        # Without limits, the sources at one foreign bus could trade any amount of Mvar, so only the first one moves.
        nodes, is_foreign = np.zeros(0, dtype=int), ~partition.owned("bus", area)
        for holder in real.voltage_holders:
            rows, known = holder.rows, len(nodes)
            nodes = np.concatenate([nodes, holder.nodes(point.grid)])
            further = pd.Index(nodes).duplicated()[known:] & is_foreign[rows[holder.at]]
            self._keep_as_measured(rows.where(further), holder.variable)


def _concerns(limit: Limit, partition: Partition, area: Any) -> Flags:
    """Tell which rows of a limit the area keeps: its own, the power balances, and the set points of all TCSCs."""
    if limit.is_set_point:
        return np.ones(len(limit.rows), dtype=bool)
    end = 1 if limit.table == "dcline" and "_to_" in limit.column else 0
    return partition.ends_in(limit.table, area)[end][partition.tables.locate(limit.table, limit.elements)]
