"""The flexibility area: the active and reactive power that a grid can exchange at one connection."""

import logging
from collections.abc import Mapping
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj import plot
from pp_multiobj.arrays import pick
from pp_multiobj.counts import MOST_BORDER_POINTS, require_count
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.copies import with_own_controllers
from pp_multiobj.data.options import Options
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.keywords import AnyExecutor, Hours, StudyKeywords
from pp_multiobj.methods.border import BorderSearch
from pp_multiobj.methods.feasibility.least_violation import Method
from pp_multiobj.multiperiod.schedule import Schedule, whole_schedule
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.deadline import deadline, time_limited
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.solution import Solution
from pp_multiobj.parallel import check_executor
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.results.tables import copy_with_results
from pp_multiobj.studies.limit_search import Inputs, search_settings
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.terms.algebra import WeightedSum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

logger = logging.getLogger(__name__)

_COLUMNS = ("p_mw", "q_mvar")


class FlexibilityArea:
    """The active and reactive power that a grid can exchange with an ext_grid, as `flexibility_area` returns it.

    It can be pickled.

    Attributes:
        table: `p_mw` and `q_mvar` of the ext_grid, anticlockwise round the border. Positive values flow into the grid.
        failures: A row per solve that gave no point, so that the border is coarser there. It has the solver's
            `message`, and in `direction_p` and `direction_q` the unit vector along which the solve was to go outwards.
        stopped_early: Whether `time_limit` ended the search, so that parts of the border are missing.

    Examples:
        >>> net = pp.create_empty_network()
        >>> bus = pp.create_bus(net, 20.0)
        >>> _ = pp.create_ext_grid(net, bus)
        >>> _ = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=1, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
        >>> area = mo.flexibility_area(net, points=8)
        >>> area.table.p_mw.agg(["min", "max"]).round(2).tolist()
        [-3.0, -1.0]
        >>> bool(np.isclose(area.net_at(0).res_ext_grid.p_mw[0], area.table.p_mw[0], atol=1e-6))
        True
    """

    stopped_early = False

    def __init__(
        self, table: pd.DataFrame, failures: pd.DataFrame, net: pandapowerNet, points: list[Any], settings: Settings
    ) -> None:
        self.table, self._net, self._points = table, with_own_controllers(net), points
        self._options = Options(form=settings.form, run_control=settings.run_control)
        self._extra_results = settings.extra_results
        self.failures = failures
        self.stopped_early = deadline().stopped_early

    def __len__(self) -> int:
        return len(self.table)

    def net_at(self, k: int) -> pandapowerNet:
        """Return a copy of the net with the results of point `k`, which `apply_setpoints` and `runpp` replay."""
        if isinstance(self._points[k], Schedule):
            raise ValueError("This area has several periods. area.schedule(k).net_at(step) gives one of them.")
        return copy_with_results(self._net, self._points[k], self._options, self._extra_results)

    def schedule(self, k: int) -> Schedule:
        """Return point `k` of an area that was found with `profiles`."""
        if not isinstance(self._points[k], Schedule):
            raise ValueError("This area has one period. area.net_at(k) gives the net at a point.")
        return self._points[k]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the area in the plane of P and Q."""
        return plot.flexibility_area(self, ax)

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed solves" if len(self.failures) else ""
        stopped = ", stopped early" if self.stopped_early else ""
        return f"Flexibility area with {len(self)} points{failed}{stopped}\n{self.table}"


@time_limited
@interruptible()
def flexibility_area(
    net: pandapowerNet,
    ext_grid: int | None = None,
    points: int = 24,
    *,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Hours = None,
    cyclic: bool = False,
    dc: Literal[False] = False,
    balanced: bool = False,
    executor: AnyExecutor | None = None,
    timeout: float | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    **keywords: Unpack[StudyKeywords],
) -> FlexibilityArea:
    """Find the border of the P and Q that the grid can exchange with an ext_grid. The net is left as it is.

    Where the net has no limits, the ratings hold, and the voltages stay within 0.9 and 1.1 or get no worse.

    Args:
        net: The grid, with its limits and controllable units.
        ext_grid: Its index. It may be left out if only one is in service.
        points: How many points to find, from 8 to 10,000. An area that is only a line or a point may have fewer.
        profiles: As for `run_multiperiod`. The area is then what the grid can hold through all steps.
        hours: The length of those steps. By default it follows their time index, or is 1.
        cyclic: As for `run_multiperiod`.
        dc: True is refused, as the DC OPF has no reactive power.
        balanced: Accept asymmetric loads and sgens whose phases differ, and spread their power evenly.
        executor: Any `concurrent.futures.Executor` or a Dask client, to solve points in parallel.
        timeout: The seconds to wait for each of the executor's tasks, which hold up to five points.
        progress: Show a progress bar once the work has taken two seconds.
        time_limit: The seconds for the whole call. The area then has the points that were found.
        keywords: Those of `runopp`, such as `contingencies`, `discrete_taps` and `constraints`.

    Examples:
        The area mirrors the range of the only unit.

        >>> net = pp.create_empty_network()
        >>> bus = pp.create_bus(net, 20.0)
        >>> _ = pp.create_ext_grid(net, bus)
        >>> _ = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=1, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
        >>> area = mo.flexibility_area(net, points=8)
        >>> area.table.q_mvar.agg(["min", "max"]).round(2).tolist()
        [-1.0, 1.0]
    """
    require_count(points, "points", 8, MOST_BORDER_POINTS)
    if dc:
        raise ValueError("A flexibility area needs reactive power, which the DC OPF does not have")
    check_executor(executor, timeout)
    settings = search_settings("flexibility_area", False, keywords, executor=executor, progress=progress)
    inputs = Inputs.read("flexibility_area", net, settings, profiles, hours, cyclic, balanced=balanced)
    inputs.refuse_long_horizon("The area has to hold through the profiles", "Pass only the steps that matter.")
    inputs = inputs.with_band()
    refuse_open_choices(net, "flexibility_area")
    with progress_bar("Flexibility area", "point", progress, total=points) as bar:

        def explore(study: Study) -> FlexibilityArea:
            search: BorderSearch
            pair: Variable

            def pose() -> Method:
                nonlocal search, pair
                pair = _exchange(study, _position(study, ext_grid))
                search = BorderSearch(pair, points, study.solver, settings.executor, timeout, bar.update)
                return search.run

            def finish(border: list[Solution]) -> FlexibilityArea | Inaccurate:
                concluded = []
                for solution in border:
                    if isinstance(answer := study.answer(solution, WeightedSum((), 0.0), perf_counter()), Inaccurate):
                        return answer
                    concluded.append(whole_schedule(inputs.periods, answer) if inputs.periods else answer.results[None])
                failures = pd.DataFrame(search.failures, columns=["direction_p", "direction_q", "message"])
                if len(failures):
                    logger.warning("%d solves of the flexibility area failed, so its border is coarser", len(failures))
                table = pd.DataFrame([each.values[pair] * study.point.base for each in border], columns=_COLUMNS)
                return FlexibilityArea(table, failures, inputs.net, concluded, inputs.settings)

            return study.search(pose, finish)

        return inputs.solve(explore)


def _position(study: Study, ext_grid: Any) -> int:
    live = study.grid.live("ext_grid")
    if ext_grid is None and len(live) != 1:
        raise ValueError(f"The net has {len(live)} ext_grids in service. Name the connection with ext_grid=<index>.")
    if ext_grid is not None and not len(live := live.where(live.index == ext_grid)):
        raise InvalidNet([Fault("ext_grid", ext_grid, "index", "is named as the connection, but is not in service")])
    return int(live.positions[0])


def _exchange(study: Study, position: int) -> Variable:
    """Add a pair of variables that the ext_grid's P and Q equal at every operating point."""
    pair = study.point.problem.variable("exchange", np.zeros(2))
    for point in (group.point for group in study.model.groups):
        at = position + len(study.grid.tables["ext_grid"]) * np.arange(len(point.grid.labels))
        for number, column in enumerate(_COLUMNS):
            power = pick(point.outputs.column("ext_grid", column), at) / point.base
            point.problem.equate(f"exchanged {column}", power - pair.expr[number])
    return pair
