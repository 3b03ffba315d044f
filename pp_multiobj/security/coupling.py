"""Contingencies as a coupling: a `Security` for each operating point, and their part in the report."""

import logging
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.options import Options
from pp_multiobj.grid.grid import Grid
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.contingency_list import read_contingencies
from pp_multiobj.security.emergency import read_emergency
from pp_multiobj.security.results import add_contingencies, by_contingency
from pp_multiobj.security.screening import Screen
from pp_multiobj.security.security import Security
from pp_multiobj.security.state import Intact
from pp_multiobj.study.coupling import Answer, Coupling, Model

logger = logging.getLogger(__name__)


class AfterOutage(NamedTuple):
    """The label of the state after a contingency at one of several operating points."""

    point: Hashable
    contingency: str | None


class Contingencies(Coupling):
    """Secures each operating point against the outages that the keyword `contingencies` names."""

    stacks = False

    def __init__(self, given: Any, distributed_slack: bool | None) -> None:
        self._given, self._distributed_slack = given, distributed_slack
        self._unsolvable = pd.DataFrame({"contingency": []})
        """Under soft limits, the power that is missing after the contingencies that no dispatch can survive."""

    def step_links(self, net: pandapowerNet, profiled: Collection[tuple[str, str]]) -> Iterable[str]:
        return []

    def options(self, options: Options) -> Options:
        return replace(options, holds_ratings=True, shared_settings=True)

    def shares_slack(self, grid: Grid) -> bool:
        """Tell whether the slack is distributed, by the keyword or else by the net's options."""
        if self._distributed_slack is None and grid.options.form == "ac":
            return bool((grid.tables.net.get("user_pf_options") or {}).get("distributed_slack"))
        return bool(self._distributed_slack)

    def read(self, grid: Grid) -> list[Contingency]:
        return read_contingencies(grid, self._given)

    def build(self, model: Model) -> None:
        shares = self.shares_slack(model.grid)
        self._screens = {
            label: Screen(Intact.of(group.point, read_emergency(grid, shares)), self.read(grid))
            for group, (label, grid) in zip(model.groups, model.grids.items(), strict=True)
        }
        self._securities: dict[Hashable, Security] = {}
        self.start_afresh(model)

    def start_afresh(self, model: Model) -> None:
        """Secure the points as if nothing had been solved, because the states of their switches may have changed."""
        settings, outdated = model.settings, [each.problem.lazy[0] for each in self._securities.values()]
        model.secondary.lazy = [each for each in model.secondary.lazy if each not in outdated]
        for label, screen in self._screens.items():
            screen.forget_factors()
            self._securities[label] = security = Security(
                screen,
                replace(model.solver, cache=None),
                soft=settings.soft_limits,
                executor=settings.executor,
                progress=settings.progress,
                given_up=set(_at(self._unsolvable, label)["contingency"]),
            )
            for lazy in security.problem.lazy if label is not None else ():
                lazy.review = partial(_review_at, label, lazy.review)
        model.secondary.absorb(*(each.problem for each in self._securities.values()))

    @property
    def cases(self) -> Sequence[Contingency]:
        """Those of the first operating point."""
        return next(iter(self._securities.values())).cases

    def take_moves(self, moves: Iterable[tuple[int, str, str, Any, float]]) -> None:
        """Note corrective moves that others have found: the contingency's number, table, name, index and change."""
        security = self._securities[None]
        for number, table, name, index, change in moves:
            position = int(security.intact.point.grid.tables.locate(table, np.array([index]))[0])
            security.given_moves.setdefault(number, {})[table, name, position] = change

    def states(self) -> dict[Hashable, Hashable]:
        return {
            case.label if label is None else AfterOutage(label, case.label): label
            for label, each in self._securities.items()
            for case in each.cases
        }

    def gives_way(self, broken: pd.DataFrame) -> bool:
        """Give up the contingencies after which no power flow exists."""
        if broken["contingency"].isna().any():
            return False
        logger.info("No power flow exists after %s", ", ".join(broken["contingency"].unique()))
        known = [self._unsolvable] if len(self._unsolvable) else []
        self._unsolvable = pd.concat([*known, broken.drop(columns="cause")], ignore_index=True)
        return True

    def tie_break(self, solution: Solution) -> Quantity | None:
        """Only a single OPF chooses among equally good set points by their corrective moves."""
        return self._securities[None].corrective_effort(solution) if None in self._securities else None

    def name_limits(self, limits: pd.DataFrame) -> pd.DataFrame:
        """Add the column `contingency`, beside `point` if the points have labels."""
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
        states = [each if isinstance(each, AfterOutage) else AfterOutage(each, None) for each in labels]
        points = pd.Series([each.point for each in states], limits.index, dtype=object)
        is_first = label == next(iter(self._securities))
        own = np.where(points.isna(), is_first, [each == label for each in points]).astype(bool)
        return limits.assign(point=pd.Series([each.contingency for each in states], limits.index, dtype=object))[own]

    def report(self, answer: Answer) -> None:
        """Check every contingency, and complete the result tables and the report."""
        report, reports = answer.report, {}
        for label, security in self._securities.items():
            own = replace(
                report, binding=self._of(report.binding, label), violations=self._of(report.violations, label)
            )
            unsolvable = _at(self._unsolvable, label) if answer.model.settings.soft_limits else None
            results, weight = answer.results[label], answer.price_weights[label]
            reports[label] = add_contingencies(security, answer.solution, results, own, weight, unsolvable)
        if None in reports:
            answer.report = reports[None]
            return
        answer.report = replace(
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
