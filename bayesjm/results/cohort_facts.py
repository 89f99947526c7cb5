"""The little that prediction and reports need to know of the fitted cohort, none of it about one person."""

from dataclasses import dataclass

import numpy as np

from bayesjm.data import JointData
from bayesjm.model.structure import Event, Structure


@dataclass(frozen=True)
class CohortFacts:
    """Facts that a fit keeps even when it is saved without its subjects.

    Attributes
    ----------
    n_subjects : int
    exposed : list of str
        The trajectories whose counts came with an exposure.
    late_entry : bool
        Whether anyone entered late.
    stratum_ends : list of float
        When each stratum's follow-up ended; empty without strata.
    """

    n_subjects: int
    exposed: list[str]
    late_entry: bool
    stratum_ends: list[float]

    @classmethod
    def of(cls, structure: Structure, data: JointData) -> "CohortFacts":
        """Take them from the fitted data."""
        event, outcomes, ends = structure.event, data.outcomes, np.zeros(0)
        if event and event.strata and outcomes:
            ends = np.zeros(len(event.strata.names))
            last = np.where(np.isfinite(outcomes.right), outcomes.right, outcomes.left)
            np.maximum.at(ends, event.strata.codes(data.table, data.ids), last)
        exposed = [name for name, curves in data.curves.items() if curves.exposure is not None]
        return cls(data.n_subjects, exposed, bool(outcomes and outcomes.entry.any()), ends.tolist())


def event_indicators(event: Event) -> dict[str, float]:
    """Give the share of ones in each covariate column of zeros and ones, known by its variance."""
    moments = zip(event.design.names, event.centre, event.scale, strict=True)
    return {name: mean for name, mean, sd in moments if abs(sd**2 - mean * (1 - mean)) < 1e-9 * sd**2}
