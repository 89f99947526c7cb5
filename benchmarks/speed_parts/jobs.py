"""Measure in fresh processes, and keep each result as it finishes."""

import json
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from bayesjm.errors import BayesjmWarning

type Record = dict[str, Any]


@dataclass
class Job:
    """One part's folder of results, and the command's settings."""

    folder: Path
    ctn: Path | None
    designs: tuple[str, ...]
    seeds: int
    slow_seeds: int
    limit: float
    tiny: bool
    failures: list[str] = field(default_factory=list)

    def missing_seeds(self, *, slow: bool = False, **key: Any) -> list[int]:
        """Give the seeds that have no record under this key yet."""
        count = self.slow_seeds if slow else self.seeds
        return [seed for seed in range(1, count + 1) if not self.records(**key, seed=seed)]

    def records(self, **wanted: Any) -> list[Record]:
        """Give the kept records that have these entries."""
        every = (json.loads(path.read_text()) for path in sorted(self.folder.glob("*.json")))
        return [record for record in every if wanted.items() <= record.items()]

    def keep(self, figures: Record, **key: Any) -> None:
        """Write a record whole, or not at all."""
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / ("-".join(map(str, key.values())) + ".part")
        path.write_text(json.dumps(key | figures))
        path.replace(path.with_suffix(".json"))

    def apart(self, label: str, function: Callable[..., None], *arguments: Any) -> bool:
        """Call ``function(self, *arguments)`` in a fresh process; a failure is noted and stops nothing."""
        say(f"{self.folder.name}: {label}")
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=_quietly, args=(function, self, *arguments))
        process.start()
        try:
            process.join(self.limit)
        finally:
            if overran := process.is_alive():
                _end(process.pid)
                process.join()
        if process.exitcode:
            reason = f"not done in {self.limit:g} s" if overran else f"exit status {process.exitcode}"
            self.failures.append(f"{self.folder.name}, {label} ({reason})")
        return not process.exitcode


def say(message: str) -> None:
    """Report progress, away from the tables."""
    print(message, file=sys.stderr, flush=True)


def _quietly(function: Callable[..., None], *arguments: Any) -> None:
    # The tables report convergence themselves.
    warnings.simplefilter("ignore", BayesjmWarning)
    function(*arguments)


def _end(pid: int | None) -> None:
    process = psutil.Process(pid)
    for each in [*process.children(recursive=True), process]:
        with suppress(psutil.NoSuchProcess):
            each.kill()
