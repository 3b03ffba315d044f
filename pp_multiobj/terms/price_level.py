"""The level of a net's prices, which scales its cost, and the prices that lie far above it."""

from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import DISPATCHED, GENERATORS, INFEED_SIGNS
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem, Prohibitive

_PROHIBITIVE = 100.0
"""A price this many times the marginal one is there to forbid, as that of load shedding is."""
_WIDEST_GAP = 1e5
_VARIABLES = {"p": ("p_mw", "p_dc", "sent"), "q": ("q_mvar", "q_from")}


class Prices(NamedTuple):
    """Prices on some elements of one table. An element with a stepped cost has one for each step."""

    kind: str
    """Whether they are on "p" or on "q"."""
    elements: Rows
    slope: Floats
    size: Floats
    """The absolute price at a typical output."""
    width_mw: Floats
    """How much power the price is for, if less than the unit's range."""


class PriceLevel:
    """The level comes from the merit order: it is that of the dearest unit which the fixed demand needs.

    Attributes:
        scale: The cost's typical slope, per unit of power.
        finest: That of the lowest price, if the scale is so much larger that it would blur it.
        steepness: How many times that the steepest slope is.
    """

    def __init__(self, point: Point, prices: list[Prices]) -> None:
        self._point = point
        self._prices = [self._of_dispatched(each) for each in prices]
        sizes = np.concatenate([np.zeros(0), *(each.size for each in self._prices)])
        sizes = sizes[sizes > 0]
        is_wide = len(sizes) and sizes.max() > _PROHIBITIVE * sizes.min()
        self._ceiling = _ceiling(np.unique(sizes), self._marginal_price()) if is_wide else np.inf
        ordinary = sizes[sizes <= self._ceiling]
        # Halfway between the usual and the highest price, so that neither is lost in the solver's tolerance.
        level = float(np.sqrt(np.median(ordinary) * ordinary.max())) if len(ordinary) else 1 / point.base
        self.scale = level * point.base
        self.finest = float(sizes.min()) * point.base if len(sizes) and sizes.min() < 1e-3 * level else None
        self.steepness = float(sizes.max()) / level if len(ordinary) < len(sizes) else 1.0

    def is_prohibitive(self, prices: Floats) -> Flags:
        return prices > self._ceiling

    def prohibitive(self) -> list[Prohibitive]:
        """Return the variables whose every price is prohibitive, and has one sign."""
        found = []
        for prices in self._prices if self.steepness > 1 else ():
            for upper, sign in ((False, 1), (True, -1)):
                positions = prices.elements.positions
                chosen = np.setdiff1d(positions, positions[~self.is_prohibitive(sign * prices.slope)])
                for rows, variable in self._variables(prices):
                    if len(entries := np.flatnonzero(np.isin(rows.positions, chosen))):
                        found.append(Prohibitive(variable, entries, upper))
        return found

    def add_hinges(self, problem: Problem, power_mw: Expr, kink_mw: Floats, side: Floats, rise: Floats) -> Expr:
        """Return rise * h for each kink of a cost, with a variable h >= 0 and h >= side * (power - kink)."""
        base = self._point.base
        hinge, dear = problem.variable("beyond kink", np.zeros(len(rise)), 0.0), self.is_prohibitive(rise)
        # Solvers relax every bound slightly, which a prohibitive price would turn into money.
        stiffness = np.where(dear, np.sqrt(rise * base / self.scale), 1.0)
        row = (hinge.expr - power_mw * (side / base)) * problem.parameter("stiffness", stiffness).expr
        problem.constrain("cost steps", row, -kink_mw * side / base * stiffness)
        if dear.any():
            problem.prohibitive.append(Prohibitive(hinge, np.flatnonzero(dear), at_upper=False))
        return problem.parameter("rise", rise * base).expr * hinge.expr

    def _variables(self, prices: Prices) -> list:
        known = self._point.variables
        return [each for name in _VARIABLES[prices.kind] for each in known.get((prices.elements.table, name), ())]

    def _of_dispatched(self, prices: Prices) -> Prices:
        """A price on a unit that cannot move adds a constant, and so says nothing of the slope."""
        rows = prices.elements
        if "controllable" not in rows.columns or rows.table in ("svc", "ssc", "vsc"):
            return prices
        free = np.concatenate([np.zeros(0, dtype=int), *(each.positions for each, _ in self._variables(prices))])
        unit = "p_mw" if prices.kind == "p" else "q_mvar"
        moves: Flags = np.isin(rows.positions, free)
        if f"min_{unit}" in rows.columns:
            moves &= rows[f"min_{unit}"] != rows[f"max_{unit}"]
        return Prices(prices.kind, rows.where(moves), prices.slope[moves], prices.size[moves], prices.width_mw[moves])

    def _marginal_price(self) -> float:
        """Return a lower bound on the dearest price in use. Every other source is taken to give all that it can."""
        grid = self._point.grid
        offers = [each for each in self._prices if each.kind == "p" and each.elements.table in GENERATORS]
        if not sum(len(each.size) for each in offers):
            return 0.0
        shortfall = 0.0
        for table in INFEED_SIGNS:
            rows = grid.live(table)
            priced = [each.elements.positions for each in offers if each.elements.table == table]
            others = rows.where(~np.isin(rows.positions, np.concatenate([np.zeros(0, dtype=int), *priced])))
            shortfall -= _most_infeed_mw(others).sum()
        size = np.concatenate([each.size for each in offers])
        capacity = np.concatenate(
            [np.minimum(each.width_mw, _most_infeed_mw(each.elements).clip(0)) for each in offers]
        )
        order = np.argsort(size)
        needed = int((np.cumsum(capacity[order]) < shortfall).sum())
        merit = size[order][min(needed, len(size) - 1)] if shortfall > 0 else 0.0
        # A unit that both buys and sells at one price, as an ext_grid often does, is never idle.
        return float(max(merit, *(each.size[_trades(each)].max(initial=0.0) for each in offers)))


