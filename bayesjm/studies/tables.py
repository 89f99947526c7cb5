"""Summarise a study's replicates, each figure with its Monte Carlo error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.studies.replicate import CRITERIA

#: Each method's results, in the order of the replicates.
type Results = Mapping[str, Sequence[dict[str, Any]]]
type TrueCurves = Mapping[str, tuple[np.ndarray, np.ndarray]]

_TABLE = ["method", "parameter", "truth", "mean", "sd", "mean_se", "rmse", "coverage", "failed"]
_ERRORS = ["mean_mcse", "sd_mcse", "rmse_mcse", "coverage_mcse"]


def fit_rows(results: Results) -> pd.DataFrame:
    """Give a row for each replicate and method, saying how the fit went."""
    rows = [
        {"replicate": number, "method": method} | result
        for method, own in results.items()
        for number, result in enumerate(own, 1)
    ]
    columns = [
        "replicate",
        "method",
        "seed",
        "status",
        "n_components",
        "reordered",
        "cpu_seconds",
        "messages",
    ]
    return pd.DataFrame(rows, columns=columns).astype({"n_components": "Int64", "reordered": "boolean"})


def replicate_rows(results: Results, truth: Mapping[str, float]) -> pd.DataFrame:
    """Give a row for each replicate, method and true parameter; blank where there is no estimate."""
    rows = []
    for method, own in results.items():
        for number, result in enumerate(own, 1):
            for name, value in truth.items():
                estimate, lower, upper, se = result.get("parameters", {}).get(name, [np.nan] * 4)
                rows.append((number, method, name, value, estimate, se, lower, upper, result["status"]))
    columns = ["replicate", "method", "parameter", "truth", "estimate", "se", "lower", "upper", "status"]
    return pd.DataFrame(rows, columns=columns)


def parameter_table(replicates: pd.DataFrame) -> pd.DataFrame:
    """Summarise each method's estimates of each parameter, unconverged ones included."""
    rows = []
    for (method, name), every in replicates.groupby(["method", "parameter"], sort=False):
        found, truth = every[np.isfinite(every["estimate"])], every["truth"].iloc[0]
        row = {"method": method, "parameter": name, "truth": truth, "failed": len(every) - len(found)}
        row["unconverged"] = (found["status"] == "unconverged").sum()
        estimate = found["estimate"]
        row |= _mean("mean", estimate) | _root_mean_square("rmse", estimate - truth)
        if len(found) > 1:
            spread = (estimate - estimate.mean()) * np.sqrt(len(found) / (len(found) - 1))
            row |= _root_mean_square("sd", spread)
        # An estimate without an interval covers nothing.
        row |= _mean("coverage", (found["lower"] <= truth) & (truth <= found["upper"]))
        if name.startswith(("beta[", "eta[", "cure[")) and name != "cure[Intercept]":
            row |= _mean("power", (found["lower"] > 0) | (found["upper"] < 0))
        rows.append(row | {"mean_se": found["se"].mean(), "median": estimate.median()})
    return pd.DataFrame(rows, columns=[*_TABLE, *_ERRORS, "unconverged", "median", "power", "power_mcse"])


def curve_tables(results: Results, truth: TrueCurves) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Summarise each curve as a whole, and then time by time."""
    whole, pointwise = [], []
    for method, own in results.items():
        for name, (time, true) in truth.items():
            found = [result["curves"][name] for result in own if name in result.get("curves", {})]
            labels: dict[str, Any] = {"method": method, "curve": name}
            whole.append(labels | {"failed": len(own) - len(found)})
            if not found:
                continue
            estimate, lower, upper = (pd.DataFrame(each) for each in np.stack(found, axis=1))
            judged = estimate.notna() & np.isfinite(true)
            covered = ((lower <= true) & (upper >= true)).astype(float).where(judged)
            ise = ((estimate - true) ** 2).where(judged).sum(axis=1) * (time[1] - time[0])
            whole[-1] |= _mean("ise", ise) | _mean("coverage", covered.mean(axis=1))
            quantiles = {
                "median": estimate.median(),
                "q05": estimate.quantile(0.05),
                "q95": estimate.quantile(0.95),
            }
            columns = labels | {"time": time, "truth": true} | quantiles | {"coverage": covered.mean()}
            pointwise.append(pd.DataFrame(columns))
    names = ["method", "curve", "ise", "ise_mcse", "coverage", "coverage_mcse", "failed"]
    by_time = ["method", "curve", "time", "truth", "median", "q05", "q95", "coverage"]
    return pd.DataFrame(whole, columns=names), pd.concat(
        pointwise or [pd.DataFrame(columns=by_time)], ignore_index=True
    )


def selection_table(results: Sequence[dict[str, Any]], candidates: Sequence[int]) -> pd.DataFrame:
    """Give how often each criterion picks each number of components."""
    chosen = pd.DataFrame([result["chosen"] for result in results if "chosen" in result], columns=CRITERIA)
    rows = [
        {"criterion": criterion, "n_components": count, "failed": len(results) - len(picks)}
        | _mean("share", picks == count)
        for criterion, picks in chosen.items()
        for count in sorted({*candidates, *picks})
    ]
    return pd.DataFrame(rows, columns=["criterion", "n_components", "share", "share_mcse", "failed"])


def check_table(results: Results) -> pd.DataFrame:
    """Give how often each model check has a p-value below 0.05."""
    rows = [
        {"method": method, "check": name, "failed": p.isna().sum()} | _mean("rejected", p.dropna() < 0.05)
        for method, own in results.items()
        for name, p in pd.DataFrame([result.get("p_values", {}) for result in own]).items()
    ]
    return pd.DataFrame(rows, columns=["method", "check", "rejected", "rejected_mcse", "failed"])


def _mean(name: str, values: pd.Series) -> dict[str, float]:
    values = values.astype(float)
    return {name: values.mean(), f"{name}_mcse": values.sem()}


def _root_mean_square(name: str, values: pd.Series) -> dict[str, float]:
    # The delta method's error, since estimates with heavy tails make the normal formula far too small.
    root = np.sqrt((values**2).mean())
    return {name: root, f"{name}_mcse": (values**2).sem() / (2 * root) if root else 0.0}
