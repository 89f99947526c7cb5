"""The smoothing values h_μ, h_ψ and σ_b², between the user's units and the standardised scale."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bayesjm.errors import InputError, unknown_name
from bayesjm.model.layout import Layout
from bayesjm.model.parameters import EIGENFUNCTION, HAZARD, MEAN, Weights
from bayesjm.model.structure import Structure


class LogTimeVariance(float):
    """A σ_b² that belongs to a spline in log time, so that ``hazard="auto"`` can tell it from one in time."""


def to_user_units(structure: Structure, weights: Weights) -> dict[str, Any]:
    """Give h_μ, h_ψ and σ_b² as the paper defines them; with several trajectories, each h by name."""
    values: dict[str, Any] = {}
    for block in Layout(structure).weights:
        (kind, i), value = block.key, block.to_user(np.asarray(weights[block.key], float)[..., None])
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
    blocks = {block.key: block for block in Layout(structure).weights}
    names, weights = [part.name for part in structure.trajectories], {}
    for kind, given in (values or {}).items():
        if (kind, 0) not in blocks:
            raise unknown_name("smoothing value", kind, dict.fromkeys(key[0] for key in blocks))
        if isinstance(given, Mapping) and kind != HAZARD:
            if wrong := [name for name in given if name not in names]:
                raise unknown_name("trajectory", wrong[0], names)
            each = {(kind, names.index(name)): value for name, value in given.items()}
        else:
            each = {key: given for key in blocks if key[0] == kind}
        for key, value in each.items():
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise InputError(f"The smoothing value {kind} must be a positive number, not {value!r}.")
            weights[key] = blocks[key].from_user(np.array(value, float)).item()
    return weights
