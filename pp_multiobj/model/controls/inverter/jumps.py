"""Keeps an optimum off the ramps that stand for a curve's jumps, where no controller would come to rest."""

import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick
from pp_multiobj.model.controls.inverter.curves import Curve
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

_CLEARANCE = 1e-6


def avoid_ramps(problem: Problem, curves: list[Curve], x: Expr, *, doubt: float, highest: Floats | float) -> None:
    """Once an entry of x lies on a ramp, or within `doubt` of it, hold it on the nearer side that it can reach."""
    ramps = np.array(sorted({ramp for curve in curves for ramp in curve.ramps()}))
    if not len(ramps):
        return
    is_held = np.zeros((len(ramps), x.numel()), dtype=bool)

    def review(solution: Solution) -> Problem | None:
        values = solution.evaluate(x)[0]
        which, entries = np.nonzero((values > ramps[:, :1] - doubt) & (values < ramps[:, 1:] + doubt) & ~is_held)
        if not len(entries):
            return None
        is_held[which, entries] = True
        below, above = ramps[which, 0] - _CLEARANCE, ramps[which, 1] + _CLEARANCE
        rises = (values[entries] > (below + above) / 2) & (above < np.broadcast_to(highest, len(values))[entries])
        added = Problem()
        added.constrain(
            "beside a jump", pick(x, entries), np.where(rises, above, -np.inf), np.where(rises, np.inf, below)
        )
        return added

    problem.add_lazy("jumps of the inverters' curves", review)
