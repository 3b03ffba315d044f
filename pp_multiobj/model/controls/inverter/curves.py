"""Piecewise linear curves, which may jump, as formulas that are exact or smooth enough for Newton's method."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Expr, Floats

ROUNDING = 1e-5
"""In shares of the rating. A rounded corner is off by half of this."""
_RAMP = 10
"""The width of the ramp that stands for a jump where the argument is a variable, as a multiple of the rounding."""
NARROW_RAMP = 1e-10
"""Where the argument is data. It lets a power that equals the rating count as equal after the change to per unit."""


def larger(first: Expr, second: Expr, rounding: float | None) -> Expr:
    """Return max(a, b) as (a + b + √((a - b)² + rounding²)) / 2, or exactly if that is None."""
    if rounding is None:
        return ca.fmax(first, second)
    return (first + second + ca.sqrt((first - second) ** 2 + rounding**2)) / 2


def smaller(first: Expr, second: Expr, rounding: float | None) -> Expr:
    return -larger(-first, -second, rounding)


def clip(x: Expr, lower: Expr, upper: Expr, rounding: float | None) -> Expr:
    """Return x within bounds, of which the lower is not above the upper."""
    return larger(x, lower, rounding) - larger(x, upper, rounding) + upper


@dataclass(frozen=True)
class Curve:
    """Straight lines through points, and level beyond the ends. Where two points share their x, it jumps."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    jumps_after: tuple[float, ...] = ()
    """The x at which it still has the value from the left. At other jumps it has that from the right."""

    @classmethod
    def through(cls, x: ArrayLike, y: ArrayLike) -> "Curve":
        """Return the curve of `np.interp`, or raise `ValueError`."""
        x, y = (np.array(each, dtype=float, ndmin=1) for each in (x, y))
        if x.shape != y.shape or not len(x) or not np.isfinite([x, y]).all() or (x[1:] < x[:-1]).any():
            raise ValueError("a curve needs a number for each of its points, and those in rising order")
        return cls(tuple(x.tolist()), tuple(y.tolist()))

    def at(self, x: Expr, rounding: float | None, held: Floats | float = np.nan) -> Expr:
        """Return the values, which are exact if `rounding` is None. No ramp covers an x that is `held`."""
        value = ca.DM.ones(x.shape[0]) * self.y[0]
        for (left, right), (first, last) in zip(pairwise(self.x), pairwise(self.y), strict=True):
            rise = last - first
            if rise and left < right:
                value = value + clip((x - left) * (rise / (right - left)), min(rise, 0), max(rise, 0), rounding)
            elif rise:
                ramp = self._ramp(left, NARROW_RAMP if rounding is None else _RAMP * rounding)
                begin, end = self._clear_of(held, left, *ramp)
                share = clip((x - begin) / (end - begin), 0, 1, None)
                value = value + rise * share**2 * (3 - 2 * share)
        return value

    def ramps(self) -> Iterator[tuple[float, float]]:
        """Yield the ranges of x in which the rounded curve is wrong, as it climbs a jump."""
        for (left, right), (first, last) in zip(pairwise(self.x), pairwise(self.y), strict=True):
            if left == right and first != last:
                yield self._ramp(left, _RAMP * ROUNDING)

    def _ramp(self, at: float, width: float) -> tuple[float, float]:
        return (at, at + width) if at in self.jumps_after else (at - width, at)

    def _clear_of(self, held: Floats | float, at: float, begin: float, end: float) -> tuple[Floats, Floats]:
        """Return each entry's ramp. If its x is held on it, it shrinks to what lies between there and the jump."""
        is_on = (begin < held) & (held < end)
        if at in self.jumps_after:
            return np.where(is_on, at - 2 * NARROW_RAMP, begin), np.where(is_on, held - NARROW_RAMP, end)
        return np.where(is_on, held + NARROW_RAMP, begin), np.where(is_on, at + 2 * NARROW_RAMP, end)
