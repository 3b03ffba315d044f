"""What opening or closing some edges would do to an answer, without a solve.

The injections stay, and the flows shift as in the `LinearGrid`. Each limit that binds prices the change of its flow, in
the state after its own outage. In AC the losses have a price too. What those two leave unexplained of the nodal prices,
such as voltage limits and the user's own terms, prices the pair of injections that stands for a move.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Complexes, Flags, Floats, Ints
from pp_multiobj.study.coupling import Answer
from pp_multiobj.switching.graph import WHOLE, Graph
from pp_multiobj.switching.meshed.linear_grid import NONE, Changes, LinearGrid
from pp_multiobj.switching.meshed.solved_point import Outages, Ratings, SolvedPoint, edges_of

_MOST_POINTS = 12
_MOST_OUTAGES = 30
"""How many of the outages that lie nearest to a move are checked after it."""
_CAUTIOUS_RELIEF = 0.1
"""As a share of the rating."""
_VOLTAGE_UNIT = 0.1
"""The per-unit voltage that weighs as much as an overload of a whole rating."""


class _PricedLimits(NamedTuple):
    """The flow limits of one state that have a price, which holds until the flow has fallen by `most_relief`."""

    outage: Changes
    edges: Ints
    prices: Floats
    most_relief: Floats
    """A row for the bold estimate, and one for the cautious."""


class Estimates:
    """The estimates from one answer. If that breaks limits, they are of its violation and not of its objective."""

    def __init__(self, graph: Graph, closed: Flags, ratings: Ratings, answer: Answer, is_soft: bool) -> None:
        self.factors, self.outages = LinearGrid(graph, closed), Outages(graph, answer)
        points = [SolvedPoint(graph, self.factors, answer, label) for label in answer.results]
        limits = answer.report.violations if is_soft else answer.report.binding
        if len(points) > _MOST_POINTS:
            stress = [len(each.own_rows(limits)) if is_soft else each.bus_prices.std() for each in points]
            points = [points[at] for at in np.argsort(stress, kind="stable")[-_MOST_POINTS:]]
        kind = _OfViolation if is_soft else _OfObjective
        self._points = [
            kind(graph, self.factors, ratings, self.outages, each, each.own_rows(limits)) for each in points
        ]

    def flows(self) -> Floats:
        """Return the largest flow of each edge."""
        return np.max([np.abs(each.drops * self.factors.susceptance) for each in self._points], axis=0)

    def promise(self) -> Floats:
        """Return a rough size of what each edge's move changes, which takes no solve for that edge."""
        return np.sum([each.promise() for each in self._points], axis=0)

    def change(self, moves: Changes) -> Floats:
        """Return a bold and a cautious change for each row, which are NaN if the row splits an island.

        The bold one takes the present prices to hold. In the other, a limit stops binding once it has some room.
        """
        return np.sum([each.change(moves) for each in self._points], axis=0)

    def charge(self, moves: Changes) -> Floats:
        """Return a guess at what it takes to mend the limits that each row breaks, intact and after outages."""
        return np.sum([each.charge(moves) for each in self._points], axis=0)


