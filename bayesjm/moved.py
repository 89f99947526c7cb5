"""Offer a name under a path without importing its home until it is asked for."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazily(module: str, **homes: str) -> Callable[[str], Any]:
    """Give a ``__getattr__`` for ``module`` that finds each name in the module given for it."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return find
