"""A term that the user writes in result cells."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Expr, Flags, Floats, dense, pick, stack, symbolic, times, total
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.trial_units import given_count
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem
from pp_multiobj.terms.algebra import Entries, Formula, Term
from pp_multiobj.terms.formulation import Formulation

# What CasADi says about the usual slips, and what to write instead.
_ADVICE = {
    "to_double": "Use CasADi's functions on results, such as casadi.sqrt, and not those of the math module.",
    "truth value": "Results have no value yet, so write casadi.fmax, fmin or if_else for max, min and if.",
    "not iterable": "Add a column up with s.sum(), and combine it with a pandas Series through .to_numpy().",
}
_KINKS = {
    ca.OP_FABS: "fabs",
    ca.OP_FMAX: "fmax",
    ca.OP_FMIN: "fmin",
    ca.OP_MMAX: "mmax",
    ca.OP_MMIN: "mmin",
    ca.OP_NORM1: "norm_1",
    ca.OP_NORMINF: "norm_inf",
    ca.OP_IF_ELSE_ZERO: "if_else",
    ca.OP_SIGN: "sign",
    ca.OP_FLOOR: "floor",
    ca.OP_CEIL: "ceil",
}
_SMOOTHING = (
    "The solver can fail or stop short where the optimum lies on a kink. For a distance or an excess, write "
    "Goal(Custom(...), target); for a maximum, a constraint per entry; or round the kink off: sqrt(x**2 + 1e-4)."
)

logger = logging.getLogger(__name__)


class SymbolicResults:
    """What a `Custom` function is given: the result tables before they have values."""

    def __init__(self, point: Point, number: int = 0) -> None:
        """`number` is that of the operating point, in a stack of several."""
        self._point, self._number = point, number
        self._read: list[Expr] = []
        self._rows: list[tuple[NDArray[Any], Flags]] = []
        """For each call of `res`, the rows' indices and which of them are dead."""

    def res(self, table: str, column: str, index: Any = None) -> Expr:
        """Return one cell of `net.res_<table>`, the cells of a list of indices or a mask, or the whole column.

        Rows that are out of service or cut off are zero in a whole column.
        """
        table, outputs, tables = table.removeprefix("res_"), self._point.outputs, self._point.grid.tables
        if table not in TABLES:
            raise ValueError(f"There is no result table res_{table}")
        carries_power = column.endswith(("_mw", "_mvar", "_ka")) or column == "loading_percent"
        all_dead = carries_power and not outputs.names(table) and column in outputs.standard_columns(table)
        if column not in outputs.names(table) and not all_dead:
            known = ", ".join(outputs.names(table)) or "none"
            raise ValueError(f"res_{table}.{column} has no symbolic value in this OPF. Those that have one: {known}")
        size, first = given_count(tables.net, table), self._number * len(tables.net[table])
        values = pick(outputs.column(table, column), np.arange(first, first + size))
        if column.startswith("va_"):
            values -= self._point.form.whole_turns(values)  # as in the result tables
        self._read.append(values)
        is_dead = ~np.isin(np.arange(first, first + size), outputs.positions(table, column))
        if index is None:
            self._rows.append((tables[table].index[:size], is_dead))
            return values
        labels = np.atleast_1d(index)
        if labels.dtype == bool:
            labels = tables.net[table].iloc[:size].loc[index].index.to_numpy()
        positions = tables.locate(table, labels)
        if (missing := (positions < 0) | (positions >= size)).any():
            raise ValueError(f"net.{table} has no row {labels[missing][0]}")
        dead = is_dead[positions]
        self._rows.append((labels, dead))
        if dead.any() and (not carries_power or table == "switch"):
            raise ValueError(f"{table} {labels[dead][0]} has no {column} in this OPF")
        return pick(values, positions)

    def _rows_of(self, size: int) -> tuple[NDArray[Any], Flags]:
        """Return the indices that a column stands for, and which are dead. Where that is not clear, count from 0."""
        known = [each for each in self._rows if len(each[0]) == size]
        if known and all(np.array_equal(labels, known[0][0]) for labels, _ in known):
            return known[0][0], np.all([dead for _, dead in known], axis=0)
        return np.arange(size), np.zeros(size, dtype=bool)

    @staticmethod
    def sum(values: Expr) -> Expr:
        """Add up a column, or a list of cells and columns."""
        return total(stack(list(values)) if isinstance(values, list | tuple | Iterator) else values)


