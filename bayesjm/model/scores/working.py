"""Choose the working observations behind the scores' normal approximation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesjm.model.arrays import combine, map_arrays, named_arrays
from bayesjm.model.event.law import EventLaw
from bayesjm.model.likelihood import value_logp
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.predictor import functions_at_cells, latent_curve
from bayesjm.model.scores.conditional import Site, Sites, conditional
from bayesjm.model.scores.normal import Normal

# No linear predictor moves further than this in one update, which keeps exponential terms in check.
_LONGEST_STEP = 1.5


def parabola(logp: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, sd: np.ndarray) -> Site:
    """Fit a parabola to a term at three Gauss-Hermite nodes of its argument's law.

    Slope and curvature are thus averages over that law, as in a variational approximation, and no
    family needs derivatives of its own.
    """
    reach = np.clip(np.sqrt(3) * sd, 1e-3, 2.5)
    below, at, above = logp(centre - reach), logp(centre), logp(centre + reach)
    slope = (above - below) / (2 * reach)
    # Heavy tails are not log-concave; an outlier gets no weight rather than a negative one.
    weight = np.maximum((2 * at - above - below) / reach**2, 0)
    return Site(weight, slope + weight * centre)


def curve_variance(
    curve: CurveArrays, parameters: Parameters, index: int, covariance: np.ndarray
) -> np.ndarray:
    """Give the variance of X at each cell, from the scores' covariance of shape (p, p, subjects)."""
    functions = functions_at_cells(curve, parameters, index)[1]
    if curve.slot is None:
        pairs = (functions[:, None] * functions).reshape(-1, functions.shape[-1])
        return pairs.T @ covariance.reshape(len(pairs), -1)
    return np.einsum("atn,abn,btn->tn", functions, covariance, functions)


def cell_site(curve: CurveArrays, site: Site | None, nuisance: np.ndarray) -> Site:
    """Give a trajectory's site, writing out the Gaussian family's exact one."""
    if site is not None:
        return site
    weight = curve.mask * np.exp(-2 * nuisance[0])
    return Site(weight, weight * curve.value)


def rough_sites(observations: Observations, parameters: Parameters) -> Sites:
    """Start each site from its own value alone."""
    sites: list[Site | None] = []
    for curve, nuisance in zip(observations.curves, parameters.nuisance, strict=True):
        if curve.is_gaussian:
            sites.append(None)
            continue
        guess = curve.family.rough_curve(curve.value, curve.trials)
        weight = parabola(partial(value_logp, curve, nuisance=nuisance), guess, np.array(0.5)).weight
        sites.append(Site(weight, weight * guess))
    if (event := observations.event) is None:
        return Sites(tuple(sites), None)
    shape = (event.form.n_causes, len(event.exact)) if event.form else len(event.exact)
    return Sites(tuple(sites), Site(np.zeros(shape), np.zeros(shape)))


def _event_site(law: EventLaw, normal: Normal) -> Site:
    anchor, beta = law.anchor(), law.directions
    sd = np.sqrt((normal.standardise(beta[..., None]) ** 2).sum(axis=-2))
    # Far above its peak the term is a cliff, whose parabola would creep down one unit an update.
    here = anchor + combine(beta, normal.mean)
    centre = np.minimum(here, 7.0)
    if law.event.form is None:
        return parabola(lambda v: law.logp(law.shifted(law.risk(), v - anchor)), centre, sd)
    # Each cause is moved in turn, while the others stay at the centre.
    risk, units = law.shifted(law.risk(normal.mean), centre - here), np.eye(len(anchor))[..., None]
    return parabola(lambda v: law.logp(law.shifted(risk, units * (v - centre))), centre, sd)


def _sites_at(observations: Observations, parameters: Parameters, normal: Normal) -> Sites:
    covariance, sites, event_site = normal.covariance(), [], None
    for index, curve in enumerate(observations.curves):
        site = None
        if not curve.is_gaussian:
            site = parabola(
                partial(value_logp, curve, nuisance=parameters.nuisance[index]),
                latent_curve(curve, parameters, index, normal.mean),
                np.sqrt(np.maximum(curve_variance(curve, parameters, index, covariance), 0)),
            )
        sites.append(site)
    if event := observations.event:
        event_site = _event_site(EventLaw(event, parameters), normal)
    return Sites(tuple(sites), event_site)


def _largest_move(observations: Observations, parameters: Parameters, move: np.ndarray) -> np.ndarray:
    largest = np.zeros(move.shape[-1])
    for index, curve in enumerate(observations.curves):
        if not curve.is_gaussian:
            functions = curve.design @ parameters.loadings(index)
            largest = np.maximum(largest, np.abs(functions).max(axis=0) @ np.abs(move))
    if observations.event is not None:
        largest = np.maximum(largest, np.abs(parameters.beta_by_cause @ move).max(axis=0))
    return largest


def fit_sites(
    observations: Observations,
    parameters: Parameters,
    start: Sites | None = None,
    *,
    iterations: int = 40,
    tolerance: float = 0.01,
) -> Sites:
    """Update the sites until the scores' approximate law settles, at one value of the parameters."""
    sites = rough_sites(observations, parameters) if start is None else start
    if not observations.curves or not named_arrays(sites):
        return sites
    normal = conditional(observations, sites, parameters)
    for remaining in reversed(range(iterations)):
        proposed = _sites_at(observations, parameters, normal)
        move = conditional(observations, proposed, parameters).mean - normal.mean
        largest = _largest_move(observations, parameters, move)
        share = np.minimum(0.8, _LONGEST_STEP / np.maximum(largest, 1e-12))
        sites = _blend(sites, proposed, share)
        if largest.max(initial=0) < tolerance or remaining == 0:
            break
        normal = conditional(observations, sites, parameters)
    return sites


def _blend(old: Sites, new: Sites, share: np.ndarray) -> Sites:
    target = named_arrays(new)
    return map_arrays(lambda name, array: array + share * (target[name] - array), old)
