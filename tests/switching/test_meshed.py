"""The search in meshed grids, against proven optima and against brute force."""

import copy
from concurrent.futures import ThreadPoolExecutor

import nets
import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd
import pytest
from checks import assert_replays
from pglib_cases import CASES
from pytest import approx
from topologies import after_moves, every_topology, mesh, moves_of, optima

import pp_multiobj as mo
from pp_multiobj.switching import coupling
from pp_multiobj.switching.meshed import beam
from pp_multiobj.switching.meshed.estimates import Estimates
from pp_multiobj.switching.meshed.linear_grid import Changes
from pp_multiobj.switching.meshed.solved_point import Ratings

pytestmark = pytest.mark.slow
RUNS = {"ac": mo.runopp, "dc": mo.rundcopp}


@pytest.fixture(autouse=True)
def without_the_exact_searches(monkeypatch):
    monkeypatch.setattr(coupling, "search_completely", lambda search: False)
    monkeypatch.setattr(coupling, "prove", lambda search, gap: np.nan)


@pytest.fixture
def few_trials(monkeypatch):
    """Four trials for each number of moves, as in a large grid. So the estimates have to be right."""
    monkeypatch.setattr(beam, "_NODES_PER_LAYER", 0)


def at_most(moves):
    return {"constraints": [mo.SwitchMoves() <= moves]}


def bypass(weak_lines=1, dear_mw=100.0):
    """Weak short lines keep the cheap power from the strong long way, which has four circuits to each side."""
    net = nets.empty(3, 110.0)
    nets.grid(net, 0, 10.0)
    nets.unit(net, "sgen", 2, dear_mw, 60.0)
    pp.create_load(net, 2, 60.0)
    for ends in 4 * [(0, 1), (1, 2)]:
        nets.line(net, *ends, x=40.0)
    for _ in range(weak_lines):
        nets.line(net, 0, 2, x=10.0, max_p_mw=10.0)
    net.line["switchable"] = True
    return net


def least_cost(topologies, run, **keywords):
    return min(report.cost for _, report in optima(topologies, run, **keywords))


@pytest.mark.parametrize(
    ("name", "moves", "cost"),
    [
        ("case30_ieee", 1, 6798.345),
        ("case118_ieee", 1, 93079.386),
        ("case118_ieee__api", 1, 213480.970),
        ("case118_ieee__api", 3, 203503.591),
    ],
)
def test_the_optima_that_a_milp_has_proven(name, moves, cost):
    net = CASES[name].load()
    net.line["switchable"] = net.trafo["switchable"] = True
    assert mo.rundcopp(net, **at_most(moves)).cost == approx(cost, abs=2e-3)


def test_a_small_move_changes_the_cost_as_estimated(monkeypatch):
    """The same limits bind after it, and the power that is redispatched hardly flows through the line."""
    net = mesh(9)
    weak = [nets.line(net, *ends, x=1e5, in_service=closed) for *ends, closed in ((0, 3, True), (0, 4, False))]
    net.line["switchable"], net.line["max_loading_nminus1_percent"] = True, 130.0
    found = []

    def estimate(search):
        graph, given = search.graph, search.graph.decisions.given
        ratings = Ratings.of(graph.grid, is_secured=True)
        estimates = Estimates(graph, graph.closed_edges(given), ratings, search.answer_at(given), is_soft=False)
        found.extend(estimates.change(Changes(np.array(weak)[:, None], np.array([[-1.0], [1.0]])))[0])

    monkeypatch.setattr(coupling, "search_meshed", estimate)
    report = mo.rundcopp(net, contingencies="n-1")
    assert report.binding.contingency.notna().any()
    after = [mo.rundcopp(after_moves(net, [("line", each)]), contingencies="n-1").cost for each in weak]
    assert found == approx(np.array(after) - report.cost, rel=0.01)


@pytest.mark.usefixtures("few_trials")
@pytest.mark.parametrize(("form", "seed"), [("ac", 13), ("dc", 13)])
def test_two_moves_among_lines_and_a_coupler(form, seed):
    net = mesh(seed)
    net.line["switchable"] = net.line.index.isin([0, 2, 3, 5, 9])
    report = RUNS[form](net, **at_most(2))
    assert report.cost == approx(least_cost(every_topology(net, 2), RUNS[form]), rel=1e-6)
    assert "switch" in report.switching.table.tolist()
    assert_replays(net)


@pytest.mark.usefixtures("few_trials")
@pytest.mark.parametrize("form", RUNS)
def test_a_secure_move(form):
    net = mesh(9)
    net.line["max_loading_nminus1_percent"] = 170.0
    report = RUNS[form](net, contingencies="n-1", **at_most(1))
    assert report.cost == approx(least_cost(every_topology(net, 1), RUNS[form], contingencies="n-1"), rel=1e-6)
    assert len(report.switching) == 1
    assert (report.contingencies.status != "islanding").all()


@pytest.mark.usefixtures("few_trials")
def test_the_line_whose_closing_saves_the_most_losses():
    net = mesh(1)
    net.line.loc[[0, 2, 4, 7], "in_service"] = False
    net.line["max_i_ka"], net.sgen["max_p_mw"] = 1.0, 0.0
    study = {"objective": mo.Losses()}
    least = min(each.objective["losses"] for _, each in optima(every_topology(net, 1), **study))
    assert mo.runopp(net, **study, **at_most(1)).objective["losses"] == approx(least, rel=1e-5)


