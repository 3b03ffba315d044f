"""Sizes that the OPF chooses, at one operating point."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables
from period_checks import both_forms
from pytest import approx
from security_checks import assert_secure, corridor, power_flow

import pp_multiobj as mo
from pp_multiobj.security import security

slow = pytest.mark.slow
SIZE_COLUMNS = ["min_size_factor", "max_size_factor", "size_eur_per_hour"]


def run(net, dc, **keywords):
    return (mo.rundcopp if dc else mo.runopp)(net, **keywords)


def sized(price, most=100.0):
    return {"max_size_factor": most, "size_eur_per_hour": price}


def short_feeder():
    """The line carries 10 of the 16 MW."""
    return nets.feeder(16.0, max_p_mw=10.0)


def at_size(net, table, size):
    """Scale the last row by hand."""
    fixed = copy.deepcopy(net)
    fixed[table] = fixed[table].drop(columns=SIZE_COLUMNS, errors="ignore")
    columns = [name for name in fixed[table] if name.endswith(("_mw", "_mvar", "_mva"))]
    fixed[table].loc[fixed[table].index[-1], columns] *= size
    return fixed


@both_forms
@pytest.mark.parametrize("table", ["sgen", pytest.param("gen", marks=slow)])
def test_a_plant_is_as_large_as_the_line_makes_it(dc, table):
    net = short_feeder()
    nets.unit(net, table, 1, 2.0, price=60.0, q=1.0, **sized(30.0))
    before = input_tables(net)
    report = run(net, dc)
    assert_inputs_unchanged(net, before)
    assert net[f"res_{table}"].size_factor[0] == approx(3, abs=1e-5)
    assert report.objective == approx({"cost": 10 * 50 + 6 * 60, "investment": 90}, abs=1e-3)
    assert net.res_bus.lam_p[1] == approx(60 + 30 / 2, abs=1e-3)
    assert report.binding.set_index("limit").loc[["max_p_mw"]].query("table == @table").bound.item() == approx(6)
    assert_replays(net)
    mo.apply_setpoints(built := copy.deepcopy(net))
    mo.apply_setpoints(built)
    assert built[table].max_p_mw[0] == approx(6, abs=1e-4) and built[table].max_size_factor.isna().all()
    assert run(built, dc).cost == approx(report.cost, abs=1e-2)


@slow
@both_forms
def test_of_candidates_only_the_useful_one_is_built(dc):
    net = short_feeder()
    for bus, price in ((0, 120.0), (1, 130.0), (1, 140.0)):
        pp.create_sgen(net, bus, 2.0, **sized(price))
    nets.unit(net, "sgen", 1, 2.0, q=np.nan, sn_mva=2.0, **sized(150.0))
    nets.unit(net, "gen", 1, 2.0, q=1.0, **sized(150.0))
    run(net, dc)
    assert net.res_sgen.size_factor.tolist() == approx([0, 3, 0, 0], abs=1e-5)
    built = assert_replays(net, through_json=True, tables=("bus", "line", "sgen", "ext_grid"))
    assert built.sgen.in_service.tolist() == [False, True, False, False] and not built.gen.in_service[0]


@slow
def test_a_rating_grows_with_the_size():
    """The ext_grid gives no Q, so the converter carries 6 MW and the load's 8 Mvar."""
    net = nets.feeder(16.0, 8.0, x=1e-3, max_p_mw=10.0)
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    nets.unit(net, "sgen", 1, 9.0, price=60.0, q=np.nan, sn_mva=2.0, **sized(10.0))
    report = mo.runopp(net)
    assert net.res_sgen.size_factor[0] == approx(5, abs=1e-3)
    assert report.binding.set_index("limit").bound["sn_mva"] == approx(10, abs=2e-3)
    assert_replays(net)


@slow
def test_a_capacitor_is_as_large_as_the_voltage_needs():
    net = nets.feeder(0.0, 10.0, x=8.0)
    pp.create_shunt(net, 1, -1.0, **sized(1.0))
    mo.runopp(net)
    # At 0.9 p.u., the line brings v (1 - v) U² / X.
    assert net.res_shunt.size_factor[0] == approx((10 - 0.9 * 0.1 * 400 / 8) / 0.81, abs=1e-4)
    assert_replays(net)