class _OfPoint:
    """The estimates at one operating point. A subclass sets the prices."""

    def __init__(
        self,
        graph: Graph,
        factors: LinearGrid,
        ratings: Ratings,
        outages: Outages,
        point: SolvedPoint,
        limits: pd.DataFrame,
    ) -> None:
        self._graph, self._factors, self._ratings, self._outages = graph, factors, ratings, outages
        self.drops = point.drops
        self._flows = self.drops * factors.susceptance * factors.closed
        self._resistance = graph.branches.impedance.real * ~graph.is_coupler
        self._limits: list[_PricedLimits] = []
        self._bus_prices: Complexes = point.bus_prices
        self._unexplained: Complexes = np.zeros(len(self.drops), dtype=complex)
        self._loss_price = 0.0
        self._overload_price: Floats | float = 0.0
        edge, state = (
            edges_of(graph, limits["table"], limits["element"]),
            outages.labels.get_indexer(pd.Index(limits["contingency"])),
        )
        rating = np.where(limits["contingency"].isna(), ratings.intact[edge], ratings.after_outage[edge])
        is_flow = (edge != NONE) & np.isfinite(rating) & ~limits["limit"].astype(str).str.contains("tap_|change|range")
        self._set_prices(point, limits.assign(edge=edge, state=state, rating=rating, is_flow=is_flow))

    def _set_prices(self, point: SolvedPoint, limits: pd.DataFrame) -> None:
        raise NotImplementedError

    def _price_limits(self, limits: pd.DataFrame, prices: Floats, most_relief: Floats) -> None:
        for state in np.unique(limits["state"]):
            own, outage = (limits["state"] == state).to_numpy(), self._outages.changes.take(np.array([state]))
            if np.isfinite(self._factors.transfers(self.drops, outage)).all():
                self._limits.append(
                    _PricedLimits(outage, limits["edge"].to_numpy()[own], prices[own], most_relief[:, own])
                )

    def _across(self) -> Complexes:
        branches = self._graph.branches
        return self._bus_prices[branches.from_bus] - self._bus_prices[branches.to_bus]

    def promise(self) -> Floats:
        slopes = np.zeros(len(self.drops))
        for each in self._limits:
            np.add.at(slopes, each.edges, each.prices)
        spread = self._factors.transfer_prices(slopes * np.exp(1j * np.angle(self._flows)))
        prices = np.abs(spread) + np.abs(self._across()) + slopes
        return prices * np.abs(self.drops * self._factors.susceptance)

    def change(self, moves: Changes) -> Floats:
        factors = self._factors
        found = (factors.transfers(self.drops, moves) * self._unexplained[moves.edges].conj()).real.sum(axis=1)
        found = np.tile(found, (2, 1))
        for outage, edges, prices, most_relief in self._limits:
            rise = factors.flows_after(self.drops, moves.then(outage), edges) - factors.flows_after(
                self.drops, outage, edges
            )
            found += np.fmax(np.nan_to_num(rise), -most_relief[:, None]) @ prices
        if self._loss_price:
            squares = factors.flows_after(self.drops, moves) ** 2 - np.abs(self._flows) ** 2
            found += self._loss_price * squares @ self._resistance
        return found - (moves.shares * self._worth_of_charging()[moves.edges]).sum(axis=1)

    def _worth_of_charging(self) -> Floats:
        """A line that is opened at one end goes on charging."""
        graph, branches, prices = self._graph, self._graph.branches, self._bus_prices.imag
        worth = prices[branches.from_bus] * branches.circuit.b_from + prices[branches.to_bus] * branches.circuit.b_to
        worth[graph.edge[(graph.end != WHOLE) & graph.keeps_charging]] = 0.0
        return worth

    def charge(self, moves: Changes) -> Floats:
        factors = self._factors
        excess = factors.flows_after(self.drops, moves) - np.fmax(self._ratings.intact, np.abs(self._flows))
        for outages in map(self._outages.changes.take, self._nearest_outages(moves).T):
            allowed = np.fmax(self._ratings.after_outage, factors.flows_after(self.drops, outages))
            excess = np.fmax(excess, factors.flows_after(self.drops, moves.then(outages)) - allowed)
        return (np.fmax(excess, 0.0) * self._overload_price).sum(axis=1)

    def _nearest_outages(self, moves: Changes) -> Ints:
        """Return for each row the outages whose flows share the most with its own."""
        factors, lost = self._factors, self._outages.changes.edges[:-1, 0]
        flows, nearness = np.abs(self.drops * factors.susceptance), np.zeros((len(moves.edges), len(lost)))
        for edges, shares in zip(moves.edges.T[:, :, None], moves.shares.T[:, :, None], strict=True):
            left = np.abs(1 + shares * factors.susceptance[edges] * factors.mutual(edges, edges))
            lodf = np.abs(shares * factors.susceptance[lost] * factors.mutual(edges, lost)) / np.fmax(left, 1e-6)
            nearness += lodf * (flows[edges] + flows[lost]) * (lost != NONE)
        return np.argsort(-nearness, axis=1, kind="stable")[:, :_MOST_OUTAGES]


