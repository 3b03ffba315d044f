"""Secure dispatch without corrective action."""

import copy
import itertools

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_inputs_unchanged, input_tables, light_copy
from device_nets import both_forms
from numpy.testing import assert_allclose
from pandapower.contingency import run_contingency
from pglib_cases import with_emergency_ratings
from security_checks import (
    assert_same_state,
    assert_secure,
    corridor,
    cost_with_all_states,
    excess,
    flow_after,
    power_flow,
    secured_ring,
)

import pp_multiobj as mo


@both_forms
@pytest.mark.parametrize(
    ("contingencies", "imported"),
    [
        ([], 180.0),
        ("n-1", 140.0),
        ({"line": {"index": [1]}}, 140.0),
        (("line", 1), 140.0),
        ([[("line", 0), ("line", 2)]], 70.0),
    ],
)
def test_the_import_is_what_the_remaining_lines_may_carry(run, contingencies, imported):
    net = corridor(3)
    net.line["max_p_mw_nminus1"] = 70.0
    before = input_tables(net)
    report = run(net, contingencies=contingencies)
    assert report.cost == pytest.approx(20 * imported + 60 * (180 - imported), rel=1e-6)
    assert_inputs_unchanged(net, before)
    assert_secure(net, report)


@pytest.mark.parametrize(
    ("name", "factor", "outages", "plain", "secured"),
    [
        ("case30_ieee", 1.5, 38, 7504.4405, 7870.8780),
        ("case118_ieee", 1.5, 177, 93132.6793, 96160.5254),
        ("case1354_pegase", 1.7, 1429, 1218096.856, 1235618.026),
        ("case2869_pegase", 1.7, 3804, 2386235.330, 2403008.416),
    ],
)
def test_dc_optima_of_an_independent_script(name, factor, outages, plain, secured):
    net, contingencies = with_emergency_ratings(name, factor)
    assert mo.rundcopp(net).cost == pytest.approx(plain, rel=2e-8)
    report = mo.rundcopp(net, contingencies=contingencies)
    assert report.cost == pytest.approx(secured, rel=2e-8)
    assert (report.contingencies.status != "islanding").sum() == outages


def test_no_dispatch_on_a_fine_grid_is_secure_and_cheaper_in_dc():
    net, _ = secured_ring()
    net.sgen[["controllable", "p_mw"]] = False, 30.0
    report = mo.rundcopp(net, contingencies="n-1")
    trial = light_copy(net)
    flows = {}
    for outage, powers in itertools.product(range(7), ((0.0, 0.0), (1.0, 0.0), (0.0, 1.0))):
        trial.line["in_service"], trial.gen["p_mw"] = net.line.index != outage, powers
        flows.setdefault(powers, []).extend(power_flow(trial, True).res_line.p_from_mw[:7])
    none, first, second = (np.array(each)[:, None, None] for each in flows.values())
    p1, p2 = np.meshgrid(*[np.linspace(0, 130, 521)] * 2)
    secure = (np.abs(none + (first - none) * p1 + (second - none) * p2) <= 40.0 + 1e-9).all(axis=0)
    costs = 45 * 30 + 9 + 15 * (100 - p1 - p2) + 18 * p1 + 0.05 * p1**2 + 24 * p2 + 0.1 * p2**2
    assert costs.min() + 10 < report.cost <= costs[secure].min() + 1e-5 < report.cost + 3


def test_bisection_on_runpp_finds_the_same_dispatch_when_a_generator_is_at_its_q_limit():
    net = corridor(r=4.0)
    net.line[["max_p_mw", "x_ohm_per_km"]] = np.nan, 30.0
    net.gen[["min_q_mvar", "max_q_mvar", "min_vm_pu", "max_vm_pu"]] = -40.0, 40.0, 1.0, 1.0
    net.bus["min_vm_nminus1_pu"] = 0.97
    net.gen["min_vm_pu_nminus1"] = 0.0
    report, trial, low, high = mo.runopp(net, contingencies="n-1"), light_copy(net), 0.0, 180.0
    trial.line.loc[0, "in_service"] = False
    for _ in range(22):
        trial.gen["p_mw"] = middle = (low + high) / 2
        low, high = (low, middle) if power_flow(trial, False, init="flat").res_bus.vm_pu[1] > 0.97 else (middle, high)
    assert net.res_gen.p_mw[0] == pytest.approx(high, abs=1e-3)
    assert report.net_after(("line", 0)).res_gen.q_mvar[0] == pytest.approx(40.0)
    assert set(report.binding.dropna(subset="contingency").limit) == {"min_vm_nminus1_pu"}


