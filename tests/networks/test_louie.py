"""The study of Louie and Strunz. The reference values come from a separate model with dense shift factors."""

import copy
from functools import cache

import pytest
from checks import assert_replays
from pytest import approx

import pp_multiobj as mo

COST, INDEX, PARALLEL = mo.Cost(), mo.ImpactIndex("A", "B"), mo.ParallelFlow("A", "B")
LEAST_COST, MARKET_MW = 19110.019, [227.584, 218.689, 173.330, 110.398]
_stock = cache(mo.networks.louie30)


@pytest.fixture
def net():
    return copy.deepcopy(_stock())


def line(net, name):
    return net.line.index[net.line.name == name].item()


def settings(net):
    """The phase shift in the paper's sign, and the compensation."""
    return -net.res_trafo.shift_degree.item(), net.res_line.compensation_percent[line(net, "6-10")]


def hold_devices(net, degrees, percent):
    net.trafo[["tap_min", "tap_max", "tap_pos"]] = -degrees
    net.line.loc[line(net, "6-10"), ["min_compensation_percent", "max_compensation_percent"]] = percent


def test_the_system_has_the_papers_areas_and_load(net):
    assert (net.bus.index[net.bus.zone == "B"] + 1).tolist() == [10, 21, 22, 24, 25, 26, 27, 29, 30]
    assert set(net.bus.zone) == {"A", "B"}
    assert (net.load.p_mw.sum(), len(net.line) + len(net.trafo)) == (730, 44)


def test_the_market(net):
    mo.rundcopp(net)
    assert net.res_cost == approx(LEAST_COST, abs=0.01)
    assert net.res_gen.p_mw.tolist() == approx(MARKET_MW, abs=0.005)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_the_hierarchy_keeps_the_market_and_lowers_the_index(net, solver):
    report = mo.rundcopp(net, objective=mo.Lexicographic(COST, INDEX + 0 * PARALLEL), solver=solver)
    expected = {"cost": LEAST_COST, "impact_index": 439.838, "parallel_flow": 94.328}
    assert report.objective == approx(expected, abs=0.01)
    assert net.res_gen.p_mw.tolist() == approx(MARKET_MW, abs=0.005)
    assert settings(net) == approx((-20, -20), abs=0.01)
    assert net.res_line.p_from_mw[line(net, "2-4")] == approx(24.233, abs=0.01)
    assert_replays(net)


def test_three_linear_levels_stay_with_piqp(net):
    report = mo.rundcopp(net, objective=mo.Lexicographic(COST, INDEX, PARALLEL))
    assert report.levels.value.tolist() == approx([LEAST_COST, 439.838, 94.328], abs=0.01)
    assert report.solver == "piqp"
    assert report.iterations < 250


def test_the_index_at_the_printed_market_settings(net):
    hold_devices(net, -15.4, -15.8)
    assert mo.rundcopp(net, objective=COST + 0 * INDEX).objective["impact_index"] == approx(493.424, abs=0.01)
    assert net.res_gen.p_mw.tolist() == approx(MARKET_MW, abs=0.005)


def test_the_shift_at_which_the_limit_begins_to_bind(net):
    hold_devices(net, 0.0, -15.8)
    net.trafo["tap_max"] = 20.0
    mo.rundcopp(net, objective=mo.Lexicographic(COST, mo.Custom("shift", lambda s: s.res("trafo", "tap_pos", 0))))
    assert settings(net)[0] == approx(-13.142, abs=0.01)
    assert net.res_line.p_from_mw[line(net, "2-4")] == approx(50, abs=1e-4)


def test_the_market_without_devices(net):
    hold_devices(net, 0.0, 0.0)
    assert mo.rundcopp(net).cost == approx(23861.412, abs=0.01)


def test_the_impact_alone(net):
    report = mo.rundcopp(net, objective=INDEX)
    assert report.objective["impact_index"] == approx(176.901, abs=0.01)
    assert net.res_cost == approx(28933.455, abs=0.5)
    assert net.res_gen.p_mw.tolist() == approx([500, 100.015, 129.985, 0], abs=0.02)
    assert settings(net) == approx((-18.307, -20), abs=0.01)


