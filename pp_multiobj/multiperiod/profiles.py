"""Profiles: the values that some cells of a net take in each time step."""

import difflib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.inputs import CHOSEN, READ_BY_PANDAPOWER, READS_ITS_POWERS
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE, NUMBER, OVER_TIME, TABLES, UNLIMITED, Column
from pp_multiobj.multiperiod.controller_profiles import controls_with_data, frame_of, latest_first
from pp_multiobj.multiperiod.time_steps import given_hours, read_timeline, without_repeated_hour
from pp_multiobj.security.emergency import RANGE

Key: TypeAlias = tuple[str, str]
MOST_STEPS = 2_000_000
_READ_ONCE = (
    "soc_percent",
    "min_final_soc_percent",
    "initial_p_mw",
    "initial_on_hours",
    "min_size_factor",
    "max_size_factor",
)
_SLACK_WEIGHT = {"slack_weight": replace(NUMBER, sign="not negative")}
_ALSO_READ = READ_BY_PANDAPOWER | {"ext_grid": _SLACK_WEIGHT, "gen": _SLACK_WEIGHT}


@dataclass(frozen=True)
class Profiles:
    """Some steps, with their lengths and values."""

    steps: pd.Index
    hours: Floats
    cells: dict[Key, tuple[Ints, NDArray[Any]]]
    """By table and column: the positions of some rows, and their values as an array of steps by rows."""
    unknown_hours: Fault | None = None
    """Set if `hours` is only a stand-in. A study in which the lengths matter has to raise it."""

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, first: int, last: int) -> "Profiles":
        cells = {key: (positions, values[first:last]) for key, (positions, values) in self.cells.items()}
        return replace(self, steps=self.steps[first:last], hours=self.hours[first:last], cells=cells)

    def pick(self, numbers: Ints) -> "Profiles":
        """Return any of the steps, which nothing may link."""
        cells = {key: (positions, values[numbers]) for key, (positions, values) in self.cells.items()}
        return replace(self, steps=self.steps[numbers], hours=self.hours[numbers], cells=cells)

    def changes(self, net: pandapowerNet, number: int) -> dict[Key, NDArray[Any]]:
        """Return the whole columns that differ from the net's in one step."""
        changed = {}
        for (table, name), (positions, values) in self.cells.items():
            given = net[table][name].to_numpy() if name in net[table] else np.full(len(net[table]), np.nan)
            is_flag = _column(table, name).kind == "flag"
            is_numeric = given.dtype.kind in "fiu" and values.dtype != object
            column = given.astype(bool if is_flag and given.dtype == bool else float if is_numeric else object)
            column[positions] = values[number] == 1 if is_flag else values[number]
            changed[table, name] = column
        return changed

    def net_at(self, net: pandapowerNet, number: int) -> pandapowerNet:
        """Return a snapshot of the net with the values of one step."""
        changed = snapshot(net)
        for (table, name), values in self.changes(net, number).items():
            changed[table][name] = values
        return changed

    def column(self, tables: Tables, table: str, name: str) -> Floats:
        """Return a column, checked, as an array of steps by rows. A flag is 1 or 0, and NaN is no limit."""
        column, rows = _column(table, name), tables[table]
        own = rows[name] if name in rows.columns else tables.read_column(table, name, column)
        values = self.filled_in(own, (table, name))
        return np.where(np.abs(values) >= UNLIMITED, np.nan, values) if column.kind == "limit" else values

    def filled_in(self, own: NDArray[Any], key: Key) -> Floats:
        """Return an array of steps by rows, with the values `own` for the rows that have no profile."""
        values = np.tile(own.astype(float), (len(self), 1))
        if key in self.cells:
            positions, given = self.cells[key]
            values[:, positions] = given
        return values


class _GivenFrame(NamedTuple):
    """One DataFrame of values, from the call or from the controller with this index."""

    key: Key
    frame: pd.DataFrame
    controller: Any = None


def read_profiles(net: pandapowerNet, given: Any, hours: Any, options: Options) -> Profiles:
    """Read and check the arguments of `run_multiperiod`. The net's `ConstControl`s supply the cells that they lack.

    Raises:
        InvalidNet: A profile has a bad key, step, column or cell.
    """
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'profiles must be a dict such as {{("load", "p_mw"): frame}}, not {type(given).__name__}')
    passed = [_GivenFrame(_as_key(key), _as_frame(key, frame)) for key, frame in (given or {}).items()]
    # SimBench has a frame without columns for each table that is empty.
    sources = [each for each in passed if len(each.frame.columns)]
    leading = sources or [each for each in passed if len(each.frame)]
    controlled = _of_controllers(net, options, sources, leading[0].frame.index if leading else None)
    first = leading[0] if leading else min(controlled, key=lambda each: each.controller, default=None)
    (table, name), labels = _labels(first, hours)
    timeline = read_timeline(labels)
    steps = labels if (np.diff(timeline.order) > 0).all() else labels[timeline.order]
    lengths = timeline.hours if hours is None else given_hours(hours, labels)
    unknown = None
    if timeline.doubt and hours is None:
        cure = "Pass hours to say how long each step is, or give the profiles an even time index"
        unknown = Fault(table, None, name, f"has a profile, but {timeline.doubt}. {cure}")
    cells = _read_sources(net, [*sources, *controlled], steps, (table, name))
    return Profiles(steps, lengths[timeline.order], cells, unknown)


