"""AUC, Brier score and calibration of predicted risks, when the outcomes are censored.

At a horizon each subject counts partly as a case and partly as a control. Those shares come from the
outcomes of the subjects being judged, and never from the model's own curves, which would flatter it.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesjm.data.records import Outcomes
from bayesjm.results.accuracy.incidence import incidence
from bayesjm.results.accuracy.turnbull import turnbull


def risk_groups(risk: np.ndarray, count: int) -> np.ndarray:
    """Sort subjects into up to ``count`` groups of about equal size, by rising risk; ties stay together."""
    _, level, sizes = np.unique(risk, return_inverse=True, return_counts=True)
    middle = (np.cumsum(sizes) - sizes / 2) / len(risk)
    return np.unique((middle * count).astype(int), return_inverse=True)[1][level]


def default_groups(n_subjects: int) -> int:
    """Give a number of groups that grows with the cohort, as does their size."""
    return max(1, round(np.sqrt(n_subjects) / 3))


def case_weights(outcomes: Outcomes, risk: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """Give each subject's weight as a case (an event by ``time``) and as a control."""
    left, right = outcomes.left, outcomes.right
    if ((left < right) & np.isfinite(right)).any() or outcomes.entry.any():
        case = case_shares(outcomes, risk_groups(risk, default_groups(len(risk))), time)
        return case, 1 - case
    # With right-censoring alone, weight by the inverse probability of not yet being censored. An event
    # tied with a censoring counts as the earlier of the two.
    ends, position = np.unique(left, return_inverse=True)
    censored = np.bincount(position, np.isinf(right))
    later = len(left) - np.cumsum(np.bincount(position))
    uncensored = np.append(1, np.cumprod(1 - censored / np.maximum(later + censored, 1)))
    weight = 1 / uncensored[np.searchsorted(ends, np.minimum(left, time))]
    return weight * (right <= time), weight * ((right > time) & (left >= time))


def case_shares(outcomes: Outcomes, group: np.ndarray, time: float) -> np.ndarray:
    """Give P(event by ``time`` | the subject's interval), from the Turnbull curve of their group."""
    share = (outcomes.right <= time) * 1.0
    unsettled = (outcomes.left < time) & (time < outcomes.right)
    for members in (group == each for each in np.unique(group[unsettled])):
        curve = turnbull(*(times[members] for times in (outcomes.left, outcomes.right, outcomes.entry)))
        open_ = members & unsettled
        left, right = outcomes.left[open_], outcomes.right[open_]
        first, last = curve.survival(left), np.where(np.isinf(right), 0, curve.survival(right))
        # With delayed entry the curve can die out before a subject arrives; time alone then decides.
        even = (time - left) / (right - left)
        share[open_] = np.divide(first - curve.survival(time), first - last, even, where=first - last > 1e-12)
    return share


def cause_shares(outcomes: Outcomes, risk: np.ndarray, time: float, cause: str | None) -> np.ndarray:
    """Give the chance that each subject's event, if it came by ``time``, was of this cause; 1 for any cause.

    Where the cause was not seen, it is its share of the incidence in the subject's risk group, over the times
    at which their event may have come.
    """
    if cause is None or outcomes.cause is None:
        return np.ones(len(risk))
    share, unseen = (outcomes.cause == cause) * 1.0, outcomes.cause == ""
    possible, group = np.array([share + unseen, 1 - share]), risk_groups(risk, default_groups(len(risk)))
    for members in (group == each for each in np.unique(group[unseen])):
        curve, open_ = (
            incidence(*outcomes.of(members).times, possible[:, members], tolerance=1e-4),
            members & unseen,
        )
        within = curve.at(np.minimum(outcomes.right[open_], time)) - curve.at(
            np.nextafter(outcomes.left[open_], 0)
        )
        # An exact time of unknown cause, or an empty stretch, takes after the whole curve.
        whole = curve.at(np.array([np.inf])) + 1e-12
        within = np.where((outcomes.left < outcomes.right)[open_], np.maximum(within, 0), 0) + 1e-6 * whole
        share[open_] = within[0] / within.sum(axis=0)
    return share


def brier_score(risk: np.ndarray, case: np.ndarray, control: np.ndarray) -> float:
    """Give the mean squared gap between the risk and whether the event came."""
    return float((case * (1 - risk) ** 2 + control * risk**2).mean())


def auc(risk: np.ndarray, case: np.ndarray, control: np.ndarray) -> float:
    """Give the chance that a case has a higher risk than a control, ties counting half; NaN without both."""
    level = np.unique(risk, return_inverse=True)[1]
    cases, controls = np.bincount(level, case), np.bincount(level, control)
    # Nobody is compared with themselves.
    own = case @ control
    pairs = cases.sum() * controls.sum() - own
    return float((cases @ (np.cumsum(controls) - controls / 2) - own / 2) / pairs) if pairs > 1e-9 else np.nan


def calibration(
    outcomes: Outcomes, risk: np.ndarray, time: float, count: int, of_cause: np.ndarray | float = 1.0
) -> pd.DataFrame:
    """Set each risk group's mean risk beside its Turnbull estimate, with a rough 95% interval."""
    group = risk_groups(risk, count)
    n = np.bincount(group)
    observed = np.clip(np.bincount(group, case_shares(outcomes, group, time) * of_cause) / n, 0, 1)
    # Wilson's interval, counting only those whose state at the horizon is known.
    known, z = np.bincount(group, (outcomes.right <= time) | (outcomes.left >= time)), ndtri(0.975)
    centre = (known * observed + z**2 / 2) / (known + z**2)
    half = z * np.sqrt(known * observed * (1 - observed) + z**2 / 4) / (known + z**2)
    columns = {"time": time, "group": np.arange(1, len(n) + 1), "n": n}
    columns |= {"predicted": np.bincount(group, risk) / n, "observed": observed}
    return pd.DataFrame(
        columns | {"lower": np.clip(centre - half, 0, observed), "upper": np.clip(centre + half, observed, 1)}
    )
