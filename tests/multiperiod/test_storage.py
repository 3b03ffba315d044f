"""Storage units over several periods."""

import itertools

import nets
import numpy as np
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables
from days import day
from period_checks import assert_series, battery, both_forms, frame, prices
from pytest import approx
from scipy.optimize import linprog

import pp_multiobj as mo

LOSSY = {"charge_efficiency_percent": 90.0, "discharge_efficiency_percent": 80.0}


@both_forms
def test_an_empty_battery_delivers_only_what_it_has_taken(dc):
    net = battery()
    before = input_tables(net)
    schedule = mo.run_multiperiod(net, prices([90.0, 10.0, 20.0, 80.0, 70.0]), dc=dc)
    assert_series(schedule["res_storage.p_mw"], [0, 2, 1, -2, -1])
    assert_series(schedule["res_storage.soc_percent"], [0, 200 / 3, 100, 100 / 3, 0], 1e-2)
    assert schedule.cost == approx(5 * 270 + 40 - 230, abs=1e-3)
    # A larger unit would buy at 20 and sell at 70.
    assert schedule.binding.query("limit == 'max_e_mwh'")[["step", "shadow_price"]].to_numpy().tolist() == [
        [2, approx(50, abs=1e-2)]
    ]
    assert_inputs_unchanged(net, before)
    assert net.res_bus.empty
    step = schedule.net_at(3)
    assert_replays(step)
    assert (step.storage.soc_percent[0], step.poly_cost.cp1_eur_per_mw[0]) == (approx(100, abs=1e-2), 80.0)


@both_forms
def test_efficiencies_self_discharge_and_uneven_hours(dc):
    net = battery(self_discharge_percent_per_hour=10.0, **LOSSY)
    schedule = mo.run_multiperiod(net, prices([10.0, 100.0]), hours=[0.5, 2.0], dc=dc)
    stored = 2 * 0.5 * 0.9
    sold = stored * 0.9**2 * 0.8
    assert_series(schedule["res_storage.e_mwh"], [stored, 0])
    assert_series(schedule["res_storage.p_mw"], [2, -sold / 2])
    assert schedule.cost == approx(0.5 * 7 * 10 + (2 * 5 - sold) * 100, abs=1e-3)
    assert_series(schedule["res_bus.lam_p"][1], [10, 100])


@pytest.mark.parametrize(
    ("columns", "cyclic", "energy"),
    [
        ({}, False, [0, 1.5]),
        ({"min_final_soc_percent": 0.0}, False, [0, 0]),
        ({"min_final_soc_percent": 100.0}, False, [1, 3]),
        ({"min_e_mwh": 1.0}, False, [1, 1.5]),
        ({"min_e_mwh": 1.0}, True, [1, 3]),
    ],
)
def test_the_end_condition(columns, cyclic, energy):
    schedule = mo.run_multiperiod(battery(50.0, **columns), prices([100.0, 10.0]), cyclic=cyclic, dc=True)
    assert_series(schedule["res_storage.e_mwh"], energy)


def least_cost_by_enumeration(values, start):
    """Solve one linear program for each choice of charging or discharging in each step."""
    costs, steps = [], len(values)
    for charges in itertools.product([True, False], repeat=steps):
        energy = np.tril(np.ones((steps, steps))) * np.where(charges, 0.9, 1 / 0.8)
        rows, bounds = np.vstack([energy, -energy, -energy[-1:]]), [*[3 - start] * steps, *[start] * steps, 0]
        found = linprog(values, rows, bounds, bounds=[(0, 2) if each else (-2, 0) for each in charges])
        costs.append(found.fun if found.success else np.inf)
    return min(costs) + 5 * sum(values)


@both_forms
@pytest.mark.parametrize("values", [[-50.0, -50.0, -50.0, -50.0], [-10.0, -80.0, 30.0, -20.0, -60.0]], ids=str)
def test_at_negative_prices_it_never_charges_and_discharges_at_once(dc, values):
    schedule = mo.run_multiperiod(battery(100.0, **LOSSY), prices(values), dc=dc)
    p_mw = schedule["res_storage.p_mw"][0]
    assert_series(schedule["res_storage.e_mwh"], 3 + np.where(p_mw > 0, 0.9 * p_mw, p_mw / 0.8).cumsum())
    assert schedule["res_storage.e_mwh"][0].between(0, 3).all()
    assert schedule.cost == approx(least_cost_by_enumeration(values, 3.0), abs=1e-2)
    assert schedule.storage_cost > 1


@both_forms
def test_a_full_battery_burns_no_power_to_save_curtailment(dc):
    net = battery(100.0, **LOSSY)
    net.ext_grid["min_p_mw"] = 0.0
    nets.unit(net, "sgen", 1, 9.0)
    schedule = mo.run_multiperiod(net, hours=[1.0] * 30, objective=mo.Curtailment(), dc=dc)
    p_mw = schedule["res_storage.p_mw"][0]
    assert (3 + np.where(p_mw > 0, 0.9 * p_mw, p_mw / 0.8).cumsum()).max() < 3 + 1e-4
    # It can only lose power by turns: 2 MW in, and 1.44 MW out.
    assert schedule.objective["curtailment"] == approx(30 * 4 - 15 * 0.56, rel=0.02)


