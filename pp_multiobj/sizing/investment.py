"""What the chosen sizes cost."""

import numpy as np

from pp_multiobj.arrays import symbolic
from pp_multiobj.data.size_factors import PRICE, SIZED_TABLES
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.sizing.factors import Factors
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.formulation import Formulation


class Investment(Term):
    """The money per hour that the chosen sizes cost: the sum of `size_factor` times `size_eur_per_hour`.

    The default objective includes it. A unit costs its money in the steps in which it is out of service too.

    Args:
        name: Its name in the results.

    Examples:
        Each 10 MW of a plant without fuel cost 150 per hour, so it is built until the price falls to 15 per MWh.

        >>> net = pn.case9()
        >>> _ = pp.create_sgen(net, 4, 10.0, max_size_factor=50.0, size_eur_per_hour=150.0)
        >>> _ = mo.rundcopp(net, objective=mo.Cost() + mo.Investment())
        >>> round(float(net.res_bus.lam_p[4]), 3)
        15.0
    """

    price_part, is_money, stacks = "loss", True, True

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        point, factors = model.point, model.shared.get(Factors)
        money, prices = symbolic(np.zeros(len(model.labels))), [np.zeros(0)]
        if factors is None:
            point.grid.options.log.warn_of_call(f"{self.name} is zero, as no unit has a max_size_factor")
            return Formula(Quantity(money, 1.0))
        for units in (point.grid.tables[table] for table in SIZED_TABLES):
            if len(rows := units.where(factors.is_used(units))):
                rows.refuse(np.isnan(rows[PRICE]), PRICE, "is blank, but the size needs a price. Write 0 if it is free")
                money += point.sum_by_point(factors.at(point, rows) * rows[PRICE], rows.point)
                prices.append(rows[PRICE])
        point.grid.tables.raise_faults()
        priced = np.concatenate(prices)
        return Formula(Quantity(money, float(np.median(priced[priced > 0])) if priced.any() else 1.0))
