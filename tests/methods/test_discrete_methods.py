"""Whole steps, on nets against brute force and on small problems of their own."""

import copy
from itertools import product

import casadi as ca
import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from device_nets import blank, swept_costs, two_paths
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

TAPS = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -3, "tap_max": 1, "tap_step_percent": 2.5}


def substation(max_vm_pu):
    """A higher voltage saves losses, so the relaxed tap sits at the voltage limit of bus 1."""
    net = blank()
    pp.create_buses(net, 3, [110.0, 20.0, 20.0], min_vm_pu=0.9, max_vm_pu=[1.1, max_vm_pu, 1.1])
    nets.grid(net, 0)
    nets.trafo(net, 0, 1, tap_changer_type="Ratio", optimize=True, **TAPS)
    nets.line(net, 1, 2, r=1.0, x=1.0)
    pp.create_load(net, 2, 12.0, 5.0)
    return net


def brute_force(net, steps):
    """Return the cost of every feasible pair of a tap and a shunt step, by power flow."""
    flow, costs = copy.deepcopy(net), {}
    for tap, step in product(range(-3, 2), steps):
        flow.trafo["tap_pos"], flow.shunt["step"] = tap, step
        pp.runpp(flow, numba=False)
        if flow.res_bus.vm_pu.between(flow.bus.min_vm_pu, flow.bus.max_vm_pu).all():
            costs[tap, step] = 50 * flow.res_ext_grid.p_mw[0]
    return costs


def test_where_plain_rounding_is_infeasible():
    net = substation(1.028)
    assert mo.runopp(net).rounding_cost is None
    relaxed_cost, nearest = net.res_cost, round(net.res_trafo.tap_pos[0])
    costs = brute_force(net, [0])
    assert (nearest, 0) not in costs
    report = mo.runopp(net, discrete_taps=True)
    assert (net.res_trafo.tap_pos[0], 0) == min(costs, key=costs.get)
    assert report.rounding_cost == approx(min(costs.values()) - relaxed_cost, abs=1e-4)
    assert report.rounding_cost > 0.1
    assert_replays(net)


def test_tap_and_shunt_match_brute_force():
    net = substation(1.04)
    pp.create_shunt(net, 2, -2.0, max_step=3, optimize=True)
    costs = brute_force(net, range(4))
    mo.runopp(net, discrete_taps=True)
    assert (net.res_trafo.tap_pos[0], net.res_shunt.step[0]) == min(costs, key=costs.get)
    assert net.res_cost == approx(min(costs.values()))


def test_band_between_two_steps_is_infeasible():
    net = substation(1.02)
    net.bus.at[1, "min_vm_pu"] = 1.015
    mo.runopp(net)
    with pytest.raises(mo.Infeasible, match=r"bus 1: m.._vm_pu"):
        mo.runopp(net, discrete_taps=True)
    report = mo.runopp(net, discrete_taps=True, soft_limits=True)
    assert (net.res_trafo.tap_pos[0] % 1, len(report.violations)) == (0, 1)


def test_whole_steps_beside_a_tcsc_in_the_linear_form():
    net = two_paths()
    mo.create_pst(net, 0, 2, 121.0, 10.0, -12.0, 4.0, tap_step_degree=4.0)
    net.line.at[1, "max_p_mw"] = 70.0
    mo.create_line_tcsc(net, 1, -10.0, 0.0)
    costs = swept_costs(net, mo.rundcopp, "trafo", [{"tap_pos": step} for step in range(-3, 2)])
    mo.rundcopp(net, discrete_taps=True)
    assert (net.res_trafo.tap_pos[0], net.res_cost) == approx((np.argmin(costs) - 3, min(costs)))
    assert_replays(net)


def nearest_whole_point(target, matrix, row, low, high):
    problem = Problem()
    x = problem.variable("x", np.zeros(len(target)), -2.0, 2.0)
    problem.require_steps(x, np.ones(len(target), dtype=bool))
    problem.constrain("sum", ca.dot(x.expr, row), low, high)
    solution = minimise(Program(problem, ca.sumsqr(ca.mtimes(matrix, x.expr - target)), Solver()), 1.0)
    return solution, solution.values[x]


@pytest.mark.parametrize("seed", range(5))
def test_a_few_coupled_steps_are_searched_exactly(seed):
    random = np.random.default_rng(seed)
    target, matrix, row = random.uniform(-2, 2, 4), random.normal(size=(4, 4)), random.uniform(0.5, 2, 4)
    points = np.array(list(product(range(-2, 3), repeat=4)))
    least = (((points[points @ row <= -1] - target) @ matrix.T) ** 2).sum(axis=1).min()
    assert nearest_whole_point(target, matrix, row, -np.inf, -1.0)[0].objective == approx(least, abs=1e-6)


def test_many_steps_make_up_for_each_other():
    """Rounding each 0.6 to 1 breaks the sum of 12, which takes twelve ones and eight zeros."""
    solution, x = nearest_whole_point(np.full(20, 0.6), np.eye(20), np.ones(20), 12.0, 12.0)
    assert sorted(x) == [0] * 8 + [1] * 12
    assert solution.rounding_cost == approx(8 * 0.36 + 12 * 0.16)


def test_no_whole_point_is_infeasible():
    assert nearest_whole_point(np.zeros(2), np.eye(2), np.ones(2), 0.4, 0.6)[0].status is Status.INFEASIBLE
