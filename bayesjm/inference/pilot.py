"""A quick estimate from the data alone, where the sampler's chart and MCEM start."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from bayesjm.graph.conditional import Site, conditional
from bayesjm.graph.likelihood import (
    combine,
    entry_logp,
    event_logp,
    latent_curve,
    log_relative_hazard,
    value_logp,
)
from bayesjm.graph.normal import Normal
from bayesjm.graph.observations import CurveArrays, EventArrays, Observations
from bayesjm.graph.parameters import Parameters, Smoothing
from bayesjm.graph.quadrature import log_sum, normal_rule
from bayesjm.graph.sites import curve_variance, fit_sites, parabola, rough_sites
from bayesjm.graph.structure import Structure, Trajectory
from bayesjm.splines.hazard import HazardSpline

_WEIGHT_RANGE = (1e-8, 1.0)


@dataclass(frozen=True)
class Pilot:
    """Rough values of the parameters and smoothing weights.

    Attributes
    ----------
    parameters, smoothing
        The estimates.
    hazard_information : ndarray or None
        The data's rough information about the hazard's coefficients.
    """

    parameters: Parameters
    smoothing: Smoothing
    hazard_information: np.ndarray | None


@dataclass(frozen=True)
class Fpca:
    """One trajectory's rough functional PCA.

    Attributes
    ----------
    parameters : Parameters
        The estimates.
    weights, scores : ndarray
        (h_μ, h_ψ), and each subject's expected scores.
    df : float
        The effective number of parameters.
    """

    parameters: Parameters
    weights: np.ndarray
    scores: np.ndarray
    df: float


def pilot_estimate(structure: Structure, observations: Observations) -> Pilot:
    """Run a penalised FPCA on each trajectory, then regress the event on the uncertain scores."""
    fits = [pilot_fpca(*each) for each in zip(structure.trajectories, observations.curves, strict=True)]
    parts = [(fit.parameters, fit.weights, fit.scores) for fit in fits]
    parameters = Parameters(
        mean=tuple(each.mean[0] for each, _, _ in parts),
        eigenvectors=tuple(each.eigenvectors[0] for each, _, _ in parts),
        nuisance=tuple(each.nuisance[0] for each, _, _ in parts),
        eigenvalue=np.concatenate([np.zeros(0)] + [each.eigenvalue for each, _, _ in parts]),
    )
    if len(parts) > 1:
        standard = np.vstack([scores / np.sqrt(each.eigenvalue)[:, None] for each, _, scores in parts])
        between = standard @ standard.T / standard.shape[1] * (structure.owner[:, None] != structure.owner)
        between /= max(1, -np.linalg.eigvalsh(between)[0] / 0.9)
        parameters = replace(parameters, correlation=np.eye(len(between)) + between)
    smoothing = Smoothing(tuple(h[0] for _, h, _ in parts), tuple(h[1] for _, h, _ in parts), None)
    if structure.event is None or observations.event is None:
        return Pilot(parameters, smoothing, None)
    alone = observations.without_event()
    normal = conditional(alone, fit_sites(alone, parameters), parameters) if parts else None
    parameters, weight, information = _event(structure, observations.event, parameters, normal)
    return Pilot(parameters, replace(smoothing, hazard=np.float64(weight)), information)


def cell_site(curve: CurveArrays, site: Site | None, nuisance: np.ndarray) -> Site:
    """Give a trajectory's site, writing out the Gaussian family's exact one."""
    if site is not None:
        return site
    weight = curve.mask * np.exp(-2 * nuisance[0])
    return Site(weight, weight * curve.value)


def weighted_gram(curve: CurveArrays, weights: np.ndarray) -> np.ndarray:
    """Give the matrix whose (a, b) block is Σ_t weights[a, b, t] B(t)B(t)'."""
    return np.block([[curve.design.T @ (curve.design * w[:, None]) for w in row] for row in weights])


