"""Unit commitment as a coupling: the starts and stops between the steps, and what the next window takes over."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.commitment.binding import without_void_limits
from pp_multiobj.commitment.history import UnitHistory, runs
from pp_multiobj.commitment.transitions import Transitions
from pp_multiobj.commitment.unit_steps import UnitSteps
from pp_multiobj.data.commitment import COMMITTABLE, COMMITTED, COMMITTED_TABLES, LINKING_COLUMNS, is_committable
from pp_multiobj.data.frames import column_of
from pp_multiobj.data.tables import Tables
from pp_multiobj.results.report import joined_frames
from pp_multiobj.study.coupling import Answer, Coupling, Model


@dataclass
class Commitment(Coupling):
    """Lets the OPF switch each `committable` unit on and off."""

    histories: Mapping[str, UnitHistory] = field(default_factory=dict)
    """By table and for all its rows, what takes the place of the net's initial state."""
    knows_past: bool = True

    def applies_to(self, net: pandapowerNet) -> bool:
        """A profile may set the flag where the net has not."""
        return any(COMMITTABLE in net.get(table, ()) for table in COMMITTED_TABLES)

    def step_links(self, net: pandapowerNet, profiled: Collection[tuple[str, str]]) -> Iterable[str]:
        for table in (table for table in COMMITTED_TABLES if COMMITTABLE in net[table]):
            rows = Tables(net)[table]
            linking = (name for name in LINKING_COLUMNS if (rows[name] > 0).any() or (table, name) in profiled)
            yield from (f"{table}.{name}" for name in linking)

    def build(self, model: Model) -> None:
        points, transitions = [group.point for group in model.groups], {}
        hours = np.concatenate([group.weights for group in model.groups])
        for table in COMMITTED_TABLES:
            chosen = [rows.own_positions for each in points for rows, _ in each.variables.get((table, COMMITTED), ())]
            # A unit that has to run in all these steps may still have to start.
            chosen += [each.rows_with_profile(table, COMMITTABLE) for each in model.given_couplings]
            if len(positions := np.unique(np.concatenate(chosen))):
                units = UnitSteps(points, table, positions, hours, are_consecutive=model.has_time_steps)
                transitions[table] = Transitions(model.links, units, self._history(model, table).take(positions))
        for group in model.groups:
            group.terms.shared[Transitions] = transitions

    def _history(self, model: Model, table: str) -> UnitHistory:
        tables = model.grid.tables
        if not self.knows_past:
            return UnitHistory.unknown(len(tables[table]))
        return self.histories.get(table) or UnitHistory.of(tables, tables[table])

    def report(self, answer: Answer) -> None:
        """Leave out the limits that have no price at the fixed commitment, and list who runs in a single step."""
        model, binding, parts = answer.model, answer.report.binding, [answer.report.commitment]
        for table in COMMITTED_TABLES:
            rows, results = model.grid.tables[table], [each.get(f"res_{table}", ()) for each in answer.results.values()]
            if all(COMMITTED in each for each in results):
                states = np.array([column_of(each, COMMITTED) for each in results])
                was_on = self._history(model, table).is_on
                binding = without_void_limits(binding.reset_index(drop=True), answer, table, was_on, states)
                if None in answer.results:
                    parts.append(runs(rows, is_committable(rows) & rows["in_service"], was_on, states, np.ones(1)))
        commitment = joined_frames(parts).reset_index(drop=True)
        answer.report = replace(answer.report, binding=binding.reset_index(drop=True), commitment=commitment)

    def carry_over(self, answer: Answer, count: int) -> Self:
        model, histories = answer.model, {}
        hours = np.concatenate([group.weights for group in model.groups])
        for table in (table for table in COMMITTED_TABLES if COMMITTABLE in model.grid.tables.net[table]):
            history = self._history(model, table)
            for label, length in zip(list(answer.results)[:count], hours, strict=False):
                if (results := answer.results[label].get(f"res_{table}")) is not None:
                    is_on = np.nan_to_num(np.asarray(results.get(COMMITTED, np.zeros(len(results)))))
                    history = history.after(model.grids[label].tables[table], is_on, column_of(results, "p_mw"), length)
            histories[table] = history
        return replace(self, histories=histories, knows_past=True)

    def without_past(self) -> Self:
        return replace(self, knows_past=False)
