"""Checksums of the columns that an OPF depends on, which show whether a net has changed since, and where.

A column's checksum is the pair of sums Σ w·v and Σ w²·v, where v stands for a cell and w is a weight that follows from
the row's index. Unlike a hash, the sums can be compared with a tolerance, so they survive the rounding, the sorting
and the changes of type in a JSON or Excel file. If one cell changes, the ratio of the two differences is its weight.
"""

from collections.abc import Iterator, Mapping
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.costs import as_steps
from pp_multiobj.data.frames import column_of, columns_of, positions_in
from pp_multiobj.data.tables import as_labels, as_numbers
from pp_multiobj.errors import Fault
from pp_multiobj.grid.columns import (
    CHARACTERISTICS,
    LIMIT,
    NUMBER,
    OPTIONAL,
    TABLES,
    UNLIMITED,
    UNSUPPORTED_TABLES,
    ZERO,
    Column,
)

Checksums = dict[str, dict[str, list[float]]]
"""By table and column. The column "index" has the rows themselves, and their number as a third entry."""

_SECURED = "contingencies"
_TEXT = Column("text", "")
_BLANK_WORDS = ("", "nan", "none", "<na>", "null", "false")
_SECOND_TAP = dict.fromkeys(("tap2_pos", "tap2_neutral", "tap2_step_percent", "tap2_step_degree"), OPTIONAL)
READ_BY_PANDAPOWER: dict[str, dict[str, Column]] = {
    "line": {"alpha": OPTIONAL},
    "trafo": _SECOND_TAP
    | dict.fromkeys(("tap2_side", "tap2_changer_type"), _TEXT)
    | dict.fromkeys(("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"), Column("number", 0.5)),
}
_POWERS = ("p_mw", "q_mvar", "scaling")
# table: the flag that leaves a row to the OPF, and the set points that it then does not read
CHOSEN = {
    "ext_grid": ("controllable", ("vm_pu",)),
    "gen": ("controllable", ("p_mw", "vm_pu", "scaling")),
    "sgen": ("controllable", _POWERS),
    "load": ("controllable", _POWERS),
    "storage": ("controllable", _POWERS),
    "load_dc": ("controllable", ("p_dc_mw", "scaling")),
    "trafo": ("optimize", ("tap_pos",)),
    "trafo3w": ("optimize", ("tap_pos",)),
    "shunt": ("optimize", ("step",)),
}
READS_ITS_POWERS = ("constant_power_factor", "reactive_capability_curve")
_SWITCHES = ("in_service", "controllable", "optimize", *READS_ITS_POWERS)
"""These decide which other cells count, so a change in one of them is named first."""


def input_checksums(net: pandapowerNet, secured: bool = False) -> Checksums:
    """Names, zones and geodata do not count, nor do rows out of service and the set points that the OPF chooses.

    The columns that hold after a contingency count only if the OPF was `secured` against some.
    """
    sums: Checksums = {"f_hz": {"": [float(net["f_hz"]), 0.0]}} | ({_SECURED: {}} if secured else {})
    for table in (*TABLES, *UNSUPPORTED_TABLES, *CHARACTERISTICS):
        if (frame := net.get(table)) is not None and len(frame.index):
            declared = dict.fromkeys(frame.columns, NUMBER) if table in CHARACTERISTICS else TABLES.get(table, {})
            columns = declared | READ_BY_PANDAPOWER.get(table, {})
            columns |= _emergency_columns(frame) if secured else {}
            cells = _read(frame, columns)
            _blank_unread(net, table, cells)
            sums[table] = _sums(frame.index, cells, columns)
    return sums


def checksums_like(net: pandapowerNet, earlier: Checksums) -> Checksums:
    """Return the input checksums of the same columns as the earlier ones."""
    return input_checksums(net, _SECURED in earlier)


def _emergency_columns(frame: pd.DataFrame) -> dict[str, Column]:
    limits = [name for name in frame.columns if isinstance(name, str) and "nminus1" in name]
    return dict.fromkeys(limits, LIMIT) | {"corrective_range": Column("limit", 0.0), "slack_weight": ZERO}


def result_checksums(net: pandapowerNet) -> Checksums:
    """Any other OPF leaves other powers or multipliers. Voltages do not count: a user may move them as a start."""
    columns = dict.fromkeys(("p_mw", "lam_p"), NUMBER)
    return {"res_bus": _sums(net.res_bus.index, _read(net.res_bus, columns), columns)}


def changes(net: pandapowerNet, then: Checksums, now: Checksums) -> Iterator[Fault]:
    """Yield what differs: tables with other rows first, as references and flags change with them."""
    tables = list(then | now)
    sizes = {table: [int(each.get(table, {}).get("index", [0])[-1]) for each in (then, now)] for table in tables}

    def gap(table: str, column: str) -> Floats | None:
        old, new = (np.array(each.get(table, {}).get(column, [0.0, 0.0])[:2]) for each in (then, now))
        return new - old if np.abs(new - old).max() > 1e-9 + 1e-12 * max(sizes[table]) else None

    other_rows = [table for table in tables if gap(table, "index") is not None]
    for table in other_rows:
        old, new = sizes[table]
        problem = "its rows have another index" if old == new else f"the number of rows went from {old} to {new}"
        yield Fault(table, None, "", problem)
    for table in (table for table in tables if table not in other_rows):
        for column in sorted(then[table] | now[table], key=lambda name: name not in _SWITCHES):
            if (difference := gap(table, column)) is not None:
                row = _only_row(net[table].index, difference) if column else None
                yield Fault(table, row, column, "changed in several rows" if column and row is None else "changed")
                if column in _SWITCHES:
                    break


