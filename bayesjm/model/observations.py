"""Data as the likelihood reads them: standardised, padded, and with subjects on the last axis."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayesjm.data import JointData
from bayesjm.data.records import Curves
from bayesjm.errors import InputError, name_some
from bayesjm.model.event.outcomes import EventArrays, event_arrays
from bayesjm.model.event.predictors import predictors
from bayesjm.model.parts.families import Gaussian
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.memory import Memory
from bayesjm.model.structure import Structure, Trajectory

_SHORT_IN_TRIALS = ("steps_earlier", "log_shares")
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
class NoiseLags:
    """For autoregressive noise, what each row of a design needs of the earlier times.

    Attributes
    ----------
    basis : ndarray
        At each lag's time, of shape (lags, q, rows).
    present, exponent : ndarray
        As `Memory.noise_weights` takes them.
    """

    basis: np.ndarray
    present: np.ndarray
    exponent: np.ndarray


@dataclass(frozen=True)
class CurveArrays:
    """One trajectory's values on a table of rows by subjects.

    Attributes
    ----------
    family : Family
        Their law.
    design : ndarray
        The basis at each distinct time; with autoregressive noise, at each with each set of earlier ones.
    slot : ndarray of int or None
        Each cell's row of ``design``; None when row j of the table is time j for everyone.
    design_by_row : ndarray or None
        With ``slot``, the transpose of ``design``, so that loops run along its many times.
    value, trials, mask : ndarray
        The table; ``mask`` is 1 in the cells that hold an observation.
    constant : ndarray
        Each subject's log-likelihood terms that hold no parameter.
    sums : Sums or None
        The sufficient statistics, for the Gaussian family with none of the following.
    memory, earlier, noise_lags
        Any memory, a table for each lag of what it multiplies, and more for autoregressive noise.
    covariates, log_exposure : ndarray or None
        The trajectory's own, by subjects; and a table.
    """

    family: Family = field(repr=False)
    design: np.ndarray
    slot: np.ndarray | None
    design_by_row: np.ndarray | None
    value: np.ndarray
    trials: np.ndarray
    mask: np.ndarray
    constant: np.ndarray
    sums: Sums | None = None
    memory: Memory | None = field(default=None, repr=False)
    earlier: np.ndarray | None = None
    noise_lags: NoiseLags | None = None
    covariates: np.ndarray | None = None
    log_exposure: np.ndarray | None = None

    @property
    def is_gaussian(self) -> bool:
        """Whether the scores' likelihood is exactly normal."""
        return type(self.family) is Gaussian

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The row and the subject of each value, in the order of the data."""
        return np.nonzero(self.mask.T)[::-1]

    def of(self, *subjects: Any) -> Self:
        """Keep some of the subjects, in any order and with repeats, without their sums."""
        tables = ("slot", "value", "trials", "mask", "constant", "earlier", "covariates", "log_exposure")
        kept = {
            name: each[..., *subjects] for name in tables if getattr(each := getattr(self, name), "ndim", 0)
        }
        return replace(self, sums=None, **kept)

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
class Rule:
    """The rule of entry for the trajectory at ``index``: at least so many values that are not 0.

    ``blank`` is a table of zeros for each distinct schedule, and ``pattern`` gives each subject's. Where more
    than one is needed, ``before`` has ones below its diagonal, to add up earlier rows. With one schedule
    they are all ``alike``.
    """

    index: int
    at_least: int
    blank: CurveArrays
    pattern: np.ndarray
    before: np.ndarray | None
    alike: bool = False


@dataclass(frozen=True)
class Observations:
    """Every trajectory's values and the outcomes, for the same subjects.

    ``owner`` and ``flexible`` are the structure's. The ``rule`` of entry bears on the parameters alone,
    as does the law of imputed covariates, so they count only where `with_rule` has put them.
    """

    curves: tuple[CurveArrays, ...]
    event: EventArrays | None
    owner: tuple[int, ...] = ()
    flexible: bool = False
    rule: Rule | None = None
    covariates_count: bool = False

    @property
    def n_subjects(self) -> int:
        """N."""
        return len(self.curves[0].constant if self.event is None else self.event.exact)

    def without_event(self) -> Self:
        """Keep the trajectories alone."""
        return replace(self, event=None)


def has_long_axis(name: str, rank: int) -> bool:
    """Tell, from its name under `map_arrays`, whether an array of the data grows with the subjects."""
    return "form_shapes" not in name and not name.endswith(
        ("design", "to_intercept", "to_slope", *_SHORT_IN_TRIALS) + ("gram",) * (rank == 2)
    )


def observe(structure: Structure, data: JointData, *, event: bool = True) -> Observations:
    """Lay ``data`` out for the likelihood; with ``event=False`` outcomes and covariates are not read."""
    curves = tuple(curve_arrays(part, data) for part in structure.trajectories)
    scores = tuple(structure.owner.tolist()), structure.flexible
    if not event or structure.event is None or data.outcomes is None:
        return Observations(curves, None, *scores)
    known = predictors(structure.event, data.table, data.ids)
    return Observations(curves, event_arrays(structure.event, data.outcomes, known), *scores)


def with_rule(structure: Structure, observations: Observations) -> Observations:
    """Add the rule of entry and the law of imputed covariates, if the model has them."""
    if observations.event and structure.event and structure.event.imputation:
        observations = replace(observations, covariates_count=True)
    for index, (part, curve) in enumerate(zip(structure.trajectories, observations.curves, strict=True)):
        if part.at_least:
            tables = (curve.mask, curve.slot, curve.trials, curve.covariates, curve.log_exposure)
            pattern, example = _patterns(
                np.vstack([each for each in tables if each is not None and each.ndim])
            )
            blank = replace(curve.of(example), earlier=None)
            blank = replace(blank, value=0 * blank.value, constant=0 * blank.constant)
            before = np.tri(len(blank.mask), k=-1) if part.at_least > 1 else None
            return replace(
                observations, rule=Rule(index, part.at_least, blank, pattern, before, len(example) == 1)
            )
    return observations


def _patterns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each column of a table a number that its equals share, and the position of one of each."""
    pattern = pd.factorize(np.array([column.tobytes() for column in table.T], object))[0]
    return pattern, np.unique(pattern, return_index=True)[1]


