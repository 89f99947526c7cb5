"""Gather all that a manuscript needs, and write it to a folder."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.checking import Seed, generator
from bayesjm.errors import BayesjmWarning, ConvergenceWarning, InputError, name_some, unknown_name
from bayesjm.files.output import check_outputs, write_csv, write_output
from bayesjm.files.writing import PathLike, user_path
from bayesjm.manuscript.arms import Arms, difference_table, report_times, standardised, warn_of_late_entry
from bayesjm.manuscript.figures import FORMATS, Drawing, PrintedFigure, inches
from bayesjm.manuscript.latex import latex_document, latex_table
from bayesjm.manuscript.methods import methods
from bayesjm.manuscript.ratios import Per, changing_ratios, parameter_table, ratio_table
from bayesjm.manuscript.table import NOT_CONVERGED, PrintedTable
from bayesjm.manuscript.word import word_file
from bayesjm.results.cohort_table import FOLLOW_UP_NOTE, cohort_table
from bayesjm.results.publishing import Publishable
from bayesjm.results.record import Record
from bayesjm.review import questions
from bayesjm.review.wording import without_ids

_TABLES = ("cohort", "hazard_ratios", "differences", "parameters", "review")
_FIGURES = (
    "hazard_ratios",
    "survival",
    "incidence",
    "components",
    "eigenfunctions",
    "coefficient_function",
    "hazard_ratio_over_time",
)
_REVIEW_NOTE = (
    "HR, hazard ratio for one unit of a covariate or one SD of a score. "
    'An answer is "yes" if an effect moves by a standard error (SE), or if its interval crosses no effect '
    'and an end moves by half of one; "slightly" for a smaller crossing or half an SE. Priors were '
    "power-scaled and subjects left out by importance sampling, with no refit. The trajectory adds "
    "to the covariates if the log score of left-out subjects rises by two SEs."
)


@dataclass(frozen=True, repr=False)
class Manuscript:
    """A fit's tables, figures and methods section. None holds an id, or a row for any subject.

    Attributes
    ----------
    title, methods : str
    cautions : list of str
        The fit's warnings, and anything that was assumed or left out.
    tables : dict of PrintedTable
        Each has a ``caption``, rounded ``cells``, exact ``numbers`` and ``notes``.
    figures : dict of PrintedFigure
        Each has a ``caption``, a Matplotlib ``figure`` and its ``numbers``.
    files : list of Path
        What was written.
    """

    title: str
    methods: str
    cautions: list[str]
    tables: dict[str, PrintedTable]
    figures: dict[str, PrintedFigure]
    files: list[Path] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Manuscript: tables {', '.join(self.tables)}; figures {', '.join(self.figures)}>"


def manuscript(
    fit: Publishable,
    out: PathLike | None,
    *,
    arm: str | None,
    control: Any,
    per: Per,
    times: ArrayLike | None,
    level: float,
    width: str | float,
    formats: str | Sequence[str],
    review: bool | pd.DataFrame,
    random_seed: Seed,
) -> Manuscript:
    """Do the work of `Fit.manuscript`."""
    kinds = [formats] if isinstance(formats, str) else list(dict.fromkeys(formats))
    if wrong := [kind for kind in kinds if kind not in FORMATS] or [""] * (not kinds):
        raise unknown_name("format", wrong[0], FORMATS)
    if not isinstance(review, bool) and not set(questions.COLUMNS[:5]) <= set(getattr(review, "columns", ())):
        raise InputError("review must be True, False or a table from Fit.review.")
    event, drawing, rng = (
        fit.fitted.structure.event,
        Drawing(fit, inches(width), level),
        generator(random_seed),
    )
    arms, text = Arms.find(fit, arm, control), methods(fit, level=level)
    if not event and (per or times is not None):
        raise InputError("This model is FPCA alone, with no event, so per and times do not apply to it.")
    compared = arms if arms and arms.in_hazard(fit) else None
    ratios = ratio_table(fit, per, level) if event else None
    horizons = report_times(fit, times, compared) if event else None
    if out is not None:
        check_outputs(user_path(out) / name for name in _every_file())

    cohort = cohort_table(fit, arms.column if arms else None)
    notes = ["IQR, interquartile range."] + [FOLLOW_UP_NOTE] * bool(event)
    found: dict[str, PrintedTable | None] = {"cohort": PrintedTable("The cohort.", cohort, cohort, notes)}
    found["hazard_ratios"] = ratios
    figures = {"hazard_ratios": drawing.hazard_ratios(ratios.numbers)} if ratios else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BayesjmWarning)
        if horizons is not None:
            curves, differences = standardised(fit, compared, horizons, level, rng)
            if compared:
                found["differences"] = difference_table(fit, compared, differences, level)
            figures["survival"] = drawing.survival(curves, compared, horizons)
            if (curves["quantity"] == "incidence").any():
                figures["incidence"] = drawing.incidence(curves, compared)
            if event and event.changes:
                course = changing_ratios(fit, per, np.linspace(0, horizons[-1], 51), level)
                figures["hazard_ratio_over_time"] = drawing.changing_ratios(course)
            warn_of_late_entry(fit)
    raised = {str(each.message): each.category for each in caught}
    if raised and (table := found.get("differences")):
        table.notes.extend(map(without_ids, raised))
    figures |= dict(drawing.of_the_model())
    found["parameters"] = parameter_table(fit, level)
    if review is not False:
        answers = fit.review(level=level, random_seed=rng) if review is True else review
        found["review"] = review_table(answers)
    tables = {name: table for name, table in found.items() if table}
    if not fit.converged:
        raised[NOT_CONVERGED] = ConvergenceWarning
        tables = {name: replace(each, notes=[NOT_CONVERGED, *each.notes]) for name, each in tables.items()}

    cautions = [*map(without_ids, [*reversed(raised), *fit.problems]), *_arm_cautions(fit, arm, arms)]
    title = fit.names.study or "Tables, figures and methods"
    result = Manuscript(title, text, list(dict.fromkeys(cautions)), tables, figures)
    if out is not None:
        _write(result, user_path(out), kinds)
    for message, category in raised.items():
        warnings.warn(message, category, stacklevel=4)
    return result


def review_table(answers: Any) -> PrintedTable:
    """Lay out the table of `Fit.review`, without its ids."""
    numbers = answers.drop(columns="id", errors="ignore")
    text = numbers[questions.COLUMNS[:5]].fillna("").astype(str)
    cells = pd.DataFrame({
        "Question": text["question"].mask(text["question"].duplicated(), ""),
        "Check": text["check"],
        "Answer": text["answer"],
        "Finding": (text["finding"] + " " + text["caution"]).str.strip(),
    }).replace(r"hazard_ratio\[", "HR[", regex=True)  # fmt: skip
    return PrintedTable("Sensitivity analyses.", cells, numbers, [_REVIEW_NOTE])


def _arm_cautions(fit: Record, asked: str | None, arms: Arms | None) -> Iterator[str]:
    if not fit.fitted.structure.event:
        return
    if arms is None:
        yield "No arm was named, so there is no table of differences. Give its column as arm (--arm)."
    elif not arms.in_hazard(fit):
        yield f"The hazard's model lacks {arms.column}, so there is no table of differences."
    elif asked is None:
        yield (
            f"{arms.column} was taken as the arm by its name, with {next(iter(arms.values))} as control. "
            "To choose, give arm and control (--arm, --control)."
        )


def _every_file() -> Iterator[str]:
    yield from ("manuscript.docx", "manuscript.tex", "methods.txt")
    yield from (f"table_{name}.{kind}" for name in _TABLES for kind in ("csv", "tex"))
    yield from (f"figure_{name}.{kind}" for name in _FIGURES for kind in ("csv", *FORMATS))


def _write(result: Manuscript, out: Path, kinds: list[str]) -> None:
    # All is made before anything is written, so that a failure leaves no mixture of two runs.
    title, cautions, text = result.title, result.cautions, result.methods
    contents: dict[str, Any] = {
        "manuscript.docx": word_file(title, cautions, text, result.tables.values(), result.figures.values()),
        "methods.txt": f"{text}\n".encode(),
    }
    for name, table in result.tables.items():
        contents[f"table_{name}.csv"] = table.numbers
        contents[f"table_{name}.tex"] = latex_table(name, table).encode()
    for name, figure in result.figures.items():
        contents[f"figure_{name}.csv"] = figure.numbers
        contents |= {f"figure_{name}.{kind}": figure.render(kind) for kind in kinds}
    tables = [f"table_{name}.tex" for name in result.tables]
    figures = {f"figure_{name}.pdf": each for name, each in result.figures.items() if "pdf" in kinds}
    contents["manuscript.tex"] = latex_document(title, cautions, text, tables, figures).encode()
    for name, content in contents.items():
        if isinstance(content, bytes):
            write_output(out / name, content)
        else:
            write_csv(content, out / name)
    result.files.extend(out / name for name in contents)
    if stale := [name for name in _every_file() if name not in contents and (out / name).exists()]:
        message = (
            f"These files in {out} are from an earlier run, and may not be of this fit: {name_some(stale)}."
        )
        warnings.warn(message, BayesjmWarning, stacklevel=5)
