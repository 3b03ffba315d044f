"""The real grid, simulated by a power flow at the operators' set points, with fixed exports and PV/PQ switching."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from pp_multiobj.areas.decentralised.controls import Controls
from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch
from pp_multiobj.arrays import Expr, Floats, dense, stack
from pp_multiobj.data.tables import Rows
from pp_multiobj.model import build_elements, couple_elements
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.link import Link
from pp_multiobj.model.mapping import PointMapping
from pp_multiobj.model.network.voltage_band import voltage_band
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import PowerFlow
from pp_multiobj.optim.blocks import Block, Variable
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.limits import excess, values_at, violations
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.results.answer_check import MISMATCH_SHARE, Inaccurate, registered_draws
from pp_multiobj.results.balance import power_balance
from pp_multiobj.stability.load_growth import LoadGrowth
from pp_multiobj.study.conclude import Valuation, conclude, result_tables
from pp_multiobj.study.coupling import Answer
from pp_multiobj.study.operating_points import PointGroup
from pp_multiobj.terms.algebra import WeightedSum

_MOST_COMPILED = 200
_TOLERATED = 1e-3
"""The share of a rating by which a state may exceed it. For a voltage, that is 1e-4 p.u."""


@dataclass
class _Readings(Solution):
    """A solution that compiles each expression once for all states, as every step reads the same meters and costs."""

    compiled: dict[tuple[int, ...], Any] = field(default_factory=dict)

    def evaluate(self, *exprs: Expr) -> list[Floats]:
        known: dict[Any, Floats] = {each: value for each, value in self.values.items() if isinstance(each, Variable)}
        known |= self.parameters
        # An entry keeps these objects alive, so that no others can get their ids.
        if (key := tuple(map(id, objects := (*exprs, *known)))) not in self.compiled:
            if len(self.compiled) >= _MOST_COMPILED:
                self.compiled.clear()
            columns = list(map(dense, exprs))
            function = ca.Function("readings", [stack([each.expr for each in known])], [stack(columns)])
            self.compiled[key] = Evaluator(function, 0), np.cumsum([each.numel() for each in columns]), objects
        evaluate, ends, _ = self.compiled[key]
        return np.split(evaluate(np.concatenate(list(known.values()))), ends.astype(int))[:-1]


@dataclass(frozen=True)
class GridState:
    """A solved power flow, with the controls and the factor on the load that it belongs to."""

    controls: Floats
    load: float
    unknowns: Floats
    solution: Solution
    """The same state in the variables of the central problem, where terms and results can be read."""


class _StateValuation(Valuation):
    """A state is a power flow: it has no prices, no limit binds, and it may break any."""

    has_prices = False

    def __init__(self, study: ReactiveDispatch, state: GridState, broken: pd.DataFrame) -> None:
        super().__init__(study.model, state.solution, WeightedSum((), 0.0), study.cost_term)
        self.broken = broken

    def tables(self, group: PointGroup, price_weights: Floats) -> list[dict[str, Any]]:
        return result_tables(group, self.solution, self._cost_term, None)

    def check(self, group: PointGroup, tables: list[dict[str, Any]]) -> float:
        balance = power_balance(self.model.grid, tables[0], registered_draws(group.point, self.solution))
        if not balance.mismatch_mva <= MISMATCH_SHARE * balance.flow_mva:
            raise Inaccurate(
                f"The last state leaves a mismatch of {balance.mismatch_mva:.3g} MVA at {balance.table} {balance.bus}. "
                "Look for impedances near zero, and for powers in the wrong unit."
            )
        return balance.mismatch_mva

    def limits(self, price_weights: dict[Hashable, float]) -> tuple[pd.DataFrame, pd.DataFrame]:
        return values_at([], None), self.broken


class _PlanLink(Link):
    """A link that applies planned reactive powers as they are, because each plan is made for its step's load."""

    def keep(self, rows: Rows, column: str, factor: Expr = 1.0, offset: Expr = 0.0) -> None:
        super().keep(rows, column, 1.0 if column == "q_mvar" else factor, offset)


