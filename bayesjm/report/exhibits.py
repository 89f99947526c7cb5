"""The report's figures of the fitted model."""

from collections.abc import Iterator
from typing import NamedTuple

from matplotlib.figure import Figure

from bayesjm.figures import components, curves, event, methods
from bayesjm.figures import data as cohort
from bayesjm.report import words
from bayesjm.report.tables import TextTable, ratios
from bayesjm.results.names import capital
from bayesjm.results.record import Record

_OWN_FIGURES = ("mean_function", "eigenfunction", "coefficient_function", "log_baseline_hazard")
# Enough for a band that is only looked at.
_DRAWS = 1000


class Exhibit(NamedTuple):
    """A titled figure with its caption, the table behind it, or both."""

    title: str
    caption: str
    figure: Figure | None
    table: TextTable | None = None


def figures(fit: Record) -> Iterator[Exhibit]:
    """Draw every figure that applies; that of the subjects only if the fit holds them."""
    parts, has_event = fit.fitted.structure.trajectories, fit.fitted.structure.event is not None
    outcome = words.event_name(fit)
    values = (words.marker(fit, parts[0].name) if len(parts) == 1 else None) or "values"
    if found := ratios(fit):
        caption = f"To the right of 1, the rate of {outcome} is higher."
        labels = {each.row: each.label for each in found}
        yield Exhibit("Hazard ratios", caption, event.hazard_ratios(fit, labels=labels))
    if parts:
        caption = (
            "Each component is one pattern. The lines are the expected curve of a typical subject, and of "
            "subjects whose score is a standard deviation (SD) above or below it."
        )
        yield Exhibit("What each component does", caption, components.components(fit))
    if parts and has_event:
        caption = (
            f"Where the curve is above 0, higher {values} at that time went with a higher rate of {outcome}. "
            "It does not depend on the components' signs or order. All bands are 95% and pointwise."
        )
        yield Exhibit("Which part of the window matters", caption, event.coefficient_function(fit))
    if has_event:
        caption = "For a subject with any scores at 0 and any covariates at their averages, with 95% bands."
        yield Exhibit("Baseline hazard and survival", caption, event.baseline(fit, draws=_DRAWS))
    for name in fit.curve_names:
        if name not in _OWN_FIGURES:
            title, caption = words.CURVES.get(name, (capital(name.replace("_", " ")), "With 95% bands."))
            yield Exhibit(title, caption, curves.curve(fit, name))
    if parts:
        caption = "A subject's curve is the mean plus each eigenfunction, or pattern, times their score."
        yield Exhibit("Mean and eigenfunctions", caption, components.eigenfunctions(fit))
    if any(part.n_components > 1 for part in parts):
        caption = "Shares are of the variance that the fitted components explain; noise is left out."
        yield Exhibit("Size of the components", caption, components.scree(fit))
    if fit.has_subjects:
        caption = "Each row is a subject." + " White cells hold no observation." * bool(parts)
        yield Exhibit("The data", caption, cohort.data(fit))
    if "history" in fit.tables:
        caption = (
            "The run stops when the step that is left is within its Monte Carlo error, and that is small."
        )
        yield Exhibit("MCEM's iterations", caption, methods.history(fit))