@slow
@both_forms
def test_a_load_that_pays_grows_to_its_range_or_the_line(dc):
    for most, expected in ((1.5, 1.5), (np.inf, 2.5)):
        net = nets.feeder(5.0, max_p_mw=10.0)
        pp.create_poly_cost(net, pp.create_load(net, 1, 2.0, **sized(10.0, most)), "load", -80.0)
        report = run(net, dc)
        assert net.res_load.size_factor.tolist() == approx([np.nan, expected], abs=1e-5, nan_ok=True)
        prices = report.binding.query("limit == 'max_size_factor'").shadow_price
        assert prices.tolist() == approx([2 * (80 - 50) - 10] if most == 1.5 else [], abs=1e-3)


@slow
@both_forms
@pytest.mark.parametrize("contingencies", [None, [("line", 0), ("line", 9)]], ids=["intact", "secured"])
def test_no_fixed_size_of_a_sweep_is_better(dc, contingencies):
    net = pn.case30()
    net.line["max_loading_percent"] = 130.0
    nets.unit(net, "gen", 7, 10.0, price=1.0, c2=0.03, q=4.0, min_p_mw=2.0, **sized(12.0))
    report = run(net, dc, contingencies=contingencies)
    size, best = net.res_gen.size_factor.iloc[-1], sum(report.objective.values())
    assert_replays(net)
    if contingencies:
        assert_secure(net, report)
    sizes = size * np.array([0.95, 1.0, 1.05, 2.0])
    swept = [run(at_size(net, "gen", each), dc, contingencies=contingencies).cost + 12 * each for each in sizes]
    assert np.argmin(swept) == 1 and swept[1] == approx(best, rel=1e-6)


@slow
@both_forms
@pytest.mark.parametrize(("columns", "size"), [({}, 8), ({"max_p_mw_nminus1": 16.0}, 5), ({"soc_percent": 50.0}, 20)])
def test_a_battery_that_steps_in_after_an_outage_is_sized_for_that(dc, columns, size):
    net = corridor()
    if "max_p_mw_nminus1" in columns:
        table, columns = "sgen", columns | {"price": 90.0}
    else:
        table, columns = "storage", columns | {"price": -90.0, "min_p_mw": -10.0, "max_e_mwh": 8.0}
    nets.unit(net, table, 1, 10.0 * (table == "sgen"), corrective_range=np.inf, **columns, **sized(5.0))
    report = run(net, dc, contingencies="n-1")
    assert net[f"res_{table}"].size_factor[0] == approx(size, abs=1e-3)
    after = power_flow(report.net_after("line 0"), dc)
    assert after.res_line.p_from_mw[1] == approx(100, abs=1e-2)


@slow
def test_cuts_secure_a_sized_gen_as_whole_states_do(monkeypatch):
    net, outages = pn.case118(), [("line", 55), ("line", 56)]
    net.load[["p_mw", "q_mvar"]] *= 0.9
    nets.unit(net, "gen", 43, 10.0, q=1.0, **sized(360.0, 9.0))
    exact = sum(mo.runopp(net, contingencies=outages).objective.values())
    monkeypatch.setattr(security, "_MOST_NODES_OF_A_STATE", 0)
    report = mo.runopp(net, contingencies=outages)
    assert sum(report.objective.values()) == approx(exact, rel=1e-4)
    assert_secure(net, report)


@slow
def test_an_emergency_q_limit_grows_too():
    net = corridor()
    net.gen[["max_q_mvar_nminus1", *SIZE_COLUMNS]] = 250.0, 0.0, 9.0, 100.0
    after = mo.runopp(net, contingencies="n-1").net_after("line 0")
    assert after.gen.loc[0, ["max_p_mw", "max_q_mvar"]].tolist() == approx([80, 250 * 80 / 300], abs=1e-3)


@slow
def test_a_front_trades_the_investment_against_the_cost():
    net = nets.feeder(6.0)
    pp.create_sgen(net, 1, 2.0, **sized(30.0, 3.0))
    front = mo.pareto_front(net, [mo.Cost(), mo.Investment()], points=4, dc=True)
    assert sorted(front.table.investment) == approx([0, 30, 60, 90], abs=1e-2)
    assert (front.table.cost + front.table.investment / 30 * 100).tolist() == approx([300] * 4, abs=1e-2)
    front.apply(net, 1)
    assert_replays(net)


