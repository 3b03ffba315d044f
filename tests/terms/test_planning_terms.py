"""Redispatch, the highest loading, interface flows, and constraints in bulk."""

import copy
import logging

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_replays
from period_checks import both_forms, frame, prices
from pytest import approx

import pp_multiobj as mo


def run(net, dc, **keywords):
    return (mo.rundcopp if dc else mo.runopp)(net, **keywords)


def market(lines=1):
    """The market sends 10 MW over a corridor of 6. The cheap unit pays 20 back, and the two dear ones ask 70 and 90."""
    net = nets.feeder(10.0, price=None, x=0.01, max_p_mw=6.0)
    for _ in range(lines - 1):
        nets.line(net, 0, 1, x=0.01, max_p_mw=6.0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0
    nets.unit(net, "sgen", 0, 20.0, p_mw=20.0, scaling=0.5, up_eur_per_mw=30.0, down_eur_per_mw=-20.0)
    nets.unit(net, "sgen", 1, 3.0, up_eur_per_mw=70.0)
    nets.unit(net, "sgen", 1, 9.0, p_mw=5.0, schedule_p_mw=0.0, up_eur_per_mw=90.0)
    pp.create_sgen(net, 1, 0.0, controllable=False)
    return net


@both_forms
def test_redispatch_follows_the_merit_order_and_has_prices_in_money(dc):
    net = market()
    report = run(net, dc, objective=2 * mo.Redispatch())
    assert report.objective["redispatch"] == approx(3 * 70 + 90 - 4 * 20, abs=1e-3)
    assert net.res_sgen[["up_mw", "down_mw"]].to_numpy() == approx(np.array([[0, 4], [3, 0], [1, 0], [0, 0]]), abs=1e-5)
    assert net.res_price.price.tolist() == approx([20, 90], abs=1e-3)
    assert report.binding.query("table == 'line'").shadow_price.sum() == approx(70, abs=1e-3)
    assert net.res_line.congestion_rent[0] == approx(6 * 70, abs=1e-2)
    assert_replays(net)


@both_forms
def test_redispatch_secures_an_outage_and_leaves_a_secure_schedule_alone(dc):
    net = market(lines=2)
    assert run(net, dc, objective=mo.Redispatch()).objective["redispatch"] == approx(0, abs=1e-3)
    assert run(net, dc, objective=mo.Redispatch(), contingencies="n-1").objective["redispatch"] == approx(220, abs=1e-2)


@both_forms
def test_terms_and_constraints_are_those_of_the_intact_grid(dc):
    """One of the two lines carries 6 MW after an outage, so each has 3 MW before it."""
    both, first = mo.InterfaceFlow([("line", 0), ("line", 1)]), mo.InterfaceFlow([("line", 0)], name="first")
    each = mo.Custom("each", lambda s: s.res("line", "p_from_mw"))
    for constraint, sent_mw in ((first <= 4, 6), (both <= 5, 5), (each <= 2, 4)):
        net = market(lines=2)
        run(net, dc, objective=mo.Redispatch(), constraints=[constraint], contingencies="n-1")
        assert net.res_line.p_from_mw.tolist() == approx([sent_mw / 2] * 2, abs=1e-3)
    net = market(lines=2)
    report = run(net, dc, objective=mo.Redispatch() + 1e-4 * mo.MaxLoading(), contingencies="n-1")
    assert net.res_line.p_from_mw.tolist() == approx([3, 3], abs=1e-3)
    assert report.objective["max_loading"] == approx(net.res_line.loading_percent.max(), abs=1e-3)


@both_forms
def test_the_schedule_can_be_a_profile(dc, caplog):
    profiles = {("load", "p_mw"): frame([10.0, 5.0, 7.0]), ("sgen", "p_mw"): frame([20.0, 10.0, 14.0])}
    with caplog.at_level(logging.WARNING):
        schedule = mo.run_multiperiod(market(), profiles, 0.5, dc=dc, objective=mo.Redispatch())
    assert schedule["res_sgen.down_mw"][0].tolist() == approx([4, 0, 1], abs=1e-5)
    assert schedule.objective["redispatch"] == approx(0.5 * (220 + 50), abs=1e-3) and not caplog.text


@both_forms
@pytest.mark.parametrize("price", [1e4, 1e7])
def test_unused_shedding_does_not_move_the_redispatch(dc, price):
    net = market()
    net.load = net.load.assign(controllable=True, min_p_mw=0.0, max_p_mw=10.0, min_q_mvar=0.0, max_q_mvar=0.0)
    net.load["down_eur_per_mw"] = price
    assert run(net, dc, objective=mo.Redispatch()).objective["redispatch"] == approx(220, abs=0.05)


def test_a_changed_schedule_makes_the_results_stale():
    net = market()
    mo.rundcopp(net, objective=mo.Redispatch())
    applied = copy.deepcopy(net)
    mo.apply_setpoints(applied)
    mo.apply_setpoints(applied)
    net.sgen.loc[0, "p_mw"] = 3.0
    with pytest.raises(ValueError, match="p_mw"):
        mo.apply_setpoints(net)


def test_redispatch_names_what_it_lacks():
    with pytest.raises(mo.InvalidNet, match="up_eur_per_mw"):
        mo.rundcopp(nets.feeder(), objective=mo.Redispatch())
    net = market()
    net.sgen.loc[0, "down_eur_per_mw"], net.ext_grid["up_eur_per_mw"] = -40.0, 5.0
    with pytest.raises(mo.InvalidNet, match=r"(?s)ext_grid 0, schedule_p_mw.*sgen 0, down_eur_per_mw"):
        mo.rundcopp(net, objective=mo.Redispatch())
    net = market()
    net.sgen.loc[2, "up_eur_per_mw"] = np.nan
    with pytest.raises(mo.InvalidNet, match="sgen 2, up_eur_per_mw"):
        mo.rundcopp(net, objective=mo.Redispatch())


def test_a_price_is_needed_only_for_a_move_that_is_possible_and_zero_is_free():
    """The line takes 3 of the 5 MW that are left of the wind, so 2 MW are curtailed at 7 each."""
    net = nets.feeder(1.0, max_p_mw=3.0)
    nets.unit(net, "sgen", 1, 6.0, p_mw=6.0, down_eur_per_mw=7.0)
    net.ext_grid[["up_eur_per_mw", "down_eur_per_mw"]] = 0.0
    assert mo.rundcopp(net, objective=mo.Redispatch()).objective["redispatch"] == approx(14, abs=1e-5)


def test_a_generator_that_can_move_needs_an_emission_factor():
    net = nets.feeder(5.0)
    nets.unit(net, "sgen", 1, 1.0)
    nets.unit(net, "gen", 1, 2.0, min_p_mw=2.0)
    nets.unit(net, "gen", 1, 1.0)
    with pytest.raises(mo.InvalidNet) as caught:
        mo.rundcopp(net, objective=mo.Emissions())
    assert [fault[:2] for fault in caught.value.faults] == [("ext_grid", 0), ("gen", 1)]
    net.ext_grid["co2_t_per_mwh"], net.gen["co2_t_per_mwh"] = 0.5, [np.nan, 0.0]
    assert mo.rundcopp(net, objective=mo.Emissions()).objective["emissions"] == approx(0.5, abs=1e-5)


def two_sides():
    """A load of 12 MW is fed from the ext_grid over a line of 1 kA, and from a unit over one of 0.5 kA."""
    net = nets.empty(3)
    nets.line(net, 0, 1, x=0.01)
    nets.line(net, 2, 1, x=0.01, max_i_ka=0.5)
    nets.grid(net, 0)
    nets.unit(net, "sgen", 2, 20.0, price=10.0)
    pp.create_load(net, 1, 12.0)
    return net


@both_forms
def test_the_highest_loading_is_least_where_two_lines_are_loaded_alike(dc):
    net, percent_per_mw = two_sides(), 100 / (20 * np.sqrt(3))
    assert run(net, dc, objective=mo.MaxLoading()).objective["max_loading"] == approx(8 * percent_per_mw, abs=1e-3)
    run(net, dc, constraints=mo.MaxLoading() <= 20 * percent_per_mw)
    assert net.res_sgen.p_mw[0] == approx(10, abs=1e-3)
    net.bus["zone"] = ["A", "B", "B"]
    run(net, dc, objective=mo.MaxLoading("A"))
    assert net.res_sgen.p_mw[0] == approx(12, abs=1e-2)
    net.bus["zone"] = None
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): frame([12.0, 3.0])}, dc=dc, objective=mo.MaxLoading())
    assert schedule["res_sgen.p_mw"][0].tolist() == approx([4, 1], abs=1e-3)


