"""The likelihood and its penalties, written once for the graph, MCEM and prediction.

Every term is a log density for each subject. Scores have shape (..., p, subjects).
"""

import numpy as np

from bayesjm.graph.arrays import Array, namespace
from bayesjm.graph.families import LOG_2PI, Gaussian
from bayesjm.graph.hazard import integrate
from bayesjm.graph.normal import factorised
from bayesjm.graph.observations import CurveArrays, EventArrays, Observations, Sums
from bayesjm.graph.parameters import Parameters, Smoothing

# The trapezoid rule converges geometrically here; its error is near exp(−π² / (0.2 sd)).
_ENTRY_NODES = np.linspace(-8, 8, 81)[:, None]
_ENTRY_LOG_WEIGHTS = -(_ENTRY_NODES**2) / 2 - np.log(np.exp(-(_ENTRY_NODES**2) / 2).sum())


def combine(weights: Array, scores: Array) -> Array:
    """Give w'ξ_i for each subject."""
    return (weights[..., :, None] * scores).sum(axis=-2)


def functions_at_cells(curve: CurveArrays, parameters: Parameters, index: int) -> tuple[Array, Array]:
    """Give μ and ψ at the table's cells, of shapes (..., rows, subjects) and (..., p, rows, subjects).

    When subjects share their times, the last axis is left out.
    """
    basis = curve.design.T if curve.slot is None else curve.design_by_row
    mean, functions = parameters.mean[index] @ basis, parameters.loadings(index).mT @ basis
    return (mean, functions) if curve.slot is None else (mean[..., curve.slot], functions[..., curve.slot])


def latent_curve(curve: CurveArrays, parameters: Parameters, index: int, scores: Array) -> Array:
    """Give X_i(t_ij) = μ(t_ij) + ψ(t_ij)'ξ_i at the table's cells."""
    mean, functions = functions_at_cells(curve, parameters, index)
    if curve.slot is None:
        return mean[..., None] + functions.mT @ scores
    return mean + (functions * scores[..., None, :]).sum(axis=-3)


def value_logp(curve: CurveArrays, latent: Array, nuisance: Array) -> Array:
    """Give each cell's log density, less `CurveArrays.constant`."""
    own = [nuisance[..., k, None, None] for k in range(len(curve.family.nuisance))]
    return curve.mask * curve.family.kernel(curve.value, latent, curve.trials, own)


def residual_squares(sums: Sums, parameters: Parameters, index: int) -> tuple[Array, Array, Array]:
    """Give c, b and A such that a subject's squared residuals add up to c − 2 b'ξ + ξ'Aξ."""
    mean, loadings = parameters.mean[index], parameters.loadings(index)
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
    if curve.sums is None or not isinstance(curve.family, Gaussian):
        latent = latent_curve(curve, parameters, index, scores)
        return curve.constant + value_logp(curve, latent, nuisance).sum(axis=-2)
    constant, linear, quadratic = residual_squares(curve.sums, parameters, index)
    squares = constant + (scores * ((quadratic * scores[..., None, :, :]).sum(axis=-2) - 2 * linear)).sum(
        axis=-2
    )
    return curve.constant + curve.family.from_squares(squares, curve.sums.count, nuisance[..., 0, None])


def score_logp(parameters: Parameters, scores: Array) -> Array:
    """Give log N(ξ_i; 0, diag(d)), with correlations between trajectories if there are several."""
    xp = namespace(scores)
    log_volume = (LOG_2PI + xp.log(parameters.eigenvalue)).sum(axis=-1)
    if parameters.correlation is None:
        distance = combine(1 / parameters.eigenvalue, scores * scores)
    else:
        distance = (scores * (parameters.score_precision() @ scores)).sum(axis=-2)
        log_volume = log_volume + 2 * factorised(parameters.correlation).log_root[..., 0]
    return -0.5 * (distance + log_volume[..., None])


def log_relative_hazard(covariates: Array, parameters: Parameters, scores: Array | None) -> Array:
    """Give ξ_i'β + Z_i'η, or Z_i'η alone without scores."""
    fixed = parameters.eta @ covariates
    return fixed if scores is None else fixed + combine(parameters.beta, scores)


