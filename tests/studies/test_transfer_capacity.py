"""Transfer capacities against closed forms and pandapower's power flow."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import transfer as peer
from checks import assert_replays
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_multiobj as mo
from pp_multiobj.optim import deadline
from pp_multiobj.study.study import Study

slow = pytest.mark.slow


def tie(net, start, end, most=np.nan, ohm=10.0):
    return pp.create_line_from_parameters(net, start, end, 1, 0.0, ohm, 0, 100.0, max_p_mw=most)


def triangle(most=100.0):
    """Two thirds of what bus 0 sends to bus 2 take line 0, and a third of what bus 1 sends. It starts at 50 MW."""
    net = pp.create_empty_network()
    for zone in "AAB":
        pp.create_bus(net, 220.0, zone=zone)
    tie(net, 0, 2, most), tie(net, 0, 1), tie(net, 1, 2)
    pp.create_gen(net, 0, 60.0, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_gen(net, 1, 30.0, min_p_mw=0.0, max_p_mw=500.0)
    pp.create_gen(net, 2, 410.0, min_p_mw=0.0, max_p_mw=900.0)
    pp.create_load(net, 2, 500.0)
    pp.create_ext_grid(net, 2)
    return net


def capacity(net, **keywords):
    return mo.transfer_capacity(net, "A", "B", **{"dc": True} | keywords)


def test_gens_shift_by_their_power_and_the_result_replays():
    net = triangle()
    before = copy.deepcopy(net)
    found = capacity(net)
    assert (found.shift_mw, found.export_mw) == pytest.approx((90.0, 180.0))
    assert found.limit == ("line", 0, "max_p_mw", None, None)
    assert "stopped by: max_p_mw of line 0" in str(pickle.loads(pickle.dumps(found)))
    assert found.net_at().gen.p_mw.tolist() == pytest.approx([120.0, 60.0, 320.0])
    assert_replays(found.net_at())
    assert pp.toolbox.nets_equal(net, before)


@pytest.mark.parametrize("soft_limits", [False, True])
def test_a_slack_that_starts_beyond_its_limits_does_not_decide(soft_limits):
    net = triangle()
    net.ext_grid["min_p_mw"] = 20.0
    loads = {("load", "p_mw"): pd.DataFrame([[500.0], [510.0], [530.0]])}
    found = capacity(net, soft_limits=soft_limits, profiles=loads)
    assert found.by_step.shift_mw.tolist() == pytest.approx([90.0] * 3)
    assert found.net_at().ext_grid.min_p_mw[0] == 20.0
    assert found.report.violations[["step", "table", "limit", "bound"]].to_numpy().tolist() == [
        [step, "ext_grid", "min_p_mw", 20.0] for step in (0, 1)
    ]
    assert found.report.violations.value.to_dict() == pytest.approx({0: 0.0, 1: 10.0}, abs=1e-5)


def test_a_slack_that_starts_beyond_one_limit_keeps_the_other():
    net = triangle()
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = 20.0, 50.0
    with pytest.raises(mo.InvalidNet, match=r"ext_grid 0, min_p_mw: .* outage of gen 1. Write min_p_mw_nminus1"):
        capacity(net, contingencies=[("line", 1), ("gen", 1)])
    net.ext_grid["min_p_mw_nminus1"] = 0.0
    found = capacity(net, contingencies=[("gen", 1)])
    assert found.shift_mw == pytest.approx(3 * (50.0 - 30.0))
    assert found.limit[:4] == ("ext_grid", 0, "max_p_mw", "gen 1")


@slow
def test_a_voltage_set_point_beyond_its_limit_is_listed_whether_its_gen_shifts_or_not():
    for areas in ((1, 2), (2, 3)):
        found = mo.transfer_capacity(pn.case39(), *areas)
        solved, listed = found.net_at(), found.report.violations.query("table == 'bus'")
        pp.runpp(solved, numba=False)
        too_high = solved.res_bus.vm_pu[solved.res_bus.vm_pu > solved.bus.max_vm_pu + 1e-6]
        assert dict(zip(listed.element, listed.value, strict=True)) == pytest.approx(too_high.to_dict())
        assert 35 in too_high


@slow
def test_the_losses_stop_a_transfer_only_at_a_slack_that_starts_within_its_limits():
    net = pn.case39()
    net.bus["zone"] = "B"
    net.bus.loc[29, "zone"] = "A"
    pp.runpp(net, numba=False, enforce_q_lims=True)
    solved = capacity(net, dc=False).net_at()
    pp.runpp(solved, numba=False)
    assert solved.res_line.loading_percent.max() == pytest.approx(100.0)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = net.res_ext_grid.p_mw[0] - 0.1, 1000.0
    assert capacity(net, dc=False).limit[:3] == ("ext_grid", 0, "min_p_mw")


def test_a_unit_at_its_limit_leaves_the_rest_to_the_others():
    net = triangle()
    net.gen.loc[0, "max_p_mw"] = 90.0
    assert capacity(net).shift_mw == pytest.approx(30.0 + 90.0)


@slow
def test_keys_and_sgens():
    net = triangle()
    pp.create_sgen(net, 1, 0.0, 5.0, max_p_mw=400.0)
    pp.create_sgen(net, 0, 0.0, controllable=True, min_p_mw=-50.0, max_p_mw=50.0)
    net.gen["shift_key"], net.sgen["shift_key"] = [1.0, np.nan, np.nan], [3.0, np.nan]
    assert capacity(net).shift_mw == pytest.approx(50 / (1 / 4 * 2 / 3 + 3 / 4 / 3))
    solved = capacity(net, dc=False).net_at()
    assert solved.res_sgen.q_mvar.tolist() == pytest.approx([5.0, 0.0], abs=1e-6)
    assert_replays(solved)


@slow
@pytest.mark.parametrize("dc", [True, False])
def test_an_exhausted_area_is_the_limit(dc):
    net = triangle(1000.0)
    found = capacity(net, dc=dc)
    assert (found.shift_mw, found.limit[:3]) == (pytest.approx(410.0), ("gen", 2, "min_p_mw"))
    net.gen["max_p_mw"] = [100.0, 100.0, 900.0]
    found = capacity(net, dc=dc)
    assert (found.shift_mw, found.limit[:3]) == (pytest.approx(110.0), ("gen", 1, "max_p_mw"))


@slow
def test_slacks_shift():
    net = triangle(1000.0)
    net.gen = net.gen.drop(2)
    net.ext_grid["min_p_mw"] = 10.0
    found = capacity(net)
    assert (found.shift_mw, found.limit[:3]) == (pytest.approx(400.0), ("ext_grid", 0, "min_p_mw"))

    net = triangle()
    net.ext_grid = net.ext_grid.iloc[:0]
    net.gen["slack"], net.gen["max_p_mw"] = [True, False, False], [90.0, 500.0, 900.0]
    assert capacity(net).shift_mw == pytest.approx(120.0)
    assert_replays(capacity(net, dc=False).net_at())


@slow
def test_nothing_stops_it():
    net = triangle(1e9)
    net.gen = net.gen.drop(2).assign(max_p_mw=np.nan)
    found = capacity(net)
    assert (found.shift_mw, found.limit.limit) == (np.inf, None)


@slow
def test_a_broken_base_case():
    net = triangle(40.0)
    assert capacity(net).shift_mw == pytest.approx(-18.0)
    assert mo.transfer_capacity(net, "B", "A", dc=True).shift_mw == pytest.approx(90.0)
    pp.create_load(net, far := pp.create_bus(net, 220.0, zone="B"), 20.0)
    tie(net, 2, far, 10.0)
    net.line.loc[0, "max_p_mw"] = 100.0
    with pytest.raises(mo.Infeasible, match="line 3"):
        capacity(net)
    found = capacity(net, soft_limits=True)
    assert found.shift_mw == pytest.approx(90.0, abs=1e-2)
    assert (found.limit.element, found.report.violations.element.tolist()) == (0, [3])


@slow
def test_outages_and_corrective_action():
    net = triangle()
    found = capacity(net, contingencies="n-1")
    assert (found.shift_mw, found.limit.contingency) == (pytest.approx(10.0), "line 2")
    after = found.net_after()
    pp.rundcpp(after)
    assert after.res_line.p_from_mw[0] == pytest.approx(100.0)
    net.gen["corrective_range"] = [15.0, 0.0, 15.0]
    assert capacity(net, contingencies="n-1").shift_mw == pytest.approx(25.0)


@slow
def test_distributed_slack():
    net = triangle()
    pp.create_gen(net, 2, 30.0, min_p_mw=30.0, max_p_mw=30.0)
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = [1.0, 0.0, 0.0, 0.0], 1.0
    found = capacity(net, contingencies=[("gen", 3)], distributed_slack=True)
    assert found.shift_mw == pytest.approx((50 - 15 * 2 / 3) * 9 / 5)


@slow
def test_hvdc_and_phase_shifters_help():
    net = triangle()
    pp.create_dcline(net, 0, 2, 0.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=30.0)
    found = capacity(net)
    assert (found.shift_mw, found.export_mw) == pytest.approx((126.0, 216.0))
    assert_replays(capacity(net, dc=False).net_at())

    net = triangle()
    net.line.loc[2, ["in_service"]] = False
    shifter = pp.create_transformer_from_parameters(
        net, 1, 2, 150.0, 220.0, 220.0, 0.0, 5.0, 0.0, 0.0, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-20,
        tap_max=20, tap_step_degree=1.0, tap_changer_type="Ideal", max_loading_percent=100.0, optimize=True,
    )  # fmt: skip
    assert capacity(net).shift_mw == pytest.approx(100.0 + 150.0 - 90.0)
    whole = capacity(net, discrete_taps=True)
    assert whole.shift_mw <= 160.0 + 1e-6
    assert whole.net_at().res_trafo.tap_pos[shifter] % 1 == 0
    assert_replays(whole.net_at())


@slow
@pytest.mark.parametrize("dc", [True, False])
def test_between_islands_the_shift_takes_the_dcline(dc):
    net = triangle()
    net.line.loc[[0, 2], "in_service"] = False
    pp.create_ext_grid(net, 0)
    with pytest.raises(ValueError, match="nothing joins"):
        capacity(net, dc=dc)
    pp.create_dcline(net, 0, 2, 90.0, 1.0, 0.0, 1.0, 1.0, max_p_mw=200.0)
    found = capacity(net, dc=dc)
    assert (found.shift_mw, found.export_mw) == pytest.approx((110.0, 200.0))
    assert found.limit[:3] == ("dcline", 0, "max_p_mw")


@slow
def test_between_islands_the_shift_counts_from_a_converters_set_point():
    net = triangle()
    net.sn_mva = 100.0
    net.line.loc[[0, 2], "in_service"] = False
    pp.create_ext_grid(net, 0)
    ends = [pp.create_bus_dc(net, 320.0) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *ends, 1.0, 0.01, 10.0)
    for bus, end, mode, value in ((0, ends[0], "p_mw", -90.0), (2, ends[1], "vm_pu", 1.0)):
        controls = {"control_mode_ac": "q_mvar", "control_mode_dc": mode, "control_value_dc": value}
        pp.create_vsc(net, bus, end, 0.0, 1.0, 0.01, **controls, optimize=True, sn_mva=200.0)
    found = capacity(net)
    assert (found.shift_mw, found.export_mw) == pytest.approx((110.0, 200.0))
    assert found.net_at().res_ext_grid.p_mw.tolist() == pytest.approx([0.0, 0.0], abs=1e-6)


def two_buses():
    """The line has 100 ohm, so E² / X is 484 MW."""
    net = pp.create_empty_network()
    pp.create_bus(net, 220.0, zone="A", min_vm_pu=0.3, max_vm_pu=1.5)
    pp.create_bus(net, 220.0, zone="B", min_vm_pu=0.3, max_vm_pu=1.5)
    tie(net, 0, 1, ohm=100.0)
    pp.create_ext_grid(net, 0, min_q_mvar=-1.0, max_q_mvar=1.0)
    pp.create_gen(net, 1, 600.0, min_q_mvar=-10.0, max_q_mvar=20.0)
    pp.create_load(net, 1, 600.0)
    return net


@slow
def test_a_gen_at_its_q_limit_lets_its_voltage_go():
    net = two_buses()
    net.bus["min_vm_pu"] = 0.9
    found = capacity(net, dc=False)
    assert found.shift_mw == pytest.approx(np.sqrt((484 * 0.9) ** 2 - (484 * 0.81 - 20) ** 2))
    assert found.limit[:3] == ("bus", 1, "min_vm_pu")
    assert assert_replays(found.net_at()).gen.vm_pu[0] == 1.0


@slow
def test_voltage_collapse_is_named():
    found = capacity(two_buses(), dc=False)
    nose = np.sqrt(484**2 / 4 + 484 * 20)
    assert nose * (1 - 2e-4) < found.shift_mw < nose
    assert found.limit.limit == "voltage stability"


@slow
def test_collapse_after_an_outage():
    net = two_buses()
    tie(net, 0, 1, ohm=50.0)
    found = capacity(net, dc=False, contingencies="n-1")
    assert found.shift_mw == pytest.approx(np.sqrt(484**2 / 4 + 484 * 20), rel=5e-3)
    assert (found.limit.limit, found.limit.contingency) == ("voltage stability", "line 1")


@slow
def test_a_loading_margin_as_a_constraint():
    net = two_buses()
    net.ext_grid["min_q_mvar"], net.ext_grid["max_q_mvar"] = -1e9, 1e9
    found = capacity(net, dc=False, constraints=[mo.LoadingMargin() >= 0.25])
    assert mo.loading_margin(found.net_at()) == pytest.approx(0.25, abs=1e-5)
    assert found.shift_mw == pytest.approx(np.sqrt(484**2 / 4 + 484 * 20) / 1.25, rel=1e-4)
    assert "loading_margin" in str(found.limit)


@slow
@pytest.mark.parametrize("controller", [ContinuousTapControl, DiscreteTapControl])
def test_controllers_act(controller):
    net = two_buses()
    net.bus["min_vm_pu"] = 0.9
    pp.create_load(net, low := pp.create_bus(net, 110.0, zone="B"), 20.0, 5.0)
    pp.create_transformer(net, 1, low, "100 MVA 220/110 kV")
    controller(net, 0, *((1.0,) if controller is ContinuousTapControl else (0.98, 1.02)))
    solved = capacity(net, dc=False).net_at()
    pp.runpp(solved, run_control=True, numba=False)
    assert solved.res_bus.vm_pu[1] == pytest.approx(0.9, abs=1e-4)
    assert solved.trafo.tap_pos[0] < -3


@slow
def test_profiles():
    net = triangle()
    profiles = {("gen", "p_mw"): pd.DataFrame([[60.0, 30.0, 410.0], [100.0, 50.0, 350.0]], ["night", "day"])}
    found = capacity(net, profiles=profiles)
    assert (found.shift_mw, found.limit.step) == (pytest.approx(30.0), "day")
    assert found.by_step.shift_mw.tolist() == pytest.approx([90.0, 30.0])
    assert found.net_at("night").res_gen.p_mw.tolist() == pytest.approx([80.0, 40.0, 380.0])
    assert assert_replays(found.net_at()).res_line.p_from_mw[0] == pytest.approx(100.0)
    net.gen["max_ramp_mw_per_hour"] = 100.0
    linked = capacity(net, profiles=profiles, dc=False)
    assert (linked.shift_mw, linked.limit.step, linked.by_step) == (pytest.approx(30.0, abs=0.01), "day", None)
    secured = capacity(triangle(160.0), profiles=profiles, contingencies="n-1")
    assert (secured.shift_mw, secured.limit[3:]) == (pytest.approx(10.0), ("line 2", "day"))
    assert secured.net_after("line 2", "night").res_line.p_from_mw[0] == pytest.approx(100.0)


def test_bad_calls_are_refused():
    net = triangle()
    with pytest.raises(ValueError, match="'A', 'B'"):
        mo.transfer_capacity(net, "A", "C")
    with pytest.raises(ValueError, match="two areas"):
        mo.transfer_capacity(net, "A", "A")
    with pytest.raises(TypeError, match="objective"):
        capacity(net, objective=mo.Cost())
    for table, column, value in (("gen", "committable", True), ("line", "switchable", True), ("gen", "shift_key", -1)):
        changed = triangle()
        changed[table][column] = value
        with pytest.raises(mo.InvalidNet, match=column):
            capacity(changed)
    net.gen["shift_key"] = 0.0
    with pytest.raises(ValueError, match="Every shift_key"):
        capacity(net)
    net.gen = net.gen.drop([0, 1])
    with pytest.raises(ValueError, match="no unit can take"):
        capacity(net)


@slow
@pytest.mark.parametrize(("make", "areas"), [(peer.rts, (2, 1)), (peer.case118, (2, 1))])
def test_runpp_keeps_the_limits_just_below_the_capacity_and_not_above(make, areas):
    net = make()
    outages = peer.outages_of(net)
    with ThreadPoolExecutor(1) as executor:
        found = mo.transfer_capacity(net, *areas, contingencies=outages, executor=executor)
    table, index = found.limit.contingency.split()
    assert peer.is_secure(peer.shifted(net, *areas, found.shift_mw - 0.02), [(table, int(index)), *outages[::6]])
    assert not peer.is_secure(peer.shifted(net, *areas, found.shift_mw + 0.02), [(table, int(index))])
    assert_replays(found.net_at(), tables=("bus", "line", "trafo"))
    after = found.net_after()
    claimed = after.res_bus.vm_pu.copy()
    pp.runpp(after, enforce_q_lims=True, numba=False)
    assert np.allclose(after.res_bus.vm_pu, claimed, atol=1e-6)


@slow
@pytest.mark.parametrize("dc", [True, False])
def test_the_export_counts_a_dc_grid(dc):
    net = mo.networks.iggland_rts96(scheme=3)
    (mo.rundcopp if dc else mo.runopp)(net)
    mo.apply_setpoints(net)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -1e9, 1e9
    net.sgen["shift_key"] = net.gen["shift_key"] = 1.0
    found = mo.transfer_capacity(net, 2, 1, dc=dc)
    solved, export = found.net_at(), 0.0
    for table, buses in (("line", "bus"), ("line_dc", "bus_dc")):
        first, second = (
            solved[buses].zone[solved[table][f"{side}_{buses}"]].to_numpy() == 2 for side in ("from", "to")
        )
        flows = solved[f"res_{table}"]
        export += flows.p_from_mw[first & ~second].sum() + flows.p_to_mw[second & ~first].sum()
    assert found.shift_mw > 100
    assert found.export_mw == pytest.approx(export, abs=1e-3)
    assert_replays(solved, tables=("bus", "line", "line_dc"))


@slow
def test_a_time_limit_returns_a_shift_that_holds(monkeypatch):
    now, optimise = [0.0], Study.optimise

    def taking_a_second(*args):
        answer = optimise(*args)
        now[0] += 1.0
        return answer

    monkeypatch.setattr(deadline, "clock", lambda: now[0])
    monkeypatch.setattr(Study, "optimise", taking_a_second)
    net = triangle()
    net.gen.loc[0, "max_p_mw"] = 90.0
    found = capacity(net, time_limit=2.5)
    assert (found.shift_mw, found.report.stopped_early) == (pytest.approx(45.0), True)
    assert_replays(found.net_at())
