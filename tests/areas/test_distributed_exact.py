"""The interior-point method, run area by area, against the central OPF."""

import copy
import json
import multiprocessing
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import area_nets
import nets
import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from area_nets import TIES, ring, two_areas
from checks import assert_inputs_unchanged, assert_replays, input_tables
from distributed_dcopp import set_zones
from distributed_opp import hybrid_case67
from pandapower.topology import create_nxgraph
from period_checks import both_forms
from pglib_cases import CASES
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.areas.distributed.exact import joint_solver
from pp_multiobj.optim.solution import Status
from pp_multiobj.parallel import model_store


def distributed(net, dc=False, executor=None, **keywords):
    run = mo.run_distributed_dcopp if dc else mo.run_distributed_opp
    return run(net, "interior_point", executor, progress=False, **keywords)


def assert_is_central(net, dc=False, central_keywords=None, **keywords):
    central, before = copy.deepcopy(net), input_tables(net)
    expected = (mo.rundcopp if dc else mo.runopp)(central, **keywords if central_keywords is None else central_keywords)
    report = distributed(net, dc, **keywords)
    assert_inputs_unchanged(net, before)
    assert report.converged and report.cost == net.res_cost == approx(expected.cost, rel=1e-6)
    for table in ("res_bus", "res_bus_dc"):
        for column in central[table].columns.intersection(["lam_p", "lam_q"]):
            pd.testing.assert_series_equal(net[table][column], central[table][column], atol=1e-3, rtol=1e-4)
    return report, expected


@both_forms
@pytest.mark.parametrize("tie", TIES)
def test_every_kind_of_tie_gives_the_central_optimum_and_replays(tie, dc):
    assert_is_central(net := two_areas(tie), dc)
    if not (dc and (len(net.tcsc) or tie == "two held dc voltages")):  # which rundcpp cannot solve
        assert_replays(net)


def test_a_branch_that_is_open_towards_a_neighbour_still_draws_its_charging():
    net = ring()
    for bus in (0, 2):
        pp.create_switch(net, bus, nets.line(net, 0, 2, r=1.0, c=900.0), "l", closed=False)
    assert_is_central(net)
    assert (net.res_line.ql_mvar.iloc[-2:] < -0.05).all()
    assert_replays(net)


@both_forms
def test_a_tie_keeps_its_limit_and_its_shadow_price(dc):
    net = ring()
    mo.runopp(net)
    ties = net.line.index[net.bus.zone[net.line.from_bus].to_numpy() != net.bus.zone[net.line.to_bus].to_numpy()]
    net.line.loc[ties[0], "max_p_mw"] = 0.8 * abs(net.res_line.p_from_mw[ties[0]])
    report, expected = assert_is_central(net, dc)
    found, wanted = (each.binding.query("limit == 'max_p_mw' and table == 'line'") for each in (report, expected))
    assert found.shadow_price.sum() == approx(wanted.shadow_price.sum(), rel=1e-4) and len(found) > 0
    last = report.history.iloc[-1]
    assert len(report.history) == report.iterations and abs(last[f"mismatch_mw_line_{ties[0]}"]) < 1e-4
    assert last[f"price_line_{ties[0]}"] == approx(net.res_bus.lam_p[net.line.to_bus[ties[0]]], rel=1e-5)
    assert report.history.mismatch_mw.max() > 1 and "kB sent" in str(report) and report.plot().lines


@pytest.mark.parametrize("reference", ["load", 1])
@pytest.mark.parametrize(("method", "dc"), [("interior_point", False), ("interior_point", True), ("admm", True)])
def test_the_energy_component_is_the_price_at_the_reference(method, dc, reference):
    net = pn.case9()
    net.bus["zone"], net.line.loc[6, "max_p_mw"] = list("ABBAABBBA"), 100.0
    net.line.loc[0, "max_p_mw"] = 90.0
    (mo.run_distributed_dcopp if dc else mo.run_distributed_opp)(net, method, price_reference=reference)
    price = net.res_bus.lam_p
    expected = price[1] if reference == 1 else np.average(price[net.load.bus], weights=net.load.p_mw)
    assert abs(expected - price[0]) > 0.1
    assert net.res_price.energy.tolist() == approx([expected] * 9)
    assert net.res_price.congestion.tolist() == approx(
        (price - expected if dc else price * np.nan).tolist(), nan_ok=True
    )


@pytest.mark.parametrize(("method", "dc"), [("interior_point", False), ("interior_point", True), ("admm", True)])
def test_a_net_without_costs_has_no_prices_in_money(method, dc):
    net = ring()
    net.poly_cost = net.poly_cost.iloc[:0]
    expected = (mo.rundcopp if dc else mo.runopp)(copy.deepcopy(net))
    report = (mo.run_distributed_dcopp if dc else mo.run_distributed_opp)(net, method)
    assert report.objective == approx(expected.objective, rel=1e-4) and list(report.objective) == ["generation"]
    assert net.res_price.isna().all(axis=None) and net.res_line.congestion_rent.isna().all()
    with pytest.raises(ValueError, match="not money"):
        mo.settlement(net)


