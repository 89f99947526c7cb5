"""Find what is odd about the event times: a few that lie far out, and the unit that they were rounded to."""

import warnings

import numpy as np

from bayesjm.data import JointData
from bayesjm.data.records import Outcomes
from bayesjm.errors import DataWarning, name_some
from bayesjm.model.splines.hazard import last_ordinary

_FEWEST_TIES = 10
# Times count as rounded to a unit if this share lie within this fraction of it from a multiple.
_HEAPED, _NEAR = 0.9, 0.04


def without_far_times(data: JointData, knots: object) -> tuple[JointData, str]:
    """End follow-up before any far outlying times, and warn; also give a sentence on what was done.

    Such a time tells no more about the effects than that it came after all the others, which is all that
    Cox's model takes from it. Left in, it would set the scale of the priors and bend the hazard's spline.
    The data stay as they are if the user's own ``knots`` reach that far.
    """
    if (outcomes := data.outcomes) is None:
        return data, ""
    last = np.where(np.isfinite(outcomes.right), outcomes.right, outcomes.left)
    end = last_ordinary(last)
    far = last > end
    if not far.any() or not np.isfinite(outcomes.right[~far]).any():
        return data, ""
    found = (
        f"These times lie far beyond all the others, which end at {end:g}: "
        f"{name_some(f'{time:g}' for time in np.unique(last[far]))} (ids {name_some(data.ids[far])})."
    )
    listed = np.asarray(knots)
    if listed.ndim and listed.dtype.kind in "if" and (listed >= end).any():
        return data, ""
    done = f"Follow-up was ended at {end:g}, with the subjects who had later times right-censored by then."
    warnings.warn(
        f"{found} {done} Check them for slips and missing codes; to fit them as they are, give hazard_knots "
        f"with a time of {end:g} or later.",
        DataWarning,
        skip_file_prefixes=(__file__.removesuffix("follow_up.py"),),
    )
    left, entry = np.minimum(outcomes.left, end), np.minimum(outcomes.entry, end)
    ended = outcomes.with_times(left, np.where(far, np.inf, outcomes.right), entry)
    return JointData.from_arrays(data.ids, data.curves, ended, data.table, data.options), done


def rounding_unit(times: np.ndarray) -> float | None:
    """Give the largest unit that nearly all these exact times are multiples of, if ties show there is one."""
    times = times[times > 0]
    distinct, counts = np.unique(times, return_counts=True)
    tied = distinct[counts > 1]
    gaps = np.r_[np.diff(tied, prepend=0), np.diff(distinct, prepend=0)]
    for guess in np.unique(gaps.round(9))[::-1][-200:] if len(tied) else []:
        # A month is no whole number of days, so the guess is refined on the early times first.
        unit = guess
        for reach in (3.5, 10.5, np.inf):
            steps = np.round(times / unit) if unit > 0 else 0 * times
            near = (steps > 0) & (steps < reach) & (np.abs(times - steps * unit) <= 3 * _NEAR * unit)
            unit = float(np.median(times[near] / steps[near])) if near.any() else 0.0
        if unit > 0:
            steps = np.round(times / unit)
            if np.mean((steps > 0) & (np.abs(times / unit - steps) <= _NEAR)) >= _HEAPED:
                # One tied value alone says nothing of a unit; the usual one is then 1.
                return float(f"{unit:.6g}") if len(np.unique(steps)) > 1 else None
    return None


def warn_of_rounding(outcomes: Outcomes, resolution: float | None) -> None:
    """Warn if exact times were rounded to a unit that matters, and ``resolution`` does not say so."""
    exact = outcomes.left[outcomes.left == outcomes.right]
    times, counts = np.unique(exact, return_counts=True)
    if len(exact) - len(times) < _FEWEST_TIES - 1:
        return
    unit, heaped = rounding_unit(exact), counts.max() >= max(_FEWEST_TIES, 0.1 * len(exact))
    coarse = unit is not None and (heaped or unit >= 0.1 * np.median(exact))
    if resolution is None and (heaped or coarse):
        found = (
            f"{counts.max()} of the {len(exact)} exact event times are tied at {times[counts.argmax()]:g}."
        )
    elif resolution is not None and coarse and unit is not None and unit > 1.5 * resolution:
        found = f"resolution={resolution:g} is finer than the exact event times are."
    else:
        return
    advice = (
        "If times were rounded, set resolution to their unit, such as resolution=1 for whole days."
        if unit is None
        else f"They were recorded in units of {unit:g}: set resolution={unit:g}, so that a time t means "
        f"(t − {unit:g}, t]."
    )
    warnings.warn(
        f"{found} {advice}", DataWarning, skip_file_prefixes=(__file__.removesuffix("follow_up.py"),)
    )
