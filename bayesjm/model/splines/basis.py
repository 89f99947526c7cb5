"""Orthonormal cubic B-splines on [0, 1], turned so that the roughness penalty is diagonal."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

DEGREE = 3
#: A roughness that keeps a function out of the eigenfunctions altogether.
PINNED = 1e13


@dataclass(frozen=True)
class Basis:
    """The basis B(s), with ∫BB' ds = I and ∫B''B''ᵀ ds = diag(roughness).

    The first two functions are the constant and the straight line; the rest grow rougher in turn.

    Attributes
    ----------
    spline : BSpline
        All the functions at once.
    roughness, component_roughness : ndarray
        The diagonal of the penalty matrix J, for the mean and for the eigenfunctions.
    """

    spline: BSpline
    roughness: np.ndarray
    component_roughness: np.ndarray

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """Evaluate every function at positions in [0, 1]; the functions are the last axis."""
        return self.spline(position)

    def quadrature(self, order: int = DEGREE + 1) -> tuple[np.ndarray, np.ndarray]:
        """Give nodes and weights on [0, 1] that integrate products of two functions exactly."""
        return gauss_legendre(np.unique(self.spline.t), order)

    def conventional_sign(self, columns: np.ndarray) -> np.ndarray:
        """Give the signs that make ∫ψ(s) s²(1 − s)⁴ ds positive, for s running over the window from 0 to 1.

        The weight peaks a third of the way along. Being off centre, it settles odd and even shapes alike.
        """
        nodes, weights = self.quadrature(5)
        return np.copysign(1, (weights * nodes**2 * (1 - nodes) ** 4) @ self(nodes) @ columns)


def gauss_legendre(breaks: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes and weights for the panels between ``breaks``."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


@cache
def orthonormal_basis(size: int) -> Basis:
    """Build the basis that spans ``size`` (q) cubic B-splines on equally spaced knots.

    With fewer than four, it spans the lines or the parabolas.
    """
    degree = min(DEGREE, size - 1)
    breaks = np.linspace(0, 1, size - degree + 1)
    knots = np.pad(breaks, degree, mode="edge")
    raw = BSpline(knots, np.eye(size), degree)
    nodes, weights = gauss_legendre(breaks, DEGREE + 1)
    value, curvature = (raw(nodes, nu) * np.sqrt(weights)[:, None] for nu in (0, 2))

    # Saved coefficients rely on this basis. Even and odd functions come in nearly tied pairs that
    # LAPACK could mix, so each kind is found on its own.
    columns, roughness = np.empty((size, size)), np.empty(size)
    for odd in (0, 1):
        mirrored = (np.eye(size) + (-1) ** odd * np.eye(size)[::-1])[:, : (size + 1 - odd) // 2]
        bent, flat = curvature @ mirrored, value @ mirrored
        roughness[odd::2], vectors = eigh(bent.T @ bent, flat.T @ flat)
        columns[:, odd::2] = mirrored @ vectors
    roughness[:2] = 0
    return Basis(BSpline(knots, columns * np.sign(columns[-1]), degree), roughness, roughness)
