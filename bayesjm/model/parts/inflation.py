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


def _unseen_risks(beta: Array, eigenvalue: Array, strength: Array, n_causes: int) -> list[Array]:
    size, left = eigenvalue.shape[-1], eigenvalue / (1 + eigenvalue * strength)
    each = [beta[..., k * size : (k + 1) * size] for k in range(n_causes)] if n_causes > 1 else [beta]
    return [(own**2 * left).sum(axis=-1) / EVENT_VARIANCE for own in each]


def unseen_risk(beta: Array, eigenvalue: Array, strength: Array, n_causes: int = 1) -> Array:
    """Give the rough variance of ξ'β given the trajectory, over that of a log exponential time.

    It is the mean over any causes.
    """
    return sum(_unseen_risks(beta, eigenvalue, strength, n_causes)) / n_causes


def log_inflation(beta: Array, eigenvalue: Array, information: Array, n_causes: int = 1) -> Array:
    """Give the inflation's logarithm, added over causes; ``information`` is `Structure.score_information`."""
    return (
        sum(namespace(each).log1p(each) for each in _unseen_risks(beta, eigenvalue, information, n_causes))
        / 2
    )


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
    beta, d = parameters.beta, parameters.eigenvalue
    return float(PENALTY_RATE * log_inflation(beta, d, structure.score_information, structure.n_causes))


def inflation_derivatives(
    structure: Structure, sd: np.ndarray, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the gradient and Hessian of `inflation_penalty` in √d and γ = β √d, end to end."""
    p, size = len(sd), len(sd) + len(gamma)
    gradient, hessian = np.zeros(size), np.zeros((size, size))
    for begin in range(p, size, p):
        own = np.r_[:p, begin : begin + p]
        slope, bend = _one_cause(structure, sd, gamma[begin - p : begin])
        gradient[own] += slope
        hessian[np.ix_(own, own)] += bend
    return gradient, hessian


def _one_cause(structure: Structure, sd: np.ndarray, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    information = structure.score_information
    left = 1 / (1 + information * sd**2)
    slope, bend = -2 * information * sd * left**2, 2 * information * left**2 * (3 - 4 * left)
    total = EVENT_VARIANCE + left @ gamma**2
    gradient = np.concatenate([gamma**2 * slope, 2 * gamma * left]) / total
    mixed = np.diag(2 * gamma * slope)
    hessian = np.block([[np.diag(gamma**2 * bend), mixed], [mixed, np.diag(2 * left)]]) / total
    return PENALTY_RATE / 2 * gradient, PENALTY_RATE / 2 * (hessian - np.outer(gradient, gradient))
