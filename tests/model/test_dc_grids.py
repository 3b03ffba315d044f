"""Converters and DC grids."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays, power_flow
from device_nets import assert_beats_sweep, assert_refused, blank, both_forms, built_once, swept_costs, two_paths
from pytest import approx

import pp_multiobj as mo

KV = 200.0


def congested():
    net = two_paths()
    nets.line(net, 0, 2, r=1.0, x=10.0)
    return net


@built_once
def with_link(sn_mva=50.0, ends=(0, 1), **columns):
    net = congested()
    mo.create_hvdc_link(net, *ends, sn_mva, KV, 40.0, **columns)
    return net


def dc_buses(net, count, **columns):
    return [pp.create_bus_dc(net, KV, **columns) for _ in range(count)]


def dc_line(net, start, end, r=2.0, mw=200.0, **columns):
    return pp.create_line_dc_from_parameters(net, start, end, 1.0, r, mw / KV, max_loading_percent=100.0, **columns)


@built_once
def meshed(**columns):
    """Three converters on a ring that also has a bus with nothing but a load."""
    net = congested()
    dc_buses(net, 4, min_vm_pu=0.95, max_vm_pu=1.05)
    for start in range(4):
        dc_line(net, start, (start + 1) % 4, r=2.0 + start, mw=30.0 if start == 0 else 200.0)
    for bus in range(3):
        mo.create_vsc(net, bus, bus, 100.0, **columns)
    pp.create_load_dc(net, 3, 20.0, scaling=0.5)
    return net


@built_once
def offshore(table="sgen", **columns):
    net = congested()
    platform, turbines = pp.create_buses(net, 2, 66.0, min_vm_pu=0.95, max_vm_pu=1.05)
    nets.line(net, platform, turbines, r=0.3, x=1.0)
    nets.unit(net, table, turbines, 60.0, price=1.0, q=10.0)
    mo.create_hvdc_link(net, 1, platform, 50.0, KV, 80.0, **columns)
    return net


@both_forms
@pytest.mark.parametrize("ends", [(0, 1), (1, 0)], ids=["forward", "backward"])
def test_link_beats_a_sweep_and_replays(run, ends):
    net, sign = with_link(ends=ends), ends[1] - ends[0]
    costs = swept_costs(net, run, "vsc", [{"control_value_dc": [1.0, sign * mw]} for mw in (-20.0, 20.0, 47.0)])
    run(net)
    assert_beats_sweep(net.res_cost, costs, matters=1000)
    assert sign * net.res_line_dc.p_from_mw[0] > 45
    assert_replays(net)


def test_losses_and_mva_circle():
    net = with_link()
    net.vsc["min_q_mvar"], net.vsc["max_q_mvar"] = [30.0, np.nan], np.nan
    report = mo.runopp(net)
    result, vsc = net.res_vsc, net.vsc
    assert result.loc[0, ["p_mw", "q_mvar"]].tolist() == approx([40, 30], abs=1e-3)
    assert {"sn_mva", "min_q_mvar"} <= set(report.binding.limit[report.binding.table == "vsc"])
    idle = vsc.pl_dc_mw * result.vm_dc_pu**2
    ac = vsc.r_ohm * (result.p_mw**2 + result.q_mvar**2) / (110 * result.vm_pu) ** 2
    dc = vsc.r_dc_ohm * ((result.p_dc_mw - idle) / (KV * result.vm_dc_pu)) ** 2
    assert (result.p_mw + result.p_dc_mw).tolist() == approx((idle + ac + dc).tolist(), abs=1e-5)
    assert net.res_line_dc.pl_mw[0] == approx(net.res_line_dc.i_ka[0] ** 2 * 40 * net.line_dc.r_ohm_per_km[0])


@both_forms
def test_line_rating(run):
    net = with_link(max_i_ka=0.1, parallel=2, df=0.8, max_loading_percent=50.0)
    report = run(net)
    assert net.res_line_dc.i_ka[0] == approx(0.08)
    assert net.res_line_dc.p_from_mw[0] == approx(16 * (1.05 if run is mo.runopp else 1), abs=1e-3)
    assert "line_dc" in set(report.binding.table)
    assert_replays(net)


def test_voltage_band_limits_the_transfer():
    net = with_link(r_ohm_per_km=5.0)
    mo.runopp(net)
    assert net.res_bus_dc.vm_pu.tolist() == approx([1.05, 0.95])
    assert net.res_line_dc.p_from_mw[0] == approx(1.05 * 0.1 * KV**2 / 200)
    assert_replays(net)


def test_without_a_ceiling_the_holder_keeps_its_voltage():
    net = with_link()
    net.bus_dc["max_vm_pu"] = np.nan
    net.vsc.at[0, "control_value_dc"] = 1.02
    mo.runopp(net)
    assert net.res_bus_dc.vm_pu[0] == approx(1.02)


@pytest.mark.parametrize(
    ("ac_mode", "ac_value", "dc_modes", "dc_values"),
    [
        ("q_mvar", -8.0, ["vm_pu", "p_mw"], [1.0, 20.0]),
        ("vm_pu", 1.01, ["vm_pu", "p_mw"], [1.0, -10.0]),
        ("vm_pu", 0.99, ["p_mw", "vm_pu"], [-15.0, 1.0]),
        ("q_mvar", 5.0, ["vm_pu", "vm_pu"], [1.0, 0.998]),
    ],
)
def test_without_optimize_converters_keep_their_modes(ac_mode, ac_value, dc_modes, dc_values):
    net = with_link(100.0, ends=(0, 2), optimize=False)
    net.gen["controllable"], net.gen["p_mw"] = False, 110.0
    net.vsc.loc[1, ["control_mode_ac", "control_value_ac"]] = ac_mode, ac_value
    net.vsc["control_mode_dc"], net.vsc["control_value_dc"] = dc_modes, dc_values
    flow = power_flow(net)
    mo.runopp(net)
    for table in ("res_vsc", "res_line_dc", "res_bus_dc"):
        pd.testing.assert_frame_equal(net[table][flow[table].columns], flow[table], atol=1e-4, obj=table)
    pd.testing.assert_frame_equal(assert_replays(net).vsc, net.vsc)


@pytest.mark.parametrize("optimize", [False, True])
def test_voltage_mode_at_a_generators_bus_replays(optimize):
    net = with_link(optimize=optimize)
    net.vsc.loc[1, ["control_mode_ac", "control_value_ac"]] = "vm_pu", 0.99
    net.vsc["controllable"] = False
    mo.runopp(net)
    assert (net.res_bus.vm_pu[1] == approx(0.99)) != optimize
    assert_replays(net)


@both_forms
def test_meshed_grid_beats_a_sweep_and_replays(run):
    net = meshed()
    settings = [{"control_value_dc": [1.0, one, two]} for one, two in ((0.0, 0.0), (25.0, 0.0), (0.0, 35.0))]
    costs = swept_costs(net, run, "vsc", settings)
    run(net)
    assert_beats_sweep(net.res_cost, costs, matters=1000)
    assert net.res_line_dc.loading_percent[0] == approx(100)
    assert_replays(net, through_json=run is mo.rundcopp)


@both_forms
def test_dc_prices_are_finite_differences(run):
    net = meshed()
    probe = pp.create_load_dc(net, 0, 0.0)
    run(net)
    prices = net.res_bus_dc.lam_p.copy()
    assert prices.max() > prices.min() + 10
    for bus in (1, 3):
        costs = []
        for mw in (-0.05, 0.05):
            net.load_dc.loc[probe, ["bus_dc", "p_dc_mw"]] = bus, mw
            run(net)
            costs.append(net.res_cost)
        assert prices[bus] == approx((costs[1] - costs[0]) / 0.1, abs=0.01)


@both_forms
def test_two_dc_grids_and_a_back_to_back_station(run):
    net = with_link(15.0)
    mo.create_hvdc_link(net, 1, 0, 10.0, 80.0, 10.0)
    (shared,) = dc_buses(net, 1, max_vm_pu=1.05)
    for bus in (0, 1):
        mo.create_vsc(net, bus, shared, 20.0)
    run(net)
    assert net.res_vsc.p_mw[[0, 3, 4]].tolist() == approx([15, 10, 20], abs=0.01)
    assert_replays(net)


@pytest.mark.parametrize("table", ["sgen", "gen"])
def test_offshore_island_is_fed_by_its_converter(table):
    net = offshore(table)
    mo.runopp(net)
    assert np.hypot(*net.res_vsc.loc[1, ["p_mw", "q_mvar"]]) == approx(50)
    assert net.res_bus.lam_p[4] == approx(1)
    assert assert_replays(net).vsc.control_mode_ac[1] == "slack"


def test_offshore_island_in_the_linear_form():
    """rundcpp gives NaN behind a slack converter."""
    net = offshore()
    mo.rundcopp(net)
    assert net.res_cost == approx(50 * 1 + 80 * 20 + 20 * 60)
    assert net.res_bus.va_degree[[3, 4]].tolist() == approx([0, np.rad2deg(50 * 1.0 / 66**2)])


@both_forms
def test_slack_converter_without_optimize_passes_what_its_island_makes(run):
    net = offshore(optimize=False)
    net.vsc.loc[1, ["control_mode_ac", "control_value_ac"]] = "slack", 1.02
    net.sgen["max_p_mw"] = 30.0
    run(net)
    assert net.res_vsc.p_mw[1] == approx(30 - net.res_line.pl_mw[3])
    if run is mo.runopp:
        assert net.res_bus.vm_pu[3] == approx(1.02)
        assert_replays(net)


@pytest.mark.parametrize("optimize", [False, True])
def test_island_with_two_converters(optimize):
    net = offshore(optimize=optimize)
    mo.create_hvdc_link(net, 2, 4, 70.0, KV, 80.0, optimize=optimize)
    net.vsc.loc[[1, 3], ["control_mode_ac", "control_value_ac"]] = "slack", 1.0
    mo.runopp(net)
    assert net.res_sgen.p_mw[0] == approx(60)
    assert_replays(net)


@built_once
def with_dc_units(controllable):
    """A source at 30 and a load that bids 45, both one line away from a converter at the dear bus."""
    net = congested()
    dc_buses(net, 3, min_vm_pu=0.95, max_vm_pu=1.05)
    dc_line(net, 0, 1), dc_line(net, 1, 2)
    source = pp.create_source_dc(net, 0, 1.01, min_p_mw=0.0, max_p_mw=80.0, controllable=controllable)
    load = pp.create_load_dc(net, 2, 5.0, scaling=2.0, controllable=True, min_p_mw=0.0, max_p_mw=40.0)
    pp.create_poly_cost(net, source, "source_dc", 30.0)
    pp.create_poly_cost(net, load, "load_dc", -45.0)
    mo.create_vsc(net, 1, 1, 50.0)
    return net


@pytest.mark.parametrize("controllable", [False, True])
def test_dc_units_are_dispatched(controllable):
    net = with_dc_units(controllable)
    mo.rundcopp(net)
    assert [net.res_source_dc.p_dc_mw[0], net.res_load_dc.p_dc_mw[0]] == approx([80, 30])
    assert net.res_bus_dc.lam_p.tolist() == approx([45] * 3)
    assert net.res_cost == approx(80 * 20 + 20 * 60 + 80 * 30 - 30 * 45)
    assert_replays(net)
    mo.runopp(net)
    assert net.res_bus_dc.vm_pu[0] == approx(1.05 if controllable else 1.01, abs=1e-5)
    flow = assert_replays(net, through_json=controllable)
    assert [flow.res_source_dc.p_dc_mw[0], flow.res_load_dc.p_dc_mw[0]] == approx([80, net.res_load_dc.p_dc_mw[0]])


def test_source_without_a_ceiling_keeps_its_voltage():
    net = with_dc_units(True)
    net.bus_dc["max_vm_pu"] = np.nan
    mo.runopp(net)
    assert net.res_bus_dc.vm_pu[0] == approx(1.01)


def test_source_at_a_converters_bus():
    """runpp ignores such a source."""
    net = with_dc_units(False)
    net.source_dc["bus_dc"] = 1
    mo.runopp(net)
    drawn = net.res_vsc.p_dc_mw[0] + net.res_load_dc.p_dc_mw[0] + net.res_line_dc.pl_mw.sum()
    assert [net.res_source_dc.p_dc_mw[0], drawn] == approx([80, 80])


def test_source_at_a_later_bus():
    """runpp diverges there. The grid is symmetrical, so the optimum is that with source and load swapped."""
    net, swapped = with_dc_units(True), with_dc_units(True)
    swapped.source_dc["bus_dc"], swapped.load_dc["bus_dc"] = 2, 0
    mo.runopp(net), mo.runopp(swapped)
    assert swapped.res_bus_dc.vm_pu.tolist() == approx(net.res_bus_dc.vm_pu.tolist()[::-1])


def test_two_converters_at_an_islands_bus():
    """runpp refuses their different modes."""
    net = offshore()
    mo.create_hvdc_link(net, 2, 3, 70.0, KV, 80.0)
    mo.runopp(net)
    assert net.res_vsc.p_mw[[1, 3]].sum() == approx(60 - net.res_line.pl_mw[3])


@pytest.mark.parametrize(("columns", "factor"), [({}, 1.2), ({"alpha": 0.003}, 1.15)])
def test_a_warm_line_has_its_own_temperature(columns, factor):
    """runpp takes those of the AC lines, and raises unless there are as many."""
    net = with_link(r_ohm_per_km=0.1)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 20.0, 0.004
    net.line_dc = net.line_dc.assign(temperature_degree_celsius=70.0, **columns)
    mo.runopp(net, consider_line_temperature=True)
    assert net.res_line_dc.pl_mw[0] == approx(net.res_line_dc.i_ka[0] ** 2 * 4 * factor)
    with pytest.raises(ValueError, match="broadcast"):
        power_flow(net, consider_line_temperature=True)


def test_two_voltage_holders_fix_the_flow_in_the_linear_form():
    """rundcpp ignores their set points."""
    net = with_link(optimize=False, r_ohm_per_km=0.1)
    net.vsc["control_mode_dc"], net.vsc["control_value_dc"] = "vm_pu", [1.0, 0.998]
    mo.rundcopp(net)
    assert net.res_line_dc.p_from_mw[0] == approx(0.002 * KV**2 / 4)


@pytest.mark.parametrize(
    ("run", "table", "row"),
    [
        (mo.runopp, "vsc", 0),
        (mo.runopp, "line_dc", 0),
        (mo.runopp, "bus_dc", 3),
        (mo.rundcopp, "vsc", 0),
        (mo.rundcopp, "load_dc", 0),
    ],
)
def test_row_out_of_service_is_as_good_as_absent(run, table, row):
    net = meshed()
    absent = copy.deepcopy(net)
    net[table].at[row, "in_service"] = False
    absent[table] = absent[table].drop(row)
    if table == "bus_dc":
        absent.line_dc, absent.load_dc = absent.line_dc.iloc[:2], absent.load_dc.iloc[:0]
    run(net), run(absent)
    assert net.res_cost == approx(absent.res_cost)
    # At a line's end on a dead bus, runpp reports the voltage of another bus.
    assert_replays(absent if table == "bus_dc" else net)


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("vsc", {"bus": 9}),
        ("vsc", {"bus_dc": 9}),
        ("vsc", {"sn_mva": -1.0}),
        ("vsc", {"r_dc_ohm": 0.0}),
        ("vsc", {"control_mode_dc": "p_mw", "optimize": False}),
        ("vsc", {"control_mode_dc": "vm_pu_diff_p"}),
        ("vsc", {"control_value_dc": np.nan}),
        ("vsc", {"control_value_ac": 0.0, "control_mode_ac": "vm_pu", "optimize": False}),
        ("line_dc", {"to_bus_dc": 9}),
        ("line_dc", {"r_ohm_per_km": 0.0}),
        ("bus_dc", {"min_vm_pu": 1.1}),
        ("load_dc", {"min_p_mw": 5.0, "max_p_mw": 1.0, "controllable": True}),
    ],
)
def test_bad_data_names_its_row(table, cells):
    net = meshed()
    net[table] = net[table].assign(**cells)
    assert_refused(net, table, 0, next(iter(cells)))


def test_dc_load_that_nothing_feeds_is_refused():
    net = blank(1)
    nets.grid(net, 0)
    pp.create_load_dc(net, *dc_buses(net, 1), 5.0)
    assert_refused(net, "load_dc", 0, "bus_dc")
