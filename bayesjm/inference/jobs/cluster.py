"""Run tasks on a Dask cluster, and say so when it cannot run them."""

import math
import os
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from bayesjm.errors import InputError
from bayesjm.inference.jobs.progress import say
from bayesjm.source import source_digest

_CONNECT_SECONDS = 15
# The cluster is asked for its workers whenever nothing has finished for this long.
_POLL_SECONDS = 2.0
_WAIT_SECONDS = 120

#: Compiled graphs, warning filters and BLAS limits are all shared by a process's threads.
one_task_at_a_time = threading.Lock()


class JobError(InputError):
    """The processes or machines that were to run a job could not finish it."""


def run_on_cluster(function: Callable[..., Any], tasks: Sequence[Any], cluster: Any) -> Generator[Any]:
    """Yield ``function(*task)`` for every task, as they finish."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask, from the 'cluster' extra: pip install distributed") from None

    patience = _patience()
    with ExitStack() as stack:
        client = cluster
        if isinstance(cluster, str):
            try:
                client = distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {cluster!r}: {error}") from None
            stack.callback(client.close)
        elif not isinstance(cluster, distributed.Client):
            raise InputError(f"cluster must be a Dask Client or a scheduler address, not {cluster!r}.")
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Make a new one.")
        job, run, digest = f"bayesjm-{uuid4().hex}", _runner(), source_digest()
        # The function, and any data it holds, is sent once. It is a task's result, not scattered,
        # so that the scheduler can make it again when a worker is lost.
        shared = client.submit(bytes, cloudpickle.dumps(function), key=f"{job}-function")
        stack.callback(shared.release)
        finished: SimpleQueue[Any] = SimpleQueue()
        for number, task in enumerate(tasks):
            future = client.submit(run, digest, shared, cloudpickle.dumps(task), key=f"{job}-{number}")
            future.add_done_callback(finished.put)
            stack.callback(future.release)

        failure, remaining = None, len(tasks)
        # After a failure, what has already finished is still handed over.
        while remaining and not (failure and finished.empty()):
            future, remaining = _next(finished, client, patience), remaining - 1
            try:
                yield _result(future, max(patience, _WAIT_SECONDS))
            except Exception as error:
                failure = failure or error
        if failure:
            raise failure


def _patience() -> float:
    given = os.environ.get("BAYESJM_CLUSTER_WAIT") or _WAIT_SECONDS
    try:
        if 0 < float(given) < math.inf:
            return float(given)
    except ValueError:
        pass
    raise InputError(f"BAYESJM_CLUSTER_WAIT must be a number of seconds above 0, not {given!r}.")


def _runner() -> Callable[[str, bytes, bytes], tuple[str | None, Any]]:
    """Give what a worker calls. A local function travels whole, so it runs with any bayesjm or none."""

    def run(digest: str, function: bytes, task: bytes) -> tuple[str | None, Any]:
        import pickle

        from distributed import get_worker

        try:
            from bayesjm import source

            same = source.source_digest() == digest
        except ImportError:
            same = False
        if not same:
            return get_worker().address, None
        from bayesjm.inference.jobs import cluster

        with cluster.one_task_at_a_time:
            return None, pickle.loads(function)(*pickle.loads(task))

    return run


def _next(finished: SimpleQueue[Any], client: Any, patience: float) -> Any:
    """Wait for a task to end, for as long as the scheduler answers and has a worker."""
    last_well, told = time.monotonic(), None
    while True:
        try:
            return finished.get(timeout=_POLL_SECONDS)
        except Empty:
            trouble = _trouble(client, min(patience, _CONNECT_SECONDS))
        if trouble is None:
            last_well, told = time.monotonic(), None
        elif time.monotonic() - last_well > patience:
            raise JobError(
                f"{trouble}, after a wait of {patience:g} seconds. Set BAYESJM_CLUSTER_WAIT to wait longer."
            )
        elif trouble != told:
            say(f"{trouble}. Waiting for up to {patience:g} seconds (BAYESJM_CLUSTER_WAIT).", True)
            told = trouble


def _trouble(client: Any, timeout: float) -> str | None:
    silent = "The Dask scheduler does not answer"
    if client.status != "running":
        return silent
    try:
        return None if client.nthreads(callback_timeout=timeout) else "The Dask cluster has no workers"
    except (OSError, RuntimeError, CancelledError):
        return silent


def _result(future: Any, patience: float) -> Any:
    from distributed import KilledWorker

    try:
        stranger, result = future.result(timeout=patience)
    except KilledWorker:
        raise JobError(
            "A task ended every Dask worker that ran it. The usual cause is too little memory for each "
            "worker; their logs will say."
        ) from None
    except (CancelledError, OSError) as error:
        if future.status == "error":
            raise  # the task's own
        raise JobError("The Dask scheduler was lost or restarted, or it cancelled the job.") from error
    if stranger:
        raise JobError(
            f"The Dask worker at {stranger} has another bayesjm than this process, or none. "
            "Install the same one on every worker, and restart them."
        )
    return result
