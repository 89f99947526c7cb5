"""A methods section, made from the fit itself."""

from collections.abc import Iterator
from typing import Any

from bayesjm.inference.mcem.uncertainty import FEWEST_REPLICATES
from bayesjm.manuscript.sentences import OF_EVENT, OF_TRAJECTORY, PRIORS, sentences
from bayesjm.manuscript.table import interval_name
from bayesjm.model.parts.inflation import has_ridge
from bayesjm.model.priors import Prior
from bayesjm.results.record import Record
from bayesjm.results.summary import tail_probabilities
from bayesjm.review.priors import stated_priors
from bayesjm.review.refits import held_smoothing
from bayesjm.review.wording import count, listed

CITATION = (
    "Ye J, Li Y, Guan Y. Joint modeling of longitudinal drug using pattern and time to first relapse in "
    "cocaine dependence treatment data. The Annals of Applied Statistics 2015;9(3):1621-1642. "
    "doi:10.1214/15-AOAS852"
)
_MAXIMISED = {
    "mcem": "The penalised likelihood was maximised by Monte Carlo EM, with Metropolis-Hastings draws of the "
    "scores.",
    "laplace": "The penalised likelihood was maximised directly, with the scores integrated out.",
    "two-stage": "The trajectories were fitted alone by penalised likelihood, and the scores predicted by "
    "their conditional expectations.",
    "raw-pca": "The scores were those of unsmoothed principal components.",
}
_CRITERIA = {"aic": "the observed-data AIC", "bic": "the observed-data BIC", "paper_aic": "Ye et al.'s AIC"}
_SMOOTHING = {
    "h_mean": "the mean function's penalty weight",
    "h_eigenfunction": "the eigenfunctions' penalty weight",
    "hazard_variance": "the variance of the baseline's changes of slope",
}
_LAWS = {"StudentT": "Student-t", "HalfNormal": "half-normal", "HalfStudentT": "half-Student-t"}
_LAWS |= {"LogNormal": "log-normal", "InverseGamma": "inverse-gamma"}
_ARGUMENTS = {"nu": "df", "mu": "location", "sigma": "scale", "lam": "rate", "alpha": "shape", "beta": "rate"}
_PACKAGES = {"pymc": "PyMC", "pytensor": "PyTensor", "arviz": "ArviZ", "numpy": "NumPy"}
_CONCERNS = {
    "IdentifiabilityWarning": "that the data say little about part of the model",
    "ModelWarning": "that the data depart from the model",
}


def methods(fit: Record, *, level: float) -> str:
    """Do the work of `Fit.methods`."""
    tail_probabilities(level)
    parts = _model(fit), _priors(fit) if fit.method == "nuts" else (), _estimation(fit, level)
    paragraphs = [" ".join(part) for part in parts]
    software = f"The bayesjm developers. bayesjm, version {fit.versions['bayesjm']}. Python package."
    return "\n\n".join([*filter(None, paragraphs), f"[1] {CITATION}", f"[2] {software}"])


def _model(fit: Record) -> Iterator[str]:
    structure, subjects = fit.fitted.structure, count(fit.cohort_facts.n_subjects, "subject")
    event = f"the time to {fit.names.event or 'the event'}"
    if structure.event and structure.event.causes:
        event = "the time to the first of several competing events"
    if not structure.event:
        yield f"We analysed {subjects} by functional principal component analysis, after Ye et al. [1]."
    elif not structure.trajectories:
        yield f"We analysed {event} in {subjects} by hazard regression, after Ye et al. [1]."
    else:
        kind = "two-stage version of the joint" if fit.method in ("two-stage", "raw-pca") else "joint"
        yield (
            f"We analysed {subjects} with a {kind} model after Ye et al. [1], in which functional principal "
            f"components of each subject's history predict {event}."
        )
    for part in structure.trajectories:
        yield from sentences(OF_TRAJECTORY, fit, part)
    if len(structure.trajectories) > 1:
        yield "The scores of different trajectories could be correlated."
    if structure.event:
        yield from sentences(OF_EVENT, fit, structure.event)
    if added := fit.info.get("added"):
        yield f"The model also had these terms of our own: {listed(added)}."
    if changed := fit.info.get("data_set"):
        yield f"These data were replaced after the knots and units had been set: {listed(changed)}."


def _law(prior: Prior) -> str:
    names = _ARGUMENTS | ({"beta": "scale"} if prior.distribution == "InverseGamma" else {})
    names |= {"mu": "log-mean", "sigma": "log-SD"} if prior.distribution == "LogNormal" else {}
    names |= {"mu": "mean", "sigma": "SD"} if prior.distribution == "Normal" else {}

    def written(value: Any) -> str:
        return f"[{', '.join(f'{each:g}' for each in value)}]" if isinstance(value, tuple) else f"{value:g}"

    given = ", ".join(f"{names[key]} {written(value)}" for key, value in prior.parameters)
    return f"{_LAWS.get(prior.distribution, prior.distribution.lower())} ({given})"


def _priors(fit: Record) -> Iterator[str]:
    structure, event = fit.fitted.structure, fit.fitted.structure.event
    meanings = dict(PRIORS)
    if event and event.whitened_prior:
        meanings["eta"] = (
            "log hazard ratios of standardised, uncorrelated combinations of the covariates (narrower for a "
            "small group)"
        )
    each = [f"{meanings.get(name, name)}, {_law(prior)}" for name, prior in stated_priors(fit).items()]
    scaled = ["the window"] * bool(structure.trajectories) + ["follow-up"] * bool(event)
    standard = ["covariates"] * bool(
        (event and event.scale) or any(p.covariates for p in structure.trajectories)
    )
    standard += ["continuous values"] * any(part.family.has_unit for part in structure.trajectories)
    yield (
        f"Priors were stated with {listed(scaled)} scaled to run from 0 to 1"
        f"{f', and {listed(standard)} standardised' if standard else ''}: {'; '.join(each)}."
    )


