"""The hosting capacity of buses: how much new generation the grid can take there."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags, Floats, pick, total
from pp_multiobj.errors import Fault, InvalidNet, finite_number
from pp_multiobj.grid.columns import UNITS
from pp_multiobj.grid.options import read_options
from pp_multiobj.grid.trial_units import add_trial_sgens, given_count
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.sweep import SweepCase, sweep
from pp_multiobj.model import read_grid
from pp_multiobj.opf.study import Study
from pp_multiobj.parallel import check_executor
from pp_multiobj.progress import progress_bar
from pp_multiobj.solvers.interrupts import interruptible
from pp_multiobj.solvers.limits import binding
from pp_multiobj.solvers.problem import Problem
from pp_multiobj.solvers.program import Program
from pp_multiobj.solvers.solution import Solution
from pp_multiobj.studies.limit_search import Inputs

logger = logging.getLogger(__name__)

_ENDLESS = 1e4
"""A capacity of so many per unit is reported as infinite."""
_NEARLY_ALL = 0.9999
_VOLTAGE_BAND = 0.1


@interruptible()
def hosting_capacity(
    net: pandapowerNet,
    buses: Iterable[int] | int | None = None,
    together: bool = False,
    *,
    min_cos_phi: float = 1.0,
    dc: bool = False,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Any = 1.0,
    executor: Executor | None = None,
    timeout: float | None = None,
    progress: bool = True,
    **keywords: Any,
) -> pd.DataFrame:
    """Find how much new generation each bus can take, and the limit that stops it.

    Every control that the OPF has may help, and the net is left as it is.

    Args:
        net: The grid, with its limits.
        buses: Where to connect. The default is every bus.
        together: Maximise the sum over all these buses, and not each on its own.
        min_cos_phi: The new units may feed in or draw reactive power down to this power factor.
        dc: Use the DC OPF of `rundcopp`.
        profiles: As for `run_multiperiod`. The capacity must then be there in every step.
        hours: The length of those steps.
        executor: Any `concurrent.futures.Executor` or a Dask client, to solve buses in parallel.
        timeout: The seconds to wait for each of the executor's tasks, which hold up to five buses.
        progress: Show a progress bar once the work has taken two seconds.
        keywords: Those of `runopp`, such as `contingencies`, `discrete_taps` and `constraints`.

    Returns:
        A row per bus, with the capacity `p_mw` and the `table`, `element` and `limit` that stop it.

    Raises:
        Infeasible: The net breaks a limit without any new generation. With `soft_limits`, it may go on doing so.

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
    check_executor(executor, timeout)
    inputs = Inputs.read(
        "hosting_capacity", net, dc, profiles, hours, keywords | {"executor": executor, "progress": progress}
    )
    index, supplied = _read_buses(inputs, buses)
    found: list[dict[str, Any]] = []
    if supplied.any():
        add_trial_sgens(inputs.net, index[supplied])
        study = inputs.study()
        with progress_bar("Hosting capacity", "bus", progress, total=supplied.sum()) as bar:
            search = _Search(study, int(supplied.sum()), float(np.tan(np.arccos(min_cos_phi))), bar.update)
            found = study.checked(lambda: search.run(together, executor, timeout))
    places = ["contingency"] * (inputs.settings.contingencies is not None) + ["step"] * (profiles is not None)
    table = pd.DataFrame(found, index[supplied], ["p_mw", "table", "element", "limit", *places], dtype=object)
    table = table.reindex(index).astype({"p_mw": float})
    table.loc[~supplied, ["p_mw", "limit"]] = 0.0, "not supplied"
    if len(failed := table.index[table["p_mw"].isna()]):
        logger.warning("The solver failed at %d buses, such as bus %s, whose p_mw is blank", len(failed), failed[0])
    return table


def _read_buses(inputs: Inputs, buses: Any) -> tuple[pd.Index, Flags]:
    """Return the buses, and which of them a slack supplies in every step."""
    net, settings = inputs.net, inputs.settings
    given = np.atleast_1d(net.bus.index if buses is None else list(buses) if isinstance(buses, Iterable) else buses)
    index = (net.bus.index[given] if given.dtype == bool else pd.Index(given)).unique().rename("bus")
    if len(missing := index[~index.isin(net.bus.index)]):
        raise InvalidNet(
            [Fault("bus", each, "index", "is named in `buses`, but is not in the net") for each in missing]
        )
    options, at = read_options(net, settings.linear, settings.arguments), net.bus.index.get_indexer(index)
    supplied = [read_grid(each, options).nodes["bus"].of_bus[at] >= 0 for each in _switching_states(inputs)]
    return index, np.all(supplied, axis=0)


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