@pytest.mark.parametrize("trafo_loading", ["current", "power"])
def test_the_highest_loading_is_that_of_the_result_tables(trafo_loading):
    net = nets.zoo()
    net.line["max_i_ka"] *= 10
    report = mo.runopp(net, objective=mo.MaxLoading(), trafo_loading=trafo_loading)
    highest = max(net[f"res_{table}"].loading_percent.max() for table in ("line", "trafo", "trafo3w"))
    assert report.objective["max_loading"] == approx(highest, abs=1e-5)


@both_forms
def test_an_interface_adds_its_branches_with_their_signs(dc):
    net, flow = two_sides(), mo.InterfaceFlow([("line", 0), ("line", 1, -1)])
    report = run(net, dc, constraints=flow.between(2, 6))
    assert net.res_line.p_from_mw.tolist() == approx([7, 5], abs=1e-4)
    assert report.binding.set_index("limit").shadow_price["2 <= interface_flow <= 6"] == approx(20, abs=1e-3)
    schedule = mo.run_multiperiod(net, prices([50.0, 5.0]), dc=dc, constraints=flow.between(2, 6))
    assert schedule["res_line.p_from_mw"][0].tolist() == approx([7, 9], abs=1e-4)


def test_bad_interfaces_and_ranges_are_refused():
    for branches in (("line", 0), [("line", 0, 2)], [("bus", 0)], [], [("line", 0), ("line", 0, -1)]):
        with pytest.raises((TypeError, ValueError), match="InterfaceFlow"):
            mo.InterfaceFlow(branches)
    with pytest.raises(mo.InvalidNet, match="line 7"):
        mo.rundcopp(two_sides(), objective=mo.InterfaceFlow([("line", 7)]))
    with pytest.raises(ValueError, match="lower bound first"):
        mo.Losses().between(2, 1)


