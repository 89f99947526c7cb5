"""Figures of the hazard."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesjm.checking import whole_number
from bayesjm.errors import InputError, unknown_name
from bayesjm.figures.canvas import (
    INCIDENCE,
    Canvas,
    baseline_rule,
    canvas,
    event_axis,
    folded,
    forest,
    legend,
    log_axis,
    name_rows,
    panels,
    plain,
    require,
    ribbon,
    span,
    styled,
    survival_axis,
    titled,
    whole,
    window_axis,
)
from bayesjm.figures.numbers import ratio_texts
from bayesjm.model import quantities
from bayesjm.model.event.curves import reference_curves
from bayesjm.model.parameters import Parameters
from bayesjm.results.prediction.score_draws import evenly_spaced, in_a_row
from bayesjm.results.record import Record
from bayesjm.results.summary import tail_probabilities

# Beyond these the picture would be all interval.
_LARGEST_RATIO, _WIDEST_BAND = 1e4, 100


@styled
def coefficient_function(fit: Record, *, level: float = 0.95, figure: Canvas | None = None) -> Figure:
    """Draw Σ β_k ψ_k with its pointwise band: where in the window higher values go with a higher hazard.

    Parameters
    ----------
    fit : Fit
        With an event and at least one component.
    level : float
        The band's probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "coefficient_function", trajectory=True, event=True)
    axes = panels(figure, len(fit.fitted.structure.trajectories))
    for each, part in zip(axes, fit.fitted.structure.trajectories, strict=True):
        curve = fit.curve("coefficient_function", trajectory=part.name, level=level)
        by_cause = curve.groupby("cause", sort=False) if "cause" in curve else [("", curve)]
        for k, (cause, own) in enumerate(by_cause):
            ribbon(each, own, k, plain(cause))
        baseline_rule(each)
        each.set(title=titled(fit, part.name, "Coefficient function"), xlabel=window_axis(fit.names))
    if "cause" in curve:
        legend(axes)
    marker = fit.names.marker if len(axes) == 1 else None
    axes[0].set_ylabel("Log hazard ratio per\n" + folded(f"unit of {plain(marker or 'value')} × time"))
    return whole(axes[0])


