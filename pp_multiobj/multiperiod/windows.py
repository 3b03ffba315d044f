"""One window of time steps: its study, and what is kept of its answer."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.commitment import with_idle_units
from pp_multiobj.data.controllers import active_controllers, refuse_controllers, with_rules
from pp_multiobj.data.defaults import AVAILABLE_POWER
from pp_multiobj.data.frames import column_of
from pp_multiobj.data.size_factors import sized_units
from pp_multiobj.data.tables import Tables, read_tables
from pp_multiobj.errors import InvalidNet, true_or_false
from pp_multiobj.grid.columns import OVER_TIME
from pp_multiobj.multiperiod.controller_profiles import controls_with_data
from pp_multiobj.multiperiod.coupling import TimeSteps
from pp_multiobj.multiperiod.horizon import Timing
from pp_multiobj.multiperiod.profile_use import refuse_changing_topology, refuse_unread_powers, with_available_power
from pp_multiobj.multiperiod.profiles import Key, Profiles, read_profiles, warn_of_idle_profiles
from pp_multiobj.multiperiod.ramps import RAMP, RAMPED
from pp_multiobj.multiperiod.stored_energy import (
    first_and_final_energy,
    refuse_overrun_storage,
    scheduled_units,
    units_that_step_in,
)
from pp_multiobj.results.oversteps import count_overloads, overridden_limits, unserved_mw
from pp_multiobj.results.report import Report
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.study.cache import RunCache
from pp_multiobj.study.coupling import Answer, of_kind
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.terms.algebra import Term

MOST_LINKED_STEPS, MOST_LINKED_BUS_STEPS = 110_000, 5_000_000
Summing: TypeAlias = Literal["rate", "count", "highest", "lowest"]
"""How a term's values in the steps make its value for all of them."""


