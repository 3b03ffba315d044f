"""Taps that move together, and curtailment pro rata."""

import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from period_checks import both_forms, frame
from pytest import approx

import pp_multiobj as mo

TAPS = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_changer_type": "Ratio"}
MOST_Q = -mo.Custom("q", lambda s: s.res("ext_grid", "q_mvar", 0))


def substation(*groups):
    net = nets.empty(2, band=(0.96, 1.06))
    net.bus.loc[0, "vn_kv"] = 110.0
    nets.grid(net, 0)
    for group in groups:
        nets.trafo(net, 0, 1, tap_step_percent=1.5, optimize=True, tap_group=group, **TAPS)
    pp.create_load(net, 1, 30.0, 10.0)
    return net


def best_common_step(net, steps, offsets=0):
    """Return the step with the least losses that keeps the voltage, by power flows."""
    losses = {}
    for step in steps:
        net.trafo["tap_pos"] = step + np.array(offsets)
        pp.runpp(net, numba=False)
        if 0.96 <= net.res_bus.vm_pu[1] <= 1.06:
            losses[step] = net.res_trafo.pl_mw.sum()
    return min(losses, key=losses.get)


@pytest.mark.parametrize("groups", [(0, 0), ("north", "north"), (1, "1")])
def test_one_group_ends_on_the_best_common_step(groups):
    net = substation(*groups)
    mo.runopp(net, objective=mo.Losses(), discrete_taps=True)
    assert_replays(net)
    assert net.res_trafo.tap_pos.tolist() == [best_common_step(net, range(-9, 10))] * 2


def test_a_group_counts_from_neutral_and_keeps_every_range():
    net = substation(1, 1, 1)
    net.trafo.loc[1, ["tap_neutral", "tap_pos", "tap_min", "tap_max"]] = 10, 10, 8, 29
    mo.runopp(net, objective=mo.Losses(), discrete_taps=True)
    found = net.res_trafo.tap_pos - [0, 10, 0]
    assert found.tolist() == [best_common_step(net, range(-2, 10), [0, 10, 0])] * 3
    net.trafo.loc[1, "tap_min"] = 20
    with pytest.raises(mo.InvalidNet, match="trafo 0, tap_max: leaves no position"):
        mo.runopp(net)


@pytest.mark.parametrize(("groups", "apart"), [((1, 1), False), ((1, 2), True), ((None, None), False)])
def test_parallel_transformers_part_only_in_different_groups(groups, apart):
    net = substation(*groups)
    net.trafo.loc[1, "vk_percent"] = 11.0
    mo.runopp(net, objective=MOST_Q)
    assert apart == (np.ptp(net.res_trafo.tap_pos) > 1)


def test_each_step_has_its_own_position():
    net = substation(1, 1)
    net.trafo.loc[1, "vk_percent"] = 8.0
    schedule = mo.run_multiperiod(net, {("load", "q_mvar"): frame([-20.0, 40.0])}, objective=MOST_Q)
    taps = schedule["res_trafo.tap_pos"]
    assert taps[0].tolist() == taps[1].tolist() and taps[0][0] > taps[0][1] + 2


def test_a_corrective_move_keeps_the_group_together():
    net = substation(1, 1, 1)
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 0.995, 1.005
    net.load["q_mvar"], net.trafo["corrective_range"], net.trafo["vk_percent"] = 30.0, 4.0, [12.0, 12.0, 16.0]
    report = mo.runopp(net, contingencies=[("trafo", 0)])
    after = report.net_after(report.contingencies.index[0]).trafo.tap_pos
    assert after[1] == approx(after[2], abs=1e-5) and after[1] < net.res_trafo.tap_pos[1] - 0.3


def farm():
    """9 MW of generation may be sold, of 15 that are available."""
    net = nets.feeder(0.0, x=0.01)
    net.ext_grid["min_p_mw"] = -9.0
    for table, available, price in (("sgen", 2.0, 0.0), ("sgen", 8.0, 5.0), ("gen", 5.0, 9.0), ("sgen", 0.0, 1.0)):
        nets.unit(net, table, 1, available, price, q=1.0, curtailment_group="wind")
    return net


@both_forms
def test_a_group_is_curtailed_pro_rata(dc):
    net = farm()
    (mo.rundcopp if dc else mo.runopp)(net)
    assert [*net.res_sgen.p_mw, *net.res_gen.p_mw] == approx([1.2, 4.8, 0, 3], abs=1e-4)
    assert net.res_bus.lam_p[1] == approx((8 * 5 + 5 * 9) / 15, abs=1e-3)


@both_forms
def test_the_share_changes_from_step_to_step(dc):
    net = farm()
    profiles = {("sgen", "max_p_mw"): frame([11.0, 0.0, 1.0], element=1), ("gen", "max_p_mw"): frame([5.0, 0.0, 1.0])}
    schedule = mo.run_multiperiod(net, profiles, dc=dc)
    assert schedule["res_sgen.p_mw"][0].tolist() == approx([1, 2, 2], abs=1e-4)


@both_forms
def test_corrective_curtailment_is_pro_rata_too(dc):
    net = farm()
    nets.line(net, 0, 1, x=0.01)
    net.line["max_p_mw"], net.sgen["corrective_range"], net.gen["corrective_range"] = 6.0, 9.0, 9.0
    report = (mo.rundcopp if dc else mo.runopp)(net, contingencies=[("line", 0)])
    after = report.net_after(report.contingencies.index[0])
    assert net.res_gen.p_mw[0] == approx(3, abs=1e-3)
    assert [*after.sgen.p_mw, *after.gen.p_mw] == approx([0.8, 3.2, 0, 2], abs=1e-3)


def test_a_group_needs_the_available_power():
    net = farm()
    net.sgen.loc[1, "max_p_mw"] = np.nan
    with pytest.raises(mo.InvalidNet, match="sgen 1, max_p_mw"):
        mo.rundcopp(net)


def test_a_changed_group_makes_the_results_stale_and_a_saved_one_does_not():
    net = farm()
    net.sgen["curtailment_group"] = [0, 0, np.nan]
    mo.rundcopp(net)
    mo.apply_setpoints(pp.from_json_string(pp.to_json(net)))
    net.sgen.loc[1, "curtailment_group"] = np.nan
    with pytest.raises(ValueError, match="curtailment_group"):
        mo.apply_setpoints(net)


def test_whole_steps_need_neutral_positions_that_are_whole_steps_apart():
    net = substation("a", "a")
    net.trafo["tap_neutral"] = [0.0, 0.5]
    mo.runopp(net)
    assert net.res_trafo.tap_pos.diff()[1] == approx(0.5)
    with pytest.raises(mo.InvalidNet, match="trafo 1, tap_neutral: differs from another in its tap_group"):
        mo.runopp(net, discrete_taps=True)
