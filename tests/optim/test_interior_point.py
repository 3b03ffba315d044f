"""The three parts of the built-in solver, on problems that have nothing to do with grids.

The numbered problems and their optima are those of Hock and Schittkowski, "Test examples for nonlinear programming
codes", 1981.
"""

import signal

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pytest import approx

from pp_multiobj.optim.backends import builtin
from pp_multiobj.optim.backends.ipopt import Ipopt
from pp_multiobj.optim.backends.protocol import Distance, Effort, Hints
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.interior_point.convergence import Rules
from pp_multiobj.optim.interior_point.factoriser import Ldl
from pp_multiobj.optim.interior_point.kkt import KktSystem
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import Pattern
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

INF = np.inf


def upper_triangle(matrix):
    columns, rows = np.nonzero(np.tril(np.ones(matrix.shape)))
    return sp.csc_matrix((matrix[rows, columns], rows, np.searchsorted(columns, range(len(matrix) + 1))), matrix.shape)


def test_the_factoriser_solves_and_gives_the_inertia():
    random = np.random.default_rng(0)
    matrices = [(half := random.normal(size=(7, 7))) + half.T for _ in range(5)]
    ldl, right = Ldl(upper_triangle(np.zeros((7, 7)))), random.normal(size=7)
    for matrix in matrices:
        eigenvalues = np.linalg.eigvalsh(matrix)
        assert ldl.factorise(upper_triangle(matrix)) == (sum(eigenvalues > 0), sum(eigenvalues < 0))
        assert_allclose(ldl.solve(right), np.linalg.solve(matrix, right), rtol=1e-7)


def test_a_singular_matrix_has_too_few_signs_even_after_a_regular_one():
    ldl = Ldl(upper_triangle(np.eye(3)))
    assert ldl.factorise(upper_triangle(np.eye(3))) == (3, 0)
    assert sum(ldl.factorise(upper_triangle(np.ones((3, 3))))) < 3


def kkt_system(hessian, jacobian, equations):
    h, j = np.nonzero(np.triu(hessian)), np.nonzero(jacobian)
    system = KktSystem(Pattern(*h, hessian.shape), Pattern(*j, jacobian.shape), equations)
    system.hessian[:], system.jacobian.data[:] = hessian[h], jacobian[j]
    return system


def test_the_kkt_system_equals_the_dense_one():
    """Three equations, four rows that are condensed, and one that is dense."""
    random, n = np.random.default_rng(0), 20
    half = random.normal(size=(n, n)) * (random.random((n, n)) < 0.1)
    jacobian = random.normal(size=(8, n)) * (random.random((8, n)) < np.array([[0.3]] * 7 + [[1.0]]))
    primal, dual = random.uniform(1, 2, n), np.append(np.zeros(3), random.uniform(0.1, 1, 5))
    system, right = kkt_system(half @ half.T, jacobian, 3), random.normal(size=n + 8)
    system.assemble(primal, dual)
    assert system.factorise(0.5)
    dx, dy, moved = system.solve(right[:n], right[n:])
    whole = np.block([[half @ half.T + np.diag(primal + 0.5), jacobian.T], [jacobian, -np.diag(dual)]])
    assert_allclose(np.append(dx, dy), np.linalg.solve(whole, right), atol=1e-5)
    assert_allclose(moved[:3], right[n : n + 3], atol=1e-8)


@pytest.mark.parametrize(("row", "convex"), [([0.0, 1.0], True), ([1.0, 0.0], False)])
def test_the_inertia_tells_convexity_along_the_equations(row, convex):
    system = kkt_system(np.diag([1.0, -2.0]), np.array([row]), 1)
    system.assemble(np.zeros(2), np.zeros(1))
    assert (system.factorise(0.0), system.factorise(2.1)) == (convex, True)


def program(start, formulas, lower=-INF, upper=INF, solver=None):
    """`formulas` gives the objective, the expressions that must be zero, and those that must not be negative."""
    problem = Problem()
    x = problem.variable("x", start, lower, upper)
    objective, equations, inequalities = formulas(*ca.vertsplit(x.expr))
    rows = problem.constrain("rows", ca.vertcat(ca.MX(0, 1), *equations, *inequalities), 0.0)
    rows.upper[: len(equations)] = 0.0
    return Program(problem, objective, solver or Solver("builtin")), x, rows


