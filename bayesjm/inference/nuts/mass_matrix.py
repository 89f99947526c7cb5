"""The dense mass matrix for the parameters, first from the pilot and then from a short run."""

import numpy as np

from bayesjm.inference.nuts.density import Density


def pilot_mixing(density: Density, rng: np.random.Generator) -> np.ndarray:
    """Give a square root of the inverse curvature at the pilot, with the scores at typical values."""
    head, step = density.head, 1e-3
    density.precondition(np.zeros(head), np.eye(head))
    curvature, scores = np.zeros((head, head)), rng.normal(size=len(density.start) - head)
    for sign in (1, -1):
        point = np.concatenate([density.start[:head], sign * scores])
        base = density(point)[1][:head]
        for i in range(head):
            point[i] += step
            curvature[i] += (base - density(point)[1][:head]) / (2 * step)
            point[i] -= step
    # A term that the user added may rule the pilot out, or leave it no derivative.
    curvature[~np.isfinite(curvature)] = 0
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # The pilot is no mode, and the blocks' coordinates have already made every scale about 1 or less.
    return (vectors / np.sqrt(np.maximum(np.abs(values), 1))) @ vectors.T


def learned_mixing(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Give the linear map that best turns these draws standard normal, judged by their gradients too.

    Its square is the geometric mean of the draws' covariance and the inverse of the gradients'. That
    is exact for a normal law, and needs far fewer draws than the covariance alone.
    """
    scale = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
    ridge = np.eye(len(scale)) * len(scale) / len(draws)
    spread, steepness = (np.atleast_2d(np.cov(each.T)) + ridge for each in (draws / scale, gradients * scale))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    return scale[:, None] * _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
