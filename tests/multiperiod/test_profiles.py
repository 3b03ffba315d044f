"""Profiles in all their forms, and bad ones."""

import logging

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from all_devices import everything
from checks import assert_replays
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, run_timeseries
from pandapower.timeseries.data_source import DataSource
from period_checks import assert_series, battery, both_forms, frame, prices, tapped
from pytest import approx

import pp_multiobj as mo


@both_forms
@pytest.mark.parametrize("linked", [False, True])
def test_without_storage_or_ramps_the_steps_are_separate_opfs(dc, linked):
    net, steps = pn.case9(), pd.date_range("2026-01-01", periods=3, freq="15min")
    profiles = {
        ("load", "p_mw"): pd.DataFrame({2: [90.0, 110.0, 130.0], 0: [70.0, 80.0, 60.0]}, steps),
        ("gen", "max_p_mw"): frame([300.0, 80.0, np.inf], steps),
        "poly_cost.cp1_eur_per_mw": frame([1.0, 9.0, 2.0], steps, 1),
        ("line", "in_service"): frame([True, False, True], steps, 4)[::-1],
    }
    budget = mo.Total(mo.Cost()) <= 1e6 if linked else None
    schedule = mo.run_multiperiod(net, profiles, 0.25, dc, constraints=budget)
    assert schedule["res_bus.lam_p"].index.equals(steps)
    costs = []
    for step in steps:
        for key, values in profiles.items():
            table, column = key.split(".") if isinstance(key, str) else key
            net[table].loc[values.columns, column] = values.loc[step]
        costs.append((mo.rundcopp if dc else mo.runopp)(net).cost)
        assert_series(schedule["res_bus.lam_p"].loc[step], net.res_bus.lam_p, 1e-3)
        assert_series(schedule["load.p_mw"].loc[step], net.load.p_mw)
    assert schedule.cost == approx(0.25 * sum(costs), rel=1e-7)
    assert_replays(schedule.net_at(1))


@both_forms
def test_every_device_and_a_switch_in_linked_steps(dc):
    net = everything()
    net.gen["max_ramp_mw_per_hour"] = 25.0
    profiles = {("load", "scaling"): frame([0.8, 1.0, 0.9])}
    schedule = mo.run_multiperiod(net, profiles, dc=dc, objective=mo.Cost() + 0.1 * mo.TapMoves())
    assert schedule["res_gen.p_mw"][0].diff().abs().max() == approx(25.0, abs=1e-3)
    if not dc:
        assert_replays(schedule.net_at(2))


def test_a_switch_may_open():
    net = nets.zoo(asymmetric=False)
    net.storage["soc_percent"] = 50.0
    schedule = mo.run_multiperiod(net, {("switch", "closed"): frame([1, 0], element=1)})
    assert (schedule["res_line.p_from_mw"][1].abs() > 0.1).tolist() == [True, False]
    assert_replays(schedule.net_at(1))


def test_the_nets_controllers_supply_the_profiles():
    net = tapped()
    nets.unit(net, "load", 1, 1.0, controllable=False)
    source = DFData(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]}, index=[7, 8]))
    ConstControl(net, "load", "p_mw", [1, 0], ["a", "b"], source, scale_factor=2.0)
    ConstControl(net, "load", "q_mvar", 0, "a", source)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    schedule = mo.run_multiperiod(net)
    assert schedule["res_load.p_mw"].to_dict("index") == {7: approx({0: 6, 1: 2}), 8: approx({0: 10, 1: 4})}
    assert schedule.net_at(8).controller.empty
    with pytest.raises(KeyError, match="no step 0"):
        schedule.net_at(0)
    net.trafo["optimize"] = False
    assert mo.run_multiperiod(net, soft_limits=True).net_at(8).controller.index.tolist() == [2]


class Squares(DataSource):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return time_step**2 * scale_factor


