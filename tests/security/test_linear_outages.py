"""Outages as rows of the DC OPF, against the problem that has every state, pandapower's power flow and closed forms."""

import copy
import logging

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from device_nets import built_once
from pglib_cases import with_emergency_ratings
from pytest import approx
from security_checks import assert_rows_match_flows, assert_secure, corridor, cost_with_all_states

import pp_multiobj as mo
from pp_multiobj.security.linear.exposure import Exposure


@built_once
def case39(load=0.85):
    net = pn.case39()
    net.load["scaling"] = load
    net.line["max_loading_nminus1_percent"] = net.trafo["max_loading_nminus1_percent"] = 105.0
    net.poly_cost["cp1_eur_per_mw"] = np.linspace(5.0, 40.0, len(net.poly_cost))
    net.ext_grid["max_p_mw_nminus1"] = 1500.0
    net.trafo.loc[net.trafo.lv_bus.isin(net.ext_grid.bus), "max_loading_nminus1_percent"] = 200.0
    return net


def units(net):
    net.gen["corrective_range"] = 40.0


def shed_loads(net):
    net.load = net.load.assign(min_p_mw=0.0, max_p_mw=net.load.p_mw * net.load.scaling, corrective_range=10.0)


def phase_shifters(net):
    net.line["max_loading_nminus1_percent"] = 70.0
    for _ in range(2):
        mo.create_pst(net, 1, 17, 400.0, 20.0, -10.0, 10.0)
    mo.create_pst(net, 5, 15, 400.0, 30.0, -4.0, 4.0)
    net.trafo["corrective_range"] = np.where(net.trafo.optimize.fillna(False), 3.0, 0.0)


def links(net):
    mo.create_hvdc_link(net, 1, 15, sn_mva=300.0, length_km=100.0, vn_kv=320.0)
    pp.create_dcline(net, 24, 7, 10.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=100.0, min_p_mw=0.0)
    net.vsc["corrective_range"], net.dcline["corrective_range"] = 60.0, 30.0


def solve_without_states(net, caplog, **keywords):
    with caplog.at_level(logging.DEBUG, "pp_multiobj.security"):
        report = mo.rundcopp(net, **keywords)
    assert "enters the OPF" not in caplog.text
    return report


SLOW = [
    pytest.param(add, load, marks=pytest.mark.slow) for add, load in ((units, 0.8), (links, 0.7), (shed_loads, 0.8))
]


@pytest.mark.parametrize(("add", "load"), [(phase_shifters, 0.75), *SLOW])
def test_corrective_rows_give_the_optimum_with_every_state(add, load, caplog):
    add(net := case39(load))
    outages = ["n-1", ("gen", 0), ("gen", 7)]
    report = solve_without_states(net, caplog, contingencies=outages)
    assert report.cost == approx(cost_with_all_states(net, True, outages), rel=1e-6)
    table = report.contingencies
    assert table.corrected.any() and table.secured[table.status != "islanding"].all()
    assert_secure(net, report, table.index[(table.status == "binding") | table.corrected][:6])


@pytest.mark.parametrize("distributed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_loss_of_units_is_rows_too(distributed, caplog):
    net = case39(0.75)
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = np.arange(9.0) % 3, 2.0
    outages = ["units", ("load", 3), [("gen", 2), ("line", 5)]]
    report = solve_without_states(net, caplog, contingencies=outages, distributed_slack=distributed)
    assert report.cost == approx(cost_with_all_states(net, True, outages, distributed), rel=1e-6)
    assert report.cost > mo.rundcopp(copy.deepcopy(net)).cost + 1
    if not distributed:
        assert_rows_match_flows(net, report)


@pytest.mark.slow
def test_prices_are_the_slopes_of_the_secure_cost():
    units(net := case39(0.8))
    links(net)
    outages = ["n-1", ("gen", 0)]
    cost, prices = mo.rundcopp(net, contingencies=outages).cost, net.res_bus.lam_p.copy()
    for bus in (7, 15):
        pp.create_load(more := copy.deepcopy(net), bus, 0.01)
        assert (mo.rundcopp(more, contingencies=outages).cost - cost) / 0.01 == approx(prices[bus], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "cost"), [(1.0, 101709.1069), (0.9, 83931.4227)])
