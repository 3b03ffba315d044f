"""Decentralised voltage control on a net that changes from step to step. runpp on each step's net is the judge."""

import copy
import logging
from concurrent.futures import ThreadPoolExecutor

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from area_nets import TAP, export, run, two_areas, untimed
from checks import assert_inputs_unchanged, assert_replays, input_tables, power_flow
from device_nets import built_once
from numpy.testing import assert_allclose
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_multiobj as mo
from pp_multiobj.areas.decentralised.equivalents import EQUIVALENTS, PQ

LOADS = {
    ("load", "p_mw"): pd.DataFrame({0: [36.0, 20.0], 1: [50.0, 75.0]}),
    ("load", "q_mvar"): pd.DataFrame({1: [15.0, 30.0]}),
    ("gen", "p_mw"): pd.DataFrame({1: [5.0, 12.0]}),
}


@built_once
def meshed():
    """The tie lines are 3 and 4, and 4 has switch 0. In B, line 5 closes a ring, and trafo 0 lies beside line 1."""
    net = two_areas()
    pp.create_switch(net, 0, nets.line(net, 0, 3, r=6.0, x=30.0, c=200.0), "l")
    nets.line(net, 3, 4, r=3.0, x=12.0)
    pp.create_transformer_from_parameters(net, 2, 3, 40.0, 110.0, 110.0, 0.5, 12.0, 0.0, 0.0, optimize=True, **TAP)
    section = pp.create_bus(net, 110.0, zone="B", min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_switch(net, 4, section, "b")
    nets.line(net, 2, section, r=3.0, x=12.0)
    pp.create_load(net, section, 8.0, 3.0)
    return net


def switching(table, row, *states):
    return {(table, "closed" if table == "switch" else "in_service"): pd.DataFrame({row: states})}


def at_row(net, profiles, number):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        for row in frame:
            net[table].loc[row, column] = frame[row].iloc[number]
    return net


def assert_last_step_is_runpps(net, profiles, **keywords):
    """The set points give the same state in runpp, with the export of the step's own power flow."""
    before, report = input_tables(net), run(net, profiles=profiles, iterations=None, **keywords)
    assert report.failure is None and report.iterations == len(next(iter(profiles.values())))
    assert_inputs_unchanged(net, before)
    last = at_row(net, profiles, -1)
    flow = assert_replays(last)
    assert export(flow) == pytest.approx(export(power_flow(last)), abs=1e-5)
    losses = flow.res_line.pl_mw.sum() + flow.res_trafo.pl_mw.sum()
    assert report.history.cost.iloc[-1] == pytest.approx(losses, abs=1e-5)
    return report


def test_each_load_follows_its_own_profile():
    net = two_areas()
    report = assert_last_step_is_runpps(net, LOADS)
    assert_allclose(net.res_load, [[20.0, 10.0], [75.0, 30.0]])
    assert net.res_gen.p_mw[1] == pytest.approx(12.0)
    assert report.history.cost[0] == pytest.approx(power_flow(two_areas()).res_line.pl_mw.sum(), abs=1e-6)
    last = at_row(two_areas(), LOADS, -1)
    last.gen["min_p_mw"], last.gen["max_p_mw"] = [0.0, 12.0], [999.0, 12.0]
    middle = mo.Custom("export", lambda s: (s.res("line", "p_from_mw", 3) - s.res("line", "p_to_mw", 3)) / 2)
    optimum = mo.runopp(last, objective=mo.Losses(), constraints=[middle == export(power_flow(last))])
    assert report.history.central_cost[2] == pytest.approx(optimum.objective["losses"], rel=1e-5)


def test_a_tie_line_goes_out_of_service():
    net = meshed()
    assert_last_step_is_runpps(net, switching("line", 3, True, False))
    assert net.res_line.p_from_mw[3] == 0


@pytest.mark.slow
@pytest.mark.parametrize("equivalent", ["pq", "nps"])
@pytest.mark.parametrize(
    ("table", "row"), [("line", 5), ("switch", 0), ("switch", 1), ("trafo", 0), ("gen", 0), ("load", 2), ("bus", 4)]
)
@pytest.mark.parametrize("is_on", [True, False], ids=["off", "on"])
def test_any_element_may_be_switched(table, row, is_on, equivalent):
    profiles = switching(table, row, is_on, not is_on, not is_on)
    assert_last_step_is_runpps(at_row(meshed(), profiles, 0), profiles, equivalent=equivalent)


@pytest.mark.slow
@pytest.mark.parametrize("equivalent", EQUIVALENTS)
def test_every_equivalent_follows_a_tie_line_out_and_in_under_changing_loads(equivalent):
    assert_last_step_is_runpps(meshed(), LOADS | switching("line", 4, False, True), equivalent=equivalent)


@pytest.mark.slow
def test_after_an_outage_the_operators_settle_where_they_would_on_that_net():
    profiles = switching("line", 3, True, *[False] * 30)
    found = run(meshed(), memory=0.2, iterations=None, profiles=profiles)
    expected = run(at_row(meshed(), profiles, -1), memory=0.2, iterations=30)
    assert (found.status, found.iterations) == ("convergent", 31)
    assert found.history.cost.iloc[-1] == pytest.approx(expected.history.cost.iloc[-1], rel=1e-4)


def recorded(net, profiles):
    """Return the measurements of each equivalent that the operator of A has had."""
    seen = []

    class Recorder(PQ):
        def __init__(self, memory):
            super().__init__(memory)
            seen.append([])

        def observe(self, measurement):
            super().observe(measurement)
            seen[-1].append(measurement)

    assert run(net, equivalent={"A": Recorder, "B": "pq"}, iterations=None, profiles=profiles).failure is None
    return seen


@pytest.mark.slow
def test_an_equivalent_begins_anew_only_when_its_ties_change():
    profiles = switching("line", 5, False, False) | switching("switch", 0, True, False)
    first, second = recorded(meshed(), profiles)
    assert [len(each.power) for each in first] == [2] * 4  # two padded states, step 0 and step 1
    assert [len(each.power) for each in second] == [1] * 4


@pytest.mark.slow
def test_a_new_equivalent_first_measures_the_switched_net_at_the_old_set_points():
    profiles = switching("line", 4, False)
    flow = power_flow(at_row(meshed(), profiles, 0)).res_line.loc[3]
    measured = recorded(meshed(), profiles)[1][2]
    assert measured.power.real * 100 == pytest.approx((flow.p_from_mw - flow.p_to_mw) / 2, abs=1e-5)
    assert abs(measured.voltage) == pytest.approx((flow.vm_from_pu + flow.vm_to_pu) / 2, abs=1e-3)


@pytest.mark.slow
def test_measurements_keep_their_base_when_the_load_falls_a_hundredfold():
    profiles = {(table, "scaling"): pd.DataFrame({0: [0.01], 1: [0.01]}) for table in ("load", "gen")}
    net = two_areas()
    (seen,) = recorded(net, profiles)
    assert seen[-1].power.real * 100 == pytest.approx(export(net), abs=1e-5)


@pytest.mark.slow
def test_an_area_may_lose_its_supply_and_get_it_back():
    net = two_areas()
    report = assert_last_step_is_runpps(net, switching("line", 3, False, True))
    assert report.history.cost_B.isna().tolist() == [False, True, False]


@pytest.mark.slow
def test_an_area_with_a_slack_may_run_as_an_island():
    net = two_areas()
    assert_last_step_is_runpps(net, switching("line", 3, False) | {("gen", "slack"): pd.DataFrame({0: [True]})})
    assert net.res_gen.p_mw.sum() > 60


@pytest.mark.slow
def test_profiles_that_change_nothing_repeat_the_static_run():
    steps = pd.date_range("2024", periods=3, freq="30min")
    profiles = {"load.p_mw": pd.DataFrame({1: 60.0}, steps), ("line", "in_service"): pd.DataFrame({3: True}, steps)}
    found = run(two_areas(), profiles=profiles, iterations=2)
    pd.testing.assert_frame_equal(untimed(found), untimed(run(two_areas(), iterations=2)))


@pytest.mark.slow
def test_an_executor_gives_the_same_run():
    profiles = LOADS | switching("line", 4, True, False)
    with ThreadPoolExecutor(2) as executor:
        found = run(meshed(), profiles=profiles, iterations=2, executor=executor)
    pd.testing.assert_frame_equal(untimed(found), untimed(run(meshed(), profiles=profiles, iterations=2)))


@pytest.mark.slow
def test_a_step_without_a_power_flow_ends_the_run_with_the_state_before():
    net = two_areas()
    report = run(net, iterations=2, profiles={("load", "q_mvar"): pd.DataFrame({1: [20.0, 2000.0]})})
    assert (report.status, report.failure.step, report.failure.area) == ("singular", 2, None)
    assert net.res_load.q_mvar[1] == pytest.approx(20.0)
    with pytest.raises(ValueError, match=r"stale: net\.load 1, q_mvar"):
        mo.apply_setpoints(net)


@pytest.mark.slow
def test_a_step_at_which_no_control_keeps_the_limits_has_no_central_cost(caplog):
    """Each operator expects the flow of the step before on the tie line, so both have a plan."""
    net = two_areas()
    net.line["max_p_mw"] = [np.nan, np.nan, np.nan, 25.0]
    report = run(net, iterations=1, profiles={("load", "p_mw"): pd.DataFrame({1: [80.0]})})
    assert report.failure is None and report.history.central_cost.isna().tolist() == [False, True]
    assert "no solution for the net of one step" in caplog.text


def test_idle_profiles_are_named_and_a_held_dispatch_is_not(caplog):
    profiles = {(table, name): pd.DataFrame({0: [40.0]}) for table, name in (("gen", "p_mw"), ("gen", "max_p_mw"))}
    with caplog.at_level(logging.WARNING):
        run(two_areas(), iterations=0, profiles=profiles)
    assert [text for text in caplog.messages if "profile" in text] == [
        "gen 0: the profile of max_p_mw limits nothing, as active power is held. Give it as p_mw"
    ]


@pytest.mark.slow
def test_controllers_supply_no_profiles():
    net = two_areas()
    ConstControl(net, "load", "p_mw", 0, profile_name="p", data_source=DFData(pd.DataFrame({"p": [1.0]})))
    run(net, iterations=1)
    assert net.res_load.p_mw[0] == 30


@built_once
def _solved():
    net = two_areas()
    pp.create_switch(net, 1, 2, "b", closed=False)
    mo.run_reactive_dispatch(net)
    return net


@pytest.mark.parametrize(
    ("key", "cells", "words"),
    [
        (("load", "p_mw"), {1: [50.0, np.nan]}, "load 1, p_mw: the profile is blank at step b"),
        (("load", "p_mw"), {7: [1.0, 2.0]}, "load 7, p_mw: has a profile, but is not in net.load"),
        (("load", "p_kw"), {1: [1.0, 2.0]}, "load, p_kw: .* Did you mean 'p_mw'"),
        (("line", "in_service"), {3: [1, 2]}, "line 3, in_service: the profile must be True or False at step b"),
        (("switch", "closed"), {0: [False, True]}, "switch 0, z_ohm: is zero .*at step b of the profiles"),
        (("gen", "min_q_mvar"), {1: [0.0, 70.0]}, "gen 1, m.._q_mvar: .*at step b of the profiles"),
        (("ext_grid", "in_service"), {0: [True, False]}, "no slack.*at step b of the profiles"),
    ],
)
def test_a_bad_profile_is_named_and_leaves_the_net_as_it_was(key, cells, words):
    net = _solved()
    before = copy.deepcopy(net)
    with pytest.raises(mo.InvalidNet, match=words):
        run(net, iterations=None, profiles={key: pd.DataFrame(cells, ["a", "b"])})
    assert_inputs_unchanged(net, input_tables(before))
    assert net.OPF_converged and net.res_bus.equals(before.res_bus)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"profiles": LOADS, "load_profile": [1, 1]}, ValueError, "not both"),
        ({"profiles": LOADS, "iterations": 3}, ValueError, "profiles has 2 steps, too few for 3"),
        ({"profiles": {}}, ValueError, "profiles is empty"),
        ({"profiles": LOADS["load", "p_mw"]}, TypeError, "must be a dict"),
    ],
)
def test_bad_arguments_are_explained(keywords, error, words):
    with pytest.raises(error, match=words):
        run(two_areas(), **keywords)
