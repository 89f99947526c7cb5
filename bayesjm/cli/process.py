"""Savings that only a process of bayesjm's own may make, and that `main` leaves out in a user's session."""

import atexit
import gc


def take_over() -> None:
    """Say that this process does one job, and then ends."""
    # Imports and figures make millions of lasting objects, which the collector would visit again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
