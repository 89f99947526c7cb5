"""R's packages beside today's code, from launch to an answer with intervals, on all cores."""

import os
import subprocess
from functools import partial
from pathlib import Path
from statistics import median

from release_parts.bench import QUIET, Bench, Figures, files, markdown, write_cohorts

_COHORT = ("paper_gaussian", 1, 200)
# What users would pick, and then the nearest that conda-forge has.
_RIVALS = {
    "event": (["icenReg"], ["flexsurv"]),
    "fpca": (["fdapace"], ["refund"]),
    "joint": (["fdapace", "icenReg"], ["refund", "flexsurv"]),
}
_NAMES = {"event": "The event alone", "fpca": "FPCA alone", "joint": "Both"}


def answer(question: str, method: str) -> Figures:
    """Read the files, fit by the method's defaults, and give the intervals that R's packages give."""
    import bayesjm as bjm

    trajectories, subjects = files(*_COHORT)
    data = bjm.JointData(
        None if question == "event" else trajectories, None if question == "fpca" else subjects
    )
    covariates, count = None if question == "fpca" else "z", 0 if question == "event" else 2
    model = bjm.JointModel(data, covariates=covariates, n_components=count)
    fit = model.fit(method, {"random_seed": 1} | QUIET)
    if question == "fpca":
        fit.predict_trajectory(times=data.curves["value"].time[:20])
    row = fit.summary().set_index("parameter").loc["eigenvalue[1]" if question == "fpca" else "eta[z]"]
    return {name: row[name] for name in ("estimate", "lower", "upper")}


def _installed(rscript: str | None) -> list[str]:
    if rscript is None:
        return []
    listing = [rscript, "-e", "cat(rownames(installed.packages()))"]
    return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()


def _in_r(bench: Bench, question: str, packages: list[str]) -> Figures:
    words = [question, ",".join(packages), *files(*_COHORT), 4 if bench.quick else 200, os.cpu_count()]
    output, took = bench.launch("today", [bench.rscript, Path(__file__).with_suffix(".R"), *words])
    numbers = map(float, output.splitlines()[-1].split())
    return took | dict(zip(("estimate", "lower", "upper"), numbers, strict=False))


def _row(question: str, name: str, runs: list[Figures]) -> list[str]:
    found = "{estimate:.2f}" + " ({lower:.2f} to {upper:.2f})" * ("lower" in runs[0])
    seconds = (f"{median(run[clock] for run in runs):.3g}" for clock in ("wall", "cpu"))
    return [_NAMES[question], name, *seconds, found.format(**runs[0])]


def report(bench: Bench) -> list[str]:
    """Answer three questions with each program that is installed."""
    bench.task("today", write_cohorts, [_COHORT])
    installed, rows = set(_installed(bench.rscript)), []
    for question, rivals in _RIVALS.items():
        for method in ("nuts", "laplace"):
            run = partial(bench.task, "today", answer, question, method)
            # The first run fills the cache.
            rows.append(_row(question, f"bayesjm, {method}", [run() for _ in range(1 + bench.runs)][1:]))
        for packages in rivals:
            name = " and ".join(packages) + ", bootstrapped" * (question == "joint")
            if installed.issuperset(packages):
                repeats = 1 if question == "joint" else bench.runs
                rows.append(_row(question, name, [_in_r(bench, question, packages) for _ in range(repeats)]))
            else:
                rows.append([_NAMES[question], name, "not installed", "", ""])
    return [
        markdown(["Question", "Program", "Seconds", "Processor seconds", "Answer"], rows),
        f"Medians, on {_COHORT[2]} subjects of {_COHORT[0]}. The answer is the log hazard ratio of z, whose "
        "truth is 1 given the scores. For FPCA it is the first eigenvalue, whose truth is 9, and each "
        "subject's curve gets a band.",
    ]