def test_a_range_on_a_total_can_be_rolled():
    net, flow = two_sides(), mo.InterfaceFlow([("line", 1)])
    for price, expected in ((50.0, 12), (5.0, 8)):
        schedule = mo.run_multiperiod(
            net, prices([price] * 4), dc=True, window=2, constraints=mo.Total(flow).between(8, 12)
        )
        assert schedule["res_line.p_from_mw"][1].sum() == approx(expected, abs=1e-4)


def three_units():
    net = nets.feeder(9.0, x=0.01)
    for index, price in ((7, 10.0), (3, 20.0), (5, 80.0), (9, 1.0)):
        nets.unit(net, "sgen", 1, 4.0, price, index=index, in_service=index != 9)
    return net


@both_forms
def test_a_column_is_limited_entry_by_entry_and_reported_by_row(dc):
    net, each = three_units(), mo.Custom("each", lambda s: s.res("sgen", "p_mw"))
    report = run(net, dc, constraints=each.between(0.5, 1.5))
    assert net.res_sgen.p_mw.tolist() == approx([1.5, 1.5, 0.5, 0], abs=1e-5)
    listed = report.binding.query("table == 'constraint'").set_index("element").shadow_price
    assert listed.to_dict() == approx({7: 40, 3: 30, 5: 30}, abs=1e-3)
    assert report.objective["each"] == approx(1.5, abs=1e-5)
    schedule = mo.run_multiperiod(net, prices([50.0, 15.0]), dc=dc, constraints=each.between(0.5, 1.5))
    assert schedule["res_sgen.p_mw"][3].tolist() == approx([1.5, 0.5], abs=1e-5)
    assert schedule.binding.query("table == 'constraint' and element == 3").step.sort_values().tolist() == [0, 1]


def test_a_column_can_be_compared_with_one_number_and_be_infeasible():
    net, some = three_units(), mo.Custom("some", lambda s: s.res("sgen", "p_mw", [3, 7]))
    mo.rundcopp(net, constraints=some <= 0.25 * mo.InterfaceFlow([("line", 0)]))
    assert net.res_sgen.p_mw.tolist() == approx([1.5, 1.5, 0, 0], abs=1e-5)
    with pytest.raises(mo.Infeasible):
        mo.rundcopp(net, constraints=some >= 5)
    with pytest.raises(ValueError, match="gives 2 values"):
        mo.rundcopp(net, objective=some)
    with pytest.raises(ValueError, match="differ in length"):
        mo.rundcopp(net, constraints=some <= mo.Custom("all", lambda s: s.res("sgen", "p_mw")))


def test_many_constraints_do_not_fill_the_report():
    caps = [mo.Custom(f"c{k}", lambda s: s.res("gen", "p_mw", 0)) <= 500 + k for k in range(40)]
    assert len(str(mo.rundcopp(pn.case9(), constraints=caps)).splitlines()) < 20


def test_redispatch_prices_that_would_earn_money_name_their_step():
    profiles = {("sgen", "up_eur_per_mw"): frame([30.0, 5.0], ["noon", "night"])}
    with pytest.raises(mo.InvalidNet, match=r"sgen 0, down_eur_per_mw: .* would earn money at step night"):
        mo.run_multiperiod(market(), profiles, dc=True, objective=mo.Redispatch())
