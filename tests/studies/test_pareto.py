"""Pareto fronts of nets."""

import copy
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import matplotlib
import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pytest import approx
from tqdm import tqdm

import pp_multiobj as mo
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Status

COST, LOSSES = mo.Cost(), mo.Losses()
CLEAN = mo.Custom("clean", lambda s: s.res("gen", "p_mw", 1))
METHODS = pytest.mark.parametrize("method", ["epsilon", "weights"])
FORMS = pytest.mark.parametrize("dc", [True, False], ids=["dc", "ac"])
_case30 = cache(pn.case30)


def case30():
    return copy.deepcopy(_case30())


def market():
    """With p MW from the clean unit, 0 to 4, the cost is 40 + 2 p + p²."""
    net = nets.empty(2)
    nets.line(net, 0, 1)
    pp.create_load(net, 1, 4.0)
    nets.unit(net, "gen", 0, 5.0, 10.0, q=5.0, slack=True)
    nets.unit(net, "gen", 1, 5.0, 12.0, q=5.0, c2=1.0)
    return net


def assert_on_the_curve(table, first=0.0, last=4.0):
    assert_allclose(table.cost, 40 + 2 * table.clean + table.clean**2, atol=1e-4)
    assert table.clean.iloc[[0, -1]].tolist() == approx([first, last], abs=1e-3)


def assert_no_point_is_as_good_as_another(table):
    shares = ((table - table.min()) / (table.max() - table.min())).to_numpy()
    assert (shares[:, None] <= shares[None] + 1e-7).all(axis=2).sum() == len(table)


@cache
def meshed_front(method, size=2, points=8):
    return mo.pareto_front(case30(), [COST, LOSSES, mo.VoltageDeviation()][:size], points, method)


@METHODS
@FORMS
def test_a_known_front_with_a_maximised_term(method, dc):
    front = mo.pareto_front(market(), [COST, -CLEAN], 9, method, dc)
    assert (len(front), list(front.table), front.maximised) == (9, ["cost", "clean"], ["clean"])
    assert front.failures.empty
    assert_on_the_curve(front.table)
    # The slope is that of the chord at 2 MW.
    assert front.knee == (front.table.clean - 2).abs().idxmin()
    gaps = np.hypot(np.diff(front.table.cost) / 24, np.diff(front.table.clean) / 4)
    assert gaps.max() / gaps.min() < (1.2 if method == "epsilon" else 3)


def test_weights_and_constants_on_terms_change_nothing():
    plain = mo.pareto_front(market(), [COST, -CLEAN], 5, dc=True).table
    scaled = mo.pareto_front(market(), [1e4 * COST + 7, 3 - CLEAN / 1e3], 5, dc=True).table
    pd.testing.assert_frame_equal(scaled, plain, atol=1e-4)


@METHODS
def test_constraints_cut_the_front(method):
    front = mo.pareto_front(market(), [COST, -CLEAN], 5, method, constraints=[CLEAN >= 1, COST <= 55])
    assert_on_the_curve(front.table, 1, 3)


@METHODS
@FORMS
def test_limits_that_cannot_hold_raise_or_give_way(method, dc):
    net = market()
    net.load["p_mw"] = 2.0
    nets.line(net, 1, far := pp.create_bus(net, 20.0), max_p_mw=1.5)
    pp.create_load(net, far, 2.0)
    with pytest.raises(mo.Infeasible, match="line 1: max_p_mw"):
        mo.pareto_front(net, [COST, -CLEAN], 5, method, dc)
    front = mo.pareto_front(net, [COST, -CLEAN], 5, method, dc, soft_limits=True)
    assert len(front) == 5
    assert_on_the_curve(front.table)
    assert set(front.apply(net, 2).violations.element) == {1}


@METHODS
@FORMS
def test_terms_that_do_not_conflict_give_one_point(method, dc):
    front = mo.pareto_front(market(), [COST, CLEAN], 5, method, dc)
    assert_allclose(front.table, [[40, 0]], atol=1e-4)
    assert front.knee == 0


@METHODS
def test_a_term_that_never_changes_leaves_the_front_of_the_others(method):
    front = mo.pareto_front(market(), [COST, -CLEAN, mo.Generation()], 7, method, dc=True)
    assert len(front) >= 6
    assert_on_the_curve(front.table)


@FORMS
def test_whole_taps_give_a_point_each(dc):
    net = market()
    mo.create_pst(net, 0, 1, 10.0, 10.0, -1.0, 2.0)
    tap = mo.Custom("tap", lambda s: s.res("trafo", "tap_pos", 0))
    square = mo.Custom("square", lambda s: (s.res("trafo", "tap_pos", 0) - 2) ** 2)
    table = mo.pareto_front(net, [tap, square], 6, dc=dc, discrete_taps=True).table
    assert_allclose(table, [[-1, 9], [0, 4], [1, 1], [2, 0]], atol=1e-6)


