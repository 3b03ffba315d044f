"""The energy in storage units, which links each time step to the one before."""

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick, stack
from pp_multiobj.data.size_factors import MOST
from pp_multiobj.grid.columns import UNLIMITED
from pp_multiobj.multiperiod.horizon import Horizon
from pp_multiobj.multiperiod.stored_energy import RESERVE_ENDS, Drawable, StorageData
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.disjunctions import Exclusive
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

_LONGEST_HOURS = 10.0
_VAST = 1e3
"""A capacity of so many times a unit's size is a placeholder, which never fills."""


class StoredEnergy:
    """Adds, for each scheduled unit and step, with the charging power c >= 0 and the discharging power d >= 0:

        P = c - d,    E = retained E_before + hours (charging c - d / discharging + inflow - spill),    c d = 0.

    The spill lies between 0 and the inflow. A unit without losses needs neither c nor d. Each unit's variables are in
    shares of its own size. A size factor multiplies its limits, its inflow and its energy at the start.
    """

    def __init__(self, horizon: Horizon) -> None:
        timing, problem, rows = horizon.timing, horizon.problem, horizon.tables["storage"]
        data, steps = StorageData.of(horizon.tables, timing.profiles), len(horizon.labels)
        self._data = data
        self._largest = np.where(horizon.is_sized("storage")[: len(rows)], np.fmin(rows[MOST], UNLIMITED), 1.0)
        self._units = units = np.flatnonzero(timing.scheduled)
        # A capacity may be a placeholder.
        power = np.fmax(np.abs(rows["min_p_mw"]), np.abs(rows["max_p_mw"]))[units]
        size = np.fmin(data.highest[0, units], _LONGEST_HOURS * np.where(power > 0, power, 100 * horizon.base))
        self._size = size = np.where(size > 0, size, horizon.base)
        entries, sizes = (np.arange(steps)[:, None] * len(rows) + units).ravel(), np.tile(size, steps)
        hours, charging, discharging, retained, lowest, highest = (
            np.broadcast_to(each, (steps, len(rows))).ravel()[entries]
            for each in (data.hours, data.charging, data.discharging, data.retained, data.lowest, data.highest)
        )
        given = timing.start_mwh[units] / size
        self._is_cyclic = is_free = np.isnan(given)
        guess = np.where(is_free, np.minimum(highest[: len(units)] / size, 1) / 2, given)
        is_sized, factors = horizon.is_sized("storage")[entries], pick(horizon.size_factors("storage"), entries)
        self._factors = factors
        moves = is_free | is_sized[: len(units)]
        self._start = problem.variable(
            "storage.start", guess, np.where(moves, -np.inf, given), np.where(moves, np.inf, given)
        )
        if len(at := np.flatnonzero(moves & ~is_free)):
            problem.equate("storage.start", pick(self._start.expr, at) - pick(factors, at) * given[at])
        energy = problem.variable("storage.e", np.tile(guess, steps))
        self._energy = energy
        self._energies = stack([self._start.expr, energy.expr])
        p = pick(horizon.column("storage", "p_mw"), entries) / sizes
        everything, last = np.arange(len(entries)), np.arange(len(entries) - len(units), len(entries))
        gain = energy.expr - pick(self._energies, everything) * retained
        if data.inflow[:, units].any():
            gain = gain - _kept_inflow(problem, data.inflow.ravel()[entries] * hours / sizes, factors, is_sized)
        is_lossy = charging * discharging < 1
        if len(ideal := np.flatnonzero(~is_lossy)):
            problem.equate("storage.energy", pick(gain - p * hours, ideal))
        if len(lossy := np.flatnonzero(is_lossy)):
            c, d = (problem.variable(f"storage.{way}", np.full(len(lossy), 0.01), 0.0) for way in ("c", "d"))
            stored, drawn = (hours * charging)[lossy], (hours / discharging)[lossy]
            problem.equate("storage.p", pick(p, lossy) - c.expr + d.expr)
            problem.equate("storage.energy", pick(gain, lossy) - c.expr * stored + d.expr * drawn)
            most = [
                np.concatenate([each.grid.tables["storage"][name] for each in horizon.points])[entries][lossy]
                * sign
                / sizes[lossy]
                for name, sign in (("max_p_mw", 1), ("min_p_mw", -1))
            ]
            _limit_turnover(problem, c, d, *most, factors=pick(factors, lossy))
            largest = np.array(most) * np.where(is_sized, np.tile(rows[MOST][units], steps), 1.0)[lossy]
            problem.choices.append(Exclusive(c, d, drawn / stored, lossy // len(units) % 2 == 0, largest))
        if is_free.any():
            self._close_cycles(horizon, pick(energy.expr, last) - self._start.expr, entries[last])
        for name, bound in (("min_e_mwh", lowest), ("max_e_mwh", highest)):
            cell, upper = ("storage", name), name == "max_e_mwh"
            horizon.limit(
                problem, cell, entries, energy, everything, bound, sizes, upper=upper, kind="p", cause="stored energy"
            )
        capacity = np.where(highest[last] > 0, highest[last], np.nan)
        horizon.limit(
            problem,
            ("storage", "min_final_soc_percent"),
            entries[last],
            energy,
            last,
            100 * timing.final_mwh[units] / capacity,
            100 * size / capacity,
            upper=False,
            kind="setting",
            cause="stored energy",
        )
        self._tie_reserves(horizon)

    def _close_cycles(self, horizon: Horizon, gain: Expr, entries: Ints) -> None:
        """Add gain = 0. A vehicle may be unable to charge what it drives, so for it that is a limit with a name."""
        drives = (self._data.inflow[:, self._units] < 0).any(axis=0)
        if len(at := np.flatnonzero(self._is_cyclic & ~drives)):
            horizon.problem.equate("storage.cycle", pick(gain, at))
        if len(at := np.flatnonzero(self._is_cyclic & drives)):
            block = horizon.problem.constrain("storage.cycle", pick(gain, at), upper=0.0)
            horizon.limit(
                horizon.problem,
                ("storage", "energy gained in a cycle"),
                entries[at],
                block,
                np.arange(len(at)),
                np.zeros(len(at)),
                self._size[at],
                upper=False,
                kind="p",
                cause="stored energy",
            )

    def _tie_reserves(self, horizon: Horizon) -> None:
        """The points that have such variables are built one by one."""
        problem, (lowest, highest) = horizon.problem, RESERVE_ENDS
        self._corrective_mw = np.zeros_like(self._data.inflow)
        for step, point in enumerate(horizon.points):
            for rows, variable in point.variables.get(("storage", lowest), ()):
                least = self._least_power(problem, step, rows.positions)
                problem.equate("storage.reserve", variable.expr - least / horizon.base)
            for rows, variable in point.variables.get(("storage", highest), ()):
                problem.equate("storage.reserve", variable.expr - self._most_power(step, rows.positions) / horizon.base)
                self._corrective_mw[step, rows.positions] = np.fmin(rows["max_p_mw"], UNLIMITED)

    def _left(self, step: Ints | int, positions: Ints) -> tuple[Expr, Floats]:
        """Return the MWh that some scheduled units retain from before a step, by its number, and their sizes."""
        places = np.searchsorted(self._units, positions)
        size, retained = self._size[places], self._data.retained[step, positions]
        return pick(self._energies, step * len(self._units) + places) * (size * retained), size

    def _factors_in(self, step: Ints | int, positions: Ints) -> Expr:
        return pick(self._factors, step * len(self._units) + np.searchsorted(self._units, positions))

    def drawable(self, steps: Ints, positions: Ints) -> Drawable:
        """Return what some scheduled units could give up, each in the step of its number."""
        return self._data.drawable(
            steps, positions, self._left(steps, positions)[0], self._factors_in(steps, positions)
        )

    def _least_power(self, problem: Problem, step: int, positions: Ints) -> Expr:
        """Return the least MW that the units could keep up through a step. What a drive lacks has to be charged."""
        data, (left, size) = self._data, self._left(step, positions)
        charging, discharging, inflow = (
            each[step, positions] for each in (data.charging, data.discharging, data.inflow)
        )
        hours = data.hours[step, 0]
        needed = data.lowest[step, positions] - inflow * hours
        missing = self._factors_in(step, positions) * needed - left
        least = missing * (discharging / hours)
        if (drives := (inflow < 0) & (charging * discharging < 1)).any():
            lacking = problem.variable(
                "storage.lacking",
                np.zeros(len(size)),
                0.0,
                np.where(drives, needed / size * self._largest[positions], 0.0),
            )
            problem.constrain("storage.lacking", pick(lacking.expr - missing / size, np.flatnonzero(drives)), lower=0.0)
            least = least + lacking.expr * (size * (1 / charging - discharging) / hours)
        return least

    def _most_power(self, step: int, positions: Ints) -> Expr:
        """Return the most MW that the units could take through a step, while they spill their inflow."""
        data, (left, size) = self._data, self._left(step, positions)
        highest, hours = data.highest[step, positions], data.hours[step, 0]
        outflow = -data.inflow[step, positions].clip(max=0)
        capacity = np.minimum(highest, _VAST * size) + outflow * hours
        room = self._factors_in(step, positions) * capacity - left * (highest < _VAST * size)
        return room / (data.charging[step, positions] * hours)

    def spill_mw(self, solution: Solution, start: Floats, p_mw: Floats, factors: Floats) -> Floats:
        """Return the least spill that goes with these powers. The solver's own is arbitrary where energy is plenty."""
        data, units = self._data.at_size(factors), self._units
        if not (data.inflow > 0).any():
            return np.zeros_like(p_mw)
        solved = np.full(data.inflow.shape, np.nan)
        solved[:, units] = solution.values[self._energy].reshape(-1, len(units)) * self._size
        ceiling = np.full(data.inflow.shape, np.nan)
        # The room that the solver has left for corrective charging stays free, and a cycle closes.
        intake = data.hours * data.charging * self._corrective_mw * factors
        roomy = (data.highest - intake) / data.retained
        ceiling[:-1] = np.where(self._corrective_mw[1:] > 0, np.maximum(solved[:-1], roomy[1:]), np.nan)
        ceiling[-1, units[self._is_cyclic]] = start[units[self._is_cyclic]]
        return data.spill(start, p_mw, ceiling)

    def start_mwh(self, solution: Solution, given: Floats) -> Floats:
        """Return each unit's energy at the start, with the OPF's choice where `given` has none."""
        start = given.copy()
        start[self._units] = solution.values[self._start] * self._size
        return start


def _kept_inflow(problem: Problem, inflow: Floats, factors: Expr, is_sized: Flags) -> Expr:
    """Return the inflow less its spill. An outflow is taken in full."""
    grows = is_sized & (inflow > 0)
    kept = problem.variable("storage.inflow", inflow.clip(0) / 2, 0.0, np.where(grows, np.inf, inflow.clip(0))).expr
    if grows.any():
        problem.constrain("storage.inflow", pick(kept - factors * inflow, np.flatnonzero(grows)), upper=0.0)
    return kept + factors * inflow.clip(max=0)


def _limit_turnover(
    problem: Problem, c: Variable, d: Variable, most_c: Floats, most_d: Floats, *, factors: Expr
) -> None:
    """Add c / most_c + d / most_d <= size, the tightest convex bound on charging and discharging at once."""
    c.upper[most_c <= 0], d.upper[most_d <= 0] = 0.0, 0.0
    if len(both := np.flatnonzero((most_c > 0) & (most_d > 0))):
        slopes = [problem.parameter("storage.turnover", 1 / each[both]).expr for each in (most_c, most_d)]
        turnover = pick(c.expr, both) * slopes[0] + pick(d.expr, both) * slopes[1]
        problem.constrain("storage.turnover", turnover - (pick(factors, both) - 1), upper=1.0)
