"""What a failed OPF says: the cause, the few limits that matter, and what it tried first."""

from dataclasses import replace

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from device_nets import both_forms, built_once
from pglib_cases import CASES
from pytest import approx
from stock_nets import judge

import pp_multiobj as mo
from pp_multiobj.optim.backends import selection as backends
from pp_multiobj.optim.solution import Status


def failure(net, run=mo.runopp, **keywords):
    with pytest.raises(mo.Infeasible) as caught:
        run(net, **keywords)
    return caught.value


@pytest.mark.parametrize(
    ("table", "column", "value", "cause", "words"),
    [
        ("ext_grid", "max_p_mw", 3.0, "too little generation", "2 MW are missing"),
        ("ext_grid", "min_p_mw", 8.0, "too much generation", "3 MW are left over"),
        ("ext_grid", "max_q_mvar", 0.0, "reactive power", "ext_grid 0: max_q_mvar is 0"),
        ("line", "max_p_mw", 4.0, "flow limit", "line 0: max_p_mw is 4, but the value is 5 (1 over)"),
        ("bus", "min_vm_pu", 0.999, "voltage limit", "bus 1: min_vm_pu is 0.999"),
        ("load", "p_mw", 150.0, "no power flow", "cannot reach it"),
    ],
)
def test_each_cause_is_told_apart(table, column, value, cause, words):
    net = nets.feeder(5.0, 1.0)
    net[table][column] = value
    error = failure(net)
    assert error.causes == [cause]
    assert words in str(error)


def test_a_set_point_beyond_a_devices_range():
    net = nets.feeder()
    pp.create_svc(net, 1, 200.0, -500.0, 1.05, 135.0)
    assert failure(net).causes == ["device range"]


@both_forms
def test_a_constraint_is_named_and_only_an_ac_verdict_is_local(run):
    error = failure(nets.feeder(), run, constraints=mo.Cost() <= 100)
    assert error.causes == ["constraint"]
    assert "cost <= 100: the least value within reach is 250" in str(error)
    assert ("verdict is local" in str(error)) == (run is mo.runopp)


@both_forms
def test_the_worst_come_first_and_the_message_stays_short(run):
    loads = np.random.default_rng(0).permutation(np.arange(2.0, 14.0))
    net = nets.empty(13)
    nets.grid(net, 0)
    pp.create_lines_from_parameters(net, [0] * 12, range(1, 13), 1.0, 0.0, 1.0, 0.0, 1.0, max_p_mw=1.0)
    pp.create_loads(net, range(1, 13), loads)
    error = failure(net, run)
    assert error.violations.element.tolist() == np.argsort(-loads).tolist()
    assert str(error).count("max_p_mw") == 8 and "and 4 smaller ones" in str(error)


@built_once
def large():
    return pn.iceland()


def feeding_a_leaf(net):
    """Return the line and the bus of the largest load that hangs on one line, without any generator."""
    ends = np.r_[net.line.from_bus, net.line.to_bus, net.trafo.hv_bus, net.trafo.lv_bus]
    leaves = set(np.flatnonzero(np.bincount(ends) == 1)) - {*net.gen.bus, *net.sgen.bus, *net.ext_grid.bus}
    loads = net.load[net.load.bus.isin(leaves & {*net.line.from_bus, *net.line.to_bus})]
    load = loads.loc[loads.p_mw.idxmax()]
    return net.line.index[(net.line.from_bus == load.bus) | (net.line.to_bus == load.bus)][0], load


@both_forms
def test_one_planted_flow_limit_is_named_alone(run):
    net = large()
    line, load = feeding_a_leaf(net)
    net.line.loc[line, "max_p_mw"] = load.p_mw / 2
    ((*cell, _, value),) = failure(net, run).violations.to_numpy()
    assert cell == ["line", line, "max_p_mw"]
    assert value == approx(load.p_mw, rel=0.05)


def test_a_rating_far_too_low_is_not_eased_by_breaking_voltage_limits():
    net = large()
    line, load = feeding_a_leaf(net)
    rated_mva = np.sqrt(3) * net.line.max_i_ka[line] * net.bus.vn_kv[load.bus]
    net.line.loc[line, "max_loading_percent"] = 100 * load.p_mw / rated_mva / 20
    assert failure(net).violations.to_numpy()[:, :3].tolist() == [["line", line, "max_loading_percent"]]


