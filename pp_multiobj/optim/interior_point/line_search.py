"""The filter line search of Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", 2006, without its restoration phase.

A trial point has to lower the violation theta = |c|_1 or the barrier function phi = f - mu sum(log d), against the
present point and against those in the filter.
"""

from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.interior_point.convergence import Totals
from pp_multiobj.optim.interior_point.direction import NewtonSystem, PrimalDual, Step, longest, steepest_fall
from pp_multiobj.optim.interior_point.standard_form import StandardForm

_HALVINGS, _MOST_HALVINGS = 12, 40
"""After the first number, any point will do that has a value and is not too far from feasible."""
_MULTIPLIER_RANGE = 1e10
"""The most by which a bound's multiplier may differ from mu / d, as a factor."""


class _Ray(NamedTuple):
    """A step, its longest primal and dual lengths, and the slope of phi along it."""

    step: Step
    length: float
    dual_length: float
    descent: float


class _TrialPoint(NamedTuple):
    """The point at some length along a step."""

    length: float
    f: float
    c: Floats
    totals: Totals
    violation: float
    """The largest entry of c."""
    curved: Floats
    curved_theta: float
    """The part of c that the linearisation has not foreseen, and its size."""


class LineSearch:
    """Moves from iterate to iterate. The filter holds for one value of mu."""

    def __init__(self, form: StandardForm, excursion: float) -> None:
        """No trial point may have more than `excursion` times the first violation."""
        self._form, self._mu, self._excursion, self._first_theta = form, 0.0, excursion, 0.0
        self._filter: list[tuple[float, float]] = []
        self.length, self.fall = 0.0, 0.0
        """The last primal step length, and about how much f would have fallen on the full step."""
        self.failures = 0
        """How often no length was acceptable, so that the shortest was taken."""

    def advance(
        self,
        point: PrimalDual,
        totals: Totals,
        gradient: Floats,
        newton: NewtonSystem,
        mu: float,
        target: Floats | float,
    ) -> PrimalDual:
        """Return the next iterate, on the step to d * z = target."""
        if mu != self._mu:
            self._mu, self._filter = mu, []
        self._first_theta = self._first_theta or max(1.0, totals.theta)
        ray, trial = self._first_trial(point, gradient, newton, target)
        step, phi = ray.step, totals.f - mu * totals.logs
        for halvings in range(_MOST_HALVINGS):
            trial_theta, trial_phi = trial.totals.theta, trial.totals.f - mu * trial.totals.logs
            is_allowed = np.isfinite(trial_phi) and trial_theta <= self._excursion * self._first_theta
            if is_allowed and (
                halvings >= _HALVINGS
                or self._accepts(totals.theta, phi, trial_theta, trial_phi, trial.length, ray.descent)
            ):
                break
            trial = self._try(point, step, trial.length / 2)
        if halvings >= _HALVINGS:
            self.failures, self._filter = self.failures + 1, []
        self.length = length = trial.length
        self.fall, d = (totals.f - trial.totals.f) / max(length, 0.1), point.d + length * step.d
        z, central = point.z + ray.dual_length * step.z, mu / d
        z = np.minimum(np.maximum(z, central / _MULTIPLIER_RANGE), central * _MULTIPLIER_RANGE)
        return PrimalDual(point.w + length * step.w, d, point.y + length * step.y, z, trial.f, trial.c)

    def _first_trial(
        self, point: PrimalDual, gradient: Floats, newton: NewtonSystem, target: Floats | float
    ) -> tuple[_Ray, _TrialPoint]:
        """Return a step, and the point at its longest length.

        A nearly full step gets a second-order correction: what the curvature of c has left is added to the violation
        to remove. Without it, a drift along a flat optimum keeps the equations from ever holding exactly.
        """
        ray = self._ray(point, gradient, newton.step(target, point.c))
        trial = self._try(point, ray.step, length := ray.length)
        is_curved = 0.3 * trial.totals.theta < trial.curved_theta < np.inf
        if length > 0.9 and trial.violation > self._form.negligible and is_curved:
            corrected = self._ray(point, gradient, newton.step(target, point.c + trial.curved / length))
            if (shorter := min(length, corrected.length)) > 0.9 * length:
                better = self._try(point, corrected.step, shorter)
                if better.totals.theta < trial.totals.theta:
                    return corrected, better
        return ray, trial

    def _ray(self, point: PrimalDual, gradient: Floats, step: Step) -> _Ray:
        relative, share = step.d / point.d, min(0.9999, max(0.99, 1 - self._mu))
        (descent,), falls, _ = self._form.team.tally(
            [gradient @ step.w[: len(gradient)] - self._mu * relative.sum()],
            [-relative.min(initial=0.0), steepest_fall(point.z, step.z)],
        )
        return _Ray(step, longest(falls[0], share), longest(falls[1], share), descent)

    def _try(self, point: PrimalDual, step: Step, length: float) -> _TrialPoint:
        form = self._form
        f, c = form.values(point.w + length * step.w)
        curved = c - (1 - length) * point.c
        (whole, logs), _, (plain, scaled, unforeseen) = form.team.tally(
            [f, np.log(point.d + length * step.d).sum()], rows=[c, c * form.row_scale, curved * form.row_scale]
        )
        return _TrialPoint(length, f, c, Totals(whole, scaled[0], logs, np.nan), plain[1], curved, unforeseen[0])

    def _accepts(
        self, theta: float, phi: float, trial_theta: float, trial_phi: float, length: float, descent: float
    ) -> bool:
        # Near the optimum, changes of theta and phi drown in rounding.
        small = 1e-4 * self._first_theta
        if trial_theta < 1e-6 * self._form.row_count**0.5 or (self._mu < 1e-4 and trial_theta < small):
            return True
        if any(trial_theta >= each[0] and trial_phi >= each[1] for each in self._filter):
            return False
        if theta <= small and descent < 0 and length * (-descent) ** 2.3 > theta**1.1:
            return trial_phi <= phi + 1e-8 * length * descent + 1e-14 * abs(phi)
        margin = (1 - 1e-5) * theta, phi - 1e-8 * theta
        if improves := trial_theta <= margin[0] or trial_phi <= margin[1]:
            self._filter.append(margin)
        return improves
