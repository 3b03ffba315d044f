"""Reserve: the power that running units can add within a step."""

from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.reserves.offers import Offers
from pp_multiobj.terms.algebra import Formula
from pp_multiobj.terms.common import AreaTerm, require_area
from pp_multiobj.terms.formulation import Formulation


class Reserve(AreaTerm):
    """The MW that running units can add within a step, inside their limits and ramps.

    Only a unit with a `max_reserve_mw` offers any. A load or a storage unit does so by taking less. The units'
    results gain `reserve_mw` and `reserve_eur_per_mw`, and the term's row in `res_objective` a `price`.

    Args:
        area: Count only the units at buses of this `zone`.
        name: Its name in the results.

    Examples:
        Only the first gen offers reserve, so it stays 200 MW below its limit of 300.

        >>> net = pn.case9()
        >>> net.gen["max_reserve_mw"] = [300.0, np.nan]
        >>> _ = mo.rundcopp(net, constraints=[mo.Reserve() >= 200])
        >>> round(float(net.res_gen.p_mw[0])), round(float(net.res_gen.reserve_mw[0]))
        (100, 200)
    """

    price_part, stacks = "loss", True

    def formulate(self, model: Formulation) -> Formula:
        require_area(model.point, self.area)
        if Offers not in model.shared:
            model.shared[Offers] = Offers(model)
        offers: Offers = model.shared[Offers]
        held, available = offers.add_sum(model.problem, self.name, self.area)
        quantity = Quantity(held, model.point.base, lambda solution: solution.evaluate(available)[0], (offers.problem,))
        return Formula(quantity, "up", "a unit gives the least of several rooms")
