"""Commitment with contingencies, against every commitment as a plain net and against pandapower's power flow."""

import copy
from contextlib import suppress
from itertools import pairwise, product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from secured_commitment import add_unit, assert_replays, plain_costs, ring

import pp_multiobj as mo
from pp_multiobj.security import security

ALL = ["n-1", "units"]


def as_it_is(net):
    return {}


def corrective(net):
    net.gen["corrective_range"] = 15.0
    return {}


def corrective_without_limits(net):
    net.gen[["corrective_range", "max_p_mw_nminus1", "min_p_mw_nminus1"]] = 15.0, 1e9, -1e9
    return {}


def corrective_sgen(net):
    net.gen.loc[2, "in_service"], net.gen.loc[2, "committable"] = False, False
    add_unit(net, 4, 10.0, 30.0, 35.0, 100.0, "sgen")
    net.sgen["corrective_range"] = 10.0
    return {}


def corrective_hvdc(net):
    pp.create_dcline(net, 1, 4, 10.0, 1.0, 0.0, 1.02, 1.0, max_p_mw=20.0)
    net.dcline["corrective_range"] = 10.0
    net.line["max_i_ka"] = 0.3
    return {}


def shared(net):
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = [1.0, 2.0, 1.0], 0.5
    return {"distributed_slack": True}


def shared_by_gens_alone(net):
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = [1.0, 2.0, 1.0], 0.0
    return {"distributed_slack": True}


def shared_with_emergency_limits(net):
    net.gen["max_p_mw_nminus1"], net.gen["min_p_mw_nminus1"] = net.gen.max_p_mw + 10, 5.0
    net.poly_cost["cp2_eur_per_mw2"] = 0.02
    return shared(net)


def fixed_unit(net):
    net.gen.loc[1, ["controllable", "p_mw", "vm_pu"]] = False, 30.0, 1.01
    return {}


def busbar_faults(net):
    return {"contingencies": ["n-1", ("bus", 1), ("bus", 2)]}


def unit_behind_a_radial_line(net):
    net.gen.loc[2, "bus"] = bus = pp.create_bus(net, 110.0, min_vm_pu=0.94, max_vm_pu=1.06)
    line = pp.create_line_from_parameters(net, 3, bus, 5.0, 0.08, 0.4, 9.0, 0.5)
    return {"contingencies": [*ALL, ("line", line)]}


def assert_is_best(change, load_mw, run):
    net = ring(load_mw)
    keywords = {"contingencies": ALL} | change(net)
    best = min(plain_costs(net, run, **keywords).values())
    report = run(net, gap=0.0, **keywords)
    assert report.cost == pytest.approx(best, rel=1e-5)
    assert_replays(net, report, run is mo.rundcopp)
    return report


@pytest.mark.slow
def test_lines_enter_a_dc_commitment_as_rows(monkeypatch):
    monkeypatch.delattr(security, "SecuredState")
    net = ring(90.0, rating_ka=0.25)
    report = mo.rundcopp(net, contingencies="n-1")
    assert "binding" in set(report.contingencies.status)
    assert report.cost == pytest.approx(min(plain_costs(net, mo.rundcopp, contingencies="n-1").values()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "load_mw"),
    [
        (as_it_is, 130.0),
        (corrective, 130.0),
        (corrective_without_limits, 90.0),
        (corrective_sgen, 90.0),
        (corrective_hvdc, 110.0),
        (shared, 70.0),
        (shared_by_gens_alone, 70.0),
        (shared_by_gens_alone, 100.0),
        (shared_with_emergency_limits, 100.0),
        (fixed_unit, 90.0),
        (busbar_faults, 70.0),
        (unit_behind_a_radial_line, 110.0),
    ],
)
def test_dc_commitment_is_the_best_secure_one(change, load_mw):
    assert assert_is_best(change, load_mw, mo.rundcopp).gap < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("change", "load_mw"), [(as_it_is, 70.0), (shared_by_gens_alone, 60.0)])
def test_ac_commitment_is_the_best_secure_one(change, load_mw):
    assert_is_best(change, load_mw, mo.runopp)


def with_its_commitment(net):
    plain = copy.deepcopy(net)
    plain.gen["in_service"], plain.gen["committable"] = net.res_gen.committed.to_numpy(dtype=bool), False
    return plain


