"""The loading margin of a net as it stands, without an OPF."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.commitment import without_commitment
from pp_multiobj.data.controllers import refuse_controllers
from pp_multiobj.data.copies import in_plain_types
from pp_multiobj.data.options import read_options
from pp_multiobj.data.tables import read_tables
from pp_multiobj.keywords import read_settings
from pp_multiobj.model import build_point, check_tables, read_grid
from pp_multiobj.model.controls.pv_pq_switching import VoltageControl
from pp_multiobj.optim.deadline import time_limited
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.stability.case import MarginCase
from pp_multiobj.stability.term import LoadingMargin
from pp_multiobj.study.net_warnings import warn_of_inputs
from pp_multiobj.study.power_flow import results_at_set_points

_CURVE_FINENESS, _STEPS_PAST_THE_NOSE = 4, 6
_LimitKind: TypeAlias = Literal["p", "q", "voltage", "flow"]


class MarginKeywords(TypedDict, total=False):
    """The arguments of `LoadingMargin`."""

    min: float | None
    max: float | None
    limits: _LimitKind | Iterable[_LimitKind]
    critical_limits: Mapping[Any, Any] | None
    voltage_control: VoltageControl
    outages: Iterable[tuple[str, int]]
    direction: Mapping[str, Any] | None
    free: Iterable[tuple[str, int]]
    name: str | None


@time_limited
@interruptible()
def loading_margin(
    net: pandapowerNet,
    *args: Any,
    run_control: bool = True,
    time_limit: float | None = None,
    **kwargs: Unpack[MarginKeywords],
) -> float:
    """Return the share by which all loads can grow from the net's present set points. The net is left as it is.

    Args:
        net: The net to study. For the result of an OPF, call `apply_setpoints` first.
        *args, **kwargs: The arguments of `LoadingMargin`, such as `limits` and `outages`.
        run_control: False leaves out the net's controllers. Otherwise one that the model lacks is refused.
        time_limit: The seconds for the whole call, after which it raises `OPFNotConverged`.

    Examples:
        The load can grow by 136 % before the voltage collapses.

        >>> round(mo.loading_margin(pn.case9()), 2)
        1.36
    """
    cases, present = margin_cases(net, LoadingMargin(*args, **kwargs), run_control)
    return worst_case(cases, present).margin(present).value


@time_limited
@interruptible()
def nose_curve(
    net: pandapowerNet,
    *args: Any,
    run_control: bool = True,
    time_limit: float | None = None,
    **kwargs: Unpack[MarginKeywords],
) -> pd.DataFrame:
    """Return the PV curves: each bus's voltage as the load grows from the net's present set points.

    Args:
        net: The net to study. It is left as it is.
        *args, **kwargs: The arguments of `LoadingMargin`. With `outages`, the curves are those of the worst one.
        run_control: False leaves out the net's controllers. Otherwise one that the model lacks is refused.
        time_limit: The seconds for the whole call, after which it raises `OPFNotConverged`.

    Returns:
        `vm_pu` with a column for each bus and a row for each λ. The curves go a little past a nose, and
        `attrs["margin"]` is the loading margin.

    Examples:
        Bus 8 has the lowest voltage at the end of the curves.

        >>> curves = mo.nose_curve(pn.case9())
        >>> print(round(curves.attrs["margin"], 2), curves.iloc[-1].idxmin())
        1.36 8
    """
    cases, present = margin_cases(net, LoadingMargin(*args, **kwargs), run_control)
    worst = worst_case(cases, present)
    point, states = worst.point, worst.curve(present, _CURVE_FINENESS, _STEPS_PAST_THE_NOSE)
    nodes = point.grid.nodes["bus"].of_bus
    voltages = [np.append(state.values[point.networks["bus"].vm], np.nan)[nodes] for state in states]
    growth = pd.Index([state.values[worst.growth][0] for state in states], name="loading_margin")
    curve = pd.DataFrame(voltages, index=growth, columns=net.bus.index)
    curve.attrs["margin"] = worst.margin(present).value
    return curve


def worst_case(cases: list[MarginCase], present: Solution) -> MarginCase:
    """Return the case with the least margin, and warn if the grid might carry more with a wider band."""
    worst = min(cases, key=lambda case: case.margin(present).value)
    if (end := worst.margin(present)).ending == "controller step" and not end.stopped_by:
        worst.point.grid.options.log.warn_of_call(
            f"The loading margin ends at {end.value:.4g}, where the controllers come to no rest. A step may have "
            "become wider than its band there, or lead to a state without a power flow"
        )
    return worst


def margin_cases(net: pandapowerNet, term: LoadingMargin, run_control: bool) -> tuple[list[MarginCase], Solution]:
    """Return the critical points, and the net's power flow as a solution of their parent."""
    net, settings = without_commitment(net), read_settings(False, {}, init="results", run_control=run_control)
    tables = check_tables(read_tables(net), read_options(net, "ac", {}))
    refuse_open_choices(net, "a loading margin of the net as it is", switching=False)
    held = in_plain_types(net)
    for rows in filter(len, (tables["gen"], tables["sgen"])):
        # With Q limits, it would also look for the curve of a unit that names none.
        named = rows["in_service"] & ~np.isnan(rows["id_q_capability_characteristic"])
        held[rows.table]["reactive_capability_curve"] = rows["reactive_capability_curve"] & named
    for table, frame in held.items():
        if isinstance(frame, pd.DataFrame) and "optimize" in frame and len(frame):
            frame["optimize"] = frame["optimize"].where(
                frame.index.isin([i for t, i in term.free if t == table]), False
            )
    q_limits = "q" in term.limits and term.voltage_control != "fixed"
    grid = read_grid(held, settings.options(held))
    refuse_controllers(held, grid.options)
    warn_of_inputs(grid)
    point = build_point(problem := Problem(), grid, results_at_set_points(grid, q_limits))
    cases = term.build_cases(point, settings.make_solver(grid))
    values = {variable: variable.start.clip(variable.lower, variable.upper) for variable in problem.variables}
    parameters = {parameter: parameter.value for parameter in problem.parameters}
    present = Solution(Status.SOLVED, "power flow", "runpp", 0, 0.0, 1.0, dict(values.items()), {}, parameters)
    # After an outage, the controllers start from where they have come to rest in the intact grid.
    if point.stepped and (at_rest := cases[0].power_flow(present, 0.0)):
        for own, twin in zip(point.stepped, cases[0].point.stepped, strict=True):
            present.values[own.variable][own.entries] = at_rest.values[twin.variable][twin.entries]
    return cases, present
