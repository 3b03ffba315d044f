"""Nodal prices (LMPs) and their components.

By the KKT conditions, the Lagrangian's gradient is zero in every angle, and in every voltage that no source sets:

    J' lam + sum over k of s_k = 0

J is the Jacobian of the power balance, and s_k the gradient of one kind of limit or term times its multipliers. This is
one linear system for the prices lam. Each s_k is one right-hand side, and so gives one component of the price.
"""

import logging
from collections import defaultdict
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Flags, Floats, Ints, square_matrix, stack, times, total
from pp_multiobj.data.frames import float_frame
from pp_multiobj.grid.slack_angles import held_ext_grids
from pp_multiobj.model import voltage_holders
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block, Variable
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.formulation import Formulation

logger = logging.getLogger(__name__)

PARTS = ("energy", "loss", "congestion", "voltage", "security")
COLUMNS = ("price", *PARTS, "margin_price")


def nodal_prices(point: Point, table: str, solution: Solution, weights: Floats) -> dict[str, Floats]:
    """Return the LMPs `lam_p`, and for AC buses `lam_q`: the balances' multipliers over each point's weight."""
    network = point.networks[table]
    balances = {"lam_p": network.p_balance} | ({"lam_q": network.q_balance} if table == "bus" else {})
    none = np.zeros(len(point.grid.nodes[table]))
    return {
        column: per_bus(point, solution.duals[block] if block else none, table)
        / weights[point.grid.tables[table].point]
        for column, block in balances.items()
    }


def weight_on_money(objective: Expression) -> float | None:
    """Return the weight on money, if it is positive. Of several kinds of money, the one that weighs most counts."""
    kinds = {type(term) for term, _ in objective.parts if term.is_money}
    weight = max((sum(weight for term, weight in objective.parts if type(term) is kind) for kind in kinds), default=0)
    return weight if weight > 0 else None


def price_tables(
    model: Formulation, weights: Floats, solution: Solution, objective: Expression, shared: dict[Block, str]
) -> list[pd.DataFrame]:
    """Return `res_price` for each weighted operating point. Without a weight on money it is blank.

    `shared` has the component of each constraint block that belongs to all points together.
    """
    point, buses, money_weight = model.point, model.point.grid.tables["bus"], weight_on_money(objective)
    columns = dict.fromkeys(COLUMNS, np.full(len(buses), np.nan))
    if money_weight is not None:
        balance = point.networks["bus"].p_balance
        assert balance is not None
        parts = {"price": solution.duals[balance]} | _split(model, weights, solution, objective, shared)
        columns |= {name: per_bus(point, values) for name, values in parts.items()}
        columns["margin_price"] = 0 * columns["price"]
    cells = np.column_stack(list(columns.values())) / ((money_weight or 1.0) * weights[buses.point, None])
    index = point.grid.parts()[0].tables["bus"].labels
    return [float_frame(dict(zip(COLUMNS, each.T, strict=True)), index) for each in np.split(cells, len(weights))]


def per_bus(point: Point, duals: Floats, table: str = "bus") -> Floats:
    return np.append(duals / point.base, np.nan)[point.grid.nodes[table].of_bus]


class _JacobianEntries(NamedTuple):
    """Rows of the Jacobian, entry by entry. Each of scipy's operations would check and build a new matrix."""

    rows: Ints
    columns: Ints
    values: Floats
    width: int

    @classmethod
    def of(cls, blocks: list[sp.csr_matrix]) -> "_JacobianEntries":
        """Return the rows of the blocks, one after the other."""
        counts = np.concatenate([np.diff(each.indptr) for each in blocks])
        columns, values = (np.concatenate([getattr(each, name) for each in blocks]) for name in ("indices", "data"))
        return cls(np.repeat(np.arange(len(counts)), counts), columns, values, blocks[0].shape[1])

    def weighted_sum(self, weights: Floats | Ints) -> Floats:
        """Return J' weights."""
        return np.bincount(self.columns, self.values * weights[self.rows], self.width).astype(float)

    def transposed(self, kept: Flags) -> sp.csc_matrix:
        """Return J' without the rows and columns that are not `kept`, and without the columns beyond those."""
        place = np.full(self.width, -1)
        place[np.flatnonzero(kept)] = np.arange(size := int(kept.sum()))
        rows, columns = place[self.rows], place[self.columns]
        inside = (rows >= 0) & (columns >= 0)
        return square_matrix(self.values[inside], columns[inside], rows[inside], size)