@slow
def test_a_size_is_never_free_by_accident():
    net = short_feeder()
    nets.unit(net, "sgen", 1, 2.0, **sized(300.0))
    with pytest.raises(ValueError, match=r"size_eur_per_hour of sgen 0.*Investment"):
        mo.rundcopp(net, objective=mo.Cost())
    assert mo.rundcopp(net, objective=mo.Cost(), constraints=[mo.Investment() <= 1200]).cost == approx(8 * 50)
    net.poly_cost = net.poly_cost.iloc[:0]
    assert mo.rundcopp(net).objective["investment"] == approx(900, abs=1e-2)
    net.sgen["size_eur_per_hour"] = np.nan
    with pytest.raises(mo.InvalidNet, match="sgen 0, size_eur_per_hour"):
        mo.rundcopp(net)


@slow
def test_terms_count_from_the_sized_unit():
    net = nets.feeder(5.0)
    net.ext_grid[["min_p_mw", "up_eur_per_mw", "down_eur_per_mw"]] = 0.0
    nets.unit(net, "sgen", 1, 2.0, p_mw=2.0, min_size_factor=4.0, up_eur_per_mw=1.0, down_eur_per_mw=7.0, **sized(1.0))
    report = mo.rundcopp(net, objective=mo.Curtailment() + mo.Redispatch() + mo.Investment())
    assert report.objective == approx({"curtailment": 3, "redispatch": 21, "investment": 4}, abs=1e-4)


@slow
def test_a_prohibitive_price_and_soft_limits_leave_the_size_right():
    net = short_feeder()
    nets.unit(net, "sgen", 1, 2.0, price=1e7, min_p_mw=0.5, min_size_factor=1.0, **sized(30.0, 2.0))
    with pytest.raises(mo.Infeasible):
        mo.rundcopp(net)
    assert len(mo.rundcopp(net, soft_limits=True).violations) and net.res_sgen.size_factor[0] == approx(2, abs=1e-4)
    net.load["p_mw"] = 5.0
    mo.rundcopp(net)
    assert [net.res_sgen.size_factor[0], net.res_sgen.p_mw[0]] == approx([1, 0.5], abs=1e-5)


@slow
def test_a_compensator_is_sized_for_a_loading_margin():
    net = nets.feeder(8.0, 2.0, x=8.0, max_i_ka=9.0)
    pp.create_shunt(net, 1, -1.0, **sized(1.0))
    mo.runopp(net, constraints=[mo.LoadingMargin() >= 1.6])
    assert net.res_shunt.size_factor[0] > 0.1
    mo.apply_setpoints(net)
    assert mo.loading_margin(net) == approx(1.6, abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "column"),
    [
        ({"min_size_factor": 200.0}, "min_size_factor"),
        ({"max_size_factor": -1.0}, "max_size_factor"),
        ({"max_size_factor": np.nan}, "size_eur_per_hour"),
        ({"corrective_range": 1.0}, "corrective_range"),
        ({"curtailment_group": 1}, "curtailment_group"),
        ({"max_q_mvar": np.nan}, "max_q_mvar"),
    ],
)
def test_bad_cells_are_named(cells, column):
    net = short_feeder()
    nets.unit(net, "sgen", 1, 2.0, **sized(30.0) | cells)
    with pytest.raises(mo.InvalidNet, match=f"sgen 0, {column}"):
        mo.runopp(net)


@slow
@pytest.mark.parametrize(
    "study",
    [
        mo.flexibility_area,
        mo.loading_margin,
        mo.offline_limits,
        mo.split_areas,
        mo.run_distributed_dcopp,
        mo.run_distributed_opp,
        mo.run_decentralized_opp,
        mo.run_reactive_dispatch,
        lambda net: mo.runopp(net, run=mo.runopp),
    ],
)
def test_a_study_that_cannot_choose_sizes_says_so(study):
    net = pn.case9()
    net.bus["zone"] = list("ABBAABBBA")
    pp.create_sgen(net, 4, 10.0, **sized(150.0))
    with pytest.raises(mo.InvalidNet, match="sgen 0, max_size_factor"):
        study(net)