@pytest.mark.parametrize("term", [mo.MaxLoading(), mo.Goal(mo.Cost(), 1e3)], ids=repr)
def test_a_term_that_does_not_add_up_over_the_areas_is_refused(term):
    net = pn.case9()
    net.bus["zone"] = list("ABBAABBBA")
    distributed(net, True, objective={"A": mo.Cost() + term})
    with pytest.raises(ValueError, match=f"Several operators have {term.name}"):
        distributed(net, True, objective=mo.Cost() + term)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [40.0, 60.0])
def test_units_that_tie_in_price_take_no_more_rounds(limit):
    net = pytest.importorskip("simbench").get_simbench_net("1-MV-rural--2-sw")
    depth = nx.single_source_shortest_path_length(create_nxgraph(net), net.ext_grid.bus.iloc[0])
    net.bus["zone"] = ["A" if depth.get(bus, 0) < 7 else "B" for bus in net.bus.index]
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw)
    net.load["scaling"], net.line["max_loading_percent"] = 0.2, limit
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    cost, report = mo.rundcopp(net).cost, distributed(net, True)
    assert report.cost == approx(cost, rel=1e-6) and report.iterations <= 200


def test_each_operator_has_its_own_objective_and_constraints():
    net, own = ring(), mo.Cost() + 500 * mo.VoltageDeviation() + 20 * mo.Losses() + mo.ReactiveSupport()
    line = net.line.index[(net.line.from_bus == 0) & (net.line.to_bus == 1)][0]
    cap = mo.InterfaceFlow([("line", line)]).between(-3, 3)
    central = {"objective": own, "constraints": cap}
    report, expected = assert_is_central(net, central_keywords=central, objective=own, constraints={"A": cap})
    assert report.objective == approx(expected.objective, rel=1e-5)


@both_forms
def test_placeholders_and_dear_shedding_do_not_move_the_optimum(dc):
    net = ring()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = -1e6, 1e6
    for bus in net.bus.index:
        nets.unit(net, "sgen", bus, 1e6, price=1e6)
    assert assert_is_central(net, dc)[0].iterations < 150
    net.ext_grid["max_p_mw"] = net.gen["max_p_mw"] = 10.0
    net.sgen.loc[net.sgen.max_p_mw < 1e6, "max_p_mw"] = 10.0
    assert assert_is_central(net, dc)[0].cost > 1e6


def short_of_import():
    """Each area could manage with some import, but B needs 8 MW over a tie that carries 5."""
    net = nets.feeder(10.0, r=0.1, max_p_mw=5.0)
    net.bus["zone"] = ["A", "B"]
    nets.unit(net, "sgen", 1, 2.0, price=80.0, q=5.0)
    return net


@both_forms
def test_limits_that_conflict_across_areas_are_named_or_given_way(dc):
    with pytest.raises(mo.Infeasible, match=r"(?s)lies in area '[AB]'.*max_p_mw") as raised:
        distributed(short_of_import(), dc)
    assert (raised.value.violations.value - raised.value.violations.bound).max() == approx(3, abs=0.05)
    assert raised.value.report.iterations < 600
    net = short_of_import()
    report, expected = (
        distributed(net, dc, soft_limits=True),
        (mo.rundcopp if dc else mo.runopp)(copy.deepcopy(net), soft_limits=True),
    )
    assert report.violations.limit.tolist() == expected.violations.limit.tolist()
    assert report.cost == approx(expected.cost, rel=1e-3)
    assert_replays(net)


def test_a_stall_on_a_feasible_net_leads_to_a_second_start(monkeypatch):
    minimise, solved = joint_solver.minimise_barrier, []

    def stop_the_first_early(form, rules):
        result = minimise(form, rules if solved else replace(rules, iterations=2))
        solved.append(result.status is Status.SOLVED)
        return result

    monkeypatch.setattr(joint_solver, "minimise_barrier", stop_the_first_early)
    report, _ = assert_is_central(ring())
    assert not solved[0] and solved[-1] and report.violations.empty


def test_a_load_beyond_any_power_flow_is_named():
    net = nets.feeder(1.0)
    nets.line(net, 1, far := pp.create_bus(net, 20.0), x=40.0)
    pp.create_load(net, far, 50.0)
    net.bus["zone"] = ["A", "B", "B"]
    net.ext_grid["controllable"] = False
    with pytest.raises(mo.Infeasible, match="area 'B'"):
        distributed(net)


def test_whole_taps_are_rounded():
    net = two_areas("transformers")
    relaxed, report = mo.runopp(copy.deepcopy(net)).cost, distributed(net, discrete_taps=True)
    assert (net.res_trafo.tap_pos % 1 == 0).all() and report.rounding_cost == approx(report.cost - relaxed, abs=1e-3)
    assert_replays(net)


def with_taps(count):
    """IEEE 14, with transformers in both areas. The taps' continuous optimum does not round to the best whole one."""
    net = pn.case14()
    net.bus["zone"] = list("AAABABBBBBBBBB")
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 2.0}
    net.trafo = net.trafo.assign(**taps, tap_changer_type="Ratio", optimize=np.arange(5) < count)
    return net


