"""The hosting capacity of buses: how much new generation or load the grid can take there."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control.controller.DERController import QModel

from pp_multiobj.arrays import Flags, Floats, Ints, pick, total
from pp_multiobj.errors import Fault, InvalidNet, finite_number, true_or_false
from pp_multiobj.grid.columns import UNLIMITED
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.per_unit import round_base, short_circuit_mva
from pp_multiobj.grid.renewables import is_wind_or_sun
from pp_multiobj.keywords import AnyExecutor, Hours, StudyKeywords
from pp_multiobj.methods.feasibility.least_violation import Method
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.sweep import SweepCase, sweep
from pp_multiobj.model import read_grid
from pp_multiobj.model.controls.loop_stepper import step_ahead
from pp_multiobj.multiperiod.controller_profiles import controls_with_data
from pp_multiobj.optim.deadline import OutOfTime, deadline, time_limited, until_deadline
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.limits import binding
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.parallel import check_executor
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.studies.limit_search import FEW_STEPS, Inputs, search_settings, stopping_limit
from pp_multiobj.studies.long_horizon import LongHorizon
from pp_multiobj.studies.new_units import (
    ENDLESS_MW,
    NOT_REACHED,
    Kind,
    NewUnits,
    Row,
    read_shape,
    steps_of,
    table_of,
)
from pp_multiobj.study.conclude import fault_in
from pp_multiobj.study.coupling import of_kind
from pp_multiobj.study.study import Study

logger = logging.getLogger(__name__)

T = TypeVar("T")
_CEILING = 1e4
"""The most per unit that one model is asked for. A bus that takes so much is solved again on a larger base."""
_BUSES_AT_ONCE = 500
"""Each bus's case has arrays over all buses, so a large net cannot hold all cases together."""
_NEARLY_ALL = 0.9999
_WAYS_OUT = (
    "Pass only the days that matter, or take the link away: then any number of steps works, and the column `step` "
    "shows such a day. Storage links nothing with controllable=False, and then follows its p_mw or its profile."
)


