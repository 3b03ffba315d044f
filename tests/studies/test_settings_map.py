"""Terms over a grid of device settings."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, input_tables, power_flow
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx

import pp_multiobj as mo

FLOW = mo.Custom("flow", lambda s: s.res("line", "p_from_mw", 0))


def loop(**limit):
    """A line of 0.005 rad per MW beside a phase shifter of 0.01, to a load of 3 MW."""
    net = nets.feeder(3.0, **limit)
    mo.create_pst(net, 0, 1, 10.0, 10.0, -2.0, 2.0)
    return net


def line_mw(degrees, percent):
    return (0.03 + np.deg2rad(degrees)) / (0.01 + 0.005 * (1 + percent / 100))


@pytest.mark.parametrize("prepared", [True, False])
def test_every_combination_is_solved_and_the_net_is_left_alone(prepared):
    net = loop()
    net.trafo["optimize"] = prepared
    if prepared:
        mo.create_line_tcsc(net, 0, -20.0, 0.0)
    before = input_tables(net)
    table = mo.map_settings(net, {("trafo", 0): [-1, 0.5], ("line", 0): iter([-50, 0, 10])}, mo.Cost() + 0 * FLOW, True)
    assert table.index.names == ["trafo 0 tap_pos", "line 0 compensation_percent"]
    assert table.flow.to_dict() == approx({(d, c): line_mw(d, c) for d in (-1, 0.5) for c in (-50, 0, 10)})
    assert_inputs_unchanged(net, before)
    assert net.res_bus.empty
    mesh = mo.plot.settings_map(table, "flow", Figure().subplots()).collections[0]
    assert_allclose(mesh.get_array(), table.flow.to_numpy().reshape(2, 3).T)


def test_a_device_that_is_not_named_stays_free():
    table = mo.map_settings(loop(), {("line", 0): [-50, 0]}, FLOW, dc=True)
    assert table.flow.tolist() == approx([line_mw(-2, -50), line_mw(-2, 0)])
    assert table.flow[-50] == approx(line_mw(-2, -50))


def test_infeasible_settings_are_blank_unless_all_are():
    net = loop(max_p_mw=2.5)
    assert mo.map_settings(net, {("trafo", 0): [0, 1]}, dc=True).cost.tolist() == approx([150, np.nan], nan_ok=True)
    with pytest.raises(mo.Infeasible, match="max_p_mw"):
        mo.map_settings(net, {("trafo", 0): [1, 2]}, dc=True)


def test_a_solve_that_fails_is_blank_and_logged(caplog):
    root = mo.Custom("root", lambda s: (s.res("trafo", "tap_pos", 0) + 0.5) ** 0.5)
    table = mo.map_settings(loop(), {("trafo", 0): [-1, 0.5]}, root)
    assert table.root.tolist() == approx([np.nan, 1], nan_ok=True)
    assert "gave up" in caplog.text


@pytest.mark.slow
def test_the_result_tells_an_infeasible_setting_from_a_failed_solve():
    """At 1 degree the line carries 3.2 MW, and at -1 the root has no value."""
    net, root = loop(max_p_mw=2.5), mo.Custom("root", lambda s: (s.res("trafo", "tap_pos", 0) + 0.5) ** 0.5)
    table = mo.map_settings(net, {("trafo", 0): [-1, 0, 1]}, root)
    failures = pd.DataFrame(table.attrs["failures"]).set_index(table.index.names)
    assert failures.infeasible.to_dict() == {-1: False, 1: True}
    assert "gave up" in failures.message[-1]
    assert "max_p_mw" in failures.message[1]
    assert len(pd.concat([table, table])) == 6
    with pytest.raises(pp.OPFNotConverged, match="gave up"):
        mo.map_settings(net, {("trafo", 0): [-1, 1]}, root)


def test_an_ac_map_matches_the_power_flow():
    net = nets.empty(2)
    net.bus.loc[0, "vn_kv"] = 110.0
    nets.grid(net, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_pos": 0, "tap_step_percent": 1.5}
    nets.trafo(net, 0, 1, tap_changer_type="Ratio", **taps)
    pp.create_load(net, 1, 20.0, 8.0)
    pp.create_shunt(net, 1, -3.0, max_step=2)
    table = mo.map_settings(net, {("trafo", 0): [-2, 1], ("shunt", 0): [0, 2]}, mo.Losses())
    for (tap, step), losses in table.losses.items():
        held = copy.deepcopy(net)
        held.trafo["tap_pos"], held.shunt["step"] = tap, step
        assert losses == approx(power_flow(held).res_trafo.pl_mw[0], abs=1e-6)
    assert len(table) == 4


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({}, r"\(table, index\)"),
        ([("trafo", 0)], r"\(table, index\)"),
        ({"trafo": [0]}, r"\(table, index\)"),
        ({("gen", 0): [0]}, r"\(table, index\)"),
        ({("trafo", 7): [0]}, "no row 7"),
        ({("trafo", 0): 1}, "a list of numbers"),
        ({("trafo", 0): []}, "a list of numbers"),
        ({("trafo", 0): [np.nan]}, "a list of numbers"),
    ],
)
def test_nonsense_is_refused_with_advice(settings, advice):
    with pytest.raises(ValueError, match=advice):
        mo.map_settings(loop(), settings)
