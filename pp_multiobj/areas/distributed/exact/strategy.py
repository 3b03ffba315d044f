"""The solves that all operators take in step: the optimum, its discrete choices, and the way out of a stall.

These are generators. Each yields a conversation with the coordinator, and is sent its result. Every branch that they
take depends only on such results, so that no operator goes another way than the rest.
"""

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from pp_multiobj.areas.distributed.area_prices import usual_price
from pp_multiobj.areas.distributed.exact.area_model import AreaPart
from pp_multiobj.areas.distributed.exact.messages import Consensus, Contribution, from_message, to_message
from pp_multiobj.areas.distributed.exact.relay import Conversation
from pp_multiobj.areas.distributed.exact.team import AreaTeam, Exchange
from pp_multiobj.arrays import Floats, Ints, total
from pp_multiobj.methods.discrete.rounding import Integers
from pp_multiobj.methods.discrete.signs import SignPairs
from pp_multiobj.methods.feasibility.relaxation import Relaxation
from pp_multiobj.optim.backends.protocol import Effort, Evaluators, Numbers, SolverResult
from pp_multiobj.optim.interior_point.algorithm import minimise_barrier
from pp_multiobj.optim.interior_point.convergence import Rules
from pp_multiobj.optim.interior_point.standard_form import StandardForm, Structure, kinds
from pp_multiobj.optim.limits import violations
from pp_multiobj.optim.problem import Bounds, Heuristic, Limit, Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.results.answer_check import Inaccurate, check_answer
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.stability.term import LoadingMargin
from pp_multiobj.terms.algebra import Expression, all_terms

T = TypeVar("T")
Steps: TypeAlias = Generator[Conversation, Any, T]

_PROHIBITIVE = 3000.0
"""A slope of the objective above this, which is a hundred times the usual one, is there to forbid."""
_FAR = 1e3
"""A bound of so many per unit is left out at first, as it most likely stands for none."""
_LEAST_PROXIMAL = 1e-6
_WIDENINGS = (1e-5, 1e-3)
_MOST_FLIPS = 6
_NO_MARGIN = "method='interior_point' takes no LoadingMargin, as an area has no margin of its own"


@dataclass
class LatestIterate:
    """What the caller's history shows of the latest iterate. It is no part of any message."""

    objective: float = np.nan
    surplus_mw: Floats = field(default_factory=lambda: np.zeros(0))
    """The area's part of each shared power balance."""
    price: Floats = field(default_factory=lambda: np.zeros(0))


