"""Several ext_grids in one island. With `fixed_angle`, pandapower's power flow is the reference."""

import copy
from pathlib import Path

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables, power_flow
from device_nets import built_once
from pytest import approx

import pp_multiobj as mo

FIXTURE = Path(__file__).parents[1] / "data" / "every_feature_0.2.json"
RUNNERS = [mo.runopp, mo.rundcopp]


@built_once
def _chain():
    net = nets.empty(4)
    for bus, x in enumerate((2.0, 3.0, 4.0)):
        nets.line(net, bus, bus + 1, r=0.5, x=x)
    nets.grid(net, 0, 20.0, va_degree=1.0, min_p_mw=-20.0)
    nets.grid(net, 3, 60.0, va_degree=0.5, min_p_mw=0.0)
    pp.create_loads(net, [1, 2], [6.0, 4.0], [1.0, 2.0])
    return net


def chain(flags):
    """A cheap ext_grid, two loads and a dear ext_grid in a row."""
    net = _chain()
    net.ext_grid["fixed_angle"] = flags
    return net


def flow_of(net, run, **options):
    if run is mo.runopp:
        return power_flow(net, **options)
    pp.rundcpp(flow := copy.deepcopy(net))
    return flow


@pytest.mark.parametrize("flags", [True, [None, True], ["TRUE", 1.0]])
@pytest.mark.parametrize("run", RUNNERS)
def test_held_angles_give_the_power_flow(run, flags, caplog):
    net = chain(flags)
    run(net)
    assert not caplog.messages
    assert net.res_ext_grid.p_mw.tolist() == approx(flow_of(net, run).res_ext_grid.p_mw.tolist(), abs=1e-6)
    assert assert_replays(net).ext_grid.va_degree.tolist() == [1.0, 0.5]


def at_one_price(stepped=False):
    net = chain(None)
    net.poly_cost["cp1_eur_per_mw"], net.poly_cost["cp0_eur"] = 20.0, [0.0, 5.0]
    for index in net.ext_grid.index if stepped else ():
        pp.create_pwl_cost(net, index, "ext_grid", [[0, 2, 1], [2, 50, 3]], check=False)
    return net


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize("run", RUNNERS)
def test_ext_grids_at_one_price_are_one_upstream_grid(run, stepped):
    net = at_one_price(stepped)
    run(net)
    assert net.res_ext_grid.p_mw.tolist() == approx(flow_of(net, run).res_ext_grid.p_mw.tolist(), abs=1e-6)
    assert assert_replays(net).ext_grid.va_degree.tolist() == [1.0, 0.5]


@pytest.mark.parametrize("column", ["controllable", "fixed_angle"])
def test_a_flag_frees_an_ext_grid_at_the_same_price(column):
    net = at_one_price()
    net.ext_grid[column], net.line["max_p_mw"] = [None, column == "controllable"], [1.0, np.nan, np.nan]
    mo.rundcopp(net)
    assert net.res_ext_grid.p_mw[1] >= 9 - 1e-6
    assert_replays(net)


def test_the_price_that_counts_is_that_of_the_islands_own_first_ext_grid():
    net = at_one_price()
    nets.grid(net, pp.create_bus(net, 20.0), 5.0, index=-1)
    net.ext_grid = net.ext_grid.sort_index()
    mo.rundcopp(net)
    assert net.res_bus.va_degree[3] == approx(0.5)


def test_held_angles_outlast_a_profile_of_the_ext_grids():
    net = at_one_price()
    schedule = mo.run_multiperiod(net, {("ext_grid", "max_p_mw"): pd.DataFrame([50.0, 60.0])}, dc=True)
    assert schedule["res_bus.va_degree"][3].tolist() == approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("flags", "reference"),
    [(None, 0), ([True, None], 0), ([None, False], 0), (False, 0), ([False, True], 1), ([False, None], 1)],
)
def test_a_free_angle_lets_the_cheap_grid_serve_all(flags, reference):
    net = chain(flags)
    mo.rundcopp(net)
    assert net.res_ext_grid.p_mw.tolist() == approx([10, 0], abs=1e-6)
    assert net.res_bus.va_degree[net.ext_grid.bus[reference]] == approx(net.ext_grid.va_degree[reference])
    assert_replays(net)


def test_without_voltage_angles_all_are_held_at_zero():
    net = chain(True)
    mo.runopp(net, calculate_voltage_angles=False)
    expected = power_flow(net, calculate_voltage_angles=False)
    assert net.res_ext_grid.p_mw.tolist() == approx(expected.res_ext_grid.p_mw.tolist(), abs=1e-6)


@pytest.mark.parametrize("degree", [-150.0, 210.0])
def test_an_angle_behind_a_vector_group_may_be_given_in_any_turn(degree):
    net = nets.feeder(max_angle_degree=10.0, min_angle_degree=-10.0)
    net.ext_grid["va_degree"] = degree
    high = pp.create_bus(net, 110.0)
    pp.create_transformer_from_parameters(net, high, 1, 40, 110, 20, 0.3, 12, 0, 0, shift_degree=150)
    net.trafo["min_angle_degree"], net.trafo["max_angle_degree"] = 140.0, 160.0
    nets.grid(net, high, 10.0)
    net.ext_grid["fixed_angle"] = True
    mo.runopp(net)
    expected = power_flow(net, init_va_degree=[degree, degree, 0.0], init_vm_pu="flat")
    assert net.res_ext_grid.p_mw.tolist() == approx(expected.res_ext_grid.p_mw.tolist(), abs=1e-6)


