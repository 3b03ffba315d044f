"""The complete search of a small set of topologies."""

from itertools import combinations, groupby
from math import comb

from pp_multiobj.switching.graph import Topology
from pp_multiobj.switching.search import TopologySearch

_MOST_LISTED = 5000
_FEWEST_SOLVED = 16
_NODES_SOLVED = {True: 60_000, False: 6000}
"""How many nodes all solved topologies may have together, by whether trials are quick."""
_OVERHEAD_NODES = 20


def search_completely(search: TopologySearch) -> bool:
    """Solve every allowed topology if there are few, and tell whether that was so."""
    criteria, given = search.criteria, search.graph.decisions.given
    counts = range(criteria.most_moves + 1)
    if sum(comb(len(given), count) for count in counts[:14]) > _MOST_LISTED:
        return False
    allowed: list[Topology] = []
    for moved in (each for count in counts for each in combinations(range(len(given)), count)):
        topology = given.copy()
        topology[list(moved)] ^= True
        allowed += [topology] if criteria.allows(topology) else []
    nodes = search.graph.size * len(criteria.hours) + _OVERHEAD_NODES
    if len(allowed) > max(_FEWEST_SOLVED, _NODES_SOLVED[search.question.has_quick_trials] // nodes):
        return False
    for _, alike in groupby(sorted(allowed, key=criteria.leading), key=criteria.leading):
        search.try_out(alike, is_thorough=True)
        search.confirmed_best()
    if search.best is None:  # their own studies tell how near they come
        for topology in allowed[:_FEWEST_SOLVED]:
            search.answer_at(topology)
    return True