def _read_sources(
    net: pandapowerNet, sources: list[_GivenFrame], steps: pd.Index, first: Key
) -> dict[Key, tuple[Ints, NDArray[Any]]]:
    tables, faults, parts = Tables(net), list[Fault](), defaultdict(list)
    for source in sources:
        found = _faults_of_key(net, *source.key) or _faults_of_steps(source, first, steps)
        if not found:
            frame = source.frame if source.frame.index.equals(steps) else source.frame.reindex(steps)
            parts[source.key].append(_read_cells(tables, source.key, frame, found))
        if source.controller is not None:
            origin = f"It comes from controller {source.controller}; run_control=False leaves all controllers out"
            found = [each._replace(problem=f"{each.problem}. {origin}") for each in found]
        faults += found
    cells = {}
    for (table, name), own in parts.items():
        positions = np.concatenate([each for each, _ in own])
        cells[table, name] = positions, np.hstack([values for _, values in own])
        twice = positions[pd.Index(positions).duplicated() & (positions >= 0)]
        faults += [Fault(table, row, name, "has two profiles") for row in net[table].index[twice]]
    if faults:
        raise InvalidNet(faults)
    return cells


def _as_key(key: Any) -> Key:
    parts = key.split(".") if isinstance(key, str) else key
    if not (isinstance(parts, tuple | list) and len(parts) == 2 and all(isinstance(each, str) for each in parts)):
        raise InvalidNet(f'A key of profiles is a table and a column, such as ("load", "p_mw"), not {key!r}')
    return parts[0], parts[1]


