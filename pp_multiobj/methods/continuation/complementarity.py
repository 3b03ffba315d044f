"""PV/PQ switching by active set, for the complementarity of voltage and Q limit in an optimisation.

A row of a `Saturation` holds its voltage deviation `dv` at zero, or has its reactive power `q` at a limit. Each of
these states is a choice of bounds, which is revised from one solve to the next.
"""

import numpy as np

from pp_multiobj.arrays import Ints
from pp_multiobj.optim.blocks import Bounds
from pp_multiobj.optim.problem import Saturation
from pp_multiobj.optim.solution import Solution

_RELAXED, _PV, _AT_MAX, _AT_MIN = range(4)
"""The states of a row. In the first, its voltage may fall at any Q."""
_TOLERANCE = 1e-5
_LEAST_MULTIPLIER = 1e-3
"""A smaller multiplier, as a share of the objective's scale, is not worth another solve."""


def switch_active_set(rule: Saturation, solution: Solution, true_limits: Ints | None, overestimates: bool) -> Bounds:
    """Return the bounds of a better active set, or none if there is nothing to change.

    `true_limits` has the limit that each row is at in a power flow (+1, 0 or -1), if that disagrees with the solution.
    Unless the solution `overestimates` the margin, a row between two states also switches where its multiplier says so.
    """
    rows = rule.rows
    q, dv = solution.values[rule.q][rows], solution.values[rule.dv][rows]
    q_dual, dv_dual = (solution.duals[block][rows] / solution.scale for block in (rule.q, rule.dv))
    old = _active_set(rule, solution.overrides)
    new, level = old.copy(), np.abs(dv) < _TOLERANCE
    at_max, at_min = q > rule.upper - _TOLERANCE, q < rule.lower + _TOLERANCE
    if not overestimates:
        new[(old == _PV) & at_max & (dv_dual < -_LEAST_MULTIPLIER)] = _AT_MAX
        new[(old == _AT_MAX) & level & (q_dual < -_LEAST_MULTIPLIER)] = _PV
        new[(old <= _PV) & at_min & level & (dv_dual > _LEAST_MULTIPLIER)] = _AT_MIN
        new[(old == _AT_MIN) & level & (q_dual > _LEAST_MULTIPLIER)] = _PV
    if true_limits is not None:
        new[(old == _RELAXED) & ~level & ~at_max & (true_limits > 0)] = _AT_MAX
        new[~level & (true_limits == 0)] = _PV
        new[true_limits < 0] = _AT_MIN
    return _bounds(rule, new) if (new != old).any() else {}


def reached_limits(rule: Saturation, solution: Solution) -> tuple[Ints, bool]:
    """Return the limit that each row is at (+1, 0 or -1), and whether all other rows hold their dv at zero."""
    q, dv = solution.values[rule.q][rule.rows], solution.values[rule.dv][rule.rows]
    states = ((q > rule.upper - _TOLERANCE) & (dv < 0)).astype(int) - ((q < rule.lower + _TOLERANCE) & (dv > 0))
    return states, bool((np.abs(dv[states == 0]) < _TOLERANCE).all())


def _active_set(rule: Saturation, overrides: Bounds) -> Ints:
    """Return each row's state under the bounds of the last solve."""
    if rule.dv not in overrides:
        return np.where(np.isfinite(rule.upper), _RELAXED, _PV)
    lower, upper = (side[rule.rows] for side in overrides[rule.dv])
    pinned = overrides[rule.q][0][rule.rows] == rule.upper
    return np.select([upper > 0, lower == 0, pinned], [_AT_MIN, _PV, _AT_MAX], _RELAXED)


def _bounds(rule: Saturation, states: Ints) -> Bounds:
    """Return the bounds on q and dv that put the rows into these states."""
    q = rule.q.lower.copy(), rule.q.upper.copy()
    dv = rule.dv.lower.copy(), rule.dv.upper.copy()
    q[0][rule.rows] = np.where(states == _AT_MAX, rule.upper, rule.lower)
    q[1][rule.rows] = np.where(states == _AT_MIN, rule.lower, rule.upper)
    dv[0][rule.rows] = np.where((states == _RELAXED) | (states == _AT_MAX), -np.inf, 0.0)
    dv[1][rule.rows] = np.where(states == _AT_MIN, np.inf, 0.0)
    return {rule.q: q, rule.dv: dv}
