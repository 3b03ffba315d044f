"""A distributed slack: the running generators of each island share its imbalance by their weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, add_up, pick, stack
from pp_multiobj.data.commitment import COMMITTED, is_committable
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.slack_angles import held_ext_grids
from pp_multiobj.model.commitment import all_off, is_on
from pp_multiobj.model.link import Link
from pp_multiobj.optim.blocks import Block
from pp_multiobj.optim.problem import Problem

_WHOLE = 1e-9


class DistributedSlack:
    """Adds P = P_parent + weight u k, with one k for each island. Where no running unit has a weight, the slack has.

    A product with u is a variable y of its own. The power flow has its equation, and an OPF has linear inequalities
    that say the same for whole u (McCormick).
    """

    def __init__(self, link: Link, generators: list[Rows], weights: Mapping[str, Floats]) -> None:
        self._link, grid, nodes = link, link.grid, link.grid.nodes["bus"]
        self._count = count = nodes.island.max() + 1
        self._islands = islands = np.concatenate([nodes.island[grid.node(rows)] for rows in generators])
        shares = np.concatenate(
            [
                weights[rows.table][rows.positions] if rows.table in weights else np.zeros(len(rows))
                for rows in generators
            ]
        )
        is_slack = np.concatenate([nodes.is_reference(rows) for rows in generators])
        total = np.bincount(islands, shares, count)
        self._shares = np.where(total[islands] > 0, shares / np.where(total > 0, total, 1.0)[islands], is_slack)
        # A converter that forms an island takes its difference.
        free = np.where(np.bincount(islands, is_slack, count) > 0, np.inf, 0.0)
        self._k = link.child.problem.variable("distributed slack", np.zeros(count), -free, free)
        self._product: Block | None = None
        can_stop = np.concatenate([is_committable(rows) for rows in generators]) & (shares > 0)
        if can_stop.any():
            taken = self._taken_while_on(generators, can_stop, is_slack)
        else:
            taken = pick(self._k.expr, islands) * self._shares
        ends = np.cumsum([len(rows) for rows in generators])
        for rows, end in zip(generators, ends, strict=True):
            link.keep(rows, "p_mw", offset=pick(taken, np.arange(end - len(rows), end)) * link.child.base)
        references = np.concatenate([grid.node(rows) for rows in nodes.references])
        at = np.setdiff1d(grid.node(held_ext_grids(grid)), references)
        link.child.va.lower[at], link.child.va.upper[at] = -np.inf, np.inf

    def _taken_while_on(self, generators: list[Rows], can_stop: Flags, is_slack: Flags) -> Expr:
        """Return what each generator takes. y has the committable ones, and then the slacks that may stand in."""
        point, islands, shares = self._link.child, self._islands, self._shares
        firm = np.where(can_stop, 0.0, shares)
        self._firm = np.bincount(islands, firm, self._count)
        self._units, self._slacks = np.flatnonzero(can_stop), np.flatnonzero(is_slack & (self._firm[islands] == 0))
        self._on = pick(stack([is_on(point, rows) for rows in generators if len(rows)]), self._units)
        none_runs = pick(all_off(self._on, islands[self._units], self._count), islands[self._slacks])
        at = np.append(self._units, self._slacks)
        self._y = point.problem.variable("share of slack", np.zeros(len(at)))
        factors = stack([self._on * shares[self._units], none_runs])
        self._product = point.problem.equate("share of slack", self._y.expr - factors * pick(self._k.expr, islands[at]))
        return pick(self._k.expr, islands) * firm + add_up(self._y.expr, at, len(islands))

    def make_linear(self, problem: Problem) -> None:
        """In an OPF, let |y| <= u M and |y - weight k| <= (1 - u) M take the place of the product."""
        if self._product is None:
            return
        problem.constraints.remove(self._product)
        islands, shares, on = self._islands[self._units], self._shares[self._units], self._on
        least = np.ones(self._count)
        np.minimum.at(least, islands, shares)
        most = self._most_imbalance()
        most_k = most / np.where(self._firm > 0, self._firm, least)
        y = pick(self._y.expr, np.arange(len(shares)))
        _within(problem, y, on * most)
        # With a variable for the difference, a fixed u turns all these rows into bounds.
        spared = problem.variable("spared share of slack", np.zeros(len(shares)))
        problem.equate("spared share of slack", pick(self._k.expr, islands) * shares - y - spared.expr)
        _within(problem, spared.expr, (1 - on) * (shares * most_k[islands]))
        slack, unit = np.nonzero(self._islands[self._slacks, None] == islands)
        if len(slack):
            _within(problem, pick(self._y.expr, len(shares) + slack), (1 - pick(on, unit)) * most)

    def _most_imbalance(self) -> float:
        """Return twice all fixed powers and the ranges of all units, in per unit."""
        grid = self._link.parent.grid
        units = map(grid.live, ("ext_grid", "gen", "sgen", "load", "storage"))
        limits = np.concatenate([rows[column] for rows in units for column in ("min_p_mw", "max_p_mw")])
        return 2 * (grid.fixed_power + float(np.nansum(np.abs(limits))) / grid.base_mva)

    def is_relaxed(self, values: Mapping[Any, Floats]) -> bool:
        """Tell whether some u is not whole in an OPF, whose state is then no power flow."""
        if self._product is None:
            return False
        on = np.concatenate([values[each] for _, each in self._link.parent.variables["gen", COMMITTED]])
        return bool(np.abs(on - on.round()).max() > _WHOLE)


def _within(problem: Problem, values: Expr, room: Expr) -> None:
    problem.constrain("share of slack", stack([values - room, -values - room]), upper=0.0)
