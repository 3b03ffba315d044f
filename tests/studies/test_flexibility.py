"""The area of P and Q that a grid can exchange."""

import pickle
from dataclasses import replace

import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables
from period_checks import frame
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.methods.sweep import sweep
from pp_multiobj.optim.solution import Status


def with_unit(**columns):
    """The line is so short that the ext_grid gives 5 MW and 1 Mvar, less what the unit feeds in."""
    net = nets.feeder(5.0, 1.0, x=1e-3)
    nets.unit(net, "sgen", 1, 4.0, min_p_mw=-4.0, q=3.0, **columns)
    return net


def of_unit(area):
    return ([5.0, 1.0] - area.table.to_numpy()).T


def size(area):
    p, q = area.table.to_numpy().T
    return (p @ np.roll(q, -1) - q @ np.roll(p, -1)) / 2


def test_an_inverter_gives_a_circle_whose_points_replay():
    net = with_unit(max_s_mva=2.0)
    before = input_tables(net)
    area = pickle.loads(pickle.dumps(mo.flexibility_area(net, points=16)))
    assert_inputs_unchanged(net, before)
    assert len(area) == 16 and np.hypot(*of_unit(area)) == approx(2.0, abs=1e-3)
    assert size(area) == approx(16 * 2 * np.sin(np.pi / 8), rel=1e-3)
    for k in (0, 5, 11):
        at = area.net_at(k)
        assert at.res_ext_grid.loc[0, ["p_mw", "q_mvar"]].tolist() == approx(area.table.loc[k].tolist(), abs=1e-6)
        assert_replays(at)
    assert len(area.plot().lines[0].get_xdata()) == 17


def test_a_bow_tie_is_traced_into_its_waist():
    area = mo.flexibility_area(with_unit(min_cos_phi=0.8), points=24)
    p, q = of_unit(area)
    assert np.all((np.abs(np.abs(q) - 0.75 * np.abs(p)) < 2e-3) | (np.abs(np.abs(p) - 4) < 1e-3))
    assert size(area) == approx(24, rel=0.03)


def test_a_current_limit_cuts_the_area():
    net = with_unit()
    net.line["max_i_ka"] = 6 / (20 * np.sqrt(3))
    assert np.hypot(*mo.flexibility_area(net).table.to_numpy().T).max() == approx(6, abs=1e-3)


def fail_towards(monkeypatch, direction):
    """Let the solves fail that go this way, in shares of the area's width and height."""

    def failing(program, cases, *others):
        for case, found in zip(cases, sweep(program, cases, *others), strict=True):
            fails = case.position.tolist() == direction
            yield replace(found, status=Status.FAILED, message="gave up") if fails else found

    monkeypatch.setattr("pp_multiobj.methods.border.sweep", failing)


def test_the_directions_that_failed_are_listed(monkeypatch):
    """The area is 8 MW wide and 6 Mvar high, so the normal of its diagonal is (-3, 4) / 5."""
    assert mo.flexibility_area(with_unit(), points=8).failures.empty
    fail_towards(monkeypatch, [-1, 1])
    area = pickle.loads(pickle.dumps(mo.flexibility_area(with_unit(), points=8)))
    assert area.failures[["direction_p", "direction_q"]].to_numpy() == approx(np.array([[-0.6, 0.8]]), abs=1e-3)
    assert area.failures.message.tolist() == ["gave up"] and "1 failed solves" in repr(area)
    fail_towards(monkeypatch, [0, 1])
    with pytest.raises(pp.OPFNotConverged):
        mo.flexibility_area(with_unit(), points=8)


def test_a_grid_without_flexibility_gives_one_point():
    area = mo.flexibility_area(nets.feeder(5.0, 1.0, x=1e-3))
    assert area.table.to_numpy() == approx(np.array([[5, 1]]), abs=1e-3)


def test_over_several_steps_the_area_is_what_all_of_them_have():
    area = mo.flexibility_area(with_unit(), points=8, profiles={("load", "p_mw"): frame([5.0, 7.0])})
    assert [area.table.p_mw.min(), area.table.p_mw.max()] == approx([3, 9], abs=1e-4)
    assert area.schedule(0)["res_ext_grid.p_mw"][0].tolist() == approx([area.table.p_mw[0]] * 2, abs=1e-5)


def test_an_outage_shrinks_the_area():
    net = with_unit()
    nets.line(net, 0, 1, x=1e-3, max_i_ka=6 / (20 * np.sqrt(3)))
    area = mo.flexibility_area(net, points=8, contingencies="n-1")
    assert np.hypot(*area.table.to_numpy().T).max() == approx(6, abs=1e-3)


def test_the_connection_must_be_clear_and_the_grid_feasible():
    net = with_unit()
    nets.grid(net, 1, in_service=False)
    with pytest.raises(mo.InvalidNet, match="ext_grid 1"):
        mo.flexibility_area(net, 1)
    net.ext_grid["max_p_mw"] = 0.0
    with pytest.raises(mo.Infeasible, match="max_p_mw"):
        mo.flexibility_area(net)
    net.ext_grid["in_service"] = True
    with pytest.raises(ValueError, match="ext_grid=<index>"):
        mo.flexibility_area(net)
