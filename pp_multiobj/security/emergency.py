"""The columns that count only after a contingency: emergency limits, corrective ranges and slack weights."""

import difflib
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.grid.columns import TABLES, Column
from pp_multiobj.grid.grid import Grid

SUFFIX, RANGE = "_nminus1", "corrective_range"
_PANDAPOWERS_NAMES = {
    "max_loading_percent": "max_loading_nminus1_percent",
    "max_vm_pu": "max_vm_nminus1_pu",
    "min_vm_pu": "min_vm_nminus1_pu",
}
_ANY_SUFFIX = re.compile(r"(?<![a-z0-9])n[-_ ]?(minus|min)?[-_ ]?1(?![a-z0-9])|nminus", re.IGNORECASE)
_ANY_RANGE = re.compile(r"cor+ec.*ran|ran.*cor+ec", re.IGNORECASE)
_AMOUNT = Column("number", 0.0, "not negative")
UNITS_THAT_MOVE = ("sgen", "load", "storage", "load_dc")
"""A corrective range makes one of these a control after a contingency, even if it is none in the intact grid."""
_ALWAYS_CONTROLS = ("ext_grid", "gen", "dcline", *UNITS_THAT_MOVE)


@dataclass(frozen=True)
class Emergency:
    """What holds after any contingency."""

    grid: Grid
    """The intact grid with the emergency limits. Every unit that may have to move is controllable in it."""
    ranges: dict[str, Floats]
    """By table, each row's corrective range, for the tables that have any."""
    slack_weights: dict[str, Floats] | None
    sources: dict[tuple[str, str], NDArray[Any]]
    """By table and limit column, the name of the column from which each row has its emergency limit."""

    def range_of(self, rows: Rows) -> Floats:
        return self.ranges[rows.table][rows.positions] if rows.table in self.ranges else np.zeros(len(rows))


def read_emergency(grid: Grid, distributed_slack: bool, *, is_part: bool = False) -> Emergency:
    """Read and check the columns. If the grid `is_part` of one, the controls that a range is for may be elsewhere.

    Raises:
        InvalidNet: A cell is bad, or emergency limits cross.
    """
    tables, changes, sources, ranges = grid.tables, dict[tuple[str, str], Any](), {}, {}
    for table in (table for table in TABLES if len(tables[table])):
        for column, (values, source) in _limits(grid, table).items():
            changes[table, column], sources[table, column] = values, source
        if (allowed := _ranges(grid, table, is_part)).any():
            ranges[table] = allowed
            if table in ("gen", *UNITS_THAT_MOVE):
                changes |= _limits_around_set_points(tables[table], allowed > 0, changes, sources)
            if table in UNITS_THAT_MOVE:
                changes[table, "controllable"] = tables[table]["controllable"] | (allowed > 0)
    # The link holds their voltages and powers, and lets go where the power flow does.
    changes |= {(table, "controllable"): np.ones(len(tables[table]), dtype=bool) for table in ("ext_grid", "gen")}
    weights = _slack_weights(tables) if distributed_slack else None
    tables.raise_faults()
    # What there is to warn of has been said of the intact grid.
    quiet = replace(grid.options, log=WarningLog(silent=True))
    return Emergency(replace(grid, tables=tables.changed(changes), options=quiet), ranges, weights, sources)


def _limits(grid: Grid, table: str) -> dict[str, tuple[Floats, NDArray[Any]]]:
    """Return the limit columns that differ after a contingency, each with the column that its cells come from."""
    tables, rows, found = grid.tables, grid.tables[table], {}
    present = [name for name in tables.net[table].columns if isinstance(name, str) and _ANY_SUFFIX.search(name)]
    _refuse_unread_limits(tables, rows, present)
    for name, column in TABLES[table].items():
        names = [each for each in (_PANDAPOWERS_NAMES.get(name), name + SUFFIX) if each in present]
        lapses = name.endswith("_angle_degree")
        if column.kind == "limit" and (names or lapses):
            values, source = np.where(lapses, np.nan, rows[name]), np.full(len(rows), name, dtype=object)
            for each in names:
                # A limit that is written as unlimited reads as NaN, and is no blank.
                given, cells = ~np.isnan(tables.numbers(rows, each)), tables.read_column(table, each, column)
                differs = given & (source != name) & (cells != values) & ~np.isnan(cells + values)
                rows.refuse(differs, each, f"differs from {names[0]}, which means the same")
                values, source = np.where(given, cells, values), np.where(given, each, source)
            found[name] = values, source
    if "max_i_ka" in found:
        # Loadings stay in percent of the normal rating.
        (rating, source), name = found.pop("max_i_ka"), "max_loading_percent"
        values, own = found.get(name, (rows[name], np.full(len(rows), name, dtype=object)))
        # Unlike the normal rating, an emergency one has no other use than to be a limit.
        values = np.where((source != "max_i_ka") & (own == name) & np.isnan(values), 100.0, values)
        unrated = rows["in_service"] & (source != "max_i_ka") & ~np.isnan(rating) & np.isnan(rows["max_i_ka"])
        rows.refuse(unrated, "max_i_ka", f"is blank or unlimited, but max_i_ka{SUFFIX} needs it as its base")
        with np.errstate(divide="ignore", invalid="ignore"):
            found[name] = np.where(source == "max_i_ka", values, values * rating / rows["max_i_ka"]), own
    for lower in (name for name in TABLES[table] if name.startswith("min_")):
        if (upper := lower.replace("min_", "max_")) in TABLES[table] and {lower, upper} & found.keys():
            low, high = (found[name][0] if name in found else rows[name] for name in (lower, upper))
            crossed = rows["in_service"] & (low > high) & ~(rows[lower] > rows[upper])
            rows.refuse(crossed, lower + SUFFIX, f"after a contingency, {lower} would be above {upper}")
    return found


