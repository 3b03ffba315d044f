"""The net's controllers in the studies by areas, against the central OPF and pandapower's control loop."""

import copy

import nets
import pandapower as pp
import pytest
from controlled_nets import TAPS, assert_agrees, controlled_flow
from numpy.testing import assert_allclose
from pandapower.control import ContinuousTapControl, DiscreteShuntController, DiscreteTapControl
from pandapower.control.controller.DERController import (
    DERController,
    PQVArea4120V2,
    QModelConstQ,
    QModelQVCurve,
    QVCurve,
)
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow
Q_OF_U = QModelQVCurve(QVCurve([0.94, 0.99, 1.01, 1.06], [0.3, 0.0, 0.0, -0.3]))


def two_substations():
    """Each area has a substation at 110 kV with a 20 kV feeder, and on it a fixed and a controllable plant."""
    net = nets.empty(6, band=(0.95, 1.05))
    net.bus["vn_kv"], net.bus["zone"] = [110.0, 20.0, 20.0] * 2, list("AAABBB")
    nets.grid(net, 0)
    nets.line(net, 0, 3, r=3.0, x=12.0)
    nets.unit(net, "gen", 3, 5.0, 70.0, q=10.0, p_mw=2.0)
    for first in (0, 3):
        nets.trafo(net, first, first + 1, **TAPS)
        nets.line(net, first + 1, first + 2, r=3.0, x=3.5)
        pp.create_load(net, first + 1, 12.0, 4.0)
        pp.create_sgen(net, first + 2, 2.0 + first / 3, sn_mva=3.0 + first / 10)
        nets.unit(net, "sgen", first + 2, 9.0, 1.0, q=5.0, p_mw=1.0, sn_mva=10.0 + first)
    return net


def controlled(name):
    net = two_substations()
    if name == "tie at the watched bus":
        nets.line(net, 2, 4, r=6.0, x=7.0)
    if name == "constant Q":
        DERController(net, [0, 2], q_model=QModelConstQ([0.5, -0.6]), saturate_sn_mva=[2.2, 3.1])
    elif name == "area":
        DERController(net, net.sgen.index, q_model=Q_OF_U, pqv_area=PQVArea4120V2())
    else:
        DERController(net, net.sgen.index, q_model=Q_OF_U)
    ContinuousTapControl(net, [0, 1], 1.01, tol=1e-8)
    return net


def replayed(net):
    mo.apply_setpoints(net := copy.deepcopy(net))
    return controlled_flow(net)


@pytest.mark.parametrize("name", ["constant Q", "area", "tie at the watched bus"])
def test_the_distributed_opf_is_the_central_one(name):
    net, central = controlled(name), controlled(name)
    assert mo.run_distributed_opp(net).cost == approx(mo.runopp(central).cost, rel=1e-5)
    assert_allclose(net.res_bus.vm_pu[[1, 4]], 1.01, atol=1e-5)
    assert_agrees(net, replayed(net))


def test_no_operator_rests_on_a_jump_of_an_area():
    """The area's least Q jumps at 0.5 MW, just where the plant is cheapest."""
    net = two_substations()
    net.poly_cost.loc[2, ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = -2e6 * 0.4995, 1e6
    DERController(net, 1, q_model=QModelConstQ(-0.2), pqv_area=PQVArea4120V2())
    mo.run_distributed_opp(net)
    assert net.res_sgen.p_mw[1] == approx(0.5, abs=2e-3)
    assert_allclose(net.res_sgen.q_mvar, replayed(net).res_sgen.q_mvar, atol=1e-3)


@pytest.mark.parametrize("method", ["admm", "price_exchange", "interior_point"])
def test_saturation_limits_the_distributed_dc_opf(method):
    net = two_substations()
    DERController(net, net.sgen.index, saturate_sn_mva=[1.5, 4.0, 2.5, 5.0])
    DiscreteTapControl(net, 0, 1.0, 1.02)
    mo.run_distributed_dcopp(net, method)
    assert_allclose(net.res_sgen.p_mw, [1.5, 4.0, 2.5, 5.0], atol=1e-3)


def test_an_area_gets_only_its_own_share_of_a_controller():
    net = controlled("Q(U)")
    part = mo.split_areas(net)["B"]
    assert [list(each.element_index) for each in part.controller.object] == [[2, 3], [1]]
    assert controlled_flow(part).res_bus.vm_pu[4] == approx(1.01)
    assert list(net.controller.object[0].element_index) == [0, 1, 2, 3]
    assert mo.split_areas(net, run_control=False)["B"].controller.empty


@pytest.mark.parametrize("study", [mo.split_areas, mo.run_distributed_opp, mo.run_decentralized_opp])
def test_what_needs_another_area_is_refused(study):
    net = two_substations()
    net.bus.loc[[1, 2], "zone"] = "B"
    ContinuousTapControl(net, 0, 1.01)
    DiscreteTapControl(net, 1, 1.0, 1.02)
    with pytest.raises(mo.InvalidNet, match=r"(?s)ContinuousTapControl: it watches bus 1.*DiscreteTapControl: where"):
        study(net)


@pytest.mark.parametrize("name", ["constant Q", "steps"])
def test_a_reactive_dispatch_holds_the_powers_of_the_controlled_flow(name):
    net = two_substations() if name == "steps" else controlled(name)
    if name == "steps":
        DiscreteTapControl(net, 0, 1.0, 1.02)
        DiscreteShuntController(net, pp.create_shunt(net, 4, -1.5, step=0, max_step=6), 1.0, tol=0.012)
    before = controlled_flow(net)
    mo.run_reactive_dispatch(net)
    assert_allclose(net.res_sgen.p_mw[:3], before.res_sgen.p_mw[:3], atol=1e-3)  # the last one balances its area
    exports = [each.res_line.p_from_mw[0] - each.res_line.p_to_mw[0] for each in (net, before)]
    assert exports[0] == approx(exports[1], abs=1e-3)
    assert_agrees(net, replayed(net))


@pytest.mark.parametrize(("name", "equivalent"), [("area", "pq"), ("constant Q", "thevenin"), ("Q(U)", "nps")])
def test_controllers_act_in_decentralised_control(name, equivalent):
    net = controlled(name)
    report = mo.run_decentralized_opp(net, equivalent=equivalent, iterations=3, progress=False)
    assert report.failure is None
    assert_allclose(net.res_bus.vm_pu[[1, 4]], 1.01, atol=1e-5)
    assert_agrees(net, replayed(net))
