"""The cost of starts and stops, as a term of its own."""

from functools import partial

import numpy as np

from pp_multiobj.arrays import Expr, Floats, symbolic
from pp_multiobj.data.commitment import COMMITTED_TABLES, is_committable
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.formulation import Formulation

_COLUMNS = ("start_eur", "warm_start_eur", "cold_start_eur", "stop_eur")


class StartStopCost(Term):
    """What the starts and stops of committable units cost, spread over the hours of their step.

    `Cost` includes it already. It is for use beside `Redispatch`, or in a constraint.

    Args:
        name: Its name in the results.

    Examples:
        The load needs the first gen, which has been off.

        >>> net = pn.case9()
        >>> net.ext_grid["max_p_mw"] = 40.0
        >>> net.gen.loc[0, ["committable", "initial_on_hours", "start_eur"]] = True, -8.0, 500.0
        >>> round(mo.rundcopp(net, objective=mo.StartStopCost()).objective["start_stop_cost"])
        500
    """

    price_part, is_money, stacks = "loss", True, True

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        costs, zeros = model.point.further_costs, symbolic(np.zeros(len(model.labels)))
        if not costs:
            model.point.grid.options.log.warn_of_call(f"{self.name} is zero, as no start or stop has a cost")
            return Formula(Quantity(zeros))
        units = [rows.where(is_committable(rows)) for rows in map(model.point.grid.live, COMMITTED_TABLES)]
        dearest = max(np.nan_to_num(rows[column]).max(initial=1.0) for rows in units for column in _COLUMNS)
        bound, exact = sum((each.bound for each in costs), zeros), sum((each.exact for each in costs), zeros)
        quantity = Quantity(bound, dearest, partial(_value, exact), tuple(each.support for each in costs))
        return Formula(quantity, "down", "it only bounds the cost of each start and stop from above")


def _value(expr: Expr, solution: Solution) -> Floats:
    return solution.evaluate(expr)[0]
