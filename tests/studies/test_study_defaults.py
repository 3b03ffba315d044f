"""What the studies assume where a net or a call leaves something open, and what they refuse."""

import copy
import itertools

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from area_nets import two_areas
from bisection import capacity_by_power_flows
from checks import assert_inputs_unchanged, input_tables
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData
from period_checks import both_forms, frame
from pytest import approx

import pp_multiobj as mo

LINE_MW = 20 * np.sqrt(3)  # of 1 kA


def unlimited(net):
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"], errors="ignore")
    for table in ("line", "trafo"):
        net[table] = net[table].drop(columns="max_loading_percent", errors="ignore")
    return net


def by_bisection(net, bus):
    """With the ratings as limits, and voltages that stay in the usual band or get no worse."""
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False)
    net.bus["min_vm_pu"] = np.fmin(0.9, net.res_bus.vm_pu - 1e-7)
    net.bus["max_vm_pu"] = np.fmax(1.1, net.res_bus.vm_pu + 1e-7)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return capacity_by_power_flows(net, bus, highest=64.0)


@both_forms
@pytest.mark.parametrize("load_mw", [pytest.param(1e-6, marks=pytest.mark.slow), 2e-3])
def test_tiny_loads_do_not_make_a_line_endless(dc, load_mw):
    found = mo.hosting_capacity(nets.feeder(load_mw, x=1e-3), dc=dc)
    assert found.p_mw.tolist() == approx([np.inf, LINE_MW + load_mw], abs=1e-3)


@pytest.mark.slow
def test_without_limits_a_low_voltage_may_stay_and_none_passes_the_band():
    net = unlimited(nets.feeder(8.0, r=6.0, x=1.0))
    nets.line(net, 0, pp.create_bus(net, 20.0), r=0.1, x=0.1, max_i_ka=0.2)
    before = input_tables(net)
    found = mo.hosting_capacity(net, [1, 2])
    assert_inputs_unchanged(net, before)
    assert found.p_mw.tolist() == approx([by_bisection(net, 1), by_bisection(net, 2)], abs=2e-3)
    assert found.limit.tolist() == ["max_vm_pu", "max_loading_percent"]
    lighter = mo.hosting_capacity(net, [1], profiles={("load", "p_mw"): frame([1.0, 8.0])})
    assert lighter.p_mw[1] == approx(found.p_mw[1] - 7, abs=1e-3)


def test_a_voltage_above_the_band_does_not_rise():
    net = unlimited(nets.feeder(0.0, r=6.0, x=1.0))
    pp.create_sgen(net, 1, 9.0)
    assert mo.hosting_capacity(net, 1).p_mw[1] == approx(0, abs=1e-3)


@pytest.mark.slow
def test_a_voltage_that_an_outage_takes_out_of_the_band_may_stay_there():
    net = unlimited(nets.feeder(8.0, r=6.0, x=1.0))
    expected = mo.hosting_capacity(net, 1).p_mw[1]
    nets.line(net, 0, 1, r=6.0, x=1.0)
    assert mo.hosting_capacity(net, 1, contingencies="n-1").p_mw[1] == approx(expected, abs=1e-3)


def test_a_flexibility_area_keeps_ratings_and_voltages_without_limits():
    net = unlimited(nets.feeder(1.0, r=2.0, x=6.0, max_i_ka=0.3))
    nets.unit(net, "sgen", 1, 30.0, q=30.0)
    area = mo.flexibility_area(net, points=8)
    states = [area.net_at(k) for k in range(len(area))]
    voltages = [each.res_bus.vm_pu[1] for each in states]
    assert [min(voltages), max(voltages)] == approx([0.9, 1.1], abs=1e-5)
    assert max(each.res_line.loading_percent[0] for each in states) == approx(100, abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "wind_mw"),
    [
        ({}, 3.0),
        ({"curtail": True}, 0.0),
        ({"profiles": {("sgen", "p_mw"): frame([2.0, 10.0])}}, 5.0),
        ({"profiles": {("sgen", "max_p_mw"): frame([1.0, 4.0])}}, 4.0),
    ],
)
def test_wind_keeps_its_output_and_a_power_plant_makes_room(keywords, wind_mw):
    net = nets.feeder(1.0, max_p_mw=10.0)
    nets.unit(net, "sgen", 1, 8.0, p_mw=6.0, scaling=0.5)
    nets.unit(net, "sgen", 1, 2.0, p_mw=2.0, mpc_row=1)
    assert mo.hosting_capacity(net, 1, dc=True, **keywords).p_mw[1] == approx(11 - wind_mw, abs=1e-4)


