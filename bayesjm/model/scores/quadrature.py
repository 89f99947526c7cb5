"""Integrate the scores out by adaptive Gauss-Hermite quadrature."""

import numpy as np

from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.likelihood import complete_logp
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.families import LOG_2PI
from bayesjm.model.scores.conditional import Sites, conditional
from bayesjm.model.scores.rules import normal_rule

# By the number of components. The nodes are placed as if the scores were normal.
_FLEXIBLE_ORDERS = {1: (31, 1), 2: (17, 11), 3: (15, 7)}


def default_orders(observations: Observations, n_components: int) -> tuple[int, int]:
    """Choose ``along`` and ``across`` for the likelihood's value."""
    if observations.flexible:
        return _FLEXIBLE_ORDERS.get(n_components, (15, 5))
    if all(curve.is_gaussian for curve in observations.curves):
        if observations.event and not observations.event.one_direction:
            return 13, (5 if n_components <= 3 else 3)
        return (1 if observations.event is None else 15), 1
    return (7 if observations.event is None else 13), (5 if n_components <= 2 else 3)


def moment_orders(observations: Observations, n_components: int, risk_sd: float) -> tuple[int, int]:
    """Choose them for its derivatives too, given the standard deviation of ξ'β."""
    strong = risk_sd > 1.5
    if observations.flexible:
        return default_orders(observations, n_components)
    if all(curve.is_gaussian for curve in observations.curves):
        if observations.event and not observations.event.one_direction:
            return (13 if strong else 7), (5 if n_components <= 2 else 3)
        return (3 if observations.event is None else 15 if strong else 9), 3
    # Curves of all zeros have skewed scores, and errors in their moments add up over subjects.
    by_count = {1: (21, 1), 2: (15, 7) if strong else (9, 9), 3: (13 if strong else 7, 5)}
    return by_count.get(n_components, (13 if strong else 7, 3))


def score_nodes(
    observations: Observations, sites: Sites, parameters: Parameters, orders: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes, of shape (nodes, ..., p, subjects), and log weights for ∫ f(ξ) dξ.

    The event sees the scores through ξ'β alone, and is the least normal factor, so each subject's rule
    is turned to put its finest axis along that direction.
    """
    normal = conditional(observations, sites, parameters)
    size = normal.mean.shape[-2]
    nodes, weights = normal_rule(size, *orders)
    log_weights = np.log(weights) + 0.5 * ((nodes**2).sum(axis=1) + size * LOG_2PI)
    leading = (slice(None),) + (None,) * (normal.mean.ndim - 2)
    standard = nodes[leading][..., None]
    if observations.event is not None:
        mirror = normal.standardise(_main_direction(observations.event, parameters))
        length = np.sqrt((mirror**2).sum(axis=-2))
        mirror[..., 0, :] += np.copysign(length + 1e-100, mirror[..., 0, :])
        mirror /= np.sqrt((mirror**2).sum(axis=-2, keepdims=True) / 2)
        standard = standard - mirror * (mirror * standard).sum(axis=-2, keepdims=True)
    return normal.scores(standard), log_weights[leading][..., None] - normal.log_root


def _main_direction(event: EventArrays, parameters: Parameters) -> np.ndarray:
    """Give β, with an axis for subjects; with causes, that of the cause whose β is largest."""
    if event.form is None:
        return parameters.beta[..., None]
    each = parameters.beta_by_cause
    largest = (each**2 * parameters.eigenvalue[..., None, :]).sum(axis=-1).argmax(axis=-1)
    return np.take_along_axis(each, largest[..., None, None], axis=-2).mT


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Give log Σ exp along the first axis."""
    peak = terms.max(axis=0)
    return peak + np.log(np.exp(terms - peak).sum(axis=0))


def logp_at_nodes(observations: Observations, parameters: Parameters, nodes: np.ndarray) -> np.ndarray:
    """Evaluate ℓ_C at many values of the scores, in batches small enough to stay in the cache."""
    cells = sum(len(curve.value) for curve in observations.curves if curve.sums is None)
    step = max(1, 2**17 * len(nodes) // (nodes[..., 0, :].size * cells)) if cells else len(nodes)
    batches = (nodes[begin : begin + step] for begin in range(0, len(nodes), step))
    return np.concatenate([complete_logp(observations, parameters, batch) for batch in batches])


def marginal_logp(
    observations: Observations, sites: Sites, parameters: Parameters, orders: tuple[int, int] | None = None
) -> np.ndarray:
    """Give each subject's standardised observed-data log-likelihood, of shape (..., subjects)."""
    if not observations.curves:
        return complete_logp(observations, parameters, None)
    orders = orders or default_orders(observations, parameters.eigenvalue.shape[-1])
    nodes, log_weights = score_nodes(observations, sites, parameters, orders)
    return log_sum(logp_at_nodes(observations, parameters, nodes) + log_weights)
