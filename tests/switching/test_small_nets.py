"""On small nets the chosen topology is that of brute force, with an OPF of each topology's own net."""

import copy
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from pandapower.auxiliary import OPFNotConverged
from pandapower.control import DiscreteTapControl
from pytest import approx
from topologies import after_moves, every_topology, is_radial, mesh, moves_of, optima

import pp_multiobj as mo
from pp_multiobj.grid import conversion
from pp_multiobj.optim import deadline
from pp_multiobj.optim.solution import Status
from pp_multiobj.switching.search import TopologySearch
from pp_multiobj.switching.trials import Trials

slow = pytest.mark.slow
RUNS = {"ac": mo.runopp, "dc": mo.rundcopp}


def triangle(load_mw=30.0):
    """The short line is weak. Without it, all cheap power takes the long way."""
    net = nets.empty(3, 110.0)
    nets.grid(net, 0, 10.0)
    nets.unit(net, "sgen", 2, 100.0, 60.0)
    pp.create_load(net, 2, load_mw)
    for ends in ((0, 1), (1, 2)):
        nets.line(net, *ends, x=10.0)
    nets.line(net, 0, 2, x=10.0, max_p_mw=10.0)
    net.line["switchable"] = True
    return net


def substation(seed):
    """With a second coupler, and three lines that may be switched."""
    net = mesh(seed)
    pp.create_switch(net, 1, 5, "b", optimize=True)
    net.line["switchable"] = net.line.index.isin([3, 5, 9])
    return net


def ring(load_mw=2.0):
    """Two substations, and between them a chain of cables that has a switch at each end of two of them."""
    net = nets.empty(8)
    net.bus.loc[[0, 7], "vn_kv"] = 110.0
    for high, low in ((0, 1), (7, 6)):
        nets.grid(net, high)
        nets.trafo(net, high, low, shift_degree=150.0)
    for bus in range(1, 6):
        nets.line(net, bus, bus + 1, r=0.5 * bus, x=0.4, c=900.0, max_i_ka=0.25)
        pp.create_load(net, bus, load_mw, load_mw / 4)
    for bus, line in ((1, 0), (2, 1), (3, 2), (4, 2), (4, 3), (5, 3), (6, 4)):
        pp.create_switch(net, bus, line, "l", closed=line != 4, optimize=True)
    return net


def assert_is_best(net, run=mo.runopp, topologies=None, term="cost", **keywords):
    found = [
        (each.objective[term], moves) for moves, each in optima(topologies or every_topology(net), run, **keywords)
    ]
    least = min(value for value, _ in found)
    report = run(net, **keywords)
    assert report.objective[term] == approx(least, rel=2e-6, abs=1e-7)
    assert len(report.switching) == min(len(moves) for value, moves in found if value <= least + 2e-6 * abs(least))
    assert report.gap == 0
    return report


@pytest.mark.parametrize("form", RUNS)
def test_opening_a_weak_line_lets_the_cheap_power_through(form):
    net = triangle()
    before = copy.deepcopy(net)
    report = RUNS[form](net)
    assert report.cost == approx(300, abs=1e-3)
    assert report.switching.to_numpy().tolist() == [["line", 2, "open"]]
    assert net.res_line.in_service.tolist() == [True, True, False]
    assert net.res_bus.lam_p.tolist() == approx([10] * 3, abs=1e-4)
    pd.testing.assert_frame_equal(net.line, before.line)
    assert "proven" in repr(report)
    assert_replays(net)


def test_a_move_that_gains_nothing_is_not_made():
    assert mo.rundcopp(triangle(12.0)).switching.empty


@pytest.mark.parametrize(("price", "moves"), [(700.0, 1), (800.0, 0)])
def test_a_move_is_made_if_it_gains_more_than_its_price(price, moves):
    """The move saves 15 MW at 50 more per MW."""
    report = mo.rundcopp(triangle(), objective=mo.Cost() + price * mo.SwitchMoves())
    assert report.objective["switch_moves"] == len(report.switching) == moves


