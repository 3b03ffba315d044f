"""The distributed runners: split, exchange until the operators agree, and put their dispatch together."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from time import perf_counter
from typing import Any, Literal, TypeAlias, Unpack

from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.areas.controllers import refuse_beyond_an_area
from pp_multiobj.areas.distributed.coordinator import check_settings
from pp_multiobj.areas.distributed.exact.operator import InteriorPointOperator
from pp_multiobj.areas.distributed.exact.run import agree_exactly
from pp_multiobj.areas.distributed.groups import refuse_shared_groups
from pp_multiobj.areas.distributed.history import History
from pp_multiobj.areas.distributed.operator import Operator
from pp_multiobj.areas.distributed.report import DistributedReport
from pp_multiobj.areas.distributed.rounds import agree_in_rounds
from pp_multiobj.areas.distributed.split import outages_by_area, split
from pp_multiobj.areas.partition import Partition
from pp_multiobj.counts import MOST_ROUNDS, require_count
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.keywords import AnyExecutor, Constraints, DistributedKeywords, read_settings, refuse_couplings
from pp_multiobj.optim.deadline import OutOfTime, time_limited
from pp_multiobj.optim.interrupts import interruptible, raise_if_cancelled
from pp_multiobj.parallel import check_executor, make_workers
from pp_multiobj.results.tables import take_results
from pp_multiobj.study.study import Study
from pp_multiobj.terms.algebra import Constraint, Expression
from pp_multiobj.terms.priorities import Lexicographic

logger = logging.getLogger(__name__)

_Method: TypeAlias = Literal["admm", "price_exchange", "interior_point"]
_OF_THE_WHOLE_NET = ("price_reference", "contingencies", "distributed_slack")
"""The keywords that no operator gets as they are, since they may name the elements of any area."""


@time_limited
@interruptible()
def run_distributed_dcopp(
    net: pandapowerNet,
    method: _Method = "admm",
    executor: AnyExecutor | None = None,
    *,
    objective: Expression | Mapping[Any, Expression] | Callable[[Any], Expression] | None = None,
    constraints: Mapping[Any, Constraints] | Callable[[Any], Constraints] | None = None,
    penalty: float | None = None,
    damping: float | None = None,
    tolerance_mw: float | None = None,
    max_rounds: int = 3000,
    timeout: float = 600.0,
    progress: bool = True,
    time_limit: float | None = None,
    **kwargs: Unpack[DistributedKeywords],
) -> DistributedReport:
    """Solve the DC OPF with one operator per area. The operators exchange only values at their tie lines.

    The net's result tables are filled as by `rundcopp`.

    Args:
        net: The whole grid, with its areas in `bus.zone` and `bus_dc.zone`.
        method: "interior_point" reaches the central optimum exactly, as `run_distributed_opp` does, and "admm" within a
            tolerance. "price_exchange" is the scheme of Iggland et al., which treats tie lines as controllable links;
            if its dispatch breaks a limit, the report is not `converged`, and has the `violations`.
        executor: A `concurrent.futures.Executor` or a Dask client, on which the areas are solved side by side.
        objective: What every operator minimises on its own net, or a dict or function from an area to that.
            Default: `Cost()`.
        constraints: A dict or function from an area to the constraints of its operator.
        penalty: A fixed weight on the squared border mismatch, per MW². By default it is scaled to the net's prices
            and powers, and ADMM adapts it for each tie line.
        damping: The share of the old border values that each round keeps. Default: 0, and 0.5 in "price_exchange".
        tolerance_mw: The mismatch and the change at which to stop, once the neighbours' marginal costs agree as well.
            Default: 0.01 MW, and less in a small grid. It counts as 0.2 % of the usual tie-line flow at most.
        max_rounds: The round limit.
        timeout: The seconds that an executor may take over one round.
        progress: Show a progress bar once a run has taken two seconds.
        time_limit: The seconds for the whole call. Without agreement by then, it raises `OPFNotConverged`.
        kwargs: Further keywords of `rundcopp`, such as `solver`. Only "interior_point" takes `contingencies`.

    Raises:
        InvalidNet: The data is bad, a bus has no zone, or there is a single area.
        Infeasible: An area's limits cannot hold, whatever it imports.
        pandapower.OPFNotConverged: The operators did not agree, or an executor failed. It has `history` and `report`.

    Examples:
        The operators reach the cost of the central DC OPF.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> round(mo.run_distributed_dcopp(net).cost)
        5216
    """
    tuning = {"penalty": penalty, "damping": damping, "tolerance_mw": tolerance_mw}
    return _run(net, True, method, executor, objective, constraints, tuning, max_rounds, timeout, progress, kwargs)


@time_limited
@interruptible()
def run_distributed_opp(
    net: pandapowerNet,
    method: Literal["interior_point"] = "interior_point",
    executor: AnyExecutor | None = None,
    *,
    objective: Expression | Mapping[Any, Expression] | Callable[[Any], Expression] | None = None,
    constraints: Mapping[Any, Constraints] | Callable[[Any], Constraints] | None = None,
    max_rounds: int = 3000,
    timeout: float = 600.0,
    progress: bool = True,
    time_limit: float | None = None,
    **kwargs: Unpack[DistributedKeywords],
) -> DistributedReport:
    """Solve the AC OPF with one operator per area. The operators keep their grids and costs to themselves.

    The net's result tables are filled as by `runopp`.

    Args:
        net: The whole grid, with its areas in `bus.zone` and `bus_dc.zone`.
        method: "interior_point", which takes the central solver's steps area by area.
        executor, constraints, timeout, progress, time_limit: As for `run_distributed_dcopp`.
        objective: As for `run_distributed_dcopp`. The joint objective is the sum of the operators' own.
        max_rounds: The most exchanges between the operators and their coordinator.
        kwargs: Further keywords of `runopp`, such as `soft_limits` and `contingencies`.

    Raises:
        InvalidNet: The data is bad, a bus has no zone, or there is a single area.
        Infeasible: The limits cannot all hold. Its `violations` name the areas.
        pandapower.OPFNotConverged: The solver gave up, or an executor failed. It has `history` and `report`.

    Examples:
        The operators reach the cost of the central AC OPF.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> round(mo.run_distributed_opp(net).cost)
        5312
    """
    if method != "interior_point":
        raise ValueError(f"The AC OPF has only method='interior_point', not {method!r}. See run_distributed_dcopp.")
    return _run(net, False, method, executor, objective, constraints, {}, max_rounds, timeout, progress, kwargs)


def _run(
    net: pandapowerNet,
    dc: bool,
    method: _Method,
    executor: Any,
    objective: Any,
    constraints: Any,
    tuning: dict[str, Any],
    max_rounds: int,
    timeout: float,
    progress: bool,
    keywords: DistributedKeywords,
) -> DistributedReport:
    started = perf_counter()
    take_results(net)
    if method != "interior_point":
        check_settings(method, **tuning)
    elif unused := [name for name, value in tuning.items() if value is not None]:
        raise ValueError(f"method='interior_point' has no {unused[0]}, which belongs to the other methods")
    elif keywords.get("solver", "auto") not in ("auto", "builtin"):
        raise ValueError(f"method='interior_point' is the built-in solver, and not solver={keywords['solver']!r}")
    require_count(max_rounds, "max_rounds", 1, MOST_ROUNDS)
    check_executor(executor, timeout)
    if isinstance(constraints, Constraint | list | tuple):
        raise TypeError("No operator can keep a constraint on the whole net. Write constraints={area: [...]}.")
    partition = Partition(net)
    partition.refuse_unknown(objective, "objective")
    partition.refuse_unknown(constraints, "constraints")
    areas = partition.areas
    objectives, limits = _per_area(objective, areas), _per_area(constraints, areas)
    if method != "interior_point" and keywords.get("contingencies") is not None:
        raise ValueError(f"method={method!r} takes no contingencies. Use method='interior_point'.")
    shared: dict[str, Any] = {name: value for name, value in keywords.items() if name not in _OF_THE_WHOLE_NET}
    refuse_couplings(shared, "run_distributed_dcopp" if dc else "run_distributed_opp")
    study = Study(net, read_settings(dc, keywords), {})
    refuse_shared_groups(study)
    _refuse_terms_that_do_not_add_up(objectives)
    make = partial(InteriorPointOperator, dc=dc) if method == "interior_point" else Operator
    refuse_beyond_an_area(net, study.grid.options)
    refuse_open_choices(net, "a distributed run")
    parts = split(study.point)
    factories = {area: partial(make, parts[area], objectives[area], limits[area], **shared) for area in areas}
    for area, outages in outages_by_area(study, parts).items():
        factories[area] = partial(factories[area], contingencies=outages)
    workers, log = make_workers(factories, executor, timeout), History(method, areas, started)
    try:
        agree = agree_exactly if method == "interior_point" else partial(agree_in_rounds, method, tuning)
        answer = agree(study, workers, areas, log, max_rounds, progress)
    except (OPFNotConverged, OutOfTime) as error:
        report = log.report()
        vars(error).update(report=report, history=report.history)
        raise
    finally:
        workers.release()
    raise_if_cancelled()
    answer.write(net)
    # The price exchange agrees on a relaxation. Its dispatch is there to be studied, but it is no optimum of the grid.
    if len(answer.broken):
        listed = answer.broken.head(10).to_string(index=False)
        logger.warning("Not converged: the agreed dispatch breaks %d limits:\n%s", len(answer.broken), listed)
    return log.report(answer.report, converged=answer.broken.empty)


def _refuse_terms_that_do_not_add_up(objectives: Mapping[Any, Any]) -> None:
    expressions = [each for each in objectives.values() if isinstance(each, Expression)]
    counted = ({term.name for term, weight in each.parts if weight and not term.adds_up} for each in expressions)
    if any(isinstance(each, Lexicographic) for each in objectives.values()):
        raise TypeError("Operators minimise one sum together, so none can rank its terms. Add them up with weights.")
    if shared := [name for name, count in Counter(chain.from_iterable(counted)).items() if count > 1]:
        raise ValueError(
            f"Several operators have {shared[0]} in their objective, but the sum of their values is not that term on "
            "the whole net. To minimise the sum, give each operator a term of its own, with another name. For the "
            "term on the whole net, use runopp or rundcopp."
        )


def _per_area(given: Any, areas: list[Any]) -> dict[Any, Any]:
    if isinstance(given, Mapping):
        return {area: given.get(area) for area in areas}
    return {area: given(area) if callable(given) and not isinstance(given, type) else given for area in areas}
