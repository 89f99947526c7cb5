"""Bias, coverage, prediction and cost of the options for real trials, where they are needed and where not.

python benchmarks/validation/trials.py --out out/trials --method nuts --cohorts 40
python benchmarks/validation/trials.py --out out/trials --method mcem --cohorts 40 --null

Each cohort has a Gaussian trajectory of 6 points and two components, and events known only between visits.
It is fitted with default settings, with the option and by the plain model. The plain model ignores causes,
and sees the covariates before any went missing. With --null the option has nothing to find: the causes
share their effects, no effect changes, nobody is cured, the sites are alike, or no value is missing.

An effect that changes is judged at fixed times, in rows such as eta[z]@30. Predictions are for the fitted
subjects. A subject's truth is given their true scores, site and covariates, so the individual error includes
what no model could know.
"""

import argparse
import hashlib
import re
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesjm as bjm
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.simulation.cohorts import Simulation, draw_cohort
from bayesjm.simulation.design import Design

TIMES = [7, 14, 30, 60]
HORIZONS = [14, 30, 60, 90]
ENDS = ["estimate", "se", "lower", "upper"]
HISTORY = {"window": [0, 10], "grid": 6, "noise_variance": 0.3, "mean": "t/10"}
HISTORY |= {"eigenfunctions": ["1", "5 - t"], "eigenvalues": [9, 4]}
COVARIATES = {
    "z": {"distribution": "bernoulli"},
    "x": {"distribution": "normal", "depends_on": {"z": 0.5}},
    "work": {
        "distribution": "categorical",
        "levels": ["full", "no", "part"],
        "depends_on": {"no": {"z": 0.8}},
    },
}
EFFECTS = {"beta": [0.2, -0.25], "eta": {"z": -0.7, "x": 0.4}}
OPTIONS: dict[str, dict[str, Any]] = {
    "causes": {},
    "time_varying": {"time_varying": ["z", "scores"]},
    "cure": {"cure": "z"},
    "frailty": {"frailty": "site"},
    "impute_missing": {"impute_missing": True},
}


def design_of(feature: str, null: bool) -> dict[str, Any]:
    """Give the design that needs an option, or its twin that does not."""
    event: dict[str, Any] = {"visits": [3, 7, 14, 21, 30, 45, 60, 75, 90], "baseline_hazard": "0.02"}
    beta, eta, gaps = EFFECTS["beta"], EFFECTS["eta"], {}
    match feature:
        case "causes":
            other = {
                "baseline_hazard": "0.005 * exp(t/90)",
                "beta": [-0.1, 0.15],
                "eta": {"z": 0.4, "x": -0.3},
            }
            relapse = EFFECTS | {"baseline_hazard": "0.015"}
            causes = {"relapse": relapse, "dropout": other | EFFECTS if null else other}
            event = {"visits": event["visits"], "causes": causes, "unknown_cause_share": 0.1}
            beta, eta = [0, 0], {"z": 0, "x": 0}
        case "time_varying" if not null:
            beta, eta = ["0.3 * exp(-t/60)", -0.25], eta | {"z": "-1.2 * exp(-t/45)"}
        case "cure":
            # Nearly all who can have the event have it by the end, so that a plateau can be told.
            event["baseline_hazard"] = "0.02 + t/200"
            event |= {} if null else {"cure": {"intercept": -1, "effects": {"z": 0.8}}}
        case "frailty":
            event["frailty"] = {"sites": 30, "sd": 0 if null else 0.5}
        case "impute_missing":
            eta = eta | {"work": {"no": 0.5, "part": -0.4}}
            chance = {"missing": {"intercept": -2, "effects": {"z": 0.5}, "event": 0.8}}
            gaps = {} if null else {"x": chance, "work": chance}
    covariates = {name: COVARIATES[name] | {"eta": each} | gaps.get(name, {}) for name, each in eta.items()}
    return {
        "n_subjects": 1000,
        "trajectory": HISTORY | {"beta": beta},
        "covariates": covariates,
        "event": event,
    }


