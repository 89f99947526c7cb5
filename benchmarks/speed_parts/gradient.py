"""The cost of one gradient, against the size of the data and against its bare arithmetic."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from speed_parts import cases
from speed_parts.jobs import Job
from speed_parts.tables import table

_FAMILIES = {"Gaussian": "paper_gaussian", "Bernoulli": "paper_binary"}
# Subjects and points: first more subjects, then more points.
_SIZES = ((100, 20), (1000, 20), (10_000, 20), (1000, 80), (1000, 320))
_TINY_SIZES = ((50, 20), (50, 40))


def run(job: Job) -> None:
    """Time each family, on a shared grid and on times of each subject's own."""
    for family in _FAMILIES:
        for times in ("shared", "differing"):
            sizes = [
                (n, points)
                for n, points in (_TINY_SIZES if job.tiny else _SIZES)
                if not job.records(family=family, times=times, subjects=n, points=points)
            ]
            if sizes:
                job.apart(f"{family}, {times} times", _measure, family, times, sizes)


def _measure(job: Job, family: str, times: str, sizes: list[tuple[int, int]]) -> None:
    from bayesjm.inference.nuts.density import Density

    for n, points in sizes:
        case = cases.simulate(_FAMILIES[family], 1, n_subjects=n, points=points, shared=times == "shared")
        problem = case.model()._problem(None, progressbar=False)
        density = Density(problem)
        x = density.start.copy()
        x[density.head :] = np.random.default_rng(1).normal(size=len(x) - density.head)
        if not np.isfinite(density(x)[0]):
            raise FloatingPointError("The log density is not finite near the pilot estimate.")
        n_spans, n_logits = len(problem.observations.event.spans.width), n * points * (family == "Bernoulli")
        figures = {
            "gradient": _microseconds(density, x),
            "numpy": _microseconds(_plain_pass(n, n_spans, n_logits)),
        }
        job.keep(figures, family=family, times=times, subjects=n, points=points)


def _plain_pass(n_subjects: int, n_spans: int, n_logits: int) -> Callable[[], Any]:
    """Give a function that takes the likelihood's exponentials and logarithms, and does nothing else."""
    rng = np.random.default_rng(1)
    risk, log_hazard, logit = (rng.normal(size=size) for size in (n_subjects, n_spans, n_logits))
    fall = -rng.exponential(size=n_spans)

    def evaluate() -> Any:
        event = np.exp(log_hazard), np.expm1(fall), np.log(-np.expm1(-np.exp(risk)))
        return event, np.log1p(np.exp(logit)) if n_logits else None

    return evaluate


def _microseconds(function: Callable[..., Any], *arguments: Any) -> float:
    """Give the best of seven batches, since other work on the machine can only add time."""
    timer = timeit.Timer(lambda: function(*arguments))
    number = max(1, round(0.03 / min(timer.repeat(3, 1))))
    return 1e6 * min(timer.repeat(7, number)) / number


def report(job: Job) -> list[str]:
    """Tabulate the costs."""
    rows = []
    for each in sorted(job.records(), key=lambda r: (r["family"], r["times"], r["points"], r["subjects"])):
        key, cost = {name: each[name] for name in ("family", "subjects", "points")}, each["gradient"]
        shared = job.records(**key, times="shared") if each["times"] != "shared" else []
        rows.append(
            [
                *(each[name] for name in ("family", "times", "subjects", "points")),
                *(cost, 1000 * cost / each["subjects"], each["numpy"], cost / each["numpy"]),
                cost / shared[0]["gradient"] if shared else None,
            ]
        )
    header = ["Family", "Times", "Subjects", "Points", "Gradient, µs", "A subject, ns", "NumPy pass, µs"]
    return [
        "## One gradient",
        "The log density and its gradient, called from Python, with p = 2, q = 8 and K = 12. The NumPy pass "
        "takes exp and expm1 for each span of the hazard; exp, expm1 and log for each subject; and exp and "
        "log1p for each Bernoulli value. It leaves out all other arithmetic, and the scores' whitening.",
        table([*header, "Over the pass", "Over shared times"], rows, n_labels=2),
    ]