@slow
@pytest.mark.parametrize(("form", "seed"), [("ac", 13), ("dc", 9), ("dc", 13)])
def test_lines_and_couplers(form, seed):
    net = substation(seed)
    assert len(assert_is_best(net, RUNS[form]).switching)
    assert_replays(net)


@slow
@pytest.mark.parametrize(("form", "seed"), [("ac", 8), ("dc", 2)])
def test_lines_and_couplers_with_contingencies(form, seed):
    net = substation(seed)
    net.switch = net.switch.drop(1)
    net.line["max_loading_nminus1_percent"] = 130.0
    report = assert_is_best(net, RUNS[form], contingencies="n-1")
    assert len(report.switching)
    assert (report.contingencies.status != "islanding").all()


@slow
@pytest.mark.parametrize(
    ("term", "keywords"),
    [
        ("max_loading", {"objective": mo.MaxLoading()}),
        ("voltage_deviation", {"objective": mo.VoltageDeviation(), "constraints": [mo.Cost() <= 2500]}),
        ("losses", {"objective": mo.Losses(), "constraints": [mo.Losses() + mo.SwitchMoves() >= 1.9]}),
    ],
)
def test_other_terms(term, keywords):
    net = substation(8)
    net.switch = net.switch.drop(1)
    found = []
    for moves, own in every_topology(net):
        # In a net without decisions the term is zero, so the moves go into the bound.
        bounds = [mo.Losses() + len(moves) >= 1.9] if term == "losses" else keywords.get("constraints")
        found += [each.objective[term] for _, each in optima([(moves, own)], **keywords | {"constraints": bounds})]
    assert mo.runopp(net, **keywords).objective[term] == approx(min(found), rel=1e-5, abs=1e-8)


@slow
def test_beside_devices_with_whole_steps():
    net = substation(13)
    net.switch = net.switch.drop(1)
    nets.dcline(net, 0, 4, max_p_mw=5.0)
    net.dcline[["vm_from_pu", "vm_to_pu"]] = 1.03, 1.01
    pp.create_shunt(net, 2, -4.0, max_step=3, optimize=True)
    assert_is_best(net, discrete_taps=True)
    assert_replays(net)


def test_no_bus_is_left_on_one_line_to_evade_an_outage():
    """Without the weak line, no outage could be secured, and none would have to be."""
    report = mo.rundcopp(triangle(), contingencies="n-1")
    assert report.switching.empty
    assert report.cost == approx(10 * 10 + 20 * 60)


@slow
@pytest.mark.parametrize("keywords", [{}, {"neglect_open_switch_branches": True}])
def test_the_open_point_between_two_substations(keywords):
    net = ring()
    report = assert_is_best(
        net, topologies=every_topology(net, radial=True), term="losses", objective=mo.Losses(), **keywords
    )
    assert is_radial(after_moves(net, moves_of(report)))


@slow
def test_a_radial_grid_may_be_meshed_and_a_meshed_one_made_radial():
    net = ring()
    radial = mo.runopp(net, objective=mo.Losses())
    heavy = copy.deepcopy(net)
    heavy.load["p_mw"] = [0.1, 0.1, 9.0, 0.1, 0.1]  # more than one cable carries
    with pytest.raises(mo.Infeasible):
        mo.runopp(heavy)
    assert moves_of(mo.runopp(heavy, objective=mo.SwitchMoves(), radial=False)) == [("switch", 6)]
    net.switch["closed"] = True
    assert mo.runopp(net, objective=mo.Losses(), radial=True).objective == approx(radial.objective)
    net.switch["optimize"] = net.switch.index == 0
    with pytest.raises(mo.Infeasible, match="is radial"):
        mo.runopp(net, radial=True, constraints=[mo.SwitchMoves() <= 0])


def zoo_with_switches():
    net = nets.zoo()
    net.switch["optimize"] = True
    three = net.trafo3w.iloc[0]
    for bus in (three.hv_bus, three.mv_bus):
        pp.create_switch(net, bus, 0, "t3", optimize=True)
    for bus in net.trafo.loc[0, ["hv_bus", "lv_bus"]]:
        pp.create_switch(net, bus, 0, "t", optimize=True)
    net.line["switchable"] = net.line.index == 1
    net.line["min_angle_degree"], net.line["max_angle_degree"] = -20.0, 20.0
    return net


