"""Stacked points, links between points, and the uses that a link must have room for."""

import copy
from dataclasses import replace

import nets
import numpy as np
import pandapower as pp
import pytest
from all_devices import everything
from linked_flow import power_flow_at
from margin_checks import ring
from numpy.testing import assert_allclose
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.arrays import total
from pp_multiobj.data.options import read_options
from pp_multiobj.grid.outages import with_outage
from pp_multiobj.grid.stack import stack_grids
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.model import build_point, couple_elements, read_grid
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.link import Link
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.study.settings import Settings

ac_and_dc = pytest.mark.parametrize("dc", [False, True], ids=["ac", "dc"])


def grid_of(net, dc, load=1.0):
    net = copy.deepcopy(net)
    net.load["scaling"] = load
    return read_grid(net, replace(read_options(net, "dc" if dc else "ac", {}), shared_settings=True), base_mva=100.0)


def row(grid, table, index):
    return grid.tables[table].where(grid.tables[table].index == index)


def costs(point):
    """Return the polynomial cost of each operating point."""
    found = 0
    for cost in point.grid.tables.net.poly_cost.itertuples():
        rows = row(point.grid, cost.et, cost.element)
        p = point.outputs.column(cost.et, "p_dc_mw" if cost.et == "load_dc" else "p_mw")[rows.positions.tolist()]
        found = found + cost.cp1_eur_per_mw * p + cost.cp2_eur_per_mw2 * p**2
    return found


def solve(point, objective):
    solution = minimise(Program(point.problem, objective, Settings().make_solver(point.grid)), 1e3)
    assert solution.solved
    return solution


@ac_and_dc
def test_a_stack_of_a_net_with_every_device_has_the_separate_optima(dc):
    net, loads = everything(), {"low": 0.8, "high": 1.0}
    point = build_point(Problem(), stack_grids({label: grid_of(net, dc, load) for label, load in loads.items()}))
    stacked = solve(point, total(costs(point))).evaluate(costs(point))[0]
    for cost, load in zip(stacked, loads.values(), strict=True):
        net.load["scaling"] = load
        assert cost == approx((mo.rundcopp if dc else mo.runopp)(net).cost, rel=1e-5)
    assert all(limit.points is not None for limit in point.problem.limits)


@ac_and_dc
def test_every_other_element_builds_on_a_stack(dc):
    net, loads = nets.zoo(), (0.9, 1.0)
    point = build_point(Problem(), stack_grids({load: grid_of(net, dc, load) for load in loads}))
    stacked = solve(point, total(costs(point))).evaluate(costs(point))[0]
    for cost, load in zip(stacked, loads, strict=True):
        net.load["scaling"] = load
        assert cost == approx((mo.rundcopp if dc else mo.runopp)(net).cost, rel=1e-5)


def test_a_point_does_not_look_at_the_limits_of_earlier_points(monkeypatch):
    seen, bounds, problem, grid = [], Problem.bounds, Problem(), grid_of(ring(), False)
    monkeypatch.setattr(Problem, "bounds", lambda self: seen.append(len(self.limits)) or bounds(self))
    for _ in range(3):
        build_point(problem, grid)
    assert max(seen) <= len(problem.limits) / 3


def cheap_and_dear():
    """A gen at 10 per MW and an ext_grid at 50, which cannot take power back, feed 10 MW over a lossless line."""
    net = nets.feeder(10.0)
    net.ext_grid["min_p_mw"] = 0.0
    nets.unit(net, "gen", 1, 100.0, price=10.0, q=5.0)
    return net


@ac_and_dc
@pytest.mark.parametrize("layout", ["one point", "two points", "stack and point"])
def test_a_kept_result_is_the_same_at_child_and_parent(dc, layout):
    problem, (low, high) = Problem(), (grid_of(cheap_and_dear(), dc, load) for load in (0.4, 1.0))
    if layout == "one point":
        child = parent = build_point(problem, stack_grids({"low": low, "high": high}))
        link, cost = Link(child, parent, [-1, 0]), total(costs(child))
    else:
        parent = build_point(problem, low)
        child = build_point(problem, high if layout == "two points" else stack_grids({"a": high, "b": high}))
        link = Link(child, parent, None if layout == "two points" else [0, -1])
        cost = costs(parent) + total(costs(child))
    link.keep(child.grid.live("gen"), "p_mw")
    solution = solve(child, cost)
    assert solution.number(cost) == approx(4 * 10 + 4 * 10 + 6 * 50 + 100 * (layout == "stack and point"), abs=1e-3)
    assert solution.evaluate(link.difference(child.grid.live("ext_grid"), "p_mw"))[0] == approx([6.0], abs=1e-4)


def test_a_link_refuses_what_it_cannot_mean():
    point = build_point(Problem(), stack_grids(dict.fromkeys("ab", grid_of(ring(), True))))
    for parent_of in ([0], [-1, 2], [-2, 0], [-1, 1], None):
        with pytest.raises(ValueError, match="parent_of"):
            Link(point, point, parent_of)
    with pytest.raises(ValueError, match="'p_mv'"):
        Link(point, point, [-1, 0]).keep(point.grid.live("gen"), "p_mv")


