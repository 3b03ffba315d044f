"""Ramps, tap moves and budgets."""

import itertools

import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from period_checks import assert_series, battery, both_forms, frame, prices, slow_unit, tapped
from pytest import approx

import pp_multiobj as mo


def loads(values):
    return {("load", "p_mw"): frame(values)}


@both_forms
def test_a_ramp_holds_between_steps_and_the_first_step_is_free(dc):
    schedule = mo.run_multiperiod(slow_unit(), loads([12.0, 3.0, 9.0]), hours=[1.0, 2.0, 0.5], dc=dc)
    assert_series(schedule["res_sgen.p_mw"], [7, 3, 4])
    # One more MW in the valley lets the unit replace the grid for one hour before it and half an hour after.
    assert_series(schedule["res_bus.lam_p"][1], [50, 10 - 40 * 1.5 / 2, 50], 1e-3)
    ramps = schedule.binding.query("limit == 'max_ramp_mw_per_hour'").sort_values("step")
    assert ramps.step.tolist() == [1, 2]
    assert_series(ramps.shadow_price, [40 * 2, 40 * 0.5 * 0.5], 1e-2)


@both_forms
@pytest.mark.parametrize("table", ["dcline", "vsc"])
def test_an_hvdc_link_ramps(dc, table):
    net = nets.empty(2, 110.0)
    nets.grid(net, 0, 10.0)
    nets.grid(net, 1, 50.0, min_p_mw=0.0)
    pp.create_load(net, 1, 1.0)
    if table == "dcline":
        nets.dcline(net, 0, 1, max_p_mw=100.0)
    else:
        mo.create_hvdc_link(net, 0, 1, 100.0, 200.0, 10.0)
    net[table].loc[net[table].index[-1], "max_ramp_mw_per_hour"] = 10.0
    schedule = mo.run_multiperiod(net, loads([5.0, 40.0, 40.0]), dc=dc)
    assert_series(schedule["res_ext_grid.p_mw"][1], [0, 25, 15], 1e-3)


@both_forms
def test_an_infeasible_day_names_the_step_and_soft_limits_list_it(dc):
    net = slow_unit()
    net.ext_grid["max_p_mw"] = 0.0
    with pytest.raises(mo.Infeasible, match="at step 2, sgen 0: max_ramp_mw_per_hour is 2, but the value is 5"):
        mo.run_multiperiod(net, loads([3.0, 4.0, 9.0]), dc=dc)
    broken = mo.run_multiperiod(net, loads([3.0, 4.0, 9.0]), dc=dc, soft_limits=True).violations
    assert broken[["limit", "step", "value"]].to_numpy().tolist() == [["max_ramp_mw_per_hour", 2, approx(5, abs=1e-2)]]


@both_forms
def test_the_given_powers_of_a_fixed_unit_have_to_keep_its_ramp_limit(dc):
    net = nets.feeder()
    net.load["max_ramp_mw_per_hour"] = 1.0
    assert mo.run_multiperiod(net, loads([1.0, 2.0]), dc=dc).binding.empty
    with pytest.raises(mo.Infeasible, match="at step 2, load 0: max_ramp_mw_per_hour is 1, but the value is 7"):
        mo.run_multiperiod(net, loads([1.0, 2.0, 9.0]), dc=dc)
    broken = mo.run_multiperiod(net, loads([1.0, 2.0, 9.0]), dc=dc, soft_limits=True, window=2).violations
    assert broken[["step", "value"]].to_numpy().tolist() == [[2, approx(7)]]


@pytest.mark.parametrize(("dc", "window"), [(False, None), (True, None), (True, 1), (True, 2)])
def test_a_unit_ramps_from_its_initial_power_and_down_to_a_step_in_which_it_is_fixed(dc, window):
    net = slow_unit()
    net.sgen[["initial_p_mw", "p_mw"]] = 3.0, 0.0
    free = {("sgen", "controllable"): frame([True, True, True, True, False, True])}
    schedule = mo.run_multiperiod(net, loads([20.0] * 6) | free, dc=dc, window=window)
    assert_series(schedule["res_sgen.p_mw"], [5, 6, 4, 2, 0, 2])


@pytest.mark.parametrize("window", [None, 1])
def test_a_unit_that_comes_back_into_service_starts_at_any_power(window):
    away = {("sgen", "in_service"): frame([True, False, True])}
    schedule = mo.run_multiperiod(slow_unit(), loads([9.0] * 3) | away, dc=True, window=window)
    assert_series(schedule["res_sgen.p_mw"], [9, 0, 9])


def dirty():
    """The grid sells at 50 with 1 t/MWh, and a clean unit at 80 + 2 P."""
    net = nets.feeder(10.0)
    net.ext_grid["co2_t_per_mwh"] = 1.0
    nets.unit(net, "sgen", 1, 20.0, price=80.0, c2=1.0)
    return net


@both_forms
def test_a_budget_of_emissions_has_the_shadow_price_of_the_clean_unit(dc):
    """At a price of 36 on a tonne, the unit gives 3 MW at 86, and 8 MW at 96."""
    budget = mo.Total(mo.Emissions()) <= 2 * 7 + 0.5 * 2
    schedule = mo.run_multiperiod(dirty(), prices([50.0, 60.0]), [2.0, 0.5], dc, constraints=budget)
    assert_series(schedule["res_sgen.p_mw"], [3, 8], 1e-3)
    assert_series(schedule["res_price.energy"][1], [86, 96], 1e-3)
    assert schedule.objective["total_emissions"] == approx(15, abs=1e-4) == schedule.objective["emissions"]
    (row,) = schedule.binding.query("table == 'total'").itertuples()
    assert (row.step, row.shadow_price) == (None, approx(36, abs=1e-3))


