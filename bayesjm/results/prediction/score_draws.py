"""Draw each subject's scores from their law given the parameters and the subject's data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesjm.model.arrays import batches, combine, map_arrays
from bayesjm.model.event.law import EventLaw, log_relative_hazard
from bayesjm.model.likelihood import complete_logp
from bayesjm.model.observations import Observations, Predictors
from bayesjm.model.parameters import Parameters
from bayesjm.model.scores.conditional import Sites, conditional
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure

_STEPS = 7
# Where values are not log-concave, the normal approximation is too narrow near an outlier.
_HEAVY_TAILED_STEPS = 35
# The proposals are Student's t, since a curve of all zeros leaves its scores a long tail.
_DEGREES = 4


def in_a_row(draws: Parameters) -> Parameters:
    """Merge the leading axes, such as chain and draw, into one."""
    leading = draws.eigenvalue.shape[:-1]
    size = int(np.prod(leading))
    return map_arrays(lambda _, each: each.reshape(size, *each.shape[len(leading) :]), draws)


def evenly_spaced(draws: Parameters, count: int) -> Parameters:
    """Take ``count`` draws from all along the chains, repeating some if there are fewer."""
    row = in_a_row(draws)
    return row[np.arange(count) * len(row.eigenvalue) // count]


def draw_scores(
    structure: Structure,
    observations: Observations,
    point: Parameters,
    draws: Parameters,
    rng: np.random.Generator,
    *,
    common: bool = False,
) -> np.ndarray:
    """Draw standardised scores, of shape (draws..., p, subjects), given all that ``observations`` hold.

    The draws are exact for normal scores and Gaussian values alone. Otherwise they start from the normal
    approximation, which is fitted at ``point`` and recentred under each draw, and take independence
    Metropolis steps.

    With ``common``, all subjects share one stratified set of random numbers. Averages over draws are
    then more accurate and do not depend on a subject's position, but subjects are no longer independent.
    """
    p, n, row = structure.n_components, observations.n_subjects, in_a_row(draws)
    count = len(row.eigenvalue)
    scores = np.empty((count, p, n))
    if p:
        rows = sum(len(curve.value) for curve in observations.curves if curve.sums is None)
        steps = _STEPS * bool(
            observations.event or not all(curve.is_gaussian for curve in observations.curves)
        )
        if point.score_shape is not None:
            steps = 2 * _STEPS
        if not all(curve.family.is_log_concave for curve in observations.curves):
            steps = _HEAVY_TAILED_STEPS
        sites = fit_sites(observations, point)
        shared = _noise(rng, (steps + 1, count, p, 1), stratified=True) if common else None
        for batch in batches(count, n * max(rows, 2 * p)):
            shape = (steps + 1, *scores[batch].shape)
            noise = _noise(rng, shape) if shared is None else [each[:, batch] for each in shared]
            scores[batch] = _metropolis(observations, sites, row[batch], *noise)
    return scores.reshape(*draws.eigenvalue.shape[:-1], p, n)


def relative_hazards(
    info: Mapping[str, Any], subjects: Predictors, draws: Parameters, scores: np.ndarray | None
) -> np.ndarray:
    """Give exp(ξ'β + Z'η) by draw and subject, for the fit whose ``info`` this is.

    A hazard that was fitted to the scores' expectations has absorbed the usual doubt about them, so
    only what a subject has beyond that is averaged over again.
    """
    if scores is not None and (absorbed := info.get("absorbed_variance")):
        centre = scores.mean(axis=0)
        variance = np.maximum(combine(draws.beta, scores - centre).var(axis=0), absorbed)
        scores = centre + np.sqrt(1 - absorbed / variance) * (scores - centre)
    return np.exp(log_relative_hazard(subjects, draws, scores))


def _noise(rng: np.random.Generator, shape: tuple[int, ...], *, stratified: bool = False) -> list[np.ndarray]:
    """Give a normal start and t proposals, by step, draw, component and subject; and log uniforms."""
    if stratified:
        cell = rng.permuted(np.broadcast_to(np.arange(shape[1])[:, None, None], shape), axis=1)
        standard = ndtri((cell + rng.uniform(1e-9, 1 - 1e-9, shape)) / shape[1])
    else:
        standard = rng.standard_normal(shape)
    each = (shape[0] - 1, shape[1], 1, shape[3])
    standard[1:] *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, each))
    return [standard, -rng.standard_exponential(each)[:, :, 0]]


def _metropolis(
    observations: Observations, sites: Sites, draws: Parameters, standard: np.ndarray, log_uniform: np.ndarray
) -> np.ndarray:
    normal = conditional(observations, sites, draws)
    if not len(log_uniform):
        return normal.scores(standard[0])
    law, curves = (
        observations.event and EventLaw(observations.event, draws),
        replace(observations, event=None, rule=None),
    )

    def logp(position: np.ndarray) -> np.ndarray:
        scores = normal.scores(position)
        # A proposal far in the tail can overflow a Poisson mean or a hazard: its density is then 0.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            total = complete_logp(curves, draws, scores)
            if law:
                total = total + law.logp(law.risk(scores))
        return np.fmax(total, -np.inf)

    centre, scale = _recentred(logp, standard.shape[-2])
    positions = centre + scale * standard
    log_proposals = -(_DEGREES + standard.shape[-2]) / 2 * np.log1p((standard**2).sum(axis=-2) / _DEGREES)
    current, weight = positions[0], logp(positions[0]) - log_proposals[0]
    for proposed, log_proposal, threshold in zip(positions[1:], log_proposals[1:], log_uniform, strict=True):
        proposed_weight = logp(proposed) - log_proposal
        accept = proposed_weight > weight + threshold
        current = np.where(accept[:, None], proposed, current)
        weight = np.where(accept, proposed_weight, weight)
    return normal.scores(current)


def _recentred(logp: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a centre and scale along each whitened axis, from a parabola through three points on it.

    The working observations were chosen at the estimate, so under a distant draw they miss the target.
    """
    steps = np.sqrt(3) * np.eye(size)[:, :, None]
    at = logp(np.zeros((size, 1)))[:, None]
    below, above = (np.stack([logp(sign * step) for step in steps], axis=1) for sign in (-1, 1))
    usable = np.isfinite(at + below + above)
    at, below, above = (np.where(usable, each, flat) for each, flat in ((at, 1.5), (below, 0), (above, 0)))
    # The limits only keep the proposal sensible where the target is far from a parabola.
    curvature = np.maximum((2 * at - above - below) / 3, 0.2)
    centre = np.clip((above - below) / (2 * np.sqrt(3) * curvature), -6, 6)
    return centre, np.maximum(curvature**-0.5, 0.5)
