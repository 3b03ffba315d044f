"""Placeholder limits and prohibitive prices set no scale: not of powers, terms, fronts, soft limits or margins."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_replays, power_flow
from disguises import rescaled, with_placeholders, with_shedding
from nets import empty, feeder, grid, line, unit
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow

both_forms = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
CASE9_COST = 5311.912  # pandapower's own OPF


def low_voltage_feeder(size, load_mw=0.06):
    """The unit runs until 45 + 200 P meets the grid's 50, which is at 25 kW."""
    net = empty(2, 0.4)
    line(net, 0, 1, x=0.02)
    grid(net, 0, min_p_mw=-size, max_p_mw=size, min_q_mvar=-size, max_q_mvar=size)
    pp.create_load(net, 1, load_mw)
    unit(net, "sgen", 1, size, price=45.0, c2=100.0)
    return net


@both_forms
@pytest.mark.parametrize("size", [9999.0, 1e5, 1e7])
@pytest.mark.parametrize("load_mw", [0.06, 1e-7, 0.0])
def test_placeholder_limits_on_a_small_feeder(run, size, load_mw):
    net = low_voltage_feeder(size, load_mw)
    run(net)
    assert [net.res_sgen.p_mw[0], net.res_ext_grid.p_mw[0]] == approx([0.025, load_mw - 0.025], abs=1e-7)


@both_forms
@pytest.mark.parametrize("load_mw", [1e-6, 1e-3])
def test_a_tiny_load_beside_a_large_export(run, load_mw):
    net = feeder(load_mw, max_p_mw=30.0)
    unit(net, "sgen", 1, 9999.0, price=0.0, q=9999.0)
    run(net)
    assert net.res_sgen.p_mw[0] == approx(30 + load_mw, abs=1e-5)


@both_forms
def test_a_small_feeder_of_a_large_grid(run):
    net = empty(3, 380.0)
    net.bus.loc[2, "vn_kv"] = 0.4
    grid(net, 0)
    line(net, 0, 1, max_i_ka=9.0)
    pp.create_load(net, 1, 3000.0)
    pp.create_transformer_from_parameters(net, 1, 2, 0.4, 380.0, 0.4, 0.0, 4.0, 0.0, 0.0)
    pp.create_load(net, 2, 0.06)
    unit(net, "sgen", 2, 1e6, price=45.0, c2=100.0)
    run(net)
    assert net.res_sgen.p_mw[0] == approx(0.025, abs=2e-5)


def shed_by_bids(net, price):
    net.load[["controllable", "constant_power_factor", "min_p_mw"]] = True, True, 0.0
    net.load["max_p_mw"] = net.load.p_mw
    pp.create_poly_costs(net, net.load.index, "load", -price)
    return net


def shed_by_last_step(net, price):
    for bus in net.load.bus:
        pp.create_pwl_cost(net, unit(net, "sgen", bus, 100.0), "sgen", [[-1, 0, 0], [0, 100, price]])
    return net


SHEDDING = {
    "units": lambda net, price: with_shedding(net, price, 100.0),
    "steps": lambda net, price: with_shedding(net, price, 1e6, stepped=True),
    "last step": shed_by_last_step,
    "bids": shed_by_bids,
}


@both_forms
@pytest.mark.parametrize("price", [1e4, 1e7, 1e10])
@pytest.mark.parametrize("way", SHEDDING)
def test_unused_shedding_moves_neither_dispatch_nor_prices(run, way, price):
    plain, net = pn.case9(), SHEDDING[way](pn.case9(), price)
    run(plain)
    run(net)
    assert net.res_gen.p_mw.tolist() == approx(plain.res_gen.p_mw.tolist(), abs=1e-3)
    assert net.res_bus.lam_p.tolist() == approx(plain.res_bus.lam_p.tolist(), abs=1e-3)
    assert net.res_cost + (way == "bids") * price * 315 == approx(plain.res_cost, abs=0.01)


