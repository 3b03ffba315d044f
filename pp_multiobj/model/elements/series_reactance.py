"""The power-injection model: a variable series reactance in the DC OPF (Louie and Strunz)."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.point import Point
from pp_multiobj.optim.disjunctions import SameSign

INJECTION = "injection"
"""The name of the variable u."""


def uses_injection_model(point: Point) -> bool:
    """The model has no variable for the reactance, so other points could not keep it. They take the bilinear form."""
    return point.form.linear and not point.grid.options.shared_settings


def connect_variable_reactance(
    point: Point, rows: Rows, reference: Floats, low: Floats, high: Floats
) -> tuple[Expr, Expr]:
    """Let the branches' 1/x lie between `low` and `high`. Return 1/x, and the injection u.

        P = reference Δθ + u,  with u between (low - reference) Δθ and (high - reference) Δθ

    The variable is u, which keeps the problem linear once the sign of Δθ is chosen.
    """
    branches = point.grid.branches.of(rows)
    given = point.grid.branches.circuit.take(branches)
    added = point.variable(rows, INJECTION, 0.0).expr
    point.connect(branches, replace(given, inverse_reactance=reference), added)
    angle = point.flows_through(branches, replace(given, inverse_reactance=np.ones(len(rows)))).p_from
    above_low = point.problem.constrain(f"{rows.table}.least", added - angle * (low - reference))
    below_high = point.problem.constrain(f"{rows.table}.most", angle * (high - reference) - added)
    unmoved = np.clip(given.inverse_reactance, low, high) - reference
    at_rest = point.problem.constrain(f"{rows.table}.given", added - angle * unmoved)
    point.problem.choices.append(SameSign(above_low, below_high, at_rest))
    # Without a flow any setting does, and the given one is reported.
    tiny = 1e-18
    change = (added * angle + tiny * unmoved) / (angle**2 + tiny)
    return ca.fmin(ca.fmax(change + reference, low), high), added
