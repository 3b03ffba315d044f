"""Carries the messages between the operators and their coordinator."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import pandas as pd
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.areas.distributed.exact.coordinator import InteriorPointCoordinator
from pp_multiobj.areas.distributed.exact.joint_solver import LatestIterate
from pp_multiobj.areas.distributed.exact.messages import Consensus, Contribution
from pp_multiobj.areas.distributed.exact.operator import InteriorPointOperator
from pp_multiobj.areas.distributed.exact.record import IterateRecord
from pp_multiobj.areas.distributed.exact.results import join_answers, named
from pp_multiobj.areas.distributed.history import History
from pp_multiobj.errors import Infeasible
from pp_multiobj.optim.deadline import deadline
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.parallel import Workers
from pp_multiobj.progress import progress_bar
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.diagnosis import explain
from pp_multiobj.study.study import Study

logger = logging.getLogger(__name__)

_SEARCH_SHARE, _LAST_ROUNDS = 0.8, 300
"""Searches settle after this share of `max_rounds`, or so many rounds before it, to leave time for the last solve."""


def agree_exactly(
    study: Study, workers: Workers, areas: list[Any], log: History, max_rounds: int, progress: bool
) -> Answer:
    """Exchange until the operators have finished. Return the whole net's answer."""
    interfaces = workers.ask(dict.fromkeys(areas, attrgetter("interface")), symbolic=True)
    search_rounds = min(_SEARCH_SHARE * max_rounds, max_rounds - _LAST_ROUNDS)
    coordinator = InteriorPointCoordinator(interfaces.values(), search_rounds)
    record = IterateRecord(interfaces, log)
    answers: dict[Any, list[Consensus | None]] = {area: [None] for area in areas}
    with progress_bar("Distributed OPF", " rounds", progress) as bar:
        while True:
            raise_if_interrupted()
            replies = _ask(workers, answers, _next_message)
            messages = {area: message for area, (message, _) in replies.items()}
            agreed = coordinator.answer(messages)
            if coordinator.finished:
                break
            mismatch_mw = record.add(
                {area: iterate for area, (_, iterate) in replies.items()}, [*messages.values(), *agreed.values()]
            )
            if coordinator.rounds >= max_rounds:
                raise OPFNotConverged(
                    f"The operators have not finished after {max_rounds} rounds. Try a higher max_rounds."
                )
            for area, each in agreed.items():
                answers[area].append(each)
            deadline().violated = f"the operators' agreement, after {coordinator.rounds} rounds"
            # The operators have no iterate while they agree on the set-up.
            state = f"a mismatch of {mismatch_mw:.3g} MW" if math.isfinite(mismatch_mw) else "no flows yet"
            logger.info("Round %d ends with %s", coordinator.rounds, state)
            bar.set_postfix_str(state, refresh=False)
            bar.update()
    ends = _ask(workers, answers, attrgetter("strategy.failure", "strategy.broken"))
    if failures := {failure for failure, _ in ends.values() if failure}:
        raise (
            _infeasible(ends, study)
            if "infeasible" in failures
            else OPFNotConverged(f"The operators gave up: {min(failures)}.")
        )
    if coordinator.stopped_search:
        deadline().stopped_early = True
        logger.warning("max_rounds has cut short the search for whole steps or flow directions. More may cost less.")
    outcomes = _ask(workers, answers, methodcaller("outcome"), symbolic=True)
    log.finish([each.cost for each in outcomes.values()])
    return join_answers(study, outcomes.values())


def _ask(workers: Workers, answers: Mapping[Any, list[Any]], read: Any, *, symbolic: bool = False) -> dict[Any, Any]:
    """Bring each operator up to its last answer, and read it. One that is new or behind is sent all answers so far."""
    found = workers.ask(
        {area: partial(_catch_up, len(own) - 1, own[-1:], read) for area, own in answers.items()}, symbolic=symbolic
    )
    behind = {area: partial(_catch_up, 0, answers[area], read) for area, each in found.items() if each is None}
    return found | workers.ask(behind, symbolic=symbolic)


def _catch_up(first: int, answers: list[Any], read: Any, operator: InteriorPointOperator) -> Any:
    if operator.sent[0] < first:
        return None
    for answer in answers[operator.sent[0] - first :]:
        operator.respond(answer)
    return read(operator)


def _next_message(operator: InteriorPointOperator) -> tuple[Contribution, LatestIterate]:
    return operator.sent[1], replace(operator.strategy.iterate)


def _infeasible(ends: Mapping[Any, tuple[str, pd.DataFrame | None]], study: Study) -> Infeasible:
    parts = [each.assign(area=area) for area, (_, each) in ends.items() if each is not None and len(each)]
    broken = study.model.name_limits(named(study, pd.concat(parts, ignore_index=True)))
    error, areas = explain(broken, study.point.form), broken["area"].unique().tolist()
    names = f"area{'s' * (len(areas) > 1)} {', '.join(map(repr, areas))}"
    return Infeasible(
        f"The areas together have no feasible dispatch, and the least violation lies in {names}. {error}",
        error.violations,
        error.causes,
    )
