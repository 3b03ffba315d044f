"""What a unit commitment gives back: nets that replay, prices, shortfalls, summaries and the plot."""

import copy
import logging
import pickle
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, assert_same_tables, input_tables
from committed_nets import load_profile, one_bus
from matplotlib.figure import Figure
from pandapower.toolbox import merge_nets
from pytest import approx

import pp_multiobj as mo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::FutureWarning:pp_multiobj")]

BASE = {"min_p_mw": 20.0, "max_p_mw": 100.0, "price": 10.0, "no_load": 100.0, "initial_on_hours": 5.0}
PEAK = {"min_p_mw": 30.0, "max_p_mw": 80.0, "price": 40.0, "no_load": 50.0, "initial_on_hours": -3.0}
PEAK |= {"start_eur": 500.0, "stop_eur": 70.0}
DAY = [60.0, 110.0, 150.0, 60.0]


def two_units(load_mw=60.0, **peak):
    return one_bus([BASE, PEAK | peak], load_mw)


def day(net=None, **options):
    return mo.run_multiperiod(two_units() if net is None else net, load_profile(DAY), dc=True, **options)


def grid():
    """The second gen and the sgen cost more to keep running than they save."""
    net = pn.case9()
    net.load[["p_mw", "q_mvar"]] *= 0.6
    net.gen["committable"] = pd.array([True, True], "boolean")
    net.poly_cost.loc[(net.poly_cost.et == "gen") & (net.poly_cost.element == 1), "cp0_eur"] = 5000.0
    net.poly_cost.loc[(net.poly_cost.et == "gen") & (net.poly_cost.element == 0), "cp0_eur"] = 10.0
    pp.create_sgen(net, 4, 7.0, 2.0, controllable=False)
    net.sgen["committable"] = pd.array([True], "boolean")
    pp.create_poly_cost(net, 0, "sgen", 1.0, cp0_eur=900.0)
    return net


def reopened(net, kind, folder):
    path = str(folder / {"json": "net.json", "pickle": "net.p", "excel": "net.xlsx"}[kind])
    getattr(pp, f"to_{kind}")(net, path)
    return getattr(pp, f"from_{kind}")(path)


@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
def test_units_that_are_off_have_the_results_of_a_power_flow_without_them(run):
    net = grid()
    report = run(net)
    assert net.res_gen.committed.dtype == "boolean" and net.res_gen.committed.tolist() == [True, False]
    assert net.res_gen.p_mw[1] == net.res_sgen.p_mw[0] == 0
    assert run is mo.rundcopp or net.res_gen.q_mvar[1] == net.res_gen.vm_pu[1] == net.res_sgen.q_mvar[0] == 0
    flow = assert_same_tables(net)
    assert flow.gen.in_service.tolist() == [True, False] and flow.gen.idle.tolist() == [False, True]
    assert (flow.gen.p_mw[1], flow.sgen.p_mw[0], flow.sgen.in_service[0]) == (0, 7, False)
    assert "commitment: 1 of 3 units run, 0 starts; " + ("proven" if run is mo.rundcopp else "a heuristic") in str(
        report
    )
    assert "whole" not in str(report) and "topology" not in str(report)
    before = mo.settlement(net)
    assert before.cost.sum() == approx(report.cost)
    mo.apply_setpoints(net)
    pd.testing.assert_frame_equal(mo.settlement(net), before)


@pytest.mark.parametrize("kind", ["json", "pickle", "excel"])
def test_an_idle_unit_starts_again_and_one_taken_out_does_not(kind, tmp_path):
    net = one_bus([BASE, PEAK, BASE | {"price": 1.0}], 60.0)
    net.gen.loc[2, "in_service"] = False
    for load_mw, running, cost in ((60.0, False, 700), (150.0, True, 1100 + 2550), (60.0, False, 700)):
        net.load["p_mw"] = load_mw
        assert mo.rundcopp(net).cost == approx(cost)
        for _ in range(2):
            mo.apply_setpoints(net)
            net = reopened(net, kind, tmp_path)
            assert net.gen.in_service.tolist() == [True, running, False]
            assert net.gen.idle.tolist() == [False, not running, False]
    assert day(net)["res_gen.committed"][1].tolist() == [False, True, True, False]
    net.gen["idle"] = False
    with pytest.raises(ValueError, match=r"stale.*gen 1"):
        mo.apply_setpoints(net)
    with pytest.raises(mo.Infeasible):
        day(net)


def test_results_without_a_stamp_are_applied():
    net = grid()
    mo.rundcopp(net, extra_results=False)
    for _ in range(2):
        net = pp.from_json_string(pp.to_json(net))
        mo.apply_setpoints(net)
        assert net.sgen.idle[0] and net.gen.idle[1]


