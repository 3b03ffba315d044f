"""The true loading margin of a solution in one state of the grid: intact, or with one element out."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.methods.continuation.complementarity import reached_limits, switch_active_set
from pp_multiobj.methods.continuation.newton import Newton
from pp_multiobj.methods.continuation.predictor_corrector import Continuation, Ending, Trace
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Block, Bounds, Limit
from pp_multiobj.optim.limits import excess, limit_duals, values_at
from pp_multiobj.optim.problem import Problem, Revision
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution
from pp_multiobj.stability.critical_point import CriticalPoint
from pp_multiobj.stability.load_growth import GROWTH_RANGE
from pp_multiobj.stability.stepped_curve import SteppedCurve

_AGREEMENT = 2e-6
"""The model's margin counts as confirmed if the true one is this close, as a share of the load."""
_VOLTAGE_STEP, _ANGLE_STEP, _GROWTH_STEP, _TCSC_STEP = 0.06, 0.3, 0.3, 0.2
_CACHE_SIZE = 8
_MOST_SWITCHES = 6
_SAMPLES, _OVERCORRECTION = 16, 1.2


@dataclass(frozen=True)
class Margin:
    """A loading margin, with the state and the limits at which it ends."""

    value: float
    ending: Ending
    state: Solution | None = None
    """The solution with the critical point moved to where the margin ends."""
    stopped_by: list[Limit] = field(default_factory=list)
    saturated: Ints | None = None


