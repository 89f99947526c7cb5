"""What the model checks share: their result, and the subjects and draws that they work on."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjm.checking import whole_number
from bayesjm.data import JointData
from bayesjm.data.order import id_order
from bayesjm.data.records import Outcomes
from bayesjm.errors import BayesjmWarning
from bayesjm.model.observations import Observations, observe
from bayesjm.model.parameters import Parameters
from bayesjm.model.structure import Structure
from bayesjm.results.prediction.score_draws import evenly_spaced

if TYPE_CHECKING:
    from bayesjm.results.record import Record

MOST_SUBJECTS = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """The result of a model check; `bayesjm.plots.check` draws it.

    Attributes
    ----------
    kind : {"survival", "incidence", "trajectories", "proportional_hazards"}
        What was checked.
    table : DataFrame
        A row for each test. A small ``p_value`` says that the data depart from the model.
    curves : DataFrame
        The numbers behind the figure.
    n_subjects : int
        How many subjects were used.
    n_left_out : int
        How many of the cohort were not, because of ``max_subjects``.
    """

    kind: str
    table: pd.DataFrame
    curves: pd.DataFrame
    n_subjects: int
    n_left_out: int = 0

    @property
    def sample(self) -> str:
        """Which subjects were used, in words."""
        if not self.n_left_out:
            return f"{self.n_subjects:,} subjects"
        return f"a random {self.n_subjects:,} of the {self.n_subjects + self.n_left_out:,} subjects"

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.3g}".format)
        return f"Check of {self.kind.replace('_', ' ')}, on {self.sample}\n{table}"


def some_subjects(data: JointData, most: int | None) -> JointData:
    """Give all the subjects, or a random sample of them that is the same at every call."""
    if most is None or data.n_subjects <= whole_number("max_subjects", most, 10):
        return data
    return data.subset(
        id_order(data.ids)[np.sort(np.random.default_rng(0).choice(data.n_subjects, most, replace=False))]
    )


def sizes(sample: JointData, fit: "Record") -> tuple[int, int]:
    """Give how many subjects a check used and left out, and warn if the default limit left any out."""
    used, total = sample.n_subjects, fit.data.n_subjects
    if total > used == MOST_SUBJECTS:
        warnings.warn(
            f"The check used a random {used:,} of the {total:,} subjects. Set max_subjects=None for all.",
            BayesjmWarning,
            stacklevel=3,
        )
    return used, total - used


def some_draws(fit: "Record", count: int) -> Parameters:
    """Give ``count`` evenly spaced draws along one axis, with repeats if the fit has fewer."""
    return evenly_spaced(fit.fitted.draws, whole_number("draws", count, 20))


def as_at_entry(structure: Structure, data: JointData) -> Observations:
    """Lay out what was known on entry: the trajectory, the covariates, and that no event had come."""
    if data.outcomes is None:
        return observe(structure, data)
    entry = data.outcomes.entry
    waiting = Outcomes(entry, np.full(len(entry), np.inf), entry)
    return observe(structure, JointData.from_arrays(data.ids, data.curves, waiting, data.table))
