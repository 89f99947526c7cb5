"""Share NumPy's work among threads. The pieces never depend on how many there are, so nor do results."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from bayesjm.checking import whole_number

_allowed: ContextVar[int | None] = ContextVar("allowed_cores", default=None)


@contextmanager
def using_cores(cores: int | None) -> Iterator[None]:
    """Let `in_threads` use so many cores within this block; None changes nothing."""
    token = _allowed.set(_allowed.get() if cores is None else whole_number("cores", cores, 1))
    try:
        yield
    finally:
        _allowed.reset(token)


def allowed_cores() -> int:
    """Give the number of cores that work may spread over, by default all."""
    return _allowed.get() or _machine()[0]


def keep_freed_memory() -> None:
    """Spare working arrays their page faults, a fifth of the time of a prediction.

    glibc hands freed memory back to the system unless it has seen a larger block freed, up to 32 MB.
    """
    np.empty(30 * 2**20, np.uint8)


@cache
def _machine() -> tuple[int, ThreadpoolController]:
    from joblib import cpu_count

    keep_freed_memory()
    return int(cpu_count()), ThreadpoolController()


def in_threads[Item, Result](function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Call ``function`` on every item, under the caller's NumPy error state, and keep their order."""
    items = list(items)
    workers = min(allowed_cores(), len(items))
    with _machine()[1].limit(limits=1):
        if workers <= 1:
            return [function(item) for item in items]
        with using_cores(1):
            context = copy_context()
        # Leaving `map` early, as on an error or Ctrl-C, cancels the items that have not begun.
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(lambda item: context.copy().run(function, item), items))


def pieces(count: int, cells: int, most: int) -> list[slice]:
    """Cut ``count`` items of ``cells`` numbers each into even runs of up to ``most`` numbers."""
    number = -(-count // max(1, most // max(cells, 1)))
    return [slice(k * count // number, (k + 1) * count // number) for k in range(number)]
