"""Large AC grids, whose outages enter the OPF as cuts. Small nets with known optima are made to take them too."""

import margin_devices as devices
import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from pglib_cases import with_emergency_ratings
from security_checks import assert_secure, corridor, cost_with_all_states, flow_after, outages_of, secured_ring

import pp_multiobj as mo
from pp_multiobj.security import security

pytestmark = pytest.mark.slow

SOME = [("line", 0), ("line", 2), ("line", 3)]


@pytest.fixture
def only_cuts(monkeypatch):
    monkeypatch.setattr(security, "_MOST_NODES_OF_A_STATE", 0)
    monkeypatch.setattr(security, "SecuredState", None)


@pytest.mark.parametrize("add", [None, devices.tap, devices.pst, devices.svc, devices.link, devices.zip_load])
def test_cuts_cost_little_more_than_all_states(only_cuts, add):
    net, _ = secured_ring(add)
    outages = [*SOME, ("sgen", len(net.sgen) - 1)] if add is None else SOME
    report = mo.runopp(net, contingencies=outages)
    assert -2e-6 < report.cost / cost_with_all_states(net, False, outages) - 1 < 1e-3
    assert_replays(net)
    assert_secure(net, report)


def test_prices_and_the_shadow_price_have_their_closed_forms(only_cuts):
    net = corridor()
    report = mo.runopp(net, contingencies="n-1")
    assert report.cost == pytest.approx(100 * 20 + 80 * 60, rel=1e-5)
    np.testing.assert_allclose(net.res_price[["price", "energy", "security"]], [[20, 20, 0], [60, 20, 40]], atol=1e-3)
    assert report.binding.query("table == 'line'").shadow_price.sum() == pytest.approx(40, rel=1e-4)


def test_prices_with_losses_are_those_of_whole_states(monkeypatch):
    net, _ = secured_ring()
    mo.runopp(net, contingencies=SOME)
    exact = net.res_bus.lam_p.copy()
    monkeypatch.setattr(security, "_MOST_NODES_OF_A_STATE", 0)
    mo.runopp(net, contingencies=SOME)
    np.testing.assert_allclose(net.res_bus.lam_p, exact, rtol=5e-3)


@pytest.mark.parametrize("soft_limits", [False, True])
@pytest.mark.parametrize(
    "objective", [mo.Losses(), mo.Lexicographic(mo.Cost(), mo.Losses()), mo.Cost() + 1000 * mo.VoltageDeviation()]
)
def test_any_objective_is_secured(only_cuts, objective, soft_limits):
    net, _ = secured_ring(wide_q=False)
    net.line["max_p_mw_nminus1"] = 36.0
    net.line.loc[7, "max_p_mw_nminus1"] = 45.0
    report = mo.runopp(net, objective=objective, contingencies=SOME, soft_limits=soft_limits)
    assert report.contingencies.secured.all() and (report.contingencies.status == "binding").any()
    assert_secure(net, report)


def test_a_front_and_a_schedule_are_secured(only_cuts):
    net, _ = secured_ring()
    front = mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=3, contingencies=SOME)
    for point in range(3):
        assert_secure(net, front.apply(net, point))
    profiles = {("load", "p_mw"): pd.DataFrame([[150.0], [180.0]])}
    schedule = mo.run_multiperiod(corridor(), profiles, contingencies="n-1")
    np.testing.assert_allclose(schedule["res_gen.p_mw"][0], [50.0, 80.0], atol=0.01)


def short_of_power():
    """After the loss of line 0, line 1 has to carry 130 MW."""
    net = corridor()
    net.gen["max_p_mw"], net.line["max_p_mw_nminus1"] = 50.0, [150.0, 100.0]
    return net


def test_what_cannot_be_secured_is_named(only_cuts):
    with pytest.raises(mo.Infeasible, match="after the outage of line 0, line 1: max_p_mw_nminus1 is 100") as error:
        mo.runopp(short_of_power(), contingencies="n-1")
    assert error.value.violations.value.tolist() == pytest.approx([130.0], abs=0.01)
    report = mo.runopp(short_of_power(), contingencies="n-1", soft_limits=True)
    assert report.contingencies.status.tolist() == ["violated", "secure"]
    assert report.violations.value.tolist() == pytest.approx([130.0], abs=0.01)
    assert report.binding.query("table == 'line'").value.tolist() == pytest.approx([130.0], abs=0.01)


def test_soft_limits_shed_load_at_any_price_before_they_break_a_limit(only_cuts):
    net = short_of_power()
    shedding = pp.create_sgen(net, 1, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=99.0, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, shedding, "sgen", 1e7)
    assert mo.runopp(net, contingencies="n-1", soft_limits=True).contingencies.secured.all()
    assert net.res_sgen.p_mw[shedding] == pytest.approx(30.0, abs=0.01)