@pytest.mark.parametrize("dtype", [float, object])
def test_controllers_set_what_they_set_in_pandapowers_time_series(dtype):
    net = nets.feeder()
    pp.create_loads(net, [1] * 4, 1.0)
    source = DFData(pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": [4.0, 5.0, 6.0]}, dtype=dtype))
    ConstControl(net, "load", "p_mw", [0, 1], "a", source, scale_factor=0.5, level=1)
    ConstControl(net, "load", "p_mw", [1, 2, 3], ["b", "b", "a"], source, scale_factor=1.5, order=5)
    ConstControl(net, "load", "p_mw", 2, "a", source, order=1)
    ConstControl(net, "load", "p_mw", 3, "b", source, order=9, in_service=False)
    ConstControl(net, "load", "p_mw", 4, "any", Squares(), scale_factor=2.0)
    ConstControl(net, "sgen", "p_mw", [], [], source)
    schedule = mo.run_multiperiod(net, prices([10.0, 20.0], [1, 2]), dc=True)
    seen = []
    run_timeseries(net, [1, 2], run=lambda net, **_: seen.append(net.load.p_mw.tolist()) or mo.rundcopp(net))
    assert_series(schedule["res_load.p_mw"], [*seen[0], *seen[-1]])


def test_a_profile_replaces_a_controller_and_run_control_leaves_all_out():
    net = nets.feeder(5.0)
    ConstControl(net, "load", "p_mw", 0, 0, DFData(frame([1.0])))
    assert mo.run_multiperiod(net, {("load", "p_mw"): frame([2.0, 3.0], element="0")}, dc=True).cost == approx(250)
    with pytest.raises(mo.InvalidNet, match=r"load, p_mw: the profile lacks the step 1.* controller 0"):
        mo.run_multiperiod(net, prices([1.0, 2.0]), dc=True)
    assert mo.run_multiperiod(net, prices([1.0, 2.0]), dc=True, run_control=False).cost == approx(15)


@both_forms
def test_the_power_of_a_controllable_sgen_is_what_is_available(dc):
    net = nets.feeder(9.0)
    nets.unit(net, "sgen", 1, 4.0, min_p_mw=0.5, scaling=0.5)
    sun = {("sgen", "p_mw"): frame([0.0, 3.0, 12.0, 6.0])}
    schedule = mo.run_multiperiod(net, sun | prices([50.0, 50.0, 50.0, -5.0]), dc=dc)
    assert_series(schedule["res_sgen.p_mw"], [0, 1.5, 4, 0.5])
    assert net.sgen.max_p_mw[0] == 4


@pytest.mark.parametrize("form", [list, np.array, str])
@pytest.mark.parametrize("ramp", [np.nan, 9.0])
def test_the_points_of_a_stepped_cost_have_a_profile(form, ramp):
    net = nets.feeder(9.0)
    pp.create_sgen(net, 1, 0.0, controllable=True, max_p_mw=8.0, max_ramp_mw_per_hour=ramp)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 8, 1]])
    bids = [form([[0, 1, 20], [1, 8, 70]]), form([[0, 2, 5], [2, 6, 30], [6, 8, 60]])]
    schedule = mo.run_multiperiod(net, {("pwl_cost", "points"): pd.DataFrame({0: bids})}, dc=True)
    assert_series(schedule["res_cost"], [20 + 8 * 50, 10 + 120 + 3 * 50], 1e-3)
    with pytest.raises(mo.InvalidNet, match=r"pwl_cost 0, points: must be a list .* at step 1"):
        mo.run_multiperiod(net, {("pwl_cost", "points"): pd.DataFrame({0: [bids[0], None]})}, dc=True)


