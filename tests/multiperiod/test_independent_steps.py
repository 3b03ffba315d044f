"""Steps that nothing links have the answers of single runs, however many are solved at a time."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.multiperiod import independent

FACTORS = [1.0, 0.7, 1.1, 0.8, 0.9, 1.05]


class Unstacked(mo.Losses):
    """A term that is built for one operating point at a time."""

    stacks = False


@pytest.fixture
def batches(monkeypatch):
    """Whether each batch was solved."""
    solved, solve = [], independent.solve_batch
    monkeypatch.setattr(independent, "solve_batch", lambda *a: solved.append(solve(*a)) or solved[-1])
    return solved


def loads(net, factors):
    return {("load", "p_mw"): pd.DataFrame(np.outer(factors, net.load.p_mw))}


def assert_as_single_runs(net, profiles, schedule, run=mo.runopp, **keywords):
    for step in schedule.steps.difference(schedule.failures.index):
        alone = copy.deepcopy(net)
        for (table, name), frame in profiles.items():
            alone[table][name] = frame.loc[step]
        report = run(alone, **keywords)
        assert schedule["res_cost"][step] == approx(alone.res_cost, rel=1e-6)
        for table, name in ("res_gen", "p_mw"), ("res_bus", "lam_p"), ("res_line", "p_from_mw"):
            assert schedule[table, name].loc[step].to_numpy() == approx(alone[table][name], rel=1e-4, abs=2e-3)
        assert (schedule.violations["step"] == step).sum() == len(report.violations)
        assert (schedule.binding["step"] == step).sum() == len(report.binding)


@pytest.mark.parametrize("dc", [False, True])
def test_a_batch_gives_each_step_its_own_answer(dc, batches):
    net = pn.case9()
    net.gen.loc[0, "max_p_mw"] = 120.0
    profiles = loads(net, FACTORS)
    schedule = mo.run_multiperiod(net, profiles, hours=[1, 2, 1, 0.5, 1, 1], dc=dc)
    assert [each.is_accurate.tolist() for each in batches] == [[True] * 5]
    assert_as_single_runs(net, profiles, schedule, mo.rundcopp if dc else mo.runopp)
    if not dc:
        assert_replays(schedule.net_at(3))


def test_a_step_with_far_lower_prices_is_solved_on_its_own(batches):
    net, scale = pn.case9(), [1, 1, 1, 1e-7, 1, 1]
    names = "cp1_eur_per_mw", "cp2_eur_per_mw2"
    profiles = {("poly_cost", name): pd.DataFrame(np.outer(scale, net.poly_cost[name])) for name in names}
    schedule = mo.run_multiperiod(net, profiles, dc=True)
    pp.rundcopp(net)
    assert not any(each.is_accurate[2] for each in batches if each)
    assert schedule["res_gen.p_mw"].to_numpy() == approx(np.tile(net.res_gen.p_mw, (6, 1)), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"discrete_taps": True},
        {"contingencies": [("line", 4)]},
        {"soft_limits": True, "constraints": [mo.Losses() <= 2.5]},
        {"objective": mo.Cost() + 50 * Unstacked()},
    ],
)
def test_other_features_give_the_answers_of_single_runs(keywords):
    net = pn.case9()
    if "discrete_taps" in keywords:
        pp.create_shunt(net, 8, -8.0, step=1, max_step=5, optimize=True)
    profiles = loads(net, FACTORS)
    assert_as_single_runs(net, profiles, mo.run_multiperiod(net, profiles, **keywords), **keywords)


@pytest.mark.parametrize("make", [lambda _: None, ThreadPoolExecutor])
def test_failed_steps_are_blank_and_the_others_go_on(make):
    net = pn.case9()
    profiles = loads(net, [3.0, *FACTORS, 4.0])
    schedule = mo.run_multiperiod(net, profiles, dc=True, continue_on_divergence=True, executor=make(1))
    schedule = pickle.loads(pickle.dumps(schedule))
    assert schedule.failures.index.tolist() == [0, 7]
    assert set(schedule.failures["error"][7].violations["step"]) == {7}
    assert schedule["res_bus.lam_p"].isna().all(axis=1).tolist() == [True, *[False] * 6, True]
    assert schedule.cost == approx(schedule["res_cost"].sum()) == schedule.objective["cost"]
    assert "failed steps: 2" in repr(schedule) and set(schedule.to_frame()["step"]) == set(range(1, 7))
    assert_as_single_runs(net, profiles, schedule, mo.rundcopp)
    with pytest.raises(ValueError, match="Step 7 has failed"):
        schedule.net_at(7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"discrete_taps": True},
        {"contingencies": [("line", 4)]},
        {"contingencies": [("line", 4)], "dc": True},
        {"objective": mo.Lexicographic(mo.Cost(), mo.Losses(), rel_tol=0)},
        {"objective": mo.MaxLoading(), "dc": True},
    ],
)
def test_steps_that_are_solved_one_by_one_go_on_too(keywords):
    net = pn.case9()
    if "discrete_taps" in keywords:
        pp.create_shunt(net, 8, -8.0, step=1, max_step=5, optimize=True)
    schedule = mo.run_multiperiod(net, loads(net, [3.0, 1.0, 4.0, 0.8]), continue_on_divergence=True, **keywords)
    good = mo.run_multiperiod(net, loads(net, [1.0, 0.8]), **keywords)
    assert schedule.failures.index.tolist() == [0, 2]
    assert schedule["res_bus.va_degree"].isna().all(axis=1).tolist() == [True, False, True, False]
    assert schedule.objective == approx(good.objective, rel=1e-5)
    assert set(schedule.to_frame()["step"]) == {1, 3} and "failed steps: 2" in repr(schedule)


@pytest.mark.parametrize(
    ("link", "keywords"),
    [
        ("the energy of storage 7", {}),
        ("the ramp limits in max_ramp_mw_per_hour", {}),
        ("TapMoves", {"objective": mo.Cost() + mo.TapMoves()}),
        ("the objective .*loading", {"objective": mo.Cost() + mo.MaxLoading()}),
        ("the constraint .*900", {"constraints": [mo.Total(mo.Losses()) <= 900]}),
    ],
)
def test_linked_steps_cannot_be_left_blank(link, keywords):
    net = pn.case9()
    if "storage" in link:
        pp.create_storage(net, 4, 0.0, 9.0, soc_percent=50.0, min_p_mw=-1.0, max_p_mw=1.0, controllable=True, index=7)
    if "ramp" in link:
        net.gen[link.split()[-1]] = 50.0
    with pytest.raises(ValueError, match=f"linked by {link}"):
        mo.run_multiperiod(net, loads(net, FACTORS), continue_on_divergence=True, **keywords)


@pytest.mark.parametrize(("factors", "continues"), [([1, 1, 3, 1, 4, 1], False), ([2.9, 2.8, 3, 2.7, 4], True)])
def test_an_infeasible_run_names_its_steps_with_the_worst_first(factors, continues):
    net = pn.case9()
    with pytest.raises(mo.Infeasible, match="the worst first: 4, 2"):
        mo.run_multiperiod(net, loads(net, factors), dc=True, continue_on_divergence=continues)


def test_bad_data_in_a_later_step_are_refused_all_the_same():
    net = pn.case9()
    limits = {("gen", "min_p_mw"): pd.DataFrame({0: [10.0, 10, 10, 999, 10, 10]})}
    with pytest.raises(mo.InvalidNet, match="is above max_p_mw") as error:
        mo.run_multiperiod(net, limits, dc=True, continue_on_divergence=True)
    assert len(error.value.schedule) == 3


def test_the_long_table_has_every_result():
    net, steps = pn.case9(), pd.date_range("2026-06-01", periods=2, freq="h")
    profiles = {key: frame.set_axis(steps) for key, frame in loads(net, [0.5, 1.0]).items()}
    table = mo.run_multiperiod(net, profiles, dc=True).to_frame()
    assert table.columns.tolist() == ["step", "table", "element", "column", "value"]
    pp.rundcopp(net)
    last = table[table["step"] == steps[1]]
    gens = last.query("table == 'res_gen' and column == 'p_mw'")
    assert gens["element"].tolist() == [0, 1] and gens["value"].to_numpy() == approx(net.res_gen.p_mw, abs=1e-3)
    assert last.query("table == 'res_cost'")["value"].tolist() == approx([net.res_cost])
