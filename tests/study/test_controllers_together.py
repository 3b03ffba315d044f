"""Taps that step see the voltages on the way on which inverters and continuous taps come to rest."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from controlled_nets import CASES, assert_agrees, controlled_flow, keeps_limits, with_infeed
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve

import pp_multiobj as mo

pytestmark = pytest.mark.slow


def ring(park_mw=3.0, sn_mva=8.0, damping=2, tap_pos=0, **park):
    net = pp.create_empty_network()
    pp.create_poly_cost(net, pp.create_ext_grid(net, pp.create_bus(net, 110.0)), "ext_grid", 50.0)
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=tap_pos)
    pp.create_lines_from_parameters(net, [1, 2, 1], [2, 3, 3], [5, 5, 12], 0.35, 0.4, 0.0, 0.6)
    pp.create_load(net, 2, 3.0, 1.0)
    DiscreteTapControl(net, 0, 1.0, 1.02)
    curve = QModelQVCurve(QVCurve([0.94, 0.98, 1.02, 1.06], [0.3, 0.0, 0.0, -0.3]))
    DERController(net, pp.create_sgen(net, 3, park_mw, sn_mva=sn_mva, **park), q_model=curve, damping_coef=damping)
    return net


def without_limits(net):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    return net


@pytest.mark.parametrize(("controllable", "damping"), [(False, 1.5), (True, 2)])
def test_an_inverter_that_starts_far_from_its_curve_makes_the_tap_step(controllable, damping):
    ends = set()
    for q_mvar in (-6.0, 0.0, 7.0):
        limits = {"controllable": True, "min_p_mw": 3.0, "max_p_mw": 3.0} if controllable else {}
        net = without_limits(ring(damping=damping, tap_pos=-1, q_mvar=q_mvar, **limits))
        net.controller.object[0].vm_upper_pu = 1.035
        flow = controlled_flow(net)
        mo.runopp(net)
        assert_agrees(net, flow)
        ends.add(flow.trafo.tap_pos[0])
    assert len(ends) > 1


def test_a_continuous_tap_on_its_way_makes_the_one_below_it_step():
    ends = set()
    for start in (-5, 0, 5):
        net = without_limits(ring(tap_pos=-1))
        net.ext_grid["bus"] = pp.create_bus(net, 380.0)
        upper = pp.create_transformer(net, net.ext_grid.bus[0], 0, "160 MVA 380/110 kV", tap_pos=start)
        net.controller.object[0].vm_upper_pu = 1.03
        ContinuousTapControl(net, upper, 1.0, tol=1e-8)
        flow = controlled_flow(net)
        mo.runopp(net)
        assert_agrees(net, flow)
        ends.add(flow.trafo.tap_pos[0])
    assert len(ends) > 1


def after_outage(net):
    net = copy.deepcopy(net)
    net.line.loc[1, "in_service"] = False
    return controlled_flow(net)


@pytest.mark.parametrize("rating", [1.2, 1.6])
def test_a_size_just_before_a_step_is_secure(rating):
    """After the outage the inverter overshoots, and only that takes the busbar below its band."""
    net = ring(1.0, rating, max_size_factor=30.0, size_eur_per_hour=5.0)
    mo.runopp(net, contingencies=[("line", 1)])
    size = net.res_sgen.size_factor[0]
    mo.apply_setpoints(net)
    assert after_outage(net).res_bus.vm_pu.max() < 1.05 + 1e-6
    assert not keeps_limits(after_outage(controlled_flow(ring(1.01 * size, 1.01 * size * rating))))


@pytest.mark.parametrize("park_mw", [2.0, 6.5, 7.0, 9.0])
def test_outages_that_are_only_screened_see_the_steps_on_the_way(park_mw):
    net = without_limits(ring(park_mw, 12.0))
    mo.runopp(net, contingencies=[("line", 1)])
    expected = after_outage(controlled_flow(net)).res_bus.vm_pu.to_numpy()
    assert net.res_bus.max_vm_pu.to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("load_mw", [4.0, 9.0])
def test_a_capacity_whose_own_inverter_overshoots(load_mw):
    """As the new unit grows, the voltage at rest and those on the way move apart."""
    net, curve = CASES["discrete"](load_mw), QModelQVCurve(QVCurve([0.93, 0.99, 1.03, 1.07], [0.3, 0.0, 0.0, -0.3]))
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.06
    capacity = mo.hosting_capacity(net, 3, q_model=curve).p_mw[3]

    def fits(p_mw):
        own = copy.deepcopy(net)
        DERController(own, pp.create_sgen(own, 3, p_mw, sn_mva=p_mw), q_model=curve)
        return keeps_limits(controlled_flow(own))

    assert fits(0.998 * capacity)
    assert not fits(1.002 * capacity)


def test_a_long_horizon_follows_the_same_way():
    load_mw = 3 + 2 * np.sin(np.arange(60.0))
    net = ring(tap_pos=-1, q_mvar=-4.0)
    profiles = {("load", "p_mw"): pd.DataFrame({0: load_mw})}
    capacity = mo.hosting_capacity(net, 3, profiles=profiles).p_mw[3]

    def fits(share):
        for net.load["p_mw"] in (load_mw.min(), 3.0, load_mw.max()):
            yield keeps_limits(with_infeed(net, 3, share * capacity))

    assert all(fits(0.995))
    assert not all(fits(1.005))
