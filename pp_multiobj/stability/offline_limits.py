"""MW limits of branches from an off-line study of voltage stability (Milano et al.)."""

from typing import Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.ends import SIDES
from pp_multiobj.errors import finite_number
from pp_multiobj.model.point import Point
from pp_multiobj.optim.deadline import time_limited
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.optim.solution import Solution
from pp_multiobj.stability.margin import MarginKeywords, margin_cases, worst_case
from pp_multiobj.stability.term import LoadingMargin

_TABLES = ("line", "trafo", "impedance")
"""The branches whose `max_p_mw` the OPF reads."""
_NO_FLOW_PU = 1e-6


@time_limited
@interruptible()
def offline_limits(
    net: pandapowerNet,
    reduction: float = 0.1,
    *,
    run_control: bool = True,
    time_limit: float | None = None,
    **kwargs: Unpack[MarginKeywords],
) -> pd.DataFrame:
    """Return a MW limit for each branch: its flow at the end of the loading margin, less a share for safety.

    The load grows from the net's present set points, as in `loading_margin`. The net is left as it is.

    Args:
        net: The net to study. For the result of an OPF, call `apply_setpoints` first.
        reduction: The share by which a limit lies below the flow at the critical point.
        run_control: False leaves out the net's controllers. Otherwise one that the model lacks is refused.
        time_limit: The seconds for the whole call, after which it raises `OPFNotConverged`.
        **kwargs: The arguments of `LoadingMargin`, such as `limits` and `direction`. With `outages`, the flows are
            those of the intact grid at the margin of the worst outage.

    Returns:
        A row for each line, trafo and impedance, indexed by `table` and `element`. `critical_p_mw` is the flow at the
        branch's more loaded end, and `max_p_mw` the limit. `attrs["margin"]` is the loading margin. The limit is NaN
        for a branch that passes no power on, or whose flow grows so little that the limit would forbid a secure state.

    Raises:
        ValueError: No load is low enough for a power flow that keeps the `limits`.

    Examples:
        >>> net = pn.case9()
        >>> limits = mo.offline_limits(net)
        >>> net.line["max_p_mw"] = limits.max_p_mw["line"]
        >>> net.line.max_p_mw[:3].round().tolist()
        [161.0, 59.0, 147.0]
    """
    if not 0 <= (reduction := finite_number(reduction, "reduction")) < 1:
        raise ValueError(f"reduction is a share from 0 to below 1, such as 0.1 for 10 %, not {reduction:g}")
    cases, present = margin_cases(net, LoadingMargin(**kwargs), run_control)
    intact, worst = cases[0], worst_case(cases, present)
    end = worst.margin(present)
    state = end.state if worst is intact else intact.margin_up_to(present, end.value).state
    if end.ending == "no solution" or state is None:
        raise ValueError(
            "The net has no critical point{}: at its set points, no load is low enough for a power flow within the "
            "margin's limits. Mend the set points, or pass fewer `limits`.".format(
                " with {} {} out".format(*worst.outage) if worst.outage else ""
            )
        )
    point, kept = intact.point, 1 - reduction
    flows = _end_flows(point, state)
    table = pd.DataFrame({"critical_p_mw": flows.max(axis=1), "max_p_mw": kept * flows.max(axis=1)})
    is_secure = kept * (1 + end.value) >= 1
    if not is_secure:
        point.grid.options.log.warn_of_call(
            f"The loading margin of {end.value:.4g} does not cover the reduction of {reduction:g}, "
            "so the present flows break the off-line limits"
        )
    # No limit may forbid a secure state: the present one, or else the one that has twice the reduction to spare.
    secure = intact.power_flow(present, 0.0 if is_secure else kept**2 * (1 + end.value) - 1)
    needed, tolerance = _end_flows(point, secure).max(axis=1) if secure else 0.0, _NO_FLOW_PU * point.base
    table["max_p_mw"] = table["max_p_mw"].where(
        (flows.min(axis=1) > tolerance) & (table["max_p_mw"] > needed - tolerance)
    )
    table.attrs["margin"] = end.value
    return table


def _end_flows(point: Point, state: Solution) -> pd.DataFrame:
    """Return the size of the MW at both ends of each branch, which is zero for one that is out of service."""
    results, tables = point.outputs.evaluate(state), point.grid.tables
    ends = [
        [results[table].get(f"p_{side}_mw", np.zeros(len(tables[table]))) for side in SIDES[table]] for table in _TABLES
    ]
    names = [(table, index) for table in _TABLES for index in tables[table].labels]
    index = pd.MultiIndex.from_tuples(names, names=["table", "element"])
    return pd.DataFrame(np.abs(np.nan_to_num(np.hstack(ends))).T, index)
