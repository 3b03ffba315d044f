"""The contingencies of a study: a `Security` for each operating point, and their part in the report."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.multiperiod.storage import StoredEnergy
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.report import Report
from pp_multiobj.security.contingency_list import read_contingencies
from pp_multiobj.security.emergency import read_emergency
from pp_multiobj.security.results import add_contingencies, by_contingency
from pp_multiobj.security.security import Security
from pp_multiobj.security.state import Intact
from pp_multiobj.study.operating_points import PointGroup
from pp_multiobj.study.settings import Settings


class AfterOutage(NamedTuple):
    """The label of the state after a contingency at one of several operating points."""

    point: Hashable
    contingency: str


class SecuredPoints:
    """Secures operating points that are built one by one. `problem` has to be part of every problem that is solved.

    Args:
        unsolvable: Under soft limits, the power that is missing after the contingencies that no dispatch survives.
    """

    def __init__(
        self, groups: Sequence[PointGroup], settings: Settings, solver: Solver, unsolvable: pd.DataFrame
    ) -> None:
        self._groups, self._soft, self._unsolvable = groups, settings.soft_limits, unsolvable
        self._securities: dict[Hashable, Security] = {}
        for group in groups:
            (grid,), (label,) = group.point.grid.parts(), group.labels
            stored = not settings.linear and (grid.tables.net.get("user_pf_options") or {}).get("distributed_slack")
            shares = stored if settings.distributed_slack is None else settings.distributed_slack
            self._securities[label] = security = Security(
                Intact.of(group.point, read_emergency(grid, bool(shares))),
                read_contingencies(grid, settings.contingencies),
                replace(solver, cache=None),
                soft=settings.soft_limits,
                executor=settings.executor,
                progress=settings.progress,
                given_up=set(_at(unsolvable, label)["contingency"]),
            )
            for lazy in security.problem.lazy if label is not None else ():
                lazy.review = partial(_review_at, label, lazy.review)

    @property
    def problem(self) -> Problem:
        return Problem().including(*(each.problem for each in self._securities.values()))

    def draw_on(self, stored: StoredEnergy) -> None:
        """Give the storage units of each step the energy for their corrective action."""
        for step, security in enumerate(self._securities.values()):
            if reserve := security.intact.reserve:
                point = security.intact.point
                ends = stored.power_range(step, reserve.rows.positions)
                for variable, mw in zip((reserve.lowest, reserve.highest), ends, strict=True):
                    stored.problem.equate("storage.reserve", variable.expr - mw / point.base)

    def corrective_effort(self, solution: Solution) -> Quantity | None:
        """Only a single OPF chooses among equally good set points by their moves."""
        return self._securities[None].corrective_effort(solution) if None in self._securities else None

    def name_contingencies(self, limits: pd.DataFrame) -> pd.DataFrame:
        """Give a list of limits the column `contingency`, beside `point` if the points have labels."""
        parts = [
            (label, by_contingency(self._of(limits, label), each.intact.emergency))
            for label, each in self._securities.items()
        ]
        return _joined(parts)

    def _of(self, limits: pd.DataFrame, label: Hashable) -> pd.DataFrame:
        """Return the rows of one point, with their contingencies in the column `point`. The first has those of none."""
        if label is None:
            return limits
        labels = limits["point"].tolist() if "point" in limits else [None] * len(limits)
        states = [each if isinstance(each, AfterOutage) else AfterOutage(each, None) for each in labels]  # type: ignore[arg-type]
        is_first = label == next(iter(self._securities))
        own = np.array(
            [is_first if pd.isna(each.point) is True else each.point == label for each in states], dtype=bool
        )
        return limits.assign(point=pd.Series([each.contingency for each in states], limits.index, dtype=object))[own]

    def price_weights(self, weights: dict[Hashable, float]) -> dict[Hashable, float]:
        """Return for each state that of its operating point."""
        return {
            case.label if label is None else AfterOutage(label, case.label): weights[label]
            for label, each in self._securities.items()
            for case in each.cases
        }

    def complete(
        self,
        solution: Solution,
        results: dict[Hashable, dict[str, Any]],
        report: Report,
        weights: dict[Hashable, float],
    ) -> Report:
        """Check every contingency, complete the result tables, and return the completed report."""
        reports = {}
        for label, security in self._securities.items():
            own = replace(
                report, binding=self._of(report.binding, label), violations=self._of(report.violations, label)
            )
            unsolvable = _at(self._unsolvable, label) if self._soft else None
            reports[label] = add_contingencies(security, solution, results[label], own, weights[label], unsolvable)
        if None in reports:
            return reports[None]
        return replace(
            report,
            binding=_joined([(label, each.binding) for label, each in reports.items()]).sort_index(ignore_index=True),
            violations=_joined([(label, each.violations) for label, each in reports.items()]).reset_index(drop=True),
            contingencies=pd.concat(
                [each.contingencies for each in reports.values()],
                keys=pd.Index(list(reports), tupleize_cols=False),
                names=["step"],
            ),
            _net_after=partial(_net_after, {label: each._net_after for label, each in reports.items()}),
        )


def _net_after(by_point: dict[Hashable, Any], state: AfterOutage) -> pandapowerNet:
    return by_point[state.point](state.contingency)


def _at(limits: pd.DataFrame, label: Hashable) -> pd.DataFrame:
    return limits[[each == label for each in limits["point"]]].drop(columns="point") if "point" in limits else limits


def _joined(parts: list[tuple[Hashable, pd.DataFrame]]) -> pd.DataFrame:
    frames = []
    for label, frame in parts:
        points = [None if table == "total" else label for table in frame["table"]]
        frames.append(frame if label is None else frame.assign(point=pd.Series(points, frame.index, dtype=object)))
    return pd.concat([each for each in frames if len(each)] or frames[:1])


def _review_at(label: Hashable, review: Any, solution: Solution) -> Any:
    """Add the operating point to the labels of the limits that a review brings."""
    added = review(solution)
    for limit in added.limits if isinstance(added, Problem) else ():
        if limit.points is not None and not isinstance(limit.points[0], AfterOutage):
            states = (AfterOutage(label, each) for each in limit.points)
            limit.points = np.fromiter(states, dtype=object, count=len(limit.points))
    return added
