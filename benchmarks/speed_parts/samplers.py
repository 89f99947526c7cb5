"""Effective draws a second, for bayesjm and its baselines, and whether their posteriors agree."""

import time
from importlib import import_module
from statistics import median

import numpy as np

from speed_parts import cases, draws
from speed_parts.jobs import Job, Record
from speed_parts.machine import CORES, PeakMemory
from speed_parts.tables import spread, table, typical

DESIGNS = ("paper_gaussian", "paper_binary", "cocaine_amounts", cases.CTN)
NAMES = {
    "bayesjm": "bayesjm",
    "pymc": "Polar, PyMC and nutpie",
    "numpyro": "Polar, NumPyro",
    "textbook": "Textbook Householder, PyMC and nutpie",
}
# Warm-up, draws and target acceptance are the package's defaults, but for the textbook's short run.
_POLAR, _TEXTBOOK, _TINY, _TARGET_ACCEPT = (300, 1000), (150, 150), (60, 40), 0.85
_CENTRED, _NON_CENTRED = "centred", "non-centred"


def run(job: Job) -> None:
    """Run every sampler on every design."""
    for design in job.designs:
        if design == cases.CTN and not job.ctn:
            continue
        if seeds := job.missing_seeds(design=design, sampler="bayesjm"):
            job.apart(f"bayesjm on {design}", _package, design, seeds)
        for sampler in ("pymc", "numpyro", "textbook")[: 3 if design == DESIGNS[0] else 2]:
            if _next_run(job, design, sampler):
                job.apart(f"{sampler} on {design}", _baseline, design, sampler)


def _package(job: Job, design: str, seeds: list[int]) -> None:
    memory = PeakMemory()
    size = dict(zip(("tune", "draws"), _TINY, strict=True)) if job.tiny else {}
    for seed in seeds:
        model = cases.load(design, seed, job.ctn).model()
        fit = model.sample(random_seed=seed, log_likelihood=False, progressbar=False, **size)
        figures = {
            "seconds": fit.seconds,
            "megabytes": memory.megabytes(),
            "divergences": fit.info["n_divergent"],
            "steps": float(fit.idata["sample_stats"]["n_steps"].mean()) * fit.info["thin"],
        }
        job.keep(
            figures | draws.judge(draws.of_fit(fit)), design=design, sampler="bayesjm", scores="", seed=seed
        )


def _next_run(job: Job, design: str, sampler: str) -> tuple[str, int] | None:
    """Give the form of the scores and the seed that this baseline should run next, if any.

    Both forms are tried on the first seed, in PyMC. The faster serves the other seeds, and NumPyro.
    """
    if sampler == "textbook":
        scores = _NON_CENTRED
    else:
        tried = _trial(job, design)
        untried = [form for form in (_CENTRED, _NON_CENTRED) if form not in tried]
        if untried and sampler == "pymc":
            return untried[0], 1
        scores = _faster_form(job, design)
    # Slow baselines get fewer seeds. Fewer draws would be unfair to them, since warm-up is timed too.
    slow = design == cases.CTN or sampler == "textbook"
    seeds = job.missing_seeds(slow=slow, design=design, sampler=sampler, scores=scores)
    return (scores, seeds[0]) if seeds else None


def _trial(job: Job, design: str) -> dict[str, float]:
    return {each["scores"]: _rate(each) for each in job.records(design=design, sampler="pymc", seed=1)}


def _faster_form(job: Job, design: str) -> str:
    tried = _trial(job, design)
    return max(tried, key=tried.__getitem__, default=_CENTRED)


