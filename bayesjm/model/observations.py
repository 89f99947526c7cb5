"""Data as the likelihood reads them: standardised, padded, and with subjects on the last axis."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjm.data import JointData
from bayesjm.data.records import Curves, Outcomes
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.errors import InputError, name_some
from bayesjm.model.arrays import map_arrays
from bayesjm.model.parts.families import Gaussian
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.hazard_effect import HazardEffect
from bayesjm.model.splines.hazard import Spans
from bayesjm.model.structure import Event, Structure, Trajectory

_NO_CURVES = Curves(np.zeros(0, int), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class Sums:
    """All that a Gaussian trajectory's likelihood needs from a subject.

    Attributes
    ----------
    gram : ndarray
        B_i'B_i, of shape (q, q, patterns), once for each distinct set of times; (q, q) if there is one.
    pattern : ndarray of int or None
        Each subject's set of times, if they differ.
    cross, squares, count : ndarray
        B_i'y_i, y_i'y_i and the number of values.
    """

    gram: np.ndarray
    pattern: np.ndarray | None
    cross: np.ndarray
    squares: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class CurveArrays:
    """One trajectory's values on a table of rows by subjects.

    Attributes
    ----------
    family : Family
        Their law.
    design : ndarray
        The basis at each distinct time.
    slot : ndarray of int or None
        Each cell's row of ``design``; None when row j of the table is time j for everyone.
    design_by_row : ndarray or None
        With ``slot``, the transpose of ``design``, so that loops run along its many times.
    value, trials, mask : ndarray
        The table; ``mask`` is 1 in the cells that hold an observation.
    constant : ndarray
        Each subject's log-likelihood terms that hold no parameter.
    sums : Sums or None
        The sufficient statistics, for the Gaussian family.
    """

    family: Family = field(repr=False)
    design: np.ndarray
    slot: np.ndarray | None
    design_by_row: np.ndarray | None
    value: np.ndarray
    trials: np.ndarray
    mask: np.ndarray
    constant: np.ndarray
    sums: Sums | None

    def by_time(self, cells: np.ndarray) -> np.ndarray:
        """Add up a table (the last two axes) over the cells that share a time."""
        if self.slot is None:
            return cells.sum(axis=-1)
        flat = cells.reshape(-1, self.slot.size)
        totals = [np.bincount(self.slot.ravel(), row, len(self.design)) for row in flat]
        return np.reshape(totals, (*cells.shape[:-2], -1))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Give the matrix whose (a, b) block is Σ_t weights[a, b, t] B(t)B(t)'."""
        return np.block([[self.design.T @ (self.design * w[:, None]) for w in row] for row in weights])

    def information(self, cells: np.ndarray) -> np.ndarray:
        """Give Σ_ij cells_ij B(t_ij)B(t_ij)'."""
        return self.gram(self.by_time(cells)[None, None])

    def project(self, cells: np.ndarray) -> np.ndarray:
        """Give Σ_j B(t_ij) cells_ij for each subject, of shape (..., q, subjects)."""
        if self.slot is None:
            return self.design.T @ cells
        return np.einsum("tnq,...tn->...qn", self.design[self.slot], cells, optimize=True)


@dataclass(frozen=True)
class EffectColumns:
    """A further effect on the hazard, with its columns by subjects."""

    effect: HazardEffect = field(repr=False)
    columns: np.ndarray


@dataclass(frozen=True)
class Predictors:
    """What sets subjects' hazards apart, besides their scores.

    Attributes
    ----------
    covariates : ndarray
        Standardised, of shape (columns, subjects).
    stratum : ndarray of int
        Each subject's baseline hazard.
    effects : tuple of EffectColumns
    """

    covariates: np.ndarray
    stratum: np.ndarray
    effects: tuple[EffectColumns, ...]

    def of(self, subjects: slice) -> "Predictors":
        """Keep some of the subjects."""
        return map_arrays(
            lambda _, each: each[..., subjects], Predictors(self.covariates, self.stratum, self.effects)
        )


@dataclass(frozen=True)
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
        The integrals up to entry, if anyone entered late.
    """

    bounds: np.ndarray
    exact: np.ndarray
    interval: np.ndarray
    spans: Spans
    entry: Spans | None


@dataclass(frozen=True)
class Observations:
    """Every trajectory's values and the outcomes, for the same subjects."""

    curves: tuple[CurveArrays, ...]
    event: EventArrays | None

    @property
    def n_subjects(self) -> int:
        """N."""
        return len(self.curves[0].constant if self.event is None else self.event.exact)

    def without_event(self) -> Self:
        """Keep the trajectories alone."""
        return replace(self, event=None)


def has_long_axis(name: str, rank: int) -> bool:
    """Tell, from its name under `map_arrays`, whether an array of the data grows with the subjects."""
    return not name.endswith(("design", "to_intercept", "to_slope") + ("gram",) * (rank == 2))


def observe(structure: Structure, data: JointData, *, event: bool = True) -> Observations:
    """Lay ``data`` out for the likelihood; with ``event=False`` outcomes and covariates are not read."""
    curves = tuple(
        curve_arrays(part, data.curves.get(part.name, _NO_CURVES), data.ids)
        for part in structure.trajectories
    )
    if not event or structure.event is None or data.outcomes is None:
        return Observations(curves, None)
    known = predictors(structure.event, data.table, data.ids)
    return Observations(curves, event_arrays(structure.event, data.outcomes, known))


