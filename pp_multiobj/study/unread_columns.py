"""Columns that look like OPF inputs but are not read: misspelt names, and known names on the wrong table."""

import difflib
import re
from functools import cache, lru_cache

import numpy as np
from pandapower.network_structure import get_structure_dict

from pp_multiobj.arrays import Flags
from pp_multiobj.data.commitment import COMMITTABLE, IDLE, OF_COMMITTABLE_UNITS, is_committable
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE, OVER_TIME, TABLES, Column
from pp_multiobj.grid.grid import Grid

_LIMIT_NAME = re.compile(
    r"(min|max)_(cos_phi|(p|q|s|i|u|v|vm|va|angle|loading)(_(from|to|hv|mv|lv|ac|dc))?"
    r"_([km](w|var|va)|k?a|kv|pu|percent|degree))"
)
_OTHER_STUDIES = re.compile(r"nminus1|_sc_|^(tap2|rx|r0x0|x0x)_|^(min|max)_e_mwh$")
"""pandapower's own columns for contingencies, short circuits, second taps and storage."""
_WORD_FOR_WORD = {"minimum": "min", "maximum": "max", "deg": "degree", "pct": "percent", "v": "vm", "h": "hour"}
_OTHER_TOOLS = {
    **dict.fromkeys(("start_up_cost", "startup_cost", "start_cost"), "start_eur"),
    **dict.fromkeys(("shut_down_cost", "shutdown_cost", "stop_cost"), "stop_eur"),
    "min_up_time": "min_up_hours",
    "min_down_time": "min_down_hours",
}
_SIMILARITY = 0.8


def check_unread_columns(grid: Grid) -> None:
    """Record a fault where such a column has a limit or a flag that would be lost, and warn of the others."""
    for table in (table for table in TABLES if len(grid.tables[table])):
        declared = TABLES[table] | OVER_TIME.get(table, {})
        for name in grid.tables.net[table].columns.tolist():
            if isinstance(name, str) and name not in declared and name not in _pandapower_columns(table):
                _check_column(grid, table, name)


def _check_column(grid: Grid, table: str, name: str) -> None:
    if _OTHER_STUDIES.search(name) or not grid.tables.net[table].columns.is_unique:
        return
    read = TABLES[table] | (OVER_TIME.get(table, {}) if grid.options.tracks_energy else {})
    elsewhere = [other for other in TABLES if name in TABLES[other] and _is_opf_input(name, TABLES[other][name])]
    nearest = () if elsewhere else _nearest(name, tuple(each for each in read if _is_opf_input(each, read[each])))
    is_limit = bool(_LIMIT_NAME.fullmatch(name))
    if not (nearest or is_limit or (elsewhere and name not in ("controllable", "sn_mva"))):
        return
    meant = nearest[0] if nearest else name
    # A flag for switching also counts in a row that is out of service.
    rows = grid.tables[table] if meant == "switchable" else grid.tables.in_service(table)
    if table in FIXED_UNLESS_CONTROLLABLE and meant.startswith(("min", "max")):
        rows = rows.where(rows["controllable"])
    if nearest and meant in OF_COMMITTABLE_UNITS:
        rows = rows.where(is_committable(rows))
    rows = rows.where(_has_value(grid, rows, name, meant))
    if nearest:
        hint = f"Did you mean {' or '.join(map(repr, nearest))}? If not, give it a name that is less alike"
        # The terms refuse a blank in the prices and factors that they need.
        is_for_a_term = nearest[0].endswith(("_per_mw", "_per_mwh", "_weight", "schedule_p_mw"))
        is_lost = (not is_for_a_term) & grid.tables.is_blank(rows, nearest[0])
    else:
        limits = ", ".join(each for each, column in read.items() if column.kind == "limit")
        hint = f"It has an effect only on {', '.join(elsewhere)}. " if elsewhere else ""
        hint += f"The limits of this table are {limits}. " if is_limit and limits else ""
        hint += "The OPF opens and closes a switch that has optimize=True. " if name == "switchable" else ""
        hint += "Blank or rename the column, or state the condition with constraints=[Custom(...)]"
        is_lost = np.full(len(rows), is_limit or name in ("optimize", "switchable", COMMITTABLE))
    rows.refuse(is_lost, name, f"the OPF does not read this column. {hint}")
    grid.options.log.warn(rows.where(~is_lost), f"the OPF does not read the column {name!r}. {hint}")


def _has_value(grid: Grid, rows: Rows, name: str, meant: str) -> Flags:
    """A flag that is off asks for nothing, and neither does a copy of the column that is read."""
    values = grid.tables.numbers(rows, name)
    given = np.isfinite(values)
    if (rows.table, name) == ("dcline", "max_loading_percent"):
        return given & (values != 100)  # SimBench's, where it says no more than max_p_mw
    column = next((columns[meant] for columns in (TABLES[rows.table], *TABLES.values()) if meant in columns), None)
    if meant in rows.columns:
        return given & (values != rows[meant])
    if column and (column.kind == "flag" or meant == "max_loading_percent"):
        return given & (values != 0)
    return given


def _is_opf_input(name: str, column: Column) -> bool:
    """Tell whether a column is one that a user adds for the OPF."""
    return name not in ("border", IDLE) and bool(column.meaning or column.kind == "limit" or name == "controllable")


@cache
def _pandapower_columns(table: str) -> frozenset[str]:
    return frozenset(get_structure_dict().get(table, ()))


@lru_cache(maxsize=1024)
def _nearest(name: str, known: tuple[str, ...]) -> tuple[str, ...]:
    """Return the known names that `name` may be a misspelling of, the likeliest first."""
    spaced = re.sub(r"^([pqsv]|vm)_?(min|max)(?![a-z])", r"\2_\1", name.strip().lower())  # as in Pmax
    words = [_WORD_FOR_WORD.get(word, word) for word in re.findall(r"[a-z0-9]+", spaced)]
    if (ours := _OTHER_TOOLS.get("_".join(words), "")) in known:
        return (ours,)
    for each in known:
        if sorted(words) == sorted(each.split("_")) or "".join(words) == each.replace("_", ""):
            return (each,)
    if unitless := tuple(each for each in known if len(words) > 1 and _is_short_for(words, each)):
        return unitless
    # A whole name with a further word, as in max_p_mw_old, is the user's own.
    if any(set(each.split("_")) < set(words) for each in known):
        return ()
    close = difflib.get_close_matches("_".join(words), known, len(known) or 1, _SIMILARITY)
    # "min" is no typo for "max". Names of the same quantity come before those of the same unit.
    close = [each for each in close if {each[:3], words[0]} != {"min", "max"}]
    return tuple(sorted(close, key=lambda each: each.split("_")[:2] != words[:2])[:2])


def _is_short_for(words: list[str], name: str) -> bool:
    """Tell whether the words are a name without its unit, or without a "per" in it."""
    whole = name.split("_")
    units = ("mw", "mvar", "mva", "mwh", "ka", "pu", "percent", "degree", "per", "hour", "hours", "eur")
    return words in (
        whole[:-1],
        [each for each in whole if each not in units],
        [each for each in whole if each != "per"],
    )