def _refuse_unread_limits(tables: Tables, rows: Rows, names: list[str]) -> None:
    """Refuse what is named like an emergency limit and is none, where the column that it resembles is blank."""
    limits = [name for name, column in TABLES[rows.table].items() if column.kind == "limit"]
    spellings = {name: [name + SUFFIX, _PANDAPOWERS_NAMES.get(name, name + SUFFIX)] for name in limits}
    for name in (name for name in names if not any(name in each for each in spellings.values())):
        bare = _ANY_SUFFIX.sub("", name).lower()
        if meant := difflib.get_close_matches(bare, limits, 1):
            _refuse_in_place_of(tables, rows, name, spellings[meant[0]])
        elif bare.lstrip("_ ").startswith(("min", "max")):
            problem = f"is not read. An emergency limit is named after a limit column of its table, plus {SUFFIX!r}"
            rows.refuse(rows.columns.get("in_service", True) & np.isfinite(tables.numbers(rows, name)), name, problem)


def _refuse_in_place_of(tables: Tables, rows: Rows, name: str, meant: list[str]) -> None:
    is_blank = np.isnan([tables.numbers(rows, each) for each in meant]).all(axis=0)
    given = rows.columns.get("in_service", True) & np.isfinite(tables.numbers(rows, name))
    rows.refuse(given & is_blank, name, f"is not read. Rename it to {meant[0]!r} if that is meant, or else blank it")


def _limits_around_set_points(
    rows: Rows, moves: Flags, changes: dict[tuple[str, str], Any], sources: dict[tuple[str, str], NDArray[Any]]
) -> dict[tuple[str, str], Floats]:
    """A fixed unit overrides its normal limits. If it may move, staying where it is must still be allowed."""
    is_gen, widened = rows.table == "gen", {}
    fixed = moves & ~rows["controllable"] & (~rows["slack"] if is_gen else True)
    for power in (each for each in (("p_mw",) if is_gen else ("p_mw", "q_mvar", "p_dc_mw")) if each in rows.columns):
        set_point = rows[power] * (rows["scaling"] if "scaling" in rows.columns else 1.0)
        for side, widen in (("min", np.minimum), ("max", np.maximum)):
            if (name := f"{side}_{power.replace('_dc', '')}") in rows.columns:
                key = rows.table, name
                limits, is_normal = changes.get(key, rows[name]), sources.get(key, name) == name
                widened[key] = np.where(fixed & is_normal, widen(limits, set_point), limits)
    return widened


def _ranges(grid: Grid, table: str, is_part: bool) -> Floats:
    rows = grid.tables[table]
    for name in grid.tables.net[table].columns:
        if isinstance(name, str) and name != RANGE and _ANY_RANGE.search(name):
            _refuse_in_place_of(grid.tables, rows, name, [RANGE])
    if RANGE not in grid.tables.net[table]:
        return np.zeros(len(rows))
    # No range is wider than the control's own limits, so a vast one is as good as an infinite one.
    unlimited = grid.tables.numbers(rows, RANGE) >= 1e6
    ranges = np.where(unlimited, 1e6, grid.tables.read_column(table, RANGE, replace(_AMOUNT, kind="limit")))
    is_control = rows["optimize"] if "optimize" in rows.columns else np.full(len(rows), table in _ALWAYS_CONTROLS)
    idle = (ranges > 0) & ~is_control
    # One value for a whole table is meant for the controls in it.
    if not (is_part or (is_control.any() and (ranges == ranges[0]).all())):
        cure = "set optimize=True, or blank it" if "optimize" in rows.columns else "such an element has no control"
        rows.refuse(idle & rows.columns.get("in_service", True), RANGE, f"has no effect; {cure}")
    return np.where(idle, 0.0, ranges)


def _slack_weights(tables: Tables) -> dict[str, Floats]:
    xwards = tables.in_service("xward")
    xwards.refuse(
        tables.numbers(xwards, "slack_weight") > 0, "slack_weight", "only an ext_grid or a gen can take a share"
    )
    return {table: tables.read_column(table, "slack_weight", _AMOUNT) for table in ("ext_grid", "gen")}
