"""Where the baselines start, and the scale of each coordinate.

A sampled coordinate x stands for ``start + scale * x``, with a rough posterior SD as the scale. Chains
therefore begin scattered around a quick FPCA, and no warm-up is spent under a hopeless mass matrix.
"""

import numpy as np
from scipy.special import expit

from baselines.density import Layout
from baselines.inputs import Arrays, Inputs, interpolation

# A weak ridge and roughness penalty keep each subject's own curve finite.
_RIDGE, _PENALTY = 0.1, 1e-5


def coordinates(inputs: Inputs, *, centred: bool, textbook: bool) -> tuple[Arrays, Layout]:
    """Give ``start``, ``scale`` and the hazard's directions, and the shape of each block of coordinates."""
    design, roughness, p = inputs.design, inputs.arrays["roughness"], inputs.n_components
    (size, n), n_events = inputs.arrays["cross"].shape, np.isfinite(inputs.right).sum()
    curves, weight = _own_curves(inputs)
    mean = curves.mean(axis=1)
    variances, columns = np.linalg.eigh(np.cov(curves))
    total, columns = variances[: -p - 1 : -1], columns[:, : -p - 1 : -1]
    # The next eigenvalue stands for the noise in each subject's own curve.
    sd = np.sqrt(np.maximum(total - variances[-p - 1], total / 4))
    scores = (sd**2 / total)[:, None] * (columns.T @ (curves - mean[:, None]))
    strength = weight * (design**2).sum(axis=0)
    mean_roughness = np.sqrt(roughness @ mean**2 / (size - 2))
    turn_roughness = np.sqrt((roughness @ columns**2).sum() / (p * (size - 2)))

    score_unit = (np.ones(p) if centred else sd)[:, None]
    turn_precision = size + n * strength[:, None] * sd**2 + roughness[:, None] / turn_roughness**2
    # Unequal lengths, since the gradient of the polar factor divides by their differences.
    matrix = _reflection_vectors(columns) if textbook else columns * np.linspace(1.15, 0.85, p)
    hazard, hazard_start, hazard_scale = _hazard(inputs, textbook)
    blocks = {
        "mean": (mean, (n * strength + roughness / mean_roughness**2) ** -0.5),
        "matrix": (np.sqrt(size) * matrix, np.sqrt(size / turn_precision)),
        "score": (scores / score_unit, (strength.mean() + sd[:, None] ** -2) ** -0.5 / score_unit),
        "log_sd_steps": (np.r_[np.log(sd[0]), np.log(np.maximum(-np.diff(np.log(sd)), 0.1))], n**-0.5),
        "log_roughness": (np.log([mean_roughness, turn_roughness, 10]), 0.3),
        "beta": (np.zeros(p), n_events**-0.5 / sd),
        "eta": (np.zeros(len(inputs.covariate_scale)), n_events**-0.5),
        "hazard": (hazard_start, hazard_scale),
    }
    if inputs.gaussian:
        blocks["log_noise"] = (np.array([-0.5 * np.log(weight)]), inputs.values.size**-0.5)
    arrays = hazard | {
        "centred": np.array(float(centred)),
        "start": np.concatenate([start.ravel() for start, _ in blocks.values()]),
        "scale": np.concatenate([np.broadcast_to(s, start.shape).ravel() for start, s in blocks.values()]),
    }
    return arrays, {name: start.shape for name, (start, _) in blocks.items()}


def _own_curves(inputs: Inputs) -> tuple[np.ndarray, float]:
    """Smooth each subject alone; also give one value's typical information about its curve."""
    design, values = inputs.design, inputs.values
    penalty = np.diag(_RIDGE + _PENALTY * inputs.arrays["roughness"])
    if inputs.gaussian:
        curves = np.linalg.solve(design.T @ design + penalty, design.T @ values)
        return curves, 1 / np.var(values - design @ curves)
    # A Bernoulli value's information is at most 1/4, so these steps cannot overshoot.
    step, curves = np.linalg.inv(design.T @ design / 4 + penalty), np.zeros_like(inputs.arrays["cross"])
    for _ in range(100):
        chance = expit(design @ curves)
        curves += step @ (design.T @ (values - chance) - penalty @ curves)
    return curves, (chance * (1 - chance)).mean()


def _reflection_vectors(columns: np.ndarray) -> np.ndarray:
    """Give the vectors that the textbook's reflections take to these columns."""
    rest = columns.copy()
    for k in range(columns.shape[1]):
        sign = np.sign(rest[k, k])
        normal = rest[k:, k] + sign * np.eye(len(rest) - k)[0]
        later = rest[k:, k + 1 :]
        later[:] = -sign * (later - 2 * np.outer(normal, normal @ later) / (normal @ normal))
    return rest


def _hazard(inputs: Inputs, textbook: bool) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """Give the map from coefficients to the log hazard at the nodes, and their start and scale.

    The penalised terms shed what the line explains and are turned to their singular vectors, both
    weighted by where the events fell. The textbook keeps the truncated powers as printed.
    """
    nodes, closed = inputs.nodes, np.isfinite(inputs.right)
    middle = np.where(closed, (inputs.left + inputs.right) / 2, inputs.left)
    line = np.column_stack([np.ones_like(nodes), nodes - (0 if textbook else middle[closed].mean())])
    bends = np.maximum(nodes[:, None] - nodes[1:-1], 0)
    at_events = interpolation(nodes, middle[closed])
    if not textbook:
        bends = bends - line @ np.linalg.lstsq(at_events @ line, at_events @ bends)[0]
        bends = bends @ np.linalg.svd(at_events @ bends, full_matrices=False)[2].T
    directions = np.column_stack([line, bends])
    information = ((at_events @ directions) ** 2).sum(axis=0)
    start = np.log(closed.sum() / middle.sum()) * np.eye(len(nodes))[0]
    scale = np.r_[information[:2] ** -0.5, np.ones(len(nodes) - 2)]
    return {"directions": directions, "information": information[2:]}, start, scale
