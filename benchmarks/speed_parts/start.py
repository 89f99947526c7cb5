"""The wait before sampling begins, in a new process: imports, reading, the pilot and any compilation."""

import os
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from speed_parts import cases
from speed_parts.jobs import Job, Record
from speed_parts.tables import ratio, spread, table, typical

_DESIGN = "paper_gaussian"
_STARTS = {
    "cold": "bayesjm, empty caches, 100 subjects",
    "warm": "bayesjm, second process, 150 other subjects",
    "textbook": "Textbook Householder, empty caches, 100 subjects",
}
_CHAINS = "bayesjm.inference.nuts.chains"
# What the installed command runs.
_HELP = "import sys; from bayesjm.cli.main import main; sys.exit(main())"


def run(job: Job) -> None:
    """Time each start, with caches of its own."""
    for kinds in (["cold", "warm"], ["textbook"]):
        # A warm start needs its cold one, so the pair is repeated together.
        for seed in job.missing_seeds(slow=True, kind=kinds[-1]):
            with TemporaryDirectory() as name:
                folder = Path(name)
                if not job.apart("writing data", _write_data, folder, seed):
                    continue
                for kind in kinds:
                    if not job.apart(kind, _start, kind, folder, seed, time.time()):
                        break
    for seed in job.missing_seeds(kind="help"):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", _HELP, "--help"], check=True, capture_output=True)
        seconds = time.perf_counter() - began
        listing = [sys.executable, "-X", "importtime", "-c", _HELP, "--help"]
        imported = subprocess.run(listing, check=True, capture_output=True, text=True).stderr.split()
        job.keep({"seconds": seconds, "pymc": "pymc" in imported}, kind="help", seed=seed)


def _write_data(job: Job, folder: Path, seed: int) -> None:
    cases.simulate(_DESIGN, seed).write(folder / "first")
    cases.simulate(_DESIGN, seed + 1000, n_subjects=150).write(folder / "second")


def _start(job: Job, kind: str, folder: Path, seed: int, launched: float) -> None:
    caches = folder / "caches"
    os.environ["BAYESJM_CACHE"] = str(caches / "bayesjm")
    os.environ["NUMBA_CACHE_DIR"] = str(caches / "numba")
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={caches / 'pytensor'}"
    before = set(caches.rglob("*"))
    # Each model gets nutpie the way it would in a user's script.
    nutpie: Any = import_module("nutpie") if kind == "textbook" else import_module(_CHAINS).nutpie

    def stop(*_: Any, **__: Any) -> None:
        figures = {"seconds": time.time() - launched, "pymc": "pymc" in sys.modules}
        job.keep(figures | {"compiled": set(caches.rglob("*")) != before}, kind=kind, seed=seed)
        os._exit(0)

    # Both models begin to sample here. bayesjm does so from threads, which only os._exit can end.
    nutpie.sample = stop
    case = cases.read(_DESIGN, folder / ("second" if kind == "warm" else "first"))
    if kind == "textbook":
        from baselines.in_pymc import Sampler

        _, data, form = case.for_baseline(centred=False, textbook=True)
        Sampler(data, form, tune=100, draws=100, chains=1)(data, seed=seed, target_accept=0.8, cores=1)
    else:
        case.model().sample(random_seed=seed, cores=1, progressbar=False)


def report(job: Job) -> list[str]:
    """Tabulate the waits."""
    cold = typical(job.records(kind="cold"), "seconds")
    rows = [
        [
            label,
            spread([each["seconds"] for each in runs]),
            ratio(typical(runs, "seconds"), cold),
            *(_ever(runs, name) for name in ("compiled", "pymc")),
        ]
        for kind, label in (_STARTS | {"help": "`bayesjm --help`"}).items()
        if (runs := job.records(kind=kind))
    ]
    return [
        "## The wait before sampling",
        f"Wall time from launching Python to the first call of nutpie's sampler, on {_DESIGN}.",
        table(["Start", "Seconds", "Over bayesjm's cold start", "Compiles", "Imports PyMC"], rows),
    ]


def _ever(runs: list[Record], name: str) -> str | None:
    if name not in runs[0]:
        return None
    return "yes" if any(each[name] for each in runs) else "no"
