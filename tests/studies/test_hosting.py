"""The hosting capacity of buses."""

from concurrent.futures import ThreadPoolExecutor

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from bisection import capacity_by_power_flows
from checks import assert_inputs_unchanged, input_tables
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve
from period_checks import both_forms, frame
from pytest import approx

import pp_multiobj as mo

LINE_MW = 20 * np.sqrt(3)  # of 1 kA


def two_feeders():
    """Bus 1 is behind a weak line, and bus 3 at the end of a long one."""
    net = nets.empty(4, band=(0.9, 1.05))
    nets.grid(net, 0)
    nets.line(net, 0, 1, r=0.1, x=0.1, max_i_ka=0.2)
    nets.line(net, 0, 2, r=1.0, x=1.0)
    nets.line(net, 2, 3, r=3.0, x=2.0)
    pp.create_loads(net, [1, 3], 1.0, 0.2)
    pp.create_sgen(net, 2, 0.5, index=4)
    return net


def test_each_bus_agrees_with_bisection_and_names_its_limit():
    net = two_feeders()
    dead = pp.create_bus(net, 20.0)
    before = input_tables(net)
    found = mo.hosting_capacity(net, [3, 1, 0, dead, 2])
    assert_inputs_unchanged(net, before)
    assert found.index.tolist() == [3, 1, 0, dead, 2] and net.res_bus.empty
    assert found.p_mw[[1, 2, 3]].tolist() == approx([capacity_by_power_flows(net, bus) for bus in (1, 2, 3)], abs=1e-3)
    assert found.loc[1, "table":].tolist() == ["line", 0, "max_loading_percent"]
    assert found.loc[3, "table":].tolist() == ["bus", 3, "max_vm_pu"]
    assert found.p_mw[[0, dead]].tolist() == [np.inf, 0]


def test_a_power_factor_range_helps_against_the_voltage():
    net = two_feeders()
    found = mo.hosting_capacity(net, 3, min_cos_phi=0.95).p_mw[3]
    assert found == approx(capacity_by_power_flows(net, 3, -np.tan(np.arccos(0.95))), abs=1e-3)


@both_forms
def test_together_the_buses_share_a_line_and_each_has_its_own_limit(dc):
    net = two_feeders()
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.0, 1e-3
    found = mo.hosting_capacity(net, [1, 2, 3], together=True, dc=dc)
    assert [found.p_mw[1], found.p_mw[[2, 3]].sum()] == approx([0.2 * LINE_MW + 1, LINE_MW + 0.5], abs=5e-3)
    assert found.element.tolist() == [0, 1, 1]


@pytest.mark.parametrize("price", [50.0, 70.0])
def test_a_second_ext_grid_holds_its_angle(price):
    net = two_feeders()
    nets.grid(net, 3, price)
    assert mo.hosting_capacity(net, [2]).p_mw[2] == approx(capacity_by_power_flows(net, 2), abs=1e-3)
    assert "fixed_angle" not in net.ext_grid


@both_forms
def test_an_outage_and_the_lightest_step_set_the_capacity(dc):
    net = nets.feeder(3.0, x=1e-3)
    nets.line(net, 0, 1, x=1e-3, max_i_ka=0.5)
    profiles = {("load", "p_mw"): frame([3.0, 1.0, 2.0], ["morning", "noon", "night"])}
    found = mo.hosting_capacity(net, [1], dc=dc, contingencies="n-1", profiles=profiles).loc[1]
    assert found.p_mw == approx(0.5 * LINE_MW + 1, abs=2e-3)
    assert found[["element", "contingency", "step"]].tolist() == [1, "line 0", "noon"]


def test_with_wide_limits_the_nose_stops_it():
    net = nets.feeder(0.0, x=20.0, max_loading_percent=1e9)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.1, 1.9
    found = mo.hosting_capacity(net, [1]).loc[1]
    assert found.p_mw == approx(20**2 / (2 * 20), abs=1e-3) and found.limit == "voltage stability"


def test_a_limit_that_is_broken_already_is_an_error_or_may_stay_so():
    net = two_feeders()
    net.load.loc[0, "p_mw"] = 8.0
    with pytest.raises(mo.Infeasible, match="line 0"):
        mo.hosting_capacity(net, [3])
    expected = mo.hosting_capacity(two_feeders(), [3]).p_mw[3]
    assert mo.hosting_capacity(net, [3], soft_limits=True).p_mw[3] == approx(expected, abs=1e-3)


def test_an_executor_gives_the_same():
    with ThreadPoolExecutor(2) as pool:
        found = mo.hosting_capacity(two_feeders(), executor=pool)
    expected = mo.hosting_capacity(two_feeders())
    assert found.p_mw.tolist() == approx(expected.p_mw.tolist(), abs=1e-5) and found.limit.equals(expected.limit)


def test_bad_arguments_are_named():
    with pytest.raises(mo.InvalidNet, match="bus 9"):
        mo.hosting_capacity(two_feeders(), [1, 9])
    with pytest.raises(ValueError, match="min_cos_phi"):
        mo.hosting_capacity(two_feeders(), min_cos_phi=90)
    with pytest.raises(TypeError, match="objective"):
        mo.hosting_capacity(two_feeders(), objective=mo.Cost())
    assert mo.hosting_capacity(two_feeders(), []).empty