class Custom(Term):
    """A term of your own, written as a smooth function of the result tables.

    In an objective it must be one number. In a constraint it may be a column, and each entry is then limited.

    Args:
        name: Its name in the results.
        fn: A function that takes the results `s` before they have values, and returns an expression of them.
            `s.res("gen", "p_mw", 3)` is a cell of `net.res_gen`, `s.res("gen", "p_mw")` is the column, and `s.sum` adds
            a column up. Use arithmetic and CasADi's functions, and not `if` or the `math` module.

    Examples:
        >>> net = pn.case9()
        >>> each_gen = mo.Custom("each_gen", lambda s: s.res("gen", "p_mw"))
        >>> _ = mo.rundcopp(net, constraints=[each_gen <= 80])
        >>> net.res_gen.p_mw.round().tolist()
        [80.0, 80.0]
    """

    stacks = True

    def __init__(self, name: str, fn: Callable[[SymbolicResults], Expr]) -> None:
        if not callable(fn):
            raise TypeError("Custom takes a name and a function, such as Custom('flow', lambda s: s.res(...))")
        super().__init__(name)
        self.fn = fn

    def _call(self, results: SymbolicResults) -> Expr:
        try:
            value = self.fn(results)
        except Exception as error:  # CasADi 3.7 raises a bare one
            for words, advice in _ADVICE.items():
                if words in str(error):
                    raise TypeError(f"Custom({self.name!r}) cannot be evaluated. {advice}") from error
            raise
        if value is None or isinstance(value, str | bool):
            raise TypeError(f"The function of Custom({self.name!r}) must return an expression, not {value!r}")
        return ca.vec(stack(list(value)) if isinstance(value, list | tuple) else symbolic(value))

    def formulate(self, model: Formulation) -> Formula:
        every = [SymbolicResults(model.point, number) for number in range(len(model.labels))]
        exprs = list(map(self._call, every))
        expr, results = exprs[0], every[0]
        joined, column = dense(stack(exprs)), None if expr.numel() == 1 else _entries(model.point.problem, every, exprs)
        # Unequal weights, as the entries of a column may cancel in a plain sum.
        weights = 1 + 0.3 * np.sin(np.arange(joined.numel())) if column else 1.0
        size, slopes = _probe(model.point.problem, total(times(joined, weights)))
        if not np.isfinite(size) and not ca.symvar(expr):
            # Some versions of CasADi turn a symbol into NaN where others raise.
            raise ValueError(f"Custom({self.name!r}) is not a number. {_ADVICE['to_double']}")
        caveat = f"Custom({self.name!r}) must be smooth at the optimum. {_SMOOTHING}"
        if kinks := list(_kinks([expr, *results._read]) - _kinks(results._read)):
            caveat = f"Custom({self.name!r}) uses {' and '.join(kinks)}, so it is not smooth. {_SMOOTHING}"
            logger.warning("%s", caveat)
        scale = float(slopes.max()) if len(slopes) and slopes.max() < np.inf else 1.0
        # Slopes that far apart come from a penalty, which may well be idle at the optimum.
        gentle = slopes[(slopes < 1e-5 * scale) & (slopes > 1e-11 * scale)]
        quantity = Quantity(joined, scale, finest=float(gentle.max()) if len(gentle) else None)
        return Formula(quantity, caveat=caveat, column=column)


def _entries(problem: Problem, every: list[SymbolicResults], exprs: list[Expr]) -> Entries:
    """A row that is out of service has no limit, unless the function has made its entry depend on something."""
    sizes = [each.numel() for each in exprs]
    elements, dead = map(np.concatenate, zip(*map(SymbolicResults._rows_of, every, sizes), strict=True))
    if dead.any():
        x = stack([each.expr for each in problem.variables])
        dead &= ~np.array(ca.which_depends(dense(stack(exprs)), x, 1, True), dtype=bool)
    return Entries(elements, np.repeat(np.arange(len(sizes)), sizes), ~dead)


def _kinks(exprs: list[Expr]) -> Counter[str]:
    """Count the operations that have a kink or a jump, by name."""
    joined = stack(exprs)
    function = ca.Function("operations", ca.symvar(joined), [joined])
    codes = map(function.instruction_id, range(function.n_instructions()))
    return Counter(_KINKS[code] for code in codes if code in _KINKS)


def _probe(problem: Problem, expr: Expr) -> tuple[float, Floats]:
    """Return the value and the sizes of all slopes but zero, a little off the start, where a square would be flat."""
    x, p = (stack([each.expr for each in group]) for group in (problem.variables, problem.parameters))
    start = np.concatenate([each.start for each in problem.variables])
    given = np.concatenate([np.zeros(0), *(each.value for each in problem.parameters)])
    function = ca.Function("probe", [x, p], [expr, ca.gradient(expr, x)])
    value, gradient = function(start + 1e-3 * np.sin(np.arange(len(start)) + 1.0), given)
    slopes = np.abs(gradient.full().ravel())
    return float(value), slopes[slopes != 0]
