"""Where a fit's grid points and bootstrap replicates run."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesjm.inference.jobs.parallel import run_tasks

# Starting worker processes takes about this long, so a shorter job stays in this one.
_START_SECONDS = 4


@dataclass(frozen=True)
class Workers:
    """The user's choice of cores, cluster and checkpoint folder.

    Attributes
    ----------
    cores, cluster, checkpoint, progressbar
        As in `run_tasks`.
    identity : str
        What determines the fit: its data and model.
    """

    cores: int | None = 1
    cluster: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progressbar: bool = False
    identity: str = ""

    def run(
        self, name: str, function: Callable[[Any], Any], tasks: Sequence[Any], *, seconds: float, key: Any
    ) -> list[Any]:
        """Run a job of about ``seconds`` in all; ``key`` tells it from others of this name and fit."""
        return run_tasks(
            function,
            tasks,
            n_jobs=1 if self.cores is None and seconds < _START_SECONDS else self.cores,
            cluster=self.cluster,
            checkpoint=None if self.checkpoint is None else Path(self.checkpoint, name.replace(" ", "-")),
            fingerprint=hashlib.sha256(repr((self.identity, key)).encode()).hexdigest(),
            progressbar=self.progressbar,
            description=name.capitalize(),
        )
