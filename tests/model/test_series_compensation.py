"""Line TCSCs and pandapower's tcsc."""

import copy
from itertools import product

import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from device_nets import ANGLE, assert_beats_sweep, assert_refused, blank, both_forms, swept_costs, two_paths
from pytest import approx
from scipy.optimize import linprog

import pp_multiobj as mo

X_L, X_C = 2.0, -10.0
RESONANCE = 140.7


def reactance(angle_degree):
    angle = np.deg2rad(angle_degree)
    return 1 / ((2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * X_L) + 1 / X_C)


def with_line_tcsc(ends=(0, 1)):
    net = two_paths()
    net.line.at[1, "in_service"] = False
    mo.create_line_tcsc(net, nets.line(net, *ends, r=1.0, x=20.0, c=500.0), -20.0, 10.0)
    return net


def with_tcsc(angle, **columns):
    net = two_paths()
    net.line.at[1, "x_ohm_per_km"] = 30.0
    columns = {"controllable": False, "set_p_to_mw": -20.0} | columns
    pp.create_tcsc(net, 0, 2, X_L, X_C, thyristor_firing_angle_degree=angle, **columns)
    return net


def assert_replays_as_a_line(net):
    """rundcpp raises on any tcsc, so a line of the same reactance stands in."""
    flow = copy.deepcopy(net)
    mo.apply_setpoints(flow)
    line = nets.line(flow, 0, 2, x=reactance(flow.tcsc[ANGLE][0]))
    flow.tcsc = flow.tcsc.iloc[:0]
    pp.rundcpp(flow)
    assert flow.res_bus.va_degree.tolist() == approx(net.res_bus.va_degree.tolist(), abs=1e-4)
    assert flow.res_line.p_from_mw[line] == approx(net.res_tcsc.p_from_mw[0], abs=1e-4)


@both_forms
@pytest.mark.parametrize("ends", [(0, 1), (1, 0)], ids=["along", "against"])
def test_line_tcsc_beats_a_sweep_and_replays(run, ends):
    net = with_line_tcsc(ends)
    costs = swept_costs(net, run, "line", [{"x_ohm_per_km": [10.0, 20.0, x]} for x in (16.0, 19.0, 22.0)])
    run(net)
    assert_beats_sweep(net.res_cost, costs, matters=100)
    assert net.res_line.compensation_percent[2] == approx(-20, abs=1e-4)
    flow = assert_replays(net, through_json=ends == (1, 0) and run is mo.runopp)
    assert flow.line.loc[2, ["x_ohm_per_km", "compensation_percent"]].tolist() == approx([16, -20], abs=1e-4)
    if run is mo.rundcopp:
        assert net.res_line.p_injection_mw[2] == approx((37.5 - 30) * (ends[1] - ends[0]))


@both_forms
def test_compensation_does_not_compound(run):
    net = with_line_tcsc()
    net.line.at[2, "max_p_mw"] = 33.0
    net.line.at[2, "parallel"], net.line.at[2, "length_km"] = 2, 2.0
    run(net)
    first = net.res_line.loc[2, ["compensation_percent", "p_injection_mw"]].tolist()
    assert -20 < first[0] < 0
    for optimize in (True, False):
        mo.apply_setpoints(net)
        net.line.at[2, "optimize"] = optimize
        run(net)
        assert net.res_line.loc[2, ["compensation_percent", "p_injection_mw"]].tolist() == approx(first, abs=1e-3)


def test_line_tcsc_reports_its_injection_in_ac():
    net = with_line_tcsc()
    mo.runopp(net)
    near, far = (110 * net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)))[:2]
    uncompensated = (near * np.conj((near - far) / (1 + 20j))).real
    assert net.res_line.p_injection_mw[2] == approx(net.res_line.p_from_mw[2] - uncompensated)


def test_line_without_flow_keeps_its_compensation():
    net = two_paths()
    mo.create_line_tcsc(net, 1, -20.0, 10.0)
    mo.rundcopp(net)
    assert net.res_line.compensation_percent[1] == approx(0, abs=1e-3)


@both_forms
@pytest.mark.parametrize(
    ("start", "angles"), [(120.0, (90, 115, 135)), (170.0, (150, 160, 180))], ids=["inductive", "capacitive"]
)
def test_tcsc_beats_a_sweep_on_its_side_of_resonance(run, start, angles):
    net = with_tcsc(start, optimize=True)
    net.line.at[1, "max_p_mw"] = 70.0
    costs = swept_costs(net, run, "tcsc", [{ANGLE: float(angle)} for angle in angles])
    run(net)
    assert_beats_sweep(net.res_cost, costs, matters=100)
    result = net.res_tcsc.loc[0]
    assert (result[ANGLE] < RESONANCE) == (start < RESONANCE)
    assert result.x_ohm == approx(reactance(result[ANGLE]))
    if run is mo.runopp:
        assert_replays(net, through_json=start < RESONANCE)
    else:
        assert result.p_injection_mw == approx(result.p_from_mw * (1 - result.x_ohm / reactance(start)))
        assert_replays_as_a_line(net)