def censored_logp(totals: Array, log_hazard: Array, risk: Array, exact: Array, interval: Array) -> Array:
    """Give the log-likelihood of an exact, interval-censored or right-censored time.

    ``totals`` and ``log_hazard`` come from `integrate` over (0, left] and (left, right].
    """
    xp = namespace(totals, risk)
    relative = xp.exp(risk)
    # Others get a harmless 1 here, because the logarithm of their empty interval would spoil gradients.
    within = interval * totals[..., 1, :] * relative + (1 - interval)
    fails_within = xp.log(-xp.expm1(-within))
    return exact * (log_hazard[..., 0, :] + risk) - totals[..., 0, :] * relative + interval * fails_within


def event_logp(event: EventArrays, hazard: Array, risk: Array) -> Array:
    """Give log p(T_i | ξ_i, Z_i), where ``risk`` is the log relative hazard."""
    return censored_logp(*integrate(event.spans, hazard), risk, event.exact, event.interval)


def entry_logp(event: EventArrays, parameters: Parameters) -> Array:
    """Give −log P(T_i > entry_i | Z_i), the scores integrated out; zero without delayed entry."""
    if event.entry is None:
        return 0.0
    xp = namespace(parameters.hazard)
    total = integrate(event.entry, parameters.hazard)[0]
    total = total * xp.exp(log_relative_hazard(event.covariates, parameters, None))
    if not parameters.mean:
        return total
    beta = parameters.beta
    variance = (beta[..., :, None] * parameters.score_covariance() * beta[..., None, :]).sum(axis=(-2, -1))
    # The square root has no derivative at β = 0.
    sd = xp.sqrt(variance + 1e-10)[..., None]
    # The nodes are centred near the integrand's peak, −W(total sd²) / sd for Lambert's W.
    rough = xp.log1p(total * sd**2)
    centre = -rough * (1 - xp.log1p(rough) / (2 + rough)) / sd
    there, growth = total * xp.exp(sd * centre), xp.expm1(sd[..., None] * _ENTRY_NODES)
    terms = xp.exp(_ENTRY_LOG_WEIGHTS - centre[..., None, :] * _ENTRY_NODES - there[..., None, :] * growth)
    return there + centre**2 / 2 - xp.log(terms.sum(axis=-2))


def subject_terms(observations: Observations, parameters: Parameters, scores: Array) -> dict[str, Array]:
    """Give the terms of the complete-data log-likelihood ℓ_C that this model has, by name."""
    terms = {}
    if observations.curves:
        each = [trajectory_logp(curve, parameters, i, scores) for i, curve in enumerate(observations.curves)]
        terms["trajectory_logp"] = sum(each[1:], each[0])
        terms["score_logp"] = score_logp(parameters, scores)
    if event := observations.event:
        risk = log_relative_hazard(event.covariates, parameters, scores if observations.curves else None)
        terms["event_logp"] = event_logp(event, parameters.hazard, risk)
        if event.entry is not None:
            terms["entry_logp"] = entry_logp(event, parameters)
    return terms


def complete_logp(observations: Observations, parameters: Parameters, scores: Array) -> Array:
    """Give each subject's complete-data log-likelihood."""
    return sum(subject_terms(observations, parameters, scores).values())


def penalties(
    parameters: Parameters, smoothing: Smoothing, roughness: tuple[Array, ...], penalised: Array | None
) -> dict[str, Array]:
    """Give what ℓ_P takes from ℓ_C: ½ (h_μ θ_μ'Jθ_μ + h_ψ Σ θ_l'Jθ_l), and b'b / (2σ_b²).

    ``roughness`` is each trajectory's diagonal of J, and ``penalised`` marks b among the hazard's terms.
    """
    terms = {}
    if roughness:
        terms["roughness_penalty"] = 0.5 * sum(
            smoothing.mean[i] * (diagonal * parameters.mean[i] ** 2).sum(axis=-1)
            + smoothing.eigenfunction[i]
            * (diagonal[:, None] * parameters.eigenvectors[i] ** 2).sum(axis=(-2, -1))
            for i, diagonal in enumerate(roughness)
        )
    if penalised is not None:
        terms["hazard_penalty"] = 0.5 * smoothing.hazard * (penalised * parameters.hazard**2).sum(axis=-1)
    return terms
