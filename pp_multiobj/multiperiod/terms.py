"""Terms that look at more than one time step: sums for budgets, and the moves of taps."""

from dataclasses import dataclass, replace

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick, stack
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.multiperiod.horizon import Horizon, change
from pp_multiobj.optim.solution import Solution
from pp_multiobj.study.summed_terms import SummedTerms
from pp_multiobj.terms.algebra import (
    Expression,
    Formula,
    Side,
    Term,
    WeightedSum,
    all_terms,
    as_objective,
    price_part_of,
)
from pp_multiobj.terms.common import sum_of_absolutes
from pp_multiobj.terms.formulation import Formulation

STEPPED = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}


@dataclass(kw_only=True)
class AllSteps(Formulation):
    """Formulates the terms that have one value for all steps."""

    steps: SummedTerms
    extremes: dict[str, float]
    """By the name of a term whose worst step counts, its worst value in the windows before."""

    def __post_init__(self) -> None:
        self.scope = "all"

    def _formulate(self, term: Term) -> Formula:
        return self._worst_step(term) if term.worst else term.formulate(self)

    def _worst_step(self, term: Term) -> Formula:
        """Add a variable that is at least as bad as the term in every step, those of earlier windows included."""
        side: Side = "down" if term.worst == "highest" else "up"
        sign = 1.0 if side == "down" else -1.0
        steps: Quantity = self.steps.by_step(term, side)
        before = sign * self.extremes.get(term.name, -sign * np.inf)
        worst = self.problem.variable("worst step", max(sign, before / steps.scale), before / steps.scale).expr
        self.problem.constrain("worst step", steps.expr * (sign / steps.scale) - worst, upper=0.0)

        def exact(solution: Solution) -> float:
            return sign * max(before, (sign * steps.values(solution)).max())

        quantity = Quantity(worst * (sign * steps.scale), steps.scale, exact, steps.support)
        return Formula(quantity, side, f"it is the {term.worst} of several values")


class Total(Term):
    """A term summed over the steps of `run_multiperiod`, each times its hours. Use it for a budget.

    `Total(Emissions()) <= 500` allows 500 tonnes in all, whereas `Emissions() <= 500` allows them in every hour.
    In a single OPF it is the term itself.

    Args:
        term: A term, or a weighted sum of terms.
        name: Its name in the report. Default: "total_" and the term's name.

    Examples:
        A budget of 100 tonnes allows the ext_grid 125 MWh over both hours.

        >>> net = pn.case9()
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> net.ext_grid["co2_t_per_mwh"], net.gen["co2_t_per_mwh"] = 0.8, 0.0
        >>> schedule = mo.run_multiperiod(net, profiles, dc=True, constraints=[mo.Total(mo.Emissions()) <= 100])
        >>> round(float(schedule["res_ext_grid.p_mw"][0].sum()))
        125
    """

    stacks = True
    spans_steps = True

    def __init__(self, term: Expression, *, name: str | None = None) -> None:
        self.term = as_objective(term)
        if any(each.spans_steps for each, _ in self.term.parts):
            raise TypeError(f"{self.term!r} is a sum over the steps already")
        if any(each.is_peak for each in all_terms([self.term])):
            raise TypeError("A Peak has one value for all steps already. Add it outside the Total.")
        super().__init__(name or f"total_{self.term!r}")
        self.price_part = price_part_of(self.term)

    def formulate(self, model: Formulation) -> Formula:
        steps = model.steps if isinstance(model, AllSteps) else model
        sides = steps.sides(self.term)
        side: Side = "both" if len(sides) == 2 else "up" if sides == {"up"} else "down"
        return Formula(steps.quantity(self.term, side), side, f"that holds for {self.term!r}")

    def in_a_sum(self) -> Expression:
        # Outside a Total, these would count in their worst step only.
        parts = [(Total(each) if each.takes_worst_step else each) * weight for each, weight in self.term.parts]
        return sum(parts, WeightedSum((), self.term.constant))


class TapMoves(Term):
    """The number of steps by which optimised taps and shunts move from one time step to the next.

    It is a count, so it is not multiplied by the hours. `Total(TapMoves()) <= 10` is a budget for the whole schedule.

    Args:
        from_net: Also count the move from the net's own positions to those of the first step. A single OPF always does.
        name: Its name in the results.

    Examples:
        The phase shifter starts at position 0, and may move by two steps to draw power to itself.

        >>> net = pn.case9()
        >>> pst = mo.create_pst(net, 3, 6, sn_mva=200, vk_percent=10, min_shift_degree=-10, max_shift_degree=10)
        >>> flow = mo.InterfaceFlow([("trafo", pst)])
        >>> _ = mo.rundcopp(net, objective=mo.Cost() - flow, constraints=[mo.TapMoves() <= 2])
        >>> round(float(net.res_trafo.tap_pos[pst]))
        -2
    """

    price_part, stacks, is_rate = "voltage", True, False

    def __init__(self, *, from_net: bool = False, name: str | None = None) -> None:
        super().__init__(name)
        self.from_net = from_net

    def formulate(self, model: Formulation) -> Formula:
        moves, points = zip(*(self._moves(model, *key) for key in STEPPED.items()), strict=True)
        if not any(key in model.point.variables for key in STEPPED.items()):
            text = f"{self.name} is zero, as the OPF moves no tap or shunt. Set optimize to True on those that may move"
            model.point.grid.options.log.warn_of_call(text)
        formula = sum_of_absolutes(model, stack(list(moves)), 1.0, np.concatenate(points))
        return replace(formula, reason="it adds up moves in either direction")

    def _moves(self, model: Formulation, table: str, column: str) -> tuple[Expr, Ints]:
        """Return the change of each position, and the number of its operating point."""
        point, horizon = model.point, model.shared.get(Horizon)
        rows = (horizon.tables if horizon else point.grid.tables)[table]
        if not len(rows):
            return np.zeros(0), np.zeros(0, dtype=int)
        given: Floats = np.where(np.isnan(rows[column]), rows.columns.get("tap_neutral", np.nan), rows[column])
        if horizon is None:
            own = np.concatenate(
                [np.zeros(0, dtype=int), *(each.positions for each, _ in point.variables.get((table, column), ()))]
            )
            return pick(point.outputs.column(table, column), own) - given[own], 0 * own
        before = horizon.timing.before.get((table, column), given if self.from_net else None)
        linked, earlier = horizon.with_earlier(table, column, horizon.has(table, column), before)
        numbers = np.arange(len(linked)) // len(rows) - horizon.first_step(point)
        entries = np.flatnonzero(linked & (numbers >= 0) & (numbers < len(point.grid.labels)))
        return change(horizon, (table, column), earlier, entries), numbers[entries]
