"""The data that a user may set on the PyMC graph, and the cohort that they then describe."""

import warnings
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.data.tables.outcomes import require_time_at_risk
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.model.event.outcomes import event_arrays
from bayesjm.model.event.predictors import predictors
from bayesjm.model.observations import Observations, observe, with_rule
from bayesjm.model.structure import Structure

BOUNDS, ENTRY = "event_bounds", "entry"


class Inputs:
    """A cohort's values, outcomes and covariates as named arrays. Its subjects and times stay fixed.

    Attributes
    ----------
    arrays, dims : dict
        By the name of each ``pm.Data``. A column of text is held as positions among its ``levels``,
        with −1 for an empty cell; an empty number is inf.
        With causes, the bounds have the cause's position as a third column.
    levels : dict
    of_hazard, of_curve : list
        The names of those that the event's law depends on, and that each trajectory's does.
    """

    def __init__(self, structure: Structure, data: JointData) -> None:
        self.structure, self.data = structure, data
        self.arrays: dict[str, np.ndarray] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self.levels: dict[str, pd.Index] = {}
        read = [structure.event.columns if structure.event else []]
        read += [part.covariates.design.columns if part.covariates else [] for part in structure.trajectories]
        self.of_hazard, *self.of_curve = ([f"covariate_{c}".replace("/", "_") for c in each] for each in read)
        self._columns = dict(zip(chain(self.of_hazard, *self.of_curve), chain(*read), strict=True))
        for name, column in self._columns.items():
            if (values := data.table[column]).dtype.kind not in "iuf":
                values, self.levels[name] = pd.factorize(values, sort=True)
            else:
                # pm.Data refuses NaN.
                values = values.fillna(np.inf)
            self._add(name, np.asarray(values, np.int64 if name in self.levels else float), "subject")
        if structure.event and data.outcomes and data.outcomes.entry.any():
            self._add(ENTRY, data.outcomes.entry, "subject")
            self.of_hazard.append(ENTRY)
        if structure.event and data.outcomes:
            bounds = [data.outcomes.left, data.outcomes.right]
            if causes := structure.event.causes:
                bounds.append(pd.Index(causes).get_indexer(data.outcomes.cause))
            self._add(BOUNDS, np.column_stack(bounds), "subject", "bound")
        for i, part in enumerate(structure.trajectories):
            curves, end = data.curves[part.name], structure.suffix(i)
            self._add(f"observed_value{end}", curves.value * 1.0, f"observation{end}")
            if part.family.uses_trials:
                self._add(f"trials{end}", part.family.trials_of(curves), f"observation{end}")
                self.of_curve[i].append(f"trials{end}")

    def _add(self, name: str, values: np.ndarray, *dims: str) -> None:
        self.arrays[name], self.dims[name] = values, dims

    def cohort(self, given: dict[str, np.ndarray]) -> JointData:
        """Give the cohort with some of the arrays replaced."""
        data, table, curves = self.data, self.data.table.copy(), dict(self.data.curves)
        for name, values in given.items():
            if np.shape(values) != self.arrays[name].shape:
                raise InputError(
                    f"{name} has the shape {np.shape(values)}, not {self.arrays[name].shape}. "
                    "Subjects and times are fixed; for others use model.with_data(...) or fit.predict(...)."
                )
            if (levels := self.levels.get(name)) is not None:
                lacking = -int((self.arrays[name] < 0).any())
                if not np.isin(values, np.arange(lacking, len(levels))).all():
                    raise InputError(f"{name} must hold positions, from 0, among: {name_some(levels, 30)}.")
                values = levels.take(np.asarray(values, int), fill_value=np.nan if lacking else None)
            elif name in self._columns:
                values = np.where(np.isinf(values) & np.isinf(self.arrays[name]).any(), np.nan, values)
            if name in self._columns:
                table[self._columns[name]] = np.asarray(values)
        for i, part in enumerate(self.structure.trajectories):
            own, end = curves[part.name], self.structure.suffix(i)
            value, trials = (
                given.get(f"observed_value{end}", own.value),
                given.get(f"trials{end}", own.trials),
            )
            curves[part.name] = replace(own, value=value, trials=trials)
        outcomes = data.outcomes
        if self.structure.event and outcomes:
            left, right, *cause = given.get(BOUNDS, self.arrays[BOUNDS]).T
            if causes := self.structure.event.causes:
                if not np.isin(cause[0], np.arange(-1, len(causes))).all():
                    raise InputError(
                        f"The cause in {BOUNDS} must be −1, or a position among: {name_some(causes)}."
                    )
                outcomes = replace(outcomes, cause=np.array([*causes, ""], object)[cause[0].astype(int)])
            outcomes = outcomes.with_times(left, right, given.get(ENTRY, outcomes.entry))
        return JointData.from_arrays(data.ids, curves, outcomes, table, data.options)

    def observations(self, given: dict[str, np.ndarray], *, curves: bool = False) -> Observations:
        """Lay `cohort` out, in arrays whose kinds do not depend on what is ``given``."""
        data, event = self.cohort(given), self.structure.event
        seen = (
            with_rule(self.structure, observe(self.structure, data, event=False))
            if curves
            else Observations((), None)
        )
        if event is None or data.outcomes is None:
            return seen
        known = predictors(event, data.table, data.ids)
        if known.site and known.site.new is not None:
            raise InputError(f"The graph has a frailty for the fitted levels of {event.frailty.column} only.")  # type: ignore[union-attr]
        arrays = event_arrays(event, data.outcomes, known, late=ENTRY in self.arrays)
        return replace(seen, event=arrays, covariates_count=curves and event.imputation is not None)

    def checked(self, changed: dict[str, np.ndarray]) -> JointData:
        """Give `cohort`, refusing what could not have been read from a file."""
        data, event = self.cohort(changed), self.structure.event
        for part in self.structure.trajectories:
            part.check(data.curves[part.name], data.ids)
            part.check_enrolled(data.curves[part.name], data.ids)
            if part.covariates:
                part.covariates.columns(data.table, data.ids)
        if event and (seen := data.outcomes):
            ordered = (seen.entry >= 0) & (seen.entry <= seen.left) & (seen.left <= seen.right)
            if (bad := ~(ordered & np.isfinite(seen.left))).any():
                raise InputError(f"{BOUNDS} needs 0 ≤ entry ≤ left ≤ right (ids {name_some(data.ids[bad])}).")
            if not np.isfinite(seen.right).any():
                raise InputError(f"No subject has the event in {BOUNDS}, so there is no hazard to estimate.")
            require_time_at_risk(seen, data.ids, event.resolution)
            predictors(event, data.table, data.ids)
            if np.where(np.isfinite(seen.right), seen.right, seen.left).max() > event.follow_up * (1 + 1e-9):
                warnings.warn(
                    f"{BOUNDS} now reaches past {event.follow_up:g}, where the graph's baseline hazard "
                    "becomes constant. To place its knots afresh, use model.with_data(...).",
                    DataWarning,
                    stacklevel=5,
                )
        return data
