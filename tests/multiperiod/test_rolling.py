"""Rolling windows find an answer wherever all steps together have one."""

import nets
import numpy as np
import pytest
from period_checks import assert_series, battery, both_forms, frame, prices
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.multiperiod import rolling


@both_forms
def test_a_battery_charges_when_it_is_plugged_in_without_any_window_failing(dc, monkeypatch):
    monkeypatch.delattr(rolling.Rolling, "_wider_spans")
    for plugged_in, energy in (([0, 0, 0, 1.5, 1.5], [0, 0, 0, 1.5, 3]), ([1.5, 1.5, 0, 0, 0], [1.5, 3, 3, 3, 3])):
        profiles = {("storage", "max_p_mw"): frame(plugged_in)}
        schedule = mo.run_multiperiod(battery(min_final_soc_percent=100.0), profiles, dc=dc, window=2)
        assert_series(schedule["res_storage.e_mwh"], energy)
        assert set(schedule.binding.query("limit == 'min_final_soc_percent'").bound) <= {100}


@pytest.mark.parametrize("soft_limits", [False, True])
@pytest.mark.parametrize("loads", [[5.0, 5.0, 3.5, 3.5], [3.5, 3.5, 5.0, 5.0]], ids=str)
def test_a_battery_charges_when_the_grid_has_room(loads, soft_limits):
    net = battery(min_final_soc_percent=100.0)
    net.line["max_p_mw"] = 5.0
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): frame(loads)}, dc=True, window=1, soft_limits=soft_limits)
    assert_series(schedule["res_storage.p_mw"], 5 - np.array(loads))
    assert schedule.violations.empty


def half_clean():
    """The grid emits 1 t/MWh, and a dearer unit of 4 MW nothing."""
    net = nets.feeder()
    net.ext_grid[["co2_t_per_mwh", "min_p_mw"]] = 1.0, 0.0
    nets.unit(net, "sgen", 1, 4.0, price=80.0, co2_t_per_mwh=0.0)
    return net


@pytest.mark.parametrize("loads", [[10.0, 4.0, 4.0], [4.0, 4.0, 10.0]], ids=str)
def test_a_budget_goes_to_the_step_that_cannot_do_without(loads):
    budget = mo.Total(mo.Emissions()) <= 6
    schedule = mo.run_multiperiod(half_clean(), {("load", "p_mw"): frame(loads)}, dc=True, constraints=budget, window=1)
    assert_series(schedule["res_ext_grid.p_mw"], np.array(loads) - 4)


def test_an_error_quotes_the_users_own_bounds():
    loads, budget = {("load", "p_mw"): frame([6.0, 5.0, 10.0])}, mo.Total(mo.Emissions()) <= 7
    with pytest.raises(mo.Infeasible, match="total_emissions <= 7: the least value within reach is 9"):
        mo.run_multiperiod(half_clean(), loads, dc=True, constraints=budget, window=1)
    slow = {("storage", "max_p_mw"): frame([0.5] * 3)}
    with pytest.raises(mo.Infeasible, match="at step 2, storage 0: min_final_soc_percent is 90, but the value is 50"):
        mo.run_multiperiod(battery(min_final_soc_percent=90.0), slow, dc=True, window=1)


def test_windows_that_may_not_grow_say_so_and_count_what_is_spent(monkeypatch):
    monkeypatch.setattr(rolling, "_SMALL_BUS_STEPS", 0)
    monkeypatch.setattr(rolling, "_MOST_GROWTH", 1)
    loads, budget = {("load", "p_mw"): frame([4.0, 4.0, 10.0])}, mo.Total(mo.Emissions()) <= 6
    with pytest.raises(mo.Infeasible, match=r"(?s)total_emissions <= 6: .* reach is 10\b.*longer window"):
        mo.run_multiperiod(half_clean(), loads, dc=True, constraints=budget, window=1)


@pytest.mark.parametrize("dc", [True, False])
def test_a_window_that_overspends_its_share_leaves_the_rest_to_the_next(dc, monkeypatch):
    monkeypatch.setattr(rolling, "_SMALL_BUS_STEPS", 0)
    monkeypatch.setattr(rolling, "_MOST_GROWTH", 1)
    loads, budget = {("load", "p_mw"): frame([10.0, 4.0, 4.0])}, mo.Total(mo.Emissions()) <= 14
    schedule = mo.run_multiperiod(half_clean(), loads, dc=dc, constraints=budget, window=1)
    assert_series(schedule["res_ext_grid.p_mw"][0], [10, 2, 2], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_days_are_feasible_in_windows_if_they_are_as_a_whole(seed):
    random, net = np.random.default_rng(seed), half_clean()
    net.line["max_p_mw"], net.sgen["max_ramp_mw_per_hour"] = 6.0, 1.0
    nets.unit(net, "storage", 1, 2.0, min_p_mw=-2.0, max_e_mwh=5.0, soc_percent=50.0, charge_efficiency_percent=90.0)
    profiles = prices(random.uniform(10, 120, 12)) | {("load", "p_mw"): frame(random.uniform(4, 11, 12))}
    dc = bool(seed % 2)
    least = mo.run_multiperiod(net, profiles, dc=dc, objective=mo.Emissions()).objective["emissions"]
    budget = mo.Total(mo.Emissions()) <= least + 2
    schedule = mo.run_multiperiod(net, profiles, dc=dc, constraints=budget, window=3, overlap=seed % 3)
    assert schedule["res_ext_grid.p_mw"][0].sum() <= least + 2 + 1e-4
    assert schedule["res_sgen.p_mw"][0].diff().abs().max() <= 1 + 1e-4
    p_mw = schedule["res_storage.p_mw"][0]
    energy = 2.5 + np.where(p_mw > 0, 0.9 * p_mw, p_mw).cumsum()
    assert energy == approx(energy.clip([0] * 11 + [2.5], 5), abs=1e-4)
