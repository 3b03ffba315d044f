"""Decentralised voltage control: at each step the operators measure, fit equivalents, optimise and apply."""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from time import perf_counter, thread_time
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.areas.controllers import refuse_beyond_an_area
from pp_multiobj.areas.decentralised.arguments import check_arguments, read_loads
from pp_multiobj.areas.decentralised.dispatch import AreaObjective, ReactiveDispatch, dispatch_settings, term_of
from pp_multiobj.areas.decentralised.equivalents import Equivalent
from pp_multiobj.areas.decentralised.planning import Planner
from pp_multiobj.areas.decentralised.real_grid import GridState
from pp_multiobj.areas.decentralised.report import SETTLING_STEPS, DecentralizedReport, Failure, has_settled
from pp_multiobj.areas.decentralised.stage import Stage
from pp_multiobj.areas.decentralised.step_nets import StepNets
from pp_multiobj.areas.partition import Partition
from pp_multiobj.arrays import Floats
from pp_multiobj.errors import Infeasible
from pp_multiobj.keywords import AnyExecutor, OperatorKeywords
from pp_multiobj.model.forms import FORMS
from pp_multiobj.optim.deadline import OutOfTime, deadline, past_deadline, time_limited, until_deadline
from pp_multiobj.optim.interrupts import interruptible, raise_if_cancelled, raise_if_interrupted
from pp_multiobj.optim.limits import values_at
from pp_multiobj.parallel import check_executor
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.stamp import STAMP_KEYS
from pp_multiobj.results.tables import take_results
from pp_multiobj.study.diagnosis import explain
from pp_multiobj.study.warm_start import usable_start
from pp_multiobj.terms.operation import Losses

logger = logging.getLogger(__name__)

EquivalentChoice: TypeAlias = Literal["pq", "pv", "thevenin", "rei", "nps"] | Callable[[float], Equivalent]

_NO_POWER_FLOW = "there is no solution within the generators' Q limits"
_NO_POWER_FLOW_AFTER_CHANGE = f"with this step's values and the set points of the step before, {_NO_POWER_FLOW}"
_NO_MARGIN = (
    "With active power held, voltages can hardly relieve a branch. If it starts at its rating, as at an OPF optimum, "
    "the equivalent's least error overloads it: dispatch with a margin below the rating."
)


