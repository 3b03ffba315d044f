"""After a fault: the least unserved load by the fewest moves, within all limits."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology as top
import pytest
from sweeps import every_state, swept
from topologies import after_moves, is_radial, moves_of

import pp_multiobj as mo
from pp_multiobj.switching import coupling
from pp_multiobj.switching.feeders import loading

pytestmark = pytest.mark.slow


def faulted_feeder(seed):
    """case33bw with 14 switchable lines, tight limits and a fault."""
    net, random = pn.case33bw(), np.random.default_rng(seed)
    net.load[["p_mw", "q_mvar"]] *= random.uniform(0.5, 1.5, (len(net.load), 1))
    pp.runpp(net, numba=False)
    net.line["max_i_ka"] = net.res_line.i_ka.fillna(0) * 1.1 + random.uniform(0.01, 0.07, len(net.line))
    net.bus.loc[1:, "min_vm_pu"] = net.res_bus.vm_pu.min() - random.uniform(0, 0.02)
    net.line["switchable"] = ~net.line.in_service | net.line.index.isin(random.choice(range(2, 32), 9, replace=False))
    net.line.loc[random.choice([1, 2, 3, 4, 5, 6, 7, 21, 22, 24, 25, 26, 27]), ["in_service", "switchable"]] = False
    return net


@pytest.mark.parametrize("seed", [12, 16])
def test_it_matches_brute_force(seed):
    net = faulted_feeder(seed)
    best = swept(net, every_state(net)).sort_values(["unserved", "moves"]).iloc[0]
    report = mo.runopp(net, objective=mo.UnservedLoad())
    assert (report.unserved_mw, len(report.switching)) == pytest.approx((best.unserved, best.moves))


def test_a_cap_on_the_moves_leaves_more_unserved():
    net = faulted_feeder(10)
    every = swept(net, every_state(net))
    report = mo.runopp(net, objective=mo.UnservedLoad(), constraints=[mo.SwitchMoves() <= 3])
    assert report.unserved_mw == pytest.approx(every.query("moves <= 3").unserved.min())
    assert report.unserved_mw > every.unserved.min()


def test_losses_decide_among_the_plans_that_serve_all():
    net = faulted_feeder(8)
    best = swept(net, every_state(net)).sort_values(["unserved", "losses"]).iloc[0]
    report = mo.runopp(net, objective=mo.Lexicographic(mo.UnservedLoad(), mo.Losses()))
    assert (report.unserved_mw, report.objective["losses"]) == pytest.approx((0.0, best.losses), rel=1e-5)


def test_a_generator_that_the_opf_may_start_makes_room():
    net = pn.case33bw()
    net.line["switchable"] = True
    net.line.loc[21, ["in_service", "switchable"]] = False  # 0.93 MW lie behind it, and only line 36 leads there
    net.line.loc[36, "max_i_ka"] = 0.025
    pp.create_sgen(net, 24, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0, min_q_mvar=0.0, max_q_mvar=0.5)
    report = mo.runopp(net, objective=mo.UnservedLoad())
    assert (report.unserved_mw, moves_of(report)) == (0.0, [("line", 36)])


def oberrhein():
    net = pn.mv_oberrhein()
    net.switch["optimize"] = True
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    return net


def unserved_mw(net):
    return (net.load.p_mw * net.load.scaling)[net.load.bus.isin(top.unsupplied_buses(net))].sum()


def test_the_resupply_of_a_real_feeder_replays_within_limits():
    net = oberrhein()
    net.line.loc[165, "in_service"] = False
    report = mo.runopp(net, objective=mo.UnservedLoad())
    moved = after_moves(net, moves_of(report))
    pp.runpp(moved, numba=False)
    assert is_radial(moved)
    assert report.unserved_mw == unserved_mw(moved) == 0.0
    assert unserved_mw(net) > 8.0
    assert max(moved.res_line.loading_percent.max(), moved.res_trafo.loading_percent.max()) <= 100.0
    assert moved.res_bus.vm_pu.between(0.95, 1.05).all()


@pytest.mark.parametrize("radial", [None, False])
def test_a_substation_on_a_low_tap_takes_what_it_can_of_the_other_s_load(radial, monkeypatch):
    monkeypatch.setattr(coupling, "search_meshed", lambda search: None)  # it takes long, and can only improve
    net = oberrhein()
    net.trafo.loc[114, "in_service"] = False
    by_hand = after_moves(net, [("switch", 48), ("switch", 105)])
    pp.runpp(by_hand, numba=False)
    assert by_hand.res_trafo.loading_percent.max() < 100.0
    report = mo.runopp(net, objective=mo.UnservedLoad(), constraints=[mo.SwitchMoves() <= 2], radial=radial)
    assert report.unserved_mw <= unserved_mw(by_hand) < unserved_mw(net)


def test_the_search_backs_off_where_its_estimates_are_too_bold(monkeypatch):
    net, exact = faulted_feeder(16), loading._inverse_limits
    net.line.loc[net.line.in_service, "switchable"] = True
    least = mo.runopp(net, objective=mo.UnservedLoad()).unserved_mw
    monkeypatch.setattr(loading, "_inverse_limits", lambda *given: exact(*given) / 1.1)
    assert mo.runopp(net, objective=mo.UnservedLoad()).unserved_mw == pytest.approx(least)


def with_a_fault():
    net = pn.case33bw()
    net.line["switchable"] = ~net.line.in_service
    net.line.loc[12, "in_service"] = False
    return net


def test_a_fault_in_the_tables_of_a_dead_part_is_raised():
    net = with_a_fault()
    pp.create_sgen(net, 15, 0.1, controllable=True)
    with pytest.raises(mo.InvalidNet, match="sgen 0, controllable"):
        mo.runopp(net, objective=mo.UnservedLoad())


def test_a_fault_that_a_term_finds_is_not_blamed_on_the_limits():
    net = pn.case33bw()
    net.line.loc[[5, 6], "switchable"] = True
    with pytest.raises(mo.InvalidNet, match="up_eur_per_mw") as raised:
        mo.runopp(net, objective=mo.Redispatch())
    assert not hasattr(raised.value, "__notes__")
