"""Replicated cohorts, from the posterior and from the prior."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import wrightomega

from bayesjm.checking import Seed, generator, whole_number
from bayesjm.data import JointData
from bayesjm.data.limits import check_limit
from bayesjm.errors import InputError
from bayesjm.graph.arrays import map_arrays
from bayesjm.graph.frailty import log_inflation
from bayesjm.graph.hazard import integrate
from bayesjm.graph.likelihood import combine, log_relative_hazard
from bayesjm.graph.observations import Observations, observe
from bayesjm.graph.parameters import Parameters, Smoothing, correlation_from
from bayesjm.graph.priors import Priors
from bayesjm.graph.stiefel import draw_eigenvectors
from bayesjm.graph.structure import Structure
from bayesjm.inference.smoothing import as_weights, to_user_units
from bayesjm.results import tree
from bayesjm.results.record import Record
from bayesjm.results.scores import batches, evenly_spaced
from bayesjm.results.survival import Baseline
from bayesjm.splines.hazard import HazardSpline

_MOST_ROUNDS = 200


def sample_posterior_predictive(fit: Record, *, draws: int = 200, random_seed: Seed = None) -> xr.Dataset:
    """Replicate the cohort, and add the replicates to ``idata`` as the group ``posterior_predictive``.

    Each replicate keeps the subjects' covariates, entry times and times of observation, and gives them
    fresh scores, so it tests the model and not its memory of each subject.

    Parameters
    ----------
    draws : int
        The number of replicates, from draws spread over all chains. They are stored as one chain.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        ``value`` (``value_1``, … for several trajectories) as in ``observed_data``, and each subject's
        uncensored ``event_time``, which follows their entry. After the last follow-up the hazard keeps
        its last value, so read a later time only as "later".
    """
    parameters = evenly_spaced(fit._draws, whole_number("draws", draws))
    group = replicate(fit._structure, fit.data, parameters, generator(random_seed))
    fit.idata["posterior_predictive"] = xr.DataTree(group)
    return group


def sample_prior_predictive(fit: Record, *, draws: int = 200, random_seed: Seed = None) -> xr.Dataset:
    """Draw from the prior, and add the groups ``prior`` and ``prior_predictive`` to ``idata``.

    The parameters and the result, ``prior_predictive``, are as in `sample_posterior_predictive`.
    """
    groups = prior_groups(fit._structure, fit.priors, fit.data, draws=draws, random_seed=random_seed)
    for name, group in groups.items():
        fit.idata[name] = xr.DataTree(group)
    return groups["prior_predictive"]


def prior_groups(
    structure: Structure, priors: Priors, data: JointData, *, draws: int = 200, random_seed: Seed = None
) -> dict[str, xr.Dataset]:
    """Give the groups ``prior``, whose components are not aligned, and ``prior_predictive``."""
    rng = generator(random_seed)
    parameters, smoothing = draw_prior(structure, priors, rng, whole_number("draws", draws))
    one_chain, held = map_arrays(lambda _, each: each[None], (parameters, smoothing))
    return {
        "prior": tree.posterior_group(structure, one_chain, to_user_units(structure, as_weights(held))),
        "prior_predictive": replicate(structure, data, parameters, rng),
    }


def draw_prior(
    structure: Structure, priors: Priors, rng: np.random.Generator, n: int
) -> tuple[Parameters, Smoothing]:
    """Draw ``n`` standardised values, along one leading axis, from the prior that the graph states."""
    means, eigenvectors, nuisances, h_means, h_eigenfunctions = [], [], [], [], []
    for part in structure.trajectories:
        roughness, p = part.basis.roughness, part.n_components
        h_means.append(priors.mean_roughness.draw(rng, (n,)) ** -2)
        h_eigenfunctions.append(priors.eigenfunction_roughness.draw(rng, (n,)) ** -2)
        bends = rng.normal(0, 1 / np.sqrt(h_means[-1][:, None] * roughness[2:]))
        means.append(np.hstack([priors.mean_trend.draw(rng, (n, 2)), bends]))
        eigenvectors.append(draw_eigenvectors(rng, h_eigenfunctions[-1], roughness, p))
        own = [getattr(priors, each.prior).draw(rng, (n,)) for each in part.family.nuisance]
        nuisances.append(np.log(own).T.reshape(n, len(own)))
    eigenvalue, effects = _draw_components(structure, priors, rng, n)
    correlation = beta = eta = hazard = h_hazard = None
    if len(structure.trajectories) > 1:
        coupling = priors.correlation.draw(rng, (n, len(structure.correlated_pairs[0])))
        correlation = correlation_from(coupling, tuple(structure.owner.tolist()))
    if event := structure.event:
        beta, eta = effects, priors.eta.draw(rng, (n, len(event.scale))) @ event.from_prior_scale.T
        hazard, h_hazard = _draw_hazard(event.spline, priors, rng, n)
    parameters = Parameters(
        tuple(means),
        tuple(eigenvectors),
        tuple(nuisances),
        eigenvalue,
        correlation,
        beta,
        eta,
        hazard,
    )
    return parameters, Smoothing(tuple(h_means), tuple(h_eigenfunctions), h_hazard)


def _draw_components(
    structure: Structure, priors: Priors, rng: np.random.Generator, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw d and β. The inflation's factor is at most 1, so it is the chance that a draw is kept."""
    rate, kept, size = priors.inflation_rate(structure), np.empty((2, 0, structure.n_components)), n
    for _ in range(_MOST_ROUNDS):
        sds, betas = [np.empty((size, 0))], [np.empty((size, 0))]
        for part in structure.trajectories:
            sds.append(-np.sort(-priors.score_sd.draw(rng, (size, part.n_components)), axis=1))
            betas.append(priors.beta.draw(rng, (size, part.n_components)) / sds[-1][:, :1])
        drawn = np.stack([np.hstack(sds) ** 2, np.hstack(betas)])
        if rate:
            trial = Parameters((), (), (), drawn[0], beta=drawn[1])
            drawn = drawn[
                :, rate * log_inflation(trial, structure.score_information) < rng.exponential(size=size)
            ]
        kept, size = np.concatenate([kept, drawn], axis=1), min(4 * size, 100_000)
        if kept.shape[1] >= n:
            return kept[0, :n], kept[1, :n]
    raise InputError(
        "The prior for inflation leaves almost none of the prior for beta. Widen it, or narrow beta's."
    )