def test_slack_weights_have_a_profile():
    net = nets.feeder(9.0)
    pp.create_gen(net, 1, 2.0, controllable=False, slack_weight=0.0)
    pp.create_sgen(net, 1, 4.0)
    weights = {("gen", "slack_weight"): frame([1.0, 3.0])}
    schedule = mo.run_multiperiod(net, weights, dc=True, contingencies=[("sgen", 0)], distributed_slack=True)
    assert_series([schedule.net_after(step, ("sgen", 0)).res_gen.p_mw for step in (0, 1)], [2 + 2, 2 + 3])


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        (
            {("load", "q_mvar"): frame([1.0, 2.0, 3.0])},
            "load, q_mvar: the profile has the step 2, which that of poly_cost",
        ),
        ({("load", "p_mw"): frame([1.0, 2.0], pd.date_range("2026", periods=2))}, "has steps of type datetime64"),
        ({("load", "p_mw"): frame([1.0], [1])}, "load, p_mw: the profile lacks the step 0"),
        ({("load", "p_mw"): frame([1.0, 2.0, 3.0], [0, 1, 1])}, "has the step 1 twice"),
        ({("load", "p_mw"): frame([1.0, 2.0], element=4)}, "load 4, p_mw: has a profile, but is not in net.load"),
        ({("load", "p_kw"): frame([1.0, 2.0])}, "load, p_kw: .* Did you mean 'p_mw'"),
        ({("loads", "p_mw"): frame([1.0, 2.0])}, "loads, p_mw: has a profile, but is no table"),
        ({("load", "bus"): frame([0, 1])}, "load, bus: has a profile, but is no number or flag"),
        ({("load", "p_mw"): frame(["1", "much"])}, "load 0, p_mw: the profile is not a number at step 1"),
        ({("load", "p_mw"): frame([1.0, np.nan])}, "load 0, p_mw: the profile is blank at step 1"),
        ({("load", "p_mw"): frame([np.inf, 1.0])}, "load 0, p_mw: the profile is infinite at step 0"),
        ({("line", "in_service"): frame([1, 2])}, "line 0, in_service: the profile must be True or False at step 1"),
        ({("storage", "max_p_mw"): frame([1.0, -3.0])}, "storage 0, min_p_mw: is above max_p_mw at step 1"),
        ({("storage", "soc_percent"): frame([1.0, 3.0])}, "soc_percent: holds for the whole schedule"),
        ({"poly_cost.cp1_eur_per_mw": frame([1.0, 3.0])}, "has two profiles"),
        ({("load", "p_mw"): [1.0, 2.0]}, "must be a DataFrame"),
        ({"load": frame([1.0, 2.0])}, "is a table and a column"),
    ],
)
def test_a_bad_profile_is_named(profiles, message):
    with pytest.raises(mo.InvalidNet, match=message):
        mo.run_multiperiod(battery(), prices([1.0, 2.0]) | profiles, dc=True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hours": [1.0]}, "hours must be one number, or one for each of the 2 steps"),
        ({"hours": 0}, "hours must be positive"),
        ({"window": 0}, "window must be"),
        ({"overlap": 1}, "overlap must be"),
        ({"window": 1, "cyclic": True}, "cyclic=True needs all steps"),
        ({"profiles": None}, "There are no steps"),
    ],
)
def test_a_bad_argument_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        mo.run_multiperiod(battery(), **{"profiles": prices([1.0, 2.0])} | keywords)


@pytest.mark.parametrize("name", ["cyclic", "distributed_slack"])
def test_a_word_does_not_count_as_true(name):
    with pytest.raises(TypeError, match=f"{name} must be True or False, not 'no'"):
        mo.run_multiperiod(battery(), prices([1.0, 2.0]), **{name: "no"})


@pytest.mark.parametrize(("name", "controllable"), [("p_mw", True), ("max_p_mw", False)])
def test_a_profile_with_two_readings_is_refused_with_both(name, controllable):
    net = nets.feeder()
    nets.unit(net, "load", 1, 3.0, controllable=controllable)
    profiles = {("load", name): frame([1.0, 2.0], element=1), ("gen", "p_mw"): pd.DataFrame()}
    with pytest.raises(mo.InvalidNet, match=f"load 1, {name}: .* Set controllable to {not controllable}.* give"):
        mo.run_multiperiod(net, profiles, dc=True)


def test_the_profile_of_a_set_point_that_the_opf_chooses_gets_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        mo.run_multiperiod(battery(), {("storage", "p_mw"): frame([1.0, 2.0])}, dc=True)
    assert "storage 0: the profile of p_mw has no effect" in caplog.text


@pytest.mark.parametrize(("count", "message"), [(10**6, "At most 110,000 steps"), (10**7, "at most 2,000,000 steps")])
def test_too_many_steps_are_refused(count, message):
    with pytest.raises(ValueError, match=message):
        mo.run_multiperiod(battery(), prices(np.ones(count)), dc=True)


def test_column_labels_from_a_csv_file_are_read():
    assert mo.run_multiperiod(nets.feeder(), {("load", "p_mw"): frame([1, 2], element="0")}, dc=True).cost == approx(
        150
    )
