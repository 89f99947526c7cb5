"""Time today's code beside an earlier commit, in one run, and print the ratios.

python benchmarks/beside_release.py            # beside fd32f09; under 10 minutes, on a quiet machine
python benchmarks/beside_release.py --quick    # only shows that the command works

The two take turns in processes of their own, on one core and the same data, each with its own caches.
"""

import argparse
import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time
import timeit
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FAMILIES = {"paper_gaussian": "gaussian", "paper_binary": "bernoulli"}
OPTIONS = {"covariates": "z", "n_components": 2, "n_basis": 8, "hazard_knots": 12, "hazard": "linear"}
QUIET = {"cores": 1, "log_likelihood": False, "progressbar": False}
VERSIONS = ("release", "today")
LABELS = {
    "cold": "cold start, s",
    "warm": "warm start, s",
    "gradient": "one gradient, µs",
    "nuts": "NUTS, s for a smallest ESS of 1,000",
    "mcem": "MCEM at a fixed smoothing, s",
    "predict": "predict, s",
    "check_survival": "check_survival, s",
}


def _model(folder: Path, design: str, seed: int) -> Any:
    import bayesjm as bjm

    tables = (folder / f"{design}_{seed}_{name}.csv" for name in ("trajectories", "subjects"))
    return bjm.JointModel(bjm.JointData(*tables), family=FAMILIES[design], **OPTIONS)


def _best_seconds(function: Callable[[], Any], repeats: int, number: int = 1) -> float:
    """Give the best time, since other work on the machine, and a first call's compiling, only add to it."""
    return min(timeit.repeat(function, repeat=repeats, number=number)) / number


def _gradient(model: Any) -> Callable[[], Any]:
    """Give one evaluation of the log density and its gradient, for which there is no public call."""
    import numpy as np

    try:
        from bayesjm.inference.nuts.density import Density
    except ModuleNotFoundError:
        from bayesjm.inference.density import Density

    density = Density(model._problem(None, progressbar=False))
    x = density.start.copy()
    x[density.head :] = np.random.default_rng(1).normal(size=len(x) - density.head)
    if not np.isfinite(density(x)[0]):
        raise FloatingPointError("The log density is not finite near the pilot estimate.")
    return partial(density, x)


def write_data(folder: Path, design: str, seed: int, quick: bool) -> dict[str, float]:
    """Write the cohorts of the seeds up to this one."""
    import bayesjm as bjm

    for each in range(1, seed + 1):
        cohort = bjm.simulate(design, random_seed=each)
        for name in ("trajectories", "subjects"):
            getattr(cohort, name).to_csv(folder / f"{design}_{each}_{name}.csv", index=False)
    return {}


def start(folder: Path, design: str, seed: int, quick: bool) -> dict[str, float]:
    """Make the shortest fit that is allowed, and say when it ended."""
    _model(folder, design, seed).sample(draws=10, tune=40, chains=1, random_seed=seed, **QUIET)
    return {"ended": time.time()}


def work(folder: Path, design: str, seed: int, quick: bool) -> dict[str, float]:
    """Time all but the starts."""
    model, repeats = _model(folder, design, seed), 1 if quick else 3
    # Giving the draws rules out a second attempt, which would swamp a difference in speed.
    fit = model.sample(draws=50 if quick else 1000, random_seed=seed, **QUIET)
    calls = {
        "mcem": partial(model.mcem, smoothing=fit.smoothing, store_scores=False, random_seed=seed, **QUIET),
        "predict": partial(fit.predict, times=[4, 10], random_seed=seed),
        "check_survival": partial(fit.check_survival, random_seed=seed),
    }
    return {
        "gradient": 1e6 * _best_seconds(_gradient(model), 5 * repeats, 500),
        "nuts": 1000 * fit.idata.posterior.attrs["sampling_time"] / fit.diagnostics()["ess_bulk"].min(),
    } | {name: _best_seconds(call, repeats) for name, call in calls.items()}


