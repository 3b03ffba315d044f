"""Contingencies in the exact distributed OPF, against the central OPF and pandapower's power flow."""

import copy
import json

import area_nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, input_tables
from distributed_security import case118_in_four_areas, iggland_system
from period_checks import both_forms
from pytest import approx
from security_checks import assert_secure

import pp_multiobj as mo
from pp_multiobj.security import security as whole_net
from pp_multiobj.security.joint import security


def distributed(net, dc=True, executor=None, **keywords):
    run = mo.run_distributed_dcopp if dc else mo.run_distributed_opp
    return run(net, "interior_point", executor, progress=False, **keywords)


def assert_is_central(net, dc=True, **keywords):
    central, before = copy.deepcopy(net), input_tables(net)
    expected = (mo.rundcopp if dc else mo.runopp)(central, **keywords)
    report = distributed(net, dc, **keywords)
    assert_inputs_unchanged(net, before)
    assert report.converged and report.cost == approx(expected.cost, rel=1e-6)
    pd.testing.assert_series_equal(report.contingencies.secured, expected.contingencies.secured)
    return report, central


def ring():
    """After the loss of any strong line, all import takes the weak one, which may then carry 40 MW."""
    net = area_nets.ring()
    net.line.loc[3, "max_p_mw_nminus1"] = 40.0
    return net


def test_an_outage_in_one_area_limits_the_import_of_another():
    report = distributed(net := ring(), contingencies=[("line", 2)])
    assert net.res_ext_grid.p_mw[0] == approx(40.0, abs=1e-5)
    assert net.res_bus.lam_p.tolist() == approx([21.6, 21.6, 21.6, 51.0], abs=1e-4)
    (limit,) = report.binding.itertuples()
    assert (limit.element, limit.limit, limit.contingency) == (3, "max_p_mw_nminus1", "line 2")
    assert limit.shadow_price == approx(51.0 - 21.6, abs=1e-4)
    assert report.contingencies.status.tolist() == ["binding"] and net.res_price.security.isna().all()
    assert_secure(net, report)


@pytest.mark.slow
@pytest.mark.parametrize(("tie", "dc"), [("branches", True), ("transformers", False), ("converters", True)])
def test_n_1_gives_the_central_optimum_and_its_prices(tie, dc):
    report, central = assert_is_central(net := area_nets.two_areas(tie), dc, contingencies=["n-1", "units"])
    assert (report.contingencies.status == "binding").any()
    pd.testing.assert_series_equal(net.res_bus.lam_p, central.res_bus.lam_p, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("tie", "dc"), [("line", False), ("converters", True), ("area without a unit", True)])
def test_listed_outages_may_cut_off_buses_and_whole_areas(tie, dc):
    net = area_nets.two_areas(tie)
    net.ext_grid["min_p_mw_nminus1"], net.vsc["corrective_range"] = -20.0, 5.0
    outages = [(table, index) for table in ("line", "trafo3w", "vsc", "line_dc") for index in net[table].index]
    report, _ = assert_is_central(net, dc, contingencies=[*outages, ("bus", 4)])
    assert (report.contingencies.status == "islanding").any()


