"""The loading margin as a term of an OPF."""

import re
from functools import cache

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from margin_checks import assert_critical_point_replays, assert_margin, bisected_margin, dispatched, flow, ring
from pytest import approx

import pp_multiobj as mo

COST, MARGIN = mo.Cost(), mo.LoadingMargin()


def solve(objective=None, net=None, **keywords):
    net = ring() if net is None else net
    mo.runopp(net, objective=objective, **keywords)
    return net


def margin(net):
    return net.res_objective.set_index("term").value["loading_margin"]


@cache
def ends():
    """The cheapest dispatch, the safest, and one with a floor halfway."""
    cheap, safe = solve(COST + 0 * MARGIN), solve(-MARGIN)
    floor = (margin(cheap) + margin(safe)) / 2
    return cheap, safe, floor, solve(constraints=[floor <= MARGIN])


def test_every_reported_margin_is_that_of_the_dispatch():
    cheap, safe, floor, floored = ends()
    assert margin(safe) > margin(cheap) + 0.1
    assert margin(floored) == approx(floor, abs=1e-5)
    assert cheap.res_cost + 1 < floored.res_cost < safe.res_cost
    assert floor == approx(bisected_margin(dispatched(floored)), abs=1e-4)
    for net in (cheap, safe):
        assert_margin(margin(net), dispatched(net))
    assert_replays(floored)


def test_a_slack_floor_changes_nothing_and_reports_the_true_margin():
    cheap, net = ends()[0], solve(constraints=[MARGIN >= 0.01])
    assert (net.res_cost, margin(net)) == approx((solve().res_cost, margin(cheap)), abs=1e-3)


def test_all_ways_to_ask_for_a_margin_agree():
    _, _, floor, floored = ends()
    report = mo.runopp(ring(), constraints=[floor <= MARGIN])
    (slope,) = report.binding.shadow_price[report.binding.table == "constraint"]
    for objective in (
        COST + 0 * mo.LoadingMargin(min=floor),
        COST - slope * MARGIN,
        COST - 10 * slope * mo.LoadingMargin(max=floor),
        COST + mo.Goal(MARGIN, floor, under=10 * slope),
        mo.Lexicographic(-mo.LoadingMargin(max=floor), COST),
        mo.Lexicographic(COST, -MARGIN, abs_tol=floored.res_cost - ends()[0].res_cost),
    ):
        net = solve(objective)
        assert margin(net) == approx(floor, abs=1e-4), objective
        assert net.res_cost == approx(floored.res_cost, rel=1e-5), objective


@pytest.mark.parametrize("method", ["epsilon", "weights"])
def test_a_front_of_cost_and_margin(method):
    (cheap, safe, _, _), net = ends(), ring()
    front = mo.pareto_front(net, [COST, -MARGIN], points=5, method=method, progress=False)
    margins = front.table.sort_values("cost").loading_margin
    assert len(margins) >= 4 and margins.is_monotonic_increasing
    assert margins.iloc[[0, -1]].tolist() == approx([margin(cheap), margin(safe)], abs=1e-3)
    front.apply(net, margins.index[2])
    assert_margin(margins.iloc[2], dispatched(net))


@pytest.mark.parametrize("control", ["regulated", "fixed"])
def test_infeasible_says_what_the_largest_margin_is(control):
    term = mo.LoadingMargin(voltage_control=control)
    with pytest.raises(mo.Infeasible) as error:
        solve(constraints=[term >= 5.0])
    largest = margin(solve(-term))
    assert float(re.search(r"loading_margin >= 5.*largest.* is ([\d.]+)", str(error.value))[1]) == approx(
        largest, abs=1e-3
    )
    assert margin(solve(constraints=[term >= 5.0], soft_limits=True)) == approx(largest, abs=1e-3)


def test_a_floor_over_outages_holds_for_each():
    outages = [("line", 1), ("line", 2), ("gen", 0)]
    term = mo.LoadingMargin(outages=outages)
    floor = margin(solve(COST + 0 * term)) + 0.05
    net = solve(constraints=[term >= floor])
    for value, outage in zip(net.res_margin.margin, (None, *outages), strict=True):
        assert_margin(value, dispatched(net), outage=outage)
    assert net.res_margin.margin.min() == approx(floor, abs=1e-5)
    assert list(zip(net.res_margin.outage_table, net.res_margin.outage_element, strict=True))[1:] == outages


