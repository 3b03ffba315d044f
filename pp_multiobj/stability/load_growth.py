"""Load growth: a variable λ that scales the loads of a point, and the generation that covers them."""

from collections.abc import Mapping

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.slack_angles import angle_holders
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point

GROWING_LOADS = ("load", "motor", "asymmetric_load", "load_dc")
GROWTH_RANGE = (-0.999, 1e4)
_POWERS = ("p", "q", "p_mw", "q_mvar")


class LoadGrowth:
    """Scales loads by 1 + d λ and generators by 1 + d (λ + k). Add it to a point before its elements are built.

    Args:
        direction: By table, the factor d of each row. In a table that is missing, it is one.
        distributed_slack: Whether each island has a variable k, by which its generators share the losses.
    """

    def __init__(
        self, point: Point, direction: Mapping[str, Floats] | None = None, distributed_slack: bool = True
    ) -> None:
        self._grid, self._direction = point.grid, direction or {}
        self.variable = point.problem.variable("growth", 0.0, *GROWTH_RANGE)
        # An island behind a converter is balanced by that converter.
        nodes = self._grid.nodes["bus"]
        own = [self._islands(rows) for rows in nodes.references if rows.table != "vsc"]
        islands, count = np.concatenate([np.zeros(0, dtype=int), *own]), nodes.island.max() + 1
        free = np.where(np.isin(np.arange(count), islands) & distributed_slack, np.inf, 0.0)
        self._loss_share = point.problem.variable("generation growth", np.zeros(count), -free, free)
        self._island_growth = self._loss_share.expr + self.variable.expr
        point.adjust_given = self._scale

    def direction(self, rows: Rows) -> Floats:
        """Return d."""
        return self._direction.get(rows.table, np.ones(len(rows.labels)))[rows.positions]

    def load_factor(self, rows: Rows) -> Expr:
        """Return 1 + d λ."""
        return self.variable.expr * self.direction(rows) + 1

    def generation_factor(self, rows: Rows) -> Expr:
        """Return 1 + d (λ + k)."""
        return pick(self._island_growth, self._islands(rows)) * self.direction(rows) + 1

    def direction_by_node(self) -> Floats:
        """Return d for a further load at each node: the mean of the loads that are there, weighted by their size."""
        size, loads = len(self._grid.nodes["bus"]), self._grid.live("load")
        if "load" not in self._direction:
            return np.ones(size)
        nodes, weights = self._grid.node(loads), np.abs(loads["p_mw"] * loads["scaling"]) + 1e-9
        total = np.bincount(nodes, weights, size)
        return np.bincount(nodes, weights * self.direction(loads), size) / np.where(total > 0, total, 1.0)

    def share(self, link: Link, generators: list[Rows]) -> None:
        """Add P = (1 + d (λ + k)) P_parent for the dispatched generators. This is a link's `balance`."""
        grid, nodes, gens = self._grid, self._grid.nodes["bus"], self._grid.live("gen")
        everyone = [*generators, gens.where(~dispatchable(grid, gens))]
        islands = np.concatenate([self._islands(rows) for rows in everyone])
        grows = np.concatenate([self.direction(rows) != 0 for rows in everyone])
        units, growing = np.bincount(islands), np.bincount(islands, grows)
        holders = angle_holders(grid)
        if (steered := self.direction(holders) != 1).any():
            raise ValueError(
                f"The direction cannot steer ext_grid {holders.index[steered][0]}: its island has several fixed "
                "angles, which decide the shares. Give it the factor 1, or set fixed_angle to False."
            )
        for rows in generators:
            island, is_slack = self._islands(rows), nodes.is_reference(rows)
            # A slack that is alone takes everything, even if it gives nothing now. Fixed angles share it as in runpp.
            balances = is_slack & ((units[island] == 1) | ((growing[island] == 1) & (self.direction(rows) != 0)))
            if rows.table == "ext_grid":
                balances |= np.isin(rows.positions, holders.positions)
            if len(stuck := rows.where(is_slack & ~balances & (growing[island] == 0))):
                raise ValueError(f"The direction lets no generator grow in the island of {rows.table} {stuck.index[0]}")
            self._loss_share.lower[island[balances]] = self._loss_share.upper[island[balances]] = 0.0
            link.keep(rows.where(~balances), "p_mw", self.generation_factor(rows.where(~balances)))

    def _islands(self, rows: Rows) -> Ints:
        return self._grid.nodes["bus"].island[self._grid.node(rows)]

    def _scale(self, rows: Rows, name: str, value: Expr) -> Expr:
        if name in _POWERS and rows.table in GROWING_LOADS:
            return value * self.load_factor(rows)
        return value * self.generation_factor(rows) if name in _POWERS and rows.table == "gen" else value
