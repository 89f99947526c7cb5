"""A figure for any of a fit's curves."""

from matplotlib.figure import Figure

from bayesjm.errors import unknown_name
from bayesjm.figures.canvas import (
    Canvas,
    baseline_rule,
    event_axis,
    panels,
    plain,
    require,
    ribbon,
    styled,
    whole,
    window_axis,
)
from bayesjm.results.names import capital
from bayesjm.results.record import Record

_OF_TRAJECTORIES = ("mean_function", "eigenfunction", "coefficient_function", "cycle")


@styled
def curve(fit: Record, name: str, *, level: float = 0.95, figure: Canvas | None = None) -> Figure:
    """Draw `Fit.curve` with its band, in a panel for each trajectory, stratum or other group that it has.

    Parameters
    ----------
    fit : Fit
    name : str
        One of ``fit.curve_names``, such as "log_hazard_ratio".
    level : float
        The band's probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "curve")
    if name not in fit.curve_names:
        raise unknown_name("curve", name, fit.curve_names)
    parts, found = fit.fitted.structure.trajectories, {}
    owners = [part.name for part in parts if part.period or name != "cycle"]
    for owner in owners if name in _OF_TRAJECTORIES else [None]:
        table = fit.curve(name, trajectory=owner, level=level)
        keys = [column for column in table if column not in ("time", "estimate", "se", "lower", "upper")]
        for key, rows in table.groupby(keys, sort=False) if keys else [((), table)]:
            whose = [owner] * bool(owner and len(parts) > 1)
            found[", ".join(map(str, [*whose, *key]))] = rows
    axes = panels(figure, len(found))
    for each, (title, rows) in zip(axes, found.items(), strict=True):
        ribbon(each, rows)
        if rows["lower"].min() < 0 < rows["upper"].max():
            baseline_rule(each)
        clock = window_axis if name in _OF_TRAJECTORIES else event_axis
        each.set(title=plain(title), xlabel=clock(fit.names))
    axes[0].set_ylabel(capital(name.replace("_", " ")))
    return whole(axes[0])
