"""One area's operator: the model of `rundcopp` on its own net, with border terms whose parameters change each round."""

from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple, Unpack

import casadi as ca
import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.areas.distributed.area_prices import UnitPrices, opening_prices, usual_price
from pp_multiobj.areas.distributed.messages import Border, Offer, Signal
from pp_multiobj.areas.distributed.potential import PotentialPenalty, nodes_at, reference_bounds, susceptance
from pp_multiobj.arrays import Floats, stack
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.tables import Rows, as_numbers, require_net
from pp_multiobj.errors import Infeasible
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table, owning_end
from pp_multiobj.keywords import Constraints, OperatorKeywords, read_settings, refuse_switching_keywords
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Parameter, Variable
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.answer_check import Inaccurate
from pp_multiobj.results.report import Report
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.study import Study
from pp_multiobj.terms.algebra import Expression, Term, as_objective
from pp_multiobj.terms.border import BorderParameters, BorderPenalty, tie_names, ties_of
from pp_multiobj.terms.common import in_area
from pp_multiobj.terms.cost import Cost

_IMPORTS, _POTENTIALS = "border_imports", "border_potentials"
_NOISE = 1e-6
"""An opening import below this many per unit is the solver's error, and must not set the scale of the flows."""
_LEAST_SCALE = 1e-2
"""The objective's scale is the signal's price, but at least this share of the penalty's slope at one per unit."""


class AreaResult(NamedTuple):
    """An area's share of the result. It is no message: it goes only to whoever holds the whole net."""

    settings: dict[tuple[str, str], pd.Series]
    """The chosen powers in MW and the settings, by table and variable."""
    prices: dict[str, pd.Series]
    report: Report
    minimises_cost: bool
    peaks: list[str]
    """The names of its terms that do not add up over the areas."""


