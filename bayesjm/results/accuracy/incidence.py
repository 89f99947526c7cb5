"""The nonparametric estimate of cumulative incidence, under interval censoring and delayed entry.

It is the maximum likelihood estimate of Hudgens, Satten and Longini (2001), found by EM. With exact times it
is Aalen and Johansen's.
"""

from dataclasses import dataclass

import numpy as np

_MOST_ITERATIONS = 3000


@dataclass(frozen=True)
class Incidence:
    """Each cause's ``hazard`` at the ``times`` where the estimate may jump, by cause and time."""

    times: np.ndarray
    hazard: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        """The chance of each cause at each time."""
        return self.hazard * np.append(1, np.cumprod(1 - self.hazard.sum(axis=0))[:-1])

    def at(self, times: np.ndarray) -> np.ndarray:
        """Give the chance of each cause by each time."""
        return np.pad(self.mass.cumsum(axis=1), ((0, 0), (1, 0)))[
            :, np.searchsorted(self.times, times, "right")
        ]


def incidence(
    left: np.ndarray,
    right: np.ndarray,
    entry: np.ndarray,
    possible: np.ndarray,
    *,
    weight: np.ndarray | None = None,
    start: Incidence | None = None,
    tolerance: float = 1e-5,
) -> Incidence:
    """Estimate it from events in (left, right], whose ``possible`` causes are marked by cause and subject.

    EM begins at ``start``, an estimate from the same subjects under another ``weight``, and ends when no
    cause's curve moves by ``tolerance`` in a step. It jumps at the ends of intervals, and at entries.
    """
    failed, weight = np.isfinite(right), np.ones(len(left)) if weight is None else weight
    times = np.unique(right[failed])
    if entry.any() and (left < right)[failed].any():
        # Whoever enters within an interval escapes its earlier part, so that must hold some mass too.
        times = np.union1d(times, np.quantile(entry[entry > 0], np.linspace(0, 1, 41)[1:], method="lower"))
    size, high = len(times), np.searchsorted(times, right[failed], "right")
    low = np.where(left[failed] == right[failed], high - 1, np.searchsorted(times, left[failed], "right"))
    # Those who entered before each time, less those who were censored before it.
    joined = np.bincount(np.searchsorted(times, entry, "right"), weight, size + 1)
    gone = np.bincount(np.searchsorted(times, left[~failed], "right"), weight[~failed], size + 1)
    present, causes, weight = (joined - gone).cumsum()[:-1], possible[:, failed], weight[failed]
    even = np.full((len(causes), size), 0.5 / len(causes) / max(size, 1))
    estimate = Incidence(times, even if start is None else 0.9 * start.hazard + 0.1 * even)
    for _ in range(_MOST_ITERATIONS if size else 0):
        mass = estimate.mass
        totals = np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0)))
        share = weight / np.maximum((causes * (totals[:, high] - totals[:, low])).sum(axis=0), 1e-13)
        steps = [np.bincount(low, own, size + 1) - np.bincount(high, own, size + 1) for own in causes * share]
        events = mass * np.maximum(np.cumsum(steps, axis=1)[:, :-1], 0)
        each = events.sum(axis=0)
        # Where all who are at risk fail, a hair is left for anyone who enters later.
        at_risk = np.maximum(present - each.cumsum() + each, each) * (1 + 1e-6) + 1e-300
        estimate = Incidence(times, events / at_risk)
        if np.abs((estimate.mass - mass).cumsum(axis=1)).max() < tolerance:
            break
    return estimate
