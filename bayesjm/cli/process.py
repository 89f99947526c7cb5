"""Savings that only a process of bayesjm's own may make, and that `main` leaves out in a user's session."""

import atexit
import gc
import sys

_hidden: list[str] = []


def take_over() -> None:
    """Say that this process does one job, and then ends."""
    # Imports and figures make millions of lasting objects, which the collector would visit again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Where Dask is installed, xarray spends most of a second importing it, only to find no array of Dask's.
    if "xarray" not in sys.modules and "dask" not in sys.modules:
        _hidden.append("dask")
        sys.modules["dask"] = None  # type: ignore[assignment]


def allow_dask() -> None:
    """Let Dask be imported after all, for a cluster."""
    while _hidden:
        del sys.modules[_hidden.pop()]
