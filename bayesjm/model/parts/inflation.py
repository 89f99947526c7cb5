"""The part of the risk ξ'β that the trajectories leave unmeasured, which acts as a frailty.

The data fix the effects averaged over it. The effects given the scores are larger by a factor, the
inflation, along a ridge that a spline in log time leaves nearly free. The ridge flattens and widens as it
goes, so both posterior means and maxima overshoot unless something leans against it.
"""

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.parameters import Parameters
from bayesjm.model.priors import Priors
from bayesjm.model.structure import Structure

#: The variance of the logarithm of an exponential time: the noise that is the event's own.
EVENT_VARIANCE = np.pi**2 / 6
#: The weight of `log_inflation` as a penalty. The bias that the ridge's curvature gives a maximum calls for
#: 1.5, and the other parameters' overfitting for a little more.
PENALTY_RATE = 2.0


def unseen_risk(beta: Array, eigenvalue: Array, strength: Array) -> Array:
    """Give the rough variance of ξ'β given the trajectory, over that of a log exponential time."""
    return (beta**2 * eigenvalue / (1 + eigenvalue * strength)).sum(axis=-1) / EVENT_VARIANCE


def log_inflation(beta: Array, eigenvalue: Array, information: Array) -> Array:
    """Give the inflation's logarithm; ``information`` is `Structure.score_information`."""
    unseen = unseen_risk(beta, eigenvalue, information)
    return namespace(unseen).log1p(unseen) / 2


def has_ridge(structure: Structure) -> bool:
    """Tell whether the model leans against the inflation."""
    parts, event = structure.trajectories, structure.event
    return bool(event and event.spline.in_log_time and parts and parts[0].information is not None)


def inflation_rate(structure: Structure, priors: Priors) -> float:
    """Give the rate of the prior for ``inflation``; with 0 there is no such factor."""
    if structure.event is None or not structure.trajectories:
        return 0.0
    if priors.inflation is not None:
        return float(dict(priors.inflation.parameters)["lam"])
    # Every effect grows with the inflation, as do the hazard's level, slope and roughness, and each
    # would favour a large one by its volume alone.
    return (structure.n_components + len(structure.event.scale) + 3.0) * has_ridge(structure)


def inflation_penalty(structure: Structure, parameters: Parameters) -> float:
    """Give what maximum likelihood pays for the inflation."""
    if not has_ridge(structure):
        return 0.0
    return float(
        PENALTY_RATE * log_inflation(parameters.beta, parameters.eigenvalue, structure.score_information)
    )


def inflation_derivatives(
    structure: Structure, sd: np.ndarray, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the gradient and Hessian of `inflation_penalty` in √d and γ = β √d, end to end."""
    information = structure.score_information
    left = 1 / (1 + information * sd**2)
    slope, bend = -2 * information * sd * left**2, 2 * information * left**2 * (3 - 4 * left)
    total = EVENT_VARIANCE + left @ gamma**2
    gradient = np.concatenate([gamma**2 * slope, 2 * gamma * left]) / total
    mixed = np.diag(2 * gamma * slope)
    hessian = np.block([[np.diag(gamma**2 * bend), mixed], [mixed, np.diag(2 * left)]]) / total
    return PENALTY_RATE / 2 * gradient, PENALTY_RATE / 2 * (hessian - np.outer(gradient, gradient))
