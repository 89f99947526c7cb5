"""Tell this bayesjm from any other, for the cache, checkpoints and a cluster's workers."""

import hashlib
from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path

from bayesjm import __version__


def _read_sources(package: Path) -> dict[tuple[str, ...], str]:
    names = {path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")}
    # Editors' backups are not source, and a checkout on Windows differs only in its line endings.
    return {
        name: hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
        for name, path in sorted(names.items())
        if all(part.isidentifier() for part in name)
    }


# Read on import, so that a later edit does not rename the code that is running.
_SOURCES = _read_sources(Path(__file__).parent)


def source_digest(*, libraries: Collection[str] = (), within: Collection[str] = ()) -> str:
    """Digest every module at any depth, or those ``within`` some folders, and these libraries' versions."""
    modules = [each for each in _SOURCES.items() if not within or each[0][0] in within]
    described = (__version__, modules, [version(name) for name in libraries])
    return hashlib.sha256(repr(described).encode()).hexdigest()[:16]