def test_the_cost_of_the_printed_impact_dispatch(net):
    net.gen["min_p_mw"] = net.gen["max_p_mw"] = [500, 90.72, 139.28, 0]
    net.line["max_p_mw"] = float("nan")
    assert mo.rundcopp(net).cost == approx(29052.134, abs=0.01)


def test_a_heavy_weight_clears_its_line(net):
    net.line.loc[line(net, "22-24"), "impact_weight"] = 10
    assert mo.rundcopp(net, objective=INDEX).objective["impact_index"] == approx(390.999, abs=0.01)
    assert net.res_line.p_from_mw[line(net, "22-24")] == approx(-0.404, abs=0.01)


def test_the_least_parallel_flow(net):
    assert mo.rundcopp(net, objective=PARALLEL).objective["parallel_flow"] == approx(68.325, abs=0.01)


def test_the_weighted_sum(net):
    report = mo.rundcopp(net, objective=0.1 * COST + 0.9 * INDEX)
    assert report.objective == approx({"cost": 19657.235, "impact_index": 299.016}, abs=0.05)


@pytest.mark.parametrize(
    ("allowance", "money", "index"), [({"abs_tol": 1}, 1, 433.030), ({"rel_tol": 0.03}, 0.03 * LEAST_COST, 296.163)]
)
def test_an_allowance_buys_a_lower_index(net, allowance, money, index):
    report = mo.rundcopp(net, objective=mo.Lexicographic(COST, INDEX, **allowance))
    assert report.objective == approx({"cost": LEAST_COST + money, "impact_index": index}, abs=0.01)


@pytest.mark.parametrize("share", [0.0, 0.03])
def test_the_ac_variant(net, share):
    market = mo.runopp(net, objective=COST + 0 * INDEX).objective
    found = mo.runopp(net, objective=mo.Lexicographic(COST, INDEX, rel_tol=share)).objective
    assert found["cost"] == approx(market["cost"] * (1 + share), abs=0.01)
    assert found["impact_index"] <= market["impact_index"] * (0.9 if share else 1 + 1e-6)
    assert_replays(net)


def test_the_settings_of_the_dc_opf_applied_in_the_ac_opf(net):
    """Table IV: both rows cost the same, and the second has a higher index, near that of the DC OPF."""
    budget = 1.03 * mo.runopp(net).cost
    free = mo.runopp(net, objective=INDEX, constraints=[budget >= COST]).objective
    mo.rundcopp(net, objective=mo.Lexicographic(COST, INDEX))
    hold_devices(net, *settings(net))
    held = mo.runopp(net, objective=INDEX, constraints=[budget >= COST]).objective
    assert settings(net) == approx((-20, -20), abs=0.01)
    assert held["cost"] == approx(free["cost"], abs=1)
    assert free["impact_index"] < held["impact_index"] == approx(439.838, rel=311.2 / 307.3 - 1)
    assert_replays(net)


@pytest.mark.parametrize("method", ["epsilon", "weights"])
def test_the_front_runs_from_the_hierarchy_to_the_least_impact(net, method):
    table = mo.pareto_front(net, [COST, INDEX], 5, method, dc=True).table
    assert table.iloc[0].tolist() == approx([LEAST_COST, 439.838], abs=0.01)
    assert table.cost.iloc[-1] == approx(28933.455, abs=0.5)
    assert table.impact_index.iloc[-1] == approx(176.901, abs=0.01)
    assert len(table) == 5


def test_the_maps_of_cost_and_index(net):
    grid = {("trafo", 0): [0, 15.4, 20], ("line", line(net, "6-10")): [-20, -15.8, 0]}
    table = mo.map_settings(net, grid, COST + 0 * INDEX, dc=True)
    assert table.cost[0, 0] == approx(23861.412, abs=0.01)
    assert table.cost[[15.4, 20]].tolist() == approx([LEAST_COST] * 6, abs=0.01)
    assert table.impact_index[15.4, -15.8] == approx(493.424, abs=0.01)
    assert table.impact_index[[15.4, 20]].idxmin() == (20, -20)
    assert table.impact_index[20, -20] == approx(439.838, abs=0.01)