def estimates(fit: bjm.Fit, cohort: Simulation, changing: bool) -> dict[str, list[float]]:
    """Give the estimate, its error, its interval and the truth by row, with the components' true signs."""
    design, curve = cohort.design, fit.curve("eigenfunction")
    fitted = curve["estimate"].to_numpy().reshape(2, -1)
    signs = np.sign((fitted * design.eigenfunctions(curve["time"][: fitted.shape[1]]).T).sum(axis=1))

    def rows() -> Iterator[tuple[str, pd.Series, float]]:
        for name, row in fit.summary().set_index("parameter").iterrows():
            if name.startswith(("beta[", "eta[", "cure[", "frailty_sd[")):
                yield name, row, cohort.truth.get(name, np.nan)
        for _, row in fit.curve("log_hazard_ratio", times=TIMES).iterrows() if changing else ():
            term = row["term"]
            name = f"beta[{term.removeprefix('score ')}]" if term.startswith("score ") else f"eta[{term}]"
            yield f"{name}@{row['time']:g}", row, float(design.log_hazard_ratio(row["time"], term=term))

    found = {}
    for name, row, truth in rows():
        estimate, se, lower, upper = row[ENDS].astype(float)
        if name.startswith("beta[") and signs[int(name[5]) - 1] < 0:
            estimate, lower, upper = -estimate, -upper, -lower
        found[name] = [estimate, se, lower, upper, truth]
    return found


def prediction_errors(fit: bjm.Fit, cohort: Simulation) -> dict[str, list[float]]:
    """Give the error of the cohort's average and the subjects' mean absolute error, by predicted column."""
    truth = {"survival": cohort.survival(HORIZONS)}
    if fit.data.causes:
        truth |= {f"incidence_{cause}": each for cause, each in cohort.incidence(HORIZONS).items()}
    predicted, found = fit.predict(times=HORIZONS, draws=200), {}
    for kind, values in truth.items():
        for horizon, true in zip(HORIZONS, values.T, strict=True):
            error = predicted[f"{kind}_{horizon}"].to_numpy() - true
            found[f"{kind}_{horizon}"] = [float(error.mean()), float(np.abs(error).mean())]
    return found


