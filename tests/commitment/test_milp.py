"""The MILP of a commitment in DC: flow limits, quadratic costs, storage, its start and its limits."""

import copy
import math
import signal
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from committed_nets import load_profile, one_bus
from scipy.optimize import LinearConstraint, linprog, minimize

import pp_multiobj as mo
from pp_multiobj.optim import deadline
from pp_multiobj.optim.backends import highs_solver

pytestmark = pytest.mark.slow

LINES = np.array([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])
SHARES = np.array([0.1, 0.2, 0.3, 0.4])


def meshed(seed, curved=False):
    """Return four buses with a unit and a load each, and the profiles of three steps."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    buses = pp.create_buses(net, 4, 110.0)
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=0.0)
    pp.create_loads(net, buses, 150 * SHARES)
    pp.create_lines_from_parameters(net, *LINES.T, 1.0, 0.0, rng.uniform(5, 15, 5), 0.0, 1.0)
    net.line["max_s_mva"] = rng.uniform(30, 50, 5)
    pp.create_gens(net, buses, 0.0, controllable=True, min_p_mw=rng.uniform(10, 25, 4), max_p_mw=150.0)
    net.gen = net.gen.assign(committable=True, initial_on_hours=-1.0, start_eur=rng.uniform(0, 400, 4))
    prices = {"cp0_eur": rng.uniform(200, 700, 4), "cp2_eur_per_mw2": rng.uniform(0.02, 0.2, 4) * curved}
    pp.create_poly_costs(net, buses, "gen", rng.uniform(10, 40, 4), **prices)
    return net, {("load", "p_mw"): pd.DataFrame(np.outer([0.5, 1.0, 0.8], net.load.p_mw))}


def ptdf(net, lost=None):
    incidence = np.eye(4)[LINES[:, 0]] - np.eye(4)[LINES[:, 1]]
    by_angle = incidence / net.line.x_ohm_per_km.to_numpy()[:, None] * (np.arange(5) != lost)[:, None]
    return by_angle @ np.linalg.pinv(incidence.T @ by_angle)


def dispatch_cost(net, on, load_mw, secure):
    factors = np.vstack([ptdf(net, lost) for lost in (None, *range(5 * secure))])
    limits, centre = np.resize(net.line.max_s_mva, len(factors)), factors @ load_mw
    c0, c1, c2 = net.poly_cost[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy(float).T
    bounds = net.gen[["min_p_mw", "max_p_mw"]].to_numpy(float) * on[:, None]
    rows, most = np.vstack([factors, -factors]), np.append(limits + centre, limits - centre)
    found = linprog(c1, rows, most, np.ones((1, 4)), load_mw.sum(), bounds)
    if not found.success:
        return math.inf
    p = found.x
    if c2.any() and on.sum() > 1:
        kept = [LinearConstraint(rows, ub=most), LinearConstraint(np.ones(4), load_mw.sum(), load_mw.sum())]
        p = minimize(lambda p: (c1 + c2 * p) @ p / 100, p, bounds=bounds, constraints=kept, tol=1e-12).x
    return c0 @ on + (c1 + c2 * p) @ p


def enumerated(net, profiles, secure):
    """Only start costs link the steps, so the best path through all 16 commitments of each is the optimum."""
    states = np.array(list(product((0, 1), repeat=4)))
    starts = (states[None] - states[:, None]).clip(0) @ net.gen.start_eur.to_numpy()
    costs = np.where(states.any(axis=1), math.inf, 0.0)
    for load_mw in profiles["load", "p_mw"].to_numpy():
        costs = (costs[:, None] + starts).min(axis=0) + [dispatch_cost(net, on, load_mw, secure) for on in states]
    return costs.min()


@pytest.fixture
def milps(monkeypatch):
    """The start of each run of HiGHS with integers."""
    starts, run = [], highs_solver.run_highs

    def noting(given, options, start=None, **others):
        if len(given.integers):
            starts.append(start)
        return run(given, options, start, **others)

    monkeypatch.setattr(highs_solver, "run_highs", noting)
    return starts


@pytest.mark.parametrize(("seed", "curved", "secure"), list(product(range(2), (False, True), (False, True))))
def test_a_meshed_net_matches_the_enumeration(seed, curved, secure):
    net, profiles = meshed(seed, curved)
    schedule = mo.run_multiperiod(net, profiles, dc=True, gap=1e-7, contingencies="n-1" if secure else None)
    assert schedule.cost == pytest.approx(enumerated(net, profiles, secure), rel=1e-6)
    assert schedule.gap < 1e-6


def test_prices_are_the_slopes_of_the_cost_at_the_fixed_commitment():
    net, _ = meshed(0)
    net.poly_cost["cp0_eur"], net.gen["start_eur"], net.gen["min_p_mw"] = 10.0, 0.0, 1.0
    net.line["max_s_mva"] /= 2
    mo.rundcopp(net, gap=0)
    on, load_mw = net.res_gen["committed"].to_numpy(float), net.load.p_mw.to_numpy()
    costs = np.array([dispatch_cost(net, on, load_mw + 0.01 * more, False) for more in np.eye(5, 4)])
    assert np.ptp(net.res_bus["lam_p"]) > 1
    assert net.res_bus["lam_p"].to_numpy() == pytest.approx((costs[:4] - costs[4]) / 0.01, abs=1e-4)


def test_a_run_starts_from_the_commitment_in_the_results(milps):
    net, _ = meshed(0)
    cost = mo.rundcopp(net, gap=0).cost
    assert milps[0] is None
    milps.clear()
    assert mo.rundcopp(net, gap=0, init="results").cost == pytest.approx(cost)
    assert milps[0].tolist() == net.res_gen["committed"].tolist()


def test_a_later_level_starts_from_the_commitment_of_the_one_before(milps):
    net, _ = meshed(0)
    first = copy.deepcopy(net)
    mo.rundcopp(first, gap=0, contingencies="n-1")
    count = len(milps)
    net.gen["co2_t_per_mwh"], net.ext_grid["co2_t_per_mwh"] = [0.9, 0.1, 0.5, 0.3], 0.0
    mo.rundcopp(net, gap=0, contingencies="n-1", objective=mo.Lexicographic(mo.Cost(), mo.Emissions(), rel_tol=0.05))
    assert milps[2 * count].tolist() == first.res_gen["committed"].tolist()


def test_ctrl_c_in_the_search_leaves_the_net_as_it_was(monkeypatch):
    net, profiles = meshed(0)
    before, run = copy.deepcopy(net), highs_solver.run_highs

    def interrupted(given, *arguments, **others):
        if len(given.integers):
            signal.raise_signal(signal.SIGINT)
        return run(given, *arguments, **others)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
            patched.setattr(highs_solver, "run_highs", interrupted)
            mo.run_multiperiod(net, profiles, dc=True, gap=0)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert pp.toolbox.nets_equal(net, before)
    assert mo.run_multiperiod(net, profiles, dc=True, gap=0).cost == pytest.approx(enumerated(net, profiles, False))


@pytest.mark.parametrize("seed", range(3))
def test_the_time_running_out_after_any_milp_leaves_a_secure_answer_or_none(seed, milps, monkeypatch):
    net, profiles = meshed(seed)
    least = mo.run_multiperiod(net, profiles, dc=True, gap=0, contingencies="n-1").cost
    for allowed in range(1, len(milps) + 1):
        milps.clear()
        with monkeypatch.context() as patched:
            patched.setattr(deadline, "clock", lambda allowed=allowed: 1e4 * (len(milps) > allowed))
            try:
                schedule = mo.run_multiperiod(net, profiles, dc=True, gap=0, contingencies="n-1", time_limit=1e3)
            except pp.OPFNotConverged as error:
                assert "time_limit" in str(error) and len(milps) > allowed
                continue
        infeed = (schedule["res_gen.p_mw"] - profiles["load", "p_mw"]).to_numpy()
        for lost in range(5):
            assert (np.abs(infeed @ ptdf(net, lost).T) <= net.line.max_s_mva.to_numpy() + 1e-4).all()
        assert schedule.stopped_early or schedule.cost == pytest.approx(least)
        assert schedule.cost * (1 - schedule.gap) <= least + 1e-6


@pytest.mark.parametrize(("least_mw", "cost"), [(52.0, 10 * (52 + 52)), (60.0, 10 * 60 + 50 * 45)])
def test_no_commitment_burns_energy_by_charging_and_discharging_at_once(least_mw, cost):
    """The load is 50 MW, and the storage has room for 5 MWh, which it fills with 10 and returns in full."""
    cheap = {"min_p_mw": least_mw, "max_p_mw": 100.0, "price": 10.0}
    net = one_bus([cheap, {"min_p_mw": 0.0, "max_p_mw": 100.0, "price": 50.0}])
    pp.create_storage(net, 0, 0.0, 5.0, soc_percent=0.0, controllable=True, min_p_mw=-80.0, max_p_mw=80.0)
    net.storage[["charge_efficiency_percent", "discharge_efficiency_percent"]] = 50.0, 100.0
    schedule = mo.run_multiperiod(net, load_profile([50.0, 50.0]), dc=True, gap=0)
    assert schedule.cost == pytest.approx(cost)
    assert schedule.gap < 1e-6


def test_a_day_of_pglib_uc_reaches_the_optimum_of_its_published_model():
    """`benchmarks/commitment_script.py` states that model, and finds this cost."""
    days = pytest.importorskip("commitment_days")
    net, profiles, reserve = days.commitment_day("2020-07-06")
    schedule = mo.run_multiperiod(net, profiles, dc=True, constraints=mo.Reserve() >= reserve, gap=1e-4)
    assert schedule.cost == pytest.approx(2061919.1, rel=1e-4)
    assert schedule.gap <= 1e-4


def test_a_commitment_stands_when_the_time_runs_out_in_the_proof(milps, monkeypatch):
    days = pytest.importorskip("commitment_days")
    net, profiles, reserve = days.commitment_day(hours=6, ratings=1.0)
    monkeypatch.setattr(deadline, "clock", lambda: 1e4 * any(each is not None for each in milps))
    schedule = mo.run_multiperiod(net, profiles, dc=True, constraints=mo.Reserve() >= reserve, gap=0, time_limit=1e3)
    assert schedule.stopped_early
    assert 0 < schedule.gap < 0.1