@pytest.mark.slow
def test_the_ratings_hold_only_if_the_whole_grid_has_no_flow_limit():
    net = area_nets.ring()
    net.line[["max_p_mw", "max_loading_percent"]], net.line["max_i_ka"] = np.nan, 0.2
    distributed(net, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == approx(0.2 * 110 * 3**0.5, abs=1e-4)
    net.line.loc[0, "max_p_mw"] = 200.0
    distributed(net, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == approx(150.0, abs=1e-4)


@pytest.mark.slow
def test_an_outage_that_cannot_be_secured_is_named_or_left_violated():
    net = ring()
    net.sgen["max_p_mw"] = 100.0
    with pytest.raises(mo.Infeasible, match="after the outage of line 2, line 3: max_p_mw_nminus1") as error:
        distributed(net, contingencies=[("line", 2)])
    assert error.value.violations[["area", "contingency"]].to_numpy().tolist() == [["A", "line 2"]]
    report = distributed(net, contingencies=[("line", 2)], soft_limits=True)
    assert report.violations.value.tolist() == approx([50.0], abs=1e-3)
    assert report.contingencies.status.tolist() == ["violated"]


@pytest.mark.slow
def test_storage_cures_an_outage_in_another_area_as_far_as_its_energy_goes():
    net = ring()
    pp.create_storage(net, 3, 0.0, 8.0, soc_percent=50.0, min_p_mw=-20.0, max_p_mw=20.0, corrective_range=20.0)
    report = distributed(net, contingencies=[("line", 0)])
    assert net.res_ext_grid.p_mw[0] == approx(44.0, abs=1e-4)
    assert report.net_after("line 0").res_storage.p_mw[0] == approx(-4.0, abs=1e-4)


@pytest.mark.slow
def test_in_ac_the_answer_is_checked_with_the_operators_own_moves_of_a_converter(monkeypatch):
    net = area_nets.ring()
    net.line.loc[3, "max_p_mw_nminus1"] = 40.0
    mo.create_hvdc_link(net, 0, 3, 50.0, 60.0, 100.0, optimize=True)
    net.bus_dc["zone"], net.vsc["corrective_range"] = ["A", "B"], 10.0
    net.line_dc["max_p_mw"], net.line_dc["max_p_mw_nminus1"] = 20.0, 40.0
    central = mo.runopp(copy.deepcopy(net), contingencies=[("line", 2)])
    search = whole_net.correct

    def only_nearby(intact, state, values, solver, near=None, allowed=0):
        assert near is not None, "A search from scratch is local, and may miss the operators' moves."
        return search(intact, state, values, solver, near, allowed)

    monkeypatch.setattr(whole_net, "correct", only_nearby)
    report = distributed(net, False, contingencies=[("line", 2)])
    assert report.converged and report.cost == approx(central.cost, rel=1e-5)
    moved = report.net_after("line 2").res_vsc.p_mw - net.res_vsc.p_mw
    assert moved.abs().max() == approx(10.0, abs=0.2)
    assert_secure(net, report)


@pytest.mark.slow
def test_soft_limits_give_way_in_the_intact_grid_and_after_an_outage():
    net = ring()
    net.sgen["max_p_mw"] = 50.0
    report = distributed(net, contingencies=[("line", 2)], soft_limits=True)
    assert report.violations.value.tolist() == approx([75.0, 100.0], abs=1e-2)
    assert report.violations.contingency.tolist() == [None, "line 2"]


@pytest.mark.slow
@both_forms
def test_no_message_names_an_inner_element(dc):
    net = ring()
    for table in ("line", "sgen", "load"):
        pp.toolbox.reindex_elements(net, table, net[table].index + 70700)
    inner, ties = {"A": "70700", "B": "70702"}, ("70701", "70703")
    shares = {area: json.dumps(each) for area, each in mo.split_contingencies(net, "n-1", dc=dc).items()}
    assert inner["A"] in shares["A"] and inner["A"] not in shares["B"] and inner["B"] not in shares["A"]
    operators = {
        area: mo.InteriorPointOperator(part, dc=dc, contingencies=json.loads(shares[area]))
        for area, part in mo.split_areas(net).items()
    }
    names = set()

    def sent(message):
        names.update(str(each) for each in leaves(message) if not isinstance(each, float))
        return json.loads(json.dumps(message, allow_nan=False))

    def leaves(message):
        return [leaf for each in message for leaf in leaves(each)] if isinstance(message, list | tuple) else [message]

    coordinator = mo.InteriorPointCoordinator([sent(each.interface) for each in operators.values()])
    answers = dict.fromkeys(operators)
    while not coordinator.finished:
        messages = {area: sent(each.respond(answers[area])) for area, each in operators.items()}
        answers = {area: sent(each) for area, each in coordinator.answer(messages).items()}
    assert {name for name in names if name.startswith("707")} == set(ties) and not names & {"sgen", "load", "ext_grid"}
    expected = (mo.rundcopp if dc else mo.runopp)(net, contingencies="n-1")
    assert sum(each.outcome().cost for each in operators.values()) == approx(expected.cost, rel=1e-6)


@pytest.mark.slow
def test_it_runs_on_dask():
    from dask.distributed import Client

    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        distributed(net := ring(), executor=client, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == approx(40.0, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("range_mw", [0.0, 100.0])
def test_igglands_system_reaches_the_central_preventive_and_corrective_costs(range_mw):
    net, outages = iggland_system(range_mw)
    report, _ = assert_is_central(net, contingencies=outages)
    assert report.iterations <= 1000 and report.contingencies.corrected.any() == (range_mw > 0)


@pytest.mark.slow
def test_case118_in_four_areas_is_secured_in_1000_exchanges():
    net, outages = case118_in_four_areas(1.4)
    assert assert_is_central(net, contingencies=outages)[0].iterations <= 1000


def test_what_it_cannot_take_is_refused(monkeypatch):
    net = ring()
    for method in ("admm", "price_exchange"):
        with pytest.raises(ValueError, match=r"no contingencies\. Use method='interior_point'"):
            mo.run_distributed_dcopp(net, method, contingencies="n-1")
    with pytest.raises(ValueError, match="no distributed_slack"):
        distributed(net, contingencies="n-1", distributed_slack=True)
    with pytest.raises(mo.InvalidNet, match="bus 2: is at the far end of a tie line"):
        distributed(net, contingencies=[("bus", 2)])
    with pytest.raises(TypeError, match="split_contingencies"):
        mo.InteriorPointOperator(mo.split_areas(net)["A"], contingencies="n-1")
    linked = area_nets.two_areas("dcline")
    linked.dcline["to_bus"] = 3
    with pytest.raises(mo.InvalidNet, match="dcline 0, to_bus: is in another area and has a second voltage control"):
        distributed(linked, dc=False, contingencies="n-1")
    monkeypatch.setattr(security, "MOST_UNKNOWNS", 7)
    with pytest.raises(pp.OPFNotConverged, match="3 contingencies need a state, each with 4 unknowns"):
        distributed(net, contingencies="n-1")


def test_a_list_without_an_enforced_outage_leaves_the_plain_optimum():
    net = pn.case9()
    net.bus["zone"] = list("ABBAABBBA")
    assert distributed(net, contingencies=[]).cost == approx(5216.0266, rel=1e-6)
