"""Predictor-corrector continuation: trace a PV curve as the load grows, to the first limit or to the nose."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from pp_multiobj.arrays import Flags, Floats, filled
from pp_multiobj.methods.continuation.newton import CurvePoint, Newton
from pp_multiobj.optim.blocks import Block, Limit, Variable

Ending: TypeAlias = Literal["nose", "limit", "controller step", "max", "no solution"]

_VIOLATED = 1e-6
_ACCURACY = 1e-9
_MOST_STEPS = 400
_NARROWEST_FOLD = 1e-4
"""As a share of a full step."""
_NEAR_A_CORNER = 1e-4
"""Beyond a switch the curve may be convex, so a tangent bounds the nose only from within so much growth."""
_LOAD_REDUCTIONS = (0.0, 1e-4, 1e-3, 0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.99)
_FINE_REDUCTIONS = 1 - 0.9 ** np.arange(1, 31)
_DEEP_REDUCTIONS = 1 - 0.1 ** np.arange(3, 7)
"""For loads far beyond the nose, such as kW that were entered as MW."""
_MOST_RISE_PU = 0.5


@dataclass(frozen=True)
class Trace:
    """The points of a traced curve, and why it ends."""

    states: list[CurvePoint]
    """From the start to the end. Empty if there is no solution at all."""
    ending: Ending
    crossed: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    """Which rows of the limits, one after the other, end it."""


class Continuation:
    """Pseudo-arclength continuation with a step limit per variable.

    The curve is parameterised by the variables in `step_limits`, which keep their direction at the nose, where `growth`
    turns back. The step limit of `growth` itself is a share of 1 + growth. The first of `limits` to be met ends it.
    """

    def __init__(
        self,
        newton: Newton,
        growth: Variable,
        step_limits: Mapping[Block, float],
        limits: list[Limit],
        voltage: Variable,
        no_load: Mapping[Variable, Floats],
    ) -> None:
        """`no_load` has the values that some variables take without any load. They give guesses at a low one."""
        equations = newton.equations
        self._voltages = slice(equations.first[voltage], equations.first[voltage] + voltage.size)
        self._no_load = {equations.first[variable]: values for variable, values in no_load.items()}
        self._newton, self._size, self._at = newton, equations.size, equations.first[growth]
        self._growth_step_limit, step_limits = step_limits[growth], {**step_limits, growth: np.inf}
        self._inverse_step_limit = np.concatenate(
            [np.full(variable.size, 1 / step_limits.get(variable, np.inf)) for variable in equations.problem.variables]
        )
        none = np.zeros(0)
        self._rows = np.concatenate([none, *(equations.first[each.block] + each.rows for each in limits)]).astype(int)
        self._edge = np.concatenate([none, *(each.edge for each in limits)])
        self._per_unit = np.concatenate(
            [none, *(filled((1 if each.upper else -1) / each.excess_unit, len(each.rows)) for each in limits)]
        )
        self._allowed, self._ceiling = np.zeros(len(self._rows)), np.inf

    def growth(self, state: CurvePoint) -> float:
        return float(state.rows[self._at])

    def broken(self, state: CurvePoint) -> Flags:
        """Tell which rows of the limits a state violates."""
        return self._beyond(state) > _VIOLATED

    def trace(self, x: Floats, ceiling: float, *, beyond: int = 0) -> Trace:
        """Start at `x`, or below it if it has no solution or breaks a limit. `beyond` adds steps past a nose."""
        self._allowed, self._ceiling = np.zeros(len(self._rows)), ceiling
        first, state = self._begin(x)
        if state is None:
            return (
                Trace([first], "no solution", self._excess(first)[:-1] > _VIOLATED)
                if first
                else Trace([], "no solution")
            )
        states, length = [state], 1.0
        for _ in range(_MOST_STEPS):
            if self.growth(state) >= ceiling - _ACCURACY:
                return Trace(states, "max")
            state, direction = self._predictor(state)
            after, direction, length = self._correct(state, direction, length)
            if after is None:
                return Trace(states, "nose")
            is_past_nose = after.tangent[self._at] <= 0 or self.growth(after) < self.growth(state)
            past, after = after, self._find_nose(state, after, direction) if is_past_nose else after
            after = self._outside_between(state, after, direction) or after
            if self._excess(after).max() > 0:
                end, outside = self._find_limit(state, after, direction)
                ending: Ending = "max" if self.growth(end) >= ceiling - 1e-7 else "limit"
                return Trace([*states, end], ending, self._excess(outside)[:-1] > 0)
            states.append(state := after)
            if is_past_nose:
                return Trace(states + self._past_nose(past, beyond), "nose")
        return Trace(states, "max")

    def overshoots(self, x: Floats, levels: Floats) -> Floats | None:
        """Return by how much each row of the limits is exceeded, in its block's units, at each level of growth."""
        along, rows = np.eye(1, self._size, self._at)[0], []
        for level in levels:
            if (state := self._newton.solve(x, along, level)) is None:
                return None
            x = state.rows[: self._size]
            rows.append((state.rows[self._rows] - self._edge) * np.sign(self._per_unit))
        return np.array(rows)

    def _outside_between(self, first: CurvePoint, second: CurvePoint, direction: Floats) -> CurvePoint | None:
        """Return a state between two others that violates a limit, if a cubic through both suggests one."""
        watched = np.flatnonzero((self._rows < self._size) & np.isfinite(self._allowed))
        width = direction @ (second.rows - first.rows)[: self._size]
        out, back = (each.tangent[self._rows[watched]] * self._per_unit[watched] * width for each in (first, second))
        turns = (out > 0) & (back < 0)
        if not turns.any():
            return None
        before, after = (self._excess(each)[watched[turns]] for each in (first, second))
        t = np.linspace(0, 1, 201)[1:-1, np.newaxis]
        bulge = t * (1 - t) * ((1 - t) * (out[turns] - after + before) - t * (back[turns] - after + before))
        cubic = before * (1 - t) + after * t + bulge
        for share in np.unique(t[cubic.argmax(axis=0)[cubic.max(axis=0) > 0]]):
            middle = self._between(first, second, direction, float(share))
            if middle and self._excess(middle)[watched[turns]].max() > 0:
                return middle
        return None

    def _begin(self, x: Floats) -> tuple[CurvePoint | None, CurvePoint | None]:
        """Reduce the load until there is a solution, and on until the limits that it violates hold. Return both."""
        along, start = np.eye(1, self._size, self._at)[0], min(x[self._at], self._ceiling)
        if (found := self._first_solution(x, along, start)) is None:
            return None, None
        least, first = found
        is_broken = self.broken(first)
        watched: Flags = is_broken if is_broken.any() else ~is_broken
        state, further = first, (each for each in _LOAD_REDUCTIONS if each > least)
        while self.broken(state)[watched].any():
            if (reduction := next(further, None)) is None:
                return first, None
            state = self._solve_stable(state.rows[: self._size], along, (1 + start) * (1 - reduction) - 1) or state
        self._allowed = np.where(watched, self._beyond(state).clip(0) + _ACCURACY, np.inf)
        return first, state

    def _beyond(self, state: CurvePoint) -> Floats:
        """Return by how much each row of the limits lies beyond its edge."""
        return (state.rows[self._rows] - self._edge) * self._per_unit

    def _first_solution(self, x: Floats, along: Floats, start: float) -> tuple[float, CurvePoint] | None:
        """Return the least reduction of the load at which a solution is found, and that solution."""
        # Q limits can leave only a narrow range of loads, and angles that belong to a high load are a poor guess there.
        tries = [(each, 0.0) for each in _LOAD_REDUCTIONS] + [(each, each) for each in _FINE_REDUCTIONS]
        tries += [(each, each) for each in _DEEP_REDUCTIONS]
        for reduction, unloading in tries:
            guess = x.copy()
            for at, values in self._no_load.items():
                guess[at : at + len(values)] += unloading * (values - x[at : at + len(values)])
            if state := self._solve_stable(guess, along, (1 + start) * (1 - reduction) - 1):
                return reduction, state
        return None

    def _solve_stable(self, x: Floats, along: Floats, level: float) -> CurvePoint | None:
        """Refuse the false branch on which no generator holds its voltage, and all voltages rise with the load."""
        if (state := self._newton.solve(x, along, level)) is None:
            return None
        rise, slope = state.rows[self._voltages] - x[self._voltages], state.tangent[self._voltages]
        return None if rise.max() > _MOST_RISE_PU or (rise.min() > _VIOLATED and slope.min() > 0) else state

    def _excess(self, state: CurvePoint) -> Floats:
        """Return by how much each row of the limits is exceeded, and last the same for the ceiling on growth."""
        return np.append(self._beyond(state) - self._allowed, self.growth(state) - self._ceiling)

    def _predictor(self, state: CurvePoint) -> tuple[CurvePoint, Floats]:
        """Return the state with its tangent scaled to the step limits, and the parameterisation of that step."""
        pace = np.abs(state.tangent * self._inverse_step_limit).max()
        of_growth = abs(state.tangent[self._at]) / (self._growth_step_limit * (1 + abs(self.growth(state))))
        tangent = state.tangent / max(pace, of_growth)
        direction = tangent * self._inverse_step_limit**2
        # The few variables that change fastest are enough to parameterise the curve, and keep the matrix sparse.
        slow = np.argsort(-direction * tangent)[8:]
        direction[slow] = 0.0
        if pace < 1e-6 * of_growth:
            direction = np.eye(1, self._size, self._at)[0]
        return CurvePoint(state.rows, tangent, state.saturated, state.iterations), direction / (direction @ tangent)

    def _correct(self, state: CurvePoint, direction: Floats, length: float) -> tuple[CurvePoint | None, Floats, float]:
        """Step along the tangent and correct by Newton's method, with a shorter step wherever that fails.

        Return the next state, the parameterisation that was used, and a length for the step after it.
        """
        x, growth = state.rows[: self._size], 2.0
        while length > 1e-7:
            guess = x + length * state.tangent
            after, along = self._newton.solve(guess, direction, float(direction @ guess)), direction
            if after is None:
                after, along = self._newton.step_past_switch(state) or (None, direction)
            is_near = after and np.abs((after.rows[: self._size] - x) * self._inverse_step_limit).max() < 4
            if after and is_near and (length < _NARROWEST_FOLD or not self._may_hide_fold(state, after)):
                return after, along, min(1.0, length * growth)
            length, growth = length / 3, 1.0
        return None, direction, length

    def _may_hide_fold(self, before: CurvePoint, after: CurvePoint) -> bool:
        """A curve that has turned back can rise again where a bus leaves its Q limit, and so holds its voltage anew.

        It has not turned if the grid is stable at the end of the step even without those buses.
        """
        has_left = (before.saturated != 0) & (after.saturated != before.saturated)
        if not has_left.any() or before.tangent[self._at] <= 0:
            return False
        if after.tangent[self._at] <= 0:
            return True
        regulating, along = np.flatnonzero(has_left & (after.saturated == 0)), np.eye(1, self._size, self._at)[0]
        return len(regulating) > 0 and not self._newton.is_stable_without(after, regulating, along)

    def _between(self, first: CurvePoint, second: CurvePoint, direction: Floats, share: float) -> CurvePoint | None:
        guess = first.rows[: self._size] * (1 - share) + second.rows[: self._size] * share
        return self._newton.solve(guess, direction, float(direction @ guess))

    def _find_nose(self, rising: CurvePoint, falling: CurvePoint, direction: Floats) -> CurvePoint:
        """Return the state of largest growth between two that lie on either side of the nose.

        The intersection of their tangents bounds it from above, and is the nose itself at a limit-induced bifurcation.
        """
        for _ in range(40):
            width = direction @ (falling.rows - rising.rows)[: self._size]
            up, down = rising.tangent[self._at] * width, min(falling.tangent[self._at] * width, 0.0)
            low, high = self.growth(rising), self.growth(falling)
            meet = np.clip((high - low - down) / max(up - down, 1e-300), 0.0, 1.0)
            is_smooth = (rising.saturated == falling.saturated).all()
            share = up / max(up - down, 1e-300) if is_smooth else meet
            best = max(low, high)
            if low + up * meet - best < _ACCURACY * (1 + abs(best)) or min(up * share, -down * (1 - share)) < 1e-11:
                if is_smooth or abs(high - low) < _NEAR_A_CORNER:
                    break
                share = 0.1 if low > high else 0.9
            middle = self._between(rising, falling, direction, float(np.clip(share, 0.001, 0.999)))
            if middle is None and (found := self._newton.step_past_switch(rising)):
                corner, rate = found[0], direction @ found[0].tangent
                if corner.tangent[self._at] <= 0 or rate <= 0:
                    return max(rising, corner, falling, key=self.growth)
                middle = replace(corner, tangent=corner.tangent / rate)
            middle = middle or self._between(rising, falling, direction, 0.5)
            if middle is None:
                break
            climbs = middle.tangent[self._at] > 0 and self.growth(middle) >= low
            rising, falling = (middle, falling) if climbs else (rising, middle)
        return max(rising, falling, key=self.growth)

    def _find_limit(self, inside: CurvePoint, outside: CurvePoint, direction: Floats) -> tuple[CurvePoint, CurvePoint]:
        """Return the state at the limit, and one just beyond it."""
        # Regula falsi. An end that stays put counts for less each time, so that both close in.
        stale, was_outside = {True: 1.0, False: 1.0}, None
        for _ in range(60):
            before, after = self._excess(inside), self._excess(outside)
            broken = after > 0
            if after.max() < _ACCURACY:
                return outside, outside
            if self.growth(outside) - self.growth(inside) < _ACCURACY:
                break
            short, far = -before[broken] * stale[False], after[broken] * stale[True]
            middle = self._between(inside, outside, direction, float(np.clip((short / (short + far)).min(), 1e-9, 1)))
            if middle is None:
                break
            is_outside = bool(self._excess(middle).max() > 0)
            inside, outside = (inside, middle) if is_outside else (middle, outside)
            stale = {is_outside: 1.0, not is_outside: stale[not is_outside] / 2 if is_outside == was_outside else 1.0}
            was_outside = is_outside
        return inside, outside

    def _past_nose(self, state: CurvePoint, steps: int) -> list[CurvePoint]:
        """Return some states on the lower branch of the curve."""
        states = [state] if steps else []
        while 0 < len(states) < steps and self.growth(states[-1]) > 0:
            after, _, _ = self._correct(*self._predictor(states[-1]), 1.0)
            if after is None:
                break
            states.append(after)
        return states