def load_pocket():
    """Bus 2 lacks 3 MW behind its line. At bus 1, the unit runs until 45 + 2 P meets the grid's 50."""
    net = feeder(6.0)
    line(net, 0, pp.create_bus(net, 20.0), max_p_mw=5.0)
    pp.create_load(net, 2, 8.0)
    unit(net, "sgen", 1, 10.0, price=45.0, c2=1.0)
    return net


@both_forms
@pytest.mark.parametrize("price", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("way", ["units", "steps", "last step"])
def test_shedding_in_use_leaves_the_rest_sharp(run, way, price):
    net = SHEDDING[way](load_pocket(), price)
    report = run(net)
    assert net.res_sgen.p_mw.tolist() == approx([2.5, 0.0, 3.0], abs=1e-3)
    assert net.res_bus.lam_p.tolist() == approx([50.0, 50.0, price], rel=1e-4)
    assert ("line", 1, "max_p_mw") in report.binding[["table", "element", "limit"]].itertuples(index=False)


@both_forms
def test_a_unit_far_dearer_than_the_merit_order_is_used_where_it_pays(run):
    """By the merit order the grid serves everything at 0.001, but it cannot reach the load."""
    net = feeder(8.0, price=0.001, max_p_mw=5.0)
    for c2 in (1.0, 2.0):
        unit(net, "sgen", 1, 10.0, price=45.0, c2=c2)
    run(net, objective=mo.Lexicographic(mo.Cost(), mo.FlowPenalty()))
    assert net.res_sgen.p_mw.tolist() == approx([2.0, 1.0], abs=1e-4)


@both_forms
@pytest.mark.parametrize("price", [1e6, 1e10])
@pytest.mark.parametrize("rel_tol", [0.0, 0.01])
@pytest.mark.parametrize("way", ["units", "steps", "last step"])
def test_later_levels_cannot_spend_the_price_of_shedding(run, price, rel_tol, way):
    """The unit costs 10 more than the grid, so an allowance of 1 % of 250 buys 0.25 MW of it."""
    net = feeder(5.0)
    unit(net, "sgen", 1, 4.0, price=60.0)
    net = SHEDDING[way](net, price)
    run(net, objective=mo.Lexicographic(mo.Cost(), mo.FlowPenalty(), rel_tol=rel_tol))
    assert net.res_sgen.p_mw.tolist() == approx([25 * rel_tol, 0.0], abs=1e-4)
    assert net.res_cost == approx(250 * (1 + rel_tol), abs=1e-2)


@both_forms
def test_a_later_level_of_cost_beside_shedding_in_use(run):
    net = feeder(5.0)
    for price in (1e8, 60.0, 70.0):
        unit(net, "sgen", 1, 2.0, price=price)
    imported = mo.Custom("imported", lambda s: s.res("ext_grid", "p_mw", 0))
    run(net, objective=mo.Lexicographic(mo.Goal(imported, 0.0), mo.Cost()))
    assert net.res_sgen.p_mw.tolist() == approx([1.0, 2.0, 2.0], abs=1e-4)


@pytest.mark.parametrize("price", [1e6, 1e10])
def test_a_cap_on_cost_beside_shedding(price):
    plain, net = pn.case9(), with_shedding(pn.case9(), price, 100.0)
    for each in (plain, net):
        mo.runopp(each, objective=mo.Losses(), constraints=[mo.Cost() <= 5400])
    assert net.res_cost == approx(5400, abs=0.01)
    assert net.res_objective.set_index("term").value["losses"] == approx(
        plain.res_objective.set_index("term").value["losses"], abs=1e-5
    )


@pytest.mark.parametrize("weight", [1e6, 1e9])
def test_a_goal_that_is_met_sets_no_scale(weight):
    net = pn.case9()
    mo.runopp(net, objective=mo.Cost() + weight * mo.Goal(mo.Losses(), 20.0, under=0))
    assert net.res_cost == approx(CASE9_COST, abs=0.01)


@both_forms
@pytest.mark.parametrize("price", [1e6, 1e10])
def test_a_prohibitive_price_in_a_custom_term(run, price):
    net = low_voltage_feeder(1.0)
    unit(net, "sgen", 1, 1.0)

    def cost(s):
        own, shed = (s.res("sgen", "p_mw", row) for row in (0, 1))
        return 50 * s.res("ext_grid", "p_mw", 0) + 45 * own + 100 * own**2 + price * shed

    run(net, objective=mo.Custom("own cost", cost))
    assert net.res_sgen.p_mw.tolist() == approx([0.025, 0.0], abs=1e-5)


@pytest.mark.parametrize("method", ["epsilon", "weights"])
@pytest.mark.parametrize("price", [1e5, 1e9])
def test_the_ends_of_a_front_are_the_terms_own_optima(method, price):
    net = with_shedding(pn.case9(), price, 30.0)
    front = mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=5, method=method)
    assert front.table.cost.iloc[0] == approx(CASE9_COST, abs=0.01)
    assert front.table.losses.iloc[-1] == approx(mo.runopp(net, objective=mo.Losses()).objective["losses"], abs=1e-4)
    assert len(front) == 5 and front.failures.empty


