"""What one area's operation does to its neighbours (Louie and Strunz)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats, pick, total
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.network.caused_flows import CausedFlows, caused_flows
from pp_multiobj.model.network.shift_factors import ShiftFactors, branch_names, factor_table, flows_by_factors
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import in_area, require_area, sum_of_absolutes
from pp_multiobj.terms.formulation import Formulation

_KEY = "caused flows"


class _Watched(NamedTuple):
    """Some branches, and the flows that an area causes in them."""

    flows: CausedFlows
    names: pd.Index
    sign: Floats | float


class _Impact(Term):
    """What the impact terms share: the area that causes flows, and the areas in which they count."""

    is_for_one_topology = True

    def __init__(self, of: Any, on: Any, *, factors: ShiftFactors | None = None, name: str | None = None) -> None:
        super().__init__(name)
        several = isinstance(on, list | tuple | set | np.ndarray | pd.Index)
        self.of, self.on, self.factors = of, list(dict.fromkeys(on)) if several else [on], factors
        if not pd.api.types.is_scalar(of) or of is None or not self.on or None in self.on:
            raise ValueError(f"{type(self).__name__} takes one area `of`, and one area or a list of areas `on`")
        if of in self.on:
            raise ValueError(f"Area {of!r} is both cause and victim. Write on= with its neighbours only.")
        if factors is not None and not isinstance(factors, ShiftFactors):
            raise TypeError(f"factors must come from shift_factors(net, of, on), and not be a {type(factors).__name__}")
        if factors and (factors.of != of or set(factors.on) != set(self.on)):
            raise ValueError(f"These shift factors are those of area {factors.of!r} on {factors.on}")

    def _flows(self, model: Formulation) -> CausedFlows:
        point, factors = model.point, self.factors
        buses = point.grid.tables["bus"]
        if buses["border"].any() and not factors:
            raise ValueError(
                f"{self.name} needs the whole grid, but this is one area's net. "
                f"Pass factors=shift_factors(net, {self.of!r}, {self.on}), computed on the whole net."
            )
        if buses["border"].any() and not (in_area(buses["zone"], self.of) & ~buses["border"]).any():
            raise ValueError(
                f"Only the operator of area {self.of!r} can compute {self.name}. Write objective={{{self.of!r}: ...}}."
            )
        for area in (self.of,) if factors else (self.of, *self.on):
            require_area(point, area)
        if _KEY not in model.shared:
            model.extra_results.append(partial(_table, point.base, model.shared.setdefault(_KEY, {})))
        known, key = model.shared[_KEY], (self.of, id(factors))
        if key not in known:
            own = in_area(point.grid.tables["bus"]["zone"], self.of)
            known[key] = (
                _Watched(flows_by_factors(point, own, factors.factors), factors.factors.index, 1.0)
                if factors
                else _Watched(caused_flows(point, own), *branch_names(point))
            )
        model.problem.absorb(known[key].flows.support)
        return known[key].flows

    def _ties(self, point: Point) -> Flags:
        return np.any([_inside_and_ties(point, area)[1] for area in self.on], axis=0)


def _inside_and_ties(point: Point, area: Any) -> tuple[Flags, Flags]:
    buses, branches = in_area(point.grid.tables["bus"]["zone"], area), point.grid.branches
    return buses[branches.from_bus] & buses[branches.to_bus], buses[branches.from_bus] != buses[branches.to_bus]


class ImpactIndex(_Impact):
    """How much one area loads its neighbours' branches: the sum of (weight × MW)² over the flows that it causes there.

    Branches inside an area weigh 1 and its tie lines 0, unless their `impact_weight` says otherwise. With several
    areas, each one's weights are scaled to average 1. The flows are written to `net.res_caused_flow`.

    Args:
        of: The area that causes the flows, a value of `bus.zone`.
        on: The area, or list of areas, whose branches count.
        factors: The result of `shift_factors`. With it, the term needs only the net of the area `of`.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> index = mo.ImpactIndex(of="A", on="B")
        >>> cheapest = mo.rundcopp(net, objective=mo.Cost() + 0 * index)
        >>> considerate = mo.rundcopp(net, objective=mo.Cost() + 0.1 * index)
        >>> considerate.objective["impact_index"] < cheapest.objective["impact_index"]
        True
    """

    def formulate(self, model: Formulation) -> Formula:
        """Add a variable f = caused flow for each branch with a weight w. The term is sum((w * f)²)."""
        point, flows = model.point, self._flows(model)
        squared = self.factors.weights.to_numpy() ** 2 if self.factors else self._squared_weights(point)
        if not len(used := np.flatnonzero(squared)):
            raise ValueError(f"No branch of {self.on} has a weight. Set impact_weight on the tie lines that matter.")
        # Flows as variables keep the reactances out of the objective, which they would make ill-conditioned.
        weights = squared[used] * point.base**2
        own = model.problem.variable("caused flow", np.zeros(len(used))).expr
        model.problem.equate("caused flow", own - pick(flows.expr, used))

        def exact(solution: Solution) -> float:
            return float(weights @ flows.values(solution)[used] ** 2)

        # An injection reaches every branch, so the slope grows with the area.
        scale = 0.1 * weights.mean() * max(1.0, (len(used) / 15) ** 1.5)
        return Formula(Quantity(total(own**2 * weights), scale, exact))

    def shift_factors(self, point: Point) -> ShiftFactors:
        """Return what the area needs to compute this term, or its `ParallelFlow`, on its own net."""
        for area in (self.of, *self.on):
            require_area(point, area)
        weights, ties = np.sqrt(self._squared_weights(point)), self._ties(point)
        watched = np.flatnonzero((weights > 0) | ties)
        table = factor_table(point, in_area(point.grid.tables["bus"]["zone"], self.of), watched)
        return ShiftFactors(
            self.of, self.on, table, *(pd.Series(each[watched], table.index) for each in (weights, ties))
        )

    def _squared_weights(self, point: Point) -> Floats:
        return np.sum([self._weights(point, area) ** 2 for area in self.on], axis=0)

    def _weights(self, point: Point, area: Any) -> Floats:
        inside, ties = _inside_and_ties(point, area)
        weights = inside.astype(float)
        for table in ("line", "trafo", "impedance"):
            rows = point.grid.live(table)
            rows = rows.where(~np.isnan(rows["impact_weight"]))
            weights[point.grid.branches.of(rows)] = rows["impact_weight"]
        weights *= inside | ties
        if len(self.on) > 1 and weights.any():
            weights /= weights[inside | (weights > 0)].mean()
        return weights


class ParallelFlow(_Impact):
    """The sum of the absolute MW that one area causes on its neighbours' tie lines.

    It may only be minimised or capped with `<=`.

    Args:
        of: The area that causes the flows, a value of `bus.zone`.
        on: The area, or list of areas, whose tie lines count.
        factors: The result of `shift_factors`. With it, the term needs only the net of the area `of`.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> report = mo.rundcopp(net, constraints=[mo.ParallelFlow(of="A", on="B") <= 100])
        >>> round(report.objective["parallel_flow"])
        100
    """

    def formulate(self, model: Formulation) -> Formula:
        flows = self._flows(model)
        ties = np.flatnonzero(self.factors.is_tie if self.factors else self._ties(model.point))
        formula = sum_of_absolutes(model, pick(flows.expr, ties), base := model.point.base)

        def exact(solution: Solution) -> float:
            return float(np.abs(flows.values(solution)[ties]).sum() * base)

        return replace(formula, quantity=replace(formula.quantity, scale=0.3 * base, exact=exact))


def _table(base_mva: float, known: dict[Any, _Watched], solution: Solution) -> dict[str, pd.DataFrame]:
    parts = [
        names.to_frame(index=False).assign(of=area, p_mw=flows.values(solution) * sign * base_mva)
        for (area, _), (flows, names, sign) in known.items()
    ]
    return {"res_caused_flow": pd.concat(parts, ignore_index=True)[["of", "table", "element", "side", "p_mw"]]}
