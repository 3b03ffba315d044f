"""One topology for all steps, and what the other studies make of the flags."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from pytest import approx
from switched_nets import ring, triangle
from topologies import after_moves, every_topology, moves_of, optima

import pp_multiobj as mo

pytestmark = pytest.mark.slow
LOADS = {("load", "p_mw"): pd.DataFrame({0: [90.0, 30.0, 120.0]})}


def assert_is_best(net, schedule, radial=False, **keywords):
    found = list(optima(every_topology(net, radial=radial), mo.run_multiperiod, **keywords))
    moves, best = min(found, key=lambda each: each[1].cost + each[1].objective.get("investment", 0))
    assert len(found) > 1 and schedule.gap == 0
    assert moves_of(schedule) == list(moves) and schedule.cost == approx(best.cost, rel=1e-6)


@pytest.mark.parametrize("hours", [[1, 3], [3, 1]])
def test_all_steps_share_the_topology_that_is_best_over_their_hours(hours):
    # Bus 2 is best fed from the side with less load.
    net, profiles = ring("switch"), {("load", "p_mw"): pd.DataFrame({0: [5.0, 0.0], 1: 0.5, 2: [0.0, 3.0]})}
    schedule = mo.run_multiperiod(net, profiles, hours)
    assert_is_best(net, schedule, radial=True, profiles=profiles, hours=hours)
    closed = schedule["res_switch.closed"]
    assert (closed.dtypes == "bool").all() and closed.nunique().tolist() == [1] * 4
    assert closed.loc[0].tolist() == [True, hours[0] == 1, hours[0] == 3, True]
    assert "topology: 2 moves" in repr(schedule)
    for step in schedule.steps:
        flow = assert_replays(pickle.loads(pickle.dumps(schedule)).net_at(step))
        assert flow.switch.closed.tolist() == closed.loc[step].tolist()


def test_moves_count_once_and_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as pool:
        objective = mo.Cost() + 100 * mo.SwitchMoves()
        schedule = mo.run_multiperiod(triangle(), LOADS, 2, dc=True, executor=pool, objective=objective)
    assert schedule.objective == approx({"cost": 2 * (900 + 300 + 1000 + 20 * 50), "switch_moves": 1})


@pytest.mark.parametrize("feature", ["storage", "size", "contingency"])
def test_switching_works_beside_other_links(feature):
    net, keywords = triangle(), {"profiles": LOADS, "dc": True}
    if feature == "contingency":
        pp.create_line_from_parameters(net, 0, 2, 20, 0.01, 0.3, 0, 1.0, max_p_mw=100.0)
        net.line["switchable"] = [False, False, True, False]
        keywords["contingencies"] = [("line", 3)]
    else:
        pp.create_storage(net, 2, 0, 10, soc_percent=50, controllable=True, min_p_mw=-10, max_p_mw=10)
    if feature == "size":
        net.storage[["max_size_factor", "size_eur_per_hour"]] = 3.0, 10.0
    schedule = mo.run_multiperiod(net, **keywords)
    assert_is_best(net, schedule, **keywords)
    assert not assert_replays(schedule.net_at(2)).line.in_service[2]
    if feature == "contingency":
        assert schedule.net_after(0, ("line", 3)).line.in_service.tolist() == [True, True, False, False]


def test_a_schedule_without_flags_has_no_moves():
    schedule = mo.run_multiperiod(after_moves(triangle(), []), LOADS, dc=True)
    assert schedule.switching.empty and pd.isna(schedule.gap) and "topology" not in repr(schedule)


def test_windows_and_blank_steps_are_refused():
    with pytest.raises(mo.InvalidNet, match=r"switchable.*rolling windows cannot choose switching states"):
        mo.run_multiperiod(triangle(), LOADS, dc=True, window=2)
    with pytest.raises(ValueError, match="linked by the state of line 0"):
        mo.run_multiperiod(triangle(), LOADS, dc=True, continue_on_divergence=True)
    assert len(mo.run_multiperiod(triangle(), LOADS, dc=True, window=3).switching) == 1


@pytest.mark.parametrize(
    ("by", "key", "problem"),
    [
        ("line", ("line", "in_service"), "the OPF chooses this state"),
        ("switch", ("switch", "closed"), "the OPF chooses this state"),
        ("line", ("line", "switchable"), "Set the flag in the net"),
        ("switch", ("line", "in_service"), "calls of their own"),
        ("line", ("bus", "in_service"), "calls of their own"),
    ],
)
def test_a_profile_of_the_topology_is_refused(by, key, problem):
    with pytest.raises(mo.InvalidNet, match=f"{key[0]} 1, {key[1]}: has a profile.*{problem}"):
        mo.run_multiperiod(ring(by), {key: pd.DataFrame({1: [True, False]})})


def test_a_unit_may_still_leave_service():
    profiles = {("gen", "in_service"): pd.DataFrame({0: [True, False]})}
    assert mo.run_multiperiod(triangle(), profiles, dc=True).cost == approx(2 * 900)


def areas():
    net = pn.case9()
    net.bus["zone"] = list("ABBAABBBA")
    return net


KEEP_THE_TOPOLOGY = [
    mo.hosting_capacity,
    mo.flexibility_area,
    mo.run_distributed_opp,
    mo.run_distributed_dcopp,
    mo.run_decentralized_opp,
    mo.run_reactive_dispatch,
]


@pytest.mark.parametrize("study", [*KEEP_THE_TOPOLOGY, mo.split_areas])
def test_a_study_that_cannot_switch_refuses_the_flags(study):
    net = areas()
    net.line["switchable"] = net.line.index == 4
    with pytest.raises(mo.InvalidNet, match=r"line 4, switchable.*cannot choose switching.*set switchable to False"):
        study(net)


@pytest.mark.parametrize("keyword", [{"radial": False}, {"gap": 0.01}], ids=str)
@pytest.mark.parametrize("study", KEEP_THE_TOPOLOGY)
def test_a_study_that_cannot_switch_refuses_the_keywords(study, keyword):
    with pytest.raises(TypeError, match=f"takes no {next(iter(keyword))}"):
        study(areas(), **keyword)


@pytest.mark.parametrize("operator", [mo.Operator, mo.InteriorPointOperator])
def test_an_operator_refuses_both(operator):
    own = mo.split_areas(areas())["A"]
    with pytest.raises(TypeError, match="takes no radial"):
        operator(own, radial=True)
    own.line["switchable"] = True
    with pytest.raises(mo.InvalidNet, match="an operator cannot choose switching"):
        operator(own)


def test_radial_gets_a_warning_if_nothing_may_switch(caplog):
    mo.rundcopp(areas())
    assert "has no effect" not in caplog.text
    mo.rundcopp(areas(), radial=True)
    assert "radial has no effect" in caplog.text


def test_studies_of_the_net_s_own_state_go_on():
    net = areas()
    margin, factors = mo.loading_margin(net), mo.shift_factors(net, "A", "B")
    net.line["switchable"] = True
    assert repr(mo.loading_margin(net)) == repr(margin)
    assert repr(mo.shift_factors(net, "A", "B")) == repr(factors)


def test_a_map_of_settings_chooses_a_topology_for_each():
    net = triangle()
    mo.create_line_tcsc(net, 0, min_percent=-40, max_percent=10)
    assert mo.map_settings(net, {("line", 0): [-40, 0]}, dc=True).cost.tolist() == approx([900, 900])