@pytest.mark.parametrize("run", RUNNERS)
def test_ext_grids_at_one_node(run, caplog):
    net = chain(True)
    pp.create_switch(net, 3, fused := pp.create_bus(net, 20.0), "b")
    nets.grid(net, fused, 70.0, va_degree=0.7, min_p_mw=0.0)
    net.ext_grid["fixed_angle"] = True
    before = input_tables(net)
    with pytest.raises(mo.InvalidNet, match="ext_grid 2, va_degree: differs"):
        run(net)
    assert_inputs_unchanged(net, before)
    net.ext_grid["fixed_angle"] = [True, True, None]
    run(net)
    assert not caplog.messages
    assert net.res_ext_grid.p_mw.tolist() == approx([*flow_of(chain(True), run).res_ext_grid.p_mw, 0], abs=1e-5)
    mo.apply_setpoints(net)
    assert net.ext_grid.va_degree.tolist() == [1.0, 0.5, 0.5]


@pytest.mark.parametrize("flags", [True, [False, True]])
@pytest.mark.parametrize("run", RUNNERS)
def test_prices_are_the_slope_of_the_cost_and_their_parts_add_up(run, flags):
    net = chain(flags)
    cost = run(net).cost
    prices = net.res_price
    assert prices.energy.tolist() == approx([20.0 if flags is True else prices.price[3]] * 4, abs=1e-4)
    assert prices[["energy", "loss", "congestion", "voltage", "security"]].sum(axis=1).tolist() == approx(
        prices.price.tolist(), abs=1e-4
    )
    if run is mo.rundcopp and flags is True:
        assert prices.congestion.tolist() == approx([0, 40 * 2 / 9, 40 * 5 / 9, 40], abs=1e-4)
    net.load.loc[1, "p_mw"] += 1e-3
    assert (run(net).cost - cost) / 1e-3 == approx(prices.price[2], rel=1e-3)


@pytest.mark.parametrize("outages", [[], [("ext_grid", 0)]])
def test_runpp_at_the_margin_is_at_the_voltage_limit(outages):
    net = chain(True)
    pp.create_gen(net, 1, 2.0, 1.0, controllable=False)
    nets.line(net, 2, far := pp.create_bus(net, 20.0), x=20.0)
    nets.grid(net, far, va_degree=-2.0)
    net.ext_grid["fixed_angle"] = True
    arguments = {"limits": ["voltage"], "outages": outages}
    margin = mo.loading_margin(net, **arguments)
    net.ext_grid["min_p_mw"] = np.nan
    assert mo.runopp(net, objective=mo.Cost() - mo.LoadingMargin(**arguments)).objective["loading_margin"] == approx(
        margin, rel=1e-5
    )
    assert net.res_price.iloc[:, 1:6].sum(axis=1).tolist() == approx(net.res_price.price.tolist(), abs=1e-4)
    net.load["scaling"] = net.gen["scaling"] = 1 + margin
    net.ext_grid.loc[0, "in_service"] = not outages
    assert power_flow(net).res_bus.vm_pu.min() == approx(0.9, abs=1e-6)


def test_a_direction_cannot_steer_held_angles():
    with pytest.raises(ValueError, match=r"ext_grid 1.*fixed_angle"):
        mo.loading_margin(chain(True), direction={"ext_grid": {0: 1.0}})


@pytest.mark.parametrize("flags", [True, None])
def test_operators_reach_the_central_optimum(flags):
    net = chain(flags)
    net.bus["zone"] = list("AABB")
    mo.run_distributed_dcopp(net, tolerance_mw=1e-4, progress=False)
    expected = flow_of(net, mo.rundcopp).res_ext_grid.p_mw.tolist() if flags else [10, 0]
    assert net.res_ext_grid.p_mw.tolist() == approx(expected, abs=2e-3)


def test_the_net_of_version_0_2_keeps_its_three_kinds_of_angle():
    net = pp.from_json(FIXTURE)
    cost = net.res_cost
    assert net.ext_grid.fixed_angle.tolist() == [None, True, False, None]
    assert mo.runopp(net).cost == approx(cost, rel=1e-7)
    held = np.isclose(net.res_bus.va_degree[net.ext_grid.bus].to_numpy(), net.ext_grid.va_degree)
    assert held.tolist() == [True, True, False, False]
    assert_replays(net)


@pytest.mark.parametrize("zones", [[None] * 4, list("AABB"), list("ABBC")])
def test_reactive_dispatch_leaves_the_power_of_held_angles_to_the_flow(zones):
    net = chain(True)
    net.bus["zone"] = zones
    pp.create_gen(net, 1, 2.0, 1.0, min_q_mvar=-5.0, max_q_mvar=5.0)
    mo.run_reactive_dispatch(net, mo.Losses())
    assert net.res_gen.p_mw[0] == approx(2.0, abs=0.05 if zones[1] != zones[0] else 1e-6)
    assert net.res_bus.va_degree[[0, 3]].tolist() == approx([1.0, 0.5])
    assert_replays(net)


def test_decentralised_control_refuses_held_angles():
    net = chain(True)
    net.bus["zone"] = list("AABB")
    with pytest.raises(mo.InvalidNet, match="ext_grid 1, fixed_angle"):
        mo.run_decentralized_opp(net, progress=False)


@pytest.mark.parametrize("run", [mo.run_distributed_dcopp, mo.run_decentralized_opp])
def test_operators_refuse_an_unknown_keyword(run):
    net = chain(False)
    net.bus["zone"] = list("AABB")
    with pytest.raises(TypeError, match="'objectives'"):
        run(net, objectives=mo.Losses(), progress=False)
