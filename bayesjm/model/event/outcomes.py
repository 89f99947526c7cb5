"""Subjects' outcomes on the standardised clock, with the integrals of the hazard that they call for."""

from dataclasses import dataclass, replace

import numpy as np

from bayesjm.data.records import Outcomes
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.errors import InputError, name_some
from bayesjm.model.event.description import Event
from bayesjm.model.event.predictors import Predictors
from bayesjm.model.splines.hazard import Spans, distinct_rows

# Within a piece of an interval, the causes are taken to share the events as they share the hazard.
_FEWEST_PIECES, _MOST_PIECES = 2, 4


@dataclass(frozen=True)
class Steps:
    """The outcomes of subjects who have a hazard for each cause in each step of the follow-up.

    Attributes
    ----------
    spans : Spans
        All the distinct integrals of the baselines. The next three hold positions among them.
    before : ndarray of int
        Over each step up to left, of shape (causes, steps, subjects).
    within : tuple of ndarray of int
        The same from left to right, in one piece or, with causes, several.
    at_left : ndarray of int
        By cause and subject, one that ends at left.
    holds_left, outside : ndarray
        Ones in the step where left lies, and in those that the interval does not reach.
    earlier : ndarray or None
        Adds up the steps before each, if there are several.
    possible : ndarray
        Ones at the causes that each event may have had, of shape (causes, subjects).
    """

    spans: Spans
    before: np.ndarray
    within: tuple[np.ndarray, ...]
    at_left: np.ndarray
    holds_left: np.ndarray
    outside: np.ndarray
    earlier: np.ndarray | None
    possible: np.ndarray


