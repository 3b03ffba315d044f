"""Errors, Ctrl-C, threads and processes."""

import contextlib
import itertools
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec

import nets
import pytest
from checks import assert_inputs_unchanged, input_tables
from device_nets import built_once
from pytest import approx

import pp_multiobj as mo

ROUTES = ["ipopt", pytest.param("cyipopt", marks=pytest.mark.skipif(not find_spec("cyipopt"), reason="no cyipopt"))]
STAGES = [
    "run.read_settings",
    "model.check_net",
    "grid.conversion._pd2ppc",
    "model.forms.ac.ACForm.set_start",
    "optim.backends.selection.Backends.solve",
    "grid.conversion._get_trafo_results",
    "study.conclude.binding",
]


@built_once
def solved():
    net = nets.zoo()
    mo.runopp(net)
    return net


def assert_no_result(net):
    assert not (net.OPF_converged or net.converged)
    assert [name for name in net if name.startswith("res_") and (name == "res_cost" or len(net[name]))] == []


def test_an_error_at_any_stage_leaves_the_inputs_and_no_result(monkeypatch):
    def fail(*_, **__):
        raise error

    net = solved()
    before, cost = input_tables(net), net.res_cost
    results = {name: table for name, table in net.items() if name.startswith("res_")}
    for stage, error in itertools.product(STAGES, (KeyboardInterrupt, MemoryError)):
        net.update(results, OPF_converged=True)
        with monkeypatch.context() as patch, pytest.raises(error):
            patch.setattr(f"pp_multiobj.{stage}", fail)
            mo.runopp(net)
        assert_no_result(net)
    assert_inputs_unchanged(net, before)
    assert mo.runopp(net).cost == approx(cost)


def test_half_written_results_are_taken_back(monkeypatch):
    def write_some(net, results, options, extra_results, converged):
        net.update(res_bus=results["res_bus"], res_cost=results["res_cost"])
        raise KeyboardInterrupt

    net = solved()
    monkeypatch.setattr("pp_multiobj.study.coupling.write_results", write_some)
    with pytest.raises(KeyboardInterrupt):
        mo.runopp(net)
    assert_no_result(net)


def swallowing_ctrl_c(s):
    """Does what CasADi does while it converts an argument."""
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    return s.res("ext_grid", "p_mw", 0)


@contextlib.contextmanager
def handled_by(handler):
    earlier = signal.signal(signal.SIGINT, handler)
    try:
        yield
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_a_ctrl_c_that_a_library_swallows_still_stops_the_run():
    net = solved()
    with handled_by(signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        mo.runopp(net, objective=mo.Custom("import", swallowing_ctrl_c))
    assert_no_result(net)
    assert mo.runopp(net).cost == approx(solved().res_cost)


def test_a_programs_own_handler_decides():
    net, calls = nets.feeder(), []
    with handled_by(lambda *_: calls.append(1)):
        mo.rundcopp(net, objective=mo.Custom("import", swallowing_ctrl_c))
    assert calls and net.OPF_converged


# No point meets these tolerances and the steps are tiny, so the solve goes on until it is stopped.
ENDLESS = """
import signal, sys
import pandapower.networks as pn
import pp_multiobj as mo
signal.signal(signal.SIGINT, signal.default_int_handler)
net = pn.case9()
options = {"max_iter": 10**9, "acceptable_iter": 0, "min_hessian_perturbation": 1e-20, "tol": 1e-300,
           "tiny_step_tol": 0.0, "accept_every_trial_step": "yes", "print_frequency_iter": 1}
try:
    mo.runopp(net, solver=sys.argv[1], solver_options=options, verbose=True)
except KeyboardInterrupt:
    print("stopped", net.OPF_converged, len(net.res_bus), round(mo.runopp(net, solver=sys.argv[1]).cost))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("route", ROUTES)
def test_ctrl_c_stops_an_endless_solve(route):
    with subprocess.Popen([sys.executable, "-u", "-c", ENDLESS, route], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert any(line.split()[:1] == ["100"] for line in child.stdout), "the solve ended by itself"
            child.send_signal(signal.SIGINT)
            output = child.communicate(timeout=120)[0]
        finally:
            child.kill()
    assert output.splitlines()[-1] == "stopped False 0 5312"


def cost_of(load_mw, run=mo.runopp, solver="auto"):
    """A unit with a marginal cost of 10 + 10 P gives the first 4 MW, for 120, and the grid the rest at 50."""
    net = nets.feeder(load_mw)
    nets.unit(net, "sgen", 1, 9.0, price=10.0, c2=5.0)
    net.ext_grid["max_p_mw"] = 20.0
    try:
        return [run(net, solver=solver).cost for _ in range(2)][-1]
    except mo.Infeasible as error:
        return error


@pytest.mark.parametrize("route", [*ROUTES, "piqp"])
def test_threads_do_not_disturb_each_other(route):
    loads, run = range(5, 13), mo.rundcopp if route == "piqp" else mo.runopp
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            costs = list(pool.map(lambda load: cost_of(load, run, route), loads))
    finally:
        sys.setswitchinterval(interval)
    assert costs == approx([120 + 50 * (load - 4) for load in loads])


def test_a_process_returns_results_and_whole_errors():
    net = nets.feeder()
    net.load["p_mw"] = float("nan")
    with ProcessPoolExecutor(2) as pool:
        cost, infeasible = pool.map(cost_of, [6.0, 31.0])
        invalid = pool.submit(mo.runopp, net).exception()
    assert cost == approx(220)
    assert infeasible.causes == ["too little generation"]
    assert (infeasible.violations.value - infeasible.violations.bound).sum() == approx(31 - 29, abs=1e-3)
    assert [fault[:3] for fault in invalid.faults] == [("load", 0, "p_mw")]
    assert "load 0, p_mw" in str(invalid)
