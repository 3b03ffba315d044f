"""Tap and shunt controllers act in every study as they do in pandapower's control loop."""

import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from controlled_nets import CASES, DroopRule, assert_agrees, controlled_flow, keeps_limits, substation, with_infeed
from pandapower import control
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.methods.discrete.stepping import RegionSearch
from pp_multiobj.model import register_rule, unregister_rule
from pp_multiobj.optim.solution import Status

slow = pytest.mark.slow


def at_set_points(net, solved):
    """Return the control loop's outcome at an optimum, but from the net's own tap positions."""
    copied = copy.deepcopy(solved)
    mo.apply_setpoints(copied)
    assert_agrees(solved, controlled_flow(copied))
    copied.trafo["tap_pos"], copied.shunt["step"] = net.trafo.tap_pos, net.shunt.step
    return controlled_flow(copied)


@pytest.mark.parametrize("name", [each if each == "discrete" else pytest.param(each, marks=slow) for each in CASES])
def test_the_devices_end_where_pandapower_takes_them_in_every_step(name):
    net, loads = CASES[name](10.0), pd.DataFrame({0: [1.0, 17.0, 28.0]})
    net.trafo["max_loading_percent"] = net.trafo3w["max_loading_percent"] = 200.0
    profiles = {("load", "p_mw"): loads, ("load", "q_mvar"): loads / 2}
    schedule = mo.run_multiperiod(net, profiles, constraints=mo.Total(mo.Losses()) <= 1e3)
    for step in loads.index:
        net.load.loc[0, ["p_mw", "q_mvar"]] = loads[0][step], loads[0][step] / 2
        assert_agrees(schedule.net_at(step), controlled_flow(net))


def with_plant(net, max_p_mw, max_vm_pu, q=0.0):
    nets.unit(net, "sgen", 3, max_p_mw, 0.0, q=q)
    net.bus.loc[3, "max_vm_pu"] = max_vm_pu
    return net


def test_the_opf_does_not_exploit_the_band():
    """Both tap -1 and tap -2 lie in the band. The first leaves more room, but the controller comes from -4."""
    net = with_plant(CASES["from above"](8.0), 20.0, 1.06)
    solved = copy.deepcopy(net)
    mo.runopp(solved)
    assert_agrees(solved, at_set_points(net, solved))
    assert solved.res_trafo.tap_pos[0] == -2
    assert solved.res_bus.vm_pu[3] == approx(1.06)


@slow
@pytest.mark.parametrize("name", ["discrete", "from above", "parallel", "shunt"])
def test_no_power_flow_on_a_grid_of_set_points_beats_the_optimum(name):
    net = with_plant(CASES[name](12.0), 20.0, 1.05, q=4.0)
    solved = copy.deepcopy(net)
    mo.runopp(solved)
    assert_agrees(solved, at_set_points(net, solved))
    for q_mvar in (-4.0, 0.0, 4.0):
        net.sgen[["p_mw", "q_mvar"]] = solved.res_sgen.p_mw[0] + 0.05, q_mvar
        assert not keeps_limits(controlled_flow(net))


@slow
@pytest.mark.parametrize("most_import_mw", [10.0, 100.0])
def test_a_quick_solve_that_stalls_does_not_rule_out_a_position(most_import_mw, monkeypatch):
    """The search comes to tap -4 first, where the grid has to supply 10.1 MW."""

    def stall(bounds, start):
        return replace(start, status=Status.FAILED)

    init = RegionSearch.__init__
    monkeypatch.setattr(RegionSearch, "__init__", lambda self, steppers, solve, _: init(self, steppers, solve, stall))
    net = with_plant(CASES["from above"](12.0), 20.0, 1.0, q=4.0)
    net.ext_grid["max_p_mw"] = most_import_mw
    solved = copy.deepcopy(net)
    mo.runopp(solved)
    assert_agrees(solved, flow := at_set_points(net, solved))
    assert flow.res_ext_grid.p_mw[0] < 10.0


@slow
def test_a_limit_that_only_another_tap_would_keep_is_named():
    net = CASES["discrete"](8.0)
    net.bus.loc[2, "min_vm_pu"] = 1.02
    with pytest.raises(mo.Infeasible, match="min_vm_pu"):
        mo.runopp(net)
    flow = controlled_flow(net)
    mo.runopp(net, soft_limits=True)
    assert_agrees(net, flow)


@slow
def test_a_tap_beside_an_inverter_stays_at_the_set_points():
    """From the net's own Q, the voltage is above the band only until the inverter has settled."""
    net = substation(2.0)
    net.ext_grid["vm_pu"] = 1.005
    control.DiscreteTapControl(net, 0, 0.97, 1.0)
    curve = QVCurve([0.94, 0.98, 1.0, 1.04], [0.3, 0.0, 0.0, -0.3])
    DERController(net, pp.create_sgen(net, 3, 5.0, sn_mva=8.0), q_model=QModelQVCurve(curve))
    mo.runopp(net)
    mo.apply_setpoints(net)
    assert_agrees(net, controlled_flow(net))


