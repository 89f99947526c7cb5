"""Write a fit's report: one HTML page that needs no other file and runs no script."""

import os
from base64 import b64encode
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bayesjm.errors import InputError
from bayesjm.figures import components, event, methods
from bayesjm.figures import data as cohort
from bayesjm.figures.canvas import png
from bayesjm.figures.checks import check, residuals
from bayesjm.files.writing import write_file
from bayesjm.report import tables as report_tables
from bayesjm.report import text as report_text
from bayesjm.report.tables import TextTable
from bayesjm.results.checks.hazards import check_proportional_hazards
from bayesjm.results.checks.survival import check_survival
from bayesjm.results.checks.trajectories import check_trajectories
from bayesjm.results.record import Record

_DPI = 150
# The checks see a sample no larger than this, which bounds the time whatever the cohort's size.
_MOST_SUBJECTS, _MOST_VALUES, _DRAWS = 2000, 30_000, 200


class Exhibit(NamedTuple):
    """A titled figure with its caption, and perhaps the table behind it."""

    title: str
    caption: str
    figure: Figure
    table: TextTable | None = None


def write_report(fit: Record, path: str | os.PathLike[str]) -> None:
    """Write a page with the verdict on convergence, estimates, figures, checks and methods.

    Parameters
    ----------
    fit : Fit
        By any method.
    path : str or path
        The HTML file, which is replaced if it exists.
    """
    if not isinstance(fit, Record):
        raise InputError(f"write_report needs a fit, not a {type(fit).__name__}.")
    write_file(path, report_page(fit).encode())


def report_page(fit: Record) -> str:
    """Give the report's HTML."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["image"] = _image
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    with threadpool_limits(1):
        return template.render(
            fit=fit,
            title=report_text.title(fit),
            cohort=report_text.cohort(fit),
            verdict=report_text.verdict(fit),
            estimates=report_tables.estimates(fit),
            figures=_figures(fit),
            checks=_checks(fit),
            methods=report_text.methods(fit),
            details=report_tables.details(fit),
        )


def _image(figure: Figure) -> dict[str, Any]:
    source = f"data:image/png;base64,{b64encode(png(figure, dpi=_DPI)).decode()}"
    width, height = (figure.get_size_inches() * 112).round().astype(int)
    return {"src": source, "width": width, "height": height}


def _figures(fit: Record) -> Iterator[Exhibit]:
    parts, has_event = fit.fitted.structure.trajectories, fit.fitted.structure.event is not None
    if _has_effects(fit):
        caption = "Above 1, the event comes sooner. A covariate's ratio is for one unit of it."
        yield Exhibit("Hazard ratios", caption, event.hazard_ratios(fit))
    caption = "Each row is a subject." + " White cells hold no observation." * bool(parts)
    yield Exhibit("The data", caption, cohort.data(fit))
    if parts:
        caption = (
            "A subject's curve is the mean plus each eigenfunction times their score. All bands are 95% and "
            "pointwise."
        )
        yield Exhibit("Mean and eigenfunctions", caption, components.eigenfunctions(fit))
        caption = "The expected trajectory when one score moves by a standard deviation and the others are 0."
        yield Exhibit("What each component does", caption, components.components(fit))
    if any(part.n_components > 1 for part in parts):
        caption = "Shares are of the variance that the fitted components explain; noise is left out."
        yield Exhibit("Size of the components", caption, components.scree(fit))
    if parts and has_event:
        caption = (
            "Where the curve is above 0, a higher trajectory goes with an earlier event. It does not depend "
            "on the components' signs or order."
        )
        yield Exhibit("Which part of the window matters", caption, event.coefficient_function(fit))
    if has_event:
        caption = "For a subject with any scores at 0 and any covariates at their averages, with 95% bands."
        yield Exhibit("Baseline hazard and survival", caption, event.baseline(fit))
    if "history" in fit.tables:
        caption = (
            "The run stops when the step that is left is within its Monte Carlo error, and that is small."
        )
        yield Exhibit("MCEM's iterations", caption, methods.history(fit))


def _checks(fit: Record) -> Iterator[Exhibit]:
    n, n_values = fit.data.n_subjects, sum(len(curves.time) for curves in fit.data.curves.values())
    most = int(np.clip(_MOST_VALUES * n // max(n_values, 1), 200, _MOST_SUBJECTS))
    sample = f" From a random sample of {most:,} of the {n:,} subjects." * (n > most)
    if fit.fitted.structure.event:
        # A user's column of that name would be taken in place of the predicted risk.
        by = "risk" if _has_effects(fit) and n >= 30 and "risk" not in fit.data.table else None
        found = check_survival(fit, by=by, draws=_DRAWS // 2, max_subjects=most, random_seed=0)
        caption = (
            "The model's survival beside Turnbull's estimate, which assumes no model, with 95% bands."
            + " Subjects are grouped by their predicted log relative hazard." * bool(by)
        )
        yield Exhibit("Survival", caption + sample, check(found), report_tables.event_check(fit, found))
        caption = (
            "Under the model the quantile residuals follow the line, and the martingale residuals average 0 "
            "at every level of risk."
        )
        yield Exhibit("Residuals", caption + sample, residuals(fit, max_subjects=most, random_seed=0))
    if _has_effects(fit):
        found = check_proportional_hazards(fit, max_subjects=most)
        caption = (
            "The model takes each effect to be constant. An interval that misses 0 says that it changes."
        )
        table = report_tables.event_check(fit, found)
        yield Exhibit("Proportional hazards", caption + sample, check(found), table)
    if fit.fitted.structure.trajectories:
        found = check_trajectories(fit, draws=_DRAWS, max_subjects=most, random_seed=0)
        caption = f"The data beside {_DRAWS} replicates from the fitted model."
        table = report_tables.trajectory_check(fit, found)
        yield Exhibit("Trajectories", caption + sample, check(found), table)


def _has_effects(fit: Record) -> bool:
    return "beta" in fit.idata["posterior"] or "eta" in fit.idata["posterior"]
