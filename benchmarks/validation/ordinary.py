"""Bias, coverage and silently wrong fits on ordinary cohorts, with the default model.

python benchmarks/validation/ordinary.py random --out out/ordinary
python benchmarks/validation/ordinary.py baselines --out out/ordinary

``random`` draws whole designs at random, and fits each by every method with its defaults. ``baselines``
crosses seven baseline hazards with two families, two sizes of effect and two sizes of cohort. ``paper``
is the paper's Gaussian design at N = 100 and its binary one at N = 2,000.

A fit is silently wrong if β, η or the cohort's predicted survival lies over 4 standard errors from the
truth, and bayesjm raised no warning of any kind.
"""

import argparse
import time
import warnings
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cohorts import BASELINES, END, Cohort, Design, draw, eigenfunctions
from scipy.optimize import linear_sum_assignment

import bayesjm as bjm
from bayesjm.inference.jobs.parallel import run_tasks

METHODS = ["nuts", "mcem", "laplace", "two-stage"]
QUIET = {"cores": 1, "store_scores": False, "log_likelihood": False, "progressbar": False}
# Bias and coverage do not need the default's 4,000 draws, and the fixed designs have many cohorts.
SHORT = {"chains": 2, "draws": 500}
WRONG, GOOD = 4, 2.5
FIXED = {
    "baselines": [
        Design(n, family, baseline, *effects)
        for n, family, effects, baseline in product(
            (100, 1000), ("gaussian", "bernoulli"), ((1.0, 0.5), (Design.effect, 1.0)), BASELINES
        )
    ],
    "paper": [Design(), Design(2000, "bernoulli")],
}


def against_truth(fit: bjm.Fit, cohort: Cohort, design: Design) -> dict[str, list[float]]:
    """Give (truth, estimate, se, lower, upper) of each quantity, with components matched to the true ones."""
    summary = fit.summary().set_index("parameter")[["estimate", "se", "lower", "upper"]]
    rows = {name: summary.loc[name].tolist() for name in cohort.truth if name.startswith("eta")}
    curve = fit.curve("eigenfunction")
    fitted = curve["estimate"].to_numpy().reshape(fit.n_components, -1)
    overlap = (fitted @ eigenfunctions(curve["time"].to_numpy()[: fitted.shape[1]])).T[: design.n_components]
    for true, own in zip(*linear_sum_assignment(np.abs(overlap), maximize=True), strict=True):
        estimate, se, lower, upper = summary.loc[f"beta[{own + 1}]"]
        reversed_ = [-estimate, se, -upper, -lower]
        rows[f"beta[{true + 1}]"] = [estimate, se, lower, upper] if overlap[true, own] > 0 else reversed_
    mean = fit.contrast(treatment={}, control={}, times=[END / 2], draws=400).iloc[0]
    rows["survival"] = [mean.estimate, (mean.upper - mean.lower) / 3.92, mean.lower, mean.upper]
    return {name: [cohort.truth[name], *map(float, row)] for name, row in rows.items()}


def one_fit(study: str, method: str, seed: int, task: tuple[int, int]) -> dict[str, Any]:
    """Simulate and fit one cohort; ``task`` is the replicate and the position of a fixed design."""
    rng = np.random.default_rng([seed, *task])
    design = Design.at_random(rng) if study == "random" else FIXED[study][task[1]]
    cohort, began = draw(design, rng), time.process_time()
    # The fixed designs are about the hazard, so their number of components is given.
    given = {} if study == "random" else {"n_components": design.n_components}
    options = QUIET | (SHORT if method == "nuts" and study != "random" else {})
    result: dict[str, Any] = {"method": method, "replicate": task[0]} | asdict(design)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data = bjm.JointData(
                cohort.trajectories, cohort.subjects, trials="trials" if design.family == "binomial" else None
            )
            model = bjm.JointModel(data, family=design.family, covariates=cohort.formula, **given)
            fit = model.fit(method, options | {"random_seed": rng})
            result |= {"hazard": fit.info["hazard"], "converged": fit.converged, "fitted": fit.n_components}
            result["quantities"] = against_truth(fit, cohort, design)
        except (ValueError, ArithmeticError) as error:
            result["error"] = f"{type(error).__name__}: {error}"
    own = [
        f"{w.category.__name__}: {w.message}" for w in caught if issubclass(w.category, bjm.BayesjmWarning)
    ]
    other = [str(w.message) for w in caught if not issubclass(w.category, bjm.BayesjmWarning)]
    return result | {
        "warnings": " ".join(own),
        "other": " ".join(other),
        "seconds": time.process_time() - began,
    }


