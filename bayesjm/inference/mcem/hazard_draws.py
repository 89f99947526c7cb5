"""Make normal draws of the hazard's coefficients right about the cumulative hazard.

Between two visits the data fix the hazard's integral and say little of its shape. The likelihood's ridge is
then curved, and a normal law leaves it: a log hazard that wanders around its estimate has a larger integral
on average, so survival comes out too low. Each draw keeps its shape here, and is raised or lowered smoothly
until log Λ_0 at a few anchor times is what the delta method says.
"""

from dataclasses import replace

import numpy as np

from bayesjm.model.event.baseline import integrate
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.splines.hazard import HazardSpline

_MOST_ANCHORS, _FEWEST_EVENTS = 12, 5
_MOST_ROUNDS, _TOLERANCE = 60, 0.003


def anchor_times(spline: HazardSpline, events: list[EventArrays]) -> list[np.ndarray]:
    """Give for each stratum the time at which its integrals begin, and then its anchors."""
    by_baseline = zip(*(each.event_ends(spline.n_strata) for each in events), strict=True)
    # Under delayed entry nothing is known of the hazard near time 0.
    late, times = any(each.entry is not None for each in events), []
    for ends in map(np.concatenate, by_baseline):
        most = min(_MOST_ANCHORS, spline.size - 1)
        # Shared visits are all anchors, if there are few enough.
        anchors = np.unique(ends if len(ends) else 1.0)
        if len(anchors) > most:
            count = int(np.clip(len(ends) // _FEWEST_EVENTS, 1, most))
            anchors = np.quantile(ends, np.arange(1, count + 1) / count, method="lower")
        times.append(np.unique([anchors[0] / 2 * late, *anchors]))
    return times


def anchored(
    spline: HazardSpline, times: list[np.ndarray], estimate: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """Give the ``draws`` (any leading axes) around ``estimate``, with their integrals corrected."""
    rows, single = draws.reshape(-1, len(estimate)), replace(spline, n_strata=1)
    strata = zip(times, np.split(estimate, len(times)), np.split(rows, len(times), axis=-1), strict=True)
    return np.hstack([_one_stratum(single, *each) for each in strata]).reshape(draws.shape)


def _one_stratum(
    spline: HazardSpline, times: np.ndarray, estimate: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    spans, heights = spline.spans(times[:-1], times[1:]), spline.design(spline.edges[1:])

    def log_areas(hazard: np.ndarray) -> np.ndarray:
        # The highest point is taken out, since a draw far out can overflow.
        peak = (hazard @ heights.T).max(axis=-1, keepdims=True)
        return peak + np.log(integrate(spans, hazard - peak * np.eye(spline.size)[0])[0] + 1e-300)

    centre = log_areas(estimate)
    slope = (log_areas(estimate + 1e-6 * np.eye(spline.size)) - centre) / 1e-6
    change, areas = (draws - estimate) @ slope, np.exp(centre)
    log_totals = np.log(areas.cumsum()) + (change * areas).cumsum(axis=-1) / areas.cumsum()
    # Normal totals can fall from one anchor to the next; such an area is taken as small instead.
    share = -np.expm1(np.minimum(-np.diff(log_totals, axis=-1, prepend=-np.inf), -1e-12))
    wanted = np.maximum(log_totals + np.log(share), centre + change - 2)

    # Each row is the flattest change to log λ_0 that raises one area alone.
    steps = np.diff(heights, axis=0)
    raises = np.linalg.solve(slope @ slope.T + 1e-3 * steps.T @ steps, slope).T
    draws, gap = draws.copy(), wanted - log_areas(draws)
    share, open_ = np.ones(len(draws)), np.arange(len(draws))
    for _ in range(_MOST_ROUNDS):
        open_ = open_[(np.abs(gap[open_]).max(axis=-1) > _TOLERANCE) & (share[open_] > 0.01)]
        if not len(open_):
            break
        trial = draws[open_] + share[open_, None] * gap[open_] @ raises
        left = wanted[open_] - log_areas(trial)
        better = (left**2).sum(axis=-1) < (gap[open_] ** 2).sum(axis=-1)
        draws[open_[better]], gap[open_[better]] = trial[better], left[better]
        share[open_[~better]] /= 2
    return draws
