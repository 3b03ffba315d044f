"""The primal-dual interior-point method. It follows the minima of the barrier problem

    minimise f(x) - mu sum(log d)   subject to   c(w) = 0

as mu falls to zero. Each iteration factorises one KKT system, chooses mu, and takes one Newton step.

It has no restoration phase, so it cannot tell an infeasible problem from a hard one. On either it stops early.
"""

from itertools import count
from time import perf_counter

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.backends.protocol import SolverResult
from pp_multiobj.optim.interior_point.barrier import Barrier
from pp_multiobj.optim.interior_point.convergence import Progress, Rules, measure
from pp_multiobj.optim.interior_point.direction import NewtonSystem, PrimalDual
from pp_multiobj.optim.interior_point.line_search import LineSearch
from pp_multiobj.optim.interior_point.standard_form import StandardForm
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.solution import Status

_GUESS_GAP, _SOLUTION_GAP = 0.1, 1e-3
"""A start keeps this share of its room from each bound. The solution of a related problem is moved less, unless it
violates an inequality by far."""
_SLOPE = 30.0
"""At a guess, the multipliers of the bounds start as large as a typical slope of f."""
_DIVERGED = 1e9
_MOST_FAILURES = 5
_HEADING = "iteration      objective   primal     dual  complem.      gap    shift     step"
_ROW = "%9d %14.7e %8.1e %8.1e %9.1e %8.1e %8.1e %8.1e"


def minimise_barrier(form: StandardForm, rules: Rules) -> SolverResult:
    """Return the optimum or, after a failure, the best iterate. Its verdict "infeasible" is only a suspicion."""
    deadline = perf_counter() + rules.seconds
    point, gradient = _start(form, rules)
    newton = NewtonSystem(form, rules.refines, rules.predicts, rules.least_proximal)
    search = LineSearch(form, rules.excursion)
    progress = Progress(rules, form.f_scale)
    barrier = Barrier(rules, progress.complementarity / 10)
    rules.log(_HEADING)
    for iteration in count():
        raise_if_interrupted()
        stationarity = np.concatenate([gradient + form.kkt.transposed @ point.y, -point.y[form.equations :]])
        form.team.observe(point.f, point.c, point.y, form.f_scale)
        errors, totals = measure(form, point, stationarity)
        rules.log(_ROW, iteration, totals.f / form.f_scale, *errors, newton.shift, search.length)
        if not np.isfinite(totals.f + sum(errors)):
            status, reason = Status.FAILED, "a function or a derivative has no value"
        elif progress.is_optimal(point, errors, totals.theta):
            return SolverResult(Status.SOLVED, "solved", iteration, *form.answer(point.w, point.y, point.z))
        elif totals.largest > _DIVERGED:
            return SolverResult(Status.UNBOUNDED, "diverged", iteration, *form.answer(point.w, point.y, point.z))
        elif iteration >= rules.iterations:
            status, reason = Status.FAILED, "the iteration limit is reached"
        elif perf_counter() > deadline:
            status, reason = Status.FAILED, "the time limit is reached"
        elif progress.has_stalled or search.failures > _MOST_FAILURES:
            status, reason = Status.FAILED if progress.was_nearly_feasible else Status.INFEASIBLE, "stalled"
        elif not newton.factorise(point, stationarity, errors.gap):
            status, reason = Status.FAILED, "the KKT system cannot be factorised"
        else:
            target = barrier.update(newton, errors, search.fall / form.bound_count)
            point = search.advance(point, totals, gradient, newton, barrier.mu, target)
            progress.note_step(search.length)
            gradient = form.linearise(point.w)
            continue
        break
    best = progress.best or point
    form.linearise(best.w)
    return SolverResult(status, reason, iteration, *form.answer(best.w, best.y, best.z))


def _start(form: StandardForm, rules: Rules) -> tuple[PrimalDual, Floats]:
    """Return the first iterate, and the gradient of f there."""
    form.scale_objective()
    if given := form.given_multipliers():
        # An optimum lies on its active bounds, from which no long step leads away. So move back to d * z = mu.
        (y, z), mu = given, rules.warm_barrier
        w, d = form.start(np.minimum(mu / np.maximum(z, mu**0.5), _GUESS_GAP * form.room))
        z = np.maximum(z, mu / d)
    else:
        is_far = form.is_guess
        if not is_far:
            w, d = form.start(_SOLUTION_GAP * form.room)
            violation = np.abs(form.values(w)[1][form.equations :]).max(initial=0.0)
            is_far = form.team.max(violation) > _GUESS_GAP
        if is_far:
            w, d = form.start(_GUESS_GAP * form.room)
        y, z = np.zeros(len(form.row_scale)), np.full(len(d), _SLOPE) if is_far else 1 / d
    gradient = form.linearise(w)
    form.scale_constraints()
    return PrimalDual(w, d, y, z, *form.values(w)), gradient
