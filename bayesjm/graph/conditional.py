"""A normal approximation to the law of each subject's scores, given the parameters and their data.

It centres and scales the sampler's coordinates, quadrature nodes and Metropolis proposals, none of
which it biases. It is exact for Gaussian trajectories when the event is left out.
"""

from dataclasses import dataclass

import numpy as np

from bayesjm.graph.arrays import Array, is_symbolic, namespace
from bayesjm.graph.hazard import integrate
from bayesjm.graph.likelihood import functions_at_cells, log_relative_hazard, residual_squares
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


def curve_information(curve: CurveArrays, site: Site | None, parameters: Parameters, index: int) -> tuple[Array, Array]:
    """Give what one trajectory adds to the scores' precision, and to precision times mean."""
    if curve.sums is not None:
        _, linear, quadratic = residual_squares(curve.sums, parameters, index)
        weight = namespace(linear).exp(-2 * parameters.nuisance[index][..., 0, None, None])
        return weight[..., None] * quadratic, weight * linear
    assert site is not None
    mean, functions = functions_at_cells(curve, parameters, index)
    if curve.slot is not None:
        pairs = functions[..., :, None, :, :] * (functions * site.weight)[..., None, :, :, :]
        return pairs.sum(axis=-2), (functions * (site.pull - site.weight * mean)[..., None, :, :]).sum(axis=-2)
    pairs = functions[..., :, None, :] * functions[..., None, :, :]
    linear = functions @ site.pull - (functions * mean[..., None, :]) @ site.weight
    if is_symbolic(pairs):
        p, _, rows = pairs.shape
        return (pairs.reshape((p * p, rows)) @ site.weight).reshape((p, p, site.weight.shape[1])), linear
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
        precision = precision + beta[..., None] * beta[..., None, :, :] * site.weight
        linear = linear + beta * pull[..., None, :]
    return precision, linear


class Normal:
    """A normal law for each subject's scores, from its precision P = LL' and P times its mean.

    The small factorisation is written out so that every step runs over all subjects and draws at once.

    Attributes
    ----------
    mean : ndarray
        Of shape (..., p, subjects).
    log_root : ndarray
        log |L|, of shape (..., subjects).
    """

    def __init__(self, precision: Array, linear: Array, xp: Array = np) -> None:
        self._xp, self._size = xp, linear.shape[-2]
        self._root: list[list[Array]] = [[] for _ in range(self._size)]
        for i, row in enumerate(self._root):
            for j in range(i + 1):
                rest = precision[..., i, j, :] - sum(row[k] * self._root[j][k] for k in range(j))
                row.append(xp.sqrt(rest) if i == j else rest / self._root[j][j])
        self.log_root = sum(xp.log(row[-1]) for row in self._root)
        self.mean = self.spread(self.standardise(linear))

    def standardise(self, direction: Array) -> Array:
        """Give L⁻¹ w, whose squared length is the variance of w'ξ."""
        solved: list[Array] = []
        for i, row in enumerate(self._root):
            solved.append((direction[..., i, :] - sum(row[k] * solved[k] for k in range(i))) / row[i])
        return self._xp.stack(self._xp.broadcast_arrays(*solved), axis=-2)

    def spread(self, standard: Array) -> Array:
        """Give L⁻ᵀ z, which has the law's covariance when z is standard normal."""
        solved: dict[int, Array] = {}
        for i in reversed(range(self._size)):
            rest = standard[..., i, :] - sum(self._root[k][i] * value for k, value in solved.items())
            solved[i] = rest / self._root[i][i]
        return self._xp.stack(self._xp.broadcast_arrays(*reversed(solved.values())), axis=-2)

    def scores(self, standard: Array) -> Array:
        """Give the scores m + L⁻ᵀ z."""
        return self.mean + self.spread(standard)

    def covariance(self) -> Array:
        """Give P⁻¹, of shape (..., p, p, subjects)."""
        units = np.eye(self._size)[:, :, None]
        return np.stack([self.spread(self.standardise(unit)) for unit in units], axis=-3)


def conditional(observations: Observations, sites: Sites, parameters: Parameters) -> Normal:
    """Give the normal approximation, for one value of the parameters or for many."""
    return Normal(*information(observations, sites, parameters))


def whitened_scores(observations: Observations, sites: Sites, parameters: Parameters, standard: Array) -> tuple[Array, Array]:
    """Map nearly standard normal coordinates to scores; also give the log Jacobian."""
    if is_symbolic(standard):
        from bayesjm.graph.ops import Whiten

        scores, log_root = Whiten()(*information(observations, sites, parameters), standard)[:2]
        return scores, -log_root
    normal = conditional(observations, sites, parameters)
    return normal.scores(standard), -normal.log_root.sum(axis=-1)
