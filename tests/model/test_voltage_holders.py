"""A registered device that declares itself a voltage holder acts everywhere as a gen without active power does."""

import numpy as np
import pandapower as pp
import pytest
from margin_checks import ring
from numpy.testing import assert_allclose
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.grid.columns import Column
from pp_multiobj.model import register, unregister
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.forms import PerForm

BUS, RATING_MVAR, SET_POINT = 4, 12.0, 0.99


def condensers(grid):
    shunts = grid.live("shunt")
    return shunts.where(~np.isnan(shunts["max_condenser_mvar"]))


def build(point):
    if len(rows := condensers(point.grid)):
        q = point.variable(rows, "condenser", 0.0)
        for sign in (1, -1):
            point.limit(rows, "max_condenser_mvar", q, "q", sign * point.base, upper=sign > 0)
        point.draw(rows, np.zeros(len(rows)), -q.expr)


@pytest.fixture(autouse=True)
def condenser():
    columns = {"max_condenser_mvar": Column("limit", np.nan), "condenser_vm_pu": Column("number", np.nan)}
    element = Element(
        PerForm("condenser", ac=build, dc=None),
        columns={"shunt": columns},
        voltage_holders=lambda grid: [VoltageHolder(condensers(grid), "condenser", set_point="condenser_vm_pu")],
    )
    register(element)
    yield
    unregister(element)


def with_condenser():
    net = ring()
    pp.create_shunt(net, BUS, 0.0, max_condenser_mvar=RATING_MVAR, condenser_vm_pu=SET_POINT)
    return net


def with_gen():
    net = ring()
    limits = {"min_p_mw": 0.0, "max_p_mw": 0.0, "min_q_mvar": -RATING_MVAR, "max_q_mvar": RATING_MVAR}
    pp.create_gen(net, BUS, 0.0, SET_POINT, controllable=True, **limits)
    return net


def test_it_holds_its_set_point_in_the_margin_of_a_net_as_it_stands():
    for net in (device := with_condenser(), gen := with_gen()):
        net.gen["p_mw"] = 0.0  # so that the dispatch does not depend on the losses, which runpp finds without it
    assert mo.loading_margin(device) == approx(mo.loading_margin(gen), abs=1e-6)
    for arguments in ({}, {"limits": []}):
        assert mo.nose_curve(device, **arguments)[BUS].iloc[0] == approx(mo.nose_curve(gen, **arguments)[BUS].iloc[0])
    assert mo.nose_curve(device, limits=[])[BUS].to_numpy() == approx(SET_POINT)


def test_it_regulates_at_a_critical_point_and_its_bus_is_a_pv_bus_in_the_prices():
    for net in (device := with_condenser(), gen := with_gen()):
        mo.runopp(net, objective=mo.Cost() + 0 * mo.LoadingMargin())
    assert device.res_margin.margin[0] == approx(gen.res_margin.margin[0], abs=1e-4)
    assert "max_condenser_mvar" in device.res_margin_limits.limit.tolist()
    assert_allclose(device.res_price, gen.res_price, atol=1e-4)


def test_it_regulates_in_the_simulated_grid():
    for net in (device := with_condenser(), gen := with_gen()):
        net.bus["zone"] = ["west", "west", "east", "west", "east"]
        net.gen.loc[1, "p_mw"] = 50.0
        mo.run_decentralized_opp(net, iterations=1, initial="central")
    assert_allclose(device.res_bus.vm_pu, gen.res_bus.vm_pu, atol=2e-3)


def test_an_svc_beside_it_is_replayed_at_a_fixed_angle():
    for net, regulates in ((with_condenser(), False), (ring(), True)):
        pp.create_svc(net, BUS, 100.0, -200.0, SET_POINT, 140.0)
        mo.runopp(net)
        mo.apply_setpoints(net)
        assert net.svc.controllable[0] == regulates
