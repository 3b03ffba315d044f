"""The two runners: read, build, solve, write."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Unpack

from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.data.options import Init, LossSide
from pp_multiobj.data.tables import require_net
from pp_multiobj.keywords import (
    AnyExecutor,
    Constraints,
    ContingencyList,
    PandapowerKeywords,
    PriceReference,
    RundcoppKeywords,
    SolverName,
    read_settings,
)
from pp_multiobj.optim.deadline import limited_to
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.results.report import Report
from pp_multiobj.results.tables import clear_results, take_results
from pp_multiobj.study.cache import cache_of
from pp_multiobj.study.coupling import Coupling
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.study.warm_start import usable_start
from pp_multiobj.switching.coupling import GAP
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.priorities import Lexicographic

logger = logging.getLogger(__name__)


def runopp(
    net: pandapowerNet,
    verbose: bool = False,
    calculate_voltage_angles: bool = True,
    check_connectivity: bool = True,
    suppress_warnings: bool = True,
    switch_rx_ratio: float = 2,
    delta: float = 1e-10,
    init: Init = "flat",
    numba: bool = True,
    trafo3w_losses: LossSide = "hv",
    consider_line_temperature: bool = False,
    *,
    objective: Expression | Lexicographic | None = None,
    constraints: Constraints = None,
    solver: SolverName = "auto",
    solver_options: Mapping[str, Any] | None = None,
    soft_limits: bool = False,
    discrete_taps: bool = False,
    extra_results: bool = True,
    reuse: bool = True,
    contingencies: ContingencyList | None = None,
    distributed_slack: bool | None = None,
    executor: AnyExecutor | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    price_reference: PriceReference = "slack",
    run_control: bool = True,
    radial: bool | None = None,
    gap: float = GAP,
    couplings: Sequence[Coupling] | None = None,
    **kwargs: Unpack[PandapowerKeywords],
) -> Report:
    """Solve the AC OPF and fill the net's result tables. The input tables never change.

    The positional arguments are those of `pp.runopp`, so this function can take its place.

    Args:
        net: The grid, with its limits and costs.
        verbose: Print the solver's progress.
        calculate_voltage_angles: Take the phase shifts of transformers into account, as in `pp.runpp`.
        check_connectivity: Accepted as in pandapower, but without effect.
        suppress_warnings: Accepted as in pandapower, but without effect.
        switch_rx_ratio: The ratio of resistance to reactance in bus-bus switches that have an impedance.
        delta: Accepted as in pandapower, but without effect. Limits hold as they are written.
        init: Where the solver starts: "flat", "pf" for a power flow, or "results" for the net's result tables.
        numba: Accepted as in pandapower, but without effect.
        trafo3w_losses: Where three-winding transformers have their iron losses: "hv", "mv", "lv" or "star".
        consider_line_temperature: Adjust each line's resistance to its temperature, as in `pp.runpp`.
        objective: A term, a weighted sum of terms or a `Lexicographic`. Default: `Cost()`, or the total
            generation if the net has no costs. Sizes add `Investment()`.
        constraints: Comparisons of terms, such as `Losses() <= 50`. The keys of a dict name them.
        solver: "auto", "builtin", "cyipopt" or "ipopt" (the one inside CasADi).
        solver_options: Passed to the solver. With "auto" they select Ipopt.
        soft_limits: Answer with the least violation of the limits in place of raising `Infeasible`.
        discrete_taps: End on whole tap positions and shunt steps.
        extra_results: False writes only pandapower's own result tables, and not `res_objective` or `res_price`.
        reuse: False takes nothing over from an earlier run on this net: no conversion, no model and no warm start.
        contingencies: Outages after which the limits must still hold: "n-1", "units", pandapower's `nminus1_cases`,
            or a list such as `[("bus", 3), [("gen", 1), ("line", 4)]]`, in which an inner list fails together.
        distributed_slack: After a contingency, the units with a `slack_weight` share the difference.
        executor: Any `concurrent.futures.Executor` or a Dask client, to screen contingencies or to solve
            topologies in parallel.
        progress: Show a progress bar once the work has taken two seconds, in a terminal or a notebook.
        time_limit: The seconds for the whole call. It then returns its best answer that passes every check, with
            `report.stopped_early` True, or raises `OPFNotConverged` with what was still violated.
        price_reference: Whose price is the energy component in `res_price`: "slack", "load" for the mean weighted by
            the loads, or the index of a bus.
        run_control: False leaves out the net's controllers. Otherwise one that the OPF cannot model is refused.
        radial: Whether switching must leave every supplied part a tree with one source. Default: if it is so already.
        gap: The share of the objective within which the search for the best commitment, topology or whole steps may
            stop. `report.gap` is the share that was proven.
        couplings: `Coupling`s of your own.
        kwargs: Further options of pandapower, such as `trafo_model`. `OPF_FLOW_LIM` says what a branch's rating limits:
            2 the current (default), 1 the active power, 0 the apparent power. `OPF_VIOLATION` is the largest mismatch
            of an equation, in per unit.

    Returns:
        A `Report` with the cost, the value of each term and the binding limits.

    Raises:
        InvalidNet: The data is bad or cannot be modelled.
        Infeasible: The limits cannot all hold.
        pandapower.OPFNotConverged: The solver gave up for another reason, or the time ran out.

    Examples:
        The cost is the one that `pp.runopp` finds.

        >>> net = pn.case9()
        >>> round(mo.runopp(net).cost)
        5312
        >>> report = mo.runopp(net, constraints=[mo.Losses() <= 3.5])
        >>> round(report.objective["losses"], 2)
        3.5
    """
    return _run_call(dc=False, **locals())


def rundcopp(
    net: pandapowerNet,
    verbose: bool = False,
    check_connectivity: bool = True,
    suppress_warnings: bool = True,
    switch_rx_ratio: float = 2,
    delta: float = 1e-10,
    trafo3w_losses: LossSide = "hv",
    *,
    objective: Expression | Lexicographic | None = None,
    constraints: Constraints = None,
    solver: SolverName = "auto",
    solver_options: Mapping[str, Any] | None = None,
    soft_limits: bool = False,
    discrete_taps: bool = False,
    extra_results: bool = True,
    reuse: bool = True,
    contingencies: ContingencyList | None = None,
    distributed_slack: bool | None = None,
    executor: AnyExecutor | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    price_reference: PriceReference = "slack",
    run_control: bool = True,
    radial: bool | None = None,
    gap: float = GAP,
    couplings: Sequence[Coupling] | None = None,
    **kwargs: Unpack[RundcoppKeywords],
) -> Report:
    """Solve the DC OPF and fill the net's result tables. The input tables never change.

    The DC OPF has no losses, no reactive power and no voltage magnitudes. The positional arguments are those of
    `pp.rundcopp`, so this function can take its place.

    Args:
        net: The grid, with its limits and costs.
        verbose, check_connectivity, suppress_warnings, switch_rx_ratio, delta, trafo3w_losses: As for `runopp`.
        objective: A term, a weighted sum of terms or a `Lexicographic`. Default: `Cost()`, or the total
            generation if the net has no costs. Sizes add `Investment()`.
        constraints: Comparisons of terms, such as `MaxLoading() <= 80`. The keys of a dict name them.
        solver: "auto", "piqp", "highs", "builtin", "cyipopt" or "ipopt" (the one inside CasADi).
        solver_options, soft_limits, discrete_taps, extra_results, reuse, run_control, radial, gap: As for `runopp`.
        contingencies, distributed_slack, executor, progress, time_limit, price_reference, couplings: As for `runopp`.
        kwargs: Further options of pandapower, as for `runopp`.

    Returns:
        A `Report` with the cost, the value of each term and the binding limits.

    Raises:
        InvalidNet: The data is bad or cannot be modelled.
        Infeasible: The limits cannot all hold.
        pandapower.OPFNotConverged: The solver gave up for another reason, or the time ran out.

    Examples:
        No line is congested here, so all buses have the same nodal price. `pp.rundcopp` gives the same numbers.

        >>> net = pn.case9()
        >>> round(mo.rundcopp(net).cost)
        5216
        >>> net.res_bus.lam_p.round(2).unique().tolist()
        [24.04]
    """
    return _run_call(dc=True, **locals())


def _run_call(
    dc: bool,
    net: pandapowerNet,
    objective: Expression | Lexicographic | None,
    time_limit: float | None,
    kwargs: Mapping[str, Any],
    **named: Any,
) -> Report:
    """Take a runner's arguments by name. Neither an earlier result nor half of this one may outlast an error."""
    require_net(net)
    try:
        settings = read_settings(dc, kwargs, **named)
        with _reasons_logged(settings.in_time_series), limited_to(time_limit):
            return run(net, objective, settings)
    except BaseException:
        clear_results(net)
        raise


def run(net: pandapowerNet, objective: Expression | Lexicographic | None, settings: Settings) -> Report:
    started, earlier = perf_counter(), usable_start(net, take_results(net), settings)
    with cache_of(net, settings.reuse, in_time_series=settings.in_time_series) as cache, interruptible():
        study = Study(net, settings, earlier, cache)
        answer = study.optimise(objective, started)
        if cache.model and not answer.report.stopped_early:
            cache.model.put_away(term for term, _ in study.terms.terms.values())
    answer.write(net)
    return answer.report


@contextmanager
def _reasons_logged(in_time_series: bool) -> Iterator[None]:
    """pandapower's time series replaces our error by a bare one, or skips the step."""
    try:
        yield
    except OPFNotConverged as error:
        if in_time_series:
            logger.warning("%s", error)
        raise
