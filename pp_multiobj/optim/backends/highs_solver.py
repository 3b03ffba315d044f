"""HiGHS, for linear and convex quadratic problems, also with integers."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.backends.elimination import Elimination
from pp_multiobj.optim.backends.highs_run import HighsRun, Matrices, configured, run_highs
from pp_multiobj.optim.backends.piqp_solver import Piqp
from pp_multiobj.optim.backends.protocol import Evaluators, Hints, Numbers, SolverResult
from pp_multiobj.optim.backends.tangents import Tangents
from pp_multiobj.optim.deadline import deadline, is_out_of_time, past_deadline, raise_if_out_of_time
from pp_multiobj.optim.functions import is_convex
from pp_multiobj.optim.solution import Status

_TOLERANCE, _FINEST = 1e-9, 1e-10
_ABSOLUTE_GAP = 1e-6
_QP_ITERATIONS_PER_ENTRY = 5
"""Its active-set method can cycle, and then has to give up."""
_FROM_A_COMMITMENT = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}
"""With a good start, it need not seek one, and would presolve anew each time that this start fixes a few more units."""


def check_options(options: Mapping[str, Any]) -> None:
    configured(options)


def is_tolerance(name: str) -> bool:
    """Tell whether an option can loosen the accuracy of an answer."""
    return name.endswith("_feasibility_tolerance")


def _translate(hints: Hints, given: Matrices) -> dict[str, Any]:
    """Return HiGHS's options for the hints."""
    options = {"output_flag": hints.verbose, "threads": 1}
    if len(given.integers):
        nodes = {} if hints.most_nodes is None else {"mip_max_nodes": hints.most_nodes}
        return options | nodes | {"mip_rel_gap": float(hints.gap), "mip_abs_gap": _ABSOLUTE_GAP}
    return options | {
        "primal_feasibility_tolerance": max(hints.tolerance or _TOLERANCE, _FINEST),
        "dual_feasibility_tolerance": _TOLERANCE,
        "qp_iteration_limit": _QP_ITERATIONS_PER_ENTRY * sum(given.rows.shape) + 100,
        "qp_regularization_value": 1e-12,  # its default biases the answer, and with none it can stop at its start
    }