def test_fixed_voltages_keep_q_in_range_all_the_way():
    """Here the model's first answer has a generator whose Q dips below its minimum and comes back."""
    net, loading = pn.case118(), 0.7
    net.ext_grid["controllable"], net.load["scaling"] = True, loading
    term = mo.LoadingMargin(voltage_control="fixed")
    report = mo.runopp(net, objective=1e-4 * COST - loading * term)
    assert "max_q_mvar" in net.res_margin_limits.limit.tolist()
    loaded = dispatched(net)
    loaded.ext_grid["slack_weight"], loaded.gen["slack_weight"] = net.res_ext_grid.p_mw, net.res_gen.p_mw
    for share in (0.3, 0.6, 0.8, 0.95, 1.01):
        growth = 1 + share * report.objective["loading_margin"]
        loaded.load["scaling"], loaded.gen["p_mw"] = loading * growth, 0.0
        q_mvar = flow(loaded, distributed_slack=True, enforce_q_lims=False, init="results").res_gen.q_mvar
        assert q_mvar.between(net.gen.min_q_mvar - 1e-4, net.gen.max_q_mvar + 1e-4).all() == (share < 1)


def test_the_limit_that_ends_the_margin_is_a_result():
    net = solve(COST + 0 * mo.LoadingMargin(limits=["q", "voltage"]))
    loaded = assert_critical_point_replays(net)
    assert net.res_margin.ending.tolist() == ["limit"]
    first = net.res_margin_limits.iloc[0]
    assert first.tolist() == ["bus", loaded.res_bus.vm_pu.idxmin(), "min_vm_pu", 0.9, approx(0.9)]
    spent = net.res_margin_limits.query("limit == 'max_q_mvar'").element.tolist()
    assert spent == net.gen.index[loaded.res_gen.q_mvar > net.gen.max_q_mvar - 1e-6].tolist() != []
    for table in ("line", "gen", "load"):
        critical = net[f"res_{table}_critical"]
        for column in set(critical) | {"loading_percent"} & set(loaded[f"res_{table}"]):
            assert critical[column].tolist() == approx(loaded[f"res_{table}"][column].tolist(), abs=1e-3), column


def test_a_limit_that_binds_today_leaves_no_margin():
    net = ring()
    net.gen.loc[0, "max_p_mw"] = 10.0
    assert margin(solve(COST + 0 * mo.LoadingMargin(limits=["p"]), net)) == approx(0, abs=1e-5)


def test_two_margins_side_by_side():
    early = mo.LoadingMargin(limits=["q", "voltage"], name="to_limit")
    net = solve(COST + 0 * MARGIN + 0 * early)
    margins = net.res_margin.set_index("term").margin
    assert_margin(margins["to_limit"], dispatched(net), lambda loaded: loaded.res_bus.vm_pu.min() > 0.9)
    assert margins["loading_margin"] == approx(margin(ends()[0]))


def test_the_results_survive_json_and_go_with_the_next_opf():
    net = solve(COST + 0 * mo.LoadingMargin(outages=[("line", 1)]))
    names = [name for name in net if name.startswith("res_margin") or name.endswith("_critical")]
    assert {"res_margin", "res_margin_limits", "res_bus_critical", "res_line_critical"} < set(names)
    loaded = pp.from_json_string(pp.to_json(net))
    for name in (*names, "res_price"):
        pd.testing.assert_frame_equal(loaded[name], net[name], check_index_type=False, check_column_type=False)
    assert mo.settlement(loaded).attrs == approx(mo.settlement(net).attrs)
    mo.runopp(loaded)
    assert [name for name in names if name in loaded] == []


def test_a_power_factor_goal_moves_only_the_chosen_generator():
    net = solve(COST + 100 * mo.PowerFactorGoal(0.95, gens=[0]), constraints=[MARGIN >= 0.2])
    ratio = net.res_gen.q_mvar / net.res_gen.p_mw / np.tan(np.arccos(0.95))
    assert ratio[0] == approx(1, abs=1e-5) and abs(ratio[1] - 1) > 0.1


@pytest.mark.parametrize(
    "keywords", [{"objective": MARGIN}, {"constraints": [MARGIN <= 1]}, {"constraints": [MARGIN == 1]}], ids=str
)
def test_a_margin_cannot_be_pushed_down(keywords):
    with pytest.raises(ValueError, match="may only be maximised"):
        mo.runopp(ring(), **keywords)


def test_a_margin_needs_the_ac_form_and_a_load():
    with pytest.raises(ValueError, match="runopp"):
        mo.rundcopp(ring(), objective=-MARGIN)
    with pytest.raises(ValueError, match="needs a load"):
        mo.runopp(nets.feeder(0.0), objective=-MARGIN)
