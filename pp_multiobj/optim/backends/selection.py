"""Which backend takes a problem, and what is tried when it gives up."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.optim.backends import builtin, cyipopt_ipopt, highs_solver, ipopt, piqp_solver, routes
from pp_multiobj.optim.backends.casadi_ipopt import CasadiIpopt
from pp_multiobj.optim.backends.protocol import Backend, Distance, Effort, Evaluators, Hints, Numbers, SolverResult
from pp_multiobj.optim.derivatives.evaluators import CompiledEvaluators
from pp_multiobj.optim.functions import Functions
from pp_multiobj.optim.interior_point.convergence import Rules
from pp_multiobj.optim.interior_point.team import ALONE, Team
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.solution import Status

logger = logging.getLogger(__name__)

BACKENDS: dict[str, Callable[[CompiledEvaluators], Backend]] = {
    "builtin": builtin.Builtin,
    "cyipopt": cyipopt_ipopt.Cyipopt,
    "highs": highs_solver.HighsBackend,
    "ipopt": CasadiIpopt,
    "piqp": piqp_solver.Piqp,
}
"""The backends, by the value of `solver` that selects them."""
_ENDS_WITH_IPOPT = ("auto", "cyipopt", "highs", "ipopt", "piqp")
_WITH_TOLERANCES = (highs_solver, ipopt, piqp_solver)
_TIGHT_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Solver:
    """The user's choice of solver and options, and the hints that hold for all its solves."""

    name: str = "auto"
    options: Mapping[str, Any] = field(default_factory=dict)
    hints: Hints = field(default_factory=Hints)
    cache: "BackendCache | None" = field(default=None, compare=False)
    team: Team = field(default=ALONE, compare=False)
    """Those who solve together, each a part of the problem."""
    earlier_distance: Distance = Distance.VERY_CLOSE
    """How far the optimum is expected to be from that of the run before."""

    def __post_init__(self) -> None:
        if self.name not in ("auto", *BACKENDS):
            *others, last = map(repr, ("auto", *BACKENDS))
            raise ValueError(f"solver must be {', '.join(others)} or {last}, not {self.name!r}")
        if self.name == "cyipopt":
            cyipopt_ipopt.require()
        if self.name == "builtin":
            builtin.check_options(self.options)
        if self.name == "highs":
            highs_solver.check_options(self.options)
        unknown = [name for name in self.options if not piqp_solver.is_setting(name)]
        if self.name == "piqp" and unknown:
            raise ValueError(f"PIQP has no such solver_options: {', '.join(unknown)}")

    @property
    def tolerance(self) -> float | None:
        """The largest violation of a constraint, if not the default."""
        return self.hints.tolerance

    @property
    def takes_integers(self) -> bool:
        """Whether it can keep the integers of a linear or quadratic problem whole, and prove its answer."""
        return self.name == "highs" and self.team is ALONE

    def interior_point_rules(self) -> Rules:
        """Return its hints and options as the built-in method takes them."""
        return builtin.rules_for(self.hints, self.options)

    def backends(self, functions: Functions) -> "Backends":
        """Return what solves these functions."""
        return Backends(functions)

    def with_hints(self, **hints: Any) -> "Solver":
        """Return the same choice, with some fields of its `Hints` changed."""
        return replace(self, hints=replace(self.hints, **hints))

    def tightened(self) -> "Solver":
        """Drop the tolerances that the user has set, and ask for a hundredth of the usual violation."""
        loose = [name for name in self.options if any(each.is_tolerance(name) for each in _WITH_TOLERANCES)]
        options = {name: value for name, value in self.options.items() if name not in loose}
        return replace(self, options=options, cache=None).with_hints(tolerance=_TIGHT_TOLERANCE)

    def ipopt_route(self) -> str:
        return routes.choose(self.name)


class _Attempt(NamedTuple):
    """One call of a backend."""

    name: str
    start: Numbers
    hints: Hints
    options: Mapping[str, Any]
    judges: bool = True
    """Whether it is believed when it finds the problem infeasible or unbounded."""


