"""What a study of several periods returns."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj import plot
from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.commitment.history import UnitHistory, on_hours_after, runs
from pp_multiobj.data.commitment import COMMITTABLE, COMMITTED, COMMITTED_TABLES, is_committable
from pp_multiobj.data.controllers import acting_rows
from pp_multiobj.data.copies import with_own_controllers
from pp_multiobj.data.options import Options
from pp_multiobj.data.size_factors import FACTOR
from pp_multiobj.data.switch_decisions import STATES
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.multiperiod.controller_profiles import controls_with_data
from pp_multiobj.multiperiod.ramps import RAMP, RAMPED
from pp_multiobj.multiperiod.shortfall import shortfall_table
from pp_multiobj.multiperiod.stored_energy import StorageData
from pp_multiobj.multiperiod.windows import PackedTable, Periods, Window, cells_of, over_steps
from pp_multiobj.results.display import Readable
from pp_multiobj.results.report import NO_COMMITMENT, choices_section, joined_frames, limit_tables, overstep_lines
from pp_multiobj.results.tables import copy_with_results
from pp_multiobj.security.coupling import AfterOutage
from pp_multiobj.security.summary import summary_lines
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Schedule(Readable):
    """The results of `run_multiperiod`. `schedule["res_bus.lam_p"]` is a DataFrame of steps by elements.

    A key is a table and a column, as in pandapower's `OutputWriter.output`. Input columns such as `"load.p_mw"` work
    too, and `"res_cost"` gives each step's cost per hour. A schedule can be pickled.

    Attributes:
        steps: The labels of the steps.
        hours: The length of each step.
        cost: The money for all steps. Like `objective`, it leaves out those that have failed.
        failures: By step, the `message` and the `error` of those that `continue_on_divergence` has left blank.
        objective: Each term's sum over the steps. For a `Peak` and `MaxLoading` it is their highest value.
        binding: The binding limits, each with its `step`. That of a budget is blank.
        violations: The limits that are broken, with their steps. It lists those that a set point overrides, and
            others only if `soft_limits` is set.
        unserved_mw: By step, the load that is cut off from every slack.
        overloads: By step, how many branches without a flow limit run above their rating.
        contingencies: By step and contingency, what `Report.contingencies` has.
        levels: What `Report.levels` has, for each window.
        switching: What `Report.switching` has, for the one topology of all steps.
        gap: What `Report.gap` has. With windows it is their largest, and says nothing of all steps together.
        stopped_early: Whether `time_limit` ended a search, so that a better schedule may exist.
        mismatch_mva: The largest power mismatch at a bus in any step.
        rounding_cost: What `Report.rounding_cost` has, summed over the windows.
        storage_cost: At most this much of the objective comes from the way in which storage units were kept from
            charging and discharging at once. It is zero if no unit had to be.

    Examples:
        The first step has the net's own loads, and so the cost of `rundcopp`.

        >>> net = pn.case9()
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> schedule = mo.run_multiperiod(net, profiles, dc=True)
        >>> schedule["res_bus.lam_p"].shape
        (2, 9)
        >>> round(schedule.net_at(0).res_cost)
        5216
    """

    def __init__(self, periods: Periods, windows: Sequence[Window], seconds: float, settings: Settings) -> None:
        self._results = [step for window in windows for step in window.results]
        self._net = with_own_controllers(periods.net)
        self._profiles = periods.timing.profiles.take(0, len(self._results))
        self._options = Options(form=settings.form, run_control=settings.run_control)
        self._extra_results, self._start_mwh = settings.extra_results, windows[0].start_mwh
        self.steps, self.hours = self._profiles.steps, pd.Series(self._profiles.hours, self._profiles.steps)
        reports = [window.report for window in windows]
        self.solver, self.seconds = reports[-1].solver, seconds
        self.iterations = sum(each.iterations for each in reports)
        failed = {window.steps[0]: window.failure for window in windows if window.failure}
        is_solved = np.repeat([not window.failure for window in windows], [len(window.steps) for window in windows])
        columns = {"message": list(map(str, failed.values())), "error": list(failed.values())}
        self.failures = pd.DataFrame(columns, self.steps[~is_solved], dtype=object)
        hours = self._profiles.hours[is_solved]
        self.cost = float(self["res_cost"].to_numpy()[is_solved] @ hours)
        self.objective = dict(reports[0].objective) if len(windows) == 1 else {}
        for name, summing in windows[0].summing.items():
            values = np.concatenate([window.term(name) for window in windows])
            self.objective[name] = over_steps(values[is_solved], hours, summing)
        self.objective |= {name: reports[-1].objective[name] for name in windows[-1].worst_goals}
        self.unserved_mw = pd.Series([each for window in windows for each in window.unserved_mw], self.steps)
        self.overloads = pd.Series([each for window in windows for each in window.overloads], self.steps)
        self.binding = joined_frames([each.binding for each in reports]).reset_index(drop=True)
        self.violations = joined_frames([each.violations for each in reports]).reset_index(drop=True)
        self.contingencies = joined_frames([each.contingencies for each in reports])
        self.levels = joined_frames([each.levels for each in reports])
        self.switching, self.gap = reports[0].switching, float(np.max([each.gap for each in reports]))
        self._has_windows = len(windows) > 1
        self.stopped_early = any(each.stopped_early for each in reports)
        self.mismatch_mva = max(each.mismatch_mva for each in reports)
        rounded = [each.rounding_cost for each in reports if each.rounding_cost is not None]
        self.rounding_cost = sum(rounded) if rounded else None
        self.storage_cost = sum(window.storage_cost or 0.0 for window in windows)
        self._after = {step: window.report._net_after for window in windows for step in window.steps}
        self._stored = self._stored_energy(windows, periods.timing.scheduled) if len(self._net.storage) else {}

    def _stored_energy(self, windows: Sequence[Window], scheduled: Flags) -> dict[str, Floats]:
        data = StorageData.of(Tables(self._net), self._profiles).at_size(self._storage_sizes())
        p_mw = self["res_storage.p_mw"].to_numpy()
        spill_mw = data.spill(self._start_mwh, p_mw)
        if planned := [window.spill_mw for window in windows if window.spill_mw is not None]:
            spill_mw = np.where(scheduled, np.concatenate(planned), spill_mw)
        energy = data.energy(self._start_mwh, p_mw, spill_mw)
        energy = np.where(data.is_beyond(energy), energy, np.clip(energy, data.lowest, data.highest))
        with np.errstate(divide="ignore", invalid="ignore"):
            stored = {"e_mwh": energy, "soc_percent": 100 * energy / data.highest}
        has_inflow = "inflow_mw" in self._net.storage
        return stored | {"spill_mw": spill_mw} if has_inflow else stored

    def _storage_sizes(self) -> Floats:
        first = self._results[0]["res_storage"]
        return np.nan_to_num(cells_of(first, FACTOR), nan=1.0) if FACTOR in first.columns else np.ones(len(first.index))

    @cached_property
    def _states(self) -> dict[str, Floats]:
        """By table, which units are on: steps by rows, with NaN in a step that has failed."""
        tables = [table for table in COMMITTED_TABLES if f"res_{table}.{COMMITTED}" in self]
        return {table: self[f"res_{table}.{COMMITTED}"].to_numpy(dtype=float, na_value=np.nan) for table in tables}

    @cached_property
    def commitment(self) -> pd.DataFrame:
        """The `table`, `element`, `on_hours`, `starts` and `stops` of each committable unit."""
        tables, profiles, parts = Tables(self._net), self._profiles, [NO_COMMITMENT]
        for table, states in self._states.items():
            is_free = profiles.column(tables, table, COMMITTABLE) * profiles.column(tables, table, "in_service")
            was_on = UnitHistory.of(tables, tables[table]).is_on
            parts.append(runs(tables[table], is_free.sum(axis=0) > 0, was_on, states, profiles.hours))
        return joined_frames(parts).reset_index(drop=True)

    @property
    def shortfall(self) -> pd.DataFrame:
        """By table and element, each unit's `revenue`, `cost` and `shortfall` over all steps.

        It lists the gens, the sgens, and the ext_grids that have a cost. The revenue is for energy at the nodal price,
        and for reserve at its price. The cost includes running without load, starts and stops. Prices at a fixed
        commitment need not cover those, and the shortfall is the cost that is left.

        Raises:
            ValueError: The prices are not money.
        """
        return shortfall_table(self, Tables(self._net), self._profiles)

    def __len__(self) -> int:
        return len(self.steps)

    def keys(self) -> Iterator[str]:
        """Yield the key of every result column."""
        for name, table in self._results[0].items():
            columns = [*getattr(table, "columns", ()), *(self._stored if name == "res_storage" else ())]
            yield from (f"{name}.{column}" for column in columns) if columns else [name]

    def __contains__(self, key: Any) -> bool:
        return key in self.keys()

    @overload
    def __getitem__(self, key: Literal["res_cost"]) -> pd.Series: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, key: str | tuple[str, str]) -> pd.DataFrame: ...

    def __getitem__(self, key: str | tuple[str, str]) -> pd.Series | pd.DataFrame:
        if key == "res_cost":
            return pd.Series([each["res_cost"] for each in self._results], self.steps, name=key)
        table, _, name = (key if isinstance(key, str) else ".".join(map(str, key))).partition(".")
        if table == "res_storage" and name in getattr(self, "_stored", ()):
            return pd.DataFrame(self._stored[name], self.steps, self._net.storage.index, copy=True)
        if table in TABLES and name in self._net[table]:
            frame = pd.DataFrame([self._net[table][name]] * len(self), self.steps)
            if (table, name) in self._profiles.cells:
                rows = [self._profiles.changes(self._net, number)[table, name] for number in range(len(self))]
                frame = pd.DataFrame(rows, self.steps, self._net[table].index)
            return frame
        tables: list[Any] = [each.get(table) for each in self._results]
        has = [name in getattr(each, "columns", ()) for each in tables]
        if not any(has):
            known = [each for each in self.keys() if each.startswith(f"{table}.")] or list(self._results[0])
            raise KeyError(f"The schedule has no {key!r}. It has {', '.join(known)}")
        if all(has) and all(each.index.equals(tables[0].index) for each in tables):
            frame = pd.DataFrame(np.array([cells_of(each, name) for each in tables]), self.steps, tables[0].index)
            if name in (COMMITTED, *STATES):
                return frame.eq(1).astype("boolean").mask(frame.isna()) if len(self.failures) else frame.astype(bool)
            return frame
        by_step = [
            pd.Series(cells_of(each, name), each.index) if own else pd.Series()
            for each, own in zip(tables, has, strict=True)
        ]
        return pd.DataFrame(by_step, self.steps)

    def to_frame(self) -> pd.DataFrame:
        """Return every result that is a number in one long table: `step`, `table`, `element`, `column` and `value`.

        Blank cells are left out. `res_cost` has no element or column, and the elements of `res_objective` are terms.
        """
        parts = []
        for key in self.keys():
            table, _, column = key.partition(".")
            wide = pd.DataFrame(self[key]).infer_objects().select_dtypes(["number", "bool"])
            values = wide.to_numpy(dtype=float, na_value=np.nan)
            steps, rows = np.nonzero(~np.isnan(values))
            elements = np.array([None]) if key == "res_cost" else wide.columns.to_numpy(dtype=object)
            cells = {"step": self.steps[steps], "table": table, "element": pd.Series(elements[rows], dtype=object)}
            parts.append(pd.DataFrame(cells | {"column": column, "value": values[steps, rows]}))
        return joined_frames(parts).reset_index(drop=True).astype({"table": "category", "column": "category"})

    def _solved_number(self, step: Hashable) -> int:
        number = self._number(step)
        if (label := self.steps[number]) in self.failures.index:
            raise ValueError(f"Step {label} has failed, and has no results. {self.failures['message'][label]}")
        return number

    def _number(self, step: Hashable) -> int:
        if step in self.steps and isinstance(number := self.steps.get_loc(step), int):
            return number
        if isinstance(step, int | np.integer) and self.steps.dtype.kind not in "iuf" and -len(self) <= step < len(self):
            return int(step) % len(self)
        raise KeyError(f"The schedule has no step {step!r}. Its steps run from {self.steps[0]} to {self.steps[-1]}")

    def net_at(self, step: Hashable) -> pandapowerNet:
        """Return a copy of the net with one step's inputs and results, on which `apply_setpoints` works.

        `step` is a label, or a position if the labels are not numbers. `storage.soc_percent`, `initial_on_hours` and
        `initial_p_mw` are as at the step's start. Units that are off are out of service, and marked `idle`.
        The copy has only the controllers that have acted, and no `profiles` of SimBench. It has the
        `ConstControl`s only if the OPF chose sizes, so that `apply_setpoints` scales their profiles too.
        """
        number = self._solved_number(step)
        net = self._profiles.net_at(self._net, number)
        kept = [*acting_rows(net, Options()).index, *controls_with_data(net, Options())]
        net["controller"] = net["controller"][net["controller"].index.isin(kept)]
        results = {
            name: each.frame() if isinstance(each, PackedTable) else each
            for name, each in self._results[number].items()
        }
        if self._stored:
            results["res_storage"] = results["res_storage"].assign(
                **{name: each[number] for name, each in self._stored.items()}
            )
            before = self._stored["e_mwh"][number - 1] if number else self._start_mwh
            capacity = pd.Series(Tables(net).numbers(Tables(net)["storage"], "max_e_mwh"), net.storage.index)
            net.storage["soc_percent"] = 100 * before / (capacity * self._storage_sizes())
        if number:
            self._write_initial_state(net, number)
        return copy_with_results(net, results, self._options, self._extra_results)

    def _write_initial_state(self, net: pandapowerNet, number: int) -> None:
        first, own = Tables(self._net), Tables(net)
        for table, states in self._states.items():
            on_hours = on_hours_after(first, first[table], states[:number], self._profiles.hours[:number])
            given = own.numbers(own[table], "initial_on_hours")
            if (is_free := is_committable(own[table])).any():
                net[table]["initial_on_hours"] = np.where(is_free, on_hours, given)
        for table, (result, _) in RAMPED.items():
            needs_it = ["initial_p_mw", *([RAMP, "max_start_p_mw"] if table in self._states else [])]
            if any(column in net.get(table, ()) for column in needs_it) and len(net[table]):
                net[table]["initial_p_mw"] = np.array(cells_of(self._results[number - 1][f"res_{table}"], result))

    def net_after(self, step: Hashable, contingency: Any) -> pandapowerNet:
        """Return a copy of the net after a contingency in one step, as `Report.net_after` does."""
        label = self.steps[self._solved_number(step)]
        if (after := self._after[label]) is None:
            raise ValueError("This run had no contingencies. Pass contingencies='n-1', or a list of outages.")
        return after(AfterOutage(label, contingency))

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
        """Draw the dispatch, the state of charge if there is storage, and the prices over time."""
        return plot.schedule(self, axes)

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        span = f"{len(self)} steps of {self.hours.sum():g} hours in all"
        lines = [f"{span}, solved by {self.solver} in {self.iterations} iterations and {self.seconds:.2f} s"]
        lines += [f"{name}: {value:.8g}" for name, value in ({"cost": self.cost} | self.objective).items()]
        lines.append(f"largest mismatch: {self.mismatch_mva:.1e} MVA")
        if len(self.failures):
            lines.append(f"failed steps: {len(self.failures)}, which are blank and in no sum. See schedule.failures")
        lines += summary_lines(self.contingencies)
        if oversteps := overstep_lines(self.unserved_mw.max(), self.overloads.max()):
            affected = ((self.unserved_mw > 0) | (self.overloads > 0)).sum()
            lines += [f"in {affected} of the steps, and at worst:", *(f"  {each}" for each in oversteps)]
        if self.storage_cost > 1e-6 * max(map(abs, [1.0, *self.objective.values()])):
            lines.append(f"keeping charging and discharging apart adds: {self.storage_cost:.6g}")
        choices, moves = choices_section(self, has_windows=self._has_windows)
        return lines + choices, moves | limit_tables(self.violations, self.binding)


def whole_schedule(periods: Periods, answer: Answer) -> Schedule:
    """Return the schedule of one answer that covers all steps."""
    window = Window.of(answer, len(answer.results))
    return Schedule(periods, [window], answer.report.seconds, answer.model.settings)
