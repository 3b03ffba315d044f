"""A net's tables as clean arrays, with a record of every bad cell."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.frames import column_of, columns_of, positions_in
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import TABLES, UNLIMITED, Column

_BLANK_WORDS = ("", "nan", "none", "<na>", "null")
_NO_TEXT = (*_BLANK_WORDS, "nat", "false", "0", "0.0")
"""What `fillna(False)`, `fillna(0)` and files leave in a text column."""
_TAP_WORDS = ("tap_changer_type", "tap_side")
_FLAG_WORDS = {"true": "1", "false": "0"}


@dataclass(slots=True)  # not frozen, which would make each of a run's hundreds of selections five times as slow
class Rows:
    """Some rows of one table. A reference column holds positions in the table that it points into."""

    table: str
    positions: Ints
    labels: pd.Index
    """The index of the whole table."""
    columns: dict[str, NDArray[Any]]
    faults: list[Fault]
    copies: int = 1
    """How many operating points the table holds, one after the other. See `grid/stack.py`."""

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self.columns[column][self.positions]

    @property
    def index(self) -> NDArray[Any]:
        return self.labels.to_numpy()[self.positions]

    @property
    def point(self) -> Ints:
        """The number of each row's operating point."""
        return self.positions // max(len(self.labels) // self.copies, 1)

    @property
    def own_positions(self) -> Ints:
        """Each row's position in the net's own table."""
        return self.positions % max(len(self.labels) // self.copies, 1)

    def where(self, selection: Flags | Ints) -> "Rows":
        return Rows(self.table, self.positions[selection], self.labels, self.columns, self.faults, self.copies)

    def refuse(self, bad: Flags | np.bool_ | bool, column: str, problem: str) -> None:
        """Record a fault for each bad row. The first fault found in a cell stands."""
        if len(self.positions) and np.count_nonzero(bad):
            known = {fault[:3] for fault in self.faults}
            found = (Fault(self.table, row, column, problem) for row in self.index[np.broadcast_to(bad, len(self))])
            self.faults.extend(fault for fault in found if fault[:3] not in known)


@dataclass
class Tables:
    """A net's tables, each read and checked when it is first used."""

    net: pandapowerNet
    faults: list[Fault] = field(default_factory=list)
    _rows: dict[str, Rows] = field(default_factory=dict)

    def __getitem__(self, table: str) -> Rows:
        if table not in self._rows:
            self._rows[table] = self._read(table)
        return self._rows[table]

    def add(self, rows: Rows) -> None:
        """Take a table that is clean already, in place of reading the net's."""
        self._rows[rows.table] = rows

    def in_service(self, table: str) -> Rows:
        rows = self[table]
        return rows.where(rows["in_service"]) if len(rows) and "in_service" in rows.columns else rows

    def numbers(self, rows: Rows, column: str) -> Floats:
        """Return any column as the net has it, unchecked, with NaN wherever it holds no number."""
        frame = self.net.get(rows.table)
        if not len(rows) or column not in frame:
            return np.full(len(rows), np.nan)
        return as_numbers(column_of(frame, column))[0][rows.positions]

    def is_blank(self, rows: Rows, column: str) -> Flags:
        """Tell which cells the user has left blank. A clean column has NaN for a limit of 1e9 too."""
        return np.isnan(self.numbers(rows, column))

    def read_column(self, table: str, name: str, column: Column) -> NDArray[Any]:
        """Read and check a column that only some studies use."""
        rows = self[table]
        if not len(rows) or name not in self.net[table]:
            return _blank_column(column, len(rows))
        return self._clean(rows, name, column, columns_of(self.net[table], name.__eq__)[name])

    def locate(self, table: str, labels: NDArray[Any]) -> Ints:
        """Return the positions of index labels in a table, and -1 for those it lacks."""
        index = self.net[table].index
        if not index.is_unique:
            return np.zeros(len(labels), dtype=int)  # reported when that table is read
        return positions_in(index, labels)

    def changed(self, columns: dict[tuple[str, str], NDArray[Any]]) -> "Tables":
        """Return the tables with some columns replaced, and no faults."""
        other = Tables(self.net)
        for table, rows in self._rows.items():
            own = {column: values for (owner, column), values in columns.items() if owner == table}
            other._rows[table] = replace(rows, columns=rows.columns | own, faults=other.faults)
        return other

    def reread(self, net: pandapowerNet, tables: Collection[str]) -> "Tables":
        """Return the tables of a net that differs from this one only in `tables`. The others are not read again."""
        other = Tables(net)
        for table in TABLES:
            if table not in tables:
                rows = self[table]
                other.add(Rows(table, rows.positions, rows.labels, rows.columns, other.faults, rows.copies))
            other[table]
        return other

    def raise_faults(self) -> None:
        if self.faults:
            raise InvalidNet(self.faults)

    def _read(self, table: str) -> Rows:
        frame = self.net.get(table)
        labels = pd.Index([], dtype=int) if frame is None else frame.index
        if not len(labels):
            return Rows(table, np.arange(0), labels, _no_rows(table, tuple(TABLES[table])), self.faults)
        rows = Rows(table, np.arange(len(labels)), labels, {}, self.faults)
        if not labels.is_unique:
            rows.refuse(labels.duplicated(), "index", "occurs twice")
        present = columns_of(frame, TABLES[table].__contains__)
        for name, column in sorted(TABLES[table].items(), key=_reading_order):
            if name in present:
                rows.columns[name] = self._clean(rows, name, column, present[name])
                continue
            if column.default is None and column.kind != "object":
                self.faults.append(Fault(table, None, name, "this column is missing"))
            rows.columns[name] = _blank_column(column, len(labels))
        return rows

    def _clean(self, rows: Rows, name: str, column: Column, raw: NDArray[Any]) -> NDArray[Any]:
        if column.kind == "object" or (column.kind == "flag" and raw.dtype == bool):
            return raw
        if column.kind == "label":
            return as_labels(raw)
        if column.kind in ("number", "limit") and raw.dtype.kind in "fiu" and _all_ordinary(column, raw):
            return raw.astype(float)
        if column.kind == "reference" and raw.dtype.kind in "iu":
            positions = self.locate(column.target, raw)
            if np.minimum.reduce(positions) >= 0:
                return positions
        # Rows out of service may hold anything, except that pandapower follows their references.
        used = rows.columns.get("in_service", np.True_) | (column.kind == "reference")
        if column.kind == "text":
            return _clean_text(rows, name, column, raw, used)
        values, unreadable = as_numbers(raw)
        rows.refuse(used & unreadable, name, "must be True or False" if column.kind == "flag" else "must be a number")
        blank = np.isnan(values)
        if column.default is None:
            rows.refuse(used & blank, name, "is blank (NaN)")
        if column.kind == "reference":
            positions = self.locate(column.target, raw if raw.dtype.kind == "i" else values)
            rows.refuse(positions < 0, name, f"is not in net.{column.target}")
            return positions.clip(0)
        if column.kind == "flag":
            rows.refuse(used & ~blank & (values != 0) & (values != 1), name, "must be True or False")
            return np.where(blank, column.default or False, values == 1)
        if column.sign != "any":
            wrong_sign = values <= 0 if column.sign == "positive" else values < 0
            rows.refuse(used & wrong_sign, name, "must be positive" if column.sign == "positive" else "is negative")
            blank |= wrong_sign
        if column.kind == "limit":
            outward = values * (-1 if column.side == "lower" else 1)
            rows.refuse(used & (outward == -np.inf), name, "is infinite on the wrong side")
            blank |= outward >= UNLIMITED
        else:
            rows.refuse(used & np.isinf(values), name, "is infinite")
        return np.where(blank | np.isinf(values), 1.0 if column.default is None else column.default, values)


def _all_ordinary(column: Column, raw: NDArray[Any]) -> bool:
    """Tell whether no cell of a numeric column is blank, infinite, unlimited or of the wrong sign."""
    lowest, highest = float(np.minimum.reduce(raw)), float(np.maximum.reduce(raw))
    has_sign = column.sign == "any" or (lowest > 0 if column.sign == "positive" else lowest >= 0)
    return has_sign and lowest > -UNLIMITED and highest < UNLIMITED


def _reading_order(item: tuple[str, Column]) -> tuple[bool, bool]:
    """How a cell is read depends on `in_service`, and for a tap changer's words on its numbers."""
    return item[0] != "in_service", item[0] in _TAP_WORDS


def as_numbers(raw: NDArray[Any]) -> tuple[NDArray[np.float64], Flags]:
    """Return floats with NaN for blanks, and which cells are neither. Reads what Excel and JSON make of flags."""
    if raw.dtype.kind in "fiub":
        return raw.astype(float), np.zeros(len(raw), dtype=bool)
    if raw.dtype.kind == "V":  # what pandas makes of new columns that are set for no row
        return np.full(len(raw), np.nan), np.zeros(len(raw), dtype=bool)
    blank = pd.isna(raw)
    try:
        return np.where(blank, np.nan, raw).astype(float), np.zeros(len(raw), dtype=bool)
    except (TypeError, ValueError):
        words = pd.Series(raw).astype(str).str.strip().str.lower()
        values = pd.to_numeric(words.replace(_FLAG_WORDS), errors="coerce").to_numpy(dtype=float)
        return values, np.isnan(values) & ~blank & ~words.isin(_BLANK_WORDS).to_numpy()


def as_labels(raw: NDArray[Any]) -> NDArray[Any]:
    """Return names or numbers as text, with "" for blanks. 1, 1.0 and "1" are one label, as files mix them up."""
    if raw.dtype.kind == "V":
        return np.full(len(raw), "")
    codes, distinct = pd.factorize(
        np.array([str(each).strip() for each in raw], dtype=object) if raw.dtype == object else raw
    )
    numbers = pd.to_numeric(distinct, errors="coerce")
    words = [
        f"{number:.15g}" if np.isfinite(number) else str(each) for each, number in zip(distinct, numbers, strict=True)
    ]
    return np.array(["" if word.lower() in _BLANK_WORDS else word for word in words] + [""])[codes]


def _clean_text(rows: Rows, name: str, column: Column, raw: NDArray[Any], used: Any) -> NDArray[Any]:
    words = np.where(pd.isna(raw), "", raw.astype(object)).astype(str)
    distinct = set(words.tolist())
    blank = _is_among(words, [word for word in distinct if word.strip().lower() in _NO_TEXT])
    if column.default is None:
        rows.refuse(used & blank, name, "is blank")
    words = np.where(blank, column.default or "", words)
    if column.choices and not _is_among(words, column.choices).all():
        # runpp takes any word that it does not know for no tap changer. That is harmless where the tap is idle.
        if name in _TAP_WORDS:
            words = np.where(_is_idle_tap(rows) & ~_is_among(words, column.choices), "", words)
        known = ", ".join(repr(choice) for choice in column.choices if choice)
        rows.refuse(used & ~_is_among(words, column.choices), name, f"must be one of {known}")
    return words


def _is_among(words: NDArray[Any], some: Collection[str]) -> Flags:
    found = np.zeros(len(words), dtype=bool)
    for word in some:
        found |= words == word
    return found


def _is_idle_tap(rows: Rows) -> Flags:
    return ~rows["optimize"] & ~(np.abs(rows["tap_pos"] - rows["tap_neutral"]) > 0) & ~rows["tap_dependency_table"]


def _blank_column(column: Column, size: int) -> NDArray[Any]:
    stand_in = {"number": 1.0, "flag": True, "text": "", "reference": 0}.get(column.kind)
    return np.full(size, stand_in if column.default is None else column.default)


@cache
def _no_rows(table: str, names: tuple[str, ...]) -> dict[str, NDArray[Any]]:
    return {name: _blank_column(TABLES[table][name], 0) for name in names}


def read_tables(net: pandapowerNet) -> Tables:
    """Read every table, so that all bad cells are known before the first error."""
    tables = Tables(require_net(net))
    for table in TABLES:
        tables[table]
    return tables


def require_net(net: Any) -> pandapowerNet:
    if not isinstance(net, pandapowerNet):
        raise TypeError(f"net must be a pandapower net, not {type(net).__name__}")
    return net
