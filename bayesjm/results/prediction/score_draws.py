"""Draw each subject's scores from their law given the parameters and the subject's data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesjm.inference.jobs.threads import in_threads, pieces
from bayesjm.model.arrays import map_arrays
from bayesjm.model.event.law import EventLaw
from bayesjm.model.likelihood import score_logp, trajectory_logp
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.scores.conditional import Sites, information
from bayesjm.model.scores.normal import Normal
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure
from bayesjm.results.prediction.binary_logp import BinaryLogp, has_binary_logp

_STEPS = 7
# Where values are not log-concave, the normal approximation is too narrow near an outlier.
_HEAVY_TAILED_STEPS = 35
# The proposals are Student's t, since a curve of all zeros leaves its scores a long tail.
_DEGREES = 4
# Smaller pieces would leave threads waiting for the interpreter, and larger ones for memory.
_PIECE_CELLS = 2**17
# Subjects whose `_misfit` is below this need few steps and no recentring, to come within 0.002 of their
# law in total variation. Finding them pays only if there are many more draws than are tried.
_CLOSE, _FEW_STEPS, _TRIED_DRAWS = 0.15, 4, 32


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
        steps = _STEPS * bool(
            observations.event or not all(curve.is_gaussian for curve in observations.curves)
        )
        if point.score_shape is not None:
            steps = 2 * _STEPS
        if not all(curve.family.is_log_concave for curve in observations.curves):
            steps = _HEAVY_TAILED_STEPS
        sites = fit_sites(observations, point)
        shared = _stratified_noise(rng, (steps + 1, count, p, 1)) if common else None
        parts = pieces(count, n * _depth(observations, p), _PIECE_CELLS)
        seed = 0 if common else int(rng.integers(2**63))
        close, costly = np.zeros(n, bool), not all(curve.is_gaussian for curve in observations.curves)
        if steps == _STEPS and costly and count >= 6 * _TRIED_DRAWS:
            tried, size = evenly_spaced(row, _TRIED_DRAWS), n * _depth(observations, p)
            runs = pieces(_TRIED_DRAWS, size, _PIECE_CELLS)
            misfits = np.vstack(in_threads(lambda run: _misfit(observations, sites, tried[run]), runs))
            close = (misfits**2).mean(axis=0) < _CLOSE**2

        def fill(part: slice) -> None:
            own, some = np.random.default_rng([seed, part.start]), row[part]
            precision, linear = information(observations, sites, some)
            for group, length in ((close, _FEW_STEPS), (~close, steps)):
                if not group.any():
                    continue
                who = slice(None) if group.all() else np.flatnonzero(group)
                if shared is None:
                    noise = _noise(own, (length + 1, len(linear), p, int(group.sum())))
                else:
                    noise = [shared[0][: length + 1, part], shared[1][:length, part]]
                place = _placing(precision, linear, who)
                scores[part, :, who] = (
                    _metropolis(_target(observations, some, who), place, *noise, recentre=group is not close)
                    if steps
                    else place(noise[0][0])
                )

        in_threads(fill, parts)
    return scores.reshape(*draws.eigenvalue.shape[:-1], p, n)


def _depth(observations: Observations, p: int) -> int:
    """Give roughly the size of the largest working array, for one draw and subject."""
    depth = 2 * p
    for curve in observations.curves:
        if curve.sums is None:
            # `BinaryLogp` goes through its table a part at a time.
            lean = has_binary_logp(curve) and curve.slot is None and curve.earlier is None
            depth += len(curve.value) // 8 if lean else 2 * len(curve.value)
    return depth


def _stratified_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Give what `_noise` does, with each step's normals spread evenly over the draws."""
    cell = rng.permuted(np.broadcast_to(np.arange(shape[1])[:, None, None], shape), axis=1)
    standard = ndtri((cell + rng.uniform(1e-9, 1 - 1e-9, shape)) / shape[1])
    each = (shape[0] - 1, shape[1], 1, shape[3])
    standard[1:] *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, each))
    return [standard, -rng.standard_exponential(each)[:, :, 0]]


