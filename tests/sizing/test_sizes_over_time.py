"""One size for all steps."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import DERController, QModelCosphiP
from pandapower.timeseries import DFData, run_timeseries
from period_checks import assert_series, battery, both_forms, frame, prices, slow_unit
from pytest import approx
from security_checks import corridor

import pp_multiobj as mo

pytestmark = pytest.mark.slow
COS_PHI = QModelCosphiP(0.95)
SIZE = ["max_size_factor", "size_eur_per_hour"]


@both_forms
def test_a_battery_is_as_large_as_the_evening_needs(dc):
    """It gives 4 MW for two hours at 80 %, which takes 10 MWh. It starts half full, and has to end so."""
    net = battery(50.0, discharge_efficiency_percent=80.0)
    net.line["max_p_mw"] = 10.0
    net.storage[SIZE] = 100.0, 7.0
    load = {("load", "p_mw"): frame([2.0, 14.0, 14.0, 2.0])}
    schedule = mo.run_multiperiod(net, load, dc=dc)
    assert_series(schedule["res_storage.size_factor"], [10 / 3] * 4)
    assert_series(schedule["res_storage.e_mwh"], [10, 5, 0, 5])
    assert_series(schedule["res_storage.soc_percent"], [100, 50, 0, 50], atol=1e-2)
    assert schedule.objective["investment"] == approx(4 * 7 * 10 / 3, abs=1e-3)
    assert schedule.binding.query("limit == 'max_e_mwh'").bound.tolist() == approx([10], abs=1e-4)
    evening = schedule.net_at(2)
    assert evening.storage.soc_percent[0] == approx(50, abs=1e-2)
    assert assert_replays(evening).storage.max_e_mwh[0] == approx(10, abs=1e-4)


@both_forms
def test_solar_is_built_until_its_last_megawatt_pays_no_more(dc):
    """Nothing is sold. Up to 10 MW it saves 50 * (0.5 + 0.25) for 3 * 10, and beyond that only 50 * 0.25."""
    net = nets.feeder(5.0)
    net.ext_grid["min_p_mw"] = 0.0
    nets.unit(net, "sgen", 1, 1.0, min_size_factor=0.0, size_eur_per_hour=10.0)
    schedule = mo.run_multiperiod(net, {("sgen", "p_mw"): frame([0.0, 0.5, 0.25])}, dc=dc)
    assert_series(schedule["res_sgen.size_factor"], [10] * 3)
    assert_series(schedule["res_sgen.p_mw"], [0, 5, 2.5])


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize(("inflow", "price"), [(0.0, 10.0), (1.5, 55.0), (-0.1, 1.0)])
def test_no_fixed_battery_of_a_sweep_is_better(cyclic, inflow, price):
    net = battery(40.0, charge_efficiency_percent=90.0, min_e_mwh=0.3, inflow_mw=inflow, max_ramp_mw_per_hour=1.5)
    net.storage["initial_p_mw"] = -1.0
    net.poly_cost["cp2_eur_per_mw2"] = 3.0
    profiles = prices([10.0, 20.0, 120.0, 90.0, 30.0]) | {("storage", "in_service"): frame([1, 1, 1, 1, 0])}
    open_size = copy.deepcopy(net)
    open_size.storage[SIZE] = 100.0, price
    schedule = mo.run_multiperiod(open_size, profiles, dc=True, cyclic=cyclic)
    size, swept = schedule["res_storage.size_factor"].iloc[-1, 0], []
    for each in size * np.array([0.97, 1.0, 1.03]):
        fixed = copy.deepcopy(net)
        fixed.storage[[name for name in net.storage if "_mw" in name]] *= each
        swept.append(mo.run_multiperiod(fixed, profiles, dc=True, cyclic=cyclic).cost + 5 * price * each)
    assert size > 0.1 and np.argmin(swept) == 1
    assert swept[1] == approx(sum(schedule.objective.values()), rel=1e-6)
    soc = schedule["res_storage.soc_percent"][0]
    assert soc.between(10 - 1e-6, 100 + 1e-6).all()


def test_a_ramp_grows_with_the_size():
    net = slow_unit(ramp=0.5)
    net.ext_grid["max_p_mw"] = 0.0
    net.sgen[SIZE] = 100.0, 1.0
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): frame([1.0, 4.0, 2.0])}, dc=True)
    assert_series(schedule["res_sgen.size_factor"], [6] * 3)


def test_a_battery_holds_the_energy_for_an_outage_in_every_step():
    net = corridor()
    columns = {"min_p_mw": -10.0, "max_e_mwh": 8.0, "soc_percent": 50.0, "corrective_range": np.inf}
    nets.unit(net, "storage", 1, 0.0, price=-90.0, max_size_factor=100.0, size_eur_per_hour=5.0, **columns)
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): frame([120.0, 140.0])}, dc=True, contingencies="n-1")
    assert_series(schedule["res_storage.size_factor"], [10, 10])


def test_a_battery_that_does_not_pay_is_not_built():
    net = battery(50.0, charge_efficiency_percent=90.0, sn_mva=2.0, q=np.nan)
    net.storage[SIZE] = 100.0, 500.0
    schedule = mo.run_multiperiod(net, prices([10.0, 50.0, 20.0]))
    assert_series(schedule["res_storage.size_factor"], [0] * 3, atol=1e-6)
    assert not assert_replays(schedule.net_at(1)).storage.in_service[0]


def test_windows_and_profiles_of_the_range_are_refused():
    net = nets.feeder(5.0)
    pp.create_sgen(net, 1, 1.0, max_size_factor=2.0, size_eur_per_hour=1.0)
    with pytest.raises(mo.InvalidNet, match="rolling windows"):
        mo.run_multiperiod(net, prices([1.0, 2.0]), window=1)
    with pytest.raises(ValueError, match="the size of sgen 0"):
        mo.run_multiperiod(net, prices([1.0, 2.0]), continue_on_divergence=True)
    with pytest.raises(mo.InvalidNet, match="cannot have a profile"):
        mo.run_multiperiod(net, {("sgen", "max_size_factor"): frame([1.0, 2.0])})


def by_one_const_control(net, source):
    ConstControl(net, "sgen", "p_mw", [1, 0], ["sun", "sun"], source)


def by_one_name(net, source):
    ConstControl(net, "sgen", "p_mw", [1, 0], "half", source, scale_factor=2.0)


def by_a_const_control_each(net, source):
    ConstControl(net, "sgen", "p_mw", 0, "half", source, scale_factor=2.0)
    ConstControl(net, "sgen", "p_mw", [1], ["sun"], source)


def by_inverters(net, source):
    DERController(net, [1, 0], q_model=COS_PHI, damping_coef=1, data_source=source, p_profile=["sun", "sun"])


def by_shares_of_the_rating(net, source):
    DERController(
        net, [1, 0], q_model=COS_PHI, damping_coef=1, data_source=source, p_profile=["half", "half"], ts_absolute=False
    )


@pytest.mark.parametrize(
    ("control", "more"),
    [
        (by_one_const_control, {}),
        (by_one_const_control, {"day": "Monday"}),
        (by_one_name, {}),
        (by_a_const_control_each, {}),
        (by_inverters, {}),
        (by_inverters, {"day": "Monday"}),
        (by_shares_of_the_rating, {}),
    ],
)
def test_a_controller_s_profile_gets_the_size_of_its_unit(control, more):
    net, sun = nets.feeder(5.0), np.array([0.2, 1.0, 0.5])
    pp.create_sgens(net, [1, 1], 1.0, sn_mva=2.0)
    net.sgen.loc[0, ["min_size_factor", *SIZE]] = 3.0, 3.0, 1.0
    control(net, DFData(pd.DataFrame({"sun": sun, "half": sun / 2} | more)))
    built = mo.run_multiperiod(net).net_at(0)
    mo.apply_setpoints(built)
    mo.apply_setpoints(built)
    for each in (built, net):
        assert mo.run_multiperiod(each)["res_sgen.p_mw"].to_numpy() == approx(np.outer(sun, [3, 1]), abs=1e-5)
    if more and control is by_inverters:
        return  # pandapower's own inverters fail on a table with text
    run_timeseries(built, range(3), verbose=False, numba=False)
    assert built.sgen.p_mw.tolist() == approx([1.5, 0.5], abs=1e-5)


def test_a_size_is_not_free_under_a_demand_charge():
    """Each MW of the battery saves 100 of the charge, and costs 2 hours x 80."""
    net, load = nets.feeder(5.0), {("load", "p_mw"): frame([2.0, 8.0])}
    pp.create_storage(net, 1, 0.0, max_e_mwh=1.0, controllable=True, min_p_mw=-1.0, max_p_mw=1.0)
    net.storage[SIZE] = 3.0, 80.0
    charge = 100 * mo.Peak(mo.Import())

    def size(objective, **more):
        schedule = mo.run_multiperiod(net, load, dc=True, cyclic=True, objective=objective, **more)
        return schedule["res_storage.size_factor"].iloc[0, 0]

    for objective in (charge, mo.Peak(mo.Cost()), mo.Lexicographic(charge, mo.Generation())):
        with pytest.raises(ValueError, match=r"size_eur_per_hour of storage 0.*paid for.*free"):
            size(objective)
    assert size(charge + mo.Investment()) == approx(0, abs=1e-4)
    assert size(charge + 0 * mo.Investment()) == approx(3, abs=1e-4)
    assert size(charge, constraints=[mo.Investment() <= 80]) == approx(1, abs=1e-4)