def test_a_commitment_is_not_applied_to_the_results_of_pandapowers_opf():
    net = grid()
    mo.rundcopp(net, extra_results=False)
    pp.rundcopp(net)
    with pytest.raises(ValueError, match="no longer belong together"):
        mo.apply_setpoints(net)


@pytest.mark.filterwarnings("error::FutureWarning")
def test_pandapower_extends_and_merges_a_net_with_idle_units():
    net = grid()
    cost = mo.rundcopp(net).cost
    mo.apply_setpoints(net)
    assert net.gen.idle.dtype == "boolean" and net.gen.in_service.dtype == bool
    pp.create_gens(net, [1, 2], 5.0, in_service=False)
    pp.create_gen(net, 1, 5.0, in_service=False)
    other = pn.case9()
    assert mo.rundcopp(merge_nets(net, other, validate=False, std_prio_on_net1=True)).cost == approx(
        cost + mo.rundcopp(other).cost, rel=1e-6
    )


def test_the_points_of_a_front_start_and_stop_units_of_one_net():
    net = two_units()
    net.gen["co2_t_per_mwh"], net.ext_grid["co2_t_per_mwh"] = [1.0, 0.1], 0.0
    mo.rundcopp(net)
    mo.apply_setpoints(net)
    front = mo.pareto_front(net, [mo.Cost(), mo.Emissions()], points=3, dc=True)
    cheap, clean = front.table.cost.argmin(), front.table.cost.argmax()
    for point, running in ((clean, [False, True]), (cheap, [True, False]), (clean, [False, True])):
        front.apply(net, point)
        mo.apply_setpoints(net)
        assert net.gen.in_service.tolist() == running


@pytest.mark.parametrize("windows", [{}, {"window": 2, "overlap": 1}])
def test_net_at_has_the_state_of_its_step(windows):
    net = two_units(initial_p_mw=0.0)
    schedule = pickle.loads(pickle.dumps(day(net, hours=[1.0, 0.5, 2.0, 1.0], **windows)))
    nets = [schedule.net_at(step) for step in range(4)]
    assert [each.gen.initial_on_hours.tolist() for each in nets] == [[5, -3], [6, -4], [6.5, 0.5], [8.5, 2.5]]
    assert [each.gen.initial_p_mw[1] for each in nets] == approx([0, 0, 30, 50])
    assert [each.gen.in_service[1] for each in nets] == [False, True, True, False]
    assert schedule.commitment.to_numpy().tolist() == [["gen", 0, 4.5, 0, 0], ["gen", 1, 2.5, 1, 1]]
    assert "commitment: 2 of 2 units run, 1 starts; proven" in str(schedule)
    for each in nets:
        assert_replays(each)
    last = mo.settlement(nets[3]).query("table == 'gen'")
    assert last.cost.tolist() == approx([700, 0]) and last.start_stop_eur.tolist() == approx([0, 70])
    assert mo.rundcopp(nets[3]).cost == approx(770)
    assert net.gen.in_service.all() and "idle" not in net.gen


def test_a_unit_that_a_profile_takes_out_is_not_idle():
    outage = {("gen", "in_service"): pd.DataFrame({1: [False, True, True]})}
    schedule = mo.run_multiperiod(two_units(), load_profile([60.0, 150.0, 60.0]) | outage, dc=True)
    assert not schedule.net_at(0).gen.get("idle", [False] * 2)[1] and schedule.net_at(2).gen.idle[1]


def test_a_run_of_unknown_age_owes_nothing_in_net_at():
    net = two_units(initial_on_hours=np.nan, min_up_hours=6.0)
    schedule = mo.run_multiperiod(net, load_profile([150.0, 60.0]), dc=True)
    assert mo.rundcopp(schedule.net_at(1)).cost == approx(schedule["res_cost"][1]) == 770


def test_a_failed_step_has_no_commitment():
    net = two_units()
    net.gen = net.gen.drop(columns=["start_eur", "stop_eur"])
    schedule = mo.run_multiperiod(net, load_profile([60.0, 500.0, 60.0]), dc=True, continue_on_divergence=True)
    assert schedule["res_gen.committed"][0].isna().tolist() == [False, True, False]
    assert schedule.shortfall.cost.sum() == approx(schedule.cost) == 1400
    assert 1 not in schedule.to_frame().step.tolist() and schedule.net_at(2).gen.initial_on_hours.isna().all()


