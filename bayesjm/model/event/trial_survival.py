"""Survival and cumulative incidence with causes, effects that change, or a share who are cured."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from bayesjm.model.event.baseline import invert_cumulative
from bayesjm.model.event.crossing import crossing
from bayesjm.model.event.outcomes import step_limits
from bayesjm.model.event.survival import Survival, area_grid

# An interval is cut into so many pieces to draw the time of an event whose cause is known.
_PIECES = 24


@dataclass(frozen=True)
class TrialSurvival(Survival):
    """As `Survival`, with ``relative`` by draw, cause, step and subject.

    ``cure_odds`` holds the log odds at time 0 of never having the event, by draw and subject.
    """

    cure_odds: np.ndarray | None = None

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """When each step begins, and each cause's baseline by subject."""
        begin, _, baseline = step_limits(self.baseline.event, self.stratum)
        return begin[:, 0] * self.baseline.event.follow_up, baseline[:, 0]

    def _base(self, time: np.ndarray | float) -> np.ndarray:
        """Give Λ_0 by draw, cause and subject."""
        own = self._limits[1]
        upper = np.tile(time, len(own)) if np.ndim(time) else time
        return self.baseline.between(np.zeros(own.size), upper, own.ravel()).reshape(-1, *own.shape)

    @cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cumulative hazard as each step begins; and within it, as intercept + slope × Λ_0."""
        base = np.stack([self._base(time) for time in self._limits[0]], axis=2)
        slope, reached = np.broadcast_to(self.relative, base.shape), np.zeros(base.shape)
        reached[:, :, 1:] = (np.diff(base, axis=2) * slope[:, :, :-1]).cumsum(axis=2)
        return reached, reached - base * slope, slope

    def _step(self, time: np.ndarray | float) -> np.ndarray:
        return np.searchsorted(self._limits[0][1:], time)

    def _total(self, time: np.ndarray | float) -> np.ndarray:
        """Give the cumulative hazard of those who are not cured, by draw, cause and subject."""
        at = (..., self._step(time), np.arange(len(self.start)) if np.ndim(time) else slice(None))
        return self._lines[1][at] + self._base(time) * self._lines[2][at]

    @cached_property
    def _at_start(self) -> np.ndarray:
        return self._total(self.start if self.start.any() else 0.0)

    def _since_start(self, time: np.ndarray | float) -> np.ndarray:
        return np.maximum(self._total(time) - self._at_start, 0)

    @cached_property
    def cured(self) -> np.ndarray:
        """The chance of never having the event, given none by ``start``, by draw and subject."""
        if self.cure_odds is None:
            return np.zeros(self._at_start[:, 0].shape)
        return np.exp(-np.logaddexp(0, -self.cure_odds - self._at_start.sum(axis=1)))

    def values(self, quantity: str, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each time's position, with one of `QUANTITIES` there by draw and subject."""
        if quantity == "restricted_mean":
            yield from self._areas(times)
            return
        for k, time in enumerate(times):
            risk = (self.cured - 1) * np.expm1(-self._since_start(time).sum(axis=1))
            yield k, 1 - risk if quantity == "survival" else risk

    def _walk(self, times: np.ndarray, count: int) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Yield each time of a fine grid, with each cause's hazard since the last and survival until that."""
        cuts = self._limits[0][self._limits[0] < times.max(initial=0)]
        before = np.zeros(self._at_start.shape)
        for time in np.union1d(area_grid(times, self.baseline.event.follow_up, count), cuts):
            after = self._since_start(time)
            yield time, np.maximum(after - before, 0), (1 - self.cured) * np.exp(-before.sum(axis=1))
            before = after

    def _areas(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        area, before = np.zeros(self.cured.shape), self.start
        for time, spent, waiting in self._walk(times, 48):
            after = np.maximum(self.start, time)
            area += (self.cured + waiting * exprel(-spent.sum(axis=1))) * (after - before)
            before = after
            for k in np.flatnonzero(times == time):
                yield int(k), area + np.minimum(self.start, time)

    def incidences(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each time's position, with the chance of each cause by then, by draw, cause and subject."""
        chance = np.zeros(self._at_start.shape)
        for time, spent, waiting in self._walk(times, 24):
            chance = chance + spent * (waiting * exprel(-spent.sum(axis=1)))[:, None]
            for k in np.flatnonzero(times == time):
                yield int(k), chance

    def quantile(self, probability: float) -> np.ndarray:
        """Give the time at which each subject's mean curve falls to 1 − probability, or inf."""
        grid, totals = self.baseline.table
        _, intercept, slope = self._lines

        def survival(who: np.ndarray, index: np.ndarray, thinning: int) -> np.ndarray:
            at, cured = (slice(None, None, thinning), slice(None), self._step(grid[index]), who), self.cured
            base = totals[self._limits[1][:, who], index, ::thinning].transpose(2, 0, 1)
            total = (intercept[at] + base * slope[at] - self._at_start[::thinning, :, who]).sum(axis=1)
            return 1 + ((1 - cured[::thinning, who]) * np.expm1(-np.maximum(total, 0))).mean(axis=0)

        return crossing(survival, grid, self.start, 1 - probability, len(self.relative))

    def _when(self, totals: np.ndarray) -> np.ndarray:
        """Give the times by which each cause's cumulative hazard reaches these ``totals``."""
        (reached, intercept, slope), event = self._lines, self.baseline.event
        total = totals[:, :, None]
        step = np.maximum((reached < total).sum(axis=2, keepdims=True) - 1, 0)
        with np.errstate(divide="ignore", over="ignore"):  # a hazard of 0 means an event that never comes
            base = (total - np.take_along_axis(intercept, step, 2)) / np.take_along_axis(slope, step, 2)
        own = self._limits[1].ravel()
        time = invert_cumulative(event.spline, self.baseline.hazard, base.reshape(len(base), -1), own)
        return time.reshape(totals.shape) * event.follow_up

    def draw(self, rng: np.random.Generator, right: np.ndarray | float = np.inf) -> np.ndarray:
        """Draw event times in (start, right]."""
        return self.draw_events(rng, right)[0]

    def draw_events(
        self, rng: np.random.Generator, right: np.ndarray | float = np.inf, possible: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw times in (start, right], and their causes' positions, which are −1 where the time is inf.

        ``possible`` has ones, by cause and subject, at the causes that an event before ``right`` may have.
        """
        closed = np.broadcast_to(np.isfinite(right), self.start.shape)
        # The first of independent times, one for each cause, has the law of the competing hazards.
        each = self._when(self._at_start + rng.standard_exponential(self._at_start.shape))
        time, cause = each.min(axis=1), each.argmin(axis=1)
        time[rng.random(time.shape) < self.cured] = np.inf
        if closed.any():
            inside = self._draw_inside(rng, np.where(closed, right, self.start), possible)
            time, cause = np.where(closed, inside[0], time), np.where(closed, inside[1], cause)
        # Rounding alone can put a time outside its interval.
        time = np.clip(time, np.nextafter(self.start, right), right)
        time = np.where(time > self.baseline.end, np.inf, time)
        return time, np.where(np.isfinite(time), cause, -1)

    def _draw_inside(
        self, rng: np.random.Generator, right: np.ndarray, possible: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose a piece of each interval and a cause by their chances, and then a time within the piece."""
        # An exact time gets a sliver of an interval, over which an unknown cause has its share of the hazard.
        shape, low = self._at_start.shape, np.minimum(self.start, right * (1 - 1e-7))
        origin = self._total(low)
        before, chance, spent = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        for share in np.linspace(0, 1, 2 if shape[1] == 1 else _PIECES + 1)[1:] ** 2:
            after = self._total(low + share * (right - low)) - origin
            own = np.maximum(after - before, 0)
            total = own.sum(axis=1, keepdims=True)
            here = own * np.exp(-before.sum(axis=1, keepdims=True)) * exprel(-total)
            chance += here
            part = np.divide(
                -np.log1p(rng.random(shape) * np.expm1(-total)), total, np.zeros(shape), where=total > 0
            )
            spent, before = np.where(rng.random(shape) * chance < here, before + part * own, spent), after
        weights = (chance * (1 if possible is None else possible)).cumsum(axis=1)
        cause = (weights < rng.random(weights[:, :1].shape) * weights[:, -1:]).sum(axis=1)
        return np.take_along_axis(self._when(origin + spent), cause[:, None], axis=1)[:, 0], cause
