"""Constraint generation on problems without a grid, against closed forms and against the problem built at once."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandapower.auxiliary import OPFNotConverged
from pytest import approx

from pp_multiobj.errors import Infeasible
from pp_multiobj.methods.feasibility.least_violation import solve_or_explain
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.multiobjective.lexicographic import Level, solve_levels
from pp_multiobj.methods.multiobjective.pareto import ParetoSearch
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.limits import binding, violations
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

# Rows (a, b, c) of a x + b y <= c: a polygon around the unit circle.
POLYGON = [(np.cos(angle), np.sin(angle), 1.0) for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False)]


def plane(size=3.0):
    problem = Problem()
    point = problem.variable("point", [0.1, 0.2], -size, size)
    return problem, point, point.expr[0], point.expr[1]


def cap(block, number, bound, row=0):
    edge = np.array([float(bound)])
    return Limit("side", "max", np.array([number]), edge, block, np.array([row]), edge, True, np.asarray, "flow")


def side(point, number, a, b, c):
    part = Problem()
    part.limits.append(cap(part.constrain("side", a * point.expr[0] + b * point.expr[1]), number, c))
    return part


def with_sides(sides, lazy, build=side, size=3.0):
    """Return the plane with these limits, either all at once or the most violated one in each round."""
    problem, point, x, y = plane(size)
    left = dict(enumerate(sides))

    def review(solution):
        excess = {number: np.dot(row[:2], solution.values[point]) - row[2] for number, row in left.items()}
        worst = max(excess, key=excess.get, default=None)
        return build(point, worst, *left.pop(worst)) if excess.get(worst, 0) > 1e-7 else None

    if lazy:
        problem.add_lazy("sides", review)
    else:
        problem.absorb(*(build(point, number, *row) for number, row in left.items()))
    return problem, point, x, y


def disc(**keywords):
    """The unit disc, by cutting planes."""
    problem, point, x, y = plane()

    def tangent(solution):
        radius = np.hypot(*(at := solution.values[point]))
        return side(point, len(problem.generated), *at / radius, 1.0) if radius > 1 + 1e-7 else None

    problem.add_lazy("tangents", tangent, **keywords)
    return problem, point, x, y


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_cutting_planes_find_the_optimum_on_a_disc_and_stay(solver):
    problem, point, x, y = disc()
    program = Program(problem, -3 * x - 4 * y, Solver(solver))
    first = minimise(program, 1.0)
    assert first.objective == approx(-5, abs=1e-6)
    assert first.values[point] == approx([0.6, 0.8], abs=1e-3)
    assert binding(problem, first, {}).shadow_price.sum() == approx(5, abs=1e-2)
    cuts, again = len(problem.generated), minimise(program, 1.0)
    assert len(problem.generated) == cuts and again.program.functions is first.program.functions
    assert again.iterations < first.iterations / 4


def test_violations_at_the_round_limit_are_an_error():
    problem, _, x, y = disc(max_rounds=3)
    method = partial(solve_levels, levels=[Level(Quantity(-3 * x - 4 * y))], solver=Solver())
    with pytest.raises(OPFNotConverged, match=r"After 3 rounds .* violates the tangents"):
        solve_or_explain(problem, method, Solver(), soft_limits=True)


def test_a_round_starts_from_the_last_point_and_its_multipliers(monkeypatch):
    problem, point, x, y = with_sides([(1, 0, 1), (0, 1, 1)], lazy=True)
    starts, solve = [], Program.solve

    def record(program, scale, *, start, warm, **keywords):
        starts.append(start and warm and (*start.values[point], *map(float, start.duals[point] > 1)))
        return solve(program, scale, start=start, warm=warm, **keywords)

    monkeypatch.setattr(Program, "solve", record)
    minimise(Program(problem, (x - 5) ** 2 + (y - 2) ** 2, Solver("ipopt")), 1.0)
    assert starts == [None, approx((3, 2, 1, 0), abs=1e-6), approx((1, 2, 0, 0), abs=1e-6)]


def with_recourse(point, number, a, b, c):
    """A copy of the point, which may move by 0.1 along each axis, keeps the limit in its place."""
    part = Problem()
    moved = part.variable("copy", [0.0, 0.0])
    part.constrain("move", moved.expr - point.expr, -0.1, 0.1)
    return part.including(side(moved, number, a, b, c - 0.1 * (abs(a) + abs(b))))


@pytest.mark.parametrize("build", [side, with_recourse])
def test_the_optimum_and_its_shadow_prices_are_those_of_the_whole_problem(build):
    answers = []
    for lazy in (False, True):
        problem, point, x, y = with_sides(POLYGON, lazy, build)
        found = minimise(Program(problem, (x - 2) ** 4 + (y - 2.2) ** 2, Solver()), 1.0)
        answers.append((found.values[point], binding(problem, found, {}).set_index("element").shadow_price.to_dict()))
    assert answers[1][0] == approx(answers[0][0], abs=1e-6)
    assert answers[1][1] == approx(answers[0][1], abs=1e-4) and answers[0][1]
    assert len(problem.generated) < len(POLYGON) / 4


def test_generated_blocks_may_have_lazy_constraints_of_their_own():
    problem, point, x, y = plane()
    inner = Problem()
    total = inner.variable("total", 0.0)
    inner.equate("total", total.expr - x - y)
    inner.add_lazy("caps", lambda found: Problem(limits=[cap(total, 0, 1.0)]) if found.values[total] > 1.001 else None)
    problem.add_lazy("sums", lambda found: None if total in found.values else inner)
    found = minimise(Program(problem, (x - 2) ** 2 + (y - 2) ** 2, Solver()), 1.0)
    assert found.values[point] == approx([0.5, 0.5], abs=1e-6)
    assert binding(problem, found, {}).shadow_price.tolist() == approx([3], abs=1e-5)


@pytest.mark.parametrize("abs_tol", [0.0, 0.2])
@pytest.mark.parametrize("build", [side, with_recourse])
def test_each_lexicographic_level_generates_what_it_needs(build, abs_tol):
    """The first level ends on the side x = 1. The second slides up along it, to the corner or beyond."""
    points = []
    for lazy in (False, True):
        problem, point, x, y = with_sides(POLYGON, lazy, build)
        levels = [Level(Quantity(-x), abs_tol=abs_tol), Level(Quantity(-y))]
        points.append(solve_levels(problem, None, levels, Solver())[-1].values[point])
    assert points[1] == approx(points[0], abs=1e-5)
    assert abs_tol or points[1] == approx([1, np.tan(np.pi / 24)], abs=1e-5)


def test_a_limit_that_is_generated_on_a_block_with_active_rows_holds():
    """The second level fixes x at its bound, and so replaces the bounds of the block that y belongs to."""
    problem, point, x, y = plane()
    problem.add_lazy("caps", lambda s: Problem(limits=[cap(point, 0, 2, 1)]) if s.values[point][1] > 2.001 else None)
    found = solve_levels(problem, None, [Level(Quantity(-x)), Level(Quantity(-y))], Solver())[-1]
    assert found.values[point] == approx([3, 2], abs=1e-6)


def test_a_first_level_that_breaks_a_later_row_within_tolerance_is_solved_again():
    problem, point, x, y = plane(1.0)
    row = (1, 1e-3, 1 - 1e-3 - 1e-5)
    problem.add_lazy("sides", lambda s: side(point, 0, *row) if s.values[point] @ row[:2] > row[2] + 1.5e-3 else None)
    found = solve_levels(problem, None, [Level(Quantity(-x)), Level(Quantity(-y))], Solver())[-1]
    assert found.values[point] == approx([1 - 1e-5, -1], abs=1e-6)


@pytest.mark.parametrize("pool", [nullcontext, partial(ThreadPoolExecutor, 2)], ids=["here", "executor"])
@pytest.mark.parametrize("build", [side, with_recourse])
def test_every_point_of_a_front_keeps_every_limit(build, pool):
    fronts = []
    for lazy in (False, True):
        problem, _, x, y = with_sides(POLYGON, lazy, build)
        with pool() as executor:
            search = ParetoSearch([Quantity(ca.exp(-x)), Quantity(ca.exp(-y))], 13, "epsilon", Solver(), executor)
            search.run(problem, None)
        fronts.append(-np.log([search.trials[position].values for position in search.front()]))
    assert len(fronts[1]) == 13
    assert_allclose(fronts[1], fronts[0], atol=1e-3)
    assert_allclose((fronts[1] @ np.array(POLYGON)[:, :2].T).max(axis=1), 1, atol=1e-6)


def test_whole_steps_keep_the_limits_that_only_rounding_violates():
    sides, target = [(0, 1, 1.9), (1, -1, 0.9)], np.array([1.8, 2.4])
    whole = [at for at in itertools.product(range(-3, 4), repeat=2) if all(np.dot(at, s[:2]) <= s[2] for s in sides)]
    best = min(whole, key=lambda at: ((at - target) ** 2).sum())
    problem, point, *_ = with_sides(sides, lazy=True)
    problem.require_steps(point, np.ones(2, dtype=bool))
    found = minimise(Program(problem, ca.sumsqr(point.expr - target), Solver()), 1.0)
    assert found.values[point] == approx(best) and len(problem.generated) == 2
    assert found.rounding_cost == approx(((best - target) ** 2).sum() - 0.5**2, abs=1e-6)


# The first cannot hold in the box, and the last is violated only where the objective then goes.
CONFLICT = [(-1, 0, -4), (1, 1, 2), (0, -1, 2)]


def test_generated_limits_that_cannot_hold_are_named():
    problem, _, x, y = with_sides(CONFLICT, lazy=True)
    assert minimise(Program(problem, x + y, Solver()), 1.0).status is Status.INFEASIBLE
    with pytest.raises(Infeasible) as error:
        solve_or_explain(problem, partial(solve_levels, levels=[Level(Quantity(y))], solver=Solver()), Solver(), False)
    assert error.value.violations.element.tolist() == [0]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("sign", "height"), [(1, -2), (-1, -1)])
def test_soft_limits_break_only_what_cannot_hold(lazy, sign, height):
    sides = [(-2, 0, -8), *CONFLICT[1:]]
    problem, point, x, y = with_sides(sides, lazy)
    method = partial(solve_levels, levels=[Level(Quantity(x + sign * y))], solver=Solver())
    found = solve_or_explain(problem, method, Solver(), soft_limits=True)[-1]
    assert found.values[point] == approx([3, height], abs=1e-4)
    assert violations(problem.limits, found).element.tolist() == [0]
