"""Figures of the functional principal components."""

import numpy as np
from matplotlib.figure import Figure

from bayesjm.figures.canvas import (
    BLUE,
    INK,
    RED,
    Canvas,
    baseline_rule,
    legend,
    panels,
    require,
    ribbon,
    styled,
    titled,
    value_axis,
    whole,
    window_axis,
)
from bayesjm.results.record import Record


@styled
def eigenfunctions(fit: Record, *, level: float = 0.95, figure: Canvas | None = None) -> Figure:
    """Draw the mean function and each eigenfunction, with pointwise bands.

    Parameters
    ----------
    fit : Fit
        With at least one component.
    level : float
        The bands' probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "eigenfunctions", trajectory=True)
    structure = fit.fitted.structure
    axes = panels(figure, len(structure.trajectories) + structure.n_components)
    free = iter(axes)
    for part in structure.trajectories:
        ribbon(each := next(free), fit.curve("mean_function", trajectory=part.name, level=level))
        each.set(title=titled(fit, part.name, "Mean"), ylabel=value_axis(fit, part, latent=True))
        functions = fit.curve("eigenfunction", trajectory=part.name, level=level)
        for k, (_, curve) in enumerate(functions.groupby("component", sort=False), 1):
            ribbon(each := next(free), curve)
            baseline_rule(each)
            each.set_title(titled(fit, part.name, f"Eigenfunction {k}"))
    for each in axes:
        each.set_xlabel(window_axis(fit.names))
    return whole(axes[0])


@styled
def components(fit: Record, *, figure: Canvas | None = None) -> Figure:
    """Draw, for each component, the expected values at a score of 0 and one standard deviation either side.

    Parameters
    ----------
    fit : Fit
        With at least one component.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "components", trajectory=True)
    structure, estimates = fit.fitted.structure, fit.summary().set_index("parameter")["estimate"]
    axes = panels(figure, structure.n_components, height=2.6)
    for part, own, nuisance in zip(
        structure.trajectories, structure.component_slices, fit.fitted.point.nuisance, strict=True
    ):
        mean = fit.curve("mean_function", trajectory=part.name)
        time, centre = mean["time"], mean["estimate"].to_numpy()
        functions = fit.curve("eigenfunction", trajectory=part.name).groupby("component", sort=False)
        for k, (each, (label, curve)) in enumerate(zip(axes[own], functions, strict=True), 1):
            effect = np.sqrt(estimates[f"eigenvalue[{label}]"]) * curve["estimate"].to_numpy()
            each.plot(time, part.expected(centre + effect, nuisance), "--", color=RED, label="Score +1 SD")
            each.plot(time, part.expected(centre, nuisance), color=INK, label="Score 0")
            each.plot(time, part.expected(centre - effect, nuisance), ":", color=BLUE, label="Score −1 SD")
            share = estimates.get(f"variance_explained[{label}]")
            title = f"Component {k}" + ("" if share is None else f" ({share:.1%})")
            each.set(title=titled(fit, part.name, title), xlabel=window_axis(fit.names))
            each.margins(x=0)
            if k > 1:
                each.sharey(axes[own.start])
                each.autoscale(axis="y")
        axes[own.start].set_ylabel(value_axis(fit, part))
    legend(axes)
    return whole(axes[0])


@styled
def scree(fit: Record, *, level: float = 0.95, figure: Canvas | None = None) -> Figure:
    """Draw the eigenvalues with their intervals, and their shares of the modelled variance.

    Parameters
    ----------
    fit : Fit
        With at least one component.
    level : float
        The intervals' probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "scree", trajectory=True)
    structure, summary = fit.fitted.structure, fit.summary(level=level).set_index("parameter")
    axes = panels(figure, len(structure.trajectories))
    for each, part, own in zip(axes, structure.trajectories, structure.component_slices, strict=True):
        labels, place = structure.component_names[own], np.arange(part.n_components)
        rows = summary.loc[[f"eigenvalue[{label}]" for label in labels]]
        # An undetermined eigenvalue's interval runs off the top.
        top = 1.05 * np.fmin(rows["upper"].max(), 5 * rows["estimate"].max())
        each.bar(place, rows["estimate"], 0.6, color=BLUE, alpha=0.6)
        each.vlines(place, rows["lower"], rows["upper"].clip(upper=top), color=INK, lw=1.2)
        shares = [summary["estimate"].get(f"variance_explained[{label}]", 1) for label in labels]
        each.set_xticks(place, [f"{k}\n{share:.1%}" for k, share in enumerate(shares, 1)])
        each.set(title=titled(fit, part.name, "Eigenvalues"), xlabel="Component and share of variance")
        each.set(ylabel="Variance of the score", ylim=(0, top), xlim=(-0.8, len(place) - 0.2))
    return whole(axes[0])
