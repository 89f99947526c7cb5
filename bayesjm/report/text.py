"""The report's sentences on the computation, and a draft of a methods section."""

from collections.abc import Iterator

from bayesjm.inference.mcem.uncertainty import FEWEST_REPLICATES
from bayesjm.model.parts.inflation import has_ridge
from bayesjm.model.quantities import changing_terms
from bayesjm.model.structure import Event, Trajectory
from bayesjm.report.words import count, event_name, marker
from bayesjm.results.convergence import LARGEST_DIVERGENT_SHARE, LARGEST_R_HAT, SMALLEST_ESS
from bayesjm.results.names import capital
from bayesjm.results.record import Record

_METHODS = {
    "nuts": "full Bayes (NUTS)",
    "mcem": "Monte Carlo EM",
    "two-stage": "two stages",
    "raw-pca": "raw PCA in two stages",
    "laplace": "the Laplace approximation",
}
_ESTIMATION = {
    "mcem": "The penalised likelihood was maximised by Monte Carlo EM, with Metropolis-Hastings score draws.",
    "two-stage": "The trajectories were fitted alone, and the scores predicted by conditional expectation.",
    "raw-pca": "The scores were those of unsmoothed principal components.",
    "laplace": "The penalised likelihood was maximised directly, with the scores integrated out.",
}
_CRITERIA = {"aic": "the observed-data AIC", "bic": "the observed-data BIC", "paper_aic": "the paper's AIC"}


def question(fit: Record) -> str:
    """Say what the model relates, in the study's own names."""
    structure = fit.fitted.structure
    markers = " and ".join(marker(fit, part.name) or "the trajectory" for part in structure.trajectories)
    if not structure.event:
        return f"Patterns in {markers}"
    outcome = f"time to {event_name(fit)}"
    return capital(f"{markers} and the {outcome}" if markers else outcome)


def title(fit: Record) -> str:
    """Name the model and the method."""
    structure, method = fit.fitted.structure, _METHODS[fit.method]
    model = "Joint model" if structure.trajectories else "Interval-censored regression"
    if not structure.trajectories and fit.method != "nuts":
        method = "penalised likelihood"
    return f"{model if structure.event else 'Functional PCA'}, fitted by {method}"


def computation(fit: Record) -> str:
    """Give the evidence on convergence."""
    took = f"The fit took {fit.seconds:,.1f} seconds, compilation aside."
    if fit.method == "nuts":
        table, info = fit.diagnostics(), fit.info
        r_hat, size = table["r_hat"].to_numpy().max(), table[["ess_bulk", "ess_tail"]].to_numpy().min()
        return (
            f"The largest R-hat is {r_hat:.3f} (limit {LARGEST_R_HAT}), the smallest effective sample size "
            f"is {size:,.0f} ({SMALLEST_ESS} needed), and {info['n_divergent']:,} of "
            f"{info['n_transitions']:,} transitions diverged (limit {LARGEST_DIVERGENT_SHARE:.1%}). {took}"
        )
    if "history" in fit.tables:
        last = fit.tables["history"].iloc[-1]
        return (
            f"After {count(int(last['iteration']), 'iteration')} the largest step was {last['step']:.2g} "
            f"standard errors, with a Monte Carlo error of {last['step_error']:.2g}. {took}"
        )
    return took


def methods(fit: Record) -> list[str]:
    """Describe the model and its fitting, a paragraph for each part."""
    structure = fit.fitted.structure
    paragraphs = [_trajectory(part, fit) for part in structure.trajectories]
    if len(structure.trajectories) > 1:
        paragraphs[-1] += " Scores of different trajectories were allowed to correlate."
    if reason := fit.info.get("components_reason"):
        paragraphs.append(str(reason))
    if structure.event:
        paragraphs.append(_event(structure.event, fit))
    if added := fit.info.get("added"):
        paragraphs.append(
            f"These were added to the PyMC graph, and are not described here: {', '.join(added)}."
        )
    if changed := fit.info.get("data_set"):
        paragraphs.append(
            f"These data were set on the PyMC graph, with knots and units kept: {', '.join(changed)}."
        )
    software = f"The software was bayesjm {fit.versions['bayesjm']}, for the model of Ye, Li and Guan (2015)."
    return [*paragraphs, f"{_estimation(fit)} {software}"]


def _trajectory(part: Trajectory, fit: Record) -> str:
    name, smoothed = marker(fit, part.name) or "the trajectory", fit.method != "raw-pca"
    unit = f" {fit.names.time_unit}" if fit.names.time_unit else ""
    splines = f"were combinations of {part.n_basis} cubic B-splines, with a penalty on their curvature"
    splines = {2: "were straight lines", 3: "were parabolas, with a penalty on their curvature"}.get(
        part.n_basis, splines
    )
    law = "flexibly distributed" if part.flexible else "normal"
    return (
        f"Values of {name}, at times from {part.window[0]:.4g} to {part.window[1]:.4g}{unit}, were "
        f"modelled as {part.family.description or part.family.name} around a curve for each subject: a mean "
        f"function plus {count(part.n_components, 'principal component')} with {law} scores. The functions "
        f"{splines if smoothed else 'were interpolated between the times by cubic splines'}. Each "
        "eigenfunction has a squared integral of 1, and a positive integral against s²(1 − s)⁴, where s runs "
        f"over the window from 0 to 1.{''.join(f' {each}' for each in _diary_terms(part))}"
    )