def test_generators_switch_to_their_q_limits_as_in_runpp():
    net, _ = secured_ring(wide_q=False)
    net.gen["max_q_mvar"] = 20.0
    net.bus["min_vm_nminus1_pu"] = 0.9
    report = mo.runopp(net, contingencies="n-1")
    assert_secure(net, report)
    assert any(report.net_after(each).res_gen.q_mvar.max() > 20 - 1e-6 for each in report.contingencies.index)


@both_forms
def test_the_slack_takes_up_a_lost_generator(run):
    net = corridor()
    net.gen["max_p_mw"] = 100.0
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 10.0
    nets.unit(net, "gen", 1, 100.0, price=70.0, q=200.0)
    net.ext_grid["max_p_mw_nminus1"] = 150.0
    report = run(net, contingencies=[("gen", 0)])
    assert_allclose(net.res_gen.p_mw, [100.0, 30.0], atol=1e-4)
    binding = report.binding.dropna(subset="contingency").iloc[0]
    assert list(binding[["table", "limit", "contingency"]]) == ["ext_grid", "max_p_mw_nminus1", "gen 0"]
    assert binding.shadow_price == pytest.approx(50.0, rel=1e-4)
    assert_secure(net, report)


@both_forms
def test_a_distributed_slack_shares_a_lost_generator_by_weights(run):
    net = corridor()
    net.gen["max_p_mw"] = 100.0
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 10.0
    nets.unit(net, "gen", 1, 60.0, price=70.0, q=200.0)
    net.ext_grid["slack_weight"], net.gen["slack_weight"] = 1.0, [5.0, 3.0]
    report = run(net, contingencies=[("gen", 0)], distributed_slack=True)
    # The second gen takes three quarters of the first one's power, and has room for 60 MW.
    assert_allclose(net.res_gen.p_mw, [80.0, 0.0], atol=1e-4)
    after = report.net_after(("gen", 0))
    assert_allclose([after.res_ext_grid.p_mw[0], after.res_gen.p_mw[1]], [120.0, 60.0], atol=1e-4)
    assert_same_state(after, power_flow(copy.deepcopy(after), run is mo.rundcopp), run is mo.rundcopp)


def test_a_distributed_slack_is_that_of_runpp():
    net, _ = secured_ring()
    net.ext_grid["in_service"] = False
    nets.unit(net, "gen", 0, 200.0, price=20.0, q=500.0, slack=True)
    net.gen["slack_weight"] = [1.0, 2.0, 4.0]
    net.line["max_p_mw_nminus1"] = 70.0
    outages = ["n-1", ("gen", 0)]
    report = mo.runopp(net, contingencies=outages, distributed_slack=True)
    assert report.cost == pytest.approx(cost_with_all_states(net, False, outages, True), rel=1e-6)
    assert_secure(net, report, distributed_slack=True)


@both_forms
@pytest.mark.slow
def test_the_zoo_survives_the_loss_of_each_element(run):
    net = nets.zoo(asymmetric=False)
    net.bus["min_vm_nminus1_pu"] = 0.8
    outages = ["n-1", ("dcline", 0), ("gen", 0), ("xward", 0), ("load", 0), ("trafo3w", 0), ("storage", 1)]
    assert_secure(net, run(net, contingencies=outages))


@both_forms
def test_angle_limits_lapse_unless_they_have_an_emergency_value(run):
    net = corridor()
    net.line[["max_p_mw", "max_angle_degree"]] = np.nan, 5.0
    assert run(net, contingencies="n-1").cost == pytest.approx(3600.0, rel=1e-6)
    net.line["max_angle_degree_nminus1"] = 6.0
    after = run(net, contingencies="n-1").net_after(("line", 0))
    assert after.res_bus.va_degree[1] == pytest.approx(-6.0, abs=1e-4)