@time_limited
@interruptible()
def run_decentralized_opp(
    net: pandapowerNet,
    objective: AreaObjective = Losses,
    equivalent: EquivalentChoice | Mapping[Any, EquivalentChoice] = "pq",
    memory: float = 0.75,
    initial: Literal["central", "high", "medium", "low"] | None = None,
    iterations: int | None = None,
    load_profile: Iterable[float] | pd.DataFrame | None = None,
    executor: AnyExecutor | None = None,
    *,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    tolerance: float = 1e-5,
    stop_early: bool = True,
    timeout: float = 600.0,
    progress: bool = True,
    time_limit: float | None = None,
    **keywords: Unpack[OperatorKeywords],
) -> DecentralizedReport:
    """Let each area's operator optimise its own voltages and taps step by step, without exchanging any data.

    At each step, every operator fits an equivalent of its neighbours to what it measures on its tie lines, and
    optimises against it. A power flow of the whole grid then shows what all their set points do together.
    Active power is held as in `run_reactive_dispatch`. The result tables get the last state of the grid, and
    `net.OPF_converged` is False if that breaks a limit.

    Args:
        net: A net with two or more areas in `bus.zone`. Its input tables stay as they are.
        objective: A function from an area to the term that its operator minimises. Default: the area's losses.
        equivalent: "pq", "pv", "thevenin", "rei", "nps", a subclass of `Equivalent`, or a dict of those by area.
        memory: A number from 0 to 1. A measurement counts with this factor to the power of its age in steps.
        initial: The set points of step 0: "central", "high", "medium" or "low". Default: the net's own.
        iterations: The largest number of steps. Default: 100, or the length of `load_profile` or `profiles`.
        load_profile: One factor on all loads, the dispatch and the exports for each step from 1 on.
        executor: A `concurrent.futures.Executor` or a Dask client, which solves the areas of a step side by side.
        profiles: The values of single cells for each step from 1 on, as in `run_multiperiod`. It maps a table and a
            column, such as `("load", "p_mw")`, `("line", "in_service")` or `("switch", "closed")`, to a DataFrame of
            steps by element index. It cannot be combined with `load_profile`.
        tolerance: A run has settled if its suboptimality, as a fraction, spans less over the last 20 steps. It is
            convergent if its last state also keeps the limits.
        stop_early: Whether to end as soon as that is so. A run with `load_profile` or `profiles` never does.
        timeout: The seconds that an executor may take over one step.
        progress: Whether to show a progress bar.
        time_limit: The seconds for the whole call. The run then ends at its last state, with `stopped_early` True.
        keywords: `solver`, `solver_options`, `discrete_taps`, `run_control` and pandapower's arguments, as in `runopp`.

    Returns:
        A report with the `status`, the `history` of costs and voltage violations, and the `indices` that sum it up.

    Raises:
        InvalidNet: The data or a profile is bad, there are no areas, or a tie can be neither metered nor owned.
        Infeasible: Even central control cannot keep the limits at step 0. A later failure is a result, not an error.
        pandapower.OPFNotConverged: The executor failed. The error has the `history` so far.

    Examples:
        Two operators minimise their losses. The tie line 2 is out of service at the third step.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> profiles = {("line", "in_service"): pd.DataFrame({2: [True, True, False]})}
        >>> report = mo.run_decentralized_opp(net, profiles=profiles)
        >>> report.history["cost"].round(1).tolist()
        [5.0, 4.7, 4.7, 9.1]
    """
    if profiles is not None and load_profile is not None:
        raise ValueError('Pass load_profile or profiles, not both. In profiles, a factor is ("load", "scaling").')
    started = perf_counter()
    # Whether a run has settled is judged on differences near the solver's usual tolerance.
    settings = replace(dispatch_settings(keywords), precise=True)
    nets = None if profiles is None else StepNets(net, profiles, settings.options(net))
    earlier = usable_start(net, take_results(net), settings)
    loads = read_loads(iterations, load_profile, None if nets is None else len(nets))
    check_arguments(objective, memory, initial, tolerance, keywords)
    check_executor(executor, timeout)
    refuse_beyond_an_area(net, settings.options(net))
    try:
        study = ReactiveDispatch(net, settings, earlier)
    except Infeasible as error:
        if initial is not None:
            raise
        # The net's own set points are step 0, and they have no power flow.
        logger.warning("The run is singular: %s", failure := Failure(0, None, str(error)))
        return DecentralizedReport("singular", _history([], Partition(net).areas), failure, perf_counter() - started)
    terms = cache(partial(term_of, objective))
    study.partition.refuse_unknown(equivalent, "equivalent")

    def next_stage(step: int, before: Stage) -> Stage | None:
        if nets is None or (changed := nets.changed(step - 1)) is None:
            return None
        with nets.naming(step - 1):
            study = ReactiveDispatch(changed, settings, {})
            return Stage(changed, study, terms, equivalent, memory, before)

    run = _ControlLoop(Stage(net, study, terms, equivalent, memory), next_stage)
    run.stage.central.require()
    bar = progress_bar("Voltage control", "step", progress, total=len(loads) + 1)
    try:
        with until_deadline(lambda: run.state), bar, closing(run.steps(initial, loads, executor, timeout)) as steps:
            for _ in steps:
                raise_if_interrupted()
                bar.update()
                if stop_early and load_profile is None and profiles is None and has_settled(run.recent, tolerance):
                    break
    except (OPFNotConverged, OutOfTime) as error:
        vars(error).update(history=run.history())
        raise
    mismatch_mva, broken = np.nan, values_at([], None)
    if run.state:
        with past_deadline():
            answer = run.stage.grid.answer(run.state)
        mismatch_mva, broken = answer.report.mismatch_mva, answer.broken
        raise_if_cancelled()
        # The stamp must be that of the last step's net, so that the results cannot pass for those of another.
        for each in (net,) if run.stage.net is net else (net, run.stage.net):
            answer.write(each)
        net.update({key: run.stage.net[key] for key in STAMP_KEYS if key in run.stage.net})
    if run.failure:
        logger.warning("The run is singular: %s", run.failure)
    settled = has_settled(run.recent, tolerance)
    status: Any = "singular" if run.failure else "convergent" if settled and broken.empty else "non-convergent"
    seconds = perf_counter() - started
    return DecentralizedReport(
        status,
        run.history(),
        run.failure,
        seconds,
        mismatch_mva=mismatch_mva,
        settled=settled,
        violations=broken,
        stopped_early=deadline().stopped_early,
    )


def _reason(error: OPFNotConverged) -> str:
    """Say in the user's tables why an operator has no plan."""
    if not isinstance(error, Infeasible) or error.violations is None:
        return f"it finds no plan against its equivalent. {error}"
    why = explain(error.violations, FORMS["ac"], soft_limits=False)
    reason = f"it finds no set points that keep its limits if its neighbours act as its equivalent says. {why}"
    return f"{reason} {_NO_MARGIN}" if "flow limit" in why.causes else reason


