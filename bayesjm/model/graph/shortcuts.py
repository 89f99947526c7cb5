"""Quicker routes to the likelihood, for a sampler that needs only its total and its first derivatives."""

from dataclasses import replace

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.factored import factored
from bayesjm.model.graph.problem import Problem
from bayesjm.model.likelihood import subject_terms, trajectory_logp
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parts.block import Terms, Values
from bayesjm.model.parts.families import Bernoulli
from bayesjm.model.parts.score_law import SCORES, WhitenedScores
from bayesjm.model.predictor import latent_curve

# So many chances share one logarithm. Their product underflows only if they average below 10⁻³⁸.
_FACTORS = 8


def condensed(problem: Problem) -> Problem:
    """Lay the data out for `likelihood_terms`."""
    seen, coordinates = problem.observations, dict(problem.coordinates)
    quick = {id(curve): factored(curve) for curve in seen.curves}
    if isinstance(scores := coordinates.get(SCORES), WhitenedScores):
        curves = tuple(quick.get(id(curve), curve) for curve in scores.observations.curves)
        coordinates[SCORES] = replace(scores, observations=replace(scores.observations, curves=curves))
    curves = tuple(_signed(curve) if _is_binary(curve) else quick[id(curve)] for curve in seen.curves)
    return replace(problem, observations=replace(seen, curves=curves), coordinates=coordinates)


def _is_binary(curve: CurveArrays) -> bool:
    return type(curve.family) is Bernoulli


def _signed(curve: CurveArrays) -> CurveArrays:
    """Code yes as 1, no as −1 and an empty cell as 0, whose chance of a half the constant takes back."""
    constant = curve.constant + np.log(2) * (1 - curve.mask).sum(axis=0)
    return replace(curve, value=curve.mask * (2 * curve.value - 1), constant=constant)


def likelihood_terms(observations: Observations, values: Values) -> tuple[Terms, dict[Array, Array]]:
    """Give terms with the same total as `subject_terms`, for condensed data and symbolic values.

    Also give the total's slope in any variables where it is cheaper than the one that PyTensor would derive.
    """
    parameters, scores = values.parameters, values.get(SCORES)
    terms, slopes, totals = subject_terms(observations, parameters, scores), {}, []
    for index, curve in enumerate(observations.curves):
        if _is_binary(curve):
            latent = latent_curve(curve, parameters, index, scores)
            chance = 1 / (1 + namespace(latent).exp(-curve.value * latent))
            totals.append(curve.constant.sum() + _log_product(chance.flatten()))
            slopes[latent] = curve.value - curve.value * chance
        else:
            totals.append(trajectory_logp(curve, parameters, index, scores).sum())
    return terms | {"trajectory_logp": sum(totals)} if slopes else terms, slopes


def _log_product(chances: Array) -> Array:
    xp, length = namespace(chances), chances.shape[0] // _FACTORS
    product = xp.mul(*(chances[k * length :][:length] for k in range(_FACTORS)))
    return xp.log(product).sum() + xp.log(chances[_FACTORS * length :]).sum()
