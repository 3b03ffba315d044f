"""The order of `Criteria`, for many estimated trees at once."""

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.switching.criteria import Criteria, is_structural
from pp_multiobj.switching.feeders.tree import Tree
from pp_multiobj.switching.terms import SwitchMoves, UnservedLoad
from pp_multiobj.terms.algebra import Expression

OBJECTIVE, MOVES, UNSERVED, PEAK_UNSERVED = range(4)
"""The figures of a tree. Its unserved load is summed over the steps, and then that of the step with the most load."""


class Merits:
    """Turns figures into ranks: how far the structural constraints are broken, each level, and the tie-breakers."""

    def __init__(self, criteria: Criteria) -> None:
        graph, demand, ranking = criteria.graph, criteria.demand_mw, criteria.ranking
        self.criteria = criteria
        self.demand = np.c_[criteria.hours @ demand, demand[demand.sum(axis=1).argmax()]]
        """By node. The root has what no topology supplies."""
        open_now = np.bincount(graph.edge, ~graph.decisions.given, len(graph.branches) + len(graph.sources) + 1)
        self.closing = np.where(open_now > 0, open_now, -1.0)
        """By edge, how many more moves it takes closed than open."""
        self.closing[len(graph.branches) :] = 0.0
        self._all_closed = open_now.sum()
        unit = np.eye(4)
        levels = [_weights(each, UNSERVED) for each in ranking.terms] if ranking else [unit[OBJECTIVE]]
        self.levels = np.array([*levels, unit[MOVES], unit[OBJECTIVE]])
        self._allowances = list(zip(ranking.abs_tol, ranking.rel_tol, strict=True)) if ranking else []
        limits = [
            one for each in criteria.constraints if is_structural(each.left, each.right) for one in each.one_sided()
        ]
        gaps = [
            sign * (each.left - each.right)
            for each in limits
            for sign, other in ((1, ">="), (-1, "<="))
            if each.relation != other
        ]
        self._gaps = np.reshape([_weights(each, PEAK_UNSERVED) for each in gaps], (-1, 4)).T
        self._constants = np.array([each.constant for each in gaps]) + self.demand[-1, 1] * self._gaps[PEAK_UNSERVED]

    @property
    def solves(self) -> bool:
        """Whether some level takes a solve."""
        return bool(self.levels[:-2, OBJECTIVE].any())

    def moves(self, tree: Tree) -> float:
        return self._all_closed - self.closing @ tree.is_open

    def ranks(self, figures: Floats) -> Floats:
        broken = np.maximum(figures @ self._gaps + self._constants, 0.0).sum(axis=-1, keepdims=True)
        return np.concatenate([broken, figures @ self.levels.T], axis=-1).round(9)

    def with_allowances(self, ranks: Floats, offsets: Floats) -> Floats:
        """Make all values equal that are within a level's allowance. `offsets` turn ranks into the levels' values."""
        ranks, is_left = ranks.copy(), np.ones(len(ranks), dtype=bool)
        for level, (absolute, relative) in enumerate(self._allowances if len(ranks) else (), start=1):
            least = ranks[is_left, level].min()
            most = least + absolute + relative * abs(least + offsets[level - 1])
            ranks[:, level] = np.maximum(ranks[:, level], most)
            is_left &= ranks[:, level] <= most
        return ranks


def in_order(ranks: Floats, *first: Floats) -> Ints:
    """Sort rows by some keys, and then by one column after the other."""
    return np.lexsort((*ranks.T[::-1], *first[::-1]))


def _weights(expression: Expression, unserved: int) -> Floats:
    found = np.zeros(4)
    found[OBJECTIVE] = not is_structural(expression)
    for term, weight in expression.parts:
        if isinstance(term, SwitchMoves | UnservedLoad):
            found[MOVES if isinstance(term, SwitchMoves) else unserved] += weight
    return found
