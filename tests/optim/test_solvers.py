"""All solver backends. With PP_MULTIOBJ_REQUIRE_CYIPOPT set, a missing cyipopt is a failure."""

import os
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import scipy.sparse as sp
from checks import assert_replays
from nets import feeder, unit
from programs import formulate
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.backends import cyipopt_ipopt, ipopt
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.functions import to_casadi
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

# Imported before any solve, so that it runs its own build of Ipopt.
CYIPOPT = cyipopt_ipopt.require() if find_spec("cyipopt") else None


def available(name):
    if name == "cyipopt" and CYIPOPT is None:
        (pytest.fail if os.environ.get("PP_MULTIOBJ_REQUIRE_CYIPOPT") else pytest.skip)("cyipopt is not installed")
    if name == "ipopt" and CYIPOPT and Solver(name).ipopt_route() != name:
        pytest.skip("cyipopt's build of Ipopt is loaded")
    return name


@pytest.fixture(params=["ipopt", "cyipopt"])
def route(request):
    return available(request.param)


@pytest.fixture(params=["ipopt", "cyipopt", "builtin"])
def nonlinear(request):
    return available(request.param)


@pytest.fixture(params=["ipopt", "cyipopt", "builtin", "piqp", "highs"])
def solver(request):
    return available(request.param)


def test_multipliers_are_the_fall_of_the_objective_per_rise_of_a_bound(solver):
    """Each entry is drawn to 3 and held at 1 or 4, where the slope of (x - 3)² is -4 or 2."""
    problem, inf = Problem(), np.inf
    lower, upper = [-inf, 4, 1, 4, 0], [1, inf, 1, 4, 9]
    bounded, free = problem.variable("bounded", np.zeros(5), lower, upper), problem.variable("free", np.zeros(5))
    rows = problem.constrain("rows", free.expr + 10, np.add(lower, 10), np.add(upper, 10))
    found = Program(problem, ca.sumsqr(bounded.expr - 3) + ca.sumsqr(free.expr - 3), Solver(solver)).solve()
    assert (found.solver, found.objective) == (solver, approx(20.0))
    for values, block in ((bounded, bounded), (free, rows)):
        assert found.values[values] == approx([1, 4, 1, 4, 3], abs=1e-6)
        assert found.duals[block] == approx([4, -2, 4, -2, 0], abs=1e-5)


def test_cross_terms_and_new_parameter_values(solver):
    problem = Problem()
    x, pull = problem.variable("x", [0.0, 0.0]), problem.parameter("pull", 3.0)
    a, b = ca.vertsplit(x.expr)
    program = Program(problem, a**2 + a * b + b**2 - pull.expr * a, Solver(solver))
    first = program.solve()
    assert first.values[x] == approx([2, -1], abs=1e-6)
    assert program.solve(start=first, values={pull: -6.0}).values[x] == approx([-4, 2], abs=1e-6)


def test_an_infeasible_problem_is_not_solved(solver):
    problem = Problem()
    problem.constrain("sum", ca.sum1(problem.variable("x", [0.0, 0.0], 0.0, 1.0).expr), lower=3.0)
    assert Program(problem, ca.MX(0), Solver(solver)).solve().status is Status.INFEASIBLE


def test_a_warm_start_saves_iterations(nonlinear):
    problem, cost = formulate(pn.case30(), mo.Cost())
    program = Program(problem, cost.expr, Solver(nonlinear))
    cold = program.solve(cost.scale)
    warm = program.solve(cost.scale, start=cold)
    assert warm.objective == approx(cold.objective, rel=1e-7)
    assert warm.iterations <= cold.iterations / 2


