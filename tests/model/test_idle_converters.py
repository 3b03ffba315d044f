"""Stations at zero current, where their loss has a kink, and stations whose losses the objective would welcome."""

from concurrent.futures import ThreadPoolExecutor

import converters
import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays, power_flow
from period_checks import frame
from pytest import approx

import pp_multiobj as mo

RATING_MVA, NO_LOAD_MW = 10.0, 0.01


def beside_a_line(price=50.0, **keywords):
    """A link runs beside a line that loses far less than it would."""
    net = nets.feeder(5.0, price=price, r=0.05, x=1.0)
    mo.create_hvdc_link(net, 0, 1, RATING_MVA, 40.0, 1.0, typical_losses=True, **keywords)
    return net


def with_no_load_losses_alone(price=50.0):
    net = nets.feeder(5.0, price=price, r=0.05, x=1.0)
    pp.create_loads(net, [0, 1], NO_LOAD_MW)
    return net


def assert_loses_by_its_formula(net):
    rating_mva = net.vsc["sn_mva" if "sn_mva" in net.vsc else "max_p_internal_mw"].max()
    assert converters.loss_error_mw(net) < 1e-6 * rating_mva


@pytest.mark.parametrize("solver", ["builtin", "ipopt"])
def test_a_link_that_is_not_worth_using_draws_its_no_load_losses(solver):
    net = beside_a_line()
    report = mo.runopp(net, solver=solver)
    assert report.cost == approx(50 * power_flow(with_no_load_losses_alone()).res_ext_grid.p_mw[0], rel=1e-4)
    assert report.iterations < 50 and net.res_vsc.p_mw.abs().max() < 3 * NO_LOAD_MW
    assert_replays(net)


def test_at_a_negative_price_it_runs_at_its_rating_and_loses_no_more_than_that_takes():
    net = beside_a_line(-50.0)
    mo.runopp(net)
    assert np.hypot(net.res_vsc.p_mw, net.res_vsc.q_mvar).tolist() == approx([RATING_MVA] * 2, abs=1e-4)
    assert_loses_by_its_formula(net)
    assert_replays(net)


@pytest.mark.parametrize("price", [-50.0, 0.0])
def test_a_link_that_is_held_idle_burns_no_power_that_is_free_or_paid_for(price):
    net = beside_a_line(price, optimize=False)
    mo.runopp(net)
    assert net.res_ext_grid.p_mw[0] == approx(power_flow(with_no_load_losses_alone()).res_ext_grid.p_mw[0], abs=2e-4)


def test_it_does_not_swallow_a_surplus_that_must_run():
    net = beside_a_line(optimize=False)
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_sgen(net, 1, 5.0 + 2 * NO_LOAD_MW + 0.01)
    with pytest.raises(mo.Infeasible, match="min_p_mw"):
        mo.runopp(net)
    mo.runopp(net, soft_limits=True)
    assert net.res_ext_grid.p_mw[0] == approx(-0.01, abs=2e-4)


def test_it_adds_only_its_no_load_losses_to_a_hosting_capacity():
    found, expected = (
        mo.hosting_capacity(net, [1]).iloc[0, 0] for net in (beside_a_line(optimize=False), with_no_load_losses_alone())
    )
    assert found == approx(expected, abs=2e-4)


def test_each_step_has_the_losses_that_its_own_price_calls_for():
    net = beside_a_line()
    net.ext_grid["max_ramp_mw_per_hour"] = 100.0
    schedule = mo.run_multiperiod(net, {("poly_cost", "cp1_eur_per_mw"): frame([50.0, -50.0, 50.0])})
    for step, mva in enumerate([0.0, RATING_MVA, 0.0]):
        at = schedule.net_at(step)
        assert np.hypot(at.res_vsc.p_mw, at.res_vsc.q_mvar).tolist() == approx([mva] * 2, abs=3 * NO_LOAD_MW)
        assert_loses_by_its_formula(at)


def test_an_idle_link_takes_over_after_an_outage():
    net = beside_a_line()
    nets.line(net, 0, 1, r=0.05, x=1.0)
    net.line["max_i_ka"] = 0.1
    unsecured = mo.runopp(net).cost
    assert mo.runopp(net, contingencies=[("line", 0)]).cost > unsecured + 0.1
    net.vsc["corrective_range"] = RATING_MVA
    assert mo.runopp(net, contingencies=[("line", 0)]).cost == approx(unsecured, rel=1e-6)


@pytest.mark.parametrize(("name", "percent", "cost"), [("case24_7_jb", 93, 129923.2), ("case39_10_he", 80, 98871.2)])
def test_a_hybrid_case_at_a_lower_load_reaches_the_optimum_of_a_separate_script(name, percent, cost):
    report = mo.runopp(net := converters.at_load(name, percent))
    assert report.cost == approx(cost, abs=0.1) and report.iterations < 60
    assert_loses_by_its_formula(net)


@pytest.mark.slow
@pytest.mark.parametrize("name", converters.SMALL_CASES)
def test_the_hybrid_cases_solve_and_replay_at_lower_loads(name):
    runs = [converters.run(converters.at_load(name, percent)) for percent in converters.LOADS_PERCENT[::4]]
    assert all(each.passes and each.iterations for each in runs), runs


@pytest.mark.slow
@pytest.mark.parametrize("name", converters.STOCK_NETS)
def test_a_link_solves_and_replays_wherever_it_stands(name):
    runs = [converters.run(converters.with_link(name, seed)) for seed in range(12, 18)]
    assert all(each.passes and each.iterations for each in runs), runs
    assert any(each.idle for each in runs)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_two_operators_find_the_central_optimum(sign):
    net = beside_a_line(50.0 * sign, optimize=sign > 0)
    net.bus["zone"] = net.bus_dc["zone"] = ["A", "B"]
    assert mo.run_distributed_opp(net).cost == approx(mo.runopp(net).cost, rel=1e-6)


@pytest.mark.slow
def test_a_margin_and_a_front_on_workers_leave_an_idle_link_idle():
    net = converters.with_link("case9", 5)
    cheapest = mo.runopp(net).cost
    assert mo.runopp(net, constraints=[mo.LoadingMargin() >= 0.05]).cost == approx(cheapest, rel=1e-7)
    assert_loses_by_its_formula(net)
    with ThreadPoolExecutor(1) as executor:
        front = mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=6, executor=executor)
    assert not len(front.failures)


@pytest.mark.slow
def test_corrective_action_can_leave_a_converter_idle():
    """After these outages the slack is at its limit, so the losses in those states have a price too."""
    net = converters.with_link("case39", 0)
    net.line["max_loading_percent"] *= 1.6
    net.trafo["max_loading_percent"] *= 1.6
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.88, 1.12
    outages = [("line", 1), ("line", 2)]
    free, preventive = (mo.runopp(net, contingencies=each).cost for each in (None, outages))
    net.vsc["corrective_range"] = 50.0
    assert free - 1e-3 < mo.runopp(net, contingencies=outages).cost < preventive + 1e-3
