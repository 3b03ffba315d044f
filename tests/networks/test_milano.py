"""The six-bus market of Milano et al. The expected values are from an independent solution of the paper's model."""

import numpy as np
import pytest
from checks import assert_replays
from device_nets import built_once
from pytest import approx

import pp_multiobj as mo

milano6 = built_once(mo.networks.milano6)


def market(weight, net=None, **changes):
    net = milano6(False) if net is None else net
    arguments = {"min": 0.1, "max": 0.8, "limits": ["q", "voltage", "flow"], "voltage_control": "free"} | changes
    mo.runopp(net, objective=(1 - weight) / 100 * mo.Cost() - weight * mo.LoadingMargin(**arguments))
    return net, net.res_objective.set_index("term").value["loading_margin"], mo.settlement(net).attrs


def assert_table(net, vm_pu, prices, bids, load, losses, welfare, surplus):
    totals = mo.settlement(net).attrs
    assert net.res_bus.vm_pu.tolist() == approx(vm_pu, abs=1e-4)
    assert net.res_price.price.tolist() == approx(prices, abs=0.002)
    assert np.r_[net.res_gen.p_mw - net.gen.min_p_mw, net.res_load.p_mw - net.load.min_p_mw] == approx(bids, abs=0.01)
    assert (totals["total_load_mw"], net.res_line.pl_mw.sum()) == approx((load, losses), abs=0.01)
    assert -net.res_cost == approx(welfare, abs=0.005)
    assert totals["surplus"] == approx(surplus, abs=0.5)
    assert_replays(net)


def test_table_1():
    net = milano6()
    mo.runopp(net)
    vm_pu, prices = [1.1, 1.1, 1.08103, 1.02832, 1.01234, 1.02127], [9.7, 8.8, 8.2088, 11.6392, 10.8908, 9.1025]
    assert_table(net, vm_pu, prices, [14.243, 2.323, 20, 15.471, 0, 20], 315.471, 11.095, 77.0515, 397.65)


def test_table_2():
    net, margin, totals = market(0.001)
    vm_pu, prices = [1.1, 1.1, 1.1, 1.02108, 1.01259, 1.03878], [8.9467, 8.9070, 9.0708, 9.4849, 9.5753, 9.3525]
    assert_table(net, vm_pu, prices, [0, 25, 20, 25, 10, 8.124], 323.124, 11.876, 122.1755, 61.24)
    assert margin == approx(0.52413, abs=1e-4)
    assert totals["max_loading_mw"] == approx(492.48, abs=0.05)
    lines = net.res_margin_limits.query("table == 'line'").element
    assert set(net.line.name[lines]) == {"1-4", "2-4"}


def test_the_printed_maximum_loading_has_no_current_limits():
    _, margin, totals = market(0.001, limits=["q", "voltage"])
    assert margin == approx(0.66884, abs=1e-4)
    assert totals["max_loading_mw"] == approx(539.24, abs=0.05)


def test_shared_voltages_give_less():
    assert market(0.001, voltage_control="fixed")[1] == approx(0.51155, abs=1e-4)


@pytest.mark.parametrize(
    ("weight", "least", "expected", "load", "price"),
    [
        (0.001, 0.6, 0.6, 309.599, None),
        (0.5, 0.1, 0.53122, 318.368, None),
        (0.7, 0.1, 0.72221, 300.121, 8.6562),
        (0.9, 0.1, 0.8, 287.388, 6.1613),
    ],
)
def test_other_weights(weight, least, expected, load, price):
    net, margin, totals = market(weight, min=least)
    assert margin == approx(expected, abs=1e-4)
    assert totals["total_load_mw"] == approx(load, abs=0.01)
    assert totals["max_loading_mw"] == approx((1 + expected) * load, abs=0.05)
    assert price is None or net.res_price.price[0] == approx(price, abs=0.002)


def test_the_weight_at_which_the_margin_reaches_its_max():
    assert market(0.865)[1] < 0.8 - 1e-5
    assert market(0.869)[1] == approx(0.8, abs=1e-6)


@pytest.mark.parametrize(("weight", "expected", "price"), [(0.001, 0.52432, 9.3710), (0.9, 0.56086, 9.7449)])
def test_inelastic_demand(weight, expected, price):
    net = milano6(False)
    net.load["scaling"] = 1 + np.array([25.0, 10.0, 8.0]) / net.load.p_mw
    net.load["controllable"] = False
    net.poly_cost = net.poly_cost[net.poly_cost.et == "gen"]
    net, margin, totals = market(weight, net)
    assert margin == approx(expected, abs=1e-4)
    assert net.res_price.price[3] == approx(price, abs=0.002)
    assert totals["total_load_mw"] == approx(323)
