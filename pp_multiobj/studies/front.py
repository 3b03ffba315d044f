"""Pareto fronts of a net."""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj import plot
from pp_multiobj.arrays import Floats
from pp_multiobj.counts import MOST_FRONT_POINTS, require_count
from pp_multiobj.data.copies import snapshot, with_own_controllers, without_attachments
from pp_multiobj.data.tables import require_net
from pp_multiobj.errors import Fault, finite_number
from pp_multiobj.grid.columns import CHARACTERISTICS, TABLES
from pp_multiobj.keywords import AnyExecutor, Hours, StudyKeywords, read_settings
from pp_multiobj.methods.feasibility.least_violation import Method
from pp_multiobj.methods.multiobjective.pareto import ParetoSearch, Scalarisation, Trial
from pp_multiobj.multiperiod.schedule import Schedule, whole_schedule
from pp_multiobj.multiperiod.windows import Periods, refuse_lengths
from pp_multiobj.optim.deadline import deadline, time_limited
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.solution import Solution
from pp_multiobj.parallel import check_executor
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.results.controller_stamp import changed_controllers, options_of, stamp_controllers
from pp_multiobj.results.report import Report
from pp_multiobj.results.setpoints import write_setpoints
from pp_multiobj.results.staleness import describe
from pp_multiobj.results.stamp import changes, input_checksums
from pp_multiobj.results.tables import result_tables, write_results
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.studies.switched_front import SwitchedFront
from pp_multiobj.study.conclude import fault_in
from pp_multiobj.study.coupling import Answer, of_kind
from pp_multiobj.study.study import Study
from pp_multiobj.study.warm_start import usable_start
from pp_multiobj.switching.coupling import Switching
from pp_multiobj.terms.algebra import Expression, all_terms, as_objective

if TYPE_CHECKING:
    from matplotlib.axes import Axes

logger = logging.getLogger(__name__)


class _FoundPoints(NamedTuple):
    """What a search has found. It gives either `trials` of the study's model, or each point's finished results."""

    values: Floats
    knee: int
    failures: list[tuple[int, str]]
    trials: Sequence[Trial] = ()
    stored: Sequence[Any] = ()


