"""A program in the form that the algorithm takes. With w = (x, s):

    minimise f(x)   subject to   c(w) = 0,   lower <= w <= upper

x holds the variables that are not fixed. The first rows of c are the equations, g(x) - g_lower. The others are the
inequalities, g(x) - s, each with a slack s that carries its bounds. Rows without any bound are left out.
"""

import numpy as np

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.optim.backends.protocol import Evaluators, Numbers
from pp_multiobj.optim.interior_point.kkt import KktSystem
from pp_multiobj.optim.interior_point.team import ALONE, Team
from pp_multiobj.optim.products import Pattern, stable_order

_STEEPEST = 100.0
"""The objective, the equations and the variables are scaled down until no derivative at the start is larger."""
_RELAXATION = 1e-10
"""Bounds are widened by this share, so that two which meet through an equation still leave an interior."""


def kinds(numbers: Numbers) -> tuple[Flags, Flags, Flags]:
    """Return which variables are free, which rows are equations, and which are inequalities."""
    equal, bounded = numbers.g_lower == numbers.g_upper, np.isfinite(numbers.g_lower) | np.isfinite(numbers.g_upper)
    return numbers.x_lower < numbers.x_upper, equal, bounded & ~equal


class Structure:
    """The part of a standard form that depends only on the `kinds`. Making it costs as much as several iterations."""

    def __init__(self, evaluators: Evaluators, free: Flags, equal: Flags, unequal: Flags, team: Team = ALONE) -> None:
        self.team = team
        self.free, self.rows = np.flatnonzero(free), np.concatenate([np.flatnonzero(equal), np.flatnonzero(unequal)])
        self.equations, n = int(np.count_nonzero(equal)), len(self.free)
        column, row = np.cumsum(free) - 1, np.full(len(equal), -1)
        row[self.rows] = np.arange(len(self.rows))
        jacobian, hessian = evaluators.jacobian_pattern, evaluators.hessian_pattern
        used = np.flatnonzero(free[jacobian.columns] & (row[jacobian.rows] >= 0))
        self.jacobian_entries = used = used[stable_order(row[jacobian.rows[used]])[0]]
        self.jacobian = Pattern(row[jacobian.rows[used]], column[jacobian.columns[used]], (len(self.rows), n))
        self.hessian_entries = used = np.flatnonzero(free[hessian.rows] & free[hessian.columns])
        among_free = Pattern(column[hessian.rows[used]], column[hessian.columns[used]], (n, n))
        self.kkt = KktSystem(among_free, self.jacobian, self.equations, team)


