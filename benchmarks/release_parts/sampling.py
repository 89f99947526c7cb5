"""NUTS with its defaults: against the release, and by the hazard's axis."""

import shutil
import time
from functools import partial

from release_parts.bench import METHOD, QUIET, Bench, Figures, compared, files, model_of, write_cohorts

CTN = "ctn_cocaine"
_DESIGNS = ("paper_gaussian", "paper_binary")
_TIMED = r"(beta|eta|eigenvalue|coefficient_function)\["


def sample(design: str, seed: int, size: int | None, hazard: str, options: dict[str, int]) -> Figures:
    """Fit once. A second attempt counts, and so does the whole call, which chooses the axis."""
    from speed_parts.machine import PeakMemory

    # A short fit of the same kind leaves nothing to compile or import.
    brief = {"draws": 10, "tune": 40, "chains": 1, "random_seed": seed} | QUIET
    model_of(design, seed, None, hazard).sample(**brief)
    memory, model, began = PeakMemory(), model_of(design, seed, size, hazard), time.perf_counter()
    fit = model.sample(random_seed=seed, **options, **QUIET)
    call, table = time.perf_counter() - began, fit.diagnostics()
    ess = table[table["parameter"].str.match(_TIMED)]["ess_bulk"].min()
    seconds = fit.idata.posterior.attrs["sampling_time"]
    return {
        "rate": ess / seconds,
        "cost": 1000 * seconds / ess,
        "call": 1000 * call / ess,
        "seconds": seconds,
        "steps": float(fit.idata.sample_stats["n_steps"].mean()),
        "megabytes": memory.megabytes(),
        "mean": float(fit.idata.posterior["beta"].mean()),
    }


def run(
    bench: Bench,
    design: str,
    version: str,
    seed: int,
    size: int | None = None,
    hazard: str = "linear",
    **options: int,
) -> Figures:
    """Call `sample` in a process of its own."""
    brief = {"draws": 20, "tune": 40} if bench.quick else {}
    return bench.task(version, sample, design, seed, size, hazard, options | brief)


def report(bench: Bench) -> list[str]:
    """Measure the paper's designs, and the cocaine data if they were named."""
    seeds, designs = range(1, bench.runs + 1), list(_DESIGNS[: 1 if bench.quick else 2])
    bench.task("today", write_cohorts, [(design, seed, None) for design in designs for seed in seeds])
    if bench.ctn:
        designs.append(CTN)
        for seed in seeds:
            for name, path in zip(("trajectories", "subjects"), files(CTN, seed), strict=True):
                shutil.copy(bench.ctn / f"{name}.csv", bench.folder / path)
    against, by_axis = [], []
    for design in designs:
        found = bench.in_turns(partial(run, bench, design))
        against += compared(design, found, {"rate": "ESS a second", "steps": "gradients a draw"})
        pair = {("call", "release"): found["call", "today"]}
        pair["call", "today"] = [run(bench, design, "today", seed, hazard="auto")["call"] for seed in seeds]
        by_axis += compared(design, pair, {"call": "the whole call, s for an ESS of 1,000"})
    return [bench.table(against), bench.table(by_axis, '"linear"', '"auto"'), METHOD]