@styled
def baseline(
    fit: Record,
    *,
    at: str = "average",
    level: float = 0.95,
    draws: int | None = None,
    figure: Canvas | None = None,
) -> Figure:
    """Draw the baseline hazard and survival of each stratum, or each cause's incidence, with bands.

    Parameters
    ----------
    fit : Fit
        With an event.
    at : {"average", "zero"}
        The scores are 0, and each covariate column is at its average, or at 0 as in
        ``fit.curve("log_baseline_hazard")``.
    level : float
        The bands' probability.
    draws : int, optional
        Use at most this many of the fit's draws, evenly spaced.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "baseline", event=True)
    if at not in ("average", "zero"):
        raise unknown_name("value for at=", at, ("average", "zero"))
    axes, strata = panels(figure, 2, height=2.7), baseline_curves(fit, at, level, draws)
    hazard_axis(axes[0], [hazard for hazard, _ in strata.values()])
    for k, (name, curves) in enumerate(strata.items()):
        for each, curve in zip(axes, curves, strict=True):
            ribbon(each, curve, k, plain(name))
            each.set_xlabel(event_axis(fit.names))
    rate = f"Rate of {plain(fit.names.event)}" if fit.names.event else "Events"
    unit = f" ({plain(fit.names.time_unit)})" if fit.names.time_unit else ""
    whose = f" at {at} covariates" if "eta" in fit.idata["posterior"] else ""
    axes[0].set(title=f"Hazard{whose}", ylabel=folded(f"{rate} per unit of time{unit}"))
    axes[1].set(title=f"Survival{whose}", ylabel=survival_axis(fit.names), ylim=(0, 1.02))
    if (event := fit.fitted.structure.event) and event.causes:
        axes[1].set(title=f"Incidence{whose}", ylabel=INCIDENCE)
    if len(strata) > 1:
        legend(axes)
    return whole(axes[0])


def baseline_curves(
    fit: Record, at: str, level: float, most: int | None = None
) -> dict[str, tuple[pd.DataFrame, pd.DataFrame]]:
    """Give each stratum's hazard and survival, or each cause's hazard and incidence, for `ribbon`."""
    structure, event = fit.fitted.structure, fit.fitted.structure.event
    assert event is not None
    time, names = quantities.event_grid(structure), event.strata.names if event.strata else [""]
    names = [f"{cause}, {name}".removesuffix(", ") for cause in event.causes for name in names] or names

    def evaluate(row: Parameters) -> np.ndarray:
        law: Any = reference_curves(event, row, average=at == "average")
        found = law.incidences(time) if event.causes else law.values("survival", time)
        chance = np.stack([values.reshape(len(values), -1) for _, values in found], axis=-1)
        shift = quantities.average_risk(structure, row, time) * (at == "average")
        return np.stack([quantities.log_baseline_hazard(structure, row, time) + shift, chance], axis=-2)

    some = in_a_row(fit.fitted.draws)
    if most is not None and whole_number("draws", most) < len(some.eigenvalue):
        some = evenly_spaced(some, most)
    # Where nobody is left at risk a draw's hazard can overflow, and its survival is then rightly 0.
    with np.errstate(over="ignore"):
        draws = evaluate(some)
        centre = draws.mean(axis=0) if fit.method == "nuts" else evaluate(fit.fitted.point[None])[0]
        values = np.stack([centre, *np.quantile(draws, tail_probabilities(level), axis=0)], axis=-1)
        values[:, 0] = np.exp(values[:, 0].clip(-100, 100))

    def table(columns: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(columns, columns=["estimate", "lower", "upper"]).assign(time=time)

    return {name: (table(own[0]), table(own[1])) for name, own in zip(names, values, strict=True)}


def hazard_axis(axes: Axes, hazards: list[pd.DataFrame]) -> None:
    """Set a logarithmic axis that shows the estimates, and as much of their bands as is reasonable."""
    every = pd.concat(hazards)
    low = np.fmax(every["lower"].min(), every["estimate"].min() / _WIDEST_BAND)
    high = np.fmin(every["upper"].max(), every["estimate"].max() * _WIDEST_BAND)
    log_axis(axes, "y", *np.exp(span(np.log([low, high]))))


@styled
def hazard_ratios(
    fit: Record, *, level: float = 0.95, labels: Mapping[str, str] | None = None, figure: Canvas | None = None
) -> Figure:
    """Draw the hazard ratios for one standard deviation of each score and one unit of each covariate.

    Parameters
    ----------
    fit : Fit
        With an event, and a component or a covariate.
    level : float
        The intervals' probability.
    labels : dict, optional
        Words for some rows of the summary: ``{"hazard_ratio[age]": "Age, per year"}``.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "hazard_ratios", event=True)
    summary = fit.summary(level=level)
    rows = summary[summary["parameter"].str.startswith("hazard_ratio[")]
    if rows.empty:
        raise InputError("plots.hazard_ratios needs a component or a covariate; this fit has neither.")
    axes = canvas(figure, 0.8 + 0.3 * len(rows)).add_subplot()
    values = rows[["estimate", "lower", "upper"]].to_numpy()
    logs = np.log(values.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO))
    log_axis(axes, "x", *np.exp(span(np.append(logs, 0))))
    baseline_rule(axes, 1, vertical=True)
    forest(axes, rows, np.arange(len(rows)))
    name_rows(
        axes,
        [(labels or {}).get(name, name.removeprefix("hazard_ratio[")[:-1]) for name in rows["parameter"]],
    )
    for k, row in enumerate(ratio_texts(values)):
        text = "{} ({} to {})".format(*row) if all(row) else "not estimated"
        axes.text(1.03, k, text, transform=axes.get_yaxis_transform(), va="center")
    of = f" for {plain(fit.names.event)}" if fit.names.event else ""
    axes.set_xlabel(f"Hazard ratio{of}, with {100 * level:g}% interval")
    return whole(axes)
