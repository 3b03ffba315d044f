"""What both routes to Ipopt share: the translation of hints into options, and the meaning of return codes."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pp_multiobj.optim.backends.protocol import Distance, Effort, Hints, Numbers, SolverResult
from pp_multiobj.optim.solution import Status

_COMMON: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # Or an ipopt.opt that happens to lie in the working folder would change the results.
    "option_file_name": "",
    # Ipopt would hand NaN to MUMPS, which ends the process.
    "check_derivatives_for_naninf": "yes",
    "tol": 1e-7,
    "compl_inf_tol": 1e-6,
    "constr_viol_tol": 1e-7,
    # An "acceptable" point is reported as solved, so it has to be nearly as good.
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-5,
    "diverging_iterates_tol": 1e9,
}
# Without MUMPS's safeguards a large solve takes half the time. A failure is retried with them.
_FAST = {
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 50,
    "min_refinement_steps": 0,
    "bound_relax_factor": 1e-10,
    "max_iter": 400,
}
_FROM_GUESS = {
    # A barrier and multipliers as large as the objective's slope save a quarter of the iterations.
    "mu_init": 3.0,
    "bound_mult_init_val": 30.0,
    "barrier_tol_factor": 100.0,
    "constr_mult_init_max": 0.0,
    # With all but unlimited units, a first step that only lowers the cost can leave any power flow far behind.
    "theta_max_fact": 2.0,
}
_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    Effort.FAST: _FAST,
    Effort.CAREFUL: {"max_iter": 1000},
    Effort.LAST_RESORT: {"max_iter": 1000, "mu_strategy": "adaptive"},
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-5,
    "warm_start_bound_frac": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_slack_bound_frac": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "max_iter": 100,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
# From a close start, Ipopt may begin late on its central path, with a small barrier parameter.
_BY_DISTANCE: dict[Distance, dict[str, Any]] = {
    Distance.UNKNOWN: {},
    Distance.CLOSE: {"mu_init": 1e-7, "max_iter": 50},
    Distance.VERY_CLOSE: {"mu_init": 1e-8, "max_iter": 25} | {f"warm_start_{name}": 1e-3 for name in _PUSHES},
}
_BRIEF = {"max_iter": 150}
# On a large grid that is far from feasible, the restoration phase creeps for thousands of iterations.
_DOUBTFUL = {"expect_infeasible_problem": "yes", "max_resto_iter": 100}
_PRECISE = {"tol": 1e-9}

# Ipopt's ApplicationReturnStatus: code, name and what it means for us.
RETURN_CODES = {
    0: ("Solve_Succeeded", Status.SOLVED),
    1: ("Solved_To_Acceptable_Level", Status.SOLVED),
    2: ("Infeasible_Problem_Detected", Status.INFEASIBLE),
    3: ("Search_Direction_Becomes_Too_Small", Status.FAILED),
    4: ("Diverging_Iterates", Status.UNBOUNDED),
    5: ("User_Requested_Stop", Status.FAILED),
    6: ("Feasible_Point_Found", Status.FAILED),
    -1: ("Maximum_Iterations_Exceeded", Status.FAILED),
    -2: ("Restoration_Failed", Status.FAILED),
    -3: ("Error_In_Step_Computation", Status.FAILED),
    -4: ("Maximum_CpuTime_Exceeded", Status.FAILED),
    -5: ("Maximum_WallTime_Exceeded", Status.FAILED),
    -10: ("Not_Enough_Degrees_Of_Freedom", Status.FAILED),
    -11: ("Invalid_Problem_Definition", Status.FAILED),
    -12: ("Invalid_Option", Status.FAILED),
    -13: ("Invalid_Number_Detected", Status.FAILED),
}
_STATUS_BY_NAME = dict(RETURN_CODES.values())
_without_mumps: set[type] = set()
"""The routes whose Ipopt has turned out to be built without MUMPS."""


class RejectedOption(ValueError):
    """Ipopt does not know an option, or does not take its value."""


class Ipopt(ABC):
    """The backend for Ipopt, apart from the route by which the library is called."""

    def solve(self, numbers: Numbers, hints: Hints, options: Mapping[str, Any]) -> SolverResult:
        """Solve once. A restoration phase that does not end confirms the doubt that the problem is feasible."""
        ours, given = _translate(numbers, hints), _in_ipopts_types(options)
        outcome = self._run_with(numbers, ours, given)
        # Ipopt has one return code for both iteration limits.
        is_stuck = outcome.message == "Maximum_Iterations_Exceeded" and outcome.iterations < (ours | given)["max_iter"]
        return replace(outcome, status=Status.INFEASIBLE) if hints.doubtful and is_stuck else outcome

    def _run_with(self, numbers: Numbers, ours: dict[str, Any], given: dict[str, Any]) -> SolverResult:
        """Our options for MUMPS go only to an Ipopt that has it and is to use it."""
        for_mumps = {name for name in ours if name.startswith("mumps_")} - given.keys()
        uses_mumps = str(given.get("linear_solver", "mumps")).lower() == "mumps"
        if uses_mumps and type(self) not in _without_mumps:
            try:
                return self._run(numbers, ours | given)
            except RejectedOption as error:
                if not any(name in str(error) for name in for_mumps):
                    raise
            _without_mumps.add(type(self))
        return self._run(numbers, {name: value for name, value in ours.items() if name not in for_mumps} | given)

    @abstractmethod
    def _run(self, numbers: Numbers, options: dict[str, Any]) -> SolverResult:
        """Call Ipopt with exactly these options."""


def _translate(numbers: Numbers, hints: Hints) -> dict[str, Any]:
    """Return Ipopt's options for a start and its hints."""
    options = _COMMON | _BY_EFFORT[hints.effort]
    if numbers.x_dual is not None:
        options |= _WARM
    elif numbers.is_guess and hints.effort is Effort.FAST:
        options |= _FROM_GUESS
    options |= (_BRIEF if hints.brief else {}) | _BY_DISTANCE[hints.distance] | (_PRECISE if hints.precise else {})
    options |= _DOUBTFUL if hints.doubtful else {}
    if hints.tolerance is not None:
        options |= dict.fromkeys(("constr_viol_tol", "acceptable_constr_viol_tol"), float(hints.tolerance))
    return options | ({"print_level": 5} if hints.verbose else {})


def is_tolerance(name: str) -> bool:
    """Tell whether an option can loosen the accuracy of an answer."""
    return "tol" in name or "relax" in name


def _in_ipopts_types(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a user's options as the plain numbers and strings that both routes take."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, bool):
            return "yes" if value else "no"
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return {name: plain(value) for name, value in given.items()}


def status_of(name: str, settings: dict[str, Any]) -> Status:
    """Translate a return code's name. Options that Ipopt cannot use are the caller's error."""
    if name == "Invalid_Option":
        solver = settings.get("linear_solver", "mumps")
        raise ValueError(f"Ipopt cannot run with these solver_options. Is its linear solver {solver!r} installed?")
    return _STATUS_BY_NAME.get(name, Status.FAILED)
