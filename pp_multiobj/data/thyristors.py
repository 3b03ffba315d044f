"""The firing angle of a thyristor-controlled reactor (TCR) in parallel with a capacitor, as in a tcsc or an svc."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats
from pp_multiobj.data.tables import Rows


def susceptance_siemens(rows: Rows, angle_degree: Expr) -> Expr:
    """Return B = (2 (pi - a) + sin 2a) / (pi x_l) + 1 / x_cvar of the admittance -jB, at the firing angle a.

    It falls as the angle rises, and is positive while the device is inductive.
    """
    angle, sin = angle_degree * (np.pi / 180), ca.sin if isinstance(angle_degree, ca.MX) else np.sin
    return (2 * (np.pi - angle) + sin(2 * angle)) / (np.pi * rows["x_l_ohm"]) + 1 / rows["x_cvar_ohm"]


def firing_angle_degree(rows: Rows, siemens: Floats) -> Floats:
    """Invert `susceptance_siemens`, by bisection because its slope vanishes at 180 degrees."""
    low, high = np.full(len(rows), -3600.0), np.full(len(rows), 3600.0)
    for _ in range(60):
        middle = (low + high) / 2
        too_small = susceptance_siemens(rows, middle) > siemens
        low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
    return (low + high) / 2
