"""The flow-based domain: zonal PTDFs and remaining margins, in the intact grid and after each outage."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.model.network.branch_limits import tightest_limits
from pp_multiobj.model.network.shift_factors import branch_names
from pp_multiobj.optim.deadline import time_limited
from pp_multiobj.optim.interrupts import interruptible, raise_if_interrupted
from pp_multiobj.security.compensation import Linearisation
from pp_multiobj.security.linear.distribution_factors import solved_rows
from pp_multiobj.security.state import ContingencyState
from pp_multiobj.studies.transfer.base_case import BaseCase

_INTACT = -1
_DECIMALS = 10
"""Of a PTDF. The rest is rounding, which would tilt the limit of a branch that no exchange reaches."""


class _States(NamedTuple):
    """Some branches in some states, in per unit. Branches go by their numbers in the intact grid."""

    cases: Ints
    branches: Ints
    flows: Floats
    """By operating point of the `BaseCase`, state and branch."""
    limits: Floats
    """By state and branch. Infinite where a branch has none, or is lost."""


class _Critical(NamedTuple):
    """Pairs of a state and a branch that matter, in per unit and along the last axis."""

    case: Ints
    branch: Ints
    ptdf: Floats
    flow: Floats
    limit: Floats


@time_limited
@interruptible()
def flow_based(
    net: pandapowerNet, contingencies: Any = "n-1", threshold: float = 0.05, *, time_limit: float | None = None
) -> pd.DataFrame:
    """Return the zonal PTDFs and the remaining margins of the branches and outages that limit exchanges.

    Changes of the areas' net positions, which add up to zero, are secure in the DC power flow if in every row

        sum of ptdf_<area> * change of that area's net position <= margin_mw.

    Args:
        net: The net at the set points of the base case, with its areas in `bus.zone`. It is left as it is. For the
            result of an OPF, call `apply_setpoints` first.
        contingencies: The outages, as for `rundcopp`. None gives the intact grid alone.
        threshold: A row is kept if its largest zone-to-zone PTDF is at least this.
        time_limit: The seconds for the whole call, after which it raises `OPFNotConverged`.

    Returns:
        A row per branch (`table`, `element`, `side`), `contingency` and `direction`, with a column `ptdf_<area>` for
        each area that can shift, `reference_flow_mw`, `limit_mw` and `margin_mw`. The direction is 1 for power that
        enters the branch at `side`, and -1 for power that leaves there. `attrs["net_position_mw"]` has each area's
        generation less its load, and `attrs["synchronous_areas"]` the groups of areas that can exchange power.

    Raises:
        InvalidNet: A bus has no zone, fewer than two areas can shift, or a table has a bad cell.

    Examples:
        The most that area A can send to B, on top of the base case:

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> table = mo.flow_based(net, contingencies=None)
        >>> ptdf = table.ptdf_A - table.ptdf_B
        >>> round(float((table.margin_mw / ptdf)[ptdf > 0].min()))
        183
    """
    if not (isinstance(threshold, Real) and 0 <= threshold <= 1):
        raise ValueError(f"threshold is a PTDF from 0 to 1, such as 0.05 for 5 %, and cannot be {threshold!r}")
    base = BaseCase(net, contingencies)
    groups, areas = base.synchronous_areas(), list(base.keys)
    members = [np.array([areas.index(area) for area in group]) for group in groups]
    parts = (_critical(each, members, threshold) for each in _all_flows(base))
    critical = _Critical(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
    table = _table(base, critical)
    table.attrs = {"net_position_mw": base.net_positions(), "synchronous_areas": groups}
    return table


def _all_flows(base: BaseCase) -> Iterator[_States]:
    """Yield the intact grid, and the outages after which the OPF would hold the limits."""
    screen, everyone = base.screen, np.arange(len(base.point.grid.branches))
    flows = base.rows[:, None, base.factors.base.flows[everyone, 0]]
    yield _States(np.array([_INTACT]), everyone, flows, tightest_limits(base.point)[None])
    enforced = np.flatnonzero([each.is_enforced for each in screen.cases])
    yield from _by_factors(base, enforced[screen.is_plain[enforced]])
    for number in enforced[~screen.is_plain[enforced]].tolist():
        raise_if_interrupted()
        yield _in_own_state(base, number)


def _by_factors(base: BaseCase, numbers: Ints) -> Iterator[_States]:
    """Yield the outages that only take out branches or units, a batch at a time."""
    limits = tightest_limits(base.screen.template.point)
    limited = np.flatnonzero(np.isfinite(limits))
    for part, flows in base.factors.flows(base.rows, numbers, limited):
        raise_if_interrupted()
        left = _circuits_left(base, part)[:, limited]
        flows *= left
        yield _States(part, limited, flows, np.where(left > 0, left * limits[limited], np.inf))


def _circuits_left(base: BaseCase, numbers: Ints) -> Floats:
    """Return the share of each branch that is still in service and supplied, by outage."""
    branches, cases = base.point.grid.branches, [base.screen.cases[number] for number in numbers.tolist()]
    lost = np.array([each.branches for each in cases])
    # Units are numbered after the branches.
    left = np.ones((len(cases), max(len(branches), lost.max() + 1)))
    shares = np.array([each.shares for each in cases]).max(axis=2)
    np.put_along_axis(left, lost, np.where(shares > 0, 1 - shares, 0.0), axis=1)
    is_dead = np.zeros((len(cases), len(base.point.grid.nodes["bus"])), dtype=bool)
    dead = [each.dead_nodes for each in cases]
    is_dead[np.repeat(np.arange(len(cases)), list(map(len, dead))), np.concatenate(dead)] = True
    return np.where(is_dead[:, branches.from_node], 0.0, left[:, : len(branches)])


def _in_own_state(base: BaseCase, number: int) -> _States:
    """Return an outage that changes the equations, as that of a busbar, a slack or a converter does."""
    case = base.screen.cases[number]
    state = ContingencyState(base.screen.intact, case)
    try:
        equations = Linearisation(state, base.values[0])
    except RuntimeError as error:
        raise ValueError(f"After the outage of {case.label}, the DC power flow has no single solution") from error
    size, flows_at = len(equations.active), state.power_flow.equations.evaluator(state.point.flows.p_from)
    flows = np.array([flows_at(solved_rows(equations, each)[:size], state.given(each)) for each in base.values])
    return _States(np.array([number]), state.link.parent_branches, flows[:, None], tightest_limits(state.point)[None])


def _critical(found: _States, groups: list[Ints], threshold: float) -> _Critical:
    """Keep the limited branches whose PTDFs differ by `threshold` between two areas that can exchange power."""
    shifted = found.flows[1:]
    largest = np.max([np.ptp(shifted[each], axis=0) for each in groups], axis=0)
    state, branch = np.nonzero((largest >= threshold - 10.0**-_DECIMALS) & np.isfinite(found.limits))
    flows = found.flows[:, state, branch]
    ptdf = (flows[1:] - flows[0]).round(_DECIMALS)
    return _Critical(found.cases[state], found.branches[branch], ptdf, flows[0], found.limits[state, branch])


def _table(base: BaseCase, critical: _Critical) -> pd.DataFrame:
    """Return two rows for each pair, in the order of the contingencies."""
    pair = np.repeat(np.argsort(critical.case, kind="stable"), 2)
    (names, signs), branch = branch_names(base.point), critical.branch[pair]
    direction = np.tile([1, -1], len(critical.case))
    sign = direction * signs[branch]
    labels = pd.Index([*(each.label for each in base.screen.cases), None])
    columns = {name: names.get_level_values(name).array.take(branch) for name in ("table", "element", "side")}
    columns |= {"contingency": labels.array.take(critical.case[pair]), "direction": direction}
    # Adding zero turns -0.0 into 0.0.
    columns |= {f"ptdf_{area}": each[pair] * sign + 0.0 for area, each in zip(base.keys, critical.ptdf, strict=True)}
    flow, limit = critical.flow[pair] * sign * base.point.base, critical.limit[pair] * base.point.base
    columns |= {"reference_flow_mw": flow, "limit_mw": limit, "margin_mw": limit - flow}
    return pd.DataFrame(columns, copy=False)