def test_a_dispatch_after_which_no_power_flow_exists_is_not_secure():
    net = corridor()
    net.line[["max_p_mw", "x_ohm_per_km"]] = np.nan, 45.0
    net.gen[["min_q_mvar", "max_q_mvar"]] = 0.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.0, 2.0
    mo.runopp(net)
    with pytest.raises(pp.LoadflowNotConverged):
        flow_after(net, [("line", 0)])
    report = mo.runopp(net, contingencies="n-1")
    # The nose of one lossless line at unity power factor is at V² / 2x.
    assert 0.97 * 110**2 / 90 < net.res_ext_grid.p_mw[0] < 110**2 / 90
    assert_secure(net, report)


def assert_run_contingency_agrees(net, report):
    cases = {}
    for label in report.contingencies.index:
        table, index = label.split()
        cases.setdefault(table, {"index": []})["index"].append(int(index))
    flow = light_copy(net)
    mo.apply_setpoints(flow)
    options = {"enforce_q_lims": True, "numba": False}
    found = run_contingency(flow, cases, options, options, write_to_net=False, raise_errors=True)
    for table, column in (("line", "max_loading_percent"), ("bus", "min_vm_pu"), ("bus", "max_vm_pu")):
        assert_allclose(net[f"res_{table}"][column], found[table][column], atol=1e-3 if table == "line" else 1e-6)
    assert report.contingencies.secured.all()
    worst = light_copy(net)
    for table in ("line", "trafo"):
        worst[f"res_{table}"]["loading_percent"] = found[table]["max_loading_percent"]
    for column in ("min_vm_pu", "max_vm_pu"):
        worst.res_bus["vm_pu"] = found["bus"][column]
        assert excess(net, worst, False) < 1e-5
    assert (report.contingencies.status == "binding").any()


@pytest.mark.slow
def test_run_contingency_finds_no_violation_on_case118():
    net = pn.case118()
    net.line["max_i_ka"] = 190 / np.sqrt(3) / net.bus.vn_kv[net.line.from_bus].to_numpy()
    net.line["max_loading_percent"] = np.where(net.bus.vn_kv[net.line.from_bus] > 200, 250.0, 100.0)
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.92, 1.08
    checked = mo.runopp(net, contingencies="n-1").contingencies
    assert_run_contingency_agrees(net, mo.runopp(net, contingencies=checked.index[checked.secured]))


@both_forms
@pytest.mark.parametrize("bus", [0, 4])
def test_a_second_slack_takes_its_share_as_in_pandapower(run, bus):
    net, _ = secured_ring()
    net.gen.loc[1, "slack"] = True
    nets.grid(net, bus, 22.0, max_p_mw=30.0, min_p_mw=0.0, max_p_mw_nminus1=1e3, min_p_mw_nminus1=-1e3, vm_pu=1.03)
    assert_secure(net, run(net, contingencies=[("line", 0), ("line", 4)]))


@both_forms
@pytest.mark.parametrize("feeder", ["ext_grid", "slack gen", "converter"])
def test_a_part_that_an_outage_splits_off_lives_only_with_a_slack_of_its_own(run, feeder):
    net = corridor(1, r=1.0)
    nets.line(net, 1, pp.create_bus(net, 110.0))
    net.gen["slack"] = feeder == "slack gen"
    if feeder == "ext_grid":
        nets.grid(net, 1, 55.0, max_p_mw=500.0)
    if feeder == "converter":
        mo.create_hvdc_link(net, 0, 1, 300.0, 200.0, 50.0)
    report = run(net, contingencies="n-1")
    assert report.contingencies.status["line 0"] == ("islanding" if feeder == "converter" else "secure")
    after = run(net, contingencies=[("line", 0)]).net_after(("line", 0))
    assert np.isnan(after.res_bus.va_degree[1]) == (feeder == "converter")
    if feeder != "converter":
        assert_same_state(after, power_flow(copy.deepcopy(after), run is mo.rundcopp), run is mo.rundcopp)


@pytest.mark.slow
def test_an_outage_that_collapses_at_the_unsecured_optimum_is_secured_up_to_its_voltage_limit():
    net = corridor(2, r=1.0)
    net.line["x_ohm_per_km"] *= 6
    net.line["max_p_mw"], net.gen[["min_q_mvar", "max_q_mvar"]] = 500.0, (-20.0, 20.0)
    report = mo.runopp(net, contingencies="n-1")
    assert_secure(net, report)
    assert flow_after(net, [("line", 0)]).res_bus.vm_pu[1] == pytest.approx(net.bus.min_vm_pu[1], abs=1e-4)
