"""Profiles in all their forms, and bad ones."""

import logging

import nets
import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
from all_devices import everything
from checks import assert_replays
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData
from period_checks import assert_series, battery, both_forms, frame, prices, slow_unit, tapped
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


def test_the_nets_controllers_supply_the_profiles(caplog):
    net = tapped()
    nets.unit(net, "load", 1, 1.0, controllable=False)
    source = DFData(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]}, index=[7, 8]))
    ConstControl(net, "load", "p_mw", [1, 0], ["a", "b"], source, scale_factor=2.0)
    ConstControl(net, "load", "q_mvar", 0, "a", source)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    with caplog.at_level(logging.WARNING):
        schedule = mo.run_multiperiod(net)
    assert schedule["res_load.p_mw"].to_dict("index") == {7: approx({0: 6, 1: 2}), 8: approx({0: 10, 1: 4})}
    assert "DiscreteTapControl is not run" in caplog.text
    assert schedule.net_at(8).controller.empty
    with pytest.raises(KeyError, match="no step 0"):
        schedule.net_at(0)


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        (
            {("load", "q_mvar"): frame([1.0, 2.0, 3.0])},
            "load, q_mvar: the profile has the step 2, which that of poly_cost",
        ),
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


@pytest.mark.parametrize(
    ("key", "cure"),
    [(("sgen", "p_mw"), "Give it as max_p_mw"), (("load", "max_p_mw"), "Set controllable to True")],
)
def test_a_profile_without_effect_gets_a_warning_with_the_cure(key, cure, caplog):
    with caplog.at_level(logging.WARNING):
        mo.run_multiperiod(slow_unit(), {key: frame([1.0, 2.0]), ("gen", "p_mw"): pd.DataFrame()}, dc=True)
    assert f"{key[0]} 0: the profile of {key[1]} has no effect" in caplog.text
    assert cure in caplog.text


def test_column_labels_from_a_csv_file_are_read():
    assert mo.run_multiperiod(nets.feeder(), {("load", "p_mw"): frame([1, 2], element="0")}, dc=True).cost == approx(
        150
    )
