"""Starts and stops: u - u_before = v - w, with the minimum times, the output around them, and their costs.

This is the tight and compact model of Morales-España, Latorre and Ramos (2013), for steps of any length.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick
from pp_multiobj.commitment.history import UnitHistory
from pp_multiobj.commitment.unit_steps import UnitSteps
from pp_multiobj.data.commitment import COMMITTED, START_STOP_COST
from pp_multiobj.model.point import FurtherCost
from pp_multiobj.optim.functions import to_casadi
from pp_multiobj.optim.problem import Problem

_INSTANT = 1e-6
"""Hours that differ by less are the same."""


@dataclass(frozen=True)
class Ceiling:
    """Some entries' P, with any reserve, is at most `mw`. `column` says so, and has the value `bound`."""

    column: str
    entries: Ints
    mw: Expr
    bound: Floats


class Transitions:
    """The committable units of one table in all steps. Each vector has an entry for each of `units`.

    Attributes:
        on, starts, stops: u, v and w. A unit starts or stops as its step begins.
    """

    def __init__(self, problem: Problem, units: UnitSteps, history: UnitHistory) -> None:
        self.units, self.history, self._problem = units, history, problem
        self.on = units.result(COMMITTED)
        self._was_on = np.tile(history.is_on, len(units.hours))
        self._has_past = ~units.is_first | ~np.isnan(self._was_on)
        self._change = (self.on - units.before(self.on, np.nan_to_num(history.is_on))) * self._has_past.astype(float)
        self.starts, self.stops = (self._flags(problem, name, self._has_past) for name in ("start", "stop"))
        at = np.flatnonzero(self._has_past)
        problem.equate(f"{units.table}.starts and stops", pick(self._change - self.starts + self.stops, at))
        self._hold("min_up_hours", self.starts, self.on, self._was_on == 1)
        self._hold("min_down_hours", self.stops, 1 - self.on, self._was_on == 0)
        for each in self.ceilings(only_at_transitions=True):
            self._limit_output(each)
        self._stop_from_initial_power()
        self._add_costs()

    def _flags(self, problem: Problem, name: str, is_possible: Flags) -> Expr:
        """Add a variable that follows from u, and is 0 or 1 with it."""
        variable = problem.variable(f"{self.units.table}.{name}", np.zeros(len(self.units)), 0.0, is_possible)
        problem.implied_integers.append(variable)
        return variable.expr

    def _recent(self, hours: Floats) -> sp.csr_matrix:
        """Return the matrix that adds up, for each entry, its own step and those that began less than `hours` ago."""
        units = self.units
        first = np.searchsorted(units.begins, units.begins[units.step] - np.nan_to_num(hours) + _INSTANT)
        counts = np.where(units.is_first, 0, units.step - np.minimum(first, units.step)) + 1
        rows = np.repeat(np.arange(len(units)), counts)
        back = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)
        return sp.csr_matrix((np.ones(len(rows)), (rows, rows - back * units.count)), (len(units), len(units)))

    def _hold(self, column: str, changes: Expr, state: Expr, was_so: Flags) -> None:
        """Add the recent changes into a state <= that state. One from before the first step counts too."""
        units, hours = self.units, self.units.column(column)
        recent = self._recent(hours)
        is_owed = was_so & (units.begins[units.step] < np.tile(self.history.owed_hours, len(units.hours)) - _INSTANT)
        can_hold = np.ones(len(units), dtype=bool)
        if column == "min_up_hours":  # an outage ends a run, however short
            is_owed &= units.has_been_live
            recent, can_hold = units.since_last_outage(recent), units.is_live
        is_limit = ((recent.getnnz(axis=1) > 1) | is_owed) & can_hold
        excess = ca.mtimes(to_casadi(recent), changes) + is_owed.astype(float) - state
        block = self._problem.constrain(f"{units.table}.{column}", excess, upper=np.where(is_limit, np.inf, 0.0))
        at = np.flatnonzero(is_limit)
        cause = "minimum up time" if column == "min_up_hours" else "minimum down time"
        edge = np.zeros(len(at))
        self._problem.limits += units.limit(column, at, hours[at], block, at, edge, _no_length, "setting", cause)

    def ceilings(self, *, only_at_transitions: bool = False) -> list[Ceiling]:
        """Return max_p_mw u - (max_p_mw - max_start_p_mw) (v + w_next), for the entries that are live.

        A unit that may run for one step only takes a row for its start and another for its stop. An outage
        needs no run-down. A unit with a fixed power can go beyond that by its reserve.
        """
        units, at_start = self.units, self.units.column("max_start_p_mw")
        offer = np.nan_to_num(units.column("max_reserve_mw"))
        most = units.most_mw + np.where(units.column("controllable"), 0.0, offer)
        cut = np.nan_to_num(most - at_start).clip(0)
        runs_on = units.column("min_up_hours") > units.hours[units.step] + _INSTANT
        stays_live = units.after(units.is_live.astype(float))
        stops_next, full = units.after(self.stops) * stays_live, self.on * most
        parts = [
            ("max_start_p_mw", cut > 0, full - (self.starts + stops_next * runs_on.astype(float)) * cut, at_start),
            ("max_start_p_mw", (cut > 0) & ~runs_on & (stays_live > 0), full - stops_next * cut, at_start),
            ("max_p_mw", (cut == 0) & (not only_at_transitions), full, most),
        ]
        chosen = [(column, np.flatnonzero(flags & units.is_live), mw, bound) for column, flags, mw, bound in parts]
        return [Ceiling(column, at, pick(mw, at), bound[at]) for column, at, mw, bound in chosen if len(at)]

    def jumps_mw(self) -> Expr:
        """Return for each row of the table in each step the change of P that is no ramp: to or from `min_p_mw`."""
        units, least = self.units, self.units.least_mw
        return units.in_table(self.starts * least - self.stops * units.before(least, least[: units.count]))

    def widest_change_mw(self) -> Floats:
        """Return the most that each entry's P can change from the step before, apart from the jumps."""
        units, first = self.units, np.arange(self.units.count)
        initial = np.where(self.history.is_on == 1, self.history.p_mw, np.nan)
        least = units.before(units.least_mw, np.fmin(units.least_mw[first], initial))
        most = units.before(units.most_mw, np.fmax(units.most_mw[first], initial))
        return np.maximum(units.most_mw, most) - np.minimum(units.least_mw, least)

    def _limit_output(self, ceiling: Ceiling) -> None:
        excess = pick(self.units.result("p_mw"), ceiling.entries) - ceiling.mw
        self.units.limit_power(self._problem, ceiling.column, ceiling.entries, ceiling.bound, excess, "start-up output")

    def _stop_from_initial_power(self) -> None:
        """A unit that was above `max_start_p_mw` before the first step cannot stop at once."""
        units, at_start = self.units, self.units.column("max_start_p_mw")
        above = np.tile(self.history.p_mw, len(units.hours)) - at_start
        if len(at := np.flatnonzero(units.is_first & units.is_live & (above > 1e-6))):
            excess = pick(self.stops, at) * above[at]
            units.limit_power(self._problem, "max_start_p_mw", at, at_start[at], excess, "start-up output")

    def _add_costs(self) -> None:
        """A start after a long time off costs more. It is one, unless a stop was recent: z >= v - recent stops."""
        units, support = self.units, Problem()
        start, stop = (np.nan_to_num(units.column(name)) for name in ("start_eur", "stop_eur"))
        started, stopped = ca.fmax(self._change, 0), ca.fmax(-self._change, 0)
        bound, exact = self.starts * start + self.stops * stop, started * start + stopped * stop
        off_before = np.tile(self.history.off_hours, len(units.hours)) + units.begins[units.step]
        cheaper = start
        for kind in ("warm", "cold"):
            cost, hours = units.column(f"{kind}_start_eur"), units.column(f"{kind}_start_hours")
            rise = np.nan_to_num(cost - cheaper) * (off_before >= hours - _INSTANT)
            cheaper = np.fmax(cheaper, cost)
            if rise.any():
                recent = to_casadi(self._recent(hours) - sp.identity(len(units)))
                is_late = self._flags(support, f"{kind} start", rise > 0)
                late = is_late - self.starts + ca.mtimes(recent, self.stops)
                support.constrain(f"{units.table}.{kind} start", pick(late, np.flatnonzero(rise)), lower=0.0)
                bound += is_late * rise
                exact += ca.fmax(started - ca.mtimes(recent, stopped), 0) * rise
        units.add_result(START_STOP_COST, exact)
        if cheaper.any() or stop.any():
            per_hour = 1 / units.hours[units.step]
            for point, (summed_bound, summed) in units.sums_by_point(bound * per_hour, exact * per_hour):
                point.further_costs.append(FurtherCost(summed_bound, summed, support))


def _no_length(excess: Floats) -> Floats:
    """A row tells that a run has ended too soon, but not how long it was."""
    return np.full(len(excess), np.nan)
