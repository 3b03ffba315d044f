"""Peaks over several periods, and the power drawn from the ext_grids."""

import nets
import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest
from period_checks import assert_series, battery, both_forms, frame, prices
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow

PEAK = mo.Peak(mo.Import())


def loads(values):
    return {("load", "p_mw"): frame(values)}


def with_own_unit():
    """The grid sells at 50, and a unit of 4 MW beside the load at 80."""
    net = nets.feeder(5.0)
    nets.unit(net, "sgen", 1, 4.0, price=80.0)
    return net


@both_forms
@pytest.mark.parametrize(("charge", "peak"), [(10, 9), (20, 8), (40, 6), (50, 5)])
def test_a_peak_is_shaved_while_the_hours_above_it_cost_less_than_its_charge(dc, charge, peak):
    demand = np.array([6.0, 9.0, 8.0, 3.0])
    schedule = mo.run_multiperiod(with_own_unit(), loads(demand), 0.5, dc, objective=mo.Cost() + charge * PEAK)
    assert schedule.objective["peak_import"] == approx(peak, abs=1e-4)
    assert_series(schedule["res_ext_grid.p_mw"], demand.clip(max=peak))
    assert schedule.cost == approx(0.5 * (50 * demand.sum() + 30 * (demand - peak).clip(0).sum()), abs=1e-2)


@both_forms
@pytest.mark.parametrize("inner", [mo.Import(), mo.InterfaceFlow([("line", 6)]) * -1, mo.MaxLoading()], ids=repr)
def test_prices_are_the_slopes_of_the_whole_bill(dc, inner):
    net, hours = pn.case9(), np.array([0.5, 2.0, 1.0])
    demand = pd.DataFrame([[90.0, 100.0, 125.0], [88.0, 99.0, 121.0], [50.0, 60.0, 70.0]])
    peak = mo.Peak(inner, name="peak")

    def solve(mw):
        schedule = mo.run_multiperiod(net, {("load", "p_mw"): mw}, hours, dc, objective=2 * (mo.Cost() + 8 * peak))
        return schedule, schedule.cost + 8 * schedule.objective["peak"]

    schedule, _ = solve(demand)
    for step in range(3):
        change = np.outer(np.eye(3)[step], [0, 0.05, 0])
        slope = (solve(demand + change)[1] - solve(demand - change)[1]) / 0.1
        assert schedule["res_bus.lam_p"].at[step, net.load.bus[1]] * hours[step] == approx(slope, rel=1e-3)
    parts = sum(schedule[f"res_price.{part}"] for part in ("energy", "loss", "congestion", "voltage", "security"))
    assert_series(parts, schedule["res_bus.lam_p"].to_numpy().ravel(), 1e-3)


def test_the_charge_finds_the_best_cap_of_a_sweep():
    net, profiles = battery(50.0), loads([3.0, 4.0, 7.0, 6.5, 3.0]) | prices([30.0, 60.0, 20.0, 25.0, 70.0])
    best = mo.run_multiperiod(net, profiles, dc=True, objective=mo.Cost() + 60 * PEAK)
    caps = np.arange(5.25, 9.1, 0.25)
    bills = [
        mo.run_multiperiod(net, profiles, dc=True, constraints=[mo.Import() <= cap]).cost + 60 * cap for cap in caps
    ]
    assert best.cost + 60 * best.objective["peak_import"] == approx(min(bills), abs=1e-2)


@pytest.mark.parametrize("window", [1, 2])
def test_a_peak_carries_over_to_later_windows(window):
    profiles = loads([10.0, 2.0, 5.5, 7.0, 3.0])
    schedule = mo.run_multiperiod(with_own_unit(), profiles, dc=True, window=window, objective=mo.Cost() + 100 * PEAK)
    assert_series(schedule["res_ext_grid.p_mw"], [6, 2, 5.5, 6, 3])
    assert schedule.objective["peak_import"] == approx(6, abs=1e-4)


@both_forms
def test_rankings_goals_caps_and_fronts(dc):
    net, profiles = with_own_unit(), loads([6.0, 9.0, 3.0])
    for keywords, peak in [
        ({"objective": mo.Lexicographic(PEAK, mo.Cost())}, 5),
        ({"objective": mo.Cost() + 100 * mo.Goal(PEAK, 7, under=0)}, 7),
        ({"constraints": [PEAK <= 5.5]}, 5.5),
        ({"objective": PEAK, "constraints": [mo.Total(mo.Cost()) + 10 * PEAK <= 1020]}, 7.5),
    ]:
        schedule = mo.run_multiperiod(net, profiles, dc=dc, **keywords)
        assert_series(schedule["res_ext_grid.p_mw"], [min(6, peak), peak, 3], 1e-3)
        assert schedule.objective["peak_import"] == approx(peak, abs=1e-3)
    front = mo.pareto_front(net, [mo.Cost(), PEAK], points=4, profiles=profiles, dc=dc).table
    shaved = (9 - front["peak_import"]) + (6 - front["peak_import"]).clip(0)
    assert_series(front["cost"], 900 + 30 * shaved, 0.05)
    assert (front["peak_import"].min(), front["peak_import"].max()) == approx((5, 9), abs=1e-2)


@pytest.mark.parametrize("window", [None, 1])
def test_two_peaks_count_whenever_each_occurs(window):
    net = nets.empty(2)
    for bus in (0, 1):
        nets.grid(net, bus)
        nets.unit(net, "load", bus, 9.0, controllable=False)
    nets.unit(net, "sgen", 1, 4.0, price=80.0)
    profiles = {("load", "p_mw"): pd.DataFrame([[6.0, 1.0], [1.0, 6.0]])}
    cap = mo.Peak(mo.Import(0)) + mo.Peak(mo.Import([1])) <= 10
    schedule = mo.run_multiperiod(net, profiles, dc=True, constraints=[cap], window=window)
    assert_series(schedule["res_ext_grid.p_mw"], [6, 1, 1, 4])
    assert schedule.objective["peak_import_1"] == approx(4, abs=1e-4)


@pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
def test_in_a_single_step_it_is_the_term(run):
    net = with_own_unit()
    report = run(net, objective=mo.Cost() + 40 * PEAK)
    assert report.objective["peak_import"] == approx(1, abs=1e-4)
    assert net.res_bus.lam_p[1] == approx(90, abs=1e-2)


def test_what_has_no_meaning_is_refused():
    net, profiles = with_own_unit(), loads([6.0, 9.0])
    for make in (lambda: mo.Peak(PEAK), lambda: mo.Total(PEAK), lambda: mo.Peak(mo.Total(mo.Cost()))):
        with pytest.raises(TypeError, match="for all steps"):
            make()
    for keywords in ({"constraints": [PEAK >= 7]}, {"objective": -PEAK}):
        with pytest.raises(ValueError, match="may only be minimised"):
            mo.run_multiperiod(net, profiles, dc=True, **keywords)
    for keywords in ({"constraints": [PEAK + mo.Cost() <= 900]}, {"objective": mo.Goal(PEAK + mo.Cost(), 0, under=0)}):
        with pytest.raises(TypeError, match="other kind"):
            mo.run_multiperiod(net, profiles, dc=True, **keywords)
    with pytest.raises(mo.InvalidNet, match="ext_grid 3"):
        mo.rundcopp(net, objective=mo.Import(3))
    with pytest.raises(TypeError, match=r"index of net\.ext_grid"):
        mo.Import("north")
