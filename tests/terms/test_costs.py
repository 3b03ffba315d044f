"""Costs and prices. The grid sells and buys at 50, so each optimum has a closed form."""

import copy

import numpy as np
import pandapower as pp
import pytest
from checks import power_flow
from nets import dcline, empty, feeder, grid, line, unit, zoo
from pytest import approx

import pp_multiobj as mo

both = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
SIGN = {"gen": 1, "sgen": 1, "load": -1, "storage": -1}


def add_unit(net, table, max_p_mw, **columns):
    return unit(net, table, 1, max_p_mw, **columns, **({"max_e_mwh": 1.0} if table == "storage" else {}))


@both
@pytest.mark.parametrize("table", SIGN)
def test_a_quadratic_cost_in_the_tables_own_sign(run, table):
    net, sign = feeder(1.0), SIGN[table]
    index = add_unit(net, table, 9.0, q=5.0)
    pp.create_poly_cost(net, index, table, sign * 50 - 16.0, cp0_eur=11.0, cp2_eur_per_mw2=4.0)
    run(net)
    assert net[f"res_{table}"].p_mw[index] == approx(2.0, abs=1e-5)
    assert net.res_cost == approx(50 + 11 - 16 * 2 + 4 * 2**2)


@both
@pytest.mark.parametrize("table", SIGN)
def test_a_stepped_cost_stops_at_the_last_step_that_pays(run, table):
    net, par = feeder(1.0), SIGN[table] * 50
    index = add_unit(net, table, 9.0, q=5.0)
    pp.create_pwl_cost(net, index, table, [[0, 1, par - 30], [1, 3.5, par - 4], [3.5, 9, par + 6]])
    run(net)
    assert net[f"res_{table}"].p_mw[index] == approx(3.5, abs=1e-5)
    assert net.res_cost == approx(50 - 30 - 4 * 2.5, abs=1e-4)


@both
def test_polynomial_and_stepped_rows_add_up_and_mix(run):
    net = feeder(9.0)
    mixed, plain = unit(net, "sgen", 1, 8.0, price=10.0, c2=2.5), unit(net, "sgen", 1, 1.0, price=30.0)
    pp.create_pwl_cost(net, mixed, "sgen", [[0, 1, 5], [1, 2, 20]], check=False)
    run(net)
    assert net.res_sgen.p_mw[[mixed, plain]].tolist() == approx([4.0, 1.0], abs=1e-5)
    assert net.res_cost == approx((10 * 4 + 2.5 * 16) + (5 + 20 * 3) + 30 + 50 * 4, abs=1e-4)


@both
@pytest.mark.parametrize(("p_mw", "cost"), [(-3.0, -2 * 10 - 20), (0.0, 0.0), (2.0, 20 + 40)])
def test_a_stepped_cost_is_zero_at_zero_power(run, p_mw, cost):
    net = feeder(0.0, price=None)
    pp.create_storage(net, 1, p_mw, 1.0)
    pp.create_pwl_cost(net, 0, "storage", [[-2, -1, 10], [-1, 1, 20], [1, 1.5, 40]])
    run(net)
    assert net.res_cost == approx(cost, abs=1e-6)


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize("table", SIGN)
def test_reactive_costs(table, stepped):
    net = feeder(1.0)
    index = add_unit(net, table, 0.0, q=3.0)
    if stepped:
        pp.create_pwl_cost(net, index, table, [[-3, 1.5, -6], [1.5, 3, 2]], power_type="q")
    else:
        pp.create_poly_cost(net, index, table, 0.0, cq0_eur=-4.5, cq1_eur_per_mvar=-6.0, cq2_eur_per_mvar2=2.0)
    mo.runopp(net)
    assert net[f"res_{table}"].q_mvar[index] == approx(1.5, abs=1e-5)
    assert net.res_cost == approx(50 - 9.0, abs=1e-4)
    mo.rundcopp(net)
    assert net.res_cost == approx(50.0)


@pytest.mark.parametrize("kind", ["poly", "pwl"])
def test_every_element_is_charged_at_its_own_result(kind):
    net = zoo()
    net.poly_cost = net.poly_cost.iloc[:0]
    tables = ["ext_grid", *SIGN, "motor", "asymmetric_load", "asymmetric_sgen", "ward", "xward", "shunt", "dcline"]
    for price, table in enumerate(tables, 1):
        if kind == "poly":
            pp.create_poly_cost(net, 0, table, price, cq1_eur_per_mvar=price / 10)
        else:
            pp.create_pwl_cost(net, 0, table, [[0, 1, price]])
            pp.create_pwl_cost(net, 0, table, [[0, 1, price / 10]], power_type="q", check=False)
    mo.runopp(net)
    powers = [net[f"res_{table}"].filter(regex="^[pq]_(from_)?m").iloc[0] for table in tables]
    assert net.res_cost == approx(sum(price * (p + q / 10) for price, (p, q) in enumerate(powers, 1)))


