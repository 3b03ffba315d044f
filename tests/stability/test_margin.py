"""The margin of a net as it stands: against closed forms, and against a bisection on runpp."""

import copy

import matplotlib
import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_inputs_unchanged, input_tables
from margin_checks import assert_margin, bisected_margin, flow, ring
from margin_devices import dc_grid
from pytest import approx

import pp_multiobj as mo

KV, OHM = 20.0, 8.0


def two_buses(p_mw=5.0, q_mvar=2.0):
    return nets.feeder(p_mw, q_mvar, x=OHM)


def nose(p_mw, q_mvar):
    """A lossless line delivers at most E² / (2 X (1 + sin φ)) of apparent power."""
    return KV**2 / (2 * OHM * (np.hypot(p_mw, q_mvar) + q_mvar)) - 1


@pytest.mark.parametrize("load", [(5.0, 2.0), (5.0, 0.0), (5.0, -2.0), (0.0, 3.0), (0.01, 0.0), (30.0, 10.0)])
def test_the_nose_of_two_buses(load):
    assert mo.loading_margin(two_buses(*load)) == approx(nose(*load), rel=1e-7)


@pytest.mark.parametrize(("name", "factor"), [("case9", 4), ("case14", 3), ("case24_ieee_rts", 3), ("case39", 1.5)])
def test_a_net_far_beyond_its_nose_has_the_same_largest_load(name, factor):
    """The slack's share of the generation differs a little, as it comes from a DC power flow."""
    net = getattr(pn, name)()
    largest = 1 + mo.loading_margin(net)
    for table in ("load", "gen", "sgen"):
        net[table]["scaling"] = factor
    assert factor * (1 + mo.loading_margin(net)) == approx(largest, rel=0.015)


@pytest.mark.parametrize(("name", "factor"), [("case14", 3), ("case14", 6), ("case39", 1.5)])
def test_a_false_power_flow_with_high_voltages_is_no_start(name, factor):
    net = getattr(pn, name)()
    net.load["scaling"] = factor
    curves = mo.nose_curve(net)
    assert -1 < curves.attrs["margin"] < 0 and curves.max(axis=None) < 1.2


def test_the_opf_finds_the_nose_of_two_buses():
    net = two_buses()
    assert mo.runopp(net, objective=-mo.LoadingMargin()).objective["loading_margin"] == approx(nose(5.0, 2.0))
    assert net.res_bus_critical.vm_pu[1] == approx(1 / np.sqrt(2 + 2 * np.sin(np.arctan(0.4))), abs=1e-4)
    assert net.res_margin.ending.tolist() == ["nose"]


@pytest.mark.parametrize("p_mw", [5.0, 22.0])
def test_a_voltage_limit_on_two_buses(p_mw):
    limit = KV**2 / OHM * 0.9 * np.sqrt(1 - 0.9**2)
    assert mo.loading_margin(two_buses(p_mw, 0.0), limits=["voltage"]) == approx(limit / p_mw - 1)


def test_max_caps_the_margin():
    assert mo.loading_margin(two_buses(), max=0.5) == 0.5
    assert mo.loading_margin(two_buses(), max=50) == approx(nose(5.0, 2.0))


def test_the_regulated_margin_is_where_runpp_stops_and_the_net_stays_as_it_is():
    net = ring()
    before = input_tables(net)
    assert mo.loading_margin(net) == approx(bisected_margin(net), abs=1e-4)
    assert_inputs_unchanged(net, before)
    assert net.res_bus.empty


def test_the_regulated_margin_of_14_buses():
    net = pn.case14()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = np.nan  # runpp never limits the slack
    assert_margin(mo.loading_margin(net), net)


def within_q_range(net):
    return net.res_gen.q_mvar.between(net.gen.min_q_mvar, net.gen.max_q_mvar).all()


def test_fixed_voltages_end_at_the_first_q_limit():
    assert_margin(mo.loading_margin(ring(), voltage_control="fixed"), ring(), within_q_range, q_limits=False)


def test_without_limits_generators_hold_their_voltage_to_the_nose():
    assert_margin(mo.loading_margin(ring(), limits=[]), ring(), q_limits=False)


def test_free_voltages_give_what_the_best_set_points_do():
    net = ring()
    net.ext_grid["controllable"] = True
    net.line["r_ohm_per_km"] = 0.0  # or the set points would change the slack's share
    margin = mo.loading_margin(net, voltage_control="free")
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.1
    assert_margin(margin, net)


