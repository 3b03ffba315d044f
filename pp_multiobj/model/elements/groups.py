"""Controls that move together: the taps of a `tap_group`, and the units of a `curtailment_group`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats, Ints, pick, stack
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.element import Element
from pp_multiobj.model.link import Link, lift_range
from pp_multiobj.model.point import Point

_TAPS, _UNITS = ("trafo", "trafo3w"), ("gen", "sgen")
_ALIKE = (
    "tap_side",
    "tap_changer_type",
    "tap_dependency_table",
    "tap_step_percent",
    "tap_step_degree",
    "tap_neutral",
    "tap_min",
    "tap_max",
)


def build(point: Point) -> None:
    """After an outage the intact grid's set points hold, so only `couple` has rules for a linked point."""
    if point.keeps_limits:
        _tie_taps(point)
        _share_curtailment(point)


def _members(rows: Rows, column: str, flag: str) -> Rows:
    return rows.where(rows[flag] & (rows[column] != ""))


def tap_members(grid: Grid, rows: Rows) -> Rows:
    """Return the optimised taps that have a group. Without one, a tap moves with its like in parallel."""
    if len(rows := rows.where(rows["optimize"])) < 2:
        return _members(rows, "tap_group", "optimize")
    branches, is_3w = grid.branches, rows.table == "trafo3w"
    # The tertiary windings of parallel three-winding transformers are rarely joined.
    first, second = branches.of(rows), branches.of(rows, int(is_3w))
    likeness = {name: rows[name] for name in (*_ALIKE, "vn_hv_kv", "vn_mv_kv" if is_3w else "vn_lv_kv")}
    bank = pd.DataFrame(likeness | {"from": branches.from_node[first], "to": branches.to_node[second]})
    number = bank.groupby(list(bank), dropna=False).ngroup().where((first >= 0) & (second >= 0))
    given = pd.Series(rows["tap_group"], dtype=object).where(rows["tap_group"] != "")
    by_bank = given.groupby(number.fillna(-1 - number.index.to_series()))
    own = pd.Series(np.char.add(f"{rows.table} bank ", number.to_numpy().astype(str)), dtype=object)
    implied = by_bank.transform("first").where(by_bank.transform("nunique") > 0, own)
    implied = implied.where((by_bank.transform("size") > 1) & (by_bank.transform("nunique") < 2), "")
    labels = rows.columns["tap_group"].astype(object)
    labels[rows.positions] = given.where(given.notna(), implied)
    return _members(replace(rows, columns=rows.columns | {"tap_group": labels.astype(str)}), "tap_group", "optimize")


def _joined(members: Sequence[Rows], column: str) -> Floats:
    return np.concatenate([rows[column] for rows in members])


def _numbers(members: Sequence[Rows], column: str) -> Ints:
    """Number the groups from zero. Each operating point has its own."""
    names = np.unique(_joined(members, column), return_inverse=True)[1]
    points = np.concatenate([rows.point for rows in members])
    return np.unique(points * len(names) + names, return_inverse=True)[1]


def _tie_taps(point: Point) -> None:
    """Add tap_pos - tap_neutral = the same of the group's leader. Only the leader has to be on a whole step."""
    found = [
        (rows.where(places), variable, entries)
        for rows in (tap_members(point.grid, point.grid.live(table)) for table in _TAPS)
        for variable, entries, places in (point.entries(rows, "tap_pos") if len(rows) else ())
    ]
    if not found:
        return
    members = [rows for rows, _, _ in found]
    group, neutral = _numbers(members, "tap_group"), np.nan_to_num(_joined(members, "tap_neutral"))
    low, high = (_joined(members, column) - neutral for column in ("tap_min", "tap_max"))
    order = np.lexsort((high - low, _joined(members, "tap_dependency_table") == 0, group))
    leader = order[np.unique(group[order], return_index=True)[1]][group]
    follows = leader != np.arange(len(group))
    positions = stack([pick(variable.expr, entries) for _, variable, entries in found])
    led = pick(positions, leader) + (neutral - neutral[leader])
    point.problem.equate("tap_group", pick(positions - led, np.flatnonzero(follows)))
    implied, first = follows & (low <= low[leader]) & (high >= high[leader]), 0
    for rows, variable, entries in found:
        own = np.arange(first, first := first + len(rows))
        lift_range(point.problem, variable, entries[implied[own]])
        point.problem.drop_steps(variable, entries[follows[own]])
        # The equation holds only to the solver's tolerance, and a whole step must be exact.
        point.outputs.replace(rows, "tap_pos", pick(led, own))


