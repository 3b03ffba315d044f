"""Profiles: the values that some cells of a net take in each time step."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.checksums import CHOSEN, READ_BY_PANDAPOWER, READS_ITS_POWERS
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE, NUMBER, OVER_TIME, TABLES, UNLIMITED, Column
from pp_multiobj.grid.controllers import active_controllers, only_sets_values
from pp_multiobj.grid.copies import snapshot
from pp_multiobj.grid.emergency import RANGE
from pp_multiobj.grid.options import Options
from pp_multiobj.grid.tables import Tables, as_numbers
from pp_multiobj.grid.warning_log import WarningLog

Key: TypeAlias = tuple[str, str]
_READ_ONCE = ("soc_percent", "min_final_soc_percent")


@dataclass(frozen=True)
class Profiles:
    """Some steps, with their lengths and values."""

    steps: pd.Index
    hours: Floats
    cells: dict[Key, tuple[Ints, Floats]]
    """By table and column: the positions of some rows, and their values as an array of steps by rows."""

    def __len__(self) -> int:
        return len(self.steps)

    def take(self, first: int, last: int) -> "Profiles":
        cells = {key: (positions, values[first:last]) for key, (positions, values) in self.cells.items()}
        return Profiles(self.steps[first:last], self.hours[first:last], cells)

    def changes(self, net: pandapowerNet, number: int) -> dict[Key, NDArray[Any]]:
        """Return the whole columns that differ from the net's in one step."""
        changed = {}
        for (table, name), (positions, values) in self.cells.items():
            given = net[table][name].to_numpy() if name in net[table] else np.full(len(net[table]), np.nan)
            is_flag = _column(table, name).kind == "flag"
            column = given.astype(
                bool if is_flag and given.dtype == bool else float if given.dtype.kind in "fiu" else object
            )
            column[positions] = values[number] == 1 if is_flag else values[number]
            changed[table, name] = column
        return changed

    def net_at(self, net: pandapowerNet, number: int) -> pandapowerNet:
        """Return a snapshot of the net with the values of one step."""
        changed = snapshot(net)
        for (table, name), values in self.changes(net, number).items():
            changed[table][name] = values
        return changed

    def over_time(self, tables: Tables, table: str, name: str) -> Floats:
        """Return a column of `OVER_TIME`, checked, as an array of steps by rows."""
        column = OVER_TIME[table][name]
        values = np.tile(tables.read_column(table, name, column), (len(self), 1))
        if (table, name) in self.cells:
            positions, given = self.cells[table, name]
            values[:, positions] = np.where((given >= UNLIMITED) & (column.kind == "limit"), np.nan, given)
        return values


def read_profiles(net: pandapowerNet, given: Any, hours: Any, options: Options) -> Profiles:
    """Read and check the arguments of `run_multiperiod`. Without profiles, the net's `ConstControl`s supply them.

    Raises:
        InvalidNet: A profile has a bad key, step, column or cell.
    """
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'profiles must be a dict such as {{("load", "p_mw"): frame}}, not {type(given).__name__}')
    pairs = list(_of_controllers(net, options.log) if given is None else given.items())
    frames = [(_as_key(key), _as_frame(key, frame)) for key, frame in pairs]
    # SimBench has a frame without columns for each table that is empty.
    used = [(key, frame) for key, frame in frames if len(frame.columns)]
    steps = _steps(used or [each for each in frames if len(each[1])], hours)
    tables, faults, cells = Tables(net), list[Fault](), dict[Key, tuple[Ints, Floats]]()
    for key, frame in used:
        found = _faults_of_key(net, *key) or _faults_of_steps(key, frame.index, used[0][0], steps)
        if not found:
            positions, values = _read_cells(tables, key, frame.loc[steps], found)
            before = cells.get(key, (positions[:0], values[:, :0]))
            cells[key] = np.append(before[0], positions), np.hstack([before[1], values])
            twice = net[key[0]].index[cells[key][0][pd.Index(cells[key][0]).duplicated() & (cells[key][0] >= 0)]]
            found += [Fault(key[0], row, key[1], "has two profiles") for row in twice]
        faults += found
    if faults:
        raise InvalidNet(faults)
    return Profiles(steps, _hours(hours, steps), cells)


def _as_key(key: Any) -> Key:
    parts = key.split(".") if isinstance(key, str) else key
    if not (isinstance(parts, tuple | list) and len(parts) == 2 and all(isinstance(each, str) for each in parts)):
        raise InvalidNet(f'A key of profiles is a table and a column, such as ("load", "p_mw"), not {key!r}')
    return parts[0], parts[1]


