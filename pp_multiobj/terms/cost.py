"""Money: the polynomial and stepped costs of pandapower's cost tables."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick, plus, stack, symbolic, times
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.costs import COEFFICIENTS, cost_lines, cost_summands, has_cost, orphaned_costs
from pp_multiobj.data.tables import Rows
from pp_multiobj.data.warning_log import name_rows
from pp_multiobj.grid.columns import COST_COLUMNS, DISPATCHED, FIXED_UNLESS_CONTROLLABLE, INFEED_SIGNS, UNITS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.commitment import is_on
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.formulation import Formulation
from pp_multiobj.terms.price_level import PriceLevel, Prices


class Cost(Term):
    """The cost per hour, which is the sum of `net.poly_cost` and `net.pwl_cost`. It is the default objective.

    A unit that is off costs nothing. The cost of a start or a stop is spread over the hours of its step.

    The bids of loads are negative costs, so `-Cost()` is the welfare.

    Args:
        name: Its name in the results.

    Examples:
        The cost is the one that `pp.rundcopp` finds.

        >>> net = pn.case9()
        >>> round(mo.rundcopp(net, objective=mo.Cost()).objective["cost"])
        5216
    """

    price_part, is_money, stacks = "loss", True, True

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        _refuse_stray_costs(point.grid.parts()[0])
        smooth, prices = _polynomial(point)
        steps = _Steps(point)
        level = PriceLevel(point, prices + steps.prices)
        model.problem.prohibitive += level.prohibitive()
        quantity = Quantity(plus(smooth, steps.flattest()), level.scale, steepness=level.steepness, finest=level.finest)
        if not (len(steps.kinks) or point.further_costs):
            return Formula(quantity)
        expr = quantity.expr + sum(each.bound for each in point.further_costs)
        if len(steps.kinks):
            expr += steps.add_hinges(model.problem, level)
        support = tuple(each.support for each in point.further_costs)
        reason = "the net has stepped costs" if len(steps.kinks) else "the net has costs of starts and stops"
        return Formula(replace(quantity, expr=expr, exact=partial(money, point), support=support), "down", reason)


class Generation(Term):
    """The MW that are generated, minus those that controllable loads and storage units consume.

    It is the default objective of a net without costs.

    Args:
        name: Its name in the results.

    Examples:
        The DC OPF has no losses, so the generation equals the load of 315 MW.

        >>> net = pn.case9()
        >>> round(mo.rundcopp(net, objective=mo.Generation()).objective["generation"])
        315
    """

    stacks = True

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        point, generated = model.point, symbolic(np.zeros(len(model.point.grid.labels)))
        for table in DISPATCHED:
            if len(rows := generation_rows(point.grid, table)):
                power = pick(point.outputs.column(table, COST_COLUMNS[table][0]), rows.positions)
                generated += INFEED_SIGNS[table] * point.sum_by_point(power, rows.point)
        return Formula(Quantity(generated, point.base))


def generation_rows(grid: Grid, table: str) -> Rows:
    """Return the rows that `Generation` counts: all that hold a voltage, and the controllable ones of the others."""
    rows = grid.live(table)
    return rows.where(rows["controllable"]) if table in FIXED_UNLESS_CONTROLLABLE else rows


def _refuse_stray_costs(grid: Grid) -> None:
    """Beside a unit without a cost, a cost without a unit may be that unit's, under a wrong index."""
    if not (orphans := list(orphaned_costs(grid.tables))):
        return
    units = [rows.where(rows["controllable"] | (rows.table == "ext_grid")) for rows in map(grid.live, UNITS)]
    if unpriced := name_rows(*(rows.where(~has_cost(grid.tables, rows)) for rows in units)):
        cure = f"and {unpriced} can move but has no cost. Correct this row if it is meant for such a unit, or drop it"
        for rows in orphans:
            rows.refuse(True, "element", f"is not in net.{rows['et'][0]}, {cure}")
        grid.tables.raise_faults()


def has_costs(point: Point) -> bool:
    return len(point.grid.tables["poly_cost"]) + len(point.grid.tables["pwl_cost"]) + len(point.further_costs) > 0


def money(point: Point, solution: Solution) -> Floats:
    """Return the cost of a solution at each operating point, whatever was minimised."""
    cost, priced = np.zeros(len(point.grid.labels)), [*_priced(point, "poly_cost"), *_priced(point, "pwl_cost")]
    pairs = [stack([power, is_on(point, _elements(point, rows))]) for _, rows, power in priced]
    further, *values = solution.evaluate(sum((each.exact for each in point.further_costs), cost), *pairs)
    for (kind, rows, _), pair in zip(priced, values, strict=True):
        power, on = np.split(pair, 2)
        np.add.at(cost, rows.point, cost_summands(rows, kind, power).sum(axis=0) * on)
    return cost + further


