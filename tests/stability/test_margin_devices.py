"""Devices at the critical point: they keep their settings, unless they are free."""

import numpy as np
import pandapower as pp
import pytest
from device_nets import ANGLE
from margin_checks import assert_critical_point_replays, assert_margin, dispatched, flow, ring
from margin_devices import LIMITS, MOVABLE, OTHERS, dcline, pst, regulating_link, shunt, solved, ssc, svc, tap, tcsc
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("add", MOVABLE + OTHERS)
def test_settings_are_kept(add):
    net, _ = solved(add)
    assert net.res_margin.margin[0] > 0
    assert_critical_point_replays(net)
    assert mo.loading_margin(dispatched(net), limits=LIMITS) == approx(net.res_margin.margin[0], abs=1e-5)


@pytest.mark.parametrize(("add", "column"), [(tap, "tap_pos"), (shunt, "step")])
def test_whole_steps_are_kept(add, column):
    net, (table, index) = solved(add, True)
    assert net[f"res_{table}_critical"][column][index] == approx(round(net[f"res_{table}"][column][index]), abs=1e-7)
    assert_critical_point_replays(net)


def test_a_regulating_svc_holds_its_voltage_until_it_is_a_capacitor():
    net = ring()
    svc(net, optimize=False)
    mo.runopp(net, objective=mo.Cost() + 0 * mo.LoadingMargin(limits=LIMITS))
    assert ("svc", "max_angle_degree") in zip(net.res_margin_limits.table, net.res_margin_limits.limit, strict=True)

    def saturate(loaded):
        loaded.svc[["controllable", ANGLE]] = False, 180.0

    assert_critical_point_replays(net, saturate)


@pytest.mark.parametrize("columns", [{"sn_mva": 30.0}, {"sn_mva": 50.0, "min_q_mvar": -30.0}], ids=str)
def test_a_regulating_ssc_acts_as_a_condenser_of_its_rating(columns):
    net, condenser = ring(), ring()
    pp.create_ssc(net, 4, 0.0, 30.0, **columns)
    pp.create_gen(condenser, 4, 0.0, min_q_mvar=-30.0, max_q_mvar=30.0)
    assert_margin(mo.loading_margin(net), condenser)


def test_the_rating_of_a_regulating_converter_ends_the_margin():
    net = ring()
    regulating_link(net)
    net.vsc["sn_mva"] = 60.0
    mo.runopp(net, objective=mo.Cost() - 20 * mo.LoadingMargin())
    assert net.res_margin_limits.iloc[0].tolist() == ["vsc", 1, "sn_mva", 60.0, approx(60.0)]
    assert np.hypot(*assert_critical_point_replays(net).res_vsc.loc[1, ["p_mw", "q_mvar"]]) == approx(60.0)


def test_a_regulating_tcsc_holds_its_flow_to_the_end_of_its_range():
    net = ring()
    tcsc(net, optimize=False)
    net.gen["controllable"], net.tcsc[ANGLE] = False, 150.0
    held = flow(net).res_tcsc.p_to_mw[0]
    net.tcsc[["controllable", "set_p_to_mw"]] = True, held
    mo.runopp(net, objective=mo.Cost() + 0 * mo.LoadingMargin())
    assert net.res_margin.margin[0] > 0.01
    assert net.res_margin_limits.iloc[0].tolist()[:3] == ["tcsc", 0, "max_angle_degree"]

    def at_its_end(loaded):
        loaded.tcsc[["controllable", ANGLE]] = False, 180.0

    assert assert_critical_point_replays(net, at_its_end).res_tcsc.p_to_mw[0] == approx(held, abs=1e-4)


def test_a_floor_with_a_free_device_costs_less():
    net, device = solved(shunt)
    net.bus["max_vm_pu"], floor = 1.04, net.res_margin.margin[0] + 0.3
    kept, free = (
        mo.runopp(net, constraints=[mo.LoadingMargin(limits=LIMITS, free=each) >= floor]) for each in ([], [device])
    )
    assert free.cost < kept.cost - 1
    assert free.objective["loading_margin"] > floor - 1e-5
    assert_critical_point_replays(net, take_over(net, *device))


def take_over(net, table, index):
    """Return what gives a device the setting that it has at the critical point."""
    state = net[f"res_{table}_critical"].loc[index]

    def move(loaded):
        row = loaded[table].loc[index]
        if table == "line":
            ratio = (100 + state.compensation_percent) / (100 + row.compensation_percent)
            cells = {"x_ohm_per_km": row.x_ohm_per_km * ratio}
        elif table == "vsc":
            cells = {"control_value_ac": state.q_mvar, "control_value_dc": state.p_dc_mw}
        elif table == "dcline":
            cells = {"p_mw": state.p_from_mw}
        elif table == "ssc":
            cells = {"set_vm_pu": state.vm_pu}
        else:
            names = {"shunt": ["step"], "storage": ["p_mw", "q_mvar"], "svc": [ANGLE], "tcsc": [ANGLE]}
            cells = state[names.get(table, ["tap_pos"])].to_dict()
        for column, value in cells.items():
            loaded[table][column] = loaded[table][column].astype(float)
            loaded[table].loc[index, column] = value

    return move


@pytest.mark.parametrize("add", MOVABLE)
def test_a_free_device_gives_more_margin(add):
    net, device = solved(add)
    mo.runopp(net, objective=mo.Cost() + 0 * mo.LoadingMargin(limits=LIMITS, free=[device]))
    margin = net.res_margin.margin[0]
    assert margin > mo.loading_margin(dispatched(net), limits=LIMITS) + 1e-3
    assert_critical_point_replays(net, take_over(net, *device))
    assert mo.loading_margin(dispatched(net), limits=LIMITS, free=[device]) == approx(margin, abs=1e-4)


@pytest.mark.parametrize("add", [pst, ssc, dcline, regulating_link])
def test_the_outage_of_a_device(add):
    """With only the slack generating, an outage is the same as taking the element out of service."""
    net = ring()
    net.gen["p_mw"] = 0.0
    table, index = add(net) or ("vsc", 1)
    for column in ("p_mw", "control_value_dc"):
        if column in net[table] and table != "shunt":
            net[table].loc[index, column] = -10.0 if table == "storage" else 10.0
    intact, margin = mo.loading_margin(net), mo.loading_margin(net, outages=[(table, index)])
    net[table].loc[index, "in_service"] = False
    assert margin == approx(min(intact, mo.loading_margin(net)), abs=1e-6)
