"""Fronts with switching, against brute force over the topologies."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from matplotlib.figure import Figure
from pytest import approx
from switched_nets import ring, station, triangle
from topologies import after_moves, every_topology

import pp_multiobj as mo
from pp_multiobj.optim import deadline
from pp_multiobj.switching.trials import Trials

pytestmark = pytest.mark.slow


def feeder():
    """case33bw, with three ties and the line that each replaces in the best topology."""
    net = pn.case33bw()
    net.line["switchable"] = net.line.index.isin([6, 8, 13, 32, 33, 34])
    return net


def test_each_further_move_buys_what_brute_force_finds():
    net, least = feeder(), {}
    for moves, moved in every_topology(net, radial=True):
        pp.runpp(moved, numba=False)
        if moved.res_bus.vm_pu.min() >= 0.9:
            least[len(moves)] = min(least.get(len(moves), np.inf), moved.res_line.pl_mw.sum())
    front = mo.pareto_front(net, [mo.SwitchMoves(), mo.Losses()])
    assert front.table.to_numpy() == approx(np.array(sorted(least.items())), rel=1e-6)
    assert (front.knee, front.choose({"losses": 1}), len(front.failures)) == (1, 3, 0)
    front.plot(Figure().subplots())
    for k, each in enumerate([front, pickle.loads(pickle.dumps(front)), copy.deepcopy(front), front]):
        report = each.apply(net, k)
        assert len(report.switching) == 2 * k and report.gap == 0
        assert assert_replays(net).res_line.pl_mw.sum() == approx(least[2 * k], rel=1e-6)
        mo.apply_setpoints(net)  # which is no change of the net
    net.line.loc[35, "in_service"] = True
    with pytest.raises(ValueError, match="line 35, in_service"):
        front.apply(net, 0)


def test_the_caps_share_their_solves_and_stop_at_the_points(monkeypatch):
    tried, score = [], Trials.score
    monkeypatch.setattr(Trials, "score", lambda *given: tried.append(given[1].tobytes()) or score(*given))
    front = mo.pareto_front(feeder(), [1e3 * mo.Losses(), 2 * mo.SwitchMoves(name="moves")], points=3)
    assert front.table.moves.tolist() == [4, 2, 0]
    assert len(tried) == len(set(tried)) > 0


def test_a_front_starts_at_the_fewest_moves_that_keep_the_limits():
    net = feeder()
    net.bus.loc[1:, "min_vm_pu"] = 0.925  # the net as given has 0.913
    for soft_limits in (False, True):
        front = mo.pareto_front(net, [mo.SwitchMoves(), mo.Losses()], 2, soft_limits=soft_limits)
        assert front.table.switch_moves.tolist() == [2, 4]


def test_limits_that_no_topology_keeps_raise_or_give_way():
    net = ring()
    net.line["max_i_ka"] = 0.04
    with pytest.raises(mo.Infeasible):
        mo.pareto_front(net, [mo.SwitchMoves(), mo.Losses()])
    assert len(mo.pareto_front(net, [mo.SwitchMoves(), mo.Losses()], soft_limits=True).apply(net, 0).violations)


def test_moves_against_unserved_load():
    front = mo.pareto_front(station(), [mo.SwitchMoves(), mo.UnservedLoad()])
    assert front.table.to_numpy().tolist() == [[0, 15], [1, 0]]


def test_moves_against_the_cost_of_several_steps():
    profiles = {("load", "p_mw"): pd.DataFrame({0: [90.0, 30.0]})}
    with ThreadPoolExecutor(2) as pool:
        terms = [mo.SwitchMoves(), mo.Cost()]
        front = mo.pareto_front(triangle(), terms, dc=True, executor=pool, profiles=profiles, hours=2)
    assert front.table.to_numpy() == approx(np.array([[0, 4800], [1, 2400]]))
    assert not assert_replays(pickle.loads(pickle.dumps(front)).schedule(1).net_at(1)).line.in_service[2]


def dirty_slack():
    """The slack's MWh saves 40 and emits a tonne. It can send 60 MW as given, and all 90 with line 2 open."""
    net = triangle()
    net.ext_grid["co2_t_per_mwh"], net.gen["co2_t_per_mwh"], net.ext_grid["min_p_mw"] = 1.0, 0.0, 0.0
    return net


@pytest.mark.parametrize("hours", [None, 3])
def test_a_front_of_other_terms_changes_its_topology_on_the_way(hours):
    net, steps = dirty_slack(), {"profiles": {("load", "p_mw"): pd.DataFrame({0: [90.0, 90.0]})}, "hours": 1.5}
    front = mo.pareto_front(net, [mo.Emissions() + 7, mo.Cost()], 5, dc=True, **(steps if hours else {}))
    tonnes = np.linspace(0, 90, 5)
    assert front.table.to_numpy() / (hours or 1) == approx(np.column_stack([tonnes, 4500 - 40 * tonnes]), abs=0.05)
    points = [front.schedule(k) if hours else front.apply(net, k) for k in range(5)]
    assert [len(each.switching) for each in points] == [0, 0, 0, 1, 1]
    assert hours or net.res_price.price.notna().all()


def test_a_front_of_separate_points_has_them_all():
    net = feeder()
    net.line["switchable"] = net.line.index.isin([6, 10, 32, 34])
    flow = mo.InterfaceFlow([("line", 17)])
    found = []
    for _, moved in every_topology(net, radial=True):
        pp.runpp(moved, numba=False)
        if moved.res_bus.vm_pu.min() >= 0.9:
            found.append((moved.res_line.pl_mw.sum(), moved.res_line.p_from_mw[17]))
    best = sorted(each for each in found if not any(np.less(other, each).all() for other in found))
    assert len(best) > 2
    assert mo.pareto_front(net, [mo.Losses(), flow], 6).table.to_numpy() == approx(np.array(best), rel=1e-5)


@pytest.mark.parametrize("method", ["epsilon", "weights"])
def test_three_terms(method):
    front = mo.pareto_front(dirty_slack(), [mo.Cost(), mo.Emissions(), mo.SwitchMoves()], 6, method, dc=True)
    cost, tonnes, moves = front.table.to_numpy().T
    assert cost == approx(4500 - 40 * tonnes, abs=0.01) and (tonnes.max(), tonnes.min()) == approx((90, 0), abs=1e-3)
    assert moves.tolist() == (tonnes > 60.01).tolist()
    assert tonnes[moves == 0].max() == approx(60, abs=0.01)


def test_a_time_limit_leaves_the_points_so_far(monkeypatch):
    now, score = [0.0], Trials.score

    def slow(*given):
        now[0] += 1000
        return score(*given)

    monkeypatch.setattr(deadline, "clock", lambda: now[0])
    monkeypatch.setattr(Trials, "score", slow)
    front = mo.pareto_front(feeder(), [mo.SwitchMoves(), mo.Losses()], time_limit=1500)
    assert front.stopped_early and front.table.switch_moves.tolist() == [0, 2]


def test_a_timeout_is_refused_and_a_net_without_flags_has_one_point():
    with pytest.raises(ValueError, match="time_limit in place of timeout"), ThreadPoolExecutor(1) as pool:
        mo.pareto_front(ring(), [mo.SwitchMoves(), mo.Cost()], executor=pool, timeout=5)
    assert len(mo.pareto_front(after_moves(ring(), []), [mo.SwitchMoves(), mo.Cost()])) == 1
