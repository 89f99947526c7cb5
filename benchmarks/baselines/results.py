"""A baseline's draws, and what they mean in the data's own units."""

from dataclasses import dataclass

import numpy as np

from baselines.density import Form, parameters
from baselines.inputs import Arrays, Inputs, interpolation


@dataclass(frozen=True)
class Chains:
    """Coordinates by chain and draw, with the seconds of warm-up and sampling that they took."""

    free: np.ndarray
    seconds: float
    divergences: int
    steps_per_draw: float


def in_user_units(
    inputs: Inputs, data: Arrays, form: Form, chains: Chains, time: np.ndarray, event_time: np.ndarray
) -> Arrays:
    """Give the parameters and curves by chain and draw, not yet aligned."""
    each = [[parameters(np, free, data, form) for free in chain] for chain in chains.free]
    at = {
        name: np.array([[draw[name] for draw in chain] for chain in each])
        for name in ("mean", "columns", "log_sd", "beta", "eta", "log_hazard")
    }

    length = inputs.window[1] - inputs.window[0]
    design, unit = inputs.basis((time - inputs.window[0]) / length), inputs.value_scale * np.sqrt(length)
    eigenfunction = at["columns"].mT @ design.T / np.sqrt(length)
    beta, eta = at["beta"] / unit, at["eta"] / inputs.covariate_scale
    log_hazard = at["log_hazard"] @ interpolation(inputs.nodes, event_time / inputs.follow_up).T
    shift = eta @ inputs.covariate_centre + np.log(inputs.follow_up)
    return {
        "beta": beta,
        "eta": eta,
        "eigenvalue": (np.exp(at["log_sd"]) * unit) ** 2,
        "eigenfunction": eigenfunction,
        "coefficient_function": (beta[..., None] * eigenfunction).sum(axis=-2),
        "mean_function": inputs.value_centre + inputs.value_scale * at["mean"] @ design.T,
        "log_baseline_hazard": log_hazard - shift[..., None],
    }
