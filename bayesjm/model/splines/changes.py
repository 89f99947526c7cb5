"""The shapes in time that an effect may take beyond a constant."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

_MOST_STEPS, _EVENTS_A_STEP, _DEGREE = 12, 8, 4


@dataclass(frozen=True)
class Changes:
    """Which effects change over follow-up, and how they may.

    A change is a polynomial in the share of events that have come. The hazard holds it level within each of
    a few steps with equally many events, so that every integral stays in closed form.

    Attributes
    ----------
    cuts : tuple of float
        The standardised times at which one step ends and the next begins.
    shares, middles : tuple of float
        Each step's share of the events, and their mean time.
    columns : tuple of int
        The covariate columns whose effects change.
    scores : bool
        Whether the scores' do.
    """

    cuts: tuple[float, ...]
    shares: tuple[float, ...]
    middles: tuple[float, ...]
    columns: tuple[int, ...]
    scores: bool

    @classmethod
    def among(cls, left: np.ndarray, right: np.ndarray, columns: tuple[int, ...], scores: bool) -> Self:
        """Place the steps among events that lie in (left, right]. Shared visits become cuts."""
        count = int(np.clip(len(right) // _EVENTS_A_STEP, 2, _MOST_STEPS))
        cuts = np.unique(np.quantile(right, np.arange(1, count) / count, method="lower"))
        cuts = cuts[(np.diff(cuts, prepend=0) > 1e-9) & (cuts < right.max() - 1e-9)]
        begin, end = np.append(0, cuts)[:, None], np.append(cuts, np.inf)[:, None]
        low, high = np.clip(left, begin, end), np.clip(right, begin, end)
        within = ((right > begin) & (right <= end)) * 1.0
        mass = np.divide(high - low, right - left, out=within, where=right > left)
        middles = (mass * (low + high)).sum(axis=1) / (2 * mass.sum(axis=1))
        shares = mass.sum(axis=1) / mass.sum()
        return cls(tuple(cuts.tolist()), tuple(shares.tolist()), tuple(middles.tolist()), columns, scores)

    @cached_property
    def shapes(self) -> np.ndarray:
        """The shapes by step, of shape (shapes, steps).

        Over the events they are uncorrelated with mean 0, so η and β remain the average effects. The k-th
        has standard deviation 1 / k, which makes one prior for all their weights lean to a smooth curve.
        """
        shares = np.array(self.shares)
        degree = min(_DEGREE, len(shares) - 1)
        return (
            orthonormal_powers(shares.cumsum() - shares / 2, shares, degree)
            / (1 + np.arange(degree))[:, None]
        )

    def at(self, time: np.ndarray) -> np.ndarray:
        """Give the shapes at standardised times, as lines that join the steps' middles."""
        return np.array([np.interp(time, self.middles, each) for each in self.shapes])

    def step_of(self, time: np.ndarray) -> np.ndarray:
        """Give the step that each standardised time lies in."""
        return np.searchsorted(self.cuts, time)


def orthonormal_powers(points: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Give the polynomials of degree 1, 2, … at some points, orthonormal under weights that add to 1."""
    centred = (points - weights @ points) / np.ptp(points)
    columns, triangle = np.linalg.qr(np.sqrt(weights)[:, None] * centred[:, None] ** np.arange(degree + 1))
    return np.ascontiguousarray((columns * np.sign(np.diag(triangle))).T[1:] / np.sqrt(weights))
