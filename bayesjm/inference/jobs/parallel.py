"""Run many independent tasks on local cores or a Dask cluster, and resume after a kill."""

import os
import sys
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor
from contextlib import closing
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from typing import Any

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bayesjm.errors import InputError
from bayesjm.inference.jobs.checkpoint import Checkpoint, Piece
from bayesjm.inference.jobs.cluster import JobError, run_on_cluster
from bayesjm.inference.jobs.threads import using_cores

_inside_task = ContextVar("inside_task", default=False)


def run_tasks[Task, Result](
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    n_jobs: int | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    fingerprint: str | None = None,
    progressbar: bool = True,
    description: str = "",
) -> list[Result]:
    """Call ``function(task)`` for every task, and return the results in the tasks' order.

    Every task runs with one BLAS thread, wherever it runs, so results do not depend on the number
    of workers as long as each task carries its own seed. Worker processes are reused between tasks
    and between calls: what a task caches in a module, such as a compiled graph, is built once per
    worker. Tasks' warnings are raised here, in task order, once all have finished. An exception
    in a task ends the job.

    Parameters
    ----------
    function : callable
    tasks : iterable
    n_jobs : int, optional
        Local processes: all cores by default or with -1, and 1 runs in this process. A call made
        from inside a task always runs in that task's process.
    cluster : distributed.Client or str, optional
        A Dask client or scheduler address, used in place of local processes. A worker process runs
        one task at a time, so give each worker one thread.
    checkpoint : path, optional
        A folder that keeps each finished result, so that a later call runs only the rest. Results
        must then be dicts with text keys, holding arrays, numbers, text, None, or lists and dicts of
        those. Nothing is pickled. Results that other source or libraries made are not used.
    fingerprint : str, optional
        Required with ``checkpoint``: text that determines what the task at each position computes.
        A folder with another fingerprint's results is refused. Tasks may be added at the end.
    progressbar : bool
        Whether to show progress on standard error.
    description : str
        The progress bar's label.

    Returns
    -------
    list
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or (n_jobs < 1 and n_jobs != -1)):
        raise InputError(f"The number of cores must be a whole number above 0, or -1; it is {n_jobs!r}.")
    tasks = list(tasks)
    store = None if checkpoint is None else Checkpoint(checkpoint, fingerprint)
    done = store.finished(len(tasks)) if store else {}
    pending = [(position, task) for position, task in enumerate(tasks) if position not in done]

    if pending:
        if cluster is None:
            pieces = _run_locally(function, pending, n_jobs)
        else:
            pieces = run_on_cluster(partial(_run_one, function), pending, cluster)
        bar = tqdm(
            total=len(tasks), initial=len(done), desc=description, file=sys.stderr, disable=not progressbar
        )
        try:
            with closing(pieces), bar:
                for piece in pieces:
                    done[piece.position] = store.keep(piece) if store else piece
                    bar.update()
        except JobError as error:
            kept = f"they are kept in {store.folder}" if store else "a checkpoint would keep them"
            raise JobError(f"{error} {len(done)} of {len(tasks)} tasks had finished; {kept}.") from error

    ordered = [done[position] for position in range(len(tasks))]
    for piece in ordered:
        for module, name, message in piece.raised:
            warnings.warn(_rebuild_warning(module, name, message), stacklevel=2)
    return [piece.result for piece in ordered]


def _run_one(function: Callable[[Any], Any], position: int, task: Any) -> Piece:
    token = _inside_task.set(True)
    try:
        with threadpool_limits(limits=1), using_cores(1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = function(task)
    finally:
        _inside_task.reset(token)
    distinct = dict.fromkeys((w.category.__module__, w.category.__name__, str(w.message)) for w in caught)
    return Piece(position, result, [list(warning) for warning in distinct])


def _rebuild_warning(module: str, name: str, message: str) -> Warning:
    # Only modules already loaded are searched, so a checkpoint file cannot cause an import.
    category = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if isinstance(category, type) and issubclass(category, Warning):
        # Skips __init__, whose arguments differ between libraries.
        return category.__new__(category, message)
    return UserWarning(f"{name}: {message}")


def _run_locally(
    function: Callable[[Any], Any], pending: list[tuple[int, Any]], n_jobs: int | None
) -> Generator[Piece]:
    workers = joblib.cpu_count() if n_jobs in (None, -1) else n_jobs
    if workers == 1 or len(pending) == 1 or _inside_task.get():
        yield from (_run_one(function, *item) for item in pending)
        return
    # loky starts workers without importing the user's script, which therefore needs no main guard.
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        # Batches of one, so that each result is kept at once; no memory maps, which are read-only.
        pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    results = pool(joblib.delayed(_run_one)(function, *item) for item in pending)
    try:
        # Not `yield from`, which would close the results before the warning below is silenced.
        for piece in results:  # noqa: UP028
            yield piece
    except BrokenExecutor as error:
        raise JobError("A worker process died, most often for lack of memory. Try fewer cores.") from error
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib's advice about abandoned tasks
            results.close()