@time_limited
@interruptible()
def hosting_capacity(
    net: pandapowerNet,
    buses: Iterable[int] | int | None = None,
    together: bool = False,
    *,
    kind: Kind = "generation",
    shape: pd.Series | pd.DataFrame | Sequence[float] | np.ndarray | None = None,
    min_cos_phi: float = 1.0,
    q_model: QModel | None = None,
    curtail: bool = False,
    balanced: bool = False,
    dc: bool = False,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Hours = None,
    cyclic: bool = False,
    executor: AnyExecutor | None = None,
    timeout: float | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    **keywords: Unpack[StudyKeywords],
) -> pd.DataFrame:
    """Find how much new generation or load each bus can take, and the limit that stops it.

    Every control that the OPF has may help, but wind and sun keep their output. Where the net has no limits, the
    ratings hold, and the voltages stay within 0.9 and 1.1 or get no worse. The net is left as it is.

    Args:
        net: The grid, with its limits.
        buses: Where to connect. The default is every bus.
        together: Maximise the sum over all these buses, and not each on its own.
        kind: `"generation"` or `"load"`.
        shape: The new unit's power in each step, as a share of its size: a Series by step, a list, or a DataFrame of
            steps by buses. By default it runs at its full size throughout.
        min_cos_phi: The new units may feed in or draw reactive power down to this power factor.
        q_model: One of pandapower's Q models, such as a Q(U) curve, which the new units follow as under a
            `DERController`. Their rating is their size divided by `min_cos_phi`.
        curtail: Let controllable wind and sun be turned down to make room.
        balanced: Accept asymmetric loads and sgens whose phases differ, and spread their power evenly.
        dc: Use the DC OPF of `rundcopp`.
        profiles: As for `run_multiperiod`, with the net's `ConstControl`s. The capacity must be there in every step.
        hours: The length of those steps. By default it follows their time index, or is 1.
        cyclic: As for `run_multiperiod`.
        executor: Any `concurrent.futures.Executor` or a Dask client, to solve buses in parallel.
        timeout: The seconds to wait for each of the executor's tasks, which hold up to five buses.
        progress: Show a progress bar once the work has taken two seconds.
        time_limit: The seconds for the whole call. Buses not reached are NaN, and `attrs["stopped_early"]` is True.
        keywords: Those of `runopp`, such as `contingencies`, `discrete_taps` and `constraints`.

    Returns:
        A row per bus, with the capacity `p_mw` and the `table`, `element` and `limit` that stop it.

    Raises:
        Infeasible: The net breaks a limit without any new unit. With `soft_limits`, it may go on doing so.
        ValueError: Storage or another link ties more steps together than one OPF can hold.

    Examples:
        The only line carries √3 × 20 kV × 0.2 kA = 6.93 MW.

        >>> net = pp.create_empty_network()
        >>> station, village = pp.create_buses(net, 2, 20.0)
        >>> _ = pp.create_ext_grid(net, station)
        >>> _ = pp.create_line_from_parameters(net, station, village, 5, 0.2, 0.1, 0, 0.2, max_loading_percent=100)
        >>> table = mo.hosting_capacity(net, [village], dc=True)
        >>> table.p_mw.round(2).tolist(), table.limit.tolist()
        ([6.93], ['max_loading_percent'])
    """
    if not 0 < finite_number(min_cos_phi, "min_cos_phi") <= 1:
        raise ValueError(f"min_cos_phi must be above 0 and at most 1, not {min_cos_phi}")
    if not isinstance(q_model, QModel | None):
        raise TypeError(f"q_model must be a Q model of pandapower's DERController, not {type(q_model).__name__}")
    unit_table = table_of(kind)
    check_executor(executor, timeout)
    settings = search_settings("hosting_capacity", dc, keywords, executor=executor, progress=progress)
    # A list has no labels with which it could pick among the controllers' steps.
    is_labelled = isinstance(shape, pd.Series | pd.DataFrame)
    if profiles is None and (is_labelled or not controls_with_data(net, settings.options(net))):
        profiles = steps_of(shape)
    inputs = Inputs.read(
        "hosting_capacity", net, settings, profiles, hours, cyclic, balanced=balanced, with_controllers=True
    )
    grids = [read_grid(each, settings.options(inputs.net)) for each in _switching_states(inputs)]
    index = _read_buses(inputs.net, buses)
    at = inputs.net.bus.index.get_indexer(index)
    supplied = np.all([grid.nodes["bus"].of_bus[at] >= 0 for grid in grids], axis=0)
    if not true_or_false(curtail, "curtail"):
        _hold_wind_and_sun(inputs, grids[0])
    found: list[Row] = []
    if supplied.any():
        shares = np.ones((len(inputs.steps), supplied.sum()))
        if shape is not None:
            shares = read_shape(shape, inputs.steps, index[supplied])
        new = NewUnits(unit_table, index[supplied], shares, min_cos_phi, q_model, _unit_mw(inputs, grids[0]))
        with progress_bar("Hosting capacity", "bus", progress, total=supplied.sum()) as bar:
            found = _find(_Batches(inputs, new, together, timeout), bar.update)
    places = ["contingency"] if of_kind(settings.couplings, Contingencies) else []
    places += ["step"] if inputs.periods else []
    table = pd.DataFrame(found, index[supplied], ["p_mw", "table", "element", "limit", *places], dtype=object)
    table = table.reindex(index).astype({"p_mw": float})
    table.loc[~supplied, ["p_mw", "limit"]] = 0.0, "not supplied"
    if len(failed := table.index[table["p_mw"].isna() & (table["limit"] != NOT_REACHED["limit"])]):
        logger.warning("The solver failed at %d buses, such as bus %s, whose p_mw is blank", len(failed), failed[0])
    table.attrs["stopped_early"] = deadline().stopped_early
    return table


def _unit_mw(inputs: Inputs, grid: Grid) -> float:
    """Return the per-unit base. On that of a few households, rounding errors stall an OPF of hundreds of steps."""
    if len(inputs.steps) <= FEW_STEPS or not inputs.links():
        return grid.base_mva
    return round_base(max(grid.base_mva, 3e-3 * short_circuit_mva(grid.tables)))


def _read_buses(net: pandapowerNet, buses: Any) -> pd.Index:
    given = np.atleast_1d(net.bus.index if buses is None else list(buses) if isinstance(buses, Iterable) else buses)
    index = (net.bus.index[given] if given.dtype == bool else pd.Index(given)).unique().rename("bus")
    if len(missing := index[~index.isin(net.bus.index)]):
        raise InvalidNet(
            [Fault("bus", each, "index", "is named in `buses`, but is not in the net") for each in missing]
        )
    return index


