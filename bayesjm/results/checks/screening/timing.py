"""The quick tests for patterns in time: serial dependence, and a cycle that the mean misses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesjm.results.checks.screening.evidence import FEWEST_DEGREES, Evidence, Result, mean_test

WEEK, _CLEAR = 7.0, 1e-3
_MOST_LAGS, _FEWEST_PAIRS, _FEWEST_AT_A_TIME = 14, 50, 10
# Anything slower than this many cycles in the window is the mean function's business.
_FEWEST_CYCLES = 2.75
_GROUPS, _LONGEST_LATTICE, _OVERSAMPLING = 100, 4096, 4


class Spacing(NamedTuple):
    """The usual gap between a subject's values, and whether times keep to multiples of it."""

    step: float
    regular: bool


def spacing(subject: np.ndarray, time: np.ndarray) -> Spacing | None:
    """Find the commonest gap, or for irregular times the median one."""
    gaps = np.diff(time)[np.diff(subject) == 0]
    if not len(gaps := gaps[gaps > 0]):
        return None
    _, first, counts = np.unique(np.log(gaps).round(5), return_index=True, return_counts=True)
    # In a sparse diary, gaps of one step and of two or three are about as common.
    step = gaps[first[np.argmax(counts >= counts.max() / 2)]]
    if np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.01) >= 0.8:
        return Spacing(float(step), True)
    return Spacing(float(f"{np.median(gaps):.2g}"), False)


def serial_dependence(seen: Evidence, gaps: Spacing) -> Iterator[Result]:
    """Test the residuals' correlation one step apart, and the longer lag that stands out most."""
    time, residual = seen.curves.time, seen.residual
    # What everyone shares at a time is the mean's fault, and is left to the test for a cycle.
    slot = np.unique(np.round(4 * (time - time.min()) / gaps.step), return_inverse=True)[1]
    count = np.bincount(slot, seen.free)
    shared = np.bincount(slot, residual.mean(axis=0) * seen.free) / np.maximum(count, 1)
    residual = np.ascontiguousarray((residual - (shared * (count >= _FEWEST_AT_A_TIME))[slot]).T)

    position = (time - time.min()) / gaps.step
    position = position + seen.subject * (np.ceil(position.max()) + 2 * _MOST_LAGS)
    lags = np.arange(1, _MOST_LAGS + 2 if gaps.regular else 2)
    terms, pairs = np.zeros((len(lags), len(seen.starts))), np.zeros(len(lags))
    for lag in lags:
        if gaps.regular:
            earlier = np.searchsorted(position, position - lag - 0.25)
            paired = np.abs(position - position[earlier] - lag) < 0.25
        else:
            earlier = np.arange(len(time)) - 1
            paired = (position > position[earlier]) & (position < position[earlier] + 1.5)
        products = np.einsum("vd,vd->v", residual, residual.take(earlier, axis=0)) / residual.shape[1]
        terms[lag - 1], pairs[lag - 1] = seen.by_subject(products * paired), (paired & seen.free).sum()
    if pairs[0] < _FEWEST_PAIRS:
        return
    found = mean_test(terms, seen.fitted)
    # The drawn scores soak up part of each residual, and so of any correlation.
    kept = np.mean(residual.mean(axis=1) ** 2) / (np.mean(residual**2) + 1e-300)
    each = np.maximum(pairs, 1) / len(seen.starts)
    size = np.clip(found.mean / each / max(kept, 0.5) ** 2, -1, 1)
    yield Result("serial_dependence", gaps.step, found.statistic[0], found.p_value[0], size[0])

    if len(tested := np.flatnonzero(pairs[1:-1] >= _FEWEST_PAIRS) + 1):
        # Short memory and missed components reach these lags too, but smoothly: a lag must be a peak.
        rate = terms / each[:, None]
        peak = mean_test(rate[tested] - (rate[tested - 1] + rate[tested + 1]) / 2, seen.fitted)
        stands_out = (peak.statistic > 2) & (peak.mean > found.mean[tested] / each[tested] / 2)
        weekly = np.isclose(lags[tested] * gaps.step, WEEK)
        searched = np.where(weekly, 1, len(tested)) * (1 + weekly.any())
        p_value = np.where(stands_out & (size[tested] > 0), found.p_value[tested] / 2 * searched, 1)
        # A weekly habit shows at two weeks as well, where it may be the clearer by chance.
        best = np.lexsort((-found.statistic[tested], p_value, ~(weekly & (p_value < _CLEAR))))[0]
        k = tested[best]
        yield Result("longer_lag", lags[k] * gaps.step, found.statistic[k], min(p_value[best], 1), size[k])


