"""A law for a score of mean 0 and variance 1 that can be skewed, or have two or three modes.

Some rising spline h, with h(0) = 0, takes u to a standard normal, so u has the density φ(h(u)) h'(u); the
score is u standardised. The slope h' is a quadratic spline whose log coefficients follow a random walk and
add up to 0. A dip in it parts two groups, and a trend skews the law. It is constant beyond the knots, so the
tails stay normal.

A ``shape`` holds that walk's cosine terms, each in its prior's standard deviations, along its last axis.
"""

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.parts.families import LOG_2PI

N_TERMS = 9
#: What each term is multiplied by when its score is reversed.
PARITY = (-1.0) ** np.arange(1, N_TERMS + 1)
_SPACING, _STEP_SD, _SIZE = 0.7, 0.5, N_TERMS + 1
_KNOTS = _SPACING * (np.arange(_SIZE + 1) - _SIZE / 2)[:, None]
_ANGLES = np.pi * np.arange(1, _SIZE)[:, None] / _SIZE
_TO_LOG_SLOPES = (
    _STEP_SD / np.sin(_ANGLES / 2) * np.cos(_ANGLES * (np.arange(_SIZE) + 0.5)) / np.sqrt(2 * _SIZE)
)
# From the B-splines' coefficients to those of the truncated squares.
_TO_BENDS = np.diff(np.pad(np.eye(_SIZE), ((0, 0), (2, 2)), mode="edge"), 3) / (2 * _SPACING**2)
# Points for integrals over u, dense among the knots and reaching far enough for a flat tail.
_GRID = 2.5 * np.sinh(np.linspace(-3.3, 3.3, 161))
_WIDTHS = np.gradient(_GRID)


def _from_slopes(slopes: Array, u: Array) -> tuple[Array, Array]:
    first, bends = slopes[..., 0, None], slopes @ _TO_BENDS
    past = namespace(u).maximum(u[..., None, :] - _KNOTS, 0)
    squares = bends[..., None] * past * past
    at_zero = bends @ np.maximum(-_KNOTS, 0) ** 3
    return first * u + ((squares * past).sum(axis=-2) - at_zero) / 3, first + squares.sum(axis=-2)


def _slopes(shape: Array) -> Array:
    return namespace(shape).exp(shape @ _TO_LOG_SLOPES)


def _spline(shape: Array, u: Array) -> tuple[Array, Array]:
    """Give h and h' at u, whose last axis runs over points."""
    return _from_slopes(_slopes(shape), u)


# Both are linear in the slopes, so on the grid they are products with fixed matrices.
_GRID_HEIGHTS, _GRID_SLOPES = _from_slopes(np.eye(_SIZE), _GRID)


def _masses(shape: Array) -> Array:
    """Give each grid point's probability, but for a factor near 1."""
    slopes = _slopes(shape)
    height = slopes @ _GRID_HEIGHTS
    return namespace(shape).exp(-0.5 * height * height) * (slopes @ (_GRID_SLOPES * _WIDTHS))


def _moments(shape: Array) -> tuple[Array, Array]:
    """Give the mean and standard deviation of u, each with a last axis of 1."""
    masses = _masses(shape)
    total, first, second = ((masses * _GRID**power).sum(axis=-1, keepdims=True) for power in range(3))
    return first / total, namespace(shape).sqrt(second / total - (first / total) ** 2)


def logp(shape: Array, standard: Array) -> Array:
    """Give the log density; ``shape`` is (..., p, terms), and ``standard`` (..., p, subjects)."""
    mean, sd = _moments(shape)
    height, slope = _spline(shape, mean + sd * standard)
    return namespace(slope).log(slope * sd) - 0.5 * height * height - LOG_2PI / 2


def from_normal(shape: Array, normal: np.ndarray) -> Array:
    """Give the scores at the same quantiles as these standard normal numbers; shapes are as in `logp`."""
    xp, grid = namespace(shape), _GRID[::2]
    heights = (_slopes(shape) @ _GRID_HEIGHTS[:, ::2])[..., None]
    passed = (normal[..., None, :] - heights[..., :-1, :]) / (heights[..., 1:, :] - heights[..., :-1, :])
    u = grid[0] + (xp.minimum(xp.maximum(passed, 0), 1) * np.diff(grid)[:, None]).sum(axis=-2)
    # One Newton step takes the corners off the interpolation.
    (height, slope), (mean, sd) = _spline(shape, u), _moments(shape)
    return (u - (height - normal) / slope - mean) / sd


def standard_moment(shape: np.ndarray, order: int) -> np.ndarray:
    """Give the skewness for 3, and the kurtosis for 4."""
    (mean, sd), masses = _moments(shape), _masses(shape)
    return (masses * ((_GRID - mean) / sd) ** order).sum(axis=-1) / masses.sum(axis=-1)


def reversed_by(shape: Array, sign: Array) -> Array:
    """Give the shapes of scores that are multiplied by ``sign``."""
    return shape * namespace(sign).where(sign[..., None] < 0, PARITY, 1.0)
