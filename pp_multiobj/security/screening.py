"""Screening: the power flow after each contingency at given set points, each by the fastest method that is exact."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.copies import without_attachments
from pp_multiobj.data.ends import RATED
from pp_multiobj.data.options import Options
from pp_multiobj.model import build_point, has_registered_elements, read_grid
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.problem import Problem
from pp_multiobj.parallel import make_workers
from pp_multiobj.security.compensation import CompensatedFlow, Linearisation
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.emergency import read_emergency
from pp_multiobj.security.findings import Findings
from pp_multiobj.security.limit_rows import Broken, GridPlaces, LimitRows
from pp_multiobj.security.linear.distribution_factors import DistributionFactors, is_linear
from pp_multiobj.security.state import ContingencyState, Intact

logger = logging.getLogger(__name__)

_WORTH_SENDING, _PER_TASK = 32, 200
"""The least number of power flows that goes to an executor, and about how many make one task."""


@dataclass(frozen=True)
class IntactRecipe:
    """All that it takes to build an `Intact` again, in another process or at a later time."""

    net: pandapowerNet
    options: Options
    base_mva: float
    distributed_slack: bool

    @classmethod
    def of(cls, intact: Intact, net: pandapowerNet) -> "IntactRecipe":
        grid = intact.emergency.grid
        return cls(net, grid.options, grid.base_mva, intact.emergency.slack_weights is not None)

    def build(self) -> Intact:
        grid = read_grid(self.net, self.options, base_mva=self.base_mva)
        return Intact.of(build_point(Problem(), grid), read_emergency(grid, self.distributed_slack))


class Screen:
    """Screens the contingencies of one intact grid. They go by their numbers in `cases`."""

    def __init__(self, intact: Intact, cases: Sequence[Contingency]) -> None:
        self.intact, self.cases = intact, cases
        self.is_plain = np.array([bool(each.branches) for each in cases], dtype=bool)
        """Which only take branches out, or units in the DC OPF, so that the intact grid's equations serve for them."""
        self._factors: DistributionFactors | None = None

    @cached_property
    def template(self) -> ContingencyState:
        """The state in which nothing is out."""
        return ContingencyState(self.intact)

    @cached_property
    def limits(self) -> LimitRows:
        """The emergency limits of the whole grid."""
        return LimitRows(self.template)

    @cached_property
    def _is_linear(self) -> bool:
        return is_linear(self.template, self.intact)

    @cached_property
    def _places_of_readings(self) -> GridPlaces:
        grid = self.intact.point.grid
        return GridPlaces(grid, [grid.tables[table] for table in (*RATED, "bus")])

    def forget_factors(self) -> None:
        """For when the parameters of the network have changed."""
        self._factors = None

    def factors(self, values: Values) -> DistributionFactors | None:
        """Return the distribution factors, if the equations are linear."""
        if self._factors is None and self._is_linear and (base := self.linearise(values)):
            self._factors = DistributionFactors(base, self.limits, self.cases)
        return self._factors

    def linearise(self, values: Values) -> Linearisation | None:
        try:
            return Linearisation(self.template, values)
        except RuntimeError as error:
            logger.debug("Each contingency needs a power flow of its own: %s", error)
            return None

    def run(self, values: Values, numbers: Ints, executor: Any, tick: Callable[[int], object]) -> Findings:
        """Return the findings without corrective action. `tick` is told how many more are done.

        Where there are corrective controls, a contingency that breaks a limit adds nothing to the worst values.
        """
        plain = numbers[self.is_plain[numbers]]
        if executor is None or len(plain) < _WORTH_SENDING or self._is_linear or has_registered_elements():
            findings, left = self.run_plain(values, plain, tick)
        else:
            findings, left = self._run_on(executor, values, plain)
            tick(len(plain) - len(left))
        for number in [*left, *numbers[~self.is_plain[numbers]].tolist()]:
            raise_if_interrupted()
            state = ContingencyState(self.intact, self.cases[number])
            self.note(findings, number, state, state.solve(values).rows, values, final=not self.intact.emergency.ranges)
            tick(1)
        return findings

    def run_plain(
        self,
        values: Values,
        numbers: Ints,
        tick: Callable[[int], object] = int,
        moves: Mapping[int, Floats] | None = None,
    ) -> tuple[Findings, list[int]]:
        """Screen on the intact grid's equations. Also return the contingencies for which that did not converge.

        `moves` are for linear equations only. With them, no cure is to follow.
        """
        findings, left = Findings(self.intact.point.grid, len(self.cases)), list[int]()
        if not len(numbers):
            return findings, left
        final = moves is not None or not self.intact.emergency.ranges
        if factors := self.factors(values):
            self._run_linear(findings, factors, values, numbers, moves or {}, final, tick)
            return findings, left
        if not (base := self.linearise(values)):
            return findings, numbers.tolist()
        flow = CompensatedFlow(base)
        for number in numbers.tolist():
            raise_if_interrupted()
            case = self.cases[number]
            if (rows := flow.solve(case).rows) is None:
                left.append(number)
                continue
            if broken := self.limits.broken(rows, case):
                findings.broken[number] = broken
            if final or not broken:
                readings = self.template.readings(rows, base.given)
                readings[self._places_of_readings.lost_in(case)] = np.nan
                findings.note(number, readings)
            tick(1)
        return findings, left

    def _run_linear(
        self,
        findings: Findings,
        factors: DistributionFactors,
        values: Values,
        numbers: Ints,
        moves: Mapping[int, Floats],
        final: bool,
        tick: Callable[[int], object],
    ) -> None:
        """Only the outages that break a limit need all rows of their states."""
        rows, given = factors.intact_rows(values), self.template.given(values)
        violated = np.unique(factors.violations(rows, numbers, moves)[0])
        for number, after in factors.states(rows, violated, moves):
            if broken := self.limits.broken(after, self.cases[number]):
                findings.broken[number] = broken
        noted = numbers if final else np.setdiff1d(numbers, list(findings.broken))
        tick(len(numbers) - len(noted))
        for part, states in factors.variables(rows, noted, moves):
            raise_if_interrupted()
            readings = np.array([self.template.readings(each, given) for each in states])
            readings[self._places_of_readings.lost_in_each([self.cases[number] for number in part]).T] = np.nan
            findings.note(part, readings)
            tick(len(part))

    def note(
        self, findings: Findings, number: int, state: ContingencyState, rows: Floats | None, values: Values, final: bool
    ) -> None:
        """Put the power flow of a contingency's own state into the findings. Unless `final`, a cure may follow."""
        findings.broken.pop(number, None)
        if broken := Broken.by_failure(number) if rows is None else LimitRows(state).broken(rows):
            findings.broken[number] = broken
        if rows is not None and (final or not broken):
            findings.note(number, state.readings(rows, state.given(values)))

    def _run_on(self, executor: Any, values: Values, numbers: Ints) -> tuple[Findings, list[int]]:
        net = without_attachments(self.intact.point.grid.tables.net)
        recipe = partial(_build_screen, IntactRecipe.of(self.intact, net), self.cases)
        parts = dict(enumerate(np.array_split(numbers, max(2, len(numbers) // _PER_TASK))))
        arrays = [values[each] for each in self.intact.own.variables]
        workers = make_workers(dict.fromkeys(parts, recipe), executor, None)
        try:
            answers = workers.ask({key: partial(_task, arrays, part) for key, part in parts.items()}, symbolic=True)
        finally:
            workers.release()
        findings = Findings(self.intact.point.grid, len(self.cases))
        for found, _ in answers.values():
            findings.merge(found)
        return findings, [number for _, left in answers.values() for number in left]


def _build_screen(recipe: IntactRecipe, cases: Sequence[Contingency]) -> Screen:
    return Screen(recipe.build(), cases)


def _task(arrays: list[Floats], numbers: Ints, screen: Screen) -> tuple[Findings, list[int]]:
    return screen.run_plain(dict(zip(screen.intact.own.variables, arrays, strict=True)), numbers)
