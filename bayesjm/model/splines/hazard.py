"""The log baseline hazard's linear spline, and the pieces that its integrals are cut into."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Spans:
    """Integrals of the baseline hazard, cut into spans on which its logarithm is a straight line.

    Each integral is a sum of positive parts and never a difference of cumulative hazards, so a
    narrow or late interval loses no precision. Spans that several subjects share appear once.

    Attributes
    ----------
    to_intercept, to_slope : ndarray
        Linear maps from the coefficients to each piece's line.
    piece, middle, half, tilt, width : ndarray
        For each span: its piece, centre and half-length on the spline's axis, the slope that the
        change of variable to that axis adds, and the time that the span stands for.
    runs : ndarray
        Rows of zeros and ones that add up whole pieces; those are the first spans.
    parts : ndarray of int
        For each integral (trailing axes), its last span, first span and run (leading axis).
    """

    to_intercept: np.ndarray
    to_slope: np.ndarray
    piece: np.ndarray
    middle: np.ndarray
    half: np.ndarray
    tilt: np.ndarray
    width: np.ndarray
    runs: np.ndarray
    parts: np.ndarray


@dataclass(frozen=True)
class HazardSpline:
    """log λ_0 = a_0 + a_1 x + Σ b_k (x − κ_k)_+, where x is time or log time.

    Time is scaled so that follow-up ends at 1. The hazard is constant after ``end``, and before
    ``start``. Coefficients are stored as (a_0, a_1, b) for one stratum after another.

    Attributes
    ----------
    knots : tuple of float
        The times of the knots κ.
    start : float
        0 for a spline in time. For a spline in log time, a time before the first event: holding
        the hazard constant up to it keeps the integral finite whatever the first slope is.
    n_strata : int
        How many baseline hazards there are.
    end : float
        The end of follow-up, or with a cured share a time by which nearly all events have come.
    """

    knots: tuple[float, ...]
    start: float = 0.0
    n_strata: int = 1
    end: float = 1.0

    @property
    def in_log_time(self) -> bool:
        """Whether x is log time."""
        return self.start > 0

    @property
    def size(self) -> int:
        """The number of coefficients in each stratum."""
        return len(self.knots) + 2

    @cached_property
    def edges(self) -> np.ndarray:
        """The time at which each piece begins, the constant first and last pieces included."""
        return np.array([0.0, self.start, *self.knots, self.end])

    @cached_property
    def penalised(self) -> np.ndarray:
        """Ones at the coefficients b, zeros at a_0 and a_1."""
        return np.tile(np.arange(self.size) >= 2, self.n_strata).astype(float)

    def axis(self, time: np.ndarray) -> np.ndarray:
        """Map times to x."""
        return np.log(np.maximum(time, self.start)) if self.in_log_time else np.asarray(time, float)

    def design(self, time: np.ndarray) -> np.ndarray:
        """Give the truncated-power terms at each time, for one stratum."""
        x = self.axis(np.minimum(time, self.end))[..., None]
        bends = np.maximum(x - self.axis(np.array(self.knots)), 0)
        return np.concatenate([np.ones_like(x), x, bends], axis=-1)

    @cached_property
    def to_trend(self) -> np.ndarray:
        """Map coefficients to the level and total rise of each stratum's least-squares line."""
        time = self.edges[1:].copy()
        if self.in_log_time:
            time[0] = time[1] / 2 if self.knots else 0.01 * self.end
        x = self.axis(time)
        line = np.column_stack([np.ones_like(x), (x - x.mean()) / np.ptp(x)])
        return self._each_stratum((np.linalg.pinv(line) @ self.design(time)).T)

    def _each_stratum(self, matrix: np.ndarray) -> np.ndarray:
        return np.kron(np.eye(self.n_strata), matrix)

    def spans(self, lower: np.ndarray, upper: np.ndarray, stratum: np.ndarray | int = 0) -> Spans:
        """Prepare the integrals over (lower, upper]; the three arguments broadcast together."""
        lower, upper, stratum = np.broadcast_arrays(lower, upper, stratum)
        shape, edges, n_pieces = lower.shape, self.edges, len(self.edges)
        lower, upper, offset = lower.ravel(), upper.ravel(), stratum.ravel() * n_pieces
        last = np.maximum(np.searchsorted(edges, upper) - 1, 0)
        first = np.minimum(np.searchsorted(edges, lower, side="right") - 1, last)
        several = first < last

        # The endless last piece is never covered whole, so it is given no width here.
        whole = np.column_stack([edges, np.append(edges[1:], self.end)])
        whole = np.column_stack([np.arange(n_pieces * self.n_strata), np.tile(whole, (self.n_strata, 1))])
        final = np.column_stack([offset + last, np.maximum(lower, edges[last]), upper])
        opening = np.column_stack([offset + first, lower, whole[first, 2]]) * several[:, None]
        partial, partial_index = distinct_rows(np.vstack([final, opening]))
        run_ends, run_index = distinct_rows(np.column_stack([offset + first + 1, offset + last]))
        piece, begin, end = np.vstack([whole, partial]).T

        piece = piece.astype(np.int64)
        x_begin, x_end = self.axis(begin), self.axis(end)
        middle, half = (x_begin + x_end) / 2, (x_end - x_begin) / 2
        width = end - begin
        if self.in_log_time:
            opened = piece % n_pieces > 0
            half[opened] = np.log1p(width[opened] / begin[opened]) / 2
            width[opened] = 2 * half[opened] * np.exp(middle[opened])
        position = np.arange(len(whole))
        runs = (position[:, None] >= run_ends[:, 0]) & (position[:, None] < run_ends[:, 1])
        parts = np.concatenate([len(whole) + partial_index, len(piece) + run_index])
        tilt = np.array(float(self.in_log_time))
        return Spans(*self.lines, piece, middle, half, tilt, width, runs * 1.0, parts.reshape(3, *shape))

    @cached_property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Linear maps from the coefficients to every piece's intercept and slope on x."""
        slope = np.zeros((self.size, len(self.edges)))
        slope[1:, 1:-1] = np.triu(np.ones((self.size - 1, self.size - 1)))
        intercept = self.design(self.edges).T - slope * self.axis(self.edges)
        return self._each_stratum(intercept), self._each_stratum(slope)


