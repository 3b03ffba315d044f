"""Each kind of limit binds where the power flow measures it, and its shadow price is a finite difference."""

import copy

import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from nets import dcline, empty, feeder, grid, line, trafo, trafo3w, unit
from pytest import approx

import pp_multiobj as mo

both = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])


def assert_binds(run, net, table, element, column, **options):
    """Solve, and check the limit's row in the report against two more solves. Return the replayed net."""
    binding = run(net, **options).binding.set_index(["table", "element", "limit"])
    row, bound = binding.loc[(table, element, column)], net[table].loc[element, column]
    assert [row.bound, row.value] == approx([bound, bound], rel=1e-6)
    costs, step = [], 1e-4 * abs(bound) * (-1 if column.startswith("min") else 1)
    for relief in (-step, step):
        other = copy.deepcopy(net)
        other[table].loc[element, column] += relief
        costs.append(run(other, **options).cost)
    assert row.shadow_price == approx((costs[0] - costs[1]) / (2 * abs(step)), rel=1e-3)
    return assert_replays(net)


def bottleneck(table):
    """A load that would pay for 60 MW, behind one branch whose rated voltages are not those of its buses."""
    net = empty(3 if table == "trafo3w" else 2, band=(0.7, 1.3))
    grid(net, 0, vm_pu=1.04)
    if table == "line":
        line(net, 0, 1, r=0.5, x=1.0, c=500.0, max_i_ka=0.4, df=0.9, parallel=2, max_loading_percent=np.nan)
    elif table == "impedance":
        pp.create_impedance(net, 0, 1, 0.02, 0.05, 90.0)
    elif table == "trafo":
        net.bus.loc[0, "vn_kv"] = 110.0
        trafo(net, 0, 1, 16.0, 115.0, 21.0, df=0.9, parallel=2)
    else:
        net.bus["vn_kv"] = [112.0, 21.0, 10.0]
        trafo3w(net, 0, 1, 2)
    unit(net, "load", 1, 60.0, price=-80.0)
    pp.create_load(net, 1, 0.0, 4.0)
    return net


@both
@pytest.mark.parametrize("table", ["line", "trafo", "trafo3w"])
def test_loading_as_the_power_flow_measures_it(run, table):
    net = bottleneck(table)
    net[table]["max_loading_percent"] = 70.0
    net.ext_grid["vm_pu"] = 1.04 if run is mo.runopp else 1.0
    flow = assert_binds(run, net, table, 0, "max_loading_percent")
    assert flow[f"res_{table}"].loading_percent[0] == approx(70.0)


@both
@pytest.mark.parametrize("to_kv", [15.0, 25.0])
def test_a_line_between_two_voltage_levels_keeps_its_real_loading(run, to_kv):
    net = bottleneck("line")
    net.bus.loc[1, "vn_kv"], net.line["max_loading_percent"] = to_kv, 70.0
    net.ext_grid["vm_pu"] = 1.04 if run is mo.runopp else 1.0
    assert assert_binds(run, net, "line", 0, "max_loading_percent").res_line.loading_percent[0] == approx(70.0)


@both
@pytest.mark.parametrize("column", ["max_s_mva", "max_p_mw"])
@pytest.mark.parametrize("table", ["line", "trafo", "impedance"])
def test_power_limits_hold_at_both_ends(run, table, column):
    net = bottleneck(table)
    net[table][column] = 13.0
    ends = assert_binds(run, net, table, 0, column)[f"res_{table}"].fillna(0.0)
    p, q = ends.filter(regex="^p_").to_numpy(), ends.filter(regex="^q_").to_numpy()
    assert np.hypot(p, q * (column == "max_s_mva")).max() == approx(13.0)


@both
@pytest.mark.parametrize("table", ["line", "trafo", "impedance"])
def test_angle_limits(run, table):
    net = bottleneck(table)
    net[table]["max_angle_degree"] = 0.8
    assert assert_binds(run, net, table, 0, "max_angle_degree").res_bus.va_degree[1] == approx(-0.8)


@both
def test_limits_hold_against_the_branchs_direction(run):
    net = feeder(0.0)
    unit(net, "sgen", 1, 30.0, price=1.0)
    net.line["min_angle_degree"] = -2.0
    assert assert_binds(run, net, "line", 0, "min_angle_degree").res_bus.va_degree[1] == approx(2.0)
    net.line["max_p_mw"] = 3.0
    assert assert_binds(run, net, "line", 0, "max_p_mw").res_line.p_from_mw[0] == approx(-3.0)


def test_an_impedances_rating_is_a_limit():
    net = bottleneck("impedance")
    net.impedance["sn_mva"] = 20.0
    mo.runopp(net)
    assert assert_replays(net).res_impedance.i_from_ka[0] == approx(20.0 / 20.0 / np.sqrt(3))


@pytest.mark.parametrize("flow_limit", [0, 1, 2])
def test_opf_flow_lim(flow_limit):
    net = bottleneck("line")
    net.line["max_loading_percent"] = 50.0
    res = assert_binds(mo.runopp, net, "line", 0, "max_loading_percent", OPF_FLOW_LIM=flow_limit).res_line.loc[0]
    measured = [np.hypot(res.p_from_mw, res.q_from_mvar), res.p_from_mw, res.i_ka * 20 * np.sqrt(3)]
    assert measured[flow_limit] == approx(0.5 * 0.4 * 0.9 * 2 * 20 * np.sqrt(3))


def test_a_transformer_rated_by_power():
    net = bottleneck("trafo")
    net.trafo["max_loading_percent"] = 70.0
    pp.set_user_pf_options(net, trafo_loading="power")
    mo.runopp(net)
    assert assert_replays(net).res_trafo.loading_percent[0] == approx(70.0)


