"""Figures of the model checks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from bayesjm.checking import Seed, generator
from bayesjm.errors import InputError
from bayesjm.figures.canvas import (
    BLUE,
    GREY,
    INCIDENCE,
    INK,
    RED,
    Canvas,
    baseline_rule,
    canvas,
    event_axis,
    folded,
    forest,
    legend,
    name_rows,
    panels,
    plain,
    require,
    ribbon,
    span,
    styled,
    survival_axis,
    whole,
    window_axis,
)
from bayesjm.results.checks.common import Check, some_subjects
from bayesjm.results.checks.residuals import residual_table
from bayesjm.results.names import Names
from bayesjm.results.record import Record


@styled
def check(result: Check, *, names: Names | None = None, figure: Canvas | None = None) -> Figure:
    """Draw a model check.

    Parameters
    ----------
    result : Check
        From `Fit.check_survival`, `Fit.check_incidence`, `Fit.check_trajectories` or
        `Fit.check_proportional_hazards`.
    names : Names, optional
        For the labels, such as ``fit.names``.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    if not isinstance(result, Check):
        raise InputError(
            f"plots.check needs a result such as fit.check_survival(), not a {type(result).__name__}."
        )
    draw = {
        "survival": _survival,
        "incidence": _survival,
        "trajectories": _trajectories,
        "proportional_hazards": _hazards,
    }
    return whole(draw[result.kind](result, Names.of(names), figure))


def _p_text(p_value: float) -> str:
    if np.isnan(p_value):
        return "no test"
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.{2 if p_value >= 0.1 else 3}f}"


def _survival(result: Check, names: Names, figure: Canvas | None) -> Axes:
    axes, causes = panels(figure, len(result.table), height=2.6), "cause" in result.table
    free = "Model-free" if causes else "Turnbull"
    for each, row in zip(axes, result.table.itertuples(), strict=True):
        curve = result.curves[result.curves["group"] == row.group]
        curve = curve[curve["cause"] == row.cause] if causes else curve
        time, observed = curve["time"], curve["observed"]
        each.fill_between(time, curve["observed_lower"], curve["observed_upper"], color=GREY, alpha=0.2, lw=0)
        ribbon(each, curve.rename(columns={"predicted": "estimate"}), label="Model")
        each.plot(time, observed.where(curve["determined"]), ".-", color=INK, lw=1, ms=2, label=free)
        if not curve["determined"].all():
            each.plot(time, observed, ":", color=INK, lw=1, label=f"{free}, interpolated")
        name = "All subjects" if row.group == "all" else plain(row.group)
        name = f"{plain(row.cause)}\n{name}" if causes else name
        each.set(
            title=f"{name}\nn = {row.n:,}, {_p_text(row.p_value)}", xlabel=event_axis(names), ylim=(0, 1.02)
        )
        each.set_xlim(0, result.curves["time"].max())
    axes[0].set_ylabel(INCIDENCE if causes else survival_axis(names))
    legend(axes)
    return axes[0]


def _trajectories(result: Check, names: Names, figure: Canvas | None) -> Axes:
    groups = result.curves.groupby(["trajectory", "curve"], sort=False)
    parts = list(pd.unique(result.curves["trajectory"]))
    marker = names.marker if len(parts) == 1 else None
    labels = {
        "mean": (folded(f"Mean {plain(marker or 'value')}"), window_axis(names)),
        "subject_average": ("Subjects' averages", "Quantile"),
        "correlation": ("Residual correlation", "Lag, in observations"),
    }
    keys = [(name, kind) for name in parts for kind in labels if (name, kind) in groups.indices]
    axes = panels(figure, len(keys), height=2.5)
    for each, (name, kind) in zip(axes, keys, strict=True):
        curve, (title, across) = groups.get_group((name, kind)), labels[kind]
        if kind == "correlation":
            each.bar(
                curve["at"], curve["upper"] - curve["lower"], 0.6, curve["lower"], color=BLUE, alpha=0.17
            )
            each.hlines(curve["predicted"], curve["at"] - 0.3, curve["at"] + 0.3, color=BLUE)
            each.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
            each.use_sticky_edges = False
        else:
            ribbon(
                each, curve.rename(columns={"at": "time", "predicted": "estimate"}), label="Replicates, 95%"
            )
        each.plot(curve["at"], curve["observed"], "o", color=INK, ms=2.6, clip_on=False, label="Observed")
        each.set(title=f"{plain(name)}\n{title}" if len(parts) > 1 else title, xlabel=across)
    legend(axes)
    return axes[0]


def _hazards(result: Check, names: Names, figure: Canvas | None) -> Axes:
    rows = result.curves.rename(columns={"change": "estimate"})
    axes = canvas(figure, 1.1 + 0.3 * len(rows)).add_subplot()
    axes.set_xlim(span(np.append(rows[["lower", "upper"]], 0)))
    baseline_rule(axes, vertical=True)
    forest(axes, rows, np.arange(len(rows)))
    name_rows(axes, list(rows["term"]))
    for k, p_value in enumerate(rows["p_value"]):
        axes.text(1.03, k, _p_text(p_value), transform=axes.get_yaxis_transform(), va="center")
    axes.set_title(f"Proportional hazards, all terms: {_p_text(result.table['p_value'].iloc[-1])}")
    axes.set_xlabel("Change in the log hazard ratio per SD, from the first event to the last")
    return axes


@styled
def residuals(
    fit: Record, *, max_subjects: int | None = 2000, random_seed: Seed = None, figure: Canvas | None = None
) -> Figure:
    """Draw the quantile residuals against the normal law, and the martingale residuals against risk.

    Parameters
    ----------
    fit : Fit
        With an event.
    max_subjects : int or None
        Of a larger cohort, a fixed random sample of this size is shown.
    random_seed : int or Generator, optional
        As in `Fit.residuals`.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "residuals", event=True)
    table = residual_table(fit, some_subjects(fit.data, max_subjects), generator(random_seed))
    (normal, trend), rank = panels(figure, 2, height=2.7), np.arange(1, len(table) + 1)
    lower, middle, upper = ndtri(betaincinv(rank, rank[::-1], np.array([[0.025], [0.5], [0.975]])))
    ribbon(normal, pd.DataFrame({"time": middle, "estimate": middle, "lower": lower, "upper": upper}))
    normal.plot(middle, np.sort(table["quantile"]), "o", color=INK, ms=2, clip_on=False)
    normal.set(title="Quantile residuals", xlabel="Normal quantile", ylabel="Residual")

    baseline_rule(trend)
    trend.plot(table["risk"], table["martingale"], "o", color=GREY, ms=2.5, mew=0, alpha=0.7)
    # Tied risks share a group.
    fifth = np.searchsorted(table["risk"].quantile([0.2, 0.4, 0.6, 0.8]), table["risk"])
    groups = table.groupby(fifth)[["risk", "martingale"]]
    mean, reach = groups.mean(), 1.96 * groups.sem()["martingale"]
    trend.errorbar(mean["risk"], mean["martingale"], reach, fmt="o", color=RED, label="Mean of a fifth, 95%")
    trend.set(title="Martingale residuals", xlabel="Predicted log relative hazard")
    trend.legend(loc="lower left")
    return whole(normal)
