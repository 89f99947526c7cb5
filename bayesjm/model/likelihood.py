"""The likelihood, written once for the graph, MCEM and prediction; the event's terms are its law's.

Every term is a log density for each subject. Scores have shape (..., p, subjects).
"""

from bayesjm.model.arrays import Array, combine, namespace
from bayesjm.model.event.law import EventLaw
from bayesjm.model.factored import FactoredSums
from bayesjm.model.observations import CurveArrays, Observations, Sums
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.families import LOG_2PI, Gaussian
from bayesjm.model.predictor import at_cells, latent_curve, noise_weights
from bayesjm.model.scores import shape
from bayesjm.model.scores.normal import factorised
from bayesjm.model.selection import entry_logp


def value_logp(curve: CurveArrays, latent: Array, nuisance: Array) -> Array:
    """Give each cell's log density, less `CurveArrays.constant`."""
    own = curve.family.own_values(nuisance, 2)
    logp = curve.family.logp(curve.value, latent, curve.trials, own)
    if curve.noise_lags is not None:
        logp = logp - at_cells(curve, namespace(nuisance).log(noise_weights(curve, nuisance)[1]))
    return curve.mask * logp


def residual_squares(sums: Sums, parameters: Parameters, index: int) -> tuple[Array, Array, Array]:
    """Give c, b and A such that a subject's squared residuals add up to c − 2 b'ξ + ξ'Aξ."""
    mean, loadings = parameters.mean[index], parameters.loadings(index)
    if isinstance(sums, FactoredSums):
        return sums.residual_squares(mean, loadings)
    both = namespace(mean).concatenate([mean[..., None, :], loadings.mT], axis=-2)
    cross = both @ sums.cross
    if sums.pattern is None:
        inner = (both @ sums.gram @ both.mT)[..., None]
    else:
        half = namespace(both).moveaxis(both[..., None, :, :] @ sums.gram, -3, -2)
        inner = (both[..., None, :, :] @ half)[..., sums.pattern]
    return (
        sums.squares - 2 * cross[..., 0, :] + inner[..., 0, 0, :],
        cross[..., 1:, :] - inner[..., 1:, 0, :],
        inner[..., 1:, 1:, :],
    )


def trajectory_logp(curve: CurveArrays, parameters: Parameters, index: int, scores: Array) -> Array:
    """Give log p(Y_i | ξ_i) for one trajectory."""
    nuisance = parameters.nuisance[index]
    if curve.sums is None:
        latent = latent_curve(curve, parameters, index, scores)
        return curve.constant + value_logp(curve, latent, nuisance).sum(axis=-2)
    constant, linear, quadratic = residual_squares(curve.sums, parameters, index)
    squares = constant + (scores * ((quadratic * scores[..., None, :, :]).sum(axis=-2) - 2 * linear)).sum(
        axis=-2
    )
    return curve.constant + Gaussian.from_squares(squares, curve.sums.count, nuisance[..., 0, None])


def score_logp(parameters: Parameters, scores: Array) -> Array:
    """Give log N(ξ_i; 0, diag(d)), with correlations between trajectories if there are several.

    With a ``score_shape`` the law has those moments, but is not normal.
    """
    xp = namespace(scores)
    if parameters.score_shape is not None:
        standard, log_root = scores / xp.sqrt(parameters.eigenvalue)[..., None], 0.0
        if parameters.correlation is not None:
            root = factorised(parameters.correlation)
            standard, log_root = root.standardise(standard), root.log_root
        log_root = log_root + 0.5 * xp.log(parameters.eigenvalue).sum(axis=-1)[..., None]
        return shape.logp(parameters.score_shape, standard).sum(axis=-2) - log_root
    log_volume = (LOG_2PI + xp.log(parameters.eigenvalue)).sum(axis=-1)
    if parameters.correlation is None:
        distance = combine(1 / parameters.eigenvalue, scores * scores)
    else:
        distance = (scores * (parameters.score_precision() @ scores)).sum(axis=-2)
        log_volume = log_volume + 2 * factorised(parameters.correlation).log_root[..., 0]
    return -0.5 * (distance + log_volume[..., None])


def subject_terms(observations: Observations, parameters: Parameters, scores: Array) -> dict[str, Array]:
    """Give the terms of the complete-data log-likelihood ℓ_C that this model has, by name."""
    terms = {}
    if observations.curves:
        each = [trajectory_logp(curve, parameters, i, scores) for i, curve in enumerate(observations.curves)]
        terms["trajectory_logp"] = sum(each[1:], each[0])
        terms["score_logp"] = score_logp(parameters, scores)
    if event := observations.event:
        law = EventLaw(event, parameters)
        terms["event_logp"] = law.logp(law.risk(scores if observations.curves else None))
        if observations.covariates_count:
            terms["covariate_logp"] = law.covariate_logp()
    if observations.rule or (event and event.entry is not None):
        terms["entry_logp"] = entry_logp(observations, parameters)
    return terms


def complete_logp(observations: Observations, parameters: Parameters, scores: Array) -> Array:
    """Give each subject's complete-data log-likelihood."""
    return sum(subject_terms(observations, parameters, scores).values())