@pytest.mark.parametrize("windows", [{}, {"window": 2}])
def test_prices_are_those_at_the_fixed_commitment_and_leave_a_shortfall(windows):
    """At its least power the dear unit does not set the price."""
    schedule = day(hours=2.0, **windows)
    assert schedule["res_bus.lam_p"][0].tolist() == approx([10, 10, 40, 10])
    base = [2 * (10 * 200 + 40 * 100), 2 * (10 * 300 + 4 * 100), 0]
    revenue, cost = 2 * (10 * 30 + 40 * 50), 2 * (40 * 80 + 2 * 50) + 570
    assert schedule.shortfall.loc["gen"].to_numpy() == approx(np.array([base, [revenue, cost, cost - revenue]]))
    assert schedule.shortfall.cost.sum() == approx(schedule.cost)


@pytest.mark.parametrize("dc", [True, False])
def test_the_units_costs_add_up_on_a_grid(dc):
    net = grid()
    net.gen["start_eur"], net.gen["initial_on_hours"] = 40.0, -1.0
    pp.create_pwl_cost(net, 0, "gen", [[0, 50, 1.0], [50, 300, 2.0]], check=False)
    net.poly_cost["cq2_eur_per_mvar2"] = 0.01
    profiles = {("load", "scaling"): pd.DataFrame([[1.0] * 3, [1.5] * 3])}
    profiles["poly_cost", "cp1_eur_per_mw"] = pd.DataFrame({0: [5.0, 9.0]})
    schedule = mo.run_multiperiod(net, profiles, hours=0.5, dc=dc)
    assert schedule.shortfall.cost.sum() == approx(schedule.cost)
    fixed = schedule.net_at(1)
    prices = fixed.res_bus.lam_p.tolist()
    fixed.gen["committable"] = fixed.sgen["committable"] = False
    (mo.rundcopp if dc else mo.runopp)(fixed)
    assert fixed.res_bus.lam_p.tolist() == approx(prices, rel=1e-4)


def test_a_shortfall_needs_prices_in_money():
    net = two_units()
    net.gen["co2_t_per_mwh"], net.ext_grid["co2_t_per_mwh"] = [1.0, 0.1], 0.0
    with pytest.raises(ValueError, match="not money"):
        _ = day(net, objective=mo.Emissions()).shortfall


@pytest.mark.parametrize("secured", [{}, {"contingencies": [("line", 2)]}])
def test_no_limit_of_a_unit_that_is_off_binds(secured):
    net = grid()
    net.gen = net.gen.assign(max_ramp_mw_per_hour=500.0, min_down_hours=2.0, max_start_p_mw=100.0, max_p_mw=[60.0, 270])
    profiles = {("load", "scaling"): pd.DataFrame([[1.0] * 3, [1.1] * 3], ["a", "b"])}
    for found in (mo.run_multiperiod(net, profiles, dc=True, **secured), mo.rundcopp(net, **secured)):
        assert set(map(tuple, found.binding[["table", "element", "limit"]].to_numpy())) == {("gen", 0, "max_p_mw")}


@pytest.mark.parametrize("constraints", [[], [mo.Reserve() >= 0]])
def test_the_start_up_output_binds_only_at_a_start_or_a_stop(constraints):
    cheap = PEAK | {"price": 4.0, "max_start_p_mw": 40.0, "start_eur": 0.0, "max_reserve_mw": 10.0}
    net = one_bus([BASE | {"max_start_p_mw": 30.0, "initial_p_mw": 50.0}, cheap])
    binding = mo.run_multiperiod(net, load_profile([120.0] * 3), dc=True, constraints=constraints).binding
    found = binding.query("table == 'gen'").sort_values("step")
    assert found[["step", "element", "limit", "bound"]].to_numpy().tolist() == [
        [0, 1, "max_start_p_mw", 40],
        [1, 1, "max_p_mw", 80],
        [2, 1, "max_p_mw", 80],
    ]
    assert found.shadow_price.tolist() == approx([6, 6, 6], rel=1e-5)


def test_reserve_earns_its_price():
    """The cheap unit holds 10 MW back, and forgoes 30 on each."""
    net = one_bus([BASE | {"max_reserve_mw": 50.0}, PEAK])
    schedule = mo.run_multiperiod(net, load_profile([150.0]), hours=2.0, dc=True, constraints=mo.Reserve() >= 10)
    assert schedule.shortfall.revenue["gen"].tolist() == approx([2 * (90 * 40 + 10 * 30), 2 * 60 * 40])


def test_the_plot_shows_who_runs():
    axes = day().plot(Figure().subplots(3))
    assert [label.get_text() for label in axes[1].get_yticklabels()] == ["gen 0", "gen 1"]
    assert (~axes[1].collections[0].get_array().mask).reshape(2, 4).tolist() == [[1, 1, 1, 1], [0, 1, 1, 0]]


