"""Tasks on a Dask cluster, through a client. An area's model stays on its worker."""

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import uuid4

from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.parallel import model_store
from pp_multiobj.parallel.model_store import Job, Recipe, Reply
from pp_multiobj.parallel.pool import POLL_SECONDS, RELEASE_SECONDS, Pool, WorkerLost

_NO_WORKER_SECONDS = 30.0


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


class DaskPool(Pool):
    """The areas are spread evenly over a client's workers, and pinned until their worker is gone."""

    def __init__(self, recipes: Mapping[Any, Recipe], executor: Any, timeout: float) -> None:
        super().__init__(recipes, executor, timeout)
        self._homes: dict[Any, str] = {}
        """The address of each area's worker."""
        self._visited: set[str] = set()

    def _send(self, job: Any, **options: Any) -> Any:
        # Without a key Dask would hash the job, and answer one that it has seen with the old result.
        return self._executor.submit(job, key=f"pp_multiobj-{uuid4().hex}", **options)

    def _wait(self, key: Any, deadline: float) -> Reply:
        from distributed import KilledWorker

        try:
            return super()._wait(key, deadline)
        except (WorkerLost, KilledWorker):
            with suppress(Exception):  # the client may be closed, which the next task reports
                self._open[key].cancel()
            self._homes.pop(key, None)
            raise WorkerLost from None

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Ask the scheduler with a time limit, and without running code there, as it may not have this package."""
        client = self._executor
        try:
            if client.status == "running":
                patience = min(self._timeout, _NO_WORKER_SECONDS)
                return client.sync(client.scheduler.identity, callback_timeout=patience)["workers"]
        except OSError as error:
            raise OPFNotConverged(f"The Dask scheduler does not answer: {error!r}") from error
        raise OPFNotConverged(f"The Dask client has lost its scheduler, and is {client.status}.")

    def _usable(self) -> list[str]:
        """Return the workers that are not paused or, if there are none, all."""
        workers = self._workers()
        return sorted([each for each in workers if workers[each].get("status", "running") == "running"] or workers)

    def _submit(self, key: Any, job: Job) -> Any:
        if self._executor.status != "running":
            self._workers()  # raises the error that says so
        if key not in self._recipes:
            return self._send(job)
        if key not in self._homes:
            self._homes[key] = min(self._wait_for_workers(), key=list(self._homes.values()).count)
            self._visited.add(self._homes[key])
        return self._send(job, workers=[self._homes[key]], allow_other_workers=False)

    def _wait_for_workers(self) -> list[str]:
        patience = min(self._timeout, _NO_WORKER_SECONDS)
        deadline = time.monotonic() + patience
        while not (usable := self._usable()):
            if time.monotonic() > deadline:
                raise OPFNotConverged(f"The Dask cluster has had no worker to use for {patience:g} seconds.")
            time.sleep(POLL_SECONDS / 5)
        return usable

    def _check(self, key: Any) -> None:
        """Dask keeps a pinned task waiting for its worker, however long that is gone."""
        if key in self._homes and self._homes[key] not in self._usable():
            raise WorkerLost

    def _cancel(self) -> None:
        """Dask drops a task that nobody holds. Its `cancel` would wait for a busy scheduler, once for each."""
        for future in self._open.values():
            future.release()

    def release(self) -> None:
        from distributed import fire_and_forget

        with suppress(Exception):  # a cluster that cannot be reached any more is no reason to lose the result
            self._executor.cancel(list(self._open.values()))
            hosts, deadline = self._visited & set(self._workers()), time.monotonic() + RELEASE_SECONDS
            job = partial(model_store.release, self._run)
            futures = [self._send(job, workers=[host], allow_other_workers=False) for host in hosts]
            # A worker that is still busy releases later, although nobody waits for that.
            fire_and_forget(futures)
            for future in futures:
                future.result(timeout=max(deadline - time.monotonic(), POLL_SECONDS))
