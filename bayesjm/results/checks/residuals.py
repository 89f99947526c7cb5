"""Each subject's law of the event time given the trajectory, and residuals from it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from bayesjm.checking import Seed, generator
from bayesjm.data import JointData
from bayesjm.model.event.law import EventLaw
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.observations import observe
from bayesjm.model.parameters import Parameters
from bayesjm.model.scores.quadrature import default_orders, log_sum, logp_at_nodes, normal_rule, score_nodes
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure
from bayesjm.results.prediction.subjects import require_event

if TYPE_CHECKING:
    from bayesjm.results.record import Record

# The nodes are not centred by the event, so its direction needs more of them than the likelihood's rule has.
_NODES_ALONG_RISK = 25
_NUMBERS_A_CHUNK = 100_000


@dataclass(frozen=True)
class ScoreNodes:
    """Some subjects' scores given their trajectories, as weighted quadrature nodes.

    Attributes
    ----------
    positions : ndarray of int
        Which subjects these are.
    event : EventArrays
        Their covariates and outcomes.
    scores : ndarray
        Of shape (nodes, p, subjects).
    risk, log_weight : ndarray
        What `EventLaw.risk` gives at each node; and its log probability, of shape (nodes, subjects).
    """

    positions: np.ndarray
    event: EventArrays
    scores: np.ndarray
    risk: np.ndarray
    log_weight: np.ndarray

    def cumulative_hazard(self, log_survival: np.ndarray) -> np.ndarray:
        """Give −log S(t | trajectory, covariates), from log S(t | scores, covariates) at each node."""
        return -log_sum(self.log_weight + log_survival)


def scores_given_trajectories(
    structure: Structure, data: JointData, point: Parameters
) -> Iterator[ScoreNodes]:
    """Integrate over the scores for a chunk of subjects at a time, which bounds the memory."""
    size, orders, n_nodes = structure.n_components, (1, 1), 1
    if size:
        orders = _NODES_ALONG_RISK, default_orders(observe(structure, data.subset([0])), size)[1]
        n_nodes = len(normal_rule(size, *orders)[1])
    if structure.event and structure.event.trial_options:
        n_nodes *= 4
    n_chunks = -(-data.n_subjects * n_nodes // _NUMBERS_A_CHUNK)
    for positions in np.array_split(np.arange(data.n_subjects), n_chunks):
        observations = observe(structure, data.subset(positions))
        assert observations.event is not None
        scores, log_weight = np.zeros((1, 0, len(positions))), np.zeros((1, len(positions)))
        if size:
            # Sites without the event keep the outcome out of the law, while the rule still turns towards β.
            alone = observations.without_event()
            scores, log_weight = score_nodes(observations, fit_sites(alone, point), point, orders)
            log_weight = log_weight + logp_at_nodes(alone, point, scores)
        risk = EventLaw(observations.event, point).risk(scores)
        yield ScoreNodes(positions, observations.event, scores, risk, log_weight - log_sum(log_weight))


def residuals(fit: "Record", *, random_seed: Seed = None) -> pd.DataFrame:
    """Give each subject's residuals for the event, all valid under interval censoring.

    They rest on H(t) = −log P(T > t | trajectory, covariates, T > entry) at the fit's estimate, with
    the scores integrated out. Under the model, H(T) is standard exponential.

    Parameters
    ----------
    fit : Fit
        With an event.
    random_seed : int or Generator, optional
        For the ``quantile`` column.

    Returns
    -------
    DataFrame
        ``id``; ``risk``, the expected log relative hazard against zero scores and average covariates;
        ``cox_snell_left`` and ``cox_snell_right``, H at the two bounds; ``martingale``, 1 − E[H(T) | bounds],
        which has mean 0 and is positive for an early event; and ``quantile``, the normal score of an H(T)
        drawn between its bounds, which is standard normal and negative for an early event.
    """
    require_event(fit.fitted.structure, "residuals")
    return residual_table(fit, fit.data, generator(random_seed))


def residual_table(fit: "Record", data: JointData, rng: np.random.Generator) -> pd.DataFrame:
    """Do the work of `residuals`, for these subjects."""
    parts = []
    for nodes in scores_given_trajectories(fit.fitted.structure, data, fit.fitted.point):
        event, law = nodes.event, EventLaw(nodes.event, fit.fitted.point)
        start = 0 if event.entry is None else nodes.cumulative_hazard(law.log_survival_to_entry(nodes.risk))
        low, high = (nodes.cumulative_hazard(each) - start for each in law.log_survival(nodes.risk))
        high = np.maximum(high, low := np.maximum(low, 0))
        high[event.exact + event.interval == 0] = np.inf
        parts.append([(np.exp(nodes.log_weight) * law.overall(nodes.risk)).sum(axis=0), low, high])
    risk, low, high = np.concatenate(parts, axis=1)

    # Beyond 700 the interval is as good as endless, and exp would overflow.
    width = np.clip(high - low, 1e-300, 700)
    drawn = low - np.log1p(rng.random(len(low)) * np.expm1(-width))
    return pd.DataFrame(
        {
            "id": data.ids,
            "risk": risk,
            "cox_snell_left": low,
            "cox_snell_right": high,
            "martingale": width / np.expm1(width) - low,
            "quantile": -ndtri_exp(-np.maximum(drawn, 1e-300)),
        }
    )
