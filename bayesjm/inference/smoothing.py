"""The smoothing values h_μ, h_ψ and σ_b², between the user's units and the standardised scale."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bayesjm.errors import InputError, unknown_name
from bayesjm.graph.arrays import Array
from bayesjm.graph.parameters import Smoothing
from bayesjm.graph.structure import Structure

#: Standardised penalty weights, by kind and trajectory.
type Weights = dict[tuple[str, int], Array]

MEAN, EIGENFUNCTION, HAZARD = "h_mean", "h_eigenfunction", "hazard_variance"


class LogTimeVariance(float):
    """A σ_b² that belongs to a spline in log time, so that ``hazard="auto"`` can tell it from one in time."""


def as_weights(smoothing: Smoothing) -> Weights:
    """List the weights."""
    weights: Weights = {(MEAN, i): h for i, h in enumerate(smoothing.mean)}
    weights |= {(EIGENFUNCTION, i): h for i, h in enumerate(smoothing.eigenfunction)}
    return weights if smoothing.hazard is None else weights | {(HAZARD, 0): smoothing.hazard}


def as_smoothing(weights: Weights) -> Smoothing:
    """Undo `as_weights`."""
    each = {key: np.asarray(value, float) for key, value in sorted(weights.items())}
    mean, turns = (
        tuple(v for (kind, _), v in each.items() if kind == wanted) for wanted in (MEAN, EIGENFUNCTION)
    )
    return Smoothing(mean, turns, each.get((HAZARD, 0)))


def coordinate_names(smoothing: Smoothing) -> dict[tuple[str, int], tuple[str, Array]]:
    """Give each weight with the name of the chart's coordinate for it."""
    names = {
        MEAN: "log_mean_roughness_{}",
        EIGENFUNCTION: "log_eigenfunction_roughness_{}",
        HAZARD: "log_hazard_roughness",
    }
    return {key: (names[key[0]].format(key[1]), weight) for key, weight in as_weights(smoothing).items()}


def _units(structure: Structure) -> dict[tuple[str, int], tuple[float, int]]:
    """Give (unit, power) such that a standardised weight is unit × (the user's value) ** power."""
    units = {}
    for i, part in enumerate(structure.trajectories):
        units[MEAN, i], units[EIGENFUNCTION, i] = (part.scale**2 / part.length**3, 1), (part.length**-4, 1)
    if event := structure.event:
        units[HAZARD, 0] = (1.0 if event.spline.in_log_time else event.follow_up**-2, -1)
    return units


def to_user_units(structure: Structure, weights: Weights) -> dict[str, Any]:
    """Give h_μ, h_ψ and σ_b² as the paper defines them; with several trajectories, each h by name."""
    values: dict[str, Any] = {}
    for (kind, i), (unit, power) in _units(structure).items():
        value = (weights[kind, i] / unit) ** power
        if kind == HAZARD or len(structure.trajectories) == 1:
            values[kind] = value
        else:
            values.setdefault(kind, {})[structure.trajectories[i].name] = value
    return values


def from_user_units(structure: Structure, values: Mapping[str, Any] | None) -> Weights:
    """Check the smoothing values that a user fixes, and standardise them."""
    if values is not None and not isinstance(values, Mapping):
        raise InputError(
            f"smoothing must map {MEAN}, {EIGENFUNCTION} or {HAZARD} to numbers, not be {values!r}."
        )
    units, names, weights = _units(structure), [part.name for part in structure.trajectories], {}
    for kind, given in (values or {}).items():
        if (kind, 0) not in units:
            raise unknown_name("smoothing value", kind, dict.fromkeys(key[0] for key in units))
        if isinstance(given, Mapping) and kind != HAZARD:
            if wrong := [name for name in given if name not in names]:
                raise unknown_name("trajectory", wrong[0], names)
            each = {(kind, names.index(name)): value for name, value in given.items()}
        else:
            each = {key: given for key in units if key[0] == kind}
        for key, value in each.items():
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise InputError(f"The smoothing value {kind} must be a positive number, not {value!r}.")
            weights[key] = units[key][0] * float(value) ** units[key][1]
    return weights
