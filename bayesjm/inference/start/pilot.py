"""A quick estimate from the data alone, where NUTS and MCEM start."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from bayesjm.inference.start.pilot_event import EventPilot
from bayesjm.inference.start.pilot_trials import pilot_of_event
from bayesjm.model.arrays import Array
from bayesjm.model.likelihood import value_logp
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parameters import EIGENFUNCTION, HAZARD, MEAN, Parameters, Weights
from bayesjm.model.predictor import at_cells, filtered, functions_at_cells, latent_curve, offset_at_cells
from bayesjm.model.scores.conditional import Site, conditional
from bayesjm.model.scores.normal import Normal
from bayesjm.model.scores.shape import N_TERMS
from bayesjm.model.scores.working import cell_site, curve_variance, fit_sites, parabola, rough_sites
from bayesjm.model.structure import Structure, Trajectory

_WEIGHT_RANGE = (1e-8, 1.0)


@dataclass(frozen=True)
class Pilot:
    """Rough values of the parameters and smoothing weights.

    Attributes
    ----------
    parameters, weights
        The estimates.
    information : tuple of float
        For each trajectory, what an average subject's values say about a score.
    scores : Normal or None
        The law of each subject's scores, given their trajectories.
    event : EventPilot or None
        The regression of the event on them.
    """

    parameters: Parameters
    weights: Weights
    information: tuple[float, ...]
    scores: Normal | None
    event: EventPilot | None = None

    def with_event(self, structure: Structure, observations: Observations) -> "Pilot":
        """Regress the event, if there is one, on the uncertain scores."""
        if observations.event is None:
            return self
        event = pilot_of_event(structure, observations.event, self.parameters, self.scores)
        weights = self.weights | {(HAZARD, 0): float(event.weight)}
        return replace(self, parameters=event.parameters, weights=weights, event=event)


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
    return pilot_curves(structure, observations).with_event(structure, observations)


def pilot_curves(structure: Structure, observations: Observations) -> Pilot:
    """Do the part of `pilot_estimate` that does not look at the event."""
    fits = [pilot_fpca(*each) for each in zip(structure.trajectories, observations.curves, strict=True)]
    parts = [(fit.parameters, fit.weights, fit.scores) for fit in fits]
    parameters = Parameters(
        mean=tuple(each.mean[0] for each, _, _ in parts),
        eigenvectors=tuple(each.eigenvectors[0] for each, _, _ in parts),
        nuisance=tuple(each.nuisance[0] for each, _, _ in parts),
        eigenvalue=np.concatenate([np.zeros(0)] + [each.eigenvalue for each, _, _ in parts]),
    )
    if structure.flexible:
        parameters = replace(parameters, score_shape=np.zeros((structure.n_components, N_TERMS)))
    if len(parts) > 1:
        standard = np.vstack([scores / np.sqrt(each.eigenvalue)[:, None] for each, _, scores in parts])
        between = standard @ standard.T / standard.shape[1] * (structure.owner[:, None] != structure.owner)
        between /= max(1, -np.linalg.eigvalsh(between)[0] / 0.9)
        parameters = replace(parameters, correlation=np.eye(len(between)) + between)
    smoothing = {
        (kind, i): float(fit.weights[k])
        for k, kind in enumerate((MEAN, EIGENFUNCTION))
        for i, fit in enumerate(fits)
    }
    if not parts:
        return Pilot(parameters, smoothing, (), None)
    alone = observations.without_event()
    sites = fit_sites(alone, parameters)
    information = tuple(
        float(cell_site(*each).weight.sum(axis=0).mean())
        for each in zip(alone.curves, sites.curves, parameters.nuisance, strict=True)
    )
    return Pilot(parameters, smoothing, information, conditional(alone, sites, parameters))


def pilot_fpca(part: Trajectory, curve: CurveArrays) -> Fpca:
    """Run parameter-expanded EM on the working observations, choosing the smoothing as it goes."""
    observations, basis = Observations((curve,), None), part.basis
    roughness = np.array([basis.roughness, *[basis.component_roughness] * part.n_components])
    parameters = _first_guess(part, curve)
    sites, weights = rough_sites(observations, parameters), np.array([1e-6, 1e-5])
    for _ in range(30):
        sites = fit_sites(observations, parameters, sites, iterations=2)
        normal = conditional(observations, sites, parameters)
        covariance = normal.covariance()
        site = cell_site(curve, sites.curves[0], parameters.nuisance[0])
        nuisance, plain = (
            _update_nuisance(curve, parameters, normal.mean, covariance),
            filtered(curve, parameters.nuisance[0]),
        )
        if (offset := offset_at_cells(curve, parameters.nuisance[0])) is not None:
            nuisance += _linear_step(curve, parameters, site, normal)
            site = Site(site.weight, site.pull - site.weight * offset)

        first = np.vstack([np.ones(normal.mean.shape[1]), normal.mean])
        second = first[:, None] * first + np.pad(covariance, ((1, 0), (1, 0), (0, 0)))
        information = plain.gram(np.array([curve.by_time(row[:, None] * site.weight) for row in second]))
        target = (curve.by_time(first[:, None] * site.pull) @ plain.design).ravel()
        penalty = (weights[np.minimum(np.arange(len(first)), 1), None] * roughness).ravel()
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
    # A term that a user adds to the graph for β must meet the signs that the fit will report.
    parameters = replace(parameters, eigenvectors=(columns * part.basis.conventional_sign(columns),))
    rotations = part.n_components * (part.n_components - 1) / 2
    df = float((1 - penalty * np.diag(inverse)).sum()) - rotations + len(nuisance)
    return Fpca(parameters, weights, conditional(observations, sites, parameters).mean, df)


def _first_guess(part: Trajectory, curve: CurveArrays) -> Parameters:
    roughness, nuisance = part.basis.roughness, part.own_start
    exposure = 0 if curve.log_exposure is None else curve.log_exposure
    guess = curve.mask * (curve.family.rough_curve(curve.value, curve.trials) - exposure)
    gram = curve.information(curve.mask)
    mean = np.linalg.solve(gram + np.diag(1e-5 * roughness + 1e-3), curve.by_time(guess) @ curve.design)
    residual, roughness = (
        guess - curve.mask * at_cells(curve, curve.design @ mean),
        part.basis.component_roughness,
    )
    projected = curve.project(residual) / np.maximum(curve.mask.sum(axis=0), 1)
    projected /= (1 + 1e-5 * roughness)[:, None]
    values, vectors = eigh(projected @ projected.T / projected.shape[1] + np.diag(1e-3 / (1 + roughness)))
    keep = slice(-1, -part.n_components - 1, -1)
    return Parameters((mean,), (vectors[:, keep],), (nuisance,), values[keep] + 0.01)


def _update_weights(
    weights: np.ndarray, rows: np.ndarray, variance: np.ndarray, roughness: np.ndarray
) -> np.ndarray:
    """Take a Fellner-Schall step: each weight is its penalty's degrees of freedom over the roughness."""
    updated = []
    for weight, own in zip(weights, (slice(1), slice(1, None)), strict=True):
        freedom = (1 - weight * roughness[own] * variance[own])[:, 2:].sum()
        wanted = (freedom + 0.5) / ((roughness[own] * rows[own] ** 2).sum() + 50)
        updated.append(np.clip(wanted, weight / 3, weight * 2))
    return np.clip(updated, *_WEIGHT_RANGE)


