"""Collect everything that is wrong with the input, so that it can be fixed in one pass."""

from collections.abc import Iterator
from contextlib import contextmanager

from bayesjm.errors import InputError


class Problems(list[str]):
    """Messages about the input, each a sentence or two that names a cause."""

    def add(self, message: str) -> None:
        """Record a problem once, however many trajectories share it."""
        if message not in self:
            self.append(message)

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Record an `InputError` from the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.add(str(error))

    def raise_any(self) -> None:
        """Raise one `InputError` that holds every problem, if there is any."""
        if len(self) == 1:
            raise InputError(self[0])
        if self:
            raise InputError(f"The data have {len(self)} problems:" + "".join(f"\n- {p}" for p in self))
