"""The methods on problems in two variables, whose optima and fronts are known in closed form."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandapower.auxiliary import OPFNotConverged
from pytest import approx

from pp_multiobj.methods.multiobjective.lexicographic import Level, solve_levels
from pp_multiobj.methods.multiobjective.pareto import ParetoSearch, non_dominated
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Status

METHODS = pytest.mark.parametrize("method", ["epsilon", "weights"])
SOLVERS = pytest.mark.parametrize("solver", ["auto", "ipopt"])


def plane(lower=0.0, upper=1.0, start=(0.6, 0.7)):
    problem = Problem()
    point = problem.variable("point", start, lower, upper).expr
    return problem, point[0], point[1]


def ranked(problem, *exprs, solver="auto", **allowance):
    levels = [Level(Quantity(expr), **allowance) for expr in exprs]
    solutions = solve_levels(problem, None, levels, Solver(solver))
    return solutions[-1].values[problem.variables[0]], solutions


def front(problem, exprs, points, method, scales=None):
    search = ParetoSearch(list(map(Quantity, exprs, scales or [1.0] * len(exprs))), points, method, Solver())
    search.run(problem, None)
    return np.array([search.trials[position].values for position in search.front()]), search


@SOLVERS
def test_a_later_level_chooses_along_an_edge_of_optima(solver):
    problem, x, y = plane()
    problem.constrain("edge", x + y, lower=1.0)
    assert_allclose(ranked(problem, x + y, (x - 0.1) ** 2 + y**2, solver=solver)[0], [0.55, 0.45], atol=1e-6)


@SOLVERS
def test_a_later_level_chooses_along_a_valley_of_optima(solver):
    problem, x, y = plane()
    assert_allclose(ranked(problem, (x - 2 * y) ** 2, -x - 5 * y, solver=solver)[0], [1, 0.5], atol=1e-6)


def test_a_later_level_chooses_along_a_circle_of_optima():
    problem, x, y = plane()
    problem.constrain("disc", x**2 + y**2, upper=1.0)
    assert_allclose(ranked(problem, -(x**2) - y**2, -3 * x - 4 * y)[0], [0.6, 0.8], atol=1e-5)


@SOLVERS
@pytest.mark.parametrize("difference", [1e-2, 1e-4, 1e-6])
def test_a_small_difference_is_no_degenerate_optimum(solver, difference):
    problem, x, y = plane()
    problem.constrain("edge", x + y, lower=1.0)
    first = x + (1 + difference) * y
    solutions = ranked(problem, first, x, solver=solver)[1]
    assert solutions[-1].number(first) == approx(1, abs=3e-7)


@pytest.mark.parametrize("curved", [False, True], ids=["vertex", "bowl"])
def test_a_unique_optimum_ends_the_search(curved):
    problem, x, y = plane()
    problem.constrain("edge", x + y, lower=1.0)
    point, solutions = ranked(problem, x**2 + y**2 if curved else x + 2 * y, x, -y)
    assert_allclose(point, [0.5, 0.5] if curved else [1, 0], atol=1e-7)
    assert [each.iterations for each in solutions[1:]] == [0, 0]


@pytest.mark.parametrize("allowance", [{"abs_tol": 0.25}, {"rel_tol": 0.125}, {"abs_tol": 0.05, "rel_tol": 0.1}])
def test_an_allowance_is_spent_even_if_the_optimum_is_negative(allowance):
    problem, x, y = plane(-1.0)
    assert_allclose(ranked(problem, x**2 + y**2 - 2, 3 * x + 4 * y, **allowance)[0], [-0.3, -0.4], atol=1e-6)


def test_a_later_level_without_a_bound_says_so():
    problem, x, y = plane([0, -np.inf])
    assert ranked(problem, x, y)[1][-1].status is Status.UNBOUNDED


@pytest.mark.parametrize("abs_tol", [0, 0.1])
def test_a_later_level_that_fails_is_no_answer(abs_tol):
    problem, x, y = plane()
    with pytest.raises(OPFNotConverged, match=r"level 2 .* rel_tol"):
        ranked(problem, x, ca.sqrt(y - 5), abs_tol=abs_tol)


@METHODS
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_convex_front_is_found_whatever_its_units(method, unit):
    problem, x, y = plane()
    problem.constrain("disc", (x - 1) ** 2 + (y - 1) ** 2, upper=1.0)
    points, search = front(problem, [x * unit, y], 9, method, [unit, 1.0])
    points /= [unit, 1]
    assert len(points) == 9
    assert_allclose(np.hypot(*(points - 1).T), 1, atol=1e-6)
    assert_allclose(points[[0, -1]], [[0, 1], [1, 0]], atol=1e-3)
    gaps = np.hypot(*np.diff(points, axis=0).T)
    assert gaps.max() < 2.5 * gaps.min()
    assert_allclose(points[search.knee()], 1 - 0.5**0.5, atol=1e-3 if method == "epsilon" else 0.1)


def test_epsilon_finds_the_points_that_weights_miss():
    problem, x, y = plane()
    problem.constrain("bulge", y + x**2 / 2 + x / 2, lower=1.0)
    assert_allclose(front(problem, [x, y], 9, "weights")[0], [[0, 1], [1, 0]], atol=1e-5)
    first, second = front(problem, [x, y], 9, "epsilon")[0].T
    assert_allclose(second, 1 - first**2 / 2 - first / 2, atol=1e-6)
    assert_allclose(first - second, np.linspace(-1, 1, 9), atol=1e-5)


def test_a_front_in_two_pieces_has_no_dominated_point():
    problem, x, y = plane()
    problem.constrain("wave", y + x - 0.15 * ca.sin(4 * np.pi * x - np.pi), lower=1.0)
    first, second = front(problem, [x, y], 14, "epsilon")[0].T
    assert len(first) >= 10
    assert_allclose(second, 1 - first - 0.15 * np.sin(4 * np.pi * first), atol=1e-5)
    assert (np.diff(first) > 0).all() and (np.diff(second) < 0).all()


def test_weights_find_the_corners_of_a_linear_front():
    problem, x, y = plane(0.0, 5.0)
    problem.constrain("edges", ca.vertcat(3 * x + y, x + 3 * y), lower=4.0)
    points, search = front(problem, [x, y], 3, "weights")
    assert_allclose(points, [[0, 4], [1, 1], [4, 0]], atol=1e-5)
    assert search.knee() == 1


@METHODS
def test_the_front_of_three_distances_fills_their_triangle(method):
    problem, x, y = plane(-2.0, 2.0)
    points, _ = front(problem, [x**2 + y**2, (x - 1) ** 2 + y**2, x**2 + (y - 1) ** 2], 15, method)
    xs, ys = (points[:, 0] - points[:, 1] + 1) / 2, (points[:, 0] - points[:, 2] + 1) / 2
    shares = np.column_stack([xs, ys, 1 - xs - ys])
    assert len(points) == 15
    assert shares.min() > -1e-5
    assert (shares.min(axis=1) > 0.05).any()
    assert_allclose(points.min(axis=0), 0, atol=1e-6)


@METHODS
def test_quantities_that_agree_have_one_point(method):
    problem, x, y = plane()
    assert_allclose(front(problem, [x + y, x**2 + 2 * x + y], 6, method)[0], [[0, 0]], atol=1e-6)


def test_dominated_and_repeated_rows_are_dropped():
    points = np.array([[0, 3], [1, 1], [1, 2], [2, 2], [1 + 1e-6, 1 - 1e-6], [3, 0], [0, 4]])
    assert non_dominated(points, 1e-4).tolist() == [0, 1, 5]
