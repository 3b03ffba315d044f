"""What a solve needs to know of the whole problem, when several parties each hold a part of it.

The parts share some variables, of which each has a copy, and some equations, to which each adds its terms. All parties
run the same stages on their own part, and take the same decisions, because they decide only on what `Team` returns.
A solver that works alone is a team of one, for which all of this is trivial.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.optim.interior_point.factoriser import Ldl


class Tally(NamedTuple):
    """Sums and maxima over all parties, and the 1-norm and the largest entry of each whole vector."""

    sums: Sequence[float]
    maxima: Sequence[float]
    norms: Sequence[tuple[float, float]]


class Team:
    """A team of one. In a larger one, each call is one exchange of messages."""

    is_alone = True

    def tally(
        self,
        sums: Sequence[Any] = (),
        maxima: Sequence[float] = (),
        rows: Sequence[Floats] = (),
        columns: Sequence[Floats] = (),
    ) -> Tally:
        """`rows` are vectors by equation, and `columns` by variable. Their shared entries are added up first."""
        return Tally(sums, maxima, [norms(each) for each in (*rows, *columns)])

    def gap_along(
        self, d: Floats, step_d: Floats, z: Floats, step_z: Floats, maxima: Sequence[float]
    ) -> tuple[Callable[[float, float], float], Sequence[float]]:
        """Return the sum of d'z over all parties as a function of the primal and dual step lengths, and the maxima."""

        def gap(primal: float, dual: float) -> float:
            return float((d + primal * step_d) @ (z + dual * step_z) if primal or dual else d @ z)

        return gap, maxima

    def sum(self, value: float) -> float:
        return value

    def max(self, value: float) -> float:
        return self.tally(maxima=[value]).maxima[0]

    def any(self, flags: Flags | np.bool_ | bool) -> bool:
        return self.max(float(np.count_nonzero(flags) > 0)) > 0

    def highest(self, scores: Floats, count: int = 1) -> Flags:
        """Mark this party's entries among the `count` highest of all parties. Of equal ones, the first win."""
        chosen = np.zeros(len(scores), dtype=bool)
        chosen[np.argsort(-scores, kind="stable")[:count]] = True
        return chosen

    def is_hurried(self) -> bool:
        """Tell whether a search should settle for the best that it has."""
        return False

    def add_up(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return a vector by variable and one by equation, with the sum over all parties in each shared entry."""
        return columns, rows

    def agree_on(self, x: Floats) -> Floats:
        """Return the variables with each copy at the value of its original."""
        return x

    def counted_once(self, u: Floats) -> Floats:
        """Return a vector of the KKT system with the sum in each shared entry's original, and zero in its copies."""
        return u

    def factoriser(self, upper: sp.csc_matrix) -> Ldl:
        return Ldl(upper)

    def observe(self, f: float, c: Floats, y: Floats, f_scale: float) -> None:
        """Take note of an iterate's own objective, violation and multipliers. Both f and y are scaled by `f_scale`."""


def norms(vector: Floats) -> tuple[float, float]:
    sizes = np.abs(vector)
    return float(np.add.reduce(sizes)), float(np.maximum.reduce(sizes, initial=0.0))


ALONE = Team()
