"""Time as a coupling: the steps are the operating points, and storage and ramps join each to the one before."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.commitment.transitions import Transitions
from pp_multiobj.data.frames import column_of
from pp_multiobj.data.options import Options
from pp_multiobj.grid.columns import OVER_TIME
from pp_multiobj.multiperiod.horizon import Horizon, Timing
from pp_multiobj.multiperiod.profiles import Key
from pp_multiobj.multiperiod.ramps import RAMPED, Ramps
from pp_multiobj.multiperiod.storage import StoredEnergy
from pp_multiobj.multiperiod.stored_energy import StorageData
from pp_multiobj.multiperiod.terms import STEPPED, AllSteps
from pp_multiobj.optim.solution import Solution
from pp_multiobj.sizing.factors import Factors
from pp_multiobj.study.coupling import Answer, Coupling, Model
from pp_multiobj.study.operating_points import OperatingPoint
from pp_multiobj.study.summed_terms import SummedTerms

_ENERGY_TOLERANCE = 1e-4
"""The share of a unit's turnover by which the energy that follows from its powers may miss a limit."""


@dataclass
class TimeSteps(Coupling):
    """Consecutive steps of a net, which has the values of the first."""

    net: pandapowerNet = field(repr=False)
    timing: Timing
    orders_points = True

    def options(self, options: Options) -> Options:
        return replace(options, tracks_energy=True)

    def points(self, points: Sequence[OperatingPoint]) -> Sequence[OperatingPoint]:
        profiles = self.timing.profiles
        in_model = {key: each for key, each in profiles.cells.items() if key[1] not in OVER_TIME.get(key[0], ())}
        changes = replace(profiles, cells=in_model).changes
        steps = enumerate(zip(profiles.steps, profiles.hours.tolist(), strict=True))
        return [OperatingPoint(label, hours, changes(self.net, number)) for number, (label, hours) in steps]

    def rows_with_profile(self, table: str, column: str) -> Ints:
        cells = self.timing.profiles.cells
        return cells[table, column][0] if (table, column) in cells else super().rows_with_profile(table, column)

    def build(self, model: Model) -> None:
        points = [group.point for group in model.groups]
        factors = model.groups[0].terms.shared.get(Factors)
        self._horizon = horizon = Horizon(points, model.grid.tables, self.timing, model.links, factors)
        for group in model.groups:
            group.terms.scope, group.terms.shared[Horizon] = "step", horizon
        model.totals = AllSteps(points[0], model.solver, steps=SummedTerms(model.groups), extremes=self.timing.extremes)
        self._stored = StoredEnergy(horizon) if self.timing.scheduled.any() else None
        ramps = Ramps(horizon, model.groups[0].terms.shared.get(Transitions, {}))
        for group in model.groups:
            group.terms.shared |= {Ramps: ramps, StoredEnergy: self._stored}

    def start_mwh(self, solution: Solution) -> Floats:
        """Return each storage unit's energy at the start, which the OPF chooses for a cycle."""
        given = self.timing.start_mwh * self._storage_sizes(solution)
        return self._stored.start_mwh(solution, given) if self._stored else given

    def _storage_sizes(self, solution: Solution) -> Floats:
        count = len(self.timing.start_mwh)
        if not self._horizon.is_sized("storage").any():
            return np.ones(count)
        return solution.evaluate(self._horizon.size_factors("storage"))[0][:count].clip(0)

    def spill_mw(self, answer: Answer) -> Floats | None:
        """Return what each storage unit spills in each step, or None if the OPF schedules no unit."""
        if not self._stored:
            return None
        solution = answer.solution
        return self._stored.spill_mw(
            solution, self.start_mwh(solution), _storage_mw(answer), self._storage_sizes(solution)
        )

    def report(self, answer: Answer) -> None:
        """Recompute the stored energy from the powers in the result tables, which leave no room for a hidden loss."""
        if (spill_mw := self.spill_mw(answer)) is None:
            return
        timing, tables, start = self.timing, answer.model.grid.tables, self.start_mwh(answer.solution)
        factors = self._storage_sizes(answer.solution)
        data, p_mw = StorageData.of(tables, timing.profiles).at_size(factors), _storage_mw(answer)
        energy = data.energy(start, p_mw, spill_mw)
        beyond = np.maximum(data.lowest - energy, energy - data.highest).max(axis=0)
        beyond = np.fmax(beyond, timing.final_mwh * factors - energy[-1])
        beyond = np.fmax(beyond, np.where(np.isnan(timing.start_mwh), np.abs(energy[-1] - start), 0.0))
        broken = answer.report.violations
        is_listed = np.isin(tables["storage"].index, broken.loc[broken["table"] == "storage", "element"])
        # The solver's accuracy does not shrink with a unit that it leaves small.
        capacity = np.fmax(data.highest[0], timing.profiles.column(tables, "storage", "max_e_mwh")[0])
        size = np.fmin(capacity, 1e3 * tables.net.sn_mva) + (np.abs(p_mw) * data.hours).sum(axis=0)
        if (bad := timing.scheduled & (beyond > _ENERGY_TOLERANCE * size + 1e-9) & ~is_listed).any():
            unit, excess = tables["storage"].index[bad][0], beyond[bad][0]
            raise OPFNotConverged(
                f"The solver's answer breaks the energy limits of storage {unit} by {excess:.3g} MWh."
            )

    def carry_over(self, answer: Answer, count: int) -> Self:
        """Hand on the stored energy, the last powers and positions, and the worst values so far."""
        energy = self.start_mwh(answer.solution)
        if (spill_mw := self.spill_mw(answer)) is not None:
            data = StorageData.of(answer.model.grid.tables, self.timing.profiles)
            energy = data.energy(energy, _storage_mw(answer), spill_mw)[count - 1]
        before, extremes = self._values_in(answer, count - 1), self._extremes(answer, count)
        return replace(self, timing=replace(self.timing, start_mwh=energy, before=before, extremes=extremes))

    def _values_in(self, answer: Answer, step: int) -> dict[Key, Floats]:
        """A unit that is not supplied has none."""
        found, horizon, results = {}, self._horizon, answer.results[self._horizon.labels[step]]
        for table, name in [*((table, column) for table, (column, _) in RAMPED.items()), *STEPPED.items()]:
            if len(horizon.tables[table]) and name in getattr(results.get(f"res_{table}"), "columns", ()):
                is_live = horizon.is_live(table).reshape(len(horizon.labels), -1)[step]
                found[table, name] = np.where(is_live, column_of(results[f"res_{table}"], name), np.nan)
        return found

    def _extremes(self, answer: Answer, count: int) -> dict[str, float]:
        found, kept = {}, list(answer.results.values())[:count]
        for name, (term, _) in answer.model.groups[0].terms.terms.items():
            if term.takes_worst_step:
                values = [own["res_objective"].at[name, "value"] for own in kept]
                values.append(self.timing.extremes.get(name, values[0]))
                found[name] = float(min(values) if term.worst == "lowest" else max(values))
        return found


def _storage_mw(answer: Answer) -> Floats:
    return np.array([column_of(each["res_storage"], "p_mw") for each in answer.results.values()])