class Strategy:
    """One operator's way to the joint optimum.

    Attributes:
        solution: The answer or, after a failure, None.
        broken: The area's own limits that cannot hold.
        failure: "infeasible", or why the solver gave up.
    """

    def __init__(self, model: AreaPart, objective: Expression) -> None:
        self._model, self._study, self._objective = model, model.study, objective
        self.iterate, self.failure, self._precise = LatestIterate(), "", False
        self.solution: Solution | None = None
        self.broken = pd.DataFrame()
        self.rounding_cost: float | None = None

    def run(self) -> Steps[None]:
        yield from self._set_up()
        for self._precise in (False, True):
            if not (found := (yield from self._solve_or_explain())):
                return
            balanced, fault = self._model.with_exchange(found), ""
            point = self._study.point
            try:
                check_answer(
                    point, balanced, pandapower_tables(point, balanced, None), self._study.solver.tolerance, point.base
                )
            except Inaccurate as error:
                fault = str(error)
            if not (yield _anywhere(bool(fault))):
                self.solution = found
                return
        self.failure = fault or "a neighbour's answer fails the check"

    def _set_up(self) -> Steps[None]:
        """Agree on the per-unit base, the level of the prices, and the start."""
        study = self._study
        study.rebase((yield _ask(Contribution("tally", maxima=[study.point.base]))).maxima[0])
        if any(isinstance(term, LoadingMargin) for term in all_terms([self._objective])):
            raise ValueError(_NO_MARGIN)
        self._quantity = study.terms.quantity(self._objective)
        self._problem = study.problem.including(*self._quantity.support)
        if self._problem.lazy or self._problem.reviews or study.terms.critical_points:
            raise ValueError(_NO_MARGIN)
        prices = yield _ask(Contribution("median", [usual_price(study.terms, self._objective)]))
        self._scale = (prices.sums[0] if prices.sums else 1.0) * study.point.base
        turns = yield _ask(Contribution("align", vectors=to_message(self._model.connect())))
        proposed = self._model.proposed_start(from_message(turns.vectors[0]))
        sums, weights = from_message((yield _ask(Contribution("add", vectors=to_message(proposed)))).vectors)
        self._model.start_from(sums / np.maximum(weights, 1.0))

    def _solve_or_explain(self) -> Steps[Solution | None]:
        found = yield from self._optimise(self._problem, None, Effort.FAST)
        if found.solved:
            return found
        relaxation = Relaxation(self._problem, hard=["balance"])
        least = yield from self._least_violation(relaxation)
        if not least.solved:
            yield from self._without_power_flow(found)
            return None
        self.broken = violations(self._problem.limits, self._model.with_exchange(least), causes=True)
        is_broken = yield _anywhere(len(self.broken) > 0)
        if is_broken and not self._study.settings.soft_limits:
            self.failure = "infeasible"
            return None
        for tolerance in _WIDENINGS[: None if is_broken else 1]:
            for effort in Effort:
                found = yield from self._optimise(relaxation.widened(least, tolerance), least, effort)
                if found.solved:
                    return found
        self.failure = found.message
        return None

    def _least_violation(self, relaxation: Relaxation) -> Steps[Solution]:
        distance = sum(total((each.expr - anchor.expr) ** 2) for each, anchor in relaxation.anchors.items())
        program = Program(
            relaxation.problem, relaxation.violation + relaxation.proximal_weight.expr * distance, self._study.solver
        )
        for effort in Effort:
            if (least := (yield from self._solve(program, 1.0, None, {}, effort, is_priced=False))).solved:
                break
        return relaxation.restore(least)

    def _without_power_flow(self, failed: Solution) -> Steps[None]:
        """Name the buses whose balance cannot hold even without limits. The shared ones have to stay exact."""
        shared = [(self._model.block(*each), each[0].node) for each in self._model.equations]
        soft, kept = list[Limit](), list[Limit]()
        for limit in (each for each in self._problem.limits if each.kind == "balance"):
            is_shared = np.isin(limit.rows, [node for block, node in shared if block is limit.block])
            soft, kept = [*soft, limit.take(~is_shared)], [*kept, limit.take(is_shared)]
        soft = [each for each in soft if len(each.rows)]
        least = yield from self._least_violation(
            Relaxation(replace(self._problem.copy(), limits=soft + kept), [], kept)
        )
        self.broken = violations(soft, least, causes=True)
        self.failure = "infeasible" if least.solved and (yield _anywhere(len(self.broken) > 0)) else failed.message

    def _optimise(self, problem: Problem, start: Solution | None, effort: Effort) -> Steps[Solution]:
        """Solve, and then make the discrete choices by one pass of rounding."""
        solve = partial(
            self._solve, Program(problem, self._quantity.expr, self._study.solver), self._scale, effort=effort
        )
        found = yield from solve(start, {})
        if (yield _anywhere(bool(problem.choices_for(Heuristic.BRANCH)))):
            found = yield from self._choose_signs(solve, SignPairs(problem.choices_for(Heuristic.BRANCH)), start, found)
        if found.solved and (yield _anywhere(bool(problem.choices_for(Heuristic.ROUND)))):
            integers = (
                Integers(problem.choices_for(Heuristic.ROUND), problem.bounds())
                if problem.choices_for(Heuristic.ROUND)
                else None
            )
            for offset in (0.0, 0.499, -0.499):
                whole = yield from solve(
                    found, found.overrides | (integers.fix(integers.nearest(found, offset)) if integers else {})
                )
                if whole.solved:
                    self.rounding_cost = max((yield _sum(whole.objective - found.objective)), 0.0)
                    return whole
            return replace(whole, message="no whole steps were found that are feasible")
        return found

    def _choose_signs(self, solve: Any, pairs: SignPairs, start: Solution | None, relaxed: Solution) -> Steps[Solution]:
        """Keep the signs of the relaxed optimum, and those of the devices at rest. Reverse any that ends at zero."""

        def leaning(solution: Solution) -> Floats:
            return sum(pairs.values(solution)) if pairs.size else np.zeros(0)  # type: ignore[return-value]

        conflicts = pairs.size > 0 and (np.prod(pairs.values(relaxed), axis=0) < -1e-14).any()
        if relaxed.solved and not (yield _anywhere(bool(conflicts))):
            return relaxed
        best, lowest = (
            replace(relaxed, status=Status.INFEASIBLE, message="no choice of flow directions is feasible"),
            np.inf,
        )
        for origin in (relaxed, (yield from solve(start, pairs.at_rest()))):
            signs, last = np.where(leaning(origin) >= 0, 1.0, -1.0), np.inf
            for _ in range(_MOST_FLIPS if origin.solved else 0):
                found = yield from solve(origin, pairs.bounds(signs))
                if not found.solved or (value := (yield _sum(found.objective))) > last - 1e-7 * self._scale:
                    break
                best, lowest, last = found if value < lowest else best, min(value, lowest), value
                if not (yield _anywhere(bool((stuck := np.abs(leaning(found)) < 1e-7).any()))):
                    break
                signs = np.where(stuck, -signs, signs)
        return best

    def _solve(
        self,
        program: Program,
        scale: float,
        start: Solution | None,
        bounds: Bounds,
        effort: Effort,
        is_priced: bool = True,
    ) -> Steps[Solution]:
        solver, base = self._study.solver, self._study.point.base
        given = solver.with_hints(effort=effort, precise=self._precise).interior_point_rules()
        # A time limit would end one operator's run and not another's.
        rules = replace(given, refines=effort is not Effort.FAST or self._precise, seconds=np.inf)
        rules = replace(rules, feasibility=rules.feasibility / (100 if self._precise else 1))
        if not rules.refines:
            # Units that tie in price leave the areas' blocks nearly singular, and nothing would mend the rounding.
            rules = replace(rules, least_proximal=_LEAST_PROXIMAL)
        numbers, iterate = program.numbers(scale, start, False, bounds), self.iterate
        unit = numbers.p[-1] if is_priced else np.nan

        def observe(f: float, c: Floats, y: Floats) -> None:
            iterate.objective, iterate.surplus_mw, iterate.price = f / unit, c * base, y / unit / base

        places, is_own = self._model.places(program.first_entries()), np.array(self._model.interface.is_own, dtype=bool)
        one_sided = program.one_sided_rows()
        is_open = np.ones(len(one_sided.rows), dtype=bool)
        while True:
            opened = one_sided.opened(numbers, is_open)
            outcome = yield partial(_minimise, program.evaluators, opened, rules, places, is_own, observe)
            broken = is_open & one_sided.broken(numbers, outcome.x)
            if outcome.status is not Status.SOLVED or not (yield _anywhere(bool(broken.any()))):
                return program.solution("interior_point", outcome, numbers, scale, bounds)
            is_open &= ~broken
            numbers = replace(numbers, x=outcome.x, is_guess=False)


