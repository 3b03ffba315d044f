"""Both kinds of run on threads, processes and a Dask cluster, also when a task fails or a worker dies."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import pandapower as pp
import pandas as pd
import pytest
from area_nets import ring, run, two_areas, untimed

import pp_multiobj as mo
from pp_multiobj.areas.decentralised import planning
from pp_multiobj.parallel import check_executor, make_workers, model_store, run_jobs

pytestmark = pytest.mark.slow


@cache
def serial_histories():
    return mo.run_distributed_dcopp(ring("ABCC")).history, untimed(run(two_areas()))


def assert_same_dispatch(executor, **keywords):
    report = mo.run_distributed_dcopp(ring("ABCC"), executor=executor, timeout=120, **keywords)
    assert report.cost == pytest.approx(20 * 60 + 0.02 * 60**2 + 40 * 90 + 0.05 * 90**2, rel=1e-4)
    pd.testing.assert_frame_equal(report.history, serial_histories()[0])


def assert_same_control(executor):
    def objective(area):
        return mo.Losses(area) + mo.Custom(area, lambda s: 0 * s.res("bus", "vm_pu", 1 if area == "A" else 2))

    report = run(two_areas(), objective, executor=executor, timeout=120)
    pd.testing.assert_frame_equal(untimed(report), serial_histories()[1], atol=1e-8)


def after_call(monkeypatch, owner, name, number, action):
    method, calls = getattr(owner, name), []

    def call_and_act(*arguments):
        calls.append(method(*arguments))
        if len(calls) == number:
            action()
        return calls[-1]

    monkeypatch.setattr(owner, name, call_and_act)


def held():
    return {area: id(model) for models in model_store.MODELS.values() for area, model in models.items()}


def process_of(model):
    return os.getpid()


def throw(error, model):
    raise error


@pytest.fixture(scope="module")
def fresh_processes():
    """They share nothing with this one. A fork server imports the package once for all of them."""
    serial_histories()
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["pp_multiobj", "distributed", "pytest"])
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def test_threads_build_each_area_once(monkeypatch):
    built, deserialise = [], planning.deserialise
    watch = mo.Custom("watch", lambda s: built.append("dc") or 0 * s.sum(s.res("line", "p_from_mw")))
    monkeypatch.setattr(planning, "deserialise", lambda sent: built.append("ac") or deserialise(sent))
    with ThreadPoolExecutor(3) as pool:
        assert_same_dispatch(pool, objective=mo.Cost() + 0 * watch)
        assert_same_control(pool)
    assert built == ["dc"] * 3 + ["ac"] * 2
    assert held() == {}


def test_processes_are_released_and_a_dead_one_is_a_clear_error(monkeypatch, fresh_processes):
    with ProcessPoolExecutor(2, fresh_processes) as pool:
        assert_same_dispatch(pool)
        assert_same_control(pool)
        assert [pool.submit(held).result() for _ in range(6)] == [{}] * 6
        with pytest.raises(TypeError, match="Area 'A' cannot be sent to another process"):
            make_workers({"A": lambda: 1}, pool, 120).ask({"A": process_of})
        after_call(monkeypatch, mo.Coordinator, "receive", 3, lambda: pool.submit(os._exit, 1).exception())
        net = ring()
        with pytest.raises(pp.OPFNotConverged, match="lost a worker") as error:
            mo.run_distributed_dcopp(net, executor=pool)
    assert len(error.value.history) == 3 and not net.OPF_converged


def test_a_worker_is_sent_the_model_that_it_lacks():
    class Forgetful(ThreadPoolExecutor):
        def submit(self, job):
            return super().submit(lambda: model_store.MODELS.clear() or job())

    with Forgetful(1) as pool:
        assert_same_control(pool)


def test_an_executor_that_never_answers_is_a_clear_error():
    class Silent(Executor):
        def submit(self, function):
            return Future()

    net = two_areas()
    with pytest.raises(pp.OPFNotConverged, match="has not answered") as error:
        run(net, executor=Silent(), timeout=0.1)
    assert len(error.value.history) == 1 and not net.OPF_converged


def test_errors_cancelled_tasks_and_a_closed_pool():
    class Cancelling(Executor):
        def submit(self, function):
            future = Future()
            future.cancel()
            return future

    with pytest.raises(pp.OPFNotConverged, match="lost 4 workers in a row"):
        make_workers({"A": list}, Cancelling(), 120).ask({"A": len})
    with ThreadPoolExecutor(1) as pool:
        workers = make_workers({"A": list}, pool, 5)
        with pytest.raises(TimeoutError, match="its own"):
            workers.ask({"A": partial(throw, TimeoutError("its own"))})
    with pytest.raises(pp.OPFNotConverged, match="takes no more tasks"):
        workers.ask({"A": len})
    workers.release()
    assert held() == {}


def test_a_worker_keeps_nothing_of_late_tasks_and_only_a_few_abandoned_runs():
    late, *abandoned = (make_workers({number: list}, None, 1) for number in range(12))
    late.release()
    late.ask({0: len})
    assert held() == {}
    for number, workers in enumerate(abandoned, 1):
        workers.ask({number: len})
    assert list(held()) == list(range(4, 12))
    for workers in abandoned:
        workers.release()


def test_ctrl_c_ends_a_run_and_frees_its_workers(monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")

    def swallowed_as_casadi_does():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    after_call(monkeypatch, planning.Planner, "solve", 1, swallowed_as_casadi_does)
    net, earlier = two_areas(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
            run(net, executor=pool)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert held() == {} and not net.OPF_converged


def test_a_dask_cluster(monkeypatch, fresh_processes):
    """One test, because starting a cluster takes longer than all that is done on it."""
    dask = pytest.importorskip("distributed")
    from dask import config

    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": True, "threads_per_worker": 2}
    with (
        config.set({"distributed.worker.multiprocessing-method": fresh_processes.get_start_method()}),
        dask.LocalCluster(n_workers=2, **options) as cluster,
        dask.Client(cluster) as client,
    ):
        for check in (models_stay_on_their_workers, options_and_errors_get_through, lost_workers_are_replaced):
            with monkeypatch.context() as patch:
                check(client, patch)
        after_call(monkeypatch, mo.Coordinator, "receive", 2, lambda: cluster.scale(0))
        with pytest.raises(pp.OPFNotConverged, match=r"no worker|has not answered"):
            mo.run_distributed_dcopp(ring(), executor=client, timeout=2, tolerance_mw=1e-30)
    with pytest.raises(pp.OPFNotConverged, match="lost its scheduler"):
        make_workers({"A": list}, client, 120).ask({"A": len})
    with pytest.raises(Exception, match="closed"):  # Dask's own error
        make_workers({"A": list}, client.get_executor(), 120).ask({"A": len})


def models_stay_on_their_workers(client, patch):
    seen = []
    for number in (1, 10):
        after_call(patch, mo.Coordinator, "receive", number, lambda: seen.append(client.run(held)))
    assert_same_dispatch(client)
    assert seen[0] == seen[1] and sorted(map(len, seen[0].values())) == [1, 2]
    assert not any(client.run(held).values())

    workers = make_workers(dict.fromkeys("AB", list), client, 20)
    tasks = dict.fromkeys("AB", lambda model: model.append(1) or len(model))
    assert [workers.ask(tasks) for _ in range(5)] == [{"A": count, "B": count} for count in range(1, 6)]
    workers.release()
    workers = make_workers({"A": list}, client.get_executor(), 20)
    with pytest.raises(KeyError):
        workers.ask({"A": partial(throw, KeyError())})
    workers.release()
    assert not any(client.run(held).values())
    assert sorted(run_jobs({"one": list, "two": partial(list, "x")}, client, None)) == [[], ["x"]]


def options_and_errors_get_through(client, patch):
    def process_under(**options):
        workers = make_workers({"A": list}, client.get_executor(**options), 20)
        try:
            return workers.ask({"A": process_of})["A"]
        finally:
            workers.release()

    (other, first), (address, last) = sorted(client.run(os.getpid).items())
    client.run(
        lambda dask_worker: dask_worker.loop.add_callback(dask_worker.set_resources, licence=1), workers=[address]
    )
    name = client.run(lambda dask_worker: dask_worker.name)[address]
    assert {process_under(), process_under(workers="absent", allow_other_workers=True)} <= {first, last}
    assert process_under(workers=other) == first
    assert process_under(workers=address) == process_under(workers=[name]) == last
    assert process_under(resources={"licence": 1}) == last

    workers = make_workers({"A": list}, client.get_executor(pure=True, workers=other), 20)
    assert [workers.ask({"A": lambda model: model.append(1) or len(model)})["A"] for _ in range(2)] == [1, 2]
    with pytest.raises(mo.Infeasible, match="too little") as error:
        workers.ask({"A": partial(throw, mo.Infeasible("too little", causes=["flow limit"]))})
    assert error.value.causes == ["flow limit"]
    workers.release()

    submit, submitted = client.submit, []

    def cancel_the_first(*arguments, **keywords):
        submitted.append(submit(*arguments, **keywords))
        submitted[0].cancel()
        return submitted[-1]

    patch.setattr(client, "submit", cancel_the_first)
    assert process_under(workers=other) == first and submitted[0].cancelled()

    closed = client.get_executor()
    closed.shutdown()
    with pytest.raises(pp.OPFNotConverged, match="shut down"):
        make_workers({"A": list}, closed, 20).ask({"A": len})
    patch.setattr(type(client), "asynchronous", True)
    with pytest.raises(TypeError, match="asynchronous"):
        check_executor(client, 20)


def lost_workers_are_replaced(client, patch):
    def kill_one():
        victim = max(seen := client.run(held), key=lambda worker: len(seen[worker]))
        os.kill(client.run(os.getpid)[victim], 9)

    after_call(patch, planning.Planner, "solve", 1, kill_one)
    assert_same_control(client)
    client.wait_for_workers(2)
    after_call(patch, mo.Coordinator, "receive", 5, kill_one)
    assert_same_dispatch(client.get_executor())
    assert not any(client.run(held).values())
    client.wait_for_workers(2)
    after_call(patch, mo.InteriorPointCoordinator, "answer", 30, kill_one)
    assert mo.run_distributed_opp(ring(), executor=client, timeout=120).cost == pytest.approx(mo.runopp(ring()).cost)
