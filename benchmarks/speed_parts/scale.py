"""Time and memory for large cohorts."""

import time

from speed_parts import cases, draws
from speed_parts.jobs import Job
from speed_parts.machine import PeakMemory
from speed_parts.tables import ratio, spread, table, typical

_DESIGN, _POINTS, _ESS = "paper_gaussian", 30, 400


def run(job: Job) -> None:
    """Run NUTS at three sizes, then MCEM on the largest cohort, each fit in a process of its own."""
    small, large, largest = (100, 200, 500) if job.tiny else (1000, 10_000, 100_000)
    for n in (small, large, largest):
        for seed in job.missing_seeds(slow=True, method="NUTS", subjects=n):
            job.apart(f"NUTS, {n:,} subjects", _nuts, n, seed)
    for seed in job.missing_seeds(slow=True, method="MCEM"):
        job.apart(f"MCEM, {largest:,} subjects", _mcem, small, largest, seed)


def _nuts(job: Job, n: int, seed: int) -> None:
    memory, size = PeakMemory(), {"tune": 60, "draws": 40} if job.tiny else {}
    model = cases.simulate(_DESIGN, seed, n_subjects=n).model()
    began = time.perf_counter()
    fit = model.sample(random_seed=seed, progressbar=False, **size)
    figures = {"call": time.perf_counter() - began, "seconds": fit.seconds, "megabytes": memory.megabytes()}
    ess = draws.judge(draws.of_fit(fit))["ess"]
    figures |= {"ess": ess, "same_ess": _ESS * fit.seconds / ess, "converged": fit.converged}
    job.keep(figures, method="NUTS", subjects=n, seed=seed)


def _mcem(job: Job, small: int, n: int, seed: int) -> None:
    memory = PeakMemory()
    # This also leaves nothing to compile in the timed call.
    earlier = cases.simulate(_DESIGN, seed, n_subjects=small, points=_POINTS).model()
    smoothing = earlier.laplace(random_seed=seed, progressbar=False).smoothing
    model = cases.simulate(_DESIGN, seed, n_subjects=n, points=_POINTS).model()
    began = time.perf_counter()
    fit = model.mcem(random_seed=seed, smoothing=smoothing, progressbar=False)
    figures = {"call": time.perf_counter() - began, "seconds": fit.seconds, "megabytes": memory.megabytes()}
    job.keep(figures | {"converged": fit.converged}, method="MCEM", subjects=n, seed=seed)


def report(job: Job) -> list[str]:
    """Tabulate the fits."""
    rows, first = [], None
    for method in ("NUTS", "MCEM"):
        for n in sorted({each["subjects"] for each in job.records(method=method)}):
            runs = job.records(method=method, subjects=n)
            sampled = runs if method == "NUTS" else []
            same_ess = typical(sampled, "same_ess")
            first = first or same_ess
            rows.append(
                [
                    *(method, n, spread([each["seconds"] for each in runs]), typical(runs, "call")),
                    *(typical(sampled, "ess"), same_ess, ratio(same_ess, first)),
                    max(each["megabytes"] for each in runs),
                    f"{sum(each['converged'] for each in runs)} of {len(runs)}",
                ]
            )
    header = ["Method", "Subjects", "Seconds", "Whole call", "ESS", f"Seconds for ESS {_ESS}"]
    return [
        "## Large cohorts",
        f"{_DESIGN}. NUTS has its defaults. MCEM has {_POINTS} points a subject, and its smoothing fixed at "
        "that of a Laplace fit to a small cohort. Memory includes simulating and reading the data. The whole "
        "call adds any pilot or compilation, the summaries and the pointwise log-likelihood.",
        table([*header, "Over the smaller cohort", "Peak MB", "Converged"], rows),
    ]
