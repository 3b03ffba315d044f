"""What "n-1" and "units" take out: single circuits, HVDC and power plants. And busbar faults."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, input_tables, light_copy
from device_nets import both_forms
from numpy.testing import assert_allclose
from pandapower.control import create_q_capability_characteristics_object
from security_checks import assert_rows_match_flows, assert_same_state, assert_secure, corridor, power_flow

import pp_multiobj as mo


def one_row(circuits):
    """The corridor as one row, of which each circuit may carry 60 MW."""
    net = corridor(1)
    net.line[["parallel", "max_p_mw"]] = circuits, 60.0 * circuits
    return net


@both_forms
@pytest.mark.parametrize("corrective_mw", [0.0, 15.0])
def test_n_minus_1_takes_out_one_circuit_of_a_row(run, corrective_mw):
    net = one_row(3)
    net.gen["corrective_range"] = corrective_mw
    before = input_tables(net)
    report = run(net, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == pytest.approx(120.0 + corrective_mw, abs=1e-3)
    assert_inputs_unchanged(net, before)
    limit = report.binding.query("table == 'line'").iloc[0]
    # One more MW for the row is two thirds of one for the circuits that are left.
    assert [limit.bound, limit.value, limit.shadow_price] == pytest.approx([180.0, 180.0, 40 * 2 / 3], rel=1e-4)
    after = report.net_after(("line", 0))
    assert after.line.loc[0, ["parallel", "in_service"]].tolist() == [2, True]
    flow = power_flow(light_copy(after), run is mo.rundcopp)
    loadings = [after.res_line.loading_percent[0], net.res_line.max_loading_percent[0]]
    assert_allclose(loadings, flow.res_line.loading_percent[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "label", "imported"),
    [
        ("line 0", "line 0", 120.0),
        ("line 0 + line 0", "line 0 + line 0", 60.0),
        ({"line": {"index": [0]}}, "line 0 + line 0 + line 0", 180.0),
    ],
)
def test_a_label_counts_circuits_and_a_pair_is_the_whole_row(given, label, imported):
    net = one_row(3)
    table = mo.rundcopp(net, contingencies=given).contingencies
    assert table.index.tolist() == [label]
    assert (table.status[label] == "islanding") == (imported == 180)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(imported, abs=1e-4)


def test_net_after_tells_a_circuit_from_its_row():
    report = mo.rundcopp(one_row(2), contingencies=["n-1", ("line", 0)])
    assert report.net_after("line 0").line.in_service[0]
    assert not report.net_after(("line", 0)).line.in_service[0]


@both_forms
def test_the_emergency_rating_of_a_transformer_holds_for_the_unit_that_is_left(run):
    net = nets.empty(1, 110.0)
    nets.grid(net, 0, 20.0)
    town = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.trafo(net, 0, town, parallel=2, max_loading_percent=100.0)
    net.trafo["max_loading_nminus1_percent"] = 120.0
    pp.create_load(net, town, 70.0)
    nets.unit(net, "sgen", town, 70.0, price=60.0)
    flows = assert_rows_match_flows(net, report := run(net, contingencies="n-1"))
    assert flows["trafo 0"].res_trafo.loading_percent[0] == pytest.approx(120.0, abs=1e-3)
    assert_secure(net, report)


@both_forms
@pytest.mark.parametrize("link", ["dcline", "optimised", "fixed"])
@pytest.mark.slow
def test_n_minus_1_takes_out_hvdc(run, link):
    net = corridor()
    net.line["max_p_mw"] = 40.0
    if link == "dcline":
        nets.dcline(net, 0, 1, 50.0, q=100.0, max_p_mw=50.0)
    else:
        mo.create_hvdc_link(net, 0, 1, 80.0, 200.0, 50.0, optimize=link == "optimised")
        net.vsc.loc[1, "control_value_dc"] = 50.0
    report = run(net, contingencies="n-1")
    # Without the link the lines carry 80 MW, which is less than one line and the link do.
    assert net.res_gen.p_mw[0] == pytest.approx(100.0, abs=0.5)
    table = report.contingencies
    failing = ["dcline 0"] if link == "dcline" else ["vsc 0", "vsc 1", "line_dc 0"]
    assert table.index.tolist() == ["line 0", "line 1", *failing]
    assert set(table.status) <= {"secure", "binding"}
    for label in failing:
        after = report.net_after(label)
        assert_same_state(after, power_flow(light_copy(after), run is mo.rundcopp), run is mo.rundcopp)


@both_forms
def test_a_dc_line_loses_one_of_its_circuits(run):
    net = corridor(2)
    net.line["max_p_mw"] = 40.0
    mo.create_hvdc_link(net, 0, 1, 300.0, 200.0, 50.0, parallel=2, max_p_mw=60.0)
    report = run(net, contingencies="line_dc 0")
    after = report.net_after("line_dc 0")
    assert after.line_dc.parallel[0] == 1
    assert after.res_line_dc.p_from_mw[0] == pytest.approx(30.0, abs=1e-3)


def test_units_are_the_gens_and_the_sgens_that_are_power_plants():
    net = corridor()
    net.line["max_p_mw"], net.ext_grid["max_p_mw"], net.gen["max_p_mw"] = 1e9, 100.0, 100.0
    nets.unit(net, "sgen", 1, 100.0, price=70.0)
    nets.line(net, 1, farm := pp.create_bus(net, 110.0))
    pp.create_sgen(net, farm, 10.0)
    net.ext_grid["max_p_mw_nminus1"] = 120.0
    report = mo.rundcopp(net, contingencies="units")
    assert report.contingencies.index.tolist() == ["gen 0", "sgen 0"]
    # Each plant has to cover the 50 MW that the ext_grid and the farm leave when the other fails.
    assert report.contingencies.lost_generation_mw.tolist() == pytest.approx([50.0, 50.0], abs=1e-4)
    assert_rows_match_flows(net, report)


def test_the_loss_of_the_only_slack_among_the_units_is_a_blackout():
    net = corridor()
    net.ext_grid["in_service"] = False
    nets.unit(net, "gen", 0, 300.0, price=20.0, slack=True)
    row = mo.rundcopp(net, contingencies="units").contingencies.loc["gen 1"]
    assert (row.status, row.secured, row.lost_load_mw) == ("islanding", False, pytest.approx(180.0))


def substation(coupler):
    """One line of the corridor, and two more paths through the busbars 2 and 3, which a switch joins."""
    net = corridor(1, r=1.0)
    for bus in pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1):
        nets.line(net, 0, bus, r=0.5, x=5.0, c=300.0)
        nets.line(net, bus, 1, r=0.5, x=5.0, c=300.0)
    pp.create_switch(net, 2, 3, "b", type=coupler)
    net.line.loc[0, "max_p_mw"] = 70.0
    return net


@both_forms
@pytest.mark.parametrize(("coupler", "lost"), [("CB", [2]), (None, [2]), ("DS", [2, 3])])
def test_a_busbar_fault_reaches_as_far_as_the_circuit_breakers(run, coupler, lost):
    net = substation(coupler)
    report = run(net, contingencies=[("bus", 2)])
    assert report.contingencies.status.tolist() == ["binding"]
    flow = light_copy(net)
    mo.apply_setpoints(flow)
    flow.bus.loc[lost, "in_service"] = False
    power_flow(flow, run is mo.rundcopp, init="flat")
    assert flow.res_line.p_from_mw[0] == pytest.approx(70.0, abs=1e-3)
    after = report.net_after(("bus", 2))
    assert after.bus.in_service.equals(flow.bus.in_service)
    assert_same_state(after, flow, run is mo.rundcopp)


def test_a_busbar_fault_loses_the_units_at_the_bus():
    net = substation("CB")
    pp.create_loads(net, [2, 3], [7.0, 5.0])
    row = mo.rundcopp(net, contingencies="bus 2").contingencies.loc["bus 2"]
    assert (row.status, row.secured, row.lost_load_mw) == ("islanding", True, pytest.approx(7.0))


@both_forms
@pytest.mark.slow
def test_a_fault_at_a_dc_bus_stops_the_link(run):
    net = corridor()
    net.line["max_p_mw"] = 60.0
    mo.create_hvdc_link(net, 0, 1, 80.0, 200.0, 50.0)
    report = run(net, contingencies=[("bus_dc", 1)])
    assert report.contingencies.status.tolist() == ["binding"]
    assert net.res_gen.p_mw[0] == pytest.approx(60.0, abs=0.5)


@pytest.mark.parametrize("limit", ["columns", "scaled", "curve"])
def test_the_state_replays_although_a_fixed_sgen_is_beyond_its_q_limits(limit):
    net = corridor()
    net.gen[["min_q_mvar", "max_q_mvar"]] = 0.0
    pp.create_sgen(net, 1, 5.0, 30.0, scaling=0.2 if limit == "scaled" else 1.0, controllable=False)
    if limit == "curve":
        points = {"id_q_capability_curve": 0, "p_mw": [0.0, 10.0], "q_min_mvar": -10.0, "q_max_mvar": 10.0}
        net["q_capability_curve_table"] = pd.DataFrame(points)
        net.sgen[["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
        create_q_capability_characteristics_object(net)
        net.sgen["reactive_capability_curve"] = True
    else:
        net.sgen[["min_q_mvar", "max_q_mvar"]] = -10.0, 10.0
    after = mo.runopp(net, contingencies="n-1").net_after("line 0")
    flow = power_flow(light_copy(after), False)
    assert_same_state(after, flow, False)
    assert np.allclose(flow.res_sgen.q_mvar, net.res_sgen.q_mvar)


@both_forms
def test_the_ratings_hold_where_no_line_has_a_limit(run):
    net = corridor()
    net.line = net.line.drop(columns=["max_p_mw", "max_loading_percent"]).assign(max_i_ka=0.5)
    flows = assert_rows_match_flows(net, run(net, contingencies="n-1"))
    assert flows["line 0"].res_line.loading_percent[1] == pytest.approx(100.0, abs=1e-3)


def test_each_step_and_a_hosting_capacity_lose_one_circuit():
    loads = pd.DataFrame({0: [50.0, 100.0]})
    schedule = mo.run_multiperiod(one_row(2), {("load", "p_mw"): loads}, dc=True, contingencies="n-1")
    assert_allclose(schedule["res_gen.p_mw"][0], [0.0, 40.0], atol=1e-4)
    assert schedule.net_after(1, "line 0").res_line.p_from_mw[0] == pytest.approx(60.0, abs=1e-4)
    net = one_row(2)
    net.gen["in_service"], net.load["p_mw"] = False, 10.0
    assert mo.hosting_capacity(net, [1], dc=True, contingencies="n-1").p_mw[1] == pytest.approx(70.0, abs=1e-3)


@both_forms
@pytest.mark.parametrize("outage", ["vsc 1", "bus_dc 0", "bus 40"])
@pytest.mark.slow
def test_the_state_replays_with_gaps_in_the_bus_index_and_an_impedance_at_the_fault(run, outage):
    net = corridor()
    station = pp.create_bus(net, 110.0, index=40, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_impedance(net, station, 1, 0.01, 0.05, 100.0)
    mo.create_hvdc_link(net, 0, station, 80.0, 200.0, 50.0)
    after = run(net, contingencies=outage).net_after(outage)
    assert_same_state(after, power_flow(light_copy(after), run is mo.rundcopp), run is mo.rundcopp)