def _hold_wind_and_sun(inputs: Inputs, grid: Grid) -> None:
    """Fix the active power of the controllable ones at their output. Their reactive power stays a control."""
    p_mw, scaling, least, most, controllable = (
        inputs.by_step(grid.tables, "sgen", column)
        for column in ("p_mw", "scaling", "min_p_mw", "max_p_mw", "controllable")
    )
    # A profile of the upper limit is the power that the weather makes available.
    is_available = inputs.has_profile("sgen", "max_p_mw") & (most < UNLIMITED)
    output = np.where(is_available, most, np.fmin(np.fmax(p_mw * scaling, least), most))
    held = np.flatnonzero(is_wind_or_sun(grid, grid.tables["sgen"]) & controllable.any(axis=0))
    for column in ("min_p_mw", "max_p_mw") if len(held) else ():
        inputs.set_by_step("sgen", column, held, output[:, held])


def _switching_states(inputs: Inputs) -> Iterator[pandapowerNet]:
    """Yield the net in the first step, and in one step of each other state of its switches and branches."""
    yield inputs.net
    if inputs.periods:
        profiles = inputs.periods.timing.profiles
        cells = {key: each for key, each in profiles.cells.items() if key[1] in ("in_service", "closed")}
        if cells:
            states = np.hstack([values for _, values in cells.values()])
            for number in filter(None, np.unique(states, axis=0, return_index=True)[1]):
                yield profiles.net_at(inputs.net, number)


def _find(batches: "_Batches", advance: Callable[[float], Any]) -> list[Row]:
    inputs, new = batches.inputs, batches.new
    if links := inputs.links():
        inputs.refuse_long_horizon(f"The steps are linked by {' and by '.join(links)}", _WAYS_OUT)
    if links or len(inputs.steps) <= FEW_STEPS:
        every = np.arange(len(inputs.steps)), range(len(new.buses))
        return list(replace(batches, advance=advance).rows(*every).values())
    search = LongHorizon(inputs, new, batches, advance)
    return search.together() if batches.together else search.each_alone()


@dataclass
class _Batches:
    """The OPFs on some of the steps."""

    inputs: Inputs
    new: NewUnits
    together: bool
    timeout: float | None
    advance: Callable[[float], Any] = lambda buses: None

    def rows(self, steps: Ints, numbers: Sequence[int]) -> dict[int, Row]:
        """Return some buses' rows. The per-unit base follows the loads, which may be tiny beside a capacity."""
        inputs, new = self.inputs.pick(steps).with_band(), self.new.pick(steps)
        rows: dict[int, Row] = {}
        pending = list(numbers)
        while True:
            rows |= dict.fromkeys(pending, NOT_REACHED)
            own = replace(new, buses=new.buses[pending], shares=new.shares[:, pending])
            with until_deadline():
                found = own.added_to(inputs).solve(_Search(own, self.together, self.timeout, self.advance).run)
                rows |= {pending[place]: row for place, row in found.items()}
            if all(row is NOT_REACHED for row in rows.values()):
                raise OutOfTime
            endless = [number for number in pending if rows[number].get("p_mw") == np.inf]
            if not endless or _CEILING * new.unit_mw >= ENDLESS_MW:
                return rows
            pending = pending if self.together else endless
            new = replace(new, unit_mw=min(1e3 * new.unit_mw, 10 * ENDLESS_MW / _CEILING))

    def fit(self, steps: Ints, sizes_mw: Floats) -> bool:
        sizes_mw = np.minimum(sizes_mw, ENDLESS_MW)
        new = replace(self.new.pick(steps), unit_mw=max(self.new.unit_mw, sizes_mw.max() / _CEILING))
        search = _Search(new, together=True, timeout=None, advance=self.advance)
        return new.added_to(self.inputs.pick(steps).with_band()).solve(partial(search.fits, sizes_mw / new.unit_mw))