class _OfObjective(_OfPoint):
    """Takes its prices from the multipliers."""

    def _set_prices(self, point: SolvedPoint, limits: pd.DataFrame) -> None:
        limits, graph = limits[limits["is_flow"]], self._graph
        prices = point.weight * (limits["shadow_price"] * limits["bound"].abs() / limits["rating"]).to_numpy(
            dtype=float
        )
        self._price_limits(limits, prices, np.outer([np.inf, _CAUTIOUS_RELIEF], limits["rating"]))
        self._overload_price = float(np.mean(prices) if len(prices) else np.abs(self._bus_prices).mean())
        # The prices do not tell a star point from its transformer's bus, nor the two sides of a closed coupler.
        is_known = (graph.branches.table != "trafo3w") & ~(graph.is_coupler & self._factors.closed)
        left = (-self._across() - sum(map(self._transfer_prices, self._limits))) * is_known
        if point.has_losses():
            # Whatever the objective is, its price of losses is the one that explains the nodal prices best.
            marginal = self._factors.transfer_prices(2 * self._resistance * self._flows) * is_known
            self._loss_price = max(0.0, marginal.real @ left.real / (marginal.real @ marginal.real + 1e-30))
            left -= self._loss_price * marginal
        self._unexplained = left

    def _transfer_prices(self, limits: _PricedLimits) -> Complexes:
        factors, (outage, edges, prices, _) = self._factors, limits
        direction = np.exp(
            1j * np.angle(factors.drops_after(self.drops, outage, edges)[0] * factors.susceptance[edges])
        )
        remaining = 1 + np.equal.outer(edges, outage.edges[0]) @ outage.shares[0]
        slopes = np.zeros(len(self.drops), dtype=complex)
        np.add.at(slopes, edges, prices * direction * remaining)
        return factors.drops_after(factors.transfer_prices(slopes), outage)[0]


class _OfViolation(_OfPoint):
    """Prices an overload as a share of its rating, and a voltage as in `TopologySearch.violation`."""

    def _set_prices(self, point: SolvedPoint, limits: pd.DataFrame) -> None:
        flows = limits[limits["is_flow"]]
        rating, bound, value = flows[["rating", "bound", "value"]].to_numpy(dtype=float).T
        excess = rating * np.abs(value - bound) / np.fmax(np.abs(bound), 1e-3)
        self._price_limits(flows, 1 / rating, np.array([excess + _CAUTIOUS_RELIEF * rating, excess]))
        self._overload_price = 1 / self._ratings.intact
        self._bus_prices = self._voltage_prices(limits[limits["table"] == "bus"])
        self._unexplained = -self._across()

    def _voltage_prices(self, limits: pd.DataFrame) -> Complexes:
        """Return how a demand at each bus adds to the violations, while the gens hold their voltages."""
        graph, grid = self._graph, self._graph.grid
        slopes, buses = (
            np.zeros(graph.size, dtype=complex),
            grid.tables["bus"].labels.get_indexer(pd.Index(limits["element"])),
        )
        signs = np.sign((limits["bound"] - limits["value"]).to_numpy(dtype=float))
        np.add.at(slopes, graph.node_of_bus[buses], signs / _VOLTAGE_UNIT)
        held = np.append(graph.sources, grid.node(grid.live("gen")))
        direction = np.exp(1j * np.median(np.angle(graph.branches.impedance)))
        return direction * LinearGrid(graph, self._factors.closed, held).potentials(slopes)[graph.node_of_bus]
