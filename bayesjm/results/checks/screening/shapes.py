"""The quick tests of laws: the scores' shape, zeros, ratings, and a rule of entry."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import factorial, ndtr

from bayesjm.data import JointData
from bayesjm.data.records import Curves
from bayesjm.model.likelihood import trajectory_logp
from bayesjm.model.observations import observe
from bayesjm.model.structure import Structure
from bayesjm.results.checks.remedies import COUNTS
from bayesjm.results.checks.screening.evidence import Evidence, Result, mean_test

# A sine and a cosine stand in for the third and fourth powers, whose long tails spoil a standard error.
_SHAPES = (("score_skewness", 3, np.sin, -1.2), ("score_groups", 4, np.cos, 2.4))
_MOST_LEVELS, _FEW_LEVELS = 11, 5


def score_shape(seen: Evidence) -> Iterator[Result]:
    """Test each score for skew, and for groups or heavy tails; give the clearest component for each."""
    drawn, fresh = (
        (z - z.mean(axis=(0, 2), keepdims=True)) / z.std(axis=(0, 2), keepdims=True) for z in seen.standard
    )
    count, p, n = drawn.shape
    # The share of each score's variance that the subject's data account for.
    known = np.clip(1 - drawn.var(axis=0, ddof=1), 0, 1)
    for name, power, wave, rate in _SHAPES:
        terms = wave(rate * drawn).mean(axis=0)
        normal = wave(rate * fresh).mean(axis=(0, 2)) if seen.late_entry else wave(0) * np.exp(-(rate**2) / 2)
        # The wave is a sum of Hermite polynomials, and the data keep known^k of the k-th one's variance.
        orders = np.arange(power, 20, 2)
        kept = (known[..., None] ** orders).mean(axis=1)
        weights = np.exp(-(rate**2)) * abs(rate) ** (2.0 * orders) / factorial(orders)
        variance = (kept + (1 - kept + seen.late_entry) / count) @ weights
        # That is exact for Gaussian values alone, so the spread between subjects may overrule it.
        moments = np.stack([drawn.mean(axis=0), (drawn**2).mean(axis=0) - 1], axis=1)
        spread = [mean_test(*each).variance for each in zip(terms, moments, strict=True)]
        statistic = (terms.mean(axis=1) - normal) / np.sqrt(np.maximum(variance, spread) / n)
        k = int(np.argmax(np.abs(statistic)))
        # What the data leave unknown is drawn from the normal law, which dilutes the departure.
        size = (np.mean(drawn[:, k] ** power) - 3 * (power == 4)) / max(known[k].mean(), 0.5) ** power
        p_value = np.minimum(2 * p * ndtr(-abs(statistic[k])), 1)
        yield Result(name, k + 1, statistic[k], p_value, max(size, -2) if power == 4 else size)


def excess_zeros(seen: Evidence) -> Iterator[Result]:
    """Test whether counts are 0 more often than their family allows."""
    family = seen.part.family
    if family.name not in COUNTS or (family.uses_trials and np.max(seen.trials) < 2):
        return
    zero = np.zeros_like(seen.value)
    chance = np.exp(seen.logp(zero, seen.latent) + family.constant(zero, seen.trials))
    excess = (seen.value == 0) - chance
    # A zero says most where it is least expected.
    terms = seen.by_subject((excess / (chance + 0.2)).mean(axis=0))
    found = mean_test(terms, np.vstack([seen.by_subject(seen.slope.mean(axis=0)), seen.fitted]))
    p_value = found.p_value / 2 if found.statistic > 0 else 1 - found.p_value / 2
    # As for a lag, the scores and the dispersion soak up part of the excess.
    whole = (chance * (1 - chance) / (chance + 0.2) ** 2).mean(axis=0).sum() / len(terms)
    kept = np.clip(found.variance / (whole + 1e-300), 0.25, 1)
    size = excess.sum() / ((1 - chance).sum() + 1e-300) / kept
    yield Result("excess_zeros", np.nan, float(found.statistic), float(p_value), float(min(size, 1)))


def ties(seen: Evidence) -> Iterator[Result]:
    """Look for ratings, or else for a pile at the minimum, among values that are fitted as continuous."""
    levels, counts = np.unique(seen.curves.value, return_counts=True)
    if not seen.part.family.has_unit or len(levels) < 2:
        return
    total, whole = counts.sum(), (levels == levels.round()).all() and np.ptp(levels) < _MOST_LEVELS
    if (whole or len(levels) == 2) and total >= 10 * len(levels):
        # Rounding to a fine scale is harmless unless values crowd at an end of it.
        size = counts.max() if len(levels) <= _FEW_LEVELS else max(counts[0], counts[-1])
        yield Result("few_levels", np.nan, len(levels), 0.0, size / total)
        return
    # Rounding ties the next value as often as the lowest.
    statistic = (counts[0] - counts[1]) / np.sqrt(counts[0] + counts[1])
    yield Result("pile_at_minimum", np.nan, statistic, ndtr(-statistic), (counts[0] - counts[1]) / total)


def rule_of_entry(
    seen: Evidence, structure: Structure, sample: JointData, cohort: Curves
) -> Iterator[Result]:
    """Where nobody's values are all 0, ask how many such subjects the fit expects."""
    # Without a lump of zeros the family may be continuous, and its density at 0 is no probability.
    if seen.part.family.has_unit or np.mean(seen.curves.value == 0) < 0.05 or cohort.value.min() < 0:
        return
    observed = np.bincount(cohort.subject) > 0
    if not np.bincount(cohort.subject, cohort.value != 0)[observed].all():
        return
    curves = sample.curves | {seen.part.name: replace(seen.curves, value=np.zeros_like(seen.curves.value))}
    blank = JointData.from_arrays(sample.ids, curves, None, sample.table)
    arrays = observe(structure, blank, event=False).curves[seen.index]
    logp = trajectory_logp(arrays, seen.point, seen.index, seen.fresh[: len(seen.scores)])
    share = float(np.exp(logp[:, seen.present]).mean())
    expected = share * observed.sum()
    yield Result("rule_of_entry", np.nan, expected, np.exp(-expected), share)
