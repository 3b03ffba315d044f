"""Ramp limits between consecutive time steps.

Each one ties two steps together, which fills the solver's factors, and most never bind. So on a large grid they are
lazy constraints.
"""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick, stack
from pp_multiobj.commitment.transitions import Transitions
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.point import Point
from pp_multiobj.multiperiod.horizon import Horizon, change
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

RAMP = "max_ramp_mw_per_hour"
RAMPED = dict.fromkeys(("ext_grid", "gen", "sgen", "load", "storage"), ("p_mw", "p_mw")) | {
    "load_dc": ("p_dc_mw", "p_dc"),
    "source_dc": ("p_dc_mw", "p_dc"),
    "dcline": ("p_from_mw", "sent"),
    "vsc": ("p_mw", "p_dc"),
}
"""By table: the result that a ramp limit bounds, and the variable that a row has if the OPF can move it."""
_FEW_PER_STEP = 40
_RESERVE, _STEPS_AROUND = 6.0, 5
_NEAR = 0.5
"""A limit enters with those that are violated if the change is above this share of it."""


class _TableRamps:
    """The ramp limits of one table: |P - P_before| <= hours max_ramp_mw_per_hour.

    A unit that starts or stops jumps to or from its `min_p_mw`, and only the power above that ramps.
    """

    def __init__(self, horizon: Horizon, table: str, limits: Floats, transitions: Transitions | None) -> None:
        self._horizon, self.table, (column, variable) = horizon, table, RAMPED[table]
        self._key, self._limits, self.size = (table, column), limits.ravel(), limits.shape[1]
        self._variable = variable
        live, moves = horizon.is_live(table), horizon.has(table, variable)
        before = horizon.timing.before.get(self._key)
        if transitions:
            before = np.full(self.size, np.nan) if before is None else before.copy()
            before[transitions.units.positions] = transitions.history.p_mw
        linked, self._earlier = horizon.with_earlier(table, column, live, before)
        if transitions:  # after an outage it starts as after any other stop
            later = transitions.units.in_all_rows[~transitions.units.is_first]
            linked[later] = live[later]
        self.is_sized = horizon.is_sized(table)
        if self.is_sized.any():  # the power before the first step grows with the size too
            first = np.arange(self.size)
            self._earlier = self._earlier * stack([pick(horizon.size_factors(table), first), np.ones(len(live))])
        self.applies = linked & ~np.isnan(self._limits)
        self.can_bind = self.applies & (moves | np.append(np.zeros(self.size, dtype=bool), moves[: -self.size]))
        """Between two fixed powers a limit can only be broken, and it enters the problem only if it is."""
        self._hours = np.repeat(horizon.timing.profiles.hours, self.size)
        self.allowed = self._limits * self._hours
        self.included = np.zeros(len(moves), dtype=bool)
        self.changes = change(horizon, self._key, self._earlier, np.arange(len(moves)))
        self.is_committed = np.zeros(len(moves), dtype=bool)
        if transitions:
            units = transitions.units
            self.changes -= transitions.jumps_mw()
            self.is_committed[units.in_all_rows] = True
            self.can_bind[units.in_all_rows] &= self.allowed[units.in_all_rows] < transitions.widest_change_mw()

    def at(self, entries: Ints) -> tuple[Floats, Floats, Expr]:
        """Return the limits of some entries, their hours, and their changes, which are zero without a step before."""
        used = pick(self.changes, entries) * self.applies[entries].astype(float)
        return self._limits[entries], self._hours[entries], used

    def shares(self, changes: Floats) -> Floats:
        """Return each change as a share of its limit, beyond the solver's tolerance."""
        return np.where(self.applies, np.abs(changes) / (self.allowed + 1e-7 * self._horizon.base), 0.0)

    def reduced_costs(self, solution: Solution) -> Floats:
        """Return the size of the multiplier on each entry's limits, which is zero for a marginal unit."""
        found = []
        for point in self._horizon.points:
            found.append(np.full(len(point.grid.tables[self.table]), np.inf))
            for rows, variable in point.variables.get((self.table, self._variable), ()):
                found[-1][rows.positions] = np.abs(solution.duals[variable])
        return np.concatenate(found)

    def include(self, problem: Problem, chosen: Flags) -> None:
        entries: Ints = np.flatnonzero(chosen & ~self.included)
        if not len(entries):
            return
        self.included[entries], horizon = True, self._horizon
        horizon.timing.tight_ramps[self.table] = self.included
        block = problem.constrain(f"{self.table}.ramp", pick(self.changes, entries) / horizon.base)
        for sign in (1, -1):
            horizon.limit(
                problem,
                (self.table, RAMP),
                entries,
                block,
                np.arange(len(entries)),
                self._limits[entries],
                sign * horizon.base / self._hours[entries],
                upper=sign > 0,
                kind="setting",
                cause="ramp limit",
            )


