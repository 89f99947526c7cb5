"""The hardware, and this process's use of it."""

import os
import platform
import resource
import sys
import time
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from threading import Thread

import psutil

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> str:
    """Name the processor, the memory and the versions."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = [f"Python {platform.python_version()}"]
    for package in ("bayesjm", "pymc", "pytensor", "nutpie", "numpyro", "jax", "numpy"):
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    return (
        f"{names[0] if names else platform.processor()}, {CORES} cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}. {', '.join(versions)}."
    )


class PeakMemory:
    """The most memory that this process and its children have held at once."""

    def __init__(self) -> None:
        self._together = 0
        Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        own = psutil.Process()
        while True:
            with suppress(psutil.Error):
                family = [own, *own.children(recursive=True)]
                self._together = max(self._together, sum(each.memory_info().rss for each in family))
            time.sleep(0.5)

    def megabytes(self) -> float:
        """Give the peak so far. The kernel's own mark catches what falls between two looks."""
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return max(own, self._together) / 1e6
