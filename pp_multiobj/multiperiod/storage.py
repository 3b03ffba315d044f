"""The energy in storage units, which links each time step to the one before."""

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick, stack
from pp_multiobj.multiperiod.horizon import Horizon
from pp_multiobj.multiperiod.stored_energy import RESERVE_ENDS, StorageData
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.disjunctions import Exclusive
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

_LONGEST_HOURS = 10.0
_VAST = 1e3
"""A capacity of so many times a unit's size is a placeholder, which never fills."""


class StoredEnergy:
    """Adds, for each scheduled unit and step, with the charging power c >= 0 and the discharging power d >= 0:

        P = c - d,    E = retained E_before + hours (charging c - d / discharging),    c d = 0.

    A unit without losses needs neither c nor d. Each unit's variables are in shares of its own size.
    """

    def __init__(self, horizon: Horizon) -> None:
        timing, problem, rows = horizon.timing, horizon.problem, horizon.tables["storage"]
        data, steps = StorageData.of(horizon.tables, timing.profiles), len(horizon.labels)
        self._data = data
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
        is_free = np.isnan(given)
        guess = np.where(is_free, np.minimum(highest[: len(units)] / size, 1) / 2, given)
        self._start = problem.variable(
            "storage.start", guess, np.where(is_free, -np.inf, given), np.where(is_free, np.inf, given)
        )
        energy = problem.variable("storage.e", np.tile(guess, steps))
        self._energies = stack([self._start.expr, energy.expr])
        p = pick(horizon.column("storage", "p_mw"), entries) / sizes
        everything, last = np.arange(len(entries)), np.arange(len(entries) - len(units), len(entries))
        gain = energy.expr - pick(self._energies, everything) * retained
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
            _limit_turnover(problem, c, d, *most)
            problem.choices.append(Exclusive(c, d, drawn / stored, lossy // len(units) % 2 == 0))
        if is_free.any():
            cycle = pick(energy.expr, last) - self._start.expr
            problem.equate("storage.cycle", pick(cycle, np.flatnonzero(is_free)))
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

    def _tie_reserves(self, horizon: Horizon) -> None:
        """The points that have such variables are built one by one."""
        for step, point in enumerate(horizon.points):
            for side, end in enumerate(RESERVE_ENDS):
                for rows, variable in point.variables.get(("storage", end), ()):
                    mw = self._power_range(step, rows.positions)[side]
                    horizon.problem.equate("storage.reserve", variable.expr - mw / horizon.base)

    def _power_range(self, step: int, positions: Ints) -> tuple[Expr, Expr]:
        """Return the least and the most MW that some scheduled units could keep up through a step, by its number."""
        data, places = self._data, np.searchsorted(self._units, positions)
        retained, lowest, highest = (each[step, positions] for each in (data.retained, data.lowest, data.highest))
        charging, discharging = data.charging[step, positions], data.discharging[step, positions]
        size, hours = self._size[places], data.hours[step, 0]
        left = pick(self._energies, step * len(self._units) + places) * (size * retained)
        room = np.minimum(highest, _VAST * size) - left * (highest < _VAST * size)
        return (lowest - left) * (discharging / hours), room / (charging * hours)

    def start_mwh(self, solution: Solution, given: Floats) -> Floats:
        """Return each unit's energy at the start, with the OPF's choice where `given` has none."""
        start = given.copy()
        start[self._units] = solution.values[self._start] * self._size
        return start


def _limit_turnover(problem: Problem, c: Variable, d: Variable, most_c: Floats, most_d: Floats) -> None:
    """Add c / most_c + d / most_d <= 1, the tightest convex bound on charging and discharging at once."""
    c.upper[most_c <= 0], d.upper[most_d <= 0] = 0.0, 0.0
    if len(both := np.flatnonzero((most_c > 0) & (most_d > 0))):
        slopes = [problem.parameter("storage.turnover", 1 / each[both]).expr for each in (most_c, most_d)]
        problem.constrain(
            "storage.turnover", pick(c.expr, both) * slopes[0] + pick(d.expr, both) * slopes[1], upper=1.0
        )
