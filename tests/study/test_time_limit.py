"""`time_limit`, on a clock that goes on by a second whenever it is read."""

import copy
import io
import logging
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import count

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from pandapower.auxiliary import OPFNotConverged
from pytest import approx
from security_checks import assert_secure, corridor
from tqdm import tqdm

import pp_multiobj as mo
from pp_multiobj.optim import deadline
from pp_multiobj.optim.deadline import limited_to
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.parallel import run_jobs
from pp_multiobj.progress import progress_bar

AMPLE = 1e9


@pytest.fixture
def ticks(monkeypatch):
    clock = count().__next__
    monkeypatch.setattr(deadline, "clock", clock)
    return clock


@pytest.fixture
def cut(ticks):
    def outcomes(call, times=6):
        """Return the whole call's result, and the answers and the errors when it is cut short at even intervals."""
        started = ticks()
        whole = call(time_limit=AMPLE)
        answers, errors = [], []
        for limit in np.unique(np.linspace(1, ticks() - started - 2, times).astype(int)):
            try:
                answers.append(call(time_limit=limit))
            except OPFNotConverged as error:
                assert type(error) is OPFNotConverged and f"time_limit={limit} s ran out" in str(error)
                errors.append(error)
        assert errors
        return whole, answers, errors

    return outcomes


def fresh(runner, net, **keywords):
    """Return a call that gives a solved copy of the net, and its report."""

    def call(time_limit):
        own = copy.deepcopy(net)
        return own, runner(own, time_limit=time_limit, **keywords)

    return call


def zoned():
    net = pn.case9()
    net.bus["zone"] = list("ABBAABBBA")
    return net


def tapped():
    net = nets.empty(3, band=(0.95, 1.05))
    net.bus.loc[0, "vn_kv"] = 110.0
    nets.grid(net, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0, "tap_step_percent": 1.5}
    nets.trafo(net, 0, 1, tap_changer_type="Ratio", optimize=True, **taps)
    nets.line(net, 1, 2, r=0.5, x=0.5)
    pp.create_load(net, 2, 15.0, 6.3)
    pp.create_shunt(net, 2, q_mvar=-2.0, step=0, max_step=5, optimize=True)
    return net


@pytest.mark.parametrize(
    ("limit", "error"), [(0, ValueError), (-1, ValueError), (np.nan, ValueError), ("5", TypeError), (True, TypeError)]
)
def test_a_bad_limit_is_refused(limit, error):
    for study in (mo.runopp, mo.hosting_capacity):
        with pytest.raises(error, match="time_limit must be"):
            study(nets.feeder(), time_limit=limit)


@pytest.mark.parametrize("solver", ["builtin", "ipopt", "cyipopt"])
def test_a_solver_stops_between_its_iterations_and_the_next_call_is_unharmed(solver, ticks):
    if solver == "cyipopt":
        pytest.importorskip("cyipopt")
    net = pn.case9()
    started = ticks()
    with pytest.raises(OPFNotConverged, match="time_limit=4 s ran out"):
        mo.runopp(net, solver=solver, time_limit=4)
    assert ticks() - started < 12
    assert not net.OPF_converged
    report = mo.runopp(net, solver=solver)
    assert report.cost == approx(5311.91, abs=0.01) and not report.stopped_early


def test_a_tap_search_settles_for_its_incumbent(cut):
    (_, whole), answers, _ = cut(fresh(mo.runopp, tapped(), discrete_taps=True))
    assert answers and not whole.stopped_early
    for net, report in answers:
        assert report.stopped_early and "stopped early" in repr(report)
        assert report.cost >= whole.cost - 1e-6
        assert net.res_trafo.tap_pos[0] % 1 == 0
    assert_replays(answers[0][0])


def test_a_ranking_keeps_its_first_levels(cut):
    ranking = mo.Lexicographic(mo.Cost(), mo.MaxLoading(), mo.Losses(), rel_tol=1e-3)
    _, answers, _ = cut(fresh(mo.runopp, pn.case9(), objective=ranking))
    assert {len(report.levels) for _, report in answers} == {1, 2}
    for _, report in answers:
        assert report.stopped_early and report.levels.optimum[1] == approx(5311.91, abs=0.01)
    assert_replays(answers[0][0])


@pytest.mark.parametrize("runner", [mo.rundcopp, pytest.param(mo.runopp, marks=pytest.mark.slow)])
def test_an_insecure_dispatch_is_never_returned_and_the_error_names_the_limits(runner, cut):
    ranking = mo.Lexicographic(mo.Cost(), mo.MaxLoading(), rel_tol=1e-3)
    _, answers, errors = cut(fresh(runner, corridor(), contingencies="n-1", objective=ranking), times=8)
    assert answers
    for net, report in answers:
        assert report.stopped_early
        assert_secure(net, report)
    assert any("Still violated: limits after contingencies (line " in str(error) for error in errors)


