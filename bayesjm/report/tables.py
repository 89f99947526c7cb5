"""The report's tables, as text."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesjm.figures.numbers import alike, ratio_texts
from bayesjm.model.parts.inflation import inflation_rate
from bayesjm.model.priors import Prior
from bayesjm.report import words
from bayesjm.results.convergence import LARGEST_R_HAT, SMALLEST_ESS
from bayesjm.results.record import Record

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
    "change_sd": "How much an effect changes over the follow-up",
    "cure": "The log odds of never having the event, and its change for one SD of a covariate",
    "frailty_sd": "The standard deviation of the groups' log hazard ratios",
    "imputation": "Each coefficient in the laws of incomplete covariates",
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
_OWN_PRIORS = {"beta", "eta", "correlation", "change_sd", "cure", "frailty_sd", "imputation"}
_PENALTIES = {
    "h_mean": "mean_roughness",
    "h_eigenfunction": "eigenfunction_roughness",
    "hazard_variance": "hazard_roughness",
}


class Row(NamedTuple):
    """A table's row, whether to draw the eye to it, and any words beneath it."""

    cells: list[str]
    flagged: bool = False
    remark: str = ""


class TextTable(NamedTuple):
    """A table; the columns in ``words`` are set flush left."""

    title: str
    header: list[str]
    rows: list[Row]
    note: str = ""
    words: tuple[int, ...] = (0,)


def p_text(value: float) -> str:
    """Write a p-value."""
    return "" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


class Ratio(NamedTuple):
    """A hazard ratio: its row of the summary, its words, its limits, and its numbers as they are shown."""

    row: str
    predictor: words.Predictor
    lower: float
    upper: float
    shown: str
    interval: str

    @property
    def label(self) -> str:
        """The predictor, with its cause if there are several."""
        cause = self.predictor.cause
        return self.predictor.label + f": {cause}" * bool(cause)


def ratios(fit: Record) -> list[Ratio]:
    """Give the summary's hazard ratios."""
    named = words.predictors(fit)
    if not named:
        return []
    table = fit.summary().set_index("parameter").loc[list(named)]
    values = table[["estimate", "lower", "upper"]].to_numpy(float)
    return [
        Ratio(row, predictor, own[1], own[2], shown, f"{lower} to {upper}" * bool(lower and upper))
        for (row, predictor), own, (shown, lower, upper) in zip(
            named.items(), values, ratio_texts(values), strict=True
        )
    ]


def effects(fit: Record) -> TextTable:
    """Give the hazard ratios with their intervals, and nothing else."""
    rows = [Row([each.label, each.shown, each.interval]) for each in ratios(fit)]
    scores = [
        f"A higher score on {each.label} (score {name} in the summary) means {each.subject}."
        for name, each in words.patterns(fit).items()
    ]
    title = f"Hazard ratios for {words.event_name(fit)}"
    return TextTable(title, ["Predictor", "Ratio", "95% interval"], rows, " ".join(scores))


def parameters(fit: Record) -> TextTable:
    """Give the whole summary under its own names, whatever kinds of row it has."""
    summary, rows = fit.summary(), []
    tested = "p_value" in summary
    for row in summary.itertuples():
        # A ratio's standard error can dwarf its lower limit.
        precision = np.fmin(row.se, row.lower) if words.kind_of(row.parameter) == "hazard_ratio" else row.se
        estimate, se, lower, upper = alike([row.estimate, row.se, row.lower, row.upper], precision)
        cells = [row.parameter, estimate, f"{lower} to {upper}" if lower else "", se]
        rows.append(Row([*cells, p_text(row.p_value)] if tested else cells))
    kinds = {words.kind_of(row.cells[0]) for row in rows}
    meanings = "; ".join(f"{name} is {kind.meaning}" for name, kind in words.KINDS.items() if name in kinds)
    header = ["Parameter", "Estimate", "95% interval", *(["SE", "p"] if tested else ["SD"])]
    return TextTable("Parameters", header, rows, f"In the data's own units{': ' * bool(meanings)}{meanings}.")


def _diagnostics(fit: Record) -> TextTable:
    rows = [
        Row(
            [row.parameter, f"{row.r_hat:.3f}", f"{row.ess_bulk:,.0f}", f"{row.ess_tail:,.0f}"],
            not (row.r_hat <= LARGEST_R_HAT and np.minimum(row.ess_bulk, row.ess_tail) >= SMALLEST_ESS),
        )
        for row in fit.diagnostics().itertuples()
    ]
    note = "R-hat is near 1 when the chains agree. ESS is the effective number of independent draws."
    return TextTable("The sampler's diagnostics", ["Quantity", "R-hat", "Bulk ESS", "Tail ESS"], rows, note)


def details(fit: Record) -> list[TextTable]:
    """Give what is needed to judge and repeat the fit: diagnostics, priors, searches, settings, versions."""
    tables = [_diagnostics(fit), _priors(fit)] if fit.method == "nuts" else []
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
        _facts("Reading", fit.data_options),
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
    used |= _OWN_PRIORS & set(fit.idata["posterior"].data_vars)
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