def secured_substation():
    net = substation(8)
    net.switch = net.switch.drop(1)
    net.line["max_loading_nminus1_percent"] = 130.0
    net.sgen[["min_p_mw_nminus1", "min_q_mvar_nminus1"]] = -1e9
    pp.create_switch(net, 3, 4, "l", optimize=True)
    return net


def is_exposed(report):
    return len(report.contingencies) and report.contingencies.lost_load_mw.any()


def ring_with_controllers():
    net = ring(2.5)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.0, "tap_pos": 0}
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", **taps)
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.005, 1.02)
    return net


@slow
@pytest.mark.parametrize(
    ("make", "form", "contingencies"),
    [
        (zoo_with_switches, "ac", None),
        (zoo_with_switches, "dc", None),
        (ring_with_controllers, "ac", None),
        (secured_substation, "dc", "n-1"),
        (secured_substation, "dc", [[("line", 0), ("line", 6)], ("sgen", 0), ("line", 5)]),
        (secured_substation, "ac", "n-1"),
        (secured_substation, "cuts", "n-1"),
    ],
)
def test_the_shared_model_gives_the_optimum_of_each_topology_s_own_net(make, form, contingencies, monkeypatch):
    searches, original = [], TopologySearch.confirmed_best
    monkeypatch.setattr(TopologySearch, "confirmed_best", lambda self: searches.append(self) or original(self))
    if form == "cuts":
        monkeypatch.setattr("pp_multiobj.security.security._MOST_NODES_OF_A_STATE", 0)
    net, run = make(), partial(RUNS.get(form, mo.runopp), contingencies=contingencies)
    run(net, objective=mo.Cost(), constraints=[mo.SwitchMoves() <= 2])
    search, scored = searches[0], 0
    for key in [*search.scores, *search.failures]:
        moves = search.graph.decisions.moves(net, np.frombuffer(key, dtype=bool))
        own = after_moves(net, zip(moves.table, moves.element, strict=True))
        expected = [report.cost for _, report in optima([((), own)], run) if not is_exposed(report)]
        assert ([search.scores[key].optima[0]] if key in search.scores else []) == approx(
            expected, rel=1e-3 if form == "cuts" else 1e-6
        ), moves
        scored += len(expected)
    assert scored >= 5


@slow
@pytest.mark.parametrize("contingencies", [None, [("line", 0)]])
def test_the_candidates_share_one_conversion(contingencies, monkeypatch):
    made, original = [], conversion.Conversion.__init__
    monkeypatch.setattr(conversion.Conversion, "__init__", lambda *args: made.append(1) or original(*args))
    net = substation(8)
    net.line["switchable"] = True
    mo.rundcopp(net, constraints=[mo.SwitchMoves() <= 1], contingencies=contingencies)
    assert len(made) <= 6  # of 13 topologies


@slow
def test_the_fewest_moves_within_an_allowance():
    net = substation(13)
    found = [(report.cost, len(moves)) for moves, report in optima(every_topology(net), mo.rundcopp)]
    for rel_tol in (0.0, 0.02, 0.5):
        fewest = min(moves for cost, moves in found if cost <= min(found)[0] * (1 + rel_tol + 1e-6))
        report = mo.rundcopp(net, objective=mo.Lexicographic(mo.Cost(), mo.SwitchMoves(), rel_tol=rel_tol))
        assert len(report.switching) == fewest
        assert report.levels.value.tolist() == approx([report.cost, fewest])


def test_a_topology_cures_a_net_that_breaks_its_limits():
    net = triangle()
    net.sgen["max_p_mw"] = 1.0
    assert moves_of(mo.rundcopp(net)) == [("line", 2)]


