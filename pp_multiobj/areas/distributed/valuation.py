"""The costs, prices and limits of a distributed run, which only the operators know."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.results.prices import COLUMNS
from pp_multiobj.results.report import joined_frames
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.study.conclude import Valuation
from pp_multiobj.study.coupling import Model, of_kind
from pp_multiobj.study.operating_points import PointGroup
from pp_multiobj.terms.algebra import WeightedSum


@dataclass
class AgreedValuation(Valuation):
    """What the operators say of a solution of the whole net's model, whose multipliers are their nodal prices."""

    model: Model
    solution: Solution
    money_weight: float | None
    cost: float
    terms: dict[str, float]
    binding: list[pd.DataFrame]
    """A table per operator."""
    violations: pd.DataFrame
    broken: pd.DataFrame = field(default_factory=pd.DataFrame)
    objective = WeightedSum((), 0.0)

    def tables(self, group: PointGroup, price_weights: Floats) -> list[dict[str, Any]]:
        (own,) = pandapower_tables(group.point, self.solution, price_weights)
        return [own | {"res_objective": pd.DataFrame({"value": self.terms}, dtype=float), "res_cost": self.cost}]

    def prices(self, group: PointGroup, tables: list[dict[str, Any]]) -> list[pd.DataFrame]:
        """Nobody has the whole grid's Jacobian, so a price is only split into that of the slack and the rest."""
        buses = tables[0]["res_bus"]
        price = buses["lam_p"].to_numpy() * (1.0 if self.money_weight else np.nan)
        energy = _slack_prices(self.model.grid, price)
        parts = dict.fromkeys(COLUMNS, 0 * price) | {"price": price, "energy": energy, "congestion": price - energy}
        return [self._with_blanks(pd.DataFrame(parts, buses.index))]

    def with_reference(self, grid: Grid, tables: dict[str, Any]) -> pd.DataFrame:
        table = tables["res_price"]
        table = table.assign(congestion=table["price"] - table["energy"])
        return self._with_blanks(super().with_reference(grid, tables | {"res_price": table}))

    def _with_blanks(self, table: pd.DataFrame) -> pd.DataFrame:
        """Only with linear flows is all the rest congestion, and only without contingencies."""
        if of_kind(self.model.couplings, Contingencies):
            table = table.assign(congestion=np.nan, security=np.nan)
        if form_of(self.model.grid).linear:
            return table
        return table.assign(loss=np.nan, congestion=np.nan, voltage=np.nan)

    def limits(self, price_weights: dict[Hashable, float]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Where both neighbours keep a tie line's limit, they share its shadow price."""
        figures = {"bound": "first", "value": "first", "shadow_price": "sum"}
        limits = joined_frames(self.binding)
        cell = ["table", "element", "limit", *limits.columns.intersection(["point"])]
        joined = limits.groupby(cell, sort=False, as_index=False, dropna=False).agg(figures)
        if "point" in joined:
            points = [each if pd.notna(each) else None for each in joined.pop("point")]
            joined["point"] = pd.Series(points, dtype=object)
        return joined.sort_values("shadow_price", ascending=False, ignore_index=True), self.violations

    def term_values(self, results: dict[Hashable, dict[str, Any]], weights: Floats) -> dict[str, float]:
        return self.terms


def with_prices(point: Point, solution: Solution, prices: Sequence[Mapping[str, pd.DataFrame]]) -> Solution:
    """Make the operators' `lam_p` and `lam_q`, by table of buses, the multipliers of the power balances."""
    duals = {block: np.zeros(block.size) for block in solution.values}
    for table, network in point.networks.items():
        if len(buses := point.grid.live(table)):
            joined = joined_frames([each[table] for each in prices if table in each]).reindex(buses.index)
            nodes = point.grid.nodes[table].of_bus[buses.positions]
            for column, balance in (("lam_p", network.p_balance), ("lam_q", network.q_balance)):
                if balance is not None and column in joined:
                    duals[balance][nodes] = joined[column].to_numpy() * point.base
    return replace(solution, duals=duals)


def joined_values(shares: Sequence[Mapping[Any, pd.Series]], key: Any, rows: Rows, otherwise: Floats) -> Floats:
    """Return a variable's value in each row, from the operator who has that row."""
    known = [each[key] for each in shares if len(each.get(key, ()))]
    values = pd.concat(known).reindex(rows.index).to_numpy() if known else np.full(len(rows), np.nan)
    return np.where(np.isnan(values), otherwise, values)


def joined_terms(values: list[dict[str, float]], peaks: list[list[str]]) -> dict[str, float]:
    """Return each term's sum over the operators, or the highest value of a term that does not add up."""
    highest, by_area = set(chain.from_iterable(peaks)), pd.DataFrame(values)
    return {name: float(by_area[name].max() if name in highest else by_area[name].sum()) for name in by_area.columns}


def _slack_prices(grid: Grid, prices: Floats) -> Floats:
    """Return, for each bus, the price at its island's slack."""
    nodes = grid.nodes["bus"]
    by_island = np.zeros(nodes.island.max() + 1)
    for rows in nodes.references:
        by_island[nodes.island[grid.node(rows)]] = prices[rows["bus"]]
    return np.append(by_island[nodes.island], np.nan)[nodes.of_bus]
