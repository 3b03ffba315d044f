"""What runs on a worker: it keeps the areas' models, by run, and applies tasks to them."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from pp_multiobj.optim.deadline import OutOfTime, ending_at

Recipe: TypeAlias = Callable[[], Any]
Task: TypeAlias = Callable[[Any], Any]

_RUNS_KEPT = 8
"""A caller that is killed cannot release its run, so the oldest make room."""

MODELS: dict[str, dict[Any, Any]] = {}
_RELEASED: deque[str] = deque(maxlen=100)
"""A task that was cancelled may still start, and must then leave nothing behind."""
_symbols = threading.RLock()
"""CasADi's expressions share nodes, so only one thread at a time may make or drop any."""


class Reply(NamedTuple):
    """A worker's answer to a task."""

    process: int
    known: bool
    """Whether the worker had the model, or the recipe for it. If not, there is no value."""
    value: Any = None
    stopped_early: bool = False
    is_out_of_time: bool = False
    """Whether the deadline has ended the task without a value."""


Job: TypeAlias = Callable[[], Reply]


def work_once(job: Callable[[], Any]) -> Reply:
    """Run a job that needs no model."""
    return Reply(os.getpid(), True, job())


def work_until(end: float, job: Job) -> Reply:
    """Run a job under the caller's deadline."""
    with ending_at(end) as own:
        try:
            return job()._replace(stopped_early=own.stopped_early)
        except OutOfTime:  # Dask would log it as an error, with its traceback
            return Reply(os.getpid(), False, is_out_of_time=True)


def with_symbols(job: Callable[[], Any]) -> Any:
    """Run a job that makes expressions, and so cannot run beside another in one process."""
    with _symbols:
        return job()


def work(run: str, area: Any, recipe: Recipe | None, task: Task, symbolic: bool) -> Reply:
    """Apply the task to the area's model. Without model and recipe, reply that the caller has to send the recipe."""
    model = MODELS.get(run, {}).get(area)
    if model is not None and not symbolic:
        return Reply(os.getpid(), True, task(model))
    with _symbols:
        if run in _RELEASED or (model is None and recipe is None):
            return Reply(os.getpid(), False)
        if model is None and recipe is not None:
            model = recipe()
        value = task(model)
        # Stored only now, because an error does not tell the caller which worker would have to release the model.
        MODELS.setdefault(run, {})[area] = model
        for old in list(MODELS)[:-_RUNS_KEPT]:
            del MODELS[old]
        return Reply(os.getpid(), True, value)


def release(run: str, patience: float = -1, linger: float = 0.0) -> int:
    """Drop a run's models, unless another thread is busy with expressions for longer than `patience`."""
    _RELEASED.append(run)
    if _symbols.acquire(timeout=patience):
        try:
            MODELS.pop(run, None)
        finally:
            _symbols.release()
    time.sleep(linger)  # so that a pool gives the next of these tasks to another process
    return os.getpid()


def _after_fork() -> None:
    """The thread that held the lock does not exist in the child."""
    global _symbols
    _symbols = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