@both
def test_a_dclines_cost_is_on_the_power_sent(run):
    net = empty(2)
    grid(net, 0, 10.0)
    grid(net, 1, 50.0)
    pp.create_poly_cost(net, dcline(net, 0, 1, max_p_mw=30.0), "dcline", 4.0, cp2_eur_per_mw2=3.0)
    run(net)
    assert net.res_dcline.p_from_mw[0] == approx((50 - 10 - 4) / 6, abs=1e-5)


@both
def test_fixed_units_count_and_dead_ones_do_not(run):
    net = feeder(6.0)
    pp.create_poly_cost(net, unit(net, "sgen", 1, 2.0, in_service=False), "sgen", 1.0, cp0_eur=900.0)
    pp.create_poly_cost(net, unit(net, "gen", pp.create_bus(net, 20.0), 2.0), "gen", 1.0, cp0_eur=800.0)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 3.0, scaling=0.5), "sgen", 100.0, cp0_eur=7.0)
    unit(net, "sgen", 1, 2.0, price=20.0)
    run(net)
    assert net.res_cost == approx(157 + 20 * 2 + 50 * 2.5, abs=1e-4)


@both
def test_without_costs_generation_is_minimised(run):
    net = feeder(4.0, price=None, r=2.0)
    run(net)
    expected = power_flow(net).res_ext_grid.p_mw[0] if run is mo.runopp else 4.0
    assert net.res_objective.set_index("term").value.to_dict() == {"generation": approx(expected)}
    assert net.res_cost == approx(expected)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([[0, 1, 60], [1, 4, 20]], "not convex"),
        ([[0, 1, 20], [2, 4, 60]], "gap"),
        ([[0, 1, np.nan]], "NaN"),
        ([[0, 1]], "must be a list"),
        ([[2, 1, 5]], "ends before"),
    ],
)
def test_a_bad_stepped_cost_is_refused_by_row(points, words):
    net = feeder()
    pp.create_pwl_cost(net, unit(net, "sgen", 1, 4.0), "sgen", points, index=31)
    with pytest.raises(mo.InvalidNet, match=f"pwl_cost 31, points: .*{words}"):
        mo.runopp(net)


@pytest.mark.parametrize("solver", ["piqp", "ipopt"])
def test_congestion_prices_in_a_triangle(solver):
    """The direct line has twice the reactance of the others. It takes 1/2 of bus 0's power and 1/4 of bus 1's."""
    net = empty(3)
    grid(net, 0, 20.0)
    line(net, 0, 1)
    line(net, 1, 2)
    line(net, 0, 2, x=4.0)
    net.line["max_p_mw"] = [np.nan, np.nan, 4.0]
    unit(net, "sgen", 1, 20.0, price=35.0)
    pp.create_load(net, 2, 10.0)
    report = mo.rundcopp(net, solver=solver)
    assert net.res_sgen.p_mw[0] == approx(4.0, abs=1e-5)
    assert net.res_bus.lam_p.tolist() == approx([20.0, 35.0, 50.0], abs=1e-4)
    assert report.binding.to_numpy().tolist() == [["line", 2, "max_p_mw", 4.0, approx(4.0), approx(60.0)]]


@pytest.mark.parametrize(("run", "kind"), [(mo.runopp, "p"), (mo.runopp, "q"), (mo.rundcopp, "p")])
def test_nodal_prices_are_finite_differences(run, kind):
    net = zoo()
    net.line.loc[2, "max_loading_percent"] = 7.5
    probe, column = pp.create_load(net, 5, 0.0), {"p": "p_mw", "q": "q_mvar"}[kind]
    assert "line" in run(net).binding.table.tolist()
    for bus in (5, 7):
        costs = []
        for step in (-1e-2, 1e-2):
            other = copy.deepcopy(net)
            other.load.loc[probe, ["bus", column]] = bus, step
            costs.append(run(other).cost)
        assert net.res_bus[f"lam_{kind}"][bus] == approx((costs[1] - costs[0]) / 2e-2, abs=2e-3)