def test_an_ac_optimum_with_its_prices(nonlinear):
    net = pn.case30()
    report = mo.runopp(net, solver=nonlinear)
    assert (report.solver, report.cost) == (nonlinear, approx(578.486, abs=1e-3))
    costs = net.poly_cost[net.poly_cost.et == "gen"]
    marginal = costs.cp1_eur_per_mw.to_numpy() + 2 * costs.cp2_eur_per_mw2.to_numpy() * net.res_gen.p_mw[costs.element]
    assert net.res_bus.lam_p[net.gen.bus[costs.element]].tolist() == approx(marginal.tolist(), abs=1e-4)
    assert_replays(net)


def test_a_linear_optimum_with_its_prices(solver):
    net = feeder(9.0)
    net.line["max_p_mw"] = 3.0
    unit(net, "sgen", 1, 9.0, price=20.0, c2=4.0)
    assert mo.rundcopp(net, solver=solver).solver == solver
    assert net.res_bus.lam_p.tolist() == approx([50.0, 20 + 8 * 6], abs=1e-4)


def test_an_infeasible_net_is_explained(nonlinear):
    with pytest.raises(mo.Infeasible, match="line 0: max_loading_percent"):
        mo.runopp(feeder(9.0, max_i_ka=0.1), solver=nonlinear)


def test_ipopts_options_select_ipopt():
    assert mo.runopp(feeder(), solver_options={"max_iter": 99}).solver == available("ipopt")


@pytest.mark.parametrize(
    ("module", "cause"), [(None, "cannot be imported"), (SimpleNamespace(IPOPT_VERSION=(3, 13, 4)), "before 3.14")]
)
def test_a_missing_or_old_cyipopt_is_explained(monkeypatch, module, cause):
    available("ipopt")
    monkeypatch.setitem(sys.modules, "cyipopt", module)
    assert mo.runopp(feeder(), solver_options={"max_iter": 99}).solver == "ipopt"
    with pytest.raises(ImportError, match=rf"{cause}.*conda-forge"):
        mo.runopp(feeder(), solver="cyipopt")


@pytest.mark.parametrize(
    ("curvature", "arguments", "p_mw"),
    [
        (4.0, {"solver_options": {"max_iter": 1}, "solver": "piqp"}, 3.75),
        (4.0, {"constraints": mo.Custom("square", lambda s: s.res("sgen", "p_mw", 0) ** 2) <= 4, "solver": "piqp"}, 2),
        (-1.0, {}, 9.0),
    ],
    ids=["PIQP gives up", "not a quadratic program", "not convex"],
)
def test_ipopt_steps_in_for_piqp(curvature, arguments, p_mw):
    net = feeder()
    unit(net, "sgen", 1, 9.0, price=20.0, c2=curvature)
    assert mo.rundcopp(net, **arguments).solver.endswith("ipopt")
    assert net.res_sgen.p_mw[0] == approx(p_mw, abs=1e-5)


def test_options_reach_ipopt(route, tmp_path):
    log = tmp_path / "ipopt.log"
    options = {"output_file": str(log), "file_print_level": np.int64(5), "max_cpu_time": 500, "tol": np.float64(1e-8)}
    mo.runopp(feeder(), solver=route, solver_options=options)
    assert "Optimal Solution Found" in log.read_text(encoding="utf-8")


def test_options_may_be_written_as_python_users_do(route, tmp_path):
    log = tmp_path / "ipopt.log"
    options = {"output_file": log, "file_print_level": 5.0, "print_timing_statistics": True, "max_iter": 1e3}
    mo.runopp(feeder(), solver=route, solver_options=options)
    assert "Timing Statistics" in log.read_text(encoding="utf-8")


