"""Draw scores and values from the model itself, for replicates and for the PyMC graph."""

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.model.arrays import Array, batches
from bayesjm.model.event.law import EventLaw
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.structure import Trajectory


def fresh_scores(observations: Observations, draws: Parameters, rng: np.random.Generator) -> np.ndarray:
    """Draw new subjects' scores for a row of draws; under delayed entry, of those who reach it event-free."""
    scores = rng.standard_normal((*draws.eigenvalue.shape, observations.n_subjects))
    if not scores.size:
        return scores
    scores = np.linalg.cholesky(draws.score_covariance()) @ scores
    return (
        scores if observations.event is None else EventLaw(observations.event, draws).survivors(rng, scores)
    )


def latent_at(
    design: np.ndarray, subject: np.ndarray, index: int, parameters: Parameters, scores: Array
) -> Array:
    """Give X_i(t_ij) for each value, from the basis at its time and its subject."""
    functions = (design @ parameters.loadings(index)).mT
    return parameters.mean[index] @ design.T + (functions * scores[..., subject]).sum(axis=-2)


def fresh_values(
    part: Trajectory,
    index: int,
    curves: Curves,
    draws: Parameters,
    scores: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw one trajectory's values at the times of ``curves``, in the user's unit, for a row of draws."""
    values, family = np.empty((len(scores), len(curves.time))), part.family
    design = part.design(curves.time)
    for batch in batches(len(scores), len(design)):
        latent = latent_at(design, curves.subject, index, draws[batch], scores[batch])
        own = family.own_values(draws.nuisance[index][batch], 1)
        values[batch] = family.draw(rng, latent, family.trials_of(curves), own)
    return part.centre + part.scale * values