def unit_offset(structure: Structure, observations: Observations) -> np.ndarray:
    """Give what turns each subject's standardised log-likelihood into one in the user's units."""
    offset = np.zeros(observations.n_subjects)
    for part, curve in zip(structure.trajectories, observations.curves, strict=True):
        offset -= curve.mask.sum(axis=0) * np.log(part.scale)
    if structure.event and observations.event:
        offset -= observations.event.exact * np.log(structure.event.follow_up)
    return offset


def curve_arrays(part: Trajectory, curves: Curves, ids: np.ndarray) -> CurveArrays:
    """Lay one trajectory out as a table, with a row for each time if most subjects share them."""
    check_window(part, curves, ids)
    n = len(ids)
    times, position = np.unique(curves.time if len(curves.time) else part.window[:1], return_inverse=True)
    position = position[: len(curves.time)]
    count = np.bincount(curves.subject, minlength=n)
    depth = max(int(count.max(initial=0)), 1)
    repeated = np.any((np.diff(curves.subject) == 0) & (np.diff(position) == 0))
    shared = len(times) <= 2 * depth and not repeated
    row = position if shared else np.arange(len(position)) - (np.cumsum(count) - count)[curves.subject]

    def table(values: Any, padding: float = 0) -> np.ndarray:
        cells = np.full((len(times) if shared else depth, n), padding, np.asarray(values).dtype)
        cells[row, curves.subject] = values
        return cells

    value = (curves.value - part.centre) / part.scale
    family, trials = part.family, part.family.trials_of(curves)
    constant = np.bincount(curves.subject, family.constant(value, trials) + 0 * value, n) * 1.0
    design = part.design(times)
    arrays = CurveArrays(
        family=family,
        design=design,
        slot=None if shared else table(position),
        design_by_row=None if shared else np.ascontiguousarray(design.T),
        value=table(value, _padding(family)),
        trials=table(trials, 1) if trials.ndim else trials,
        mask=table(1.0),
        constant=constant,
        sums=None,
    )
    if type(family) is not Gaussian:
        return arrays
    return replace(arrays, sums=_sums(arrays, curves.subject, position, value))


def _padding(family: Family) -> float:
    """Give a value for the empty cells, whose density must be finite although it is never counted."""
    candidates = np.array([0.0, 1.0, 0.5, -1.0, 2.0])
    return float(candidates[family.allows(candidates, np.array(1.0)).argmax()])


def _sums(arrays: CurveArrays, subject: np.ndarray, position: np.ndarray, value: np.ndarray) -> Sums:
    design, n = arrays.design, len(arrays.constant)
    layout = arrays.mask > 0 if arrays.slot is None else arrays.slot + arrays.mask
    pattern = pd.factorize(np.array([column.tobytes() for column in layout.T], object))[0]
    example = np.unique(pattern, return_index=True)[1]
    seen = sparse.csr_array((np.ones(len(value)), (subject, position)), (n, len(design)))
    weighted = sparse.csr_array((value, (subject, position)), (n, len(design)))
    gram = np.array([(seen[example] @ (design * column[:, None])).T for column in design.T])
    cross = np.ascontiguousarray((weighted @ design).T)
    shared = len(example) == 1
    return Sums(
        gram[..., 0] if shared else gram,
        None if shared else pattern,
        cross,
        (arrays.value**2).sum(axis=0),
        arrays.mask.sum(axis=0),
    )


def check_window(part: Trajectory, curves: Curves, ids: np.ndarray) -> None:
    """Refuse times that the basis does not cover."""
    slack = 1e-9 * part.length
    outside = (curves.time < part.window[0] - slack) | (curves.time > part.window[1] + slack)
    if outside.any():
        raise InputError(
            f"Trajectory {part.name!r} has times outside the model's window, {part.window[0]:g} to "
            f"{part.window[1]:g}: {name_some(f'{t:g}' for t in np.unique(curves.time[outside]))} "
            f"(ids {name_some(ids[np.unique(curves.subject[outside])])}). Curves are not extrapolated: "
            "leave those rows out, or fit with a wider `window`."
        )


def predictors(event: Event, table: pd.DataFrame, ids: np.ndarray) -> Predictors:
    """Code a table of subjects as the fitted ones were coded."""
    covariates = (event.design.matrix(table, ids) - np.array(event.centre)) / np.array(event.scale)
    stratum = np.zeros(len(ids)) if event.strata is None else event.strata.codes(table, ids)
    effects = [EffectColumns(effect, design.matrix(table, ids).T.copy()) for effect, design in event.effects]
    return Predictors(np.ascontiguousarray(covariates.T), stratum.astype(np.int64), tuple(effects))


def event_arrays(event: Event, outcomes: Outcomes, known: Predictors) -> EventArrays:
    """Lay the outcomes out on the standardised clock."""
    left, right = (bound / event.follow_up for bound in resolved_bounds(outcomes, event.resolution))
    exact, interval = censoring_kinds(left, right)
    spans = event.spline.spans(*integral_limits(left, right), known.stratum)
    entry = outcomes.entry / event.follow_up
    before = event.spline.spans(np.zeros(1), entry, known.stratum) if entry.any() else None
    bounds = np.column_stack([left, right])
    return EventArrays(known.covariates, known.stratum, known.effects, bounds, exact, interval, spans, before)


def censoring_kinds(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give ones where the time is exact, and ones where it lies in a bounded interval."""
    return (left == right) * 1.0, ((left < right) & np.isfinite(right)) * 1.0


def integral_limits(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and upper limits of (0, left] and (left, right]; the latter is empty if censored."""
    closed = (left < right) & np.isfinite(right)
    return np.stack([np.zeros_like(left), left * closed]), np.stack([left, np.where(closed, right, 0)])
