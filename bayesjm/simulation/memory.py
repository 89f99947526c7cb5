"""Values that depend on a subject's earlier ones: lags in the latent curve, or autoregressive noise."""

from collections.abc import Callable, Iterator

import numpy as np

from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.simulation.settings import Settings

_MAX_LAG_STEPS = 1_000
_MAX_BURN_IN = 20_000


class Memory:
    """A trajectory's ``memory`` table.

    Attributes
    ----------
    lags, coefficients : ndarray
        In the order of the lags, which are in units of time.
    """

    def __init__(self, table: Settings, grid: np.ndarray | None, *, in_noise: bool) -> None:
        written = table.table("memory")
        wanted = 'a table from different lags above 0 to coefficients, such as { 1 = 0.6, "3.5" = 0.2 }'
        try:
            pairs = sorted((float(lag), written.number(lag)) for lag in written.content)
        except (InputError, TypeError, ValueError):
            raise table.error("memory", wanted) from None
        labels = {f"{lag:g}" for lag, _ in pairs if 0 < lag < np.inf}
        if not pairs or len(labels) < len(pairs):
            raise table.error("memory", wanted)
        self.lags, self.coefficients = np.array(pairs).T
        self._grid, self._burn_in = grid, 0
        self._step = np.inf if grid is None else np.diff(grid).min(initial=np.inf)
        self._reach = min(self.lags[0], self._step) / 2
        if grid is not None:
            if not self._step:
                raise table.error("grid", "without repeated times, for memory")
            if (self._earlier(np.zeros(grid.size), grid) < 0).all(axis=1).any():
                raise table.error("memory", "at lags that each lead from one time of the grid to another")
        if in_noise:
            self._check_noise(table)

    def _check_noise(self, table: Settings) -> None:
        """Refuse noise that is not stationary, and find how long it takes to forget its start."""
        if self._grid is None:
            if np.abs(self.coefficients).sum() >= 1:
                raise table.error("memory", "below 1 in the sum of its coefficients' sizes, without a grid")
            if self.lags.size == 1 and self.coefficients[0] < 0:
                raise table.error("memory", "0 or more, for one lag without a grid")
            return
        from scipy.signal import lfilter  # slow to import, and rarely needed

        steps = np.maximum(np.rint(self.lags / self._step), 1)
        if steps[-1] > _MAX_LAG_STEPS:
            raise table.error("memory", f"at lags of at most {_MAX_LAG_STEPS:,} of the grid's smallest steps")
        polynomial = np.bincount(np.r_[0, steps].astype(int), np.r_[1, -self.coefficients])
        with np.errstate(all="ignore"):
            # The share of the stationary variance that comes from innovations at least so many steps ago.
            echo = lfilter([1], polynomial, np.eye(1, 2 * _MAX_BURN_IN)[0]) ** 2
            older = np.cumsum(echo[::-1])[::-1] / echo.sum()
        if not older[_MAX_BURN_IN] < 1e-6:
            raise table.error("memory", "small enough for the noise to be stationary")
        self._burn_in = int(np.argmax(older < 1e-6))

    def lagged_values(
        self,
        subject: np.ndarray,
        time: np.ndarray,
        latent: np.ndarray,
        draw: Callable[[np.ndarray], np.ndarray],
        remembered: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Draw values in order of time, each from its latent value plus what is remembered of earlier ones.

        With a grid, `subject` and `time` must hold all of it for everyone.
        """
        earlier = self._earlier(subject, time)
        # The extra last element stays 0, and is what the position -1 finds.
        values, traces = np.zeros(time.size), np.zeros(time.size + 1)
        for rows in turns(subject):
            values[rows] = draw(latent[rows] + self.coefficients @ traces[earlier[:, rows]])
            traces[rows] = remembered(values[rows])
        return values

    def noise(
        self, subject: np.ndarray, time: np.ndarray, innovations: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """Draw autoregressive noise. With a grid, `subject` and `time` must hold all of it for everyone."""
        if self._grid is not None:
            return self._noise_on_grid(self._grid, time.size // self._grid.size, innovations)
        noise = innovations(time.size)
        if self.lags.size > 1:
            return self.lagged_values(subject, time, noise, np.asarray, np.asarray)
        # AR(1) in continuous time, whose innovation over a gap of one lag is the stated one.
        noise /= np.sqrt(1 - self.coefficients[0] ** 2)
        for rows in turns(subject, start=1):
            kept = self.coefficients[0] ** ((time[rows] - time[rows - 1]) / self.lags[0])
            noise[rows] = kept * noise[rows - 1] + np.sqrt(1 - kept**2) * noise[rows]
        return noise

    def _noise_on_grid(
        self, grid: np.ndarray, size: int, innovations: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        time = np.r_[grid[0] - self._step * np.arange(self._burn_in, 0, -1), grid]
        check_limit("simulated_values", size * time.size, "With the noise's burn-in")
        noise = np.vstack([innovations(size * time.size).reshape(time.size, size), np.zeros(size)])
        for now, earlier in enumerate(self._earlier(np.zeros(time.size), time).T):
            noise[now] += self.coefficients @ noise[earlier]
        return noise[self._burn_in : -1].T.ravel()

    def _earlier(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Give, by lag and row, the same subject's row nearest to t − lag; -1 if none is within reach."""
        # Complex numbers sort by their real part and then their imaginary one.
        keys, found = subject + 1j * time, []
        for lag in self.lags:
            after = np.searchsorted(keys, keys - 1j * lag)
            both = np.stack([after, np.maximum(after - 1, 0)])
            distance = np.where(subject[both] == subject, np.abs(time[both] - (time - lag)), np.inf)
            nearest = np.where(distance[0] <= distance[1], both[0], both[1])
            # Rounding must not decide between two times that are equally near.
            found.append(np.where(distance.min(axis=0) < self._reach * (1 - 1e-9), nearest, -1))
        return np.array(found)


def turns(subject: np.ndarray, start: int = 0) -> Iterator[np.ndarray]:
    """Give the rows of everyone's first observation, then of everyone's second, and so on."""
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    counts = np.diff(first, append=subject.size)
    for step in range(start, counts.max(initial=0)):
        yield first[counts > step] + step