def pilot_fpca(part: Trajectory, curve: CurveArrays) -> Fpca:
    """Run parameter-expanded EM on the working observations, choosing the smoothing as it goes."""
    observations, roughness = Observations((curve,), None), part.basis.roughness
    parameters = _first_guess(part, curve)
    sites, weights = rough_sites(observations, parameters), np.array([1e-6, 1e-5])
    for _ in range(30):
        sites = fit_sites(observations, parameters, sites, iterations=2)
        normal = conditional(observations, sites, parameters)
        covariance = normal.covariance()
        site = cell_site(curve, sites.curves[0], parameters.nuisance[0])
        nuisance = _update_nuisance(curve, parameters, normal.mean, covariance)

        first = np.vstack([np.ones(normal.mean.shape[1]), normal.mean])
        second = first[:, None] * first + np.pad(covariance, ((1, 0), (1, 0), (0, 0)))
        information = weighted_gram(
            curve, np.array([curve.by_time(row[:, None] * site.weight) for row in second])
        )
        target = (curve.by_time(first[:, None] * site.pull) @ curve.design).ravel()
        penalty = np.outer(weights[np.minimum(np.arange(len(first)), 1)], roughness).ravel()
        inverse = np.linalg.inv(information + np.diag(penalty + 0.04))
        rows = (inverse @ target).reshape(len(first), -1)
        weights = _update_weights(weights, rows, np.diag(inverse).reshape(rows.shape), roughness)

        # Parameter expansion: the scores' mean and covariance move into the curves.
        moments = second.mean(axis=-1)
        centre = moments[0, 1:]
        spread = np.linalg.cholesky(moments[1:, 1:] - np.outer(centre, centre))
        columns, sd, _ = np.linalg.svd(rows[1:].T @ spread, full_matrices=False)
        floor = min(0.05 / site.weight.sum(axis=0).mean(), 1.0) * 0.8 ** np.arange(len(sd))
        eigenvalue = np.maximum(sd**2, floor)
        parameters = Parameters((rows[0] + centre @ rows[1:],), (columns,), (nuisance,), eigenvalue)
    rotations = part.n_components * (part.n_components - 1) / 2
    df = float((1 - penalty * np.diag(inverse)).sum()) - rotations + len(nuisance)
    return Fpca(parameters, weights, conditional(observations, sites, parameters).mean, df)


def _first_guess(part: Trajectory, curve: CurveArrays) -> Parameters:
    roughness, size = part.basis.roughness, part.n_basis
    guess = curve.mask * curve.family.rough_curve(curve.value, curve.trials)
    gram = weighted_gram(curve, curve.by_time(curve.mask)[None, None])
    mean = np.linalg.solve(gram + np.diag(1e-5 * roughness + 1e-3), curve.by_time(guess) @ curve.design)
    zero = Parameters((mean,), (np.zeros((size, 1)),), (), np.ones(1))
    residual = curve.mask * (guess - latent_curve(curve, zero, 0, np.zeros((1, 1))))
    projected = curve.project(residual) / np.maximum(curve.mask.sum(axis=0), 1)
    projected /= (1 + 1e-5 * roughness)[:, None]
    values, vectors = eigh(projected @ projected.T / projected.shape[1] + np.diag(1e-3 / (1 + roughness)))
    keep = slice(-1, -part.n_components - 1, -1)
    nuisance = np.log([each.start for each in curve.family.nuisance])
    return Parameters((mean,), (vectors[:, keep],), (nuisance,), values[keep] + 0.01)


def _update_weights(
    weights: np.ndarray, rows: np.ndarray, variance: np.ndarray, roughness: np.ndarray
) -> np.ndarray:
    """Take a Fellner-Schall step: each weight is its penalty's degrees of freedom over the roughness."""
    updated = []
    for weight, own in zip(weights, (slice(1), slice(1, None)), strict=True):
        freedom = (1 - weight * roughness * variance[own])[:, 2:].sum()
        wanted = (freedom + 0.5) / ((roughness * rows[own] ** 2).sum() + 50)
        updated.append(np.clip(wanted, weight / 3, weight * 2))
    return np.clip(updated, *_WEIGHT_RANGE)


