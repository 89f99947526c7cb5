"""The starts, a gradient, MCEM and a check, on one core."""

import shutil
import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

from release_parts.bench import METHOD, QUIET, Bench, Figures, best_time, compared, model_of, write_cohorts

_LABELS = {
    "gradient": "one gradient, µs",
    "mcem": "MCEM at a fixed smoothing, s",
    "check_survival": "check_survival, s",
}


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


def start(design: str, seed: int, launched: float) -> Figures:
    """Make the shortest fit that is allowed, and say how long after the launch it ended."""
    model_of(design, seed).sample(draws=10, tune=40, chains=1, cores=1, random_seed=seed, **QUIET)
    return {"start": time.time() - launched}


def work(design: str, seed: int, quick: bool) -> Figures:
    """Time all but the starts."""
    model, repeats, options = model_of(design, seed), 1 if quick else 3, {"random_seed": seed, "cores": 1}
    fit = model.sample(draws=50 if quick else 1000, **options, **QUIET)
    calls = {
        "mcem": partial(model.mcem, smoothing=fit.smoothing, store_scores=False, **options, **QUIET),
        "check_survival": partial(fit.check_survival, random_seed=seed),
    }
    return {
        "gradient": 1e6 * min(timeit.repeat(_gradient(model), repeat=5 * repeats, number=500)) / 500,
    } | {name: best_time(call, repeats)["cpu"] for name, call in calls.items()}


def _rows(bench: Bench, design: str) -> list[list[str]]:
    def warm(version: str, seed: int) -> Figures:
        return bench.task(version, start, design, seed, time.time())

    def cold(version: str, seed: int) -> Figures:
        shutil.rmtree(bench.caches(version), ignore_errors=True)
        return warm(version, seed)

    bench.task("today", write_cohorts, [(design, seed + 1, None) for seed in range(bench.runs)])
    # Cold starts are slow and vary little, so two are enough.
    rows = compared(design, bench.in_turns(cold, min(bench.runs, 2)), {"start": "cold start, s"})
    rows += compared(design, bench.in_turns(warm), {"start": "warm start, s"})
    found = bench.in_turns(lambda version, seed: bench.task(version, work, design, seed, bench.quick))
    return rows + compared(design, found, _LABELS)


def report(bench: Bench) -> list[str]:
    """Measure the paper's two designs."""
    designs = ["paper_gaussian", "paper_binary"][: 1 if bench.quick else 2]
    return [
        bench.table(row for design in designs for row in _rows(bench, design)),
        f"{METHOD} A start runs from launching Python to the end of a fit of 10 draws.",
    ]
