"""Ipopt through cyipopt, which uses the system's or conda's build."""

import ctypes
import inspect
import logging
import sys
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.backends import ipopt, shared_libraries
from pp_multiobj.optim.backends.protocol import Evaluators, Numbers, SolverResult
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.solution import Status

_MUMPS_FLAG = 0x400
"""IPOPTLINEARSOLVER_MUMPS of IpLinearSolvers.h."""


@cache
def _import() -> tuple[ModuleType | None, str]:
    """Return cyipopt, or None and the cause if it is installed and fails to load."""
    is_ours = "cyipopt" not in sys.modules
    if failure := shared_libraries.try_cyipopt().failure:
        return None, failure
    with shared_libraries.LOADING:
        if is_ours and shared_libraries.loaded_from_casadi():
            ca.has_nlpsol("ipopt")  # or another build's Ipopt could get CasADi's MUMPS
        try:
            import cyipopt
        except Exception as error:  # a build for another numpy raises ValueError
            missing = isinstance(error, ModuleNotFoundError) and error.name == "cyipopt"
            return None, "" if missing else f"{type(error).__name__}: {error}"
    if not hasattr(cyipopt, "Problem"):
        return None, f"{cyipopt!r} has no class Problem"
    if is_ours:  # whoever asks for our INFO messages would get one from each of its callbacks too
        cyipopt.set_logging_level(logging.WARNING)
    return cyipopt, ""


def load() -> ModuleType | None:
    """Import cyipopt, if it is installed and finds its Ipopt."""
    return _import()[0]


def is_broken() -> bool:
    return bool(_import()[1])


def why_unavailable() -> str:
    return f"cyipopt is installed but fails to load ({_import()[1]})" if is_broken() else "cyipopt is not installed"


def require() -> ModuleType:
    """Return cyipopt, or raise an ImportError that says why there is none."""
    module = load()
    if module is None:
        raise ImportError(
            f"solver='cyipopt' cannot run: {why_unavailable()}. For a build that works: conda install -c conda-forge "
            "cyipopt. solver='ipopt' runs the same solver and needs nothing more."
        )
    return module


def version() -> tuple[int, ...]:
    """Return the version of Ipopt that cyipopt was built for, or () without cyipopt."""
    return tuple(getattr(load(), "IPOPT_VERSION", ()))


def is_recent() -> bool:
    return version() >= (3, 14)


@cache
def may_have_mumps() -> bool:
    """Ask Ipopt for its linear solvers. Before 3.14 and on Windows, only a rejected option tells."""
    try:
        extension = ctypes.CDLL(inspect.getfile(require().Problem))
        return bool(extension.IpoptGetAvailableLinearSolvers(0) & _MUMPS_FLAG)
    except (AttributeError, ImportError, OSError, TypeError):
        return True


class Cyipopt(ipopt.Ipopt):
    """Ipopt through cyipopt, with the callbacks that cyipopt looks up by name."""

    def __init__(self, evaluators: Evaluators) -> None:
        self._evaluators = evaluators
        self._jacobian, self._hessian = evaluators.jacobian_pattern, evaluators.hessian_pattern
        self._p = np.zeros(0)
        self._iterations = 0

    def _may_have_mumps(self) -> bool:
        return may_have_mumps()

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
        x_dual, g_dual = info["mult_x_U"] - info["mult_x_L"], info["mult_g"]
        # Before 3.14, Ipopt gives a fixed variable no multiplier, and prices need them.
        x_dual = np.where(numbers.x_lower == numbers.x_upper, -self._lagrangian_slope(x, g_dual), x_dual)
        return SolverResult(ipopt.status_of(message, options), message, self._iterations, x, x_dual, g_dual)

    def _lagrangian_slope(self, x: Floats, g_dual: Floats) -> Floats:
        with np.errstate(all="ignore"):  # a failed solve may end anywhere
            weighted = self.jacobian(x) * g_dual[self._jacobian.rows]
            return self.gradient(x) + np.bincount(self._jacobian.columns, weighted, len(x))

    def objective(self, x: Floats) -> float:
        raise_if_interrupted()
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
        return True


def _set_option(problem: Any, name: str, value: Any) -> None:
    """cyipopt tells 100 from 100.0, and cannot be asked which of them an option takes."""
    whole = isinstance(value, int | float) and float(value).is_integer()
    for each in (value, float(value) if isinstance(value, int) else int(value)) if whole else (value,):
        with suppress(TypeError, OverflowError):
            problem.add_option(name, each)
            return
    raise ipopt.RejectedOption(f"Ipopt rejects the solver_options: {name}={value!r}")
