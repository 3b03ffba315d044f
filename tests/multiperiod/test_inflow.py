"""Storage with energy from outside the grid: reservoirs, and vehicles that drive."""

import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from period_checks import assert_series, battery, both_forms, frame, prices
from pytest import approx
from scipy.optimize import linprog

import pp_multiobj as mo

pytestmark = pytest.mark.slow

LOSSY = {"charge_efficiency_percent": 90.0, "discharge_efficiency_percent": 80.0}


def inflow(values):
    return {("storage", "inflow_mw"): frame(values)}


def reservoir(soc_percent=0.0, **columns):
    net = battery(soc_percent, **columns)
    net.storage["max_p_mw"] = 0.0
    return net


@both_forms
def test_a_reservoir_spills_only_what_does_not_fit(dc):
    net = reservoir(discharge_efficiency_percent=80.0)
    schedule = mo.run_multiperiod(net, prices([10.0, 20.0, 90.0, 80.0]) | inflow([4.0, 6.0, 0.0, 0.0]), dc=dc)
    assert_series(schedule["res_storage.p_mw"], [-2, -2, -2, -0.4])
    assert_series(schedule["res_storage.e_mwh"], [1.5, 3, 0.5, 0])
    assert_series(schedule["res_storage.spill_mw"], [0, 2, 0, 0])
    step = schedule.net_at(1)
    assert step.res_storage.spill_mw[0] == approx(2, abs=1e-4)
    assert_replays(step)


@pytest.mark.parametrize(("window", "overlap"), [(None, 0), (2, 1)])
def test_it_spills_early_to_make_room_for_power_that_it_is_paid_to_take(window, overlap):
    net = battery(min_final_soc_percent=0.0)
    net.storage["min_p_mw"] = 0.0
    profiles = prices([10.0, -50.0, 10.0]) | inflow([3.0, 0.0, 0.0])
    schedule = mo.run_multiperiod(net, profiles, dc=True, window=window, overlap=overlap)
    assert_series(schedule["res_storage.p_mw"], [0, 2, 0])
    assert_series(schedule["res_storage.spill_mw"], [2, 0, 0])
    assert_series(schedule["res_storage.e_mwh"], [1, 3, 3])


