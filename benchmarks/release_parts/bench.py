"""Two versions of the package side by side, each run in processes of its own and with its own caches."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
VERSIONS = ("release", "today")
QUIET = {"log_likelihood": False, "progressbar": False}
METHOD = "Medians, with the range of the ratios, which pair runs made one after the other."

type Figures = dict[str, float]


@dataclass(frozen=True)
class Bench:
    """A folder with both versions' code, their caches and the data."""

    folder: Path
    commit: str
    runs: int
    quick: bool
    rscript: str | None
    ctn: Path | None

    def export(self) -> None:
        """Put the commit and the working tree side by side, both with their bytecode."""
        names = ("bayesjm", "models")
        done = subprocess.run(["git", "archive", self.commit, *names], cwd=ROOT, stdout=subprocess.PIPE)
        if done.returncode:
            sys.exit(f"git cannot export {self.commit}.")
        for version in VERSIONS:
            shutil.rmtree(self.folder / version, ignore_errors=True)
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(self.folder / "release", filter="data")
        for name in names:
            shutil.copytree(
                ROOT / name, self.folder / "today" / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        compileall.compile_dir(self.folder, quiet=1)

    def caches(self, version: str) -> Path:
        """Give the folder of a version's compiled code."""
        return self.folder / f"{version}_caches"

    def launch(self, version: str, command: Sequence[Any]) -> tuple[str, Figures]:
        """Run a program; give its output, and its wall and processor seconds from launch to exit."""
        caches = self.caches(version)
        settings = {
            "PYTHONPATH": str(self.folder / version),
            "BAYESJM_CACHE": str(caches / "bayesjm"),
            "BAYESJM_COMPILER": "auto",
            "NUMBA_CACHE_DIR": str(caches / "numba"),
            "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
        } | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        words, began, used = list(map(str, command)), time.perf_counter(), sum(os.times()[2:4])
        done = subprocess.run(
            words, env=os.environ | settings, cwd=self.folder, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{done.stderr[-3000:]}\n{' '.join(words)} failed with the code of {version}.")
        return done.stdout, {"wall": time.perf_counter() - began, "cpu": sum(os.times()[2:4]) - used}

    def task(self, version: str, function: Callable[..., Figures], *arguments: Any) -> Figures:
        """Call a function in a new process, in the folder; its figures join those of `launch`."""
        call = json.dumps([version, function.__module__, function.__name__, *arguments])
        output, took = self.launch(
            version, [sys.executable, ROOT / "benchmarks/beside_release.py", "--task", call]
        )
        return took | json.loads(output.splitlines()[-1])

    def in_turns(self, measure: Callable[[str, int], Figures], runs: int | None = None) -> "Paired":
        """Call ``measure(version, seed)``. Each goes first in turn, so a drift in speed favours neither."""
        found: Paired = defaultdict(list)
        for seed in range(1, (runs or self.runs) + 1):
            for version in VERSIONS if seed % 2 else VERSIONS[::-1]:
                for name, figure in measure(version, seed).items():
                    found[name, version].append(figure)
        return found

    def table(self, rows: Iterable[Sequence[str]], first: str = "", second: str = "Today") -> str:
        """Lay out the rows that `compared` gives; the pair is the release and today's code, unless named."""
        return markdown(["Data", "Measure", first or self.commit, second, "Second / first"], rows)


#: Each figure of each version, by run.
type Paired = dict[tuple[str, str], list[float]]


def compared(data: str, found: Paired, labels: Mapping[str, str]) -> list[list[str]]:
    """Give a row for each of these figures."""
    rows = []
    for key, label in labels.items():
        before, now = (found[key, version] for version in VERSIONS)
        ratios = [new / old for old, new in zip(before, now, strict=True)]
        ratio = f"{median(ratios):.3g} ({min(ratios):.2g}–{max(ratios):.2g})"
        rows.append([data, label, f"{median(before):.3g}", f"{median(now):.3g}", ratio])
    return rows


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out a table with two columns of labels, and then numbers."""
    rule = ["---"] * 2 + ["--:"] * (len(header) - 2)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def run_task(version: str, module: str, name: str, *arguments: Any) -> None:
    """Do a task in this process, and print its figures."""
    import bayesjm as bjm

    if not Path(bjm.__file__).is_relative_to(Path(version).resolve()):
        raise ImportError(f"bayesjm came from {bjm.__file__}, and not from the copy of {version}.")
    warnings.simplefilter("ignore", bjm.BayesjmWarning)
    print(json.dumps(getattr(import_module(module), name)(*arguments)))


def files(design: str, seed: int, size: int | None = None) -> list[str]:
    """Name a cohort's two tables."""
    return [f"{design}_{seed}_{size}_{name}.csv" for name in ("trajectories", "subjects")]


def write_cohorts(cohorts: list[tuple[str, int, int | None]]) -> Figures:
    """Simulate cohorts, each given by the arguments of `files`."""
    import bayesjm as bjm

    for design, seed, size in cohorts:
        cohort = bjm.simulate(design, random_seed=seed, n_subjects=size)
        for table, path in zip(
            (cohort.trajectories, cohort.subjects), files(design, seed, size), strict=True
        ):
            table.to_csv(path, index=False)
    return {}


def model_of(design: str, seed: int, size: int | None = None, hazard: str = "linear") -> Any:
    """Give the model of a design's file, for a cohort that has been written."""
    import bayesjm as bjm

    options = tomllib.loads((ROOT / f"models/{design}.toml").read_text("utf-8"))["model"]
    return bjm.JointModel(bjm.JointData(*files(design, seed, size)), **options | {"hazard": hazard})


def best_time(function: Callable[[], Any], repeats: int) -> Figures:
    """Give the least wall and processor seconds, since other work and a first call's imports only add."""
    took = []
    for _ in range(repeats):
        began, used = time.perf_counter(), time.process_time()
        function()
        took.append((time.perf_counter() - began, time.process_time() - used))
    return dict(zip(("wall", "cpu"), map(min, zip(*took, strict=True)), strict=True))