class Backends:
    """The backends of one set of functions, each made when first needed."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.evaluators = functions, CompiledEvaluators(functions)
        self._made: dict[str, Backend] = {}
        self.last: SolverResult | None = None
        """The last optimum from the problem's own start, if the next such solve should begin there."""

    def solve(
        self, numbers: Numbers, solver: Solver, *, persist: bool, earlier: SolverResult | None = None
    ) -> tuple[str, SolverResult]:
        """Return the first conclusive attempt, and its backend's name. Only `persist` brings in the slow attempts.

        An `earlier` optimum is tried as a start first, and counts only if it leads to an optimum.
        """
        outcomes: list[SolverResult] = []
        for name, start, hints, options, judges in self._attempts(numbers, solver, persist, earlier, outcomes):
            if name not in self._made:
                self._made[name] = BACKENDS[name](self.evaluators)
            raise_if_interrupted()
            outcomes.append(outcome := self._made[name].solve(start, hints, options))
            logger.debug("%s: %s after %d iterations", name, outcome.message, outcome.iterations)
            # Without a restoration phase, the built-in solver can only suspect that there is no optimum.
            if outcome.status is Status.SOLVED or (
                judges and name != "builtin" and outcome.status is not Status.FAILED
            ):
                break
        return name, replace(outcome, iterations=sum(each.iterations for each in outcomes))

    def starts_with_highs(self, numbers: Numbers, solver: Solver) -> bool:
        """Tell whether it is a linear problem with states to eliminate, which the simplex method solves fastest."""
        is_open = solver.name == "auto" and not solver.options
        return is_open and numbers.states.size > 0 and not len(self.evaluators.hessian_pattern.rows)

    def _attempts(
        self,
        numbers: Numbers,
        solver: Solver,
        persist: bool,
        earlier: SolverResult | None,
        outcomes: list[SolverResult],
    ) -> Iterator[_Attempt]:
        """Yield the attempts from the fastest to the most careful. The caller adds each one's result to `outcomes`."""
        hints, options = solver.hints, solver.options
        if len(numbers.integers):
            yield _Attempt("highs", numbers, hints, options if solver.name == "highs" else {})
            return
        if solver.name == "highs":
            if self.functions.is_quadratic_program:
                yield _Attempt("highs", numbers, hints, options)
            options = {}
        elif self.starts_with_highs(numbers, solver):
            yield _Attempt("highs", numbers, hints, options)
        suits_piqp = solver.name in ("auto", "highs", "piqp") and all(map(piqp_solver.is_setting, options))
        if tries_piqp := suits_piqp and self.functions.is_quadratic_program:
            yield _Attempt("piqp", numbers, hints, options)
            if hints.has_other_form:
                return
        tries_builtin = solver.name == "auto" and not options and not tries_piqp
        if tries_piqp or solver.name == "piqp":
            # The options and the iteration limit were meant for PIQP.
            hints, options = replace(hints, brief=False), {}

        def judge() -> str:
            return solver.ipopt_route() if solver.name in _ENDS_WITH_IPOPT else solver.name

        name, cold = "builtin" if tries_builtin else judge(), replace(numbers, x_dual=None, g_dual=None)
        if earlier is not None:
            warm = replace(hints, distance=solver.earlier_distance)
            yield _Attempt(name, _from(earlier, numbers), warm, options, False)
        if numbers.x_dual is not None:
            yield _Attempt(name, numbers, hints, options)
        yield _Attempt(name, cold, hints, options)
        if hints.on_trial:
            return
        if tries_builtin:
            if hints.distance is not Distance.UNKNOWN:  # the caller has a farther start to try
                return
            name, best = judge(), outcomes[-1]
            if best.status is Status.FAILED:
                yield _Attempt(name, replace(cold, x=best.x, is_guess=False), hints, options, False)
            # From a point where it stalled far from feasible, Ipopt would too easily confirm a wrong suspicion.
            yield _Attempt(name, cold, replace(hints, doubtful=best.status is Status.INFEASIBLE), options)
        if persist:
            yield _Attempt(name, cold, replace(hints, effort=Effort.CAREFUL), options)
            yield _Attempt(name, _centred(cold), replace(hints, effort=Effort.LAST_RESORT), options)


def solve_with_integers(evaluators: Evaluators, numbers: Numbers, hints: Hints) -> SolverResult:
    """Solve a linear or quadratic program that a method has made itself."""
    return highs_solver.HighsBackend(evaluators).solve(numbers, hints, {})


def _from(optimum: SolverResult, numbers: Numbers) -> Numbers:
    return replace(numbers, x=optimum.x, x_dual=optimum.x_dual, g_dual=optimum.g_dual, is_guess=False)


def _centred(numbers: Numbers) -> Numbers:
    """Return another start: the middle of every narrow range."""
    lower, upper = numbers.x_lower.clip(-1e3, 1e3), numbers.x_upper.clip(-1e3, 1e3)
    return replace(numbers, x=np.where(upper - lower < 100, (lower + upper) / 2, numbers.x))


class BackendCache:
    """Holds the solvers of a run's first program, for a later run whose first program is the same."""

    def __init__(self) -> None:
        self._backends: Backends | None = None
        self.offered = False
        """Set at the start of a run, and cleared by its first program."""

    def backends_for(self, functions: Functions) -> Backends | None:
        if not self.offered:
            return None
        self.offered = False
        if self._backends is None or self._backends.functions.fingerprint != functions.fingerprint:
            self._backends = Backends(functions)
        return self._backends