@dataclass(frozen=True, kw_only=True)
class EventArrays(Predictors):
    """The subjects' predictors and outcomes.

    Attributes
    ----------
    bounds : ndarray
        (left, right] on the standardised clock after ``resolution``, of shape (subjects, 2).
    exact, interval : ndarray
        1 where the event was seen at a time, or between two.
    spans : Spans
        The integrals of the baseline hazard up to left, and from there to right.
    entry : Spans or None
        The integrals up to entry, if anyone entered late; with ``steps``, by cause and step.
    entry_time : ndarray or None
    steps : Steps or None
        With causes, or effects that change. It takes the place of ``spans``.
    """

    bounds: np.ndarray
    exact: np.ndarray
    interval: np.ndarray
    spans: Spans
    entry: Spans | None
    entry_time: np.ndarray | None = None
    steps: Steps | None = None

    @property
    def failed(self) -> np.ndarray:
        """The share of an event that each cause has, of shape (causes, subjects)."""
        possible = np.ones((1, 1)) if self.steps is None else self.steps.possible
        return (self.exact + self.interval) * possible / possible.sum(axis=0)

    def event_ends(self, n_baselines: int) -> list[np.ndarray]:
        """Give, for each baseline hazard, the upper bounds of the events that it may have caused."""
        failed = self.failed > 0
        strata = range(n_baselines // len(failed))
        return [self.bounds[own & (self.stratum == k), 1] for own in failed for k in strata]


def event_arrays(event: Event, outcomes: Outcomes, known: Predictors, *, late: bool = False) -> EventArrays:
    """Lay the outcomes out; with ``late`` there are integrals up to entry even if all are empty."""
    left, right = (bound / event.follow_up for bound in resolved_bounds(outcomes, event.resolution))
    entry = outcomes.entry / event.follow_up
    return standard_arrays(event, replace(outcomes, left=left, right=right, entry=entry), known, late=late)


def standard_arrays(
    event: Event, outcomes: Outcomes, known: Predictors, *, late: bool = False
) -> EventArrays:
    """Do the work of `event_arrays`, for times that are already standardised."""
    (left, right, entry), late = outcomes.times, late or bool(outcomes.entry.any())
    if completions := known.completions:
        rows = standard_arrays(event, outcomes.of(completions.owner), completions.rows, late=late)
        known = replace(known, completions=replace(completions, rows=rows))
    exact, interval = censoring_kinds(left, right)
    lower, upper, baseline = np.zeros(1), entry, known.stratum
    if known.form:
        begin, end, baseline = step_limits(event, known.stratum)
        lower, upper = np.minimum(begin, entry), np.minimum(end, entry)
    return EventArrays(
        **known.own_fields,
        bounds=np.column_stack([left, right]),
        exact=exact,
        interval=interval,
        spans=event.spline.spans(*integral_limits(left, right), known.stratum),
        entry=event.spline.spans(lower, upper, baseline) if late else None,
        entry_time=entry if late else None,
        steps=_steps(event, outcomes, known.stratum) if known.form else None,
    )


def step_limits(event: Event, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the steps' two ends and the causes' baselines, to broadcast as (causes, steps, subjects)."""
    cuts = event.changes.cuts if event.changes else ()
    baseline = np.arange(event.n_causes)[:, None, None] * event.n_strata + stratum
    return np.array([0, *cuts], float)[:, None], np.array([*cuts, np.inf])[:, None], baseline


def _steps(event: Event, outcomes: Outcomes, stratum: np.ndarray) -> Steps:
    (left, right, _), spline = outcomes.times, event.spline
    begin, end, baseline = step_limits(event, stratum)
    low, high = np.clip(left, begin, end), np.clip(np.where(np.isfinite(right), right, left), begin, end)
    count = max(_FEWEST_PIECES, _MOST_PIECES // len(begin)) if event.n_causes > 1 else 1
    # Hazards change fastest near time 0, and those at high risk fail early in an interval.
    shares = np.linspace(0, 1, count + 1)[:, None, None] ** np.where(low > 0, 1.3, 2.5)
    cuts = low + shares * (high - low)
    lower, upper = (
        np.vstack([np.minimum(begin, left)[None], cuts[:-1]]),
        np.vstack([np.minimum(end, left)[None], cuts[1:]]),
    )
    cells = np.stack(np.broadcast_arrays(lower[:, None], upper[:, None], baseline), axis=-1)
    cells[cells[..., 0] >= cells[..., 1]] = 0
    distinct, index = distinct_rows(cells.reshape(-1, 3))
    (before, *within), step = index.reshape(cells.shape[:-1]), np.searchsorted(end[:, 0], left)
    return Steps(
        spans=spline.spans(distinct[:, 0], distinct[:, 1], distinct[:, 2].astype(np.int64)),
        before=before,
        within=tuple(within),
        at_left=np.ascontiguousarray(before[:, step, np.arange(len(left))]),
        holds_left=(np.arange(len(begin))[:, None] == step) * 1.0,
        outside=(high <= low) * 1.0,
        earlier=np.tri(len(begin), k=-1) if len(begin) > 1 else None,
        possible=possible_causes(event, outcomes),
    )


def possible_causes(event: Event, outcomes: Outcomes) -> np.ndarray:
    """Give ones at each subject's cause, or at all of them if it is unknown or there was no event."""
    if not event.causes or outcomes.cause is None:
        return np.ones((event.n_causes, len(outcomes.left)))
    if unseen := sorted(set(outcomes.causes) - set(event.causes)):
        raise InputError(
            f"The fit never saw the cause {name_some(map(repr, unseen))}. "
            f"Its causes: {name_some(event.causes)}."
        )
    return np.array([(outcomes.cause == name) | (outcomes.cause == "") for name in event.causes]) * 1.0


def censoring_kinds(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give ones where the time is exact, and ones where it lies in a bounded interval."""
    return (left == right) * 1.0, ((left < right) & np.isfinite(right)) * 1.0


def integral_limits(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and upper limits of (0, left] and (left, right]; the latter is empty if censored."""
    closed = (left < right) & np.isfinite(right)
    return np.stack([np.zeros_like(left), left * closed]), np.stack([left, np.where(closed, right, 0)])