@slow
def test_a_controller_that_hunts_is_named():
    control.DiscreteTapControl(net := substation(), 0, 1.0, 1.001)
    with pytest.raises(pp.ControllerNotConverged):
        controlled_flow(net)
    with pytest.raises(pp.OPFNotConverged, match="controllers"):
        mo.runopp(net)


@slow
@pytest.mark.parametrize(("min_vm_pu", "limit"), [(0.8, "max_vm_pu"), (1.012, "controller step")])
def test_a_hosting_capacity_ends_at_the_first_violation(min_vm_pu, limit):
    """The tap steps down on the way. That may break a lower limit, which more power would mend."""
    net = substation(20.0, tap_pos=-4)
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]] = 20.0, 5.0
    net.bus.loc[3, "max_vm_pu"], net.bus.loc[2, "min_vm_pu"] = 1.16, min_vm_pu
    net.load["q_mvar"] = 2.0
    control.DiscreteTapControl(net, 0, 0.99, 1.025)
    found = mo.hosting_capacity(net, [3]).loc[3]
    assert all(keeps_limits(with_infeed(net, 3, p)) for p in np.linspace(0, 0.999, 6) * found.p_mw)
    assert not keeps_limits(beyond := with_infeed(net, 3, 1.001 * found.p_mw))
    assert beyond.trafo.tap_pos[0] > controlled_flow(net).trafo.tap_pos[0]
    assert found.limit == limit


@slow
@pytest.mark.parametrize(
    ("kind", "way"),
    [
        ("discrete", "states"),
        ("discrete", "cuts"),
        ("discrete", "corrective"),
        ("continuous", "cuts"),
        ("shunt", "states"),
    ],
)
def test_they_act_after_every_outage(kind, way, monkeypatch):
    if way == "cuts":
        monkeypatch.setattr("pp_multiobj.security.security._MOST_NODES_OF_A_STATE", 0)
    net = CASES[kind](16.0)
    nets.line(net, 0, 1, r=12.0, x=30.0)
    nets.line(net, 2, 3, r=3.0, x=3.5)
    with_plant(net, 20.0, 1.05)
    if way == "corrective":
        net.sgen["corrective_range"] = 1.0
    report = mo.runopp(net, contingencies=[("line", index) for index in net.line.index])
    mo.apply_setpoints(net)
    highest, moved = [], False
    for index in net.line.index:
        after, own = report.net_after(("line", index)), copy.deepcopy(net)
        own.line.loc[index, "in_service"], own.sgen["p_mw"] = False, after.sgen.p_mw
        assert_agrees(after, flow := controlled_flow(own))
        assert_agrees(after, controlled_flow(after))
        highest.append(flow.res_bus.vm_pu[3])
        moved |= not (flow.trafo.tap_pos.equals(net.trafo.tap_pos) and flow.shunt.step.equals(net.shunt.step))
    assert moved
    assert max(highest) == approx(1.05, abs=1e-5)
    assert report.contingencies.max_vm_pu.tolist() == approx(np.maximum(highest, 1.0), abs=1e-5)


@slow
def test_the_points_of_a_front_replay_also_from_workers():
    net = with_plant(CASES["discrete"](14.0), 20.0, 1.1, q=3.0)
    with ThreadPoolExecutor(1) as executor:
        front = mo.pareto_front(net, [mo.Cost(), mo.Losses()], 4, executor=executor)
    for number in range(len(front.table)):
        front.apply(solved := copy.deepcopy(net), number)
        assert_agrees(solved, at_set_points(net, solved))


@slow
def test_a_continuous_tap_acts_up_to_the_margin():
    net = CASES["continuous"](8.0)
    net.bus["min_vm_pu"] = 0.95
    net.load["scaling"] = 1 + mo.loading_margin(net, limits=["voltage"])
    flow = controlled_flow(net)
    assert flow.trafo.tap_pos[0] == -4
    assert flow.res_bus.vm_pu.min() == approx(0.95, abs=1e-5)


class Droop(Controller):
    """A user's own controller, which switches a shunt in proportion to its voltage."""

    def __init__(self, net, shunt, gain):
        super().__init__(net)
        self.shunt, self.gain = shunt, gain

    def wanted(self, net):
        return self.gain * (1.05 - net.res_bus.vm_pu[net.shunt.bus[self.shunt]])

    def is_converged(self, net):
        return abs(net.shunt.step[self.shunt] - self.wanted(net)) < 1e-7

    def control_step(self, net):
        net.shunt.loc[self.shunt, "step"] = self.wanted(net)


@slow
def test_a_user_registers_a_rule_for_a_class_of_their_own():
    net = substation()
    nets.line(net, 0, 1, r=3.0, x=10.0)
    pp.create_shunt(net, 2, -1.0, max_step=10)
    net.shunt["step"] = 1.0
    Droop(net, 0, 40.0)
    with pytest.raises(mo.InvalidNet, match="cannot model a Droop"):
        mo.runopp(net)
    register_rule(Droop, DroopRule(1.05))
    try:
        after = mo.runopp(net, contingencies=[("line", 0)]).net_after(("line", 0))
    finally:
        unregister_rule(Droop)
    assert_agrees(net, controlled_flow(net))
    net.line.loc[0, "in_service"] = False
    assert_agrees(after, controlled_flow(net))