def one_fit(cohort: Simulation, method: str, seed: int, option: dict[str, Any] | None) -> dict[str, Any]:
    """Fit with an option, or the plain model for None. A refusal or a failure is a result too."""
    data = cohort.data
    if option is None:
        data = bjm.JointData(
            cohort.trajectories, cohort.complete_subjects.drop(columns="cause", errors="ignore")
        )
    formula = " + ".join(z.name for z in cohort.design.covariates)
    settings = {"random_seed": seed, "cores": 1, "progressbar": False}
    settings |= {"store_scores": False, "log_likelihood": False}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            model = bjm.JointModel(data, covariates=formula, n_components=2, **option or {})
            began, wall = time.process_time(), time.perf_counter()
            fit = model.fit(method, settings)
        except (bjm.InputError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            return {"failed": True, "converged": False, "messages": [f"{type(error).__name__}: {error}"]}
        # The run's share of the wall time, in processor seconds, so that other work does not count.
        seconds = fit.seconds * (time.process_time() - began) / (time.perf_counter() - wall)
        found = {"estimates": estimates(fit, cohort, "time_varying" in (option or {}))}
        found["predictions"] = prediction_errors(fit, cohort)
    summary = fit.summary()
    effects = summary[summary["parameter"].str.startswith(("beta[", "eta["))]
    return found | {
        "failed": False,
        "converged": fit.converged,
        "seconds": seconds,
        "ess": float(effects["ess_bulk"].min()) if method == "nuts" else np.nan,
        "messages": [f"{each.category.__name__}: {each.message}" for each in caught],
    }


def one_cohort(feature: str, null: bool, method: str, size: int, seed: int, number: int) -> dict[str, Any]:
    """Simulate one cohort, and fit it with the option and without."""
    design = Design.from_dict(design_of(feature, null))
    cohort = draw_cohort(design, random_seed=np.random.default_rng([seed, size, number]), n_subjects=size)
    return {
        "option": one_fit(cohort, method, number, OPTIONS[feature]),
        "plain": one_fit(cohort, method, number, None),
    }


def stacked(fits: list[dict[str, Any]], key: str, columns: list[str]) -> pd.DataFrame:
    """Give a row for each cohort and each entry of a fit's table."""
    rows = [(k, name, *values) for k, fit in enumerate(fits) for name, values in fit.get(key, {}).items()]
    return pd.DataFrame(rows, columns=["cohort", "row", *columns])


def recovery(rows: pd.DataFrame) -> pd.DataFrame:
    """Summarise the estimates of every row that has a truth, unconverged fits included."""
    rows = rows.dropna(subset="truth").eval("error = estimate - truth")
    groups = rows.assign(covered=rows["truth"].between(rows["lower"], rows["upper"])).groupby(
        "row", sort=False
    )
    truth, bias = groups["truth"].first(), groups["error"].mean()
    table = {"truth": truth, "bias": bias, "bias %": 100 * bias / truth.where(truth != 0)}
    table |= {"bias / MC error": bias / groups["error"].sem(), "coverage": groups["covered"].mean()}
    return pd.DataFrame(table | {"sd": groups["error"].std(), "mean se": groups["se"].mean()})


def beside_plain(rows: pd.DataFrame, plain: pd.DataFrame) -> pd.DataFrame:
    """Give each estimate's distance from the plain model's on the same cohort, in standard errors."""
    keys = [re.sub(r"\|[^\]]*|@.*", "", name) for name in rows["row"]]
    both = rows.assign(key=keys).merge(
        plain.rename(columns={"row": "key"}), on=["cohort", "key"], suffixes=("", "_0")
    )
    gap = both["estimate"] - both["estimate_0"]
    both = both.assign(shift=gap / both["se_0"], far=gap.abs() / both["se_0"], own=gap.abs() / both["se"])
    groups = both.assign(ratio=both["se"] / both["se_0"]).groupby("row", sort=False)
    table = {"mean shift": groups["shift"].mean(), "mean |shift|": groups["far"].mean()}
    table |= {"largest": groups["far"].max(), "mean, in own SEs": groups["own"].mean()}
    return pd.DataFrame(table | {"ratio of SEs": groups["ratio"].mean()})


def tables(results: list[dict[str, Any]], null: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    """Give one feature's tables, with their titles."""
    fits = {model: [each[model] for each in results] for model in ("option", "plain")}
    rows = {model: stacked(own, "estimates", [*ENDS, "truth"]) for model, own in fits.items()}
    if len(rows["option"]):
        yield "Estimates with the option", recovery(rows["option"])
        if null and len(rows["plain"]):
            yield (
                "Beside the plain model, in its standard errors",
                beside_plain(rows["option"], rows["plain"]),
            )
        unfounded = rows["option"][rows["option"]["truth"].isna()]
        if len(unfounded):
            yield "Rows with no true value, averaged", unfounded.groupby("row", sort=False)[ENDS].mean()
    errors, runs, said = {}, {}, {}
    for model, own in fits.items():
        found = stacked(own, "predictions", ["bias", "individual"])
        found.insert(3, "cohort average", found["bias"].abs())
        errors[model] = found.drop(columns="cohort").groupby("row", sort=False).mean()
        run = pd.DataFrame(own, columns=["failed", "converged", "seconds", "ess"])
        run["seconds per 1,000 ESS"] = 1000 * run["seconds"] / run["ess"]
        run.insert(2, "warned", [bool(fit["messages"]) for fit in own])
        runs[model] = pd.concat([run.iloc[:, :3].mean(), run.iloc[:, 3:].astype(float).median()])
        messages = [
            text for fit in own for text in {re.sub(r"\d[\d.,]*", "#", m)[:90] for m in fit["messages"]}
        ]
        said[model] = pd.Series(messages, dtype=object).value_counts()
    yield "Predictions: bias, and mean absolute errors", pd.concat(errors, axis="columns")
    yield "Shares of fits, and medians of processor time and of the smallest ESS", pd.DataFrame(runs).T
    if any(len(each) for each in said.values()):
        yield "Fits with each message", pd.DataFrame(said).fillna(0).astype(int)


def main(
    out: Path,
    features: list[str],
    method: str,
    cohorts: int,
    null: bool,
    size: int,
    seed: int,
    cores: int | None,
) -> None:
    """Run what is not yet done, and print the tables."""
    for feature in features:
        name = f"{feature}{'-null' * null}-{method}-{size}-seed-{seed}"
        stated = hashlib.sha256(repr((name, design_of(feature, null), OPTIONS[feature])).encode()).hexdigest()
        job = partial(one_cohort, feature, null, method, size, seed)
        results = run_tasks(
            job,
            list(range(cohorts)),
            n_jobs=cores,
            checkpoint=out / name,
            fingerprint=stated,
            description=name,
        )
        print(f"\n== {name}, {cohorts} cohorts")
        for title, table in tables(results, null):
            print(f"\n{title}", table.round(3).to_string(na_rep=""), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--features", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--method", choices=["nuts", "mcem", "laplace"], default="nuts")
    parser.add_argument("--cohorts", type=int, default=40)
    parser.add_argument("--null", action="store_true", help="designs in which the option has nothing to find")
    parser.add_argument("--size", type=int, default=1000, help="subjects in a cohort")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