def _share_curtailment(point: Point) -> None:
    """Add P = share * max_p_mw, with one share for each group. A unit with nothing available is left out."""
    members = [_members(point.grid.live(table), "curtailment_group", "controllable") for table in _UNITS]
    if not (members := [rows for rows in members if len(rows)]):
        return
    group, available = _numbers(members, "curtailment_group"), _joined(members, "max_p_mw") / point.base
    free, used = np.where(available > 0, 0.0, np.inf), np.where(np.bincount(group, available > 0) > 0, np.inf, 0.0)
    share = point.problem.variable("curtailment share", np.minimum(used, 0.5), -used, used)
    p = stack([pick(point.outputs.column(rows.table, "p_mw"), rows.positions) for rows in members]) / point.base
    allotted = pick(share.expr, group) * point.problem.parameter("available power", available).expr
    point.problem.constrain("curtailment_group", p - allotted, -free, free)


def couple(link: Link) -> None:
    """Let a group's corrective moves keep it together. A member without a range holds the others."""
    for tables, name, column in ((_TAPS, "tap_pos", "tap_group"), (_UNITS, "p_mw", "curtailment_group")):
        members, changes = [], []
        for kept in (each for each in link.kept if each.rows.table in tables and each.name == name):
            if name == "tap_pos":
                rows = tap_members(link.grid, kept.rows)
            else:
                rows = _members(kept.rows.where(kept.rows["max_p_mw"] > 0), column, "controllable")
            if len(rows):
                members.append(rows)
                changes.append(pick(kept.block.expr, np.flatnonzero(np.isin(kept.rows.positions, rows.positions))))
        if (
            not members
            or not (moves := np.concatenate([link.allowed_change(each, name) > 0 for each in members])).any()
        ):
            continue
        group = _numbers(members, column)
        free = np.where(np.bincount(group, ~moves) > 0, 0.0, np.inf)
        move = link.ranges.variable(f"{column} move", np.zeros(len(free)), -free, free)
        size = np.ones(len(group)) if name == "tap_pos" else _joined(members, "max_p_mw") / link.child.base
        link.ranges.equate(column, pick(stack(changes) - pick(move.expr, group) * size, np.flatnonzero(moves)))


def check(tables: Tables, options: Options) -> None:
    for rows in (_members(tables.in_service(table), "curtailment_group", "controllable") for table in _UNITS):
        rows.refuse(np.isnan(rows["max_p_mw"]), "max_p_mw", "is blank or unlimited, but curtailment_group is set")
    members = [_members(tables.in_service(table), "tap_group", "optimize") for table in _TAPS]
    if members := [rows for rows in members if len(rows)]:
        group, neutral = _numbers(members, "tap_group"), np.nan_to_num(_joined(members, "tap_neutral"))
        lowest = np.full(group.max() + 1, -np.inf)
        np.fmax.at(lowest, group, _joined(members, "tap_min") - neutral)
        apart = np.split(_joined(members, "tap_max") - neutral < lowest[group], [len(members[0])])
        for rows, own in zip(members, apart, strict=False):
            rows.refuse(own, "tap_max", "leaves no position that all transformers of its tap_group have")
        first = np.unique(group, return_index=True)[1][group]
        needs_steps = np.bincount(group, _joined(members, "tap_dependency_table") + options.discrete_taps)[group] > 0
        between = np.split(needs_steps & ((neutral - neutral[first]) % 1 != 0), [len(members[0])])
        for rows, own in zip(members, between, strict=False):
            rows.refuse(own, "tap_neutral", "differs from another in its tap_group by a part of a step")


ELEMENT = Element(build, check, couple=couple)
