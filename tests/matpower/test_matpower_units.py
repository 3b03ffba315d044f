"""Slacks, dispatchable loads, costs, limits and DC lines of a MATPOWER case."""

import numpy as np
import pandapower as pp
import pytest
from matpower_cases import DATA, raw_case

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower import from_mpc

P_AND_Q_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]


@pytest.fixture
def case():
    return raw_case(DATA / "market.m")


def cost_at(net, table, power, kind="p"):
    """Evaluate the cost of a table's one priced element: a polynomial plus steps that are zero at zero."""
    unit = "mw" if kind == "p" else "mvar"
    columns = [f"c{kind}2_eur_per_{unit}2", f"c{kind}1_eur_per_{unit}", f"c{kind}0_eur"]
    cost = np.polyval(net.poly_cost.loc[net.poly_cost.et == table, columns].sum(), power)
    for steps in net.pwl_cost.points[(net.pwl_cost.et == table) & (net.pwl_cost.power_type == kind)]:
        assert all(start < end for start, end, _ in steps)
        edges = [-np.inf, *(step[1] for step in steps[:-1]), np.inf]
        for low, high, step in zip(edges, edges[1:], steps, strict=False):
            cost = cost + step[2] * (np.clip(power, low, high) - np.clip(0, low, high))
    return cost


def test_costs_pass_through_the_files_points(case):
    net = from_mpc(case)
    assert cost_at(net, "ext_grid", [10, 100, 200]) == pytest.approx([300, 1200, 3200])
    assert cost_at(net, "gen", [0, 10]) == pytest.approx([7, 262])
    assert cost_at(net, "load", [40, 20, 0]) == pytest.approx([-1600, -1000, 0])
    assert cost_at(net, "dcline", [10]) == pytest.approx([15])
    assert cost_at(net, "ext_grid", [10], "q") == pytest.approx([8])
    assert cost_at(net, "gen", [-60, 0, 60], "q") == pytest.approx([123, 3, 63])
    assert cost_at(net, "load", [10], "q") == pytest.approx([2 - 40 + 1])
    assert net.load.controllable[net.pwl_cost.element[net.pwl_cost.et == "load"]].all()


def test_stepped_cost_through_zero_needs_no_polynomial(case):
    case["gencost"] = [[1, 0, 0, 2, 0.3, 0.1, 2.1, 0.7]] * 3
    assert from_mpc(case, ignore="dclinecost").poly_cost.empty


def test_leading_zeros_do_not_raise_the_degree(case):
    case["gencost"][1, 3:9] = [5, 0, 0, 2, 3, 4]
    assert cost_at(from_mpc(case), "gen", [10]) == pytest.approx([234])


def test_non_convex_cost_is_the_highest_of_its_lines(case):
    case["gencost"] = [[1, 0, 0, 4, 0, 0, 10, 300, 20, 400, 30, 900]] + [[2, 0, 0, 0] + [0] * 8] * 2
    with pytest.warns(UserWarning, match="gencost row 1: the stepped cost is not convex"):
        net = from_mpc(case)
    power = np.arange(-10.0, 50)
    assert cost_at(net, "ext_grid", power) == pytest.approx(np.max([30 * power, 200 + 10 * power, 50 * power - 600], 0))


def test_units_keep_their_limits(case):
    net = from_mpc(case)
    assert net.ext_grid.loc[0, ["controllable", "min_p_mw", "max_p_mw", "mpc_row"]].tolist() == [True, 10, 200, 1]
    assert net.gen.loc[0, ["controllable", *P_AND_Q_LIMITS]].tolist() == [True, 0, 100, -60, 60]
    assert net.load.loc[2, ["p_mw", "q_mvar", *P_AND_Q_LIMITS]].tolist() == [10, 2.5, 0, 40, 0, 10]
    assert net.load.controllable.tolist() == net.load.constant_power_factor.tolist() == [False, False, True]


def test_idle_dispatchable_load_keeps_its_power_factor(case):
    case["gen"][2, 1:3] = 0
    load = from_mpc(case).load.loc[2]
    assert (load.q_mvar / load.p_mw, load.p_mw * load.scaling) == (0.25, 0)


def test_dispatchable_load_takes_its_power_factor_from_its_limits(case):
    case["gen"][2, 2] = -9
    with pytest.warns(UserWarning, match="gen row 3: QG does not match"):
        assert from_mpc(case).load.q_mvar[2] == 2.5


def test_capability_curve_of_a_dispatchable_load_is_refused(case):
    case["gen"] = np.pad(case["gen"][:, :10], ((0, 0), (0, 11)))
    case["gen"][2, 10:16] = [-40, 0, -5, 0, -10, 0]
    with pytest.raises(InvalidNet, match=r"gen row 3: a dispatchable load has .*'gen.load_curve'"):
        from_mpc(case)