def test_a_cycle_spills_what_the_turbine_cannot_use():
    schedule = mo.run_multiperiod(reservoir(inflow_mw=2.5), prices([10.0, 20.0]), hours=0.5, dc=True, cyclic=True)
    assert_series(schedule["res_storage.p_mw"], [-2, -2])
    assert schedule["res_storage.spill_mw"][0].mean() == approx(0.5, abs=1e-4)
    assert schedule["res_storage.soc_percent"][0][1] == approx(schedule.net_at(0).storage.soc_percent[0], abs=1e-2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("cyclic", [False, True])
def test_the_cost_is_that_of_a_linear_program(seed, cyclic):
    random, count = np.random.default_rng(seed), 12
    price, flow, hours = (random.uniform(*ends, count) for ends in ((10, 90), (-1, 1 + seed), (0.5, 1.5)))
    net = battery(50.0, self_discharge_percent_per_hour=2.0, **LOSSY)
    schedule = mo.run_multiperiod(net, prices(price) | inflow(flow), hours=hours, dc=True, cyclic=cyclic)
    # The variables are charging, discharging, spill and energy.
    h, kept = np.diag(hours), 0.98**hours
    before = np.roll(np.eye(count), -1, axis=1) if cyclic else np.eye(count, k=-1)
    balance = np.hstack([-0.9 * h, h / 0.8, h, np.eye(count) - kept[:, None] * before])
    given = hours * flow + np.eye(count)[0] * kept[0] * (0 if cyclic else 1.5)
    bounds = [(0, 2)] * 2 * count + [(0, max(each, 0)) for each in flow] + [(0, 3)] * count
    bounds[-1] = (0 if cyclic else 1.5, 3)
    best = linprog(np.r_[price * hours, -price * hours, np.zeros(2 * count)], A_eq=balance, b_eq=given, bounds=bounds)
    assert schedule.cost == approx(5 * price @ hours + best.fun, abs=1e-2)
    assert schedule["res_storage.e_mwh"][0].between(0, 3).all()


@both_forms
@pytest.mark.parametrize("window", [None, 1])
@pytest.mark.parametrize("away", [{"max_p_mw": [2.0, 2.0, 0.0, 0.0]}, {"in_service": [True, True, False, False]}])
def test_a_vehicle_charges_for_its_drive(dc, window, away):
    net = battery(**LOSSY)
    net.storage["min_p_mw"] = 0.0
    profiles = prices([20.0, 10.0, 1.0, 1.0]) | inflow([0.0, 0.0, -1.7, -1.0])
    profiles |= {("storage", name): frame(values) for name, values in away.items()}
    schedule = mo.run_multiperiod(net, profiles, dc=dc, window=window)
    assert_series(schedule["res_storage.p_mw"], [1, 2, 0, 0])
    assert_series(schedule["res_storage.e_mwh"], [0.9, 2.7, 1, 0])
    assert_series(schedule["res_storage.spill_mw"], [0] * 4)


@both_forms
@pytest.mark.parametrize("keywords", [{}, {"window": 2}, {"cyclic": True}])
def test_a_drive_that_is_too_long_names_the_unit_and_the_step(dc, keywords):
    profiles = inflow([0.0, 0.0, -3.5, 0.0, 0.0]) | {("storage", "in_service"): frame([True, True, False, True, True])}
    with pytest.raises(mo.Infeasible, match=r"at step [12], storage 0: m.._e_mwh"):
        mo.run_multiperiod(battery(**LOSSY), profiles, dc=dc, **keywords)


@both_forms
def test_a_cycle_that_cannot_charge_what_it_drives_names_the_unit(dc):
    profiles = inflow([0.0, -2.0]) | {("storage", "max_p_mw"): frame([1.0, 0.0])}
    with pytest.raises(mo.Infeasible, match=r"storage 0: energy gained in a cycle is 0, but the value is -1\.1"):
        mo.run_multiperiod(battery(**LOSSY), profiles, dc=dc, cyclic=True)


def test_a_fixed_unit_spills_and_is_refused_if_it_runs_empty():
    net = battery(50.0, controllable=False, p_mw=-1.0)
    schedule = mo.run_multiperiod(net, inflow([2.0, 3.0, -1.0]), dc=True)
    assert_series(schedule["res_storage.e_mwh"], [2.5, 3, 1])
    assert_series(schedule["res_storage.spill_mw"], [0, 1.5, 0])
    net.storage["p_mw"] = 0.0
    with pytest.raises(mo.InvalidNet, match=r"storage 0.*inflow_mw empty it at step 1"):
        mo.run_multiperiod(net, inflow([-1.0, -1.0]), dc=True)
    net.storage[["in_service", "inflow_mw"]] = False, -1.0
    assert_series(mo.run_multiperiod(net, prices([1.0, 2.0]), dc=True)["res_storage.e_mwh"], [1.5, 1.5])


@pytest.mark.parametrize(
    ("soc", "inflow_mw", "price", "p_mw"),
    [(0, 1.0, 50, -0.8), (0, -0.9, 50, 1), (100, 1.0, -50, 0), (100, -0.9, -50, 1), (50, -0.9, 50, -2)],
)
def test_in_a_single_step_an_empty_unit_cannot_lose_energy_nor_a_full_one_gain_any(soc, inflow_mw, price, p_mw):
    net = battery(float(soc), inflow_mw=inflow_mw, **LOSSY)
    net.poly_cost["cp1_eur_per_mw"] = float(price)
    mo.runopp(net)
    assert net.res_storage.p_mw[0] == approx(p_mw, abs=1e-4)


def test_bad_inflows_are_refused():
    with pytest.raises(mo.InvalidNet, match=r"storage 0.*cannot make up for its negative inflow_mw"):
        mo.rundcopp(battery(inflow_mw=-3.0))
    with pytest.raises(mo.InvalidNet, match="storage 0, inflow_mw"):
        mo.rundcopp(battery(inflow_mw="river"))


def two_lines(load_mw, **storage):
    """Either line carries 10 MW alone. Beyond that, a dear unit or the storage unit has to help."""
    net = nets.feeder(load_mw, price=10.0, max_i_ka=10 / 20 / 3**0.5)
    nets.line(net, 0, 1, max_i_ka=10 / 20 / 3**0.5)
    nets.unit(net, "sgen", 1, 20.0, price=50.0)
    nets.unit(net, "storage", 1, 8.0, min_p_mw=-8.0, max_e_mwh=10.0, corrective_range=16.0, **storage)
    return net


@pytest.mark.parametrize(("soc", "inflow_mw", "helps_mw"), [(10, 2.0, 2.4), (50, -2.0, 2.4), (0, -1.8, -2.0)])
def test_the_inflow_counts_in_the_energy_behind_corrective_action(soc, inflow_mw, helps_mw):
    net = two_lines(15.0, soc_percent=float(soc), inflow_mw=inflow_mw, min_final_soc_percent=50.0, **LOSSY)
    schedule = mo.run_multiperiod(net, hours=[1.0], dc=True, contingencies="n-1")
    assert schedule.net_after(0, ("line", 0)).res_storage.p_mw[0] == approx(-helps_mw, abs=1e-3)
    assert schedule["res_sgen.p_mw"].iat[0, 0] == approx(5 - helps_mw, abs=1e-3)
    if helps_mw > 0:
        mo.rundcopp(net, contingencies="n-1")
        assert net.res_sgen.p_mw[0] == approx(5 - helps_mw, abs=1e-3)


def test_a_reservoir_spills_to_keep_room_for_corrective_pumping():
    net = two_lines(0.0, soc_percent=50.0, min_final_soc_percent=0.0, controllable=False)
    net.poly_cost["cp1_eur_per_mw"] = [50.0, 10.0]
    profiles = inflow([5.0, 0.0]) | {("sgen", "max_p_mw"): frame([0.0, 14.0])}
    schedule = mo.run_multiperiod(net, profiles, dc=True, contingencies="n-1")
    assert schedule["res_sgen.p_mw"].iat[1, 0] == approx(14, abs=1e-3)
    assert schedule["res_storage.e_mwh"].iat[0, 0] <= 6 + 1e-3


def test_a_vehicle_that_cannot_charge_enough_is_not_blamed_on_generation():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_storage(net, 0, 0.0, 2.0, soc_percent=0.0, controllable=True, min_p_mw=-1.0, max_p_mw=1.0)
    with pytest.raises(mo.Infeasible, match="Storage would have to take 1 MW more than it can"):
        mo.run_multiperiod(net, inflow([-1.5, -1.5]), dc=True)
