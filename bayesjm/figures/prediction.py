"""Figures of predictions, and of how well they did."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesjm.data import JointData
from bayesjm.data.ids import without_point
from bayesjm.data.records import Outcomes
from bayesjm.errors import InputError, unknown_name
from bayesjm.figures.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    Canvas,
    event_axis,
    legend,
    panels,
    plain,
    require,
    ribbon,
    styled,
    survival_axis,
    titled,
    value_axis,
    whole,
    window_axis,
)
from bayesjm.files.reading import Source
from bayesjm.results.accuracy.judging import Accuracy
from bayesjm.results.names import Names, capital
from bayesjm.results.prediction.curves import predict_survival, predict_trajectory
from bayesjm.results.prediction.subjects import NewTrajectories, read_subjects
from bayesjm.results.record import Record


@styled
def prediction(
    fit: Record,
    trajectories: NewTrajectories = None,
    subjects: Source | None = None,
    *,
    id: object = None,
    event_free_until: float | None = None,
    level: float = 0.95,
    figure: Canvas | None = None,
) -> Figure:
    """Draw one subject's values with their smoothed curve, and the survival predicted from them.

    A fitted subject's outcome is marked, although the prediction does not use it.

    Parameters
    ----------
    fit : Fit
        Any fit; functional PCA alone has no survival panel.
    trajectories, subjects
        As in `Fit.predict`. With neither, the subject is one of those fitted.
    id : str or int, optional
        Which subject, if there are several.
    event_free_until : float, optional
        Condition on no event up to this time.
    level : float
        The bands' probability.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    require(fit, "prediction")
    structure, one = fit.fitted.structure, _subject(read_subjects(fit, trajectories, subjects), id)
    axes = panels(figure, len(structure.trajectories) + (structure.event is not None), height=2.7)
    for each, part in zip(axes, structure.trajectories, strict=False):
        curve = predict_trajectory(
            fit, one, trajectory=part.name, event_free_until=event_free_until, level=level
        )
        ribbon(each, curve, label="Predicted")
        if (seen := one.curves.get(part.name)) and len(seen.time):
            value = seen.value if seen.trials is None else seen.value / np.maximum(seen.trials, 1)
            each.plot(seen.time, value, "o", color=INK, ms=3, clip_on=False, label="Observed")
        each.set(title=titled(fit, part.name, "Trajectory"), xlabel=window_axis(fit.names))
        each.set_ylabel(value_axis(fit, part))
    if structure.event:
        ribbon(
            axes[-1],
            predict_survival(fit, one, event_free_until=event_free_until, level=level),
            0,
            "Predicted",
        )
        axes[-1].set(
            title="Survival", xlabel=event_axis(fit.names), ylabel=survival_axis(fit.names), ylim=(0, 1.02)
        )
        for k, cause in enumerate(structure.event.causes, 1):
            given: dict[str, Any] = {"event_free_until": event_free_until, "level": level, "cause": cause}
            ribbon(
                axes[-1],
                predict_survival(fit, one, quantity="incidence", **given),
                k,
                plain(f"Incidence of {cause}"),
            )
            axes[-1].set(title="Survival and incidence", ylabel="Probability")
        if one.outcomes:
            _outcome(axes[-1], one.outcomes)
    axes[0].figure.suptitle(f"Subject {plain(one.ids[0])}", fontsize=10)
    legend(axes)
    return whole(axes[0])


def _subject(cohort: JointData, wanted: object) -> JointData:
    if wanted is None:
        if cohort.n_subjects > 1:
            raise InputError(
                f"plots.prediction shows one subject; choose among these {cohort.n_subjects} with id=."
            )
        return cohort
    ids, name = list(cohort.ids), str(wanted)
    if name not in ids:
        ids, name = [without_point(each) for each in ids], without_point(name)
    if name not in ids:
        raise unknown_name("id", str(wanted), cohort.ids)
    return cohort.subset([ids.index(name)])


def _outcome(axes: Axes, outcome: Outcomes) -> None:
    left, right = outcome.left[0], outcome.right[0]
    if np.isinf(right):
        axes.axvline(left, color=GREY, ls=":", clip_on=False, label="Censored")
    elif left == right:
        axes.axvline(left, color=RED, clip_on=False, label="Event")
    else:
        axes.axvspan(left, right, color=RED, alpha=0.2, lw=0, label="Event in this interval")


@styled
def calibration(accuracy: Accuracy, *, names: Names | None = None, figure: Canvas | None = None) -> Figure:
    """Draw the observed risk against the predicted, in groups of held-out subjects, at each horizon.

    Parameters
    ----------
    accuracy : Accuracy
        From `Fit.accuracy` or `bayesjm.cross_validate`.
    names : Names, optional
        For the labels, such as ``fit.names``.
    figure : Figure or SubFigure, optional
        Where to draw.
    """
    if not isinstance(accuracy, Accuracy) or accuracy.calibration.empty:
        raise InputError(
            "plots.calibration needs the result of fit.accuracy or cross_validate, with a horizon."
        )
    names = Names.of(names)
    event = capital(names.event or "event")
    horizons = accuracy.calibration.groupby("time", sort=False)
    axes = panels(figure, horizons.ngroups, height=2.5)
    for each, (time, rows) in zip(axes, horizons, strict=True):
        top = min(1.02, 1.1 * rows[["predicted", "observed", "upper"]].max(axis=None))
        each.plot([0, 1], [0, 1], color=GREY, lw=0.7)
        each.vlines(rows["predicted"], rows["lower"], rows["upper"], color=BLUE, lw=1.2)
        each.plot(rows["predicted"], rows["observed"], "o", color=BLUE, clip_on=False)
        title = f"{plain(event)} by {plain(names.duration(f'{time:.4g}'))}"
        each.set(title=title, xlabel="Predicted risk", xlim=(0, top), ylim=(0, top))
        each.set_box_aspect(1)
    axes[0].set_ylabel("Observed risk")
    return whole(axes[0])
