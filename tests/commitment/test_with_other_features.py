"""Commitment beside the other features, on nets whose optimum can be worked out by hand."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from committed_nets import load_profile, one_bus
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_multiobj as mo

pytestmark = pytest.mark.slow

COAL = {"min_p_mw": 50.0, "max_p_mw": 100.0, "price": 10.0, "no_load": 100.0, "co2_t_per_mwh": 1.0}
GAS = {"min_p_mw": 10.0, "max_p_mw": 100.0, "price": 30.0, "no_load": 50.0, "co2_t_per_mwh": 0.4}


def day(net, load_mw, profiles=None, **keywords):
    profiles = load_profile(np.array(load_mw, dtype=float)) | (profiles or {})
    return mo.run_multiperiod(net, profiles, **({"dc": True, "gap": 0} | keywords))


def runs(schedule, gen=0):
    return schedule["res_gen.committed"][gen].astype(int).tolist()


def two_buses(load_mw):
    """The coal unit is at the first bus, and the gas unit with the load at the second."""
    net = one_bus([COAL, GAS], load_mw)
    pp.create_bus(net, 110.0)
    net.load["bus"], net.gen["bus"] = 1, [0, 1]
    return net


def add_line(net, most_mw, x_ohm=1.0):
    return pp.create_line_from_parameters(
        net, 0, 1, 1.0, 0.0, x_ohm, 0.0, most_mw / 110 / 3**0.5, max_loading_percent=100.0
    )


@pytest.mark.parametrize(
    ("window", "budget", "hours_of_coal"), [(None, 170, 2), (None, 100, 0), (1, 144, 1), (2, 170, 2)]
)
def test_a_carbon_budget(window, budget, hours_of_coal):
    """An hour of gas alone emits 24 t, and one with coal at least 54."""
    schedule = day(one_bus([COAL, GAS]), [60] * 4, constraints=mo.Total(mo.Emissions()) <= budget, window=window)
    assert schedule["res_gen.p_mw"].sum() @ [1.0, 0.4] <= budget + 1e-5
    assert schedule.cost == pytest.approx(700 * hours_of_coal + 1850 * (4 - hours_of_coal))


def test_emissions_need_the_factor_of_a_unit_with_one_power():
    net = one_bus([COAL | {"min_p_mw": 100.0, "co2_t_per_mwh": np.nan}, GAS])
    with pytest.raises(mo.InvalidNet, match="gen 0, co2_t_per_mwh"):
        mo.rundcopp(net, objective=mo.Emissions())


@pytest.mark.parametrize("dc", [True, False])
def test_storage_lets_the_cheap_unit_run_at_its_minimum(dc):
    net = one_bus([COAL, GAS])
    pp.create_storage(net, 0, 0.0, 100.0, soc_percent=0.0, min_p_mw=-50.0, max_p_mw=50.0, controllable=True)
    schedule = day(net, [30, 30], dc=dc)
    assert (runs(schedule), schedule.cost) == ([1, 0], pytest.approx(700.0, abs=1e-3))


@pytest.mark.parametrize("dc", [True, False])
def test_lossy_storage_does_not_burn_a_surplus(dc):
    net = one_bus([COAL, GAS])
    pp.create_storage(net, 0, 0.0, 1.0, soc_percent=0.0, min_p_mw=-200.0, max_p_mw=200.0, controllable=True)
    net.storage[["charge_efficiency_percent", "discharge_efficiency_percent"]] = 80.0
    schedule = day(net, [45, 45], dc=dc)
    assert (runs(schedule), schedule.cost) == ([0, 0], pytest.approx(2800.0, abs=1e-3))


@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize(("start_eur", "expected"), [(100.0, [0, 60, 0]), (900.0, [0, 0, 60])])
def test_redispatch_stops_one_unit_and_starts_another(start_eur, expected, controllable):
    off = {"initial_on_hours": -1.0, "schedule_p_mw": 0.0}
    on = {
        "initial_on_hours": 1.0,
        "stop_eur": 70.0,
        "p_mw": 50.0,
        "controllable": controllable,
        "down_eur_per_mw": -5.0,
    }
    units = [COAL | on, GAS | off | {"start_eur": start_eur}, GAS | off]
    net = one_bus(units, 60.0)
    net.gen["up_eur_per_mw"] = [10.0, 30.0, 40.0]
    objective = mo.Redispatch() + mo.StartStopCost()
    report = mo.rundcopp(net, objective=objective, constraints=mo.Emissions() <= 40)
    assert net.res_gen["p_mw"].tolist() == pytest.approx(expected, abs=1e-6)
    assert net.res_gen["down_mw"][0] == pytest.approx(50.0)
    assert report.objective["redispatch"] == pytest.approx(np.dot(expected, [0, 30, 40]) - 250)
    assert report.objective["start_stop_cost"] == pytest.approx(70 + start_eur * (expected[1] > 0))
    net.gen.loc[0, "down_eur_per_mw"] = np.nan
    with pytest.raises(mo.InvalidNet, match="gen 0, down_eur_per_mw"):
        mo.rundcopp(net, objective=objective)


def test_the_least_corrective_move_keeps_the_commitment_and_its_gap():
    net = two_buses(80.0)
    add_line(net, 60.0), add_line(net, 60.0)
    net.gen["corrective_range"] = 30.0
    report = mo.rundcopp(net, contingencies=[("line", 0)])
    assert (report.cost, report.gap) == pytest.approx((800 + 350, 0.0), abs=1e-3)


def test_curtailment_is_least_with_the_inflexible_unit_off():
    net = one_bus([COAL, GAS])
    pp.create_sgen(net, 0, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=80.0)
    report = mo.rundcopp(net, objective=mo.Cost() + 50 * mo.Curtailment())
    assert (report.cost, report.objective["curtailment"]) == pytest.approx((650.0, 0.0), abs=1e-5)


def test_a_peak_charge_starts_a_unit():
    net = one_bus([GAS])
    net.ext_grid["max_p_mw"] = 200.0
    schedule = day(net, [40, 100, 45], objective=mo.Cost() + 40 * mo.Peak(mo.Import()))
    assert (runs(schedule), schedule.cost) == ([0, 1, 0], pytest.approx(50 + 55 * 30))


def test_a_custom_term_counts_the_running_units():
    net, running = (
        one_bus([COAL, GAS]),
        mo.Custom("running", lambda s: s.res("gen", "committed")[0] + s.res("gen", "committed")[1]),
    )
    assert mo.rundcopp(net, constraints=running >= 2).cost == pytest.approx(1000 + 350)


@pytest.mark.parametrize(("most_mw", "cost"), [(70.0, 800 + 350), (40.0, 2450)])
@pytest.mark.parametrize("link", ["dcline", "vsc"])
def test_hvdc_must_carry_the_least_power(link, most_mw, cost):
    net = two_buses(80.0)
    pp.create_ext_grid(net, 1, min_p_mw=0.0, max_p_mw=0.0)
    if link == "dcline":
        pp.create_dcline(net, 0, 1, 0.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=most_mw)
    else:
        for bus, (mode, value) in enumerate([("vm_pu", 1.0), ("p_mw", 0.0)]):
            pp.create_bus_dc(net, 150.0)
            pp.create_vsc(
                net,
                bus,
                bus,
                0.0,
                1.0,
                0.01,
                control_mode_ac="q_mvar",
                control_value_ac=0.0,
                control_mode_dc=mode,
                control_value_dc=value,
                controllable=True,
            )
        pp.create_line_dc_from_parameters(net, 0, 1, 1.0, 0.01, 10.0)
        net.vsc["optimize"], net.vsc["sn_mva"] = True, most_mw
    assert mo.rundcopp(net).cost == pytest.approx(cost, rel=1e-3)


def test_a_size_grows_until_a_unit_can_stop():
    net = one_bus([COAL])
    pp.create_sgen(net, 0, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=10.0)
    net.sgen[["min_size_factor", "max_size_factor", "size_eur_per_hour"]] = 0.0, 20.0, 110.0
    schedule = day(net, [40, 60], objective=mo.Cost() + mo.Investment())
    assert (runs(schedule), schedule.objective["investment"]) == ([0, 0], pytest.approx(2 * 660))


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_opening_a_weak_line_lets_the_cheap_unit_start(solver):
    net = two_buses(80.0)
    add_line(net, 100.0), add_line(net, 20.0)
    net.line["switchable"] = [False, True]
    assert mo.rundcopp(net, solver=solver).cost == pytest.approx(900.0)
    assert net.res_gen["committed"].tolist() == [True, False]


def test_a_map_of_settings_commits_at_each_point():
    net = two_buses(80.0)
    add_line(net, 30.0), add_line(net, 100.0)
    line = mo.create_line_tcsc(net, 1, min_percent=-60, max_percent=60)
    assert mo.map_settings(net, {("line", line): [-50, 50]}, dc=True).cost.tolist() == pytest.approx([900.0, 1550.0])


@pytest.mark.parametrize("workers", [0, 2])
def test_steps_that_nothing_links(workers):
    with ThreadPoolExecutor(2) as pool:
        schedule = day(one_bus([COAL, GAS]), [30, 60] * 5, executor=pool if workers else None)
    assert (runs(schedule), schedule.cost) == ([0, 1] * 5, pytest.approx(5 * (950 + 700)))
    assert schedule.gap < 1e-6


@pytest.mark.parametrize(
    ("column", "values", "expected", "cost"),
    [
        ("in_service", [True, False, True], [1, 0, 1], 700 + 1850 + 700 + 200),
        ("min_p_mw", [50.0, 70.0, 50.0], [1, 0, 1], 700 + 1850 + 700 + 200),
        ("start_eur", [9000.0, 10.0, 9000.0], [0, 1, 1], 1850 + 1400 + 10),
    ],
)
@pytest.mark.parametrize("window", [None, 1])
def test_profiles_of_a_unit(column, values, expected, cost, window):
    net = one_bus([COAL | {"start_eur": 100.0, "initial_on_hours": -1.0}, GAS])
    schedule = day(net, [60] * 3, {("gen", column): pd.DataFrame({0: values})}, window=window)
    assert schedule["res_gen.p_mw"][0].fillna(0).tolist() == pytest.approx(np.multiply(expected, 60), abs=1e-6)
    assert schedule.cost == pytest.approx(cost)


@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize("has_column", [True, False])
def test_a_profile_says_when_a_unit_must_run(has_column, window):
    net = one_bus([COAL, GAS | {"start_eur": 20.0, "initial_on_hours": -1.0}])
    net.gen = net.gen.assign(committable=False) if has_column else net.gen.drop(columns="committable")
    schedule = day(net, [60] * 3, {("gen", "committable"): pd.DataFrame({1: [True, False, True]})}, window=window)
    assert (runs(schedule, 1), schedule.cost) == ([0, 1, 0], pytest.approx(700 + 950 + 700 + 20))


def test_a_window_grows_back_to_the_start_that_it_regrets():
    net = one_bus([COAL | {"min_up_hours": 3.0, "initial_on_hours": -1.0}, GAS])
    assert runs(day(net, [60, 60, 20, 60], window=1)) == [0, 0, 0, 1]


def test_a_time_series_commits_each_step_and_refuses_what_links_them():
    net = one_bus([COAL, GAS])
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame({0: [30.0, 60.0, 20.0]})))
    writer = OutputWriter(net, log_variables=[("res_gen", "p_mw")])
    run_timeseries(net, range(3), run=mo.rundcopp, verbose=False)
    assert writer.output["res_gen.p_mw"][0].tolist() == pytest.approx([0, 60, 0], abs=1e-6)
    net.gen["min_up_hours"] = [2.0, np.nan]
    with pytest.raises(mo.InvalidNet, match=r"gen 0, min_up_hours: .* Use run_multiperiod"):
        run_timeseries(net, range(3), run=mo.rundcopp, verbose=False)


@pytest.fixture
def with_an_idle_unit():
    net = pn.case9()
    net.bus["zone"], net.gen["committable"] = list("ABBAABBBA"), [False, True]
    net.poly_cost.loc[2, "cp0_eur"] = 1e4
    mo.runopp(net)
    mo.apply_setpoints(net)
    assert net.gen["in_service"].tolist() == [True, False]
    return net


@pytest.mark.parametrize(
    "study",
    [
        lambda net: mo.hosting_capacity(net, [4]),
        mo.flexibility_area,
        mo.split_areas,
        mo.run_distributed_dcopp,
        mo.run_reactive_dispatch,
    ],
)
def test_a_study_that_cannot_commit_refuses_the_flag(with_an_idle_unit, study):
    with pytest.raises(mo.InvalidNet, match=r"gen 1, committable: .* cannot choose which units run"):
        study(with_an_idle_unit)


def test_margins_and_shift_factors_use_the_units_in_service(with_an_idle_unit):
    def figures(net):
        return mo.loading_margin(net), mo.shift_factors(net, of="A", on="B")

    with_an_idle_unit.gen["committable"] = True
    margin, factors = figures(with_an_idle_unit)
    with_an_idle_unit.gen = with_an_idle_unit.gen.drop(columns=["committable", "idle"])
    plain = figures(with_an_idle_unit)
    assert (margin, repr(factors)) == (pytest.approx(plain[0]), repr(plain[1]))