class RealGrid:
    """An operating point that is linked to the central problem's point, the plan, and follows its controls."""

    def __init__(self, study: ReactiveDispatch) -> None:
        self._study, plan = study, study.point
        point = Point(Problem(), plan.grid, keeps_limits=False)
        growth = LoadGrowth(point, distributed_slack=False)
        build_elements(point)

        def balance(link: Link, generators: list[Rows]) -> None:
            for rows in generators:
                rows = rows.where(~np.isin(rows.index, study.schedule.balancing[rows.table]))
                link.keep(rows, "p_mw", growth.generation_factor(rows))

        couple_elements(link := _PlanLink(point, plan, balance=balance, load_factor=growth.load_factor))
        switching = PVPQSwitching(link)
        study.schedule.hold_exports(point, growth.variable.expr + 1)
        self._flow, self._to_plan = PowerFlow(link, switching, growth.variable), PointMapping(plan, point)
        self.controls = Controls(link, switching.buses)
        self.voltage_holders, self.regulated_buses = switching.holders, switching.buses
        self._compiled: dict[tuple[int, ...], Any] = {}
        self._places = self.controls.places(plan)
        self._given = self._flow.given({each: each.start.copy() for each in plan.problem.variables})
        # The model has no limits at a fixed set point, but a unit that switches from PV to PQ leaves that.
        self._bands = {
            each.vm: voltage_band(plan.grid, table, np.where(each.vm.lower == each.vm.upper, each.vm.lower, np.nan))
            for table, each in plan.networks.items()
        }

    def controls_in(self, values: dict[Block, Floats]) -> Floats:
        """Return the controls among these values of the central problem."""
        controls = np.zeros(len(self.controls.is_voltage))
        self._places.read(values, controls)
        return controls

    def set_points_for(self, other: Point, state: GridState) -> dict[Any, Floats]:
        """Return a state and its set points in the central problem of another net. What is new there has its start."""
        values = {each: value.copy() for each, value in state.solution.values.items()}
        self._places.write(state.controls, values)  # a unit at its Q limit has left its set point
        starts = {each: each.start for each in other.problem.variables}
        return starts | PointMapping(other, self._study.point).values_from_parent(values)

    def solve(self, values: dict[Block, Floats]) -> GridState | None:
        """Solve the power flow for the controls among these values of the central problem, starting from the rest."""
        controls = self.controls_in(values)
        found = self._flow.solve(self._plan_with(controls), start=self._flow.start_state(values))
        return None if found is None else self._state(controls, 1.0, found)

    def move(self, state: GridState, controls: Floats, load: float) -> GridState | None:
        """Return the power flow for new controls and load, by continuation from `state`, or None if there is none."""
        old, new = (self._plan_with(state.controls), state.load - 1), (self._plan_with(controls), load - 1)
        found = self._flow.follow(state.unknowns, old, new)
        return None if found is None else self._state(controls, load, found)

    def voltage_violation(self, state: GridState) -> float:
        """Return the most by which a voltage lies outside its limits, in per unit."""
        values = state.solution.values
        beyond = [np.fmax(lower - values[vm], values[vm] - upper) for vm, (lower, upper) in self._bands.items()]
        return float(np.concatenate(beyond).max(initial=0.0))

    def _broken_limits(self, state: GridState) -> pd.DataFrame:
        """List the limits of the central problem that a state breaks by more than a settling run still moves."""
        solution, limits = state.solution, [each for each in self._study.problem.limits if not each.is_set_point]
        blocks = list(dict.fromkeys(each.block for each in limits if each.block not in solution.values))
        found = dict(zip(blocks, solution.evaluate(*(each.expr for each in blocks)), strict=True))
        solution = replace(solution, values=solution.values | found)
        broken = [each.take(excess(each, solution) > _TOLERATED * each.excess_unit) for each in limits]
        return violations(broken, solution)

    def answer(self, state: GridState) -> Answer:
        """Return a state's checked result tables, and the limits that it breaks."""
        answer = conclude(_StateValuation(self._study, state, self._broken_limits(state)), perf_counter())
        if isinstance(answer, Inaccurate):
            raise answer
        return answer

    def _plan_with(self, controls: Floats) -> dict[Any, Floats]:
        values = {each: value.copy() for each, value in self._given.items()}
        self._places.write(controls, values)
        return values

    def _state(self, controls: Floats, load: float, unknowns: Floats) -> GridState:
        problem = self._study.terms.whole_problem()
        values: dict[Block, Floats] = {each: each.start for each in problem.variables}
        values.update(self._to_plan.values_from_parent(self._flow.equations.by_block(unknowns)).items())
        parameters = {each: each.value for each in problem.parameters} | self._study.scaling.values(load)
        solution = _Readings(Status.SOLVED, "", "newton", 0, 0.0, 1.0, values, {}, parameters, compiled=self._compiled)
        return GridState(controls, load, unknowns, solution)