def _priced(point: Point, cost_table: str) -> Iterator[tuple[str, Rows, Expr]]:
    """Yield "p" or "q", cost rows of live elements of one table, and those elements' power in MW or Mvar."""
    tables = point.grid.tables
    costs = tables[cost_table]
    if not len(costs):
        return
    if cost_table == "pwl_cost":
        applies = {kind: costs["power_type"] == kind for kind in "pq"}
    else:
        applies = {kind: np.any([costs[name] for name in COEFFICIENTS[kind]], axis=0) for kind in "pq"}
    for table in sorted(set(costs["et"].tolist())):
        for kind, column in zip("pq", COST_COLUMNS[table], strict=True):
            rows = costs.where(applies[kind] & (costs["et"] == table))
            if not (len(rows) and len(rows := rows.where(tables.locate(table, rows["element"]) >= 0))):
                continue
            positions = _elements(point, rows).positions
            live = np.bincount(point.outputs.positions(table, column), minlength=len(tables[table]))[positions] > 0
            if live.any():
                yield kind, rows.where(live), pick(point.outputs.column(table, column), positions[live])


def _elements(point: Point, costs: Rows) -> Rows:
    """Return the element of each cost row. They are all in one table."""
    table = str(costs["et"][0])
    tables = point.grid.tables
    return tables[table].where(tables.locate(table, costs["element"]) + costs.point * len(tables.net[table]))


def _polynomial(point: Point) -> tuple[Expr, list[Prices]]:
    """Return the sum of c0 * u + c1 * p + c2 * p² at each operating point, and each unit's typical price."""
    powers, coefficients, points, prices = [], [np.zeros((3, 0))], [np.zeros(0, dtype=int)], []
    while_on: Expr = 0.0
    for kind, rows, power in _priced(point, "poly_cost"):
        powers.append(power)
        points.append(rows.point)
        coefficients.append(own := np.array([rows[name] for name in COEFFICIENTS[kind]]))
        if is_committable(elements := _elements(point, rows)).any():
            while_on += point.sum_by_point((is_on(point, elements) - 1) * own[0], rows.point)
        size = np.abs(own[1]) + np.abs(own[2]) * point.base
        prices.append(Prices(kind, elements, own[1], size, np.full(len(rows), np.inf)))
    power, (constant, linear, quadratic), at = stack(powers), np.hstack(coefficients), np.concatenate(points)
    curved, parameter = np.flatnonzero(quadratic), point.problem.parameter
    cost = parameter("c0", np.bincount(at, constant, len(point.grid.labels))).expr
    cost = plus(cost, point.sum_by_point(times(parameter("c1", linear).expr, power), at))
    if len(curved):
        squares = times(parameter("c2", quadratic[curved]).expr, pick(power, curved) ** 2)
        cost = plus(cost, point.sum_by_point(squares, at[curved]))
    return cost + while_on, prices


class _Steps:
    """Stepped costs. Each is its flattest line, plus rise * max(0, ±(p - kink)) for every kink on either side of that.

    Attributes:
        kinks: A row per kink: the position of its cost, its MW, its side (+1 or -1), and the rise of the price.
    """

    def __init__(self, point: Point) -> None:
        self._point, self.prices = point, list[Prices]()
        flattest: list[tuple[float, float]] = []
        states = []
        powers, points, kinks = [], [np.zeros(0, dtype=int)], [np.zeros((0, 4))]
        for kind, rows, power in _priced(point, "pwl_cost"):
            lines, widths = cost_lines(rows), []
            for slopes, offsets in lines:
                first, at = np.abs(slopes).argmin(), np.flatnonzero(np.diff(slopes) > 0)
                mw = -np.diff(offsets)[at] / np.diff(slopes)[at]
                owner, side = np.full(len(at), len(flattest)), np.where(at >= first, 1, -1)
                kinks.append(np.column_stack([owner, mw, side, np.diff(slopes)[at]]))
                flattest.append((slopes[first], offsets[first]))
                widths.append(np.zeros(len(slopes)))
                widths[-1][np.append(at, -1)] = np.diff([0.0, *mw.clip(0), np.inf])
            elements = _elements(point, rows).where(np.repeat(np.arange(len(rows)), list(map(len, widths))))
            slopes = np.concatenate([each for each, _ in lines])
            self.prices.append(Prices(kind, elements, slopes, np.abs(slopes), np.concatenate(widths)))
            powers.append(power)
            points.append(rows.point)
            states.append(is_on(point, _elements(point, rows)))
        self._is_off = None if all(isinstance(each, np.ndarray) for each in states) else 1 - stack(states)
        self._points = np.concatenate(points)
        self._power, self._flattest, self.kinks = stack(powers), np.array(flattest), np.vstack(kinks)

    def flattest(self) -> Expr:
        if not len(self._flattest):
            return 0.0
        parameter, (slope, offset) = self._point.problem.parameter, self._flattest.T
        lines = parameter("slope", slope).expr * self._power + parameter("offset", offset).expr
        if self._is_off is not None:
            lines -= self._is_off * offset
        return self._point.sum_by_point(lines, self._points)

    def add_hinges(self, problem: Problem, level: PriceLevel) -> Expr:
        owner, (mw, side, rise) = self.kinks[:, 0].astype(int), self.kinks.T[1:]
        power = pick(self._power, owner)
        if self._is_off is not None:  # the kinks move to zero with u
            power += pick(self._is_off, owner) * mw
        added = level.add_hinges(problem, power, mw, side, rise)
        return self._point.sum_by_point(added, self._points[owner])
