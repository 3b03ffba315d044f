"""FlowPenalty, on an AC line beside an HVDC link that together carry 100 MW."""

import nets
import pandapower as pp
import pytest
from device_nets import blank, both_forms
from pytest import approx

import pp_multiobj as mo

AC_LOSS, DC_LOSS = 2.0 / 110**2, 4.0 / 200**2


def two_routes():
    net = blank(2)
    nets.grid(net, 0)
    nets.line(net, 0, 1, r=2.0, x=5.0)
    pp.create_load(net, 1, 100.0)
    mo.create_hvdc_link(net, 0, 1, 200.0, 200.0, 1.0, r_ohm_per_km=4.0)
    return net


@pytest.mark.parametrize(
    ("arguments", "ac", "dc"),
    [
        ({}, 1, 1),
        ({"ac": 3.0, "dc": 0.5}, 3, 0.5),
        ({"dc": 0.0}, 1, 0),
        ({"by_resistance": True}, AC_LOSS, DC_LOSS),
        ({"by_resistance": True, "dc": 2.0}, AC_LOSS, 2 * DC_LOSS),
        ({"converter": 20.0}, 1, 1),
        ({"converter": 150.0}, 1, 1),
    ],
)
def test_flow_splits_where_the_slopes_meet(arguments, ac, dc):
    net, price = two_routes(), 2 * arguments.get("converter", 0)
    mo.rundcopp(net, objective=mo.FlowPenalty(**arguments))
    mw = max((200 * ac - price) / (2 * ac + 2 * dc), 0)
    assert net.res_line_dc.p_from_mw[0] == approx(mw, abs=1e-4)
    value = ac * (100 - mw) ** 2 + dc * mw**2 + price * mw
    assert net.res_objective.set_index("term").value["flow_penalty"] == approx(value, abs=1e-5)
    assert net.res_cost == approx(5000)


@both_forms
def test_value_is_that_of_the_result_tables_and_can_be_capped(run):
    net = two_routes()
    penalty = mo.FlowPenalty(2.0, 0.1, converter=3.0)
    run(net, objective=mo.Cost() + mo.FlowPenalty(0.0, 1.0, name="dc"), constraints=penalty <= 4000)
    squares = 2 * net.res_line.p_from_mw[0] ** 2 + 0.1 * net.res_line_dc.p_from_mw[0] ** 2
    assert squares + 3 * net.res_vsc.p_mw.abs().sum() == approx(4000, abs=0.01)
    assert net.res_objective.set_index("term").value["flow_penalty"] == approx(4000, abs=0.01)


def test_net_without_a_dc_grid():
    net = nets.feeder(5.0)
    mo.rundcopp(net, objective=mo.FlowPenalty(2.0, converter=1.0))
    assert net.res_objective.set_index("term").value["flow_penalty"] == approx(50)


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="negative"):
        mo.FlowPenalty(ac=-1.0)
    with pytest.raises(ValueError, match="absolute"):
        mo.rundcopp(two_routes(), objective=-mo.FlowPenalty(converter=1.0))