def test_consumer_with_q_on_both_sides_stays_a_generator(case):
    case["gen"][2, 3] = 10
    net = from_mpc(case, ignore=["dcline", "dclinecost"])
    assert net.sgen.loc[0, ["controllable", *P_AND_Q_LIMITS]].tolist() == [True, -40, 0, -10, 10]


def test_reference_bus_without_a_generator_hands_over_the_slack(case):
    case["gen"][0, 7] = 0
    net = from_mpc(case)
    assert net.ext_grid.bus.tolist() == [1]
    assert net.gen.in_service.tolist() == [False]


def test_every_fed_island_has_a_slack(case):
    case["branch"][:, 10] = 0
    net = from_mpc(case)
    assert net.ext_grid.bus.tolist() == [0, 1, 2]
    assert net.ext_grid.loc[2, P_AND_Q_LIMITS].tolist() == [0, 0, 0, 0]
    assert net.poly_cost.element[net.poly_cost.et == "ext_grid"].tolist() == [0, 1]


def test_buses_counted_from_zero_keep_their_numbers(case):
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2), ("dcline", 2)):
        case[name][:, :columns] -= 1
    assert from_mpc(case).line[["from_bus", "to_bus"]].to_numpy().tolist() == [[0, 1], [1, 2]]


def test_angle_limits_follow_matpowers_rules(case):
    case["branch"] = case["branch"][[0] * 5]
    case["branch"][:, 11:] = [[0, 0], [-360, 360], [0, 30], [-30, 0], [-np.inf, 10]]
    limits = from_mpc(case).line[["min_angle_degree", "max_angle_degree"]]
    np.testing.assert_array_equal(limits, [[np.nan, np.nan], [np.nan, np.nan], [0, 30], [-30, 0], [np.nan, 10]])


def test_loading_is_relative_to_rate_a_at_any_frequency(case):
    at_50, at_60 = from_mpc(case), from_mpc(case, f_hz=60)
    assert at_60.f_hz == 60
    assert at_60.line.c_nf_per_km[0] * 60 == pytest.approx(at_50.line.c_nf_per_km[0] * 50)
    assert at_60.line.max_i_ka[0] * 230 * np.sqrt(3) == pytest.approx(150)


def test_tap_changer_sits_on_the_files_from_side():
    trafo = from_mpc(DATA / "odd_branches.m").trafo.dropna(subset="mpc_row").set_index("mpc_row")
    assert trafo.loc[[3, 4], "tap_side"].tolist() == ["hv", "lv"]
    assert trafo.loc[[3, 4], "tap_pos"].tolist() == pytest.approx([-3, 4])
    assert trafo.loc[[3, 4], "sn_mva"].tolist() == [90, 50]


@pytest.mark.parametrize(
    ("flow", "limits", "loss_mw", "loss_share", "sent_range"),
    [
        (20, (5, 30), 1, 0.02, (5, 30)),
        (0, (0, 30), 1, 0.02, (0, 30)),
        (20, (-10, 30), 0, 0, (-10, 30)),
        (-5, (-10, 30), 0, 0, (-30, 10)),
        (-20, (-30, -10), 1, -0.02, (11.2, 31.6)),
    ],
)
def test_dcline_delivers_what_matpower_does(case, flow, limits, loss_mw, loss_share, sent_range):
    case["dcline"][0, [3, 9, 10, 15, 16]] = [flow, *limits, loss_mw, loss_share]
    net = from_mpc(case)
    pp.runpp(net, numba=False)
    result = net.res_dcline.loc[0]
    assert [result.p_from_mw, -result.p_to_mw] == pytest.approx([flow, flow - loss_mw - loss_share * flow], abs=1e-6)
    assert result.vm_to_pu == pytest.approx(0.99)
    assert net.dcline.loc[0, ["min_p_mw", "max_p_mw"]].tolist() == pytest.approx(sent_range)
    q_limits = ["min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"]
    assert net.dcline.loc[0, q_limits].tolist() == [-11, 12, -13, 14]


def test_lossy_dcline_cannot_run_both_ways(case):
    case["dcline"][0, 9] = -30
    with pytest.raises(InvalidNet, match=r"dcline row 1: PMIN to PMAX spans both .*ignore=\['dcline.reverse'\]"):
        from_mpc(case)
    assert from_mpc(case, ignore=["dcline.reverse"]).dcline.loc[0, ["min_p_mw", "max_p_mw"]].tolist() == [0, 30]
