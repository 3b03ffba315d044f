"""Ipopt through cyipopt, which uses the system's or conda's build."""

import logging
import sys
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.backends import ipopt
from pp_multiobj.optim.backends.protocol import Evaluators, Numbers, SolverResult
from pp_multiobj.optim.deadline import is_out_of_time, raise_if_out_of_time
from pp_multiobj.optim.interrupts import raise_if_cancelled
from pp_multiobj.optim.solution import Status


def require() -> ModuleType:
    """Return cyipopt, or raise an ImportError that says why there is none to use."""
    advice = "For a build that works: conda install -c conda-forge cyipopt"
    is_first_import = "cyipopt" not in sys.modules
    try:
        import cyipopt
    except (ImportError, ValueError) as error:  # a build for another numpy raises ValueError
        raise ImportError(f"cyipopt cannot be imported ({type(error).__name__}: {error}). {advice}") from error
    if cyipopt.IPOPT_VERSION < (3, 14):
        raise ImportError(f"cyipopt is built for an Ipopt before 3.14. {advice}")
    if is_first_import:  # whoever asks for our INFO messages would get one from each of its callbacks too
        cyipopt.set_logging_level(logging.WARNING)
    return cyipopt


class Cyipopt(ipopt.Ipopt):
    """Ipopt through cyipopt, with the callbacks that cyipopt looks up by name."""

    def __init__(self, evaluators: Evaluators) -> None:
        self._evaluators = evaluators
        self._jacobian, self._hessian = evaluators.jacobian_pattern, evaluators.hessian_pattern
        self._p = np.zeros(0)
        self._iterations = 0

    def _run(self, numbers: Numbers, options: dict[str, Any]) -> SolverResult:
        self._p, self._iterations = numbers.p, 0
        bounds = (numbers.x_lower, numbers.x_upper, numbers.g_lower, numbers.g_upper)
        problem = require().Problem(len(numbers.x), len(numbers.g_lower), self, *bounds)
        for name, value in options.items():
            _set_option(problem, name, value)
        duals: dict[str, Any] = {}
        if numbers.x_dual is not None:
            duals = {"lagrange": numbers.g_dual, "zl": (-numbers.x_dual).clip(0), "zu": numbers.x_dual.clip(0)}
        # Lists, because cyipopt 1.5 compares them with [].
        x, info = problem.solve(numbers.x, **{name: np.ravel(each).tolist() for name, each in duals.items()})
        message, _ = ipopt.RETURN_CODES.get(info["status"], (info["status_msg"].decode(), Status.FAILED))
        if message == "User_Requested_Stop":
            raise_if_out_of_time()
        x_dual, g_dual = info["mult_x_U"] - info["mult_x_L"], info["mult_g"]
        return SolverResult(ipopt.status_of(message, options), message, self._iterations, x, x_dual, g_dual)

    def objective(self, x: Floats) -> float:
        raise_if_cancelled()
        return self._evaluators.objective(x, self._p)

    def gradient(self, x: Floats) -> Floats:
        return self._evaluators.gradient(x, self._p)

    def constraints(self, x: Floats) -> Floats:
        return self._evaluators.constraints(x, self._p)

    def jacobian(self, x: Floats) -> Floats:
        return self._evaluators.jacobian(x, self._p)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian.rows, self._jacobian.columns

    def hessian(self, x: Floats, g_weight: Floats, f_weight: float) -> Floats:
        return self._evaluators.hessian(x, self._p, f_weight, g_weight)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.columns, self._hessian.rows  # cyipopt wants the lower triangle

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        self._iterations = iteration
        return not is_out_of_time()


def _set_option(problem: Any, name: str, value: Any) -> None:
    """cyipopt tells 100 from 100.0, and cannot be asked which of them an option takes."""
    whole = isinstance(value, int | float) and float(value).is_integer()
    for each in (value, float(value) if isinstance(value, int) else int(value)) if whole else (value,):
        with suppress(TypeError, OverflowError):
            problem.add_option(name, each)
            return
    raise ipopt.RejectedOption(f"Ipopt rejects the solver_options: {name}={value!r}")