def test_the_nets_controllers_are_profiles_of_a_hosting_capacity():
    net = nets.feeder(4.0, max_p_mw=10.0)
    ConstControl(net, "load", "p_mw", 0, profile_name=0, data_source=DFData(frame([3.0, 2.0, 6.0])))
    assert mo.hosting_capacity(net, 1, dc=True).loc[1, ["p_mw", "step"]].tolist() == approx([12, 1])
    assert mo.hosting_capacity(net, 1, dc=True, run_control=False).p_mw[1] == approx(14)


@pytest.mark.parametrize("study", [mo.hosting_capacity, mo.flexibility_area])
def test_unbalanced_units_are_refused_unless_the_call_accepts_them(study):
    net = nets.feeder(1.0)
    pp.create_asymmetric_load(net, 1, 0.1, 0.1, 0.1)
    pp.create_asymmetric_load(net, 1, 0.3, in_service=False)
    pp.create_asymmetric_sgen(net, 1, 0.0, 0.2, index=7)
    with pytest.raises(mo.InvalidNet, match="balanced=True") as caught:
        study(net)
    assert [fault[:3] for fault in caught.value.faults] == [("asymmetric_sgen", 7, "p_b_mw")]
    assert len(study(net, balanced=True))


def test_wind_does_not_grow_with_the_load():
    """A lossless line carries at most U² / 2x = 100 MW, and the wind covers 8 more."""
    net = nets.feeder(10.0)
    nets.unit(net, "sgen", 1, 8.0, p_mw=8.0)
    assert mo.loading_margin(net) == approx(108 / 10 - 1, abs=1e-4)


@pytest.mark.parametrize("load_mw", [150.0, 2e3, 5e4])
def test_a_load_far_beyond_the_nose_has_its_true_margin(load_mw):
    assert mo.loading_margin(nets.feeder(load_mw)) == approx(100 / load_mw - 1, abs=1e-5)


@pytest.mark.parametrize(
    "study",
    [
        mo.loading_margin,
        mo.nose_curve,
        mo.offline_limits,
        mo.split_areas,
        mo.run_distributed_opp,
        mo.run_reactive_dispatch,
        mo.run_decentralized_opp,
        mo.hosting_capacity,
        mo.flexibility_area,
        lambda net, **keywords: mo.pareto_front(net, [mo.Generation(), mo.Losses()], **keywords),
        lambda net, **keywords: mo.map_settings(net, {("line", 0): [0]}, **keywords),
    ],
)
def test_every_study_refuses_a_controller_and_an_unknown_keyword(study):
    net = two_areas("trafo")
    with pytest.raises(TypeError, match="run_controls"):
        study(net, run_controls=False)
    type("OwnTapControl", (DiscreteTapControl,), {"control_step": None})(net, 0, 0.99, 1.01)
    with pytest.raises(mo.InvalidNet, match="OwnTapControl"):
        study(net)


@pytest.mark.slow
def test_controllers_can_be_left_out():
    net = two_areas("trafo")
    expected = mo.loading_margin(net)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    assert mo.loading_margin(net, run_control=False) == expected
    assert len(mo.split_areas(net, run_control=False)) == 2
    assert mo.run_decentralized_opp(net, iterations=1, run_control=False).failure is None


@pytest.mark.parametrize(
    "call",
    [
        lambda net: mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=10**9),
        lambda net: mo.flexibility_area(net, points=10**9),
        lambda net: mo.map_settings(net, {("line", 0): range(10**9)}),
        lambda net: mo.map_settings(net, {("line", index): range(1000) for index in range(3)}),
        lambda net: mo.run_distributed_dcopp(net, max_rounds=10**9),
        lambda net: mo.run_decentralized_opp(net, iterations=10**9),
        lambda net: mo.run_decentralized_opp(net, load_profile=itertools.repeat(1.0)),
    ],
)
def test_a_study_beyond_the_stated_size_is_refused(call):
    with pytest.raises(ValueError, match=r"(at most|more than) [\d,]+000"):
        call(two_areas())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mv_oberrhein", "1-MV-rural--0-sw"])
def test_real_grids_without_limits_agree_with_bisection(name):
    net = (
        pn.mv_oberrhein("generation")
        if name == "mv_oberrhein"
        else pytest.importorskip("simbench").get_simbench_net(name)
    )
    net = unlimited(net)
    buses = net.load.bus.iloc[[5, 60]].tolist()
    expected = [by_bisection(net, bus) for bus in buses]
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw)
    net.sgen["min_q_mvar"] = net.sgen["max_q_mvar"] = net.sgen.q_mvar * net.sgen.scaling
    assert mo.hosting_capacity(net, buses).p_mw.tolist() == approx(expected, abs=2e-3)
