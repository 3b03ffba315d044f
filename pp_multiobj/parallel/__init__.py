"""The one way to run work on threads, processes and Dask: tasks on models that workers keep, or independent jobs."""

import math
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

from pp_multiobj.errors import finite_number
from pp_multiobj.parallel.cluster import DaskPool, is_dask_client
from pp_multiobj.parallel.model_store import Recipe, with_symbols
from pp_multiobj.parallel.pool import Pool, Workers

__all__ = ["Workers", "check_executor", "make_workers", "run_jobs", "with_symbols"]

T = TypeVar("T")


def check_executor(executor: Any, timeout: float | None) -> None:
    """Refuse a user's `executor` or `timeout` that cannot be used. A `timeout` of None is no limit."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        advice = "such as ProcessPoolExecutor(4), or a Dask client"
        raise TypeError(f"executor must be a concurrent.futures.Executor, {advice}, not {executor!r}")
    if is_dask_client(executor) and getattr(executor, "asynchronous", False):
        raise TypeError("executor is an asynchronous Dask client, whose results cannot be waited for here")
    if timeout is not None and finite_number(timeout, "timeout") <= 0:
        raise ValueError(f"timeout must be positive, not {timeout}")


def make_workers(recipes: Mapping[Any, Recipe], executor: Any, timeout: float | None) -> Workers:
    """Return the workers of `executor`: None, a `concurrent.futures.Executor` or a Dask client.

    A recipe makes an area's model. It may be used again at any time, so a task must not depend on those before it.
    """
    return Workers(recipes) if executor is None else _pool(recipes, executor, timeout)


def run_jobs(jobs: Mapping[str, Callable[[], T]], executor: Any, timeout: float | None) -> Generator[T, None, None]:
    """Run independent jobs side by side, and yield their results in order. Closing the generator cancels the rest.

    The keys name the jobs in messages. A job that is lost is sent again. `timeout` limits the wait for each result.
    """
    return _pool({}, executor, timeout).run(jobs)


def _pool(recipes: Mapping[Any, Recipe], executor: Any, timeout: float | None) -> Pool:
    kind = DaskPool if is_dask_client(executor) else Pool
    return kind(recipes, executor, math.inf if timeout is None else timeout)
