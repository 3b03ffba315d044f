"""The Q capability curves of gens and sgens: piecewise linear in P, and level beyond their first and last points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.tables import Rows, Tables, as_numbers

FLAG = "reactive_capability_curve"
_OBJECTS, _TABLE, _ID = "q_capability_characteristic", "q_capability_curve_table", "id_q_capability_characteristic"
_OUTDATED = (
    f"names a curve whose object differs from its points in net.{_TABLE}. After merge_nets, give the second net's "
    "curves ids of their own. Then call create_q_capability_characteristics_object"
)
_STEP_WIDTH = 1e-3
"""A vertical step inside a curve is read as a ramp over this share of the curve's span."""


class Curves(NamedTuple):
    """For each unit, the most Mvar in one direction: level + slope P + Σ_k bend_k max(P - knot_k, 0)."""

    level: Floats
    slope: Floats
    knots: Floats
    bends: Floats

    def at(self, p_mw: Floats) -> Floats:
        return self.level + self.slope * p_mw + (self.bends * np.maximum(p_mw[:, None] - self.knots, 0)).sum(axis=1)

    def highest(self, low: Floats, high: Floats) -> Floats:
        """Return the greatest value between two powers."""
        return np.max([self.at(np.clip(knot, low, high)) for knot in self.knots.T], axis=0)

    def between(self, low: Floats, high: Floats) -> "Curves":
        """Return the curves with only the bends that lie between two powers."""
        below = np.where(self.knots <= low[:, None], self.bends, 0.0)
        inside = np.where((self.knots > low[:, None]) & (self.knots < high[:, None]), self.bends, 0.0)
        return Curves(self.level - (below * self.knots).sum(axis=1), self.slope + below.sum(axis=1), self.knots, inside)

    def where(self, chosen: Flags) -> "Curves":
        return Curves(*(each[chosen] for each in self))


def has_curve(units: Rows) -> Flags:
    """The flag alone says nothing: pandapower's create functions turn its blank cells into True."""
    if units.table not in ("gen", "sgen"):
        return np.zeros(len(units), dtype=bool)
    return units[FLAG] & ~np.isnan(units[_ID])


class _GivenPoints(NamedTuple):
    """P and Q at the points of one curve, as pandapower's object has them and as their table does."""

    made: Floats
    listed: Floats

    @property
    def used(self) -> Floats:
        """The power flow reads the object. Where it was never made, or a file has lost it, the table counts."""
        return self.made if self.made.size else self.listed

    @property
    def differ(self) -> bool:
        if not (self.made.size and self.listed.size):
            return False
        made, listed = (points[:, np.lexsort(points[::-1])] for points in self)
        return made.shape != listed.shape or not np.allclose(made, listed, equal_nan=True)


def _given_points(tables: Tables, ids: Floats, side: str) -> Iterator[_GivenPoints]:
    """Yield the points of each curve, which has none if the net lacks it."""
    objects = tables.net.get(_OBJECTS, pd.DataFrame()).get(f"q_{side}_characteristic", pd.Series())
    frame = tables.net.get(_TABLE, pd.DataFrame()).reindex(columns=["id_q_capability_curve", "p_mw", f"q_{side}_mvar"])
    listed = np.array([as_numbers(frame[name].to_numpy())[0] for name in frame])
    for number, made in zip(ids, objects.reindex(ids), strict=True):
        points = [made.x_vals, made.y_vals] if hasattr(made, "x_vals") else [[], []]
        yield _GivenPoints(np.array(points, dtype=float), listed[1:, listed[0] == number])


def read_curves(tables: Tables, units: Rows, sign: int) -> Curves:
    """Return the curves of the most Q for a `sign` of 1, and those of the most -Q for -1."""
    side = "max" if sign > 0 else "min"
    used, own = np.unique(units[_ID], return_inverse=True)
    points = [_points(p, q, sign) for p, q in (each.used for each in _given_points(tables, used, side))]
    knots, bends = np.zeros((2, len(used), max(len(p) for p, _ in points)))
    for number, (p, q) in enumerate(points):
        knots[number] = np.pad(p, (0, knots.shape[1] - len(p)), "edge")
        change = np.diff(np.diff(q) / np.diff(p), prepend=0, append=0)
        bends[number, : len(p)] = np.where(np.abs(change) > 1e-10, change, 0.0)
    level = np.array([q[0] for _, q in points])
    return Curves(level[own], np.zeros(len(units)), knots[own], bends[own])


def _points(p: Floats, q: Floats, sign: int) -> tuple[Floats, Floats]:
    """Return a curve's points in strictly rising P. A side with a blank has one point, which is NaN."""
    if np.isnan([p, q]).any():
        return np.zeros(1), np.full(1, np.nan)
    p, first, count = np.unique(p, return_index=True, return_counts=True)
    before, after = sign * q[first], sign * q[first + count - 1]
    for end in (0, -1):  # a vertical edge that closes the curve belongs to it
        before[end] = after[end] = max(before[end], after[end])
    width = np.minimum(_STEP_WIDTH * np.ptp(p), np.diff(p).min(initial=np.inf) / 3)
    p = np.column_stack([p - width * (before > after), p + width * (before < after)]).ravel()
    p, kept = np.unique(p, return_index=True)
    return p, np.column_stack([before, after]).ravel()[kept]


def check_capability_curves(tables: Tables) -> None:
    """Replace Q limits by the curve's at the given `p_mw`, as pandapower does. That holds for a unit with fixed P."""
    for units in map(tables.in_service, ("gen", "sgen")):
        rows = units.where(has_curve(units))
        for side in ("min", "max") if len(rows) else ():
            given = list(_given_points(tables, rows[_ID], side))
            curves = [each.used for each in given]
            rows.refuse(np.array([not each.size for each in curves]), _ID, f"names a curve that net.{_TABLE} lacks")
            rows.refuse(np.array([each.differ for each in given]), _ID, _OUTDATED)
            unsorted = np.array([(np.diff(p) < 0).any() for p, _ in curves])
            rows.refuse(
                rows["controllable"] & unsorted, _ID, "names a curve whose points are not in order of rising p_mw"
            )
            limits = [
                np.interp(p, *each) if each.size else np.nan for each, p in zip(curves, rows["p_mw"], strict=True)
            ]
            rows.columns[f"{side}_q_mvar"][rows.positions] = np.where(np.isnan(limits), rows[f"{side}_q_mvar"], limits)
