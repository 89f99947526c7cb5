"""Put what the quick tests found into sentences, each with its remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.model.structure import Trajectory
from bayesjm.results.checks.remedies import (
    AT_LEAST,
    FLEXIBLE,
    MORE_COMPONENTS,
    MORE_SPLINES,
    family_option,
    for_lags,
    for_zeros,
    rounded,
)
from bayesjm.results.checks.screening.evidence import Result


class Advice(NamedTuple):
    """A remedy, the quick tests that call for it, and the warning's sentence."""

    tests: list[str]
    remedy: str
    sentence: str


def advise(part: Trajectory, curves: Curves, found: list[Result], *, named: bool) -> list[Advice]:
    """Advise on the departures that were found in one trajectory, with those of the family first."""
    by_test, where = {each.test: each for each in found}, f"In {part.name!r}, " * named
    advice = [*_on_values(part, curves, by_test), *_on_time(part, curves, by_test), *_on_scores(by_test)]
    return [
        each._replace(
            sentence=where + each.sentence if named else each.sentence[0].upper() + each.sentence[1:]
        )
        for each in advice
    ]


def _on_values(part: Trajectory, curves: Curves, found: dict[str, Result]) -> Iterator[Advice]:
    name = part.family.name
    if each := found.get("few_levels"):
        remedy = family_option("bernoulli" if each.statistic == 2 else "ordinal")
        how = "with the values as 0 and 1" if each.statistic == 2 else "if they are ratings"
        counts = f", or {family_option('poisson')} if they are counts" * (each.statistic > 2)
        said = f"the values take only {each.statistic:.0f} levels, but the {name} family is continuous."
        yield Advice([each.test], remedy, f"{said} Try {remedy} {how}{counts}.")
    if each := found.get("pile_at_minimum"):
        remedy, lowest = family_option("hurdle_lognormal"), curves.value.min()
        yield Advice(
            [each.test],
            remedy,
            f"a pile of values, {np.mean(curves.value == lowest):.0%} of all, is tied at the minimum of "
            f"{lowest:.4g}, which the {name} family cannot produce. If they are amounts with zeros, try "
            f"{remedy} on the amounts themselves, with no transform.",
        )
    if each := found.get("excess_zeros"):
        remedy = for_zeros(part, curves)
        spread = f" Counts that vary too much do this too: {family_option('negative_binomial')}." * (
            name == "poisson"
        )
        said = f"there are more zeros than the {name} family allows."
        yield Advice([each.test], remedy, f"{said} Try {remedy}.{spread}")
    if each := found.get("rule_of_entry"):
        yield Advice(
            [each.test],
            AT_LEAST,
            f"every subject has a non-zero value, but the fit expects about {each.statistic:,.0f} to have "
            f"none. If that was a condition of being enrolled, set {AT_LEAST}.",
        )


def _on_time(part: Trajectory, curves: Curves, found: dict[str, Result]) -> Iterator[Advice]:
    if serial := [found[test] for test in ("serial_dependence", "longer_lag") if test in found]:
        remedy = for_lags(part, curves, [each.at for each in serial])
        sizes = " and ".join(f"about {each.size:.2f} at lag {rounded(each.at)}" for each in serial)
        also = "" if remedy == MORE_COMPONENTS else f" A missed component can do this too: {MORE_COMPONENTS}."
        yield Advice(
            [each.test for each in serial],
            remedy,
            f"the values are serially dependent: the residuals' correlation is {sizes}. That can bias β and "
            f"make its interval too narrow. Try {remedy}.{also}",
        )
    if each := found.get("cycle"):
        # Sparse curves get few splines, and what those leave of a smooth mean looks like a wave.
        sparse = len(curves.time) / len(np.unique(curves.subject)) < 3 * np.ptp(part.window) / each.at
        cyclic = f"period={each.at:.6g}"
        remedy = MORE_SPLINES if part.period or sparse else cyclic
        other = f" If such a cycle is plausible, try {cyclic}." * (not part.period)
        also = f" If no such cycle is plausible, try {MORE_SPLINES}." if remedy == cyclic else other
        yield Advice(
            [each.test],
            remedy,
            f"the fitted mean misses a cycle of length {each.at:g}, whose amplitude is {each.size:.2f} "
            f"standard deviations of the noise. Try {remedy}.{also}",
        )


def _on_scores(found: dict[str, Result]) -> Iterator[Advice]:
    tests: list[str] = [test for test in ("score_skewness", "score_groups") if test in found]
    if not tests:
        return
    each = found[tests[0]]
    shape = "falls into groups or has short tails" if each.size < 0 else "has heavy tails"
    how = "is skewed (skewness" if each.test == "score_skewness" else f"{shape} (excess kurtosis"
    cause = found.keys() & {"few_levels", "pile_at_minimum", "excess_zeros", "rule_of_entry"}
    yield Advice(
        tests,
        FLEXIBLE,
        f"the scores are not normal: score {each.at:.0f} {how} about {each.size:.1f}). That can bias β. "
        + (
            f"If this remains once the values' law is mended, try {FLEXIBLE}."
            if cause
            else f"Try {FLEXIBLE}."
        ),
    )