@pytest.mark.usefixtures("few_trials")
def test_both_circuits_of_a_double_line_help_only_together():
    assert moves_of(report := mo.rundcopp(bypass(2))) == [("line", 8), ("line", 9)]
    assert report.cost == approx(600)


@pytest.mark.usefixtures("few_trials")
@pytest.mark.parametrize(("price", "moves"), [(800.0, 2), (900.0, 0)])
def test_moves_with_a_price(price, moves):
    """The two moves let 35 MW more through, which cost 50 less each."""
    assert len(mo.rundcopp(bypass(2), objective=mo.Cost() + price * mo.SwitchMoves()).switching) == moves


@pytest.mark.usefixtures("few_trials")
@pytest.mark.parametrize(("form", "weak_lines"), [("ac", 1), ("dc", 3)])
def test_topology_as_the_only_remedy(form, weak_lines):
    net = bypass(weak_lines, dear_mw=1.0)
    assert moves_of(RUNS[form](net)) == [("line", 8 + each) for each in range(weak_lines)]


@pytest.mark.usefixtures("few_trials")
def test_the_nearest_topology_is_named_if_none_keeps_the_limits():
    net = bypass(dear_mw=1.0)
    net.line.loc[:7, "max_p_mw"] = 14.0
    with pytest.raises(mo.Infeasible) as caught:
        mo.rundcopp(net, **at_most(1))
    assert "open line 8" in caught.value.__notes__[-1]


@pytest.mark.usefixtures("few_trials")
def test_a_low_voltage_is_mended_by_the_line_that_reaches_it():
    net = nets.empty(8, 110.0, band=(0.95, 1.05))
    nets.grid(net, 0)
    for bus in range(1, 7):
        for closed in (True, True, False):
            nets.line(net, 0, bus, x=20.0, in_service=closed)
        pp.create_load(net, bus, 30.0, 20.0)
    pp.create_load(net, 7, 10.0, 20.0)
    nets.line(net, 0, 7, x=40.0)
    spare = nets.line(net, 0, 7, x=40.0, in_service=False)
    net.line["switchable"] = True
    assert moves_of(mo.runopp(net)) == [("line", spare)]


@pytest.mark.usefixtures("few_trials")
def test_dead_buses_are_supplied_as_far_as_the_limits_allow():
    """Bus 4 lies behind two open lines. Bus 5 hangs on it, and draws more than those can carry."""
    net = bypass(0)
    pp.create_buses(net, 4, 110.0)
    for bus, p_mw in ((4, 8.0), (5, 30.0), (6, 3.0)):
        pp.create_load(net, bus, p_mw)
    for *ends, closed in ((2, 3, False), (3, 4, False), (4, 5, True), (1, 6, False)):
        nets.line(net, *ends, in_service=closed, max_p_mw=20.0, switchable=True)
    report = mo.rundcopp(net, objective=mo.Lexicographic(mo.UnservedLoad(), mo.Cost()))
    assert report.unserved_mw == approx(30)
    assert top.unsupplied_buses(after_moves(net, moves_of(report))) == {5}
    assert len(report.switching) == 4


@pytest.mark.usefixtures("few_trials")
def test_a_cable_is_opened_at_the_better_of_its_ends():
    net = bypass()
    net.line["switchable"], net.line["r_ohm_per_km"] = False, 4.0
    net.line.loc[8, "c_nf_per_km"], net.load["q_mvar"] = 3000.0, 15.0
    for bus in (2, 0):
        pp.create_switch(net, bus, 8, "l", optimize=True)
    report = mo.runopp(net)
    assert report.cost == approx(least_cost(every_topology(net), mo.runopp), rel=1e-7)
    assert moves_of(report) == [("switch", 1)]


@pytest.mark.usefixtures("few_trials")
def test_one_topology_for_many_steps():
    net = mesh(9)
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer(np.linspace(0.6, 1.2, 14), net.load.p_mw))}
    costs = [mo.run_multiperiod(each, profiles, dc=True).cost for _, each in every_topology(net, 1)]
    assert mo.run_multiperiod(net, profiles, dc=True, **at_most(1)).cost == approx(min(costs), rel=1e-6)
    assert min(costs) < costs[0]


@pytest.mark.usefixtures("few_trials")
@pytest.mark.parametrize("form", RUNS)
def test_every_kind_of_branch(form):
    net = nets.zoo(asymmetric=False)
    net.line["switchable"] = net.trafo["switchable"] = net.switch["optimize"] = True
    least = least_cost(every_topology(net, 1), RUNS[form])
    assert RUNS[form](net, radial=False, **at_most(1)).cost == approx(least, rel=1e-6)


def test_workers_find_the_same_topology():
    net = mesh(14)
    net.line.loc[[1, 2, 3], "switchable"] = False
    with ThreadPoolExecutor(2) as executor:
        shared = mo.rundcopp(copy.deepcopy(net), executor=executor, **at_most(2))
    pd.testing.assert_frame_equal(shared.switching, mo.rundcopp(net, **at_most(2)).switching)
