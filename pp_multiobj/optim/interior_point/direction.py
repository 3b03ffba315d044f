"""Newton steps on the optimality conditions of the barrier problem. With the Lagrangian L = f + y'c, they are

    dL/dw - sum(sign * z) = 0,    c(w) = 0,    d * z = target,

where d is the distance from each bound and z its multiplier. On the central path, each target is the barrier parameter
mu. The steps of z and of the slacks are eliminated, which leaves the KKT system with P = z / d for the bounds of x,
and D = d / z for those of the slacks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.interior_point.standard_form import StandardForm

_FIRST_SHIFT, _LEAST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-12, 1e12
_PROXIMAL = 1e-6
"""A term on the diagonal of P keeps pivots from zero. It falls with the mean of d * z, or it would hide flat parts."""


@dataclass
class PrimalDual:
    """A primal and dual point, with the functions' values there."""

    w: Floats
    d: Floats
    """Carried along with w, because the difference between w and a bound can round to zero."""
    y: Floats
    z: Floats
    f: float
    c: Floats


class Step(NamedTuple):
    """A direction for each part of a `PrimalDual`."""

    w: Floats
    d: Floats
    y: Floats
    z: Floats


class NewtonSystem:
    """The linearised conditions at one iterate after another."""

    def __init__(self, form: StandardForm, refines: bool, predicts: bool, least_proximal: float) -> None:
        """`predicts` promises that `predict` follows each factorisation."""
        self._refines, self._predicts, self._least_proximal = refines, predicts, least_proximal
        self._form, self._last_shift, self._dual = form, 0.0, np.zeros(len(form.row_scale))
        self.shift = 0.0
        """What was added to the Hessian's diagonal."""

    def factorise(self, point: PrimalDual, stationarity: Floats, gap: float) -> bool:
        """Factorise at a point where dL/dw is `stationarity`. Return False if no shift makes the problem convex."""
        form, last = self._form, self._last_shift
        self._point, self._stationarity, self._ratio = point, stationarity, point.z / point.d
        form.curve(point.w, point.y)
        barrier = form.spread(self._ratio)
        self._dual[form.equations :] = 1 / barrier[form.n :]
        proximal = min(max(gap / 1000, self._least_proximal), _PROXIMAL)
        # H is the equations' curvature times their multipliers, which are ordinarily above 10.
        multipliers = float(np.abs(point.y[: form.equations]).sum()) / max(1, form.equations)
        form.kkt.regularise(form.row_scale, min(max(multipliers / 10 + gap, 1e-6), 1.0))
        form.kkt.assemble(barrier[: form.n] + proximal, self._dual)
        self.shift = 0.0
        while not form.kkt.factorise(self.shift, self._predictors_right if self._predicts else None):
            first = max(_LEAST_SHIFT, last / 3) if last else _FIRST_SHIFT
            self.shift = self.shift * (8 if last else 100) or first
            if self.shift > _LARGEST_SHIFT:
                return False
        self._last_shift = self.shift or last
        return True

    def step(self, target: Floats | float, c: Floats, *, refine: bool = True) -> Step:
        """Return the step towards d * z = target that removes the violation `c`."""
        form, point, n, first = self._form, self._point, self._form.n, self._form.equations
        a, b = self._right(wanted := target / point.d, c)
        dx, dy, moved = form.kkt.solve(a[:n], b, refine=refine and self._refines)
        # Both are the slacks' step. Close to a bound, z / d would turn the rounding of the first into a dual error.
        by_row = moved[first:] + c[first:] - form.kkt.regularisation[first:] * dy[first:]
        by_multiplier = (dy[first:] + a[n:]) * self._dual[first:]
        dw = np.concatenate([dx, np.where(self._dual[first:] > 1, by_row, by_multiplier)])
        dd = form.sign * dw.take(form.at)
        return Step(dw, dd, dy, wanted - point.z - self._ratio * dd)

    def _right(self, wanted: Floats, c: Floats) -> tuple[Floats, Floats]:
        form, b = self._form, -c
        a = form.spread(form.sign * wanted) - self._stationarity
        b[form.equations :] += a[form.n :] * self._dual[form.equations :]
        return a, b

    def _predictors_right(self) -> tuple[Floats, Floats]:
        a, b = self._right(0.0 / self._point.d, self._point.c)
        return a[: self._form.n], b

    def predict(self) -> tuple[float, Floats]:
        """Try the step to mu = 0. Return the share of d'z that it leaves, and its second-order term dd * dz.

        This is the predictor of Mehrotra, "On the implementation of a primal-dual interior point method", 1992. The
        term is damped if a bound cuts the step short, because it then says little.
        """
        d, z = self._point.d, self._point.z
        step = self.step(0.0, self._point.c, refine=False)
        falls = [steepest_fall(d, step.d), steepest_fall(z, step.z)]
        gap, worst = self._form.team.gap_along(d, step.d, z, step.z, falls)
        primal, dual = longest(worst[0], 1.0), longest(worst[1], 1.0)
        left = gap(primal, dual) / now if (now := gap(0.0, 0.0)) else 0.0
        return float(left), min(1.0, 3 * primal, 3 * dual) * step.d * step.z


def steepest_fall(values: Floats, step: Floats) -> float:
    """Return the largest share that a full step takes off any of the positive values."""
    return -float((step / values).min(initial=0.0))


def longest(fall: float, share: float) -> float:
    """Return the longest step length up to 1 that takes no more than this share off any value."""
    return 1.0 if fall <= share else share / fall