def _ceiling(distinct: Floats, marginal: float) -> float:
    """Return the price above which one is prohibitive. `distinct` has each price once, in rising order."""
    # Past a wider gap than this, even a price that is in use would blur those below it, and so is handled apart.
    reachable = distinct[: np.append(distinct[1:] > _WIDEST_GAP * distinct[:-1], True).argmax() + 1]
    ceiling = _PROHIBITIVE * np.clip(marginal, reachable[0], reachable[-1])
    # One small price below a whole merit order, such as 0.001 for hydro, only stands for zero.
    above = reachable[reachable > ceiling]
    return float(_PROHIBITIVE * above[0] if (distinct <= ceiling).sum() == 1 and len(above) >= 3 else ceiling)


def _trades(prices: Prices) -> Flags:
    rows = prices.elements
    has_one_price = np.bincount(rows.positions)[rows.positions] == 1
    return has_one_price & ~(rows["min_p_mw"] >= 0) & ~(rows["max_p_mw"] <= 0)


def _most_infeed_mw(rows: Rows) -> Floats:
    """Return the most that each row can feed in, which for a fixed load is negative. In doubt it is too high."""
    sign = INFEED_SIGNS[rows.table]
    if rows.table in ("ward", "xward"):
        return -rows["ps_mw"] - np.minimum(rows["pz_mw"], 0)
    if rows.table.startswith("asymmetric"):
        return sign * (rows["p_a_mw"] + rows["p_b_mw"] + rows["p_c_mw"]) * rows["scaling"]
    if rows.table not in DISPATCHED:
        return np.zeros(len(rows))
    most = np.nan_to_num(sign * rows["max_p_mw" if sign > 0 else "min_p_mw"], nan=np.inf, posinf=np.inf)
    if rows.table in ("ext_grid", "source_dc"):
        return most
    given = sign * rows["p_dc_mw" if rows.table == "load_dc" else "p_mw"] * rows["scaling"]
    return np.where(rows["controllable"] | (rows["slack"] if rows.table == "gen" else False), most, given)
