"""The history of an exact distributed run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pp_multiobj.areas.distributed.exact.joint_solver import LatestIterate
from pp_multiobj.areas.distributed.exact.messages import Interface
from pp_multiobj.areas.distributed.history import History


class IterateRecord:
    """Turns the operators' iterates into rows of the history. A tie line has the figures of the bus at its far end."""

    def __init__(self, interfaces: Mapping[Any, Interface], log: History) -> None:
        self._log, self._last, self._change = log, np.zeros(0), 0.0
        balances = {
            area: [
                (is_own, ties, neighbours) if name == "p" else None
                for name, is_own, ties, neighbours in zip(*each[1:], strict=True)
                if name in "pq"
            ]
            for area, each in interfaces.items()
        }
        flat = [each for own in balances.values() for each in own]
        bus = {tuple(tie): at for at, each in enumerate(flat) if each and each[0] for tie in each[1]}
        self._rows = np.array([at for at, each in enumerate(flat) if each], dtype=int)
        self._bus = np.array([bus[tuple(each[1][0])] for each in flat if each], dtype=int)
        self._of_tie, self._size = np.array(list(bus.values()), dtype=int), len(flat)
        log.ties = [tie if tie[0] == "trafo3w" else tie[:2] for tie in bus]
        log.neighbours = {area: [other for each in own if each for other in each[2]] for area, own in balances.items()}

    def add(self, iterates: Mapping[Any, LatestIterate], messages: list[Any]) -> float:
        """Add a round, and return its largest mismatch in MW."""
        parts, prices = (
            np.concatenate([getattr(each, name) for each in iterates.values()]) for name in ("surplus_mw", "price")
        )
        if len(parts) < self._size:
            parts = prices = np.full(self._size, np.nan)
        mismatch = np.bincount(self._bus, parts[self._rows], self._size)[self._of_tie]
        flows, prices = parts[self._rows], prices[self._of_tie]
        if len(flows) != len(self._last) or not np.array_equal(flows, self._last, equal_nan=True):
            self._change = np.abs(flows - self._last).max(initial=0.0) if len(flows) == len(self._last) else np.nan
            self._last = flows
        figures = (
            np.abs(mismatch).max(initial=0.0),
            self._change,
            prices.mean() if len(prices) else np.nan,
            0.0,
        )
        self._log.add([each.objective for each in iterates.values()], figures, mismatch, prices, messages)
        return float(figures[0])