@dataclass
class _Search:
    """One program for all buses. The bounds on the new units' size factors say which of them may grow."""

    new: NewUnits
    together: bool
    timeout: float | None
    advance: Callable[[float], Any]

    @property
    def count(self) -> int:
        return len(self.new.buses)

    def run(self, study: Study) -> dict[int, Row]:
        """Return the rows that the time allows for."""
        return self._search(study, self._sweep)

    def fits(self, sizes: Floats, study: Study) -> bool:
        """Tell whether all units can reach these size factors at once."""

        def finish(starts: list[Solution]) -> bool | Inaccurate:
            found = next(sweep(self._program, [self._case(np.ones(self.count, dtype=bool), sizes)], starts[0], None))
            if not found.solved:
                return False
            return fault_in(study.model, found) or bool((sizes - self._factors(found) <= 1e-6 * sizes.max()).all())

        return self._search(study, finish)

    def _search(self, study: Study, finish: Callable[[list[Solution]], T | Inaccurate]) -> T:
        self._study = study
        study.rebase(self.new.unit_mw)
        return study.search(self._pose, finish)

    def _factors(self, solution: Solution) -> Floats:
        return solution.values[self._sizes.variable][self._sizes.entries]

    def _case(self, grows: Flags, ceiling: Floats | float, others: Floats | float = 0.0) -> SweepCase:
        bounds = np.where(grows, 0.0, others), np.where(grows, ceiling, others)
        # Each case stands apart, as the solution at one bus says little of that at the next.
        return SweepCase(
            grows.astype(float), 1.0, {}, self._sizes.bounds(*bounds), stands_apart=True, is_connected=True
        )

    def _pose(self) -> Method:
        """Return the method that solves the grid without any new power."""
        self._sizes = self.new.sizes_in(self._study)
        capacity = total(pick(self._sizes.variable.expr, self._sizes.entries))

        def solve(problem: Problem, start: Solution | None) -> list[Solution]:
            self._program = Program(problem, -capacity, self._study.solver)
            return [minimise(self._program, 1.0, start=start)]

        return solve

    def _sweep(self, starts: list[Solution]) -> dict[int, Row] | Inaccurate:
        """Return the buses' rows. A capacity that reaches the ceiling is infinite."""
        model, unit_mw, numbers = self._study.model, self.new.unit_mw, range(self.count)
        start, shared, others = starts[0], None, np.zeros(self.count)
        if self.together:
            start = next(sweep(self._program, [self._case(np.ones(self.count, dtype=bool), _CEILING)], start, None))
            if not start.solved:
                return {number: {"limit": start.message} for number in numbers}
            if fault := fault_in(model, start):
                return fault
            shared, others = self._describe(start), self._factors(start)
        rows: dict[int, Row] = {}
        if shared:  # the capacities are known, and the rest only finds what stops each
            sizes = np.where(others > 0.99 * _CEILING, np.inf, np.maximum(others, 0.0) * unit_mw)
            rows = {number: NOT_REACHED | {"p_mw": sizes[number]} for number in numbers}
        with until_deadline():
            for first in range(0, len(numbers), _BUSES_AT_ONCE):
                some = numbers[first : first + _BUSES_AT_ONCE]
                # Together, what stops a bus is found by letting it alone grow, while the others keep nearly all.
                cases = [self._case(np.arange(self.count) == number, _CEILING, _NEARLY_ALL * others) for number in some]
                for number, found in zip(
                    some, sweep(self._program, cases, start, model.settings.executor, self.timeout), strict=True
                ):
                    alone = self._factors(found)[number] if found.solved else np.nan
                    size = others[number] if self.together else alone
                    if size > 0.99 * _CEILING:
                        rows[number] = {"p_mw": np.inf}
                        continue
                    if found.solved and (fault := fault_in(model, found)):
                        return fault
                    row = self._describe(found) if found.solved else shared or {"limit": found.message}
                    rows[number] = row | {"p_mw": np.maximum(size, 0.0) * unit_mw}
                    self.advance(1)
        return rows

    def _describe(self, solution: Solution) -> Row:
        """Name what stops the new units."""
        model = self._study.model
        if step := step_ahead(solution):
            return step
        problem = model.problem.including(model.secondary.with_generated())
        limits = model.name_limits(binding(problem, replace(solution, levels=[]), {}))
        units = model.grid.tables[self.new.table]
        is_new = (limits["table"] == units.table) & limits["element"].isin(units.index[-self.count :])
        return stopping_limit(limits[~is_new.to_numpy()])
