"""Warn of results that rest on times at which nobody was observed."""

import warnings

import numpy as np

from bayesjm.data import JointData
from bayesjm.errors import ExtrapolationWarning, name_some
from bayesjm.model.structure import Event
from bayesjm.results.prediction.subjects import require_event
from bayesjm.results.record import Record

# Strata that were followed alike still end at slightly different times.
_STRATUM_SLACK = 1.05


def strata_of(event: Event, data: JointData) -> np.ndarray:
    """Give each subject's stratum."""
    return (
        np.zeros(data.n_subjects, int) if event.strata is None else event.strata.codes(data.table, data.ids)
    )


def warn_past_follow_up(fit: Record, stratum: np.ndarray, extrapolate: bool, *times: np.ndarray) -> None:
    """State the rule that was used, if a time lies after the last follow-up of the cohort or of its stratum.

    Each array of ``times`` has the subjects, whose strata are given, on its last axis or one entry for
    all. Infinite times claim nothing, and are passed over.
    """
    event, latest = require_event(fit.fitted.structure, "a prediction"), np.zeros(len(stratum))
    for each in times:
        finite = np.isfinite(each)
        latest = np.maximum(latest, each.max(axis=tuple(range(each.ndim - 1)), initial=0, where=finite))
    sentences = []
    if latest.max(initial=0) > event.follow_up * (1 + 1e-9):
        sentences.append(f"Nobody was followed beyond time {event.follow_up:g}.")
        sentences.append(
            "Results after it assume that the hazard keeps its last value."
            if extrapolate
            else "No event is predicted after it, so later survival is only an upper bound. "
            "With extrapolate=True the hazard keeps its last value instead."
        )
    if event.strata is not None:
        ends = np.array(fit.cohort_facts.stratum_ends)
        short = np.unique(stratum[np.minimum(latest, event.follow_up) > _STRATUM_SLACK * ends[stratum]])
        if len(short):
            sentences.append(
                f"Follow-up ended earlier in these strata: "
                f"{name_some(f'{event.strata.names[k]} (at {ends[k]:g})' for k in short)}. Their later "
                "results continue a trend in the hazard that no data support."
            )
    if sentences:
        warnings.warn(" ".join(sentences), ExtrapolationWarning, stacklevel=3)