@pytest.mark.parametrize("blank", [np.nan, 0.0, np.inf, None, "no column"])
def test_a_blank_loading_limit_is_none(blank):
    net = feeder(9.0, max_i_ka=0.1)
    net.line["max_loading_percent"] = blank
    if blank == "no column":
        del net.line["max_loading_percent"]
    mo.runopp(net)
    assert net.res_line.loading_percent[0] > 250


def test_a_missing_limit_column_on_a_unit_is_no_limit():
    net = feeder(1.0)
    pp.create_poly_cost(net, pp.create_sgen(net, 1, 0.0, controllable=True), "sgen", 10.0, cp2_eur_per_mw2=4.0)
    mo.runopp(net)
    assert net.res_sgen.p_mw[0] == approx(5.0, abs=1e-5)


@pytest.mark.parametrize("tight", [1, 2])
def test_the_tighter_voltage_limit_of_coupled_buses_holds(tight):
    net = feeder(0.0, r=3.0)
    pp.create_switch(net, 1, pp.create_bus(net, 20.0, max_vm_pu=1.08), "b")
    net.bus.loc[tight, "max_vm_pu"] = 1.03
    unit(net, "sgen", 2, 20.0, price=5.0)
    assert assert_binds(mo.runopp, net, "bus", tight, "max_vm_pu").res_bus.vm_pu[2] == approx(1.03)


def test_a_lower_voltage_limit():
    net = bottleneck("line")
    net.bus.loc[1, "min_vm_pu"] = 1.01
    assert assert_binds(mo.runopp, net, "bus", 1, "min_vm_pu").res_bus.vm_pu[1] == approx(1.01)


def test_a_gens_own_voltage_limit_narrows_its_buss():
    net = feeder(0.0, r=3.0)
    unit(net, "gen", 1, 20.0, price=5.0, max_vm_pu=1.02)
    assert assert_binds(mo.runopp, net, "gen", 0, "max_vm_pu").res_bus.vm_pu[1] == approx(1.02)


@pytest.mark.parametrize(("column", "price"), [("max_p_mw", 5.0), ("min_p_mw", 90.0), ("max_q_mvar", 5.0)])
def test_unit_limits(column, price):
    net = feeder(8.0, 4.0, r=2.0)
    unit(net, "sgen", 1, 3.0, price=price, q=1.0, min_p_mw=0.5)
    flow = assert_binds(mo.runopp, net, "sgen", 0, column)
    assert flow.res_sgen[column[4:]][0] == approx(net.sgen[column][0], abs=1e-6)


def test_dcline_limits():
    net = feeder(8.0, 4.0, r=2.0)
    dcline(net, 0, 1, q=1.0, max_p_mw=2.0)
    net.dcline["min_q_to_mvar"] = -0.2
    assert_binds(mo.runopp, net, "dcline", 0, "max_p_mw")
    flow = assert_binds(mo.runopp, net, "dcline", 0, "max_q_to_mvar")
    assert flow.res_dcline.loc[0, ["p_from_mw", "q_to_mvar"]].tolist() == approx([2.0, -1.0], abs=1e-5)


@pytest.mark.parametrize(("flag", "vm_pu"), [(True, 1.1), (False, 1.01), (np.nan, 1.01), (None, 1.01)])
def test_only_a_controllable_ext_grid_moves_its_voltage(flag, vm_pu):
    net = feeder(8.0, r=2.0)
    net.ext_grid["vm_pu"], net.ext_grid["controllable"] = 1.01, flag
    mo.runopp(net)
    assert assert_replays(net).res_bus.vm_pu[0] == approx(vm_pu, abs=1e-6)


def test_a_fixed_set_point_overrides_the_bus_limits():
    net = feeder(5.0, r=2.0)
    net.ext_grid["vm_pu"] = 1.11
    report = mo.runopp(net)
    assert net.res_bus.vm_pu[0] == approx(1.11)
    assert report.violations.to_numpy().tolist() == [["bus", 0, "max_vm_pu", 1.1, 1.11]]


@pytest.mark.parametrize(("table", "price"), [("sgen", 5.0), ("load", -90.0)])
@pytest.mark.parametrize(("q_limit", "p_mw"), [(9.0, 6.0), (1.0, 4.0)])
def test_constant_power_factor(table, price, q_limit, p_mw):
    net = feeder(0.0, r=1.0)
    unit(net, table, 1, 6.0, price=price, q=q_limit, p_mw=2.0, q_mvar=-0.5, constant_power_factor=True)
    mo.runopp(net)
    assert assert_replays(net)[f"res_{table}"].loc[0].tolist() == approx([p_mw, -p_mw / 4], abs=1e-5)


def test_the_power_factor_survives_a_dispatch_of_zero():
    net = feeder()
    unit(net, "sgen", 1, 0.0, q=9.0, p_mw=2.0, q_mvar=0.5, constant_power_factor=True)
    mo.runopp(net)
    mo.apply_setpoints(net)
    assert net.sgen.q_mvar[0] / net.sgen.p_mw[0] == approx(0.25)


@pytest.mark.parametrize("kind", [None, 0, 1, 2])
def test_max_s_mva_follows_a_named_flow_limit_kind(kind):
    net = feeder(8.0, 3.0, price=10.0, max_s_mva=5.0, max_loading_percent=np.nan)
    unit(net, "sgen", 1, 9.0, price=90.0)
    mo.runopp(net, **({} if kind is None else {"OPF_FLOW_LIM": kind}))
    flow = assert_replays(net).res_line.loc[0]
    bounded = {1: flow.p_from_mw, 2: flow.i_ka * 20 * np.sqrt(3)}.get(kind, np.hypot(flow.p_from_mw, flow.q_from_mvar))
    assert bounded == approx(5, abs=1e-5)
