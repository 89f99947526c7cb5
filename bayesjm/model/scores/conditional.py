"""A normal approximation to the law of each subject's scores, given the parameters and their data.

It centres and scales the sampler's coordinates, quadrature nodes and Metropolis proposals, none of
which it biases. It is exact for Gaussian trajectories when the event is left out.
"""

from dataclasses import dataclass

from bayesjm.model.arrays import Array, fixed_length, namespace
from bayesjm.model.event.law import EventLaw
from bayesjm.model.likelihood import functions_at_cells, residual_squares
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.scores.normal import Normal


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
        pull = site.pull - site.weight * EventLaw(observations.event, parameters).anchor()
        precision = precision + beta[..., None] * beta[..., None, :, :] * site.weight[..., None, None, :]
        linear = linear + beta * pull[..., None, :]
    return precision, linear


def conditional(observations: Observations, sites: Sites, parameters: Parameters) -> Normal:
    """Give the normal approximation, for one value of the parameters or for many."""
    return Normal(*information(observations, sites, parameters), fixed_length(parameters.eigenvalue))
