"""The risk: a subject's log hazard less the baseline's."""

from collections.abc import Iterable

from bayesjm.model.arrays import Array, combine, namespace, stack
from bayesjm.model.event.predictors import Form, Membership, Predictors
from bayesjm.model.parameters import Parameters


def log_relative_hazard(subjects: Predictors, parameters: Parameters, scores: Array | None) -> Array:
    """Give ξ_i'β + Z_i'η, any further effects and any site's frailty; without scores, at ξ_i = 0.

    With a `Form` it has shape (..., causes, steps, subjects).
    """
    risk = fixed_risk(subjects, parameters)
    return risk if scores is None else risk + score_risk(subjects.form, parameters, scores)


def fixed_risk(subjects: Predictors, parameters: Parameters) -> Array:
    """Give the part that holds no score."""
    others, at = [_frailty(subjects.site, parameters)] if subjects.site else [], 0
    for each in subjects.effects:
        own = each.effect.own_values(parameters.effects[..., at:], 1) if each.effect.parameters else []
        others.append(each.effect.log_hazard_ratio(each.columns, own))
        at += len(own)
    if (form := subjects.form) is None:
        return sum(others, parameters.eta @ subjects.covariates)
    risk = (in_rows(parameters.eta, form.n_causes, form.n_columns) @ subjects.covariates)[..., None, :]
    if subjects.changing is not None:
        risk = (
            risk
            + by_step(form.shapes, form.n_causes, parameters.eta_change, form.n_changing) @ subjects.changing
        )
    return sum((each[..., None, None, :] for each in others), risk)


def score_risk(form: Form | None, parameters: Parameters, scores: Array) -> Array:
    """Give the scores' part. Their changes are held for one standard deviation of each."""
    if form is None:
        return combine(parameters.beta, scores)
    effects = in_rows(parameters.beta, form.n_causes, scores.shape[-2])[..., None, :]
    if form.scores_change:
        sd = namespace(parameters.eigenvalue).sqrt(parameters.eigenvalue)[..., None, None, :]
        effects = effects + by_step(form.shapes, form.n_causes, parameters.beta_change, scores.shape[-2]) / sd
    return combine(effects, scores[..., None, None, :, :])


def _frailty(site: Membership, parameters: Parameters) -> Array:
    """Give it less the fitted sites' mean, so that the baseline is the average site's."""
    own = parameters.frailty[..., site.index]
    if site.new is not None:
        xp = namespace(own)
        own = xp.where(site.new > 0, xp.exp(parameters.frailty_sd) * site.standard, own)
    return own - parameters.frailty.mean(axis=-1)[..., None]


def in_rows(vector: Array, count: int, size: int) -> Array:
    """Cut the last axis into ``count`` rows of ``size``; compiled code has no reshape."""
    return stack([vector[..., k * size : (k + 1) * size] for k in range(count)], -2)


def by_step(shapes: Iterable[Array], n_causes: int, weights: Array, size: int) -> Array:
    """Give the changes in ``size`` effects, of shape (..., causes, steps, size), from ``shapes`` by step.

    Their ``weights`` run over causes, then shapes, then effects.
    """
    shapes = list(shapes)
    whole = len(shapes) * size
    each = [
        sum(
            shape[:, None] * weights[..., None, k * whole + m * size :][..., :size]
            for m, shape in enumerate(shapes)
        )
        for k in range(n_causes)
    ]
    return stack(each, -3)