TASKS = {task.__name__: task for task in (write_data, start, work)}


def run_task(task: str, folder: str, version: str, *arguments: Any) -> None:
    """Do a task in this process, and print its figures."""
    import bayesjm as bjm

    if not Path(bjm.__file__).is_relative_to(Path(folder, version)):
        raise ImportError(f"bayesjm came from {bjm.__file__}, and not from the copy of {version}.")
    warnings.simplefilter("ignore", bjm.BayesjmWarning)
    print(json.dumps(TASKS[task](Path(folder), *arguments)))


def launch(task: str, folder: Path, version: str, *arguments: Any) -> dict[str, float]:
    """Do a task in a new process, with one version's code and caches."""
    caches = folder / f"{version}_caches"
    settings = {
        "PYTHONPATH": str(folder / version),
        "BAYESJM_CACHE": str(caches / "bayesjm"),
        "BAYESJM_COMPILER": "auto",
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
    } | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, __file__, "--task", json.dumps([task, str(folder), version, *arguments])]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"The task {task} failed with the code of {version}.")
    return json.loads(done.stdout.splitlines()[-1])


def export(commit: str, folder: Path) -> None:
    """Put the commit and the working tree side by side, both with their bytecode."""
    names = ("bayesjm", "models")
    done = subprocess.run(["git", "archive", commit, *names], cwd=ROOT, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"git cannot export {commit}.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder / "release", filter="data")
    for name in names:
        shutil.copytree(ROOT / name, folder / "today" / name, ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder, quiet=1)


def measure(folder: Path, design: str, seeds: int, quick: bool) -> dict[tuple[str, str], list[float]]:
    """Give each figure of each version, by seed."""
    found = defaultdict(list)
    launch("write_data", folder, "today", design, seeds, quick)
    # Each goes first in turn, so that a drift in the machine's speed favours neither.
    orders = {seed: VERSIONS if seed % 2 else VERSIONS[::-1] for seed in range(1, seeds + 1)}
    print(f"{design}: starts", file=sys.stderr)
    for seed, order in orders.items():
        # Cold starts are slow and vary little, so two are enough.
        for kind in ("cold", "warm") if seed <= 2 else ("warm",):
            for version in order:
                if kind == "cold":
                    shutil.rmtree(folder / f"{version}_caches", ignore_errors=True)
                began = time.time()
                ended = launch("start", folder, version, design, seed, quick)["ended"]
                found[kind, version].append(ended - began)
    for seed, order in orders.items():
        print(f"{design}: seed {seed} of {seeds}", file=sys.stderr)
        for version in order:
            for name, figure in launch("work", folder, version, design, seed, quick).items():
                found[name, version].append(figure)
    return found


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", nargs="?", default="fd32f09", help="what to compare with (%(default)s)")
    parser.add_argument("--seeds", type=int, default=3, help="cohorts of each design (%(default)s)")
    parser.add_argument("--quick", action="store_true", help="one short run, whose figures mean nothing")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.task:
        run_task(*json.loads(given.task))
        return
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    designs, seeds = (list(FAMILIES)[:1], 1) if given.quick else (list(FAMILIES), given.seeds)
    with TemporaryDirectory() as name:
        export(given.commit, Path(name))
        results = {design: measure(Path(name), design, seeds, given.quick) for design in designs}
    print(f"| Design | Measure | {given.commit} | Today | Today / release |\n|---|---|--:|--:|--:|")
    for design, found in results.items():
        for key, label in LABELS.items():
            before, now = (found[key, version] for version in VERSIONS)
            ratios = [new / old for old, new in zip(before, now, strict=True)]
            ratio = f"{median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"
            print(f"| {design} | {label} | {median(before):.3g} | {median(now):.3g} | {ratio} |")
    print(
        "\nMedians (and ranges) over seeds; ratios pair the same seed. A start runs from launching Python to "
        "the end of a fit of 10 draws."
    )


if __name__ == "__main__":
    main()