def _estimation(fit: Record, level: float) -> Iterator[str]:
    for kind, value in held_smoothing(fit).items():
        given = list(value.items()) if isinstance(value, dict) else [("", value)]
        several = len(fit.fitted.structure.trajectories) > 1
        values = listed([f"{h:.3g}{f' for {name}' * bool(name and several)}" for name, h in given])
        yield f"We fixed {_SMOOTHING.get(kind, kind)} at {values}."
    yield from (_sampling if fit.method == "nuts" else _maximising)(fit, interval_name(fit, level))
    yield (
        "The fit passed the software's checks of convergence."
        if fit.converged
        else "THE FIT DID NOT CONVERGE."
    )
    if concerns := [
        text for name, text in _CONCERNS.items() if any(c.__name__ == name for c, _ in fit.warnings)
    ]:
        yield f"The software warned {' and '.join(concerns)}."
    used = [key for key in fit.versions if key != "bayesjm"]
    if fit.method != "nuts" or fit.info.get("nuts_sampler", "nutpie") != "nutpie":
        used = [key for key in used if key != "nutpie"]
    versions = listed([f"{_PACKAGES.get(key, key)} {fit.versions[key]}" for key in used])
    seed = fit.info.get("random_seed")
    yield (
        f"We used bayesjm {fit.versions['bayesjm']} [2], with {versions}"
        f"{'' if seed is None else f', and the random seed {seed}'}."
    )


def _sampling(fit: Record, interval: str) -> Iterator[str]:
    info, sizes, table = fit.info, fit.idata["posterior"].sizes, fit.diagnostics()
    settings = [f"{info['tune']:,} warm-up iterations"] if "tune" in info else []
    settings += [f"a target acceptance rate of {info['target_accept']:g}"] if "target_accept" in info else []
    settings += [f"one iteration in {info['thin']} kept"] if info.get("thin", 1) > 1 else []
    yield (
        f"The posterior was sampled with the No-U-Turn sampler, in {count(sizes['chain'], 'chain')} of "
        f"{sizes['draw']:,} draws{f', with {listed(settings)}' if settings else ''}."
    )
    if (attempts := info.get("attempts", 1)) > 1:
        yield f"That run followed {count(attempts - 1, 'shorter one')} that had not converged."
    yield (
        f"Estimates are posterior means (for a ratio, on the log scale), with central {interval}s. "
        f"The largest R-hat was {table['r_hat'].to_numpy().max():.3f}, the smallest bulk and tail effective "
        f"sample sizes were {table['ess_bulk'].to_numpy().min():,.0f} and "
        f"{table['ess_tail'].to_numpy().min():,.0f}, and {info['n_divergent']:,} of "
        f"{info['n_transitions']:,} transitions diverged."
    )


def _maximising(fit: Record, interval: str) -> Iterator[str]:
    structure, info, errors = fit.fitted.structure, fit.info, "the observed information, by Louis' formula"
    if not structure.trajectories:
        yield "The penalised likelihood was maximised directly."
        errors = "the observed information"
    else:
        yield _MAXIMISED[fit.method]
        if fit.method in ("two-stage", "raw-pca") and structure.event:
            yield "The event's model took them as known, which tends to shrink the effects."
            errors = "each stage alone, so they ignore the error in the scores"
        elif fit.method == "raw-pca":
            errors = "each subject's influence on the estimates"
    yield "No priors were used."
    if fit.method in ("mcem", "laplace") and has_ridge(structure):
        yield "A further penalty offset the growth of the effects with the unmeasured part of the risk."
    if (event := structure.event) and (event.frailty or event.changes):
        what = listed(["frailties"] * bool(event.frailty) + ["changes in the effects"] * bool(event.changes))
        yield f"The {what} were integrated out by Laplace's method, with a weak penalty on their SD."
    if event and event.cure:
        yield "The log odds of cure had a weak ridge penalty."
    if criterion := info.get("criterion"):
        what = "Other smoothing" if held_smoothing(fit) else "Smoothing"
        yield f"{what} was chosen on a grid by {_CRITERIA[criterion]}."
    elif fit.method == "laplace":
        yield "Smoothing was not selected, but held at given values or at a preliminary fit's."
    if leeway := info.get("hazard_leeway"):
        yield (
            "The baseline's smoothing was then relaxed to the most flexible value, up to a set limit, whose "
            f"criterion was within {leeway:g} of the best."
        )
    if (kept := info.get("bootstrap", 0) - info.get("bootstrap_failed", 0)) >= FEWEST_REPLICATES:
        errors = f"{info['bootstrap']:,} bootstrap resamples of the subjects, of which {kept:,} converged"
    yield (
        f"Standard errors came from {errors}. The {interval}s of parameters are normal (for ratios and "
        "variances, on the log scale), and take the smoothing"
        f"{' and the number of components' * bool(structure.trajectories)} as given."
    )
    if (history := fit.tables.get("history")) is not None:
        last = history.iloc[-1]
        yield (
            f"After {count(int(last['iteration']), 'iteration')} the largest step was {last['step']:.2g} "
            f"standard errors, with a Monte Carlo error of {last['step_error']:.2g}."
        )
