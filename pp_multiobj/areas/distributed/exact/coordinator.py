"""The coordinator adds up what the operators send, and solves the linear system on the border."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pp_multiobj.areas.distributed.exact.messages import Consensus, Contribution, Interface, from_message, to_message
from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.interior_point.team import norms
from pp_multiobj.security.joint.flow import solve_border


class InteriorPointCoordinator:
    """Joins the steps of the `InteriorPointOperator`s into those of one solver, over any channel of your own.

    Pass each round's messages to `answer`, and its answers back to the operators, until it is `finished`.

    Args:
        interfaces: Every operator's `interface`.
        search_rounds: The rounds after which a search for whole steps or flow directions settles for the best so far.

    Attributes:
        finished: Whether the exchange is over. Each operator's `outcome()` then gives its share of the result.
        rounds: The number of rounds so far.
        stopped_search: Whether `search_rounds` has ended a search.

    Examples:
        The operators' costs add up to that of the central DC OPF.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> operators = {area: mo.InteriorPointOperator(part, dc=True) for area, part in mo.split_areas(net).items()}
        >>> coordinator = mo.InteriorPointCoordinator([operator.interface for operator in operators.values()])
        >>> answers = dict.fromkeys(operators)
        >>> while not coordinator.finished:
        ...     answers = coordinator.answer({area: operators[area].respond(answers[area]) for area in operators})
        >>> round(sum(operator.outcome().cost for operator in operators.values()))
        5216
    """

    def __init__(self, interfaces: Iterable[Interface], search_rounds: float = np.inf) -> None:
        self.interfaces = given = [Interface(*each) for each in interfaces]
        if len({each.area for each in given}) < len(given):
            raise ValueError("Two operators announce the same area")
        own = [(name, ties) for each in given for name, is_own, ties in zip(*each[1:4], strict=True) if is_own]
        numbers = {(name, *tie): number for number, (name, ties) in enumerate(own) for tie in ties}
        copies = [
            (name, *ties[0]) for each in given for name, is_own, ties in zip(*each[1:4], strict=True) if not is_own
        ]
        if unmatched := sorted(set(copies) ^ set(numbers), key=repr):
            raise ValueError(f"Only one operator announces {unmatched[0][0]!r} at the tie {unmatched[0][1:]}")
        self._intact_places: dict[Any, Ints] = {
            each.area: np.array(
                [numbers[name, *ties[0]] for name, ties in zip(each.quantities, each.ties, strict=True)], dtype=int
            )
            for each in given
        }
        self._intact_size = len(own)
        self._lay_out(1)
        self.finished, self.rounds = False, 0
        self._search_rounds, self.stopped_search = search_rounds, False

    def _lay_out(self, states: int) -> None:
        """Number the unknowns of the intact grid and of the states after outages. Half of them are variables."""
        offsets = self._intact_size * np.arange(states)[:, None]
        self._places = {area: (at.reshape(2, 1, -1) + offsets).ravel() for area, at in self._intact_places.items()}
        self._size = states * self._intact_size
        self._variables = self._size // 2

    def answer(self, contributions: Mapping[Any, Contribution]) -> dict[Any, Consensus]:
        """Return what to send to each area."""
        if set(contributions) != set(self._places):
            raise ValueError(
                f"A round takes one message from each of {list(self._places)}, not from {list(contributions)}"
            )
        given = {area: Contribution(*contributions[area]) for area in self._places}
        if len({(each.kind, *map(len, each[1:4])) for each in given.values()}) > 1:
            raise ValueError("The operators are out of step. They must all have the same keywords and answers.")
        self.rounds += 1
        kind = next(iter(given.values())).kind
        sums, maxima = (from_message([each[field] for each in given.values()]) for field in (1, 2))
        maxima = maxima.max(axis=0)
        self.finished = kind == "done"
        if kind == "median":
            known = np.sort(sums[sums > 0])
            return dict.fromkeys(given, Consensus(to_message(known[(len(known) - 1) // 2 :][:1])))
        if kind == "highest":
            winner = max(given, key=lambda area: given[area].maxima[0])
            return {area: Consensus([float(area == winner)]) for area in given}
        if kind == "hurry":
            self.stopped_search = self.rounds > self._search_rounds
            return dict.fromkeys(given, Consensus([float(self.stopped_search)]))
        if kind == "align":
            return {area: Consensus(vectors=to_message([each])) for area, each in self._align(given).items()}
        if kind == "flow":
            return {area: Consensus(vectors=to_message(each)) for area, each in self._flows(given).items()}
        if kind == "add":  # with which every solve begins
            area, at = max(self._intact_places.items(), key=lambda each: len(each[1]))
            self._lay_out(max(max(map(len, given[area].vectors), default=0) // max(len(at), 1), 1))
        totals, vectors = sums.sum(axis=0), self._add_up(given)
        if kind == "tally":
            sizes = to_message([norms(each) for each in vectors])
            return dict.fromkeys(given, Consensus(to_message(totals), to_message(maxima), sizes))
        if kind == "factorise":
            totals = totals + self._factorise(given)
        if kind in ("factorise", "solve"):
            vectors = np.array([self._solve(each) for each in vectors]).reshape(vectors.shape)
        return {
            area: Consensus(to_message(totals), (), to_message(vectors[:, at])) for area, at in self._places.items()
        }

    def _flows(self, given: dict[Any, Contribution]) -> dict[Any, tuple[Floats, ...]]:
        """Join the areas' equivalents after each outage."""
        halves = [at[: len(at) // 2] for at in self._intact_places.values()]
        shared = np.unique(np.concatenate(halves))
        places, equivalents = [np.searchsorted(shared, at) for at in halves], []
        for each, at in zip(given.values(), places, strict=True):
            which = np.array(each.sums, dtype=int)
            distinct = from_message(each.matrix).reshape(which.max() + 1, len(at), len(at) + 1)
            equivalents.append([distinct[number] for number in which])
        found = [solve_border(each, places, len(shared)) for each in zip(*equivalents, strict=True)]
        return dict(zip(given, zip(*found, strict=True), strict=True))

    def _add_up(self, given: dict[Any, Contribution]) -> Floats:
        total = np.zeros((len(next(iter(given.values())).vectors), self._size))
        for area, at in self._places.items():
            if any(len(each) != len(at) for each in given[area].vectors):
                raise ValueError(f"Area {area!r} must send one number for each of its {len(at)} shared unknowns")
            for whole, part in zip(total, given[area].vectors, strict=True):
                np.add.at(whole, at, from_message(part))
        return total

    def _factorise(self, given: dict[Any, Contribution]) -> float:
        """Factorise the sum of the Schur complements, and return how many more eigenvalues are positive than should be.

        By Haynsworth's formula, the inertia of the whole KKT matrix is this one's plus those of the areas' own blocks.
        """
        matrix = np.zeros((self._size, self._size))
        for area, at in self._places.items():
            own = np.zeros((len(at), len(at)))
            own[np.triu_indices(len(at))] = from_message(given[area].matrix)
            np.add.at(matrix, np.ix_(at, at), own + np.triu(own, 1).T)
        fixed = np.flatnonzero(~matrix.any(axis=0))  # a voltage that is fixed takes no step
        matrix[fixed, fixed] = 1.0
        self._scale = 1 / np.sqrt(np.abs(matrix).max(axis=0, initial=0.0))
        self._matrix = matrix * self._scale * self._scale[:, None]
        if not self._size:
            return 0.0
        self._factors, self._pivots, singular = lapack.dsytrf(self._matrix, lower=1, lwork=64 * self._size)
        if singular or not np.isfinite(matrix).all():
            return np.nan
        # Each of Bunch and Kaufman's 2 by 2 pivots has one positive and one negative eigenvalue.
        single = self._pivots > 0
        positive = np.count_nonzero(np.diag(self._factors)[single] > 0) + np.count_nonzero(~single) // 2
        return float(positive - self._variables)

    def _solve(self, right: Floats) -> Floats:
        if not self._size:
            return right
        right = right * self._scale
        found = lapack.dsytrs(self._factors, self._pivots, right, lower=1)[0]
        return (
            found + lapack.dsytrs(self._factors, self._pivots, right - self._matrix @ found, lower=1)[0]
        ) * self._scale

    def _align(self, given: dict[Any, Contribution]) -> dict[Any, Floats]:
        """Return how far to turn each shared start angle, so that the areas fit together along a spanning tree.

        An area sends its angles, and for each the number of its island: 0 if that has a reference, and -1 for no angle.
        """
        meeting: dict[int, list[tuple[Any, float]]] = {}
        islands = {
            area: [(area, number) if number else None for number in each.vectors[1]] for area, each in given.items()
        }
        for area, each in given.items():
            for at, angle, number, island in zip(self._places[area], *each.vectors, islands[area], strict=True):
                meeting.setdefault(at, []).extend([(island, angle)] * (number >= 0))
        turns: dict[Any, float] = {None: 0.0}
        count = 0
        while count < len(turns):
            count = len(turns)
            for members in meeting.values():
                for level in [turns[island] + angle for island, angle in members if island in turns][:1]:
                    turns = {island: level - angle for island, angle in members} | turns
        return {area: np.array([turns.get(island, 0.0) for island in own]) for area, own in islands.items()}
