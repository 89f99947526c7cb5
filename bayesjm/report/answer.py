"""The report's opening: what was found, how sure it is, and whether to trust it."""

from typing import NamedTuple

import numpy as np

from bayesjm.errors import ConvergenceWarning, DataWarning, IdentifiabilityWarning, ModelWarning
from bayesjm.report import words
from bayesjm.report.checks import SMALL, Checked
from bayesjm.report.tables import Ratio, ratios
from bayesjm.results.names import capital
from bayesjm.results.record import Record

_MOST_FINDINGS = 12
_WARNINGS: dict[type, str] = {
    ConvergenceWarning: "The computation is not reliable.",
    ModelWarning: "The model may not suit the data.",
    IdentifiabilityWarning: "The data say little about part of the model.",
    DataWarning: "The data deserve a look.",
}


class Point(NamedTuple):
    """An item of a list: words in bold, the rest of the sentence, and what to try."""

    lead: str
    text: str
    remedy: str = ""


class Verdict(NamedTuple):
    """Whether to trust the fit. ``level`` is ``good``, ``caution`` or ``failed``."""

    level: str
    headline: str
    reason: str
    concerns: list[Point]
    chance: str


def findings(fit: Record) -> list[Point]:
    """Give a sentence for each predictor, or without an event for each pattern."""
    if fit.fitted.structure.event is None:
        return _patterns(fit)
    if not (every := ratios(fit)) and "cured_share" not in fit.info:
        return [
            Point("", f"This model has no predictors. The figures show the rate of {words.event_name(fit)}.")
        ]
    simple = [each for each in every if each.predictor.alone]
    # Of many, the first in the formula are shown: to pick the clear ones would mislead.
    points = [_finding(fit, each) for each in simple[:_MOST_FINDINGS]]
    if more := len(simple) - len(points):
        points.append(Point("", f"The table of hazard ratios has {words.count(more, 'further predictor')}."))
    if joint := len(every) - len(simple):
        said = f"The table of hazard ratios also has {words.count(joint, 'term')} that cannot be read alone"
        points.append(
            Point("", f"{said}, as with an interaction or a spline. Compare predictions for those.")
        )
    if (share := fit.info.get("cured_share")) is not None:
        said = f"of subjects are estimated never to have {words.event_name(fit)}. The rows cure[…] among the"
        points.append(Point(f"About {share:.0%}", f"{said} parameters give the intervals."))
    return points


def _finding(fit: Record, ratio: Ratio) -> Point:
    predictor = ratio.predictor
    rate = f"rate of {words.event_name(fit, predictor.cause)}"
    # A column's name keeps its spelling.
    lead = predictor.subject if predictor.against else capital(predictor.subject)
    against = f"({predictor.against}) " * bool(predictor.against)
    if not ratio.interval:
        return Point(lead, f"{against}has a hazard ratio that could not be estimated.")
    numbers = f"hazard ratio {ratio.shown} {predictor.unit}".strip() + f" (95% interval {ratio.interval})"
    if ratio.lower > 1 or ratio.upper < 1:
        return Point(
            lead, f"{against}went with a {'higher' if ratio.lower > 1 else 'lower'} {rate}: {numbers}."
        )
    return Point(lead, f"{against}had no clear link with the {rate}: {numbers}.")


def _patterns(fit: Record) -> list[Point]:
    shares, points = fit.summary().set_index("parameter"), []
    for name, pattern in words.patterns(fit).items():
        text = f"is {pattern.subject}."
        if (row := f"variance_explained[{name}]") in shares.index:
            share, lower, upper = shares.loc[row, ["estimate", "lower", "upper"]].astype(float)
            text += f" It carries {share:.1%} of the modelled differences between subjects"
            text += f" (95% interval {lower:.1%} to {upper:.1%})." if np.isfinite(lower) else "."
        points.append(Point(capital(pattern.label), text))
    return points


def how_to_read(fit: Record) -> list[str]:
    """Explain the intervals, the ratios and the scores, as far as the fit has them."""
    structure, every, paragraphs = fit.fitted.structure, ratios(fit), []
    if every:
        sure = (
            "If the model is right, the true ratio has a 95% chance of lying in its interval."
            if fit.method == "nuts"
            else "The interval holds the ratios that agree with the data, if the model is right."
        )
        sentences = [
            f"A hazard ratio of 2 means twice the rate of {words.event_name(fit)} among those still at "
            f"risk, and 1 means no difference. {sure} An interval that includes 1 leaves the question open; "
            "it does not show that there is no effect. Each ratio holds the other predictors fixed, and a "
            "link is not proof of a cause."
        ]
        if any(each.predictor.cause for each in every):
            sentences.append("Each cause has its own rate, and its risk depends on the other causes' too.")
        if structure.trajectories and fit.method in ("two-stage", "raw-pca"):
            sentences.append("This method tends to pull the ratios towards 1.")
        kinds = set(map(words.kind_of, fit.summary()["parameter"]))
        sentences += [kind.caveat for name, kind in words.KINDS.items() if name in kinds and kind.caveat]
        paragraphs.append(" ".join(sentences))
    if structure.trajectories:
        per_sd = (
            " A ratio per SD compares two subjects whose scores are one standard deviation apart: roughly, "
            "a typical subject and one who shows the pattern more than five in six do."
        )
        paragraphs.append(
            "A pattern, or principal component, is a way in which subjects' curves differ from the average "
            "curve. A subject's score 1 says how much of pattern 1 they show, and so on."
            + per_sd
            * bool(every)
        )
    return paragraphs


def verdict(fit: Record, checked: Checked) -> Verdict:
    """Judge the computation, the fit's warnings and the model checks together."""
    serious_first = sorted(fit.warnings, key=lambda each: each[0] is not ConvergenceWarning)
    concerns = [
        Point(_WARNINGS.get(category, "A caution."), sentence) for category, sentence in serious_first
    ]
    failed, total = [test for test in checked.tests if test.failed], len(checked.tests)
    concerns += [Point(test.meaning, f"({test.evidence})", test.remedy) for test in failed]
    concerns += [Point("A check was not run.", reason) for reason in checked.not_run]

    facts = ["The fit converged" if fit.converged else "The fit did not converge"]
    if failed:
        facts.append(f"{len(failed)} of {words.count(total, 'model check')} failed")
    elif total:
        facts.append(f"it passed {'its 1 model check' if total == 1 else f'all {total} model checks'}")
    if checked.not_run or not total:
        facts.append(f"{'some' if total else 'the'} model checks were not run")
    if fit.problems:
        facts.append(f"it raised {words.count(len(fit.problems), 'warning')}")
    reason = "; ".join(facts) + "."
    chance = (
        f"Even with the right model each check fails up to 1 time in {1 / SMALL:.0f} by chance, so a lone "
        "failure need not matter. Try the remedy, and see whether the answer moves."
    ) * bool(failed)
    if not fit.converged:
        return Verdict("failed", "Do not rely on these numbers.", reason, concerns, chance)
    if concerns or not total:
        return Verdict("caution", "Read these results with care.", reason, concerns, chance)
    return Verdict("good", "No problem was found.", reason, concerns, chance)
