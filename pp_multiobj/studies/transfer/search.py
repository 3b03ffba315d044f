"""The search along the path of a shift, in a few OPFs.

Each OPF goes as far as it can along a chord, from a shift that holds to a later point of the path. If it gets there,
that point holds too. If not, it estimates where the limit is. The answer is where a chord without a corner ends early.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.multiobjective.lexicographic import solve_levels
from pp_multiobj.model.controls.loop_stepper import CONTROLLER_STEP, step_ahead
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.limits import limit_duals
from pp_multiobj.security.coupling import AfterOutage
from pp_multiobj.studies.limit_search import COLLAPSE, stopping_limit
from pp_multiobj.studies.transfer.coupling import Chord, ShiftMw, Transfer
from pp_multiobj.studies.transfer.path import ENDLESS_MW, ShiftPath, corners_of
from pp_multiobj.study.coupling import Answer, of_kind
from pp_multiobj.study.study import Study

logger = logging.getLogger(__name__)

_AT_END = 1e-6
"""In per unit, how close to its end a chord counts as passed."""
_BRACKET, _OFF_THE_NOSE = 1e-5, 1e-4
"""The shares of the shift to which an end is bisected, and by which the answer stays clear of a collapse."""
_PAST_STEP = 1e-3
_MOST_SWITCHES, _MOST_ATTEMPTS, _SEGMENTS_TO_TRY = 8, 200, 3


@dataclass(frozen=True)
class Reach:
    """How far an OPF came, and what stopped it."""

    shift_mw: float
    saturated: Ints
    limit: dict[str, Any]
    answer: Answer | None = None
    """None unless it lies on the path, and the power flow agrees with it."""
    is_nose: bool = False


class ShiftSearch:
    """Finds the largest shift in a study that has a `Transfer` with these paths."""

    def __init__(self, study: Study, paths: list[ShiftPath]) -> None:
        transfer = of_kind(study.model.couplings, Transfer)
        assert transfer is not None
        self._study, self._transfer, self._paths = study, transfer, paths
        self._corners, self._started = corners_of(paths), perf_counter()
        self._error: OPFNotConverged = OPFNotConverged("The gens' Q limits give no state that the power flow repeats.")

    def at(self, shift_mw: float) -> Reach:
        """Return the answer at a given shift, or raise why there is none."""
        found = self._attempt(shift_mw, shift_mw, self._transfer.saturated_at(shift_mw))
        if found is None or found.answer is None:
            raise self._error
        return found

    def largest(self) -> Reach:
        """Return the end of the shifts that hold, or when the time is up the largest that is known to."""
        self._good, end = self._first(), float(self._corners[-1])
        aim, bad, why = end, np.inf, dict[str, Any]()
        with until_deadline():
            for _ in range(_MOST_ATTEMPTS):
                if self._good.limit.get("limit") == CONTROLLER_STEP and (beyond := self._past_step(min(bad, end))):
                    self._good = beyond
                low = self._good.shift_mw
                if self._good.limit:
                    return self._good
                if low >= end:
                    return self._exhausted()
                if bad - low <= _BRACKET * max(abs(low), self._study.grid.base_mva * 1e-2):
                    return replace(self._good, limit=why or self._unexplained(bad))
                target = min(self._corner_for(low, aim), (low + bad) / 2)
                found = self._attempt(low, target, self._good.saturated)
                if found and found.is_nose and (near := self._before_nose(found)):
                    return near
                if found and found.answer and not found.is_nose:
                    self._good, aim = found, aim if aim >= target else end
                elif found and not self._is_on_path(low, target, found.shift_mw):
                    aim = found.shift_mw
                else:
                    bad, why = target, found.limit if found else {}
                    aim = (low + bad) / 2
            raise OPFNotConverged(f"The search for the largest shift did not end. {self._good.shift_mw:.6g} MW hold.")
        return self._good

    def _corner_for(self, low: float, aim: float) -> float:
        """Return the last corner up to `aim`, but at least the next one after `low`."""
        after_low, after_aim = np.searchsorted(self._corners, [low, aim], "right")
        return float(self._corners[max(after_low, after_aim - 1)])

    def _is_on_path(self, low: float, high: float, shift_mw: float) -> bool:
        return shift_mw == high or not ((self._corners > low) & (self._corners < high)).any()

    def _past_step(self, end: float) -> Reach | None:
        """An OPF may rest before a controller's step, although the shifts just beyond it hold."""
        shift_mw = self._good.shift_mw + _PAST_STEP * max(abs(self._good.shift_mw), self._study.grid.base_mva * 1e-2)
        found = self._attempt(shift_mw, shift_mw, self._good.saturated) if shift_mw < end else None
        return found if found and found.answer else None

    def _before_nose(self, nose: Reach) -> Reach | None:
        """At the nose itself no power flow converges."""
        shift_mw = nose.shift_mw - _OFF_THE_NOSE * abs(nose.shift_mw)
        if shift_mw <= self._good.shift_mw:
            return replace(self._good, limit=nose.limit)
        found = self._attempt(self._good.shift_mw, shift_mw, nose.saturated)
        return replace(found, limit=found.limit or nose.limit) if found and found.answer else None

    def _exhausted(self) -> Reach:
        if self._good.shift_mw >= ENDLESS_MW * (1 - 1e-9):
            return replace(self._good, shift_mw=np.inf)
        number = int(np.argmin([path.most_mw for path in self._paths]))
        step = list(self._study.model.grids)[number]
        return replace(self._good, limit=self._paths[number].exhausted_unit() | {"step": step})

    def _unexplained(self, shift_mw: float) -> dict[str, Any]:
        """Name what cannot be kept at a shift that does not hold."""
        self._attempt(shift_mw, shift_mw, self._good.saturated)
        broken = self._error.violations if isinstance(self._error, Infeasible) else None
        if broken is None or not len(broken):
            raise self._error
        worst: dict[Any, Any] = broken.iloc[0].rename({"point": "step"}).to_dict()
        if (worst["table"], worst["limit"]) in (("bus", "p_mw"), ("bus", "q_mvar")):
            return worst | {"table": None, "element": None, "limit": COLLAPSE}
        return worst

    def _first(self) -> Reach:
        """Return some shift that holds: none at all, or else one that relieves the base case."""
        try:
            return self.at(0.0)
        except Infeasible:
            for low, high in self._segments_that_may_hold():
                saturated = self._transfer.saturated_at((low + high) / 2)
                if self._estimate(low, high, saturated) is not None:
                    found = self._attempt(low, high, saturated)
                    if found and found.answer:
                        return found
            raise

    def _segments_that_may_hold(self) -> Iterator[tuple[float, float]]:
        """Yield those nearest to where a chord over all positive shifts ends, and then the same for negative ones."""
        saturated = self._transfer.saturated_at(0.0)
        for corners in (self._corners[self._corners >= 0], self._corners[self._corners <= 0]):
            if len(corners) > 1:
                near = self._estimate(corners[0], corners[-1], saturated) or 0.0
                distance: Floats = np.maximum(corners[:-1] - near, near - corners[1:])
                yield from ((corners[at], corners[at + 1]) for at in np.argsort(distance)[:_SEGMENTS_TO_TRY])

    def _estimate(self, low: float, high: float, saturated: Ints, guarded: Flags | bool = False) -> float | None:
        """Return how far a chord holds, without the long search for the reason if it nowhere does."""
        study = self._study
        self._transfer.follow(Chord(low, high, saturated, np.broadcast_to(guarded, len(saturated))))
        problem = study.problem.including(study.model.secondary.with_generated())
        levels = study.ranking(-ShiftMw()).levels(study.model)
        found = solve_levels(problem, None, levels=levels, solver=study.solver)[0]
        return self._transfer.shift_mw(found.values) if found.solved else None

    def _attempt(self, low: float, high: float, saturated: Ints) -> Reach | None:
        """Solve along a chord until the power flow agrees on the Q limits. None says that the first OPF failed."""
        flips, guarded, found = 0 * saturated, np.zeros(len(saturated), dtype=bool), None
        for switches in range(_MOST_SWITCHES):
            # Equations that were only a guess are not worth the search for why they fail.
            is_guess = switches and low < high and not self._study.settings.soft_limits
            if is_guess and self._estimate(low, high, saturated, guarded) is None:
                return found
            self._transfer.follow(Chord(low, high, saturated, guarded))
            try:
                answer = self._study.optimise(-ShiftMw(), self._started)
            except OPFNotConverged as error:
                logger.debug("No shift from %g to %g MW holds: %s", low, high, error)
                self._error = error
                return found
            reach = self._reach(answer, high, saturated)
            logger.debug("From %g to %g MW: %g, %s", low, high, reach.shift_mw, reach.limit)
            if not self._is_on_path(low, high, reach.shift_mw):
                return reach
            check, is_unnamed = self._transfer.check(answer.solution.values), reach.limit.get("limit") == COLLAPSE
            if is_unnamed and guarded.any():  # a guard has stopped it, and that is no limit
                return found
            differs = check.saturated != saturated
            if check.agrees or not differs.any():
                return replace(reach, answer=answer if check.agrees else None, is_nose=is_unnamed)
            found = reach if reach.limit or not found else found
            flips += differs
            saturated, guarded = check.saturated, flips >= 2
        return found

    def _reach(self, answer: Answer, high: float, saturated: Ints) -> Reach:
        shift_mw = self._transfer.shift_mw(answer.solution.values)
        if high - shift_mw <= _AT_END * self._study.grid.base_mva:
            return Reach(high, saturated, {})
        limit = step_ahead(answer.solution) or stopping_limit(answer.report.binding)
        return Reach(shift_mw, saturated, limit | _collapsing_state(answer) if limit["limit"] == COLLAPSE else limit)


def _collapsing_state(answer: Answer) -> dict[str, Any]:
    """Name the step and the contingency whose power balances have the highest multiplier."""
    model = answer.model
    duals = limit_duals(model.problem.including(model.secondary.with_generated()), answer.solution)
    worst = max((each for each in duals if each.kind == "balance"), key=lambda each: duals[each].max(initial=0.0))
    label = None if worst.points is None else worst.points[0]
    if isinstance(label, AfterOutage):
        return {"step": label.point, "contingency": label.contingency}
    return {"step" if model.has_time_steps else "contingency": label}
