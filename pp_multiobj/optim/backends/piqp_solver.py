"""PIQP, for linear and convex quadratic problems."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.optim.backends.protocol import Evaluators, Hints, Numbers, SolverResult
from pp_multiobj.optim.functions import is_convex
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.solution import Status

_DEFAULTS = {"eps_abs": 1e-9, "eps_rel": 1e-11, "eps_duality_gap_abs": 1e-9, "eps_duality_gap_rel": 1e-11}
_USUAL_ITERATIONS, _ACCEPTABLE = 50, 1e-6
_STATUS = {
    piqp.PIQP_SOLVED: Status.SOLVED,
    piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
    piqp.PIQP_DUAL_INFEASIBLE: Status.UNBOUNDED,
}


def is_setting(name: str) -> bool:
    return hasattr(piqp.Settings, name)


def is_tolerance(name: str) -> bool:
    """Tell whether a setting can loosen the accuracy of an answer."""
    return "eps_" in name


def _translate(hints: Hints) -> dict[str, Any]:
    """Return PIQP's settings for the hints. It takes no start, and its defaults here are precise already."""
    accuracy = {} if hints.tolerance is None else {"eps_abs": hints.tolerance}
    return _DEFAULTS | {"verbose": hints.verbose} | accuracy | ({"max_iter": 150} if hints.brief else {})


@dataclass
class _Constraints:
    """The constraints as PIQP takes them, and the numbers that they were made from."""

    source: Floats
    arguments: tuple[Any, ...]
    equal: Flags
    ranged: Flags


class Piqp:
    """The backend for PIQP. It keeps its matrices while their entries stay, as making them outlasts a small solve."""

    def __init__(self, evaluators: Evaluators) -> None:
        self._evaluators = evaluators
        self._constraints: _Constraints | None = None
        self._hessian: tuple[Floats, sp.csc_matrix, bool] | None = None

    def solve(self, numbers: Numbers, hints: Hints, options: Mapping[str, Any]) -> SolverResult:
        origin, no_duals = np.zeros_like(numbers.x), np.zeros_like(numbers.g_lower)
        hessian, convex = self._curvature(numbers)
        if not convex:
            return SolverResult(Status.FAILED, "the objective is not convex", 0, numbers.x, origin, no_duals)
        slope = self._evaluators.gradient(origin, numbers.p)
        constraints, count = self._rows(numbers), len(no_duals)
        solver = piqp.SparseSolver()
        for name, value in (_translate(hints) | dict(options)).items():
            try:
                setattr(solver.settings, name, value)
            except TypeError as error:
                raise ValueError(f"PIQP rejects the solver_options: {name}={value!r}") from error
        # A fixed variable's slope adds a constant. Were it steep, it would set the scale of PIQP's tolerances.
        fixed_slope = np.where(numbers.x_lower == numbers.x_upper, slope, 0.0)
        solver.setup(hessian, slope - fixed_slope, *constraints.arguments)
        patience, solver.settings.max_iter = solver.settings.max_iter, min(solver.settings.max_iter, _USUAL_ITERATIONS)
        code, iterations = solver.solve(), solver.result.info.iter
        if code == piqp.PIQP_MAX_ITER_REACHED and patience > _USUAL_ITERATIONS:
            # On a large problem, rounding in the linear solves can stall it just short of its fine tolerance.
            info, is_default = solver.result.info, hints.tolerance is None and not options
            if is_default and max(info.primal_res, info.dual_res, 100 * info.duality_gap_rel) < _ACCEPTABLE:
                code = piqp.PIQP_SOLVED
            else:
                raise_if_interrupted()
                solver.settings.max_iter = patience
                code, iterations = solver.solve(), iterations + solver.result.info.iter
        result = solver.result
        if code == piqp.PIQP_INVALID_SETTINGS:
            raise ValueError(f"PIQP rejects the solver_options: one of {dict(options)} is out of its range")
        duals = np.concatenate([no_duals, result.z_bu - result.z_bl])
        duals[constraints.equal], duals[constraints.ranged] = result.y, result.z_u - result.z_l
        duals[count:] -= fixed_slope
        x = np.where(constraints.equal[count:], numbers.x_lower, result.x)
        return SolverResult(_STATUS.get(code, Status.FAILED), code.name, iterations, x, duals[count:], duals[:count])

    def _curvature(self, numbers: Numbers) -> tuple[sp.csc_matrix, bool]:
        source = self._evaluators.hessian(np.zeros_like(numbers.x), numbers.p, 1.0, np.zeros_like(numbers.g_lower))
        if self._hessian is None or not np.array_equal(source, self._hessian[0]):
            upper = self._evaluators.hessian_pattern.matrix(source)
            hessian = sp.csc_matrix(upper + sp.triu(upper, 1).T)
            self._hessian = source, hessian, is_convex(hessian)
        return self._hessian[1:]

    def _rows(self, numbers: Numbers) -> _Constraints:
        origin, evaluators = np.zeros_like(numbers.x), self._evaluators
        offset, jacobian = evaluators.constraints(origin, numbers.p), evaluators.jacobian(origin, numbers.p)
        lower = np.concatenate([numbers.g_lower - offset, numbers.x_lower])
        upper = np.concatenate([numbers.g_upper - offset, numbers.x_upper])
        source = np.concatenate([jacobian, lower, upper])
        if self._constraints is None or not np.array_equal(source, self._constraints.source):
            # Variables join the rows, so that a fixed one becomes an equation: PIQP's bounds need an interior.
            rows = sp.vstack([evaluators.jacobian_pattern.matrix(jacobian), sp.identity(len(numbers.x))], format="csr")
            equal = lower == upper
            ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
            ranged[len(offset) :] = False
            fixed = equal[len(offset) :]
            box = np.where(fixed, -np.inf, numbers.x_lower), np.where(fixed, np.inf, numbers.x_upper)
            arguments = rows[equal].tocsc(), lower[equal], rows[ranged].tocsc(), lower[ranged], upper[ranged], *box
            self._constraints = _Constraints(source, arguments, equal, ranged)
        return self._constraints
