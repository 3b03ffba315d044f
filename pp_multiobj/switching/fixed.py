"""One topology as a coupling of the study that solves it."""

from dataclasses import replace

from pp_multiobj.arrays import Flags
from pp_multiobj.data.options import Options
from pp_multiobj.data.switch_decisions import DECISIONS, switchable_rows
from pp_multiobj.model.network.switched_branches import SwitchedBranches
from pp_multiobj.study.coupling import Answer, Coupling, Model
from pp_multiobj.switching.criteria import Criteria
from pp_multiobj.switching.graph import Topology
from pp_multiobj.switching.terms import MOVES, SwitchMoves, UnservedLoad, share_moves


class FixedTopology(Coupling):
    """Gives the terms the number of moves, and the results the states. `switched` has the branches that can change."""

    def __init__(self, criteria: Criteria, topology: Topology, switched: SwitchedBranches | None) -> None:
        self._criteria, self._topology, self._switched = criteria, topology, switched

    def options(self, options: Options) -> Options:
        return replace(options, switched=self._switched)

    def build(self, model: Model) -> None:
        self._moves = model.groups[0].point.problem.parameter(MOVES, self._criteria.moves(self._topology))
        share_moves(model, self._moves.expr)
        for group in model.groups:
            for term in self._criteria.terms:
                if isinstance(term, SwitchMoves | UnservedLoad):
                    group.terms.formula(term)  # for its row in the results

    def set(self, topology: Topology, states: Flags) -> None:
        """Change the model to another topology, in which the switched branches have these states."""
        self._moves.value[:] = self._criteria.moves(topology)
        if self._switched:
            self._switched.set(states)

    def report(self, answer: Answer) -> None:
        net = answer.model.grid.tables.net
        for table in (rows.table for rows in switchable_rows(net)):
            for label, grid in answer.model.grids.items():
                column = DECISIONS[table][1]
                answer.results[label][f"res_{table}"][column] = grid.tables[table][column].astype(float)
        answer.report = replace(answer.report, switching=self._criteria.graph.decisions.moves(net, self._topology))
