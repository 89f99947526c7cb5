"""The methods section's sentence for each option of the model, and its words for each prior.

An entry is named after its option, and gives nothing when the option is off.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from bayesjm.manuscript.ratios import changing_terms
from bayesjm.model.structure import Event, Trajectory
from bayesjm.results.cohort_table import figures
from bayesjm.results.record import Record
from bayesjm.review.wording import count, listed, without_ids

type Sentences[T] = Mapping[str, Callable[[Record, T], Any]]

_TRANSFORMS = {
    "log": "their logarithms",
    "log_half": "log(0.5 + amount)",
    "log1p": "log(1 + amount)",
    "sqrt": "their square roots",
    "use": "any use or none",
    "log_positive": "the logarithms of the amounts above 0",
}


def sentences[T](table: Sentences[T], fit: Record, part: T) -> Iterator[str]:
    """Give the sentences of the options that are on."""
    return filter(None, (write(fit, part) for write in table.values()))


def _own(fit: Record, option: str, part: Trajectory) -> Any:
    """Give a reading option, which may be by trajectory."""
    value = fit.data_options.get(option)
    return value.get(part.name) if isinstance(value, dict) else value


def _family(fit: Record, part: Trajectory) -> str:
    marker = fit.names.marker_of(part.name, several=len(fit.fitted.structure.trajectories) > 1)
    start, end = map(figures, part.window)
    span = f"{start} to {end} {fit.names.time_unit}" if fit.names.time_unit else f"time {start} to {end}"
    return (
        f"Values of {marker or 'the trajectory'}, from {span}, were modelled as "
        f"{part.family.description or part.family.name} around a curve for each subject: a mean "
        f"function plus {count(part.n_components, 'principal component')}."
    )


def _components(fit: Record, part: Trajectory) -> str:
    for key in ("selection", "components"):
        if (table := fit.tables.get(key)) is None:
            continue
        if key == "components" and (table["trajectory"] == part.name).any():
            return (
                "That number was chosen without the outcomes, by adding components while the trajectory's "
                "BIC fell and each explained at least 1% of the curves' variance."
            )
        column = "n_components" if "n_components" in table else f"n_components[{part.name}]"
        if key == "selection" and (tried := sorted(set(table[column])))[1:]:
            return f"That number was chosen with the smoothing, from {listed([str(n) for n in tried])}."
    return ""


def _basis(fit: Record, part: Trajectory) -> str:
    if fit.method == "raw-pca":
        return "The functions were interpolated between the times by cubic splines."
    shape = {2: "straight lines", 3: "parabolas"}.get(part.n_basis, f"sums of {part.n_basis} cubic B-splines")
    return f"The functions were {shape}{', with a penalty on their curvature' * (part.n_basis > 2)}."


def _memory(fit: Record, part: Trajectory) -> str:
    if not (memory := part.memory):
        return ""
    lags = f"lag{'s' * (len(memory.lags) > 1)} {listed([f'{lag:g}' for lag in memory.lags])}"
    if memory.in_noise:
        return f"The noise was autoregressive, at {lags}."
    return f"The subject's earlier values, at {lags}, entered the linear predictor."


OF_TRAJECTORY: Sentences[Trajectory] = {
    "family": _family,
    "n_components": _components,
    "transform": lambda fit, part: (
        (how := _TRANSFORMS.get(_own(fit, "transform", part))) and f"The values were taken as {how}."
    ),
    "exposure": lambda fit, part: (
        part.name in fit.cohort_facts.exposed
        and part.family.takes_exposure
        and "Each count's expectation was proportional to its exposure."
    ),
    "scores": lambda fit, part: (
        fit.method != "raw-pca"
        and f"The scores {'could be skewed or have several modes' if part.flexible else 'were normal'}."
    ),
    "n_basis": _basis,
    "period": lambda fit, part: (
        part.period
        and f"The mean function also had {count(part.harmonics, 'harmonic')} of period {part.period:g}."
    ),
    "periodic_components": lambda fit, part: part.periodic_components and "So did the eigenfunctions.",
    "trajectory_covariates": lambda fit, part: (
        part.covariates and f"The curve was shifted by the terms {part.covariates.design.formula}."
    ),
    "memory": _memory,
    "at_least": lambda fit, part: (
        part.at_least
        and "The likelihood was conditional on the rule of entry, at least "
        f"{count(part.at_least, 'value')} above 0."
    ),
}


def _predictors(fit: Record, event: Event) -> str:
    terms = ["the scores"] * bool(fit.fitted.structure.trajectories)
    terms += [f"the covariates ({event.design.formula})"] * bool(event.design.names)
    if not terms:
        return "" if event.effects else "The hazard had no covariates."
    steady = ", with proportional hazards" * (not changing_terms(fit))
    return f"The log hazard was linear in {' and '.join(terms)}{steady}."


def _changes(fit: Record, event: Event) -> str:
    if not (changes := event.changes):
        return ""
    terms = listed([event.design.names[k] for k in changes.columns] + ["the scores"] * changes.scores)
    return (
        f"The log hazard ratios of {terms} could change over follow-up, in {len(changes.shares)} steps that "
        "follow a polynomial and are shrunk towards no change; their single values are averages over the "
        "events. Any other effects were constant."
    )


def _cure(fit: Record, event: Event) -> str:
    if not (cure := event.cure):
        return ""
    odds = (
        f"log odds linear in {cure.design.formula}" if cure.design.names else "one probability for everyone"
    )
    tail = " The baseline was held level once 95% of the events had come." * bool(event.spline.end < 1)
    return f"A subject could be cured, with {odds}; the hazard is that of the rest.{tail}"


def _baseline(fit: Record, event: Event) -> str:
    axis = "log time" if event.spline.in_log_time else "time"
    if not event.spline.knots:
        return f"The log baseline hazard was linear in {axis}."
    return (
        f"The log baseline hazard was piecewise linear in {axis}, with "
        f"{count(len(event.spline.knots), 'knot')} and a penalty on its changes of slope."
    )


def _axis(fit: Record, event: Event) -> str:
    reason = str(fit.info.get("hazard_reason", "")).partition(": ")[2]
    if not reason.startswith("the data favour"):
        return ""
    return f"That axis was chosen by comparing time with log time: {reason}"


def _landmark(fit: Record, event: Event) -> str:
    if (time := fit.data_options.get("landmark")) is None:
        return ""
    kept = "kept" if fit.data_options.get("straddling") == "keep" else "left out"
    return (
        f"Follow-up was counted from a landmark at {fit.names.duration(f'{time:g}')}, among those still "
        f"at risk; any subject whose event's interval held the landmark was {kept}."
    )


OF_EVENT: Sentences[Event] = {
    "landmark": _landmark,
    "cause": lambda fit, event: (
        event.causes
        and f"Each cause ({listed(list(event.causes))}) had its own hazard, with its own baseline and "
        "effects; any event of unknown cause could be of any of them."
    ),
    "covariates": _predictors,
    "time_varying": _changes,
    "frailty": lambda fit, event: (
        event.frailty
        and f"The {len(event.frailty.names)} levels of {event.frailty.column} each had a normal random "
        f"effect on the log hazard (a shared frailty){', the same for every cause' * bool(event.causes)}."
    ),
    "impute_missing": lambda fit, event: (
        event.imputation
        and f"Missing values of {listed([each.name for each in event.imputation.incomplete])} were taken as "
        "missing at random, and summed over within the likelihood, under a multinomial logistic model of "
        "each column's levels (or binned values) given the other covariates."
    ),
    "effects": lambda fit, event: " ".join(
        f"The log hazard had a term of our own, {effect.name}, in {design.formula}."
        for effect, design in event.effects
    ),
    "hazard_knots": _baseline,
    "hazard": _axis,
    "strata": lambda fit, event: (
        event.strata
        and f"Each of the {len(event.strata.names)} levels of {event.strata.column} had its own baseline."
    ),
    "cure": _cure,
    "left": lambda fit, event: (
        "Any event known only to lie in an interval contributed that interval's probability, and censoring "
        "was taken as uninformative."
    ),
    "resolution": lambda fit, event: (
        event.resolution and f"A recorded time t was read as the interval from t − {event.resolution:g} to t."
    ),
    "entry": lambda fit, event: (
        fit.cohort_facts.late_entry and "The likelihood was conditional on no event before a subject's entry."
    ),
    "follow_up": lambda fit, event: without_ids(fit.info.get("follow_up_reason", "")),
}

#: What each field of `Priors` is a prior for.
PRIORS = {
    "score_sd": "each score's SD",
    "correlation": "the free numbers behind the correlations",
    "mean_roughness": "the mean function's roughness (1/√h)",
    "eigenfunction_roughness": "the eigenfunctions' roughness (1/√h)",
    "mean_trend": "the mean function's level and slope",
    "noise_sd": "the noise's scale",
    "degrees_of_freedom": "the noise's degrees of freedom",
    "dispersion": "the dispersion",
    "memory": "each lag's coefficient, on an unbounded scale",
    "trajectory_effect": "each covariate's shift of the curve",
    "beta": "each score's log hazard ratio per SD of its trajectory's first score",
    "inflation": "a further factor on these, in the log of their inflation by unmeasured risk",
    "eta": "each covariate's log hazard ratio",
    "hazard_roughness": "the SD of the log baseline hazard's changes of slope",
    "hazard_level": "the log baseline hazard's level",
    "hazard_rise": "its total rise",
    "score_shape": "the terms of each score's departure from the normal",
    "zero_probability": "the log odds of an extra zero",
    "change_sd": "the SD of each effect's change over follow-up",
    "cure": "the coefficients of the log odds of cure",
    "frailty_sd": "the SD of the frailty",
    "imputation": "the coefficients of the incomplete covariates' models",
}
