"""The report's tables, as text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjm.model.parts.inflation import inflation_rate
from bayesjm.model.priors import Prior
from bayesjm.results.checks import remedies
from bayesjm.results.checks.common import Check
from bayesjm.results.convergence import LARGEST_R_HAT, SMALLEST_ESS
from bayesjm.results.record import Record

_SMALL = 0.05
_SUGGESTS = {
    "mean_curve": "a missed cycle, or a mean function that is too stiff",
    "missed_component": "another component",
    "lag_correlation": "correlated noise, or another component",
    "residual_variance": "more or less noise than the family allows",
    "residual_kurtosis": "outliers, or noise of another shape",
    "share_of_zeros": "too many or too few zeros",
    "subject_sd": "a wrong spread between subjects",
    "subject_skewness": "lopsided subject averages",
    "score_skewness": "scores that are not normal",
}
_PRIORS = {
    "memory": "each lag's coefficient, on the scale where it is unbounded",
    "trajectory_effect": "the latent curve's shift for one SD of each covariate",
    "mean_trend": "The mean function's constant and linear coefficients",
    "mean_roughness": "1 / √h, for the mean function",
    "eigenfunction_roughness": "1 / √h, for the eigenfunctions",
    "score_sd": "Each score's standard deviation",
    "noise_sd": "The noise's scale",
    "degrees_of_freedom": "The noise's degrees of freedom",
    "dispersion": "The counts' dispersion",
    "correlation": "The free numbers behind the scores' correlations",
    "beta": "Each β times the first score's standard deviation",
    "eta": "The log hazard ratio per standard deviation of a covariate",
    "inflation": "A factor on the log of how much the unmeasured risk enlarges the effects",
    "hazard_level": "The log baseline hazard's level",
    "hazard_rise": "The log baseline hazard's total rise",
    "hazard_roughness": "The standard deviation of its changes of slope",
}
_RUN_TABLES = {
    "components": "Choice of components",
    "hazard": "Choice of the baseline hazard's axis",
    "attempts": "The sampler's runs, of which the last is reported",
    "selection": "The grid that was searched",
    "hazard_selection": "The grid for the hazard",
    "normality": "Fall in the log-likelihood at two standard errors, which is 2 if it is normal",
    "screening": "The quick tests that every fit runs",
    "bootstrap": "Bootstrap resamples that failed",
}
_PENALTIES = {
    "h_mean": "mean_roughness",
    "h_eigenfunction": "eigenfunction_roughness",
    "hazard_variance": "hazard_roughness",
}


class Row(NamedTuple):
    """A table's row, and whether to draw the eye to it."""

    cells: list[str]
    flagged: bool = False


class TextTable(NamedTuple):
    """A table; the columns in ``words`` are set flush left."""

    title: str
    header: list[str]
    rows: list[Row]
    note: str = ""
    words: tuple[int, ...] = (0,)