@METHODS
def test_a_point_of_a_meshed_front_is_the_optimum_under_its_cap(method):
    table, net = meshed_front(method).table, case30()
    assert len(table) == 8
    assert_no_point_is_as_good_as_another(table)
    assert table.cost[0] == approx(578.486, abs=1e-3)
    assert table.losses[7] == approx(mo.runopp(net, objective=LOSSES).objective["losses"], abs=1e-4)
    for k in (2, 5):
        assert mo.runopp(net, constraints=table.losses[k] >= LOSSES).cost == approx(table.cost[k], abs=2e-3)


@METHODS
def test_three_terms(method):
    front, net = meshed_front(method, 3, 10), case30()
    assert len(front) == 10
    assert_no_point_is_as_good_as_another(front.table)
    better = front.table.loc[front.knee] - 1e-3 * (front.table.max() - front.table.min())
    with pytest.raises(mo.Infeasible):
        mo.runopp(net, constraints=[term <= better[term.name] for term in (COST, LOSSES, mo.VoltageDeviation())])


@pytest.mark.parametrize("k", [0, 4, -1])
def test_an_applied_point_replays(k):
    front, net = meshed_front("epsilon"), case30()
    report = front.apply(net, k)
    flow = assert_replays(net)
    assert net.OPF_converged
    assert report.objective == approx(front.table.iloc[k].to_dict())
    assert flow.res_line.pl_mw.sum() == approx(front.table.losses.iloc[k], abs=1e-4)


@METHODS
@FORMS
def test_prices_after_apply_are_in_money(method, dc):
    net = market()
    front = mo.pareto_front(net, [COST, -CLEAN], 5, method, dc)
    for k in range(4):
        front.apply(net, k)
        # Unit 0 serves one more MW at no change in the clean output.
        assert net.res_bus.lam_p.tolist() == approx([10, 10], abs=1e-3)


def test_the_net_is_left_alone_and_later_edits_do_not_reach_the_front():
    net = market()
    before = input_tables(net)
    front = mo.pareto_front(net, [COST, -CLEAN], 3)
    assert_inputs_unchanged(net, before)
    assert net.res_bus.empty and "res_objective" not in net
    net.load["p_mw"] = 1.0
    pp.create_storage(net, 0, 1.0, 1.0)
    front.apply(net := market(), 1)
    assert net.res_gen.p_mw.sum() == approx(4)


def test_apply_refuses_other_nets_and_other_points():
    front = meshed_front("epsilon")
    with pytest.raises(ValueError, match="another net"):
        front.apply(market(), 0)
    with pytest.raises(IndexError, match="0 to 7"):
        front.apply(case30(), 8)


@pytest.mark.parametrize("doomed", [(1.8, 2.6), (3.9, 4.1), (-0.1, 0.1)], ids=["middle", "last", "first"])
def test_a_failing_point_is_reported_and_the_rest_go_on(doomed, monkeypatch, caplog):
    solve, net = Program.solve, market()

    def unreliable(program, *arguments, **keywords):
        found = solve(program, *arguments, **keywords)
        mw = cells[0].value(found)
        return replace(found, status=Status.FAILED, message="gave up") if doomed[0] < mw < doomed[1] else found

    class Watched(mo.Custom):
        def formulate(self, model):
            formula = super().formulate(model)
            cells.append(formula.quantity)
            return formula

    cells = []
    monkeypatch.setattr(Program, "solve", unreliable)
    front = mo.pareto_front(net, [COST, -Watched("clean", CLEAN.fn)], 7, dc=True)
    assert set(front.failures.message) == {"gave up"}
    assert "failed" in caplog.text and "failed" in repr(front)
    assert len(front) >= 5
    assert not front.table.clean.between(*doomed).any()
    assert_allclose(front.table.cost, 40 + 2 * front.table.clean + front.table.clean**2, atol=1e-4)


def test_a_term_without_a_bound_is_an_error():
    net = market()
    net.gen[["min_p_mw", "max_p_mw"]] = -1e9, 1e9
    net.line["max_loading_percent"], net.poly_cost["cp2_eur_per_mw2"] = np.nan, 0.0
    with pytest.raises(pp.OPFNotConverged, match="no lower bound"):
        mo.pareto_front(net, [COST, -CLEAN], 5, dc=True)


@contextmanager
def dask_executor():
    from distributed import Client

    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        yield client.get_executor()


