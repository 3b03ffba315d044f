"""Tasks in this process or on any `concurrent.futures.Executor`, with a timeout and a retry of those that are lost."""

import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from functools import partial
from pickle import PicklingError
from typing import Any
from uuid import uuid4

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.optim import deadline as call
from pp_multiobj.parallel import model_store
from pp_multiobj.parallel.model_store import Job, Recipe, Reply, Task

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.5
RELEASE_SECONDS = 3.0
_MOST_LOSSES = 3
"""How often one task may lose its worker. It may be the task that kills them."""


class WorkerLost(Exception):
    """A task was cancelled, or its worker is gone."""


class Workers:
    """Runs a task per area on its model. Without an executor, that is here and in turn."""

    def __init__(self, recipes: Mapping[Any, Recipe]) -> None:
        self._recipes, self._run = recipes, uuid4().hex

    def ask(self, tasks: Mapping[Any, Task], *, symbolic: bool = False) -> dict[Any, Any]:
        """Return each area's answer. A `symbolic` task makes expressions, and so does not run beside another."""
        return {area: self._job(area, task, symbolic, True)().value for area, task in tasks.items()}

    def release(self) -> None:
        model_store.release(self._run, RELEASE_SECONDS)

    def _job(self, area: Any, task: Task, symbolic: bool, with_recipe: bool) -> Job:
        # One callable without arguments, because Dask would search bare arguments for tasks.
        return partial(model_store.work, self._run, area, self._recipes[area] if with_recipe else None, task, symbolic)


class Pool(Workers):
    """An executor gives a task to any worker, so each process builds a model when it first gets one of its tasks."""

    def __init__(self, recipes: Mapping[Any, Recipe], executor: Any, timeout: float) -> None:
        super().__init__(recipes)
        self._executor, self._timeout = executor, timeout
        self._processes: set[int] = set()
        self._sent: set[Any] = set()
        self._open: dict[Any, Any] = {}
        """The future of each task that has not been answered."""
        self._losses: Counter[Any] = Counter()

    def ask(self, tasks: Mapping[Any, Task], *, symbolic: bool = False) -> dict[Any, Any]:
        deadline, answers = time.monotonic() + self._timeout, {}
        for area, task in tasks.items():
            self._start(area, self._job(area, task, symbolic, area not in self._sent))
            self._sent.add(area)
        while self._open:
            for area in list(self._open):
                if (reply := self._receive(area, deadline)).known:
                    answers[area] = reply.value
                else:
                    self._start(area, self._job(area, tasks[area], symbolic, True))
        return {area: answers[area] for area in tasks}

    def run(self, jobs: Mapping[str, Callable[[], Any]]) -> Generator[Any, None, None]:
        """Yield the results of jobs that need no model, in order. The timeout holds for each."""
        try:
            for name, job in jobs.items():
                self._start(name, partial(model_store.work_once, job))
            for name, job in jobs.items():
                deadline = time.monotonic() + self._timeout
                while not (reply := self._receive(name, deadline)).known:
                    self._start(name, partial(model_store.work_once, job))
                yield reply.value
        finally:
            self._cancel()

    def _name(self, key: Any) -> str:
        """Return the subject of a message about an area's task, or about a job."""
        return f"Area {key!r}" if key in self._recipes else key

    def _start(self, key: Any, job: Job) -> None:
        call.raise_if_out_of_time()  # sending many large jobs takes long
        try:
            self._open[key] = self._submit(key, partial(model_store.work_until, call.deadline().end, job))
        except BrokenExecutor as error:
            raise _broken(error) from error
        except RuntimeError as error:
            raise OPFNotConverged(f"The executor takes no more tasks, as if it were shut down: {error}") from error

    def _submit(self, key: Any, job: Job) -> Any:
        return self._send(job)

    def _send(self, job: Callable[[], Any]) -> Any:
        # Dask hashes a job, and answers one that it has seen with the old result. So each is made unique.
        return self._executor.submit(partial(_call, job, uuid4().hex))

    def _receive(self, key: Any, deadline: float) -> Reply:
        """Wait for a task. Unless the reply is `known`, the caller has to send it again."""
        try:
            reply = self._wait(key, deadline)
        except WorkerLost:
            self._losses[key] += 1
            if self._losses[key] > _MOST_LOSSES:
                raise OPFNotConverged(f"{self._name(key)} has lost {self._losses[key]} workers in a row.") from None
            logger.warning("%s: the task is lost or cancelled, so it is sent again", self._name(key))
            return Reply(0, False)
        if reply.is_out_of_time:
            raise call.OutOfTime
        if reply.known:
            call.deadline().stopped_early |= reply.stopped_early
            self._processes.add(reply.process)
            del self._open[key], self._losses[key]
        return reply

    def _wait(self, key: Any, deadline: float) -> Reply:
        future, patience = self._open[key], POLL_SECONDS
        while True:
            try:
                # Asked for first, as the task itself may have raised a TimeoutError.
                if (error := future.exception(timeout=POLL_SECONDS)) is not None:
                    break
                patience *= 2  # Dask only now fetches the result, and begins again after each timeout
                return future.result(timeout=patience)
            except CancelledError:
                raise WorkerLost from None
            except TimeoutError:
                call.raise_if_out_of_time()
                self._check(key)
                if time.monotonic() > deadline:
                    problem = f"{self._name(key)} has not answered within timeout={self._timeout:g} seconds."
                    raise OPFNotConverged(problem) from None
        if isinstance(error, BrokenExecutor):
            raise _broken(error) from error
        if isinstance(error, PicklingError | AttributeError | TypeError) and "pickle" in str(error):
            advice = "Write a Custom term's function at the top level of a module, or use threads or Dask"
            raise TypeError(f"{self._name(key)} cannot be sent to another process ({error}). {advice}.") from error
        return future.result()

    def _check(self, key: Any) -> None:
        """Raise `WorkerLost` if the task can no longer finish. A pool says so by itself."""

    def _cancel(self) -> None:
        with suppress(Exception):  # an executor that is gone has nothing to cancel
            for future in self._open.values():
                future.cancel()

    def release(self) -> None:
        deadline, holders = time.monotonic() + RELEASE_SECONDS, set(self._processes)
        with suppress(Exception):  # an executor that is broken or shut down holds nothing
            for future in [each for each in self._open.values() if not each.cancel()]:
                try:
                    holders.add(future.result(max(deadline - time.monotonic(), 0)).process)
                except Exception:  # a task that failed does not say where
                    holders.add(0)
            holders -= {os.getpid()}
            while holders and time.monotonic() < deadline:
                job = partial(model_store.release, self._run, RELEASE_SECONDS, 0.01)
                futures = [self._send(job) for _ in range(len(self._processes) + len(self._open))]
                holders -= {0, *(future.result(RELEASE_SECONDS) for future in futures)}
        super().release()


def _call(job: Callable[[], Any], _token: str) -> Any:
    return job()


def _broken(error: BaseException) -> OPFNotConverged:
    return OPFNotConverged(f"The executor has lost a worker and cannot go on: {error}")
