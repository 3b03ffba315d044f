"""A controller that would act in the power flow is never passed over in silence."""

import nets
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.timeseries import DFData, run_timeseries
from pytest import approx

import pp_multiobj as mo


class Thermostat(control.ConstControl):
    def control_step(self, net):
        super().control_step(net)


class LazyTapControl(control.DiscreteTapControl):
    def nothing_to_do(self, net):
        return True


CONTROLLERS = {
    "LazyTapControl": lambda net: LazyTapControl(net, 0, 1.02, 1.04),
    "DiscreteShuntController": lambda net: control.DiscreteShuntController(net, 0, 1.0, check_step_bounds=False),
    "Thermostat": lambda net: Thermostat(net, "load", "p_mw", 0),
}
STUDIES = {
    "runopp": mo.runopp,
    "front": lambda net, **more: mo.pareto_front(net, [mo.Cost(), mo.Losses()], 2, **more),
    "schedule": lambda net, **more: mo.run_multiperiod(net, hours=[1.0, 1.0], **more),
    "hosting": lambda net, **more: mo.hosting_capacity(net, [1], **more),
    "flexibility": lambda net, **more: mo.flexibility_area(net, points=8, **more),
    "settings": lambda net, **more: mo.map_settings(net, {("shunt", 0): [0, 1]}, **more),
    "margin": mo.loading_margin,
}


@pytest.fixture
def net():
    net = nets.empty(2)
    net.bus["vn_kv"] = [110.0, 20.0]
    nets.grid(net, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5, "tap_pos": 0}
    nets.trafo(net, 0, 1, tap_changer_type="Ratio", **taps)
    pp.create_load(net, 1, 8.0, 2.0)
    pp.create_shunt(net, 1, -1.0, max_step=2)
    nets.unit(net, "sgen", 1, 2.0, 60.0, q=1.0, sn_mva=3.0)
    return net


@pytest.mark.parametrize("name", CONTROLLERS)
def test_it_is_refused_by_name(net, name):
    cost = mo.runopp(net).cost
    control.ConstControl(net, "load", "q_mvar", 0)
    CONTROLLERS[name](net)
    with pytest.raises(mo.InvalidNet, match=f"controller 1, object: .*{name}.*run_control=False") as caught:
        mo.runopp(net)
    assert len(caught.value.faults) == 1
    assert mo.runopp(net, run_control=False).cost == approx(cost)
    net.controller.loc[1, "in_service"] = False
    assert mo.runopp(net).cost == approx(cost)


@pytest.mark.parametrize("study", STUDIES)
def test_every_study_refuses_it_and_takes_the_way_out(net, study):
    CONTROLLERS["LazyTapControl"](net)
    with pytest.raises(mo.InvalidNet, match="LazyTapControl"):
        STUDIES[study](net)
    STUDIES[study](net, run_control=False)


def test_two_on_one_device_and_two_levels_are_refused(net):
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    control.ContinuousTapControl(net, 0, 1.03)
    control.DiscreteShuntController(net, 0, 1.0, level=1)
    with pytest.raises(mo.InvalidNet, match=r"(?s)that controller 0 sets too.*another level than controller 0"):
        mo.runopp(net)


def test_optimize_overrides_a_controller_and_the_dc_opf_has_no_voltages(net):
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    assert mo.rundcopp(net).cost == approx(400)
    net.trafo["optimize"] = True
    mo.runopp(net)
    assert net.res_trafo.tap_pos[0] != approx(0, abs=0.1)


def test_in_pandapowers_loops_pandapower_runs_them(net):
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    control.run_control(net, run=mo.runopp)
    assert 1.02 < net.res_bus.vm_pu[1] < 1.04
    control.ConstControl(net, "load", "q_mvar", 0, "q", DFData(pd.DataFrame({"q": [10.0]})))
    run_timeseries(net, [0], run=mo.runopp, verbose=False)
    assert 1.02 < net.res_bus.vm_pu[1] < 1.04 and net.res_load.q_mvar[0] == approx(10)


def test_a_controller_whose_device_has_another_index_now_is_refused(net):
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    pp.toolbox.reindex_elements(net, "trafo", [7])
    with pytest.raises(mo.InvalidNet, match=r"controller 0.*sets trafo 0, which is not in the net"):
        mo.runopp(net)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [("vm_lower_pu", None, "its vm_lower_pu is blank"), ("side", "mv", "a trafo has no side 'mv'")],
)
def test_a_tap_controller_with_a_bad_value_is_refused_with_its_name(net, name, value, words):
    setattr(control.DiscreteTapControl(net, 0, 1.02, 1.04), name, value)
    with pytest.raises(mo.InvalidNet, match=words):
        mo.runopp(net)
