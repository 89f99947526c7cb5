"""Write cure.json: lifelines' fit of a mixture-cure model to nwtco.csv. Run `python cure.py`."""

import json
from pathlib import Path

import autograd.numpy as np
import lifelines
import pandas as pd
from autograd.scipy.special import expit
from lifelines.fitters import ParametricRegressionFitter

HERE = Path(__file__).parent
YEAR, DAYS = 365.25, [180, 365, 730, 1095, 1825, 3650]
TERMS = "unfavourable + advanced"
TABLE = pd.read_csv(HERE / "nwtco.csv").assign(time=lambda table: table["time"] / YEAR)


def weibull(log_time, own):
    return np.exp(own[0]) * log_time


def bent_weibull(log_time, own):
    """Royston and Parmar's natural cubic spline in log time, with knots at the events' quartiles."""
    first, *inner, last = np.log(np.quantile(TABLE.query("event == 1")["time"], [0, 0.25, 0.5, 0.75, 1]))
    total = weibull(log_time, own)
    for k, knot in enumerate(inner, 1):
        share = (last - knot) / (last - first)
        cubes = [np.maximum(log_time - each, 0) ** 3 for each in (knot, first, last)]
        total = total + own[k] * (cubes[0] - share * cubes[1] - (1 - share) * cubes[2]) / 10
    return total


def fitted(shape, size, start=None, end=np.inf):
    class MixtureCure(ParametricRegressionFitter):
        """S(t) = π + (1 − π) exp(−exp(shape(log t) + x'η)), with logit π = x'γ."""

        _fitted_parameter_names = ["cure", "eta", *(f"shape{k}" for k in range(size))]  # noqa: RUF012

        def _cumulative_hazard(self, params, time, columns):
            cured = expit(np.dot(columns["cure"], params["cure"]))
            own = [np.dot(columns[name], params[name]) for name in self._fitted_parameter_names[2:]]
            total = np.exp(shape(np.log(time), own) + np.dot(columns["eta"], params["eta"]))
            return -np.log(cured + (1 - cured) * np.exp(-total) * (time <= end))

    formulas = {"cure": TERMS, "eta": TERMS} | {f"shape{k}": "1" for k in range(size)}
    fit = MixtureCure().fit(TABLE, "time", "event", regressors=formulas, initial_point=start)
    rows = {
        f"{kind}[{term}]": {"estimate": round(row["coef"], 5), "se": round(row["se(coef)"], 5)}
        for (kind, term), row in fit.summary.iterrows()
        if kind == "cure" or term != "Intercept"
    }
    survival = fit.predict_survival_function(TABLE, times=np.array(DAYS) / YEAR).mean(axis=1)
    return fit.params_, rows | {
        "log_likelihood_in_years": round(fit.log_likelihood_, 3),
        "mean_survival": {"time": DAYS, "estimate": survival.round(5).tolist()},
    }


if __name__ == "__main__":
    found, simple = fitted(weibull, 1)
    start = {name: found[name].to_numpy() for name in ("cure", "eta", "shape0")}
    start |= {f"shape{k}": np.zeros(1) for k in (1, 2, 3)}
    values = {"weibull": simple, "spline": fitted(bent_weibull, 4, start)[1]}
    values["spline_zero_tail"] = fitted(bent_weibull, 4, start, TABLE.query("event == 1")["time"].max())[1]
    text = json.dumps({"versions": {"lifelines": lifelines.__version__}, "nwtco": values}, indent=2)
    (HERE / "cure.json").write_text(text + "\n")
