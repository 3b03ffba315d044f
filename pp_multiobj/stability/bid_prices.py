"""The nodal price as each dispatched unit sees it: equation (9) of Milano et al.

By the KKT conditions, the Lagrangian's gradient is zero in each unit's P. With ρ the multipliers of the power balances,
c for a critical point, μ those of the unit's P limits, and f the factor by which the unit has grown there:

    ρ_P = bid ± (μ_max - μ_min) - ρ_Q tan φ - f ρ_cP - f ρ_cQ tan φ

The sign is plus for a generator, and tan φ counts only for a unit with a constant power factor.
"""

from collections import defaultdict

import casadi as ca
import numpy as np
import pandas as pd
import scipy.sparse as sp

from pp_multiobj.arrays import Floats, stack, total
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.model.elements.units import UNIT_TABLES, q_per_p
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block, Variable
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.prices import weight_on_money
from pp_multiobj.stability.critical_point import CriticalPoint
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.formulation import Formulation

_PARTS = ("bid", "bid_limit", "reactive", "critical_p", "critical_q")
_Units = list[tuple[Rows, Variable]]


def bid_price_table(
    terms: Formulation,
    criticals: list[CriticalPoint],
    solution: Solution,
    objective: Expression,
    nodal_price: Floats | None,
    weight: float,
) -> pd.DataFrame:
    """Return `res_bid_price` of one operating point, whose multipliers are its prices times `weight`.

    `nodal_price` is by bus, and includes the share of any contingencies. Without it, the prices are blank.
    """
    point = terms.point
    units = [each for table in UNIT_TABLES for each in point.variables.get((table, "p_mw"), [])]
    buses = point.grid.tables["bus"].index
    names = [(rows.table, *each) for rows, _ in units for each in zip(rows.index, buses[rows["bus"]], strict=True)]
    table = pd.DataFrame(names, columns=["table", "element", "bus"])
    if nodal_price is None or not units:
        return table.assign(**dict.fromkeys(("price", *_PARTS, "other"), np.nan))
    unit = point.base * weight
    price = np.concatenate([nodal_price[rows["bus"]] for rows, _ in units]) * unit
    hours = weight / (weight_on_money(objective) or 1.0)
    parts = _split(terms, criticals, units, solution, objective * hours, price)
    return table.assign(**{name: each / unit + 0.0 for name, each in parts.items()})


def _split(
    terms: Formulation,
    criticals: list[CriticalPoint],
    units: _Units,
    solution: Solution,
    objective: Expression,
    price: Floats,
) -> dict[str, Floats]:
    assert solution.program is not None
    point, powers = terms.point, [variable for _, variable in units]
    jacobian = solution.program.jacobian(solution, powers)
    sign = np.concatenate([np.full(len(rows), INFEED_SIGNS[rows.table]) for rows, _ in units])
    tan_phi = np.concatenate([_tan_phi(rows) for rows, _ in units])
    parts: dict[str, Floats] = defaultdict(lambda: np.zeros(len(sign)))
    parts["bid"] = sign * _marginal_cost(terms, powers, solution, objective, jacobian)
    parts["bid_limit"] = sign * np.concatenate([solution.duals[each] for each in powers])
    parts["reactive"] = -_q_multipliers(point, units, solution) * tan_phi
    for critical in criticals:
        # Each row of such a block is P_c - f P. A margin with the weight 0 is no part of the program.
        for block in (each.block for each in critical.link.kept if each.name == "p_mw" and each.block in jacobian):
            growth = -(jacobian[block].T @ np.ones(block.size))
            through_q = -growth * _q_multipliers(critical.point, units, solution) * tan_phi
            parts["critical_q"] += through_q
            parts["critical_p"] += sign * (jacobian[block].T @ solution.duals[block]) - through_q
    other = price - sum(parts.values())
    # Not every solver gives the multiplier of a fixed variable.
    is_fixed = np.concatenate([rows["min_p_mw"] == rows["max_p_mw"] for rows, _ in units])
    parts["bid_limit"] += other * is_fixed
    return {"price": price} | {name: parts[name] for name in _PARTS} | {"other": other * ~is_fixed}


def _q_multipliers(point: Point, units: _Units, solution: Solution) -> Floats:
    """Return ρ_Q at each unit's bus."""
    balance, nodes = point.networks["bus"].q_balance, np.concatenate([point.grid.node(rows) for rows, _ in units])
    assert balance is not None  # a margin needs the AC OPF
    return solution.duals[balance][nodes]


def _tan_phi(rows: Rows) -> Floats:
    if "constant_power_factor" not in rows.columns:
        return np.zeros(len(rows))
    return np.where(rows["constant_power_factor"], q_per_p(rows), 0.0)


def _marginal_cost(
    terms: Formulation,
    powers: list[Variable],
    solution: Solution,
    objective: Expression,
    jacobian: dict[Block, sp.csr_matrix],
) -> Floats:
    """Return the slope of the objective's money in each power. A stepped cost has part of it in its constraints."""
    x = stack([each.expr for each in powers])
    slope = np.zeros(x.numel())
    for term, weight in objective.parts:
        if term.is_money and weight:
            quantity = terms.formula(term).quantity
            if isinstance(quantity.expr, ca.MX):
                slope += weight * solution.evaluate(ca.gradient(total(quantity.expr), x))[0]
            for block in (each for part in quantity.support for each in part.constraints if each in jacobian):
                slope += jacobian[block].T @ solution.duals[block]
    return slope
