"""Two ways to find promising trees by estimates alone: descents from random starts, and a beam by number of moves."""

from collections import defaultdict

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.deadline import raise_if_out_of_time
from pp_multiobj.switching.feeders.estimates import Estimate, Exchanges
from pp_multiobj.switching.feeders.merits import MOVES, in_order

_STEPS_PER_TIE = 150
_MOST_STEPS = 3000
_STEPS_OF_CHECK = 4
"""What it costs to estimate the violations of all exchanges, in steps that only estimate their objective."""
_KEPT = 40
_BEAM_CELLS, _NARROWEST, _WIDEST = 2_500_000, 16, 64
_DEEPEST = 24
_PATIENCE = 5
"""How many more moves the beam tries after the last that has helped."""


def merit(estimate: Estimate) -> tuple[float, ...]:
    return (estimate.rank[0], estimate.violation, *estimate.rank[1:])


class Descents:
    """Takes the best exchange until none helps, and starts again some random exchanges away from a good tree."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self._seen: dict[bool, set[bytes]] = {False: set(), True: set()}
        self._steps = 0

    def around(self, start: Estimate, effort: float) -> list[Estimate]:
        """Return the best trees that were met, with and without regard to the limits."""
        budget = effort * min(_STEPS_PER_TIE * int(start.tree.is_open.sum()), _MOST_STEPS)
        free, kept, at = [start], [start], start
        while self._steps < budget:
            raise_if_out_of_time()
            self._steps += 1
            if (bottom := self._descend(at, False)) is not None:
                free.append(bottom)
                if bottom.violation and (kept[0].violation or bottom.rank < kept[:4][-1].rank):
                    bottom = self._descend(bottom, True)
            if bottom is not None and all(bottom.tree.key != each.tree.key for each in kept):
                kept = sorted([*kept, bottom], key=merit)[:_KEPT]
            if at is start and start.violation == 0 and (bottom := self._descend(start, True)) is not None:
                kept = sorted([*kept, bottom], key=merit)
            at = self._kicked(kept[min(self._random.geometric(0.3), len(kept)) - 1])
        return [*kept, *sorted(free, key=lambda each: each.rank)[: _KEPT // 4]]

    def _descend(self, at: Estimate, within_limits: bool) -> Estimate | None:
        """Return the tree that no exchange improves, or None if the way joins an earlier one."""
        while at.tree.key not in self._seen[within_limits]:
            self._seen[within_limits].add(at.tree.key)
            self._steps += _STEPS_OF_CHECK if within_limits else 1
            if not len(exchanges := Exchanges(at)):
                return at
            ranks = exchanges.ranks
            if within_limits:
                best = in_order(ranks, ranks[:, 0], exchanges.violations)[0]
                helps = (ranks[best, 0], exchanges.violations[best], *ranks[best, 1:]) < merit(at)
            else:
                best = in_order(ranks)[0]
                helps = tuple(ranks[best]) < at.rank
            if not helps:
                return at
            at = exchanges[best]
        return None

    def _kicked(self, at: Estimate) -> Estimate:
        for _ in range(self._random.integers(2, 6)):
            if len(exchanges := Exchanges(at)):
                at = exchanges[int(self._random.integers(len(exchanges)))]
        return at


def beam(start: Estimate) -> list[Estimate]:
    """Return for each number of moves the best trees, and those that further moves may bring within their limits."""
    merits, criteria = start.merits, start.merits.criteria
    width = int(np.clip(_BEAM_CELLS // (start.flow.size * len(start.flow)), _NARROWEST, _WIDEST))
    # Trees with equally many moves compete in the first level that is about something else.
    aim = 1 + int(np.delete(merits.levels, MOVES, axis=1).any(axis=1).argmax())
    codes = np.random.default_rng(0).integers(2**62, size=len(start.tree.is_open))
    codes[-1] = 0
    waiting: dict[int, list[tuple[Exchanges, Ints, Ints]]] = defaultdict(list)
    first = round(start.figures[MOVES])
    found, layer, record, helped = [start], [start], (np.inf, np.inf), first
    for moves in range(first, min(criteria.most_moves, first + _DEEPEST)):
        best = min(((each.violation, each.rank[aim]) for each in layer), default=record)
        if best < record:
            record, helped = best, moves
        if moves >= helped + _PATIENCE or (record == (0.0, 0.0) and not merits.solves):
            break
        for each in layer:
            raise_if_out_of_time()
            exchanges = Exchanges(each, criteria.may_cut_off)
            counts = exchanges.figures[:, MOVES].round().astype(int)
            own = np.bitwise_xor.reduce(codes[each.tree.is_open]) ^ codes[exchanges.closed] ^ codes[exchanges.opened]
            for count in np.unique(counts[counts > moves]).tolist():
                waiting[count].append((exchanges, np.flatnonzero(counts == count), own[counts == count]))
        layer = _layer(waiting.pop(moves + 1, []), aim, width)
        found += layer
    return found


def _layer(waiting: list[tuple[Exchanges, Ints, Ints]], aim: int, width: int) -> list[Estimate]:
    """Choose among some exchanges of each tree. Those with the same code lead to the same tree."""
    if not waiting:
        return []
    owner = np.repeat(range(len(waiting)), [len(numbers) for _, numbers, _ in waiting])
    numbers, codes = (np.concatenate([each[at] for each in waiting]) for at in (1, 2))
    ranks = np.concatenate([exchanges.ranks[own] for exchanges, own, _ in waiting])
    violations = np.concatenate([exchanges.violations[own] for exchanges, own, _ in waiting])
    distinct = np.unique(codes, return_index=True)[1]
    safest = distinct[in_order(ranks[distinct], violations[distinct])[: width // 4]]
    others = np.setdiff1d(distinct, safest)
    boldest, others = np.split(others[in_order(ranks[others], ranks[others, aim], violations[others])], [width // 4])
    chosen = np.r_[safest, boldest, others[trade_offs(violations[others], width // 2)]]
    return [waiting[owner[each]][0][numbers[each]].swept() for each in chosen]


def trade_offs(violations: Floats, count: int) -> Ints:
    """Of trees in the order of their ranks, choose first those that violate less than every better one."""
    chosen, left = np.zeros(0, dtype=int), np.arange(len(violations))
    while len(left) and (room := count - len(chosen)):
        is_front = violations[left] < np.minimum.accumulate(np.r_[np.inf, violations[left][:-1]])
        front, left = left[is_front][::-1], left[~is_front]
        chosen = np.r_[chosen, front[np.linspace(0, len(front) - 1, min(room, len(front))).round().astype(int)]]
    return chosen
