"""Messages and progress bars, all on standard error."""

import sys
from collections.abc import Callable
from functools import cache

from tqdm import tqdm


def say(message: str, shown: bool) -> None:
    """Print a line about what is happening."""
    if shown:
        print(message, file=sys.stderr, flush=True)


def compiling(shown: bool) -> Callable[[], None]:
    """Give the function that announces compilation, once."""
    return cache(lambda: say("Compiling for this kind of model; the result is kept for later fits.", shown))


def bar(description: str, total: int | None, shown: bool) -> tqdm:
    """Open a progress bar."""
    return tqdm(
        desc=description, total=total, disable=not shown, file=sys.stderr, leave=False, mininterval=0.5
    )
