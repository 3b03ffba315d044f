"""Equations that are first solved as inequalities."""

import numpy as np
import pytest
from pytest import approx

from pp_multiobj.arrays import total
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import OneSided, Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status


def fixed_at_one():
    problem = Problem()
    x = problem.variable("x", np.zeros(3))
    block = problem.equate("x = 1", x.expr, 1.0)
    problem.one_sided.append(OneSided(block, x, np.ones(3)))
    return problem, x, block


@pytest.mark.parametrize("solver", ["builtin", "ipopt", "piqp"])
def test_it_holds_with_its_multiplier_whichever_way_the_objective_presses(solver):
    (problem, x, block), slopes = fixed_at_one(), np.array([2.0, 0.0, -3.0])
    found = Program(problem, total(x.expr * slopes), Solver(solver)).solve()
    assert found.values[x] == approx(1.0, abs=1e-6) and found.duals[block] == approx(-slopes, abs=1e-6)


def test_a_problem_that_only_the_inequality_could_solve_is_infeasible():
    problem, x, _ = fixed_at_one()
    problem.constrain("x >= 1.5", x.expr, lower=1.5)
    assert Program(problem, total(x.expr), Solver()).solve().status is Status.INFEASIBLE
