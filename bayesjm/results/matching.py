"""Make sure that fits share their subjects, and find which of their components correspond."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayesjm.data import JointData
from bayesjm.data.ids import without_point
from bayesjm.data.records import Curves
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.model.structure import Trajectory
from bayesjm.results.record import Record

type Fits = Mapping[str, Record] | Sequence[Record]

_POINTS = 1000


@dataclass(frozen=True)
class Component:
    """Where one of a fit's components stands among those of all the fits.

    Attributes
    ----------
    label : str
        Its shared name.
    position : (int, int)
        Of its trajectory, and within that.
    sign : float
        −1 if it has to be reversed.
    overlap : float
        The cosine between its eigenfunction, once reversed, and the first of that label.
    """

    label: str
    position: tuple[int, int]
    sign: float
    overlap: float


@dataclass(frozen=True)
class Match:
    """A fit, with the shared names of its trajectories and components.

    ``several`` says whether all the fits together have more than one trajectory.
    """

    fit: Record
    trajectories: list[str]
    components: list[Component]
    several: bool


@dataclass
class _Reference:
    """A trajectory as first seen, and the first eigenfunction of each label."""

    curves: Curves
    functions: list[tuple[Trajectory, np.ndarray]] = field(default_factory=list)


def match_fits(fits: Fits) -> dict[str, Match]:
    """Name the fits, refuse those of different subjects, and align each with those before it."""
    named = _named(fits)
    data = {name: _in_order(fit.data) for name, fit in named.items()}
    for a, b in combinations(data, 2):
        _check_subjects(a, b, data[a], data[b])

    references: dict[str, _Reference] = {}
    shared: dict[str, list[str]] = {}
    for name, each in data.items():
        shared[name] = []
        for own, curves in each.curves.items():
            # The same values under another heading are the same trajectory.
            free = (key for key in references if key not in (*each.curves, *shared[name]))
            twins = (key for key in free if _same_curves(references[key].curves, curves))
            shared[name].append(own if own in references else next(twins, own))
            references.setdefault(shared[name][-1], _Reference(curves))

    matches, several = {}, len(references) > 1
    for name, fit in named.items():
        components = []
        for key, part, columns in zip(
            shared[name], fit.fitted.structure.trajectories, fit.fitted.point.eigenvectors, strict=True
        ):
            prefix, index = f"{key}:" * several, list(references).index(key)
            components += [
                Component(f"{prefix}{k + 1}", (index, k), sign, overlap)
                for k, sign, overlap in _assign(references[key].functions, part, columns)
            ]
        matches[name] = Match(fit, shared[name], components, several)
    return matches


def _named(fits: Fits) -> dict[str, Record]:
    listed = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(listed, Sequence) or isinstance(listed, str) or len(listed) < 2:
        raise InputError(
            'Give two or more fits to compare, as a list or a dict such as {"nuts": a, "mcem": b}.'
        )
    if wrong := [fit for fit in listed if not isinstance(fit, Record)]:
        raise InputError(
            f"Only fits can be compared, not a {type(wrong[0]).__name__}; bayesjm.load opens one."
        )
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else [fit.method for fit in listed]
    names = [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]
    return dict(zip(names, listed, strict=True))


def _in_order(data: JointData) -> JointData:
    """Sort the subjects by id, with ``7.0`` read as ``7``."""
    ids = np.array([without_point(name) for name in data.ids], object)
    order = np.argsort(ids, kind="stable")
    ordered = data.subset(order)
    return JointData.from_arrays(ids[order], ordered.curves, ordered.outcomes, ordered.table)


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    # Files in different formats can hold the same number to different precision.
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0)


def _same_curves(a: Curves, b: Curves) -> bool:
    return np.array_equal(a.subject, b.subject) and _close(a.time, b.time) and _close(a.value, b.value)


def _check_subjects(a: str, b: str, first: JointData, second: JointData) -> None:
    refusal = f"The fits {a!r} and {b!r} were made on different subjects, so they cannot be compared:"
    if not np.array_equal(first.ids, second.ids):
        odd = sorted(set(first.ids) ^ set(second.ids))
        detail = f", and only one has the ids {name_some(odd)}" if odd else ""
        raise InputError(f"{refusal} they have {first.n_subjects} and {second.n_subjects} subjects{detail}.")
    agree = {
        f"values or times of the trajectory {name!r}": _same_curves(first.curves[name], second.curves[name])
        for name in first.curves
        if name in second.curves
    }
    if first.outcomes and second.outcomes:
        agree["outcomes"] = _close(np.stack(first.outcomes.times), np.stack(second.outcomes.times))
    differing = " and the ".join(what for what, same in agree.items() if not same)
    # Cohorts numbered from 1 share their ids, so something that was measured has to agree as well.
    same_values = any(_close(x.value, y.value) for x in first.curves.values() for y in second.curves.values())
    if differing and not (any(agree.values()) or same_values):
        raise InputError(f"{refusal} their ids agree, but the {differing} do not.")
    if differing:
        warnings.warn(
            f"The {differing} differ between the fits {a!r} and {b!r}, so their estimates may be of "
            "different quantities, or in different units.",
            DataWarning,
            stacklevel=4,
        )


def _assign(
    known: list[tuple[Trajectory, np.ndarray]], part: Trajectory, columns: np.ndarray
) -> list[tuple[int, float, float]]:
    """Give each column's place in ``known``, sign and overlap; those left over are added to it."""
    cosines = np.reshape([_cosines(*each, part, columns) for each in known], (len(known), columns.shape[1]))
    found = {
        int(own): (int(k), float(np.copysign(1, cosines[k, own])), min(float(abs(cosines[k, own])), 1.0))
        for k, own in zip(*linear_sum_assignment(np.abs(cosines), maximize=True), strict=True)
    }
    for own, column in enumerate(columns.T):
        if own not in found:
            found[own] = len(known), 1.0, 1.0
            known.append((part, column))
    return [found[own] for own in sorted(found)]


def _cosines(other: Trajectory, column: np.ndarray, part: Trajectory, columns: np.ndarray) -> np.ndarray:
    """Compare functions where both are defined; windows that do not meet are laid over each other."""
    start, end = max(other.window[0], part.window[0]), min(other.window[1], part.window[1])
    middles = (np.arange(_POINTS) + 0.5) / _POINTS
    reference, own = (
        each.design(start + middles * (end - start)) if start < end else each.basis(middles)
        for each in (other, part)
    )
    reference, own = reference @ column, own @ columns
    return reference @ own / np.linalg.norm(reference) / np.linalg.norm(own, axis=0)
