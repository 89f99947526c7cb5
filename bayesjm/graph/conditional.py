"""A normal approximation to the law of each subject's scores, given the parameters and their data.

It centres and scales the sampler's coordinates, quadrature nodes and Metropolis proposals, none of
which it biases. It is exact for Gaussian trajectories when the event is left out.
"""

from dataclasses import dataclass

from bayesjm.graph.arrays import Array, fixed_length, namespace
from bayesjm.graph.hazard import integrate
from bayesjm.graph.likelihood import functions_at_cells, log_relative_hazard, residual_squares
from bayesjm.graph.normal import Normal
from bayesjm.graph.observations import CurveArrays, EventArrays, Observations
from bayesjm.graph.parameters import Parameters


@dataclass(frozen=True)
class Site:
    """A log-likelihood term replaced by the parabola ``pull`` v − ``weight`` v² / 2."""

    weight: Array
    pull: Array


@dataclass(frozen=True)
class Sites:
    """Working observations, which stay fixed while the parameters move.

    Attributes
    ----------
    curves : tuple of Site or None
        In X at each cell; None for a Gaussian trajectory, which needs no approximation.
    event : Site or None
        In the subject's log cumulative hazard, where the event's term hardly depends on the parameters.
    """

    curves: tuple[Site | None, ...]
    event: Site | None


def event_anchor(event: EventArrays, parameters: Parameters) -> Array:
    """Give the log cumulative hazard, at zero scores, halfway through each subject's interval."""
    totals = integrate(event.spans, parameters.hazard)[0]
    # A subject censored at 0 has no hazard to speak of, and no weight either.
    halfway = totals[..., 0, :] + totals[..., 1, :] / 2 + 1e-100
    return namespace(totals).log(halfway) + log_relative_hazard(event.covariates, parameters, None)


def curve_information(
    curve: CurveArrays, site: Site | None, parameters: Parameters, index: int
) -> tuple[Array, Array]:
    """Give what one trajectory adds to the scores' precision, and to precision times mean."""
    if curve.sums is not None:
        _, linear, quadratic = residual_squares(curve.sums, parameters, index)
        weight = namespace(linear).exp(-2 * parameters.nuisance[index][..., 0, None, None])
        return weight[..., None] * quadratic, weight * linear
    assert site is not None
    mean, functions = functions_at_cells(curve, parameters, index)
    if curve.slot is not None:
        pairs = functions[..., :, None, :, :] * (functions * site.weight)[..., None, :, :, :]
        return pairs.sum(axis=-2), (functions * (site.pull - site.weight * mean)[..., None, :, :]).sum(
            axis=-2
        )
    pairs = functions[..., :, None, :] * functions[..., None, :, :]
    linear = functions @ site.pull - (functions * mean[..., None, :]) @ site.weight
    return pairs @ site.weight, linear


def information(observations: Observations, sites: Sites, parameters: Parameters) -> tuple[Array, Array]:
    """Give the scores' precision, of shape (..., p, p, subjects), and precision times mean."""
    precision, linear = parameters.score_precision()[..., None], 0.0
    for index, (curve, site) in enumerate(zip(observations.curves, sites.curves, strict=True)):
        quadratic, pull = curve_information(curve, site, parameters, index)
        precision, linear = precision + quadratic, linear + pull
    if observations.event is not None and sites.event is not None:
        beta, site = parameters.beta[..., None], sites.event
        pull = site.pull - site.weight * event_anchor(observations.event, parameters)
        precision = precision + beta[..., None] * beta[..., None, :, :] * site.weight[..., None, None, :]
        linear = linear + beta * pull[..., None, :]
    return precision, linear


def conditional(observations: Observations, sites: Sites, parameters: Parameters) -> Normal:
    """Give the normal approximation, for one value of the parameters or for many."""
    return Normal(*information(observations, sites, parameters), fixed_length(parameters.eigenvalue))


def whitened_scores(
    observations: Observations, sites: Sites, parameters: Parameters, standard: Array
) -> tuple[Array, Array]:
    """Map nearly standard normal coordinates to scores; also give the log Jacobian."""
    normal = conditional(observations, sites, parameters)
    # The zeros count a factor that all subjects share once for each of them.
    return normal.scores(standard), -(normal.log_root + 0 * standard[..., 0, :]).sum(axis=-1)