def log_time_start(right: np.ndarray, entry: np.ndarray, knots: tuple[float, ...]) -> float:
    """Give `HazardSpline.start` for a spline in log time, from standardised upper bounds and entry times."""
    if entry.all():
        # Nobody was seen before the first entry, and a steep line there could give any total at all.
        start = entry.min()
    else:
        # A few times far below the rest, such as 0.0001 typed for 0, would lever the first slope.
        first = 1 / last_ordinary(1 / right[np.isfinite(right)])
        # Nor is the slope known before the first event. As it passes −1 the integral leaps, the more so the
        # earlier the start, and a late first time leaves it freest.
        start = first * np.clip(first, 0.1, 0.3)
    return float(min([start, *np.array(knots[:1]) / 2]))


def last_ordinary(times: np.ndarray) -> float:
    """Give the largest time, or the one before a wide gap that only a few lie beyond.

    The gap must double the time, and on the log scale be twice as wide as the rest of the top tenth, which
    the end of even a heavy tail seldom is.
    """
    logs = np.log(np.sort(times[times > 0]))
    for count in range(min(len(logs) // 10, max(2, len(logs) // 50)), 0, -1):
        rest = logs[:-count]
        if logs[-count] - rest[-1] > max(np.log(2), 2 * (rest[-1] - rest[-max(10, len(logs) // 10) :][0])):
            return float(np.sort(times)[-count - 1])
    return float(times.max())


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a table's distinct rows, and each row's position among them."""
    order = np.lexsort(rows.T[::-1])
    fresh = np.ones(len(rows), bool)
    fresh[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    index = np.empty(len(rows), np.int64)
    index[order] = np.cumsum(fresh) - 1
    return rows[order][fresh], index


def quantile_knots(left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """Place up to ``count`` knots at quantiles of the distinct bounds and midpoints.

    There are fewer when the data hold fewer distinct times than that.
    """
    closed = np.isfinite(right)
    times = np.sort(np.concatenate([left, right[closed], (left + right)[closed] / 2]))
    # Times that differ by rounding alone count once, so that a change of unit moves no knot.
    times = times[np.diff(times, prepend=-np.inf) > 1e-9 * times[-1]]
    count = min(count, max(len(times) - 2, 0))
    return np.quantile(times, np.arange(1, count + 1) / (count + 1))
