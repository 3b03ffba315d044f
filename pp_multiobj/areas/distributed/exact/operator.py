"""One area's operator in the interior-point method."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.areas.distributed.exact.area_model import AreaPart
from pp_multiobj.areas.distributed.exact.messages import Consensus, Contribution
from pp_multiobj.areas.distributed.exact.relay import Relay
from pp_multiobj.areas.distributed.exact.strategy import Strategy
from pp_multiobj.areas.distributed.operator import at_border, peak_names
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.keywords import OperatorKeywords
from pp_multiobj.model.point import Point
from pp_multiobj.optim.limits import binding, violations
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.prices import nodal_prices, weight_on_money
from pp_multiobj.security.joint.outages import AreaOutages, as_area_outages
from pp_multiobj.terms.algebra import Constraint, Expression, as_objective
from pp_multiobj.terms.cost import Cost, money


class AreaAnswer(NamedTuple):
    """An area's share of the result. It is no message: it goes only to whoever holds the whole net."""

    base_mva: float
    variables: dict[tuple[str, str], pd.Series]
    """By table and name, in per unit. Those of buses are "va" and "vm", and a branch has them for each of its ends."""
    prices: dict[str, pd.DataFrame]
    """`lam_p` and `lam_q` of the AC and the DC buses, in the objective's units."""
    cost: float
    objective: dict[str, float]
    money_weight: float | None
    binding: pd.DataFrame
    violations: pd.DataFrame
    rounding_cost: float | None
    peaks: list[str]
    """The names of its terms that do not add up over the areas."""
    moves: list[tuple[int, str, str, Any, float]]
    """Its corrective moves: the contingency's number, the table, name and index of a control, and its change."""


class InteriorPointOperator:
    """One area's operator in the distributed interior-point method. It answers an `InteriorPointCoordinator`.

    `interface` and the results of `respond` are all that it shows to others. They depend only on the answers that it
    has had, so an operator that is lost can be built again and given those once more.

    Args:
        net: The area's own net, from `split_areas`. The operator knows nothing else of the grid.
        objective: The operator's own terms, in the same unit as its neighbours'. Default: `Cost()`.
        constraints: Its own constraints.
        dc: Solve the DC OPF.
        contingencies: The area's part of them, from `split_contingencies`. Its limits then name them by their numbers.
        keywords: Further keywords of `runopp`, such as `soft_limits`. All operators must have the same.

    Examples:
        This is the first round. `InteriorPointCoordinator` shows the whole exchange.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> operators = [mo.InteriorPointOperator(part) for part in mo.split_areas(net).values()]
        >>> coordinator = mo.InteriorPointCoordinator([operator.interface for operator in operators])
        >>> sorted(coordinator.answer({operator.area: operator.respond() for operator in operators}))
        ['A', 'B']
    """

    def __init__(
        self,
        net: pandapowerNet,
        objective: Expression | None = None,
        constraints: Iterable[Constraint] | Constraint | None = None,
        *,
        dc: bool = False,
        contingencies: AreaOutages | None = None,
        **keywords: Unpack[OperatorKeywords],
    ) -> None:
        outages = None if contingencies is None else as_area_outages(contingencies)
        self._model = AreaPart(net, dc, {**keywords, "constraints": constraints}, outages)
        self._objective = Cost() if objective is None else as_objective(objective)
        self.area, self.interface = self._model.area, self._model.interface
        self.strategy = Strategy(self._model, self._objective)
        self._relay: Relay | None = None
        self.sent: list[Any] = [0, None]
        """How many messages it has made, and the last of them."""

    def respond(self, answer: Consensus | None = None) -> Contribution:
        """Take the coordinator's answer to the last message, or None at first, and return the next message."""
        if (answer is None) != (self.sent[0] == 0):
            raise ValueError("The first call of respond takes no answer, and every later one takes the coordinator's")
        self._relay = self._relay or Relay(self.strategy.run)
        is_over = self.sent[0] and self.sent[1].kind == "done"
        message = self.sent[1] if is_over else self._relay.resume(Consensus(*answer or ()))
        self.sent = [self.sent[0] + 1, message]
        return message

    def outcome(self) -> AreaAnswer:
        """Return the area's checked share of the result, once the coordinator has finished.

        Raises:
            pandapower.OPFNotConverged: There is none. `strategy.broken` has the area's limits that cannot hold.
        """
        study, solution = self._model.study, self.strategy.solution
        if solution is None:
            raise OPFNotConverged(f"Area {self.area!r} has no answer: {self.strategy.failure or 'the run is not over'}")
        point, tables, weight = study.point, study.grid.tables, weight_on_money(self._objective)
        sources = self._model.border_sources
        variables: dict[tuple[str, str], list[pd.Series]] = {}
        for key, rows, variable, entries in located_variables(point):
            own = ~np.isin(rows.index, sources.get(rows.table, ())) & ~at_border(point, rows)
            variables.setdefault(key, []).append(pd.Series(solution.values[variable][entries], rows.index)[own])
        security = self._model.security
        points = [point, *(each.point for each in security.states.values())] if security else [point]
        prices = {table: _prices(points, table, solution)[~tables[table]["border"]] for table in point.networks}
        whole = study.problem.including(study.terms.whole_problem(), *([security.problem] if security else []))
        study.terms.confirm(solution)
        return AreaAnswer(
            point.base,
            {key: pd.concat(parts) for key, parts in variables.items()},
            prices,
            float(money(point, solution)[0]),
            {str(name): value for name, value in study.terms.tables(solution)[0]["value"].items()},
            weight,
            binding(whole, solution, {}, weight or 1.0),
            violations(study.problem.limits if study.settings.soft_limits else [], self._model.with_exchange(solution)),
            solution.rounding_cost,
            peak_names(study),
            security.moves(solution) if security else [],
        )


def _prices(points: list[Point], table: str, solution: Solution) -> pd.DataFrame:
    """One more MW is one more in the intact grid and in every state in which its bus is supplied."""
    index = points[0].grid.tables[table].index
    intact, *states = (pd.DataFrame(nodal_prices(each, table, solution, np.ones(1)), index) for each in points)
    return intact + sum(each.fillna(0.0) for each in states)


def located_variables(point: Point) -> Iterable[tuple[tuple[str, str], Rows, Any, np.ndarray]]:
    """Yield a key that is the same in any net, some rows, a variable, and the entry of it that each row has."""
    for key, parts in point.variables.items():
        yield from ((key, rows, variable, np.arange(len(rows))) for rows, variable in parts)
    grid, voltages = point.grid, {"va": point.va, "vm": point.networks["bus"].vm}
    for table in point.networks:
        for name in voltages if table == "bus" else ["vm"]:
            for variable, entries, places in point.entries(buses := grid.live(table), name):
                yield (table, name), buses.where(places), variable, entries
    # A star point and the open end of a branch have no bus.
    for table in ("line", "trafo", "trafo3w"):
        for winding in range(len(SIDES[table]) if table == "trafo3w" else 1):
            rows = grid.live(table)
            at = grid.branches.of(rows, winding)
            for end, nodes in (("from", grid.branches.from_node), ("to", grid.branches.to_node)):
                for name, variable in voltages.items():
                    if variable.size and len(rows):
                        yield (table, f"{name} {end} {winding}"), rows.where(at >= 0), variable, nodes[at[at >= 0]]