def test_every_binding_or_corrected_state_of_case118_replays(load, cost):
    """The costs are those of the bare script in the benchmarks."""
    net, outages = with_emergency_ratings("case118_ieee", 1.3)
    net.load["scaling"], net.ext_grid["corrective_range"] = load, 30.0
    net.gen["corrective_range"] = 30.0 * net.gen.index.isin(net.gen.max_p_mw.nlargest(11).index)
    report = mo.rundcopp(net, contingencies=outages)
    assert report.cost == approx(cost, rel=1e-8)
    table = report.contingencies
    assert (table.status == "binding").any()
    for label in table.index[(table.status == "binding") | (table.corrected & (table.status == "secure"))]:
        pp.rundcpp(after := report.net_after(label))
        for name, column in (("line", "p_from_mw"), ("trafo", "p_hv_mw"), ("impedance", "p_from_mw")):
            if len(net[name]):
                assert not (after[f"res_{name}"][column].abs() > net[name].max_s_mva_nminus1 + 1e-3).any()
        for name in ("gen", "ext_grid"):
            power = after[f"res_{name}"].p_mw
            assert ((power - net[f"res_{name}"].p_mw).abs() <= net[name].corrective_range + 1e-3).all()
            assert power.between(net[name].min_p_mw - 1e-3, net[name].max_p_mw + 1e-3).all()


def test_an_outage_passes_unscreened_only_if_it_breaks_no_limit():
    random, exposure, numbers = np.random.default_rng(0), Exposure(50, 20), np.arange(50)
    factors, room, passed = random.random((20, 50)) ** 8, np.ones(20), 0
    factors[0] = 0.0
    for step in range(100):
        room, flows = room * random.uniform(0.9, 1.1, 20), random.uniform(0, 2, 50)
        room[0] = -1.0 if step % 10 == 9 else 10.0 ** -random.integers(7)
        exposure.move_to(room)
        is_safe = exposure.is_safe(numbers, flows)
        assert (factors * flows < room[:, None])[:, is_safe].all()
        exposure.measure(numbers[~is_safe], factors[:, ~is_safe])
        passed += is_safe.sum()
    assert passed > 1000


def test_each_step_has_its_own_moves():
    """One line of 100 MW is left, so the import may be 100 MW plus the range of the gen."""
    net = corridor()
    net.gen["corrective_range"] = 30.0
    loads = {("load", "p_mw"): pd.DataFrame([90.0, 120.0, 180.0])}
    schedule = mo.run_multiperiod(net, loads, dc=True, contingencies="n-1")
    assert schedule["res_ext_grid.p_mw"][0].tolist() == approx([90, 120, 130], abs=1e-4)


@pytest.mark.parametrize("run", [mo.rundcopp, pytest.param(mo.runopp, marks=pytest.mark.slow)])
def test_a_range_does_not_restrict_a_link_that_stops(run):
    net = corridor()
    mo.create_hvdc_link(net, 0, 1, sn_mva=80.0, length_km=1.0, vn_kv=200.0)
    net.line["max_p_mw"] = 30.0
    net.line["max_p_mw_nminus1"] = 200.0
    preventive = run(net, contingencies=[("line_dc", 0), ("vsc", 0), ("vsc", 1)]).cost
    net.vsc["corrective_range"] = 5.0
    assert run(net, contingencies=[("line_dc", 0), ("vsc", 0), ("vsc", 1)]).cost == approx(preventive, rel=1e-6)
    assert net.res_vsc.p_mw.abs().min() > 70
