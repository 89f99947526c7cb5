"""What the figures share: their look, their panels, and the safe drawing of users' text."""

import io
import os
import textwrap
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from bayesjm.errors import InputError
from bayesjm.files.writing import user_path, write_file
from bayesjm.model.structure import Trajectory
from bayesjm.results.names import Names, capital
from bayesjm.results.record import Record

type Canvas = Figure | SubFigure

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, RED, GREEN, PINK, ORANGE, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
INK, GREY = "#222222", "#8a8a8a"
WINDOW_TIME, EVENT_TIME = "Time in the window", "Follow-up time"
INCIDENCE = "Probability of this cause by then"
_WIDTH, _LONGEST_LABEL = 7.2, 48
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    # Left to itself, Matplotlib measures every tick again to place a title.
    "axes.titley": 1.0,
    "axes.labelsize": 9,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "text.usetex": False,
}


class _Shown(Figure):
    """A figure that a notebook displays, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save as Matplotlib does, but to a path through `write_file`."""
        if not isinstance(fname, str | os.PathLike):
            return super().savefig(fname, **options)
        path, buffer = user_path(fname), io.BytesIO()
        if not (options.get("format") or path.suffix[1:]):
            path = user_path(f"{str(path).rstrip('.')}.{self.canvas.get_default_filetype()}")
        kind = (options.pop("format", None) or path.suffix[1:]).lower()
        if kind == "pgf" or (kind == "svg" and not mpl.rcParams["svg.image_inline"]):
            # These put their images in files of their own, beside the path.
            return super().savefig(path, format=kind, **options)
        super().savefig(buffer, format=kind, **options)
        return write_file(path, buffer.getvalue())


def png(figure: Figure, *, dpi: int, tight: bool = False) -> bytes:
    """Render a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white", bbox_inches="tight" if tight else None)
    return buffer.getvalue()


def styled[**P](draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in the package's style, leaving the user's settings as they were."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return wrapper


def canvas(figure: Canvas | None, height: float, width: float = _WIDTH) -> Canvas:
    """Give the user's figure, or a new one of this size in inches."""
    if figure is None:
        return _Shown(figsize=(width, height), layout="constrained")
    if not isinstance(figure, Figure | SubFigure):
        raise InputError(f"figure must be a Matplotlib Figure or SubFigure, not a {type(figure).__name__}.")
    return figure