def test_a_front_under_a_cap_that_leaves_no_room_for_shedding():
    fronts = [
        mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=4, constraints=[mo.Cost() <= 5500]).table
        for net in (pn.case9(), with_shedding(pn.case9(), 1e10, 100.0))
    ]
    assert fronts[1].to_numpy() == approx(fronts[0].to_numpy(), rel=1e-4)


@both_forms
@pytest.mark.parametrize("power", [1e-3, 1e2])
def test_soft_limits_beside_placeholders_and_shedding(run, power):
    """A unit that must give 10 MW overloads its line of 5 MW, which no shedding cures."""
    plain = pn.case9()
    plain.line.loc[0, "max_p_mw"] = 5.0
    net = with_shedding(with_placeholders(rescaled(plain, power, 1.0), 1e7), 1e9 / power, 1e6)
    expected, found = run(plain, soft_limits=True), run(net, soft_limits=True)
    assert found.violations[["table", "element", "limit"]].to_numpy().tolist() == [["line", 0, "max_p_mw"]]
    assert found.violations.value[0] == approx(10 * power, rel=1e-4)
    assert found.cost == approx(expected.cost, abs=0.01)
    with pytest.raises(mo.Infeasible, match="line 0: max_p_mw"):
        run(net)


@pytest.mark.parametrize("size", [9999.0, 1e7])
@pytest.mark.parametrize("vn_kv", [0.4, 400.0])
def test_the_nose_of_a_lossless_line_beside_placeholders(size, vn_kv):
    """At unity power factor it carries U² / 2X at most."""
    net, most = empty(2, vn_kv, (0.5, 1.1)), vn_kv**2 / 40
    line(net, 0, 1, x=20.0, max_i_ka=size)
    grid(net, 0, min_p_mw=-size, max_p_mw=size, min_q_mvar=-size, max_q_mvar=size)
    pp.create_load(net, 1, most / 4)
    unit(net, "storage", 1, size, price=1e8, max_e_mwh=1.0)
    assert mo.loading_margin(net) == approx(3.0, abs=1e-5)
    assert mo.runopp(net, constraints=[mo.LoadingMargin() >= 1]).objective["loading_margin"] == approx(3.0, abs=1e-5)


def test_a_floor_on_the_margin_beside_placeholders_and_shedding():
    plain = pn.case9()
    plain.gen[["min_q_mvar", "max_q_mvar"]] = plain.ext_grid[["min_q_mvar", "max_q_mvar"]] = np.nan
    net = with_shedding(plain, 1e9, 1e6)
    net.gen[["min_q_mvar", "max_q_mvar"]] = net.ext_grid[["min_q_mvar", "max_q_mvar"]] = -1e6, 1e6
    floor = [
        mo.LoadingMargin() >= mo.runopp(plain, constraints=[mo.LoadingMargin() >= 0]).objective["loading_margin"] + 0.08
    ]
    expected = mo.runopp(plain, constraints=floor).cost
    assert expected > CASE9_COST + 0.5
    assert mo.runopp(net, constraints=floor).cost == approx(expected, abs=0.02)


