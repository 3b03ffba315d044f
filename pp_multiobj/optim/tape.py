"""A formula for one item, as a list of arithmetic operations that can run over vectors of all items."""

from collections.abc import Callable, Sequence
from functools import cache
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, symbolic

Formula: TypeAlias = Callable[..., Sequence[Expr]]

_UFUNCS: dict[int, np.ufunc] = {
    ca.OP_ASSIGN: np.positive,
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
}
_Slot: TypeAlias = tuple[str, int]
"""A row of the arguments, the data, the results or the work array, or one of the values that depend on data alone."""


class _Operation(NamedTuple):
    """One operation, with its operands and then its target."""

    code: int
    slots: list[_Slot]


class Tape:
    """The operations that lead from scalar arguments and data to the entries of a matrix."""

    def __init__(self, arguments: ca.SX, data: ca.SX, matrix: ca.SX) -> None:
        self.rows, self.columns = (np.array(each, dtype=int) for each in matrix.sparsity().get_triplet())
        """Where each result stands in the matrix."""
        function = ca.Function("tape", [arguments, data], [ca.cse(matrix)])
        self.arguments, self._registers = arguments.numel(), function.sz_w()
        self._fixed: list[_Operation | float] = []
        """The constants, and the operations on them and on the data."""
        self._varying: list[_Operation] = []
        held: dict[int, _Slot] = {}
        for k in range(function.n_instructions()):
            code, given, (target, *place) = (
                function.instruction_id(k),
                function.instruction_input(k),
                function.instruction_output(k),
            )
            if code == ca.OP_INPUT:
                held[target] = ("argument", "data")[given[0]], given[1]
            elif code == ca.OP_CONST:
                held[target] = self._add_fixed(function.instruction_constant(k))
            elif code == ca.OP_OUTPUT:
                held[given[0]] = self._add_result(held[given[0]], ("result", place[0]))
            else:
                operands = [held[each] for each in given]
                code, operands = (ca.OP_ADD, operands * 2) if code == ca.OP_TWICE else (code, operands)
                if all(kind in ("data", "fixed") for kind, _ in operands):
                    held[target] = self._add_fixed(_Operation(code, operands))
                else:
                    held[target] = "work", target
                    self._varying.append(_Operation(code, [*operands, held[target]]))

    def _add_fixed(self, value: _Operation | float) -> _Slot:
        self._fixed.append(value)
        return "fixed", len(self._fixed) - 1

    def _add_result(self, source: _Slot, result: _Slot) -> _Slot:
        """Return where the value stands from now on. The last operation writes to the result, if it is the source."""
        if source[0] == "work" and self._varying[-1].slots[-1] == source:
            self._varying[-1].slots[-1] = result
            return result
        self._varying.append(_Operation(ca.OP_ASSIGN, [source, result]))
        return source

    def _with_data(self, data: Floats) -> dict[_Slot, Expr]:
        values: dict[_Slot, Expr] = {("data", k): row for k, row in enumerate(data)}
        for k, each in enumerate(self._fixed):
            if isinstance(each, _Operation):
                values["fixed", k] = _UFUNCS[each.code](*[values[slot] for slot in each.slots])
            else:
                values["fixed", k] = np.array(each)
        return values

    def over(self, arguments: Floats, data: Floats, results: Floats) -> Callable[[], None]:
        """Return a function that fills `results` from `arguments`. All three have a column per item."""
        values = self._with_data(data)
        arrays = {"argument": arguments, "result": results, "work": np.empty((self._registers, data.shape[1]))}
        values |= {(kind, k): row for kind, array in arrays.items() for k, row in enumerate(array)}
        steps = [(_UFUNCS[code], itemgetter(*slots)(values)) for code, slots in self._varying]

        def run() -> None:
            for ufunc, operands in steps:
                ufunc(*operands)

        return run

    def expressions(self, arguments: Sequence[ca.MX], data: Floats) -> list[ca.MX]:
        """Return the results as vector expressions. That takes a fifth of the time of CasADi's own operators."""
        values = self._with_data(data) | {("argument", k): each for k, each in enumerate(arguments)}
        for code, (*slots, target) in self._varying:
            values |= {slot: symbolic(values[slot]) for slot in slots}
            first, *second = map(values.get, slots)
            is_copy = code == ca.OP_ASSIGN
            values[target] = first if is_copy else (ca.MX.binary if second else ca.MX.unary)(code, first, *second)
        return [values["result", k] for k in range(len(self.rows))]


def _traced(formula: Formula, inputs: int, data: int) -> tuple[ca.SX, ca.SX, Sequence[ca.SX]]:
    u, d = ca.SX.sym("u", inputs), ca.SX.sym("d", data)
    return u, d, formula(*ca.vertsplit(u), *ca.vertsplit(d))


@cache
def record(formula: Formula, inputs: int, data: int) -> Tape:
    """Return the formula itself."""
    u, d, outputs = _traced(formula, inputs, data)
    return Tape(u, d, ca.densify(ca.vertcat(*outputs)))


@cache
def jacobian(formula: Formula, inputs: int, data: int, outputs: tuple[int, ...]) -> Tape:
    """Return the Jacobian of some outputs by the inputs."""
    u, d, every = _traced(formula, inputs, data)
    return Tape(u, d, ca.jacobian(ca.vertcat(*(every[each] for each in outputs)), u))


@cache
def hessian(formula: Formula, inputs: int, data: int, outputs: tuple[int, ...]) -> Tape:
    """Return the upper triangle of the Hessian of some outputs' weighted sum. The weights follow the inputs."""
    (u, d, every), weights = _traced(formula, inputs, data), ca.SX.sym("weight", len(outputs))
    values = ca.vertcat(*(every[each] for each in outputs))
    return Tape(ca.vertcat(u, weights), d, ca.triu(ca.hessian(ca.dot(weights, values), u)[0]))
