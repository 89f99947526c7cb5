"""Simulation-based calibration of NUTS with each option for real trials, and with all five and late entry.

python benchmarks/validation/trial_calibration.py --out out/calibration-trials

The method, the trajectory and the priors are those of calibration.py.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import calibration
import numpy as np
import pandas as pd

import bayesjm as bjm
from bayesjm.data.formulas.design import Design
from bayesjm.data.formulas.levels import Levels
from bayesjm.data.records import Outcomes
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.model.coding import Coding
from bayesjm.model.event.law import log_weights
from bayesjm.model.event.predictors import predictors
from bayesjm.model.imputation import Column, Imputation
from bayesjm.model.layout import Layout
from bayesjm.model.observations import observe
from bayesjm.model.parameters import OF_TRIALS, Parameters
from bayesjm.model.quantities import log_baseline_hazard, trajectory_curve
from bayesjm.model.scores.quadrature import marginal_logp
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.splines.changes import Changes
from bayesjm.model.structure import Structure
from bayesjm.results.prediction.replicates import replicate

OPTIONS = ("cause", "time_varying", "cure", "frailty", "impute_missing")
RUNS = [*OPTIONS, "all"]
PRIORS = replace(
    calibration.PRIORS, cure=bjm.Prior("Normal", sigma=0.8), imputation=bjm.Prior("Normal", sigma=0.6)
)
CAUSES = np.array(["a", "b", ""], object)
LACKING = (
    Column("w", ("p", "q", "r"), (0.5, 0.3, 0.2), True),
    Column("x", (-1.5, -0.5, 0.0, 0.7, 2.0), (0.1, 0.3, 0.2, 0.3, 0.1), False),
)


def layout(run: str) -> tuple[Structure, bjm.JointData]:
    """Add the run's options to the plain layout; nothing in them comes from simulated data."""
    (structure, blank), on = calibration.layout("gaussian", "log", {}), OPTIONS if run == "all" else [run]
    event, n, ids = structure.event, blank.n_subjects, blank.ids
    table = blank.table.assign(
        site=np.arange(n) // 4, **{c.name: np.resize(c.values, n).tolist() for c in LACKING}
    )
    changes: dict[str, Any] = {}
    if "cause" in on:
        changes |= {"causes": ("a", "b"), "spline": replace(event.spline, n_strata=2)}
    if "time_varying" in on:
        changes["changes"] = Changes((0.1, 0.2, 0.5), (0.25,) * 4, (0.05, 0.15, 0.35, 0.7), (0,), True)
    if "cure" in on:
        changes["cure"] = Coding(event.design, (0.0,), (1.0,))
        changes["spline"] = replace(changes.get("spline", event.spline), end=0.8)
    if "frailty" in on:
        changes["frailty"] = Levels.from_column(table, "site", ids)
    if "impute_missing" in on:
        design = Design.from_formula("z + x + w", table, ids)
        changes |= {"design": design, "centre": (0.0,) * 4, "scale": (1.0,) * 4}
        changes["imputation"] = Imputation((Column("z", (-1.0, 1.0), (0.5, 0.5), False),), LACKING)
    entry = np.resize([0, 0, 0.03, 0.1], n) * (run == "all")
    waiting = Outcomes(np.ones(n), np.full(n, np.inf), entry)
    data = bjm.JointData.from_arrays(ids, blank.curves, waiting, table)
    return replace(structure, event=replace(event, **changes)), data


