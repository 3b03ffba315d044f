"""The best open points of radial grids, against every tree or against pandapower's power flow."""

from functools import cache
from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from sweeps import every_tree, swept
from topologies import after_moves, is_radial, moves_of, optima

import pp_multiobj as mo

pytestmark = pytest.mark.slow


@pytest.fixture
def estimated(monkeypatch):
    """Leaves even a small set to the estimates."""
    monkeypatch.setattr("pp_multiobj.switching.coupling.search_completely", lambda search: False)


def baran_wu(seed=None):
    net, random = pn.case33bw(), np.random.default_rng(seed)
    net.line["switchable"] = True
    if seed is not None:
        net.load[["p_mw", "q_mvar"]] *= random.uniform(0.2, 1.6, (len(net.load), 2))
        pp.create_sgens(net, random.choice(range(1, 33), 5), random.uniform(0.1, 0.7, 5))
    return net


@cache
def trees():
    return every_tree(pn.case33bw())


@cache
def figures():
    return swept(baran_wu(), trees())


def losses_of(net):
    pp.runpp(net, numba=False)
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()


def test_the_enumeration_has_the_published_figures():
    assert len(trees()) == 50751
    assert figures().losses.min() == pytest.approx(0.139551, abs=1e-6)


def test_random_loads_and_sgens_match_the_enumeration():
    net = baran_wu(seed=0)
    best = swept(net, trees()).losses.min()
    assert mo.runopp(net, objective=mo.Losses()).objective["losses"] == pytest.approx(best, rel=1e-6)


def test_a_cap_on_the_moves_gets_its_best():
    report = mo.runopp(baran_wu(), objective=mo.Losses(), constraints=[mo.SwitchMoves() <= 6])
    assert report.objective["losses"] == pytest.approx(figures().query("moves <= 6").losses.min(), rel=1e-6)


def test_moves_can_have_a_price():
    report = mo.runopp(baran_wu(), objective=mo.Losses() + 0.002 * mo.SwitchMoves())
    assert len(report.switching) == figures().moves[(figures().losses + 0.002 * figures().moves).idxmin()] == 4


def test_an_allowance_is_spent_on_fewer_moves():
    report = mo.runopp(baran_wu(), objective=mo.Lexicographic(mo.Losses(), mo.SwitchMoves(), rel_tol=[0.05, 0.0]))
    assert len(report.switching) == figures().moves[figures().losses <= 1.05 * figures().losses.min()].min()


def test_another_objective_is_ranked_by_its_prices():
    net = baran_wu()
    mo.runopp(net, objective=mo.VoltageDeviation())
    assert ((net.res_bus.vm_pu - 1) ** 2).sum() == pytest.approx(figures().deviation.min(), rel=1e-5)


def test_a_net_beyond_its_limits_is_mended_by_the_fewest_moves():
    net = baran_wu()
    net.bus.loc[1:, "min_vm_pu"] = 0.94
    net.line.loc[17, "max_i_ka"] = 0.07
    allowed = swept(net, trees())
    assert len(mo.runopp(net, objective=mo.SwitchMoves()).switching) == allowed.moves.min()


def test_the_nearest_tree_is_reported_if_none_keeps_the_limits():
    net = baran_wu()
    net.bus.loc[1:, "min_vm_pu"] = 0.95
    with pytest.raises(mo.Infeasible, match="This is the nearest, with open line") as error:
        mo.runopp(net, objective=mo.Losses())
    assert error.value.violations.value.min() > 0.93  # it is 0.913 as given


def test_a_meshed_net_is_made_radial():
    net = baran_wu()
    net.line["in_service"] = True
    report = mo.runopp(net, objective=mo.Losses(), radial=True)
    assert report.switching.element.tolist() == [6, 8, 13, 31, 36]


def test_one_tree_serves_many_steps(estimated):
    net, random = baran_wu(), np.random.default_rng(0)
    net.line["switchable"] = ~net.line.in_service | net.line.index.isin([5, 6, 7, 8, 9, 10, 12, 13, 16, 26, 27, 30, 31])
    closed = trees()[trees()[:, ~net.line.switchable].all(axis=1)]
    p_mw = pd.DataFrame(net.load.p_mw.to_numpy() * random.uniform(0.0, 1.5, (10, 32)))
    total = 0
    for _, step in p_mw.iterrows():
        net.load["p_mw"] = step
        total += swept(net, closed).losses
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): p_mw}, objective=mo.Losses())
    assert schedule["res_line.pl_mw"].to_numpy().sum() == pytest.approx(total.min(), rel=1e-6)


