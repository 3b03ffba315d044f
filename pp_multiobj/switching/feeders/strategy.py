"""The rounds of the search: estimate from a solved point, solve the most promising trees, and go on from the best."""

from collections.abc import Iterator

import numpy as np

from pp_multiobj.switching.criteria import is_structural
from pp_multiobj.switching.feeders.estimates import Estimate, Exchanges
from pp_multiobj.switching.feeders.loading import loadings_at
from pp_multiobj.switching.feeders.merits import MOVES, UNSERVED, Merits, in_order
from pp_multiobj.switching.feeders.tree import Tree
from pp_multiobj.switching.feeders.walks import Descents, beam, merit, trade_offs
from pp_multiobj.switching.graph import Topology
from pp_multiobj.switching.search import TopologySearch

_MOST_ROUNDS = 30
_WIDE_ROUNDS = 3
"""The later rounds only look at the neighbours of the best tree."""
_BATCH = {True: 4, False: 2}
"""How many trees of one kind are solved at a time, by whether trials are quick."""
_DOUBT = 6
"""How many more batches are solved where the estimates have proved poor."""
_MARGINS = (0.01, 0.03, 0.1)
"""How much tighter the estimates take the limits, one after the other, while their best trees all break them."""


def search_feeders(search: TopologySearch) -> None:
    """Look for the best radial topology."""
    rounds = _Rounds(search)
    anchor = rounds.topology_of(rounds.first)
    for number in range(_MOST_ROUNDS):
        rounds.search_from(anchor, number)
        found = search.confirmed_best()
        if found is None:
            found = search.least_violated()
        if found is None or (found == anchor).all():
            rounds.try_single_moves(anchor)
            if (found := search.confirmed_best()) is None or (found == anchor).all():
                return
            if (search.graph.closed_edges(found) == search.graph.closed_edges(anchor)).all():
                return
        anchor = found


