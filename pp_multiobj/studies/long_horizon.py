"""Hosting capacities over many steps that nothing links: OPFs on the few that matter, and a check of all others.

A step is cleared by a power flow that keeps all limits, or else by an OPF on a batch of the worst such steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.optim.deadline import OutOfTime, deadline, until_deadline
from pp_multiobj.studies.limit_search import FEW_STEPS, Inputs
from pp_multiobj.studies.new_units import ENDLESS_MW, NOT_REACHED, NewUnits, Row
from pp_multiobj.studies.quick_flows import QuickFlows, has_quick_flows
from pp_multiobj.study.study import Study
from pp_multiobj.terms.algebra import as_constraints

_FIRST_STEPS, _WORST_STEPS = 4, 8


class BatchSolver(Protocol):
    """Solves the OPF on some steps."""

    def rows(self, steps: Ints, numbers: Sequence[int]) -> dict[int, Row]:
        """Return the capacities of some of the new units, by their numbers."""

    def fit(self, steps: Ints, sizes_mw: Floats) -> bool:
        """Tell whether all new units together can have these sizes."""


@dataclass
class LongHorizon:
    """The search for the steps that set the capacities."""

    inputs: Inputs
    new: NewUnits
    batches: BatchSolver
    advance: Callable[[float], Any]
    """Takes the progress, in buses."""

    def __post_init__(self) -> None:
        self._stress = self._likely_stress()
        self._ranking = np.argsort(-self._stress, kind="stable")
        self._flows = self._quick_flows()

    def each_alone(self) -> list[Row]:
        """A unit that fits into a step also fits with less, so its capacity is the least of any batch."""
        numbers, done = range(len(self.new.buses)), dict[int, Row]()
        with until_deadline(lambda: done):
            first, is_open = self._first_steps(), np.ones(len(self._stress), dtype=bool)
            rows, is_open[first] = self._rows(first, numbers), False
            # A step that may be infeasible without any new power concerns all buses.
            for steps in _in_batches(self._worst_first(self._excess(is_open, np.zeros(len(numbers)), {})), FEW_STEPS):
                rows = {number: _least(rows[number], row) for number, row in self._rows(steps, numbers).items()}
                is_open[steps] = False
                self.advance(len(numbers) * len(steps) / len(is_open))
            for number in numbers:
                done[number] = self._checked(number, rows[number], is_open)
                self.advance(float(is_open.mean()))
        return [done.get(number, NOT_REACHED) for number in numbers]

    def _checked(self, number: int, row: Row, is_open: Flags) -> Row:
        """Lower one bus's capacity until it fits into all the open steps."""
        excess, checked_mw = np.where(is_open, np.inf, 0.0), np.nan
        while excess.any() and not np.isnan(row.get("p_mw", np.nan)):
            if row["p_mw"] != checked_mw:
                checked_mw = row["p_mw"]
                sizes = np.where(np.arange(len(self.new.buses)) == number, checked_mw, 0.0)
                excess, count = self._excess(excess > 0, sizes, row), _WORST_STEPS
            if len(steps := self._worst_first(excess)[:count]):
                row = _least(row, self._rows(steps, [number])[number])
                excess[steps], count = 0.0, FEW_STEPS
        return row

    def together(self) -> list[Row]:
        """Other sizes may break any step, so all are checked anew whenever the chosen ones grow."""
        numbers, chosen = range(len(self.new.buses)), self._first_steps()
        everything = np.ones(len(self._stress), dtype=bool)
        unproven = self._excess(everything, np.zeros(len(numbers)), {})
        while True:
            rows = list(self._rows(chosen, numbers).values())
            sizes = np.array([row.get("p_mw", np.nan) for row in rows])
            if np.isnan(sizes).any():
                return rows
            excess = np.maximum(self._excess(everything, sizes, rows[0]), unproven)
            excess[chosen] = 0.0
            batches = _in_batches(self._worst_first(excess), _WORST_STEPS)
            if (failed := next((each for each in batches if not self.batches.fit(np.sort(each), sizes)), None)) is None:
                self.advance(len(numbers))
                return rows
            chosen = np.union1d(chosen, failed)

    def _rows(self, steps: Ints, numbers: Sequence[int]) -> dict[int, Row]:
        rows = self.batches.rows(np.sort(steps), numbers)
        if deadline().stopped_early:  # a batch that was cut short clears nothing
            raise OutOfTime
        return rows

    def _worst_first(self, excess: Floats) -> Ints:
        order = self._ranking[np.argsort(-excess[self._ranking], kind="stable")]
        return order[excess[order] > 0]

    def _excess(self, is_open: Flags, sizes_mw: Floats, row: Row) -> Floats:
        """Return how far each open step is from being cleared by a power flow. `row` names a step that binds."""
        excess = np.where(is_open, np.inf, 0.0)
        binds = np.flatnonzero(self.inputs.steps.isin([row.get("step")]))
        reference = int(binds[0] if len(binds) else self._ranking[0])
        for study, flows in self._flows:
            steps, sizes = np.flatnonzero(excess), np.minimum(sizes_mw, ENDLESS_MW) / self.new.unit_mw
            bounds = self.new.sizes_in(study).bounds(sizes, sizes)
            excess[steps] = np.minimum(excess[steps], flows.excess(steps, bounds, reference))
        return excess

    def _quick_flows(self) -> list[tuple[Study, QuickFlows]]:
        """A new unit with a range of power factors is tried at its end that helps the voltage, and without Q."""
        if as_constraints(self.inputs.settings.constraints):  # no power flow checks those
            return []
        found = []
        for ratio in dict.fromkeys((-self.new.tangent, 0.0)):
            inputs = self.new.added_to(self.inputs.with_plain_band(), q_per_p=ratio)
            assert inputs.periods is not None
            profiles, first, last = inputs.periods.timing.profiles, self._ranking[0], self._ranking[-1]
            study, other = (Study(profiles.net_at(inputs.net, step), inputs.settings, {}) for step in (first, last))
            for each in (study, other):
                each.rebase(self.new.unit_mw)
                self.new.sizes_in(each)
            if not (
                has_quick_flows(study, profiles) and (flows := QuickFlows(study, profiles)).stands_for(other, last)
            ):
                return []
            found.append((study, flows))
        return found

    def _likely_stress(self) -> Floats:
        """Guess at each step how hard the new units press, with the fixed units that press the same way."""
        tables, infeed = Tables(self.inputs.net), np.zeros(len(self.inputs.steps))
        for table in ("gen", "sgen", "load", "storage"):
            p_mw, scaling = (self.inputs.by_step(tables, table, column) for column in ("p_mw", "scaling"))
            infeed += INFEED_SIGNS[table] * np.nansum(p_mw * scaling, axis=1)
        own = INFEED_SIGNS[self.new.table] * self.new.shares.mean(axis=1)
        return np.abs(own) * (2 + np.sign(own) * infeed / (np.abs(infeed).max() or 1.0))

    def _first_steps(self) -> Ints:
        fullest = np.abs(self.new.shares).argmax(axis=0)[: FEW_STEPS - _FIRST_STEPS]
        return np.union1d(self._ranking[:_FIRST_STEPS], fullest)


def _in_batches(steps: Ints, count: int) -> list[Ints]:
    return [steps[first : first + count] for first in range(0, len(steps), count)]


def _least(old: Row, new: Row) -> Row:
    """A batch in which the solver has failed leaves the capacity unknown."""
    sizes = np.array([old.get("p_mw", np.nan), new.get("p_mw", np.nan)])
    return (old, new)[int(sizes.argmin())]
