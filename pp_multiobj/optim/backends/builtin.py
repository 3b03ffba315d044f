"""The backend for the built-in interior-point method."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pp_multiobj.optim.backends.protocol import Distance, Effort, Evaluators, Hints, Numbers, SolverResult
from pp_multiobj.optim.interior_point.algorithm import minimise_barrier
from pp_multiobj.optim.interior_point.convergence import Rules
from pp_multiobj.optim.interior_point.standard_form import StandardForm, Structure, kinds

_OPTIONS = {"max_iter": "iterations", "max_wall_time": "seconds", "tol": "optimality", "constr_viol_tol": "feasibility"}
"""The `solver_options`, which have Ipopt's names, and the fields of `Rules` that they set."""
_BY_EFFORT = {
    Effort.FAST: Rules(),
    Effort.CAREFUL: Rules(iterations=500, patience=50, predicts=False, excursion=1e4),
    Effort.LAST_RESORT: Rules(iterations=500, patience=50, excursion=1e4),
}
_BY_DISTANCE: dict[Distance, dict[str, Any]] = {
    Distance.UNKNOWN: {},
    Distance.CLOSE: {"warm_barrier": 1e-7, "iterations": 50},
    Distance.VERY_CLOSE: {"warm_barrier": 1e-8, "iterations": 30},
}
_STRUCTURES = 2
"""How many to keep. Searches take turns between fixing variables and freeing them."""


def check_options(options: Mapping[str, Any]) -> None:
    """Raise a `ValueError` for an option that it does not have, or a value that it cannot take."""
    for name, value in options.items():
        if name not in _OPTIONS:
            raise ValueError(f"solver='builtin' has no option {name!r}. Its solver_options are {', '.join(_OPTIONS)}.")
        if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
            raise ValueError(f"solver_options[{name!r}] must be a positive number, not {value!r}")


class Builtin:
    """The built-in method. It keeps the analysis of its KKT system while the same variables and rows stay fixed."""

    def __init__(self, evaluators: Evaluators) -> None:
        self._evaluators = evaluators
        self._structures: dict[bytes, Structure] = {}

    def solve(self, numbers: Numbers, hints: Hints, options: Mapping[str, Any]) -> SolverResult:
        rules, masks = rules_for(hints, options), kinds(numbers)
        key = np.packbits(np.concatenate(masks)).tobytes()
        structure = self._structures.pop(key, None) or Structure(self._evaluators, *masks)
        self._structures = dict([*self._structures.items(), (key, structure)][-_STRUCTURES:])
        with np.errstate(all="ignore"):  # the method steps back from a point without a value
            return minimise_barrier(StandardForm(self._evaluators, structure, numbers, rules.feasibility / 10), rules)


def rules_for(hints: Hints, options: Mapping[str, Any]) -> Rules:
    check_options(options)
    changes: dict[str, Any] = ({"iterations": 100} if hints.brief else {}) | _BY_DISTANCE[hints.distance]
    if hints.verbose:
        # The other solvers write to the screen too, however logging is set up.
        changes["log"] = lambda line, *values: sys.stdout.write(f"{line % values}\n")
    if hints.on_trial:
        changes["most_short_steps"] = 12
    if hints.precise:
        changes["optimality"] = 1e-9
    if hints.tolerance is not None:
        changes["feasibility"] = hints.tolerance
    return replace(_BY_EFFORT[hints.effort], **changes | {_OPTIONS[name]: value for name, value in options.items()})