def _baseline(job: Job, design: str, name: str) -> None:
    memory, textbook, sampler = PeakMemory(), name == "textbook", None
    tune, n_draws = _TINY if job.tiny else _TEXTBOOK if textbook else _POLAR
    module = import_module("baselines.in_numpyro" if name == "numpyro" else "baselines.in_pymc")
    while upcoming := _next_run(job, design, name):
        scores, seed = upcoming
        case = cases.load(design, seed, job.ctn)
        inputs, data, form = case.for_baseline(centred=scores == _CENTRED, textbook=textbook)
        began = time.perf_counter()
        sampler = sampler or module.Sampler(data, form, tune=tune, draws=n_draws, chains=4)
        compiling = time.perf_counter() - began
        chains = sampler(data, seed=seed, target_accept=_TARGET_ACCEPT, cores=CORES)
        figures = {
            "seconds": chains.seconds,
            "compile_seconds": compiling,
            "megabytes": memory.megabytes(),
            "divergences": chains.divergences,
            "steps": chains.steps_per_draw,
        }
        figures |= draws.judge(draws.of_baseline(case.model()._structure, inputs, data, form, chains))
        job.keep(figures, design=design, sampler=name, scores=scores, seed=seed)


def _rate(record: Record) -> float:
    return record["ess"] / record["seconds"]


def report(job: Job) -> list[str]:
    """Tabulate the speeds, the ratios to the best baseline, and the agreement."""
    rows, headlines, agreements = [], [], []
    for design in DESIGNS:
        ours = {each["seed"]: each for each in job.records(design=design, sampler="bayesjm")}
        rivals = []
        for sampler, name in NAMES.items():
            for scores in ("", _CENTRED, _NON_CENTRED):
                if not (runs := job.records(design=design, sampler=sampler, scores=scores)):
                    continue
                label = f"{name}, {scores}" if scores else name
                pairs = [(ours[each["seed"]], each) for each in runs if scores and each["seed"] in ours]
                ratios = [_rate(own) / _rate(other) for own, other in pairs]
                rows.append([design, label, *_figures(runs), spread(ratios)])
                if pairs and sampler != "textbook" and scores == _faster_form(job, design):
                    rivals.append((median(ratios), label, spread(ratios), len(pairs)))
                    if sampler == "numpyro":
                        agreements += [[design, own["seed"], *_agreement(own, other)] for own, other in pairs]
        if rivals:
            headlines.append([design, *min(rivals)[1:]])
    return [
        "## Samplers",
        "ESS is the smallest bulk ESS over β, η, the eigenvalues and the coefficient function, from four "
        "chains. Seconds are warm-up and sampling, without compilation or the search for a start. A seed "
        "sets the simulated data too, and ratios pair the same seed. Figures are medians (and ranges), but "
        "R-hat is the largest, divergences are the total, and memory is the process's peak up to the end "
        "of its first fit, with any compilation.",
        table(["Design", "Best baseline", "bayesjm's ESS/s over it", "Seeds"], headlines, n_labels=2),
        table(
            [
                *("Design", "Sampler", "Seeds", "Seconds", "ESS", "ESS/s", "Steps a draw", "R-hat"),
                *("Divergences", "Peak MB", "bayesjm's ESS/s over it"),
            ],
            rows,
            n_labels=2,
        ),
        "## Agreement with NumPyro",
        "Differences of posterior means, over the quantities above, the mean function and the log baseline "
        "hazard. If the posteriors are the same and both runs converged, the root mean square in Monte "
        "Carlo errors is near 1.",
        table(
            [
                *("Design", "Seed", "Quantities", "Largest, in SDs", "Largest, in MC errors", "At"),
                *("RMS, in MC errors", "Ratio of SDs", "NumPyro's R-hat"),
            ],
            agreements,
        ),
    ]


def _figures(runs: list[Record]) -> list[object]:
    return [
        len(runs),
        typical(runs, "seconds"),
        typical(runs, "ess"),
        spread([_rate(each) for each in runs]),
        typical(runs, "steps"),
        f"{max(each['r_hat'] for each in runs):.3f}",
        sum(each["divergences"] for each in runs),
        min(each["megabytes"] for each in runs),
    ]


def _agreement(own: Record, other: Record) -> list[object]:
    difference = np.abs(np.subtract(own["mean"], other["mean"]))
    in_errors = difference / np.hypot(own["mcse"], other["mcse"])
    return [
        len(difference),
        (difference / own["sd"]).max(),
        in_errors.max(),
        own["labels"][in_errors.argmax()],
        np.sqrt((in_errors**2).mean()),
        spread(np.divide(own["sd"], other["sd"]).tolist()),
        f"{other['r_hat']:.3f}",
    ]