def test_whole_taps_are_those_of_the_central_run():
    net, central = with_taps(3), with_taps(3)
    mo.runopp(central)
    nearest = central.res_trafo.tap_pos.round().tolist()
    expected, report = mo.runopp(central, discrete_taps=True), distributed(net, discrete_taps=True)
    assert net.res_trafo.tap_pos.tolist() == central.res_trafo.tap_pos.tolist() != nearest
    assert report.rounding_cost == approx(expected.rounding_cost, abs=1e-4)
    assert not report.stopped_early


def test_a_search_that_runs_out_of_rounds_settles_for_what_it_has(caplog):
    report = distributed(net := with_taps(5), discrete_taps=True, max_rounds=600)
    assert report.converged and (net.res_trafo.tap_pos % 1 == 0).all() and "cut short" in caplog.text
    assert report.stopped_early
    assert_replays(net)


def talk(net):
    """Run the exchange by hand, with every message as strict JSON. Return the operators and the messages."""

    def wire(message):
        return json.loads(json.dumps(message, allow_nan=False))

    parts = {area: pp.from_json_string(pp.to_json(part)) for area, part in mo.split_areas(net).items()}
    operators = {area: mo.InteriorPointOperator(part) for area, part in parts.items()}
    coordinator = mo.InteriorPointCoordinator([wire(each.interface) for each in operators.values()])
    answers, sent = dict.fromkeys(operators), []
    while not coordinator.finished:
        sent.append({area: wire(each.respond(answers[area])) for area, each in operators.items()})
        answers = {area: wire(each) for area, each in coordinator.answer(sent[-1]).items()}
    return operators, sent


def test_operators_need_only_their_own_nets_and_the_messages_grow_only_with_the_border():
    small, large = ring(), ring()
    for _ in range(12):
        nets.line(large, 0, bus := pp.create_bus(large, large.bus.vn_kv[0], zone="A"))
        pp.create_load(large, bus, 0.5)
    sizes = []
    for net in (small, large):
        operators, sent = talk(net)
        assert sum(each.outcome().cost for each in operators.values()) == approx(mo.runopp(net).cost, rel=1e-7)
        sizes.append(max(sum(np.size(field) for field in each["A"][1:]) for each in sent))
    assert sizes[0] == sizes[1]


class Forgetful(ThreadPoolExecutor):
    """Every 37th task is lost together with all models, as when a worker dies."""

    count = 0

    def submit(self, job):
        self.count += 1
        if self.count % 37:
            return super().submit(job)
        super().submit(lambda: model_store.with_symbols(model_store.MODELS.clear)).result()
        (lost := Future()).cancel()
        return lost


def test_lost_workers_change_nothing_and_no_thread_is_left():
    threads, expected = threading.active_count(), distributed(ring())
    with Forgetful(1) as pool:
        found = distributed(ring(), executor=pool)
    pd.testing.assert_frame_equal(found.history, expected.history, check_exact=True)
    with pytest.raises(pp.OPFNotConverged, match="after 20 rounds") as raised:
        distributed(ring(), max_rounds=20)
    assert len(raised.value.history) == 20 and pool.count > 74
    del raised
    assert threading.active_count() <= threads


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executors_give_the_same_answer(kind):
    if kind == "dask":
        from dask.distributed import Client

        executor = Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None)
    else:
        executor = (
            ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        )
    with executor:
        found = distributed(ring(), executor=executor)
    pd.testing.assert_frame_equal(found.history, distributed(ring()).history, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("scheme", "dc"), [(2, False), (3, True)])
def test_igglands_system_takes_at_most_150_exchanges(scheme, dc):
    net = mo.networks.iggland_rts96("lc1", hvdc=True, scheme=scheme)
    assert distributed(net, dc).iterations <= 150
    assert net.res_cost == approx((mo.rundcopp if dc else mo.runopp)(net).cost, rel=1e-6)


@pytest.mark.parametrize(("name", "optimum"), [("case300_ieee", 565220.0), ("case67", 122253.02)])
def test_pglibs_cases_reach_their_published_optima_in_200_exchanges(name, optimum):
    report = distributed(net := hybrid_case67(4) if name == "case67" else set_zones(CASES[name].load(), 4))
    assert report.cost == approx(optimum, rel=1e-6) and report.iterations <= 200
    assert_replays(net)


def test_what_the_method_cannot_take_is_refused():
    for keywords, words in (
        ({"method": "admm"}, "only method='interior_point'"),
        ({"solver": "ipopt"}, "built-in solver"),
        ({"objective": mo.Cost() - mo.LoadingMargin()}, "no LoadingMargin"),
    ):
        with pytest.raises(ValueError, match=words):
            mo.run_distributed_opp(ring(), **keywords)
    with pytest.raises(ValueError, match="no penalty"):
        mo.run_distributed_dcopp(ring(), "interior_point", penalty=1.0)
    net = area_nets.ring()
    for bus in (0, 3):
        nets.unit(net, "sgen", bus, 5.0, curtailment_group="wind")
    with pytest.raises(mo.InvalidNet, match="curtailment_group: names a group with members in several areas"):
        mo.run_distributed_opp(net)