@both_forms
@pytest.mark.parametrize(
    ("constraint", "p_mw"),
    [
        (mo.Curtailment() <= 1, 10),
        (mo.Custom("p", lambda s: s.res("sgen", "p_mw")).between(1, 4), 13),
        (mo.Custom("p", lambda s: s.res("sgen", "p_mw") - np.array([2.0, 1.0])) >= 0, 12),
        (mo.Custom("p", lambda s: s.res("sgen", "p_mw", [True, False])) >= 4, 11),
        (mo.Redispatch() <= 20, 11),
    ],
)
def test_constraints_on_units_leave_the_new_ones_out(dc, constraint, p_mw, caplog):
    """The line and the load take 15 MW, less what the old units have to give of their 6."""
    net = nets.feeder(5.0, max_p_mw=10.0)
    for size in (4.0, 2.0):
        nets.unit(net, "sgen", 1, size, p_mw=size, up_eur_per_mw=10.0, down_eur_per_mw=10.0)
    net.ext_grid[["up_eur_per_mw", "down_eur_per_mw"]] = 0.0
    for profiles in (None, {("load", "p_mw"): frame([6.0, 5.0])}):
        found = mo.hosting_capacity(net, 1, dc=dc, curtail=True, constraints=[constraint], profiles=profiles)
        assert found.p_mw.item() == approx(p_mw, abs=1e-4)
    assert "sgen 2" not in caplog.text


@pytest.mark.parametrize("closed", [[False, True], [True, False]])
def test_a_bus_that_is_cut_off_in_any_step_has_no_capacity(closed):
    net = nets.feeder(5.0, max_p_mw=10.0)
    pp.create_switch(net, 1, pp.create_bus(net, 20.0), "b")
    found = mo.hosting_capacity(net, [1, 2], dc=True, profiles={("switch", "closed"): frame(closed)})
    assert found.p_mw.tolist() == approx([15, 0]) and found.limit[2] == "not supplied"


def test_a_capacity_does_not_depend_on_the_buses_before_it():
    """With free voltages, there are several local optima."""
    net = pn.case9()
    alone = [mo.hosting_capacity(net, bus).p_mw.item() for bus in (3, 8)]
    assert mo.hosting_capacity(net).p_mw[[3, 8]].tolist() == approx(alone, abs=1e-3)


@pytest.mark.slow
def test_new_load_agrees_with_bisection():
    net = two_feeders()
    found = mo.hosting_capacity(net, [1, 3], kind="load")
    expected = [capacity_by_power_flows(net, bus, sign=-1) for bus in (1, 3)]
    assert found.p_mw.tolist() == approx(expected, abs=1e-3)
    assert found.limit.tolist() == ["max_loading_percent", "min_vm_pu"]


@pytest.mark.slow
@both_forms
@pytest.mark.parametrize(("kind", "p_mw", "step"), [("generation", 13 / 0.8, "noon"), ("load", 4 / 0.5, "evening")])
def test_a_shape_moves_the_step_that_counts(dc, kind, p_mw, step):
    net, steps = nets.feeder(5.0, max_p_mw=10.0), ["night", "noon", "evening"]
    profiles = {("load", "p_mw"): frame([1.0, 3.0, 6.0], steps)}
    by_step = pd.Series([0.0, 0.8, 0.5], steps)
    for shape in (by_step[::-1], by_step.tolist(), by_step.to_frame(1)):
        found = mo.hosting_capacity(net, 1, dc=dc, kind=kind, shape=shape, profiles=profiles).loc[1]
        assert found.p_mw == approx(p_mw, abs=1e-4) and found.step == step


def test_a_shape_can_give_the_steps_and_is_checked():
    net = nets.feeder(5.0, max_p_mw=10.0)
    assert mo.hosting_capacity(net, 1, dc=True, shape=[0.2, 0.5]).p_mw.item() == approx(30)
    profiles = {("load", "p_mw"): frame([1.0, 3.0])}
    for shape, message in [
        ([1.0], "1 values"),
        (pd.Series([1.0]), "lacks the step 1"),
        ([1.0, np.nan], "at step 1"),
        (frame([1.0, 1.0]), "bus 1"),
        (0.5, "each step"),
    ]:
        with pytest.raises(ValueError, match=message):
            mo.hosting_capacity(net, 1, shape=shape, profiles=profiles)
    with pytest.raises(ValueError, match="kind"):
        mo.hosting_capacity(net, 1, kind="sgen")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "table", "sign"), [("generation", "sgen", 1), ("load", "load", -1)])
def test_a_new_unit_follows_its_own_curve_with_a_rating_that_grows(kind, table, sign):
    net = two_feeders()
    curve = QModelQVCurve(QVCurve([0.85, 0.97, 1.03, 1.07], sign * np.array([0.3, 0.0, 0.0, -0.3])))
    found = mo.hosting_capacity(net, 3, kind=kind, q_model=curve, min_cos_phi=0.9, run_control=False).loc[3]
    assert net.controller.empty and found.p_mw > 1.05 * mo.hosting_capacity(net, 3, kind=kind).p_mw[3]
    unit = getattr(pp, f"create_{table}")(net, 3, found.p_mw, sn_mva=found.p_mw / 0.9)
    DERController(net, unit, table, q_model=curve)
    pp.runpp(net, run_control=True, numba=False)
    assert net.res_bus.vm_pu[3] == approx(net.bus[found.limit][3], abs=1e-5)
    with pytest.raises(TypeError, match="q_model"):
        mo.hosting_capacity(net, 3, q_model="Q(U)")
