"""The whole command, from launch to exit, with a warm cache and on all cores."""

import sys
from functools import partial

import h5py
import numpy as np

from release_parts.bench import METHOD, VERSIONS, Bench, Figures, compared, files, write_cohorts

_MAIN = "import sys; from bayesjm.presentation.cli import main; sys.exit(main())"
_LABELS = {"rest": "all but sampling, s", "wall": "the whole, s", "cpu": "the whole, processor s"}


def _run(bench: Bench, words: list[str], version: str, seed: int) -> Figures:
    out = bench.folder / f"{version}_out"
    took = bench.launch(version, [sys.executable, "-c", _MAIN, *words, "--seed", seed, "--out", out])[1]
    with h5py.File(out / "fit.nc") as fit:
        return took | {"rest": took["wall"] - np.ravel(fit["posterior"].attrs["sampling_time"])[0]}


def report(bench: Bench) -> list[str]:
    """Time the demo, and a fit to two files of binary diaries with every choice left to the defaults."""
    bench.task("today", write_cohorts, [("paper_binary", 1, None)])
    trajectories, subjects = files("paper_binary", 1)
    fit = f"fit --trajectories {trajectories} --subjects {subjects} --family bernoulli --covariates z"
    # Giving the draws rules out a second attempt, which would repeat the summaries in one version only.
    commands = {"`bayesjm demo`": "demo", "`bayesjm fit`, paper_binary": f"{fit} --draws 1000"}
    brief, rows = ["--draws", "20", "--tune", "40"], []
    for name, text in list(commands.items())[: 1 if bench.quick else 2]:
        for version in VERSIONS:  # which fills the cache
            _run(bench, text.split() + brief, version, 1)
        rows += compared(
            name, bench.in_turns(partial(_run, bench, text.split() + brief * bench.quick)), _LABELS
        )
    return [bench.table(rows), f"{METHOD} Sampling is the fit's `sampling_time`."]