def _as_frame(key: Any, frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        raise InvalidNet(f"The profile {key!r} must be a DataFrame of steps by element index, not a {kind}")
    return frame


def controls_with_data(net: pandapowerNet, options: Options) -> dict[Any, ConstControl]:
    """Return the `ConstControl`s that give some element a profile, by their index."""
    controls = active_controllers(net, options)["object"]
    return {
        index: each
        for index, each in controls.items()
        if only_sets_values(each) and each.data_source is not None and np.size(each.element_index)
    }


def _of_controllers(net: pandapowerNet, log: WarningLog) -> Iterator[tuple[Key, pd.DataFrame]]:
    controllers = net["controller"]
    for index, control in controllers.loc[controllers["in_service"].astype(bool), "object"].items():
        if not isinstance(control, ConstControl):
            cure = "The OPF sets a device itself if its column optimize is True"
            log.warn_of_call(f"controller {index}: a {type(control).__name__} is not run over several periods. {cure}")
        elif control.data_source is not None:
            source, names = getattr(control.data_source, "df", None), np.atleast_1d(control.profile_name).tolist()
            elements = np.atleast_1d(control.element_index)
            if source is None or not set(names) <= set(source.columns) or len(names) not in (1, len(elements)):
                problem = "needs a DFData with a column for each profile_name, and one such name or one per element"
                raise InvalidNet([Fault("controller", index, "object", problem)])
            frame = source[names * (len(elements) // len(names))].set_axis(elements, axis=1)
            is_scaled = all(dtype.kind in "fiu" for dtype in frame.dtypes)
            yield (control.element, control.variable), frame * control.scale_factor if is_scaled else frame


def _steps(frames: list[tuple[Key, pd.DataFrame]], hours: Any) -> pd.Index:
    if not frames:
        if not np.ndim(hours):
            raise InvalidNet("There are no steps. Pass profiles, give the net ConstControls, or pass a list of hours.")
        frames = [(("hours", ""), pd.DataFrame(index=pd.Series(hours).index))]
    (table, name), steps = frames[0][0], frames[0][1].index
    if not len(steps):
        raise InvalidNet([Fault(table, None, name, "the profile has no steps")])
    if len(bad := steps[steps.duplicated() | pd.isna(steps.to_numpy())]):
        raise InvalidNet([Fault(table, None, name, f"the profile's step {bad[0]} is blank, or occurs twice")])
    if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) and not steps.is_monotonic_increasing:
        raise InvalidNet([Fault(table, None, name, "the profile's steps are not in the order of time")])
    return steps


def _hours(hours: Any, steps: pd.Index) -> Floats:
    if isinstance(hours, pd.Series) and hours.index.is_unique and steps.isin(hours.index).all():
        hours = hours.loc[steps]
    values = np.asarray(1.0 if hours is None else hours)
    if values.dtype.kind not in "fiu" or values.shape not in ((), (len(steps),)):
        raise ValueError(f"hours must be one number, or one for each of the {len(steps)} steps, not {hours!r}")
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError("hours must be positive and finite")
    return np.full(len(steps), values, dtype=float)


def _known(table: str) -> dict[str, Column]:
    own = TABLES[table] | OVER_TIME.get(table, {}) | READ_BY_PANDAPOWER.get(table, {})
    return {name: each for name, each in own.items() if each.kind in ("number", "limit", "flag") and name != "element"}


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


def _faults_of_steps(key: Key, own: pd.Index, first: Key, steps: pd.Index) -> list[Fault]:
    for bad, problem in (
        (own[own.duplicated()], "has the step {} twice"),
        (steps[~steps.isin(own)], f"lacks the step {{}}, which that of {'.'.join(first)} has"),
        (own[~own.isin(steps)], f"has the step {{}}, which that of {'.'.join(first)} lacks"),
    ):
        if len(bad):
            return [Fault(key[0], None, key[1], f"the profile {problem.format(bad[0])}")]
    return []


def _read_cells(tables: Tables, key: Key, frame: pd.DataFrame, faults: list[Fault]) -> tuple[Ints, Floats]:
    """Return the rows' positions and values, and add the first bad cell of each row to `faults`."""
    (table, name), column, labels = key, _column(*key), frame.columns.to_numpy()
    positions = tables.locate(table, labels)
    if (positions < 0).any():  # a CSV file has turned the labels into text
        positions = np.where(positions < 0, tables.locate(table, as_numbers(labels)[0]), positions)
    faults += [Fault(table, row, name, f"has a profile, but is not in net.{table}") for row in labels[positions < 0]]
    raw = frame.to_numpy()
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
            limit = f"max_{name}" if f"max_{name}" in rows.columns else "max_p_mw" if name == "scaling" else ""
            cure = f"Give it as {limit}, or set" if limit else "Set"
            log.warn(rows.where(rows[flag] & ~tied), f"{start}, as the OPF chooses that value. {cure} {flag} to False")
        elif table in FIXED_UNLESS_CONTROLLABLE and _column(table, name).bounds:
            log.warn(rows.where(~rows[flag]), f"{start} on a fixed unit. Set controllable to True, or give it as p_mw")
