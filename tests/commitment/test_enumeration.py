"""Small days against the enumeration of every commitment."""

import numpy as np
import pandas as pd
import pytest
from committed_nets import enumerated_cost, load_profile, one_bus, random_units, transition_cost

import pp_multiobj as mo


def random_day(seed):
    rng = np.random.default_rng(seed)
    return random_units(rng), rng.uniform(40, 130, 4), rng.choice([0.5, 1.0, 2.0], 4), rng.uniform(0, 20, 4)


@pytest.mark.parametrize("seed", [0, *(pytest.param(each, marks=pytest.mark.slow) for each in range(1, 8))])
def test_a_day_with_every_column_and_uneven_steps(seed):
    units, load_mw, hours, reserve_mw = random_day(seed)
    reserve = mo.Reserve() >= pd.Series(reserve_mw)
    schedule = mo.run_multiperiod(one_bus(units), load_profile(load_mw), hours, dc=True, constraints=reserve, gap=0)
    assert schedule.cost == pytest.approx(enumerated_cost(units, load_mw, hours, reserve_mw), rel=1e-7)
    assert schedule.gap < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "window", "overlap"), [(0, 1, 0), (1, 2, 0), (2, 3, 1), (3, 2, 1)])
def test_rolling_windows_keep_the_minimum_times_and_report_the_exact_cost(seed, window, overlap):
    rng = np.random.default_rng(seed)
    units, load_mw, hours = random_units(rng), rng.uniform(40, 130, 8), rng.choice([0.5, 1.0], 8)
    schedule = mo.run_multiperiod(one_bus(units), load_profile(load_mw), hours, dc=True, window=window, overlap=overlap)
    on, p_mw, cost = schedule["res_gen.committed"], schedule["res_gen.p_mw"], 0.0
    for gen, unit in enumerate(units):
        cost += transition_cost(unit, on[gen], hours) + (unit["price"] * p_mw[gen] + unit["no_load"] * on[gen]) @ hours
        above = np.append(unit.get("initial_p_mw", 0.0), p_mw[gen]).clip(unit["min_p_mw"])
        assert (np.abs(np.diff(above)) <= unit.get("max_ramp_mw_per_hour", np.inf) * hours + 1e-6).all()
    assert schedule.cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
def test_one_step_leaves_off_the_unit_whose_start_does_not_pay(run):
    cheap = {"min_p_mw": 40.0, "max_p_mw": 200.0, "price": 10.0, "start_eur": 1500.0, "initial_on_hours": -5.0}
    dear = {"min_p_mw": 20.0, "max_p_mw": 200.0, "price": 20.0, "no_load": 100.0}
    for load_mw, cost, committed, price in ((100.0, 2100.0, [False, True], 20), (180.0, 3300.0, [True, False], 10)):
        net = one_bus([cheap, dear], load_mw)
        assert run(net).cost == pytest.approx(cost)
        assert net.res_gen["committed"].tolist() == committed
        assert net.res_bus["lam_p"][0] == pytest.approx(price, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 1])
def test_a_unit_that_a_profile_makes_run_pays_for_its_start(window):
    dear = {"min_p_mw": 20.0, "max_p_mw": 200.0, "price": 30.0, "start_eur": 700.0, "initial_on_hours": -5.0}
    net = one_bus([{"min_p_mw": 0.0, "max_p_mw": 200.0, "price": 10.0, "committable": False}, dear])
    profiles = load_profile([100.0] * 3) | {("gen", "committable"): pd.DataFrame({1: [True, False, True]})}
    schedule = mo.run_multiperiod(net, profiles, dc=True, window=window)
    assert schedule.cost == pytest.approx(3 * 100 * 10 + 20 * (30 - 10) + 700)