def test_a_diagnosis_that_is_cut_short_claims_no_infeasibility(ticks):
    net = nets.feeder(load_mw=50.0)
    started = ticks()
    with pytest.raises(mo.Infeasible):
        mo.runopp(net, time_limit=AMPLE, reuse=False)
    for limit in np.linspace(1, ticks() - started - 2, 4):
        with pytest.raises(OPFNotConverged, match="ran out"):
            mo.runopp(net, time_limit=limit, reuse=False)


def test_a_front_has_the_points_that_were_found(cut):
    net = pn.case9()
    whole, fronts, _ = cut(partial(mo.pareto_front, net, [mo.Cost(), mo.Losses()], points=5))
    assert len(fronts[0]) == 1 < len(fronts[-1]) < len(whole) and not whole.stopped_early
    for front in fronts:
        assert front.stopped_early and front.failures.empty
        assert front.table.cost[0] == approx(5311.91, abs=0.01)
    assert pickle.loads(pickle.dumps(fronts[-1])).apply(net, -1).stopped_early
    assert_replays(net)


@pytest.mark.parametrize("together", [False, True])
def test_a_hosting_capacity_leaves_blank_what_it_has_not_reached(together, cut):
    net = nets.feeder()
    nets.line(net, 1, pp.create_bus(net, 20.0), max_i_ka=0.2)
    nets.line(net, 0, pp.create_bus(net, 20.0), max_i_ka=0.1)
    whole, tables, _ = cut(partial(mo.hosting_capacity, net, [2, 3], together, dc=True))
    assert tables and not whole.attrs["stopped_early"]
    for table in tables:
        assert table.attrs["stopped_early"] and table.limit[3] == "time_limit"
        assert table.p_mw.tolist() == approx([3**0.5 * 4, 3**0.5 * 2 if together else np.nan], nan_ok=True)


def test_a_flexibility_area_has_the_points_that_were_found(cut):
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 3.0, q=1.0)
    whole, areas, _ = cut(partial(mo.flexibility_area, net, points=8))
    assert areas and not whole.stopped_early
    for area in areas:
        assert area.stopped_early and 0 < len(area) < len(whole)
        assert area.table.p_mw.between(2 - 1e-5, 5 + 1e-5).all()
    assert_replays(areas[0].net_at(0))


def test_a_map_leaves_blank_what_it_has_not_reached(cut):
    net = pn.case9()
    line = mo.create_line_tcsc(net, 1, min_percent=-40, max_percent=10)
    _, tables, _ = cut(partial(mo.map_settings, net, {("line", line): [-40, -20, 0]}, dc=True), times=2)
    assert tables[-1].attrs["stopped_early"]
    assert tables[-1].cost.round().tolist() == approx([5216, 5216, np.nan], nan_ok=True)


@pytest.mark.parametrize("study", [mo.loading_margin, mo.nose_curve, mo.offline_limits, mo.run_reactive_dispatch])
def test_a_study_without_a_partial_answer_raises(study, ticks):
    with pytest.raises(OPFNotConverged, match="time_limit=3 s ran out"):
        study(pn.case9(), time_limit=3)


@pytest.mark.parametrize("method", ["admm", "interior_point"])
def test_operators_without_agreement_leave_their_history(method, ticks):
    with pytest.raises(OPFNotConverged, match="Still violated: the operators' agreement") as caught:
        mo.run_distributed_dcopp(zoned(), method, time_limit=10)
    assert isinstance(caught.value.history, pd.DataFrame) and not caught.value.report.converged


@pytest.mark.slow
def test_decentralised_control_ends_at_its_last_state(cut):
    (_, whole), answers, _ = cut(fresh(mo.run_decentralized_opp, zoned(), iterations=4), times=3)
    assert answers and not whole.stopped_early
    for _, report in answers:
        assert report.stopped_early and report.failure is None
        assert report.history.cost.tolist() == approx(whole.history.cost[: len(report.history)].tolist())
    assert_replays(answers[0][0])


def test_a_schedule_settles_for_its_first_level_or_leaves_its_finished_steps(cut):
    net = nets.feeder()
    pp.create_storage(net, 1, 0.0, 4.0, soc_percent=50.0, min_p_mw=-1.0, max_p_mw=1.0, controllable=True)
    run = partial(mo.run_multiperiod, net, {("load", "p_mw"): pd.DataFrame([3.0, 5.0, 4.0])})
    whole, schedules, _ = cut(partial(run, objective=mo.Lexicographic(mo.Cost(), mo.MaxLoading())), times=3)
    assert schedules[-1].stopped_early and not whole.stopped_early
    assert schedules[-1].cost == approx(whole.cost)
    _, _, errors = cut(partial(run, window=1), times=2)
    assert errors[0].schedule is None and len(errors[-1].schedule) == 2
    assert errors[-1].__notes__ == ["The first 2 of 3 steps are done, and in this error's .schedule."]