def two_stations():
    """Two cables between two stations. The first has two busbars, and the second has two transformers in parallel."""
    net = pp.create_empty_network()
    north, south = pp.create_buses(net, 2, 110.0)
    a, b, c, *ring = pp.create_buses(net, 9, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    for bus, price in ((north, 50.0), (south, 60.0)):
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", cp1_eur_per_mw=price)
    for hv, lv in ((north, a), (north, b), (south, c), (south, c)):
        pp.create_transformer(net, hv, lv, "25 MVA 110/20 kV", max_loading_percent=100.0)
    pp.create_switch(net, a, b, "b", closed=False)
    paths = [a, *ring[:3], c], [b, *ring[3:], c]
    for path in paths:
        pp.create_lines(net, path[:-1], path[1:], 3.0, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100.0)
    pp.create_loads(net, ring, [3.0, 2.0, 2.5, 1.0, 0.5, 2.0], 0.5)
    for line in (0, 1, 2, 3, 5, 6):
        pp.create_switch(net, net.line.from_bus[line], line, "l", closed=line not in (0, 5))
    pp.create_switch(net, net.line.to_bus[1], 1, "l")
    net.switch["optimize"] = True
    return net


def radial_optima(net, **keywords):
    """Solve each choice of one open switch in each cable, with the coupler as it is or as it may be."""
    free = net.switch[net.switch.optimize]
    cables = [free.index[(free.et == "l") & (free.element // 4 == each)] for each in (0, 1)]
    choices = [
        (*opened, *coupler) for opened in product(*cables) for coupler in {(0,), () if 0 in free.index else (0,)}
    ]
    moves = [
        [("switch", each) for each in net.switch.index[net.switch.index.isin(own) == net.switch.closed]]
        for own in choices
    ]
    return [report for _, report in optima(((each, after_moves(net, each)) for each in moves), **keywords)]


def test_substations_couplers_and_both_ends_of_a_line_match_brute_force(estimated):
    net = two_stations()
    best = min(each.objective["losses"] for each in radial_optima(net, objective=mo.Losses()))
    assert mo.runopp(net, objective=mo.Losses()).objective["losses"] == pytest.approx(best, rel=1e-6)


def test_the_dc_opf_takes_what_it_can_from_the_cheaper_substation(estimated):
    net = two_stations()
    net.line.loc[0, "max_i_ka"] = 0.16  # 5.5 MW, for the first two loads of that cable
    assert mo.rundcopp(net).cost == pytest.approx(50 * (5.0 + 1.5) + 60 * (2.5 + 2.0))


def test_a_controller_acts_in_each_tree(estimated):
    net = two_stations()
    net.switch.loc[[0, 7], "optimize"] = False
    pp.control.ContinuousTapControl(net, 0, 1.04)
    keywords = {"objective": mo.Losses(), "run_control": True}
    best = min(each.objective["losses"] for each in radial_optima(net, **keywords))
    assert mo.runopp(net, **keywords).objective["losses"] == pytest.approx(best, rel=1e-6)


def test_the_outage_of_a_transformer_limits_what_its_twin_takes(estimated):
    net = two_stations()
    net.switch.loc[[0, 7], "optimize"] = False
    net.trafo.loc[[2, 3], "max_loading_percent"] = 11.0
    keywords = {"objective": mo.Losses(), "contingencies": {"trafo": {"index": [2]}}}
    best = min(each.objective["losses"] for each in radial_optima(net, **keywords))
    assert mo.runopp(net, **keywords).objective["losses"] == pytest.approx(best, rel=1e-6)
    assert mo.runopp(net, objective=mo.Losses()).objective["losses"] < best


def test_a_real_grid_loses_less_and_stays_radial():
    net = pn.mv_oberrhein()
    net.switch["optimize"] = True
    report = mo.runopp(net, objective=mo.Losses())
    moved = after_moves(net, moves_of(report))
    assert is_radial(moved)
    assert losses_of(moved) == pytest.approx(report.objective["losses"], rel=1e-6)
    assert losses_of(moved) < 0.94 * losses_of(net)
    assert moved.res_bus.vm_pu.notna().all()


def test_a_net_without_a_power_flow_starts_from_its_nominal_loads():
    net = baran_wu()
    net.load["scaling"], net.ext_grid[["max_p_mw", "max_q_mvar"]] = 4.0, 100.0
    net.bus.loc[1:, "min_vm_pu"] = 0.6
    with pytest.raises(pp.LoadflowNotConverged):
        losses_of(net)
    report = mo.runopp(net, objective=mo.Losses())
    assert losses_of(after_moves(net, moves_of(report))) == pytest.approx(report.objective["losses"], rel=1e-6)