class Operator:
    """One area's operator in a distributed DC OPF. It knows only its own net, and answers a `Coordinator`.

    `border` and the answers of `solve` are all that it shows to others. An answer depends only on the signal, so an
    operator that is lost can be built again at any time.

    Args:
        net: The area's own net, from `split_areas`.
        objective: The operator's own terms, such as `Cost() + FlowPenalty(1e-4)`. Default: `Cost()`.
        constraints: Its own constraints.
        keywords: Further keywords of `rundcopp`, such as `solver`.

    Examples:
        This is one round. `Coordinator` shows the whole exchange.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> operators = {area: mo.Operator(part) for area, part in mo.split_areas(net).items()}
        >>> operators["A"].border.ties
        [('line', 2), ('line', 7)]
        >>> signals = mo.Coordinator([operator.border for operator in operators.values()]).signals()
        >>> len(operators["A"].solve(signals["A"]).import_mw)
        2
    """

    def __init__(
        self,
        net: pandapowerNet,
        objective: Expression | None = None,
        constraints: Constraints = None,
        **keywords: Unpack[OperatorKeywords],
    ) -> None:
        if keywords.get("soft_limits"):
            raise ValueError("This method cannot agree on a least violation. soft_limits needs method='interior_point'")
        self.net, self.area = net, own_area(net)
        refuse_switching_keywords(keywords, "An operator")
        refuse_open_choices(net, "an operator", sizes=False)
        self._study = Study(snapshot(net), read_settings(True, keywords, constraints=constraints), {})
        self._objective = Cost() if objective is None else as_objective(objective)
        self._build()
        self._signal = Signal()
        self._solution: Solution | None = None
        self.cost = np.nan
        """The area's cost in the last round. It is no part of any message."""

    def _build(self) -> None:
        self._point = point = self._study.point
        self._ties = ties = ties_of(point, self.area)
        self._owns = in_area(ties["owner"].to_numpy(), self.area)
        neighbours = ties["to_area"].where(self._owns, ties["from_area"]).tolist()
        self.border = Border(self.area, tie_names(ties), neighbours, susceptance(point, ties).tolist())
        self._compile()
        self._bounds = {coupled: reference_bounds(point, ties, coupled) for coupled in (False, True)}
        self._locate_prices()

    def _compile(self) -> None:
        terms, nothing = self._study.terms, dict.fromkeys(self.border.ties, 0.0)
        self._scale, whole = terms.quantity(self._objective).scale, self._objective
        self._own_price = usual_price(terms, self._objective)
        self._penalties: list[BorderParameters] = []
        for kind, name in ((BorderPenalty, _IMPORTS), (PotentialPenalty, _POTENTIALS)) if nothing else ():
            term = kind(self.area, nothing, weight=0.0, meter="to", name=name)
            whole += term
            terms.formula(term)
            self._penalties.append(terms.shared[BorderParameters, name])
        self._quantity = terms.quantity(whole)
        problem = self._study.problem.including(*self._quantity.support)
        self._unit_prices = UnitPrices(self._study.point, own := terms.quantity(self._objective).expr, problem)
        self._program = Program(problem, self._quantity.expr, self._study.solver)
        self._inputs: list[Variable | Parameter] = [*problem.variables, *problem.parameters]
        # Piecewise linear costs are read from their epigraph variables, which are tight if they are minimised.
        cost = terms.formula(cost_terms[0]).quantity.expr if (cost_terms := _costs(self._objective)) else own
        outputs = stack([*(each.metered for each in self._penalties), cost])
        self._read = ca.Function("border", [stack([each.expr for each in self._inputs])], [outputs])

    def _locate_prices(self) -> None:
        point, ties = self._study.point, self._ties
        firsts = np.array([ENDS[table][0] for table in ties["table"]], dtype=object)
        ends = np.where(self._owns, firsts, ties["to_column"])
        buses = np.where(self._owns, ties["from_bus"], ties["to_bus"])
        self._price_rows = nodes_at(point, np.array([bus_table(end) for end in ends]), buses)
        priced = {
            pair
            for table in ("poly_cost", "pwl_cost")
            for pair in self.net[table][["et", "element"]].itertuples(index=False, name=None)
        }
        # Where the tie line has losses or a cost, the price at its metered end is not that of the owner's bus.
        self._at_meter = self._owns & np.array([tie[0] == "dcline" or tie in priced for tie in self.border.ties], bool)

    def solve(self, signal: Signal) -> Offer:
        """Minimise the operator's own objective plus the border terms of `signal`.

        Raises:
            Infeasible: The area's limits cannot hold, whatever it imports.
        """
        self._signal = signal = Signal(*signal)
        numbers, point = self._numbers(signal), self._point
        values: dict[Parameter, Any] = {
            parameter: each
            for penalty, three in zip(self._penalties, (numbers[:3], numbers[3:]), strict=False)
            for parameter, each in zip(penalty[:3], three, strict=True)
        }
        # The signal tells which prices prevail. The area's own may all be those of units that stay off.
        scale = max(np.abs(numbers[1]).max(initial=0.0), _LEAST_SCALE * numbers[2].max(initial=0.0) * point.base)
        scale = scale * point.base or self._scale
        if self._penalties:
            self._program.problem.prohibitive = self._unit_prices.prohibitive(scale)
        self._solution = solution = self._minimise(scale, values, coupled=bool(numbers[5].any()))
        known: dict[Any, Floats] = dict([*solution.values.items(), *solution.parameters.items()])
        read = self._read(np.concatenate([known[each] for each in self._inputs])).full().ravel()
        (imports, potentials), self.cost = read[:-1].reshape(2, -1), float(read[-1])
        balances = [solution.duals[each.p_balance] for each in point.networks.values() if each.p_balance]
        nodal = np.concatenate(balances)[self._price_rows] / point.base
        prices = np.where(self._at_meter, numbers[1] + 2 * numbers[2] * (imports - numbers[0]), nodal)
        if signal.weight is None:
            imports = np.where(np.abs(imports) > _NOISE * point.base, imports, 0.0)
            prices = opening_prices(prices, self._own_price)
        return Offer(imports.tolist(), potentials.tolist(), prices.tolist())

    def _numbers(self, signal: Signal) -> Floats:
        size = len(self.border.ties)
        if any(each is not None and len(each) != size for each in signal):
            raise ValueError(f"A signal to area {self.area!r} must hold one number for each of its {size} ties")
        numbers = np.array([np.zeros(size) if each is None else each for each in signal], dtype=float)
        if not np.isfinite(numbers).all() or (numbers[[2, 5]] < 0).any():
            raise ValueError(f"A signal to area {self.area!r} must hold finite numbers, and no negative weight")
        if signal.weight is None:
            numbers[2] = (self._own_price or 1.0) / self._study.point.base
        return numbers

    def _minimise(self, scale: float, values: dict[Parameter, Any], coupled: bool) -> Solution:
        def method(problem: Problem, start: Solution | None) -> list[Solution]:
            program = Program(problem.including(*self._quantity.support), self._quantity.expr, self._study.solver)
            return [minimise(program, scale, start=start, bounds=self._bounds[coupled], values=values)]

        solution = minimise(self._program, scale, bounds=self._bounds[coupled], values=values)
        try:
            return solution if solution.solved else self._study.solve(method, takes_soft_limits=False)[0]
        except Infeasible as error:
            raise Infeasible(
                f"Area {self.area!r}, whatever it imports: {error}", error.violations, error.causes
            ) from None
        except OPFNotConverged as error:
            raise OPFNotConverged(f"Area {self.area!r}: {error}") from None

    def conclude(self) -> Report:
        """Write the last round's solution into the result tables of the operator's own net."""
        if self._solution is None:
            raise ValueError("There is no result before the first call of solve")
        answer = self._study.checked(self._answer)
        results = answer.results[None]
        results["res_objective"] = own = results["res_objective"].drop([_IMPORTS, _POTENTIALS], errors="ignore")
        answer.write(self.net)
        return replace(answer.report, objective=own["value"].to_dict())

    def _answer(self) -> Answer | Inaccurate:
        if self._point is not self._study.point:  # the check has asked for a base that suits the flows
            self._build()
            self.solve(self._signal)
        assert self._solution is not None
        return self._study.answer(self._solution, self._objective, perf_counter())

    def outcome(self) -> AreaResult:
        """Conclude, and return the area's share of the whole net's result."""
        report, point, settings = self.conclude(), self._study.point, {}
        assert self._solution is not None
        for key, parts in point.variables.items():
            unit, values = user_unit(point, key), self._solution.values
            chosen = [pd.Series(values[each] * unit, rows.index)[~at_border(point, rows)] for rows, each in parts]
            settings[key] = pd.concat(chosen)
        prices = {
            table: self.net[f"res_{table}"]["lam_p"][~is_border(self.net, table)]
            for table in BUS_TABLES
            if "lam_p" in self.net[f"res_{table}"] and len(self.net[table])
        }
        return AreaResult(settings, prices, report, bool(_costs(self._objective)), peak_names(self._study))


