"""Figures at a journal's column width. Each is drawn from one table, which is written beside it."""

import io
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesjm.errors import InputError
from bayesjm.figures import canvas
from bayesjm.figures.canvas import plain
from bayesjm.manuscript.arms import Arms
from bayesjm.manuscript.ratios import changing_terms
from bayesjm.manuscript.table import NOT_CONVERGED, interval_name
from bayesjm.results.cohort_table import figures, numbers_at_risk
from bayesjm.results.names import capital
from bayesjm.results.record import Record
from bayesjm.review.wording import interval

#: In millimetres.
WIDTHS = {"single": 85.0, "double": 175.0}
FORMATS = ("pdf", "svg")
_ENDS = ["estimate", "lower", "upper"]
_NARROWEST, _WIDEST, _LARGEST_RATIO = 60, 300, 1e4
_RATIO = "Hazard ratio"
_RATIO_STEPS = (1.1, 1.25, 1.5, 2, 4, 10, 100, 1000)
_PRINT: dict[Any, Any] = dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize"), 8)
_PRINT |= dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), 7)
# Journals refuse Type 3 fonts; a tight box would change the width; the salt makes an SVG repeatable.
_FILES: dict[Any, Any] = {"pdf.fonttype": 42, "savefig.bbox": "standard", "svg.hashsalt": "bayesjm"}


