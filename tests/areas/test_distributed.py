"""Every kind of tie and area against rundcopp, the operators' privacy, and what a run reports."""

import copy
import json
from functools import cache

import distributed_dcopp as benchmark
import matplotlib
import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from area_nets import ring
from checks import assert_inputs_unchanged, assert_replays, input_tables
from device_nets import built_once

import pp_multiobj as mo
from pp_multiobj.areas.distributed import Signal


@built_once
def solved_ring():
    net = ring()
    mo.rundcopp(net)
    return net


def hvdc(net, zones="AB"):
    mo.create_hvdc_link(net, 1, 3, 100.0, 150.0, 50.0)
    net.line_dc["max_i_ka"] = 0.2
    net.bus_dc["zone"] = list(zones)


def two_held_dc_voltages(net):
    hvdc(net)
    net.vsc[["optimize", "control_mode_dc"]] = False, "vm_pu"
    net.vsc["control_value_dc"] = [1.0005, 1.0]


def all_dc_area(net):
    hvdc(net)
    bus = pp.create_bus_dc(net, 150.0, zone="C")
    pp.create_line_dc_from_parameters(net, 0, bus, 1.0, 1.0, 1.0)
    pp.create_load_dc(net, bus, 7.0)


def three_windings(net):
    mv, lv = pp.create_bus(net, 20.0, zone="B"), pp.create_bus(net, 10.0, zone="C")
    nets.trafo3w(net, 1, mv, lv, max_loading_percent=100.0, shift_mv_degree=150.0, shift_lv_degree=150.0)
    nets.trafo(net, 3, mv, shift_degree=150.0)
    pp.create_load(net, lv, 5.0)


def passive_ties(net):
    pp.create_impedance(net, 1, 3, 0.0, 0.2, 100.0)
    pp.create_switch(net, 1, 3, "b", z_ohm=30.0)
    pp.create_buses(net, 2, 110.0, zone=["A", "B"])
    nets.line(net, 4, 5)
    pp.create_load(net, 5, 5.0)
    pp.create_switch(net, 2, nets.line(net, 0, 2), "l", closed=False)


def stepped_costs(net):
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "sgen", [[0, 50, 30], [50, 200, 60]])


CHANGES = {
    "phase shifter": lambda net: mo.create_pst(net, 2, 0, 100.0, 12.0, -2.0, 2.0, max_loading_percent=100.0),
    "compensated line": lambda net: mo.create_line_tcsc(net, 1, -40.0, 0.0),
    "impedance, switch and cut-off buses": passive_ties,
    "lossy dcline": lambda net: pp.create_poly_cost(
        net, nets.dcline(net, 1, 3, 1, 3.0, 0.5, max_p_mw=200), "dcline", 9
    ),
    "dc line": hvdc,
    "converters": lambda net: hvdc(net, "CC"),
    "two held dc voltages": two_held_dc_voltages,
    "all-dc area": all_dc_area,
    "three windings": three_windings,
    "stepped costs": stepped_costs,
}


def assert_matches_central(net, objective=None, max_rounds=100):
    central, before = copy.deepcopy(net), input_tables(net)
    mo.rundcopp(central, objective=objective)
    report = mo.run_distributed_dcopp(net, objective=objective, max_rounds=max_rounds)
    assert_inputs_unchanged(net, before)
    assert net.OPF_converged and report.violations.empty
    assert net.res_cost == pytest.approx(central.res_cost, rel=1e-4)
    return central


@pytest.mark.parametrize("change", CHANGES)
def test_every_kind_of_tie_gives_the_tables_of_rundcopp(change):
    net = ring()
    CHANGES[change](net)
    central = assert_matches_central(net)
    for name in [name for name in central if name.startswith("res_") and name not in ("res_cost", "res_objective")]:
        pd.testing.assert_frame_equal(net[name], central[name], atol=0.05, rtol=1e-3, obj=name)
    pd.testing.assert_frame_equal(net.res_objective, central.res_objective, rtol=1e-4)