def test_a_limit_that_every_outage_breaks_takes_few_of_them_in(monkeypatch):
    monkeypatch.setattr(security, "_MOST_NODES_OF_A_STATE", 0)
    net = pn.case118()
    spur = pp.create_bus(net, 138.0, min_vm_pu=0.9, max_vm_pu=1.1)
    line = pp.create_line_from_parameters(net, 10, spur, 1.0, 0.1, 1.0, 0.0, 1.0, max_p_mw_nminus1=5.0)
    pp.create_load(net, spur, 10.0)
    net.bus["min_vm_pu_nminus1"], net.bus["max_vm_pu_nminus1"] = 0.8, 1.2
    report = mo.runopp(net, contingencies=[("line", each) for each in range(10, 125)], soft_limits=True)
    broken = report.violations.query("table == 'line'")
    assert set(broken.element) == {line} and len(broken) == 115
    np.testing.assert_allclose(broken.value, 10.0, atol=0.01)


def large_grid():
    net, _ = with_emergency_ratings("case500_goc", 1.3)
    net.bus["min_vm_pu_nminus1"], net.bus["max_vm_pu_nminus1"] = 0.85, 1.15
    net.ext_grid[["min_q_mvar_nminus1", "max_q_mvar_nminus1", "max_p_mw_nminus1"]] = -1e9, 1e9, 1e9
    return net


def overloads(net, flow):
    ends = [np.hypot(flow.res_line[f"p_{end}_mw"], flow.res_line[f"q_{end}_mvar"]) for end in ("from", "to")]
    return ((np.fmax(*ends) / net.line.max_s_mva_nminus1) ** 2 - 1).clip(0)


def test_a_large_grid_replays_after_every_outage_that_binds():
    net = large_grid()
    report = mo.runopp(net, contingencies=[("line", each) for each in (16, 81, 171, 206, 261, 407)])
    binding = report.contingencies.query("status == 'binding'").index
    assert len(binding) > 1
    for label in binding:
        assert overloads(net, flow_after(net, outages_of(label))).max() < 2e-5


def test_an_outage_near_voltage_collapse_ends_with_its_violation():
    net = large_grid()
    report = mo.runopp(net, contingencies=[("line", 58), ("line", 69)], soft_limits=True)
    lowest = report.violations.query("table == 'bus'").value.min()
    assert lowest == pytest.approx(flow_after(net, [("line", 58)]).res_bus.vm_pu.min(), abs=1e-5)
    relieved = overloads(net, flow_after(net, [("line", 69)])).sum()
    mo.runopp(net)
    assert relieved < overloads(net, flow_after(net, [("line", 69)])).sum() / 3


@pytest.mark.parametrize("bus", [2, 4])
def test_one_more_mw_at_a_busbar_that_fails_costs_what_its_price_says(only_cuts, bus):
    net, _ = secured_ring()
    load, costs = pp.create_load(net, bus, 0.0), []
    for p_mw in (-0.5, 0.5, 0.0):
        net.load.loc[load, "p_mw"] = p_mw
        costs.append(mo.runopp(net, contingencies=[("bus", 2), ("bus", 4)]).cost)
    assert net.res_bus.lam_p[bus] == pytest.approx(costs[1] - costs[0], rel=0.02)


def test_the_penalty_of_soft_limits_is_in_no_price(only_cuts):
    net = short_of_power()
    mo.runopp(net, contingencies="n-1", soft_limits=True)
    assert net.res_bus.lam_p.tolist() == pytest.approx([20.0, 60.0], abs=0.1)


def test_a_gen_at_its_capability_curve_is_secured_as_by_whole_states(monkeypatch):
    net, outages = pn.case118(), [("line", 55), ("line", 56)]
    net.load[["p_mw", "q_mvar"]] *= 0.9
    gen = nets.unit(net, "gen", 43, 90.0, price=36.0, q=9.0)
    points = {"p_mw": [0.0, 90.0], "q_min_mvar": [-9.0, -5.0], "q_max_mvar": [9.0, 5.0], "id_q_capability_curve": 0}
    net["q_capability_curve_table"] = pd.DataFrame(points)
    net.gen.loc[gen, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    net.gen["reactive_capability_curve"] = net.gen.index == gen
    exact = mo.runopp(net, contingencies=outages).cost
    monkeypatch.setattr(security, "_MOST_NODES_OF_A_STATE", 0)
    assert mo.runopp(net, contingencies=outages).cost == pytest.approx(exact, rel=1e-3)