@pytest.mark.parametrize(
    "pool",
    [dask_executor, partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))],
    ids=["Dask's threads", "processes"],
)
def test_an_executor_gives_the_same_front(pool):
    two_areas, terms = mo.networks.louie30(), [COST, mo.ImpactIndex("A", "B")]
    with pool() as executor:
        for method in ("epsilon", "weights"):
            front = mo.pareto_front(net := market(), [COST, -CLEAN], 9, method, executor=executor)
            pd.testing.assert_frame_equal(front.table, mo.pareto_front(net, [COST, -CLEAN], 9, method).table)
            front.apply(net, 6)
            assert_replays(net)
        table = mo.pareto_front(two_areas, terms, 3, dc=True, executor=executor).table
    pd.testing.assert_frame_equal(table, mo.pareto_front(two_areas, terms, 3, dc=True).table)


@pytest.mark.parametrize("progress", [True, False])
def test_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    at_once = {"delay": 0, "mininterval": 0}
    monkeypatch.setattr("pp_multiobj.progress.tqdm", lambda over, **keywords: tqdm(over, **keywords | at_once))
    mo.pareto_front(market(), [COST, -CLEAN], 4, dc=True, progress=progress)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "4/4" in printed.err if progress else printed.err == ""


def test_two_terms_are_drawn_as_a_curve():
    front = meshed_front("epsilon")
    ax = front.plot(Figure().subplots())
    curve, knee = (line.get_xydata() for line in ax.lines)
    assert_allclose(curve, front.table)
    assert_allclose(knee, front.table.loc[[front.knee]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost (per h)", "losses (MW)")


def test_three_terms_are_drawn_as_numbered_points_and_more_as_parallel_coordinates():
    matplotlib.use("Agg")
    front = copy.deepcopy(meshed_front("epsilon", 3, 10))
    ax, values = front.plot(), front.table.to_numpy()
    assert_allclose(ax.collections[0].get_offsets(), values[:, :2])
    assert_allclose(ax.collections[0].get_array(), values[:, 2])
    assert [each.get_text() for each in ax.texts] == list(map(str, range(len(front))))
    table = front.table = front.table.assign(fourth=values[:, 0] ** 2)
    lines = [line.get_ydata() for line in front.plot().lines[: len(table)]]
    assert_allclose(lines, (table - table.min()) / (table.max() - table.min()), atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "keywords", "advice"),
    [
        (COST + CLEAN, {}, "a list of two or more"),
        ([COST], {}, "a list of two or more"),
        ([COST, COST], {}, "twice"),
        ([COST, 2 * COST], {}, "twice"),
        ([COST, -COST], {}, "twice"),
        ([COST, 0 * CLEAN], {}, "other than zero"),
        ([COST, CLEAN], {"method": "nsga"}, "'epsilon' or 'weights'"),
        ([COST, CLEAN], {"points": 1}, "at least 2"),
        ([COST, CLEAN], {"objective": COST}, "in `terms`"),
        ([COST, CLEAN], {"executor": 4}, r"ProcessPoolExecutor\("),
        ([COST, LOSSES], {"dc": True}, "Use runopp"),
        ([COST, -mo.ReactiveSupport()], {}, "may only be minimised"),
    ],
)
def test_nonsense_is_refused_with_advice(terms, keywords, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mo.pareto_front(market(), terms, **keywords)


@pytest.mark.parametrize("bulge", [-1, 0, 1])
def test_the_knee_is_in_the_middle_of_a_symmetric_front(bulge):
    """Against P from 0 to 6, the second term is a convex parabola, a straight line or a concave parabola."""
    net = nets.feeder(6.0)
    nets.unit(net, "sgen", 1, 6.0)
    power = mo.Custom("power", lambda s: s.res("sgen", "p_mw", 0))
    other = mo.Custom("other", lambda s: (6 - (p := s.res("sgen", "p_mw", 0))) * (1 + bulge * p / 8))
    front = mo.pareto_front(net, [power, other], points=21, dc=True)
    assert front.table.power[front.knee] == approx(3.0, abs=0.2)


def test_a_choice_balances_the_weighted_shortfalls():
    """The terms are x and 1 - x², so at equal weights the compromise has x = 1 - x², which no weighted sum finds."""
    net = nets.feeder(5.0)
    nets.unit(net, "sgen", 1, 1.0)
    x, square = (mo.Custom(name, lambda s, k=k: s.res("sgen", "p_mw", 0) ** k) for name, k in (("x", 1), ("square", 2)))
    front = mo.pareto_front(net, [x, -square], 41)
    assert front.table.x[front.choose()] == approx((5**0.5 - 1) / 2, abs=0.03)
    assert front.table.x[front.choose([3, 1])] == approx((13**0.5 - 3) / 2, abs=0.03)
    assert front.table.x[front.choose({"square": 1})] == approx(1, abs=1e-4)
    for weights in ([1], [1, -1], [0, 0], {"cost": 1}):
        with pytest.raises(ValueError, match=r"weights|no term"):
            front.choose(weights)
