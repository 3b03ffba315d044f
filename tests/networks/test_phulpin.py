"""The systems of Phulpin et al., against values from a separate implementation on PYPOWER's data."""

import copy
from functools import cache

import pandas as pd
import pytest
from checks import power_flow
from decentralised import KEY, Q_LIMITS, SYSTEMS, TABLES, all_runs, collect, objective, runs_of_row

import pp_multiobj as mo

pytestmark = pytest.mark.slow


@cache
def _system(name):
    return SYSTEMS[name]() if name in SYSTEMS else mo.networks.phulpin39(**Q_LIMITS[name.removeprefix("39/3 ")])


def system(name):
    return copy.deepcopy(_system(name))


def run(name, gamma, equivalent="pq", initial="medium", **keywords):
    return mo.run_decentralized_opp(
        system(name), objective(gamma), equivalent, 0.75, initial, progress=False, **keywords
    )


@pytest.mark.parametrize(("name", "losses", "taps"), [("39/3", 43.641, 11), ("118/3", 132.863, 9)])
def test_the_data_is_matpowers(name, losses, taps):
    flow = power_flow(_system(name))
    assert -flow.res_bus.p_mw.sum() == pytest.approx(losses, abs=1e-3)
    assert flow.trafo.optimize.sum() == taps
    assert (flow.trafo.tap_max * flow.trafo.tap_step_percent).to_numpy() == pytest.approx(10)


def test_only_two_and_three_areas_exist():
    with pytest.raises(ValueError, match="2 or 3"):
        mo.networks.phulpin118(areas=4)


CENTRAL = {
    "39/3": (1178.012, 75.2009, 40.9553),
    "39/3 stock": (1204.505, 76.8180, 41.6185),
    "118/2": (624.606, 133.8787, 115.0511),
    "118/3": (624.959, 133.8383, 115.0309),
}


@pytest.mark.parametrize("name", CENTRAL)
def test_the_central_optima(name):
    net = system(name)
    for gamma, expected in zip((0, 0.97, 1), CENTRAL[name], strict=True):
        values = mo.run_reactive_dispatch(net, objective(gamma)).objective
        cost = sum(value * (gamma if term.startswith("losses") else 1 - gamma) for term, value in values.items())
        assert cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "gamma", "initial", "aso_percent"),
    [
        ("39/3", 0, "medium", 0.231),
        ("118/2", 1, "medium", 0.085),
        ("118/3", 0.97, "medium", 0.389),
        ("118/3", 0.97, "high", 6.243),
    ],
)
def test_pq_ends_near_the_optimum_unless_it_starts_high(name, gamma, initial, aso_percent):
    report = run(name, gamma, initial=initial)
    assert report.status == "convergent"
    assert 100 * report.indices.aso == pytest.approx(aso_percent, abs=0.1)
    if initial == "medium":
        assert report.indices.cv_max < 0.005
    if (name, initial) == ("118/3", "medium"):
        assert 100 * report.history.so[0] == pytest.approx(50.04, abs=0.5)


@pytest.mark.parametrize(("gamma", "aso_percent"), [(0, 29.4), (0.97, 22.0)])
def test_with_the_stock_q_limits_pq_ends_far_off_and_loses_to_nps(gamma, aso_percent):
    pq, nps = (100 * run("39/3 stock", gamma, equivalent).indices.aso for equivalent in ("pq", "nps"))
    assert pq == pytest.approx(aso_percent, abs=0.1)
    assert nps < pq


@pytest.mark.parametrize("limits", ["ours", "9999 Mvar"])
def test_with_wider_q_limits_pq_wins(limits):
    """The paper has PQ within 2.4 % of the optimum on every system, and NPS at 4.8 % on this one."""
    pq, nps = (100 * run(f"39/3 {limits}", 0.97, equivalent).indices.aso for equivalent in ("pq", "nps"))
    assert 0 < pq < 2.4 < nps


def test_one_q_limit_replaces_all():
    net = mo.networks.phulpin39(q_limit_mvar=9999)
    limits = pd.concat([net.gen, net.ext_grid])[["min_q_mvar", "max_q_mvar"]]
    assert limits.to_numpy().tolist() == [[-9999, 9999]] * 10


@pytest.mark.parametrize(
    ("stock", "limit", "words"), [(True, 9999, "cannot be combined"), (False, 0, "positive"), (False, "a", "a number")]
)
def test_a_bad_q_limit_is_explained(stock, limit, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mo.networks.phulpin39(stock, q_limit_mvar=limit)


@pytest.mark.parametrize(
    ("equivalent", "gamma", "low", "high"), [("pv", 0.97, 3, 100), ("nps", 0, 15, 100), ("nps", 1, 0, 1)]
)
def test_pv_and_nps_are_far_off_when_reactive_support_counts(equivalent, gamma, low, high):
    report = run("39/3", gamma, equivalent)
    assert report.status == "convergent"
    assert low < 100 * report.indices.aso < high


def test_the_comparison_has_every_run_once():
    assert len(set(all_runs())) == len(all_runs()) == 15 * 72


@pytest.mark.parametrize(("table", "rows", "cases"), [("I", 15, 72), ("II", 12, 18), ("III", 9, 6), ("IV", 18, 1)])
def test_each_row_has_as_many_cases_as_the_paper_says(table, rows, cases):
    runs, printed = pd.DataFrame(all_runs(), columns=KEY), TABLES[table][2]
    assert [len(runs_of_row(runs, table, *key)) for key in printed] == [cases] * rows
    assert {sum(row[:3]) for row in printed.values()} == {100}


def test_the_comparison_goes_on_from_its_file(tmp_path, monkeypatch):
    first, second = all_runs()[:2]
    for runs in ([first], [first, second]):
        monkeypatch.setattr("decentralised.all_runs", runs.copy)
        collect(1, 1, tmp_path / "runs.csv")
    assert list(pd.read_csv(tmp_path / "runs.csv")[KEY].itertuples(index=False, name=None)) == [first, second]