def test_an_open_branch_between_areas_may_have_a_setting():
    net = ring()
    mo.create_line_tcsc(net, line := nets.line(net, 0, 2), -40.0, 0.0)
    pp.create_switch(net, 2, line, "l", closed=False)
    pp.create_switch(net, 2, mo.create_pst(net, 2, 0, 100.0, 12.0, -2.0, 2.0), "t", closed=False)
    assert_matches_central(net)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(60.0, abs=0.05)


@pytest.mark.parametrize("zones", ["ABAB", "ATTB", "ABCD"])
def test_areas_in_pieces_and_transit_areas(zones):
    net = ring(zones)
    assert_matches_central(net)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(60.0, abs=0.05)
    assert net.res_bus.va_degree[0] == pytest.approx(10.0)
    assert_replays(net)


def test_a_net_without_costs_minimises_generation():
    net = ring()
    net.poly_cost = net.poly_cost.iloc[:0]
    nets.dcline(net, 1, 3, loss_percent=5.0, max_p_mw=20.0)
    assert_matches_central(net)
    assert net.res_cost == pytest.approx(150.0, rel=1e-4)


@pytest.mark.parametrize(("size", "money"), [(1e-3, 1.0), (30.0, 1.0), (1.0, 1e4), (1.0, 1e-3)])
def test_no_tuning_is_needed_for_other_units(size, money):
    net = ring(size=size, money=money)
    report = mo.run_distributed_dcopp(net, max_rounds=100)
    assert report.cost == pytest.approx((20 * 60 + 0.02 * 60**2 + 40 * 90 + 0.05 * 90**2) * size * money, rel=1e-4)


load_case = built_once(benchmark.load)


@pytest.mark.parametrize(
    ("case", "areas"), [("case118", 2), ("case118", 5), ("case73_ieee_rts", 3), ("case588_sdet", 3)]
)
def test_larger_grids_match_rundcopp(case, areas):
    net = benchmark.set_zones(load_case(case), areas)
    central = assert_matches_central(net, max_rounds=500)
    assert case == "case73_ieee_rts" or np.ptp(central.res_bus.lam_p) > 1


def test_operators_may_add_terms_and_constraints():
    net = ring()
    net.line["max_p_mw"] = np.nan
    central = assert_matches_central(net, mo.Cost() + mo.FlowPenalty(0.2))
    assert net.res_ext_grid.p_mw[0] == pytest.approx(central.res_ext_grid.p_mw[0], abs=0.05)
    assert net.res_objective.set_index("term").value["flow_penalty"] == pytest.approx(
        central.res_objective.set_index("term").value["flow_penalty"], 1e-3
    )
    own_unit = mo.Custom("own", lambda s: s.res("sgen", "p_mw", 0))
    mo.run_distributed_dcopp(net, objective={"A": mo.Cost()}, constraints={"B": [own_unit >= 120]})
    assert net.res_sgen.p_mw[0] == pytest.approx(120.0, abs=0.05)


def talk(net):
    """Run the exchange over a channel that only carries JSON, and return the operators and all that was said."""
    said = []

    def send(message):
        said.append(json.dumps(message))
        return json.loads(said[-1])

    operators = {area: mo.Operator(part) for area, part in mo.split_areas(net).items()}
    coordinator = mo.Coordinator([send(operator.border) for operator in operators.values()])
    while not coordinator.converged:
        signals = coordinator.signals()
        coordinator.receive({area: send(operators[area].solve(send(signals[area]))) for area in operators})
    return operators, [json.loads(each) for each in said]


def test_no_message_holds_costs_or_inner_data():
    operators, said = talk(ring())
    operators["B"].conclude()
    assert operators["B"].net.res_sgen.p_mw[0] == pytest.approx(90.0, abs=0.05)
    assert said[0] == ["A", [["line", 1], ["line", 3]], ["B", "B"], pytest.approx([1210.0, 1210.0])]
    assert {len(field) for message in said[2:] for field in message if field is not None} == {2}

    # Another inside and another cost that look the same from the border must give the same conversation.
    other = ring()
    other.poly_cost["cp0_eur"] = 777.0
    other.load.loc[0, ["bus", "name"]] = pp.create_bus(other, 110.0, zone="B"), "secret"
    nets.line(other, 3, 4)
    heard = talk(other)[1]
    assert heard[:2] == said[:2]
    for ours, theirs in zip(said[4:20], heard[4:20], strict=True):
        assert np.array(theirs) == pytest.approx(np.array(ours), abs=1e-3)


