"""One window of time steps: its study, and what is kept of its answer."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.errors import true_or_false
from pp_multiobj.grid.columns import OVER_TIME
from pp_multiobj.grid.frames import column_of
from pp_multiobj.grid.options import read_options
from pp_multiobj.grid.profiles import Profiles, controls_with_data, read_profiles, warn_of_idle_profiles
from pp_multiobj.grid.stored_energy import StorageData, first_and_final_energy, scheduled_units
from pp_multiobj.grid.tables import Tables, read_tables, require_net
from pp_multiobj.model.coupling.horizon import Timing
from pp_multiobj.opf.cache import RunCache
from pp_multiobj.opf.operating_points import OperatingPoint
from pp_multiobj.opf.report import Report
from pp_multiobj.opf.settings import Settings
from pp_multiobj.opf.study import Results, Study
from pp_multiobj.terms.algebra import Term

_ENERGY_TOLERANCE = 1e-4
"""The share of a unit's turnover by which the energy that follows from its powers may miss a limit."""


class Periods(NamedTuple):
    """The checked inputs of a study of several periods."""

    net: pandapowerNet
    """A snapshot with the values of the first step."""
    timing: Timing

    @classmethod
    def read(
        cls, net: pandapowerNet, given: Any, hours: Any, cyclic: bool, settings: Settings, terms: Iterable[Term]
    ) -> "Periods":
        options = read_options(require_net(net), settings.linear, settings.arguments)
        log, cyclic = options.log, true_or_false(cyclic, "cyclic")
        profiles = read_profiles(net, given, hours, options)
        first = profiles.net_at(net, 0)
        # They hold a user's functions and a year of data, and a controller would undo a step's values.
        first["controller"] = first["controller"].iloc[:0]
        for name in ("output_writer", "profiles"):
            first.pop(name, None)
        tables = read_tables(first)
        tables.raise_faults()
        warn_of_idle_profiles(profiles, tables, log, {key for term in terms for key in term.reads})
        energy = first_and_final_energy(tables, profiles, cyclic, log)
        return cls(first, Timing(profiles, *energy, scheduled_units(tables, profiles)))

    @classmethod
    def read_if_given(
        cls,
        net: pandapowerNet,
        given: Any,
        hours: Any,
        cyclic: bool,
        settings: Settings,
        terms: Iterable[Term],
        *,
        with_controllers: bool = False,
    ) -> "Periods | None":
        """For a study whose profiles are optional. `with_controllers` lets the net's `ConstControl`s suffice."""
        options = read_options(require_net(net), settings.linear, settings.arguments)
        if given is not None or (with_controllers and controls_with_data(net, options)):
            return cls.read(net, given, hours, cyclic, settings, terms)
        if cyclic or np.ndim(hours) or hours not in (None, 1):
            raise ValueError("hours and cyclic need profiles")
        return None

    def study(self, settings: Settings, earlier: dict[str, Any], cache: RunCache | None = None) -> Study:
        profiles = self.timing.profiles
        in_model = {key: each for key, each in profiles.cells.items() if key[1] not in OVER_TIME.get(key[0], ())}
        changes = replace(profiles, cells=in_model).changes
        points = [
            OperatingPoint(label, hours, changes(self.net, number))
            for number, (label, hours) in enumerate(zip(profiles.steps, profiles.hours.tolist(), strict=True))
        ]
        return Study(self.net, settings, earlier, cache, points=points, timing=self.timing)


class PackedTable(NamedTuple):
    """A table of floats, in a tenth of the memory that a small DataFrame takes."""

    index: pd.Index
    columns: pd.Index
    values: Floats

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values, self.index.copy(), self.columns.copy(), copy=True)


