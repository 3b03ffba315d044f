"""What makes one topology better than another, and which ones are allowed at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.methods.multiobjective.lexicographic import Level
from pp_multiobj.optim.solution import Solution
from pp_multiobj.switching.graph import Graph, Topology
from pp_multiobj.switching.terms import SwitchMoves, UnservedLoad
from pp_multiobj.terms.algebra import Constraint, Expression, Term, all_terms
from pp_multiobj.terms.priorities import Lexicographic

K = TypeVar("K")
_NOISE = 1e-7


def is_structural(*expressions: Expression) -> bool:
    """Tell whether these have a value without any solve."""
    terms = [term for each in expressions for term, _ in each.parts]
    return bool(terms) and all(isinstance(term, SwitchMoves | UnservedLoad) for term in terms)


class Score(NamedTuple):
    """For each level its optimum, its value once the later ones are solved, and how exact those are."""

    optima: Floats
    values: Floats
    noise: Floats

    @classmethod
    def of(cls, levels: Sequence[Level], solutions: Sequence[Solution]) -> "Score":
        """A search that has run out of time lacks its last solutions."""
        own = [*solutions[: len(levels)], *[solutions[-1]] * (len(levels) - len(solutions))]
        optima = np.array([level.quantity.value(each) for level, each in zip(levels, own, strict=True)])
        values = np.array([level.quantity.value(solutions[-1]) for level in levels]) if len(levels) > 1 else optima
        return cls(optima, values, _NOISE * (10 * np.abs(optima) + [each.scale for each in own]))


@dataclass(frozen=True)
class Criteria:
    """The user's objective and constraints, as far as the topology alone decides them.

    Among equally good topologies, the one with the fewest moves is best.
    """

    graph: Graph
    ranking: Lexicographic | None
    """None stands for the net's default objective."""
    constraints: Sequence[Constraint]
    is_radial: bool
    demand_mw: Floats
    """By step, the load at each node, and in a last column that which no topology supplies."""
    hours: Floats

    @cached_property
    def _levels(self) -> Sequence[Expression]:
        return self.ranking.terms if self.ranking else ()

    @cached_property
    def terms(self) -> list[Term]:
        sides = [side for each in self.constraints for side in (each.left, each.right)]
        return list(all_terms([*self._levels, *sides]))

    @cached_property
    def may_cut_off(self) -> bool:
        return any(isinstance(term, UnservedLoad) for term in self.terms)

    @cached_property
    def must_stay_supplied(self) -> Flags:
        graph = self.graph
        return graph.supplied(graph.closed_edges(graph.decisions.given)) & graph.is_bus & (not self.may_cut_off)

    @cached_property
    def solved_ranking(self) -> Lexicographic | None:
        """The levels that take a solve. If there are none, the default objective sets the controls."""
        own = [at for at, each in enumerate(self._levels) if not is_structural(each)]
        if not (self.ranking and own):
            return None
        rel_tol, abs_tol = ([each[at] for at in own] for each in (self.ranking.rel_tol, self.ranking.abs_tol))
        return Lexicographic(*(self._levels[at] for at in own), rel_tol=rel_tol, abs_tol=abs_tol)

    @cached_property
    def solved_constraints(self) -> list[Constraint]:
        return [each for each in self.constraints if not is_structural(each.left, each.right)]

    @cached_property
    def _structural_constraints(self) -> list[Constraint]:
        return [one for each in self.constraints if is_structural(each.left, each.right) for one in each.one_sided()]

    @cached_property
    def most_moves(self) -> int:
        """The cap that the constraints put on the moves."""
        most = len(self.graph.decisions)
        for each in self._structural_constraints:
            (term, weight), *others = (gap := each.left - each.right).parts
            is_cap = each.relation == "==" or (each.relation == "<=") == (weight > 0)
            if isinstance(term, SwitchMoves) and weight and not others and is_cap:
                most = min(most, int(np.floor(-gap.constant / weight + 1e-9)))
        return most

    def moves(self, topology: Topology) -> int:
        return int(np.count_nonzero(topology != self.graph.decisions.given))

    def unserved_mw(self, topology: Topology) -> Floats:
        """Return the load that is cut off in each step."""
        return self.demand_mw @ np.append(~self.graph.supplied(self.graph.closed_edges(topology)), True)

    def _value(self, expression: Expression, topology: Topology, weights: Floats | None = None) -> Floats:
        """Return a structural expression in each step, or with `weights` on its rates the sum over the steps."""
        found = np.atleast_1d(expression.constant)
        for term, weight in expression.parts:
            if isinstance(term, SwitchMoves):
                found = found + weight * self.moves(topology)
            else:
                unserved = self.unserved_mw(topology)
                found = found + weight * (unserved if weights is None else unserved @ weights)
        return found

    def broken_constraint(self, topology: Topology) -> Constraint | None:
        for each in self._structural_constraints:
            gap = self._value(each.left - each.right, topology)
            if (each.relation != ">=" and gap.max() > 1e-9) or (each.relation != "<=" and gap.min() < -1e-9):
                return each
        return None

    def allows(self, topology: Topology) -> bool:
        graph, closed = self.graph, self.graph.closed_edges(topology)
        if self.broken_constraint(topology) is not None or (self.must_stay_supplied & ~graph.supplied(closed)).any():
            return False
        return not self.is_radial or graph.is_radial(closed)

    def leading(self, topology: Topology) -> tuple[float, ...]:
        """Return the levels that come before any that takes a solve or has an allowance. Less is better."""
        found: list[float] = []
        for at, each in enumerate(self._levels):
            if not is_structural(each) or self._allowance(at, 1.0):
                return tuple(found)
            found.append(round(self._value(each, topology, self.hours).item(), 9))
        return (*found, self.moves(topology)) if found else ()

    def _allowance(self, level: int, optimum: float) -> float:
        if self.ranking is None or level >= len(self._levels):
            return 0.0
        return self.ranking.abs_tol[level] + self.ranking.rel_tol[level] * abs(optimum)

    def score(self, topology: Topology, solved: Score) -> Score:
        """Put the structural levels and the moves between those that were solved."""
        rows, remaining = [], iter(zip(*solved, strict=True))
        for each in self._levels:
            value = self._value(each, topology, self.hours).item() if is_structural(each) else None
            rows.append(next(remaining) if value is None else (value, value, 1e-9))
        moves = [(self.moves(topology), self.moves(topology), 0.0)]
        rows += [*moves, *remaining] if self._levels else [*remaining, *moves]
        return Score(*np.array(rows).T)

    def level_table(self, scores: Mapping[K, Score], chosen: K) -> pd.DataFrame:
        """Return `Report.levels`, in which an optimum is the best of any topology that the levels before leave."""
        optima = self._narrow(scores)[1][: len(self._levels)]
        columns = {
            "term": list(map(repr, self._levels)),
            "optimum": optima,
            "allowance": [self._allowance(*each) for each in enumerate(optima)],
            "value": scores[chosen].values[: len(optima)],
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, len(optima) + 1, name="level"))

    def best(self, scores: Mapping[K, Score]) -> K:
        """Return the key of the best score. Of equal ones it is the first."""
        return list(scores)[self._narrow(scores)[0]]

    def _narrow(self, scores: Mapping[K, Score]) -> tuple[int, list[float]]:
        """Return the place of the best score, and the optimum of each level."""
        optima, values, noise = np.moveaxis(np.array(list(scores.values())), 1, 0)
        left, found = np.arange(len(scores)), []
        for level in range(optima.shape[1]):
            leader = left[optima[left, level].argmin()]
            found.append(optima[leader, level])
            most = found[-1] + self._allowance(level, found[-1]) + noise[leader, level]
            left = left[values[left, level] <= max(most, values[leader, level])]
        return left[0], found
