"""A law for a score of mean 0 and variance 1 that can be skewed, or have two or three modes.

The normal density of u is multiplied by exp(Σ c_k P_k(u / √(2 + u²))), as in Neyman's smooth alternatives, and u is
then standardised. The P_k are polynomials, orthonormal under the normal law and uncorrelated with u and u², and
odd and even in turn. Their argument is bounded, so the tails stay normal and every c gives a law.
"""

from functools import cache

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.parts.families import LOG_2PI

N_TERMS = 6
#: What each coefficient is multiplied by when its score is reversed.
PARITY = (-1.0) ** np.arange(1, N_TERMS + 1)
_DEGREE = N_TERMS + 2
_GRID = np.linspace(-7.5, 7.5, 151)
_FINE_GRID = np.linspace(-7.5, 7.5, 3001)


def _powers(u: np.ndarray) -> np.ndarray:
    return (u / np.sqrt(2 + u * u)) ** np.arange(_DEGREE + 1)[:, None]


def _normal_weights(u: np.ndarray) -> np.ndarray:
    return np.exp(-u * u / 2) / np.exp(-u * u / 2).sum()


@cache
def _polynomials() -> np.ndarray:
    """Give each P_k's coefficients, in rising powers."""
    powers, weights, found = _powers(_FINE_GRID), _normal_weights(_FINE_GRID), list[np.ndarray]()
    gram, moments = powers * weights @ powers.T, powers * weights @ _FINE_GRID[:, None] ** np.arange(3)
    for degree in range(3, _DEGREE + 1):
        # With a leading coefficient of 1, the lower ones are just enough to meet the conditions.
        conditions = np.column_stack([moments, *(gram @ each for each in found)])
        own = np.eye(_DEGREE + 1)[degree]
        own[:degree] = np.linalg.solve(conditions[:degree].T, -conditions[degree])
        own[(degree + 1) % 2 :: 2] = 0
        found.append(own / np.sqrt(own @ gram @ own))
    return np.array(found)


def weights_at(shape: Array, u: np.ndarray) -> Array:
    """Give what multiplies the normal density at fixed values of u, which are a new last axis."""
    return namespace(shape).exp(shape @ (_polynomials() @ _powers(u)))


def moments(shape: Array) -> tuple[Array, Array, Array]:
    """Give the normalising constant, mean and standard deviation of u, each with a last axis of 1."""
    sums = weights_at(shape, _GRID) @ (_normal_weights(_GRID)[:, None] * _GRID[:, None] ** np.arange(3))
    total, first, second = (sums[..., k, None] for k in range(3))
    return total, first / total, namespace(shape).sqrt(second / total - (first / total) ** 2)


def logp(shape: Array, standard: Array) -> Array:
    """Give the log density; ``shape`` is (..., p, terms), and ``standard`` (..., p, subjects)."""
    xp, (total, mean, sd) = namespace(shape, standard), moments(shape)
    u, coefficients = mean + sd * standard, shape @ _polynomials()
    bounded, tilt = u / xp.sqrt(2 + u * u), coefficients[..., _DEGREE, None]
    for power in reversed(range(_DEGREE)):
        tilt = tilt * bounded + coefficients[..., power, None]
    return tilt - 0.5 * u * u + (xp.log(sd / total) - LOG_2PI / 2)


def quantiles(shape: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Give the law's quantiles; the arrays are shaped as in `logp`."""
    (_, mean, sd), found = moments(shape), np.empty(probability.shape)
    for at in np.ndindex(shape.shape[:-1]):
        mass = weights_at(shape[at], _FINE_GRID) * _normal_weights(_FINE_GRID)
        found[at] = np.interp(probability[at] * mass.sum(), mass.cumsum() - mass / 2, _FINE_GRID)
    return (found - mean) / sd


def standard_moment(shape: Array, order: int) -> Array:
    """Give the skewness for 3, and the kurtosis for 4."""
    total, mean, sd = moments(shape)
    return (weights_at(shape, _GRID) * _normal_weights(_GRID) * ((_GRID - mean) / sd) ** order / total).sum(
        axis=-1
    )


def reversed_by(shape: Array, sign: Array) -> Array:
    """Give the shapes of scores that are multiplied by ``sign``."""
    return shape * namespace(sign).where(sign[..., None] < 0, PARITY, 1.0)