class Ramps:
    """Adds the ramp limits of all units and HVDC links to a horizon."""

    def __init__(self, horizon: Horizon, transitions: Mapping[str, Transitions]) -> None:
        self._horizon, self._tables = horizon, list[_TableRamps]()
        for table in (table for table in RAMPED if len(horizon.tables[table])):
            limits = horizon.timing.profiles.column(horizon.tables, table, RAMP)
            if not np.isnan(limits).all():
                self._tables.append(_TableRamps(horizon, table, limits, transitions.get(table)))
        few = sum(each.can_bind.sum() for each in self._tables) <= _FEW_PER_STEP * len(horizon.labels)
        for each in self._tables:
            known = horizon.timing.tight_ramps.get(each.table, np.zeros(0, dtype=bool))
            at_once = each.can_bind & (few | each.is_committed | np.resize(known, len(each.applies)))
            each.include(horizon.problem, at_once | (each.applies & each.is_sized))
        if any((each.applies & ~each.included).any() for each in self._tables):
            horizon.problem.add_lazy("ramp limits", self._review)

    def at(self, point: Point, rows: Rows) -> tuple[Floats, Floats, Expr]:
        """Return for some rows of a point what `_TableRamps.at` does. The limits may be NaN."""
        for each in (each for each in self._tables if each.table == rows.table):
            return each.at(self._horizon.first_step(point) * each.size + rows.positions)
        return np.full(len(rows), np.nan), np.ones(len(rows)), np.zeros(len(rows))

    def _review(self, solution: Solution) -> Problem | None:
        changes = solution.evaluate(*(each.changes for each in self._tables))
        shares = [each.shares(values) for each, values in zip(self._tables, changes, strict=True)]
        if not any((own[~each.included] > 1).any() for each, own in zip(self._tables, shares, strict=True)):
            return None
        added = Problem()
        for each, own, likely in zip(self._tables, shares, self._next_in_merit_order(solution, changes), strict=True):
            each.include(added, (own > 1) | (each.can_bind & ((own > _NEAR) | likely)))
        return added

    def _next_in_merit_order(self, solution: Solution, changes: list[Floats]) -> list[Flags]:
        """Tell which units would take over from those that are too slow. Each would else cost a round of its own.

        They are those with the least reduced cost, until together they can ramp several times the step's excess.
        """
        steps = len(self._horizon.labels)

        def joined(parts: list[Floats]) -> Floats:
            return np.hstack([each.reshape(steps, -1) for each in parts])

        allowed = joined([np.where(each.can_bind, each.allowed, 0.0) for each in self._tables])
        excess = np.where(allowed > 0, np.abs(joined(changes)) - allowed, 0.0).clip(0).sum(axis=1)
        costs = joined([each.reduced_costs(solution) for each in self._tables])
        # A ramp that is too slow has to begin earlier, or end later.
        excess, costs = maximum_filter1d(excess, _STEPS_AROUND), minimum_filter1d(costs, 2, axis=0)
        order = np.argsort(costs, axis=1, kind="stable")
        ranked = np.take_along_axis(allowed, order, axis=1)
        chosen = np.empty(costs.shape, dtype=bool)
        np.put_along_axis(chosen, order, ranked.cumsum(axis=1) - ranked < _RESERVE * excess[:, None], axis=1)
        return [each.ravel() for each in np.hsplit(chosen, np.cumsum([each.size for each in self._tables])[:-1])]
