"""The built-in solver as the operators run it together, in the place of a central run's backends."""

from dataclasses import dataclass, field, replace

import numpy as np

from pp_multiobj.areas.distributed.exact.area_model import AreaPart
from pp_multiobj.areas.distributed.exact.messages import Contribution, from_message, to_message
from pp_multiobj.areas.distributed.exact.relay import Channel
from pp_multiobj.areas.distributed.exact.team import AreaTeam
from pp_multiobj.arrays import Floats
from pp_multiobj.optim.backends.protocol import Effort, Numbers, SolverResult
from pp_multiobj.optim.backends.selection import Backends, Solver
from pp_multiobj.optim.functions import Functions, first_entries
from pp_multiobj.optim.interior_point.algorithm import minimise_barrier
from pp_multiobj.optim.interior_point.convergence import Rules
from pp_multiobj.optim.interior_point.standard_form import StandardForm, Structure, kinds
from pp_multiobj.optim.solution import Status

_LEAST_PROXIMAL = 1e-6


@dataclass
class LatestIterate:
    """What the caller's history shows of the latest iterate. It is no part of any message."""

    objective: float = np.nan
    surplus_mw: Floats = field(default_factory=lambda: np.zeros(0))
    """The area's part of each shared power balance."""
    price: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass
class Party:
    """What all solves of one operator share."""

    model: AreaPart
    channel: Channel
    iterate: LatestIterate
    is_priced: bool = False
    """Whether it minimises the user's objective, and not the violation."""
    has_stalled: bool = False


@dataclass(frozen=True)
class JointSolver(Solver):
    """A `Solver` whose programs are each one area's part of a joint one."""

    party: Party = field(kw_only=True)

    def backends(self, functions: Functions) -> Backends:
        return _JointBackend(functions, self.party)


class _JointBackend(Backends):
    """Solves one area's functions, in step with the other areas."""

    def __init__(self, functions: Functions, party: Party) -> None:
        super().__init__(functions)
        self._party = party
        constraints = [block for group in functions.groups for block in group]
        self._columns, self._rows = party.model.places(first_entries(functions.variables) | first_entries(constraints))
        # Each shared variable has its equation.
        self._is_own = np.resize(np.array(party.model.interface.is_own, dtype=bool), 2 * len(self._columns))

    def solve(
        self, numbers: Numbers, solver: Solver, *, persist: bool, earlier: SolverResult | None = None
    ) -> tuple[str, SolverResult]:
        numbers = self._with_held_copies(numbers)
        cold = replace(numbers, x_dual=None, g_dual=None)
        attempts = [] if numbers.x_dual is None else [(numbers, Effort.FAST)]
        attempts.append((cold, Effort.FAST))
        # Careful steps take thousands of exchanges on an infeasible problem, so the least violation comes first.
        if persist and self._party.has_stalled:
            attempts += [(cold, Effort.CAREFUL), (cold, Effort.LAST_RESORT)]
        for start, effort in attempts:
            outcome = self._attempt(start, _rules(solver.with_hints(effort=effort)))
            if outcome.status is Status.SOLVED:
                break
        else:
            self._party.has_stalled |= persist
        return "interior_point", outcome

    def _with_held_copies(self, numbers: Numbers) -> Numbers:
        """Fix each copy of a neighbour's variable where its original is fixed, and free it otherwise."""
        columns, is_own = self._columns, self._is_own[: len(self._columns)]
        lower, upper = numbers.x_lower.copy(), numbers.x_upper.copy()
        is_fixed = is_own & (lower[columns] == upper[columns])
        held = np.pad([is_fixed, np.where(is_fixed, lower[columns], 0.0)], ((0, 0), (0, len(self._rows))))
        answer = self._party.channel.exchange(Contribution("add", vectors=to_message(held)))
        is_fixed, value = from_message(answer.vectors)[:, : len(columns)]
        lower[columns[~is_own]] = np.where(is_fixed, value, -np.inf)[~is_own]
        upper[columns[~is_own]] = np.where(is_fixed, value, np.inf)[~is_own]
        return replace(numbers, x_lower=lower, x_upper=upper)

    def _attempt(self, numbers: Numbers, rules: Rules) -> SolverResult:
        party, evaluators = self._party, self.evaluators
        iterate, base = party.iterate, party.model.study.point.base
        unit = numbers.p[-1] if party.is_priced else np.nan

        def observe(f: float, c: Floats, y: Floats) -> None:
            count = len(party.model.equations)
            price = y.reshape(-1, max(count, 1)).sum(axis=0)[:count]  # one more MW is one more in every state
            iterate.objective, iterate.surplus_mw, iterate.price = f / unit, c[:count] * base, price / unit / base

        free, equal, unequal = kinds(numbers)
        columns = np.where(free[self._columns], np.cumsum(free)[self._columns] - 1, -1)
        rows = np.cumsum(equal)[self._rows] - 1
        team = AreaTeam(party.channel.exchange, columns, rows, self._is_own, int(free.sum()), observe)
        # These compile the functions on their first call, which makes expressions.
        structure = Structure(evaluators, free, equal, unequal, team)
        for evaluate in (evaluators.objective, evaluators.constraints, evaluators.gradient):
            evaluate(numbers.x, numbers.p)
        with party.channel.numbers_only(), np.errstate(all="ignore"):
            return minimise_barrier(StandardForm(evaluators, structure, numbers, rules.feasibility / 10), rules)


def _rules(solver: Solver) -> Rules:
    # A time limit would end one operator's run and not another's.
    rules = replace(solver.interior_point_rules(), seconds=np.inf)
    if solver.hints.precise:
        return replace(rules, refines=True, feasibility=rules.feasibility / 100)
    if solver.hints.effort is not Effort.FAST:
        return replace(rules, refines=True)
    # Units that tie in price leave the areas' blocks nearly singular, and nothing would mend the rounding.
    return replace(rules, refines=False, least_proximal=_LEAST_PROXIMAL)
