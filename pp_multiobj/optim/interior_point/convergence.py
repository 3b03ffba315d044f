"""How far an iterate is from an optimum, and when to stop."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.interior_point.direction import PrimalDual
from pp_multiobj.optim.interior_point.standard_form import StandardForm

_NEARLY, _NEARLY_IN_A_ROW = 1e-5, 5
"""Rounding can keep the errors above the tolerance. A feasible point counts if they stay below this instead."""
_ROUNDING = 1e-8
"""Rounding alone can leave this much of a dual error."""
_GAIN, _NEARLY_FEASIBLE, _SHORT_STEP = 0.9, 1e-4, 0.1


@dataclass(frozen=True)
class Rules:
    """The accuracy to reach, the way there, and the limits on the effort."""

    optimality: float = 1e-7
    """The tolerance on the dual error. That on complementarity is a tenth of it."""
    feasibility: float = 1e-7
    iterations: int = 200
    seconds: float = np.inf
    patience: int = 15
    """How many iterations without progress count as a stall. After a nearly feasible point, four times as many."""
    most_short_steps: float = np.inf
    """This many short steps in a row count as a stall too, unless some point was nearly feasible."""
    predicts: bool = True
    """Whether to take predictor-corrector steps. Without them, the barrier parameter falls slowly and more safely."""
    refines: bool = True
    """Whether to refine the solutions of the KKT system, which costs a team many exchanges."""
    least_proximal: float = 1e-12
    """The floor of the term on the diagonal that keeps pivots from zero. A higher one slows steps along flat parts."""
    excursion: float = 2.0
    """How far the violation may rise above the first, as a factor. With all but unlimited variables, a step that only
    lowers the objective can leave any feasible point far behind."""
    warm_barrier: float = 1e-2
    """The barrier parameter with which a warm start is centred."""
    log: Callable[..., object] = logging.getLogger(__package__).debug
    """Takes a line per iteration, as a logger does: a format and its values."""


class Errors(NamedTuple):
    """The largest residual of each optimality condition, scaled as by Wächter and Biegler (2006)."""

    primal: float
    dual: float
    complementarity: float
    gap: float
    """The mean of d * z."""


class Totals(NamedTuple):
    """An iterate's objective, its scaled violation theta = |c|_1, the sum of log d, and its largest variable."""

    f: float
    theta: float
    logs: float
    largest: float


def measure(form: StandardForm, point: PrimalDual, stationarity: Floats) -> tuple[Errors, Totals]:
    products, count = point.d * point.z, form.bound_count
    (f, logs, y_size, z_size, gaps), (product, largest), (violation, scaled, dual) = form.team.tally(
        [point.f, np.log(point.d).sum(), np.abs(point.y) @ (1 / form.row_scale), point.z.sum(), products.sum()],
        [products.max(initial=0.0), np.abs(point.w[: form.n]).max(initial=0.0)],
        [point.c, point.c * form.row_scale],
        [(stationarity - form.spread(form.sign * point.z)) * form.column_scale],
    )
    size = max(1.0, (y_size + z_size) / (form.row_count + count) / 100)
    # Large multipliers excuse larger errors, but diverging ones must not excuse any.
    errors = Errors(
        violation[1],
        float(dual[1] / min(size, 1e4)),
        float(product / min(max(1.0, z_size / count / 100), 100)),
        float(gaps / count),
    )
    return errors, Totals(f, scaled[0], logs, largest)


class Progress:
    """Watches the iterates. It tells an optimum and a stall, and keeps the best iterate."""

    def __init__(self, rules: Rules, f_scale: float) -> None:
        self._rules, self._iterates, self._nearly, self._idle = rules, 0, 0, 0
        # One steep part of the objective scales all others down, and they still have to be optimal.
        self.complementarity = min(rules.optimality / 10, 1e-6 * f_scale)
        self._dual, self._loose_dual = min(rules.optimality, 0.01 * f_scale), min(_NEARLY, max(f_scale, _ROUNDING))
        self._loose_complementarity = _NEARLY * f_scale
        self._least, self._least_error = np.full(2, np.inf), np.inf
        self.best: PrimalDual | None = None
        self.was_nearly_feasible = False
        self._short_steps = 0

    def note_step(self, length: float) -> None:
        self._short_steps = self._short_steps + 1 if length < _SHORT_STEP else 0

    def is_optimal(self, point: PrimalDual, errors: Errors, theta: float) -> bool:
        """Take note of the next iterate, and tell whether it is the optimum."""
        measures = np.array([max(theta, self._rules.feasibility), errors.gap])
        gains = measures < _GAIN * self._least
        self._idle, self._least = 0 if gains.any() else self._idle + 1, np.where(gains, measures, self._least)
        if (error := max(errors.primal, errors.gap)) < self._least_error:
            self.best, self._least_error = point, error
        self.was_nearly_feasible |= errors.primal <= _NEARLY_FEASIBLE and self._iterates > 0
        self._iterates += 1
        feasible = errors.primal <= self._rules.feasibility
        nearly = errors.dual <= self._loose_dual and errors.complementarity <= self._loose_complementarity
        self._nearly = self._nearly + 1 if feasible and nearly else 0
        exact = errors.dual <= self._dual and errors.complementarity <= self.complementarity
        return (feasible and exact) or self._nearly >= _NEARLY_IN_A_ROW

    @property
    def has_stalled(self) -> bool:
        """Whether neither the violation nor the gap has reached a new low for long, or the steps only creep."""
        if self.was_nearly_feasible:
            return self._idle >= 4 * self._rules.patience
        return self._idle >= self._rules.patience or self._short_steps >= self._rules.most_short_steps