class _Rounds:
    """Chooses what a search solves."""

    def __init__(self, search: TopologySearch) -> None:
        self._search, self._graph, self._merits = search, search.graph, Merits(search.criteria)
        self._batch = _BATCH[search.question.has_quick_trials]
        self.first = Tree.within(self._graph, self._graph.decisions.given)

    def topology_of(self, tree: Tree) -> Topology:
        return self._graph.topology_of(~tree.is_open[: len(self._graph.branches)])

    def search_from(self, anchor: Topology, number: int) -> None:
        search, tree = self._search, Tree.within(self._graph, anchor)
        loadings = loadings_at(self._graph, tree, search.answer_at(anchor) or search.soft_answer_at(anchor))
        for loading in loadings:
            at = Estimate(loading, self._merits, tree, loading.currents(tree))
            failures = len(search.failures)
            if number < _WIDE_ROUNDS:
                self._solve_walks(at, anchor, number)
            # The estimates see neither all objectives nor all limits.
            is_doubtful = len(loadings) > 1 or len(search.failures) > failures or number >= _WIDE_ROUNDS
            self._solve_neighbours(at, self._batch * (_DOUBT if is_doubtful and self._merits.solves else 1))

    def _solve_walks(self, at: Estimate, anchor: Topology, number: int) -> None:
        found = self._walk(at, number)
        self._solve_best(found, at, anchor)
        for margin in _MARGINS:
            leaders = self._safe(found)[: self._batch]
            if not leaders or any(map(self._keeps_limits, leaders)):
                return
            found = self._walk(at.with_margin(margin), number)
            self._solve(self._safe(found)[: self._batch])

    @staticmethod
    def _safe(found: list[Estimate]) -> list[Estimate]:
        return sorted((each for each in found if not (each.rank[0] or each.violation)), key=lambda each: each.rank)

    def _keeps_limits(self, estimate: Estimate) -> bool:
        """A tree that was passed over for a better one counts as keeping them."""
        return self.topology_of(estimate.tree).tobytes() not in self._search.failures

    def _walk(self, at: Estimate, number: int) -> list[Estimate]:
        criteria, found = self._search.criteria, [at]
        if any(is_structural(term) for term in criteria.terms):
            found += beam(Estimate(at.loading, self._merits, self.first, at.current).swept())
        best = min(found, key=merit)
        starts = [best] if self._merits.solves or best.violation else []
        # Exchanges alone may make room for more load, by more moves than the beam has followed.
        fullest = min(found, key=lambda each: (each.figures[UNSERVED].round(9), each.violation))
        if fullest.figures[UNSERVED] < best.figures[UNSERVED] - 1e-9:
            starts.append(fullest)
        for start in starts:
            found += [each.swept() for each in Descents(number).around(start, 1.0 if number == 0 else 0.3)]
        return list({each.tree.key: each for each in found}.values())

    def _solve_best(self, found: list[Estimate], at: Estimate, anchor: Topology) -> None:
        search, found = self._search, sorted((each for each in found if not each.rank[0]), key=lambda each: each.rank)
        safe = self._safe(found)
        if safe:
            ranks, score = np.array([each.rank for each in safe]), search.scores.get(anchor.tobytes())
            offsets = np.zeros(len(at.rank)) if score is None else score.optima - at.rank[1 : 1 + len(score.optima)]
            allowing = [safe[each] for each in in_order(self._merits.with_allowances(ranks, offsets))]
            by_moves = {each.figures[MOVES]: each for each in reversed(allowing)}
            leaders = [each for each in allowing if by_moves[each.figures[MOVES]] is each]
            self._solve([*safe[: self._batch], *allowing[: self._batch], *leaders[: self._batch]])
        for first in range(self._batch, _DOUBT * self._batch, self._batch):
            if any(self.topology_of(each.tree).tobytes() in search.scores for each in safe[:first]):
                break
            self._solve(safe[first : first + self._batch])
        # The OPF's controls may mend what the estimates take for a violation.
        bar = next((each.rank for each in found if self._is_best(each)), (np.inf,))
        for _ in range(_DOUBT):
            risky = [each for each in found if each.violation and each.rank < bar and self._is_new(each)]
            chosen = trade_offs(np.array([each.violation for each in risky]), self._batch)
            if not self._solve([risky[each] for each in chosen]):
                break
            bar = next(each.rank for each in risky if self._is_best(each))
        if search.best is None:  # their own studies tell how near they come
            for each in sorted(found, key=merit)[: self._batch]:
                search.answer_at(self.topology_of(each.tree))

    def _solve_neighbours(self, at: Estimate, count: int) -> None:
        exchanges = Exchanges(at, self._search.criteria.may_cut_off)
        if len(exchanges):
            ranks = exchanges.ranks
            safest = in_order(ranks, ranks[:, 0], exchanges.violations)[:count]
            boldest = in_order(ranks)[: count // self._batch - 1]
            self._solve([exchanges[each] for each in (*safest, *boldest)])

    def _is_new(self, estimate: Estimate) -> bool:
        return not self._search.is_known(self.topology_of(estimate.tree))

    def _is_best(self, estimate: Estimate) -> bool:
        best = self._search.best
        return best is not None and bool((self.topology_of(estimate.tree) == best).all())

    def _solve(self, estimates: list[Estimate]) -> bool:
        return self._search.try_out(self.topology_of(each.tree) for each in estimates)

    def try_single_moves(self, start: Topology) -> None:
        """Try what is no exchange: parallel operation in a station, and where an open branch is open."""
        search = self._search
        for edge in self._edges_with_variants(start):
            search.try_out(self._variants(start if search.best is None else search.best, edge))

    def _edges_with_variants(self, topology: Topology) -> list[int]:
        graph = self._graph
        has_choice = np.bincount(graph.edge, minlength=len(graph.branches)) > 1
        hangs = has_choice & ~graph.closed_edges(topology) & graph.keeps_charging
        return np.flatnonzero(graph.is_switched & (~graph.is_line | hangs)).tolist()

    def _variants(self, topology: Topology, edge: int) -> Iterator[Topology]:
        """Yield the topologies in which an edge is closed, open at one of its decisions, or open at all of them."""
        own = np.flatnonzero(self._graph.edge == edge)
        for states in (True, False, *~np.eye(len(own), dtype=bool)):
            changed = topology.copy()
            changed[own] = states
            yield changed
