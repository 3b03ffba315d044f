"""The points of a front on a net with switching. Each is a search over the topologies of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.multiobjective.pareto import SAME, Scalarisation, inner_lattice, knee_of, non_dominated
from pp_multiobj.multiperiod.terms import Total
from pp_multiobj.optim.deadline import deadline, raise_if_out_of_time, until_deadline
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.switching.coupling import Switching
from pp_multiobj.switching.criteria import is_structural
from pp_multiobj.switching.terms import SwitchMoves
from pp_multiobj.terms.algebra import Constraint, Expression, WeightedSum, all_terms, as_constraints
from pp_multiobj.terms.priorities import Lexicographic

_EXCHANGE = 2
"""The moves that shift an open point. Fewer may well buy nothing."""
_NARROWEST = 0.01
"""The share of a term's range below which no gap is searched."""


class _Searched(NamedTuple):
    """The answer of one search."""

    values: Floats
    noise: Floats
    moves: int
    kept: Any


@dataclass
class SwitchedFront:
    """Minimises one term under caps on the others."""

    study: Callable[[Settings], Study]
    settings: Settings
    objectives: list[Expression]
    points: int
    hours: float | None
    """Those of all steps, if there are profiles."""
    keep: Callable[[Answer], Any]
    """Gives what stays of an answer, as each has a model of its own."""
    advance: Callable[[], object]
    found: list[_Searched] = field(default_factory=list)
    failures: list[tuple[int, str]] = field(default_factory=list)
    """The number and the message of each search in which the solver gave up."""
    _searches: int = 0
    _error: OPFNotConverged | None = None

    def run(self, method: Scalarisation) -> None:
        counts = [at for at, each in enumerate(self.objectives) if _counts_moves(each)]
        # Under soft limits, every cap would have an answer, and a broken limit would pass for a gain.
        hard = replace(self.settings, soft_limits=False)
        with until_deadline(lambda: self.found):
            if len(self.objectives) == 2 and len(counts) == 1 and method == "epsilon":
                self._add_moves(counts[0], hard)
            elif self._find_ends(hard):
                (self._fill_by_caps if method == "epsilon" else self._fill_by_weights)(hard)
            if not self.found and self.settings.soft_limits:
                self._find_ends(self.settings)
        if self._error and not self.found:
            raise self._error

    def front(self) -> list[_Searched]:
        """Return the distinct, non-dominated points, by rising first term."""
        kept = non_dominated(self._relative(self.found), SAME) if self.found else ()
        return sorted((self.found[at] for at in kept), key=lambda each: tuple(each.values))

    def knee(self) -> int:
        return knee_of(self._relative(self.front()))

    def _relative(self, points: Sequence[_Searched]) -> Floats:
        """Return each value as a share of the term's range. A term that only differs by noise has zeros."""
        values = np.array([each.values for each in points])
        extent = np.ptp(values, axis=0)
        return (values - values.min(axis=0)) / np.where(extent > self.found[0].noise, extent, np.inf)

    def _search(
        self, objective: Expression | Lexicographic, caps: Sequence[Constraint], settings: Settings
    ) -> _Searched | None:
        raise_if_out_of_time()
        self._searches += 1
        settings = replace(settings, constraints=[*as_constraints(settings.constraints), *caps], progress=False)
        try:
            answer = self.study(settings).optimise(objective, perf_counter())
        except OPFNotConverged as error:
            self._error = error
            if not isinstance(error, Infeasible):
                self.failures.append((self._searches - 1, str(error)))
            return None
        quantities = list(map(answer.model.quantity, self.objectives))
        values = np.array([each.value(answer.solution) for each in quantities])
        noise = 1e-6 * np.array([each.scale for each in quantities]) + 1e-9 * np.abs(values)
        return _Searched(values, noise, len(answer.report.switching), self.keep(answer))

    def _add(self, point: _Searched | None) -> bool:
        """Tell whether it is a new point of the front."""
        if point is None:
            return False
        self.found.append(point)
        if is_new := any(each is point for each in self.front()):
            self.advance()
        return is_new

    def _goes_on(self) -> bool:
        return len(self.front()) < self.points and not deadline().stopped_early

    def _add_moves(self, at: int, settings: Settings) -> None:
        """Allow one more move at a time. Once that stops helping, a search without a cap tells if any number does."""
        moves, other = self.objectives[at].parts[0][0], self.objectives[1 - at]
        couplings = tuple(each.resuming() if isinstance(each, Switching) else each for each in settings.couplings)
        shared, cap, in_vain = replace(settings, couplings=couplings), 0, 0
        end: _Searched | None = None
        while self._goes_on():
            if end is None and in_vain == _EXCHANGE:
                end = self._search(other, [moves >= 0], settings)
                if end is None:
                    return
            if end and (cap >= end.moves or self._has_reached(end, 1 - at)):
                self._add(end)
                return
            in_vain = 0 if self._add(self._search(other, [moves <= cap], shared)) else in_vain + 1
            cap += 1

    def _has_reached(self, end: _Searched, at: int) -> bool:
        return any(each.values[at] <= end.values[at] + end.noise[at] for each in self.found)

    def _led_by(self, leader: int) -> Lexicographic:
        """The other terms choose among the leader's equally good answers."""
        return Lexicographic(self.objectives[leader], *self.objectives[:leader], *self.objectives[leader + 1 :])

    def _find_ends(self, settings: Settings) -> bool:
        """Tell whether there is a front between them."""
        for leader in range(len(self.objectives)):
            self._add(self._search(self._led_by(leader), [], settings))
        return len(self.found) == len(self.objectives) and len(self.front()) > 1

    def _fill_by_weights(self, settings: Settings) -> None:
        extent = np.ptp([each.values for each in self.found], axis=0)
        slopes = 1 / np.where(extent > self.found[0].noise, extent, np.inf)
        for shares in inner_lattice(len(self.objectives), self.points):
            weights = np.maximum(shares, SAME) * slopes / slopes.max()
            parts = [each * weight for each, weight in zip(self.objectives, weights.tolist(), strict=True)]
            if self._goes_on():
                self._add(self._search(sum(parts[1:], parts[0]), [], settings))

    def _fill_by_caps(self, settings: Settings) -> None:
        # With money in the lead, the prices are money.
        kinds = [
            (not any(term.is_money for term in all_terms([each])), is_structural(each)) for each in self.objectives
        ]
        leader = kinds.index(min(kinds))
        capped = np.delete(np.arange(len(self.objectives)), leader)
        searched: list[tuple[Floats, Floats]] = []
        for caps in self._caps(capped, searched):
            if not self._goes_on():
                return
            # An answer under wider caps that keeps these too is the answer here.
            if not any((reached <= caps).all() and (caps <= wider).all() for reached, wider in searched):
                bounds = [self._capped(at, cap) for at, cap in zip(capped.tolist(), caps.tolist(), strict=True)]
                self._add(point := self._search(self._led_by(leader), bounds, settings))
                searched.append((np.minimum(point.values[capped], caps) if point else caps, caps))

    def _caps(self, capped: Ints, searched: list[tuple[Floats, Floats]]) -> Iterator[Floats]:
        """Yield even caps between the ends, the widest first. With two terms, yield then those in the gaps."""
        ends = np.array([each.values for each in self.found])[:, capped]
        lattice = inner_lattice(len(self.objectives), self.points) @ ends + self.found[0].noise[capped]
        yield from sorted(lattice, key=tuple, reverse=True)
        least = _NARROWEST * np.ptp(ends)
        for _ in range(self.points if len(capped) == 1 else 0):
            reached, caps = np.array([(each, each) for each in ends] + searched)[:, :, 0].T
            order = np.argsort(reached)
            reached, caps = reached[order], np.maximum.accumulate(caps[order])
            at = (reached[1:] - caps[:-1]).argmax()
            low, high = caps[at], reached[at + 1]
            if high - low <= 1.5 * least:
                return
            # Where the front jumps, the search just below the next point finds all that lies between, or nothing.
            yield np.array([high - least if low - reached[at] > least / 10 else (low + high) / 2])

    def _capped(self, at: int, cap: float) -> Constraint:
        """Cap a term's value for all steps together. A plain constraint would hold in each."""
        objective = self.objectives[at]
        if self.hours is None:
            return objective <= cap
        parts = [
            (term if term.spans_steps or term.takes_worst_step or _counts_moves(objective) else Total(term)) * weight
            for term, weight in objective.parts
        ]
        return sum(parts, WeightedSum((), objective.constant * self.hours)) <= cap


def _counts_moves(objective: Expression) -> bool:
    (term, weight), *others = objective.parts
    return isinstance(term, SwitchMoves) and weight > 0 and not others
