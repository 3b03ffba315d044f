"""Equation (9) of Milano et al.: a nodal price as a unit's bid, its limits and its effect at the critical point."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from device_nets import built_once
from margin_checks import dispatched, ring
from pytest import approx

import pp_multiobj as mo

COST, MARGIN = mo.Cost(), mo.LoadingMargin()
PARTS = ["bid", "bid_limit", "reactive", "critical_p", "critical_q", "other"]
milano6 = built_once(mo.networks.milano6)


def split(net):
    table = net.res_bid_price.set_index(["table", "element"])
    assert table.price.tolist() == approx(net.res_bus.lam_p[table.bus].tolist())
    assert table[PARTS].sum(axis=1, skipna=False).tolist() == approx(table.price.tolist())
    return table


def clear(net, weight):
    """Return the optimum of the paper's problem (2), in money."""
    margin = mo.LoadingMargin(min=0.1, max=0.8, limits=["q", "voltage", "flow"], voltage_control="free")
    report = mo.runopp(net, objective=(1 - weight) / 100 * COST - weight * margin)
    return report.cost - 100 * weight / (1 - weight) * report.objective["loading_margin"]


def test_table_2_splits_into_the_bids_of_table_5():
    clear(net := milano6(False), 0.001)
    table = split(net)
    assert table.bid.tolist() == approx([9.7, 8.8, 7.0, 12.0, 10.5, 9.5])
    assert table.bid_limit["gen"].tolist() == approx([8.94 - 9.7, 8.91 - 8.8, 9.07 - 7.0], abs=0.01)
    # ESCO 3 is accepted in part, so only its reactive power stands between its bid and its price.
    assert table.loc[("load", 2), ["bid_limit", "reactive"]].tolist() == approx([0, 9.35 - 9.5], abs=0.005)
    assert table.other.abs().max() < 1e-5


@pytest.mark.parametrize(("table", "index", "column", "sign"), [("gen", 2, "max_p_mw", -1), ("load", 0, "max_p_mw", 1)])
def test_the_part_of_a_limit_is_the_slope_of_the_optimum_in_it(table, index, column, sign):
    net, moved = milano6(False), milano6(False)
    moved[table].loc[index, column] += 0.01
    slope = (clear(moved, 0.6) - clear(net, 0.6)) / 0.01
    assert abs(slope) > 0.1
    assert split(net).bid_limit[table, index] == approx(sign * slope, abs=0.005)
    assert split(net).other.abs().max() < 1e-5


def bidding_ring():
    net = ring()
    load = nets.unit(net, "load", 3, 30.0, price=-40.0, q=50.0, p_mw=10.0, q_mvar=4.0)
    net.load["constant_power_factor"] = net.load.index == load
    net.load["controllable"] = net.load.index == load
    return net, load


def margin_slope(net, table, index, column):
    """Move a unit's power against a fixed one at its bus. Today's flows stay, and only the unit's power grows."""
    margins = []
    for step in (0.05, -0.05):
        moved = dispatched(net)
        moved[table].loc[index, column] += step
        against = {"p_mw": 0.0, column: step if table == "load" else -step}
        pp.create_sgen(moved, moved[table].bus[index], **against, controllable=False)
        margins.append(mo.loading_margin(moved))
    return (margins[0] - margins[1]) / 0.1


@pytest.mark.parametrize(
    ("table", "column", "part"), [("gen", "p_mw", "p"), ("load", "p_mw", "p"), ("load", "q_mvar", "q")]
)
def test_the_critical_parts_are_the_slopes_of_the_margin(table, column, part):
    net, load = bidding_ring()
    mo.runopp(net, objective=COST - 500 * MARGIN)
    index = load if table == "load" else 1
    growth = net[f"res_{table}_critical"].p_mw[index] / net[f"res_{table}"].p_mw[index]
    per_mw = 500 * margin_slope(net, table, index, column) * growth / (growth - 1) * (0.4 if part == "q" else 1)
    assert abs(per_mw) > 0.1
    assert split(net).loc[(table, index), f"critical_{part}"] == approx(
        per_mw if table == "load" else -per_mw, abs=1e-3
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {"objective": 3 * COST - 1500 * mo.LoadingMargin(outages=[("line", 1), ("gen", 0)])},
        {"objective": COST - 500 * mo.LoadingMargin(limits=["p", "q"], direction={"gen": [1.0, 0.5]})},
        {"objective": mo.Lexicographic(COST, -MARGIN)},
        {"objective": COST + 0 * MARGIN},
        {"constraints": [MARGIN >= 0.45], "solver": "ipopt"},
    ],
    ids=["outages", "direction", "levels", "no weight", "bound"],
)
def test_the_papers_parts_leave_nothing_over(keywords):
    net, _ = bidding_ring()
    net.poly_cost = net.poly_cost.drop(0)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-500, 10, 15.0], [10, 500, 20.0]])
    nets.unit(net, "storage", 4, 2.0, price=-5.0, max_e_mwh=1.0, min_p_mw=2.0)
    nets.unit(net, "sgen", 4, 2.0, price=5.0, in_service=False)
    mo.runopp(net, **keywords)
    table = split(net)
    assert table.index.tolist() == [("ext_grid", 0), ("gen", 0), ("gen", 1), ("load", 3), ("storage", 0)]
    assert table.bid["gen"].tolist() == approx(([18, 24] + net.res_gen.p_mw * [0.1, 0.2]).tolist(), abs=1e-4)
    assert net.res_ext_grid.p_mw[0] > 10 and table.bid["ext_grid", 0] == approx(20, abs=1e-4)
    assert table.other.abs().max() < 1e-4


def test_a_further_term_goes_to_other():
    net = ring()
    mo.runopp(net, objective=COST - 500 * MARGIN + 2 * mo.Custom("tax", lambda s: s.res("gen", "p_mw", 0)))
    assert split(net).other.tolist() == approx([0, 2, 0], abs=1e-4)


def test_the_table_is_blank_without_money_and_goes_with_the_margin():
    net = ring()
    mo.runopp(net, objective=-mo.LoadingMargin(max=0.2))
    assert len(net.res_bid_price) == 3 and np.isnan(net.res_bid_price[["price", *PARTS]]).all().all()
    assert pp.from_json_string(pp.to_json(net)).res_bid_price.columns.equals(net.res_bid_price.columns)
    mo.drop_extra_results(dropped := copy.deepcopy(net))
    mo.runopp(net)
    assert "res_bid_price" not in net and "res_bid_price" not in dropped


def test_the_price_includes_the_share_of_contingencies():
    net = pn.case30()
    mo.runopp(net, constraints=[MARGIN >= 1.77], contingencies=[("line", 0), ("line", 5)])
    assert net.res_price.security.abs().max() > 0.1
    split(net)