def peak_names(study: Study) -> list[str]:
    """Return the terms that do not add up over the areas. The results have the highest of the operators' values."""
    return [name for name, (term, _) in study.terms.terms.items() if not term.adds_up]


def user_unit(point: Point, variable: tuple[str, str]) -> float:
    """Return the factor from a variable to MW or tap steps. The per-unit base differs from area to area."""
    return 1.0 if variable[1] == "tap_pos" else point.base


def _costs(objective: Expression) -> list[Term]:
    return [term for term, weight in objective.parts if term.is_money and weight]


def at_border(point: Point, rows: Rows) -> np.ndarray:
    """Tell which rows of an area's net are border buses, or belong to one."""
    end = owning_end(rows)
    return rows["border"] if "border" in rows.columns else point.grid.tables[bus_table(end)]["border"][rows[end]]


def is_border(net: pandapowerNet, table: str) -> np.ndarray:
    return as_numbers(net[table]["border"].to_numpy())[0] == 1 if len(net[table]) else np.zeros(0, dtype=bool)


def own_area(net: pandapowerNet) -> Any:
    require_net(net)
    if any(len(net[table]) and "border" not in net[table] for table in BUS_TABLES):
        raise ValueError("An Operator takes one area's net, as split_areas makes it. This net has no bus.border.")
    zones = {zone for table in BUS_TABLES for zone in net[table]["zone"][~is_border(net, table)].tolist()}
    if len(zones) != 1:
        raise ValueError(f"An Operator's own buses must all have one zone, not {sorted(map(repr, zones))}")
    return zones.pop()