def _history(rows: list[dict[str, float]], areas: list[Any]) -> pd.DataFrame:
    by_area = [f"{name}_{area}" for name in ("cost", "seconds") for area in areas]
    columns = ["load", "cost", "central_cost", "so", "cv", *by_area, "seconds_power_flow"]
    return pd.DataFrame(rows, columns=columns, dtype=float).rename_axis("step")


class _ControlLoop:
    """The course of a run, and the record of the states that the operators have led the real grid to."""

    def __init__(self, stage: Stage, next_stage: Callable[[int, Stage], Stage | None]) -> None:
        """`next_stage` takes a step and the stage so far. It returns a new one if the net changes at that step."""
        self.stage, self._next_stage = stage, next_stage
        """The stage of `state`."""
        self._areas = dict.fromkeys(stage.operators)
        self._rows: list[dict[str, float]] = []
        self.state: GridState | None = None
        self.failure: Failure | None = None
        self.recent: deque[float] = deque(maxlen=SETTLING_STEPS)
        """How far the last states were from the central optimum."""

    def history(self) -> pd.DataFrame:
        return _history(self._rows, list(self._areas))

    def steps(self, initial: str | None, loads: Floats, executor: Any, timeout: float) -> Generator[None, None, None]:
        """Record one state of the real grid per iteration, until the loads end or something fails."""
        stage, seconds = self.stage, dict.fromkeys(self._areas, 0.0)
        values, started = stage.central.initial_values(initial), thread_time()
        if not (state := self._record(stage, stage.grid.solve(values), seconds, started)):
            return
        yield
        if not len(loads):
            return
        stage.prepare(state)
        with ExitStack() as workers:
            planner = None
            for step, load in enumerate(loads.tolist(), 1):
                try:
                    changed = self._next_stage(step, stage)
                except Infeasible as error:
                    self.failure = Failure(step, None, str(error))
                    return
                if changed:
                    if not (state := changed.take_over(stage, state)):
                        self.failure = Failure(step, None, _NO_POWER_FLOW_AFTER_CHANGE)
                        return
                    stage, planner = changed, None
                    stage.prepare(state)
                if planner is None:
                    workers.close()
                    programs = {area: each.program for area, each in stage.operators.items()}
                    planner = workers.enter_context(closing(Planner(programs, executor, timeout)))
                if not (state := self._step(stage, planner, state, load)):
                    return
                yield
                for operator in stage.operators.values():
                    operator.observe(state)

    def _step(self, stage: Stage, planner: Planner, state: GridState, load: float) -> GridState | None:
        """Let all operators plan, apply their set points at once, and record the state that follows."""
        cases = {area: each.case(load, state) for area, each in stage.operators.items()}
        plans = planner.solve({area: (cases[area], each.plan) for area, each in stage.operators.items()})
        controls = state.controls.copy()
        for area, operator in stage.operators.items():
            plan = plans[area][0]
            try:
                operator.act(plan if plan.solved else operator.replan(cases[area]), controls)
            except OPFNotConverged as error:
                self.failure = Failure(len(self._rows), area, _reason(error))
                return None
        seconds, started = {area: time for area, (_, time) in plans.items()}, thread_time()
        return self._record(stage, stage.grid.move(state, controls, load), seconds, started)

    def _record(
        self, stage: Stage, state: GridState | None, seconds: dict[Any, float], started: float
    ) -> GridState | None:
        """Add a row to the history, or note that the power flow has failed. That began at the CPU time `started`."""
        row = {"seconds_power_flow": thread_time() - started}
        if state is None:
            self.failure = Failure(len(self._rows), None, _NO_POWER_FLOW)
            return None
        costs = {area: each.value(state.solution) for area, each in stage.costs.items()}
        row["load"], row["cost"] = state.load, stage.central.cost_of(state.solution)
        row["central_cost"] = stage.central.cost(state.load)
        row["so"], distance = stage.central.suboptimality(row["cost"], state.load)
        row["cv"] = stage.grid.voltage_violation(state)
        for area, cost in costs.items():
            row[f"cost_{area}"], row[f"seconds_{area}"] = cost, seconds[area]
        self._areas |= dict.fromkeys(costs)
        self.recent.append(distance)
        logger.info("Step %d costs %.8g, at a voltage violation of %.3g p.u.", len(self._rows), row["cost"], row["cv"])
        self._rows.append(row)
        self.stage, self.state = stage, state
        return state
