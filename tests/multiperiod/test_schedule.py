"""Windows, executors, the schedule, and several periods together with other features."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib
import nets
import numpy as np
import pandas as pd
import pytest
from checks import assert_replays, light_copy
from distributed import Client
from margin_checks import ring
from period_checks import assert_series, battery, both_forms, frame, prices, slow_unit, tapped
from pytest import approx
from security_checks import assert_same_state, corridor, power_flow

import pp_multiobj as mo
from pp_multiobj.multiperiod import rolling
from pp_multiobj.optim.backends.selection import Backends

DAYS = [10.0, 20.0, 80.0, 70.0] * 5


@both_forms
def test_windows_with_an_overlap_find_the_whole_optimum_on_one_compiled_model(dc, monkeypatch):
    made, make = [], Backends.__init__
    monkeypatch.setattr(Backends, "__init__", lambda *arguments: made.append(1) or make(*arguments))
    schedule = mo.run_multiperiod(battery(), prices(DAYS), dc=dc, window=8, overlap=5)
    assert_series(schedule["res_storage.p_mw"], [2, 1, -2, -1] * 5)
    assert schedule.cost == approx(5 * (5 * 180 + 40 - 230), abs=1e-2)
    assert sorted(schedule.binding.query("limit == 'max_e_mwh'").step) == [1, 5, 9, 13, 17]
    assert len(made) == 1


def test_ramps_and_tap_moves_hold_across_windows():
    schedule = mo.run_multiperiod(slow_unit(), {("load", "p_mw"): frame([1.0] + [20.0] * 4)}, dc=True, window=2)
    assert_series(schedule["res_sgen.p_mw"], [1, 3, 5, 7, 9])
    mvar = {("load", "q_mvar"): frame([0.0, 0.0, 25.0, 25.0])}
    schedule = mo.run_multiperiod(tapped(), mvar, constraints=mo.TapMoves() <= 1, window=2)
    assert_series(schedule["res_trafo.tap_pos"][0].diff()[2:], [1, 1])


def test_each_window_gets_its_share_of_a_budget_and_leaves_the_rest_to_the_next():
    net = nets.feeder(10.0)
    net.ext_grid[["co2_t_per_mwh", "min_p_mw"]] = 1.0, 0.0
    nets.unit(net, "sgen", 1, 20.0, price=80.0)
    budget = mo.Total(mo.Emissions()) <= 12
    schedule = mo.run_multiperiod(net, prices([90.0, 50.0, 50.0]), dc=True, constraints=budget, window=1)
    assert_series(schedule["res_ext_grid.p_mw"], [0, 6, 6])


def test_the_final_charge_is_reached_through_windows():
    schedule = mo.run_multiperiod(battery(min_final_soc_percent=100.0), prices([3.0, 2.0, 1.0]), dc=True, window=1)
    assert_series(schedule["res_storage.e_mwh"], [1, 2, 3])


def test_the_finished_windows_can_be_had_from_an_error_or_ctrl_c(monkeypatch):
    net = battery()
    net.line["max_p_mw"] = 10.0
    loads = {("load", "p_mw"): frame([5.0] * 4 + [20.0, 5.0])}
    with pytest.raises(mo.Infeasible, match="at step 4, line 0") as error:
        mo.run_multiperiod(net, loads, dc=True, window=2)
    assert error.value.schedule.cost == approx(4 * 5 * 50)
    solve = rolling.solve_window

    def interrupted(periods, *others):
        if periods.timing.profiles.steps[0] == 2:
            raise KeyboardInterrupt
        return solve(periods, *others)

    monkeypatch.setattr(rolling, "solve_window", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        mo.run_multiperiod(net, loads, dc=True, window=2)
    assert stop.value.schedule.steps.tolist() == [0, 1]


def dask_client(_):
    return Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None)


@pytest.mark.parametrize("make", [ThreadPoolExecutor, ProcessPoolExecutor, dask_client])
def test_steps_that_nothing_links_run_on_an_executor(make, monkeypatch):
    tasks = []
    with make(2) as executor:
        submit = executor.submit
        monkeypatch.setattr(executor, "submit", lambda *a, **k: tasks.append(1) or submit(*a, **k))
        schedule = mo.run_multiperiod(nets.feeder(), prices(DAYS), executor=executor)
    assert len(tasks) == 3
    assert_series(schedule["res_cost"], 5 * np.array(DAYS))


def test_the_schedule_prints_pickles_and_plots():
    matplotlib.use("Agg")
    steps = pd.date_range("2026-06-01", periods=4, freq="h")
    nothing = mo.Custom("nothing", lambda s: 0 * s.res("storage", "p_mw", 0))
    schedule = mo.run_multiperiod(battery(), prices(DAYS[:4], steps), objective=mo.Cost() + nothing)
    schedule = pickle.loads(pickle.dumps(schedule))
    assert "4 steps of 4 hours in all" in repr(schedule) and "max_e_mwh" in schedule._repr_html_()
    assert schedule.net_at("2026-06-01 02:00").res_cost == schedule.net_at(2).res_cost == approx(3 * 80, abs=1e-3)
    assert mo.settlement(schedule.net_at(2)).attrs["surplus"] == approx(0, abs=1e-3)
    with pytest.raises(KeyError, match=r"It has res_bus\.vm_pu"):
        schedule["res_bus.voltage"]
    _, charge, price = schedule.plot()
    assert_series(charge.lines[0].get_ydata(), [200 / 3, 100, 100 / 3, 0], 1e-2)
    assert_series(price.lines[0].get_ydata(), [10, 20, 80, 70, 70], 1e-3)


@both_forms
def test_levels_and_goals_are_sums_over_the_steps(dc):
    idle = mo.Goal(mo.Custom("power", lambda s: s.res("storage", "p_mw", 0)), 0.0)
    ranking = mo.Lexicographic(mo.Cost(), idle, abs_tol=50.0)
    schedule = mo.run_multiperiod(battery(), prices(DAYS[:4]), dc=dc, objective=ranking)
    # The allowance pays for dropping the trade from 20 to 70.
    assert_series(schedule["res_storage.p_mw"], [2, 0, -2, 0], 1e-3)
    assert_series(schedule["res_objective.under"]["goal"], [0, 0, 2, 0], 1e-3)
    assert schedule.levels.optimum[2] == approx(4, abs=1e-3)


def test_a_loading_margin_holds_in_every_linked_step():
    net = ring()
    net.gen["max_ramp_mw_per_hour"] = 5.0
    margin = mo.LoadingMargin(limits=["q", "voltage"])
    scaling = {("load", "scaling"): pd.DataFrame([[0.9] * 3, [1.0] * 3])}
    free = mo.run_multiperiod(net, scaling, objective=mo.Cost() + 0 * margin)["res_objective.value"].loading_margin
    schedule = mo.run_multiperiod(net, scaling, constraints=margin >= free[1] + 0.01)
    assert mo.loading_margin(assert_replays(schedule.net_at(1)), limits=["q", "voltage"]) == approx(
        free[1] + 0.01, abs=1e-3
    )


@both_forms
@pytest.mark.parametrize("ramp", [np.nan, 30.0])
def test_every_step_is_secured(dc, ramp):
    net = corridor()
    net.gen["max_ramp_mw_per_hour"] = ramp
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): frame([90.0, 180.0])}, 0.5, dc, contingencies=[("line", 0)])
    linked = ramp == 30
    assert_series(schedule["res_gen.p_mw"], [65 * linked, 80], 1e-3)
    assert_series(schedule["res_price.security"][1], [0, 80 if linked else 40], 1e-2)
    assert schedule.contingencies.status.to_dict() == {(0, "line 0"): "secure", (1, "line 0"): "binding"}
    (row,) = schedule.binding.dropna(subset="contingency").itertuples()
    assert (row.step, row.element, row.shadow_price) == (1, 1, approx(80 if linked else 40, abs=1e-2))
    after = pickle.loads(pickle.dumps(schedule)).net_after(1, ("line", 0))
    assert_same_state(after, power_flow(light_copy(after), dc), dc)
    assert after.res_line.p_from_mw[1] == approx(100, abs=1e-3)


def test_a_step_that_cannot_be_secured_is_named():
    net = corridor()
    net.gen[["max_ramp_mw_per_hour", "max_p_mw"]] = 100.0, 50.0
    loads = {("load", "p_mw"): frame([90.0, 180.0], ["night", "noon"])}
    with pytest.raises(mo.Infeasible, match="at step noon, after the outage of line 0, line 1: max_p_mw is 100"):
        mo.run_multiperiod(net, loads, dc=True, contingencies=[("line", 0)])
    broken = mo.run_multiperiod(net, loads, dc=True, contingencies=[("line", 0)], soft_limits=True).violations
    assert broken[["step", "contingency"]].to_numpy().tolist() == [["noon", "line 0"]]


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor])
def test_a_front_takes_profiles(executor):
    """Each MWh that the battery moves into the dear and clean hour saves 40 and emits one more tonne."""
    net = battery(discharge_efficiency_percent=100.0 - 1e-9)
    profiles = prices([10.0, 50.0]) | {("ext_grid", "co2_t_per_mwh"): frame([1.0, 0.0])}
    front = mo.pareto_front(
        net, [mo.Cost(), mo.Emissions()], 3, dc=True, profiles=profiles, executor=executor and executor(1)
    )
    assert_series(front.table, [220, 7, 260, 6, 300, 5], 1e-2)
    assert_series(pickle.loads(pickle.dumps(front)).schedule(1)["res_storage.p_mw"], [1, -1], 1e-3)
    with pytest.raises(ValueError, match=r"front\.schedule"):
        front.apply(net, 0)