def _only_row(index: pd.Index, difference: Floats) -> Any:
    miss = np.abs(_weights(index) * difference[0] - difference[1])
    fitting = np.flatnonzero(miss <= 1e-11 + 1e-13 * len(index))
    return index[fitting[0]] if len(fitting) == 1 else None


def _read(frame: pd.DataFrame, columns: Mapping[str, Column]) -> dict[str, Floats]:
    cells = {}
    for name, raw in columns_of(frame, lambda name: name in columns and name != "zone").items():
        kind = columns[name].kind
        if kind == "object":
            cells[name] = np.array([_steps_as_number(each) for each in raw])
        elif kind == "label":
            cells[name] = _words_as_numbers(np.char.add("=", as_labels(raw).astype(str)).astype(object), "=")
        elif kind == "text":
            cells[name] = _words_as_numbers(raw, columns[name].default)
        else:
            cells[name] = raw if raw.dtype.kind in "fiub" else as_numbers(raw)[0]
    return cells


def _words_as_numbers(raw: NDArray[Any], default: str | None) -> Floats:
    codes, words = pd.factorize(raw)
    blank = [str(word).lower() in _BLANK_WORDS or word in (default, 0) for word in words]
    numbers = np.where(blank, np.nan, [crc32(str(word).encode()) for word in words])
    return np.append(numbers, np.nan)[codes]


def _steps_as_number(points: Any) -> float:
    try:
        steps = np.arcsinh(1e3 * as_steps(points).ravel().clip(-UNLIMITED, UNLIMITED))
    except (TypeError, ValueError):
        return np.nan
    return float(steps @ np.sqrt(np.arange(2, len(steps) + 2)))


def _blank_unread(net: pandapowerNet, table: str, cells: dict[str, Floats]) -> None:
    def is_set(flag: str) -> Any:
        default = flag in TABLES[table] and TABLES[table][flag].default
        return (cells[flag] != 0 if default else cells[flag] == 1) if flag in cells else np.bool_(default)

    if table in CHOSEN:
        flag, setpoints = CHOSEN[table]
        chosen, tied = is_set(flag), is_set(READS_ITS_POWERS[0]) | is_set(READS_ITS_POWERS[1])
        for price in cells.keys() & ("up_eur_per_mw", "down_eur_per_mw"):  # `Redispatch` starts from p_mw
            tied = tied | (~np.isnan(cells[price]) & np.isnan(cells.get("schedule_p_mw", np.nan)))
        for name in cells.keys() & setpoints if chosen.any() else ():
            cells[name] = np.where(chosen & ~tied if name in _POWERS else chosen, np.nan, cells[name])
    if table == "shunt" and {"vn_kv", "bus"} <= cells.keys() and net.bus.index.is_unique:
        # A power flow fills a blank with the bus's voltage.
        bus_kv = np.append(as_numbers(column_of(net.bus, "vn_kv"))[0], np.nan)
        same = np.isclose(cells["vn_kv"], bus_kv[positions_in(net.bus.index, cells["bus"])], rtol=1e-12)
        cells["vn_kv"] = np.where(same, np.nan, cells["vn_kv"])
    if "in_service" in cells and (idle := cells["in_service"] != 1).any():
        cells.update({name: np.where(idle, np.nan, values) for name, values in cells.items()})


def _sums(index: pd.Index, cells: dict[str, Floats], columns: Mapping[str, Column]) -> dict[str, list[float]]:
    """A blank, a default and a missing column all add nothing."""
    weights = _weights(index)
    weights = np.column_stack([weights, weights * weights])
    sums = {"index": [*weights.sum(axis=0).tolist(), len(index)]}
    if cells:
        values, kinds = np.array(list(cells.values()), dtype=float), [columns[name] for name in cells]
        default = np.array([None if each.kind in ("text", "label") else each.default for each in kinds], dtype=float)
        largest = np.array([UNLIMITED if each.kind == "limit" else np.inf for each in kinds])
        counts = (np.abs(values) < largest[:, None]) & (values != default[:, None])
        # The logarithmic scale lets a small cell count beside a large one, and the offset tells zero from blank.
        pairs = np.where(counts, np.arcsinh(1e3 * values) + 0.6180339887, 0.0) @ weights
        sums |= {name: pair for name, pair in zip(cells, pairs.tolist(), strict=True) if pair[0]}
    return sums


def _weights(index: pd.Index) -> Floats:
    """Return a number between 1 and 2 for each label, which looks random."""
    labels = index.to_numpy()
    if labels.dtype.kind not in "iu":
        numbers, unreadable = as_numbers(labels)
        labels = np.nan_to_num(_words_as_numbers(labels, None) if unreadable.any() else numbers).astype(np.int64)
    mixed = (labels.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return 1 + mixed / 2.0**64
