"""Which limits bind or are broken in a solution, in the user's tables and units."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import cache

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.optim.blocks import Block, Limit
from pp_multiobj.optim.joint_limits import LimitRow, joint_groups
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

VIOLATION_TOLERANCE = 1e-6
_AT_STOP = 1e-5
_COLUMNS = ["table", "element", "limit", "bound", "value"]
_CAUSES = {
    "balance": "no power flow",
    "p": "too little generation",
    "q": "reactive power",
    "flow": "flow limit",
    "voltage": "voltage limit",
    "setting": "device range",
    "constraint": "constraint",
}


def excess(limit: Limit, solution: Solution) -> Floats:
    """Return by how much each row lies beyond the limit, in the block's units; negative inside it."""
    beyond = solution.values[limit.block][limit.rows] - limit.edge
    return beyond if limit.upper else -beyond


def limit_duals(problem: Problem, solution: Solution) -> dict[Limit, Floats]:
    """Give each multiplier to the tightest limit on its row, as a positive number."""
    unclaimed: dict[Block, Floats] = {}
    duals = {}
    for limit in problem.limits:
        if limit.block not in solution.duals:
            continue
        remaining = unclaimed.setdefault(limit.block, solution.duals[limit.block].copy())
        dual = remaining[limit.rows] * (1 if limit.upper else -1)
        beyond = excess(limit, solution)
        claims = np.flatnonzero((dual > 0) & (beyond > -1e-4 * limit.excess_unit))
        if len(claims) > 1 and np.bincount(limit.rows[claims]).max() > 1:
            tightest_first = claims[np.argsort(-beyond[claims], kind="stable")]
            claims = tightest_first[np.unique(limit.rows[tightest_first], return_index=True)[1]]
        duals[limit] = np.zeros(len(dual))
        duals[limit][claims] = dual[claims]
        remaining[limit.rows[claims]] = 0.0
    return duals


def binding(
    problem: Problem,
    solution: Solution,
    weights: Mapping[Hashable, float],
    money: float = 1.0,
    *,
    marks_joint: bool = False,
) -> pd.DataFrame:
    """List the binding limits, by shadow price. That is the objective's fall per unit by which a limit is relaxed.

    It is divided by the entry of `weights` for the limit's operating point, or else by the weight on `money`.
    With `marks_joint`, limits that bind only together name each other in a column `together_with`, if there are any.
    """
    parts: list[tuple[Limit, Flags, dict[str, np.ndarray]]] = []
    priced, bounds = solution.priced, problem.bounds()
    last = limit_duals(problem, solution)
    first = last if priced.duals is solution.duals else limit_duals(problem, priced)
    duals, pressures, binding_rows, reached = {}, {}, {}, {}
    for limit in last:
        if limit.kind == "balance":
            continue
        dual, beyond = first.get(limit, np.zeros(len(limit.rows))), excess(limit, solution)
        # By complementarity, either the slack or the multiplier is near zero. The larger tells whether it binds.
        still_there = beyond > -1e-4 * limit.excess_unit
        pressure = np.maximum(dual * still_there / priced.scale, last[limit] / solution.scale) * limit.excess_unit
        duals[limit], pressures[limit] = dual, pressure
        binding_rows[limit] = pressure > np.maximum(-beyond / limit.excess_unit, 1e-7)
        reached[limit] = binding_rows[limit] | (np.abs(beyond) < VIOLATION_TOLERANCE * limit.excess_unit)
    partners = _partners(joint_groups(reached, solution), binding_rows) if marks_joint else {}
    for limit, binds in binding_rows.items():
        dual, pressure = duals[limit], pressures[limit]
        if limit in partners:
            binds = binds | pd.notna(partners[limit])
        if binds.any():
            together = partners.get(limit, np.full(len(binds), None))
            step = 1e-6 * np.maximum(np.abs(limit.edge), 1e-3)
            # One-sided differences, because a magnitude has a kink at a bound of zero.
            at_edge = limit.measure(limit.edge)
            moved = np.abs(limit.measure(limit.edge + step) - at_edge) + np.abs(
                limit.measure(limit.edge - step) - at_edge
            )
            per_user_unit = 2 * step / moved
            # A range of one value always binds, which says little, so such limits come last.
            lower, upper = (
                side[limit.rows] for side in bounds.get(limit.block, (limit.block.lower, limit.block.upper))
            )
            rank = np.where(lower == upper, -1 / (1 + pressure), pressure)
            labels = [None] if limit.points is None else limit.points[binds]
            weight = np.full(len(binds), money)
            weight[binds] = [weights.get(label, money) for label in labels] if limit.is_rate else money
            figures = {"shadow_price": dual * per_user_unit / weight, "rank": rank}
            parts.append((limit, binds, figures | ({"together_with": together} if partners else {})))
    return _tabulate(parts, solution, ["shadow_price"])


