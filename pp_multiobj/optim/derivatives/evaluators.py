"""A program's functions and derivatives, in the form that the solver backends take."""

from functools import cached_property

import casadi as ca

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.derivatives.chain_rule import Hessian, Jacobian, Slopes
from pp_multiobj.optim.derivatives.lifting import Lifting
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.functions import Functions
from pp_multiobj.optim.products import Pattern


class CompiledEvaluators:
    """The `Evaluators` of some `Functions`. Each is compiled when a backend first uses it."""

    def __init__(self, functions: Functions) -> None:
        self.functions = functions

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        return self._hessian.pattern

    def objective(self, x: Floats, p: Floats) -> float:
        return float(self._objective(x, p)[0])

    def constraints(self, x: Floats, p: Floats) -> Floats:
        return self._constraints(x, p)

    def values(self, x: Floats, p: Floats) -> tuple[float, Floats]:
        g = self._constraints(x, p)
        return float(self._constraints.outputs[0][0]), g

    def gradient(self, x: Floats, p: Floats) -> Floats:
        return self._gradient(x, p)

    def jacobian(self, x: Floats, p: Floats) -> Floats:
        return self._jacobian(x, p)

    def hessian(self, x: Floats, p: Floats, f_weight: float, g_weight: Floats) -> Floats:
        return self._hessian(x, p, f_weight, g_weight)

    @cached_property
    def _objective(self) -> Evaluator:
        return Evaluator(ca.Function("objective", [self.functions.x, self.functions.p], [self.functions.f]), 0)

    @cached_property
    def _constraints(self) -> Evaluator:
        return Evaluator(self.functions.values, 1)

    @cached_property
    def _gradient(self) -> Evaluator:
        return Evaluator(self.functions.gradient, 1)

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(Lifting(self.functions))

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._slopes, self.functions.g.numel())

    @cached_property
    def _hessian(self) -> Hessian:
        return Hessian(self._slopes)
