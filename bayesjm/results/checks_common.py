"""What the model checks share: their result, and the subjects and draws that they work on."""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.data.records import Outcomes
from bayesjm.errors import InputError
from bayesjm.graph.observations import Observations, observe
from bayesjm.graph.parameters import Parameters
from bayesjm.graph.structure import Event, Structure

if TYPE_CHECKING:
    from bayesjm.results.record import Record

type Seed = int | np.random.Generator | None


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """The result of a model check; `bayesjm.plots.check` draws it.

    Attributes
    ----------
    kind : {"survival", "trajectories", "proportional_hazards"}
        What was checked.
    table : DataFrame
        A row for each test. A small ``p_value`` says that the data depart from the model.
    curves : DataFrame
        The numbers behind the figure.
    n_subjects : int
        How many subjects were used.
    """

    kind: str
    table: pd.DataFrame
    curves: pd.DataFrame
    n_subjects: int

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.3g}".format)
        return f"Check of {self.kind.replace('_', ' ')}, on {self.n_subjects:,} subjects\n{table}"


def event_of(fit: "Record", caller: str) -> Event:
    """Give the fit's event model, or refuse the caller by name."""
    if fit._structure.event is None:
        raise InputError(f"{caller} needs an event, and this fit is functional PCA alone.")
    return fit._structure.event


def some_subjects(data: JointData, most: int | None) -> JointData:
    """Give all the subjects, or a random sample of them that is the same at every call."""
    if most is None or data.n_subjects <= _at_least("max_subjects", most, 10):
        return data
    return data.subset(np.sort(np.random.default_rng(0).choice(data.n_subjects, most, replace=False)))


def some_draws(fit: "Record", count: int) -> Parameters:
    """Give ``count`` evenly spaced draws along one axis, with repeats if the fit has fewer."""
    shape = fit._draws.eigenvalue.shape[:2]
    positions = np.arange(_at_least("draws", count, 20)) * np.prod(shape) // count
    return fit._draws[np.unravel_index(positions, shape)]


def as_at_entry(structure: Structure, data: JointData) -> Observations:
    """Lay out what was known on entry: the trajectory, the covariates, and that no event had come."""
    if data.outcomes is None:
        return observe(structure, data)
    entry = data.outcomes.entry
    waiting = Outcomes(entry, np.full(len(entry), np.inf), entry)
    return observe(structure, JointData.from_arrays(data.ids, data.curves, waiting, data.table))


def _at_least(name: str, value: int, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return value
