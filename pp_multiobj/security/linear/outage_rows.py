"""Outages in the OPF as rows: each violated limit is one, and an outage that needs corrective moves brings those.

lower <= r + LODF f + (dr/dz + LODF df/dz) z <= upper,   where r and f are functions of the intact grid's variables.
"""

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Expr, Floats, Ints, filled, pick, stack
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.blocks import Block, Limit, Variable
from pp_multiobj.optim.functions import to_casadi
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem
from pp_multiobj.security.linear.distribution_factors import DistributionFactors
from pp_multiobj.security.linear.intact_slopes import IntactSlopes
from pp_multiobj.security.linear.least_moves import Cures, LeastMoves, largest, rank_within
from pp_multiobj.security.linear.moves import MoveSpace, at_columns

_GROWTH = 3


class OutageRows:
    """What the outages on one set of equations add to an OPF. `values` are those of a whole solution."""

    def __init__(self, factors: DistributionFactors, by_intact: IntactSlopes) -> None:
        self.factors, self._by_intact = factors, by_intact
        self.space = MoveSpace(factors.base, factors.limits)
        self._least = LeastMoves(factors, self.space)
        self._keys = np.zeros(0, dtype=int)
        """Of the limits that are rows of the OPF."""
        self._per_limit = 1
        self._variables: dict[Variable, Ints] = {}
        """The moves that have entered together, and their outages."""
        self._cures: dict[int, Floats] = {}
        """The last least moves of the outages that are not in the OPF. While they suffice, none are sought."""

    def add_violated(self, values: Values, numbers: Ints, added: Problem) -> Ints:
        """Add each violated limit for its worst outages, and for more with every round. Return all violated outages."""
        factors, rows, own = self.factors, self.factors.intact_rows(values), self._moves_in(values)
        cases, limits, excess = factors.violations(rows, numbers, self._cures | own)
        violated, keys = np.unique(cases), factors.keys(cases, limits)
        pending, per_limit = np.flatnonzero(~np.isin(keys, self._keys)), self._per_limit
        while len(pending):
            worst = pending[rank_within(limits[pending], excess[pending]) < per_limit]
            needed = self._beyond_cure(rows, keys[worst], list(own)) if self.space.size else keys[worst]
            if len(needed):
                self._per_limit = min(_GROWTH * self._per_limit, len(factors.cases))
                added.absorb(self._enter(values, rows, needed))
                break
            pending, per_limit = pending[~np.isin(cases[pending], cases[worst])], _GROWTH * per_limit
        return violated

    def _beyond_cure(self, rows: Floats, keys: Ints, entered: list[int]) -> Ints:
        """Return the limits that the OPF needs, for those of the violations' outages that no moves can secure."""
        cases = self.factors.pairs(keys)[0]
        # The moves that the OPF has must keep every limit themselves.
        binding = np.intersect1d(cases, entered)
        cures = self._least.cure(rows, tried := np.setdiff1d(cases, binding))
        self._cures |= {each: cures.moves.get(each, np.zeros(self.space.size)) for each in tried.tolist()}
        uncured = np.union1d(binding, list(cures.excess)).astype(int)
        return np.union1d(keys[np.isin(cases, uncured)], self._least.keys_of(uncured))

    def least_moves(self, values: Values, numbers: Ints) -> Cures:
        """Return the least moves, or the OPF's own where those leave a smaller violation."""
        if not self.space.size:
            return Cures({}, {})
        rows, own = self.factors.intact_rows(values), self._moves_in(values)
        cures = self._least.cure(rows, numbers)
        doubtful = np.intersect1d(list(cures.excess), list(own)).astype(int)
        cases, _, excess = self.factors.violations(rows, doubtful, own)
        with_own = largest(cases, excess)
        better = [
            each for each in doubtful.tolist() if with_own.get(each, 0.0) + VIOLATION_TOLERANCE < cures.excess[each]
        ]
        cures.moves.update({each: own[each] for each in better})
        cures.excess.update({each: with_own.get(each, 0.0) for each in better})
        return cures

    def enter(self, values: Values, numbers: Ints, added: Problem) -> None:
        """Add these outages, with the limits that their least moves have met."""
        added.absorb(self._enter(values, self.factors.intact_rows(values), self._least.keys_of(numbers)))

    def weighted_moves(self) -> Expr:
        """Return all moves in the OPF, each times its weight, for an objective."""
        weights = np.tile(self.space.weights, len(self._entered()))
        counted = np.flatnonzero(weights)
        return (
            pick(stack([each.expr for each in self._variables]), counted) * weights[counted]
            if len(counted)
            else stack([])
        )

    def _entered(self) -> Ints:
        return np.concatenate([np.zeros(0, dtype=int), *self._variables.values()])

    def _moves_in(self, values: Values) -> dict[int, Floats]:
        return {
            number: z
            for variable, numbers in self._variables.items()
            if variable in values
            for number, z in zip(numbers.tolist(), values[variable].reshape(len(numbers), -1), strict=True)
        }

    def _enter(self, values: Values, rows: Floats, keys: Ints) -> Problem:
        added, space = Problem(), self.space
        if not len(keys := np.setdiff1d(keys, self._keys)):
            return added
        self._keys = np.append(self._keys, keys)
        cases, chosen = self.factors.pairs(keys)
        if space.size and len(new := np.setdiff1d(cases, self._entered())):
            is_free, holds = space.freedom([self.factors.cases[number] for number in new.tolist()])
            most = np.where(is_free.ravel(), np.inf, 0.0)
            self._variables[added.variable("corrective moves", np.zeros(len(most)), -most, most)] = new
            outage, rule = np.nonzero(holds)
            if len(rule):
                kept = self._expression(values, rows, space.offsets[rule], space.rules[rule], new[outage])
                added.constrain("rules of moves", kept, space.lower[rule], space.upper[rule])
        combination = self.factors.after(cases, chosen)
        after = self._expression(values, rows, combination, space.slopes(combination), cases)
        added.limits += self._limits(added.constrain("after an outage", after), cases, chosen)
        return added

    def _expression(
        self, values: Values, rows: Floats, combination: sp.csr_matrix, by_moves: sp.csr_matrix, cases: Ints
    ) -> Expr:
        """Return combination @ rows + by_moves @ z, each row with the z of its outage."""
        variables, entered = self._by_intact.variables, self._entered()
        slopes = self._by_intact.of(combination)
        constant = combination @ rows - slopes @ np.concatenate([values[each] for each in variables])
        place = np.zeros(len(self.factors.cases), dtype=int)
        place[entered] = np.arange(len(entered))
        by_moves = at_columns(by_moves, place[cases] * self.space.size, len(entered) * self.space.size)
        x = stack([each.expr for each in (*variables, *self._variables)])
        return ca.mtimes(to_casadi(sp.hstack([slopes, by_moves])), x) + constant

    def _limits(self, block: Block, cases: Ints, chosen: Ints) -> list[Limit]:
        limits, found = self.factors.limits, []
        labels = np.array([self.factors.cases[number].label for number in cases.tolist()], dtype=object)
        for number in np.unique(limits.owner[chosen]):
            limit, own = limits.limits[number], np.flatnonzero(limits.owner[chosen] == number)
            row, ones = chosen[own] - limits.firsts[number], np.ones(len(limit.rows))
            columns = {name: getattr(limit, name)[row] for name in ("elements", "bound", "edge")}
            measure = partial(_measure, limit.measure(ones)[row], limit.measure(-ones)[row])
            unit = filled(limit.excess_unit, len(ones))[row]
            found.append(
                replace(limit, **columns, block=block, rows=own, measure=measure, excess_unit=unit, points=labels[own])
            )
        return found


def _measure(of_one: Floats, of_minus_one: Floats, values: Floats) -> Floats:
    """In the DC OPF, a limit's value is a multiple of its row, or of that row's magnitude."""
    return np.abs(values) * np.where(values < 0, of_minus_one, of_one)
