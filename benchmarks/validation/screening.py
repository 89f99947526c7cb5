"""How often the quick tests of every fit warn, on data that follow the model and on data that do not.

python benchmarks/validation/screening.py null --out out/screening

The studies are null and large (N = 2,000), which follow the model; departures; and remedied, which fits the
departures with the option that meets them.

The cohorts are simulated here, with two components and no event, since the tests do not read the outcomes.
The limits were chosen on seed 0 and on the null study of seed 1, so measure on another.
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesjm as bjm
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.results.checks.screening.running import screen

FAMILIES = ["gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial"]
# The days in the window, and how many values a subject has.
TIMES = {"dense": (56, 56), "short": (20, 20), "sparse": (56, 6), "irregular": (56, 8)}
REMEDIES = {
    "memory": "memory=1",
    "weekly memory": "memory=[1, 7]",
    "cycle": "period=7",
    "skew": 'scores="flexible"',
    "groups": 'scores="flexible"',
    "zeros": 'family="zero_inflated_',
    "amounts": 'family="hurdle_lognormal"',
    "ratings": 'family="ordinal"',
    "entry": "at_least=1",
}

#: The options that meet each departure.
OPTIONS: dict[str, dict[str, Any]] = {
    "memory": {"memory": 1},
    "weekly memory": {"memory": [1, 7]},
    "cycle": {"period": 7},
    "skew": {"scores": "flexible"},
    "groups": {"scores": "flexible"},
    "zeros": {"family": "zero_inflated_poisson"},
    "ratings": {"family": "ordinal"},
    "entry": {"at_least": 1},
}


class Design(NamedTuple):
    """What to simulate, and how to fit it."""

    family: str
    times: str
    n: int
    departure: str = "none"
    method: str = "laplace"
    n_components: int | str = 2
    remedied: bool = False


SIZES = (100, 1000)
STUDIES = {
    "null": [
        *(Design(*each) for each in product(FAMILIES, ("dense", "sparse"), (50, 200))),
        *(Design(family, "irregular", 100) for family in FAMILIES),
        *(Design(family, "short", 100, n_components="auto") for family in ("gaussian", "bernoulli")),
        *(Design("gaussian", "short", n, method=m) for m in ("two-stage", "raw-pca") for n in (50, 500)),
        Design("bernoulli", "short", 100, method="two-stage"),
    ],
    "large": [Design(*each, 2000) for each in product(FAMILIES, ("short", "sparse"))],
    "departures": [
        *(
            Design(family, times, n, departure)
            for departure in ("memory", "cycle", "skew", "groups")
            for family, times in product(("gaussian", "bernoulli"), ("dense", "short"))
            for n in SIZES
            if (departure, times) != ("cycle", "short") and (times, n) != ("dense", 1000)
        ),
        *(Design(family, "dense", 1000, "cycle") for family in ("gaussian", "bernoulli")),
        Design("gaussian", "short", 100, "memory", n_components="auto"),
        Design("bernoulli", "dense", 100, "weekly memory"),
        *(Design(family, "short", 100, "zeros") for family in ("poisson", "negative_binomial")),
        *(Design("gaussian", "short", 100, departure) for departure in ("amounts", "ratings")),
        *(Design("bernoulli", "short", n, "entry") for n in SIZES),
    ],
    "remedied": [
        Design(
            family,
            "dense" if departure in ("cycle", "weekly memory") else "short",
            200,
            departure,
            remedied=True,
        )
        for family, departures in [
            ("gaussian", ("memory", "cycle", "skew", "ratings")),
            ("bernoulli", ("weekly memory", "groups", "entry")),
            ("poisson", ("zeros",)),
        ]
        for departure in departures
    ],
}


def draw_scores(departure: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw scores of variance 1. The first may have skewness 2, or two equal groups 4 of their SDs apart."""
    scores = rng.standard_normal((2, n))
    if departure == "skew":
        scores[0] = rng.standard_exponential(n) - 1
    if departure == "groups":
        scores[0] = (scores[0] + rng.choice([-2, 2], n)) / np.sqrt(5)
    return scores