def test_an_operator_builds_once_and_refuses_bad_input(monkeypatch):
    operator = mo.Operator(mo.split_areas(ring())["B"])
    monkeypatch.setattr("pp_multiobj.optim.program.Program.__init__", None)
    offer = operator.solve(Signal([0.0, 0.0], [45.0, 45.0], [0.1, 0.1]))
    # 45 + 0.2 x = 40 + 0.1 (150 - 2 x)
    assert offer.import_mw == pytest.approx([25.0, 25.0])
    assert offer.price == pytest.approx([50.0, 50.0])
    with pytest.raises(ValueError, match="each of its 2 ties"):
        operator.solve(Signal([0.0]))
    with pytest.raises(ValueError, match="split_areas"):
        mo.Operator(ring())
    with pytest.raises(ValueError, match="does not match"):
        mo.Coordinator([operator.border])


@cache
def ring_operators():
    return {area: mo.Operator(part) for area, part in mo.split_areas(ring()).items()}


@pytest.mark.parametrize("method", ["admm", "price_exchange"])
def test_the_settings_take_effect(method):
    borders = [operator.border for operator in ring_operators().values()]

    def mismatches(**keywords):
        coordinator, found = mo.Coordinator(borders, method, **{"penalty": 0.05} | keywords), []
        while not coordinator.converged and len(found) < 4:
            coordinator.receive(
                {area: ring_operators()[area].solve(each) for area, each in coordinator.signals().items()}
            )
            found.append(coordinator.mismatch_mw)
        return found

    settings = {"penalty": 0.1, "damping": 0.7, "tolerance_mw": 5.0}
    history = mo.run_distributed_dcopp(ring(), method, **settings).history
    assert len(history) < mo.run_distributed_dcopp(ring(), method, **settings | {"tolerance_mw": 1e-6}).iterations
    assert list(history.mismatch_mw[:4]) == pytest.approx(mismatches(**settings))
    for name in ("damping", "penalty"):
        assert mismatches(**{name: settings[name]}) != pytest.approx(mismatches())


def test_the_report_has_a_history_and_a_plot():
    matplotlib.use("Agg")
    report = mo.run_distributed_dcopp(ring())
    last = report.history.loc[report.iterations]
    assert (last.cost_A, last.cost_B) == pytest.approx((20 * 60 + 0.02 * 60**2, 40 * 90 + 0.05 * 90**2), rel=1e-3)
    assert last.mismatch_mw <= 0.01 and 22.4 < last.price < 49
    assert report.pairs == 4 and list(report.areas.partners) == [1, 1]
    assert "Converged by admm" in repr(report)
    assert report.plot().lines[0].get_ydata()[0] == report.history.mismatch_mw[1]


def test_a_run_that_fails_leaves_its_history_and_no_result():
    net = ring()
    mo.rundcopp(net)
    net.ext_grid["max_p_mw"], net.sgen["max_p_mw"] = 10.0, 100.0
    with pytest.raises(pp.OPFNotConverged, match="after 60 rounds") as error:
        mo.run_distributed_dcopp(net, max_rounds=60)
    assert len(error.value.history) == 60 and not error.value.report.converged
    assert not net.OPF_converged and net.res_bus.empty and "res_cost" not in net
    net.load["p_mw"] = 900.0
    with pytest.raises(mo.Infeasible, match="Area 'B', whatever it imports"):
        mo.run_distributed_dcopp(net)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "newton"},
        {"penalty": 0},
        {"damping": 1},
        {"tolerance_mw": -1},
        {"max_rounds": 0},
        {"timeout": 0},
        {"executor": 4},
        {"objective": {"Z": mo.Cost()}},
        {"constraints": [mo.Cost() <= 1]},
        {"soft_limits": True},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_bad_arguments_are_named_and_leave_no_result(keywords):
    net = solved_ring()
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        mo.run_distributed_dcopp(net, **keywords)
    assert not net.OPF_converged and net.res_bus.empty