class Front:
    """The best trade-offs between several terms, as `pareto_front` returns them.

    At each point, no term can improve unless another gets worse. Each point keeps its whole solution. A front can be
    pickled and deep-copied, and the copy holds each point's result tables in place of the model.

    Attributes:
        table: A row per point, from the best first term to the worst, and a column per term.
        knee: The row that lies farthest from a straight trade between the ends, on the good side if any does.
        failures: The solves that gave no point, with the solver's `message`.
        maximised: The columns in which more is better.
        stopped_early: Whether `time_limit` ended the search, so that points or even ends are missing.

    Examples:
        >>> net = pn.case9()
        >>> front = mo.pareto_front(net, [mo.Cost(), mo.MaxLoading()], points=5, dc=True)
        >>> list(front.table.columns)
        ['cost', 'max_loading']
        >>> cheapest = front.choose({"cost": 1})
        >>> round(front.apply(net, cheapest).cost)
        5216
    """

    stopped_early = False

    def __init__(
        self, study: Study, objectives: list[Expression], found: _FoundPoints, periods: Periods | None
    ) -> None:
        self._study, self._objectives, self._periods = study, objectives, periods
        self._trials = found.trials
        self._net = with_own_controllers(without_attachments(study.grid.tables.net))
        self._extra_results = study.settings.extra_results
        self._secured = of_kind(study.settings.couplings, Contingencies) is not None
        self._checksums = input_checksums(self._net, self._secured)
        self._controllers = stamp_controllers(self._net, study.grid.options)
        self._stored, values = found.stored, found.values.copy()
        hours = sum(group.weights.sum() for group in study.model.groups)
        self.maximised: list[str] = []
        for column, objective in enumerate(objectives):
            # A scaled term is shown as the term itself.
            (term, weight), *others = objective.parts
            if not others:
                values[:, column] = (values[:, column] - objective.constant * hours) / weight
                self.maximised += [term.name] * (weight < 0)
        self.table = pd.DataFrame(values, columns=list(map(_column_name, objectives)))
        self.knee = found.knee
        self.stopped_early = deadline().stopped_early
        self.failures = pd.DataFrame(found.failures, columns=["solve", "message"])

    def __len__(self) -> int:
        return len(self.table)

    def choose(self, weights: Sequence[float] | Mapping[str, float] | None = None) -> int:
        """Return the row of a compromise: the one whose largest weighted shortfall is least.

        A term's shortfall is its distance from its best value on the front, as a share of its range there. This also
        finds points where the front is not convex, which a weighted sum would skip.

        Args:
            weights: How much each term matters, in the order of the columns or by their names. The default is equal.
        """
        names = list(self.table.columns)
        if isinstance(weights, Mapping | pd.Series):
            if unknown := [name for name in weights.keys() if name not in names]:  # noqa: SIM118, a Series yields values
                raise ValueError(f"The front has no term {unknown[0]!r}. Its terms are {', '.join(names)}.")
            weights = [weights.get(name, 0.0) for name in names]
        given = (
            np.ones(len(names)) if weights is None else np.array([finite_number(each, "A weight") for each in weights])
        )
        if len(given) != len(names) or (given < 0).any() or not given.any():
            raise ValueError(f"choose takes {len(names)} weights, none negative and not all zero, not {weights!r}")
        values = self.table.to_numpy() * np.where(self.table.columns.isin(self.maximised), -1, 1)
        shortfall = (values - values.min(axis=0)) / np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), 1)
        return int(np.lexsort((shortfall.sum(axis=1), (shortfall * given).max(axis=1)))[0])

    def apply(self, net: pandapowerNet, k: int) -> Report:
        """Fill the net's result tables with point `k`, as a runner would. `apply_setpoints` can follow.

        Raises:
            ValueError: The net differs from the one that the front was found for, in more than its set points.
        """
        if self._periods:
            raise ValueError("This front has several periods. front.schedule(k).net_at(step) gives one of them.")
        results, report = self._point(k)
        self._require_same(require_net(net), results)
        write_results(net, _in_row_order(net, results), options_of(self._controllers), self._extra_results)
        return report

    def schedule(self, k: int) -> Schedule:
        """Return point `k` of a front that was found with `profiles`."""
        if not self._periods:
            raise ValueError("This front has one period. front.apply(net, k) fills the net's result tables.")
        return self._point(k)

    def _point(self, k: int) -> Any:
        """Return the result tables and the report, or with several periods the schedule."""
        if not -len(self) <= k < len(self):
            raise IndexError(f"The front has the points 0 to {len(self) - 1}, not {k}")
        if self._stored:
            if isinstance(point := copy.deepcopy(self._stored[k]), OPFNotConverged):
                raise point
            return point
        started, trial = perf_counter(), self._trials[k]
        weighted = [each * float(weight) for each, weight in zip(self._objectives, trial.weights, strict=True)]
        answer = self._study.answer(trial.solution, sum(weighted[1:], weighted[0]), started)
        if isinstance(answer, Inaccurate):
            raise answer
        answer.report = replace(answer.report, stopped_early=self.stopped_early)
        return _point_of(answer, self._periods)

    def _require_same(self, net: pandapowerNet, results: dict[str, Any]) -> None:
        found = list(changes(net, self._checksums, input_checksums(net, self._secured)))
        if found and all(fault.column or fault.table in CHARACTERISTICS for fault in found):
            # What apply_setpoints has written is no change: at the same set points, the two nets are equal again.
            with suppress(ValueError):
                then, now = (input_checksums(_at_setpoints(each, results), self._secured) for each in (self._net, net))
                found = list(changes(net, then, now))
        if found := found or self._changed_controllers(net, results):
            raise ValueError(
                f"This front belongs to another net, or the net has changed since: {describe(found)}. "
                "Call pareto_front again, or apply the point to the net as it was."
            )

    def _changed_controllers(self, net: pandapowerNet, results: dict[str, Any]) -> list[Fault]:
        if found := list(changed_controllers(net, self._controllers)):
            # apply_setpoints gives an inverter's controller the size that was chosen.
            with suppress(ValueError):
                then = stamp_controllers(_at_setpoints(self._net, results), options_of(self._controllers))
                found = list(changed_controllers(_at_setpoints(net, results), then))
        return found

    def __getstate__(self) -> dict[str, Any]:
        """The model holds CasADi's symbols and the user's functions, which do not pickle."""
        stored = list(self._stored)
        for k in range(len(stored), len(self)):
            try:
                stored.append(self._point(k))
            except OPFNotConverged as error:
                stored.append(error)
        model = ("_study", "_objectives", "_trials")
        return {name: value for name, value in vars(self).items() if name not in model} | {"_stored": stored}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw two terms as a curve, three as numbered points in colour, and more as parallel coordinates."""
        return plot.front(self, ax)

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed solves" if len(self.failures) else ""
        stopped = ", stopped early" if self.stopped_early else ""
        return f"Pareto front of {len(self)} points, knee at {self.knee}{failed}{stopped}\n{self.table}"

    def _repr_html_(self) -> str:
        return f"<p>{repr(self).splitlines()[0]}</p>{self.table.to_html()}"


def _point_of(answer: Answer, periods: Periods | None) -> Any:
    return whole_schedule(periods, answer) if periods else (answer.results[None], answer.report)


def _in_row_order(net: pandapowerNet, results: dict[str, Any]) -> dict[str, Any]:
    """pandapower reads result tables by position, and a net that was saved may have sorted its rows."""
    ordered = dict(results)
    for name, frame in results.items():
        table = "bus" if name == "res_price" else name.removeprefix("res_").removesuffix("_critical")
        if table in TABLES and not frame.index.equals(net[table].index):
            ordered[name] = frame.reindex(net[table].index)
    return ordered


def _at_setpoints(net: pandapowerNet, results: dict[str, Any]) -> pandapowerNet:
    applied = snapshot(net)
    applied.update(results)
    write_setpoints(applied)
    return applied


def _column_name(objective: Expression) -> str:
    return repr(objective) if len(objective.parts) > 1 else objective.parts[0][0].name


@time_limited
@interruptible()
def pareto_front(
    net: pandapowerNet,
    terms: Sequence[Expression],
    points: int = 20,
    method: Scalarisation = "epsilon",
    dc: bool = False,
    executor: AnyExecutor | None = None,
    *,
    timeout: float | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Hours = None,
    cyclic: bool = False,
    **keywords: Unpack[StudyKeywords],
) -> Front:
    """Find the Pareto front of two or more terms: the points at which none can improve unless another gets worse.

    The net is left as it is. With switching, each point has a topology of its own, and `SwitchMoves()` against one
    other term shows what each further move buys.

    Args:
        net: The grid, with its limits and costs.
        terms: What to minimise. Write `-LoadingMargin()` to maximise.
        points: The most points to find, up to 2,000. They are spread evenly over the front.
        method: "epsilon" caps the terms. "weights" minimises weighted sums, which miss a front's non-convex parts.
        dc: Use the DC OPF of `rundcopp`.
        executor: Any `concurrent.futures.Executor` or a Dask client, to solve points in parallel.
        timeout: The seconds to wait for each of the executor's tasks, which hold up to five points. Default: no limit.
        progress: Show a progress bar once the work has taken two seconds.
        time_limit: The seconds for the whole call. The front then has the points that were found.
        profiles: As for `run_multiperiod`. The terms are then sums over the steps.
        hours: The length of those steps. By default it follows their time index, or is 1.
        cyclic: As for `run_multiperiod`.
        keywords: Those of `runopp`, such as `constraints` and `solver`.

    Examples:
        The front starts at the least cost, and then trades money for a lower loading.

        >>> net = pn.case9()
        >>> front = mo.pareto_front(net, [mo.Cost(), mo.MaxLoading()], points=5, dc=True)
        >>> round(float(front.table.cost[0]))
        5216
        >>> front.table.cost.is_monotonic_increasing, front.table.max_loading.is_monotonic_decreasing
        (True, True)
    """
    if not isinstance(terms, list | tuple) or len(terms) < 2:
        raise ValueError("A front needs a list of two or more terms, such as [Cost(), Losses()]")
    objectives = list(map(as_objective, terms))
    if any(not any(weight for _, weight in objective.parts) for objective in objectives):
        raise ValueError("Each entry of `terms` needs a term with a weight other than zero")
    if method not in ("epsilon", "weights"):
        raise ValueError(f"method must be 'epsilon' or 'weights', not {method!r}")
    require_count(points, "points", len(terms), MOST_FRONT_POINTS)
    if len(set(map(_column_name, objectives))) < len(objectives):
        raise ValueError("A term occurs twice in `terms`")
    if "objective" in keywords:
        raise TypeError("pareto_front takes no objective. List its terms in `terms`.")
    check_executor(executor, timeout)
    settings = read_settings(dc, keywords, executor=executor, progress=progress)
    earlier = usable_start(net, result_tables(require_net(net)), settings)
    periods = None
    if profiles is None:
        refuse_lengths(hours, cyclic)
    else:
        periods = Periods.read(net, profiles, hours, cyclic, settings, all_terms(objectives))
    study_with = periods.study if periods else partial(Study, snapshot(net))
    study = study_with(settings, earlier)
    study.prepare(objectives)
    with progress_bar("Pareto front", "point", progress, total=points) as bar:
        if not of_kind(study.model.couplings, Switching):
            found = _on_one_model(study, objectives, points, method, bar.update, timeout)
        elif timeout is not None:
            raise ValueError("With switching, no task holds points of the front. Pass time_limit in place of timeout.")
        else:
            all_hours = float(periods.timing.profiles.hours.sum()) if periods else None
            make, keep = partial(study_with, earlier=earlier), partial(_point_of, periods=periods)
            found = _by_searches(SwitchedFront(make, settings, objectives, points, all_hours, keep, bar.update), method)
    front = Front(study, objectives, found, periods)
    if len(front.failures):
        logger.warning("%d solves of the front failed; its .failures lists them", len(front.failures))
    return front


def _on_one_model(
    study: Study,
    objectives: list[Expression],
    points: int,
    method: Scalarisation,
    advance: Callable[[], object],
    timeout: float | None,
) -> _FoundPoints:
    search: ParetoSearch

    def pose() -> Method:
        nonlocal search
        quantities = list(map(study.model.quantity, objectives))
        search = ParetoSearch(quantities, points, method, study.solver, study.settings.executor, advance, timeout)
        return search.run

    def finish(solutions: list[Solution]) -> Inaccurate | None:
        for trial, solution in zip(search.trials, solutions, strict=True):
            trial.solution = solution
        return next(filter(None, (fault_in(study.model, solutions[each]) for each in search.front())), None)

    study.search(pose, finish)
    trials = [search.trials[position] for position in search.front()]
    failed = [(n, trial.solution.message) for n, trial in enumerate(search.trials) if not trial.solution.solved]
    return _FoundPoints(np.array([trial.values for trial in trials]), search.knee(), failed, trials)


def _by_searches(search: SwitchedFront, method: Scalarisation) -> _FoundPoints:
    search.run(method)
    points = search.front()
    values = np.array([each.values for each in points])
    return _FoundPoints(values, search.knee(), search.failures, stored=[each.kept for each in points])
