"""The picture of the data."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesjm.checking import whole_number
from bayesjm.data import JointData
from bayesjm.data.records import Curves, Outcomes
from bayesjm.errors import InputError
from bayesjm.figures.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    Canvas,
    canvas,
    event_axis,
    legend,
    plain,
    styled,
    whole,
    window_axis,
)
from bayesjm.results.names import Names, capital
from bayesjm.results.record import Record

_MOST_COLUMNS, _MOST_NAMED = 400, 30
# Neither end is white, which stands for no observation.
_TWO_TONES = LinearSegmentedColormap.from_list("binary values", ["#d9e3ec", "#08306b"])


@styled
def data(source: Record | JointData, *, max_subjects: int = 300, figure: Canvas | None = None) -> Figure:
    """Draw a subject-by-time heat map of each trajectory, beside the subjects' censoring intervals.

    Subjects are in order of their event, with the censored last; without outcomes, of their average value.

    Parameters
    ----------
    source : JointData or Fit
        The data, or a fit of them.
    max_subjects : int
        Of a larger cohort this many are shown, evenly spaced in that order.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    everyone = source.data if isinstance(source, Record) else source
    if not isinstance(everyone, JointData):
        raise InputError(f"plots.data needs a JointData or a fit, not a {type(source).__name__}.")
    names = [name for name, curves in everyone.curves.items() if len(curves.time)]
    if not (count := len(names) + (everyone.outcomes is not None)):
        raise InputError("plots.data needs a trajectory or outcomes, and these data have neither.")
    called = source.names if isinstance(source, Record) else Names()
    order, n = _order(everyone, names), min(whole_number("max_subjects", max_subjects), everyone.n_subjects)
    shown = everyone.subset(order[np.linspace(0, len(order) - 1, n).round().astype(int)])

    axes = list(canvas(figure, 4.4).subplots(1, count, sharey=True, squeeze=False)[0])
    for each, name in zip(axes, names, strict=False):
        marker = called.marker_of(name, several=len(names) > 1)
        each.set(title=plain(capital(marker or "trajectory")), xlabel=window_axis(called))
        if len(shown.curves[name].time):
            _heat_map(each, shown.curves[name], n)
    if shown.outcomes is not None:
        _intervals(axes[-1], shown.outcomes, called)
        legend(axes)
    which = f"{n:,}" if n == everyone.n_subjects else f"{n:,} of {everyone.n_subjects:,}"
    axes[0].set(
        ylim=(n - 0.5, -0.5), ylabel=f"{which} subjects, by {'event time' if shown.outcomes else 'average'}"
    )
    named = list(shown.ids) if n <= _MOST_NAMED else []
    axes[0].set_yticks(range(len(named)), [plain(name) for name in named])
    return whole(axes[0])


def _order(cohort: JointData, names: list[str]) -> np.ndarray:
    if outcomes := cohort.outcomes:
        censored = np.isinf(outcomes.right)
        return np.lexsort((np.where(censored, outcomes.left, (outcomes.left + outcomes.right) / 2), censored))
    curves, n = cohort.curves[names[0]], cohort.n_subjects
    return np.argsort(-_averages(curves, curves.subject, n), kind="stable")


def _averages(curves: Curves, cell: np.ndarray, size: int) -> np.ndarray:
    """Give the mean value, per trial, in each cell; NaN where there is none."""
    total, count = np.bincount(cell, curves.value, size), np.bincount(cell, curves.trials, size)
    return np.divide(total, count, out=np.full(size, np.nan), where=count > 0)


def _heat_map(axes: Axes, curves: Curves, n: int) -> None:
    times = np.unique(curves.time)
    if len(times) == 1:
        edges = times + np.array([-0.5, 0.5])
    elif len(times) <= _MOST_COLUMNS and len(curves.time) >= n * len(times) / 8:
        padded = np.pad(times, 1, mode="reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
    else:
        edges = np.linspace(times[0], times[-1], np.clip(3 * len(curves.time) // n, 12, _MOST_COLUMNS) + 1)
    cell = curves.subject * (len(edges) - 1) + np.searchsorted(edges[1:-1], curves.time)
    cells = _averages(curves, cell, n * (len(edges) - 1)).reshape(n, -1)

    binary = curves.trials is None and np.isin(curves.value, (0, 1)).all()
    # A few outliers would otherwise take up the whole range of colours.
    low, high = np.nanquantile(cells, [0.01, 0.99])
    if binary or low == high:
        low, high = (0, 1) if binary else (np.nanmin(cells), np.nanmax(cells))
    colours, rows = _TWO_TONES if binary else "viridis_r", np.arange(n + 1) - 0.5
    mesh = axes.pcolormesh(edges, rows, cells, cmap=colours, vmin=low, vmax=high, rasterized=True)
    ends = ("neither", "min", "max", "both")[int(np.nanmin(cells) < low) + 2 * int(np.nanmax(cells) > high)]
    bar = axes.figure.colorbar(mesh, ax=axes, shrink=0.5, aspect=18, pad=0.03, extend=ends)
    bar.set_ticks([0, 1] if binary else MaxNLocator(5))
    bar.outline.set_visible(False)  # type: ignore[operator]


def _intervals(axes: Axes, outcomes: Outcomes, called: Names) -> None:
    left, right, row = outcomes.left, outcomes.right, np.arange(len(outcomes.left))
    width = float(np.clip(170 / len(row), 0.6, 3))
    exact, censored = left == right, np.isinf(right)
    axes.hlines(row, outcomes.entry, left, color=GREY, alpha=0.4, lw=width, label="Event-free")
    if (within := ~exact & ~censored).any():
        axes.hlines(
            row[within], left[within], right[within], color=RED, lw=width, label="Event in this interval"
        )
    for rows, marker, colour, label in [(exact, "o", INK, "Event"), (censored, ">", BLUE, "Censored")]:
        if rows.any():
            axes.plot(left[rows], row[rows], marker, color=colour, ms=1.8 + width, mew=0, label=label)
    axes.set(title=plain(capital(called.event or "event")), xlabel=event_axis(called), xlim=(0, None))