class _Search:
    """One program for all buses. The bounds on the vector of capacities say which of them may grow."""

    def __init__(self, study: Study, count: int, tangent: float, step_done: Callable[[], Any]) -> None:
        self._study, self._count, self._tangent, self._step_done = study, count, tangent, step_done

    def _tie_new_units(self) -> None:
        """At every operating point, add P = capacity and Q = ratio * capacity, with |ratio| <= tan φ."""
        self._capacity = self._study.point.problem.variable("capacity", np.zeros(self._count), 0.0, 0.0)
        for point in (group.point for group in self._study.groups):
            rows, problem = point.grid.live("sgen"), point.problem
            number = rows.own_positions - given_count(point.grid.tables.net, "sgen")
            rows, capacity = rows.where(number >= 0), pick(self._capacity.expr, number[number >= 0])
            factors = {"p_mw": 1.0} if point.linear else {"p_mw": 1.0, "q_mvar": 0.0}
            if self._tangent and not point.linear:
                factors["q_mvar"] = problem.variable("q per p", np.zeros(len(rows)), -self._tangent, self._tangent).expr
            for column, factor in factors.items():
                power = pick(point.outputs.column("sgen", column), rows.positions) / point.base
                problem.equate(f"new {column}", power - capacity * factor)

    def _case(self, grows: Flags, others: Floats | float = 0.0) -> SweepCase:
        bounds = np.where(grows, 0.0, others), np.where(grows, _ENDLESS, others)
        # Each case stands apart, as the solution at one bus says little of that at the next.
        return SweepCase(grows.astype(float), 1.0, {}, {self._capacity: bounds}, stands_apart=True)

    def run(self, together: bool, executor: Executor | None, timeout: float | None) -> list[dict[str, Any]]:
        self._tie_new_units()
        study, each_bus = self._study, np.eye(self._count, dtype=bool)

        def solve(problem: Problem, start: Solution | None) -> list[Solution]:
            self._program = Program(problem, -total(self._capacity.expr), study.solver)
            return [minimise(self._program, 1.0, start=start)]

        start, shared, others = study.solve(solve)[0], None, np.zeros(self._count)
        if together:
            case = self._case(np.ones(self._count, dtype=bool))
            start = next(sweep(self._program, [case], start, None))
            if not start.solved:
                return [{"limit": start.message}] * self._count
            shared, others = self._describe(start), start.values[self._capacity]
        # Together, what stops a bus is found by letting it alone grow, while the others keep nearly all they have.
        cases, rows = [self._case(grows, _NEARLY_ALL * others) for grows in each_bus], []
        for number, found in enumerate(sweep(self._program, cases, start, executor, timeout)):
            row = self._describe(found) if found.solved else shared or {"limit": found.message}
            size = others[number] if together else found.values[self._capacity][number] if found.solved else np.nan
            rows.append(
                {"p_mw": np.inf} if size > 0.99 * _ENDLESS else row | {"p_mw": np.maximum(size, 0.0) * study.point.base}
            )
            self._step_done()
        return rows

    def _describe(self, solution: Solution) -> dict[str, Any]:
        """Check a solution, and name the limit whose easing by a given share adds most. The grid's own come first."""
        study = self._study
        study.check(solution)
        problem = study.problem.including(study.security.problem) if study.security else study.problem
        limits = binding(problem, replace(solution, levels=[]), {})
        limits = study.security.name_contingencies(limits) if study.security else limits
        if not len(limits):
            return {"limit": "voltage stability"}
        tables, columns, bounds, prices = (
            limits[name].to_numpy() for name in ("table", "limit", "bound", "shadow_price")
        )
        worth = prices * np.where(tables == "bus", _VOLTAGE_BAND, np.abs(bounds.astype(float)))
        is_control = np.isin(tables, UNITS) | np.isin(columns, ("tap_min", "tap_max", "max_step"))
        return limits.iloc[np.lexsort((-worth, is_control))[0]].rename({"point": "step"}).to_dict()