@both_forms
def test_a_unit_that_is_out_of_service_keeps_its_energy(dc):
    away = {("storage", "in_service"): frame([True, False, True])}
    schedule = mo.run_multiperiod(battery(), prices([10.0, 200.0, 50.0]) | away, dc=dc)
    assert_series(schedule["res_storage.e_mwh"], [2, 2, 0])


def test_an_energy_limit_may_have_a_profile():
    reserve = {("storage", "min_e_mwh"): frame([0.0, 2.5, 0.0])}
    schedule = mo.run_multiperiod(battery(), prices([40.0, 50.0, 30.0]) | reserve, dc=True)
    assert_series(schedule["res_storage.e_mwh"], [2, 2.5, 0.5])


def test_a_fixed_unit_is_followed_and_refused_if_it_lacks_the_room_or_the_energy():
    net = battery(controllable=False)
    schedule = mo.run_multiperiod(net, {("storage", "p_mw"): frame([2.0, 1.0, -1.0])}, dc=True)
    assert_series(schedule["res_storage.e_mwh"], [2, 3, 2])
    for powers, fate in (([2.0, 2.0], "overfill"), ([1.0, -2.0], "empty")):
        with pytest.raises(mo.InvalidNet, match=f"storage 0, soc_percent: .* {fate} it at step 1. Set controllable"):
            mo.run_multiperiod(net, {("storage", "p_mw"): frame(powers)}, dc=True)
    for unknown_charge in ({"soc_percent": np.nan}, {"soc_percent": 0.0, "self-discharge_percent_per_day": 0.13}):
        net.storage = net.storage.assign(**unknown_charge)
        assert mo.run_multiperiod(net, {("storage", "p_mw"): frame([1.0, -2.0])}, dc=True).cost == approx(9 * 50)


@pytest.mark.parametrize(
    ("columns", "stored", "sold"),
    [
        ({"charge_efficiency_percent": 0.9, "discharge_efficiency_percent": 1.0}, 1.8, 1.8),
        ({"efficiency_percent": 0.81}, 1.8, 1.62),
        ({"efficiency_percent": 81.0, "charge_efficiency_percent": 100.0}, 2.0, 1.8),
        ({"self-discharge_percent_per_day": 19.0}, 2.0, 1.8),
    ],
)
def test_shares_and_the_losses_of_simbench_count(columns, stored, sold):
    net = battery()
    net.storage = net.storage.assign(**columns)
    schedule = mo.run_multiperiod(net, prices([10.0, 100.0]), hours=[1.0, 12.0], dc=True)
    assert_series(schedule["res_storage.e_mwh"], [stored, 0])
    assert_series(schedule["res_storage.p_mw"], [2, -sold / 12])


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("soc_percent", np.nan),
        ("soc_percent", 120.0),
        ("max_e_mwh", np.nan),
        ("min_e_mwh", 4.0),
        ("charge_efficiency_percent", 110.0),
        ("discharge_efficiency_percent", 0.0),
        ("self_discharge_percent_per_hour", "some"),
        ("min_final_soc_percent", 101.0),
        ("max_ramp_mw_per_hour", -1.0),
    ],
)
def test_bad_storage_data_is_named(column, value):
    net = battery()
    net.storage[column] = value
    with pytest.raises(mo.InvalidNet, match=f"storage 0, {column}"):
        mo.run_multiperiod(net, prices([1.0, 2.0]))


@both_forms
def test_a_final_charge_that_is_out_of_reach_is_named_with_its_step(dc):
    steps = pd.date_range("2026-06-01", periods=2, freq="30min")
    with pytest.raises(
        mo.Infeasible,
        match=r"at step 2026-06-01 00:30:00, storage 0: min_final_soc_percent is 100, but the value is 66\.6",
    ) as error:
        mo.run_multiperiod(battery(min_final_soc_percent=100.0), prices([1.0, 2.0], steps), hours=0.5, dc=dc)
    assert error.value.violations.step.tolist() == [steps[1]]


@pytest.mark.parametrize(
    ("name", "ramp", "dc", "cost"),
    [
        ("case39_epri", 0.05, True, 2603866.917),
        ("case39_epri", 0.05, False, 2636037.001),
        ("case500_goc", 0.2, True, 8665976.863),
        ("case500_goc", 0.2, False, 8836976.161),
        ("case1354_pegase", 0.2, True, 23348622.461),
    ],
)
def test_the_optima_of_an_independent_script(name, ramp, dc, cost):
    net, profiles = day(name, ramp)
    schedule = mo.run_multiperiod(net, profiles, dc=dc, cyclic=True)
    assert schedule.cost == approx(cost, rel=2e-8)
    assert (schedule["res_gen.p_mw"].diff().abs().max() <= net.gen.max_ramp_mw_per_hour + 1e-4).all()
    assert_replays(schedule.net_at(17))
