"""The central problem: voltages and taps are chosen, active power is held."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from area_nets import export, two_areas
from checks import assert_inputs_unchanged, assert_replays, input_tables, power_flow
from device_nets import assert_refused, built_once
from numpy.testing import assert_allclose
from pandapower.toolbox import reindex_buses
from random_nets import random_net

import pp_multiobj as mo

new_england = built_once(lambda: mo.networks.phulpin39())


def exports(net):
    """MW by area, at the middle of the lines that join them."""
    middle = (net.res_line.p_from_mw - net.res_line.p_to_mw) / 2
    near, far = (net.bus.zone[net.line[end]].to_numpy() for end in ("from_bus", "to_bus"))
    return middle.groupby(near).sum().sub(middle.groupby(far).sum(), fill_value=0).to_numpy()


def moved_gens(net):
    return set(net.bus.name[net.gen.bus[(net.res_gen.p_mw - net.gen.p_mw).abs() > 1e-6]])


def test_dispatch_and_exports_are_held_and_the_power_flow_replays():
    net = new_england()
    before = input_tables(net)
    report = mo.run_reactive_dispatch(net)
    assert_inputs_unchanged(net, before)
    assert moved_gens(net) == {35, 38}
    assert_allclose(exports(net), [-63.015, -110.545, 173.560], atol=1e-3)
    assert list(report.objective) == ["losses_1", "losses_2", "losses_3"]
    assert net.res_bus.index.equals(net.bus.index)
    assert net.res_gen.p_mw[7] < net.gen.max_p_mw[7] and net.res_ext_grid.p_mw[0] > net.ext_grid.max_p_mw[0]
    assert_replays(net)


def test_the_largest_unit_balances_where_none_is_marked_and_there_is_no_slack():
    net = new_england()
    net.gen = net.gen.drop(columns="balancing")
    mo.run_reactive_dispatch(net)
    assert moved_gens(net) == {30, 35}


def test_a_marked_gen_takes_over_from_the_slack():
    net = new_england()
    net.gen.loc[8, "balancing"] = True
    mo.run_reactive_dispatch(net)
    assert moved_gens(net) == {35, 38, 39}
    assert net.res_ext_grid.p_mw[0] == pytest.approx(power_flow(net).res_ext_grid.p_mw[0], abs=1e-6)
    assert_replays(net)


def test_a_net_without_areas_passes_none_and_runs_at_its_highest_voltage():
    net, asked = nets.feeder(load_mw=5.0, r=2.0), []
    net.ext_grid["controllable"] = True
    mo.run_reactive_dispatch(net, objective=lambda area: asked.append(area) or mo.Losses(area))
    assert asked == [None]
    net.ext_grid["vm_pu"] = 1.1
    assert net.res_objective.set_index("term").value["losses"] == pytest.approx(
        power_flow(net).res_line.pl_mw.sum(), rel=1e-5
    )


def test_it_is_runopp_with_pinned_power_and_takes_its_objectives():
    net = pn.case9()
    pinned = copy.deepcopy(net)
    pinned.gen["min_p_mw"] = pinned.gen["max_p_mw"] = pinned.gen.p_mw
    objective = mo.Lexicographic(mo.Losses(), mo.ReactiveSupport(), rel_tol=0.01)
    expected = mo.runopp(pinned, objective=objective)
    report = mo.run_reactive_dispatch(net, objective=objective)
    assert report.objective == pytest.approx(expected.objective, rel=1e-4)
    assert len(report.levels) == 2


def test_a_slack_gen_that_is_not_controllable_balances_and_keeps_its_voltage():
    net = pn.case9()
    net.ext_grid["in_service"] = False
    slack = pp.create_gen(net, 0, 0.0, 1.02, slack=True, controllable=False)
    mo.run_reactive_dispatch(net)
    assert net.res_gen.vm_pu[slack] == pytest.approx(1.02)
    assert_allclose(net.res_gen.p_mw[:2], net.gen.p_mw[:2])
    assert_replays(net)


def test_every_kind_of_unit_is_held_across_transformer_ties():
    net = nets.zoo()
    net.bus["zone"] = ["hv"] * 2 + ["mv"] * 6
    own = power_flow(net)
    mo.run_reactive_dispatch(net)
    for table, column in (("sgen", "p_mw"), ("storage", "p_mw"), ("dcline", "p_from_mw")):
        assert_allclose(net[f"res_{table}"][column], own[f"res_{table}"][column], atol=1e-6)

    def imported(net):
        two, three = net.res_trafo.loc[0], net.res_trafo3w.loc[0]
        return (two.p_hv_mw - two.p_lv_mw) / 2 - three.p_mv_mw - three.p_lv_mw

    assert imported(net) == pytest.approx(imported(own), abs=1e-6)
    assert_replays(net)


def test_an_export_is_held_across_a_switch_only_if_that_has_an_impedance():
    net = new_england()
    pp.create_switch(net, 13, 14, "b", z_ohm=20.0)

    def export_of_first_area(net):
        return exports(net)[0] + (net.res_switch.p_from_mw[0] - net.res_switch.p_to_mw[0]) / 2

    mo.run_reactive_dispatch(net)
    assert export_of_first_area(net) == pytest.approx(export_of_first_area(power_flow(net)), abs=1e-4)
    net.switch["z_ohm"] = 0.0
    assert_refused(net, "switch", 0, "z_ohm", run=mo.run_reactive_dispatch)


def test_an_area_without_a_unit_draws_what_it_needs_and_is_named(caplog):
    net = two_areas()
    net.gen["controllable"], net.ext_grid["vm_pu"] = False, 1.06
    own = power_flow(net)
    mo.run_reactive_dispatch(net)
    assert "Area 'B' has no ext_grid" in caplog.text
    assert_allclose(net.res_gen.p_mw, net.gen.p_mw)
    assert assert_replays(net).res_line.pl_mw.sum() < own.res_line.pl_mw.sum() - 0.01


@pytest.mark.parametrize("zones", [[None, None], ["C", "C"]])
def test_the_losses_of_a_dc_grid_count_whatever_its_zone(zones):
    net = two_areas("converters")
    net.bus["zone"], net.bus_dc["zone"] = "A", zones
    report = mo.run_reactive_dispatch(net)
    fed = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum()
    assert sum(report.objective.values()) == pytest.approx(fed - net.load.p_mw.sum(), abs=1e-6)


def test_dc_sources_that_share_a_grid_keep_their_transfer():
    net = two_areas()
    ends = [pp.create_bus_dc(net, 100.0, zone=zone, min_vm_pu=0.9, max_vm_pu=1.1) for zone in "AB"]
    pp.create_line_dc_from_parameters(net, *ends, 1.0, 10.0, 1.0)
    for bus, vm_pu in zip(ends, (1.01, 1.0), strict=True):
        pp.create_source_dc(net, bus, vm_pu)
    net.source_dc["controllable"] = True
    mo.run_reactive_dispatch(net)
    assert net.res_line_dc.p_from_mw[0] == pytest.approx(101 * (101 - 100) / 10)


def test_the_schedule_does_not_depend_on_what_runpp_can_solve(caplog):
    """runpp misplaces an ssc that does not regulate, unless the buses are numbered from 0."""
    net = two_areas()
    pp.create_ssc(net, 2, 0.1, 10.0, 1.0, vm_internal_pu=1.03, controllable=False)
    own = power_flow(net)
    reindex_buses(net, dict(enumerate([40, 7, 93, 2, 15])))
    mo.run_reactive_dispatch(net)
    assert export(net) == pytest.approx(export(own), abs=1e-6)
    assert not caplog.text


def test_two_sources_at_a_bus_do_not_keep_the_schedule_from_being_found(caplog):
    """runpp fails on this net, whose ext_grid shares its bus with a gen."""
    net = random_net(118)
    assert net.gen.bus.isin(net.ext_grid.bus).any()
    mo.run_reactive_dispatch(net)
    assert "power flow fails" not in caplog.text
    assert_replays(net)


def test_a_net_with_neither_an_ac_nor_a_dc_power_flow_is_refused():
    net = two_areas("converters")
    pp.create_xward(net, 2, 5000.0, 0.0, 0.0, 0.0, 1.0, 30.0, 1.0)
    with pytest.raises(mo.InvalidNet, match="no dispatch to hold"):
        mo.run_reactive_dispatch(net)


def test_the_schedule_follows_pandapowers_arguments():
    net = two_areas()
    net.line[["temperature_degree_celsius", "alpha"]] = [80.0, 0.004]
    mo.run_reactive_dispatch(net, consider_line_temperature=True)
    assert export(net) == pytest.approx(export(power_flow(net, consider_line_temperature=True)), abs=1e-6)


def test_a_class_of_terms_is_told_the_area_by_name():
    net = two_areas()
    net.bus["zone"] = 2
    assert list(mo.run_reactive_dispatch(net, mo.VoltageDeviation).objective) == ["voltage_deviation_2"]
    assert net.res_bus.vm_pu.mean() == pytest.approx(1.0, abs=1e-3)


def test_infeasible_limits_are_named_or_softened():
    net = nets.feeder(load_mw=5.0, r=2.0)
    net.bus.loc[1, "min_vm_pu"] = 1.05
    with pytest.raises(mo.Infeasible, match="min_vm_pu"):
        mo.run_reactive_dispatch(net)
    assert mo.run_reactive_dispatch(net, soft_limits=True).violations.limit.tolist() == ["min_vm_pu"]


@pytest.mark.parametrize(
    ("table", "rows", "column", "value", "fault"),
    [
        ("gen", [0], "balancing", True, ("gen", 0, "balancing")),
        ("gen", [7], "controllable", False, ("gen", 7, "balancing")),
        ("bus", [3], "zone", np.nan, ("bus", 3, "zone")),
    ],
    ids=["marked twice", "marked but fixed", "bus without an area"],
)
def test_an_unclear_schedule_is_refused(table, rows, column, value, fault):
    net = new_england()
    net[table].loc[rows, column] = value
    assert_refused(net, *fault, run=mo.run_reactive_dispatch)
