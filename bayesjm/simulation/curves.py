"""A design's true curves: orthonormal eigenfunctions, and the baseline hazard with its integral."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.errors import InputError
from bayesjm.simulation.expressions import Expression

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def gauss_legendre(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes and weights for each panel, along a new last axis."""
    half = (upper - lower)[..., None] / 2
    return lower[..., None] + half * (_NODES + 1), half * _WEIGHTS


class Eigenfunctions:
    """Shapes made orthonormal on a window by Gram-Schmidt, then signed by the package's rule.

    The rule: with s the position in the window scaled to [0, 1], each eigenfunction has a
    positive integral against s²(1 − s)⁴.

    Attributes
    ----------
    signs : ndarray
        -1 where the rule reversed a shape as it was written, otherwise 1.
    """

    def __init__(self, shapes: Sequence[Expression], window: tuple[float, float]) -> None:
        self._shapes = shapes
        edges = np.linspace(*window, 1001)
        t, weight = (part.ravel() for part in gauss_legendre(edges[:-1], edges[1:]))
        values = self._as_written(t)
        if not (np.isfinite(values).all() and np.isfinite(self._as_written(edges)).all()):
            raise InputError(f"The eigenfunctions are not finite everywhere on the window {list(window)}.")
        # QR of the weighted values is Gram-Schmidt in L2, once the diagonal is made positive.
        triangle = np.linalg.qr(values * np.sqrt(weight)[:, None], mode="r")
        diagonal = np.diag(triangle)
        for shape, new, whole in zip(shapes, diagonal, np.linalg.norm(triangle, axis=0), strict=True):
            if abs(new) <= 1e-8 * whole:
                raise InputError(f"The eigenfunction {shape.text!r} is zero or a mix of the earlier ones.")
        mixing = np.linalg.inv(triangle) * np.sign(diagonal)
        position = (t - window[0]) / (window[1] - window[0])
        self.signs = np.where((weight * position**2 * (1 - position) ** 4) @ values @ mixing < 0, -1.0, 1.0)
        self._mixing = mixing * self.signs

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """Evaluate ψ(t), with the components along a new last axis."""
        return self._as_written(t) @ self._mixing

    def _as_written(self, t: ArrayLike) -> np.ndarray:
        return np.stack([shape(t) for shape in self._shapes], axis=-1)


class BaselineHazard:
    """A hazard λ_0(t) with its integral Λ_0(t) and that integral's inverse, by quadrature.

    Past the end of follow-up, a rate that is negative or undefined counts as 0.
    """

    def __init__(self, rate: Expression, follow_up: float) -> None:
        self.rate = rate
        # Panels shrink geometrically towards 0, where a Weibull hazard may be infinite.
        inside = follow_up * np.r_[0, np.geomspace(1e-100, 0.01, 500), np.linspace(0.01, 1, 991)[1:]]
        values = rate(gauss_legendre(inside[:-1], inside[1:])[0])
        if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
            raise InputError(
                f"The baseline hazard {rate.text!r} must be finite, never negative and somewhere "
                f"positive between 0 and {follow_up:g}."
            )
        self._edges = np.r_[inside, follow_up * np.geomspace(1, 1e6, 2001)[1:]]
        self._table = np.r_[0, np.cumsum(self._integral(self._edges[:-1], self._edges[1:]))]
        if self._table[1] > 1e-4 * self._table[inside.size - 1]:
            raise InputError(f"The baseline hazard {rate.text!r} rises too steeply at 0 to be integrated.")

    def cumulative(self, t: ArrayLike) -> np.ndarray:
        """Evaluate Λ_0(t)."""
        times = np.maximum(np.asarray(t, dtype=float), 0)
        panel = np.searchsorted(self._edges, times, side="right") - 1
        return self._table[panel] + self._integral(self._edges[panel], times)

    def inverse(self, total: np.ndarray) -> np.ndarray:
        """Solve Λ_0(t) = total; ``inf`` where a million follow-up periods do not reach it."""
        panel = np.clip(np.searchsorted(self._table, total) - 1, 0, self._edges.size - 2)
        start, rest = self._edges[panel], total - self._table[panel]
        lower, upper = start, self._edges[panel + 1]
        for _ in range(40):
            middle = (lower + upper) / 2
            short = self._integral(start, middle) < rest
            lower, upper = np.where(short, middle, lower), np.where(short, upper, middle)
        return np.where(total > self._table[-1], np.inf, upper)

    def _integral(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        t, weight = gauss_legendre(lower, upper)
        # The cap keeps a growing hazard's far tail summable, long after the last event.
        return (np.fmin(np.fmax(self.rate(t), 0), 1e250) * weight).sum(axis=-1)
