"""The baseline hazard's closed-form integral, and its inverse."""

import numpy as np

from bayesjm.model.arrays import Array, join, namespace
from bayesjm.model.splines.hazard import HazardSpline, Spans

# Below this the series for sinh(x) / x is exact to rounding, and above it the quotient's derivatives are.
_SERIES_LIMIT = 0.02


def integrate(spans: Spans, hazard: Array) -> tuple[Array, Array]:
    """Give each integral of λ_0, and log λ_0 at its upper limit, for the coefficients ``hazard``."""
    xp = namespace(hazard)
    slope = (hazard @ spans.to_slope)[..., spans.piece]
    centre = (hazard @ spans.to_intercept)[..., spans.piece] + slope * spans.middle

    # ∫exp over a span is its width times exp(centre) sinh(rise) / rise; the larger end is taken out
    # of the sinh, so that nothing overflows before the integral itself does.
    rise = (slope + spans.tilt) * spans.half
    flat = xp.abs(rise) < _SERIES_LIMIT
    steep, square = xp.where(flat, 1.0, xp.abs(rise)), rise * rise
    series = 1 + square * (1 / 6 + square * (1 / 120 + square / 5040))
    shape = xp.where(flat, series, -xp.expm1(-2 * steep) / (2 * steep))
    area = spans.width * xp.exp(centre + xp.where(flat, 0.0, steep)) * shape

    table = join([area, area[..., : spans.runs.shape[0]] @ spans.runs])
    total = table[..., spans.parts].sum(axis=-spans.parts.ndim)
    return total, (centre + slope * spans.half)[..., spans.parts[0]]


def cumulative_hazard(
    spline: HazardSpline, hazard: np.ndarray, time: Array, stratum: Array = 0
) -> np.ndarray:
    """Give Λ_0, of shape (draws..., times...), for times and strata that broadcast together."""
    return integrate(spline.spans(np.zeros(()), time, stratum), hazard)[0]


def invert_cumulative(
    spline: HazardSpline, hazard: np.ndarray, total: np.ndarray, stratum: Array
) -> np.ndarray:
    """Find the times at which Λ_0 reaches ``total``, of shape (draws..., subjects).

    ``hazard`` has the same leading axes as ``total``, and ``stratum`` an entry for each subject.
    """
    edges, n_pieces = spline.edges, len(spline.edges)
    reached = cumulative_hazard(spline, hazard, edges, np.arange(spline.n_strata)[:, None])
    reached = reached.reshape(*hazard.shape[:-1], -1)
    first = np.broadcast_to(stratum * n_pieces, total.shape[-1:])
    piece = np.zeros(total.shape, np.int64)
    for k in range(1, n_pieces):
        piece += reached[..., first + k] < total

    intercept, slope, before = (
        np.take_along_axis(each, first + piece, axis=-1)
        for each in (hazard @ spline.lines[0], hazard @ spline.lines[1], reached)
    )
    begin = edges[piece]
    x, logged = spline.axis(begin), spline.in_log_time & (piece > 0)
    growth = slope + logged
    # A hazard too small for floating point means an event that never comes.
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        flat = (total - before) * np.exp(-intercept - slope * x - logged * x)
        step = np.where(growth == 0, flat, np.log1p(np.maximum(growth * flat, -1)) / growth)
        time = np.where(logged, begin * np.exp(step), begin + step)
    return np.minimum(np.where(total > before, time, begin), np.append(edges[1:], np.inf)[piece])
