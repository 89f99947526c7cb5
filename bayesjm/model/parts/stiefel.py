"""Orthonormal eigenfunctions from free numbers, and the law that the roughness penalty gives them."""

from functools import cache

import numpy as np
from scipy.linalg import eigh, null_space
from scipy.optimize import lsq_linear

from bayesjm.model.arrays import Array, join, namespace


def reflection_layout(size: int, n_components: int) -> tuple[np.ndarray, ...]:
    """Give, for each free number, its column k of Θ and the frame's direction j > k that it turns to."""
    return np.triu_indices(n_components, 1, size)


def completed(columns: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Complete orthonormal columns to an orthogonal matrix, with further ones of rising roughness."""
    rest = null_space(columns.T)
    return np.column_stack([columns, rest @ eigh(rest.T @ (roughness[:, None] * rest))[1]])


def reflect(vectors: Array, frame: Array, n_components: int) -> Array:
    """Give Θ = −F H_1 … H_p I[:, :p], where H_k reflects along v_k = (0, …, 0, 1, u_k).

    ``vectors`` has the v_k as rows. At u = 0, Θ is the first p columns of the orthogonal ``frame`` F.
    """
    rows = -namespace(vectors).eye(n_components, frame.shape[0])
    scaled = 2 * vectors / (vectors * vectors).sum(axis=-1, keepdims=True)
    for k in reversed(range(n_components)):
        rows = rows - (rows * vectors[..., k, None, :]).sum(axis=-1, keepdims=True) * scaled[..., k, None, :]
    return frame @ rows.mT


def reflections(columns: Array, frame: np.ndarray, n_components: int) -> Array:
    """Undo `reflect`: give the u_k end to end."""
    rows, free = -(frame.T @ columns).mT, []
    for k, unit in enumerate(np.eye(n_components, len(frame))):
        # Once the earlier reflections are undone, row k is e_k − 2 v_k / |v_k|².
        vector = (unit - rows[..., k, :]) / (1 - rows[..., k, k, None])
        scaled = 2 * vector / (vector * vector).sum(axis=-1, keepdims=True)
        rows = rows - (rows * vector[..., None, :]).sum(axis=-1, keepdims=True) * scaled[..., None, :]
        free.append(vector[..., k + 1 :])
    return join(free)


def uniform_logp(squared_length: Array, n_free: Array) -> Array:
    """Give the Jacobian Σ −(q − k) log(1 + |u_k|²), under which Θ is uniform on the manifold."""
    return -(n_free * namespace(squared_length).log1p(squared_length)).sum(axis=-1)


def hemisphere_logp(squared_length: Array) -> Array:
    """Favour, of each column's two signs, the one nearer the frame.

    Flipping column k inverts |u_k|, and the weights 1 / (1 + |u|⁸) of the two signs add to 1. The
    posterior is symmetric in sign, so its law after alignment is untouched, while the sampler is kept
    from the coordinates' one seam, at infinity.
    """
    return -namespace(squared_length).log1p(squared_length**4).sum(axis=-1)


def bingham_sweeps(
    rng: np.random.Generator, columns: np.ndarray, concentration: np.ndarray, n_sweeps: int
) -> np.ndarray:
    """Run Gibbs sweeps for the density exp(−½ Σ_j concentration_j |row j of Θ|²).

    ``columns`` has shape (chains, q, p) and is updated in place. Turning two rows together through an
    angle keeps Θ orthonormal, and the angle's conditional law is von Mises. Returns the mean over
    sweeps of each row's squared length.
    """
    size = columns.shape[1]
    total = np.zeros(columns.shape[:2])
    for _ in range(n_sweeps):
        # Most of the mass is in the smooth rows, so they are paired with each other most often.
        order = np.argsort(np.log1p(np.arange(size)) + rng.normal(0, 0.7, size))[rng.integers(2) :]
        i, j = order[:-1:2], order[1::2]
        upper, lower = columns[:, i], columns[:, j]
        pull = (concentration[:, j] - concentration[:, i]) / 2
        cosine, sine = pull * (upper**2 - lower**2).sum(axis=-1) / 2, pull * (upper * lower).sum(axis=-1)
        angle = rng.vonmises(np.arctan2(sine, cosine), np.hypot(sine, cosine)) / 2
        cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
        columns[:, i], columns[:, j] = cos * upper + sin * lower, cos * lower - sin * upper
        total += np.einsum("cqp,cqp->cq", columns, columns)
    return total / n_sweeps


def draw_eigenvectors(rng: np.random.Generator, h: np.ndarray, roughness: np.ndarray, p: int) -> np.ndarray:
    """Draw one Θ from the smoothing prior for each weight in ``h``."""
    concentration = h[:, None] * roughness
    start = rng.normal(size=(len(h), len(roughness), p)) / np.sqrt(1 + concentration)[..., None]
    columns = np.linalg.qr(start)[0]
    bingham_sweeps(rng, columns, concentration, 300)
    # The law depends on the span alone, so any rotation within it is as likely.
    turn, triangle = np.linalg.qr(rng.normal(size=(len(h), p, p)))
    return columns @ (turn * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :])


def bingham_log_constant(h: Array, least: Array, scales: Array, weights: Array) -> Array:
    """Give log E[exp(−h tr(Θ'JΘ) / 2)] for uniform Θ, from the output of `bingham_table`."""
    return -h * least / 2 - (weights * namespace(h).log1p(h[..., None] * scales)).sum(axis=-1)


@cache
def bingham_table(roughness: tuple[float, ...], p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate the smoothing prior's normalising constant as a smooth function of h.

    The constant has no closed form, but its derivative in h is −E[tr(Θ'JΘ)] / 2. That is estimated on
    a grid of h with a fixed seed, and fitted by a sum of logarithms that has the exact limit for
    large h. Returns the least possible tr(Θ'JΘ), and the sum's scales and weights.
    """
    diagonal = np.array(roughness)
    size, least = len(diagonal), diagonal[:p].sum()
    gaps = (diagonal[p:, None] - diagonal[:p]).ravel()
    gaps = gaps[gaps > 0]
    if p == size or not len(gaps):
        return np.array(least), np.ones(1), np.zeros(1)
    grid = np.exp(np.arange(np.log(0.1 / gaps.max()), np.log(300 / gaps.min()), 0.6))
    h = np.repeat(grid, max(8, 400 // size))
    rng = np.random.default_rng(0)
    concentration = h[:, None] * diagonal
    columns = np.linalg.qr(rng.normal(size=(len(h), size, p)) / np.sqrt(3 + concentration)[..., None])[0]
    bingham_sweeps(rng, columns, concentration, 40)
    excess = h / 2 * (bingham_sweeps(rng, columns, concentration, 200) @ diagonal - least)
    excess = excess.reshape(len(grid), -1).mean(axis=1)

    scales = np.exp(np.arange(np.log(gaps.min() / 30), np.log(gaps.max()), 0.9))
    share = np.vstack([1 / (1 + 1 / np.outer(grid, scales)), np.full(len(scales), 100.0)])
    error = np.append(np.sqrt(np.minimum(excess, 1) * excess), 1)
    # The transition to the large-h limit overshoots, so some weights are negative; a ridge tames them.
    system = np.vstack([share / error[:, None], 2e-3 * np.eye(len(scales))])
    target = np.concatenate([np.append(excess, 100 * len(gaps) / 2) / error, np.zeros(len(scales))])
    return np.array(least), scales, lsq_linear(system, target).x
