"""Add up one compiled log density over shares of the data, in machine code that a sampler can call.

The point has a head that all shares read, and then rows in which each share has a run of its own. A share
gives a value, and a gradient in the head and its own runs. Any thread may take any share, but their results
are added in one order.
"""

import ctypes
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from bayesjm.compiler.runtime import WORKSPACE_BYTES, Call, Compiled, loaded

#: The slots of the table that the machine code works from. `SHARES` is followed by each one's frame, first
#: position and length.
(COUNT, HEAD, ROWS, ROW_LENGTH, PLAN, RUN, VALUE, GRADIENT, RESULTS, ROOM) = range(10)
HELPERS, NEXT, POINT, SLOPE, SHARES = range(10, 15)


def _driver() -> tuple[bytes, dict[str, int]]:
    from bayesjm.compiler.share_code import driver_code

    return driver_code(), {}


class Shares:
    """What `Call` offers for a log density and its gradient, from one call for each of some ``runs``."""

    def __init__(self, code: Compiled, runs: Sequence[range], head: int, rows: int) -> None:
        self._code, self._runs, self._head, self._rows = code, runs, head, rows
        self.compiled = loaded("shares", _driver, ".driver")
        self._calls = [Call(code) for _ in runs]
        self._results = np.empty((len(runs), 1 + head))
        self.frame = np.zeros(SHARES + 3 * len(runs), np.int64)
        pointer, integer = ctypes.c_void_p, ctypes.c_int64
        self._work = ctypes.CFUNCTYPE(None, integer, pointer)(self.compiled.address("work"))
        self._density = ctypes.CFUNCTYPE(integer, integer, *[pointer] * 4)(self.compiled.address("density"))

    def bind(self, arrays: Sequence[Sequence[np.ndarray]]) -> None:
        """Choose each share's inputs, of which the first is the point."""
        for call, own in zip(self._calls, arrays, strict=True):
            call.point_at(own)
        self._point, self._room = arrays[0][0], self._new_room()
        self._outputs = [np.empty(()), np.empty(len(self._point))]
        # Asking for an address takes a tenth of the time of a small model's gradient.
        self._addresses = [a.ctypes.data for a in (self._point, *self._outputs[::-1], self.frame)]
        (value, *_), (gradient, *_) = self._code.layout["outputs"]
        self.frame[:HELPERS] = (
            *(len(self._runs), self._head, self._rows, self._runs[-1].stop),
            *(self._code.address("plan"), self._code.address("run"), value, gradient),
            *(self._results.ctypes.data, self._room.ctypes.data),
        )
        each = zip(self._calls, self._runs, strict=True)
        self.frame[SHARES:] = np.ravel([(call.frame.ctypes.data, run.start, len(run)) for call, run in each])

    def _new_room(self) -> np.ndarray:
        """Give a workspace for one thread, which serves for all its shares and so stays in the cache."""
        room = np.empty(max(call.frame[WORKSPACE_BYTES] for call in self._calls) + 64, np.uint8)
        return room[-room.ctypes.data % 64 :]

    def again(self) -> list[np.ndarray]:
        """Evaluate the sum on the present contents of the arrays that were last bound."""
        self._density(len(self._point), *self._addresses)
        return [output.copy() for output in self._outputs]

    @contextmanager
    def threads(self, count: int) -> Iterator[None]:
        """Have up to so many threads, the caller's among them, take shares within this block."""
        rooms = [self._new_room() for _ in range(min(count, len(self._runs)) - 1)]
        if not rooms:
            yield
            return
        table, (own, *others) = self.frame.ctypes.data, (room.ctypes.data for room in (self._room, *rooms))

        def together() -> None:
            helping = [pool.submit(self._work, room, table) for room in others]
            self._work(own, table)
            for each in helping:
                if not each.cancel():
                    each.result()

        callback = ctypes.CFUNCTYPE(None)(together)
        with ThreadPoolExecutor(len(rooms)) as pool:
            self.frame[HELPERS] = ctypes.cast(callback, ctypes.c_void_p).value or 0
            try:
                yield
            finally:
                self.frame[HELPERS] = 0