@dataclass
class Window:
    """The steps that are kept of one solve."""

    results: list[dict[str, Any]]
    """For each step, its result tables as `PackedTable` or DataFrames, and `res_cost`."""
    report: Report
    """Its lists of limits have only the kept steps."""
    is_rate: dict[str, bool]
    """By the name of each term that has a value per step."""
    start_mwh: Floats
    storage_cost: float | None = None
    steps: list[Hashable] = field(default_factory=list)

    @classmethod
    def of(cls, study: Study, timing: Timing, results: Results, report: Report, keep: int) -> "Window":
        steps, solution = list(results)[:keep], study.solution
        start = study.stored_energy.start_mwh(solution, timing.start_mwh) if study.stored_energy else timing.start_mwh
        if timing.scheduled.any():
            _check_energy(study.grid.tables, timing, start, results, report)
        limits = {name: _of_steps(getattr(report, name), steps) for name in ("binding", "violations")}
        if len(states := report.contingencies):
            limits["contingencies"] = states[states.index.get_level_values(0).isin(steps)]
        is_rate = {name: term.is_rate for name, (term, _) in study.terms.terms.items()}
        kept = [{name: _compact(table) for name, table in results[step].items()} for step in steps]
        return cls(kept, replace(report, **limits), is_rate, start, solution.priced.exclusion_cost, steps)

    def column(self, table: str, name: str) -> Floats:
        """Return a result column as an array of steps by rows."""
        return np.array([cells_of(each[f"res_{table}"], name) for each in self.results])


def solve_window(periods: Periods, settings: Settings, objective: Any, keep: int, cache: RunCache) -> Window:
    """Solve the steps of `periods` together, and keep the first ones."""
    started, cache.backends.offered = perf_counter(), True
    study = periods.study(settings, {}, cache)
    return Window.of(study, periods.timing, *study.optimise(objective, started), keep)


def cells_of(table: PackedTable | pd.DataFrame, name: str) -> Any:
    return table.values[:, table.columns.get_loc(name)] if isinstance(table, PackedTable) else column_of(table, name)


def _compact(table: Any) -> Any:
    is_plain = isinstance(table, pd.DataFrame) and (values := table.to_numpy()).dtype == float
    return PackedTable(table.index, table.columns, values) if is_plain else table


def _of_steps(limits: pd.DataFrame, steps: list[Hashable]) -> pd.DataFrame:
    """Return the limits of some steps and the budgets, with the column `step`."""
    limits = limits.rename(columns={"point": "step"})
    if "step" not in limits:
        limits["step"] = pd.Series([None] * len(limits), limits.index, dtype=object)
    return limits[limits["step"].isna() | limits["step"].isin(steps)]


def _check_energy(tables: Tables, timing: Timing, start: Floats, results: Results, report: Report) -> None:
    """Recompute the stored energy from the powers in the result tables, which leave no room for a hidden loss."""
    data = StorageData.of(tables, timing.profiles)
    p_mw = np.array([column_of(each["res_storage"], "p_mw") for each in results.values()])
    energy = data.energy(start, p_mw)
    beyond = np.maximum(data.lowest - energy, energy - data.highest).max(axis=0)
    beyond = np.fmax(beyond, timing.final_mwh - energy[-1])
    beyond = np.fmax(beyond, np.where(np.isnan(timing.start_mwh), np.abs(energy[-1] - start), 0.0))
    listed = report.violations.loc[report.violations["table"] == "storage", "element"]
    size = np.fmin(data.highest[0], 1e3 * tables.net.sn_mva) + (np.abs(p_mw) * data.hours).sum(axis=0)
    bad = timing.scheduled & (beyond > _ENERGY_TOLERANCE * size + 1e-9) & ~np.isin(tables["storage"].index, listed)
    if bad.any():
        unit, excess = tables["storage"].index[bad][0], beyond[bad][0]
        raise OPFNotConverged(f"The solver's answer breaks the energy limits of storage {unit} by {excess:.3g} MWh.")


def has_ramps(tables: Tables, profiles: Profiles) -> bool:
    name = "max_ramp_mw_per_hour"
    first = profiles.take(0, 1)
    found = [~np.isnan(first.over_time(tables, table, name)) for table in OVER_TIME if len(tables[table])]
    return any(each.any() for each in found) or any(column == name for _, column in profiles.cells)