@pytest.mark.parametrize(
    ("kind", "other", "holds"),
    [
        ("voltage", None, lambda net: net.res_bus.vm_pu.min() > 0.9),
        ("voltage", {"bus": {"min_vm_pu": 0.8}}, lambda net: net.res_bus.vm_pu.min() > 0.8),
        ("voltage", {("bus", "min_vm_pu"): {3: 0.95}}, lambda net: net.res_bus.vm_pu[3] > 0.95),
        ("flow", {"max_loading_percent": 30.0}, lambda net: net.res_line.loading_percent.max() < 30),
        ("p", {"gen": {"max_p_mw": [50.0, 150.0]}}, lambda net: net.res_gen.p_mw[0] < 50),
        ("voltage", {"min_vm_pu": 0.99}, lambda net: net.res_bus.vm_pu.min() > 0.99),
    ],
    ids=["voltage", "wider band", "one bus", "flow", "p", "broken already"],
)
def test_each_kind_of_limit_ends_the_margin(kind, other, holds):
    margin = mo.loading_margin(ring(), limits=["q", kind], critical_limits=other)
    assert_margin(margin, ring(), holds)


def test_other_q_limits_at_the_critical_point():
    net = ring()
    margin = mo.loading_margin(net, critical_limits={"gen": {"max_q_mvar": 60.0}})
    net.gen["max_q_mvar"] = 60.0
    assert_margin(margin, net)


def test_a_direction_per_load_and_generator():
    margin = mo.loading_margin(ring(), direction={"load": {1: 1.0, 2: 0.5}, "gen": [0.0, 1.0]})
    assert_margin(margin, ring(), loads=[0, 1, 0.5], gens=[0, 1])


def test_a_direction_in_which_only_one_generator_grows():
    net = two_buses()
    pp.create_gen(net, 0, 0.0, 1.0)
    assert mo.loading_margin(net, direction={"load": 2.0}) == approx(nose(5.0, 2.0) / 2)


@pytest.mark.parametrize("outage", [("line", 1), ("line", 4), ("gen", 1), ("ext_grid", 0)], ids=str)
def test_an_outage_has_the_margin_of_the_net_without_that_element(outage):
    net = ring()
    if outage[0] == "ext_grid":
        net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]] = np.nan  # runpp never limits the slack
        net.gen.loc[1, "p_mw"] = 2.0
    assert_margin(mo.loading_margin(net, outages=[outage]), net, outage=outage)


def test_the_outage_of_a_transformer():
    net = ring()
    town = pp.create_bus(net, 20.0)
    for bus in (3, 4):
        nets.trafo(net, bus, town, sn_mva=10.0)
    pp.create_load(net, town, 12.0, 6.0)
    assert_margin(mo.loading_margin(net, outages=[("line", 5), ("trafo", 0)]), net, outage=("trafo", 0))


def test_an_outage_beyond_the_nose_has_a_negative_margin():
    net = two_buses(25.0, 5.0)
    nets.line(net, 0, 1, x=OHM)
    assert nose(25.0, 5.0) < 0
    assert mo.loading_margin(net, outages=[("line", 1)]) == approx(nose(25.0, 5.0))


def test_every_outage_that_splits_the_grid_is_named():
    net = ring()
    spur = pp.create_bus(net, 110.0, index=17)
    line = nets.line(net, 3, spur)
    with pytest.raises(mo.InvalidNet, match=f"line {line}.*splits the grid, and cuts off bus 17") as error:
        mo.loading_margin(net, outages=[("line", index) for index in net.line.index])
    assert len(error.value.faults) == 1
    with pytest.raises(mo.InvalidNet, match="ext_grid 0"):
        mo.loading_margin(two_buses(), outages=[("ext_grid", 0)])


def test_the_weakest_island_sets_the_margin():
    net = two_buses()
    first, second = pp.create_buses(net, 2, KV)
    nets.line(net, first, second, x=OHM)
    pp.create_gen(net, first, 0.0, slack=True)
    pp.create_load(net, second, 8.0, 3.0)
    assert mo.loading_margin(net) == approx(nose(8.0, 3.0))


def test_generators_at_one_bus_act_as_their_sum():
    net = ring()
    net.gen.loc[1, ["p_mw", "min_q_mvar", "max_q_mvar"]] = 5.0, -30.0, 10.0
    pp.create_gen(net, 2, 15.0, 1.0, min_q_mvar=-5.0, max_q_mvar=25.0)
    assert_margin(mo.loading_margin(net), ring())


def test_generators_that_start_at_a_q_limit():
    net = ring()
    net.gen["vm_pu"] = 1.1, 1.08
    assert flow(copy.deepcopy(net)).res_gen.q_mvar.round(6).isin([35, 40]).any()
    assert_margin(mo.loading_margin(net), net)


