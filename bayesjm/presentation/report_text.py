"""The report's sentences: the verdict, and a draft of a methods section."""

import numpy as np

from bayesjm.graph.structure import Event, Trajectory
from bayesjm.results.convergence import LARGEST_DIVERGENT_SHARE, LARGEST_R_HAT, SMALLEST_ESS
from bayesjm.results.record import Record

_METHODS = {
    "nuts": "full Bayes (NUTS)",
    "mcem": "Monte Carlo EM",
    "two-stage": "two stages",
    "raw-pca": "raw PCA in two stages",
    "laplace": "the Laplace approximation",
}
_FAMILIES = {
    "gaussian": "Gaussian",
    "student_t": "Student t",
    "bernoulli": "Bernoulli, with a logit link,",
    "binomial": "binomial, with a logit link,",
    "poisson": "Poisson, with a log link,",
    "negative_binomial": "negative binomial, with a log link,",
}
_AS_KNOWN = (
    "and the event model was then fitted with the scores taken as known, which tends to shrink the effects "
    "towards 0."
)
_ESTIMATION = {
    "mcem": "The penalised likelihood was maximised by Monte Carlo EM, with Metropolis-Hastings draws of any scores.",
    "two-stage": f"The trajectories were fitted alone, scores were predicted by conditional expectation, {_AS_KNOWN}",
    "raw-pca": f"Scores came from unsmoothed principal components of the trajectories, {_AS_KNOWN}",
    "laplace": "The posterior was approximated by a normal law around its mode.",
}


def title(fit: Record) -> str:
    """Name the model and the method."""
    structure = fit._structure
    model = "Joint model" if structure.trajectories else "Interval-censored regression"
    return f"{model if structure.event else 'Functional PCA'}, fitted by {_METHODS[fit.method]}"


def cohort(fit: Record) -> str:
    """Count the subjects, their values and their outcomes."""
    data = fit.data
    parts = [_count(data.n_subjects, "subject")]
    for name, curves in data.curves.items():
        parts.append(_count(len(curves.time), "observation") + f" of {name}" * (name != "value"))
    if outcomes := data.outcomes:
        exact, censored = (outcomes.left == outcomes.right).sum(), np.isinf(outcomes.right).sum()
        within = data.n_subjects - exact - censored
        parts.append(
            f"{_count(exact, 'event')} at a known time, {within:,} in an interval, {censored:,} right-censored"
        )
        if late := (outcomes.entry > 0).sum():
            parts.append(f"{late:,} entered late")
    return "; ".join(parts) + "."


def verdict(fit: Record) -> tuple[str, str]:
    """Give a headline on convergence, and the evidence for it."""
    headline = (
        "The fit converged." if fit.converged else "The fit did not converge. Do not rely on its numbers."
    )
    if fit.converged and fit.problems:
        headline = "The fit converged, with cautions."
    took = f"It took {fit.seconds:,.1f} seconds, compilation aside."
    if fit.method == "nuts":
        table = fit.diagnostics()
        smallest = np.min(table[["ess_bulk", "ess_tail"]].to_numpy())
        return headline, (
            f"The largest R-hat is {np.max(table['r_hat'].to_numpy()):.3f} (limit {LARGEST_R_HAT}), the smallest "
            f"effective sample size is {smallest:,.0f} ({SMALLEST_ESS} needed), and {fit.info['n_divergent']:,} of "
            f"{fit.info['n_transitions']:,} transitions diverged (limit {LARGEST_DIVERGENT_SHARE:.1%}). {took}"
        )
    if "history" in fit.tables:
        last = fit.tables["history"].iloc[-1]
        return headline, (
            f"After {_count(int(last['iteration']), 'iteration')} the largest step was {last['step']:.2g} standard "
            f"errors, with a Monte Carlo error of {last['step_error']:.2g}. {took}"
        )
    return headline, took


def methods(fit: Record) -> list[str]:
    """Describe the model and its fitting, a paragraph for each part."""
    structure = fit._structure
    paragraphs = [_trajectory(part, smoothed=fit.method != "raw-pca") for part in structure.trajectories]
    if len(structure.trajectories) > 1:
        paragraphs[-1] += " Scores of different trajectories were allowed to correlate."
    if reason := fit.info.get("components_reason"):
        paragraphs.append(str(reason))
    if structure.event:
        paragraphs.append(_event(structure.event, fit))
    software = f"The software was bayesjm {fit.versions['bayesjm']}, for the model of Ye, Li and Guan (2015)."
    return [*paragraphs, f"{_estimation(fit)} {software}"]


def _trajectory(part: Trajectory, *, smoothed: bool) -> str:
    name = "the trajectory" if part.name == "value" else part.name
    return (
        f"Values of {name}, at times from {part.window[0]:.4g} to {part.window[1]:.4g}, were modelled as "
        f"{_FAMILIES.get(part.family_name, part.family_name)} around a curve for each subject: a mean function "
        f"plus {_count(part.n_components, 'principal component')} with normal scores. The functions were "
        f"combinations of {part.n_basis} cubic B-splines{', with a penalty on their curvature' * smoothed}. Each "
        "eigenfunction has a squared integral of 1, and a positive integral against s²(1 − s)⁴, where s runs "
        "over the window from 0 to 1."
    )


def _event(event: Event, fit: Record) -> str:
    terms = ["the scores"] * bool(fit._structure.n_components)
    terms += [f"the covariates {', '.join(event.design.names)}"] * bool(event.design.names)
    sentences = [
        f"The event followed a proportional hazards model in {' and '.join(terms)}."
        if terms
        else "The hazard had no predictors.",
        f"The log baseline hazard was piecewise linear in {'log ' * event.spline.in_log_time}time, with "
        f"{_count(len(event.spline.knots), 'penalised knot')}, up to time {event.follow_up:.4g}.",
    ]
    if event.strata:
        sentences.append(
            f"Each level of {event.strata.column} ({', '.join(event.strata.names)}) had its own."
        )
    sentences.append(
        "An event known only to lie in an interval contributed the probability of that interval."
    )
    if event.resolution:
        sentences.append(f"An exact time t was read as the interval (t − {event.resolution:g}, t].")
    if fit.data.outcomes and fit.data.outcomes.entry.any():
        sentences.append("The likelihood was conditional on no event before a subject's entry.")
    return " ".join(sentences)


def _estimation(fit: Record) -> str:
    sizes = fit.idata["posterior"].sizes
    if fit.method == "nuts":
        return (
            f"The posterior was sampled with the No-U-Turn sampler, in {_count(sizes['chain'], 'chain')} of "
            f"{sizes['draw']:,} kept draws. Estimates are posterior means (for a hazard ratio, the exponential of "
            "its logarithm's), with central 95% intervals."
        )
    errors = "Louis' formula" if fit.method == "mcem" else "the curvature at the estimate"
    if "bootstrap" in fit.tables:
        errors = f"{_count(sizes['chain'] * sizes['draw'], 'bootstrap resample')} of the subjects"
    return (
        f"{_ESTIMATION[fit.method]} Standard errors came from {errors}. Intervals are normal, on the log scale for "
        "variances and hazard ratios, and take the smoothing and the number of components as given."
    )


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * int(n != 1)}"
