"""The error and the warnings that bayesjm raises on purpose."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps


class InputError(ValueError):
    """Data or options that cannot be used; the message names the cause."""


class BayesjmWarning(UserWarning):
    """Base class of every warning from bayesjm."""


class DataWarning(BayesjmWarning):
    """The data can be used, but something in them deserves a look."""


class ConvergenceWarning(BayesjmWarning):
    """The fit's numbers should not be trusted as they stand."""


class IdentifiabilityWarning(BayesjmWarning):
    """The data say little about a component or a tuning value."""


class ModelWarning(BayesjmWarning):
    """The data depart from the model in a way that matters; the message names an option to try."""


class ExtrapolationWarning(BayesjmWarning):
    """A result rests on times at which nobody was observed."""


def name_some(items: Iterable[object], limit: int = 8) -> str:
    """List the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Build the error for a name that is not among the valid ones, with the nearest that is."""
    valid = list(valid)
    near = get_close_matches(str(name), valid, n=1, cutoff=0.5)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {name_some(valid, 30)}.")


def suggesting[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a function answer a misspelt keyword with the nearest valid one."""
    valid = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        if wrong := [name for name in kwargs if name not in valid]:
            raise unknown_name(
                f"option for {function.__qualname__.removesuffix('.__init__')}:", wrong[0], valid
            )
        return function(*args, **kwargs)

    return checked
