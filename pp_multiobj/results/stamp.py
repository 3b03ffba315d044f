"""The stamp that an OPF leaves on a net: checksums that show whether the net has changed since, and where.

The stamp is one string, so every file format of pandapower keeps it, and no tool mistakes it for a table.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.commitment import with_idle_units
from pp_multiobj.data.costs import as_steps
from pp_multiobj.data.frames import columns_of
from pp_multiobj.data.inputs import input_columns, unread_cells
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import as_labels, as_numbers
from pp_multiobj.errors import Fault
from pp_multiobj.grid.columns import CHARACTERISTICS, TABLES, UNLIMITED, UNSUPPORTED_TABLES, Column
from pp_multiobj.results.checksums import only_row, row_weights, scaled, words_as_numbers
from pp_multiobj.results.controller_stamp import ControllerStamp, stamp_controllers

STAMP_KEYS = _SAVED, _HIDDEN = "OPF_checksums", "_OPF_checksums"
_BLANK_WORDS = ("", "nan", "none", "<na>", "null", "false", "0", "0.0")

Checksums = dict[str, dict[str, list[float]]]
"""By table and column. "index" has the rows themselves, and then their number. A column that is not read has []."""


class Stamp(NamedTuple):
    """What a result belongs to. Rename a field if ever the checksum of an unchanged net comes out differently."""

    money: bool
    """Whether `lam_p` is money."""
    secured: bool
    """Whether the OPF had contingencies, so that the emergency limits count."""
    inputs: Checksums
    result: float
    controllers: ControllerStamp


def write_stamp(net: pandapowerNet, money: bool, secured: bool, options: Options, result: float | None = None) -> None:
    result = result_checksum(net) if result is None else result
    stamp = Stamp(bool(money), secured, input_checksums(net, secured), result, stamp_controllers(net, options))
    net[_HIDDEN if _HIDDEN in net else _SAVED] = json.dumps(stamp._asdict(), separators=(",", ":"))


def read_stamp(net: pandapowerNet) -> Stamp | None:
    """A stamp with other fields counts as none."""
    try:
        return Stamp(**json.loads(net.get(_SAVED) or net.get(_HIDDEN)))
    except (TypeError, ValueError):
        return None


def hide_stamp(net: pandapowerNet) -> None:
    """Move the stamp to a private key, which pandapower neither compares nor writes to JSON or Excel."""
    if _SAVED in net:
        net[_HIDDEN] = net.pop(_SAVED)


def result_checksum(net: pandapowerNet) -> float:
    """Any other OPF leaves other powers or multipliers. Voltages do not count: a user may move them as a start."""
    columns = columns_of(net.res_bus, lambda name: name in ("p_mw", "lam_p")).values()
    cells = np.concatenate([as_numbers(raw)[0] for raw in columns])
    return float(scaled(cells[np.isfinite(cells)]).sum())


def input_checksums(net: pandapowerNet, secured: bool) -> Checksums:
    net = with_idle_units(net)  # as the OPF reads it
    frames = {table: net.get(table) for table in (*TABLES, *UNSUPPORTED_TABLES, *CHARACTERISTICS)}
    tables = [table for table, frame in frames.items() if frame is not None and len(frame.index)]
    sums = {table: _table_sums(net, table, input_columns(net, table, secured)) for table in tables}
    return sums | {"f_hz": {"": [float(net["f_hz"]), 0.0]}}


def changes(net: pandapowerNet, then: Checksums, now: Checksums) -> Iterator[Fault]:
    """Yield what differs: tables with other rows first, as references and flags change with them."""
    sizes = {table: [int(each.get(table, {}).get("index", [0])[-1]) for each in (then, now)] for table in then | now}

    def gap(table: str, column: str) -> Floats | None:
        old, new = (each.get(table, {}).get(column, [0.0, 0.0])[:2] for each in (then, now))
        difference = np.subtract(new, old) if old and new else np.zeros(2)
        return difference if np.abs(difference).max() > 1e-9 + 1e-12 * max(sizes[table]) else None

    other_rows = [table for table in sizes if gap(table, "index") is not None]
    for table in other_rows:
        old, new = sizes[table]
        problem = "its rows have another index" if old == new else f"the number of rows went from {old} to {new}"
        yield Fault(table, None, "", problem)
    for table in (table for table in sizes if table not in other_rows):
        gaps = {name: each for name in then[table] | now[table] if (each := gap(table, name)) is not None}
        # A flag decides which other cells count, so the first one that changed is named alone.
        flags = [name for name, column in TABLES.get(table, {}).items() if column.kind == "flag" and name in gaps]
        for name in flags[:1] or gaps:
            row = only_row(net[table].index, gaps[name]) if name else None
            yield Fault(table, row, name, "changed in several rows" if name and row is None else "changed")


def _table_sums(net: pandapowerNet, table: str, columns: dict[str, Column]) -> dict[str, list[float]]:
    """A blank, a default, a cell that is not read and a missing column all add nothing."""
    frame = net[table]
    weights = row_weights(frame.index)[:, None] ** [1, 2]
    sums: dict[str, list[float]] = {str(name): [] for name in frame.columns.tolist() if name not in columns}
    sums["index"] = [*weights.sum(axis=0).tolist(), len(weights)]
    if cells := {name: _numbers(raw, columns[name]) for name, raw in columns_of(frame, columns.__contains__).items()}:
        values, kinds = np.array(list(cells.values()), dtype=float), [columns[name] for name in cells]
        default = np.array([None if each.kind in ("text", "label") else each.default for each in kinds], dtype=float)
        largest = np.array([UNLIMITED if each.kind == "limit" else np.inf for each in kinds])
        unread = unread_cells(net, table, cells)
        counts = (np.abs(values) < largest[:, None]) & (values != default[:, None])
        counts &= ~np.array([unread[name] for name in cells])
        pairs = np.where(counts, scaled(values), 0.0) @ weights
        sums |= {name: pair for name, pair in zip(cells, pairs.tolist(), strict=True) if pair[0]}
    return sums


def _numbers(raw: NDArray[Any], column: Column) -> Floats:
    if column.kind == "object":
        return np.array([_steps_as_number(each) for each in raw])
    if column.kind == "label":
        return words_as_numbers(as_labels(raw), ("",))
    if column.kind == "text":
        return words_as_numbers(raw, (*_BLANK_WORDS, str(column.default).lower()))
    return raw if raw.dtype.kind in "fiub" else as_numbers(raw)[0]


def _steps_as_number(points: Any) -> float:
    try:
        steps = scaled(as_steps(points).ravel().clip(-UNLIMITED, UNLIMITED))
    except (TypeError, ValueError):
        return np.nan
    return float(steps @ np.sqrt(np.arange(2, len(steps) + 2)))