def test_fixed_tcsc_is_a_reactance():
    net = with_tcsc(160.0)
    mo.rundcopp(net)
    assert net.res_tcsc.p_from_mw[0] == approx(60 * 10 / (30 + reactance(160.0)))
    mo.runopp(net)
    assert net.res_tcsc[ANGLE][0] == 160.0
    assert_replays(net)


@both_forms
@pytest.mark.parametrize(("start", "mw"), [(120.0, 15.0), (160.0, 40.0)], ids=["inductive", "capacitive"])
def test_regulating_tcsc_holds_its_flow(run, start, mw):
    net = with_tcsc(start, controllable=True, set_p_to_mw=-mw)
    run(net)
    assert net.res_tcsc.p_to_mw[0] == approx(-mw)
    if run is mo.runopp:
        assert assert_replays(net).tcsc.controllable[0]
    else:
        assert reactance(net.res_tcsc[ANGLE][0]) == approx(600 / mw - 30)


@both_forms
def test_regulating_tcsc_beyond_its_range_is_infeasible(run):
    net = with_tcsc(100.0, controllable=True, set_p_to_mw=-50.0, max_angle_degree=120.0)
    with pytest.raises(mo.Infeasible) as error:
        run(net)
    assert set(error.value.violations.table) <= {"tcsc", "line"}


def test_regulating_tcscs_at_one_bus_replay_by_their_angles():
    net = with_tcsc(120.0, controllable=True, set_p_to_mw=-10.0)
    pp.create_tcsc(net, 0, 2, X_L, X_C, -6.0, 130.0)
    mo.runopp(net)
    assert net.res_tcsc.p_to_mw.tolist() == approx([-10, -6])
    assert not assert_replays(net).tcsc.controllable.any()


def test_regulating_tcsc_at_180_degrees_replays_by_its_angle():
    """The largest reactance lets line 0 carry most."""
    net = with_tcsc(160.0, controllable=True, set_p_to_mw=-10.0, min_angle_degree=150.0)
    net.gen["min_q_mvar"] = net.gen["max_q_mvar"] = 20.0
    mo.runopp(net)
    assert net.res_tcsc[ANGLE][0] == 180.0
    net.res_bus.loc[2, "va_degree"] += 1e-5  # so that runpp has to iterate
    assert_replays(net)


def mesh(seed, devices):
    """A ring of eight buses with chords, whose flows the prices can turn round."""
    random, net = np.random.default_rng(seed), blank(8)
    ends = np.array([(bus, (bus + step) % 8) for step in (1, 3) for bus in range(8)])
    x, ratings = random.uniform(8, 30, 16), random.uniform(15, 40, 16)
    pp.create_lines_from_parameters(net, *ends.T, 1.0, 0.0, x, 0.0, 1.0, max_p_mw=ratings)
    nets.grid(net, 0, 15.0)
    pp.create_loads(net, range(8), random.uniform(20, 60, 8))
    pp.create_sgens(net, range(8), 0.0, min_p_mw=0.0, max_p_mw=120.0, controllable=True)
    pp.create_poly_costs(net, range(8), "sgen", random.uniform(10, 80, 8))
    for line in random.permutation(16)[:devices]:
        mo.create_line_tcsc(net, line, -60.0, 40.0)
    return net


def least_cost(net, signs):
    """Solve the mesh with the given flow directions as a linear program in angles, flows and generation."""
    line, chosen = net.line, np.flatnonzero(net.line.optimize)
    incidence = np.eye(8)[line.from_bus] - np.eye(8)[line.to_bus]
    plain = incidence / line.x_ohm_per_km.to_numpy()[:, None]

    def excess(factor):
        return np.hstack([-plain / factor, np.eye(16), np.zeros((16, 9))])

    balance = np.hstack([np.zeros((8, 8)), -incidence.T, np.eye(8)[:, [0, *range(8)]]])
    equations = np.vstack([balance, np.delete(excess(1.0), chosen, axis=0)])
    ranges = np.vstack([excess(0.4)[chosen], -excess(1.4)[chosen]]) * np.tile(signs, 2)[:, None]
    bounds = [(None, None)] * 8 + [(-mw, mw) for mw in line.max_p_mw] + [(None, None)] + [(0, 120)] * 8
    demand = np.r_[net.load.p_mw, np.zeros(16 - len(chosen))]
    prices = np.r_[np.zeros(24), net.poly_cost.cp1_eur_per_mw]
    result = linprog(prices, ranges, np.zeros(len(ranges)), equations, demand, bounds)
    return result.fun if result.success else np.inf


