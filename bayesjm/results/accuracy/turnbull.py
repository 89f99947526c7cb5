"""Turnbull's nonparametric estimate of survival from interval-censored times, with delayed entry.

The likelihood is concave in the cumulative hazard's jumps, so it is maximised there, by EM steps (quick
for exact times) in turn with iterative convex minorant steps (quick for wide intervals).
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from bayesjm.errors import ConvergenceWarning, InputError

_TOLERANCE, _MOST_ITERATIONS = 1e-6, 5000


@dataclass(frozen=True)
class Turnbull:
    """The probability that the estimate puts on each innermost interval.

    Attributes
    ----------
    left, right : ndarray
        The innermost intervals (left, right], in order; equal bounds are a single time.
    mass : ndarray
        Their probabilities, which may be 0. What is missing from 1 lies after the last observation.
    """

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray

    def survival(self, times: ArrayLike) -> np.ndarray:
        """Give P(T > time).

        The data do not say where in an innermost interval its mass lies, so it is spread evenly.
        After the last interval the curve stays level.
        """
        time = np.asarray(times, float)
        passed = np.searchsorted(self.right, time, side="right")
        left, width, mass = (
            np.append(each, 0)[passed] for each in (self.left, self.right - self.left, self.mass)
        )
        share = np.divide(time - left, width, out=np.zeros(time.shape), where=width > 0)
        return np.maximum(1 - np.append(0, np.cumsum(self.mass))[passed] - mass * np.clip(share, 0, 1), 0)


def turnbull(left: ArrayLike, right: ArrayLike, entry: ArrayLike | None = None) -> Turnbull:
    """Estimate survival without a model; with exact and right-censored times alone, this is Kaplan-Meier.

    Parameters
    ----------
    left, right : array_like
        Each event lies in (left, right]. Equal bounds are an exact time, and an infinite ``right`` is
        right-censoring.
    entry : array_like, optional
        When each subject came under observation, event-free. Survival is then conditional on reaching
        the earliest entry.
    """
    left, right = np.asarray(left, float), np.asarray(right, float)
    entry = np.zeros_like(left) if entry is None else np.asarray(entry, float)
    if not (np.isfinite(left) & (entry <= left) & (left <= right)).all():
        raise InputError("Every subject needs entry ≤ left ≤ right, with a finite left.")

    # Times become even ranks, which leaves the odd rank below for the open end of an exact time.
    times, rank = np.unique(np.stack([entry, left, right]), return_inverse=True)
    enter, low, high = 2 * rank.reshape(3, -1)
    low = low - (left == right)
    enter, closed = np.minimum(enter, low), np.isfinite(right)
    # An entry ends an innermost interval too, since mass just before it costs that subject nothing.
    ends, starts = np.unique(np.append(high[closed], enter)), np.unique(low)
    begins = np.append(-2, starts)[np.searchsorted(starts, ends)]
    innermost = begins >= np.append(-1, ends[:-1])
    begins, ends = begins[innermost], ends[innermost]

    enter, low, high = (np.searchsorted(ends, each, side="right") for each in (enter, low, high[closed]))
    survivors, low = _covering(enter, low, len(ends)), low[closed]
    possible = _covering(low, high, len(ends)) > 0
    # Where nobody is seen to survive, the hazard is infinite and explains every event that may lie there.
    certain, free = possible & (survivors == 0), possible & (survivors > 0)
    n_certain, n_free = (np.append(0, np.cumsum(each)) for each in (certain, free))
    unexplained = n_certain[low] == n_certain[high]
    jumps = np.where(certain, np.inf, 0.0)
    if unexplained.any():
        jumps[free] = _maximise(n_free[low[unexplained]], n_free[high[unexplained]], survivors[free])
    mass = np.exp(-np.append(0, np.cumsum(jumps))[:-1]) * -np.expm1(-jumps)
    return Turnbull(times[(begins[possible] + 1) // 2], times[ends[possible] // 2], mass[possible])


def _covering(low: np.ndarray, high: np.ndarray, size: int, weight: np.ndarray | None = None) -> np.ndarray:
    """Add up, at each position, the weights of the ranges [low, high) that hold it."""
    return (np.bincount(low, weight, size + 1) - np.bincount(high, weight, size + 1)).cumsum()[:-1]


def _maximise(low: np.ndarray, high: np.ndarray, survivors: np.ndarray) -> np.ndarray:
    """Maximise Σ_i log(1 − exp(−Σ jumps[low_i:high_i])) − survivors'jumps over jumps ≥ 0."""
    size = len(survivors)
    ranges, count = np.unique(low * (size + 1) + high, return_counts=True)
    low, high = np.divmod(ranges, size + 1)
    exposed = survivors + _covering(low, high, size, count)

    # A bootstrap calls this hundreds of times on short arrays, so NumPy's convenient wrappers are avoided.
    total, limit = np.zeros(size + 1), _TOLERANCE * exposed.max()

    def chances(jumps: np.ndarray) -> np.ndarray:
        jumps.cumsum(out=total[1:])
        return -np.expm1(np.minimum(total[low] - total[high], -1e-300))

    jumps = np.log1p(np.maximum(_covering(low, high, size, count / (high - low)), 0) / survivors)
    for _ in range(_MOST_ITERATIONS):
        chance = chances(jumps)
        slope = _covering(low, high, size, count / chance) - exposed
        if np.where(jumps > 0, np.abs(slope), slope).max() <= limit:
            return jumps
        bend = count * (1 - chance) / chance**2
        bend = (np.bincount(low, bend, size + 1) + np.bincount(high, bend, size + 1))[1:] + 1e-9
        pull = slope.copy()
        pull[:-1] -= slope[1:]
        proposed = np.maximum(isotonic_regression(total[1:] + pull / bend, weights=bend).x, 0)
        proposed[1:] = proposed[1:] - proposed[:-1]
        current = count @ np.log(chance) - survivors @ jumps
        for halvings in range(20):
            trial = jumps + 0.5**halvings * (proposed - jumps)
            tried = chances(trial)
            if count @ np.log(tried) - survivors @ trial >= current + 0.1 * slope @ (trial - jumps):
                jumps, chance = trial, tried
                break
        jumps = jumps * np.maximum(_covering(low, high, size, count / chance), 0) / exposed
    warnings.warn(
        "The Turnbull estimate did not settle, so it is approximate.", ConvergenceWarning, stacklevel=3
    )
    return jumps