def _partners(groups: list[list[LimitRow]], binds: Mapping[Limit, Flags]) -> dict[Limit, np.ndarray]:
    """Name, for each row of a group that binds, the group's other cells. The two ends of a branch are one cell."""
    partners: dict[Limit, np.ndarray] = {}
    for group in groups:
        cells = [(limit.table, limit.elements[row], limit.column) for limit, row in group]
        distinct = list(dict.fromkeys(cells))
        if len(distinct) > 1 and any(binds[limit][row] for limit, row in group):
            for (limit, row), own in zip(group, cells, strict=True):
                names = [
                    f"{table} {element}" + ("" if column == limit.column else f" {column}")
                    for table, element, column in distinct
                    if (table, element, column) != own
                ]
                partners.setdefault(limit, np.full(len(limit.rows), None))[row] = ", ".join(names)
    return partners


def violations(limits: Iterable[Limit], solution: Solution, *, causes: bool = False) -> pd.DataFrame:
    """List the broken limits, worst first. `causes` adds the column `cause`, from which an error is worded."""
    parts = []
    for limit in limits:
        if limit.block not in solution.values:  # it was left out, as the limits that held imply it
            continue
        size = excess(limit, solution) / limit.excess_unit
        if (size > VIOLATION_TOLERANCE).any():
            cause = {"cause": np.full(len(size), limit.cause or _CAUSES[limit.kind])} if causes else {}
            parts.append((limit, size > VIOLATION_TOLERANCE, {"rank": size} | cause))
    return _tabulate(parts, solution, [])


def values_at(limits: Iterable[Limit], solution: Solution | None) -> pd.DataFrame:
    """List every row of the limits."""
    parts = [(each, np.ones(len(each.rows), dtype=bool), {"rank": np.ones(len(each.rows))}) for each in limits]
    return pd.DataFrame(columns=_COLUMNS) if solution is None else _tabulate(parts, solution, [])


def _tabulate(
    parts: list[tuple[Limit, np.ndarray, dict[str, Floats]]], solution: Solution, sums: list[str]
) -> pd.DataFrame:
    """Make one row per cell of the user's tables and operating point: a branch's two ends are one limit."""
    if not parts:
        empty = _empty_table((*_COLUMNS, *sums)).copy()
        empty.columns = empty.columns.copy(deep=True)
        return empty
    pieces: dict[str, list[np.ndarray]] = defaultdict(list)
    names: dict[tuple[str, str], int] = {}
    labelled = any(limit.points is not None for limit, _, _ in parts)
    for limit, chosen, figures in parts:
        name = f"{limit.column} ({limit.place})" if limit.place else limit.column
        number = np.full(len(chosen), names.setdefault((limit.table, name), len(names)))
        own = {"table": number, "element": limit.elements, "limit": number}
        value = limit.measure(solution.values[limit.block][limit.rows])
        beyond = excess(limit, solution) / limit.excess_unit
        value = np.where((beyond >= 0) & (beyond <= VIOLATION_TOLERANCE), limit.bound, value)
        if limit.stop is not None:
            gap = np.abs(solution.values[limit.block][limit.rows] - limit.stop) / limit.excess_unit
            # A unit that has stopped shows 0, and not what an interior-point solver leaves of it.
            value = np.where((beyond > VIOLATION_TOLERANCE) & (gap < _AT_STOP), limit.measure(limit.stop), value)
        own |= {"bound": limit.bound, "value": value}
        if labelled:
            own["point"] = np.full(len(chosen), None) if limit.points is None else limit.points
        for column, values in (own | figures).items():
            pieces[column].append(values[chosen])
    columns = {name: np.concatenate(values) for name, values in pieces.items()}
    order = np.argsort(-columns.pop("rank"), kind="stable")
    cells, elements = columns["limit"], columns["element"]
    for key in (
        elements if elements.dtype.kind in "iu" else elements.astype(str),
        *([columns["point"]] if labelled else []),
    ):
        cells = cells * (len(order) + 1) + pd.factorize(key)[0] + 1
    _, first, cell = np.unique(cells[order], return_index=True, return_inverse=True)
    columns["table"], columns["limit"] = np.array(list(names), dtype=object)[columns["limit"]].T
    totals = {name: np.bincount(cell, columns[name][order])[np.argsort(first)] for name in sums}
    shown = order[np.sort(first)]
    return pd.DataFrame({name: values[shown] for name, values in columns.items()} | totals, copy=False)


@cache
def _empty_table(names: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame({name: np.zeros(0, dtype=object if name in ("table", "limit") else float) for name in names})
