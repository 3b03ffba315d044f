"""Branch and cut over all topologies, from the best that the search has found."""

import logging
from dataclasses import replace

import numpy as np

from pp_multiobj.errors import InvalidNet
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.backends.protocol import Hints
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.deadline import deadline, past_deadline, until_deadline
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status, relative_gap
from pp_multiobj.study.study import Study
from pp_multiobj.switching.graph import Topology
from pp_multiobj.switching.proof.big_m import needs_supply, set_big_m
from pp_multiobj.switching.proof.free_topology import FreeTopology
from pp_multiobj.switching.search import TopologySearch

logger = logging.getLogger(__name__)

_MOST_BRANCHES, _MOST_NODES, _FEW_ROUNDS = 80, 300, 3
"""The budget of a proof that the user has not asked for. The branches of all steps count."""
_MOST_ROUNDS = 50


class _NoProof(Exception):
    """The study is none that a mixed-integer program can bound. The message says why."""


@interruptible()
def prove(search: TopologySearch, gap: float) -> float:
    """Improve the search's best until it is within `gap` of a bound. Return the gap that is proven, or NaN."""
    settings = search.question.settings
    solver = Solver("highs", hints=Hints(whole=True, gap=gap, most_nodes=_MOST_NODES))
    if is_asked := settings.solver == solver.name:
        hints = replace(solver.hints, most_nodes=None, verbose=bool(settings.verbose))
        solver = replace(solver, options=settings.solver_options or {}, hints=hints)
    elif len(search.graph.branches) * len(search.criteria.hours) > _MOST_BRANCHES:
        return np.nan
    try:
        _require_one_linear_model(search)
        proof = _Proof(search, solver)
        with until_deadline():
            proof.run(_MOST_ROUNDS if is_asked else _FEW_ROUNDS)
        return proof.gap()
    except (_NoProof, InvalidNet) as reason:
        logger.log(logging.INFO if is_asked else logging.DEBUG, "The topology is not proven, as %s", reason)
        return np.nan


def _require_one_linear_model(search: TopologySearch) -> None:
    criteria, graph = search.criteria, search.graph
    if not search.question.has_quick_trials:
        raise _NoProof("contingencies or terms are made for one topology")
    if (graph.is_bus & ~criteria.must_stay_supplied).any() or graph.grid.node_admittance[~needs_supply(graph)].any():
        raise _NoProof("the topology decides what is supplied")
    best = search.confirmed_best()
    answer = None if best is None else search.answer_at(best)
    model = answer.model if answer else search.question.study(graph.decisions.given).model
    if not Program(model.problem, np.zeros(1), model.solver).functions.is_quadratic_program:
        raise _NoProof("the model is not linear")


class _Proof:
    """The program is a relaxation of the study. A topology that it takes for better than it is gets excluded."""

    def __init__(self, search: TopologySearch, solver: Solver) -> None:
        self._search, self._solver, self._free = search, solver, FreeTopology(search.criteria)
        question, everything = search.question, np.ones(len(search.graph.decisions), dtype=bool)
        net = search.graph.decisions.net_at(question.net, everything, everything)
        study = Study(net, replace(question.settings, couplings=(self._free, *question.settings.couplings)), {})
        ranking = study.ranking(search.criteria.ranking)
        if len(ranking.terms) > 1:
            raise _NoProof("the objective has several levels")
        study.prepare(ranking.terms)
        self._quantity: Quantity = ranking.levels(study.model)[0].quantity
        problem = study.problem.including(*self._quantity.support)
        if problem.reviews or problem.steppers:
            raise _NoProof("controllers act by rules of their own")
        self._problem = replace(problem, preferences=[], prohibitive=[])  # which would add to the objective
        self._compile()
        if not self._program.takes_integers:
            raise _NoProof("the model is not linear, or its objective not quadratic")
        if not set_big_m(search.criteria, self._free.switched, self._problem):
            raise _NoProof("a switched branch has a device, or no bound on its flow or angle")
        self._bound, self._excluded = -np.inf, set[bytes]()

    def run(self, rounds: int) -> None:
        search, wanted = self._search, self._solver.hints.gap
        before = search.confirmed_best()
        start = None if before is None else self._solve_at(before)
        for _ in range(rounds):
            found = self._program.solve(self._quantity.scale or 1.0, start=start)
            if found.status is Status.INFEASIBLE:
                self._bound = np.inf
            if not found.solved:
                break
            self._bound = max(self._bound, found.bound)
            topology = found.values[self._free.decisions] > 0.5
            with past_deadline():
                if search.criteria.allows(topology):
                    search.answer_at(topology)
                best = search.confirmed_best()
            is_cut_short = deadline().stopped_early or found.gap > wanted + 1e-6
            if is_cut_short or search.has_doubts or self.gap() <= wanted:
                break
            self._free.exclude(self._problem, topology)
            self._excluded.add(topology.tobytes())
            self._compile()
            start = None if best is None or best.tobytes() in self._excluded else self._solve_at(best)
        if before is None or (before != search.best).any():
            _undo_idle_moves(search)

    def gap(self) -> float:
        """Return what is proven of the best topology that its own study has confirmed."""
        with past_deadline():
            best = self._search.confirmed_best()
        if best is None or self._bound == -np.inf:
            return np.nan
        if best.tobytes() not in self._excluded:
            self._require_below(best, self._bound)
        score = self._search.scores[best.tobytes()]
        return relative_gap(float(score.optima[0]), self._bound, float(score.noise[0]))

    def _compile(self) -> None:
        self._program = Program(self._problem, self._quantity.expr, self._solver)

    def _solve_at(self, topology: Topology) -> Solution:
        fixed = topology.astype(float)
        found = self._program.solve(self._quantity.scale or 1.0, bounds={self._free.decisions: (fixed, fixed)})
        self._require_below(topology, found.bound if found.solved else np.inf)
        return found

    def _require_below(self, topology: Topology, bound: float) -> None:
        score = self._search.scores[topology.tobytes()]
        if not bound <= score.optima[0] + 10 * score.noise[0]:
            raise _NoProof("HiGHS does not confirm the optimum of the best topology")


def _undo_idle_moves(search: TopologySearch) -> None:
    """The program makes moves that gain nothing as readily as it leaves them."""
    while (best := search.confirmed_best()) is not None:
        moved = np.flatnonzero(best != search.graph.decisions.given)
        if not search.try_out(best ^ (np.arange(len(best)) == each) for each in moved):
            return
