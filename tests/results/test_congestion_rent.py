"""Congestion rents, and the reference of the price components."""

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from period_checks import both_forms, prices
from pytest import approx

import pp_multiobj as mo

PARTS = ["energy", "loss", "congestion", "voltage", "security"]


def congested():
    net = pn.case30()
    net.line["max_loading_percent"] = 100.0
    net.line.loc[0, "max_loading_percent"] = 15.0
    net.shunt["in_service"] = False
    return net


@both_forms
@pytest.mark.parametrize("contingencies", [None, [("line", 5)]])
def test_the_rents_add_up_to_the_surplus(dc, contingencies):
    net = congested()
    net.line["max_loading_nminus1_percent"] = 130.0
    mo.create_hvdc_link(net, 1, 20, sn_mva=2.0, length_km=10.0, vn_kv=100.0, r_ohm_per_km=0.01)
    nets.dcline(net, 0, 5, 1.0, max_p_mw=1.0)
    (mo.rundcopp if dc else mo.runopp)(net, contingencies=contingencies)
    signs = {"load": 1, "gen": -1, "ext_grid": -1}
    surplus = sum(sign * net[f"res_{t}"].p_mw @ net.res_bus.lam_p[net[t].bus].to_numpy() for t, sign in signs.items())
    rents = sum(net[f"res_{table}"].congestion_rent.sum() for table in ("line", "dcline", "line_dc", "vsc"))
    assert surplus > 1 and rents == approx(surplus, abs=1e-4)


def test_a_rent_needs_money_and_is_given_for_each_step():
    net = nets.feeder(9.0, max_p_mw=6.0)
    nets.unit(net, "sgen", 1, 9.0, price=80.0)
    schedule = mo.run_multiperiod(net, prices([50.0, 90.0]), dc=True)
    assert schedule["res_line.congestion_rent"][0].tolist() == approx([180, 0], abs=1e-4)
    mo.runopp(net, objective=mo.Losses())
    assert net.res_line.congestion_rent.isna().all()


@both_forms
@pytest.mark.parametrize("reference", ["load", 7])
def test_the_energy_component_is_the_price_at_the_reference(dc, reference):
    net, run = congested(), mo.rundcopp if dc else mo.runopp
    run(net)
    price = net.res_price.price.copy()
    run(net, price_reference=reference)
    expected = price[7] if reference == 7 else np.average(price[net.load.bus], weights=net.load.p_mw)
    assert abs(expected - price[0]) > 0.01
    assert net.res_price.energy.tolist() == approx([expected] * 30, abs=1e-5)
    assert net.res_price[PARTS].sum(axis=1).tolist() == approx(price.tolist(), abs=1e-5)


def test_each_island_has_its_own_reference_and_a_bad_one_is_refused():
    net = nets.feeder(9.0, max_p_mw=6.0)
    nets.unit(net, "sgen", 1, 9.0, price=80.0)
    nets.grid(net, pp.create_bus(net, 20.0), 33.0)
    dead = pp.create_bus(net, 20.0)
    mo.rundcopp(net, price_reference="load")
    assert net.res_price.energy.tolist() == approx([80, 80, 33, np.nan], abs=1e-5, nan_ok=True)
    for reference in ("loads", dead, 99, None):
        with pytest.raises(ValueError, match="price_reference"):
            mo.rundcopp(net, price_reference=reference)


def test_a_switch_with_an_impedance_earns_its_part_of_the_surplus():
    net = nets.feeder(5.0)
    pp.create_switch(net, 1, 0, "l")
    pp.create_switch(net, 1, pp.create_bus(net, 20.0, index=7), "b", z_ohm=2.0)
    pp.create_load(net, 7, 5.0)
    mo.runopp(net)
    surplus = 5 * net.res_bus.lam_p[[1, 7]].sum() - 50 * net.res_ext_grid.p_mw[0]
    assert surplus > 1
    assert net.res_switch.congestion_rent.tolist() == approx([0, surplus - net.res_line.congestion_rent[0]], abs=1e-5)
