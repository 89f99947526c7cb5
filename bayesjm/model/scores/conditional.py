"""A normal approximation to the law of each subject's scores, given the parameters and their data.

It centres and scales the sampler's coordinates, quadrature nodes and Metropolis proposals, none of
which it biases. It is exact for Gaussian trajectories when the event is left out.
"""

from dataclasses import dataclass

from bayesjm.model.arrays import Array, fixed_length, namespace
from bayesjm.model.event.law import EventLaw
from bayesjm.model.likelihood import residual_squares
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.predictor import functions_at_cells, offset_at_cells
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
        It has the shape of `EventLaw.anchor`.
    """

    curves: tuple[Site | None, ...]
    event: Site | None


def curve_information(
    curve: CurveArrays, site: Site | None, parameters: Parameters, index: int
) -> tuple[Array, Array]:
    """Give what one trajectory adds to the scores' precision, and to precision times mean."""
    nuisance = parameters.nuisance[index]
    if curve.sums is not None:
        _, linear, quadratic = residual_squares(curve.sums, parameters, index)
    else:
        quadratic, linear = _of_cells(
            curve, site or Site(curve.mask, curve.mask * curve.value), parameters, index
        )
    if not curve.is_gaussian:
        return quadratic, linear
    weight = namespace(linear).exp(-2 * nuisance[..., 0, None, None])
    return weight[..., None] * quadratic, weight * linear


def _of_cells(curve: CurveArrays, site: Site, parameters: Parameters, index: int) -> tuple[Array, Array]:
    mean, functions = functions_at_cells(curve, parameters, index)
    offset = offset_at_cells(curve, parameters.nuisance[index])
    pull = site.pull if offset is None else site.pull - site.weight * offset
    if curve.slot is not None:
        pairs = functions[..., :, None, :, :] * (functions * site.weight)[..., None, :, :, :]
        return pairs.sum(axis=-2), (functions * (pull - site.weight * mean)[..., None, :, :]).sum(axis=-2)
    pairs = functions[..., :, None, :] * functions[..., None, :, :]
    return pairs @ site.weight, functions @ pull - (functions * mean[..., None, :]) @ site.weight


def information(observations: Observations, sites: Sites, parameters: Parameters) -> tuple[Array, Array]:
    """Give the scores' precision, of shape (..., p, p, subjects), and precision times mean."""
    precision, linear = parameters.score_precision()[..., None], 0.0
    for index, (curve, site) in enumerate(zip(observations.curves, sites.curves, strict=True)):
        quadratic, pull = curve_information(curve, site, parameters, index)
        precision, linear = precision + quadratic, linear + pull
    if observations.event is not None and sites.event is not None:
        quadratic, pull = event_information(EventLaw(observations.event, parameters), sites.event)
        precision, linear = precision + quadratic, linear + pull
    return precision, linear


def event_information(law: EventLaw, site: Site) -> tuple[Array, Array]:
    """Give what the event adds to the scores' precision, and to precision times mean."""
    beta, pull = law.directions[..., None], site.pull - site.weight * law.anchor()
    quadratic = beta[..., None] * beta[..., None, :, :] * site.weight[..., None, None, :]
    linear = beta * pull[..., None, :]
    return (quadratic.sum(axis=-4), linear.sum(axis=-3)) if law.event.form else (quadratic, linear)


def conditional(observations: Observations, sites: Sites, parameters: Parameters) -> Normal:
    """Give the normal approximation, for one value of the parameters or for many."""
    return Normal(*information(observations, sites, parameters), fixed_length(parameters.eigenvalue))
