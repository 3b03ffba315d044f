"""The figures of each round of a distributed run, from which its report is made."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.distributed.report import DistributedReport
from pp_multiobj.arrays import Floats
from pp_multiobj.optim.limits import values_at
from pp_multiobj.results.report import Report

FIGURES = ("mismatch_mw", "change_mw", "price", "price_gap")


class History:
    """Collects a row per round. The method sets `ties` and each area's `neighbours` before the first."""

    def __init__(self, method: str, areas: list[Any], started: float) -> None:
        self._method, self._areas, self._started = method, areas, started
        self.ties: list[Any] = []
        self.neighbours: dict[Any, list[Any]] = {}
        self._rows: list[Floats] = []
        self._numbers = 0

    def add(
        self, costs: list[float], figures: Sequence[Any], mismatch_mw: Floats, price: Floats, messages: Iterable[Any]
    ) -> None:
        self._rows.append(np.concatenate([[sum(costs)], costs, figures, mismatch_mw, price]))
        self._numbers += sum(np.size(field) for each in messages for field in each if isinstance(field, list | tuple))

    def finish(self, costs: list[float]) -> None:
        """Give the last row the costs of the answer."""
        self._rows[-1][: 1 + len(costs)] = sum(costs), *costs

    def report(self, whole: Report | None = None, converged: bool = False) -> DistributedReport:
        """Add the rounds to the report of the whole net. A run that has failed has none."""
        names = ["_".join(map(str, tie)) for tie in self.ties]
        columns = ["cost", *(f"cost_{area}" for area in self._areas), *FIGURES]
        columns += [f"{figure}_{name}" for figure in ("mismatch_mw", "price") for name in names]
        rounds = pd.RangeIndex(1, len(self._rows) + 1, name="round")
        history = pd.DataFrame(np.reshape(self._rows, (len(rounds), len(columns))), rounds, columns)
        cost, *costs = (
            self._rows[-1][: 1 + len(self._areas)].tolist() if self._rows else [np.nan] * (len(self._areas) + 1)
        )
        neighbours = [self.neighbours.get(area, []) for area in self._areas]
        areas = pd.DataFrame(
            {"pairs": map(len, neighbours), "partners": [len(set(each)) for each in neighbours], "cost": costs},
            pd.Index(self._areas, name="area"),
        )
        if whole is None:
            whole = Report("", 0, 0.0, cost, {}, values_at([], None), values_at([], None))
        whole = replace(whole, solver=self._method, iterations=len(history), seconds=perf_counter() - self._started)
        return DistributedReport(
            **vars(whole), converged=converged, history=history, areas=areas, bytes_sent=8 * self._numbers
        )