def test_a_stray_options_file_has_no_effect(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_cpu_time 1e-9\n", encoding="utf-8")
    assert mo.runopp(feeder(), solver=route).cost == approx(250)
    with pytest.raises(pp.OPFNotConverged, match="Maximum_CpuTime_Exceeded"):
        mo.runopp(feeder(), solver=route, solver_options={"option_file_name": "ipopt.opt"})


def test_a_slope_that_is_no_number_at_the_start(route):
    """The line starts without flow, where the root has no slope. MUMPS ends the process if it gets NaN."""
    net = feeder()
    unit(net, "sgen", 1, 4.0, price=90.0)
    apparent = mo.Custom("s", lambda s: ca.sqrt(s.res("line", "p_to_mw", 0) ** 2 + s.res("line", "q_to_mvar", 0) ** 2))
    assert mo.runopp(net, solver=route, constraints=apparent <= 3).cost == approx(3 * 50 + 2 * 90, abs=1e-3)


def test_fixed_variables_have_multipliers(route):
    problem = Problem()
    x = problem.variable("x", [1.0, 0.0], [1, -np.inf], [1, np.inf])
    problem.equate("sum", ca.sum1(x.expr), 5.0)
    solution = Program(problem, ca.sumsqr(x.expr), Solver(route)).solve()
    assert solution.duals[x] == approx([2 * 4 - 2 * 1, 0], abs=1e-6)


def test_a_piqp_setting_out_of_range_is_refused():
    with pytest.raises(ValueError, match="tau"):
        mo.rundcopp(feeder(), solver_options={"tau": 2.0})


@pytest.mark.parametrize("options", [{"no_such_option": 1}, {"max_iter": "many"}], ids=str)
def test_bad_options_are_refused(solver, options):
    with pytest.raises(ValueError, match="solver_options"):
        mo.rundcopp(feeder(), solver=solver, solver_options=options)


def test_hsl_that_is_not_installed_is_named(route):
    with pytest.raises(ValueError, match="ma57"):
        mo.runopp(feeder(), solver=route, solver_options={"linear_solver": "ma57", "hsllib": "no-such-library.so"})


@pytest.fixture
def mumps_options(route, monkeypatch):
    """Make Ipopt reject the options of MUMPS, as a build without it does, and return those that it was sent."""
    sent, nlpsol = [], ca.nlpsol

    def renamed(name):
        sent.extend([name] if name.startswith("mumps_") else [])
        return name.replace("mumps_", "no_mumps_")

    def nlpsol_without_mumps(name, plugin, problem, settings):
        options = {renamed(option): value for option, value in settings["ipopt"].items()}
        return nlpsol(name, plugin, problem, settings | {"ipopt": options})

    monkeypatch.setattr(ipopt, "_without_mumps", set())
    monkeypatch.setattr(ca, "nlpsol", nlpsol_without_mumps)
    if route == "cyipopt":

        class ProblemWithoutMumps(CYIPOPT.Problem):
            def add_option(self, name, value):
                super().add_option(renamed(name), value)

        monkeypatch.setattr(CYIPOPT, "Problem", ProblemWithoutMumps)
    return sent


def test_an_ipopt_without_mumps_solves(route, mumps_options):
    assert mo.runopp(feeder(), solver=route).cost == approx(250)
    assert mumps_options
    mumps_options.clear()
    assert mo.runopp(feeder(), solver=route).cost == approx(250)
    assert mumps_options == []


def test_the_users_own_option_for_a_missing_mumps_is_refused(route, mumps_options):
    with pytest.raises(ValueError, match=r"solver_options.*mumps_scaling"):
        mo.runopp(feeder(), solver=route, solver_options={"mumps_scaling": 7})


def test_another_linear_solver_gets_no_options_for_mumps(route, mumps_options):
    with pytest.raises(ValueError, match="solver_options"):
        mo.runopp(feeder(), solver=route, solver_options={"linear_solver": "ma57", "hsllib": "no-such-library.so"})
    assert mumps_options == []


def test_a_sparse_matrix_with_unsorted_and_repeated_rows_reaches_casadi():
    matrix = sp.csc_matrix(([1.0, 2.0, 3.0, 4.0], [2, 0, 2, 1], [0, 3, 4]), shape=(3, 2))
    assert to_casadi(matrix).full().tolist() == [[2, 0], [0, 4], [4, 0]]
    assert matrix.indices.tolist() == [2, 0, 2, 1]
