"""The warnings that a call has logged, so that a call with many solves logs each of them once."""

import logging
from collections import defaultdict
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.tables import Rows

logger = logging.getLogger(__name__)

_MOST_NAMED = 10


class WarningLog:
    """Logs warnings about a net, and leaves out those that it has logged before."""

    def __init__(self, *, silent: bool = False) -> None:
        self._silent = silent
        self._named: dict[tuple[str, str], set[int]] = defaultdict(set)

    def warn(self, rows: Rows, text: str) -> None:
        """Log `text` for those of the rows that it was not logged for yet."""
        if rows.copies > 1:  # a stack has each row once per operating point
            rows = rows.where(np.unique(rows.own_positions, return_index=True)[1])
            rows = replace(rows, positions=rows.own_positions)
        named = self._named[rows.table, text] if len(rows) else set()
        if len(rows) and not self._silent and len(rows := rows.where(~np.isin(rows.positions, list(named)))):
            named.update(rows.positions.tolist())
            logger.warning("%s: %s", name_rows(rows), text)

    def warn_of_call(self, text: str) -> None:
        """Log a warning that is about the call rather than about rows of one table."""
        if ("", text) not in self._named and not self._silent:
            self._named["", text] = set()
            logger.warning("%s", text)


_last_time_series: ContextVar[tuple[object, WarningLog] | None] = ContextVar("last time series", default=None)


def log_of_time_series(net: pandapowerNet) -> WarningLog | None:
    """Return the log that all steps of pandapower's running time series share."""
    writers = net.get("output_writer")
    # Each series gives its output writer a new dict of results, which tells it from the series before.
    series = getattr(writers.iat[0, 0], "np_results", None) if writers is not None and len(writers) else None
    if series is None:
        return None
    last = _last_time_series.get()
    if last is None or last[0] is not series:
        _last_time_series.set(last := (series, WarningLog()))
    return last[1]


def name_rows(*groups: Rows) -> str:
    """Return the tables and their first few labels, as in "line 0, 1; trafo 3"."""
    names = []
    for rows in filter(len, groups):
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        names.append(f"{rows.table} {', '.join(map(str, rows.index[:_MOST_NAMED]))}{more}")
    return "; ".join(names)
