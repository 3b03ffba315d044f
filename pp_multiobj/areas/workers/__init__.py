"""Where the areas' models live: in this process, or on an executor's workers, which keep them between tasks."""

from collections.abc import Mapping
from typing import Any

from pp_multiobj.areas.workers.cluster import Cluster, dask_client
from pp_multiobj.areas.workers.pool import Pool, Workers
from pp_multiobj.areas.workers.shelf import Recipe
from pp_multiobj.methods.sweep import require_executor
from pp_multiobj.terms.algebra import finite_number

__all__ = ["Workers", "check_executor", "hire"]


def check_executor(executor: Any, timeout: float) -> None:
    require_executor(executor)
    if getattr(dask_client(executor), "asynchronous", False):
        raise TypeError("executor is an asynchronous Dask client, whose results cannot be waited for here")
    if finite_number(timeout, "timeout") <= 0:
        raise ValueError(f"timeout must be positive, not {timeout}")


def hire(recipes: Mapping[Any, Recipe], executor: Any, timeout: float) -> Workers:
    """Return the workers of `executor`: None, a `concurrent.futures.Executor`, a Dask client or its executor.

    A recipe makes an area's model. It may be used again at any time, so a task must not depend on those before it.
    """
    if executor is None:
        return Workers(recipes)
    return (Pool if dask_client(executor) is None else Cluster)(recipes, executor, timeout)
