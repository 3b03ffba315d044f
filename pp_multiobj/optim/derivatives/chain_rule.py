"""From derivatives by z to derivatives by x. With A = dz/dx, and L the Lagrangian:

    Jacobian = (dg/dz) A,    Hessian = A' (d²L/dz² + K) A

K holds the curvature of the elementwise formulas: the sum, over their outputs u, of dL/du times the Hessian of u by its
inputs.
"""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Floats, Ints, dense, pick, plus, stack, times
from pp_multiobj.optim.derivatives.lifting import Lifting
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.products import Pattern, RowIndex, SumOfProducts, join


class FormulaDerivatives:
    """The first or the second derivatives of all elementwise formulas, as a matrix over z."""

    def __init__(self, lifting: Lifting, second: bool, spare: int) -> None:
        """`values` begins with `spare` entries for the caller's use."""
        self._linear, self._signs = lifting.linear, lifting.signs
        parts = [(each, each.tape(second)) for each in lifting.batches]
        self.rows = join([(each.inputs if second else each.outputs)[tape.rows].ravel() for each, tape in parts])
        self.columns = join([each.inputs[tape.columns].ravel() for each, tape in parts])
        self.values = np.ones(spare + len(self.rows))
        self._runs, first = [], spare
        for batch, tape in parts:
            arguments = np.empty((tape.arguments, batch.data.shape[1]))
            results = self.values[first : (first := first + len(tape.rows) * arguments.shape[1])]
            run = tape.over(arguments, batch.data, results.reshape(-1, arguments.shape[1]))
            self._runs.append((batch, arguments[: len(batch.inputs)], arguments[len(batch.inputs) :], run))

    def update(self, x: Floats, weights: Floats | None = None) -> Floats:
        """Return `values` at x. Second derivatives need `weights`, which is dL/dz."""
        if self._runs:
            z = np.bincount(self._linear.rows, self._signs * x.take(self._linear.columns))
        for batch, inputs, own_weights, run in self._runs:
            inputs[:] = z.take(batch.inputs)
            if weights is not None:
                own_weights[:] = weights.take(batch.outputs)
            with np.errstate(all="ignore"):  # solvers step back from a point without a value
                run()
        return self.values


class Slopes:
    """The matrix A. Its entry k is signs[k] * formulas.values[at[k]], and the first of those values is 1."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting, linear = lifting, lifting.linear
        self.formulas = formulas = FormulaDerivatives(lifting, second=False, spare=1)
        slope, gathered = RowIndex(linear.rows, lifting.size).matches(formulas.columns)
        self._index = RowIndex(join([linear.rows, formulas.rows[slope]]), lifting.size)
        self.columns = join([linear.columns, linear.columns[gathered]])
        self.signs = np.concatenate([lifting.signs, lifting.signs[gathered]])
        self.at = join([np.zeros(len(linear.rows), dtype=int), 1 + slope])

    def in_rows(self, places: Ints) -> tuple[Ints, Ints]:
        """Pair each of some places in z with each entry of A in that row."""
        return self._index.matches(places)


class Jacobian:
    """The Jacobian of the constraints."""

    def __init__(self, slopes: Slopes, constraints: int) -> None:
        lifting, self._formulas = slopes.lifting, slopes.formulas
        by_z = stack([ca.jacobian(terms, lifting.z) for terms in lifting.terms] or [ca.MX(0, len(lifting.places))])
        self._by_z = by_z = Evaluator(lifting.function("jacobian", [], [by_z]), 0)
        rows = join([lifting.direct_rows, lifting.rows[by_z.rows]])
        factor = join([np.zeros(len(lifting.direct_rows), dtype=int), 1 + np.arange(len(by_z.rows))])
        left, right = slopes.in_rows(join([lifting.direct_places, lifting.places[by_z.columns]]))
        terms = Pattern(rows[left], slopes.columns[right], (constraints, lifting.linear.shape[1]))
        size = len(self._formulas.values)
        self._sum = SumOfProducts(terms, slopes.signs[right], slopes.at[right], [factor[left]], size)
        self._factors = np.ones(1 + len(by_z.rows))
        self.pattern = self._sum.pattern

    def __call__(self, x: Floats, p: Floats) -> Floats:
        self._factors[1:] = self._by_z(x, p)
        self._sum.set_factors(self._factors)
        return self._sum.entries(self._formulas.update(x))


class Hessian:
    """The upper triangle of the Lagrangian's Hessian."""

    def __init__(self, slopes: Slopes) -> None:
        self._lifting = lifting = slopes.lifting
        f_weight, weights = ca.MX.sym("f_weight"), ca.MX.sym("weights", len(lifting.rows))
        lagrangian = plus(times(f_weight, lifting.f), ca.dot(weights, stack(lifting.terms)))
        by_z, gradient = ca.hessian(lagrangian, lifting.z)
        outputs = np.flatnonzero(lifting.places >= lifting.linear.shape[0])
        function = lifting.function("hessian", [f_weight, weights], [ca.triu(by_z), dense(pick(gradient, outputs))])
        self._by_z, self._outputs = Evaluator(function, 0), lifting.places[outputs]
        self._slopes = slopes.formulas
        self._curvature = curvature = FormulaDerivatives(lifting, second=True, spare=len(self._by_z.rows))

        rows = join([lifting.places[self._by_z.rows], curvature.rows])
        columns = join([lifting.places[self._by_z.columns], curvature.columns])
        mirrored = np.flatnonzero(rows != columns)
        at = join([np.arange(len(rows)), mirrored])
        rows, columns = join([rows, columns[mirrored]]), join([columns, rows[mirrored]])
        entry, left = slopes.in_rows(rows)
        pair, right = slopes.in_rows(columns[entry])
        upper = np.flatnonzero(slopes.columns[left[pair]] <= slopes.columns[right])
        at, left, right = at[entry[pair[upper]]], left[pair[upper]], right[upper]
        terms = Pattern(slopes.columns[left], slopes.columns[right], (lifting.linear.shape[1],) * 2)
        signs, factors = slopes.signs[left] * slopes.signs[right], [slopes.at[left], slopes.at[right]]
        self._sum = SumOfProducts(terms, signs, at, factors, len(curvature.values))
        self.pattern = self._sum.pattern

    def __call__(self, x: Floats, p: Floats, f_weight: float, g_weight: Floats) -> Floats:
        lifting = self._lifting
        by_z = self._by_z(x, p, f_weight, g_weight.take(lifting.rows))
        self._curvature.values[: len(by_z)] = by_z
        weights = np.zeros(lifting.size)
        if lifting.batches:
            weights += np.bincount(lifting.direct_places, g_weight.take(lifting.direct_rows), lifting.size)
            weights[self._outputs] += self._by_z.outputs[1]
        if self._sum.needs_factors:
            self._sum.set_factors(self._slopes.update(x))
        return self._sum.entries(self._curvature.update(x, weights))