def number(value: float, se: float = np.nan) -> str:
    """Write three significant digits, or as many more as reach the standard error's second."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "−∞" if value < 0 else "∞"
    size = int(np.floor(np.log10(abs(value) or 1)))
    digits = int(np.clip(size + 2 - np.floor(np.log10(se)), 3, 9)) if 0 < se < np.inf else 3
    text = f"{value:,.{max(digits - 1 - size, 0)}f}" if -4 <= size < 7 else f"{value:.{digits - 1}e}"
    return text.replace("-", "−")


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def estimates(fit: Record) -> list[TextTable]:
    """Give the hazard ratios, and then the rest of the summary."""
    summary = fit.summary()
    ratio, sampled = summary["parameter"].str.startswith("hazard_ratio["), "r_hat" in summary

    def table(title: str, first: list[str], part: pd.DataFrame, note: str) -> TextTable:
        rows = []
        for row in part.itertuples():
            name = row.parameter
            name = name.removeprefix("hazard_ratio[")[:-1] if name.startswith("hazard_ratio[") else name
            estimate, lower, upper = (number(each, row.se) for each in (row.estimate, row.lower, row.upper))
            cells, poor = [name, estimate, number(row.se), f"{lower} to {upper}" if lower else ""], False
            if sampled:
                cells += [f"{row.r_hat:.3f}", f"{row.ess_bulk:,.0f}", f"{row.ess_tail:,.0f}"]
                poor = not (
                    row.r_hat <= LARGEST_R_HAT and np.minimum(row.ess_bulk, row.ess_tail) >= SMALLEST_ESS
                )
            rows.append(Row(cells if sampled else [*cells, _p_value(row.p_value)], poor))
        last = (
            ["SD", "95% interval", "R-hat", "Bulk ESS", "Tail ESS"]
            if sampled
            else ["SE", "95% interval", "p"]
        )
        return TextTable(title, first + last, rows, note)

    meanings = {
        "beta": "the log hazard ratio per unit of a score",
        "eta": "the log hazard ratio per unit of a covariate",
        "eigenvalue": "a score's variance",
    }
    kinds = set(summary["parameter"].str.partition("[")[0]) if len(summary) else set()
    note = "; ".join(f"{kind} is {meaning}" for kind, meaning in meanings.items() if kind in kinds)
    tables = [
        table("Hazard ratios", ["Predictor", "Ratio"], summary[ratio], ""),
        table("Parameters", ["Parameter", "Estimate"], summary[~ratio], f"In the data's own units: {note}."),
    ]
    return [each for each in tables if each.rows]


def trajectory_check(fit: Record, check: Check) -> TextTable:
    """Give the statistics, saying what each small p-value suggests and what to try."""
    several, rows = check.table["trajectory"].nunique() > 1, []
    for row in check.table.itertuples():
        name, small = f"{row.trajectory}: " * several + row.statistic.replace("_", " "), row.p_value < _SMALL
        cells = [
            name,
            number(row.observed),
            f"{number(row.lower)} to {number(row.upper)}",
            _p_value(row.p_value),
        ]
        advice = ["", ""]
        if small:
            high = row.observed > row.predicted
            remedy = remedies.for_trajectory(fit, row.trajectory, row.statistic, high=high)
            advice = [_SUGGESTS[row.statistic.partition("[")[0]], remedy]
        rows.append(Row(cells + advice, small))
    header = ["Statistic", "Observed", "Replicates, 95%", "p", "Suggests", "Try"]
    return TextTable("", header, rows, words=(0, 4, 5))


def event_check(fit: Record, check: Check) -> TextTable:
    """Give the tests of survival or of proportional hazards, with what to try for each that fails."""
    survival, rows = check.kind == "survival", []
    for row in check.table.itertuples():
        name, remedy = row.group if survival else row.term, ""
        if row.p_value < _SMALL:
            remedy = remedies.for_survival(fit) if survival else remedies.for_hazards(fit, name)
        cells = [name, number(row.chi_square), f"{row.df:g}", _p_value(row.p_value), remedy]
        rows.append(Row(cells, bool(remedy)))
    return TextTable("", ["Group" if survival else "Term", "χ²", "df", "p", "Try"], rows, words=(0, 4))


def details(fit: Record) -> list[TextTable]:
    """Give what is needed to repeat the fit: priors, smoothing, any search, settings and versions."""
    tables = [_priors(fit)] if fit.method == "nuts" else []
    note = "In the data's units" + ("; posterior medians, unless fixed." if fit.method == "nuts" else ".")
    tables.append(_facts("Smoothing", fit.smoothing)._replace(note=note))
    for name, title in _RUN_TABLES.items():
        if name in fit.tables:
            found = fit.tables[name]
            found = found[~found["converged"]] if name == "bootstrap" else found
            found = found.round(3).astype(object).mask(found.isna(), "") if name == "screening" else found
            rows = [Row([_cell(cell) for cell in row]) for row in found.itertuples(index=False)]
            tables.append(TextTable(title, [str(column) for column in found], rows, words=()))
    return [
        *tables,
        _facts("The run", fit.info),
        _facts("Reading", fit.data.options),
        _facts("Versions", fit.versions),
    ]


def _priors(fit: Record) -> TextTable:
    structure, priors = fit.fitted.structure, dict(vars(fit.priors))
    declared = [each for part in structure.trajectories for each in part.family.parameters]
    declared += structure.event.effect_parameters if structure.event else []
    priors |= {f"prior of {each.name}": each.prior for each in declared if isinstance(each.prior, Prior)}
    used = {each.prior if isinstance(each.prior, str) else f"prior of {each.name}" for each in declared}
    used |= {"mean_trend", "score_sd"} if structure.trajectories else set()
    used |= {"memory" for part in structure.trajectories if part.memory}
    used |= {"trajectory_effect" for part in structure.trajectories if part.covariates}
    used |= {"beta", "eta", "correlation"} & set(fit.idata["posterior"].data_vars)
    # A smoothing value that NUTS held fixed has no draws, and its prior played no part.
    used |= {prior for name, prior in _PENALTIES.items() if name in fit.idata["posterior"]}
    if structure.event:
        used |= {"hazard_level", "hazard_rise"}
        priors["hazard_roughness"] = fit.priors.hazard_roughness_for(structure.event.spline.in_log_time)
    if rate := inflation_rate(structure, fit.priors):
        used, priors["inflation"] = used | {"inflation"}, Prior("Exponential", lam=rate)
    meanings = dict(_PRIORS)
    if structure.event and structure.event.whitened_prior:
        meanings["eta"] += ", with the covariates made uncorrelated, and narrower for small groups"
    rows = [
        Row([name, repr(prior), meanings.get(name, "")]) for name, prior in priors.items() if name in used
    ]
    note = (
        "On the standardised scale: the window and the follow-up run from 0 to 1, and covariates and "
        "Gaussian or Student t values have mean 0 and standard deviation 1."
    )
    return TextTable("Priors", ["Name", "Prior", "For"], rows, note, (0, 1, 2))


def _facts(title: str, facts: dict[str, Any]) -> TextTable:
    return TextTable(title, [], [Row([name, _cell(value)]) for name, value in _flat(facts)], words=(0, 1))


def _flat(facts: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in facts.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}: ")
        elif value is not None:
            yield f"{prefix}{name}", value


def _cell(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)