def _noise(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Give a normal start and t proposals, by step, draw, component and subject; and log uniforms."""
    if shape[0] == 1:
        return [rng.standard_normal(shape), np.empty(0)]

    def log_uniform(*size: int) -> np.ndarray:
        # Adding half a step keeps it from 0; it may round to 1.
        return np.log(rng.random(size, np.float32) + np.float32(2**-25))

    # Box and Muller's method in single precision takes a third of the time of NumPy's own.
    size, each = int(np.prod(shape)), (shape[0] - 1, shape[1], shape[3])
    radius = np.sqrt(-2 * log_uniform(-(-size // 2)))
    angle = np.float32(2 * np.pi) * rng.random(len(radius), np.float32)
    standard = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:size].reshape(shape)
    half_chi_square = np.float32(1e-12) - log_uniform(_DEGREES // 2, *each).sum(axis=0)
    standard[1:] *= np.sqrt(_DEGREES / 2 / half_chi_square)[:, :, None]
    return [standard, log_uniform(*each)]


def _placing(precision: np.ndarray, linear: np.ndarray, who: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Give the map from whitened positions to some subjects' scores, under the normal approximation."""
    # Subjects who share their precision share its factorisation too.
    precision, linear = precision[..., who] if precision.shape[-1] > 1 else precision, linear[..., who]
    normal = Normal(precision, linear[..., : precision.shape[-1]], linear.shape[-2])
    half = normal.standardise(linear)
    return lambda position: normal.spread(half + position)


def _target(observations: Observations, draws: Parameters, who: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Give the log density of some subjects' scores and data, as a function of those scores."""
    everyone = isinstance(who, slice)
    terms: list[Callable[[np.ndarray], np.ndarray]] = [
        BinaryLogp(curve, draws, k) if has_binary_logp(curve) else partial(trajectory_logp, curve, draws, k)
        for k, curve in enumerate(each if everyone else each.of(who) for each in observations.curves)
    ]
    if observations.event:
        law = EventLaw(observations.event, draws)

        def event_logp(scores: np.ndarray) -> np.ndarray:
            # The law is of all the subjects.
            padded = scores if everyone else np.zeros((*scores.shape[:-1], observations.n_subjects))
            padded[..., who] = scores
            return law.logp(law.risk(padded))[..., who]

        terms.append(event_logp)

    def logp(scores: np.ndarray) -> np.ndarray:
        # A proposal far in the tail can overflow a Poisson mean or a hazard: its density is then 0.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return np.fmax(sum((term(scores) for term in terms), score_logp(draws, scores)), -np.inf)

    return logp


def _misfit(observations: Observations, sites: Sites, draws: Parameters) -> np.ndarray:
    """Say by draw and subject how far the target exceeds its normal approximation, out along each axis.

    A normal target whose mean is off by d standard deviations along an axis gives d.
    """
    place = _placing(*information(observations, sites, draws), slice(None))
    logp, reach = _target(observations, draws, slice(None)), 2.5
    steps = reach * np.eye(draws.eigenvalue.shape[-1])[:, :, None]
    highest = np.max([logp(place(step)) for step in (*steps, *-steps)], axis=0)
    with np.errstate(invalid="ignore"):  # a centre of no density gives no number, and so is not close
        return np.maximum(highest - logp(place(0 * steps[0])) + reach**2 / 2, 0) / reach


def _metropolis(
    logp: Callable[[np.ndarray], np.ndarray],
    place: Callable[[np.ndarray], np.ndarray],
    standard: np.ndarray,
    log_uniform: np.ndarray,
    *,
    recentre: bool,
) -> np.ndarray:
    p = standard.shape[-2]
    centre, scale = _recentred(lambda position: logp(place(position)), p) if recentre else (0, 1)
    log_proposals = -(_DEGREES + p) / 2 * np.log(1 + (standard**2).sum(axis=-2) / _DEGREES)
    current = place(centre + scale * standard[0])
    weight = logp(current) - log_proposals[0]
    for step, log_proposal, threshold in zip(standard[1:], log_proposals[1:], log_uniform, strict=True):
        proposed = place(centre + scale * step)
        proposed_weight = logp(proposed) - log_proposal
        accept = proposed_weight > weight + threshold
        current = np.where(accept[:, None], proposed, current)
        weight = np.where(accept, proposed_weight, weight)
    return current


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