class StandardForm:
    """The functions and bounds of one solve. Bound k keeps the distance d = sign[k] * (w[at[k]] - edge[k]) positive."""

    def __init__(self, evaluators: Evaluators, structure: Structure, numbers: Numbers, negligible: float) -> None:
        self._evaluators, self._structure, self._numbers = evaluators, structure, numbers
        self.is_guess, self.negligible = numbers.is_guess, negligible
        """A violation that is not worth removing."""
        free, rows, self.equations = structure.free, structure.rows, structure.equations
        self.kkt, self.n, slacked = structure.kkt, len(free), rows[self.equations :]
        self.team = structure.team
        self._x, self._targets = numbers.x_lower.copy(), numbers.g_lower[rows]
        self._g_dual = np.zeros(len(numbers.g_lower))
        lower = np.concatenate([numbers.x_lower[free], numbers.g_lower[slacked]])
        upper = np.concatenate([numbers.x_upper[free], numbers.g_upper[slacked]])
        self._lower = lower - _RELAXATION * np.maximum(1, np.abs(lower))
        self._upper = upper + _RELAXATION * np.maximum(1, np.abs(upper))
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self.at, self.sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
        self._edge = np.concatenate([self._lower[below], self._upper[above]])
        self.room = np.minimum(np.maximum(1, np.abs(self._edge)), (self._upper - self._lower)[self.at])
        """For each bound, its size or, if less, the width of its range."""
        self.f_scale, self.row_scale, self.column_scale = 1.0, np.ones(len(rows)), np.ones(len(lower))

    def start(self, gap: Floats) -> tuple[Floats, Floats]:
        """Return w and d at the given start, moved so that it keeps a gap from each bound."""
        lower = self._lower + self.spread(gap * (self.sign > 0))
        upper = self._upper - self.spread(gap * (self.sign < 0))
        x = self.team.agree_on(self._numbers.x[self._structure.free].clip(lower[: self.n], upper[: self.n]))
        g = self._evaluators.constraints(self._whole(x), self._numbers.p)[self._structure.rows[self.equations :]]
        w = np.concatenate([x, g.clip(lower[self.n :], upper[self.n :])])
        return w, np.maximum(self.sign * (w[self.at] - self._edge), gap)

    def scale_objective(self) -> None:
        """Choose `f_scale`, and count the rows and the bounds of the whole problem."""
        x = self._numbers.x.clip(self._numbers.x_lower, self._numbers.x_upper)
        slopes = np.abs(self._evaluators.gradient(x, self._numbers.p)[self._structure.free])
        steepest = float(slopes[np.isfinite(slopes)].max(initial=_STEEPEST))
        (self.row_count, bounds), (steepest,), _ = self.team.tally([len(self.row_scale), len(self.at)], [steepest])
        self.f_scale, self.bound_count = _STEEPEST / steepest, max(1, bounds)

    def scale_constraints(self) -> None:
        """Choose the scales of the rows and of the variables, from the Jacobian where `linearise` was last."""
        pattern, sizes = self._structure.jacobian, np.abs(self.kkt.jacobian.data)
        in_row, in_column = np.full(len(self.row_scale), _STEEPEST), np.full(len(self.column_scale), _STEEPEST)
        np.maximum.at(in_row, pattern.rows, sizes)
        np.maximum.at(in_column, pattern.columns, sizes)
        in_column, in_row = self.team.add_up(in_column, in_row)
        self.row_scale[: self.equations] = _STEEPEST / in_row[: self.equations]
        self.column_scale = _STEEPEST / in_column

    def values(self, w: Floats) -> tuple[float, Floats]:
        """Return f and c."""
        self._targets[self.equations :] = w[self.n :]
        f, g = self._evaluators.values(self._whole(w), self._numbers.p)
        return self.f_scale * f, g.take(self._structure.rows) - self._targets

    def linearise(self, w: Floats) -> Floats:
        """Put the Jacobian into the KKT system, and return the gradient of f."""
        x, p = self._whole(w), self._numbers.p
        self._jacobian, self._gradient = self._evaluators.jacobian(x, p), self._evaluators.gradient(x, p)
        self._jacobian.take(self._structure.jacobian_entries, out=self.kkt.jacobian.data, mode="clip")
        return self.f_scale * self._gradient.take(self._structure.free)

    def curve(self, w: Floats, y: Floats) -> None:
        """Put the Hessian of the Lagrangian, f + y'c, into the KKT system."""
        self._g_dual[self._structure.rows] = y
        entries = self._evaluators.hessian(self._whole(w), self._numbers.p, self.f_scale, self._g_dual)
        entries.take(self._structure.hessian_entries, out=self.kkt.hessian, mode="clip")

    def spread(self, per_bound: Floats) -> Floats:
        """Add up a value per bound, for each entry of w."""
        return np.bincount(self.at, per_bound, len(self._lower)).astype(float, copy=False)

    def given_multipliers(self) -> tuple[Floats, Floats] | None:
        """Return y and z, if the start is warm."""
        numbers, structure = self._numbers, self._structure
        if numbers.x_dual is None or numbers.g_dual is None:
            return None
        y = self.f_scale * numbers.g_dual[structure.rows]
        outward = np.concatenate([self.f_scale * numbers.x_dual[structure.free], y[self.equations :]])
        return y, np.maximum(0, -self.sign * outward[self.at])

    def answer(self, w: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the program's variables, their multipliers, and those of its rows. `linearise` was last at w."""
        pattern, g_dual = self._evaluators.jacobian_pattern, np.zeros_like(self._g_dual)
        g_dual[self._structure.rows] = y / self.f_scale
        # A row without a multiplier may be one that has no derivative here.
        pull = np.where(g_dual[pattern.rows] == 0, 0.0, self._jacobian * g_dual[pattern.rows])
        x_dual = -self._gradient - np.bincount(pattern.columns, pull, len(self._x))
        x_dual[self._structure.free] = -self.spread(self.sign * z)[: self.n] / self.f_scale
        return self._whole(w).copy(), x_dual, g_dual

    def _whole(self, w: Floats) -> Floats:
        self._x[self._structure.free] = w[: self.n]
        return self._x