def _split(
    model: Formulation, weights: Floats, solution: Solution, objective: Expression, shared: dict[Block, str]
) -> dict[str, Floats]:
    point, network = model.point, model.point.networks["bus"]
    assert solution.program is not None and network.p_balance is not None
    size, island = point.va.size, point.grid.nodes["bus"].island
    held = point.grid.node(held_ext_grids(point.grid))
    reference = np.flatnonzero((point.va.lower == point.va.upper) & (np.bincount(held, minlength=size) == 0))
    reference = reference[np.argsort(island[reference])]
    slack = _slack_power(point) if model.critical_points else []
    voltages: list[Block] = [point.va, network.vm]
    jacobian = solution.program.jacobian(solution, [*voltages, *(variable for variable, _, _ in slack)])
    states = size + network.vm.size
    balance = _JacobianEntries.of([jacobian.pop(each) for each in (network.p_balance, network.q_balance) if each])
    slopes = _slopes(model, weights, solution, objective, jacobian, states, shared)
    if len(held):
        # A further fixed angle is an angle limit. Not every solver gives the multiplier of a fixed variable.
        duals = np.concatenate([solution.duals[each] for each in (network.p_balance, network.q_balance) if each])
        slopes["congestion"][held] -= balance.weighted_sum(duals)[held] + sum(slope[held] for slope in slopes.values())

    given = np.zeros(states, dtype=bool)
    given[reference] = True
    if network.q_balance is not None:
        sources = size + np.concatenate([reference, _voltage_sources(point)])
        given[sources] = True
        known = np.where(given, np.concatenate([np.zeros(size), solution.duals[network.q_balance]]), 0.0)
        own = np.concatenate([np.zeros(size), solution.duals[network.vm]])
        slopes["voltage"] += balance.weighted_sum(known)[:states] + own
    try:
        # The pattern is symmetric. Not told so, SuperLU takes ten times as long on large grids.
        # The factors are too sparse to gain from its panels and supernodes.
        pivoting = {"diag_pivot_thresh": 0.01, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        factors = splu(balance.transposed(~given), "MMD_AT_PLUS_A", **pivoting)
    except RuntimeError:
        logger.warning("The prices cannot be split: the operating point is singular")
        return {}
    at_reference = balance.weighted_sum(np.bincount(reference, minlength=states))[:states]
    sides, spread = np.array([at_reference, *(slopes[part] for part in PARTS[1:])]), np.zeros((len(PARTS), states))
    spread[:, ~given] = factors.solve(-sides[:, ~given].T).T
    delivery, parts = spread[0, :size], dict(zip(PARTS[1:], spread[1:, :size], strict=True))
    delivery[reference] = 1.0
    energy, security = solution.duals[network.p_balance][reference], np.zeros(len(reference))
    if slack:
        energy, security = _split_slack_price(model, solution, jacobian, slack, states, energy)
    parts["loss"] += energy[island] * (delivery - 1)
    parts["security"] += security[island] * delivery
    return {"energy": energy[island]} | parts


def _slopes(
    model: Formulation,
    weights: Floats,
    solution: Solution,
    objective: Expression,
    jacobian: dict[Block, sp.csr_matrix],
    states: int,
    shared: dict[Block, str],
) -> dict[str, Floats]:
    """Return the gradients s_k in the angles and voltages, by the price component that each belongs to."""
    slopes: dict[str, Floats] = defaultdict(lambda: np.zeros(states))
    part_of = model.price_parts() | shared
    for block, rows in jacobian.items():
        if not isinstance(block.stands_for, Variable) and (part := part_of.get(block.stands_for or block)):
            slopes[part] += _JacobianEntries.of([rows]).weighted_sum(solution.duals[block])[:states]
    x = stack([model.point.va.expr, model.point.networks["bus"].vm.expr])
    for term, weight in objective.parts:
        is_of_all_steps = model.scope == "step" and (term.spans_steps or term.takes_worst_step)
        expr = None if is_of_all_steps else model.formula(term).quantity.expr
        if weight and isinstance(expr, ca.MX) and ca.depends_on(expr, x):
            slopes[term.price_part] += weight * solution.evaluate(ca.gradient(total(times(expr, weights)), x))[0]
    return slopes


def _voltage_sources(point: Point) -> Ints:
    grid, vm = point.grid, point.networks["bus"].vm
    generators = [each for each in voltage_holders(grid) if each.is_generator]
    nodes = [
        each.nodes(grid)[np.isin(each.rows.positions, grid.live(each.rows.table).positions)] for each in generators
    ]
    return np.concatenate([*nodes, np.flatnonzero(vm.lower == vm.upper)])


def _slack_power(point: Point) -> list[tuple[Variable, Ints, Ints]]:
    """Return the variables that hold the slack units' P, with those units' entries and islands."""
    nodes, found = point.grid.nodes["bus"], []
    for table in ("ext_grid", "gen"):
        for rows, variable in point.variables.get((table, "p_mw"), []):
            if len(entries := np.flatnonzero(nodes.is_reference(rows))):
                found.append((variable, entries, nodes.island[point.grid.node(rows)[entries]]))
    return found


def _split_slack_price(
    model: Formulation,
    solution: Solution,
    jacobian: dict[Block, sp.csr_matrix],
    slack: list[tuple[Variable, Ints, Ints]],
    first: int,
    price: Floats,
) -> tuple[Floats, Floats]:
    """Split the LMP at the slack bus into the unit's own offer and limits, and its effect at the critical points."""
    assert solution.program is not None
    critical = {block for point in model.critical_points for block in point.problem.constraints}
    slopes = {False: np.zeros(1), True: np.zeros(1)}
    for block, rows in jacobian.items():
        if not isinstance(block.stands_for, Variable):
            is_shared = (block.stands_for or block) in critical
            slopes[is_shared] = slopes[is_shared] + rows.T @ solution.duals[block]
    energy, security = price.copy(), np.zeros(len(price))
    for variable, entries, islands in slack if len(slopes[True]) > 1 else ():
        offer = solution.evaluate(ca.gradient(solution.program.objective, variable.expr))[0] + solution.duals[variable]
        own, shared = (np.broadcast_to(slopes[key], len(slopes[True]))[first + entries] for key in (False, True))
        energy[islands], security[islands] = offer[entries] + own, shared
        first += variable.size
    return energy, security
