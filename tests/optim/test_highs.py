"""HiGHS as a backend: integers against enumeration, its bound, and all that stops it."""

import copy
import itertools
import signal
import threading

import casadi as ca
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.auxiliary import OPFNotConverged
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.backends.protocol import Hints
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.deadline import deadline, limited_to
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

pytestmark = pytest.mark.slow


def whole(problem, objective, **hints):
    return Program(problem, objective, Solver("highs", hints=Hints(whole=True, **hints)))


def plants(curvature):
    """Six plants that are on or off, and serve a load."""
    random, problem = np.random.default_rng(1), Problem()
    most, fixed, slope, square = random.uniform([[1], [1], [1], [0.2]], [[3], [4], [3], [1]], (4, 6))
    on, p = problem.variable("on", np.zeros(6), 0, 1), problem.variable("p", np.zeros(6))
    problem.require_steps(on, np.ones(6, dtype=bool))
    problem.constrain("most", p.expr - most * on.expr, upper=0)
    problem.constrain("least", p.expr - 0.3 * most * on.expr, lower=0)
    load = problem.equate("load", ca.sum1(p.expr), 0.45 * most.sum())
    cost = 7 + ca.dot(fixed, on.expr) + ca.dot(slope, p.expr)
    if curvature:
        cost += ca.dot(square, p.expr**2)
    if curvature == "coupled":
        cost += (p.expr[0] + p.expr[1] - p.expr[2]) ** 2
    return problem, cost, on, load


@pytest.mark.parametrize("curvature", [None, "separate", "coupled"])
def test_integers_match_enumeration_and_have_the_prices_of_their_choice(curvature, capfd):
    problem, cost, on, load = plants(curvature)
    fixed = Program(problem, cost, Solver("ipopt"))
    every = [
        fixed.solve(bounds={on: (each, each)}, persist=False) for each in np.array(list(np.ndindex(*[2] * 6)), float)
    ]
    best = min((each for each in every if each.solved), key=lambda each: each.objective)
    found = whole(problem, cost).solve()
    assert (found.solver, found.objective, found.gap) == ("highs", approx(best.objective), approx(0, abs=1e-6))
    assert found.values[on].tolist() == best.values[on].round().tolist()
    assert found.duals[load] == approx(best.duals[load], abs=1e-5)
    rough = whole(problem, cost, gap=0.2).solve()
    assert rough.bound - 1e-6 <= best.objective <= rough.objective + 1e-6
    assert rough.gap <= 0.2
    assert capfd.readouterr() == ("", "")


def test_integers_that_cannot_be_whole_are_infeasible():
    problem = Problem()
    x = problem.variable("x", [0.0, 0.0], 0, 5)
    problem.require_steps(x, np.ones(2, dtype=bool))
    problem.equate("odd", 2 * ca.sum1(x.expr), 3)
    for objective in (ca.sum1(x.expr), ca.sumsqr(x.expr)):
        assert whole(problem, objective).solve().status is Status.INFEASIBLE
        assert Program(problem, objective, Solver("highs")).solve().solved


def market_split(rows=6):
    """A small problem that branch and bound cannot finish, and in which one choice is known to leave no rest."""
    random, problem = np.random.default_rng(0), Problem()
    weights, hidden = random.integers(0, 100, (rows, 10 * rows)), random.integers(0, 2, 10 * rows).astype(float)
    x, rest = problem.variable("x", 0 * hidden, 0, 1), problem.variable("rest", np.zeros(2 * rows), 0)
    problem.require_steps(x, hidden >= 0)
    problem.equate("split", ca.mtimes(weights, x.expr) + rest.expr[:rows] - rest.expr[rows:], weights @ hidden)
    return problem, 1 + ca.sum1(rest.expr), x, hidden


def test_a_budget_of_nodes_gives_the_same_answer_each_time_and_a_start_is_used():
    problem, objective, x, hidden = market_split()
    program = whole(problem, objective, most_nodes=5)
    first, second = program.solve(), program.solve()
    assert first.solved and first.objective > 1.5 and first.bound == approx(1)
    assert first.gap == approx(1 - 1 / first.objective)
    assert first.values[x].tolist() == second.values[x].tolist()
    assert program.solve(start=program.solve(bounds={x: (hidden, hidden)})).objective == approx(1)


def test_at_the_deadline_the_best_answer_stands():
    problem, objective, x, _ = market_split()
    program = whole(problem, objective)
    start = program.solve(bounds={x: (x.lower, x.lower)})
    with limited_to(0.5):
        found = program.solve(start=start)
        assert deadline().stopped_early
    assert found.solved and found.gap > 0 and found.objective <= start.objective


def test_ctrl_c_ends_the_search():
    problem, objective, *_ = market_split()
    program, threads = whole(problem, objective), threading.active_count()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            program.solve()
    finally:
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert threading.active_count() <= threads


@pytest.mark.parametrize("case", [pn.case5, pn.case30, pn.case118])
def test_a_dc_opf_has_the_cost_and_the_prices_of_piqp(case):
    net, other = case(), case()
    report = mo.rundcopp(net, solver="highs")
    mo.rundcopp(other, solver="piqp")
    assert (report.solver, net.res_cost) == ("highs", approx(other.res_cost, rel=1e-9))
    assert net.res_bus.lam_p.to_numpy() == approx(other.res_bus.lam_p.to_numpy(), abs=1e-5)
    assert np.isnan(report.gap)


@pytest.mark.parametrize("square", [0.0, 0.02])
def test_whole_taps_are_the_best_of_all(square, caplog):
    net = pn.case5()
    net.poly_cost["cp2_eur_per_mw2"] = square
    for ends in ((0, 3), (2, 4)):
        mo.create_pst(net, *ends, sn_mva=150, vk_percent=8, min_shift_degree=-6, max_shift_degree=6, tap_step_degree=3)
    costs = []
    for taps in itertools.product(range(-2, 3), repeat=2):
        fixed = copy.deepcopy(net)
        fixed.trafo["optimize"], fixed.trafo["tap_pos"] = False, taps
        try:
            mo.rundcopp(fixed)
        except OPFNotConverged:
            continue
        costs.append(fixed.res_cost)
    report = mo.rundcopp(net, solver="highs", discrete_taps=True, gap=0)
    assert (net.res_cost, report.gap) == (approx(min(costs)), approx(0, abs=1e-6))
    assert "whole numbers: proven" in str(report) and "no effect" not in caplog.text


def test_an_infeasible_net_names_its_limit():
    net = pn.case5()
    pp.create_load(net, 1, 5000)
    with pytest.raises(mo.Infeasible):
        mo.rundcopp(net, solver="highs")


def test_piqp_steps_in_when_it_gives_up():
    net = pn.case30()
    assert mo.rundcopp(net, solver="highs", solver_options={"qp_iteration_limit": 1}).solver == "piqp"


@pytest.mark.parametrize("options", [{"max_iter": 3}, {"mip_rel_gap": -1.0}, {"presolve": [1]}], ids=str)
def test_a_bad_option_is_refused(options, capfd):
    with pytest.raises(ValueError, match="HiGHS rejects"):
        mo.rundcopp(pn.case5(), solver="highs", solver_options=options)
    assert capfd.readouterr() == ("", "")


def test_the_ac_opf_refuses_it():
    with pytest.raises(ValueError, match="HiGHS solves linear and quadratic problems only"):
        mo.runopp(pn.case5(), solver="highs")
