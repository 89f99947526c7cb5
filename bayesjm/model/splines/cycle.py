"""The splines together with a few harmonics of one period, still orthonormal."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bayesjm.model.splines.basis import PINNED, Basis, gauss_legendre, orthonormal_basis

MOST_HARMONICS, MOST_CYCLES = 3, 1000
# What the penalty charges the first harmonic: in the mean less than a parabola, in a component about as much.
_MEAN_ROUGHNESS, _COMPONENT_ROUGHNESS = 100.0, 500.0


@dataclass(frozen=True)
class CyclicBasis(Basis):
    """The splines, and then what the harmonics add to them.

    Attributes
    ----------
    cycles : float
        How many periods the window holds.
    mixing : ndarray
        Takes the splines and the harmonics, end to end, to the added functions.
    """

    cycles: float
    mixing: np.ndarray

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """Evaluate every function at positions in [0, 1]; the functions are the last axis."""
        splines = self.spline(position)
        both = np.concatenate([splines, _harmonics(position, self.cycles, self.mixing.shape[1])], axis=-1)
        return np.concatenate([splines, both @ self.mixing], axis=-1)

    def periodic(self, position: np.ndarray) -> np.ndarray:
        """Evaluate each function's periodic part, which is 0 for a spline."""
        added = self.mixing.shape[1]
        parts = _harmonics(position, self.cycles, added) @ self.mixing[-added:]
        return np.pad(parts, ((0, 0), (len(self.mixing) - added, 0)))

    def quadrature(self, order: int = 8) -> tuple[np.ndarray, np.ndarray]:
        """Give nodes and weights on [0, 1] that integrate products of two functions to rounding."""
        return _rule(self.spline.t, self.cycles)


def _harmonics(position: np.ndarray, cycles: float, size: int) -> np.ndarray:
    angle = 2 * np.pi * cycles * np.asarray(position)[..., None] * (np.arange(size) // 2 + 1)
    return np.cos(angle - np.pi / 2 * (np.arange(size) % 2))


def _rule(knots: np.ndarray, cycles: float) -> tuple[np.ndarray, np.ndarray]:
    return gauss_legendre(np.union1d(knots, np.linspace(0, 1, int(8 * cycles) + 2)), 8)


@cache
def cyclic_basis(size: int, cycles: float, harmonics: int, in_components: bool) -> CyclicBasis:
    """Add harmonics to ``size`` splines. Unless ``in_components``, the penalty keeps them out of those."""
    plain = orthonormal_basis(size)
    nodes, weights = _rule(plain.spline.t, cycles)
    splines, waves = plain(nodes), _harmonics(nodes, cycles, 2 * harmonics)
    shared = splines.T @ (weights[:, None] * waves)
    rest = waves - splines @ shared
    whitening = np.linalg.inv(np.linalg.cholesky(rest.T @ (weights[:, None] * rest))).T
    order = (np.arange(2 * harmonics) // 2 + 1.0) ** 2
    return CyclicBasis(
        plain.spline,
        np.append(plain.roughness, _MEAN_ROUGHNESS * order),
        np.append(plain.roughness, _COMPONENT_ROUGHNESS * order if in_components else PINNED + 0 * order),
        cycles,
        np.vstack([-shared @ whitening, whitening]),
    )
