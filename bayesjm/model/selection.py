"""What got a person into the study: no event before their entry, and enough values that were not 0.

The likelihood is divided by the chance of that, so the parameters describe those who were screened.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from bayesjm.model.arrays import Array, namespace, stack
from bayesjm.model.event.law import EventLaw
from bayesjm.model.observations import CurveArrays, Observations, Rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.predictor import latent_curve
from bayesjm.model.scores import shape
from bayesjm.model.scores.normal import factorised
from bayesjm.model.scores.rules import normal_rule

MOST_NEEDED = 10
# The chance of enrolment rises steeply along the first score, which the trapezoid rule follows best.
_LINE = np.linspace(-6.5, 6.5, 53)
# Survival to entry alone is gentler.
_COARSE_LINE = np.linspace(-5.5, 5.5, 23)
# A zero that is less likely than this is as good as impossible, and its odds would overflow.
_SURE = -35.0


def log_zero(blank: CurveArrays, parameters: Parameters, index: int, scores: Array) -> Array:
    """Give log P(value = 0) at each cell, after earlier zeros; 0 in the empty cells."""
    family, latent = blank.family, latent_curve(blank, parameters, index, scores)
    own, zero = family.own_values(parameters.nuisance[index], 2), np.zeros(())
    return blank.mask * (family.logp(zero, latent, blank.trials, own) + family.constant(zero, blank.trials))


def chance_enrolled(rule: Rule, parameters: Parameters, scores: Array) -> Array:
    """Give the chance of so many values that are not 0, given the scores, for each schedule."""
    cells = log_zero(rule.blank, parameters, rule.index, scores)
    xp = namespace(cells)
    if rule.at_least == 1:
        return -xp.expm1(cells.sum(axis=-2))
    # Sum over when the last value that is needed comes: every term is positive, so a rare chance stays exact.
    cells = xp.maximum(cells, _SURE)
    ways = odds = xp.expm1(-cells)
    for _ in range(rule.at_least - 1):
        ways = odds * (rule.before @ ways)
    return (ways * xp.exp(rule.before @ cells + cells)).sum(axis=-2)


@cache
def _rule(size: int, first: int, coarse: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give standard normal nodes, of shape (size, nodes), and weights, with most along axis ``first``."""
    rest, weights = normal_rule(size, 1, 7 if size == 2 else 5 if size == 3 else 3)
    line = _COARSE_LINE if coarse else _LINE
    nodes = np.tile(np.roll(rest, first, axis=1), (len(line), 1))
    nodes[:, first] = np.repeat(line, len(rest))
    weights = np.outer(np.exp(-(line**2) / 2), weights).ravel()
    return nodes.T, weights / weights.sum()


def _population(parameters: Parameters, size: int, first: int, coarse: bool = False) -> tuple[Array, Array]:
    """Give nodes for the scores' law, of shape (..., nodes, p, 1), and weights of shape (..., nodes, 1)."""
    xp, (nodes, weights) = namespace(parameters.eigenvalue), _rule(size, first, coarse)
    if parameters.score_shape is not None:
        # Each axis has few distinct nodes, and mapping them is the costly part.
        each = [np.unique(row, return_inverse=True) for row in nodes]
        mapped = [
            shape.from_normal(parameters.score_shape[..., k, :], own)[..., at]
            for k, (own, at) in enumerate(each)
        ]
        nodes = stack(mapped, -2)
    if parameters.correlation is not None:
        nodes = factorised(parameters.correlation).times_root(nodes)
    return (xp.sqrt(parameters.eigenvalue)[..., None] * nodes).mT[..., None], weights[..., None]


def needs_quadrature(observations: Observations) -> bool:
    """Tell whether `entry_logp` integrates over every score, and so depends on more than the event's part."""
    if (event := observations.event) is None or event.entry is None or not observations.curves:
        return observations.rule is not None
    return observations.rule is not None or observations.flexible or not event.one_direction


def entry_logp(observations: Observations, parameters: Parameters) -> Array:
    """Give −log P(subject i is in the study | their covariates and schedule)."""
    event, rule = observations.event, observations.rule
    if not needs_quadrature(observations):
        return EventLaw(event, parameters).entry_logp() if event else 0.0
    first, coarse = observations.owner.index(rule.index if rule else 0), not (rule or observations.flexible)
    scores, weights = _population(parameters, len(observations.owner), first, coarse)
    xp, each = namespace(scores), parameters.with_node_axis()
    if rule and rule.alike:
        # An axis that is known to be of length 1 is not the one that compiled loops run along.
        rule = replace(rule, blank=rule.blank.of(0, None))
    chance = chance_enrolled(rule, each, scores) if rule else 1.0 * weights
    if event is None or event.entry is None:
        assert rule is not None
        return -xp.log((weights * chance).sum(axis=-2))[..., rule.pattern]
    law = EventLaw(event, each)
    reached = weights * xp.exp(law.log_survival_to_entry_at(scores))
    return -xp.log((reached * chance[..., rule.pattern] if rule else reached).sum(axis=-2))