def _update_nuisance(
    curve: CurveArrays, parameters: Parameters, mean: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    nuisance = parameters.nuisance[0].copy()
    if not len(nuisance):
        return nuisance
    sd = np.sqrt(np.maximum(curve_variance(curve, parameters, 0, covariance), 0))
    latent = latent_curve(curve, parameters, 0, mean) + np.multiply.outer([-1, 1], sd)

    def expected(k: int, value: np.ndarray) -> np.ndarray:
        trial = np.where(np.arange(len(nuisance)) == k, value, nuisance)
        # The weak pull to the start keeps a parameter that the data leave free from running away.
        return (
            value_logp(curve, latent, trial).sum() / 2
            - (value - np.log(curve.family.nuisance[k].start)) ** 2 / 2
        )

    for k, value in enumerate(nuisance):
        site = parabola(partial(expected, k), value, np.array(0.02))
        nuisance[k] += np.clip((site.pull - site.weight * value) / (site.weight + 1), -0.5, 0.5)
    return nuisance


def _event(
    structure: Structure, event: EventArrays, parameters: Parameters, normal: Normal | None
) -> tuple[Parameters, float, np.ndarray]:
    """Maximise the event's penalised likelihood, averaged over each subject's scores, by BHHH steps."""
    assert structure.event is not None
    spline, p, m = structure.event.spline, structure.n_components, len(event.covariates)
    nodes, weights = normal_rule(1, 7, 1)

    def unpack(vector: np.ndarray) -> Parameters:
        return replace(
            parameters, beta=vector[..., :p], eta=vector[..., p : p + m], hazard=vector[..., p + m :]
        )

    def logp(vector: np.ndarray) -> np.ndarray:
        trial = unpack(vector)
        risk = log_relative_hazard(event.covariates, trial, None)
        if normal is None:
            return event_logp(event, trial.hazard, risk) + entry_logp(event, trial)
        sd = np.sqrt((normal.standardise(trial.beta[..., None]) ** 2).sum(axis=-2))
        risk = risk + combine(trial.beta, normal.mean) + nodes[:, :, None] * sd
        terms = event_logp(event, trial.hazard, risk) + np.log(weights)[:, None, None]
        return log_sum(terms) + entry_logp(event, trial)

    leading = np.array([parameters.eigenvalue[own][0] for own in structure.component_slices])[structure.owner]
    base = np.diag(np.concatenate([leading / 8, np.full(m, 0.2), np.zeros(len(spline.penalised))]))
    base[p + m :, p + m :] = spline.to_trend @ spline.to_trend.T / 100
    penalised = np.concatenate([np.zeros(p + m), spline.penalised])
    vector = np.concatenate([np.zeros(p + m), _constant_hazard(event, spline)])
    typical = 1.0 if spline.in_log_time else 20.0
    weight, steps = typical**-2, np.vstack([np.zeros(len(vector)), 1e-6 * np.eye(len(vector))])
    for _ in range(25):
        batch = max(1, 2**15 // len(event.exact))
        values = np.vstack([logp(vector + steps[i : i + batch]) for i in range(0, len(steps), batch)])
        gradients = (values[1:] - values[0]) / 1e-6
        information, prior = gradients @ gradients.T, base + np.diag(weight * penalised)
        inverse, slope = np.linalg.inv(information + prior), gradients.sum(axis=1) - prior @ vector
        trials = vector + np.outer([0, 1.5, 1, 0.5, 0.2, 0.05], inverse @ slope)
        # A trial step may overflow; it then loses to a shorter one.
        with np.errstate(all="ignore"):
            objective = logp(trials).sum(axis=-1) - 0.5 * ((trials @ prior) * trials).sum(axis=-1)
        best = np.nanargmax(objective)
        vector, previous = trials[best], weight
        freedom = penalised @ (1 - weight * np.diag(inverse))
        weight = (freedom + 0.5) / (penalised @ vector**2 + 0.1 * typical**2)
        weight = max(weight, 0.1 * typical**-2)
        if objective[best] - objective[0] < 0.02 and abs(np.log(weight / previous)) < 0.1:
            break
    return unpack(vector), weight, (information + base)[p + m :, p + m :]


def _constant_hazard(event: EventArrays, spline: HazardSpline) -> np.ndarray:
    left, right = event.bounds.T
    failed = np.isfinite(right)
    time = np.where(failed, (left + right) / 2, left)
    events, exposure = (np.bincount(event.stratum, each, spline.n_strata) for each in (failed, time))
    return np.outer(np.log((events + 0.5) / (exposure + 0.1)), np.eye(spline.size)[0]).ravel()
