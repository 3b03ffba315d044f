"""Switching as a coupling, which takes a study over: it solves other topologies, and answers with the best."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from time import perf_counter

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.switch_decisions import switchable_rows
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.errors import Infeasible, InvalidNet
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.deadline import OutOfTime, deadline, ending_at, past_deadline, until_deadline
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.oversteps import demand_by_bus
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.study.coupling import Answer, Coupling, Model, of_kind
from pp_multiobj.study.study import Study
from pp_multiobj.switching.criteria import Criteria
from pp_multiobj.switching.enumeration import search_completely
from pp_multiobj.switching.feeders.strategy import search_feeders
from pp_multiobj.switching.fixed import FixedTopology
from pp_multiobj.switching.graph import Graph
from pp_multiobj.switching.meshed import search_meshed
from pp_multiobj.switching.proof.prove import prove
from pp_multiobj.switching.search import TopologySearch
from pp_multiobj.switching.terms import share_moves
from pp_multiobj.switching.trials import Question, buses_cut_off
from pp_multiobj.terms.algebra import Expression, as_constraints
from pp_multiobj.terms.priorities import Lexicographic

GAP = 1e-3
_RESERVE = 1.5
"""The time that the search leaves for its answer, as a multiple of what the net as given has taken."""
_FEW_LOOPS = 0.05
"""Per node."""


class Switching(Coupling):
    """Lets the OPF choose the state of each switch with `optimize`, and each `switchable` line and transformer."""

    def __init__(self, radial: bool | None, gap: float) -> None:
        self._radial, self._gap = radial, gap
        self._earlier: list[TopologySearch] | None = None

    def resuming(self) -> "Switching":
        """Return one for a series of studies that differ only in a rising cap on the moves, and share their solves."""
        coupling = Switching(self._radial, self._gap)
        coupling._earlier = []
        return coupling

    def applies_to(self, net: pandapowerNet) -> bool:
        return bool(switchable_rows(net))

    def left_out(self, log: WarningLog) -> None:
        if self._radial is not None:
            log.warn_of_call("radial has no effect, as no switch has optimize and no branch is switchable")

    def step_links(self, net: pandapowerNet, profiled: Collection[tuple[str, str]]) -> Iterable[str]:
        return [f"the state of {rows.table} {rows.index[0]}" for rows in switchable_rows(net)]

    def build(self, model: Model) -> None:
        share_moves(model, 0.0)

    def take_over(self, model: Model, objective: Expression | Lexicographic | None, started: float) -> Answer:
        with progress_bar("Switching", " topologies", model.settings.progress) as bar:
            question = self._question(model, objective)
            _check_all_closed(question, model.grid.options.log)
            search = TopologySearch(question, model.settings.executor, started, bar.update)
            if self._earlier:
                search.resume(self._earlier.pop())
            if self._earlier is not None:
                self._earlier.append(search)
            gap = self._search(search)
        with past_deadline():
            answer = _answer_of(search, model.settings.soft_limits)
        stopped_early = deadline().stopped_early
        is_proven = search.best is not None
        seconds = perf_counter() - started
        answer.report = replace(
            answer.report, gap=gap if is_proven else np.nan, stopped_early=stopped_early, seconds=seconds
        )
        return answer

    def _search(self, search: TopologySearch) -> float:
        """Return the gap that is proven, or NaN."""
        before, gap = perf_counter(), np.nan
        search.answer_at(given := search.graph.decisions.given)
        if isinstance(error := search.failures.get(given.tobytes()), InvalidNet):
            raise error
        with ending_at(deadline().end - _RESERVE * (perf_counter() - before)) as own, until_deadline():
            if search_completely(search):
                gap = np.nan if search.has_doubts or own.stopped_early else 0.0
            else:
                if search.criteria.is_radial or _resupplies_feeders(search.criteria):
                    search_feeders(search)
                if not search.criteria.is_radial:
                    search_meshed(search)
                gap = prove(search, self._gap)
        deadline().stopped_early |= own.stopped_early
        return gap

    def _question(self, model: Model, objective: Expression | Lexicographic | None) -> Question:
        net, settings = model.grid.tables.net, model.settings
        graph = Graph.of(net, model.grid.options)
        if not isinstance(objective, Lexicographic | None):
            objective = Lexicographic(objective)
        criteria = Criteria(
            graph,
            ranking=objective,
            constraints=as_constraints(settings.constraints),
            is_radial=graph.is_radial(graph.closed_edges(graph.decisions.given))
            if self._radial is None
            else self._radial,
            demand_mw=np.array([_demand_by_node(graph, each) for each in model.grids.values()]),
            hours=np.concatenate([group.weights for group in model.groups]),
        )
        inner = replace(
            settings,
            couplings=tuple(each for each in settings.couplings if not isinstance(each, Switching)),
            constraints=criteria.solved_constraints,
            soft_limits=False,
            gap=0.0,
            log=WarningLog(silent=True),
            executor=None,
            progress=False,
        )
        is_secured = of_kind(model.couplings, Contingencies) is not None
        has_quick_trials = not (is_secured or any(term.is_for_one_topology for term in criteria.terms))
        return Question(
            net,
            inner,
            criteria,
            has_quick_trials,
            buses_cut_off(model) if is_secured and not criteria.is_radial else None,
        )


def _check_all_closed(question: Question, log: WarningLog) -> None:
    """Raise `InvalidNet` for the faults of dead parts and open branches, which would silently rule out moves."""
    decisions = question.criteria.graph.decisions
    if decisions.given.all():
        return
    closed = np.ones(len(decisions), dtype=bool)
    fixed = FixedTopology(question.criteria, closed, None)
    settings = replace(question.settings, couplings=(fixed, *question.settings.couplings), log=log)
    study = Study(decisions.net_at(question.net, closed, closed), settings, {})
    ranking = study.ranking(question.criteria.solved_ranking)
    study.prepare(ranking.terms)
    ranking.levels(study.model)


def _resupplies_feeders(criteria: Criteria) -> bool:
    """Tell whether load may be cut off in a grid with few loops. Only the search of trees finds where to divide it."""
    graph = criteria.graph
    closed = graph.closed_edges(graph.decisions.given)
    loops = np.count_nonzero(closed) - graph.size + len(np.unique(graph.islands(closed)))
    return criteria.may_cut_off and int(loops) <= _FEW_LOOPS * graph.size


def _demand_by_node(graph: Graph, grid: Grid) -> Floats:
    return np.bincount(graph.node_of_bus % (graph.size + 1), demand_by_bus(grid), graph.size + 1).astype(float)


def _answer_of(search: TopologySearch, soft_limits: bool) -> Answer:
    """Return the best answer, or else say why there is none."""
    if (best := search.confirmed_best()) is not None and (answer := search.answer_at(best)):
        if (ranking := search.criteria.ranking) and len(ranking.terms) > 1:
            answer.report = replace(answer.report, levels=search.criteria.level_table(search.scores, best.tobytes()))
        return answer
    given = search.graph.decisions.given
    if (nearest := search.least_violated()) is None:
        broken = search.criteria.broken_constraint(given)
        wanted = f"keeps {broken!r}" if broken is not None else "is radial"
        raise Infeasible(f"No topology was found that {wanted} within the limits.", causes=["constraint"])
    if soft_limits and (answer := search.soft_answer_at(nearest)):
        return answer
    error = search.failures[nearest.tobytes()]
    assert error is not None
    if deadline().stopped_early:
        deadline().violated = str(error).splitlines()[0]
        raise OutOfTime
    moves = search.graph.decisions.moves(search.question.net, nearest)
    named = ", ".join(f"{each.action} {each.table} {each.element}" for each in moves.itertuples()) or "no move"
    error.add_note(f"No topology was found that keeps the limits. This is the nearest, with {named}.")
    raise error
