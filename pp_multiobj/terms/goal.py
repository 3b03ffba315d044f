"""Goal programming: weighted deviations from targets (Rosehart et al.)."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, add_up, pick, stack, symbolic
from pp_multiobj.errors import finite_number
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Expression, Formula, Term, all_terms, as_objective, price_part_of
from pp_multiobj.terms.common import require_ac
from pp_multiobj.terms.formulation import Formulation

_REASON = "it adds up deviations"


class _Deviations(Term):
    """What the goals share: a target, and weights on the deviations above and below it."""

    stacks = True

    def __init__(self, target: float, over: float, under: float, name: str | None) -> None:
        super().__init__(name)
        self.target = finite_number(target, "target")
        self.over, self.under = finite_number(over, "over"), finite_number(under, "under")
        if min(self.over, self.under) < 0:
            raise ValueError("A goal's weights over and under must not be negative")

    def _penalty(
        self, model: Formulation, deviation: Expr, at: Ints, unit: float, over: float, under: float
    ) -> Quantity:
        """Return the sum of max(over * d, -under * d) over the deviations d, through a variable above both.

        `at` has each one's operating point, and `unit` converts them to the user's units.
        """
        problem = model.problem
        size, weight = symbolic(deviation).numel(), max(over, under) or 1.0
        ceiling = problem.variable("deviation", np.full(size, 0.1), -np.inf if over and under else 0.0).expr
        for slope in (over, -under):
            if slope:
                problem.constrain("deviation", ceiling - deviation * (slope / weight), lower=0.0)
        return Quantity(add_up(ceiling, at, len(model.labels)) * (unit * weight), unit * weight)

    def _report(self, deviation: Floats, at: Ints, count: int) -> dict[str, Any]:
        over, under = (np.bincount(at, each.clip(0), count) for each in (deviation, -deviation))
        return {"target": self.target, "over": over, "under": under}


class Goal(_Deviations):
    """`over` times the amount by which a term exceeds `target`, plus `under` times that by which it falls short.

    `net.res_objective` has the two deviations in its columns `over` and `under`. A term that can only be maximised,
    such as `LoadingMargin`, counts its shortfall alone, whatever `over` is.

    Args:
        term: A term, or a weighted sum of terms.
        target: The value to aim at, in the term's unit.
        over: The weight on each unit above the target. 0 makes that side free.
        under: The weight on each unit below the target.
        name: Its name in the results. Several goals in one OPF need a name each.

    Examples:
        The cheapest dispatch costs 5216, so it misses a budget of 5000.

        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net, objective=mo.Goal(mo.Cost(), 5000, under=0))
        >>> round(net.res_objective.set_index("term").over["goal"])
        216
    """

    adds_up = False

    def __init__(
        self, term: Expression, target: float, over: float = 1.0, under: float = 1.0, *, name: str | None = None
    ) -> None:
        super().__init__(target, over, under, name)
        self.term = as_objective(term)
        self.price_part = price_part_of(self.term)

    @property
    def spans_steps(self) -> bool:
        terms = [each for each, _ in self.term.parts]
        mixes_a_peak = any(each.is_peak for each in all_terms(terms)) and not all(
            each.takes_worst_step for each in terms
        )
        return mixes_a_peak or any(each.spans_steps for each in terms)

    def formulate(self, model: Formulation) -> Formula:
        sides = model.sides(self.term)
        inner = model.quantity(self.term, "up" if sides == {"up"} else "down")
        over, under = self.over * ("down" in sides), self.under * ("up" in sides)
        if not (over or under) and (self.over or self.under):
            model.quantity(self.term, "both")  # raises, and says which way the term can go
        at = np.arange(len(model.labels))
        penalty = self._penalty(model, (inner.expr - self.target) / inner.scale, at, inner.scale, over, under)

        def exact(solution: Solution) -> Floats:
            deviation = inner.values(solution) - self.target
            return np.maximum(over * deviation, -under * deviation)

        def details(solution: Solution) -> dict[str, Any]:
            deviation = inner.values(solution) - self.target
            # Up to here the answer is also that of the two-sided goal. Beyond, it would need the term pushed up.
            if self.under > under and deviation.min() < -1e-4 * inner.scale:
                raise ValueError(
                    f"{self.term!r} ends {-deviation.min():.6g} below its goal, and can only be pushed down. "
                    f"Write Goal(..., {self.target:g}, under=0) to count the excess alone."
                )
            return self._report(deviation, at, len(at))

        model.details[self.name] = details
        return Formula(replace(penalty, exact=exact, support=inner.support), "down", _REASON)


class PowerFactorGoal(_Deviations):
    """The weighted Mvar by which generators miss Q = tan(acos `target`) * P. It needs the AC OPF.

    Args:
        target: The power factor. A negative one absorbs reactive power.
        gens: Indices of `net.gen`, or pairs such as `("ext_grid", 0)` or `("sgen", 2)`. The default is every gen and
            ext_grid.
        over: The weight on each Mvar above the target's.
        under: The weight on each Mvar below it.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.runopp(net, objective=mo.Cost() + 10 * mo.PowerFactorGoal(0.98, gens=[0]))
        >>> p_mw, q_mvar = net.res_gen.loc[0, ["p_mw", "q_mvar"]]
        >>> print(round(p_mw / np.hypot(p_mw, q_mvar), 3))
        0.98
    """

    price_part = "voltage"

    def __init__(
        self,
        target: float,
        gens: Iterable[Any] | None = None,
        over: float = 1.0,
        under: float = 1.0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(target, over, under, name)
        if not 0 < abs(self.target) <= 1:
            raise ValueError(f"A power factor lies between 0 and 1, not at {target}")
        listed: Any = [gens] if np.isscalar(gens) else gens
        self.gens = None if gens is None else [each if isinstance(each, tuple) else ("gen", each) for each in listed]

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_ac(self, point)
        ratio, deviations = np.sign(self.target) * np.tan(np.arccos(abs(self.target))), []
        chosen = self._chosen(model)
        at = np.concatenate(
            [np.zeros(0, dtype=int), *(point.grid.tables[table].point[own] for table, own in chosen.items())]
        )
        for table, positions in chosen.items():
            p, q = (pick(point.outputs.column(table, column), positions) for column in ("p_mw", "q_mvar"))
            deviations.append(q - p * ratio)
        mvar = stack(deviations)
        penalty = self._penalty(model, mvar / point.base, at, point.base, self.over, self.under)

        def details(solution: Solution) -> dict[str, Any]:
            return self._report(solution.evaluate(mvar)[0], at, len(model.labels))

        def exact(solution: Solution) -> Floats:
            sums = details(solution)
            return self.over * sums["over"] + self.under * sums["under"]

        model.details[self.name] = details
        return Formula(replace(penalty, exact=exact), "down", _REASON)

    def _chosen(self, model: Formulation) -> dict[str, Any]:
        grid = model.point.grid
        if self.gens is None:
            return {table: grid.live(table).positions for table in ("ext_grid", "gen")}
        chosen = {}
        for table in dict.fromkeys(table for table, _ in self.gens):
            if table not in ("gen", "ext_grid", "sgen"):
                raise ValueError(f"PowerFactorGoal takes gens, ext_grids and sgens, not {table!r}")
            labels = np.array([index for owner, index in self.gens if owner == table])
            chosen[table] = grid.tables.locate(table, labels)
            if (chosen[table] < 0).any():
                raise ValueError(f"net.{table} has no row {labels[chosen[table] < 0][0]}")
            chosen[table] = np.flatnonzero(np.isin(grid.tables[table].own_positions, chosen[table]))
        return chosen