def _diary_terms(part: Trajectory) -> Iterator[str]:
    if part.period:
        whose = "mean function and the eigenfunctions" if part.periodic_components else "mean function"
        yield f"The {whose} also had {count(part.harmonics, 'harmonic')} of period {part.period:g}."
    if part.covariates:
        yield f"The curve was shifted by the covariates {', '.join(part.covariates.design.names)}."
    if memory := part.memory:
        lags = f"lag{'s' * (len(memory.lags) > 1)} {', '.join(f'{lag:g}' for lag in memory.lags)}"
        yield (
            f"The noise was autoregressive, at {lags}."
            if memory.in_noise
            else f"The values at {lags} entered the linear predictor."
        )
    if part.at_least:
        yield f"The likelihood was conditional on at least {count(part.at_least, 'non-zero value')}."


def _event(event: Event, fit: Record) -> str:
    terms = ["the scores"] * bool(fit.fitted.structure.n_components)
    terms += [f"the covariates {', '.join(event.design.names)}"] * bool(event.design.names)
    terms += [f"the effect {effect.name} of {design.formula}" for effect, design in event.effects]
    sentences = [
        f"The time to {event_name(fit)} followed a proportional hazards model in {' and '.join(terms)}."
        if terms
        else "The hazard had no predictors.",
        f"The log baseline hazard was piecewise linear in {'log ' * event.spline.in_log_time}time, with "
        f"{count(len(event.spline.knots), 'penalised knot')}, "
        f"up to {fit.names.duration(f'{event.follow_up:.4g}')}.",
    ]
    if reason := str(fit.info.get("hazard_reason", "")).partition(": ")[2]:
        sentences.append(f"That axis was used because {reason}")
    if ended := fit.info.get("follow_up_reason"):
        sentences.append(ended)
    if event.strata:
        sentences.append(
            f"Each level of {event.strata.column} ({', '.join(event.strata.names)}) had its own."
        )
    sentences.append(
        "An event known only to lie in an interval contributed the probability of that interval."
    )
    sentences += _trial_terms(event, fit)
    if event.resolution:
        sentences.append(f"An exact time t was read as the interval (t − {event.resolution:g}, t].")
    if fit.cohort_facts.late_entry:
        sentences.append("The likelihood was conditional on no event before a subject's entry.")
    return " ".join(sentences)


def _trial_terms(event: Event, fit: Record) -> Iterator[str]:
    if event.causes:
        yield f"Each cause ({', '.join(event.causes)}) had its own baseline hazard and effects."
    if changing := changing_terms(fit.fitted.structure):
        yield f"The effects of {', '.join(changing)} were free to change over the follow-up."
    if event.cure:
        columns = (
            f", with log odds linear in {', '.join(names)}" if (names := event.cure.design.names) else ""
        )
        yield f"A share of subjects never had the event{columns}."
    if event.frailty:
        yield f"Each level of {event.frailty.column} had a normal random effect on the log hazard."
    if event.imputation:
        lacking = ", ".join(column.name for column in event.imputation.incomplete)
        yield f"Missing values of {lacking} were taken as missing at random, and integrated out in the model."


def _estimation(fit: Record) -> str:
    sizes, structure = fit.idata["posterior"].sizes, fit.fitted.structure
    if fit.method == "nuts":
        return (
            f"The posterior was sampled with the No-U-Turn sampler, in {count(sizes['chain'], 'chain')} of "
            f"{sizes['draw']:,} kept draws. Estimates are posterior means (for a hazard ratio, the "
            "exponential of its logarithm's), with central 95% intervals."
        )
    sentences, errors = [_ESTIMATION[fit.method]], "Louis' formula"
    if not structure.trajectories:
        sentences, errors = ["The penalised likelihood was maximised directly."], "its curvature"
    elif fit.method in ("two-stage", "raw-pca") and structure.event:
        sentences.append("The event model took them as known, which tends to shrink the effects towards 0.")
        errors = "each stage alone, so that those of the event model ignore the error in the scores"
    elif fit.method == "raw-pca":
        errors = "each subject's influence on the estimates"
    if criterion := fit.info.get("criterion"):
        sentences.append(
            f"Tuning values that were not fixed were chosen on a grid by {_CRITERIA[criterion]}."
        )
    if leeway := fit.info.get("hazard_leeway"):
        sentences.append(
            f"The hazard's smoothing was then relaxed, to the most flexible value (up to a set limit) whose "
            f"criterion was within {leeway:g} of the best, since a stiff hazard shrinks the effects."
        )
    if fit.method in ("mcem", "laplace") and has_ridge(structure):
        sentences.append("A further penalty offset the growth of the effects with the unmeasured risk.")
    if (kept := fit.info.get("bootstrap", 0) - fit.info.get("bootstrap_failed", 0)) >= FEWEST_REPLICATES:
        errors = f"the {kept:,} of {fit.info['bootstrap']:,} resamples of the subjects that converged"
    return (
        f"{' '.join(sentences)} Standard errors came from {errors}. Intervals are normal, on the log scale "
        "for variances and hazard ratios, and take the smoothing and the number of components as given."
    )
