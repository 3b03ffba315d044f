"""Terms summed over the operating points of a study."""

from collections.abc import Sequence

import numpy as np

from pp_multiobj.arrays import Floats, stack, times, total
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.study.operating_points import PointGroup
from pp_multiobj.terms.algebra import Expression, Side, Term, WeightedSum
from pp_multiobj.terms.formulation import Formulation


class SummedTerms:
    """Gives the sum over the points of weight * expression. A term that is a count and no rate has the weight 1."""

    def __init__(self, groups: Sequence[PointGroup]) -> None:
        self._groups = groups

    def sides(self, expression: Expression) -> set[Side]:
        return set.intersection(*(group.terms.sides(expression) for group in self._groups))

    def by_step(self, expression: Expression, push: Side) -> Quantity:
        """Return the expression with an entry for each point, and without weights."""
        parts = [group.terms.quantity(expression, push) for group in self._groups]
        return Quantity(
            stack([each.expr for each in parts]),
            max(each.scale for each in parts),
            lambda solution: np.concatenate([each.values(solution) for each in parts]),
            tuple(problem for each in parts for problem in each.support),
        )

    def quantity(self, expression: Expression, push: Side = "down", totals: Formulation | None = None) -> Quantity:
        """`totals` formulates the terms that have one value for all steps."""

        def is_whole(term: Term) -> bool:
            return totals is not None and (term.spans_steps or term.takes_worst_step)

        spanning = tuple((term, weight) for term, weight in expression.parts if is_whole(term))
        rates = tuple((term, weight) for term, weight in expression.parts if term.is_rate and not is_whole(term))
        counts = tuple((term, weight) for term, weight in expression.parts if not (term.is_rate or is_whole(term)))
        parts: list[tuple[Quantity, Floats]] = []
        for group in self._groups:
            if rates or not (counts or spanning) or expression.constant:
                parts.append((group.terms.quantity(WeightedSum(rates, expression.constant), push), group.weights))
            if counts:
                parts.append((group.terms.quantity(WeightedSum(counts, 0.0), push), np.ones(len(group.weights))))
        if totals and spanning:
            parts.append((totals.quantity(WeightedSum(spanning, 0.0), push), np.ones(1)))
        largest = max(parts, key=lambda part: part[0].scale * part[1].mean())
        finest = [each.finest * float(weights.mean()) for each, weights in parts if each.finest]
        return Quantity(
            total(stack([times(each.expr, weights) for each, weights in parts])),
            largest[0].scale * float(largest[1].mean()),
            lambda solution: sum(each.values(solution) @ weights for each, weights in parts),
            tuple(problem for each, _ in parts for problem in each.support),
            largest[0].steepness,
            min(finest, default=None),
        )
