"""Write a fit's report: one HTML page that needs no other file and runs no script."""

import os
from base64 import b64encode
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bayesjm.errors import InputError
from bayesjm.figures.rendering import quick_png
from bayesjm.files.writing import write_file
from bayesjm.report import answer, cohort, tables, text
from bayesjm.report.checks import run_checks
from bayesjm.report.exhibits import figures
from bayesjm.results.record import Record
from bayesjm.results.saving.sharing import REMAINS, check_shareable, wants_subjects, without_subjects

_DPI = 150


def write_report(fit: Record, path: str | os.PathLike[str], *, subjects: bool = True) -> None:
    """Write a page that opens with what was found and whether to trust it; the detail follows.

    It uses ``fit.names`` for the study, the marker, the event and the unit of time.

    Parameters
    ----------
    fit : Fit
        By any method.
    path : str or path
        The HTML file, which is replaced if it exists.
    subjects : bool
        By default some figures show each subject's values. With False the page has no such figure, no id
        and no count of fewer than five subjects; the checks keep their tests. See `Fit.save`.
    """
    if not isinstance(fit, Record):
        raise InputError(f"write_report needs a fit, not a {type(fit).__name__}.")
    if not wants_subjects(subjects):
        check_shareable(fit)
    write_file(path, report_page(fit, subjects=bool(subjects)).encode())


def report_page(fit: Record, *, subjects: bool = True) -> str:
    """Give the report's HTML."""
    return page_and_verdict(fit, subjects=subjects)[0]


def page_and_verdict(fit: Record, *, subjects: bool = True) -> tuple[str, answer.Verdict]:
    """Give the report's HTML, and the verdict that it opens with."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["image"] = _image
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    # Only the cohort's counts and the checks' tests come from the subjects; all else sees only `shown`.
    shown = fit if subjects else Record(without_subjects(fit), parts=fit.fitted.structure.plugins)
    with threadpool_limits(1):
        checked = run_checks(fit, draw=shown.has_subjects)
        verdict = answer.verdict(shown, checked)
        page = template.render(
            study=fit.names.study,
            question=text.question(shown),
            model=text.title(shown),
            cohort=cohort.sentence(fit),
            verdict=verdict,
            findings=answer.findings(shown),
            how_to_read=answer.how_to_read(shown),
            effects=tables.effects(shown),
            cohort_tables=cohort.tables(fit, small_counts=shown.has_subjects),
            figures=figures(shown),
            computation=text.computation(shown),
            checks=checked.exhibits,
            methods=text.methods(shown),
            parameters=tables.parameters(shown),
            details=tables.details(shown),
            personal=shown.has_subjects,
            remains=REMAINS,
        )
    return page, verdict


def _image(figure: Figure) -> dict[str, Any]:
    source = f"data:image/png;base64,{b64encode(quick_png(figure, dpi=_DPI)).decode()}"
    width, height = (figure.get_size_inches() * 112).round().astype(int)
    return {"src": source, "width": width, "height": height}
