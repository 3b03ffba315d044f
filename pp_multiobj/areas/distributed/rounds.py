"""The rounds of ADMM and of the price exchange, until the whole net's power flow confirms the operators' cost."""

import logging
from collections.abc import Collection
from functools import partial
from operator import attrgetter
from typing import Any, Literal

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.areas.distributed.coordinator import LOOSEST, Coordinator
from pp_multiobj.areas.distributed.history import FIGURES, History
from pp_multiobj.areas.distributed.joint_flow import agreed_answer
from pp_multiobj.areas.distributed.messages import Offer, Signal
from pp_multiobj.areas.distributed.operator import AreaResult, Operator
from pp_multiobj.optim.deadline import deadline
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.parallel import Workers
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.report import Report
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.study import Study

logger = logging.getLogger(__name__)

_ATTEMPTS = 6
"""How often the operators may agree, each time more closely, until the power flow confirms their cost."""


def agree_in_rounds(
    method: Literal["admm", "price_exchange"],
    tuning: dict[str, Any],
    study: Study,
    workers: Workers,
    areas: list[Any],
    log: History,
    max_rounds: int,
    progress: bool,
) -> Answer:
    """Return the whole net's answer. `tuning` has the keywords of the `Coordinator`."""
    borders = workers.ask(dict.fromkeys(areas, attrgetter("border")), symbolic=True)
    coordinator = Coordinator(borders.values(), method, **tuning)
    log.neighbours, log.ties = {area: each.neighbours for area, each in borders.items()}, coordinator.by_tie()[0]
    for _ in range(_ATTEMPTS):
        signals = _exchange(workers, coordinator, log, max_rounds, progress)
        outcomes = workers.ask({area: partial(_finish, each) for area, each in signals.items()}, symbolic=True).values()
        answer = study.checked(partial(agreed_answer, study, outcomes, coordinator.tolerance_mw or 0.01))
        whole, broken = answer.report, answer.broken
        agreed = _other_cost(whole, outcomes, coordinator)
        # The price exchange ignores some limits by design, so a closer agreement would not mend them.
        if agreed is None and (broken.empty or method == "price_exchange"):
            if (given := tuning["tolerance_mw"]) and coordinator.scales and given > LOOSEST * coordinator.scales.power:
                text = "tolerance_mw=%g is too loose to reach the optimum with these tie-line flows, so %.3g was used"
                logger.warning(text, given, coordinator.tolerance_mw)
            return answer
        if coordinator.rounds == max_rounds:
            break
        coordinator.tighten()
    if agreed is None:
        raise OPFNotConverged(
            f"After {coordinator.rounds} rounds the power flow of the operators' dispatch breaks limits. Try a higher "
            f"max_rounds, or method='interior_point'.\n{broken.head(10).to_string(index=False)}"
        )
    raise OPFNotConverged(
        f"After {coordinator.rounds} rounds the operators' costs add up to {agreed:.8g}, but the power flow of their "
        f"dispatch costs {whole.cost:.8g}, at a mismatch of {coordinator.mismatch_mw:.3g} MW. "
        "Try a higher max_rounds, a lower tolerance_mw, or a lower price on load shedding."
    )


def _exchange(
    workers: Workers, coordinator: Coordinator, log: History, max_rounds: int, progress: bool
) -> dict[Any, Signal]:
    """Return the signals whose answers agree."""
    with progress_bar("Distributed OPF", " rounds", progress) as bar:
        for count in range(coordinator.rounds, max_rounds):
            raise_if_interrupted()
            signals = coordinator.signals()
            # The first solve also makes the model's derivatives.
            answers = workers.ask({area: partial(_answer, each) for area, each in signals.items()}, symbolic=not count)
            coordinator.receive({area: offer for area, (offer, _) in answers.items()})
            offers, costs = zip(*answers.values(), strict=True)
            figures = [getattr(coordinator, name) for name in FIGURES]
            log.add(list(costs), figures, *coordinator.by_tie()[1:], [*signals.values(), *offers])
            deadline().violated = f"the operators' agreement, with a mismatch of {coordinator.mismatch_mw:.3g} MW"
            logger.info("Round %d ends with a mismatch of %.3g MW", coordinator.rounds, coordinator.mismatch_mw)
            bar.set_postfix_str(f"mismatch {coordinator.mismatch_mw:.3g} MW", refresh=False)
            bar.update()
            if coordinator.converged:
                return signals
    raise OPFNotConverged(
        f"The operators do not agree after {max_rounds} rounds: the mismatch is {coordinator.mismatch_mw:.3g} MW, "
        f"the flows differ most on {coordinator.worst_tie()}, the last change was {coordinator.change_mw:.3g} MW, "
        f"and marginal costs differ by up to {coordinator.price_gap:.3g} of a tie line's price. {coordinator.advice()}"
    )


def _answer(signal: Signal, operator: Operator) -> tuple[Offer, float]:
    """The cost is for the caller's history. The coordinator does not get it."""
    return operator.solve(signal), operator.cost


def _finish(signal: Signal, operator: Operator) -> AreaResult:
    """The last round is solved again, because this worker may not be the one that solved it."""
    operator.solve(signal)
    return operator.outcome()


def _other_cost(whole: Report, outcomes: Collection[AreaResult], coordinator: Coordinator) -> float | None:
    """Return the operators' cost if it is not that of the power flow. Load shedding makes a small mismatch costly."""
    scales, agreed = coordinator.scales, sum(each.report.cost for each in outcomes)
    if scales is None or not all(each.minimises_cost for each in outcomes):
        return None
    allowed = coordinator.accuracy * max(abs(agreed), scales.least_price * scales.power)
    return agreed if abs(whole.cost - agreed) > allowed else None
