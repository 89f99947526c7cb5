"""Keep on disk what is slow to make and the same for many data sets."""

import hashlib
import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock
from platformdirs import user_cache_dir

from bayesjm.errors import BayesjmWarning

#: Any bytes, and a description that JSON can hold.
type Entry = tuple[bytes, dict[str, Any]]


def cache_folder() -> Path:
    """Give the folder of compiled code: ``BAYESJM_CACHE`` if it is set, else the user's cache."""
    return Path(os.environ.get("BAYESJM_CACHE") or user_cache_dir("bayesjm")) / "compiled"


@cache
def _environment() -> str:
    """Describe the code that every kept result depends on."""
    package = Path(__file__).parents[1]
    sources = [
        path.read_bytes() for part in ("native", "graph") for path in sorted((package / part).glob("*.py"))
    ]
    return repr((sources, sys.platform, [version(name) for name in ("pymc", "pytensor", "llvmlite")]))


def kept(key: str, suffix: str, build: Callable[[], Entry]) -> Entry:
    """Read the entry that ``key`` describes, or build it and keep it."""
    path = cache_folder() / f"{hashlib.sha256((_environment() + key).encode()).hexdigest()[:32]}{suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Of several processes that need the same entry, one builds it while the others wait.
        with FileLock(path.with_suffix(".lock")):
            return _read(path) or _write(path, *build())
    except OSError as error:
        message = f"Compiled code cannot be kept in {path.parent} ({error})."
        warnings.warn(f"{message} Set BAYESJM_CACHE to a writable folder.", BayesjmWarning, stacklevel=2)
        return build()


def _read(path: Path) -> Entry | None:
    stored = path.read_bytes() if path.exists() else b""
    # A file that a kill cut short is built again.
    if stored[:32] != hashlib.sha256(stored[32:]).digest():
        return None
    layout, _, code = stored[32:].partition(b"\n")
    return code, json.loads(layout)


def _write(path: Path, code: bytes, layout: dict[str, Any]) -> Entry:
    content = json.dumps(layout).encode() + b"\n" + code
    path.write_bytes(hashlib.sha256(content).digest() + content)
    return code, layout
