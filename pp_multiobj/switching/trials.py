"""The optimum in one topology after another, on one model whose switches are parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from pandapower.auxiliary import OPFNotConverged, pandapowerNet
from scipy.cluster.hierarchy import DisjointSet

from pp_multiobj.arrays import Flags, components
from pp_multiobj.errors import InvalidNet
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.multiobjective.lexicographic import solve_levels
from pp_multiobj.model.network.switched_branches import THROUGH, SwitchedBranches
from pp_multiobj.optim.deadline import raise_if_out_of_time
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.study.coupling import Model, of_kind
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.switching.criteria import Criteria, Score
from pp_multiobj.switching.fixed import FixedTopology
from pp_multiobj.switching.graph import Graph, Topology
from pp_multiobj.switching.shared_outages import SharedOutages


@dataclass(frozen=True)
class Question:
    """All that a worker needs to solve any topology."""

    net: pandapowerNet
    settings: Settings
    """Without the switching itself, and without the constraints that the topology alone decides."""
    criteria: Criteria
    has_quick_trials: bool
    """Whether a trial is only a solve. With contingencies it takes rounds, and with some terms a model of its own."""
    cut_off: dict[str, frozenset[int]] | None = None
    """If no outage may cut off more than it does in the net as given: the buses that each does."""

    @property
    def may_free_decisions(self) -> bool:
        """In a radial grid, each topology has its own buses that an outage cuts off."""
        has_own_terms = any(term.is_for_one_topology for term in self.criteria.terms)
        return self.has_quick_trials or not (has_own_terms or self.cut_off is None)

    def study(self, topology: Topology, is_free: Flags | None = None) -> Study:
        """Build the model in a topology. The free decisions are parameters of it."""
        graph, switched = self.criteria.graph, None
        if is_free is not None and is_free.any():
            edges, branches = np.unique(graph.edge[is_free]), graph.branches
            switched = SwitchedBranches(
                branches.table[edges], branches.position[edges], branches.winding[edges], graph.is_coupler[edges]
            )
        fixed = FixedTopology(self.criteria, topology, switched)
        net = graph.decisions.net_at(self.net, topology, is_free)
        return Study(net, replace(self.settings, couplings=(fixed, *self.settings.couplings)), {})

    def exposes_buses(self, study: Study) -> bool:
        """Tell whether a topology has given up the second supply of some bus."""
        if self.cut_off is None:
            return False
        return any(
            not buses <= self.cut_off.get(label, frozenset()) for label, buses in buses_cut_off(study.model).items()
        )


def buses_cut_off(model: Model) -> dict[str, frozenset[int]]:
    """Return by the label of a contingency the buses that it cuts off, if any."""
    outages = of_kind(model.couplings, Contingencies)
    cases = outages.cases if outages else ()
    return {each.label: frozenset(each.cut_off["bus"].tolist()) for each in cases if "bus" in each.cut_off}


class Trials:
    """Each solve starts afresh, so that a score depends neither on the order nor on the worker."""

    def __init__(self, question: Question) -> None:
        self._question, self._graph = question, question.criteria.graph
        self._key = b""
        self._model: _SharedModel | None = None

    def scores(self, topologies: Sequence[Topology], is_thorough: bool) -> list[Score | Status]:
        return [self.score(each, is_thorough) for each in topologies]

    def score(self, topology: Topology, is_thorough: bool) -> Score | Status:
        """Return the solved levels, or else how the solve has ended. Only a thorough solve persists."""
        raise_if_out_of_time()
        graph = self._graph
        is_supplied = graph.supplied(graph.closed_edges(topology)) & self._question.may_free_decisions
        is_free = (is_supplied[graph.branches.from_node] & is_supplied[graph.branches.to_node])[graph.edge]
        try:
            if (key := (is_free * 2 + (topology | is_free)).tobytes()) != self._key or self._model is None:
                self._key, self._model = key, None
                self._model = _SharedModel(self._question, topology, is_free)
            model = self._model
            if not model.stands_for(topology):
                model = _SharedModel(self._question, topology, np.zeros_like(is_free))
            return model.score(topology, is_thorough)
        except InvalidNet:  # such as two voltage set points on one node
            return Status.INFEASIBLE
        except OPFNotConverged:
            return Status.FAILED


class _SharedModel:
    """The model of all topologies that differ only in some free decisions, and supply the same nodes."""

    def __init__(self, question: Question, topology: Topology, is_free: Flags) -> None:
        self._graph, self._edges = question.criteria.graph, np.unique(question.criteria.graph.edge[is_free])
        study = question.study(topology, is_free)
        self._is_allowed = not question.exposes_buses(study)
        ranking = study.ranking(question.criteria.solved_ranking)
        study.prepare(ranking.terms)
        self._fixed = cast(FixedTopology, of_kind(study.model.couplings, FixedTopology))
        self._levels, self._solver = ranking.levels(study.model), study.solver
        self._model, self._outages = study.model, of_kind(study.model.couplings, Contingencies)
        self._shared_outages: SharedOutages | None = None
        if self._outages and is_free.any():
            built = self._graph.closed_edges(topology | is_free)
            self._shared_outages = SharedOutages(self._graph, built, self._outages.cases, study.grid.tables)
        self._program: Program | None = None

    def stands_for(self, topology: Topology) -> bool:
        return self._shared_outages is None or self._shared_outages.hold_for(self._graph.closed_edges(topology))

    def score(self, topology: Topology, is_thorough: bool) -> Score | Status:
        if not self._is_allowed:
            return Status.INFEASIBLE
        self._fixed.set(topology, _without_loops_of_couplers(self._graph, self._graph.states(topology))[:, self._edges])
        if self._outages:  # whose rows were generated for the last topology
            self._outages.start_afresh(self._model)
            self._program = None
        problem = self._model.problem.including(self._model.secondary)
        hints = {} if is_thorough else {"brief": True, "on_trial": True}
        if len(self._levels) > 1:
            solutions = solve_levels(problem, None, self._levels, self._solver.with_hints(**hints))
        else:
            quantity = self._levels[0].quantity
            self._program = self._program or Program(problem.including(*quantity.support), quantity.expr, self._solver)
            solutions = [minimise(self._program.with_hints(**hints), quantity.scale, finest=quantity.finest)]
        return Score.of(self._levels, solutions) if solutions[-1].solved else solutions[-1].status


def _without_loops_of_couplers(graph: Graph, states: Flags) -> Flags:
    """Open the couplers that join what others have joined already. No equation would tell their flows apart."""
    couplers = np.flatnonzero(graph.is_coupler & states[THROUGH])
    ends = graph.branches.from_node[couplers], graph.branches.to_node[couplers]
    if len(couplers) > graph.size - len(np.unique(components(graph.size, *ends))):
        joined = DisjointSet(range(graph.size))
        states[THROUGH, couplers] = [joined.merge(*pair) for pair in np.transpose(ends).tolist()]
    return states
