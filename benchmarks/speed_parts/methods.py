"""MCEM and the Laplace approximation, against NUTS on the same data."""

import time
from typing import Any

from speed_parts import cases
from speed_parts.jobs import Job, Record
from speed_parts.tables import spread, table, typical

_RIVALS = {"cocaine_amounts": "MCEM", "cocaine_binary": "MCEM", cases.CTN: "Laplace"}


def run(job: Job) -> None:
    """Fit each design both ways."""
    for design, method in _RIVALS.items():
        seeds = job.missing_seeds(slow=design != "cocaine_amounts", design=design)
        if seeds and (job.ctn or design != cases.CTN):
            job.apart(f"{method} and NUTS on {design}", _measure, design, seeds)


def _measure(job: Job, design: str, seeds: list[int]) -> None:
    brief = {"tune": 40, "draws": 10}
    for seed in seeds:
        case = cases.load(design, seed, job.ctn)
        # Untimed fits come first, so that no timed call compiles or imports anything.
        if seed == seeds[0]:
            _timed(case, "sample", seed, chains=1, **brief)
        nuts, figures = _timed(case, "sample", seed, **(brief if job.tiny else {}))
        method = _RIVALS[design].lower()
        options = {"smoothing": nuts.smoothing} if method == "mcem" else {}
        if seed == seeds[0]:
            _timed(case, method, seed, **options, **({"max_iterations": 2} if method == "mcem" else {}))
        job.keep(
            {"nuts": figures, "rival": _timed(case, method, seed, **options)[1]}, design=design, seed=seed
        )


def _timed(case: cases.Case, method: str, seed: int, **options: Any) -> tuple[Any, Record]:
    call = getattr(case.model(), method)
    began = time.perf_counter()
    fit = call(random_seed=seed, log_likelihood=False, progressbar=False, **options)
    return fit, {"call": time.perf_counter() - began, "seconds": fit.seconds, "converged": fit.converged}


def report(job: Job) -> list[str]:
    """Tabulate the times and their ratios."""
    rows = []
    for design, rival in _RIVALS.items():
        runs = job.records(design=design)
        for side, method in (("nuts", "NUTS"), ("rival", rival)) if runs else ():
            own = [each[side] for each in runs]
            ratios = [
                spread([each["nuts"][name] / each["rival"][name] for each in runs if side == "rival"])
                for name in ("seconds", "call")
            ]
            converged = f"{sum(each['converged'] for each in own)} of {len(own)}"
            rows.append([design, method, typical(own, "seconds"), typical(own, "call"), *ratios, converged])
    header = ["Design", "Method", "Seconds", "Whole call", "NUTS's seconds over it", "NUTS's call over it"]
    return [
        "## MCEM and Laplace against NUTS",
        "Seconds are `fit.seconds`; the whole call adds summaries and scores, and NUTS's pilot. Nothing "
        "compiles in either, and no pointwise log-likelihood is computed. MCEM's smoothing is fixed at the "
        "NUTS fit's.",
        table([*header, "Converged"], rows, n_labels=2),
    ]
