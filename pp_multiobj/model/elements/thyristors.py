"""What a tcsc and an svc share: a susceptance that follows from a firing angle.

The susceptance is the variable, because the equations are linear in it and its slope in the angle vanishes at 180°.
"""

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.data.thyristors import firing_angle_degree, susceptance_siemens
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Limit, Variable

ANGLE = "thyristor_firing_angle_degree"
_FLAT_ABOVE_DEGREE = 175.0


class Thyristors:
    """Converts between the firing angle α and the per-unit susceptance B, for the admittance -jB.

    In siemens, B = (2 (π - α) + sin 2α) / (π x_l_ohm) + 1 / x_cvar_ohm.
    """

    def __init__(self, point: Point, rows: Rows, at: str) -> None:
        self._point, self._rows = point, rows
        self._base_ohm = point.grid.base_ohm(rows, at)
        self.given = self._susceptance(rows[ANGLE])
        self.start = self._susceptance(point.guess(rows, ANGLE, rows[ANGLE]))
        self.low, self.high = self._susceptance(rows["max_angle_degree"]), self._susceptance(rows["min_angle_degree"])

    def _susceptance(self, angle: Floats) -> Floats:
        return susceptance_siemens(self._rows, angle) * self._base_ohm

    def _angle(self, susceptance: Floats) -> Floats:
        return firing_angle_degree(self._rows, susceptance / self._base_ohm)

    def limit(self, variable: Variable) -> None:
        """Add B(max_angle_degree) <= B <= B(min_angle_degree)."""
        rows, everything = self._rows, np.arange(len(self._rows))
        size = np.maximum(np.abs(self.low), 1e-3)
        for column, edge, upper in (("max_angle_degree", self.low, False), ("min_angle_degree", self.high, True)):
            shared = (rows.table, column, rows.index, rows[column], variable, everything)
            self._point.add_limit(Limit(*shared, edge, upper, self._angle, "setting", size, cause="device range"), rows)

    def add_outputs(self, susceptance: Expr) -> None:
        rows, outputs = self._rows, self._point.outputs
        if isinstance(susceptance, np.ndarray):
            outputs.add(rows, **{ANGLE: lambda: rows[ANGLE]})
        else:
            outputs.add_decoded(rows, ANGLE, susceptance, self._angle_in_range)
        outputs.add(rows, x_ohm=lambda: self._base_ohm / susceptance)

    def _angle_in_range(self, susceptance: Floats) -> Floats:
        """Return the firing angle, snapped to its limits. Near 180° a rounding error in B shows in the angle."""
        tolerance = 1e-7 * (self.high - self.low)
        at_end = [np.abs(susceptance - edge) <= tolerance for edge in (self.low, self.high)]
        ends = [self._rows["max_angle_degree"], self._rows["min_angle_degree"]]
        return np.select(at_end, ends, self._angle(susceptance))


def limit_firing_moves(link: Link, rows: Rows, at: str) -> None:
    """Add |α - α_parent| <= allowed change, with a variable for each α and B(α) = B, where that change is finite."""
    allowed = link.allowed_change(rows, ANGLE)
    chosen = (allowed > 0) & np.isfinite(allowed)
    if len(rows := rows.where(chosen)):
        base_ohm, middle = link.grid.base_ohm(rows, at), (rows["min_angle_degree"] + rows["max_angle_degree"]) / 2
        angles = []
        for x_ohm in (link.child_value(rows, "x_ohm"), link.parent_value(rows, "x_ohm")):
            angles.append(link.ranges.variable(f"{rows.table}.firing angle", np.deg2rad(middle)).expr * (180 / np.pi))
            link.ranges.equate(f"{rows.table}.b", (susceptance_siemens(rows, angles[-1]) - 1 / x_ohm) * base_ohm)
        link.ranges.constrain(f"{rows.table}.{ANGLE}", angles[0] - angles[1], -allowed[chosen], allowed[chosen])


def check_thyristors(rows: Rows, set_point: str) -> None:
    rows.refuse(rows["x_cvar_ohm"] >= 0, "x_cvar_ohm", "must be negative, as it is a capacitor's reactance")
    regulating = rows["controllable"] & ~rows["optimize"]
    rows.refuse(regulating & np.isnan(rows[set_point]), set_point, "is blank, but the device regulates")
    moving = rows.where(rows["controllable"] | rows["optimize"])
    for column in ("min_angle_degree", "max_angle_degree"):
        moving.refuse((moving[column] < 90) | (moving[column] > 180), column, "must be a firing angle from 90 to 180")


def too_flat_to_regulate(setpoints: Setpoints, rows: Rows) -> Flags:
    """Tell which devices are too near 180° for runpp, whose Jacobian turns singular as dB/dα vanishes."""
    return setpoints.result(rows, ANGLE) > _FLAT_ABOVE_DEGREE