def test_reactive_dispatch_beside_placeholders():
    net = low_voltage_feeder(1e7)
    net.line["r_ohm_per_km"] = 0.05
    mo.run_reactive_dispatch(net)
    assert net.res_line.pl_mw[0] == approx(power_flow(net).res_line.pl_mw[0], rel=1e-6)
    assert_replays(net, slack=1e-3)


@both_forms
@pytest.mark.parametrize("price", [1e6, 1e10])
@pytest.mark.parametrize("source", ["storage", "ward", "load"])
def test_shedding_stays_unused_where_another_source_covers_what_the_generators_lack(run, source, price):
    plain = pn.case9()
    plain.gen["max_p_mw"] = plain.ext_grid["max_p_mw"] = 100.0
    getattr(pp, f"create_{source}")(plain, 4, -150.0, *{"storage": [1e3], "ward": [0.0] * 3, "load": []}[source])
    net = with_shedding(plain, price, 100.0)
    assert run(net).cost == approx(run(plain).cost, abs=1e-3)


@both_forms
def test_shedding_in_one_island_leaves_the_other_sharp(run):
    net = load_pocket()
    net.line.loc[1, "in_service"] = False
    grid(net, 2, max_p_mw=1.0)
    net.ext_grid.loc[0, "max_p_mw"] = 4.0
    net.sgen["max_p_mw"] = 4.0
    net = with_shedding(net, 1e8, 100.0)
    run(net)
    assert net.res_sgen.p_mw.tolist() == approx([2.5, 0.0, 7.0], abs=1e-3)


@both_forms
@pytest.mark.parametrize("rival", ["trading ext_grid", "merit order"])
def test_a_token_price_takes_no_further_solve(run, rival, caplog):
    net = feeder(8.0, max_p_mw=9999.0, price=50.0)
    unit(net, "sgen", 1, 9999.0, price=0.001)
    if rival == "merit order":
        net.ext_grid["min_p_mw"] = 0.0
        for price in (30.0, 40.0):
            unit(net, "sgen", 0, 2.0, price=price)
        net.load["bus"] = 0
    net.line["max_p_mw"] = 5.0
    with caplog.at_level("DEBUG", "pp_multiobj.optim"):
        run(net)
    assert net.res_line.p_from_mw[0] == approx(-5.0, abs=1e-5)
    assert caplog.text.count("iterations") == 1


@both_forms
def test_the_cost_is_that_of_the_reported_dispatch(run):
    net = with_shedding(feeder(5.0, price=None), 1e10, 100.0)
    assert run(net).cost == approx(1e10 * net.res_sgen.p_mw.sum(), rel=1e-9, abs=1e-9)
    assert net.res_cost >= 0


def test_the_far_end_of_a_front_is_not_dominated_beside_shedding():
    power = mo.Custom("power", lambda s: s.res("gen", "p_mw", 0))
    plain, net = pn.case9(), with_shedding(pn.case9(), 1e8, 100.0)
    expected = mo.runopp(plain, objective=mo.Lexicographic(power, mo.Cost())).cost
    assert mo.pareto_front(net, [mo.Cost(), power], points=3).table.cost.iloc[-1] == approx(expected, abs=0.05)


def test_the_least_violation_among_many_small_units_is_the_least():
    """Forty loads of 1 kW set the base. The large one must go to its maximum, to bring the voltage down."""
    net = feeder(0.0, r=0.02, x=0.02)
    pp.create_loads(net, [1] * 40, 0.001)
    large = unit(net, "load", 1, 30.0, price=0.0)
    net.bus.loc[1, "max_vm_pu"] = 0.99
    for each in (net, with_placeholders(net, 9999.0)):
        report = mo.runopp(each, soft_limits=True)
        assert report.violations[["table", "element"]].to_numpy().tolist() == [["bus", 1]]
        assert each.res_load.p_mw[large] == approx(30.0, abs=0.01)