@pytest.mark.slow
@pytest.mark.parametrize("most_nodes", [200, 0], ids=["states", "cuts"])
def test_idle_unit_without_q_limits_leaves_its_neighbour_its_limit(most_nodes, monkeypatch):
    monkeypatch.setattr(security, "_MOST_NODES_OF_A_STATE", most_nodes)
    net = ring(110.0)
    net.gen.loc[1, "max_q_mvar"] = 8.0
    net.gen.loc[2, ["bus", "min_q_mvar", "max_q_mvar"]] = 2, np.nan, np.nan
    report = mo.runopp(net, contingencies=ALL)
    assert net.res_gen.committed.tolist() == [True, True, False]
    assert report.net_after("gen 0").res_gen.q_mvar.tolist() == pytest.approx([0.0, 8.0, 0.0], abs=1e-5)
    assert report.cost == pytest.approx(mo.runopp(with_its_commitment(net), contingencies=ALL).cost, rel=1e-3)
    assert_replays(net, report, is_dc=False)


@pytest.mark.slow
def test_loss_of_an_idle_unit_changes_nothing_and_keeps_it_from_starting():
    net = ring(110.0)
    report = mo.runopp(net, contingencies="units")
    assert net.res_gen.committed.tolist() == [True, True, False]
    assert report.contingencies.lost_generation_mw.tolist() == pytest.approx(net.res_gen.p_mw.tolist())
    after = report.net_after("gen 2")
    assert after.res_bus.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)
    assert not after.gen.idle[2]
    assert report.net_after("gen 1").gen.idle.tolist() == [False, False, True]


@pytest.mark.slow
def test_soft_limits_start_no_unit_after_an_outage():
    net = ring(110.0)
    net.gen = net.gen.iloc[:2].assign(corrective_range=50.0, min_p_mw=[45.0, 115.0], max_p_mw=[90.0, 120.0])
    net.poly_cost = net.poly_cost.iloc[:3]
    report = mo.rundcopp(net, contingencies=[("gen", 0)], soft_limits=True)
    after = report.net_after("gen 0")
    idle = ~net.res_gen.committed.to_numpy(dtype=bool)
    assert after.res_gen.p_mw[idle].abs().sum() < 1e-6
    assert len(report.violations)


@pytest.mark.slow
def test_steps_with_starts_and_reserve_match_enumeration():
    net, factors = ring(100.0), [0.6, 1.3, 0.5]
    net.gen[["start_eur", "initial_on_hours", "max_reserve_mw"]] = 100.0, -1.0, 30.0
    keywords = {"contingencies": ALL, "constraints": [mo.Reserve() >= 35.0]}
    by_step = []
    for factor in factors:
        step = ring(100.0 * factor)
        step.gen["max_reserve_mw"] = 30.0
        costs = {}
        for states in (each for each in product((False, True), repeat=3) if sum(each) > 1):
            step.gen["in_service"], step.gen["committable"] = states, False
            with suppress(mo.Infeasible):
                costs[states] = mo.rundcopp(step, **keywords).cost
        by_step.append(costs)
    best = min(
        sum(costs[states] for costs, states in zip(by_step, plan, strict=True))
        + 100.0 * sum(np.greater(now, before).sum() for before, now in pairwise([(False,) * 3, *plan]))
        for plan in product(*by_step)
    )
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer(factors, net.load.p_mw))}
    schedule = mo.run_multiperiod(net, profiles, dc=True, gap=0.0, **keywords)
    assert schedule.cost == pytest.approx(best, rel=1e-6)
    after = schedule.net_after(2, "gen 0")
    expected = after.res_line.p_from_mw.tolist()
    pp.rundcpp(after)
    assert after.res_line.p_from_mw.tolist() == pytest.approx(expected, abs=1e-6)
    assert after.gen.in_service.tolist() == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("change", [as_it_is, fixed_unit])
def test_loading_margin_counts_only_the_running_units(change):
    net = ring(70.0)
    change(net)
    wanted = {"constraints": [mo.LoadingMargin(limits=["q", "voltage"]) >= 2.6]}
    report = mo.runopp(net, **wanted)
    assert net.res_gen.committed.sum() == 2
    plain = mo.runopp(with_its_commitment(net), **wanted)
    assert report.cost == pytest.approx(plain.cost, rel=1e-5)
    assert report.objective["loading_margin"] == pytest.approx(plain.objective["loading_margin"], abs=1e-3)
