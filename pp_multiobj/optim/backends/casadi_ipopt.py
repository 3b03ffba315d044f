"""The Ipopt inside CasADi's wheel."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.backends import ipopt
from pp_multiobj.optim.backends.protocol import Numbers, SolverResult
from pp_multiobj.optim.derivatives.evaluators import CompiledEvaluators
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.products import Pattern


class CasadiIpopt(ipopt.Ipopt):
    """Ipopt through `casadi.nlpsol`."""

    def __init__(self, evaluators: CompiledEvaluators) -> None:
        self._functions = functions = evaluators.functions
        x, p, g = (each.sparsity() for each in (functions.x, functions.p, functions.g))
        self._jacobian = _NumpyFunction(
            [x, p],
            [(g, evaluators.constraints), (_sparsity(evaluators.jacobian_pattern), evaluators.jacobian)],
        )
        self._hessian = _NumpyFunction(
            [x, p, ca.Sparsity.scalar(), g], [(_sparsity(evaluators.hessian_pattern), evaluators.hessian)]
        )
        # CasADi fixes the options when it makes a solver.
        self._solvers: dict[str, ca.Function] = {}

    def _run(self, numbers: Numbers, options: dict[str, Any]) -> SolverResult:
        key = repr(options)
        if key not in self._solvers:
            self._solvers[key] = self._make(options)
        solver = self._solvers[key]
        duals: dict[str, Any] = {} if numbers.x_dual is None else {"lam_x0": numbers.x_dual, "lam_g0": numbers.g_dual}
        bounds = {"lbx": numbers.x_lower, "ubx": numbers.x_upper, "lbg": numbers.g_lower, "ubg": numbers.g_upper}
        inputs = {
            name: ca.DM(each.tolist()) for name, each in ({"x0": numbers.x, "p": numbers.p} | bounds | duals).items()
        }
        raise_if_interrupted()
        result = solver.call(inputs)
        # Both are taken, or one would be left for the next solve.
        for error in filter(None, [self._jacobian.take_error(), self._hessian.take_error()]):
            raise error
        stats = solver.stats()
        message = stats["return_status"]
        x, x_dual, g_dual = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        return SolverResult(ipopt.status_of(message, options), message, stats.get("iter_count", 0), x, x_dual, g_dual)

    def _make(self, options: dict[str, Any]) -> ca.Function:
        functions = self._functions
        settings = {
            "ipopt": options,
            "grad_f": functions.gradient,
            "jac_g": self._jacobian,
            "hess_lag": self._hessian,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
            "inputs_check": False,
        }
        try:
            return ca.nlpsol("opf", "ipopt", functions.values, settings)
        except RuntimeError as error:
            raise ipopt.RejectedOption(f"Ipopt rejects the solver_options: {_reason(error)}") from error


class _NumpyFunction(ca.Callback):
    """NumPy functions as one that CasADi can call. Each gives the nonzeros of one output."""

    def __init__(self, inputs: list[ca.Sparsity], outputs: list[tuple[ca.Sparsity, Callable[..., Floats]]]) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs = inputs, outputs
        self._error: BaseException | None = None
        self.construct("derivative", {})

    def take_error(self) -> BaseException | None:
        """Return what was raised during the last solve, such as a Ctrl-C. CasADi would only print it."""
        error, self._error = self._error, None
        return error

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, number: int) -> ca.Sparsity:
        return self._inputs[number]

    def get_sparsity_out(self, number: int) -> ca.Sparsity:
        return self._outputs[number][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[memoryview | None], results: list[memoryview | None]) -> int:
        try:
            values = [np.frombuffer(each or b"") for each in arguments]
            for (_, function), result in zip(self._outputs, results, strict=True):
                if result:
                    np.frombuffer(result)[:] = function(*values) if self._error is None else np.nan
            raise_if_interrupted()
        except BaseException as error:
            self._error = self._error or error
        return 0


def _sparsity(pattern: Pattern) -> ca.Sparsity:
    """The pattern has each position once, column by column."""
    starts = np.searchsorted(pattern.columns, np.arange(pattern.shape[1] + 1))
    return ca.Sparsity(*pattern.shape, starts.tolist(), pattern.rows.tolist())


def _reason(error: RuntimeError) -> str:
    """Return CasADi's last line without its place in the C++ source."""
    return str(error).splitlines()[-1].split(": ", 1)[-1]