def _draw_hazard(
    spline: HazardSpline, priors: Priors, rng: np.random.Generator, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the bends b, and then the a_0 and a_1 that give each stratum its drawn level and rise."""
    sd = priors.hazard_roughness_for(spline.in_log_time).draw(rng, (n,))
    hazard = sd[:, None] * rng.normal(size=(n, len(spline.penalised))) * spline.penalised
    trend = [prior.draw(rng, (n, spline.n_strata)) for prior in (priors.hazard_level, priors.hazard_rise)]
    gap, free = np.stack(trend, axis=-1).reshape(n, -1) - hazard @ spline.to_trend, spline.penalised == 0
    hazard[:, free] = gap @ np.linalg.inv(spline.to_trend[free])
    return hazard, sd**-2


def replicate(
    structure: Structure, data: JointData, draws: Parameters, rng: np.random.Generator
) -> xr.Dataset:
    """Simulate the design of ``data`` once under each of a row of draws."""
    count, variables = len(draws.eigenvalue), {}
    size = sum(len(data.curves[part.name].time) for part in structure.trajectories)
    size += (structure.n_components + 1) * data.n_subjects
    check_limit("numbers", count * size, "draws × (observations + scores)")
    observations = observe(replace(structure, trajectories=()) if structure.event else structure, data)
    scores = fresh_scores(observations, draws, rng)
    if (event := structure.event) and (arrays := observations.event) and data.outcomes is not None:
        relative = np.exp(log_relative_hazard(arrays.covariates, draws, scores))
        baseline = Baseline(event, draws.hazard, extrapolate=True)
        times = baseline.draw_times(rng, relative, arrays.stratum, data.outcomes.entry)
        variables["event_time"] = (["subject"], times[None])
    for index, part in enumerate(structure.trajectories):
        curves, end = data.curves[part.name], tree.suffix(structure, index)
        design, values = part.design(curves.time), np.empty((count, len(curves.time)))
        trials = curves.trials if part.family_name == "binomial" else 1
        for batch in batches(count, len(design)):
            each = draws[batch]
            functions = (design @ each.loadings(index)).mT
            latent = each.mean[index] @ design.T + (functions * scores[batch][..., curves.subject]).sum(
                axis=1
            )
            values[batch] = part.family.draw(rng, latent, trials, list(each.nuisance[index].T[..., None]))
        variables[f"value{end}"] = ([f"observation{end}"], part.centre + part.scale * values[None])
    return tree.sampled(variables, {"subject": tree.labels(data.ids)})


def fresh_scores(observations: Observations, draws: Parameters, rng: np.random.Generator) -> np.ndarray:
    """Draw new subjects' scores for a row of draws; under delayed entry, of those who reach it event-free."""
    (count, p), event = draws.eigenvalue.shape, observations.event
    scores = rng.standard_normal((count, p, observations.n_subjects))
    if p:
        scores = np.linalg.cholesky(draws.score_covariance()) @ scores
    if not p or event is None or event.entry is None:
        return scores
    spent = integrate(event.entry, draws.hazard)[0]
    return _survivors(rng, draws, scores, spent * np.exp(log_relative_hazard(event.covariates, draws, None)))


def _survivors(
    rng: np.random.Generator, draws: Parameters, scores: np.ndarray, spent: np.ndarray
) -> np.ndarray:
    """Turn scores from the population into those of subjects who reach their entry event-free.

    ``spent`` is the cumulative hazard at entry for zero scores. Only z = ξ'β / s changes, to the density
    φ(z) exp(−spent e^{sz}). Rejection from a unit normal at its mode is exact, and stays efficient
    however rare survivors are.
    """
    direction = (draws.score_covariance() @ draws.beta[..., None])[..., 0]
    sd = np.sqrt((direction * draws.beta).sum(axis=-1))[:, None] + 1e-100
    at_mode = np.zeros(spent.shape)
    late, spread = spent > 0, np.broadcast_to(sd, spent.shape)
    at_mode[late] = wrightomega(np.log(spent[late]) + 2 * np.log(spread[late])) / spread[late] ** 2
    z, pending = np.empty(spent.shape), np.ones(spent.shape, bool)
    while pending.any():
        step, s, hazard = rng.standard_normal(pending.sum()), spread[pending], at_mode[pending]
        z[pending] = step - hazard * s
        pending[pending] = hazard * (np.expm1(s * step) - s * step) > rng.standard_exponential(len(s))
    return scores + (direction / sd)[..., None] * (z - combine(draws.beta, scores) / sd)[:, None]
