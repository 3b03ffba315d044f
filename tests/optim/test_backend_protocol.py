"""The protocol of the solver backends: it suffices for a new solver, and no solver's options stand outside it."""

import ast
from pathlib import Path

import casadi as ca
import numpy as np
import piqp
import pytest
from pytest import approx
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import pp_multiobj as mo
from pp_multiobj.optim.backends import ipopt, selection
from pp_multiobj.optim.backends.piqp_solver import Piqp
from pp_multiobj.optim.backends.protocol import Distance, Effort, Hints, Numbers, SolverResult
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import Pattern
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

PACKAGE = Path(mo.__file__).parent


class TrustRegion:
    """SciPy's trust-constr, on nothing but the evaluators."""

    def __init__(self, evaluators):
        self.evaluators = evaluators

    def solve(self, numbers, hints, options):
        given, p = self.evaluators, numbers.p

        def hessian(x, f_weight, g_weight):
            upper = given.hessian_pattern.matrix(given.hessian(x, p, f_weight, g_weight)).toarray()
            return upper + np.triu(upper, 1).T

        rows = NonlinearConstraint(
            lambda x: given.constraints(x, p),
            numbers.g_lower,
            numbers.g_upper,
            lambda x: given.jacobian_pattern.matrix(given.jacobian(x, p)).toarray(),
            lambda x, weights: hessian(x, 0.0, weights),
        )
        found = minimize(
            lambda x: given.objective(x, p),
            numbers.x,
            method="trust-constr",
            jac=lambda x: given.gradient(x, p),
            hess=lambda x: hessian(x, 1.0, np.zeros(len(numbers.g_lower))),
            bounds=Bounds(numbers.x_lower, numbers.x_upper),
            constraints=rows,
            options={"gtol": 1e-11, "xtol": 1e-12, "barrier_tol": 1e-10, **options},
        )
        status = Status.SOLVED if found.success else Status.FAILED
        return SolverResult(status, found.message, found.nit, found.x, found.v[1], found.v[0])


def test_a_backend_of_ones_own_gives_the_optimum_and_its_multipliers(monkeypatch):
    """Maximise x + y on the unit disc with x <= 0.6. The KKT conditions are 1 = 1.6 a and 1 = 1.2 a + b."""
    monkeypatch.setitem(selection.BACKENDS, "trust", TrustRegion)
    problem = Problem()
    point = problem.variable("point", [0.1, 0.1], -5.0, [0.6, 5.0])
    disc = problem.constrain("disc", ca.sumsqr(point.expr), upper=1.0)
    found = Program(problem, -ca.sum1(point.expr), Solver("trust")).solve()
    assert (found.solver, found.status) == ("trust", Status.SOLVED)
    assert found.values[point] == approx([0.6, 0.8], abs=1e-5)
    assert (*found.duals[disc], *found.duals[point]) == approx((0.625, 0.25, 0), abs=1e-5)


def test_piqp_takes_evaluators_that_are_written_in_numpy():
    class ByHand:
        """Minimise x² + x y + y² with x + 2 y = 6. The factor 2 comes as two entries."""

        jacobian_pattern = Pattern(np.zeros(3, int), np.array([0, 1, 1]), (1, 2))
        hessian_pattern = Pattern(np.array([0, 0, 1]), np.array([0, 1, 1]), (2, 2))

        def constraints(self, x, p):
            return np.array([x[0] + 2 * x[1]])

        def gradient(self, x, p):
            return x + x.sum()

        def jacobian(self, x, p):
            return np.ones(3)

        def hessian(self, x, p, f_weight, g_weight):
            return f_weight * np.array([2.0, 1.0, 2.0])

    free, six = np.full(2, np.inf), np.array([6.0])
    found = Piqp(ByHand()).solve(Numbers(np.zeros(2), np.zeros(0), -free, free, six, six), Hints(), {})
    assert (*found.x, *found.g_dual) == approx((0, 3, -3), abs=1e-7)


def test_a_backend_that_fails_is_tried_warm_then_cold_and_then_with_more_effort(monkeypatch):
    seen = []

    class Failing:
        def __init__(self, evaluators):
            pass

        def solve(self, numbers, hints, options):
            seen.append((numbers.x_dual is not None, hints.effort, hints.distance, options))
            return SolverResult(Status.FAILED, "gave up", 1, numbers.x, 0 * numbers.x, 0 * numbers.g_lower)

    monkeypatch.setitem(selection.BACKENDS, "failing", Failing)
    problem = Problem()
    objective = problem.variable("x", 1.0).expr ** 4
    start = Program(problem, objective, Solver()).solve()
    program = Program(problem, objective, Solver("failing", {"own": 1})).with_hints(distance=Distance.CLOSE)
    assert program.solve(start=start).iterations == 4
    ladder = [(True, Effort.FAST), (False, Effort.FAST), (False, Effort.CAREFUL), (False, Effort.LAST_RESORT)]
    assert seen == [(*step, Distance.CLOSE, {"own": 1}) for step in ladder]


@pytest.mark.parametrize(("options", "iterations"), [({}, 25), ({"max_iter": 30}, 30)])
def test_a_start_that_is_not_as_close_as_hinted_fails_early_unless_the_user_says_otherwise(options, iterations):
    """Newton's method lowers the exponent by one in each step."""
    problem = Problem()
    x = problem.variable("x", 60.0).expr
    solver = Solver("ipopt", options | {"nlp_scaling_method": "none"}, Hints(distance=Distance.VERY_CLOSE))
    found = Program(problem, ca.exp(x) - x, solver).solve(persist=False)
    assert (found.status, found.iterations) == (Status.FAILED, iterations)


def option_names():
    """Return PIQP's settings, and every option of Ipopt that the backend can send."""
    names = {name for name in dir(piqp.Settings) if not name.startswith("_")} | {"linear_solver", "hsllib"}
    for duals in (None, np.zeros(1)):
        numbers = Numbers(*[np.zeros(1)] * 6, duals, duals, is_guess=True)
        for distance, effort in zip(Distance, Effort, strict=True):
            names |= set(ipopt._translate(numbers, Hints(distance, effort, True, True, 1e-6, True)))
    return names - {"verbose"}  # which is also a keyword of the runners


def test_no_solvers_option_is_named_outside_the_backends():
    names, found = option_names(), []
    assert {"mu_init", "max_iter", "tol", "eps_abs", "warm_start_bound_push", "mu_strategy"} <= names
    for path in PACKAGE.rglob("*.py"):
        if path.parent != PACKAGE / "optim" / "backends":
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
                words = node.value.split("|") if is_text else [node.arg] if isinstance(node, ast.keyword) else []
                found += [f"{path.name}:{node.lineno} {word}" for word in words if word in names]
                if isinstance(node, ast.ImportFrom) and ".backends" in (node.module or ""):
                    assert node.module.endswith((".protocol", ".selection")), path
    assert found == []


@pytest.mark.parametrize("options", [{"tol": 1e-2, "bound_relax_factor": 1e-3}, {"eps_abs": 1e-2}], ids=str)
def test_a_tightened_solver_keeps_only_the_options_that_are_no_tolerances(options):
    tight = Solver("auto", options | {"max_iter": 70}).tightened()
    assert (tight.options, tight.tolerance) == ({"max_iter": 70}, 1e-9)