class MarginCase:
    """One critical point in an OPF, and the continuation power flow that checks the margin which the OPF claims."""

    def __init__(self, critical: CriticalPoint, outage: tuple[str, Any] | None, ceiling: float, solver: Solver) -> None:
        self.critical, self.point, self.outage = critical, critical.point, outage
        self.growth, self._ceiling, self._solver = critical.growth.variable, ceiling, solver
        self._flow, self._movable, problem = critical.flow, critical.link.movable, critical.problem
        self.support = Problem(reviews=[self.review])
        self._discount = self.support.variable("discount", 0.0, 0.0, 0.0)
        self.support.absorb(problem)
        self.claim = self.growth.expr - self._discount.expr
        """The margin that the model claims."""
        self._cache: dict[bytes, Margin] = {}
        total_q = critical.switching.total_q
        self._q_limits = [each for each in problem.limits if self._flow.saturation and each.block is total_q]
        self._limits = [each for each in problem.limits if not each.is_set_point and each not in self._q_limits]

    def margin(self, solution: Solution) -> Margin:
        """Return the true margin of a solution's set points."""
        key = np.concatenate(list(self._flow.given(_values(solution)).values())).tobytes()
        if key not in self._cache:
            if len(self._cache) >= _CACHE_SIZE:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = self._true_margin(solution)
        return self._cache[key]

    def margin_up_to(self, solution: Solution, ceiling: float) -> Margin:
        """Return the true margin of a solution's set points, ending at `ceiling` at the latest."""
        return MarginCase(self.critical, self.outage, ceiling, self._solver).margin(solution)

    def power_flow(self, solution: Solution, growth: float) -> Solution | None:
        """Return the state at the solution's set points and this λ, whatever the limits, or None if none is found."""
        if self.critical.steps:
            trace = self._trace(solution, [], growth)
            state = trace.states[-1].rows if trace.ending == "max" else None
        else:
            state = self._flow.solve(_values(solution), growth)
        return None if state is None else self._flow.solution(_values(solution), state)

    def review(self, solution: Solution) -> Revision:
        """Compare the model's margin with the true one, and revise the bounds that make them differ."""
        point, rule = self.point, self._flow.saturation
        true, claimed = self.margin(solution), solution.number(self.claim)
        gap = (true.value - claimed) / (1 + abs(claimed))
        overestimates, balance = gap < -_AGREEMENT, point.networks["bus"].p_balance
        binds = balance is not None and np.abs(solution.duals[balance]).max() > 1e-6 * solution.scale
        if not (overestimates or binds):
            return Revision()
        disagrees = abs(gap) > _AGREEMENT and true.ending != "max"
        bounds = switch_active_set(rule, solution, true.saturated if disagrees else None, overestimates) if rule else {}
        if disagrees and true.state and not self._same_steps(true.state, solution):
            # Until now, the model has chosen the positions at its critical point, or has had those of another dispatch.
            bounds |= self._held_steps(true.state)
        stopped_early = overestimates and true.stopped_by and not (bounds or self._movable)
        if stopped_early and (bounds := self._tightened_limits(solution, true.value)):
            return Revision(bounds, confirmed=False)
        discount = solution.values[self._discount]
        if disagrees and not bounds and (overestimates or discount[0] > 0) and true.ending != "no solution":
            # The model's point lies beyond a first nose or limit. Its margin is then discounted by the difference.
            discount = np.maximum(discount + claimed - true.value, 0.0)
            return Revision({self._discount: (discount, discount)}, confirmed=not overestimates)
        start = (
            {each: true.state.values[each] for each in point.problem.variables} if overestimates and true.state else {}
        )
        return Revision(bounds, dict(start.items()), not overestimates)

    def _tightened_limits(self, solution: Solution, first_broken: float) -> Bounds:
        """Tighten the limits at the critical point that the PV curve violates on its way there."""
        end, start = self._growth(solution), self._flow.start_state(solution.values)
        if end <= 0 or solution.program is None:
            return {}
        shares = np.linspace(max(first_broken / end, 0.0), 1, _SAMPLES, endpoint=False)
        newton = self._flow.newton(_values(solution)).holding(self._held_steps(solution))
        overshoots = self._continuation(newton, self._limits).overshoots(start, end * shares)
        if overshoots is None:
            return {}
        # A tighter limit at the end of the curve has less effect on its earlier points.
        needed = (overshoots / np.maximum(shares, 0.25)[:, np.newaxis]).max(axis=0) * _OVERCORRECTION
        present = solution.program.problem.bounds() | solution.overrides
        bounds: Bounds = {}
        for limit, shift in zip(self._limits, self._by_limit(needed), strict=False):
            broken = shift > 1e-7 * limit.excess_unit
            if broken.any() and limit.block in present:
                lower, upper = bounds.setdefault(
                    limit.block, (present[limit.block][0].copy(), present[limit.block][1].copy())
                )
                rows, value = limit.rows[broken], solution.values[limit.block][limit.rows[broken]]
                if limit.upper:
                    upper[rows] = np.maximum(value - shift[broken], lower[rows])
                else:
                    lower[rows] = np.minimum(value + shift[broken], upper[rows])
        return {block: new for block, new in bounds.items() if not np.array_equal(new, present[block])}

    def _by_limit(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(values, np.cumsum([len(limit.rows) for limit in self._limits]))

    def ending_limits(self, margin: Margin) -> pd.DataFrame:
        """List the limits that end the margin, and the Q limits of the buses that have switched to PQ."""
        state = margin.state
        reached = [limit.take(excess(limit, state) > -1e-6) for limit in self._q_limits] if state else []
        return values_at([replace(limit, place="") for limit in (*margin.stopped_by, *reached)], state)

    def curve(self, solution: Solution, fineness: float, beyond: int) -> list[Solution]:
        """Return the states along the PV curve. Free controls have their best setting throughout."""
        if self._movable and (moved := self.margin(solution).state):
            newton = self._flow.newton(_values(solution), moved.values).holding(self._held_steps(moved))
            start = self._flow.start_state(solution.values)
            trace = self._continuation(newton, [], fineness).trace(start, self._growth(moved), beyond=beyond)
        else:
            trace = self._trace(solution, self._limits, self._ceiling, fineness, beyond)
        return [self._with(solution, self._flow.equations.by_block(state.rows)) for state in trace.states]

    def _true_margin(self, solution: Solution) -> Margin:
        """Trace the PV curve, or solve for the best setting of the free controls if there are any."""
        if self._movable and (moved := self._best_move(solution)):
            return self._moved_margin(moved)
        return self._traced_margin(solution)

    def _traced_margin(self, solution: Solution) -> Margin:
        trace = self._trace(solution, self._limits, self._ceiling)
        if not trace.states:
            return Margin(-1.0, trace.ending)
        state = self._with(solution, self._flow.equations.by_block(trace.states[-1].rows))
        value = {"no solution": -1.0, "max": self._ceiling}.get(trace.ending, float(state.values[self.growth][0]))
        crossed = self._by_limit(trace.crossed)
        stopped_by = [limit.take(rows) for limit, rows in zip(self._limits, crossed, strict=False) if rows.any()]
        return Margin(value, trace.ending, state, stopped_by, trace.states[-1].saturated)

    def _moved_margin(self, moved: Solution) -> Margin:
        value, rule = self._growth(moved), self._flow.saturation
        saturated = reached_limits(rule, moved)[0] if rule else None
        if value >= self._ceiling - 1e-6:
            return Margin(self._ceiling, "max", moved, [], saturated)
        duals = limit_duals(replace(self.point.problem, limits=self._limits), moved)
        least = 1e-5 * moved.scale
        stopped_by = [limit.take(each > least) for limit, each in duals.items() if each.max() > least]
        # A free control at the end of its range moves the nose, but does not end the margin before it.
        ending: Ending = "limit" if any(each.kind in self.critical.rules.limits for each in stopped_by) else "nose"
        return Margin(value, ending, moved, stopped_by, saturated)

    def _growth(self, solution: Solution) -> float:
        return float(solution.values[self.growth][0])

    def _held_steps(self, state: Solution) -> Bounds:
        return self.critical.steps.held_at(self.critical.steps.positions(state.values).round(6))

    def _same_steps(self, first: Solution, second: Solution) -> bool:
        steps = self.critical.steps
        return np.allclose(steps.positions(first.values), steps.positions(second.values), rtol=0, atol=1e-6)

    def _trace(
        self, solution: Solution, limits: list[Limit], ceiling: float, fineness: float = 1.0, beyond: int = 0
    ) -> Trace:
        newton, start = self._flow.newton(_values(solution)), self._flow.start_state(solution.values)
        continuation = partial(self._continuation, fineness=fineness)
        if not self.critical.steps:
            return continuation(newton, limits).trace(start, ceiling, beyond=beyond)
        return SteppedCurve(self.critical.steps, newton, self.growth, continuation).trace(
            start, limits, ceiling, beyond
        )

    def _continuation(self, newton: Newton, limits: list[Limit], fineness: float = 1.0) -> Continuation:
        point = self.point
        step_limits: dict[Block, float] = {network.vm: _VOLTAGE_STEP / fineness for network in point.networks.values()}
        step_limits |= {point.va: _ANGLE_STEP / fineness, self.growth: _GROWTH_STEP / fineness}
        # A regulating tcsc's susceptance has a pole not far beyond its range, which a step must not jump.
        step_limits |= {each.block: _TCSC_STEP * np.min(each.excess_unit) for each in limits if each.table == "tcsc"}
        voltage, no_load = point.networks["bus"].vm, {point.va: point.no_load_va}
        return Continuation(newton, self.growth, step_limits, limits, voltage, no_load)

    @cached_property
    def _move_program(self) -> Program:
        return Program(self._flow.outside.including(self.point.problem), -self.growth.expr, self._solver)

    def _best_move(self, solution: Solution) -> Solution | None:
        """Maximise λ over the free controls, at the solution's dispatch.

        Controllers that step stay where they are at the end of the margin without any move.
        """
        growth, rule = self.growth, self._flow.saturation
        held: Bounds = {each: (solution.values[each], solution.values[each]) for each in self._flow.outside.variables}
        held[growth] = np.array([GROWTH_RANGE[0]]), np.array([self._ceiling])
        origin, moves = self._with(solution, dict(self._flow.start(solution.values).items())), []
        unmoved = (self._traced_margin(solution).state if self.critical.steps else None) or origin
        held |= self._held_steps(unmoved)
        active_set: Bounds = {}
        for _ in range(_MOST_SWITCHES):
            found = self._move_program.solve(
                0.1, start=origin, warm=False, bounds=held | active_set, values=solution.parameters
            )
            if not found.solved:
                break
            origin = replace(self._with(solution, found.values), duals=found.duals, scale=found.scale)
            saturated, valid = reached_limits(rule, found) if rule else (None, True)
            if valid:
                moves.append(origin)
            if not (rule and (active_set := switch_active_set(rule, found, None if valid else saturated, not valid))):
                break
        best = max(moves, key=self._growth, default=None)
        # The search is local, so the model's own point may lie further out.
        further = growth in solution.values and (best is None or self._growth(best) < self._growth(solution) - 1e-6)
        further = further and self._same_steps(solution, unmoved)
        return solution if further and (rule is None or reached_limits(rule, solution)[1]) else best

    def _with(self, solution: Solution, values: dict[Block, Floats]) -> Solution:
        parameters = {each: each.value for each in self.point.problem.parameters} | solution.parameters
        return replace(solution, values=solution.values | values, parameters=parameters)


def _values(solution: Solution) -> dict[Any, Floats]:
    return {**solution.values, **solution.parameters}