def test_a_unit_forced_to_overload_a_large_net_is_named_alone():
    net = CASES["case1354_pegase"].load()
    bus = net.gen.bus[4]
    (rating,) = net.line.max_s_mva[(net.line.from_bus == bus) | (net.line.to_bus == bus)]
    net.gen.loc[4, ["min_p_mw", "max_p_mw"]] = 20000.0
    assert failure(net, mo.rundcopp).violations.to_numpy().tolist() == [["gen", 4, "min_p_mw", 20000, approx(rating)]]


def test_one_planted_voltage_limit_is_named_alone():
    net = large()
    bus = feeding_a_leaf(net)[1].bus
    net.bus.loc[bus, ["min_vm_pu", "max_vm_pu"]] = 1.2, 1.25
    assert failure(net).violations.to_numpy()[:, :3].tolist() == [["bus", bus, "min_vm_pu"]]


@pytest.mark.parametrize(("line", "mva"), [(4, 1.5), (4, 0.1), (4, 0.0), (1, 0.01), (1, 0.0)])
def test_a_rating_far_below_any_flow_is_named_alone(line, mva):
    """The line's own charging is beyond the rating. Lower voltages would lessen it, and break many more limits."""
    net = pn.case9()
    net.line.loc[line, "max_s_mva"] = mva
    with pytest.raises(mo.Infeasible) as caught:
        mo.runopp(net)
    for broken in (caught.value.violations, mo.runopp(net, soft_limits=True).violations):
        assert broken[["table", "element", "limit"]].to_numpy().tolist() == [["line", line, "max_s_mva"]]
    assert net.res_bus.vm_pu.between(0.9 - 1e-6, 1.1 + 1e-6).all()


@both_forms
@pytest.mark.parametrize("column", ["max_s_mva", "max_p_mw"])
def test_a_rating_of_zero_on_the_only_line(run, column):
    with pytest.raises(mo.Infeasible, match=f"line 0: {column} is 0") as caught:
        run(nets.feeder(50.0, x=0.01, max_i_ka=9.0, **{column: 0.0}))
    assert caught.value.violations.value.tolist() == approx([50], rel=1e-3)


@both_forms
def test_a_bound_of_zero_that_holds_has_its_shadow_price(run):
    net = nets.feeder(max_p_mw=0.0)
    nets.unit(net, "sgen", 1, 9.0, price=80.0)
    assert run(net).binding.query("table == 'line'").shadow_price.tolist() == approx([80 - 50], abs=1e-3)


def test_constraints_that_contradict_each_other_claim_no_best_value():
    output = mo.Custom("output", lambda s: s.res("gen", "p_mw", 0))
    with pytest.raises(mo.Infeasible, match="compromise") as caught:
        mo.runopp(pn.case9(), constraints=[output >= 150, output <= 100])
    assert "within reach" not in str(caught.value)


def test_the_limits_of_a_margin_are_not_soft():
    net = pn.case9()
    net.line.loc[0, "max_p_mw"] = 5.0  # its unit cannot go below 10 MW, at any load
    with pytest.raises(pp.OPFNotConverged, match="LoadingMargin, are never soft"):
        mo.runopp(net, soft_limits=True, objective=mo.Cost() - 10 * mo.LoadingMargin(limits=["p", "flow"]))


def test_soft_limits_take_a_rating_that_no_flow_can_reach():
    report = mo.runopp(nets.feeder(max_i_ka=9999.0), soft_limits=True)
    assert (report.cost, len(report.violations)) == (approx(250), 0)


def test_soft_limits_give_a_feasible_net_its_ordinary_answer():
    report = mo.runopp(pn.case9(), soft_limits=True)
    assert report.violations.empty
    assert report.cost == approx(5311.912, abs=1e-3)


@pytest.mark.parametrize(("verdict", "times"), [(Status.FAILED, 2), (Status.FAILED, 3), (Status.INFEASIBLE, 1)])
def test_a_solver_failure_on_a_feasible_net_is_retried(verdict, times, monkeypatch):
    tried = []

    class Unreliable(backends.CasadiIpopt):
        def _run(self, numbers, options):
            tried.append((numbers.x.tolist(), options))
            outcome = super()._run(numbers, options)
            return replace(outcome, status=verdict, x=numbers.x) if len(tried) <= times else outcome

    monkeypatch.setitem(backends.BACKENDS, "ipopt", Unreliable)
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 4.0, price=10.0)
    assert mo.runopp(net, solver="ipopt").cost == approx(4 * 10 + 50)
    assert len(tried) > times and len({repr(each) for each in tried}) == len(tried)