def _as_frame(key: Any, frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        raise InvalidNet(f"The profile {key!r} must be a DataFrame of steps by element index, not a {kind}")
    if len(frame) > MOST_STEPS:
        raise ValueError(f"A profile may have at most {MOST_STEPS:,} steps, but {key!r} has {len(frame):,}")
    if frame.index.is_unique:
        return frame
    # A slice inherits from its index that it has repeats, even if it has none. A new index does not.
    labels = frame.index.take(np.arange(len(frame)))
    return frame.set_axis(labels if labels.is_unique else without_repeated_hour(labels))


def _of_controllers(net: pandapowerNet, options: Options, passed: list[_GivenFrame], steps: Any) -> list[_GivenFrame]:
    """Return the controllers' values for the cells that neither the call nor a later controller sets."""
    taken, found = defaultdict[Key, set[Any]](set), []
    for source in passed:
        taken[source.key].update(as_numbers(source.frame.columns.to_numpy())[0])
    for index, control in latest_first(net, controls_with_data(net, options)):
        key, elements = (control.element, control.variable), np.atleast_1d(control.element_index).tolist()
        if any(counts := [each not in taken[key] for each in elements]):
            found.append(_GivenFrame(key, _as_frame(key, frame_of(index, control, steps).loc[:, counts]), index))
            taken[key].update(elements)
    return found


def _labels(first: _GivenFrame | None, hours: Any) -> tuple[Key, pd.Index]:
    if first is None:
        if not np.ndim(hours):
            raise InvalidNet("There are no steps. Pass profiles, give the net ConstControls, or pass a list of hours.")
        first = _GivenFrame(("hours", ""), _as_frame("hours", pd.DataFrame(index=pd.Series(hours).index)))
    (table, name), steps = first.key, first.frame.index
    if not len(steps):
        raise InvalidNet([Fault(table, None, name, "the profile has no steps")])
    if len(bad := steps[steps.duplicated() | pd.isna(steps.to_numpy())]):
        raise InvalidNet([Fault(table, None, name, f"the profile's step {bad[0]} is blank, or occurs twice")])
    return first.key, steps


def _known(table: str) -> dict[str, Column]:
    own = TABLES[table] | OVER_TIME.get(table, {}) | _ALSO_READ.get(table, {})
    is_value = {name: each.kind in ("number", "limit", "flag") and name != "element" for name, each in own.items()}
    return {name: each for name, each in own.items() if is_value[name] or name == "points"}


def _column(table: str, name: str) -> Column:
    """Columns that count only after a contingency are checked when they are read."""
    return _known(table).get(name, replace(NUMBER, kind="limit"))


def _faults_of_key(net: pandapowerNet, table: str, name: str) -> list[Fault]:
    if table not in TABLES:
        return [Fault(table, None, name, "has a profile, but is no table that the OPF reads")]
    if name in _READ_ONCE and name in _known(table):
        return [Fault(table, None, name, "holds for the whole schedule, so it cannot have a profile")]
    if name in _known(table) or name == RANGE or "nminus1" in name:
        return []
    nearest = difflib.get_close_matches(name, _known(table), 1)
    hint = f". Did you mean {nearest[0]!r}?" if nearest else ""
    return [Fault(table, None, name, f"has a profile, but is no number or flag that the OPF reads{hint}")]


def _faults_of_steps(source: _GivenFrame, first: Key, steps: pd.Index) -> list[Fault]:
    key, own = source.key, source.frame.index
    if isinstance(own, pd.DatetimeIndex) != isinstance(steps, pd.DatetimeIndex):
        problem = f"the profile has steps of type {own.dtype}, but that of {'.'.join(first)} of type {steps.dtype}"
        return [Fault(key[0], None, key[1], f"{problem}. Give both the same index")]
    if own.equals(steps):
        return []
    # As in `run_timeseries`, a controller may have more steps than are run.
    further = own[~own.isin(steps)] if source.controller is None else own[:0]
    for bad, problem in (
        (own[own.duplicated()], "has the step {} twice"),
        (steps[~steps.isin(own)], f"lacks the step {{}}, which that of {'.'.join(first)} has"),
        (further, f"has the step {{}}, which that of {'.'.join(first)} lacks"),
    ):
        if len(bad):
            return [Fault(key[0], None, key[1], f"the profile {problem.format(bad[0])}")]
    return []


def _read_cells(tables: Tables, key: Key, frame: pd.DataFrame, faults: list[Fault]) -> tuple[Ints, NDArray[Any]]:
    """Return the rows' positions and values, and add the first bad cell of each row to `faults`."""
    (table, name), column, labels = key, _column(*key), frame.columns.to_numpy()
    positions = tables.locate(table, labels)
    if (positions < 0).any():  # a CSV file has turned the labels into text
        positions = np.where(positions < 0, tables.locate(table, as_numbers(labels)[0]), positions)
    faults += [Fault(table, row, name, f"has a profile, but is not in net.{table}") for row in labels[positions < 0]]
    raw = frame.to_numpy()
    if column.kind == "object":  # the points of a cost are checked with the net of each step
        return positions, raw.astype(object)
    numbers, not_numbers = as_numbers(raw.ravel())
    values, unreadable = numbers.reshape(raw.shape), not_numbers.reshape(raw.shape)
    wrong_sign = {"any": False, "positive": values <= 0, "not negative": values < 0}[column.sign]
    problems = {
        "is not a number": unreadable,
        "is blank": np.isnan(values) & ~unreadable,
        "is infinite": np.isinf(values) & (column.kind != "limit"),
        "must be True or False": (column.kind == "flag") & np.isfinite(values) & (values != 0) & (values != 1),
        "must be positive" if column.sign == "positive" else "is negative": np.isfinite(values) & wrong_sign,
    }
    for problem, bad in problems.items():
        for row in np.flatnonzero(bad.any(axis=0)):
            step = frame.index[bad[:, row].argmax()]
            faults.append(Fault(table, labels[row], name, f"the profile {problem} at step {step}"))
    return positions, values


def warn_of_idle_profiles(profiles: Profiles, tables: Tables, log: WarningLog, also_read: set[Key]) -> None:
    """Warn of profiles that cannot change the answer. `also_read` has the columns that some term reads."""
    for (table, name), (positions, _) in profiles.cells.items():
        rows, start = tables[table].where(positions), f"the profile of {name} has no effect"
        if "in_service" in rows.columns and (table, "in_service") not in profiles.cells:
            log.warn(rows.where(~rows["in_service"]), f"{start} on an element that is out of service")
            rows = rows.where(rows["in_service"])
        flag, set_points = CHOSEN.get(table, ("", ()))
        if not flag or (table, flag) in profiles.cells or (table, name) in also_read:
            continue
        if name in set_points:
            tied = np.any([np.zeros(len(rows)), *(rows[each] for each in READS_ITS_POWERS if each in rows.columns)], 0)
            log.warn(rows.where(rows[flag] & ~tied), f"{start}, as the OPF chooses that value while {flag} is True")
        elif table in FIXED_UNLESS_CONTROLLABLE and _column(table, name).bounds:
            log.warn(rows.where(~rows[flag]), f"{start} on a unit that is not controllable")