def cohort(
    structure: Structure, blank: bjm.JointData, truth: Parameters, rng: np.random.Generator
) -> bjm.JointData:
    """Simulate it. Half the times are hidden, a fifth of the causes, and more covariates after an event."""
    event, table, n = structure.event, blank.table, blank.n_subjects
    if event.imputation:
        empty = table.assign(w=None, x=np.nan)
        chances = np.exp(log_weights(predictors(event, empty, blank.ids).completions, truth[0])).reshape(
            n, -1
        )
        chosen = [i * len(own) + rng.choice(len(own), p=own) for i, own in enumerate(chances)]
        table = event.imputation.completed(empty)[0].iloc[chosen].reset_index(drop=True)
    drawn = replicate(
        structure, bjm.JointData.from_arrays(blank.ids, blank.curves, blank.outcomes, table), truth, rng
    )
    time, visits, entry = drawn["event_time"].to_numpy().ravel(), calibration.VISITS, blank.outcomes.entry
    following, hidden = np.clip(np.searchsorted(visits, time), 1, len(visits) - 1), rng.random(n) < 0.5
    left = np.where(time > 1, 1, np.where(hidden, np.maximum(visits[following - 1], entry), time))
    right = np.where(time > 1, np.inf, np.where(hidden, visits[following], time))
    cause = None
    if event.causes:
        cause = CAUSES[
            np.where((time > 1) | (rng.random(n) < 0.2), -1, drawn["event_cause"].to_numpy().ravel())
        ]
    for column in LACKING if event.imputation else ():
        table = table.assign(
            **{column.name: table[column.name].mask(rng.random(n) < 0.15 + 0.3 * (time <= 1))}
        )
    curves = replace(blank.curves["value"], value=drawn["value"].to_numpy().ravel())
    return bjm.JointData.from_arrays(blank.ids, {"value": curves}, Outcomes(left, right, entry, cause), table)


def quantities(
    structure: Structure, data: bjm.JointData, near: Parameters, values: Parameters
) -> dict[str, np.ndarray]:
    """Give functions of a row of parameter values that ignore the components' signs and order."""
    seen, time = observe(structure, data), np.array([0.3])
    arrays = {
        "log-likelihood": marginal_logp(seen, fit_sites(seen, near), values).sum(axis=-1),
        "larger eigenvalue": values.eigenvalue.max(axis=-1),
        "η": values.eta,
        "coefficient": trajectory_curve(structure, values, "coefficient_function", 0, time),
        "log λ_0": log_baseline_hazard(structure, values, time),
    }
    for name in OF_TRIALS:
        if (own := getattr(values, name)) is not None:
            arrays[name] = (
                (own**2).sum(axis=-1) if name == "beta_change" else own[:, :: -(-own.shape[1] // 3)]
            )
    return {
        f"{name} {k}": each
        for name, own in arrays.items()
        for k, each in enumerate(own.reshape(len(own), -1).T, 1)
    }


def ranks(run: str, number: int) -> dict[str, float]:
    """Simulate and fit one data set; give the truth's ranks and the sampler's diagnostics."""
    rng, (structure, blank) = np.random.default_rng([100 + RUNS.index(run), number]), layout(run)
    with (
        calibration.fixed_layout(structure),
        warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning),
    ):
        truth = Layout(structure, PRIORS).draw(rng, 1).parameters
        data = cohort(structure, blank, truth, rng)
        fit = bjm.JointModel(data, n_components=2, hazard="log", priors=PRIORS).sample(
            **calibration.SAMPLER,
            random_seed=rng,
            cores=1,
            store_scores=False,
            log_likelihood=False,
            progressbar=False,
        )
    shape, count = fit.fitted.draws.eigenvalue.shape[:2], calibration.N_DRAWS
    kept = fit.fitted.draws[np.unravel_index(np.arange(count) * np.prod(shape) // count, shape)]
    true, found = (
        quantities(structure, data, truth[0], truth),
        quantities(structure, data, fit.fitted.point, kept),
    )
    sampler = {
        "r_hat": float(fit.tables["alignment_free"]["r_hat"].max()),
        "divergent": fit.info["n_divergent"],
    }
    return {name: int((values < true[name]).sum()) for name, values in found.items()} | sampler


def main(out: Path, runs: list[str], data_sets: int, cores: int | None) -> None:
    """Run what is not yet done, and print each run's least p-value."""
    for run in runs:
        job, stated = partial(ranks, run), repr((run, PRIORS, calibration.SAMPLER))
        rows = run_tasks(
            job, range(data_sets), n_jobs=cores, checkpoint=out / run, fingerprint=stated, description=run
        )
        table = pd.DataFrame(rows)
        table.to_csv(out / f"{run}.csv", index=False)
        p = table.drop(columns=["r_hat", "divergent"]).apply(calibration.uniformity)
        print(
            f"{run}: least of {len(p)} p-values {p.min():.2g} ({p.idxmin()}), Bonferroni "
            f"{min(1, p.min() * len(p)):.2g}; R-hat above 1.05 in {(table.r_hat > 1.05).sum()}, divergences "
            f"in {(table.divergent > 0).sum()} of {len(table)}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--data-sets", type=int, default=60)
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