def _update_nuisance(
    curve: CurveArrays, parameters: Parameters, mean: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Step in the family's parameters, and in those of any autoregressive noise, one at a time."""
    nuisance, starts = parameters.nuisance[0].copy(), [each.held_start for each in curve.family.parameters]
    n_family = len(starts)
    starts += [0.0] * (len(curve.memory.lags) if curve.memory and curve.memory.in_noise else 0)

    def two_points(own: np.ndarray) -> np.ndarray:
        at = replace(parameters, nuisance=(own,))
        sd = np.sqrt(np.maximum(curve_variance(curve, at, 0, covariance), 0))
        return latent_curve(curve, at, 0, mean) + np.multiply.outer([-1, 1], sd)

    def expected(k: int, value: np.ndarray) -> np.ndarray:
        trial = np.where(np.arange(len(nuisance)) == k, value, nuisance)
        logp = value_logp(curve, latent if k < n_family else two_points(trial), trial).sum() / 2
        # The weak pull to the start keeps a parameter that the data leave free from running away.
        return logp - (value - starts[k]) ** 2 / 2

    latent = two_points(nuisance) if starts else None
    for k, value in enumerate(nuisance[: len(starts)]):
        site = parabola(partial(expected, k), value, np.array(0.02))
        nuisance[k] += np.clip((site.pull - site.weight * value) / (site.weight + 1), -0.5, 0.5)
    return nuisance


def _linear_step(curve: CurveArrays, parameters: Parameters, site: Site, normal: Normal) -> np.ndarray:
    """Give a Newton step for the coefficients of lags and covariates, with the scores integrated out."""
    nuisance, first = parameters.nuisance[0], len(curve.family.parameters)
    first += len(curve.memory.lags) if curve.memory and curve.memory.in_noise else 0
    if first == len(nuisance):
        return 0 * nuisance
    moved: Array = offset_at_cells(curve, nuisance + np.eye(len(nuisance))[first:])
    # The mean's level comes along, since the lags' columns are not centred.
    level = at_cells(curve, filtered(curve, nuisance).design[:, 0])
    columns = np.array([each * curve.mask for each in (level, *(moved - offset_at_cells(curve, nuisance)))])
    functions = functions_at_cells(curve, parameters, 0)[1]
    shared = np.einsum("ktn,atn->kan", columns * site.weight, functions.reshape(*functions.shape[:2], -1))
    information = np.tensordot(columns * site.weight, columns, ((1, 2), (1, 2))) + np.eye(len(columns))
    information -= np.einsum("kan,abn,lbn->kl", shared, normal.covariance(), shared, optimize=True)
    slope = np.tensordot(columns, site.pull - site.weight * latent_curve(curve, parameters, 0, normal.mean))
    step = np.linalg.solve(information, slope - np.append(0, nuisance[first:]))[1:]
    return np.append(np.zeros(first), np.clip(0.7 * step, -0.5, 0.5))