def test_without_a_cure_the_nearest_topology_is_named():
    net = triangle()
    net.sgen["max_p_mw"], net.line["max_p_mw"] = 0.0, [25.0, 100.0, 2.0]
    with pytest.raises(mo.Infeasible, match="nearest, with open line 2") as error:
        mo.rundcopp(net)
    assert error.value.violations[["element", "value"]].to_numpy().tolist() == [[0, approx(30)]]
    report = mo.rundcopp(net, soft_limits=True)
    assert moves_of(report) == [("line", 2)]
    assert report.violations.element.tolist() == [0]
    assert np.isnan(report.gap)


def test_load_is_cut_off_only_if_a_term_counts_it():
    net = nets.feeder(5.0)
    net.line["switchable"] = True
    assert mo.rundcopp(net).switching.empty
    for price, unserved_mw in ((60.0, 0.0), (40.0, 5.0)):
        report = mo.rundcopp(net, objective=mo.Cost() + price * mo.UnservedLoad())
        assert report.unserved_mw == report.objective["unserved_load"] == unserved_mw


def test_a_failed_solve_is_no_proof(monkeypatch):
    original = Trials.score
    monkeypatch.setattr(Trials, "score", lambda self, at, *args: original(self, at, *args) if at[2] else Status.FAILED)
    report = mo.rundcopp(triangle())
    assert (moves_of(report), report.gap) == ([("line", 2)], 0)

    solve = TopologySearch._solve

    def gives_up(self, question, topology):
        if not topology[2]:
            raise OPFNotConverged("The solver gave up")
        return solve(self, question, topology)

    monkeypatch.setattr(TopologySearch, "_solve", gives_up)
    assert np.isnan(mo.rundcopp(triangle()).gap)


def test_a_profile_that_changes_the_network_is_refused():
    net = triangle()
    net.line.loc[0, "switchable"] = False
    with pytest.raises(mo.InvalidNet, match=r"line.*0.*in_service.*one topology"):
        mo.run_multiperiod(net, {("line", "in_service"): pd.DataFrame({0: [True, False]})}, dc=True)


def test_a_switch_on_a_line_that_is_out_of_service_stays():
    net = triangle()
    net.line["switchable"], net.line["in_service"] = False, [True, True, False]
    pp.create_switch(net, 0, 2, "l", closed=False, optimize=True)
    assert mo.rundcopp(net).switching.empty
    assert net.res_switch.closed.tolist() == [False]


@slow
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_gives_the_same_answer(pool):
    net = substation(8)
    net.line["switchable"] = True
    alone = mo.rundcopp(net, constraints=[mo.SwitchMoves() <= 2])
    with pool(2) as executor:
        report = mo.rundcopp(net, constraints=[mo.SwitchMoves() <= 2], executor=executor)
    assert (moves_of(report), report.cost) == (moves_of(alone), alone.cost)


def test_out_of_time_it_answers_with_the_best_so_far(monkeypatch):
    """The clock jumps past the limit with the tenth topology."""
    now, original = [0.0], TopologySearch._record

    def record(self, *args):
        now[0] += 1.0
        original(self, *args)

    monkeypatch.setattr(deadline, "clock", lambda: now[0])
    monkeypatch.setattr(TopologySearch, "_record", record)
    net = pn.case33bw()
    given = mo.runopp(net, objective=mo.Losses()).objective["losses"]
    net.line["switchable"] = True
    report = mo.runopp(net, objective=mo.Losses(), constraints=[mo.SwitchMoves() <= 2], time_limit=10)
    assert report.stopped_early
    assert np.isnan(report.gap)
    assert report.objective["losses"] <= given
    assert_replays(net)
    with pytest.raises(OPFNotConverged, match="time_limit"):
        mo.runopp(net, constraints=[mo.Losses() <= 0.1, mo.SwitchMoves() <= 2], time_limit=10)


@pytest.mark.parametrize(("keywords", "error"), [({"radial": "yes"}, TypeError), ({"gap": 5}, ValueError)])
def test_bad_keywords(keywords, error):
    with pytest.raises(error, match=next(iter(keywords))):
        mo.rundcopp(triangle(), **keywords)