@dataclass(frozen=True)
class PrintedFigure:
    """One figure of a manuscript.

    Attributes
    ----------
    caption : str
    figure : matplotlib.figure.Figure
    numbers : DataFrame
        All that is drawn.
    """

    caption: str
    figure: Figure
    numbers: pd.DataFrame

    def render(self, kind: str) -> bytes:
        """Give the file's content, as ``pdf``, ``svg`` or ``png``."""
        buffer, undated = io.BytesIO(), {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
        with mpl.rc_context(_PRINT | _FILES):
            self.figure.savefig(buffer, format=kind, dpi=300, metadata=undated.get(kind))
        return buffer.getvalue()


def inches(width: Any) -> float:
    """Check a width, given by name or in millimetres."""
    value = WIDTHS.get(width) if isinstance(width, str) else width
    if not isinstance(value, Real) or not _NARROWEST <= float(value) <= _WIDEST:
        raise InputError(
            f'width must be "single", "double" or {_NARROWEST} to {_WIDEST} millimetres, not {width!r}.'
        )
    return float(value) / 25.4


class Drawing:
    """Draws one fit's figures at one width, in inches."""

    def __init__(self, fit: Record, width: float, level: float) -> None:
        self._fit, self._width, self._level = fit, width, level
        self._bands = f"Bands are pointwise {interval_name(fit, level)}s."

    def hazard_ratios(self, ratios: pd.DataFrame) -> PrintedFigure:
        """Draw the table of hazard ratios as a forest."""
        caption = f"Hazard ratios, each with its {interval_name(self._fit, self._level)}."
        return self._finished(caption, _forest(ratios, self._width), ratios)

    def survival(self, curves: pd.DataFrame, arms: Arms | None, times: np.ndarray) -> PrintedFigure:
        """Draw the average survival under each arm, above the numbers at risk."""
        fit, ticks = self._fit, np.append(0, times)
        counts = numbers_at_risk(fit, ticks, arms.column if arms else None).rename(
            columns={"group": "series"}
        )
        own = self._by_arm(curves[curves["quantity"] == "survival"], arms).drop(columns="cause")
        numbers = own.merge(counts.filter(["series", "time", "at_risk"]), how="left").astype(
            {"at_risk": "Int64"}
        )
        causes = fit.fitted.structure.event and fit.fitted.structure.event.causes
        names = replace(fit.names, event="event of any cause") if causes else fit.names
        caption = (
            f"Model-based probability of no {names.event or 'event'} yet, averaged over all subjects"
            f"{f' with {arms.column} set to each value in turn' if arms else ''}. {self._bands} Those at "
            "risk are known to be event-free at that time."
        )
        labels = canvas.event_axis(fit.names), canvas.survival_axis(names)
        return self._finished(caption, _survival(numbers, ticks, labels, self._width), numbers)

    def incidence(self, curves: pd.DataFrame, arms: Arms | None) -> PrintedFigure:
        """Draw each cause's cumulative incidence."""
        numbers = self._by_arm(curves[curves["quantity"] == "incidence"], arms).rename(
            columns={"cause": "panel"}
        )
        numbers["axis"] = "Cumulative incidence"
        caption = f"Model-based cumulative incidence of each cause, averaged over all subjects. {self._bands}"
        return self._curves(caption, numbers, canvas.event_axis(self._fit.names), rule=None)

    def changing_ratios(self, curves: pd.DataFrame) -> PrintedFigure:
        """Draw the hazard ratios that change over follow-up."""
        caption = f"Hazard ratios that were allowed to change over follow-up. {self._bands}"
        return self._curves(caption, curves.assign(axis=_RATIO), canvas.event_axis(self._fit.names), rule=1)

    def of_the_model(self) -> Iterator[tuple[str, PrintedFigure]]:
        """Yield the figures of the fitted curves that this model has, by name."""
        fit, structure = self._fit, self._fit.fitted.structure
        window, bands = canvas.window_axis(fit.names), self._bands
        if structure.trajectories:
            caption = (
                "Expected values for a subject whose score on one component is 0, or one SD either side."
            )
            if any(part.memory and not part.memory.in_noise for part in structure.trajectories):
                caption += " They are for a time after values of 0 at every lag."
            yield "components", self._curves(caption, pd.concat(self._components()), window, rule=None)
            caption = f"The mean function and the eigenfunctions. {bands}"
            yield "eigenfunctions", self._curves(caption, pd.concat(self._functions()), window, rule=None)
        if structure.trajectories and structure.event:
            averaged = any(term.endswith(", per SD") for term in changing_terms(fit))
            caption = (
                "The coefficient function: where it is above 0, higher values at that time go with a higher "
                f"hazard{', on average over follow-up' * averaged}. {bands}"
            )
            yield (
                "coefficient_function",
                self._curves(caption, pd.concat(self._coefficients()), window, rule=0),
            )

    def _by_arm(self, curves: pd.DataFrame, arms: Arms | None) -> pd.DataFrame:
        series = [arms.heading(name) if arms else "All" for name in curves["arm"]]
        return curves.assign(series=series)[["cause", "series", "time", *_ENDS]]

    def _title(self, name: str, title: str) -> str:
        return f"{name}: {title}" if len(self._fit.fitted.structure.trajectories) > 1 else capital(title)

    def _axis(self, index: int, *, latent: bool) -> str:
        parts = self._fit.fitted.structure.trajectories
        label = parts[index].family.labels[latent]
        marker = self._fit.names.marker_of(parts[index].name, several=len(parts) > 1)
        return label if marker is None else capital(marker) if label == "Value" else f"{label}: {marker}"

    def _components(self) -> Iterator[pd.DataFrame]:
        fit, estimates = self._fit, self._fit.summary().set_index("parameter")["estimate"]
        for i, part in enumerate(fit.fitted.structure.trajectories):
            mean = fit.curve("mean_function", trajectory=part.name)
            functions = fit.curve("eigenfunction", trajectory=part.name).groupby("component", sort=False)
            for k, (name, curve) in enumerate(functions, 1):
                share = estimates.get(f"variance_explained[{name}]")
                title = f"component {k}" + ("" if share is None else f" ({share:.1%} of the variance)")
                step = np.sqrt(estimates[f"eigenvalue[{name}]"]) * curve["estimate"].to_numpy()
                for series, sign in (("Score 0", 0), ("+1 SD", 1), ("−1 SD", -1)):
                    latent = mean["estimate"].to_numpy() + sign * step
                    yield pd.DataFrame({
                        "panel": self._title(part.name, title),
                        "axis": self._axis(i, latent=False),
                        "series": series,
                        "time": mean["time"],
                        "estimate": part.expected(latent, fit.fitted.point.nuisance[i]),
                    })  # fmt: skip

    def _functions(self) -> Iterator[pd.DataFrame]:
        for i, part in enumerate(self._fit.fitted.structure.trajectories):
            mean = self._fit.curve("mean_function", trajectory=part.name, level=self._level)
            yield mean.assign(panel=self._title(part.name, "mean function"), axis=self._axis(i, latent=True))
            functions = self._fit.curve("eigenfunction", trajectory=part.name, level=self._level)
            for k, (_, curve) in enumerate(functions.groupby("component", sort=False), 1):
                yield curve.assign(panel=self._title(part.name, f"eigenfunction {k}"), axis="")

    def _coefficients(self) -> Iterator[pd.DataFrame]:
        parts = self._fit.fitted.structure.trajectories
        for part in parts:
            curve = self._fit.curve("coefficient_function", trajectory=part.name, level=self._level)
            whose = self._fit.names.marker_of(part.name, several=len(parts) > 1) or ""
            causes = curve["cause"] if "cause" in curve else [""] * len(curve)
            titles = [capital(", ".join(filter(None, [whose, cause]))) for cause in causes]
            yield curve.assign(panel=titles, axis="Log hazard ratio per unit of value × time")

    def _curves(self, caption: str, table: pd.DataFrame, xlabel: str, *, rule: float | None) -> PrintedFigure:
        numbers = table.filter(["panel", "axis", "series", "time", *_ENDS]).reset_index(drop=True)
        return self._finished(
            caption, _panels(numbers, xlabel, rule, self._width), numbers.drop(columns="axis")
        )

    def _finished(self, caption: str, figure: Figure, numbers: pd.DataFrame) -> PrintedFigure:
        if not self._fit.converged:
            figure.suptitle("THE FIT DID NOT CONVERGE", color=canvas.RED, fontsize=8)
            caption = f"{caption} {NOT_CONVERGED}"
        return PrintedFigure(caption, figure, numbers)


def _page(width: float, height: float) -> Figure:
    page = canvas.canvas(None, height, width)
    assert isinstance(page, Figure)
    return page


def _folded(text: str, width: int) -> str:
    return "\n".join(map(plain, textwrap.wrap(text, width)))


def _ratio_axis(axes: Axes, which: str, values: np.ndarray, most_ticks: float) -> None:
    """Make an axis logarithmic around 1, with few enough ticks for one column."""
    low, high = canvas.span(np.append(np.log(values.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)), 0))
    canvas.log_axis(axes, which, *np.exp([low, high]))
    step = next(each for each in _RATIO_STEPS if (high - low) / np.log(each) < most_ticks)
    ticks = step ** np.arange(np.ceil(low / np.log(step)), np.floor(high / np.log(step)) + 1)
    getattr(axes, f"set_{which}ticks")(ticks, [figures(tick) for tick in ticks])


