"""Figures of how a method ran, and of several fits together."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesjm.errors import InputError
from bayesjm.figures.canvas import (
    BLUE,
    RED,
    Canvas,
    baseline_rule,
    event_axis,
    forest,
    legend,
    log_axis,
    panels,
    plain,
    require,
    ribbon,
    span,
    styled,
    whole,
    window_axis,
)
from bayesjm.figures.event import baseline_curves, hazard_axis
from bayesjm.results.comparison import comparison_table
from bayesjm.results.matching import Fits, Match, match_fits
from bayesjm.results.names import Names
from bayesjm.results.record import Record

_HAZARD, _SURVIVAL = (np.inf, 0), (np.inf, 1)


@styled
def history(fit: Record, *, figure: Canvas | None = None) -> Figure:
    """Draw MCEM's iterations: the likelihood, the step left with its Monte Carlo error, and the E-step.

    Parameters
    ----------
    fit : Fit
        Made by MCEM.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "history")
    if "history" not in fit.tables:
        raise InputError(f"plots.history needs MCEM's iterations, and this fit by {fit.method} has none.")
    table, axes = fit.tables["history"], panels(figure, 4, height=2.1)
    titles = {
        "log_likelihood": "Penalised log-likelihood",
        "step": "Largest step, in standard errors",
        "n_draws": "Draws of each subject's scores",
        "acceptance": "Metropolis acceptance rate",
    }
    for each, (column, title) in zip(axes, titles.items(), strict=True):
        each.plot(table["iteration"], table[column], "o-", color=BLUE, ms=3, label="Step")
        each.set(title=title, xlabel="Iteration")
        each.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes[1].plot(table["iteration"], table["step_error"], "s--", color=RED, ms=3, label="Monte Carlo error")
    axes[1].legend()
    steps = table[["step", "step_error"]].to_numpy()
    log_axis(axes[1], "y", *np.exp(span(np.log(steps[steps > 0]))))
    # Changes of much less than 1 are Monte Carlo noise, and should not fill the panel.
    (low, high), last = axes[0].get_ylim(), table["log_likelihood"].iloc[-1]
    axes[0].set_ylim(np.fmin(low, last - 1), np.fmax(high, last + 1))
    axes[2].set_ylim(bottom=0)
    axes[3].set_ylim(0, 1.02)
    return whole(axes[0])


@styled
def comparison_forest(fits: Fits, *, level: float = 0.95, figure: Canvas | None = None) -> Figure:
    """Draw the fits' aligned estimates and intervals, each parameter on a scale of its own.

    Parameters
    ----------
    fits : dict or sequence of Fit
        As in `bayesjm.compare`.
    level : float
        The intervals' probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    matches = match_fits(fits)
    table = comparison_table(matches, level)
    table = table[~table["parameter"].str.startswith(("hazard_ratio[", "variance_explained["))]
    if table.empty:
        raise InputError("plots.comparison_forest needs a component or a covariate; these fits have neither.")
    groups = table.groupby("parameter", sort=False)
    axes = panels(figure, groups.ngroups, height=0.65 + 0.17 * len(matches))
    for each, (parameter, rows) in zip(axes, groups, strict=True):
        each.set_xlim(span(rows[["estimate", "lower", "upper"]]))
        if parameter.startswith(("beta[", "eta[", "correlation[")):
            baseline_rule(each, vertical=True)
        for k, name in enumerate(matches):
            forest(each, rows[rows["fit"] == name], np.full((rows["fit"] == name).sum(), k), k, plain(name))
        each.set(title=plain(parameter), ylim=(len(matches) - 0.3, -0.7), yticks=[])
        each.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], prune="both"))
        each.spines["left"].set_visible(False)
    legend(axes, map(plain, matches))
    return whole(axes[0])


@styled
def comparison_curves(fits: Fits, *, level: float = 0.95, figure: Canvas | None = None) -> Figure:
    """Overlay the fits' mean, aligned eigenfunctions, coefficient function, hazard and survival.

    The hazard and survival are at zero scores and average covariates.

    Parameters
    ----------
    fits : dict or sequence of Fit
        As in `bayesjm.compare`.
    level : float
        The pointwise bands' probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    matches = match_fits(fits)
    curves = {name: _curves(match, level) for name, match in matches.items()}
    names = next(iter(matches.values())).fit.names
    keys = sorted({key for own in curves.values() for key in own})
    axes = panels(figure, len(keys), height=2.2)
    for each, key in zip(axes, keys, strict=True):
        _axis(each, key, [own[key] for own in curves.values() if key in own], names)
        for k, (name, own) in enumerate(curves.items()):
            if key in own:
                ribbon(each, own[key], k, plain(name))
    legend(axes, map(plain, curves))
    return whole(axes[0])


type _Key = tuple[tuple[float, float], str]


def _curves(match: Match, level: float) -> dict[_Key, pd.DataFrame]:
    """Give a fit's curves, by their panel's position and title."""
    fit, structure, found = match.fit, match.fit.fitted.structure, dict[_Key, pd.DataFrame]()
    for part, shared, own in zip(
        structure.trajectories, match.trajectories, structure.component_slices, strict=True
    ):
        components, whose = match.components[own], f"{plain(shared)}\n" * match.several
        index = components[0].position[0]
        found[(index, -1), f"{whose}Mean"] = fit.curve("mean_function", trajectory=part.name, level=level)
        functions = fit.curve("eigenfunction", trajectory=part.name, level=level).groupby(
            "component", sort=False
        )
        for each, (_, curve) in zip(components, functions, strict=True):
            signed = (each.sign * curve[["estimate", "lower", "upper"]]).assign(time=curve["time"])
            found[each.position, f"{whose}Eigenfunction {each.position[1] + 1}"] = signed
        if structure.event:
            curve = fit.curve("coefficient_function", trajectory=part.name, level=level)
            for cause, rows in curve.groupby("cause", sort=False) if "cause" in curve else [("", curve)]:
                found[(index, np.inf), f"{whose}Coefficient function" + f": {plain(cause)}" * bool(cause)] = (
                    rows
                )
    if structure.event:
        chance = "incidence" if structure.event.causes else "survival"
        for stratum, (hazard, survival) in baseline_curves(fit, "average", level).items():
            whose = f"{plain(stratum)}\n" * bool(stratum)
            found |= {
                (_HAZARD, f"{whose}Baseline hazard"): hazard,
                (_SURVIVAL, f"{whose}Baseline {chance}"): survival,
            }
    return found


def _axis(axes: Axes, key: _Key, curves: list[pd.DataFrame], names: Names) -> None:
    position, title = key
    axes.set(
        title=title, xlabel=event_axis(names) if position in (_HAZARD, _SURVIVAL) else window_axis(names)
    )
    if position == _HAZARD:
        hazard_axis(axes, curves)
    elif position == _SURVIVAL:
        axes.set_ylim(0, 1.02)
    elif position[1] >= 0:
        baseline_rule(axes)