class HighsBackend:
    """The backend for HiGHS. Each solve starts it afresh, so that no answer depends on an earlier one."""

    def __init__(self, evaluators: Evaluators) -> None:
        self._evaluators, self._piqp = evaluators, Piqp(evaluators)

    def solve(self, numbers: Numbers, hints: Hints, options: Mapping[str, Any]) -> SolverResult:
        given = self._matrices(numbers)
        if not is_convex(given.hessian):
            return _without_answer(numbers, Status.FAILED, "the objective is not convex")
        elimination = Elimination(given, numbers.states)
        if not numbers.is_guess:
            elimination.include_near(numbers.x)
        if len(given.integers):
            return self._solve_whole(given, elimination, numbers, hints, options)
        return _solve_continuous(elimination, given, hints, options)

    def _matrices(self, numbers: Numbers) -> Matrices:
        origin, evaluators, p = np.zeros_like(numbers.x), self._evaluators, numbers.p
        offset, g = evaluators.values(origin, p)
        upper = evaluators.hessian_pattern.matrix(evaluators.hessian(origin, p, 1.0, np.zeros_like(g)))
        return Matrices(
            offset,
            evaluators.gradient(origin, p),
            sp.csc_matrix(upper + sp.triu(upper, 1).T),
            evaluators.jacobian_pattern.matrix(evaluators.jacobian(origin, p)),
            numbers.x_lower,
            numbers.x_upper,
            numbers.g_lower - g,
            numbers.g_upper - g,
            numbers.integers,
        )

    def _solve_whole(
        self, given: Matrices, elimination: Elimination, numbers: Numbers, hints: Hints, options: Mapping[str, Any]
    ) -> SolverResult:
        """Solve the MILP, and then exactly with its integers fixed. Repeat with further rows until both agree.

        The rows are tangents, as in the outer approximation of Duran and Grossmann, and limits on the states.
        """
        solve_at = partial(self._solve_fixed, given, elimination, numbers, hints, options)
        tangents, gap = Tangents(given), float(options.get("mip_rel_gap", hints.gap))
        start, best, bound, iterations, seen = _whole_start(numbers), None, -np.inf, 0, set()
        if start is not None and (first := solve_at(start)).solved:
            best = first
        if is_curved := bool(given.hessian.nnz):
            relaxed = solve_at(None)
            tangents.spread(relaxed.x if relaxed.solved else numbers.x)
            if best:
                tangents.add(best.x)
            options = {**options, "mip_rel_gap": gap / 2}  # the other half is for the tangents
        while True:
            linear = tangents.linear(elimination.reduced(given))
            linear = replace(linear, integers=np.append(given.integers, numbers.implied_integers))
            quicker = _FROM_A_COMMITMENT if best and numbers.states.size else {}
            run = run_highs(linear, _translate(hints, given) | quicker | dict(options), start)
            iterations += run.iterations
            if run.status is not Status.SOLVED:
                if _may_be_unbounded(run) and elimination.include_all():
                    continue
                break
            x, bound = run.x[: len(numbers.x)], max(bound, run.bound)
            whole, has_new_rows = x[given.integers].round() + 0.0, bool(elimination.include_violated(x))
            with past_deadline():
                exact = solve_at(whole)
            if exact.solved and (best is None or given.objective(exact.x) < given.objective(best.x)):
                best, start = exact, whole
            value = given.objective(best.x) if best else np.inf
            if not run.is_finished or (best and value - bound <= max(gap * abs(value), _ABSOLUTE_GAP)):
                break
            if not has_new_rows and (best is None or not is_curved or whole.tobytes() in seen):
                break
            if not has_new_rows:
                seen.add(whole.tobytes())
            if is_curved:
                tangents.add(x)
                if exact.solved:
                    tangents.add(exact.x)
            if hints.most_nodes is not None:
                hints = replace(hints, most_nodes=max(hints.most_nodes - run.nodes, 1))
        if best is None:
            raise_if_out_of_time()
            if run.status is Status.SOLVED:
                return _without_answer(numbers, Status.FAILED, "its answer holds only with nearly whole numbers")
            return _without_answer(numbers, run.status, run.message)
        deadline().stopped_early |= not run.is_finished and is_out_of_time()
        return replace(best, message=run.message, iterations=iterations, bound=min(bound, given.objective(best.x)))

    def _solve_fixed(
        self,
        given: Matrices,
        elimination: Elimination,
        numbers: Numbers,
        hints: Hints,
        options: Mapping[str, Any],
        whole: Floats | None,
    ) -> SolverResult:
        """Solve with the integers at these values, or else as continuous variables."""
        lower, upper = given.x_lower.copy(), given.x_upper.copy()
        if whole is not None:
            lower[given.integers] = upper[given.integers] = whole
        if given.hessian.nnz:  # on which PIQP is faster
            found = self._piqp.solve(replace(numbers, x_lower=lower, x_upper=upper), hints, {})
            if found.solved:  # rows that fixed integers turn into equations can look infeasible to it
                elimination.include_near(found.x)
                return found
        return _solve_continuous(elimination, replace(given, x_lower=lower, x_upper=upper), hints, options)


def _solve_continuous(
    elimination: Elimination, bounded: Matrices, hints: Hints, options: Mapping[str, Any]
) -> SolverResult:
    """Solve within the variables' bounds of `bounded`, and with no integers."""
    reduced = replace(elimination.reduced(bounded), integers=bounded.integers[:0])
    run = run_highs(reduced, _translate(hints, reduced) | dict(options), further_rows=elimination.include_violated)
    if _may_be_unbounded(run) and elimination.include_all():
        return _solve_continuous(elimination, bounded, hints, options)
    if not run.is_finished:
        raise_if_out_of_time()
    run = elimination.restored(run)
    # Its active-set method is not to be believed when it finds no optimum.
    status = Status.FAILED if reduced.hessian.nnz and run.status is not Status.SOLVED else run.status
    return SolverResult(status, run.message, run.iterations, run.x, run.x_dual, run.row_dual)


def _may_be_unbounded(run: HighsRun) -> bool:
    return "unbounded" in run.message.lower()


def _whole_start(numbers: Numbers) -> Floats | None:
    """Return the integers of the start, if it is an answer in which they are whole and within their bounds."""
    given, at = numbers.x[numbers.integers], numbers.integers
    whole = given.round().clip(np.ceil(numbers.x_lower[at]), np.floor(numbers.x_upper[at]))
    return None if numbers.is_guess or (np.abs(given - whole) > 1e-6).any() else whole


def _without_answer(numbers: Numbers, status: Status, message: str) -> SolverResult:
    return SolverResult(status, message, 0, numbers.x, np.zeros_like(numbers.x), np.zeros_like(numbers.g_lower))
