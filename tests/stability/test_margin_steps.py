"""The loading margin with taps and shunts that step, against pandapower's control loop under a slowly growing load."""

import copy

import controlled_nets
import nets
import pandapower as pp
import pandapower.networks as pn
import pytest
from controlled_nets import CASES, substation
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged
from pandapower.control import DiscreteTapControl
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow


def carries(net, growth, limited):
    net.load["scaling"] = 1 + growth
    try:
        pp.runpp(net, run_control=True, numba=False, max_iteration=40)
    except (LoadflowNotConverged, ControllerNotConverged):
        return False
    return not limited or net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all()


def assert_ends_at(net, margin, limited=False, stages=6):
    """The net keeps its positions from each load to the next."""
    net = copy.deepcopy(net)
    for stage in range(stages + 1):
        assert carries(net, (margin - 1e-4) * stage / stages, limited)
    assert not carries(net, margin + 1e-4, limited)


@pytest.mark.parametrize("case", ["parallel", "cascade", "shunt"])
def test_the_steps_go_on_up_to_the_nose_or_a_limit(case):
    net = CASES[case](8.0)
    assert_ends_at(net, mo.loading_margin(net), stages=3)
    net.bus["min_vm_pu"] = 0.9
    assert_ends_at(net, mo.loading_margin(net, limits=["voltage"]), limited=True, stages=3)


def test_a_step_that_breaks_a_limit_ends_the_margin():
    """The load depends on its voltage, so each step draws more through the line."""
    net = CASES["discrete"](8.0)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    flow = controlled_nets.controlled_flow(net)
    net.bus.loc[2, "max_vm_pu"] = flow.res_bus.vm_pu[2] + 1e-4
    margin = mo.loading_margin(net, limits=["voltage"])
    assert_ends_at(net, margin, limited=True)


def test_a_limit_on_the_edge_of_the_band_waits_for_the_last_step():
    net = CASES["discrete"](8.0)
    net.bus.loc[2, "min_vm_pu"] = 0.99
    assert_ends_at(net, mo.loading_margin(net, limits=["voltage"]), limited=True)


def test_hunting_ends_the_margin(caplog):
    net = substation(1.0)
    DiscreteTapControl(net, 0, 0.99, 1.0)
    assert_ends_at(net, mo.loading_margin(net), stages=2)
    assert "come to no rest" in caplog.text


def test_a_fold_comes_before_the_next_step():
    """While the slack is at its least Q, the last gen meets its limit. The curve turns back there for a moment."""
    net = pn.case14()
    net.trafo = net.trafo.assign(**controlled_nets.TAPS | {"tap_min": -8, "tap_step_percent": 1.25})
    DiscreteTapControl(net, 1, 1.0, 1.03)
    mo.runopp(net, objective=mo.Cost() + 0 * mo.LoadingMargin())
    assert net.res_margin.ending.tolist() == ["nose"]
    mo.apply_setpoints(net)
    net.trafo.loc[1, "tap_pos"] = round(net.res_trafo_critical.tap_pos[1])
    growth = mo.nose_curve(net, run_control=False).index.to_numpy()
    fold = growth[(growth[1:] < growth[:-1]).argmax()]
    # The slack's output at the start, and so its share of the growth, depends a little on the tap.
    assert net.res_margin.margin[0] == approx(fold, abs=1e-5)


def test_a_negative_margin_holds_the_present_positions():
    net = CASES["discrete"](8.0)
    flow = controlled_nets.controlled_flow(net)
    flow.bus.loc[1, "min_vm_pu"] = net.bus.loc[1, "min_vm_pu"] = flow.res_bus.vm_pu[1] + 1e-3
    margin = mo.loading_margin(net, limits=["voltage"])
    assert -1 < margin < 0
    assert margin == approx(mo.loading_margin(flow, limits=["voltage"], run_control=False))


def test_after_an_outage_and_along_the_nose_curve():
    net = CASES["parallel"](8.0)
    without = controlled_nets.controlled_flow(net)
    without.trafo.loc[1, "in_service"] = False
    curve = mo.nose_curve(net, outages=[("trafo", 1)])
    assert_ends_at(without, curve.attrs["margin"], stages=3)
    assert curve.index.max() == approx(curve.attrs["margin"])
    assert mo.offline_limits(net, outages=[("trafo", 1)]).attrs["margin"] == approx(curve.attrs["margin"])


@pytest.mark.parametrize(("limits", "more"), [(["q"], 0.05), (["voltage"], 0.1)])
def test_an_opf_buys_just_the_margin_that_it_needs(limits, more):
    net = CASES["discrete"](8.0)
    net.bus["min_vm_pu"] = 0.95
    nets.unit(net, "sgen", 3, 8.0, 500.0)
    cheapest = mo.runopp(net, objective=mo.Cost() + 0 * mo.LoadingMargin(limits=limits))
    needed = cheapest.objective["loading_margin"] + more
    report = mo.runopp(net, constraints=[mo.LoadingMargin(limits=limits) >= needed])
    assert report.objective["loading_margin"] == approx(needed, abs=1e-4)
    mo.apply_setpoints(net)
    assert_ends_at(net, needed, limited="voltage" in limits, stages=3)


@pytest.mark.parametrize("taps", [[0, -7, 0, 0, 0], [3, -3, -4, -1, 3], [-5, -4, 2, -2, -2]])
def test_the_margin_ends_at_the_first_fold_however_long_the_steps(taps, monkeypatch):
    """One full step takes the slack from its least Q to its most, and every gen to its limit."""
    net = pn.case14()
    net.trafo = net.trafo.assign(**controlled_nets.TAPS | {"tap_min": -8, "tap_step_percent": 1.25, "tap_pos": taps})
    mo.runopp(net)
    mo.apply_setpoints(net)
    margin = mo.loading_margin(net)
    monkeypatch.setattr("pp_multiobj.stability.case._VOLTAGE_STEP", 1e-3)
    assert margin == approx(mo.loading_margin(net), abs=1e-6)
