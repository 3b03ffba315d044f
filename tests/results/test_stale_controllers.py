"""Results are stale once the controllers that they obey have changed, and only then."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from controlled_nets import DroopRule, substation
from matplotlib.figure import Figure
from pandapower import control
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import DERController, PQVArea4120V2, QModelQVCurve, QVCurve
from pandapower.timeseries import DFData
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.model import register_rule, unregister_rule

pytestmark = pytest.mark.slow
TAP, INVERTER, SHUNT, SPARE = range(4)


def curve(most=0.3):
    return QModelQVCurve(QVCurve([0.93, 0.99, 1.03, 1.07], [most, 0.0, 0.0, -most]))


def controlled():
    net = substation()
    control.DiscreteTapControl.from_tap_step_percent(net, 0, 1.01)
    DERController(net, pp.create_sgen(net, 3, 4.0, sn_mva=5.0), q_model=curve(), pqv_area=PQVArea4120V2())
    control.DiscreteShuntController(net, pp.create_shunt(net, 3, -0.1, step=0, max_step=2), 1.04, tol=0.05)
    DERController(net, pp.create_sgen(net, 2, 1.0, sn_mva=2.0), q_model=curve(), in_service=False)
    return net


@pytest.fixture(scope="module")
def original():
    net = controlled()
    mo.runopp(net)
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def setting(row, name, value):
    return lambda net: setattr(net.controller.object[row], name, value)


def cell(row, column, value):
    def edit(net):
        net.controller.at[row, column] = value

    return edit


def steepen(net):
    net.controller.object[INVERTER].q_model.qv_curve.q_points_pu[-1] = -0.31


CHANGES = {
    "removed": (lambda net: net.controller.drop(TAP, inplace=True), "0: acted"),
    "all removed": (lambda net: net.controller.drop(net.controller.index, inplace=True), "0: acted"),
    "off": (cell(INVERTER, "in_service", False), "1: acted"),
    "on": (cell(SPARE, "in_service", True), "3: acts now"),
    "added": (lambda net: DERController(net, 1, q_model=curve()), "4: acts now"),
    "added without a rule": (Controller, "4: acts now"),
    "level": (cell(SHUNT, "level", 1), "2, object: its level"),
    "band": (setting(TAP, "vm_upper_pu", 1.05), "0, object: its vm_upper_pu"),
    "side": (setting(TAP, "side", "hv"), "0, object: its side"),
    "set point": (setting(SHUNT, "vm_set_pu", 1.0), "2, object: its vm_set_pu"),
    "curve": (steepen, "1, object: its q_model"),
    "no area": (setting(INVERTER, "pqv_area", None), "1, object: its pqv_area"),
    "saturation": (setting(INVERTER, "saturate_sn_mva", np.array([3.0])), "1, object: its saturate_sn_mva"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_controller_is_named(net, name):
    edit, named = CHANGES[name]
    edit(net)
    with pytest.raises(ValueError, match=f"stale: net.controller {named}"):
        mo.apply_setpoints(net)


def test_what_has_no_part_in_the_opf_may_change(net):
    control.ConstControl(net, "load", "p_mw", 0, 0, DFData(pd.DataFrame([1.0])))
    net.controller.object[SPARE].q_model = curve(0.1)
    net.controller.object[INVERTER].q_model = curve()
    net.controller.object[INVERTER].max_q_error = 1e-4
    net.controller = net.controller.iloc[::-1]
    mo.apply_setpoints(net)


def test_the_damping_counts_as_it_can_decide_a_step(net):
    net.controller.object[INVERTER].damping_coef = 3
    with pytest.raises(ValueError, match="damping_coef changed"):
        mo.apply_setpoints(net)


@pytest.mark.parametrize("keywords", [{"run_control": False}, {"dc": True}])
def test_a_controller_that_the_opf_left_out_may_change(keywords):
    net = controlled()
    at_step = mo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame([8.0])}, **keywords).net_at(0)
    mo.rundcopp(net) if "dc" in keywords else mo.runopp(net, **keywords)
    net.controller.object[TAP].vm_set_pu = 1.03
    at_step.controller = net.controller
    for each in (net, net, at_step):
        mo.apply_setpoints(each)


@pytest.mark.parametrize(("kind", "name"), [("json", "net.json"), ("pickle", "net.p"), ("excel", "net.xlsx")])
def test_a_file_changes_no_controller_and_a_later_change_still_shows(net, kind, name, tmp_path):
    path = str(tmp_path / name)
    getattr(pp, f"to_{kind}")(net, path)
    opened = getattr(pp, f"from_{kind}")(path)
    mo.plot.voltage_profile(opened, ax=Figure().subplots())
    opened.controller.object[INVERTER].q_model = curve()
    opened.controller.object[INVERTER].pqv_area = PQVArea4120V2()
    mo.apply_setpoints(opened)
    assert opened.trafo.tap_pos[0] == net.res_trafo.tap_pos[0]
    steepen(opened)
    with pytest.raises(ValueError, match="controller 1, object: its q_model"):
        mo.apply_setpoints(opened)


def test_a_front_outlasts_a_run_of_the_controllers_but_no_change_of_theirs():
    net = controlled()
    net.sgen.loc[0, ["max_size_factor", "size_eur_per_hour"]] = 1.2, 100.0
    front = mo.pareto_front(net, [mo.Investment(), mo.Import()], points=2, progress=False)
    largest = int(front.table.investment.argmax())
    front.apply(net, largest)
    mo.apply_setpoints(net)
    pp.runpp(net, run_control=True, numba=False)
    replayed = net.res_bus.vm_pu.copy()
    front.apply(net, largest)
    assert net.res_bus.vm_pu.tolist() == approx(replayed.tolist(), abs=1e-5)
    net.controller.object[TAP].vm_set_pu = 1.03
    with pytest.raises(ValueError, match="controller 0, object"):
        front.apply(net, largest)


def test_a_schedule_keeps_the_controllers_as_they_were():
    net = controlled()
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame([8.0])})
    net.controller.object[TAP].vm_set_pu = 1.06
    at_step = schedule.net_at(0)
    mo.apply_setpoints(at_step)
    pp.runpp(at_step, run_control=True, numba=False)
    assert at_step.res_bus.vm_pu.tolist() == approx(schedule["res_bus.vm_pu"].iloc[0].tolist(), abs=1e-5)


class Droop(Controller):
    def __init__(self, net, shunt, gain):
        super().__init__(net)
        self.shunt, self.gain, self.calls = shunt, gain, 0


def test_the_settings_of_a_user_s_class_are_its_arguments(request):
    net = substation()
    droop = Droop(net, pp.create_shunt(net, 3, -0.1, max_step=10), 40.0)
    register_rule(Droop, DroopRule(1.1))
    request.addfinalizer(lambda: unregister_rule(Droop))
    mo.runopp(net)
    droop.calls += 1
    mo.apply_setpoints(net)
    droop.gain = 41.0
    with pytest.raises(ValueError, match="its gain changed"):
        mo.apply_setpoints(net)
