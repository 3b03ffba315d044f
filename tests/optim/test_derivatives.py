"""The derivatives that all backends get, against CasADi's of the whole graph and against finite differences."""

from dataclasses import fields

import casadi as ca
import numpy as np
import pandapower.networks as pn
import pytest
from all_devices import everything
from nets import zoo
from numpy.testing import assert_allclose
from programs import formulate
from random_nets import random_net

import pp_multiobj as mo
from pp_multiobj.grid.branches import TwoPorts
from pp_multiobj.methods.feasibility.relaxation import Relaxation
from pp_multiobj.model.forms.ac import ac_flows, expanded_ac_flows
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import Pattern, RowIndex, SumOfProducts, stable_order
from pp_multiobj.optim.program import Program


def many_terms(net):
    return formulate(net, mo.Cost() + mo.VoltageDeviation() + mo.ReactiveSupport(), [mo.Losses() <= 1])


def of_net(net, soft=False):
    problem, objective = many_terms(net)
    return Program(Relaxation(problem, hard=[]).problem if soft else problem, objective.expr, Solver())


def every_operation(a, b, c, k):
    return a**2 * ca.sin(b) / c + ca.exp(k * a), ca.sqrt(c) * ca.log(c) - ca.cos(a) * b**3, c**k + 1 / c - 2 * a, c**a


def by_hand():
    """Outputs that are used as they are, inside further functions, or not at all, of gathers that repeat entries."""
    problem = Problem()
    u, v = problem.variable("u", [0.3, -0.2, 0.5]), problem.variable("v", [1.1, 0.7])
    first, second = np.array([0, 1, 2, 2]), np.array([1, 2, 0, 2])
    inputs = [problem.gather(u, first, minus=second), problem.gather(u, second), problem.gather(v, first % 2)]
    plain, nested, _, power = problem.apply(every_operation, inputs, [np.array([0.5, 1.5, 2.0, -1.0])])
    problem.constrain("plain", plain)
    problem.constrain("nested", nested**2 * inputs[0].expr * problem.parameter("factor", 3.0).expr)
    problem.constrain_sums("sums", [(power, np.array([0, 0, 1, 0])), (u.expr**3, np.array([1, 1, 0]))], 2)
    assert problem.elementwise
    return Program(problem, ca.sumsqr(plain) + ca.dot(power, nested), Solver())


PROGRAMS = {
    "by hand": by_hand,
    "zoo": lambda: of_net(zoo()),
    "devices": lambda: of_net(everything()),
    "soft limits": lambda: of_net(pn.case30(), soft=True),
    **{f"random {seed}": lambda seed=seed: of_net(random_net(seed)) for seed in range(0, 12, 2)},
}


def test_the_expanded_flows_are_the_same_function():
    """Unlike ends, with ratios and a shift, leave no coefficient that could be mistaken for another."""
    numbers = np.random.default_rng(0).uniform(0.5, 1.5, 3 + len(fields(TwoPorts))).tolist()
    assert_allclose(expanded_ac_flows(*numbers), ac_flows(*numbers), rtol=1e-12)


def near_the_start(program):
    random, problem = np.random.default_rng(0), program.problem
    x = np.concatenate([*(each.start for each in problem.variables), [0.0]])
    p = np.concatenate([*(each.value for each in problem.parameters), [1.0, 1.0]])
    return x + random.normal(0, 0.01, len(x)), p, random.normal(size=program.functions.g.numel())


def dense(evaluators, x, p, weights):
    jacobian, hessian = evaluators.jacobian(x, p), evaluators.hessian(x, p, 0.7, weights)
    return evaluators.jacobian_pattern.matrix(jacobian).toarray(), evaluators.hessian_pattern.matrix(hessian).toarray()


@pytest.mark.parametrize("name", PROGRAMS)
def test_they_equal_casadis(name):
    program = PROGRAMS[name]()
    given, (x, p, weights) = program.functions, near_the_start(program)
    whole = ca.jacobian(given.g, given.x), ca.triu(ca.hessian(0.7 * given.f + ca.dot(weights, given.g), given.x)[0])
    expected = ca.Function("whole", [given.x, given.p], whole)
    for at in (x, 1.01 * x):
        for ours, theirs in zip(dense(program.evaluators, at, p, weights), expected(at, p), strict=True):
            assert_allclose(ours, theirs.full(), rtol=1e-10, atol=1e-13 * np.abs(theirs.full()).max())


@pytest.mark.parametrize("name", ["by hand", "zoo"])
def test_they_equal_finite_differences(name):
    program = PROGRAMS[name]()
    given, (x, p, weights) = program.evaluators, near_the_start(program)

    def slopes(function):
        return np.column_stack([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])

    def lagrangian_slope(at):
        return 0.7 * given.gradient(at, p) + given.jacobian_pattern.matrix(given.jacobian(at, p)).T @ weights

    (jacobian, hessian), close = dense(given, x, p, weights), {"rtol": 1e-6, "atol": 1e-4}
    assert_allclose([given.gradient(x, p)], slopes(lambda at: given.objective(at, p)), **close)
    assert_allclose(jacobian, slopes(lambda at: given.constraints(at, p)), **close)
    assert_allclose(hessian, np.triu(slopes(lagrangian_slope)), **close)


def test_a_branch_adds_only_the_entries_of_its_two_buses():
    """Two balances by two variables for each pair of neighbours, a unit's P and Q, and four entries per flow limit."""
    net = pn.case30()
    problem, cost = formulate(net, mo.Cost())
    given, buses, branches = Program(problem, cost.expr, Solver()).evaluators, len(net.bus), len(net.line)
    units = len(net.gen) + len(net.ext_grid)
    assert problem.elementwise
    assert len(given.jacobian_pattern.rows) <= 4 * (buses + 2 * branches) + 2 * units + 8 * branches
    assert len(given.hessian_pattern.rows) <= 3 * buses + 4 * branches + units


def test_a_sum_of_products_is_a_matrix_product():
    random = np.random.default_rng(1)
    left, right = (Pattern(*random.integers(0, 6, (2, 20)), (6, 6)) for _ in range(2))
    i, j = RowIndex(right.rows, 6).matches(left.columns)
    product = SumOfProducts(Pattern(left.rows[i], right.columns[j], (6, 6)), np.full(len(i), 2.0), j, [1 + i], 20)
    for a, b in random.normal(size=(2, 2, 20)):
        product.set_factors(np.append(1.0, a))
        expected = 2 * left.matrix(a) @ right.matrix(b)
        assert_allclose(product.pattern.matrix(product.entries(b)).toarray(), expected.toarray())


@pytest.mark.parametrize("factor", [1, 2**60])
def test_the_order_is_stable_for_keys_of_any_size(factor):
    order, keys = stable_order(factor * np.array([3, 1, 3, 0, 1]))
    assert (order.tolist(), (keys // factor).tolist()) == ([3, 1, 4, 0, 2], [0, 1, 1, 3, 3])
