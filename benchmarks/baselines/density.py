"""The baselines' log density, written once for PyTensor, JAX and NumPy, which ``xp`` stands for."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

type Values = dict[str, Any]
type Layout = dict[str, tuple[int, ...]]

# Up to constants, under PyMC's names for the distributions and their parameters.
_LOG_DENSITIES = {
    "Normal": lambda xp, x, mu, sigma: -0.5 * ((x - mu) / sigma) ** 2,
    "HalfNormal": lambda xp, x, sigma: -0.5 * (x / sigma) ** 2,
    "StudentT": lambda xp, x, nu, mu, sigma: -(nu + 1) / 2 * xp.log1p(((x - mu) / sigma) ** 2 / nu),
    "HalfStudentT": lambda xp, x, nu, sigma: -(nu + 1) / 2 * xp.log1p((x / sigma) ** 2 / nu),
    "LogNormal": lambda xp, x, mu, sigma: -0.5 * ((xp.log(x) - mu) / sigma) ** 2 - xp.log(x),
    "Exponential": lambda xp, x, lam: -lam * x,
    "Gamma": lambda xp, x, alpha, beta: (alpha - 1) * xp.log(x) - beta * x,
    "InverseGamma": lambda xp, x, alpha, beta: -(alpha + 1) * xp.log(x) - beta / x,
}


@dataclass(frozen=True)
class Form:
    """What is fixed at compilation.

    Attributes
    ----------
    layout : dict
        The shape of each block of coordinates, in order.
    priors : dict
        Each prior's ``distribution`` and parameters.
    textbook : bool
        Whether to use Householder reflections and the hazard as printed, in place of the polar model.
    """

    layout: Layout
    priors: Values
    textbook: bool


def split(vector: Any, layout: Layout) -> Values:
    """Cut a vector into named blocks."""
    blocks, used = {}, 0
    for name, shape in layout.items():
        blocks[name] = vector[used : used + prod(shape)].reshape(shape) if shape else vector[used]
        used += prod(shape)
    return blocks


def polar(xp: Any, matrix: Any) -> Any:
    """Give X (X'X)^(−½), which is uniform on the Stiefel manifold for a standard normal X."""
    values, vectors = xp.linalg.eigh(matrix.T @ matrix)
    return matrix @ ((vectors / xp.sqrt(values)) @ vectors.T)


def householder(xp: Any, matrix: Any, size: int, n_components: int) -> Any:
    """Give Nirwan and Bertschinger's (2019) product of reflections, each signed by its pivot."""
    columns = np.eye(size, n_components)
    for k in reversed(range(n_components)):
        active = (np.arange(size) >= k) * 1.0
        vector = matrix[:, k] * active
        sign = xp.sign(vector[k])
        normal = vector + sign * xp.sqrt(vector @ vector) * np.eye(size)[k]
        columns = columns - 2 * normal[:, None] * (normal @ columns) / (normal @ normal)
        columns = columns * (1 - active - sign * active)[:, None]
    return columns


def parameters(xp: Any, free: Any, data: Values, form: Form) -> Values:
    """Map a vector of coordinates to standardised parameters, with ``log_jacobian``."""
    layout, textbook = form.layout, form.textbook
    at = split(data["start"] + data["scale"] * free, layout)
    (size, p), steps = layout["matrix"], at["log_sd_steps"]
    at["log_sd"] = steps[0] - np.tri(p)[:, 1:] @ xp.exp(steps[1:])
    at["columns"] = householder(xp, at["matrix"], size, p) if textbook else polar(xp, at["matrix"])
    at["log_jacobian"] = at["log_sd"].sum() + steps[1:].sum() + at["log_roughness"].sum()

    at["bends"] = at["hazard"][2:]
    if not textbook:
        # Between centred and non-centred, according to how much the data say along each direction.
        precision = xp.exp(-2 * at["log_roughness"][2]) + data["information"]
        at["bends"] = at["bends"] / xp.sqrt(precision)
        at["log_jacobian"] -= 0.5 * xp.log(precision).sum()
    at["log_hazard"] = data["directions"] @ xp.concatenate([at["hazard"][:2], at["bends"]])
    return at


def log_density(xp: Any, softplus: Any, free: Any, data: Values, form: Form) -> Any:
    """Give the log posterior density of the coordinates, up to a constant."""
    at, layout = parameters(xp, free, data, form), form.layout
    # Centring is data, so that one compilation serves both forms.
    centred, log_sd = data["centred"], at["log_sd"]
    scores = at["score"] * xp.exp((1 - centred) * log_sd)[:, None]
    score_logp = -0.5 * (at["score"] ** 2).sum(axis=1) @ xp.exp(-2 * centred * log_sd)
    score_logp -= centred * layout["score"][1] * log_sd.sum()
    return (
        _trajectories(xp, softplus, at, scores, data, layout)
        + _events(xp, at, scores, data, layout)
        + score_logp
        + _smoothing(xp, at, data, layout)
        + _priors(xp, at, data, layout, form.priors)
        + at["log_jacobian"]
    )


def _trajectories(xp: Any, softplus: Any, at: Values, scores: Any, data: Values, layout: Layout) -> Any:
    curves = xp.concatenate([at["mean"][:, None], at["columns"]], axis=1)
    weights = xp.concatenate([np.ones((1, layout["score"][1])), scores], axis=0)
    linear = (curves * (data["cross"] @ weights.T)).sum()
    if "log_noise" not in at:
        return linear - softplus((data["design"] @ curves) @ weights).sum()
    quadratic = ((curves.T @ data["gram"] @ curves) * (weights @ weights.T)).sum()
    log_noise = at["log_noise"][0]
    squares = data["squares"] - 2 * linear + quadratic
    return -0.5 * squares * xp.exp(-2 * log_noise) - data["count"] * log_noise


def _events(xp: Any, at: Values, scores: Any, data: Values, layout: Layout) -> Any:
    log_hazard, n, n_pieces = at["log_hazard"], layout["score"][1], layout["hazard"][0] - 1
    rise = data["to_rise"] @ log_hazard
    flat = xp.abs(rise) < 1e-5
    steep = xp.where(flat, 1.0, rise)
    growth = xp.where(flat, 1 + rise / 2, xp.expm1(steep) / steep)
    area = data["width"] * xp.exp(data["at_begin"] @ log_hazard) * growth
    total = data["earlier"] @ area[:n_pieces] + area[n_pieces:]

    risk = at["beta"] @ scores + data["covariates"] @ at["eta"]
    relative, interval = xp.exp(risk), data["interval"]
    within = interval * (total[n:] - total[:n]) * relative + (1 - interval)
    each = data["exact"] * risk - total[:n] * relative + interval * xp.log(-xp.expm1(-within))
    return each.sum() + data["at_exact"] @ log_hazard


def _smoothing(xp: Any, at: Values, data: Values, layout: Layout) -> Any:
    """Give the three penalties as densities, and the normal law of the matrix behind Θ."""
    logs, roughness = at["log_roughness"], data["roughness"]
    weight = xp.exp(-2 * logs)
    mean = -0.5 * weight[0] * (roughness @ at["mean"] ** 2) - (layout["mean"][0] - 2) * logs[0]
    hazard = -0.5 * weight[2] * (at["bends"] ** 2).sum() - (layout["hazard"][0] - 2) * logs[2]
    turns = -0.5 * weight[1] * ((roughness @ at["columns"] ** 2).sum() - data["bingham_least"])
    turns += data["bingham_weights"] @ xp.log1p(weight[1] * data["bingham_scales"])
    return mean + hazard + turns - 0.5 * (at["matrix"] ** 2).sum()


def _priors(xp: Any, at: Values, data: Values, layout: Layout, priors: Values) -> Any:
    sd, roughness = xp.exp(at["log_sd"]), xp.exp(at["log_roughness"])
    trend = data["to_trend"] @ at["log_hazard"]
    values = {
        "mean_trend": at["mean"][:2],
        "mean_roughness": roughness[0],
        "eigenfunction_roughness": roughness[1],
        "hazard_roughness": roughness[2],
        "score_sd": sd,
        "beta": at["beta"] * sd[0],
        "eta": at["eta"],
        "hazard_level": trend[0],
        "hazard_rise": trend[1],
    }
    total = layout["beta"][0] * at["log_sd"][0]
    if "log_noise" in at:
        values["noise_sd"] = xp.exp(at["log_noise"])
        total += at["log_noise"][0]
    for name, value in values.items():
        settings = dict(priors[name])
        total += _LOG_DENSITIES[settings.pop("distribution")](xp, value, **settings).sum()
    return total
