"""Voltage holders at one bus share its reactive power by their ranges, so that all reach their Q limits at once."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints, pick, stack
from pp_multiobj.optim.blocks import Limit, Variable
from pp_multiobj.optim.problem import Problem

_NO_LIMIT = 1e3
"""Stands for a missing limit, in per unit, when reactive power is shared out by range."""


@dataclass(frozen=True)
class Regulator:
    """The entries of a variable by which some voltage holders regulate. `sign` turns them into injections."""

    variable: Variable
    entries: Ints
    sign: float
    buses: Ints
    free: Flags
    """Whether each may choose its voltage set point anew."""


def share_reactive_power(
    problem: Problem, regulators: list[Regulator], group: Ints, limited: bool
) -> tuple[Variable, Floats, Floats]:
    """Add a total Q for each bus, and return it with its range. The regulators' limits move onto it if `limited`.

        Q_i = Q_min,i + (Q - sum Q_min) (Q_max,i - Q_min,i) / sum (Q_max - Q_min)

    `group` has the number of the bus for each of the regulators' entries, one regulator after the other.
    """
    sign = np.concatenate([np.full(len(each.entries), each.sign) for each in regulators])
    own = _take_limits(problem, regulators)
    low, high = np.full(len(group), -np.inf), np.full(len(group), np.inf)
    for limit, members in own if limited else ():
        tops = limit.upper == (sign[members] > 0)
        np.minimum.at(high, members[tops], (limit.edge * sign[members])[tops])
        np.maximum.at(low, members[~tops], (limit.edge * sign[members])[~tops])
    lower, upper = np.bincount(group, low).astype(float), np.bincount(group, high).astype(float)

    tightest = [
        (limit.edge * sign[members] == low[members]) | (limit.edge * sign[members] == high[members])
        for limit, members in own
    ]
    own = [
        (limit.take(rows), members[rows]) for (limit, members), rows in zip(own, tightest, strict=True) if rows.any()
    ]

    low, high = low.clip(-_NO_LIMIT), high.clip(max=_NO_LIMIT)
    span = high - low + 1e-12
    share = span / np.bincount(group, span)[group]
    rest = low - np.bincount(group, low)[group] * share
    total = problem.variable("total q", np.zeros(len(lower)))
    injection = stack([pick(each.variable.expr, each.entries) for each in regulators]) * sign
    problem.equate("shared q", injection - pick(total.expr, group) * share, rest)

    for limit, members in own if limited else ():
        top = limit.upper == bool(sign[members[0]] > 0)
        edge = (upper if top else lower)[group[members]]
        measure = partial(_measure, limit, sign[members] * share[members], sign[members] * rest[members])
        moved = replace(limit, block=total, rows=group[members], edge=edge, upper=top, measure=measure, excess_unit=1.0)
        problem.limits.append(replace(moved, edge=np.nan_to_num(edge, posinf=0, neginf=0)).take(np.isfinite(edge)))
    problem.limits = [limit for limit in problem.limits if len(limit.rows)]
    return total, lower, upper


def _measure(limit: Limit, slope: Floats, rest: Floats, total: Floats) -> Floats:
    return limit.measure(total * slope + rest)


def _take_limits(problem: Problem, regulators: list[Regulator]) -> list[tuple[Limit, Ints]]:
    """Remove the regulators' limits from the problem, and return each with its members' places among all entries."""
    taken, first = [], 0
    for regulator in regulators:
        place = np.full(regulator.variable.size, -1)
        place[regulator.entries] = first + np.arange(len(regulator.entries))
        first += len(regulator.entries)
        for position, limit in enumerate(problem.limits):
            if limit.block is regulator.variable and (mine := place[limit.rows] >= 0).any():
                taken.append((limit.take(mine), place[limit.rows[mine]]))
                problem.limits[position] = limit.take(~mine)
    return taken