@ac_and_dc
def test_time_steps_are_linked_by_their_ramps_alone(dc):
    grids = {step: grid_of(cheap_and_dear(), dc, load) for step, load in enumerate((0.2, 1.0, 1.0))}
    point = build_point(Problem(), stack_grids(grids))
    link = Link(
        point,
        point,
        [-1, 0, 1],
        allowed_change=lambda rows, name: 3.0 if (rows.table, name) == ("gen", "p_mw") else np.nan,
        balance=lambda link, generators: [link.keep(rows, "p_mw") for rows in generators],
    )
    couple_elements(link)
    assert [(kept.rows.table, kept.name) for kept in link.kept] == [("gen", "p_mw")]
    assert point.outputs.evaluate(solve(point, total(costs(point))))["gen"]["p_mw"] == approx([2, 5, 8], abs=1e-4)


def after_outage(net, results, dc, table, index):
    """Return pandapower's power flow at the set points in `results`, with one element out."""
    net = copy.deepcopy(net)
    net.gen["p_mw"] = results["gen"]["p_mw"][: len(net.gen)]
    net.gen["vm_pu"] = results["gen"]["vm_pu"][: len(net.gen)]
    net[table].loc[index, "in_service"] = False
    pp.rundcpp(net) if dc else pp.runpp(net, enforce_q_lims=True, numba=False)
    return net


@ac_and_dc
def test_a_contingency_state_is_the_power_flow_at_the_parents_set_points(dc):
    net, outages = ring(), [("line", 0), ("line", 4), ("gen", 0)]
    net.gen["max_q_mvar"] = [40.0, 22.0]
    parent = build_point(Problem(), grid := grid_of(net, dc))
    optimum = solve(parent, costs(parent))
    states = stack_grids({each: with_outage(grid, [row(grid, *each)]) for each in outages})
    flow = power_flow_at(parent, states)
    found = flow.link.child.outputs.evaluate(flow.solution(optimum.values, flow.solve(optimum.values)))
    expected = [after_outage(net, parent.outputs.evaluate(optimum), dc, *each) for each in outages]
    for table, column in [
        ("bus", "va_degree"),
        ("ext_grid", "p_mw"),
        *[("bus", "vm_pu"), ("gen", "q_mvar")] * (not dc),
    ]:
        values = np.concatenate([each[f"res_{table}"][column] for each in expected])
        assert_allclose(np.nan_to_num(found[table][column]), values, atol=1e-5)
    assert dc or any(each.res_gen.q_mvar[1] == approx(22.0) for each in expected)


@ac_and_dc
@pytest.mark.parametrize("corrective_mw", [0.0, 1.5])
def test_a_contingency_state_in_the_opf_may_move_a_unit_within_its_range(dc, corrective_mw):
    net = nets.feeder(10.0, price=10.0, max_p_mw=6.0)
    nets.line(net, 0, 1, max_p_mw=6.0)
    nets.unit(net, "gen", 1, 100.0, price=50.0, q=5.0)
    grid = grid_of(net, dc)
    grids = {"intact": grid, "out": with_outage(grid, [row(grid, "line", 0)])}
    point = build_point(Problem(), stack_grids(grids), keeps_limits=False)
    couple_elements(
        link := Link(point, point, [-1, 0], allowed_change=lambda _, name: corrective_mw * (name == "p_mw"))
    )
    if not dc:
        PVPQSwitching(link)
    found = point.outputs.evaluate(solve(point, costs(point)[0]))
    assert found["gen"]["p_mw"] == approx([4 - corrective_mw, 4], abs=1e-4)


@ac_and_dc
def test_every_device_keeps_its_setting_after_an_outage(dc):
    net = everything()
    parent = build_point(Problem(), grid := grid_of(net, dc))
    optimum = solve(parent, costs(parent))
    flow = power_flow_at(parent, with_outage(grid, [row(grid, "load", 2)]))
    before = parent.outputs.evaluate(optimum)
    after = flow.link.child.outputs.evaluate(flow.solution(optimum.values, flow.solve(optimum.values)))
    kept = [("trafo", "tap_pos"), ("line", "compensation_percent"), ("tcsc", "x_ohm"), ("gen", "p_mw")]
    for table, column in [*kept, ("shunt", "step"), ("load_dc", "p_dc_mw")]:
        assert_allclose(after[table][column], before[table][column], atol=1e-4)
    assert before["ext_grid"]["p_mw"] - after["ext_grid"]["p_mw"] == approx([25.0], abs=1e-6 if dc else 1.0)


@ac_and_dc
@pytest.mark.parametrize("slacks", ["two ext_grids", "an ext_grid with little Q", "a gen that is not controllable"])
def test_the_slacks_take_the_difference_as_in_pandapower(dc, slacks):
    net = ring()
    if slacks == "two ext_grids":
        nets.grid(net, 4, 22.0, max_p_mw=30.0, fixed_angle=False)
    elif slacks == "an ext_grid with little Q":
        net.ext_grid[["min_q_mvar", "max_q_mvar"]] = -5.0, 5.0
    else:
        net.ext_grid["in_service"] = False
        pp.create_gen(net, 0, 30.0, 1.03, slack=True, controllable=False)
    parent = build_point(Problem(), grid := grid_of(net, dc))
    optimum = solve(parent, costs(parent))
    flow = power_flow_at(parent, with_outage(grid, [row(grid, "line", 0)]))
    found = flow.link.child.outputs.evaluate(flow.solution(optimum.values, flow.solve(optimum.values)))
    results = parent.outputs.evaluate(optimum)
    net.ext_grid["va_degree"] = results["bus"]["va_degree"][net.ext_grid.bus]
    expected = after_outage(net, results, dc, "line", 0)
    assert_allclose(np.nan_to_num(found["line"]["p_from_mw"]), expected.res_line.p_from_mw, atol=1e-5)
    assert dc or found["bus"]["vm_pu"] == approx(expected.res_bus.vm_pu.to_numpy(), abs=1e-7)
