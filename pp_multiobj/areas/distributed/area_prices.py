"""An area's own prices: their typical size, which scales its first offer, and the prohibitive ones among them."""

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, stack
from pp_multiobj.data.costs import cost_lines
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem, Prohibitive
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.formulation import Formulation

_ORDINARY_DECADES = 2
"""Prices up to this many powers of ten above the median one are those of real units."""
_ABOVE_LOWEST = 1e5
"""The usual price is at most this many times the lowest, however many steps of load shedding there are."""
_NOISE = 1e-3
_POWERS = ("p_mw", "p_dc", "sent")
_PROHIBITIVE = 300.0
"""A price this many times that at the border is a penalty price, such as that of load shedding."""


class UnitPrices:
    """The objective's slope in each unit's power.

    An area's own merit order cannot tell which prices are prohibitive, as that depends on what its imports cost.
    """

    def __init__(self, point: Point, objective: Expr, problem: Problem) -> None:
        powers = [each for (_, name), owned in point.variables.items() if name in _POWERS for _, each in owned]
        symbols = [stack([each.expr for each in blocks]) for blocks in (problem.variables, problem.parameters)]
        gradient = ca.Function("slopes", symbols, [ca.gradient(ca.MX(objective), symbols[0])])
        values = np.concatenate([each.value for each in problem.parameters] or [np.zeros(0)])
        ends = np.cumsum([each.size for each in problem.variables])
        slopes = np.split(gradient(0.0, values).full().ravel(), ends)
        self._slopes = {each: slopes[problem.variables.index(each)] for each in powers}

    def prohibitive(self, scale: float) -> list[Prohibitive]:
        """Return the powers whose slope is far above `scale`."""
        return [
            Prohibitive(variable, rows, at_upper=sign < 0)
            for variable, slopes in self._slopes.items()
            for sign in (1, -1)
            if len(rows := np.flatnonzero(sign * slopes > _PROHIBITIVE * scale))
        ]


def usual_price(terms: Formulation, objective: Expression) -> float:
    """Return the size of an objective's slope per MW, leaving out load shedding. Zero for an area without prices."""
    point = terms.point
    sizes = [
        abs(weight) * (_usual_cost(point) if term.is_money else terms.quantity(term).scale / point.base)
        for term, weight in objective.parts
    ]
    return max(sizes, default=0.0)


def _usual_cost(point: Point) -> float:
    """Each power of ten counts once, as shedding at every load may outnumber the units."""
    polynomial, stepped = point.grid.tables["poly_cost"], point.grid.tables["pwl_cost"]
    slopes = [slopes for slopes, _ in cost_lines(stepped.where(stepped["power_type"] == "p"))]
    slopes.append(np.abs(polynomial["cp1_eur_per_mw"]) + np.abs(polynomial["cp2_eur_per_mw2"]) * point.base)
    prices = np.abs(np.concatenate(slopes))
    if not len(prices := prices[prices > 0]):
        return 0.0
    decades = np.floor(np.log10(prices / prices.min()))
    middle = np.quantile(np.unique(decades), 0.5, method="lower")
    ordinary = prices[decades <= middle + _ORDINARY_DECADES]
    # Halfway between the usual and the highest price, as in the scale of `Cost`.
    return float(min(np.sqrt(np.median(ordinary) * ordinary.max()), _ABOVE_LOWEST * prices.min()))


def opening_prices(prices: Floats, usual: float) -> Floats:
    """Return the prices to offer. Where they are all zero, the power of ten of the usual price stands for them.

    An area without prices offers zeros, as its own would only echo the weight that it has made up.
    """
    if not usual:
        return np.zeros(len(prices))
    if np.abs(prices).max(initial=0.0) > _NOISE * usual:
        return prices
    return np.full(len(prices), 10 ** np.floor(np.log10(usual)))