@pytest.mark.parametrize("seed", range(4))
def test_direction_search_matches_brute_force(seed):
    net = mesh(seed, 5)
    mo.rundcopp(net)
    assert net.res_cost == approx(min(least_cost(net, signs) for signs in product((1, -1), repeat=5)), abs=1e-3)
    assert_replays(net)


@pytest.mark.parametrize("seed", range(3))
def test_heuristic_for_many_keeps_or_betters_the_given_directions(seed):
    net = mesh(seed, 12)
    fixed = copy.deepcopy(net)
    fixed.line["optimize"] = False
    mo.rundcopp(fixed)
    mo.rundcopp(net)
    directions = np.sign(fixed.res_line.p_from_mw[net.line.optimize].to_numpy())
    assert net.res_cost <= least_cost(net, directions) + 1e-3 < fixed.res_cost
    assert_replays(net)


def parallel_lines(count):
    """Unrated compensated lines beside a rated one, between two grids without limits."""
    net = blank(2)
    nets.grid(net, 0, 20.0)
    nets.unit(net, "sgen", 1, np.nan, price=60.0, min_p_mw=-1e9)
    nets.line(net, 0, 1, x=10.0, max_p_mw=60.0)
    for number in range(count):
        ends = (0, 1) if number % 2 else (1, 0)
        mo.create_line_tcsc(net, nets.line(net, *ends, x=20.0, max_loading_percent=np.nan), -20.0, 0.0)
    return net


@pytest.mark.parametrize("count", [3, 9])
def test_search_copes_where_only_the_directions_bound_the_flow(count):
    net = parallel_lines(count)
    mo.rundcopp(net)
    assert net.res_ext_grid.p_mw[0] == approx(60 + count * 37.5)


def test_heuristic_finds_a_start_where_the_given_settings_are_infeasible():
    net = parallel_lines(9)
    net.sgen["min_p_mw"] = net.sgen["max_p_mw"] = -(60 + 9 * 36.0)
    mo.rundcopp(net)
    assert net.res_line.p_from_mw[0] <= 60 + 1e-6
    assert_replays(net)


def test_heuristic_turns_round_a_flow_that_ends_at_zero():
    """The line across a bridge carries power one way at the given settings, and the other way at the optimum."""
    net = blank(4)
    nets.grid(net, 0, 20.0)
    nets.unit(net, "sgen", 3, 900.0, price=60.0)
    pp.create_load(net, 3, 900.0)
    nets.line(net, 0, 1, x=10.0, max_p_mw=50.0)
    for ends, x in (((0, 2), 11.0), ((1, 3), 10.0), ((2, 3), 10.0)):
        nets.line(net, *ends, x=x, max_loading_percent=np.nan)
    mo.create_line_tcsc(net, 1, -50.0, 0.0)
    for _ in range(8):
        mo.create_line_tcsc(net, nets.line(net, 1, 2, x=80.0), -10.0, 0.0)
    mo.rundcopp(net)
    assert (net.res_line.p_from_mw[4:] < -1).all()
    assert net.res_line.compensation_percent[1] == approx(-50, abs=1e-4)
    assert_replays(net)


def test_no_direction_is_feasible():
    net = parallel_lines(2)
    net.sgen["min_p_mw"] = net.sgen["max_p_mw"] = -200.0
    with pytest.raises(mo.Infeasible, match="line 0: max_p_mw"):
        mo.rundcopp(net)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "min_compensation_percent", 20.0),
        ("line", "min_compensation_percent", -100.0),
        ("line", "max_compensation_percent", np.nan),
        ("line", "compensation_percent", -100.0),
        ("line", "x_ohm_per_km", 0.0),
        ("tcsc", "min_angle_degree", 185.0),
        ("tcsc", "min_angle_degree", 45.0),
        ("tcsc", "max_angle_degree", 200.0),
        ("tcsc", "x_cvar_ohm", 10.0),
        ("tcsc", "set_p_to_mw", np.nan),
        ("tcsc", "to_bus", 99),
    ],
)
def test_bad_data_names_its_row(table, column, value):
    net = with_tcsc(120.0, controllable=True, index=1)
    mo.create_line_tcsc(net, 1, -20.0, 10.0)
    net[table].at[1, column] = value
    assert_refused(net, table, 1, column)