def tabulate(results: list[dict[str, Any]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give a row for each fit, and one for each quantity of each fit."""
    fits = pd.DataFrame(results).drop(columns="quantities")
    rows = pd.DataFrame(
        [
            [k, name, *row]
            for k, each in enumerate(results)
            for name, row in each.get("quantities", {}).items()
        ],
        columns=["fit", "quantity", "truth", "estimate", "se", "lower", "upper"],
    )
    rows["z"] = (rows.estimate - rows.truth) / rows.se
    rows["covered"] = (rows.lower <= rows.truth) & (rows.truth <= rows.upper)
    rows["ratio"] = rows.estimate / rows.truth.where(rows.truth != 0)
    fits["worst"] = rows.z.abs().groupby(rows.fit).max()
    fits["failed"] = ["error" in each for each in results]
    fits["warned"] = fits.warnings != ""
    fits["silently_wrong"] = (fits.worst > WRONG) & ~fits.warned
    fits["good_but_warned"] = fits.warned.where(fits.worst <= GOOD).astype(float)
    return fits, rows.join(fits.drop(columns=["warnings", "other"]), on="fit")


def report_random(fits: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Print the headline, then the mean error in standard errors and the coverage by factor."""
    shares = ["silently_wrong", "warned", "good_but_warned", "failed"]
    headline = 100 * pd.concat([fits, fits.assign(method="all")]).groupby("method")[shares].mean()
    print(f"Percent of fits, on {fits.replicate.nunique()} designs", headline.round(2), sep="\n")
    rows = rows.assign(kind=rows.quantity.str.partition("[")[0])
    rows["n_subjects"] = pd.cut(rows.n_subjects, [49, 125, 320, 800, 2000])
    for factor in ["kind", *Design.__dataclass_fields__]:
        some = rows if factor == "kind" else rows[rows.kind != "survival"]
        table = some.pivot_table(["z", "covered"], factor, "method", observed=True)
        print("", table.round(2).to_string(), sep="\n")


def report_fixed(rows: pd.DataFrame) -> None:
    """Print the mean estimate over the truth, its error and the coverage, pooled and by design."""
    rows = rows[rows.quantity != "survival"].assign(effect=rows.effect.round(2))
    for by in (["family", "effect"], ["baseline"], ["family", "effect", "baseline"]):
        groups = rows.groupby(["method", "n_subjects", *by, "quantity"])
        table = groups.agg(mean=("ratio", "mean"), error=("ratio", "sem"), covered=("covered", "mean"))
        print("", table.unstack().round(2).to_string(), sep="\n")


def main(
    study: str, out: Path, methods: list[str], replicates: int, sizes: list[int], seed: int, cores: int | None
) -> None:
    """Run what is not yet done, write fits and quantities as CSV, and print the report."""
    designs = (
        [0]
        if study == "random"
        else [k for k, d in enumerate(FIXED[study]) if not sizes or d.n_subjects in sizes]
    )
    tasks, results = list(product(range(replicates), designs)), []
    name = "-".join(map(str, [study, *sizes, "seed", seed]))
    for method in methods:
        results += run_tasks(
            partial(one_fit, study, method, seed),
            tasks,
            n_jobs=cores,
            checkpoint=out / f"{name}-{method}",
            fingerprint=repr((name, method, SHORT)),
            description=method,
        )
    fits, rows = tabulate(results)
    fits.to_csv(out / f"{name}-fits.csv", index=False)
    rows.to_csv(out / f"{name}-quantities.csv", index=False)
    print(
        f"{fits.failed.sum()} of {len(fits)} fits failed. Processor time: {fits.seconds.sum() / 60:.0f} min."
    )
    if study == "random":
        report_random(fits, rows)
    else:
        report_fixed(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["random", *FIXED])
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument(
        "--replicates", type=int, default=300, help="random designs, or cohorts of each fixed one"
    )
    parser.add_argument(
        "--sizes", nargs="+", type=int, default=[], help="only the fixed designs with these N"
    )
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