def test_a_plain_constraint_holds_in_every_step_and_a_custom_term_can_be_a_budget():
    clean = mo.Custom("clean", lambda s: s.res("sgen", "p_mw", 0))
    constraints = [mo.Emissions() <= 9, mo.Total(clean) >= 4]
    schedule = mo.run_multiperiod(dirty(), prices([50.0, 60.0]), dc=True, constraints=constraints)
    assert_series(schedule["res_objective.value"]["clean"], [1, 3])
    assert schedule.binding.query("table == 'constraint'").step.tolist() == [0]


def test_a_goal_on_a_total_counts_once_and_a_total_is_an_objective():
    goal = mo.Goal(mo.Total(mo.Emissions()), 0.0, over=36.0, under=0.0)
    for objective in (mo.Cost() + goal, mo.Total(mo.Cost() + 36 * mo.Emissions())):
        schedule = mo.run_multiperiod(dirty(), prices([50.0, 60.0]), [2.0, 0.5], dc=True, objective=objective)
        assert_series(schedule["res_sgen.p_mw"], [3, 8], 1e-3)
        assert_series(schedule["res_price.price"][1], [86, 96], 1e-3)


def test_a_total_beside_a_plain_term_is_refused_and_in_one_opf_it_is_the_term():
    with pytest.raises(TypeError, match="Put Total round all terms"):
        mo.run_multiperiod(dirty(), prices([1.0, 2.0]), constraints=mo.Emissions() <= mo.Total(mo.Emissions()))
    net = dirty()
    mo.rundcopp(net, constraints=mo.Total(mo.Emissions()) <= 7)
    assert net.res_sgen.p_mw[0] == approx(3, abs=1e-5)


def test_a_budget_that_cannot_be_met_is_named():
    net = dirty()
    net.sgen["max_p_mw"] = 4.0
    with pytest.raises(mo.Infeasible, match="total_emissions <= 5: the least value within reach is 12"):
        mo.run_multiperiod(net, prices([1.0, 2.0]), dc=True, constraints=mo.Total(mo.Emissions()) <= 5)


MVAR = [0.0, 12.0, 2.0, 14.0]


@pytest.fixture(scope="module")
def cost_by_tap():
    """The cost of each step at each whole tap, from separate OPFs."""
    net, costs = tapped(), np.zeros((len(MVAR), 6))
    net.trafo["optimize"] = False
    for (step, mvar), tap in itertools.product(enumerate(MVAR), range(6)):
        net.load["q_mvar"], net.trafo["tap_pos"] = mvar, tap
        costs[step, tap] = mo.runopp(net).cost
    return costs


@pytest.mark.parametrize(("price", "budget"), [(0.0, 99), (8.0, 99), (0.0, 3)])
def test_whole_taps_with_a_price_or_a_budget_on_moves_are_those_of_brute_force(cost_by_tap, price, budget):
    plans = np.array(list(itertools.product(range(6), repeat=len(MVAR))))
    moves, costs = np.abs(np.diff(plans)).sum(axis=1), 0.5 * cost_by_tap[range(len(MVAR)), plans].sum(axis=1)
    schedule = mo.run_multiperiod(
        tapped(),
        {("load", "q_mvar"): frame(MVAR)},
        hours=0.5,
        objective=mo.Cost() + price * mo.TapMoves(),
        constraints=mo.Total(mo.TapMoves()) <= budget,
        discrete_taps=True,
    )
    taps = schedule["res_trafo.tap_pos"][0]
    assert (taps % 1 == 0).all()
    assert schedule.objective["tap_moves"] == approx(taps.diff().abs().sum())
    assert schedule.cost + price * schedule.objective["tap_moves"] == approx(
        (costs + price * moves)[moves <= budget].min(), abs=1e-3
    )
    assert_replays(schedule.net_at(1))


def test_a_budget_on_moves_holds_on_many_whole_taps():
    mvar = {("load", "q_mvar"): frame(7 - 7 * np.cos(np.arange(24) / 2))}
    schedule = mo.run_multiperiod(tapped(), mvar, constraints=mo.Total(mo.TapMoves()) <= 5, discrete_taps=True)
    taps = schedule["res_trafo.tap_pos"][0]
    assert (taps % 1 == 0).all() and 0 < taps.diff().abs().sum() <= 5


def test_moves_count_from_the_net_on_request_and_in_a_single_opf():
    net = tapped()
    net.trafo["tap_pos"] = -2
    mvar = {("load", "q_mvar"): frame([12.0, 12.0])}
    schedule = mo.run_multiperiod(net, mvar, constraints=mo.TapMoves(from_net=True) <= 1)
    assert_series(schedule["res_trafo.tap_pos"], [-1, 0])
    net.load["q_mvar"] = 12.0
    mo.runopp(net, constraints=mo.TapMoves() <= 1)
    assert net.res_trafo.tap_pos[0] == approx(-1, abs=1e-4)


@both_forms
def test_a_storage_unit_ramps_too(dc):
    schedule = mo.run_multiperiod(battery(max_ramp_mw_per_hour=1.0), prices([10.0, 90.0]), dc=dc)
    assert_series(schedule["res_storage.p_mw"], [0.5, -0.5])