def test_a_limit_that_is_passed_only_for_a_while_ends_the_margin():
    """A capacitive load first relieves its source, until the line's own demand for Q outgrows that."""
    net, growth = two_buses(10.0, -5.0), np.linspace(0, 0.3, 30001)
    p, q = (power * (1 + growth) * OHM / KV**2 for power in (10.0, -5.0))
    square = 0.5 - q + np.sqrt(0.25 - q - p**2)
    fed = (q + (p**2 + q**2) / square) * KV**2 / OHM
    net.ext_grid["min_q_mvar"] = least = (fed.min() + min(fed[0], fed[-1])) / 2
    assert fed.min() < least < min(fed[0], fed[-1])
    assert mo.loading_margin(net, voltage_control="fixed") == approx(growth[np.argmax(fed < least)], abs=2e-5)


def test_the_nose_curve_of_two_buses():
    curve = mo.nose_curve(two_buses(5.0, 0.0))
    vm = curve[1].to_numpy()
    assert 5.0 * (1 + curve.index.to_numpy()) == approx(KV**2 / OHM * vm * np.sqrt(1 - vm**2), abs=1e-6)
    assert (curve.index[0], curve.index.max(), curve.attrs["margin"]) == approx((0, 4, 4))
    assert (np.diff(vm) < 0).all() and vm[-1] < 0.68 and len(curve) > 15


def test_with_free_voltages_the_curve_ends_at_the_margin():
    curve = mo.nose_curve(ring(), voltage_control="free")
    assert curve.index.max() == approx(curve.attrs["margin"], abs=1e-5)


def test_the_plot_shows_the_curve_of_the_worst_outage():
    matplotlib.use("Agg")
    ax = mo.plot.nose_curve(ring(), [3], outages=[("line", 1)])
    assert ax.lines[0].get_label() == "bus 3"
    assert_margin(max(ax.lines[0].get_xdata()), ring(), outage=("line", 1))
    matplotlib.pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"limits": ["thermal"]}, "limits takes"),
        ({"voltage_control": "pv"}, "voltage_control must be"),
        ({"min": 0.5, "max": 0.2}, "not below its min"),
        ({"min": np.nan}, "min"),
        ({"outages": ("line", 1)}, r"list of \(table, index\)"),
        ({"outages": [("line", 99)]}, "line 99, which is not in net.line"),
        ({"outages": [("lines", 1)]}, "'lines'"),
        ({"outages": [("bus", 1)]}, "not a row of bus"),
        ({"free": [("line", 1)]}, "no control of the OPF"),
        ({"free": [("gen", 0)]}, "free takes devices"),
        ({"direction": {"shunt": 1.0}}, "direction takes the tables"),
        ({"direction": {"load": {9: 1.0}}}, "no row 9"),
        ({"direction": {"load": [1.0, 2.0]}}, "does not fit net.load"),
        ({"direction": {"load": 0.0}}, "needs a load that grows"),
        ({"direction": {"gen": 0.0, "ext_grid": 0.0}}, "no generator"),
        ({"critical_limits": {"bus": {"vn_kv": 1.0}}}, "is no limit"),
        ({"critical_limits": {"min_vm_pu": 0.8}}, "would have no effect"),
        ({"critical_limits": {"gen": {"max_q_mvar": -99.0}}}, "gen 0"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_misuse_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mo.loading_margin(ring(), **arguments)


def one_converter(load_dc_mw):
    net = ring()
    dc_grid(net)
    net.vsc.loc[0, "in_service"] = False
    net.vsc.loc[1, ["control_value_ac", "control_mode_dc", "control_value_dc"]] = -18.65, "vm_pu", 1.0
    net.load_dc["p_dc_mw"] = load_dc_mw
    return net


def test_the_margin_does_not_depend_on_whether_runpp_finds_the_power_flow():
    """The DC voltage only changes the losses a little. Away from 1 p.u., runpp diverges or collapses."""
    net = one_converter(0.0)
    expected = bisected_margin(net)
    for vm_pu in (0.95, 1.04, 1.045, 1.1):
        net.vsc.loc[1, "control_value_dc"] = vm_pu
        assert mo.loading_margin(net) == approx(expected, abs=2e-4)


def test_a_dc_load_stays_a_load_while_a_gen_is_at_its_q_limit():
    net, in_ac = one_converter(20.0), one_converter(0.0)
    pp.create_load(in_ac, 4, 20.0)
    net.vsc["r_ohm"] = in_ac.vsc["r_ohm"] = 1e-3
    net.gen.loc[1, "max_q_mvar"] = in_ac.gen.loc[1, "max_q_mvar"] = 10.0
    expected = bisected_margin(in_ac)
    assert mo.loading_margin(net) == approx(expected, abs=1e-3)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert mo.loading_margin(net) == approx(expected, abs=1e-3)