def draw_values(design: Design, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw values around the curves x, by subject and time."""
    family, departure = design.family, design.departure
    if family in ("gaussian", "student_t"):
        noise = rng.standard_normal(x.shape) if family == "gaussian" else rng.standard_t(4, x.shape)
        for t in range(1, x.shape[1]) if departure == "memory" else ():
            noise[:, t] = 0.5 * noise[:, t - 1] + np.sqrt(0.75) * noise[:, t]
        y = x + 0.7 * noise
        if departure == "amounts":
            return np.log(0.5 + np.exp(y + 2) * (rng.random(x.shape) < expit(x)))
        return np.clip(np.round(y + 3), 1, 5) if departure == "ratings" else y
    if family == "bernoulli":
        y, lags = np.zeros(x.shape), {"memory": [1], "weekly memory": [1, 7]}.get(departure, [])
        for t in range(x.shape[1]):
            past = sum(0.65 * y[:, t - lag] for lag in lags if lag <= t)
            y[:, t] = rng.random(len(x)) < expit(
                1.5 * x[:, t] + past - 0.3 * len(lags) - 3 * (departure == "entry")
            )
        return y
    if family == "binomial":
        return rng.binomial(7, expit(x))
    rate = np.exp(0.5 + 0.7 * x) * (rng.gamma(3, 1 / 3, x.shape) if family == "negative_binomial" else 1)
    return rng.poisson(rate) * (rng.random(x.shape) >= 0.2 * (departure == "zeros"))


def simulate(design: Design, rng: np.random.Generator) -> bjm.JointData:
    """Draw a cohort. Only the comparators, which need one, get an event."""
    (days, count), n = TIMES[design.times], design.n * (3 if design.departure == "entry" else 1)
    day = np.sort(rng.permuted(np.tile(np.arange(days) + 1.0, (n, 1)), axis=1)[:, :count])
    if design.times == "irregular":
        day = np.sort(rng.uniform(1, days, day.shape))
    scores, u = draw_scores(design.departure, n, rng), (day - 1) / (days - 1)
    x = 0.5 * np.sin(2 * np.pi * u) + scores[0, :, None] + 0.7 * np.cos(np.pi * u) * scores[1, :, None]
    y = draw_values(design, x + 0.25 * np.sin(2 * np.pi * day / 7) * (design.departure == "cycle"), rng)
    kept = np.flatnonzero(y.any(axis=1) | (design.departure != "entry"))[: design.n]
    table = pd.DataFrame({"id": np.repeat(kept, count), "time": day[kept].ravel(), "value": y[kept].ravel()})
    event = rng.exponential(np.exp(-0.5 * scores[0, kept]))
    subjects = pd.DataFrame(
        {"id": kept, "left": np.minimum(event, 2), "right": np.where(event < 2, event, np.inf)}
    )
    trials = 7 if design.family == "binomial" else None
    return bjm.JointData(table, None if design.method == "laplace" else subjects, trials=trials)


def one_fit(study: str, seed: int, task: tuple[int, int]) -> dict[str, Any]:
    """Fit one cohort, and give the remedies that were named and the time that the tests took."""
    design = STUDIES[study][task[1]]
    data = simulate(design, np.random.default_rng([seed, list(STUDIES).index(study), *task]))
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        given = {"family": design.family} | (OPTIONS[design.departure] if design.remedied else {})
        model = bjm.JointModel(data, n_components=design.n_components, **given)
        options = {"random_seed": 0, "store_scores": False, "log_likelihood": False, "progressbar": False}
        fit = model.fit(design.method, options | {"cores": 1})
    began = time.process_time()
    table = screen(fit.fitted.structure, fit.fitted.point, data)[0]
    seconds, found = time.process_time() - began, table[table["remedy"] != ""]
    return {"tests": " ".join(found["test"]), "remedies": "; ".join(found["remedy"]), "seconds": seconds}


def main(study: str, out: Path, replicates: int, seed: int, cores: int | None) -> None:
    """Run what is not yet done, write a row for each fit, and print the rates."""
    designs, name = STUDIES[study], f"{study}-seed-{seed}"
    tasks = list(product(range(replicates), range(len(designs))))
    results = run_tasks(
        partial(one_fit, study, seed), tasks, n_jobs=cores, checkpoint=out / name, fingerprint=repr(designs)
    )
    fits = pd.DataFrame([designs[k]._asdict() | each for (_, k), each in zip(tasks, results, strict=True)])
    fits["warned"] = fits["remedies"] != ""
    fits["named"] = [REMEDIES.get(row.departure, "?") in row.remedies for row in fits.itertuples()]
    fits.to_csv(out / f"{name}.csv", index=False)
    groupings = (
        [list(Design._fields)] if study in ("departures", "remedied") else ["family", "times", "n", "method"]
    )
    for by in groupings:
        rates = fits.groupby(by, sort=False).agg(
            fits=("warned", "size"),
            warned=("warned", "mean"),
            named=("named", "mean"),
            slowest=("seconds", "max"),
        )
        print(rates.round(3).to_string(), end="\n\n")
    print(f"{fits['warned'].sum()} of {len(fits)} fits warned.")
    print(fits["tests"].str.split().explode().value_counts().to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=list(STUDIES))
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