@both_forms
def test_an_unbounded_problem_names_the_units_without_limits(run):
    net = nets.feeder()
    nets.unit(net, "sgen", 0, 3.0, price=5.0)
    nets.unit(net, "sgen", 0, np.nan, price=10.0, index=7)
    with pytest.raises(mo.Unbounded) as caught:
        run(net)
    assert {fault[:3] for fault in caught.value.faults} == {("sgen", 7, "max_p_mw"), ("ext_grid", 0, "min_p_mw")}


@pytest.mark.parametrize(("name", "feasible"), [("example_simple", True), ("case5", True), ("case4gs", False)])
def test_nets_that_come_with_pandapower(name, feasible):
    assert judge(getattr(pn, name)()).empty == feasible


@both_forms
def test_the_least_violation_does_not_make_a_generator_consume(run):
    """The ext_grid must give 4 MW to a load of 1 MW, so both gens stop, and 3 MW are still left over."""
    net = nets.feeder(1.0)
    net.ext_grid["min_p_mw"] = 4.0
    nets.unit(net, "sgen", 1, 9.0, price=10.0)
    nets.unit(net, "sgen", 1, 400.0, price=10.0)
    net.sgen["min_p_mw"] = [8.0, 396.0]
    run(net, soft_limits=True)
    assert net.res_sgen.p_mw.min() >= 0
    assert net.res_sgen.p_mw.sum() + net.res_ext_grid.p_mw.sum() == approx(1.0, abs=1e-3)


@both_forms
@pytest.mark.parametrize("table", ["load", "sgen", "storage"])
def test_a_shortage_is_not_met_by_a_load_or_by_a_unit_without_power(run, table):
    net = nets.feeder(5.0)
    net.ext_grid["max_p_mw"] = 3.0
    limits = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 2.0 * (table == "load")}
    limits |= {"min_q_mvar": 0.0, "max_q_mvar": 0.0} | ({"max_e_mwh": 1.0} if table == "storage" else {})
    getattr(pp, f"create_{table}")(net, 1, 0.0, **limits)
    assert failure(net, run).violations.to_numpy().tolist() == [["ext_grid", 0, "max_p_mw", 3, approx(5, abs=1e-4)]]


@both_forms
def test_a_slack_gen_takes_a_surplus_that_nothing_else_can(run):
    net = nets.feeder(1.0)
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, slack=True, controllable=True, min_p_mw=0.0, max_p_mw=9.0)
    pp.create_sgen(net, 1, 3.0)
    assert failure(net, run).violations.to_numpy().tolist() == [["gen", 0, "min_p_mw", 0, approx(-2, abs=1e-4)]]


def test_a_constraint_has_the_name_and_the_place_that_the_user_gave_it():
    constraints = {"budget": mo.Total(mo.Cost()) <= 1e9, "price cap": mo.Cost() <= 100}
    error = failure(nets.feeder(), mo.rundcopp, constraints=constraints)
    assert "constraint 1, price cap: the least value within reach is 250" in str(error)
    profiles = {("load", "p_mw"): pd.DataFrame([5.0, 1.0])}
    error = failure(nets.feeder(), mo.run_multiperiod, profiles=profiles, dc=True, constraints=constraints)
    assert error.violations[["element", "limit"]].to_numpy().tolist() == [[1, "price cap"]]
    assert repr(mo.Cost() <= 1234567) == "cost <= 1234567"


@pytest.mark.parametrize("min_vm_pu", [0.85, 0.0])
def test_the_least_violation_starts_from_the_power_flow_and_not_on_the_lower_branch(min_vm_pu):
    net = nets.feeder(30.0, 20.0, max_loading_percent=np.nan)
    pp.create_shunt(net, 1, -60.0)
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = min_vm_pu, 1.15
    net.line["max_s_mva"] = np.nan if min_vm_pu else 45.0
    pp.runpp(net, numba=False)
    vm_pu = net.res_bus.vm_pu[1]
    net.res_bus.loc[1, ["vm_pu", "va_degree"]] = 0.2, -45.0
    broken = failure(net, init="results").violations.query("table == 'bus'")
    assert broken.to_numpy().tolist() == [["bus", 1, "max_vm_pu", 1.15, approx(vm_pu)]]


def test_no_limit_is_named_for_a_remnant():
    """Three units can make up the shortage. The plain minimum leaves 0.02 MW of it to a fourth."""
    net = pn.case39()
    net.load[["p_mw", "q_mvar"]] *= 1.25
    broken = failure(net).violations
    excess_mw = broken.value - broken.bound
    assert set(broken.limit) == {"max_p_mw"} and excess_mw.min() > 0.01 * excess_mw.max()
