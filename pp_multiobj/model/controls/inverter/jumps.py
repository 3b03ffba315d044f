"""Keeps an optimum off the ramps that stand for a curve's jumps, where no controller would come to rest."""

from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.controls.inverter.curves import NARROW_RAMP, Curve
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

_CLEARANCE = 1e-6


class ArgumentRange(NamedTuple):
    """The limits of a curve's argument. A set point counts as both."""

    lowest: Floats
    highest: Floats

    @property
    def held(self) -> Floats:
        """The only value that an entry may have, or NaN."""
        return np.where(self.lowest == self.highest, self.lowest, np.nan)


def voltage_reach(point: Point, rows: Rows) -> ArgumentRange:
    """Return the set point of the voltage at each row's bus, or else its limits."""
    grid, nodes = point.grid, point.grid.node(rows)
    set_points = np.full(len(grid.nodes["bus"]), np.nan)
    for holders, column, held_nodes in point.networks["bus"].holders:
        set_points[held_nodes] = holders[column]
    # Those lack the gens that may be off, and the sources that take their set point from a parent point.
    for sources in map(grid.live, ("ext_grid", "gen")):
        holding = sources.where(~sources["controllable"] | grid.options.regulates_voltages)
        set_points[grid.node(holding)] = holding["vm_pu"]
    lowest, highest = np.full((2, len(set_points)), np.nan)
    for limited, limited_nodes in point.form.voltage_limits(grid, "bus", point.keeps_limits):
        np.fmax.at(lowest, limited_nodes, limited["min_vm_pu"])
        np.fmin.at(highest, limited_nodes, limited["max_vm_pu"])
    return ArgumentRange(*(np.where(np.isnan(set_points), limit, set_points)[nodes] for limit in (lowest, highest)))


def avoid_ramps(problem: Problem, curves: list[Curve], x: Expr, reach: ArgumentRange, *, doubt: float) -> None:
    """Once an entry of x lies on a ramp, or within `doubt` of it, hold it on the nearer side that it can reach.

    An entry that is where it is held stays there, as `Curve.at` keeps the ramps clear of it.
    """
    ramps = np.array(sorted({ramp for curve in curves for ramp in curve.ramps()}))
    if not len(ramps):
        return
    is_held = np.zeros((len(ramps), x.numel()), dtype=bool)

    def review(solution: Solution) -> Problem | None:
        values = solution.evaluate(x)[0]
        is_near = (values > ramps[:, :1] - doubt) & (values < ramps[:, 1:] + doubt)
        stays = np.abs(values - reach.held) < NARROW_RAMP
        which, entries = np.nonzero(is_near & ~stays & ~is_held)
        if not len(entries):
            return None
        is_held[which, entries] = True
        below, above = ramps[which, 0] - _CLEARANCE, ramps[which, 1] + _CLEARANCE
        cannot_fall, cannot_rise = ((below <= limit[entries]) & (limit[entries] <= above) for limit in reach)
        rises = np.where(cannot_fall == cannot_rise, values[entries] > (below + above) / 2, cannot_fall)
        added = Problem()
        added.constrain(
            "beside a jump", pick(x, entries), np.where(rises, above, -np.inf), np.where(rises, np.inf, below)
        )
        return added

    problem.add_lazy("jumps of the inverters' curves", review)
