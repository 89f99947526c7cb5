"""Each subject's log-likelihood under thousands of draws, with the scores integrated out.

Full quadrature costs nodes × values for every draw and subject, many times what sampling does. So all
draws get a shortcut, in which each non-Gaussian value is replaced by its fixed working observation: the
trajectory then integrates in closed form, and the event along one line. A few draws also get the full
quadrature. They correct the shortcut and measure its error for each subject, and subjects whose error is
too large get the full quadrature throughout.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from bayesjm.data import JointData
from bayesjm.model.arrays import batches, combine
from bayesjm.model.event.law import EventLaw
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.likelihood import residual_squares, score_logp, trajectory_logp
from bayesjm.model.observations import Observations, observe, unit_offset
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.families import LOG_2PI, Gaussian
from bayesjm.model.predictor import latent_curve, offset_at_cells
from bayesjm.model.scores.conditional import Site, Sites, information
from bayesjm.model.scores.normal import Normal
from bayesjm.model.scores.quadrature import log_sum, marginal_logp, normal_rule, score_nodes
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure

_CHECKED_DRAWS = 24
_LINE_NODES, _SHAPE_NODES, _EVENT_NODES = 5, (7, 5), (3, 2)
_BLOCK_SUBJECTS = 2048


def subject_logp(
    structure: Structure,
    data: JointData,
    point: Parameters,
    draws: Parameters,
    *,
    tolerance: float,
    cores: int = 1,
) -> np.ndarray:
    """Give log p(all of a subject's data), by draw and subject, in the user's units.

    ``draws`` has one leading axis. Entry times are not conditioned on: see `pointwise`. ``tolerance`` is
    the root-mean-square error over draws that the shortcut may leave in a subject's term.
    """
    count = len(draws.eigenvalue)
    logp = np.empty((count, data.n_subjects))
    checked = np.linspace(0, count - 1, _CHECKED_DRAWS).astype(int)
    with ThreadPoolExecutor(cores) as pool:

        def evaluate(function: Callable[..., np.ndarray], seen: Observations, at: Parameters) -> np.ndarray:
            cells = seen.n_subjects * (2 if function is shortcut_logp and not structure.flexible else 8)
            sites = fit_sites(seen, point)
            parts = pool.map(
                lambda batch: function(seen, sites, at[batch]), batches(len(at.eigenvalue), cells)
            )
            return np.concatenate(list(parts))

        for begin in range(0, data.n_subjects, _BLOCK_SUBJECTS):
            index = np.arange(begin, min(begin + _BLOCK_SUBJECTS, data.n_subjects))
            seen = _observe(structure, data, index)
            offset, rough = unit_offset(structure, seen), np.ones(len(index), bool)
            if structure.trajectories and tolerance > 0 and count > 2 * _CHECKED_DRAWS:
                quick = evaluate(shortcut_logp, seen, draws)
                gap = evaluate(marginal_logp, seen, draws[checked]) - quick[checked]
                correction, error = _fit_gap(draws, checked, gap)
                logp[:, index], rough = quick + correction + offset, ~(error <= tolerance)
            if rough.any():
                seen = _observe(structure, data, index[rough])
                logp[:, index[rough]] = evaluate(marginal_logp, seen, draws) + offset[rough]
    return logp


def _observe(structure: Structure, data: JointData, index: np.ndarray) -> Observations:
    seen = observe(structure, data.subset(index))
    # Any completions keep their own entry times, which their chances depend on.
    return replace(seen, event=seen.event and replace(seen.event, entry=None))


def _fit_gap(draws: Parameters, checked: np.ndarray, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress the shortcut's error on the families' own parameters, which working observations ignore.

    Returns the fit at every draw, and each subject's leave-one-out root-mean-square residual.
    """
    own = np.hstack(draws.nuisance)[:, : _CHECKED_DRAWS // 6]
    own = own - own.mean(axis=0)
    design = np.hstack([np.ones((len(own), 1)), own, own**2])
    solver = np.linalg.pinv(design[checked])
    leverage = np.einsum("ij,ji->i", design[checked], solver)
    fitted = design @ (solver @ gap)
    residual = (gap - fitted[checked]) / np.maximum(1 - leverage, 1e-9)[:, None]
    return fitted, np.sqrt((residual**2).mean(axis=0))


def shortcut_logp(observations: Observations, sites: Sites, draws: Parameters) -> np.ndarray:
    """Give `marginal_logp`, up to a constant for each subject, from the working observations."""
    p = draws.eigenvalue.shape[-1]
    precision, linear = information(observations.without_event(), sites, draws)
    normal, zero = Normal(precision, linear, p), np.zeros((p, 1))
    as_normal = replace(draws, score_shape=None)
    logp = (
        score_logp(as_normal, zero)
        + p * LOG_2PI / 2
        - normal.log_root
        + (linear * normal.mean).sum(axis=-2) / 2
    )
    for index, (curve, site) in enumerate(zip(observations.curves, sites.curves, strict=True)):
        if curve.sums is not None:
            squares, log_sd = residual_squares(curve.sums, draws, index)[0], draws.nuisance[index][:, :1]
            logp += curve.constant + Gaussian.from_squares(squares, curve.sums.count, log_sd)
        elif site is None:
            logp += trajectory_logp(curve, draws, index, zero)
        elif curve.slot is None and offset_at_cells(curve, draws.nuisance[index][0]) is None:
            mean = draws.mean[index] @ curve.design.T
            logp += mean @ site.pull - (mean * mean / 2) @ site.weight
        else:
            mean = latent_curve(curve, draws, index, zero)
            logp += (mean * (site.pull - mean * site.weight / 2)).sum(axis=-2)
    if draws.score_shape is not None or (observations.event and not observations.event.one_direction):
        return logp + _shape_and_event(observations, sites, draws, normal)
    if observations.event is None or sites.event is None:
        return logp
    return logp + _event_along_line(observations.event, sites.event, draws, normal)


def _shape_and_event(
    observations: Observations, sites: Sites, draws: Parameters, normal: Normal
) -> np.ndarray:
    """Average the scores' departure from the normal, and the event's likelihood, over the ``normal`` law."""
    orders = _EVENT_NODES if draws.score_shape is None else _SHAPE_NODES
    nodes, log_weights = score_nodes(observations, sites, draws, orders)
    terms = (
        log_weights
        + normal.log_root
        - ((normal.whiten(nodes) ** 2).sum(axis=-2) + nodes.shape[-2] * LOG_2PI) / 2
    )
    if draws.score_shape is not None:
        terms += score_logp(draws, nodes) - score_logp(replace(draws, score_shape=None), nodes)
    if observations.event is not None:
        law = EventLaw(observations.event, draws)
        terms += law.logp(law.risk(nodes))
    return log_sum(terms)


def _event_along_line(event: EventArrays, site: Site, draws: Parameters, normal: Normal) -> np.ndarray:
    """Average the event's likelihood over the normal law of ξ'β, by adaptive Gauss-Hermite quadrature."""
    law, centre = EventLaw(event, draws), combine(draws.beta, normal.mean)
    sd = np.sqrt((normal.standardise(draws.beta[..., None]) ** 2).sum(axis=-2))
    weight, pull, anchor = (
        each[..., 0, :] if event.form else each for each in (site.weight, site.pull, law.anchor())
    )
    width = 1 / np.sqrt(1 + weight * sd * sd)
    peak = sd * width * width * (pull - weight * (anchor + centre))
    nodes, weights = normal_rule(1, _LINE_NODES, 1)
    z = peak + width * nodes[..., None]
    log_weights = (np.log(weights)[:, None] + nodes**2 / 2)[..., None]
    by = centre + sd * z
    risk = law.shifted(law.risk(), by[..., None, :] if event.form else by)
    return log_sum(law.logp(risk) - z * z / 2 + log_weights) + np.log(width)