class Periods(NamedTuple):
    """The checked inputs of a study of several periods."""

    net: pandapowerNet
    """A snapshot with the values of the first step."""
    timing: Timing

    @classmethod
    def read(
        cls,
        net: pandapowerNet,
        given: Any,
        hours: Any,
        cyclic: bool,
        settings: Settings,
        terms: Iterable[Term],
        *,
        sums_steps: bool = True,
    ) -> "Periods":
        """Without `sums_steps`, the objective is no sum over time, so steps that nothing links are mere snapshots."""
        options = settings.options(net)
        net = with_idle_units(net)
        cyclic, terms = true_or_false(cyclic, "cyclic"), list(terms)
        profiles = read_profiles(net, given, hours, options)
        tables = read_tables(profiles.net_at(net, 0))
        tables.raise_faults()
        refuse_controllers(tables.net, options)
        also_read = {key for term in terms for key in term.reads} | AVAILABLE_POWER
        refuse_unread_powers(profiles, tables, also_read)
        refuse_changing_topology(profiles, tables)
        start, final = first_and_final_energy(tables, profiles, cyclic)
        warn_of_idle_profiles(profiles, tables, options.log, also_read)
        scheduled = scheduled_units(tables, profiles)
        if of_kind(settings.couplings, Contingencies):
            scheduled = scheduled | units_that_step_in(tables, profiles, start)
        if sums_steps or scheduled.any() or has_ramps(tables, profiles) or any(term.spans_steps for term in terms):
            if profiles.unknown_hours:
                raise InvalidNet([profiles.unknown_hours])
            refuse_overrun_storage(tables, profiles, start)
        before = _initial_powers(tables)
        profiles = with_available_power(profiles, tables)
        first = profiles.net_at(net, 0)
        # The others hold a user's functions and a year of data. They are needed only to give a profile its size.
        active = active_controllers(first, options)
        scaled = controls_with_data(first, options) if sized_units(first) else {}
        first["controller"] = active[active.index.isin([*with_rules(active).index, *scaled])]
        for name in ("output_writer", "profiles"):
            first.pop(name, None)
        return cls(first, Timing(profiles, start, final, scheduled, before))

    def take(self, first: int, last: int) -> "Periods":
        """Return some of the steps, which nothing may link to those before."""
        return self._replace(timing=replace(self.timing, profiles=self.timing.profiles.take(first, last)))

    @property
    def most_linked_steps(self) -> int:
        return min(MOST_LINKED_STEPS, MOST_LINKED_BUS_STEPS // max(len(self.net.bus), 1))

    def study(self, settings: Settings, earlier: dict[str, Any], cache: RunCache | None = None) -> Study:
        profiles = self.timing.profiles
        if len(profiles) > self.most_linked_steps:
            raise ValueError(
                f"At most {self.most_linked_steps:,} steps of this net can be solved together, not {len(profiles):,}. "
                "Pass fewer steps, or give run_multiperiod a shorter window."
            )
        couplings = (*settings.couplings, TimeSteps(self.net, self.timing))
        return Study(self.net, replace(settings, couplings=couplings), earlier, cache)


def refuse_lengths(hours: Any, cyclic: bool) -> None:
    """For a study that was given no profiles."""
    if cyclic or np.ndim(hours) or hours not in (None, 1):
        raise ValueError("hours and cyclic need profiles")


def _initial_powers(tables: Tables) -> dict[Key, Floats]:
    found = {
        (table, result): tables.read_column(table, "initial_p_mw", OVER_TIME[table]["initial_p_mw"])
        for table, (result, _) in RAMPED.items()
    }
    tables.raise_faults()
    return found


@dataclass(slots=True)
class PackedTable:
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
    summing: dict[str, Summing]
    """By the name of each term that has a value per step."""
    worst_goals: list[str]
    """The goals on the worst step, whose values in the report also cover the windows before."""
    start_mwh: Floats
    spill_mw: Floats | None
    """Steps by storage units, if the OPF schedules any."""
    unserved_mw: list[float]
    overloads: list[int]
    breaks_limits: bool
    """Whether soft limits gave way in a kept step. Those that a set point overrides do not count."""
    storage_cost: float | None = None
    steps: list[Hashable] = field(default_factory=list)
    failure: OPFNotConverged | None = None
    """Why its one step is blank."""

    @classmethod
    def of(cls, answer: Answer, keep: int) -> "Window":
        model, results, report = answer.model, answer.results, answer.report
        time = of_kind(model.couplings, TimeSteps)
        assert time is not None and model.totals is not None
        steps, is_soft = list(results)[:keep], model.settings.soft_limits
        report = replace(
            report, binding=_of_steps(report.binding, steps), violations=_of_steps(report.violations, steps)
        )
        if len(states := report.contingencies):
            report = replace(report, contingencies=states[states.index.get_level_values(0).isin(steps)])
        grids = {step: model.grids[step] for step in steps}
        overridden = [rows for step in steps if is_soft for rows in overridden_limits(grids[step], results[step])]
        spill_mw = time.spill_mw(answer)
        return cls(
            results=[{name: _compact(table) for name, table in results[step].items()} for step in steps],
            report=report,
            summing={name: _summing(term) for name, (term, _) in model.groups[0].terms.terms.items()},
            worst_goals=[
                name for name, (term, _) in model.totals.terms.items() if term.takes_worst_step and not term.worst
            ],
            start_mwh=time.start_mwh(answer.solution),
            spill_mw=None if spill_mw is None else spill_mw[:keep],
            unserved_mw=[unserved_mw(grids[step]) if report.unserved_mw else 0.0 for step in steps],
            overloads=[count_overloads(grids[step], results[step]) if report.overloads else 0 for step in steps],
            breaks_limits=is_soft and len(report.violations) > sum(map(len, overridden)),
            storage_cost=answer.solution.priced.exclusion_cost,
            steps=steps,
        )

    def take(self, first: int, last: int) -> "Window":
        """Return some of its steps, which nothing links. The part with the first step has all iterations."""
        steps, report = self.steps[first:last], self.report
        report = replace(
            report,
            binding=_of_steps(report.binding, steps),
            violations=_of_steps(report.violations, steps),
            iterations=0 if first else report.iterations,
        )
        return replace(
            self,
            results=self.results[first:last],
            report=report,
            unserved_mw=self.unserved_mw[first:last],
            overloads=self.overloads[first:last],
            steps=steps,
        )

    def blank(self, step: Hashable, failure: OPFNotConverged) -> "Window":
        """Return a window for a step that has failed, with blank tables like those of this one."""
        frames = {name: getattr(self.report, name)[:0] for name in ("binding", "violations", "contingencies", "levels")}
        report = replace(self.report, iterations=0, rounding_cost=None, _net_after=None, **frames)
        results = {name: _blank(table) for name, table in self.results[0].items()}
        blank = replace(self, results=[results], report=report, steps=[step], failure=failure)
        return replace(blank, unserved_mw=[np.nan], overloads=[0], breaks_limits=False, storage_cost=None)

    def term(self, name: str) -> Floats:
        """Return a term's value in each step."""
        return self.column("objective", "value")[:, self.results[0]["res_objective"].index.get_loc(name)]

    def column(self, table: str, name: str) -> Floats:
        """Return a result column as an array of steps by rows."""
        return np.array([cells_of(each[f"res_{table}"], name) for each in self.results])


def solve_window(periods: Periods, settings: Settings, objective: Any, cache: RunCache) -> Answer:
    """Solve the steps of `periods` together."""
    started, cache.backends.offered = perf_counter(), True
    return periods.study(settings, {}, cache).optimise(objective, started)


def _summing(term: Term) -> Summing:
    if term.takes_worst_step:
        return term.worst or "highest"
    return "rate" if term.is_rate else "count"


def over_steps(values: Floats, hours: Floats, summing: Summing) -> float:
    """Return a term's value for some steps together."""
    if summing in ("highest", "lowest"):
        return float(values.max() if summing == "highest" else values.min())
    return float(values @ hours if summing == "rate" else values.sum())


def cells_of(table: PackedTable | pd.DataFrame, name: str) -> Any:
    return table.values[:, table.columns.get_loc(name)] if isinstance(table, PackedTable) else column_of(table, name)


def _compact(table: Any) -> Any:
    is_plain = isinstance(table, pd.DataFrame) and (values := table.to_numpy()).dtype == float
    return PackedTable(table.index, table.columns, values) if is_plain else table


def _blank(table: Any) -> Any:
    if not isinstance(table, PackedTable | pd.DataFrame):
        return np.nan
    return PackedTable(table.index, table.columns, np.broadcast_to(np.nan, table.values.shape))


def _of_steps(limits: pd.DataFrame, steps: list[Hashable]) -> pd.DataFrame:
    """Return the limits of some steps and the budgets, with the column `step`."""
    limits = limits.rename(columns={"point": "step"})
    if "step" not in limits:
        limits["step"] = pd.Series([None] * len(limits), limits.index, dtype=object)
    return limits[limits["step"].isna() | limits["step"].isin(steps)]


def has_ramps(tables: Tables, profiles: Profiles) -> bool:
    first = profiles.take(0, 1)
    found = [~np.isnan(first.column(tables, table, RAMP)) for table in RAMPED if len(tables[table])]
    return any(each.any() for each in found) or any(column == RAMP for _, column in profiles.cells)
