"""Devices behind a phase shift of 150°, where runpp starts flat and finds a false solution."""

import pandapower as pp
import pytest
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.study.power_flow import power_flow


def substation():
    net = pp.create_empty_network()
    pp.create_bus(net, 110.0)
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.85, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50.0)
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV")
    pp.create_line_from_parameters(net, 1, 2, 2.0, 0.2, 0.3, 0.0, 1.0)
    pp.create_load(net, 2, 20.0, 8.0)
    return net


@pytest.fixture(scope="module")
def twin():
    """A gen without power does what a lossless device does, and with it runpp starts from the DC power flow."""
    net = substation()
    pp.create_gen(net, 2, 0.0, vm_pu=1.0)
    pp.runpp(net, numba=False)
    return net


def test_the_least_violation_is_not_a_collapsed_state(twin):
    net = substation()
    pp.create_ssc(net, 2, 0.0, 2.0, set_vm_pu=1.0, controllable=True)
    net.ssc["min_q_mvar"] = -10.0
    broken = mo.runopp(net, soft_limits=True).violations.to_numpy().tolist()
    assert broken == [["ssc", 0, "min_q_mvar", -10.0, approx(-twin.res_gen.q_mvar[0], abs=1e-4)]]
    assert net.res_bus.vm_pu.tolist() == approx(twin.res_bus.vm_pu.tolist(), abs=1e-6)


def test_a_false_solution_in_the_results_is_no_start(twin):
    net = substation()
    pp.create_svc(net, 2, 10.0, -20.0, 1.0, 140.0, controllable=True)
    pp.runpp(net, init="flat", numba=False)
    assert net.res_bus.vm_pu[1] < 0.7
    assert power_flow(net)["res_bus"].vm_pu.tolist() == approx(twin.res_bus.vm_pu.tolist(), abs=1e-6)