def test_a_task_stops_at_the_deadline_of_its_caller(ticks):
    def endless():
        for _ in range(1000):
            raise_if_interrupted()

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(OPFNotConverged, match="ran out"), limited_to(5):
            list(run_jobs({"Job": endless}, pool, None))
        assert list(run_jobs({"Job": endless}, pool, None)) == [None]


def test_the_caller_does_not_wait_for_a_task_past_the_deadline(ticks, monkeypatch):
    monkeypatch.setattr("pp_multiobj.parallel.pool.POLL_SECONDS", 0.001)
    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(OPFNotConverged, match="ran out"), limited_to(5):
            list(run_jobs({"Job": partial(released.wait, 60)}, pool, None))
        released.set()


def test_no_job_is_sent_past_the_deadline(ticks):
    sent = []
    with ThreadPoolExecutor(1) as pool:
        pool.submit = lambda job, submit=pool.submit: sent.append(job) or submit(job)
        with pytest.raises(OPFNotConverged, match="ran out"), limited_to(5):
            list(run_jobs({f"Job {number}": int for number in range(20)}, pool, None))
    assert 0 < len(sent) < 5


def _wait_for_the_deadline():
    while True:
        raise_if_interrupted()


@pytest.mark.slow
def test_a_dask_worker_that_is_out_of_time_logs_no_error_and_takes_the_next_call(ticks, caplog):
    dask = pytest.importorskip("distributed")
    with dask.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        logging.getLogger("distributed.worker").addHandler(caplog.handler)
        try:
            with pytest.raises(OPFNotConverged, match="ran out"), limited_to(1000):
                list(run_jobs({f"Job {number}": _wait_for_the_deadline for number in range(3)}, client, None))
            assert list(run_jobs({"Job": int}, client, 60)) == [0]
        finally:
            logging.getLogger("distributed.worker").removeHandler(caplog.handler)
    assert "OutOfTime" not in caplog.text


@pytest.mark.slow
def test_a_process_has_the_deadline_only_for_the_tasks_of_that_call():
    with ProcessPoolExecutor(1) as pool:
        with pytest.raises(OPFNotConverged, match="ran out"), limited_to(1e-9):
            list(run_jobs({"Job": raise_if_interrupted}, pool, None))
        assert pool.submit(raise_if_interrupted).result() is None


def test_each_round_is_logged_with_what_is_still_violated(caplog):
    with caplog.at_level(logging.INFO, "pp_multiobj"):
        mo.rundcopp(corridor(), contingencies="n-1")
    assert "Round 1" in caplog.text and "line 0 max_p_mw" in caplog.text


@pytest.mark.parametrize("method", ["admm", "interior_point"])
def test_each_round_of_the_operators_is_logged(method, caplog):
    with caplog.at_level(logging.INFO, "pp_multiobj.areas"):
        history = mo.run_distributed_dcopp(zoned(), method).history
    assert len(caplog.messages) == len(history) and "nan" not in "".join(caplog.messages)
    assert caplog.messages[-1] == f"Round {len(history)} ends with a mismatch of {history.mismatch_mw.iloc[-1]:.3g} MW"


def test_a_round_names_only_limits_that_are_broken(caplog):
    """The state after the outage also brings its limits of voltage and reactive power, which hold."""
    with caplog.at_level(logging.INFO, "pp_multiobj"):
        mo.runopp(corridor(), contingencies=[("line", 0)])
    assert "Still violated: limits after contingencies (line 1 max_p_mw)" in caplog.text


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_says_what_is_still_violated(progress, monkeypatch, capsys):
    at_once = {"delay": 0, "mininterval": 0}
    monkeypatch.setattr("pp_multiobj.progress.tqdm", lambda over, **keywords: tqdm(over, **keywords | at_once))
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    mo.rundcopp(corridor(), contingencies="n-1", progress=progress)
    assert ("still violated: limits after contingencies (line " in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("cells", "is_shown"),
    [({}, False), ({"isatty": lambda _: True}, True), ({"__module__": "ipykernel.iostream"}, True)],
    ids=["file", "terminal", "notebook"],
)
def test_bars_stay_out_of_files(cells, is_shown, monkeypatch):
    monkeypatch.setattr("pp_multiobj.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr", stream := type("Stream", (io.StringIO,), cells)())
    assert list(progress_bar("Work", "step", True, over=range(2))) == [0, 1]
    assert ("Work" in stream.getvalue()) == is_shown