def test_from_mpc_carries_start_and_stop_costs():
    bus = [[number, kind, 10, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for number, kind in ((1, 3), (2, 2), (3, 1))]
    gen = [[number, 0, 0, 50, -50, 1, 100, 1, 100, 0] for number in (1, 2, 3, 2)]
    branch = [[1, number, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360] for number in (2, 3)]
    gencost = [[2, start, stop, 2, 10, 0] for start, stop in ((1, 2), (3, 4), (5, 0), (-7, 8))]
    with pytest.warns(UserWarning, match="gencost row 4: STARTUP is negative"):
        net = mo.from_mpc({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost})
    assert net.gen.start_eur.tolist() == approx([3, np.nan], nan_ok=True) and net.gen.stop_eur.tolist() == [4, 8]
    assert net.sgen.start_eur.tolist() == [5] and "start_eur" not in net.ext_grid and "committable" not in net.gen
    assert mo.rundcopp(net).cost == approx(300)


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("committable", "yes", "True or False"),
        ("committable", 2, "True or False"),
        ("start_eur", -1.0, "negative"),
        ("stop_eur", "much", "number"),
        ("min_up_hours", np.inf, "infinite"),
        ("initial_on_hours", 0.0, "zero"),
        ("initial_p_mw", 40.0, "says that the unit is off"),
        ("initial_p_mw", "full", "number"),
        ("max_start_p_mw", 10.0, "cannot start"),
        ("warm_start_eur", 600.0, "warm_start_hours"),
        ("min_up_hour", 2.0, "Did you mean 'min_up_hours'"),
        ("min_down_time", 2.0, "Did you mean 'min_down_hours'"),
        ("max_start_mw", 40.0, "Did you mean 'max_start_p_mw'"),
    ],
)
def test_bad_cells_are_named_and_leave_the_net_alone(column, value, problem):
    net = two_units()
    mo.rundcopp(net)
    mo.apply_setpoints(net)
    row = 0 if column == "committable" else 1  # the other is idle
    net.gen[column] = net.gen.get(column, pd.Series(np.nan, net.gen.index)).astype(object)
    net.gen.loc[row, column] = value
    before = input_tables(net)
    for run in (mo.rundcopp, day):
        with pytest.raises(mo.InvalidNet, match=f"gen {row}, .*{problem}") as error:
            run(net)
        assert column in str(error.value)
        assert_inputs_unchanged(net, before)


@pytest.mark.parametrize(
    ("table", "column"), [("load", "committable"), ("ext_grid", "committable"), ("gen", "commitable")]
)
def test_a_flag_that_would_be_lost_is_refused(table, column):
    net = pn.case9()
    net[table][column] = True
    with pytest.raises(mo.InvalidNet, match=f"{table} 0.* {column}: the OPF does not read this column"):
        mo.rundcopp(net)


def test_start_costs_and_their_near_misses_mean_nothing_without_the_flag(caplog):
    net = pn.case9()
    net.gen = net.gen.assign(start_eur=100.0, min_up_time=3.0, stop_euro=1.0)
    net.load["idle"], net.load["committable"] = True, False
    with caplog.at_level(logging.WARNING):
        report = mo.rundcopp(net)
    assert round(report.cost) == 5216 and not caplog.text and "commitment" not in str(report)
    assert "committed" not in net.res_gen and "cost" not in mo.settlement(net)


@pytest.mark.parametrize("flags", [(1.0, np.nan), ("TRUE", "false"), (1, 0), (True, None)])
def test_flags_are_read_as_files_leave_them(flags):
    net = one_bus([PEAK, BASE], 150.0)
    net.gen = net.gen.assign(committable=flags, idle=flags, in_service=[False, True])
    mo.rundcopp(net)
    mo.apply_setpoints(net)
    assert net.gen.in_service.all() and not net.gen.idle.any()


def test_a_net_with_a_commitment_of_version_0_3_keeps_its_results_and_its_idle_unit():
    net = pp.from_json(Path(__file__).parents[1] / "data" / "commitment_0.3.json")
    assert net.res_gen.committed.tolist() == [True, False] and net.res_gen.start_stop_eur.tolist() == [0, 70]
    assert_replays(net)
    assert mo.rundcopp(copy.deepcopy(net)).cost == approx(770)
    net.load["p_mw"], net.gen["initial_on_hours"], net.gen["initial_p_mw"] = 150.0, [5.0, -9.0], np.nan
    assert mo.rundcopp(net).cost == approx(1100 + 2050 + 900)
