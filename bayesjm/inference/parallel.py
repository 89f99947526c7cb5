"""Run many independent tasks on local cores or a Dask cluster, and resume after a kill."""

import json
import os
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4
from zipfile import BadZipFile

import joblib
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bayesjm.errors import InputError

_CONNECT_SECONDS = 15
_inside_task = ContextVar("inside_task", default=False)
_one_task_at_a_time = threading.Lock()


class _Piece(NamedTuple):
    """A finished task. Each warning is [module, class name, message]."""

    position: int
    result: Any
    raised: list[list[str]]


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
        those. Nothing is pickled.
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
    store = None if checkpoint is None else _Checkpoint(Path(checkpoint), fingerprint)
    done = store.finished(len(tasks)) if store else {}
    pending = [(position, task) for position, task in enumerate(tasks) if position not in done]

    if pending:
        if cluster is None:
            pieces = _run_locally(function, pending, n_jobs)
        else:
            pieces = _run_on_cluster(function, pending, cluster)
        bar = tqdm(
            total=len(tasks), initial=len(done), desc=description, file=sys.stderr, disable=not progressbar
        )
        with closing(pieces), bar:
            for piece in pieces:
                done[piece.position] = store.keep(piece) if store else piece
                bar.update()

    ordered = [done[position] for position in range(len(tasks))]
    for piece in ordered:
        for module, name, message in piece.raised:
            warnings.warn(_rebuild_warning(module, name, message), stacklevel=2)
    return [piece.result for piece in ordered]


def _run_one(function: Callable[[Any], Any], position: int, task: Any) -> _Piece:
    token = _inside_task.set(True)
    try:
        with threadpool_limits(limits=1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = function(task)
    finally:
        _inside_task.reset(token)
    distinct = dict.fromkeys((w.category.__module__, w.category.__name__, str(w.message)) for w in caught)
    return _Piece(position, result, [list(warning) for warning in distinct])


def _rebuild_warning(module: str, name: str, message: str) -> Warning:
    # Only modules already loaded are searched, so a checkpoint file cannot cause an import.
    category = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if isinstance(category, type) and issubclass(category, Warning):
        # Skips __init__, whose arguments differ between libraries.
        return category.__new__(category, message)
    return UserWarning(f"{name}: {message}")


def _run_locally(
    function: Callable[[Any], Any], pending: list[tuple[int, Any]], n_jobs: int | None
) -> Generator[_Piece]:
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
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib's advice about abandoned tasks
            results.close()


def _run_on_cluster(
    function: Callable[[Any], Any], pending: list[tuple[int, Any]], cluster: Any
) -> Generator[_Piece]:
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask, from the 'cluster' extra: pip install distributed") from None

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
        job = f"bayesjm-{uuid4().hex}"
        # The function, and any data it holds, is sent once. It is a task's result, not scattered,
        # so that the scheduler can make it again when a worker is lost.
        shared = client.submit(_Sealed(function).open, key=f"{job}-function")
        futures = [
            client.submit(partial(_run_alone, _Sealed(item)), shared, key=f"{job}-{item[0]}")
            for item in pending
        ]
        stack.callback(client.cancel, [*futures, shared])
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()


class _Sealed:
    """Hides a value from Dask, which would read tuples and strings in it as a task graph."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def open(self) -> Any:
        return self.value


def _run_alone(item: _Sealed, function: Callable[[Any], Any]) -> _Piece:
    # Compiled graphs, warning filters and BLAS limits are all shared by a process's threads.
    with _one_task_at_a_time:
        return _run_one(function, *item.open())


class _Checkpoint:
    """A folder with one ``.npz`` file for each finished task: its arrays, and the rest as JSON."""

    def __init__(self, folder: Path, fingerprint: str | None) -> None:
        if not fingerprint:
            raise InputError("A checkpoint needs a fingerprint, to tell this job's results from another's.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot use {folder} as a checkpoint folder: {error.strerror}.") from None
        self.folder, self.fingerprint = folder, fingerprint

    def finished(self, n_tasks: int) -> dict[int, _Piece]:
        pieces = {}
        for path in self.folder.glob("bayesjm-piece-*.npz"):
            try:
                piece = self._read(path)
            except InputError:
                raise
            except (BadZipFile, EOFError, KeyError, ValueError):
                continue  # a damaged piece is computed again
            if piece.position < n_tasks:
                pieces[piece.position] = piece
        return pieces

    def keep(self, piece: _Piece) -> _Piece:
        """Store a piece and return it as read back, so that a resumed job gives the same objects."""
        arrays: list[np.ndarray] = []

        def set_aside(value: object) -> dict[str, Any]:
            if not isinstance(value, np.ndarray | np.generic) or value.dtype.hasobject:
                raise TypeError(f"A checkpoint cannot keep a {type(value).__name__} of Python objects.")
            arrays.append(np.asarray(value))
            return {"__array__": len(arrays) - 1, "scalar": isinstance(value, np.generic)}

        content = json.dumps(list(piece), default=set_aside)
        path = self.folder / f"bayesjm-piece-{piece.position:06d}.npz"
        temporary = path.with_suffix(f".{uuid4().hex}.tmp")
        try:
            with temporary.open("wb") as file:
                np.savez(file, *arrays, fingerprint=self.fingerprint, content=content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        return self._read(path)

    def _read(self, path: Path) -> _Piece:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if stored["fingerprint"].item() != self.fingerprint:
                raise InputError(
                    f"{self.folder} holds results of another job (other data, options or seed). "
                    "Delete it, or use another folder."
                )

            def put_back(entry: dict[str, Any]) -> Any:
                if "__array__" not in entry:
                    return entry
                array = stored[f"arr_{entry['__array__']}"]
                return array[()] if entry["scalar"] else array

            return _Piece(*json.loads(stored["content"].item(), object_hook=put_back))
