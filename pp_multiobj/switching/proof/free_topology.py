"""Every allowed topology at once, as whole-number variables of a study's model."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Expr, Flags, add_up, pick, total
from pp_multiobj.data.options import Options
from pp_multiobj.model.network.switched_branches import IntegerBranches
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.problem import Problem
from pp_multiobj.study.coupling import Coupling, Model
from pp_multiobj.switching.criteria import Criteria
from pp_multiobj.switching.graph import Graph, Topology
from pp_multiobj.switching.proof.big_m import needs_supply
from pp_multiobj.switching.terms import share_moves


class FreeTopology(Coupling):
    """Makes the decisions variables. Its rows admit all that `Criteria.allows`, and in rare cases more."""

    def __init__(self, criteria: Criteria) -> None:
        self._criteria, self._graph, self._problem = criteria, criteria.graph, Problem()
        graph, branches = self._graph, self._graph.branches
        edges, of_decision = np.unique(graph.edge, return_inverse=True)
        self.decisions = self._binary("decision", len(graph.decisions))
        closed = self._binary("edge", len(edges)).expr
        # An edge is closed if all its decisions are.
        self._problem.constrain("edge open", self.decisions.expr - pick(closed, of_decision), lower=0.0)
        self._problem.constrain("edge closed", closed + add_up(1 - self.decisions.expr, of_decision, len(edges)), 1.0)
        self._moves = self._distance(graph.decisions.given)
        self._limit_moves()
        joins = add_up(closed, edges, len(branches)) + 1.0 * ~graph.is_switched
        self._keep_supply(self._forest(joins) if criteria.is_radial else joins)
        names = branches.table[edges], branches.position[edges], branches.winding[edges]
        self.switched = IntegerBranches(*names, graph.is_coupler[edges], closed, self._problem)

    def options(self, options: Options) -> Options:
        return replace(options, switched=self.switched)

    def build(self, model: Model) -> None:
        share_moves(model, self._moves)

    def exclude(self, problem: Problem, topology: Topology) -> None:
        """Add that at least one decision differs from this topology."""
        problem.constrain("other topology", self._distance(topology), lower=1.0)

    def _binary(self, name: str, size: int) -> Variable:
        variable = self._problem.variable(name, np.ones(size), 0.0, 1.0)
        self._problem.require_steps(variable, np.ones(size, dtype=bool))
        return variable

    def _distance(self, topology: Topology) -> Expr:
        return total(self.decisions.expr * np.where(topology, -1.0, 1.0)) + float(topology.sum())

    def _limit_moves(self) -> None:
        """The constraints on the moves are linear, so they leave one range of numbers."""
        criteria, given = self._criteria, self._graph.decisions.given
        first_moved = (given ^ (np.arange(len(given)) < count) for count in range(criteria.most_moves + 1))
        counts = [count for count, each in enumerate(first_moved) if criteria.broken_constraint(each) is None]
        self._problem.constrain("moves", self._moves, min(counts, default=1), max(counts, default=0))

    def _keep_supply(self, joins: Expr) -> None:
        """Add a flow of one unit from the sources to each part that needs them, along the edges that join."""
        graph = self._graph
        part = graph.islands(~graph.is_switched) if not self._criteria.is_radial else np.arange(graph.size)
        count, starts, ends = part.max() + 1, part[graph.branches.from_node], part[graph.branches.to_node]
        edges = np.flatnonzero(starts != ends)
        flow = self._problem.variable("supply", np.zeros(len(edges))).expr
        for sign in (1, -1):
            self._problem.constrain("supply", sign * flow - float(count) * pick(joins, edges), upper=0.0)
        needs = 1.0 * (np.bincount(part, needs_supply(graph), count) > 0)
        is_source = np.isin(np.arange(count), part[graph.sources])
        arrives = add_up(flow, ends[edges], count) - add_up(flow, starts[edges], count)
        self._problem.constrain("supplied", arrives, np.where(is_source, -np.inf, needs), needs)

    def _forest(self, joins: Expr) -> Expr:
        """Return the edges of a forest with a tree for each source. Only those in a loop of a station may stay out."""
        graph, loops = self._graph, np.flatnonzero(_in_station_with_loop(self._graph))
        if len(loops):
            spare = self._binary("spare edge", len(loops)).expr
            self._problem.constrain("spare edge", pick(joins, loops) - spare, lower=0.0)
            joins = joins - add_up(spare, loops, len(graph.branches))
        self._problem.constrain("radial", total(joins), upper=graph.size - len(graph.sources))
        return joins


def _in_station_with_loop(graph: Graph) -> Flags:
    """Tell which edges are no lines, and are joined to a loop without a line, such as of parallel transformers."""
    is_inner = ~graph.is_line
    station = graph.islands(is_inner)
    of_edge = station[graph.branches.from_node]
    has_loop = np.bincount(of_edge[is_inner], minlength=station.max() + 1) >= np.bincount(station)
    return is_inner & has_loop[of_edge]
