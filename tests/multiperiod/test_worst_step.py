"""What counts in its worst step rather than as a sum, and what a schedule says of its worst steps."""

from concurrent.futures import ThreadPoolExecutor

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays
from margin_checks import ring
from period_checks import assert_series, battery, both_forms, frame
from pytest import approx

import pp_multiobj as mo

LOADS = {("load", "p_mw"): frame([6.0, 8.0, 5.0])}


def rated(net):
    """Give the line a rating of 10 MW."""
    net.line["max_i_ka"] = 10 / np.sqrt(3) / net.bus.vn_kv[0]
    return net


def with_peaker():
    """A unit of 3 MW at the load costs 10 more than the grid."""
    net = rated(nets.feeder())
    nets.unit(net, "sgen", 1, 3.0, price=60.0)
    return net


@both_forms
def test_a_battery_shaves_the_highest_loading(dc):
    schedule = mo.run_multiperiod(rated(battery(50.0)), LOADS, 0.5, dc, objective=mo.MaxLoading())
    highest = schedule["res_line.loading_percent"][0].max()
    assert schedule.objective["max_loading"] == approx(highest, abs=1e-3)
    assert highest == approx(100 * 19 / 3 / 10, abs=0.1)


@pytest.mark.parametrize(
    ("objective", "flows", "values"),
    [
        (mo.MaxLoading(), [3, 5, 2], {"max_loading": 50}),
        # A MW off the peak is worth 15. It costs 10 in one step, and 20 in two.
        (mo.Cost() + 1.5 * mo.MaxLoading(), [6, 6, 5], {"max_loading": 60}),
        (mo.Lexicographic(mo.MaxLoading(), mo.Cost()), [5, 5, 5], {"max_loading": 50}),
        (mo.Cost() + mo.Goal(mo.MaxLoading(), 55, 1.5, 1.5), [6, 6, 5], {"max_loading": 60, "goal": 7.5}),
        (mo.Total(mo.Cost() + 1.5 * mo.MaxLoading()), [3, 5, 2], {"max_loading": 50}),
    ],
    ids=repr,
)
def test_the_highest_loading_in_every_kind_of_objective(objective, flows, values):
    schedule = mo.run_multiperiod(with_peaker(), LOADS, dc=True, objective=objective)
    assert_series(schedule["res_line.p_from_mw"], flows, 1e-3)
    assert {name: schedule.objective[name] for name in values} == approx(values, abs=1e-2)


def test_a_window_pays_nothing_to_stay_under_an_earlier_peak():
    loads, goal = {("load", "p_mw"): frame([9.0, 7.0, 5.5])}, mo.Goal(mo.MaxLoading(), 40, 5, 0)
    schedule = mo.run_multiperiod(with_peaker(), loads, dc=True, objective=mo.Cost() + goal, window=1)
    assert_series(schedule["res_line.p_from_mw"], [6, 6, 5.5], 1e-3)
    assert (schedule.objective["max_loading"], schedule.objective["goal"]) == approx((60, 100), abs=1e-2)


def test_an_allowance_on_the_highest_loading_does_not_add_up_over_windows():
    ranking = mo.Lexicographic(mo.MaxLoading(), mo.Cost(), abs_tol=5)
    schedule = mo.run_multiperiod(with_peaker(), hours=[1.0] * 3, dc=True, objective=ranking, window=1)
    assert_series(schedule["res_line.p_from_mw"], [2.5] * 3, 1e-3)


@pytest.mark.slow
def test_the_lowest_loading_margin_is_raised_and_the_other_steps_are_spared():
    kinds, net = ["q", "voltage"], ring()
    scaling = {("load", "scaling"): pd.DataFrame([[0.7] * 3, [1.0] * 3])}
    schedule = mo.run_multiperiod(net, scaling, objective=mo.Cost() - 3000 * mo.LoadingMargin(limits=kinds))
    margins = [mo.loading_margin(assert_replays(schedule.net_at(step)), limits=kinds) for step in (0, 1)]
    assert schedule.objective["loading_margin"] == approx(min(margins), abs=1e-3)
    net.load["scaling"] = 0.7
    assert schedule["res_cost"][0] == approx(mo.runopp(net).cost, rel=1e-5)


def test_a_front_and_a_constraint_report_the_highest_loading():
    front = mo.pareto_front(with_peaker(), [mo.Cost(), mo.MaxLoading()], 2, dc=True, profiles=LOADS)
    assert_series(front.table[["cost", "max_loading"]], [950, 80, 990, 50], 1e-2)
    assert front.schedule(1).objective["max_loading"] == approx(50, abs=1e-2)
    schedule = mo.run_multiperiod(with_peaker(), LOADS, dc=True, constraints=mo.MaxLoading() <= 70)
    assert schedule.objective["max_loading"] == approx(70, abs=1e-3)


@pytest.mark.parametrize("make", [lambda _: None, ThreadPoolExecutor])
def test_all_infeasible_steps_are_named_with_the_worst_first(make):
    net = nets.feeder()
    net.line["max_p_mw"] = 5.5
    loads = {("load", "p_mw"): frame([1.0, 6.0, 5.0, 8.0])}
    with pytest.raises(mo.Infeasible, match=r"(?s)2 steps are infeasible.*at step 3, line 0") as error:
        mo.run_multiperiod(net, loads, dc=True, executor=make(1))
    assert error.value.violations[["step", "value"]].to_numpy().tolist() == [[3, approx(8)], [1, approx(6)]]
    assert error.value.schedule.steps.tolist() == [0]


@pytest.mark.parametrize("make", [nets.feeder, battery])
def test_unserved_load_and_overloads_are_given_by_step(make):
    net = rated(make())
    net.line["max_loading_percent"] = np.nan
    far = pp.create_bus(net, net.bus.vn_kv[1])
    pp.create_switch(net, 1, far, "b")
    pp.create_load(net, far, 7.0)
    profiles = {("switch", "closed"): frame([False, True, False]), ("load", "p_mw"): frame([1.0, 9.0, 1.0])}
    schedule = mo.run_multiperiod(net, profiles, dc=True)
    assert (schedule.unserved_mw.tolist(), schedule.overloads.tolist()) == ([7, 0, 7], [0, 1, 0])
    assert "unserved: 7 MW" in repr(schedule) and "overloaded branches: 1" in repr(schedule)