def panels(figure: Canvas | None, count: int, *, height: float = 2.4, across: int = 3) -> list[Axes]:
    """Lay out panels in rows that are as even as can be; a lone one is narrower than the page."""
    rows = -(-count // across)
    columns = -(-count // rows)
    page = canvas(figure, height * rows + 0.3, _WIDTH if count > 1 else 4.8)
    grid = page.add_gridspec(rows, columns)
    return [page.add_subplot(grid[divmod(k, columns)]) for k in range(count)]


def whole(axes: Axes) -> Figure:
    """Give the figure that holds a panel."""
    assert axes.figure is not None
    return axes.figure.figure


def legend(axes: Sequence[Axes], order: Iterable[str] = ()) -> None:
    """Put one legend, for all these panels, beneath them."""
    entries: dict[str, Any] = dict.fromkeys(order)
    for each in axes:
        handles, labels = each.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    entries = {label: handle for label, handle in entries.items() if handle is not None}
    page = axes[0].figure
    # Rough widths in inches, of an entry and of the page.
    widths, room = [0.55 + 0.065 * len(label) for label in entries], page.bbox.width / page.dpi
    columns = len(widths) if sum(widths) < room else max(1, int(room / max(widths)))
    page.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def plain(text: object) -> str:
    """Make a user's label draw as typed: never as mathematics, a hidden legend entry or empty boxes."""
    label = " ".join(str(text).split())
    if not (label.isascii() and label.isprintable()):
        families = (font_manager.FontProperties(family=[name]) for name in mpl.rcParams["font.family"])
        fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
        label = "".join(
            c if any(font.get_char_index(ord(c)) for font in fonts) else c.encode("unicode_escape").decode()
            for c in label
        )
    if len(label) > _LONGEST_LABEL:
        label = f"{label[: _LONGEST_LABEL // 2]}…{label[-_LONGEST_LABEL // 2 :]}"
    return " " * label.startswith("_") + label.replace("$", r"\$")


def pen(index: int) -> dict[str, Any]:
    """Give the colour and dashes of the index-th line, which differ in grey print too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": ("-", "--", "-.", ":", "-")[index % 5]}


def ribbon(axes: Axes, curve: pd.DataFrame, index: int = 0, label: str | None = None) -> None:
    """Draw a table's ``estimate`` against ``time``, in the band from ``lower`` to ``upper``."""
    axes.fill_between(
        curve["time"], curve["lower"], curve["upper"], color=pen(index)["color"], alpha=0.17, lw=0
    )
    axes.plot(curve["time"], curve["estimate"], label=label, **pen(index))
    axes.margins(x=0)


def baseline_rule(axes: Axes, at: float = 0, *, vertical: bool = False) -> None:
    """Mark the value that means no effect."""
    (axes.axvline if vertical else axes.axhline)(at, color=GREY, lw=0.7, zorder=0)


def forest(
    axes: Axes, rows: pd.DataFrame, place: np.ndarray, index: int = 0, label: str | None = None
) -> None:
    """Draw each ``estimate`` and interval on its own line; an end off the axis becomes an arrow."""
    colour, (low, high) = pen(index)["color"], axes.get_xlim()
    axes.hlines(place, rows["lower"].clip(low, high), rows["upper"].clip(low, high), color=colour, lw=1.3)
    axes.plot(rows["estimate"], place, "osD^vP"[index % 6], color=colour, label=label)
    for beyond, edge, marker in [(rows["lower"] < low, low, "<"), (rows["upper"] > high, high, ">")]:
        if beyond.any():
            axes.plot(np.full(beyond.sum(), edge), place[beyond], marker, color=colour, clip_on=False, ms=4)


def name_rows(axes: Axes, names: Sequence[object]) -> None:
    """Label a forest's lines, the first at the top."""
    axes.set_yticks(range(len(names)), [plain(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0, labelsize=9)
    axes.spines["left"].set_visible(False)


def span(values: Any) -> tuple[float, float]:
    """Give limits that hold the finite values with a little room."""
    values = np.asarray(values, float)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    room = 0.06 * (high - low) or 0.1 * abs(high) or 1
    return low - room, high + room


def log_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """Make an axis logarithmic between two limits, labelled with ordinary numbers."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis, decades = getattr(axes, f"{which}axis"), np.log10(high / low)
    if decades < 0.45:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5) if decades < 2.6 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def require(fit: Record, caller: str, *, trajectory: bool = False, event: bool = False) -> None:
    """Refuse, by the figure's name, a fit that lacks what it shows."""
    if not isinstance(fit, Record):
        raise InputError(f"plots.{caller} needs a fit, not a {type(fit).__name__}.")
    if trajectory and not fit.fitted.structure.trajectories:
        raise InputError(f"plots.{caller} needs a trajectory, and this fit has no components.")
    if event and fit.fitted.structure.event is None:
        raise InputError(f"plots.{caller} needs an event, and this fit is functional PCA alone.")


def titled(fit: Record, name: str, title: str) -> str:
    """Say whose panel this is, if the fit has several trajectories."""
    return f"{plain(name)}\n{title}" if len(fit.fitted.structure.trajectories) > 1 else title


def window_axis(names: Names) -> str:
    """Label the trajectory's clock."""
    return _with_unit(WINDOW_TIME, names)


def event_axis(names: Names) -> str:
    """Label the event's clock."""
    return _with_unit(EVENT_TIME, names)


def survival_axis(names: Names) -> str:
    """Label a survival curve's height."""
    return folded(f"Probability of no {plain(names.event or 'event')} yet")


def value_axis(fit: Record, part: Trajectory, *, latent: bool = False) -> str:
    """Label a trajectory's expected values, or its latent curve."""
    label = plain(part.family.labels[latent])
    marker = fit.names.marker_of(part.name, several=len(fit.fitted.structure.trajectories) > 1)
    if marker is None:
        return label
    return folded(plain(capital(marker)) if label == "Value" else f"{label}: {plain(marker)}")


def folded(label: str) -> str:
    """Break a label into lines that are no longer than a panel is high."""
    return textwrap.fill(label, 32, break_long_words=False)


def _with_unit(label: str, names: Names) -> str:
    return f"{label} ({plain(names.time_unit)})" if names.time_unit else label