def _lines(axes: Axes, table: pd.DataFrame) -> None:
    for k, (name, curve) in enumerate(
        table.groupby("series", sort=False) if "series" in table else [("", table)]
    ):
        if "lower" in curve:
            canvas.ribbon(axes, curve, k, plain(name))
        else:
            axes.plot(curve["time"], curve["estimate"], label=plain(name), **canvas.pen(k))
            axes.margins(x=0)


@canvas.styled
@mpl.rc_context(_PRINT)
def _panels(table: pd.DataFrame, xlabel: str, rule: float | None, width: float) -> Figure:
    groups = table.groupby("panel", sort=False)
    across = min(len(groups), max(1, int(width / 2.2), -(-len(groups) // 5)))
    rows = -(-len(groups) // across)
    page = _page(width, 0.35 + rows * (1.55 if rows > 1 else 2.1))
    axes = [page.add_subplot(rows, across, k + 1) for k in range(len(groups))]
    for each, (title, own) in zip(axes, groups, strict=True):
        _lines(each, own)
        if own["axis"].iloc[0] == _RATIO:
            _ratio_axis(each, "y", own[_ENDS].to_numpy(), 5)
        if rule is not None:
            canvas.baseline_rule(each, rule)
        each.set_title(_folded(str(title), int(13 * width / across)))
        each.set(xlabel=xlabel, ylabel=_folded(own["axis"].iloc[0], 22))
    if "series" in table and table["series"].nunique() > 1:
        canvas.legend(axes)
    return page


@canvas.styled
@mpl.rc_context(_PRINT)
def _survival(table: pd.DataFrame, ticks: np.ndarray, labels: tuple[str, str], width: float) -> Figure:
    groups = table.groupby("series", sort=False)
    below = 0.2 * len(groups)
    page = _page(width, (height := 1.1 + 0.2 * width) + below + 0.9)
    top, bottom = page.subplots(2, height_ratios=[height, below], sharex=True)
    _lines(top, table)
    top.set(xlabel=labels[0], ylabel=labels[1], ylim=(0, 1.02), xticks=ticks)
    top.tick_params(labelbottom=True)
    for k, (_, own) in enumerate(groups):
        for time, n in own.dropna()[["time", "at_risk"]].to_numpy():
            bottom.text(time, k, f"{n:,.0f}", ha="center", va="center", size=7, color=canvas.pen(k)["color"])
    bottom.set_yticks(range(len(groups)), [_folded(str(name), 16) for name, _ in groups])
    bottom.set_ylim(len(groups) - 0.5, -0.5)
    bottom.set_title("Number at risk", loc="left", size=7)
    bottom.tick_params(length=0, labelbottom=False, pad=14)
    bottom.spines[:].set_visible(False)
    if len(groups) > 1:
        top.legend(loc="best")
    return page


@canvas.styled
@mpl.rc_context(_PRINT)
def _forest(ratios: pd.DataFrame, width: float) -> Figure:
    wide, values = width > 5, ratios[_ENDS].to_numpy()
    causes = [f"{each}: " for each in ratios["cause"]] if "cause" in ratios else [""] * len(ratios)
    each = zip(causes, ratios["term"], ratios["unit"], strict=True)
    room = 45 if wide else 22
    names = [
        _folded(whole, room)
        if len(whole := f"{cause}{term} ({unit})") <= room
        else f"{_folded(cause + term, room)}\n{_folded(f'({unit})', room)}"
        for cause, term, unit in each
    ]
    lines = max(name.count("\n") for name in names) + 1
    page = _page(width, 0.6 + len(names) * (0.12 + 0.12 * max(lines, 2 - wide)))
    axes = page.add_subplot()
    _ratio_axis(axes, "x", values, 7 if wide else 4.5)
    canvas.baseline_rule(axes, 1, vertical=True)
    canvas.forest(axes, ratios, np.arange(len(names)))
    canvas.name_rows(axes, names)
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(axis="y", labelsize=7)
    for k, row in enumerate(values):
        text = interval(*row, null=1).replace(" (", " (" if wide else "\n(")
        axes.text(1.04, k, text, transform=axes.get_yaxis_transform(), va="center", size=7)
    axes.set_xlabel(_RATIO)
    return page
