"""A beam search by the number of moves. Its effort is bounded by counts, so that every run gives the same answer."""

from collections.abc import Iterable
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from pp_multiobj.model.forms import form_of
from pp_multiobj.switching.graph import Topology
from pp_multiobj.switching.meshed.estimates import Estimates
from pp_multiobj.switching.meshed.moves import Moves, bridges, in_turns, unserved
from pp_multiobj.switching.meshed.solved_point import Ratings
from pp_multiobj.switching.search import TopologySearch

_NODES_PER_LAYER = 24_000
"""How many nodes the trials for one number of moves may have together, in DC and if they are quick."""
_OVERHEAD_NODES, _COST_OF_POTENTIAL, _COST_OF_SLOW_TRIAL = 20, 3, 8
"""A trial takes that many times as long with voltages beside the angles, and if it is no quick one."""
_FEWEST_TRIALS, _MOST_TRIALS = 4, 160
_MOST_LAYERS = 12
_MOST_SWAPS = 4


class _BeamSize(NamedTuple):
    """How many topologies with one number of moves the search goes on from, and how many it tries from each."""

    width: int
    tries: int

    @classmethod
    def of(cls, search: TopologySearch) -> "_BeamSize":
        cost = search.graph.size * len(search.criteria.hours) + _OVERHEAD_NODES
        cost *= _COST_OF_POTENTIAL ** (len(form_of(search.graph.grid).potentials) - 1)
        cost *= 1 if search.question.has_quick_trials else _COST_OF_SLOW_TRIAL
        trials = int(np.clip(_NODES_PER_LAYER // cost, _FEWEST_TRIALS, _MOST_TRIALS))
        width = max(1, round(np.sqrt(trials / 6)))
        return cls(width, trials // width)


def search_meshed(search: TopologySearch) -> None:
    """Add one move after the other to the best few topologies, and then swap the moves of the best."""
    beam = _Beam(search)
    beam.grow()
    beam.swap()


class _Beam:
    """The state of the search, beyond what the `TopologySearch` records."""

    def __init__(self, search: TopologySearch) -> None:
        self._search, self._criteria, self._size = search, search.criteria, _BeamSize.of(search)
        graph, given = search.graph, search.graph.decisions.given
        self._ratings = Ratings.of(graph.grid, is_secured=search.question.cut_off is not None)
        self._needs_twin = np.zeros(len(graph.branches), dtype=bool)
        """The edges that may fail, and so must not become the only supply of a bus."""
        self._proposed: dict[bytes, Topology] = {
            each.tobytes(): each for each in (given, search.best) if each is not None
        }
        self._left: set[tuple[bytes, bool]] = set()
        """The topologies from which the search has gone on, and whether by swaps."""
        self._has_failed = np.zeros(len(given), dtype=bool)
        """The moves that were tried and did not help."""

    def grow(self) -> None:
        search, criteria = self._search, self._criteria
        count, idle, patience = -1, 0, 1 if self._size.width == 1 else 2
        for _ in range(_MOST_LAYERS):
            before = self._standing()
            counts = {criteria.moves(each) for each in self._proposed.values()}
            # A best topology that lies far ahead has left the layers between behind.
            ahead = 0 if search.best is None else criteria.moves(search.best)
            skips = ahead > count + 2 and criteria.most_moves > _MOST_LAYERS
            count = ahead if skips else min((each for each in counts if each > count), default=criteria.most_moves)
            if count >= criteria.most_moves:
                break
            for topology in self._layer(count):
                self._go_on(topology)
            idle = idle + 1 if self._standing() == before and ahead <= count else 0
            if idle >= patience + (search.best is None or criteria.may_cut_off):
                break
        self._hopeful(self._proposed.values())

    def swap(self) -> None:
        search = self._search
        for _ in range(min(_MOST_SWAPS, self._size.width)):
            best = search.confirmed_best()
            best = search.least_violated() if best is None else best
            if best is None or (best.tobytes(), True) in self._left or self._criteria.moves(best) < 2:
                break
            self._go_on(best, swaps=True)
            # The estimates are better from the topology without a move than from the one that has it.
            moved = np.flatnonzero(best != search.graph.decisions.given)
            fewer = [best ^ (np.arange(len(best)) == each) for each in moved[: self._size.tries]]
            if self._size.width > 1:
                self._try(fewer)
                for topology in self._leaders([each for each in fewer if not self._is_left(each)]):
                    self._go_on(topology)
            self._hopeful(self._proposed.values())
        for _ in range(_MOST_SWAPS):
            best = search.confirmed_best()
            if best is None or not self._try(self._new(Moves(self._criteria, best).other_ends())):
                break

    def _standing(self) -> bytes:
        best = self._search.confirmed_best()
        if best is None:
            self._hopeful(self._proposed.values())
            best = self._search.least_violated()
        return b"" if best is None else best.tobytes()

    def _is_left(self, topology: Topology) -> bool:
        return (topology.tobytes(), False) in self._left

    def _layer(self, count: int) -> list[Topology]:
        own = [each for each in self._proposed.values() if self._criteria.moves(each) == count]
        leaders = self._leaders(own)
        if self._size.width == 1:  # too few trials to go on from a step back
            fewer = (each for each in self._proposed.values() if self._criteria.moves(each) <= count)
            leaders = [each for each in self._leaders(fewer) if self._criteria.moves(each) == count]
        return [*leaders, *self._hopeful(own)]

    def _leaders(self, topologies: Iterable[Topology], count: int | None = None) -> list[Topology]:
        """Return the best few of those that keep all limits."""
        known = self._search.scores
        scores = {key: known[key] for each in topologies if (key := each.tobytes()) in known}
        found = []
        for _ in range(min(count or self._size.width, len(scores))):
            del scores[key := self._criteria.best(scores)]
            found.append(np.frombuffer(key, dtype=bool))
        return found

    def _hopeful(self, topologies: Iterable[Topology]) -> list[Topology]:
        """Return the nearest few of those that break a limit, and would be the best if they did not."""
        search, width, lacking = self._search, self._size.width, partial(unserved, self._criteria)
        failed = [each for each in topologies if each.tobytes() not in search.scores]
        if (best := search.best) is not None:
            failed = sorted((each for each in failed if lacking(each) < lacking(best)), key=lacking)
        for topology in [each for each in failed if not self._is_studied(each)][: 2 * width]:
            search.answer_at(topology)
        failed = [each for each in failed if each.tobytes() not in search.scores]
        return sorted(failed, key=lambda each: (0.0 if best is None else lacking(each), search.violation(each)))[:width]

    def _is_studied(self, topology: Topology) -> bool:
        return self._search.failures.get(topology.tobytes()) is not None

    def _go_on(self, topology: Topology, *, swaps: bool = False) -> None:
        """Try the most promising topologies near one, and then the best of their moves together."""
        search, criteria = self._search, self._criteria
        self._left.add((topology.tobytes(), swaps))
        moves, answer = Moves(criteria, topology), search.answer_at(topology)
        is_soft = answer is None
        answer = answer or search.soft_answer_at(topology)
        estimates = Estimates(search.graph, moves.closed, self._ratings, answer, is_soft) if answer else None
        if estimates and search.question.cut_off is not None:
            self._needs_twin |= estimates.outages.takes_out & ~bridges(search.graph, moves.closed)
        streams: list[Iterable[Topology]] = []
        if criteria.may_cut_off and not swaps:
            streams += [moves.pickups(), moves.sheddings(estimates)]
        ranked = moves.ranked(estimates, self._size.tries, swaps=swaps)
        if self._size.width == 1:  # so few trials cannot be spent on a move that has failed before
            ranked = (each for each in ranked if self._is_fresh(each, topology))
        tried = list(in_turns(*map(self._new, [*streams, ranked])))
        self._try(tried)
        helpful = self._helpful(topology, tried) if topology.tobytes() in search.scores else []
        if helpful and not swaps and criteria.most_moves > _MOST_LAYERS:
            self._combine(topology, helpful)

    def _is_fresh(self, candidate: Topology, origin: Topology) -> bool:
        further = (candidate != origin) & (candidate != self._search.graph.decisions.given)
        return not further.any() or not self._has_failed[further].all()

    def _helpful(self, origin: Topology, tried: list[Topology]) -> list[Topology]:
        """Return those that are better than their origin, with the best first, and note the moves of the others."""
        ranking = self._leaders([origin, *tried], len(tried) + 1)
        helpful = list(takewhile(lambda each: (each != origin).any(), ranking))
        for each in tried:
            self._has_failed |= each != origin
        for each in helpful:
            self._has_failed &= each == origin
        return helpful

    def _combine(self, origin: Topology, helpful: list[Topology]) -> None:
        """Add to the best of some moves each of the others that still helps."""
        joined = helpful[0]
        for each in helpful[1:]:
            further = np.where(each != origin, each, joined)
            self._try(self._new([further]))
            joined = self._leaders([joined, further], 1)[0]

    def _new(self, candidates: Iterable[Topology]) -> list[Topology]:
        """Return the first few that are worth a trial."""
        found: dict[bytes, Topology] = {}
        best = self._search.best
        for each in islice(candidates, 50 * self._size.tries):
            if (key := each.tobytes()) not in self._proposed and key not in found and self._is_worth(each, best):
                found[key] = each
            if len(found) == self._size.tries:
                break
        return list(found.values())

    def _is_worth(self, topology: Topology, best: Topology | None) -> bool:
        """While none is allowed, one that breaks a constraint on the moves or the load may lead to one that is."""
        criteria, graph = self._criteria, self._search.graph
        if criteria.moves(topology) > criteria.most_moves:
            return False
        if best is not None and criteria.leading(topology) > criteria.leading(best):
            return False
        closed = graph.closed_edges(topology)
        is_supplied = graph.supplied(closed)
        if (criteria.must_stay_supplied & ~is_supplied).any():
            return False
        if best is not None and criteria.broken_constraint(topology) is not None:
            return False
        return not (self._needs_twin.any() and (bridges(graph, closed) & self._needs_twin).any())

    def _try(self, topologies: list[Topology]) -> bool:
        self._proposed |= {each.tobytes(): each for each in topologies}
        return self._search.try_out(topologies)