def cycle(seen: Evidence, gaps: Spacing) -> Iterator[Result]:
    """Scan the periods for a wave in the residuals, with Hotelling's test across groups of subjects."""
    time, groups = seen.curves.time - seen.curves.time.min(), min(len(seen.starts), _GROUPS)
    span = time.max()
    aligned = gaps.regular and np.mean(np.abs(time / gaps.step - np.round(time / gaps.step)) < 0.01) > 0.9
    unit = max(gaps.step if aligned else min(gaps.step / 4, span / 256), span / _LONGEST_LATTICE)
    length = round(span / unit) + 1
    padded = 2 * fft.next_fast_len(length * _OVERSAMPLING // 2)
    frequency = fft.rfftfreq(padded, unit)
    # A cycle needs more than two times in each period.
    highest = (0.45 if unit == gaps.step else 0.25) / unit
    scanned = (frequency * span >= _FEWEST_CYCLES) & (frequency <= highest)
    if groups - 2 < FEWEST_DEGREES or not scanned.any():
        return
    cell = seen.subject % groups * length + np.round(time / unit).astype(int)
    table = np.bincount(cell, seen.residual.mean(axis=0) * seen.free, groups * length).reshape(groups, -1)
    waves, frequency = fft.rfft(table, padded)[:, scanned], frequency[scanned]

    mean = waves.mean(axis=0)
    a, b = (waves - mean).real, (waves - mean).imag
    aa, bb, ab = ((x * y).sum(axis=0) for x, y in ((a, a), (b, b), (a, b)))
    # At some frequencies the sine is 0 at every time that was observed.
    aa, bb = aa + 1e-9 * (aa + bb) + 1e-100, bb + 1e-9 * (aa + bb) + 1e-100
    distance = (mean.real**2 * bb - 2 * mean.real * mean.imag * ab + mean.imag**2 * aa) / (aa * bb - ab**2)
    p_value = (1 + groups * distance) ** (1 - groups / 2)
    amplitude = 2 * groups * np.abs(mean) / max(seen.free.sum(), 1)

    # Among clear waves the strongest is wanted: a side lobe can be as clear.
    searched = max(len(frequency) * 2.5 / _OVERSAMPLING, 1)
    clear = p_value * searched < _CLEAR
    best = int(np.argmax(amplitude * clear) if clear.any() else np.argmin(p_value))
    base = frequency[best]
    # A peak on one day of the week is as strong at a half and a third of the period.
    for times in (2, 3):
        k = np.abs(frequency - frequency[best] / times).argmin()
        near = abs(frequency[k] - frequency[best] / times) * span < 0.25
        if near and p_value[k] < 0.01 and amplitude[k] > amplitude[best] / 2:
            base = frequency[best] / times
    statistic = (groups - 2) / 2 * groups * distance[best]
    period = _round_period(base, span, gaps)
    yield Result("cycle", period, statistic, min(p_value[best] * searched, 1), amplitude[best])


def _round_period(frequency: float, span: float, gaps: Spacing) -> float:
    """Prefer a week, and then a whole number, if the window is too short to tell it from the peak."""
    step = gaps.step if gaps.regular else 1
    for period, drift in (
        (WEEK, 0.75),
        (round(1 / frequency), 0.2),
        (round(1 / frequency / step) * step, 0.2),
    ):
        if period and abs(1 / period - frequency) * span < drift:
            return float(period)
    return float(f"{1 / frequency:.3g}")
