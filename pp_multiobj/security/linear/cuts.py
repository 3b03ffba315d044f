"""A limit after an outage as cuts: convex models of its excess in the intact grid's variables u.

    excess >= constant + slopes u + |bends u - centre|² / 2 + stiffness |powers - those at the power flow|²

A cut has the value and the slopes of one power flow. Its bends are the limit's own curvature, such as that of a squared
current, without which the next answer would go far along the tangent. The stiffness stands for the curvature of the
grid, which is large near voltage collapse. It is mostly zero, and shortens the steps where the cuts keep missing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Expr, Floats, Ints, pick
from pp_multiobj.optim.blocks import Block, Variable
from pp_multiobj.optim.problem import Problem
from pp_multiobj.security.compensation import Linearisation
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.linear.intact_slopes import IntactSlopes

_RESIDUALS_IN_SLOPES, _RESIDUALS_IN_BENDS = 60, 8
"""An outage changes all equations a little. Only so many count, because dense rows would slow the solver."""
_LEAST_CURVATURE = 1e-2
"""As a share of the limit's largest."""


class Anchor(NamedTuple):
    """Some entries of u, and their values where a cut was made."""

    entries: Ints
    values: Floats

    def distance(self, u: Floats) -> float:
        """Return the square of the distance."""
        return float(np.sum((u[self.entries] - self.values) ** 2))


@dataclass(eq=False)
class Cut:
    """One model of one limit."""

    constant: float
    slopes: sp.csr_matrix
    bends: sp.csr_matrix
    centre: Floats
    anchor: Anchor
    stiffness: float = 0.0
    place: tuple["CutRows", int] | None = None
    """Where it stands in the OPF."""

    def value(self, u: Floats) -> float:
        curved = np.sum((self.bends @ u - self.centre) ** 2) / 2 + self.stiffness * self.anchor.distance(u)
        return float(self.constant + (self.slopes @ u)[0] + curved)

    def raised(self, by: float) -> "Cut":
        return replace(self, constant=self.constant + by, place=None)

    def retire(self) -> None:
        if self.place:
            self.place[0].free(self.place[1])


def cuts_at(
    base: Linearisation, by_intact: IntactSlopes, limits: LimitRows, chosen: Ints, u: Floats, anchor: Anchor
) -> Iterator[Cut]:
    """Yield a cut for each of the chosen limit rows, at the power flow of `base`."""
    picking = limits.slope[chosen], limits.at[chosen], np.arange(len(chosen) + 1)
    combination = sp.csr_matrix(picking, (len(chosen), len(base.rows)))
    slopes, excess = by_intact.of(combination, _RESIDUALS_IN_SLOPES), limits.excess(base.rows)[chosen]
    for own, value, weights in zip(slopes, excess - slopes @ u, combination.toarray(), strict=True):
        bends = by_intact.along(_root_of_curvature(base, weights), _RESIDUALS_IN_BENDS)
        yield Cut(value, own, bends, bends @ u, anchor)


def _root_of_curvature(base: Linearisation, weights: Floats) -> sp.csr_matrix:
    """Return R, for which R'R is the convex part of the Hessian of a weighted sum of rows."""
    hessian, size = base.state.power_flow.equations.hessian, len(base.active)
    entries = hessian(base.rows[:size], base.given, weights)
    used = np.unique(hessian.rows[entries != 0])
    whole = sp.csr_matrix((entries, (hessian.rows, hessian.columns)), (size, size))
    values, vectors = np.linalg.eigh(whole[used][:, used].toarray())
    kept = values > _LEAST_CURVATURE * np.abs(values).max(initial=0.0)
    root = np.zeros((kept.sum(), size))
    root[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T
    return sp.csr_matrix(root)


class CutRows:
    """Some cuts as constraints of `problem`, each on its entry of `excess`."""

    def __init__(self, problem: Problem, cuts: Sequence[Cut], excess: Expr, u: Expr) -> None:
        slopes, bends = (
            sp.vstack([getattr(each, name) for each in cuts], format="coo") for name in ("slopes", "bends")
        )
        self._owner = np.repeat(np.arange(len(cuts)), [len(each.centre) for each in cuts])
        # A variable for each bend keeps the Hessian diagonal.
        self._bend: Variable = problem.variable("bend", np.zeros(len(self._owner)))
        summands = [(pick(u, bends.col) * bends.data, bends.row), (-self._bend.expr, np.arange(self._bend.size))]
        self._bending: Block = problem.constrain_sums("bend", summands, self._bend.size)
        self._bending.lower[:] = self._bending.upper[:] = np.concatenate([each.centre for each in cuts])
        summands = [(pick(u, slopes.col) * slopes.data, slopes.row), (self._bend.expr**2 / 2, self._owner)]
        for row, each in enumerate(cuts):
            if each.stiffness:
                squares = (pick(u, each.anchor.entries) - each.anchor.values) ** 2
                summands.append((each.stiffness * squares, np.full(squares.numel(), row)))
        self._rows: Block = problem.constrain_sums("cuts", [*summands, (-excess, np.arange(len(cuts)))], len(cuts))
        self._rows.upper[:] = [-each.constant for each in cuts]
        for row, each in enumerate(cuts):
            each.place = self, row

    def free(self, row: int) -> None:
        """Solvers leave out a row without bounds, and a fixed variable."""
        own = self._owner == row
        self._rows.upper[row] = self._bending.upper[own] = np.inf
        self._bending.lower[own] = -np.inf
        self._bend.lower[own] = self._bend.upper[own] = 0.0
