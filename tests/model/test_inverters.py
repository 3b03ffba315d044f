"""A `DERController` acts inside the OPF, and `runpp(run_control=True)` stays at the optimum."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from inverters import AREAS, Q_MODELS, area, assert_at_rest, q_of_u
from numpy.testing import assert_allclose
from pandapower.control import DERController
from pandapower.control.controller.DERController import PQVAreas as areas
from pandapower.control.controller.DERController import QModels as models
from pandapower.timeseries import run_timeseries
from pytest import approx

import pp_multiobj as mo

slow = pytest.mark.slow


def feeder(p_mw=20.0, controllable=True, **control):
    """A plant of 10 MVA behind a line, along which about 7 MW raise the voltage to its limit."""
    net = nets.feeder(1.0, r=3.5, x=4.0)
    net.bus["max_vm_pu"] = 1.05 if controllable else 1.2
    if controllable:
        nets.unit(net, "sgen", 1, p_mw, 0.0, q=9.0, sn_mva=10.0)
    else:
        pp.create_sgen(net, 1, p_mw, -3.0, sn_mva=10.0)
    DERController(net, 0, **control)
    return net


def controlled_flow(net):
    flow = copy.deepcopy(net)
    pp.runpp(flow, run_control=True, numba=False, max_iter=200)
    return flow


def test_the_opf_curtails_no_more_than_q_of_u_leaves_necessary():
    net = feeder(q_model=q_of_u())
    mo.runopp(net)
    assert [net.res_bus.vm_pu[1], net.res_sgen.q_mvar[0]] == approx([1.05, -0.75 * 0.3 * 10], abs=1e-5)
    assert_at_rest(net)


@slow
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("model", Q_MODELS)
def test_each_q_model(model, controllable):
    net = feeder(9.0, controllable, q_model=Q_MODELS[model])
    mo.runopp(net)
    assert_at_rest(net, apply=controllable)


@slow
@pytest.mark.parametrize("name", AREAS[1:])
def test_each_area_at_the_rating_and_at_night(name):
    for p_mw, model in ((10.0, "constant"), (10.0, "none"), (0.0, "none")):
        net = feeder(p_mw, q_model=Q_MODELS[model], pqv_area=area(name))
        net.bus["max_vm_pu"] = 1.06
        mo.runopp(net)
        assert_at_rest(net)


@slow
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("q_prio", [True, False])
@pytest.mark.parametrize("model", ["none", "constant", "sin", "q of u"])
def test_saturation(model, q_prio, controllable):
    net = feeder(9.0, controllable, q_model=Q_MODELS[model], saturate_sn_mva=8.0, q_prio=q_prio)
    net.bus["max_vm_pu"] = 1.2
    mo.runopp(net)
    assert np.hypot(*net.res_sgen.loc[0, ["p_mw", "q_mvar"]]) == approx(8.0, abs=1e-4)
    assert_at_rest(net)


@slow
def test_one_controller_for_several_units_and_others_for_loads_and_storage():
    net = nets.feeder(1.0, r=3.5, x=4.0)
    pp.create_sgens(net, [1] * 4, [4.0, -0.5, 3.0, 1.0], sn_mva=[5.0, 2.0, 3.0, 1.0], scaling=[0.5, 1, 1, 0])
    pp.create_load(net, 1, 1.0, sn_mva=2.0)
    pp.create_storage(net, 1, 0.5, 2.0, sn_mva=1.0)
    constant = models.QModelConstQ([0.1, -0.2, 0.3, 0.2])
    DERController(net, [2, 0, 1, 3], q_model=constant, saturate_sn_mva=[2.5, np.nan, 2.0, 1.0])
    DERController(net, 1, "load", models.QModelCosphiPQ(0.9))
    DERController(net, 0, "storage", q_of_u())
    report = mo.runopp(net, objective=mo.Cost() + 1e-3 * mo.ReactiveSupport())
    mvar = net.res_sgen.q_mvar.abs().sum() + net.res_ext_grid.q_mvar.abs().sum()
    assert report.objective["reactive_support"] == approx(mvar)
    assert_at_rest(net, apply=False)
    assert_at_rest(net)
    with pytest.raises(mo.InvalidNet, match="QModelQVCurve, pandapower's to_json has kept only the name"):
        mo.runopp(pp.from_json_string(pp.to_json(net)))


@slow
def test_the_controller_sets_q_where_the_limits_leave_the_opf_no_choice():
    net = feeder(q_model=q_of_u())
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    mo.runopp(net)
    assert net.res_sgen.q_mvar[0] == approx(-2.25, abs=1e-4)
    net.sgen["min_q_mvar"] = -1.5
    mo.runopp(net)
    assert net.res_bus.vm_pu[1] == approx(1.04, abs=1e-6)


@slow
def test_an_optimum_does_not_rest_on_a_jump():
    """Q jumps from -0.05 to -0.1 at 0.5 MW. The loads want -0.075."""
    net = feeder(0.6, q_model=Q_MODELS["constant"], pqv_area=area("4120"))
    net.sgen["min_p_mw"] = 0.4
    net.load[["p_mw", "q_mvar"]] = 0.4995, -0.75
    mo.runopp(net, objective=mo.Losses())
    assert net.res_sgen.p_mw[0] == approx(0.5, abs=2e-3)
    assert_at_rest(net)


def jumping(name):
    """An area that clips a constant Q, or a curve that jumps at 1.05 p.u."""
    if name == "curve":
        return {"q_model": models.QModelQVCurve({"vm_points_pu": [1.05, 1.05], "q_points_pu": [0.1, -0.3]})}
    return {"q_model": Q_MODELS["constant"], "pqv_area": area(name)}


def assert_same_q_as_pandapower(net):
    expected = controlled_flow(net).res_sgen.q_mvar
    mo.runopp(net)
    assert_allclose(net.res_sgen.q_mvar, expected, atol=5e-4)


@pytest.mark.parametrize(
    ("name", "vm_pu", "holder"),
    [
        ("curve", 1.05, "ext_grid"),
        pytest.param("curve", 1.05, "equal limits", marks=slow),
        pytest.param("curve", 1.05, "upper limit", marks=slow),
        pytest.param("curve", 1.04999, "gen", marks=slow),
        pytest.param("4110", 1.1, "ext_grid", marks=slow),
        pytest.param("4110", 0.9, "ext_grid", marks=slow),
        pytest.param("4110", 1.10005, "gen", marks=slow),
        pytest.param("4105", 1.1, "equal limits", marks=slow),
    ],
)
def test_a_voltage_that_is_held_at_a_jump(name, vm_pu, holder):
    net = nets.feeder(1.0, r=3.5, x=4.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.ext_grid["vm_pu"] = 0.8, 1.2, vm_pu
    if holder == "gen":
        pp.create_gen(net, 1, 1.0, vm_pu, controllable=False)
    elif holder != "ext_grid":
        net.ext_grid["controllable"] = True
        net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = vm_pu if holder == "equal limits" else 0.8, vm_pu
    pp.create_sgen(net, int(holder == "gen"), 6.0, sn_mva=10.0)
    DERController(net, 0, **jumping(name))
    if holder == "upper limit":  # the losses press the voltage up, and it cannot cross the jump
        mo.runopp(net)
        assert net.res_bus.vm_pu[0] == approx(vm_pu, abs=2e-4)
        assert_at_rest(net)
    else:
        assert_same_q_as_pandapower(net)


@slow
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize(
    ("name", "p_mw", "sn_mva"), [("4120", 0.5, 10.0), ("4120", 0.15, 3.0), ("4130", 0.4997, 10.0), ("4110", 3.0, 3.0)]
)
def test_a_power_that_is_held_at_a_jump(name, p_mw, sn_mva, controllable):
    """To pandapower, 0.15 / 3 is just below the jump at 0.05."""
    net = nets.feeder(1.0, r=3.5, x=4.0)
    nets.unit(net, "sgen", 1, p_mw, q=9.0, p_mw=p_mw, min_p_mw=p_mw, sn_mva=sn_mva, controllable=controllable)
    DERController(net, 0, **jumping(name))
    assert_same_q_as_pandapower(net)


@slow
def test_a_plant_stays_within_its_polygon():
    """Above 10 MW it would have no Q, and break the voltage limit."""
    net = feeder(12.0, q_model=q_of_u(), pqv_area=area("4110"))
    net.line["r_ohm_per_km"] = 2.6
    assert "end of pqv_area" in mo.runopp(net).binding.limit.tolist()
    assert net.res_sgen.p_mw[0] == approx(10.0, abs=1e-5)
    assert_at_rest(net)


@slow
def test_a_voltage_limit_at_the_edge_of_the_area():
    net = feeder(q_model=Q_MODELS["constant"], pqv_area=area("4110"))
    net.line["r_ohm_per_km"], net.bus["max_vm_pu"] = 8.0, 1.1
    mo.runopp(net)
    assert [net.res_bus.vm_pu[1], net.res_sgen.q_mvar[0]] == approx([1.1, -3.3], abs=1e-4)
    assert_at_rest(net)


@slow
@pytest.mark.parametrize("controllable", [True, False])
def test_in_every_step(controllable):
    net = feeder(9.0, controllable, q_model=q_of_u(), saturate_sn_mva=8.0)
    profiles = {("sgen", "p_mw"): pd.DataFrame([-0.01, 4.0, 6.0, 9.0]), ("load", "p_mw"): pd.DataFrame([6.0, 1, 1, 1])}
    schedule = mo.run_multiperiod(net, profiles)
    assert schedule["res_sgen.q_mvar"][0][0] > 1 and schedule["res_sgen.q_mvar"][0][3] < -1
    for step in range(4):
        assert_at_rest(schedule.net_at(step))


@slow
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("saturation", [np.nan, 8.0])
def test_after_every_contingency(controllable, saturation):
    net = feeder(12.0, controllable, q_model=q_of_u(), saturate_sn_mva=saturation)
    nets.line(net, 0, 1, r=3.5, x=4.0)
    report = mo.runopp(net, contingencies="n-1")
    assert_at_rest(net)
    after = report.net_after("line 0")
    assert_at_rest(after, apply=False)
    assert after.res_sgen.q_mvar[0] < net.res_sgen.q_mvar[0] - 0.5
    if controllable and np.isnan(saturation):
        assert after.res_bus.vm_pu[1] == approx(1.05, abs=1e-5)


@slow
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize(("q_prio", "p_mw"), [(True, 3.0), (False, 5.0)])
def test_the_dc_opf_keeps_the_saturation(controllable, q_prio, p_mw):
    net = feeder(9.0, controllable, q_model=Q_MODELS["constant"], saturate_sn_mva=5.0, q_prio=q_prio)
    flow = copy.deepcopy(net)
    flow.sgen["p_mw"] = 9.0
    mo.rundcopp(net)
    assert net.res_sgen.p_mw[0] == approx(p_mw, abs=1e-4)
    if q_prio:
        assert controlled_flow(flow).res_sgen.p_mw[0] == approx(p_mw, abs=1e-4)


@slow
def test_the_last_step_of_a_time_series_does_not_undo_the_optimum():
    net = feeder(q_model=q_of_u())
    run_timeseries(net, [0], verbose=False, numba=False)
    mo.runopp(net)
    assert_at_rest(net)


@slow
def test_the_loading_margin_counts_on_the_inverter():
    net = feeder(0.0, False, q_model=q_of_u())
    constant = copy.deepcopy(net)
    constant.sgen["q_mvar"] = 3.0
    assert_allclose(mo.loading_margin(net), mo.loading_margin(constant, run_control=False), rtol=1e-5)


@slow
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("q_prio", [True, False])
def test_the_rating_grows_with_a_size(controllable, q_prio):
    net = feeder(9.0, controllable, q_model=q_of_u(), saturate_sn_mva=8.0, q_prio=q_prio)
    net.bus["max_vm_pu"] = 1.05
    net.sgen = net.sgen.assign(min_size_factor=0.0, max_size_factor=0.6, size_eur_per_hour=1.0)
    mo.runopp(net, objective=mo.Cost() + mo.Investment())
    assert net.res_sgen.size_factor[0] == approx(0.6)
    assert np.hypot(*net.res_sgen.loc[0, ["p_mw", "q_mvar"]]) == approx(4.8, abs=1e-4)
    assert_at_rest(net)
    assert net.controller.object[0].sn_mva[0] == 10.0
    mo.rundcopp(net, objective=mo.Cost() + mo.Investment())
    assert net.res_sgen.p_mw[0] == approx(4.8, abs=1e-4)
    net.sgen["size_eur_per_hour"] = 1e3
    mo.runopp(net, objective=mo.Cost() + mo.Investment())
    assert net.res_sgen.loc[0, ["p_mw", "q_mvar"]].tolist() == approx([0, 0], abs=1e-4)


class Hysteresis(models.QModelConstQ):
    def step(self, vm_pu=None, p_pu=None):
        return -super().step(vm_pu, p_pu)


class Keyhole(areas.PQAreaSTATCOM):
    def in_area(self, p_pu, q_pu, vm_pu=None):
        return q_pu > 0


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"q_model": Hysteresis(0.1)}, "Hysteresis"),
        ({"pqv_area": Keyhole(-0.1, 0.1)}, "Keyhole"),
        ({"q_model": models.QModelQVCurve({"vm_points_pu": [1.1, 0.9], "q_points_pu": [-0.3, 0.3]})}, "rising order"),
        ({"q_model": models.QModelConstQ(1), "saturate_sn_mva": 5.0}, "Give a float"),
        ({"saturate_sn_mva": [5.0, 6.0]}, "one for each element"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(control, message):
    with pytest.raises(mo.InvalidNet, match=f"{message}.*run_control=False"):
        mo.runopp(feeder(**control))


@slow
def test_the_rating_and_the_bus_are_those_that_the_controller_has_read():
    net = feeder(q_model=Q_MODELS["constant"])
    net.sgen["sn_mva"] = 5.0
    mo.runopp(net)
    assert net.res_sgen.q_mvar[0] == approx(-4.0)
    net.sgen["bus"] = 0
    with pytest.raises(mo.InvalidNet, match="measures"):
        mo.runopp(net)
    net.sgen["sn_mva"] = np.nan
    DERController(net, 0, drop_same_existing_ctrl=True)
    with pytest.raises(mo.InvalidNet, match="positive sn_mva"):
        mo.runopp(net)