def _ask(message: Contribution) -> Conversation:
    return lambda exchange: Consensus(*exchange(message))


def _anywhere(is_true: bool) -> Conversation:
    return lambda exchange: exchange(Contribution("tally", maxima=[float(is_true)])).maxima[0] > 0


def _sum(value: float) -> Conversation:
    return lambda exchange: float(from_message(exchange(Contribution("tally", to_message([value]))).sums)[0])


def _minimise(
    evaluators: Evaluators,
    numbers: Numbers,
    rules: Rules,
    places: tuple[Ints, Ints],
    is_own: np.ndarray,
    observe: Any,
    exchange: Exchange,
) -> SolverResult:
    """Solve without the far bounds, and with the prohibitive variables at rest. If that was wrong, solve as given."""
    columns, own = places[0], is_own[: len(places[0])]
    lower, upper = numbers.x_lower.copy(), numbers.x_upper.copy()
    is_fixed = own & (lower[columns] == upper[columns])
    held = np.pad([is_fixed, np.where(is_fixed, lower[columns], 0.0)], ((0, 0), (0, len(places[1]))))
    slopes = evaluators.gradient(np.zeros_like(lower), numbers.p)
    rest = np.where(slopes > 0, lower, upper)
    is_inner = (lower < upper) & ~np.isin(np.arange(len(lower)), columns)
    dear = is_inner & (np.abs(slopes) > _PROHIBITIVE) & np.isfinite(rest)
    far = [is_inner & np.isfinite(bound) & (bound > _FAR) for bound in (-lower, upper)]
    flags = [numbers.bounds_cross, bool(dear.any() or np.any(far))]
    answer = exchange(Contribution("add", to_message(flags), (), to_message(held)))
    if answer.sums[0]:
        return SolverResult(
            Status.INFEASIBLE, "bounds cross", 0, numbers.x, 0 * numbers.x, np.zeros(len(numbers.g_lower))
        )
    is_fixed, value = from_message(answer.vectors)[:, : len(columns)]
    lower[columns[~own]], upper[columns[~own]] = (np.where(is_fixed, value, side)[~own] for side in (-np.inf, np.inf))

    def attempt(x_lower: Floats, x_upper: Floats) -> SolverResult:
        given = replace(numbers, x_lower=x_lower, x_upper=x_upper)
        free, equal, unequal = kinds(given)
        at = np.where(free[columns], np.cumsum(free)[columns] - 1, -1), np.cumsum(equal)[places[1]] - 1
        team = AreaTeam(exchange, *at, is_own, int(free.sum()), observe)
        form = StandardForm(
            evaluators, Structure(evaluators, free, equal, unequal, team), given, rules.feasibility / 10
        )
        with np.errstate(all="ignore"):
            return minimise_barrier(form, rules)

    if answer.sums[1]:
        found = attempt(
            np.where(dear, rest, np.where(far[0], -np.inf, lower)),
            np.where(dear, rest, np.where(far[1], np.inf, upper)),
        )
        is_wrong = (dear & (found.x_dual * slopes > 0)) | (far[0] & (found.x < lower)) | (far[1] & (found.x > upper))
        if found.status is Status.SOLVED and not _anywhere(bool(is_wrong.any()))(exchange):
            return found
    return attempt(lower, upper)
