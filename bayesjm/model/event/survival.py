"""The event's law at any time, under many draws at once: survival, areas, quantiles and event times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import exprel

from bayesjm.model.arrays import batches
from bayesjm.model.event.baseline import integrate, invert_cumulative
from bayesjm.model.event.crossing import crossing, precision_for
from bayesjm.model.structure import Event

QUANTITIES = ("survival", "risk", "restricted_mean")


def event_time(
    inverse: Callable[[np.ndarray], np.ndarray],
    relative: np.ndarray,
    spent: np.ndarray,
    before: np.ndarray | float = 0,
) -> np.ndarray:
    """Give the time by which a subject has ``spent`` so much hazard since Λ_0 was ``before``.

    ``inverse`` undoes Λ_0. With a standard exponential ``spent`` this is a draw of the event's time.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return inverse(before + spent / relative)


def area_grid(times: np.ndarray, follow_up: float, count: int) -> np.ndarray:
    """Give these times, with ``count`` even steps up to the last, and finer ones near 0."""
    shares = np.r_[np.linspace(0, 1, count + 1), np.geomspace(1e-4, 0.25, count // 2 + 4)]
    return np.unique(np.r_[shares * min(times.max(initial=0), follow_up), times])


@dataclass(frozen=True)
class Baseline:
    """Draws of the baseline hazard, on the user's clock.

    After the last follow-up the hazard keeps its last value if ``extrapolate`` is set, and is 0 if not.
    """

    event: Event
    hazard: np.ndarray
    extrapolate: bool

    @property
    def end(self) -> float:
        """The time after which no event is predicted."""
        return np.inf if self.extrapolate else self.event.follow_up

    def between(self, lower: np.ndarray, upper: np.ndarray | float, stratum: np.ndarray) -> np.ndarray:
        """Give ∫λ_0 over (lower, upper], by draw and subject; it is 0 where upper comes first."""
        if np.ndim(upper) == 0 and len(lower) > self.event.spline.n_strata and not lower.any():
            strata = np.arange(self.event.spline.n_strata)
            return self.between(np.zeros(len(strata)), upper, strata)[..., stratum]
        lower, upper = (
            np.minimum(each, self.end) / self.event.follow_up for each in (lower, np.maximum(lower, upper))
        )
        return integrate(self.event.spline.spans(lower, upper, stratum), self.hazard)[0]

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid of times, and Λ_0 on it by stratum, time and draw."""
        spline = self.event.spline
        later = np.geomspace(1, 1e12, 560 if self.extrapolate else 0)
        grid = np.unique(np.r_[spline.edges, np.linspace(0, 1, 241), np.geomspace(1e-8, 1, 230), later])
        totals = np.empty((spline.n_strata, len(grid), len(self.hazard)))
        for k in range(spline.n_strata):
            spans = spline.spans(np.zeros(()), grid, k)
            for batch in batches(len(self.hazard), len(grid)):
                totals[k, :, batch] = integrate(spans, self.hazard[batch])[0].T
        return grid * self.event.follow_up, totals


@dataclass(frozen=True)
class Survival:
    """Some subjects' survival curves, given that each is event-free at its ``start``.

    ``relative`` holds their relative hazards, by draw and subject.
    """

    baseline: Baseline
    relative: np.ndarray
    stratum: np.ndarray
    start: np.ndarray

    def values(self, quantity: str, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each time's position, with one of `QUANTITIES` there by draw and subject."""
        if quantity == "restricted_mean":
            yield from self._areas(times)
            return
        for k, baseline in enumerate(self._baseline_totals(times)):
            total = baseline * self.relative
            yield k, np.exp(-total) if quantity == "survival" else -np.expm1(-total)

    def _baseline_totals(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ∫λ_0 up to each time. From 0 it is the same within a stratum, so many are found at once."""
        if self.start.any():
            yield from (self.baseline.between(self.start, time, self.stratum) for time in times)
            return
        strata, own = np.unique(self.stratum, return_inverse=True)
        for batch in batches(len(times), len(strata) * self.baseline.hazard[..., 0].size):
            totals = self.baseline.between(np.zeros(()), times[batch, None], strata)
            yield from (each.take(own, axis=-1) for each in np.moveaxis(totals, -2, 0))

    def draw(self, rng: np.random.Generator, right: np.ndarray | float = np.inf) -> np.ndarray:
        """Draw event times in (start, right]."""
        baseline, event, closed = self.baseline, self.baseline.event, np.isfinite(right)
        within = (
            baseline.between(self.start, np.where(closed, right, self.start), self.stratum) * self.relative
        )
        spent = -np.log1p(-rng.random(self.relative.shape) * np.where(closed, -np.expm1(-within), 1))
        before = baseline.between(np.zeros(len(self.start)), self.start, self.stratum)
        inverse = partial(invert_cumulative, event.spline, baseline.hazard, stratum=self.stratum)
        time = event_time(inverse, self.relative, spent, before) * event.follow_up
        # Rounding alone can put a time outside its interval.
        time = np.clip(time, np.nextafter(self.start, right), right)
        return np.where(time > baseline.end, np.inf, time)

    def draw_events(
        self, rng: np.random.Generator, right: np.ndarray | float = np.inf, possible: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw times in (start, right], and their causes' positions, which are −1 where the time is inf."""
        time = self.draw(rng, right)
        return time, np.isfinite(time) - 1

    def _areas(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Integrate the curves, taking the hazard as constant between the points of a fine grid."""
        grid = area_grid(times, self.baseline.event.follow_up, 64)
        alive, area, before = np.ones_like(self.relative), np.zeros_like(self.relative), self.start
        for time in grid:
            after = np.maximum(self.start, time)
            total = self.baseline.between(before, after, self.stratum) * self.relative
            area += alive * exprel(-total) * (after - before)
            alive, before = alive * np.exp(-total), after
            for k in np.flatnonzero(times == time):
                yield int(k), area + np.minimum(self.start, time)

    def quantile(self, probability: float) -> np.ndarray:
        """Give the time at which each subject's mean curve falls to 1 − probability, or inf."""
        grid, totals = self.baseline.table
        relative, spent = self._by_subject

        def survival(who: np.ndarray, index: np.ndarray, thinning: int) -> np.ndarray:
            total = totals[self.stratum[who], index, ::thinning]
            if spent is not None:
                total = np.maximum(total - spent[who, ::thinning], 0)
            total *= relative[who, ::thinning]
            with np.errstate(over="ignore"):
                exponent = np.negative(total, dtype=precision_for(probability))
            return np.exp(exponent, out=exponent).mean(axis=1).astype(float)

        return crossing(survival, grid, self.start, 1 - probability, len(self.relative))

    @cached_property
    def _by_subject(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The relative hazards, and Λ_0 at any ``start``, by subject and draw."""
        late, zeros = self.start.any(), np.zeros(len(self.start))
        spent = self.baseline.between(zeros, self.start, self.stratum).T.copy() if late else None
        return np.ascontiguousarray(self.relative.T), spent