def unit_offset(structure: Structure, observations: Observations) -> np.ndarray:
    """Give what turns each subject's standardised log-likelihood into one in the user's units."""
    offset = np.zeros(observations.n_subjects)
    for part, curve in zip(structure.trajectories, observations.curves, strict=True):
        offset -= curve.mask.sum(axis=0) * np.log(part.scale)
    if structure.event and observations.event:
        offset -= observations.event.exact * np.log(structure.event.follow_up)
    return offset


def curve_arrays(part: Trajectory, data: JointData) -> CurveArrays:
    """Lay one trajectory out as a table, with a row for each time if most subjects share them."""
    curves, n, family, memory = (
        data.curves.get(part.name, _NO_CURVES),
        data.n_subjects,
        part.family,
        part.memory,
    )
    check_window(part, curves, data.ids)
    times, position = np.unique(curves.time if len(curves.time) else part.window[:1], return_inverse=True)
    position, design, noise_lags = position[: len(curves.time)], part.design(times), None
    sources = memory.sources(curves) if memory else np.zeros(0, int)
    if memory and memory.in_noise:
        design, position, noise_lags = _noise_rows(memory, curves, sources, design, position)
    count = np.bincount(curves.subject, minlength=n)
    depth = max(int(count.max(initial=0)), 1)
    repeated = np.any((np.diff(curves.subject) == 0) & (np.diff(position) == 0))
    shared = len(design) <= 2 * depth and not repeated
    row = position if shared else np.arange(len(position)) - (np.cumsum(count) - count)[curves.subject]

    def table(values: Any, padding: float = 0) -> np.ndarray:
        cells = np.full(
            (*np.shape(values)[:-1], len(design) if shared else depth, n), padding, np.asarray(values).dtype
        )
        cells[..., row, curves.subject] = values
        return cells

    value, trials = (curves.value - part.centre) / part.scale, family.trials_of(curves)
    remembered = value if noise_lags or not memory else family.remembered(value, trials)
    arrays = CurveArrays(
        family=family,
        design=design,
        slot=None if shared else table(position),
        design_by_row=None if shared else np.ascontiguousarray(design.T),
        value=table(value, _padding(family)),
        trials=table(trials, 1) if trials.ndim else trials,
        mask=table(1.0),
        constant=np.bincount(curves.subject, family.constant(value, trials) + 0 * value, n) * 1.0,
        memory=memory,
        earlier=table(memory.earlier(curves, sources, remembered)) if memory else None,
        noise_lags=noise_lags,
        covariates=part.covariates.columns(data.table, data.ids) if part.covariates else None,
        log_exposure=None if (exposure := family.exposure_of(curves)) is None else table(np.log(exposure)),
    )
    if not arrays.is_gaussian or memory or part.covariates:
        return arrays
    return replace(arrays, sums=_sums(arrays, curves.subject, position, value))


def _noise_rows(
    memory: Memory, curves: Curves, sources: np.ndarray, design: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray, NoiseLags]:
    """Give the design a row for each time with each set of earlier times; also give each value's row."""
    if not len(position):
        return (
            design,
            position,
            NoiseLags(np.zeros((len(sources), *design.T.shape)), np.zeros((len(sources), 1)), np.ones(1)),
        )
    keys = np.vstack([position, np.where(sources >= 0, position[sources], -1)])
    distinct, example, row = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    basis, exponent = (
        np.ascontiguousarray(design[distinct[1:]].mT),
        memory.exponents(curves, sources)[example],
    )
    return (
        design[distinct[0]],
        row.ravel(),
        NoiseLags(basis, np.ascontiguousarray(memory.presence(distinct[1:], exponent)), exponent),
    )


def _padding(family: Family) -> float:
    """Give a value for the empty cells, whose density must be finite although it is never counted."""
    candidates = np.array([0.0, 1.0, 0.5, *range(-100, 101)])
    return float(candidates[family.allows(candidates, np.array(1.0)).argmax()])


def _sums(arrays: CurveArrays, subject: np.ndarray, position: np.ndarray, value: np.ndarray) -> Sums:
    design, n = arrays.design, len(arrays.constant)
    layout = arrays.mask > 0 if arrays.slot is None else arrays.slot + arrays.mask
    pattern, example = _patterns(layout)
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
