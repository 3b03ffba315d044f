"""Reserves and their prices, against closed forms and a linear program."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from committed_nets import dispatch_cost, load_profile, one_bus
from scipy.optimize import linprog

import pp_multiobj as mo

slow = pytest.mark.slow
RUNNERS = [mo.rundcopp, pytest.param(mo.runopp, marks=slow)]


def two_gens(load_mw=100.0, **cheap):
    """The cheap gen can serve 100 MW. Each MW that it holds back costs 30 - 10."""
    shared = {"committable": False, "min_p_mw": 0.0, "max_p_mw": 100.0}
    net = one_bus([shared | {"price": 10.0, "max_reserve_mw": 80.0} | cheap, shared | {"price": 30.0}], load_mw)
    net.gen = net.gen.drop(columns="committable")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    return net


def price_of(net, term="reserve"):
    return net.res_objective.set_index("term").price[term]


def requirement_prices(schedule):
    rows = schedule.binding.query("table == 'constraint'")
    return rows.groupby("step").shadow_price.sum().reindex(schedule.steps, fill_value=0.0).to_numpy()


@pytest.mark.parametrize("run", RUNNERS)
def test_the_price_is_what_the_unit_forgoes(run):
    net = two_gens()
    report = run(net, constraints=[mo.Reserve() >= 30])
    assert net.res_cost == pytest.approx(70 * 10 + 30 * 30)
    assert net.res_gen.reserve_mw.tolist() == pytest.approx([30, 0], abs=1e-4)
    assert net.res_gen.reserve_eur_per_mw.tolist() == pytest.approx([20, 0], abs=1e-4)
    assert price_of(net) == pytest.approx(20, abs=1e-4)
    assert np.isnan(price_of(net, "cost"))
    assert report.binding.query("table == 'constraint'").shadow_price.item() == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("run", RUNNERS)
def test_a_requirement_that_does_not_bind_is_free_and_all_room_shows(run):
    net = two_gens(50.0)
    pp.create_gen(net, 0, 0.0, in_service=False)
    run(net, constraints=[mo.Reserve() >= 30])
    assert net.res_gen.reserve_mw.tolist() == pytest.approx([50, 0, 0], abs=1e-4)
    assert net.res_gen.reserve_eur_per_mw.tolist() == [0, 0, 0]


@slow
def test_prices_are_money_or_blank():
    net = two_gens()
    mo.rundcopp(net, objective=4 * mo.Cost(), constraints=[2 * mo.Reserve() >= 60])
    assert price_of(net) == pytest.approx(20)
    net.gen["co2_t_per_mwh"], net.ext_grid["co2_t_per_mwh"] = [0.1, 0.5], 0.0
    mo.rundcopp(net, objective=mo.Emissions(), constraints=[mo.Reserve() >= 30])
    assert net.res_gen.reserve_eur_per_mw.isna().all()
    assert np.isnan(price_of(net))


@slow
def test_in_an_objective_in_a_ranking_and_on_a_front():
    net = two_gens()
    mo.rundcopp(net, objective=mo.Cost() - 25 * mo.Reserve())
    assert net.res_gen.p_mw.tolist() == pytest.approx([20, 80], abs=1e-4)
    assert price_of(net) == pytest.approx(25)
    mo.rundcopp(net, objective=mo.Lexicographic(mo.Cost(), -mo.Reserve(), abs_tol=[200, 0]))
    assert net.res_gen.reserve_mw[0] == pytest.approx(10, abs=1e-3)
    assert price_of(net) == 0
    front = mo.pareto_front(net, [mo.Cost(), -mo.Reserve()], 3, dc=True)
    assert sorted(front.table["cost"]) == pytest.approx([1000, 1800, 2600], rel=1e-4)
    with pytest.raises(ValueError, match="reserve may only be maximised"):
        mo.rundcopp(net, constraints=[mo.Reserve() <= 30])


def areas():
    """Gens at 10 in A and at 20 in B offer reserve, and one at 30 does not."""
    net = two_gens(220.0)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 110.0), 1.0, 0.0, 1.0, 0.0, 10.0)
    pp.create_gen(net, 1, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=100.0, max_reserve_mw=80.0)
    pp.create_poly_cost(net, 2, "gen", 20.0)
    net.bus["zone"] = ["A", "B"]
    return net


@slow
def test_a_unit_earns_the_prices_of_all_requirements_that_it_counts_for():
    net = areas()
    mo.rundcopp(net, constraints=[mo.Reserve("A") >= 20, mo.Reserve() >= 50])
    assert net.res_gen.reserve_mw.tolist() == pytest.approx([20, 0, 30], abs=1e-4)
    assert [price_of(net, "reserve_A"), price_of(net)] == pytest.approx([10, 10], abs=1e-4)
    assert net.res_gen.reserve_eur_per_mw.tolist() == pytest.approx([20, 0, 10], abs=1e-4)


@slow
def test_an_operator_keeps_the_reserve_of_its_area():
    net = areas()
    net.gen.loc[1, "bus"] = 1
    mo.run_distributed_dcopp(net, constraints={"A": [mo.Reserve() >= 20]}, method="interior_point")
    assert net.res_gen.p_mw.tolist() == pytest.approx([80, 40, 100], abs=1e-3)
    with pytest.raises(TypeError, match="needs profiles"):
        mo.run_distributed_dcopp(net, constraints={"A": [mo.Reserve() >= pd.Series([20.0])]})


@slow
@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
def test_every_kind_of_unit_offers(run):
    net = two_gens(50.0)
    net.ext_grid[["max_p_mw", "max_reserve_mw"]] = 7.0, 50.0
    pp.create_poly_cost(net, 0, "ext_grid", 90.0)
    no_q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True, "max_reserve_mw": 50.0}
    pp.create_poly_cost(net, pp.create_sgen(net, 0, 0.0, min_p_mw=0.0, max_p_mw=9.0, **no_q), "sgen", 90.0)
    pp.create_sgen(net, 0, 4.0, max_p_mw=6.0, max_reserve_mw=50.0)
    pp.create_sgen(net, 0, 4.0, max_p_mw=3.0, max_reserve_mw=50.0)
    pp.create_poly_cost(net, pp.create_load(net, 0, 0.0, min_p_mw=2.0, max_p_mw=8.0, **no_q), "load", -90.0)
    pp.create_load(net, 0, 10.0, scaling=0.5, max_reserve_mw=50.0)
    net.load.loc[0, "max_reserve_mw"] = 3.0
    report = run(net, constraints=[mo.Reserve() >= 1])
    found = [each for table in ("ext_grid", "gen", "sgen", "load") for each in net[f"res_{table}"].reserve_mw]
    assert found == pytest.approx([7, 45, 0, 9, 2, 0, 3, 6, 5], abs=1e-4)
    assert report.objective["reserve"] == pytest.approx(77, abs=1e-3)


@slow
@pytest.mark.parametrize(("run", "most"), [(mo.rundcopp, 75.0), (mo.runopp, 60.0)])
@pytest.mark.parametrize("size", [1.0, 2.0])
def test_the_rating_leaves_room_for_q(run, most, size):
    net = two_gens(max_s_mva=75.0 / size, min_q_mvar=45.0 / size, max_q_mvar=50.0 / size, max_p_mw=100 / size)
    if size != 1:
        net.gen.loc[0, ["min_size_factor", "max_size_factor", "size_eur_per_hour"]] = 1.0, size, 1.0
    run(net, constraints=[mo.Reserve() >= 30])
    assert net.res_gen.loc[0, ["p_mw", "reserve_mw"]].tolist() == pytest.approx([most - 30, 30], abs=1e-3)


@slow
def test_a_size_scales_the_offer():
    net = two_gens(10.0, max_reserve_mw=20.0, min_size_factor=0.0, max_size_factor=5.0, size_eur_per_hour=7.0)
    mo.rundcopp(net, constraints=[mo.Reserve() >= 50])
    assert net.res_gen.size_factor[0] == pytest.approx(2.5)
    assert price_of(net) == pytest.approx(7 / 20)
    mo.apply_setpoints(net)
    assert net.gen.max_reserve_mw[0] == pytest.approx(50)


def with_battery(net, **columns):
    given = {"soc_percent": 50.0, "min_e_mwh": 2.0, "min_p_mw": -40.0, "max_p_mw": 40.0, "max_reserve_mw": 100.0}
    given |= {"min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True}
    efficiencies = {"charge_efficiency_percent": 90.0, "discharge_efficiency_percent": 80.0}
    pp.create_storage(net, 0, 0.0, 24.0, **(given | efficiencies | columns))
    return net


@slow
@pytest.mark.parametrize(("soc_percent", "most"), [(50.0, 0.8 * (12 - 2)), (0.0, 0.0), (np.nan, 40.0)])
def test_storage_in_a_single_step_has_the_energy_for_an_hour(soc_percent, most):
    net = with_battery(two_gens(50.0), soc_percent=soc_percent, min_p_mw=-40.0, max_p_mw=5.0)
    pp.create_poly_cost(net, 0, "storage", -20.0)
    mo.rundcopp(net, constraints=[mo.Reserve() >= 1])
    assert net.res_storage.loc[0, ["p_mw", "reserve_mw"]].tolist() == pytest.approx([5, 5 + most], abs=1e-4)


def battery_optimum(load, hours, required, inflow):
    """The variables are, for each step: both gens, charge, discharge, the energy at its end, and two reserves."""
    eye, none, before = np.eye(len(load)), np.zeros((len(load),) * 2), np.eye(len(load), k=-1)
    start, length = 12.0 * eye[0], np.diag(hours)
    energy = [none, none, -0.9 * length, length / 0.8, eye - before, none, none]
    equations = [[eye, eye, -eye, eye, none, none, none], energy]
    rows = [[eye, *[none] * 4, eye, none], [none, none, -eye, eye, none, none, eye], [*[none] * 5, -eye, -eye]]
    bounds = [np.full(len(load), 100.0), np.full(len(load), 40.0), -required]
    for share in (1 / 0.8, 0.9):
        rows.append([none, none, -share * length, share * length, -before, none, share * length])
        bounds.append(start - 2 + inflow * hours)
    limits = [each for each in [(0, 100)] * 2 + [(0, 40)] * 2 + [(2, 24), (0, 80), (0, 100)] for _ in load]
    limits[5 * len(load) - 1] = (12, 24)
    prices = np.concatenate([10 * hours, 30 * hours, np.zeros(5 * len(load))])
    given = np.append(load, start + inflow * hours)
    return linprog(prices, np.block(rows), np.concatenate(bounds), np.block(equations), given, limits).fun


@slow
@pytest.mark.parametrize("dc", [True, False])
@pytest.mark.parametrize("inflow", [0.0, -14.0])
def test_storage_sustains_its_reserve_through_the_step(dc, inflow):
    load, hours, required = np.array([60.0, 120, 110, 70]), np.array([0.5, 2, 0.25, 1]), np.array([45.0, 30, 70, 50])
    net = with_battery(two_gens(), inflow_mw=inflow)

    def solve(required):
        return mo.run_multiperiod(net, load_profile(load), hours, dc, constraints=mo.Reserve() >= pd.Series(required))

    schedule, least = solve(required), battery_optimum(load, hours, required, inflow)
    assert schedule.cost == pytest.approx(least, rel=1e-6)
    assert (schedule["res_objective.value"]["reserve"] >= required - 1e-4).all()
    slopes = [(battery_optimum(load, hours, required + 0.01 * each, inflow) - least) / 0.01 for each in np.eye(4)]
    assert requirement_prices(schedule) == pytest.approx(slopes / hours, abs=1e-3)
    assert schedule["res_objective.price"]["reserve"].tolist() == pytest.approx(slopes / hours, abs=1e-3)
    assert schedule["res_storage.reserve_eur_per_mw"][0].tolist() == pytest.approx(slopes / hours, abs=1e-3)


@slow
def test_fixed_storage_is_refused():
    net = with_battery(two_gens(), controllable=False)
    with pytest.raises(mo.InvalidNet, match="max_reserve_mw"):
        mo.rundcopp(net, constraints=[mo.Reserve() >= 1])
    with pytest.raises(mo.InvalidNet, match="max_reserve_mw"):
        mo.run_multiperiod(net, load_profile([50.0, 60.0]), dc=True, constraints=[mo.Reserve() >= 1])


@slow
@pytest.mark.parametrize("seed", range(4))
def test_ramps_in_steps_of_any_length(seed):
    rng = np.random.default_rng(seed)
    shared = {"committable": False, "min_p_mw": 10.0, "max_p_mw": 90.0, "initial_on_hours": 1.0, "initial_p_mw": 40.0}
    units = [
        shared | {"price": price, "max_reserve_mw": rng.uniform(20, 60), "max_ramp_mw_per_hour": rng.uniform(30, 50)}
        for price in (10.0, 20.0, 35.0)
    ]
    load, hours, required = rng.uniform(115, 135, 4), rng.choice([0.5, 1, 3], 4), rng.uniform(15, 30, 4)

    def optimum(required):
        return dispatch_cost(units, np.ones((3, 4), dtype=int), load, hours, required)

    constraint = mo.Reserve() >= pd.Series(required)
    schedule = mo.run_multiperiod(one_bus(units), load_profile(load), hours, dc=True, constraints=constraint)
    assert schedule.cost == pytest.approx(optimum(required), rel=1e-7)
    slopes = [(optimum(required + 1e-3 * each) - optimum(required)) / 1e-3 for each in np.eye(4)]
    assert schedule["res_objective.price"]["reserve"].tolist() == pytest.approx(slopes / hours, abs=1e-3)


@slow
@pytest.mark.parametrize("window", [None, 1])
@pytest.mark.parametrize("stacks", [True, False])
def test_a_ramp_wider_than_the_range_binds_when_the_range_moves(window, stacks):
    net = two_gens(max_ramp_mw_per_hour=60.0)
    ranges = {"min_p_mw": [0.0, 50.0], "max_p_mw": [10.0, 100.0]}
    profiles = {("gen", name): pd.DataFrame({0: values}) for name, values in ranges.items()}
    reserve = mo.Reserve()
    reserve.stacks = stacks
    schedule = mo.run_multiperiod(net, profiles, dc=True, window=window, constraints=reserve >= pd.Series([0, 15]))
    assert schedule["res_gen.p_mw"][0].tolist() == pytest.approx([10, 10 + 60 - 15], abs=1e-4)
    assert schedule["res_gen.reserve_mw"][0].tolist() == pytest.approx([0, 15], abs=1e-4)


@slow
def test_a_single_opf_ramps_for_an_hour():
    net = two_gens(10.0, max_ramp_mw_per_hour=25.0)
    assert mo.rundcopp(net, constraints=[mo.Reserve() >= 1]).objective["reserve"] == pytest.approx(25)


@slow
def test_steps_that_nothing_links_have_their_own_prices():
    load = np.linspace(41, 131, 10)
    schedule = mo.run_multiperiod(two_gens(), load_profile(load), 0.25, dc=True, constraints=mo.Reserve() >= 35)
    assert schedule["res_gen.p_mw"][0].tolist() == pytest.approx(load.clip(max=65), abs=1e-4)
    assert schedule["res_gen.reserve_eur_per_mw"][0].tolist() == pytest.approx(20 * (load > 65), abs=1e-4)
    assert requirement_prices(schedule) == pytest.approx(20 * (load > 65), abs=1e-4)


@slow
def test_a_budget_of_reserve_has_one_price():
    constraint = mo.Total(mo.Reserve()) >= 60
    schedule = mo.run_multiperiod(two_gens(), load_profile([100.0, 110]), [0.5, 2], dc=True, constraints=constraint)
    assert schedule["res_objective.price"]["reserve"].tolist() == pytest.approx([20, 20], abs=1e-4)


@slow
def test_committed_units_are_paid_at_the_fixed_commitment():
    shared = {"min_p_mw": 10.0, "max_p_mw": 100.0, "start_eur": 5.0, "initial_on_hours": 1.0}
    net = one_bus([shared | {"price": 10.0, "max_reserve_mw": 80.0}, shared | {"price": 30.0}])
    schedule = mo.run_multiperiod(net, load_profile([50.0, 100]), 0.5, dc=True, constraints=mo.Reserve() >= 30)
    assert schedule["res_gen.reserve_eur_per_mw"][0].tolist() == pytest.approx([0, 20], abs=1e-4)
    assert requirement_prices(schedule) == pytest.approx([0, 20], abs=1e-4)


@slow
@pytest.mark.parametrize("ramp", [np.nan, 200.0])
def test_too_much_reserve_names_the_step_and_the_constraint(ramp):
    net, profiles = two_gens(max_ramp_mw_per_hour=ramp), load_profile([50.0, 180.0, 60.0])
    constraints = {"spinning": mo.Reserve() >= 30}
    with pytest.raises(mo.Infeasible, match="spinning") as caught:
        mo.run_multiperiod(net, profiles, dc=True, constraints=constraints)
    soft = mo.run_multiperiod(net, profiles, dc=True, constraints=constraints, soft_limits=True)
    for broken in (caught.value.violations, soft.violations):
        assert broken[["step", "limit"]].to_numpy().tolist() == [[1, "spinning"]]
        assert broken.value.item() == pytest.approx(20, abs=1e-2)


@slow
def test_without_an_offer_the_error_says_what_to_set():
    net = two_gens(max_reserve_mw=np.nan)
    with pytest.raises(ValueError, match="No unit offers reserve"):
        mo.rundcopp(net, constraints=[mo.Reserve() >= 1])
    with pytest.raises(ValueError, match="No unit offers reserve"):
        mo.run_multiperiod(net, load_profile([50.0, 60.0]), dc=True, constraints=[mo.Reserve() >= 1])
    offers = {("gen", "max_reserve_mw"): pd.DataFrame({0: [0.0, 40.0]})}
    schedule = mo.run_multiperiod(net, offers, dc=True, constraints=[mo.Reserve() >= pd.Series([np.nan, 30])])
    assert schedule["res_gen.reserve_mw"][0].tolist() == pytest.approx([0, 30], abs=1e-4)


@slow
@pytest.mark.parametrize(("run", "required"), [(mo.rundcopp, 120.0), (mo.runopp, 84.0)])
def test_on_a_meshed_grid_the_prices_add_up_and_are_slopes(run, required):
    net = pn.case30()
    net.gen["max_reserve_mw"], net.gen["max_s_mva"] = 40.0, net.gen.max_p_mw
    costs = [run(net, constraints=[mo.Reserve() >= each]).cost for each in (required - 0.01, required + 0.01, required)]
    assert price_of(net) == pytest.approx((costs[1] - costs[0]) / 0.02, rel=1e-3)
    assert price_of(net) > 0.1
    parts = net.res_price[["energy", "loss", "congestion", "voltage", "security"]].sum(axis=1)
    assert parts.tolist() == pytest.approx(net.res_price.price.tolist(), abs=1e-5)
    if run is mo.runopp:
        assert_replays(net)