def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, [a**2 + b**2 + c**2 + d**2 - 40], [a * b * c * d - 25]


def hs100(a, b, c, d, e, f, g):
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    rows = [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]
    return objective - 4 * f * g - 10 * f - 8 * g, [], rows


def hs40(a, b, c, d):
    return -a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []


def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [], [48 - a**2 - b**2 - c**2]


KNOWN = {
    "Rosenbrock": (0.0, [-1.2, 1], lambda a, b: (100 * (b - a**2) ** 2 + (1 - a) ** 2, [], [])),
    "6": (0.0, [-1.2, 1], lambda a, b: ((1 - a) ** 2, [10 * (b - a**2)], [])),
    "7": (-(3**0.5), [2, 2], lambda a, b: (ca.log(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], [])),
    "10": (-1.0, [-10, 10], lambda a, b: (a - b, [], [-3 * a**2 + 2 * a * b - b**2 + 1])),
    "21": (-99.96, [-1, -1], lambda a, b: (a**2 / 100 + b**2 - 100, [], [10 * a - b - 10]), [2, -50], 50),
    "36": (-3300.0, [10] * 3, lambda a, b, c: (-a * b * c, [], [72 - a - 2 * b - 2 * c]), 0, [20, 11, 42]),
    "40": (-0.25, [0.8] * 4, hs40),
    "65": (0.9535288567, [-5, 5, 0], hs65, [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    "71": (17.0140173, [1, 5, 5, 1], hs71, 1, 5),
    "100": (680.6300573, [1, 2, 0, 4, 0, 1, 1], hs100),
    "an equation twice": (2.0, [3, 0], lambda a, b: (a**2 + b**2, [a + b - 2, 2 * a + 2 * b - 4], [])),
    "no interior": (4.0, [3, 0], lambda a, b: (a**2 + (b - 1) ** 2, [], [a - 2, 2 - a])),
    "next to a maximum": (-4.0, [0.5], lambda a: (-(a**2), [], []), -1, 2),
    "a step to where it has no value": (1.0, [9], lambda a: (a - ca.log(a), [], [])),
    "a fixed variable": (9.0, [0, 0], lambda a, b: (a**2 + b**4, [], []), [3, -1], [3, 1]),
}


@pytest.mark.parametrize("effort", [Effort.FAST, Effort.CAREFUL])
@pytest.mark.parametrize("name", KNOWN)
def test_a_known_optimum_is_reached_in_one_attempt(name, effort):
    optimum, *arguments = KNOWN[name]
    found = program(*arguments, solver=Solver("builtin", hints=Hints(effort=effort)))[0].solve(persist=False)
    assert (found.status, found.objective) == (Status.SOLVED, approx(optimum, abs=1e-6))


def test_multipliers_are_the_slopes_of_the_optimum():
    given, x, rows = program([1, 5, 5, 1], hs71, 1, 5)
    found = given.solve()
    for block, row in ((rows, 0), (rows, 1), (x, 0)):
        shift = 1e-4 * np.eye(block.size)[row]
        up, down = (given.solve(bounds={block: (block.lower + h, block.upper + h)}) for h in (shift, -shift))
        assert found.duals[block][row] == approx((down.objective - up.objective) / 2e-4, abs=1e-6)
    assert found.duals[x][1:] == approx([0, 0, 0], abs=1e-8)


@pytest.mark.parametrize(("distance", "most"), [(Distance.UNKNOWN, 6), (Distance.VERY_CLOSE, 3)])
def test_a_warm_start_needs_few_iterations(distance, most):
    given, _, rows = program([1, 5, 5, 1], hs71, 1, 5)
    moved = {rows: (rows.lower + 0.1, rows.upper + 0.1)}
    cold, warm = given.solve(bounds=moved), given.with_hints(distance=distance).solve(start=given.solve(), bounds=moved)
    assert warm.objective == approx(cold.objective, abs=1e-7)
    assert warm.iterations <= most < cold.iterations


def test_a_warm_start_leaves_a_bound_that_is_no_longer_active():
    problem = Problem()
    x, goal = problem.variable("x", 0.5, 0.0, 1.0), problem.parameter("goal", -3.0)
    given = Program(problem, ca.cosh(x.expr - goal.expr), Solver("builtin")).with_hints(distance=Distance.VERY_CLOSE)
    assert given.solve(start=given.solve(), values={goal: 0.8}).values[x] == approx(0.8, abs=1e-6)


def test_warm_starts_bring_a_variable_without_a_cost_to_the_middle_of_its_range():
    """The barrier's minimum is there. A variable that swings instead keeps a loop of solves from settling."""
    problem = Problem()
    idle, x = problem.variable("idle", 0.5, -10.0, 10.0), problem.variable("x", 1.0)
    goal = problem.parameter("goal", 1.0)
    problem.equate("goal", x.expr - goal.expr)
    given = Program(problem, (x.expr + goal.expr) ** 2, Solver("builtin")).with_hints(distance=Distance.CLOSE)
    start = given.solve()
    start.values[idle][:] = 0.5
    assert abs(given.solve(start=start, values={goal: 1.0003}).values[idle]) < 0.25


def two_discs_apart(a, b):
    return a + b, [], [1 - a**2 - b**2, 1 - (a - 3) ** 2 - b**2]


def test_it_stops_early_on_an_infeasible_problem_and_ipopt_gives_the_verdict():
    alone = program([0, 1], two_discs_apart)[0].solve(persist=False)
    assert (alone.status, alone.message) == (Status.INFEASIBLE, "stalled")
    assert alone.iterations < 30
    judged = program([0, 1], two_discs_apart, solver=Solver())[0].solve(persist=False)
    assert (judged.status, judged.solver[-5:]) == (Status.INFEASIBLE, "ipopt")


def test_ipopt_goes_on_from_the_best_iterate(monkeypatch):
    monkeypatch.setitem(builtin._BY_EFFORT, Effort.FAST, Rules(iterations=4))
    best, starts, solve = program([1, 5, 5, 1], hs71, 1, 5)[0].solve(persist=False), [], Ipopt.solve
    monkeypatch.setattr(Ipopt, "solve", lambda self, start, *more: starts.append(start.x) or solve(self, start, *more))
    given, x, _ = program([1, 5, 5, 1], hs71, 1, 5, Solver())
    found = given.solve()
    assert (best.solved, found.objective, found.solver[-5:]) == (False, approx(17.0140173), "ipopt")
    assert [each[:4].tolist() for each in starts] == [next(iter(best.values.values())).tolist()]
    assert starts[0][:4] == approx(found.values[x], abs=0.1)


@pytest.mark.parametrize("solver", ["builtin", "auto"])
def test_an_objective_without_a_bound(solver):
    given = program([1, 1], lambda a, b: (b**4 - a, [], []), solver=Solver(solver))[0]
    assert given.solve().status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("options", "iterations", "limit"), [({"max_iter": 3}, 3, "iteration"), ({"max_wall_time": 1e-9}, 0, "time")]
)
def test_limits_on_iterations_and_time(options, iterations, limit):
    found = program([1, 5, 5, 1], hs71, 1, 5, Solver("builtin", options))[0].solve(persist=False)
    assert (found.status, found.iterations) == (Status.FAILED, iterations)
    assert found.message == f"the {limit} limit is reached"


def test_a_looser_tolerance_saves_iterations():
    loose, usual = (
        program([1, 5, 5, 1], hs71, 1, 5, Solver("builtin", options))[0].solve()
        for options in ({"tol": 1e-2, "constr_viol_tol": 1e-2}, {})
    )
    assert loose.solved and loose.iterations < usual.iterations


def test_the_log_has_a_line_per_iteration_and_only_if_verbose(capsys):
    given = program([1, 5, 5, 1], hs71, 1, 5)[0]
    iterations = given.solve().iterations
    assert capsys.readouterr().out == ""
    given.with_hints(verbose=True).solve()
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]] == list(
        map(str, range(iterations + 1))
    )


def test_ctrl_c_stops_it_within_an_iteration(monkeypatch):
    given, calls, factorise = program([1, 5, 5, 1], hs71, 1, 5)[0], [], Ldl.factorise
    optimum = given.solve().objective

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return factorise(*arguments)

    monkeypatch.setattr(Ldl, "factorise", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            given.solve()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == 3
    assert given.solve().objective == optimum
