"""Outages that cut off buses: what they lose, and whether the limits hold in the rest."""

import logging

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from device_nets import both_forms
from security_checks import assert_rows_match_flows, assert_secure, corridor, excess, is_dc, secured_ring

import pp_multiobj as mo
from pp_multiobj.security.state import ContingencyState


def with_spur():
    """Line 2 leads to a cheap plant and a load. Without them the ext_grid would have to give 180 of its 100 MW."""
    net = corridor()
    spur = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.line(net, 1, spur)
    nets.unit(net, "sgen", spur, 150.0, price=1.0)
    pp.create_load(net, spur, 12.0)
    net.ext_grid["max_p_mw"] = 100.0
    return net


@both_forms
def test_n_minus_1_reports_an_islanding_outage_and_a_named_one_is_enforced(run, caplog):
    net = with_spur()
    with caplog.at_level(logging.WARNING):
        report = run(net, contingencies="n-1")
    table = report.contingencies
    assert table.status.tolist() == ["secure", "secure", "islanding"]
    assert table.secured.tolist() == [True, True, False]
    assert table.loc["line 2", ["lost_load_mw", "lost_generation_mw"]].tolist() == pytest.approx([12.0, 150.0])
    assert "up to 12 MW of load and 150 MW of generation: line 2" in repr(report)
    assert "limits are broken or no power flow exists: line 2" in repr(report)
    assert not caplog.text
    assert net.res_gen.p_mw[0] == pytest.approx(0.0, abs=1e-4)

    report = run(net, contingencies=["n-1", *table.index[~table.secured]])
    assert report.contingencies.status["line 2"] == "islanding"
    assert report.contingencies.secured.all()
    assert "limits are broken" not in repr(report)
    assert net.res_gen.p_mw[0] == pytest.approx(80.0, abs=1e-4)
    assert np.isnan(report.net_after(("line", 2)).res_bus.va_degree[2])
    assert_secure(net, report)


def test_corrective_action_can_hold_the_limits_in_the_rest():
    net = with_spur()
    net.gen["corrective_range"] = 90.0
    report = mo.rundcopp(net, contingencies="n-1")
    assert report.contingencies.loc["line 2", ["secured", "corrected"]].all()
    assert report.net_after("line 2").res_gen.p_mw[0] == pytest.approx(80.0, abs=1e-3)


def test_a_named_outage_that_soft_limits_cannot_secure_is_still_islanding():
    net = with_spur()
    net.gen["max_p_mw"] = 50.0
    report = mo.rundcopp(net, contingencies="line 2", soft_limits=True)
    assert report.contingencies.loc["line 2", ["status", "secured"]].tolist() == ["islanding", False]
    assert report.violations.contingency.tolist() == ["line 2"]


@both_forms
@pytest.mark.parametrize("contingencies", ["n-1", "line 2"])
def test_the_limits_of_a_part_that_is_cut_off_do_not_count(run, contingencies):
    net = with_spur()
    net.ext_grid["max_p_mw"], net.line["max_p_mw"] = 500.0, 500.0
    nets.line(net, 2, end := pp.create_bus(net, 110.0), max_p_mw_nminus1=1.0)
    pp.create_load(net, end, 5.0)
    net.line["in_service"] = [True, False, True, True]
    assert run(net, contingencies=contingencies).contingencies.secured["line 2"]


def test_weights_that_are_all_cut_off_leave_the_balance_to_the_slack():
    net = with_spur()
    net.ext_grid["slack_weight"] = 0.0
    nets.unit(net, "gen", 2, 50.0, price=30.0, slack_weight=1.0)
    report = mo.rundcopp(net, contingencies="n-1", distributed_slack=True)
    assert not report.contingencies.secured["line 2"]
    assert report.net_after("line 2").res_ext_grid.p_mw[0] == pytest.approx(180.0, abs=1e-4)


def test_storage_counts_as_load_or_generation_in_each_step():
    net = with_spur()
    pp.create_storage(net, 2, 0.0, 100.0, soc_percent=50.0)
    profiles = {("storage", "p_mw"): pd.DataFrame({0: [3.0, -4.0]})}
    table = mo.run_multiperiod(net, profiles, dc=True, contingencies="n-1").contingencies.xs("line 2", level=1)
    assert table.lost_load_mw.tolist() == pytest.approx([15.0, 12.0])
    assert table.lost_generation_mw.tolist() == pytest.approx([150.0, 154.0])


def branched_ring():
    """The ring with a tree of lines and transformers, and with a double circuit."""
    net, _ = secured_ring(wide_q=False)
    town, works, village = (pp.create_bus(net, kv, min_vm_pu=0.8, max_vm_pu=1.2) for kv in (20.0, 10.0, 20.0))
    nets.trafo3w(net, 5, town, works)
    nets.line(net, village, town, r=1.0, c=200.0, parallel=2)
    pp.create_loads(net, [works, village], [4.0, 2.0], [1.0, 0.5])
    nets.unit(net, "gen", village, 3.0, price=5.0, q=0.3)
    net.line.loc[0, "parallel"] = 2
    net.line["max_p_mw_nminus1"] = 40.0 * net.line.parallel
    return net


@both_forms
@pytest.mark.slow
def test_islanding_is_screened_without_a_model_of_each_state(run, monkeypatch):
    net, built, build = branched_ring(), [], ContingencyState.__init__

    def counted(state, intact, case=None):
        built.append(case and case.label)
        build(state, intact, case)

    monkeypatch.setattr(ContingencyState, "__init__", counted)
    report = run(net, contingencies="n-1")
    islanding = report.contingencies.query("status == 'islanding'").index
    assert islanding.tolist() == ["line 7", "trafo3w 0"]
    assert not islanding.isin(built).any()
    assert_rows_match_flows(net, report)


def assert_verdicts_hold(net, report):
    for label, flow in assert_rows_match_flows(net, report).items():
        row = report.contingencies.loc[label]
        assert (row.status == "islanding") == flow.res_bus.va_degree.isna().any(), label
        assert not row.secured or excess(net, flow, is_dc(net)) < 2e-5, label


@both_forms
@pytest.mark.slow
def test_every_outage_of_case39_is_reported_as_the_power_flow_finds_it(run):
    net = pn.case39()
    net.line["max_loading_nminus1_percent"] = net.trafo["max_loading_nminus1_percent"] = 150.0
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.85, 1.15
    net.ext_grid[["min_q_mvar_nminus1", "max_q_mvar_nminus1", "min_p_mw_nminus1"]] = -1e9, 1e9, -1e9
    net.ext_grid["max_p_mw_nminus1"] = 1250.0
    report = run(net, contingencies="n-1")
    assert_verdicts_hold(net, report)
    islanding = report.contingencies.query("status == 'islanding'")
    assert 0 < islanding.secured.sum() < len(islanding)
    for label, secured in islanding.secured.items():
        after = report.net_after(label)
        assert secured == (after.res_ext_grid.p_mw[0] < 1250.0 and excess(net, after, is_dc(net)) < 2e-5), label


@both_forms
@pytest.mark.slow
def test_a_radial_feeder_with_open_rings(run):
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.load["scaling"] = 0.5
    report = run(net, contingencies="n-1")
    assert_verdicts_hold(net, report)
    assert_secure(net, report)
